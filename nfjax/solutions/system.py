"""The self-consistency equation for the drive, with its phase conditions and its Jacobian.

The unknowns are, in order: the drive's coefficients over a fixed scale; the logarithm of the
period; one unfolding for each translation; and a parameter p that moves the model along a line.

Continuation leaves p free. `solve` uses it too, to walk from the guess's model to the new one: the
residual is far more nonlinear off a branch than along it, so the first step follows the tangent.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact

from .. import _fourier
from ..models.domains import Modes
from ..models.field import AbstractField, forcing_period
from ..models.parameters import Scalar
from ..models.probe import translations
from ..models.sites import Sites, connections
from .grid import Grid
from .local import Series, local_nodes, local_response, projection

Vector = Float[Array, " unknowns"]
Matrix = Float[Array, "unknowns unknowns"]


def couple(
    model: AbstractField,
    modes: Modes,
    outputs: Inexact[Array, "outputs modes *columns terms"],
    period: Scalar,
    exponent: Complex[Array, ""] | None = None,
) -> Inexact[Array, "drives modes *columns terms"]:
    """The drive that periodic outputs cause; or those outputs times exp(exponent · t)."""
    links = connections(model)
    s: Any = 2j * np.pi * np.arange(outputs.shape[-1] // 2 + 1) / period
    drive = [jnp.zeros_like(outputs[0])] * (1 + max(link.target for link in links))
    for link in links:
        signal = outputs[link.source]
        if link.synapse is not None and exponent is None:
            gain = link.synapse.transfer(s)
            signal = _fourier.multiply(signal, gain.real, gain.imag)
        elif link.synapse is not None and exponent is not None:
            up, down = link.synapse.transfer(exponent + s), link.synapse.transfer(exponent - s)
            signal = _fourier.multiply(signal, (up + down) / 2, (up - down) / 2j)
        matrix = link.weight * link.kernel.matrix(model.domain, modes)
        drive[link.target] += jnp.tensordot(matrix, signal, 1)
    return jnp.stack(drive)


def loop_matrix(
    model: AbstractField,
    modes: Modes,
    response: Inexact[Array, "outputs modes terms drives modes terms"],
    period: Scalar,
    exponent: Complex[Array, ""] | None = None,
) -> Inexact[Array, "size size"]:
    """B: from a change in the drive, through the points and the coupling, back to the drive."""
    columns = jnp.moveaxis(response.reshape(*response.shape[:3], -1), 2, -1)
    drive = jnp.moveaxis(couple(model, modes, columns, period, exponent), -1, 2)
    return drive.reshape(-1, drive.shape[-1])


class Moments(NamedTuple):
    """Sums over the points."""

    outputs: Float[Array, "outputs modes terms"]
    # The same sums with alternating signs, which are small only if the grid resolves the outputs.
    aliases: Float[Array, "outputs modes terms"]
    # The share of the points at which z leaves the disc.
    outside: Scalar


def moments(
    sites: Sites,
    weights: Float[Array, " points"],
    z: Complex[Array, "times populations points"],
    harmonics: int,
    points: Any,
) -> Moments:
    signs = 1 - 2 * (jnp.round(sites.units * points) % 2)
    rough = jnp.mean(signs, axis=0) + jnp.prod(signs, axis=0)
    bases = jnp.concatenate([sites.basis * weights, sites.basis * weights * rough])
    spatial = jax.vmap(sites.outputs)(z) @ bases.T
    both = jnp.einsum("kos,km->osm", spatial, projection(len(z), harmonics))
    outside = jnp.any(z.real**2 + z.imag**2 >= 1, axis=(0, 1))
    outputs, aliases = jnp.split(both, 2, axis=1)
    return Moments(outputs, aliases, jnp.sum(weights * outside))


def output_moments(
    model: AbstractField, grid: Grid, series: Series, period: Scalar, harmonics: int
) -> Moments:
    """What the points put out under a given drive."""

    def chunk(sites: Sites, weights: Array) -> Moments:
        z = local_nodes(sites, series, period, grid.steps)
        return moments(sites, weights, z, harmonics, grid.points)

    return grid.sum(model, chunk)


def generators(series: Series, modes: Modes, translations: int) -> Float[Array, "symmetries ..."]:
    """How the drive changes under a shift in time, and then along each direction of space."""
    in_time = _fourier.derivative(series, np.arange(1, series.shape[-1] // 2 + 1))
    in_space = (
        _fourier.derivative(series.swapaxes(1, 2), [k[axis] for k in modes]).swapaxes(1, 2)
        for axis in range(translations)
    )
    return jnp.stack([in_time, *in_space])


def drive_scale(series: Series) -> Scalar:
    """The root mean square of the drive, against which errors are measured; at least 1e-3."""
    return jnp.maximum(jnp.linalg.norm(series.ravel()), 1e-3)


def pins(
    series: Series, modes: Modes, symmetric: Bool[Array, " symmetries"]
) -> tuple[Float[Array, "symmetries size"], Bool[Array, " symmetries"]]:
    """Orthonormal directions along the symmetries, and which of them move this state.

    A uniform state does not feel a translation, and in a rigid wave it repeats the time shift.
    """
    rows, active = [], []
    moves = generators(series, modes, len(symmetric) - 1).reshape(len(symmetric), -1)
    for move, allowed in zip(moves, symmetric, strict=True):
        new = move - sum((row @ move) * row for row in rows)
        size = jnp.linalg.norm(new)
        floor = 1e-6 * drive_scale(series) if rows else 0.0
        active.append(allowed & (size > 0.1 * jnp.linalg.norm(move)) & (size > floor))
        rows.append(jnp.where(active[-1], new / size, 0.0))
    return jnp.stack(rows), jnp.stack(active)


@eqx.filter_jit
def symmetries(model: AbstractField, periodic: bool) -> Bool[Array, " symmetries"]:
    """Whether a shift in time, and then along each direction, takes solutions to solutions."""
    free = periodic and forcing_period(model) is None
    return jnp.concatenate([jnp.array([free]), translations(model)])


class Line(NamedTuple):
    """The models base + p · direction."""

    base: AbstractField
    # A pytree like the model's, or None to stay put.
    direction: Any

    def at(self, p: ArrayLike) -> AbstractField:
        if self.direction is None:
            return self.base
        return jax.tree.map(
            lambda base, step: base + p * step if eqx.is_inexact_array(base) else base, *self
        )


class System(eqx.Module):
    """The equations near a given guess."""

    line: Line
    grid: Grid
    scale: Scalar
    pins: Float[Array, "symmetries size"]
    active: Bool[Array, " symmetries"]
    # For a forced orbit, the number of forcing periods in its own.
    cycles: Scalar
    # The last equation is normal · y = level.
    normal: Vector
    level: Scalar
    shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.pins.shape[1]

    def unfoldings(self, y: Vector) -> Float[Array, " translations"]:
        return y[self.size + 1 : -1]

    def unpack(self, y: Vector) -> tuple[AbstractField, Series, Scalar]:
        return self._join(y[: self.size], y[self.size :])

    def _join(self, drive: Array, extras: Array) -> tuple[AbstractField, Series, Scalar]:
        model = self.line.at(extras[-1])
        forced = forcing_period(model)
        period = jnp.exp(extras[0]) if forced is None else self.cycles * forced
        return model, self.scale * drive.reshape(self.shape), period

    def _close(self, drive: Array, extras: Array, outputs: Array) -> Vector:
        """The residual, given the outputs that the points produce."""
        model, _, period = self._join(drive, extras)
        caused = couple(model, self.grid.modes, outputs, period).ravel() / self.scale
        return jnp.concatenate(
            [
                drive - caused + extras[1:-1] @ self.pins[1:],
                # A guess is orthogonal to its own derivative, so no constant appears here.
                jnp.where(self.active, self.pins @ drive, extras[:-1]),
                (self.normal @ jnp.concatenate([drive, extras]) - self.level)[None],
            ]
        )

    def residual(self, y: Vector) -> tuple[Vector, Moments]:
        model, series, period = self.unpack(y)
        sums = output_moments(model, self.grid, series, period, self.shape[-1] // 2)
        return self._close(y[: self.size], y[self.size :], sums.outputs), sums

    def jacobian(self, y: Vector) -> tuple[Vector, Matrix]:
        """The residual and its exact derivative."""
        drive, extras = y[: self.size], y[self.size :]
        model, series, period = self.unpack(y)
        grid = self.grid
        # Of the extra unknowns, only the period and the parameter reach the points.
        felt = np.eye(len(extras))[[0] if self.line.direction is None else [0, -1]]

        def chunk(number: Array) -> Any:
            def solve_points(extras: Array) -> tuple[Array, Any]:
                model, _, period = self._join(drive, extras)
                sites, weights = grid.chunk(grid.sampled(model), number)
                z = local_nodes(sites, series, period, grid.steps)
                outputs = moments(sites, weights, z, self.shape[-1] // 2, grid.points).outputs
                return outputs, z

            outputs, changes, z = jax.vmap(
                lambda unit: jax.jvp(solve_points, (extras,), (unit,), has_aux=True),
                out_axes=(None, 0, None),
            )(felt)
            sites, weights = grid.chunk(grid.sampled(model), number)
            return outputs, changes, local_response(sites, weights, series, period, z, grid.steps)

        outputs, changes, response = grid.total(model, chunk)

        def closed(shift: Array) -> Vector:
            return self._close(
                drive, extras + shift, outputs + jnp.tensordot(felt @ shift, changes, 1)
            )

        zero = jnp.zeros_like(extras)
        columns = [
            jnp.eye(self.size) - loop_matrix(model, grid.modes, response, period),
            self.pins,
            self.normal[None, : self.size],
        ]
        return closed(zero), jnp.hstack([jnp.vstack(columns), jax.jacfwd(closed)(zero)])
