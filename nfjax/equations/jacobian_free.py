"""The Jacobian as an operator, on a matrix-free grid."""

from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..interface.field import AbstractField
from ..parameters.parts import Scalar
from .flow import Flow, LocalSystem
from .grid import Grid, is_small_ode, map_tiles
from .jacobian_border import Outputs, OutputSlopes, border, chunk_slopes, solve_chunk
from .krylov import KrylovInverse
from .linear import Vector
from .local import Mesh, Series, harmonics_of
from .loop import Moments, output_moments
from .response import Linearisation, fits_in_memory
from .shooting import Shooting
from .system import System
from .unknowns import unpack


class JacobianOperator(eqx.Module):
    """v ↦ J v without the matrix, at the cost of sending one change in the drive round the loop."""

    model: AbstractField
    grid: Grid
    series: Series
    period: Scalar
    # The linearisation of every chunk, stacked. If it is None, each product finds it anew.
    linear: Linearisation | None
    # As in `Border`.
    rows: Float[Array, "extras size"]
    columns: Float[Array, "unknowns extras"]
    # As in `System`.
    held_directions: Float[Array, "2 m size"] | None

    def _outputs_change(self, change: Series) -> Outputs:
        """The change in the outputs under a change in the drive."""
        model = self.model
        grid = self.grid
        if self.linear is not None:
            changes = grid.to_tiles(model, change)
            tiles = map_tiles(lambda _, linear, tile: linear.periodic(tile), self.linear, changes)
            return grid.from_tiles(model, tiles)

        def outputs(series: Series) -> Outputs:
            return output_moments(model, grid, series, self.period, harmonics_of(series)).outputs

        return jax.jvp(outputs, (self.series,), (change,))[1]

    def __call__(self, v: Vector) -> Vector:
        drive = unpack(v, self.model.domain.translations).drive
        extras = v[drive.size :]
        outputs = self._outputs_change(drive.reshape(self.series.shape))
        caused = self.grid.coupling(self.model).periodic(outputs, self.period).ravel()
        if self.held_directions is not None:
            right, left = self.held_directions
            caused -= right @ drive @ left
        return jnp.append(drive - caused, self.rows @ drive) + self.columns @ extras


class _Linearised(NamedTuple):
    """What one pass over a chunk gives."""

    moments: Moments
    slopes: OutputSlopes
    # For the operator, if it is to be kept.
    linear: Linearisation | None
    # For the preconditioner, if there is to be one.
    local_system: LocalSystem | None


@eqx.filter_jit
def linearise_free(system: System, y: Vector) -> tuple[Vector, KrylovInverse, Moments]:
    """The residual at `y`, the inverse of the Jacobian by GMRES, and the moments."""
    grid = system.grid
    unknowns = system.unpack(y)
    model, series, period = system.state(unknowns)
    sampled = grid.sampled(model)
    periodic = grid.steps > 0
    keep = periodic and grid.method is None and fits_in_memory(model, grid)
    # A Runge-Kutta step of the preconditioner spans two steps of the grid.
    precondition = periodic and grid.steps % 2 == 0 and is_small_ode(model, cast(int, grid.points))

    def on_chunk(number: Array, tile: Series) -> _Linearised:
        moments, z = solve_chunk(system, y, number, tile)
        slopes = chunk_slopes(system, y, number, tile, z)
        sites, _ = grid.chunk(sampled, number)
        linear = None
        if keep:
            linear = Linearisation.of(sites, tile, period, Mesh.uniform(grid.steps), z)
        local_system = LocalSystem.of(sites, tile, period, z) if precondition else None
        return _Linearised(moments=moments, slopes=slopes, linear=linear, local_system=local_system)

    chunks = map_tiles(on_chunk, grid.to_tiles(model, series))
    moments = grid.gather(model, chunks.moments)
    slopes = jax.vmap(lambda tiles: grid.from_tiles(model, tiles), in_axes=1)(chunks.slopes)
    residual, nulls = system.finish(unknowns, moments.outputs)
    rows, columns = border(system, y, moments.outputs, slopes, nulls)
    operator = JacobianOperator(
        model=model,
        grid=grid,
        series=series,
        period=period,
        linear=chunks.linear,
        rows=rows,
        columns=columns,
        held_directions=system.held_directions(),
    )
    preconditioner = None
    if chunks.local_system is not None:
        flow = Flow.of(model, grid, chunks.local_system)
        preconditioner = Shooting.of(flow, period, rows, columns)
    inverse = KrylovInverse(
        operator=operator, preconditioner=preconditioner, harmonics=harmonics_of(series)
    )
    return residual, inverse, moments
