"""How each point answers a small change in its drive."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from .._fourier import fit, sample, time_table
from ..interface.sites import Sites
from ..parameters.parts import Scalar
from ..riccati.magnus import periodic_recurrence
from ..riccati.methods import ThreeTrajectories
from ..riccati.mobius import times
from ..riccati.step import GAUSS_NODES, StepSlopes
from .flow import LocalSystem
from .local import (
    Mesh,
    Series,
    at_gauss_node,
    at_starts,
    harmonics_of,
    local_nodes,
    magnus_samples,
    projection,
    signals_at,
)


class Linearisation(NamedTuple):
    """δz_{k+1} = gains_k δz_k + Σ_node pushes_{node,k} δdrive, and δoutputs = Re(output_gains δz).

    With slow variables, δoutputs also has the term feedthrough · δdrive.
    """

    gains: Complex[Array, "steps populations points"]
    input_gains: tuple[Complex[Array, "steps drives populations points"], ...]
    # At the end of each step.
    output_gains: Complex[Array, "steps outputs populations points"]
    feedthrough: Float[Array, "steps outputs drives points"] | None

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
        step = StepSlopes.at(magnus_samples(sites, series, period, mesh), z)

        def input_gains(node: int) -> Array:
            drive, sampled = at_gauss_node(sites, series, period, mesh, node)

            def push(unit: Array) -> Array:
                change = jax.jvp(sampled, (drive,), (jnp.broadcast_to(unit[:, None], drive.shape),))
                return step.push_at(node, change[1])

            return jax.vmap(push, out_axes=1)(jnp.eye(len(series)))

        ends = [jnp.roll(x, -1, axis=0) for x in (z, *at_starts(sites, series, period, mesh))]
        answers = jax.vmap(sites.output_gains)(*ends), jax.vmap(sites.feedthrough)(*ends)
        return cls(step.gain, (input_gains(0), input_gains(1)), *answers)

    def periodic(
        self, change: Inexact[Array, "drives points terms"]
    ) -> Inexact[Array, "outputs points terms"]:
        """The outputs' change under one periodic change in the drive; complex if `twinned`."""
        part = (lambda x: x) if jnp.iscomplexobj(change) else jnp.real
        steps, drives, populations, _ = self.input_gains[0].shape
        pushed = jnp.zeros(())
        for push, node in zip(self.input_gains, GAUSS_NODES, strict=True):
            values = sample(change, steps, node)
            pushed += sum(push[:, d] * values[:, d, None] for d in range(drives))
        dz = periodic_recurrence(self.gains, pushed)
        seen = sum(part(self.output_gains[:, :, p] * dz[:, None, p]) for p in range(populations))
        if self.feedthrough is not None:
            values = sample(change, steps, 1)
            seen += sum(self.feedthrough[:, :, d] * values[:, d, None] for d in range(drives))
        return fit(jnp.asarray(seen), harmonics_of(change), offset=1)

    def twinned(self, rate: Complex[Array, ""]) -> "Linearisation":
        """The same for δz and its conjugate apart, each divided by exp(rate · step number)."""

        def both(x: Array) -> Array:
            return jnp.concatenate([x, x.conj()], axis=-2)

        input_gains = zip(self.input_gains, GAUSS_NODES, strict=True)
        return Linearisation(
            both(self.gains) * jnp.exp(-rate),
            tuple(both(push) * jnp.exp(rate * (node - 1)) for push, node in input_gains),
            both(self.output_gains) / 2,
            self.feedthrough,
        )

    def endings(
        self, inputs: Float[np.ndarray, "2 steps terms"]
    ) -> tuple[Complex[Array, "drives terms populations points"], Array]:
        """δz after a period from rest, for each input; and each point's multiplier."""

        def carry_back(
            remaining: Array, row: tuple[Array, tuple[Array, ...]]
        ) -> tuple[Array, list[tuple[Array, Array]]]:
            gain, input_gains = row
            carried = ((push * remaining).ravel() for push in input_gains)
            return remaining * gain, [(value.real, value.imag) for value in carried]

        # Inside the loop, because XLA would compute the input_gains anew for each part outside it.
        one = jnp.ones_like(self.gains[0])
        multiplier, parts = jax.lax.scan(
            carry_back, one, (self.gains, self.input_gains), reverse=True
        )
        end = jnp.zeros(())
        for table, (real, imag) in zip(inputs, parts, strict=True):
            end += jax.lax.complex(table.T @ real, table.T @ imag)
        return jnp.reshape(end, (-1, *self.input_gains[0].shape[1:])).swapaxes(0, 1), multiplier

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
        pairs = basis[upper[0]] * basis[upper[1]] * weights

        # δz has the axes (populations, points, drives, terms), so that the sum over points is a
        # plain matrix product, and the innermost loop has one gain and one push throughout.
        def step(
            dz: Array, row: tuple[Array, tuple[Array, ...], Array, tuple[Array, ...]]
        ) -> tuple[Array, Array]:
            gain, input_gains, slope, values = row
            dz = gain[..., None, None] * dz
            for push, value in zip(input_gains, values, strict=True):
                dz += times(value, jnp.moveaxis(push, 0, -1)[..., None])
            seen = sum(slope[:, p].T[..., None, None] * own[:, None] for p, own in enumerate(dz))
            seen = jnp.real(seen) if real else jnp.asarray(seen)
            return dz, jnp.tensordot(pairs, seen, 1) if early else seen

        rows = self.gains, self.input_gains, self.output_gains, tuple(inputs)
        _, seen = jax.lax.scan(step, start.transpose(2, 3, 0, 1), rows)
        projected = jnp.tensordot(project.T, seen, 1)
        packed = projected if early else jnp.einsum("qn,lnodm->lqodm", pairs, projected)
        unpack = np.zeros((modes, modes), int)
        unpack[upper] = unpack[upper[::-1]] = np.arange(len(upper[0]))
        return jnp.einsum("lrsodm->orldsm", packed[:, unpack])


def feedthrough_response(
    feedthrough: Float[Array, "nodes outputs drives points"],
    inputs: Float[np.ndarray, "nodes terms"],
    project: Float[np.ndarray, "nodes terms"],
    basis: Float[Array, "modes points"],
    weights: Float[Array, " points"],
) -> Float[Array, "outputs modes terms drives modes terms"]:
    """The part of a response that does not go through z."""
    return jnp.einsum(
        "kl,km,kodn,rn,sn->orldsm", project, inputs, feedthrough, basis * weights, basis
    )


def rest_linearisation(sites: Sites, series: Series) -> LocalSystem:
    """The `LocalSystem` of a steady state, without their axis of time."""
    period = jnp.ones(())
    return LocalSystem.of(sites, series, period, local_nodes(sites, series, period, 0)).at(0)


def rest_gains(
    sites: Sites, series: Series, exponent: Complex[Array, ""] | None
) -> Inexact[Array, "outputs drives points"]:
    """A steady point's answer to a constant change in its drive, or to exp(exponent · t)."""
    mu, input_gains, output_gains, feedthrough = rest_linearisation(sites, series)
    residues = output_gains[:, None] * input_gains
    if exponent is None:
        gain = (residues / -mu).real
    else:
        gain = (residues / (exponent - mu) + residues.conj() / (exponent - mu.conj())) / 2
    return gain.sum(axis=2) + (0.0 if feedthrough is None else feedthrough)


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
    assert sites.basis is not None
    if not steps:
        gain = rest_gains(sites, series, exponent)
        matrix = jnp.einsum("odn,rn,sn->ords", gain * weights, sites.basis, sites.basis)
        return matrix[:, :, None, :, :, None]
    mesh, harmonics = Mesh.uniform(steps), harmonics_of(series)
    linear = Linearisation.of(sites, series, period, mesh, z)
    if exponent is not None:
        linear = linear.twinned(exponent * period / steps)
    inputs = np.stack([time_table(phases, harmonics) for phases in mesh.phases])
    end, multiplier = linear.endings(inputs)
    project = projection(steps, harmonics, first=1)
    start = end * (1 / (1 - multiplier))
    response = linear.response(inputs, start, project, sites.basis, weights, real=exponent is None)
    if linear.feedthrough is None:
        return response
    return response + feedthrough_response(
        linear.feedthrough, steps * project, project, sites.basis, weights
    )


def traced_response(
    sites: Sites,
    weights: Float[Array, " points"],
    series: Series,
    period: Scalar,
    steps: int,
    method: ThreeTrajectories,
) -> Float[Array, "outputs modes terms drives modes terms"]:
    """`local_response` by forward mode through the three trajectories and the fourth."""
    assert sites.basis is not None
    # One more mode, which is 1 everywhere, carries the change to all points at once.
    basis = jnp.vstack([sites.basis, jnp.ones(sites.count)])
    reached = dataclasses.replace(sites, basis=basis)

    def outputs(change: Float[Array, "drives 1 terms"]) -> Array:
        moved = jnp.hstack([series, change])
        sent = signals_at(
            reached, moved, period, local_nodes(reached, moved, period, steps, method)
        )
        return jnp.tensordot(projection(steps, harmonics_of(series)), sent, (0, 0))

    local = jax.jacfwd(outputs)(jnp.zeros_like(series[:, :1]))[..., 0, :]
    return jnp.einsum("londm,rn,sn->orldsm", local, sites.basis * weights, sites.basis)
