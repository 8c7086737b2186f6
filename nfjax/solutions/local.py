"""What each point does under a given drive, and how it answers a change in that drive."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from .._fourier import time_table
from ..models.parameters import Scalar
from ..models.sites import Coefficients, Sites
from ..riccati.magnus import GAUSS_NODES, periodic_nodes, step_gain, step_push
from ..riccati.mobius import equilibrium

# The drive's coefficients in the spatial basis and the Fourier basis in time.
Series = Float[Array, "drives modes terms"]


class Mesh(NamedTuple):
    """Where in the period each step samples the coefficients, at its two Gauss nodes."""

    phases: Float[np.ndarray, "2 steps"]
    # The fraction of the period that each sample stands for, counted as a whole step.
    widths: Float[np.ndarray, "2 steps"]

    @classmethod
    def uniform(cls, steps: int) -> "Mesh":
        phases = np.add.outer(GAUSS_NODES, np.arange(steps)) / steps
        return cls(phases, np.full_like(phases, 1 / steps))


def drive_at(
    sites: Sites, series: Series, table: Float[ArrayLike, "times terms"]
) -> Float[Array, "times drives points"]:
    """The drive at the times where `table` holds the Fourier basis."""
    return jnp.einsum("dsm,km->kds", series, table) @ sites.basis


def scaled_coefficients(
    sites: Sites,
    drive: Float[Array, "times drives points"],
    ts: Float[Array, " times"],
    widths: Float[Array, " times"],
) -> tuple[Array, Array, Array]:
    c0, c1, c2 = (c * widths[:, None, None] for c in jax.vmap(sites.coefficients)(drive, ts))
    return c0, c1, c2


def _at_gauss_node(
    sites: Sites, series: Series, period: Scalar, mesh: Mesh, node: int
) -> tuple[Array, Any]:
    """The drive at one Gauss node of each step, and the map from it to the Magnus samples."""
    drive = drive_at(sites, series, time_table(mesh.phases[node], series.shape[-1] // 2))
    ts, widths = period * mesh.phases[node], period * mesh.widths[node]
    return drive, lambda drive: scaled_coefficients(sites, drive, ts, widths)


def magnus_samples(sites: Sites, series: Series, period: Scalar, mesh: Mesh) -> tuple[Any, Any]:
    first, second = (_at_gauss_node(sites, series, period, mesh, node) for node in (0, 1))
    return first[1](first[0]), second[1](second[0])


def rest_coefficients(sites: Sites, series: Series) -> Coefficients:
    return sites.coefficients(series[..., 0] @ sites.basis, jnp.zeros(()))


def local_nodes(
    sites: Sites, series: Series, period: Scalar, steps: int
) -> Complex[Array, "times populations points"]:
    """z at the start of each of `steps` equal steps. With no steps, the steady state."""
    if not steps:
        return equilibrium(*rest_coefficients(sites, series))[None]
    return periodic_nodes(*magnus_samples(sites, series, period, Mesh.uniform(steps)))


def projection(times: int, harmonics: int, first: int = 0) -> Float[np.ndarray, "times terms"]:
    """The matrix from evenly spaced samples, numbered from `first`, to Fourier coefficients."""
    return time_table((first + np.arange(times)) / times, harmonics) / times


class Linearisation(NamedTuple):
    """δz_{k+1} = gains_k δz_k + Σ_node pushes_{node,k} δdrive, and δoutputs = Re(slopes δz)."""

    gains: Complex[Array, "steps populations points"]
    pushes: tuple[Complex[Array, "steps drives populations points"], ...]
    # At the end of each step.
    slopes: Complex[Array, "steps outputs populations points"]

    @classmethod
    def of(
        cls,
        sites: Sites,
        series: Series,
        period: Scalar,
        mesh: Mesh,
        z: Complex[Array, "steps populations points"],
    ) -> "Linearisation":
        """Differentiate one step, for all steps at once."""
        samples = magnus_samples(sites, series, period, mesh)

        def pushes(node: int) -> Array:
            drive, sample = _at_gauss_node(sites, series, period, mesh, node)

            def push(unit: Any) -> Array:
                change = jax.jvp(sample, (drive,), (jnp.broadcast_to(unit[:, None], drive.shape),))
                return step_push(*samples, z, change[1], node)

            return jax.vmap(push, out_axes=1)(np.eye(len(series)))

        slopes = jax.vmap(sites.output_slopes)(jnp.roll(z, -1, axis=0))
        return cls(step_gain(*samples, z), (pushes(0), pushes(1)), slopes)

    def twinned(self, rate: Complex[Array, ""]) -> "Linearisation":
        """The same for δz and its conjugate apart, each divided by exp(rate · step number)."""

        def both(x: Array) -> Array:
            return jnp.concatenate([x, x.conj()], axis=-2)

        pushes = zip(self.pushes, GAUSS_NODES, strict=True)
        return Linearisation(
            both(self.gains) * jnp.exp(-rate),
            tuple(both(push) * jnp.exp(rate * (node - 1)) for push, node in pushes),
            both(self.slopes) / 2,
        )

    def endings(
        self, inputs: Float[np.ndarray, "2 steps terms"]
    ) -> tuple[Complex[Array, "drives terms populations points"], Array]:
        """δz after a period from rest, for each input; and each point's multiplier."""

        def carry_back(remaining: Array, row: Any) -> tuple[Array, Any]:
            gain, pushes = row
            carried = ((push * remaining).ravel() for push in pushes)
            return remaining * gain, [(value.real, value.imag) for value in carried]

        # Inside the loop, because XLA would compute the pushes anew for each part outside it.
        one = jnp.ones_like(self.gains[0])
        multiplier, parts = jax.lax.scan(carry_back, one, (self.gains, self.pushes), reverse=True)
        end = jnp.zeros(())
        for table, (real, imag) in zip(inputs, parts, strict=True):
            end += jax.lax.complex(table.T @ real, table.T @ imag)
        return jnp.reshape(end, (-1, *self.pushes[0].shape[1:])).swapaxes(0, 1), multiplier

    def response(
        self,
        inputs: Float[np.ndarray, "2 steps terms"],
        start: Complex[Array, "drives terms populations points"],
        project: Float[np.ndarray, "steps terms"],
        basis: Float[Array, "modes points"],
        weights: Float[Array, " points"],
        real: bool = True,
    ) -> Inexact[Array, "outputs modes terms drives modes terms"]:
        """The change in the outputs' coefficients for each coefficient of the drive.

        A point feels only its own drive, so the recurrence runs once for each function of time,
        however many spatial modes there are.
        """
        modes, points = basis.shape
        upper = np.triu_indices(modes)
        # With few modes, summing over space inside the loop keeps the work in the cache.
        early = modes**2 <= points
        pairs = (basis[upper[0]] * basis[upper[1]] * weights).T

        def step(dz: Array, row: Any) -> tuple[Array, Array]:
            gain, pushes, slope, values = row
            dz = gain * dz
            for push, value in zip(pushes, values, strict=True):
                dz += push[:, None] * value[:, None, None]
            seen = sum(slope[:, None, None, p] * dz[:, :, p] for p in range(dz.shape[2]))
            seen = jnp.real(seen) if real else jnp.asarray(seen)
            return dz, seen @ pairs if early else seen

        _, seen = jax.lax.scan(step, start, (*self, tuple(inputs)))
        projected = jnp.tensordot(project, seen, (0, 0))
        packed = projected if early else projected @ pairs
        unpack = np.zeros((modes, modes), int)
        unpack[upper] = unpack[upper[::-1]] = np.arange(len(upper[0]))
        return jnp.einsum("lodmrs->orldsm", packed[..., unpack])


def rest_linearisation(sites: Sites, series: Series) -> tuple[Array, Array, Array]:
    """μ, pushes and slopes: at rest, δz' = μ δz + pushes δdrive and δoutputs = Re(slopes δz)."""
    c = rest_coefficients(sites, series)
    z, drive = equilibrium(*c), series[..., 0] @ sites.basis

    def push(unit: Any) -> Array:
        def velocity(drive: Array) -> Array:
            return sites.coefficients(drive, jnp.zeros(())).velocity(z)

        return jax.jvp(velocity, (drive,), (jnp.broadcast_to(unit[:, None], drive.shape),))[1]

    return c.slope(z), jax.vmap(push)(np.eye(len(series))), sites.output_slopes(z)


def local_response(
    sites: Sites,
    weights: Float[Array, " points"],
    series: Series,
    period: Scalar,
    z: Complex[Array, "times populations points"],
    steps: int,
    exponent: Complex[Array, ""] | None = None,
) -> Inexact[Array, "outputs modes terms drives modes terms"]:
    """The outputs' answer to a periodic change in the drive, or to that times exp(exponent · t)."""
    if not steps:
        mu, pushes, slopes = rest_linearisation(sites, series)
        residues = slopes[:, None] * pushes
        if exponent is None:
            gain = (residues / -mu).real
        else:
            gain = (residues / (exponent - mu) + residues.conj() / (exponent - mu.conj())) / 2
        matrix = jnp.einsum("odpn,rn,sn->ords", gain * weights, sites.basis, sites.basis)
        return matrix[:, :, None, :, :, None]
    mesh, harmonics = Mesh.uniform(steps), series.shape[-1] // 2
    linear = Linearisation.of(sites, series, period, mesh, z)
    if exponent is not None:
        linear = linear.twinned(exponent * period / steps)
    inputs = np.stack([time_table(phases, harmonics) for phases in mesh.phases])
    end, multiplier = linear.endings(inputs)
    project = projection(steps, harmonics, first=1)
    start = end * (1 / (1 - multiplier))
    return linear.response(inputs, start, project, sites.basis, weights, real=exponent is None)
