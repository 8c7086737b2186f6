"""The Jacobian as an operator, on a matrix-free grid."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._compile import lean_jit, small_jit
from .._control import map_tiles
from .._records import record
from ..interface.field import AbstractField
from ..parameters.parts import Scalar
from ..riccati.step import StepSlopes
from .flow import LocalSystem
from .grid import Grid
from .jacobian_border import (
    Border,
    Outputs,
    OutputSlopes,
    ProfileSlopes,
    border,
    chunk_slopes,
    extras_in_drive,
    profile_slopes,
)
from .krylov import KrylovInverse
from .linear import Vector
from .local import Mesh, Series, harmonics_of
from .loop import (
    Chunk,
    Moments,
    Nodes,
    chunk_moments,
    output_moments,
    over_chunks,
    pass_over_points,
)
from .resolution import is_small_ode
from .response import Linearisation, WaveLinearisation, fits_in_memory
from .shooting import Shooting, node_stride
from .system import System, finish, state_at
from .unknowns import unpack


@record
class JacobianOperator:
    """v ↦ J v without the matrix, at the cost of sending one change in the drive round the loop."""

    model: AbstractField
    grid: Grid
    series: Series
    period: Scalar
    # The linearisation of every chunk, stacked. If it is None, each product finds it anew.
    linear: Linearisation | WaveLinearisation | None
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
    """What the Jacobian needs of the model on one chunk, or on all of them."""

    slopes: OutputSlopes
    # For the operator, if it is to be kept.
    linear: Linearisation | WaveLinearisation | None
    # For the preconditioner, if there is to be one.
    local_system: LocalSystem | None


@small_jit
def _linearised(
    system: System,
    y: Vector,
    profiles: ProfileSlopes,
    chunk: Chunk,
    z: Nodes,
    steps: StepSlopes | None,
) -> _Linearised:
    model, grid, _, series, period = chunk
    sites, _ = chunk.sites()
    linear = None
    if grid.moves and not grid.steps:
        linear = WaveLinearisation.of(sites, series)
    elif grid.steps and grid.method is None and fits_in_memory(model, grid):
        linear = Linearisation.of(sites, series, period, Mesh.uniform(grid.steps), z, steps)
    # A Runge-Kutta step of the preconditioner spans an even number of the grid's steps.
    has_whole_steps = grid.steps > 0 and grid.steps % 2 == 0
    local_system = None
    if (
        has_whole_steps
        and not grid.moves
        and is_small_ode(system.line.base, cast(int, grid.points), grid.angles)
    ):
        stride = node_stride(grid.steps, harmonics_of(series))
        local_system = LocalSystem.of(sites, series, period, z[::stride])
    slopes = chunk_slopes(system, y, profiles, chunk, z, steps)
    return _Linearised(slopes=slopes, linear=linear, local_system=local_system)


class _Assembled(NamedTuple):
    residual: Vector
    moments: Moments
    border: Border
    held_directions: Float[Array, "2 m size"] | None
    preconditioner: Shooting | None


@lean_jit
def _assembled(system: System, y: Vector, moments: Moments, chunks: _Linearised) -> _Assembled:
    """Put together what the chunks have given, which is stacked."""
    grid = system.grid
    model, _, period = state_at(system, y)
    moments = grid.gather(model, moments)
    slopes = jax.vmap(lambda tiles: grid.from_tiles(model, tiles), in_axes=1)(chunks.slopes)
    residual, nulls = finish(system, y, moments.outputs)
    around = border(system, y, moments.outputs, slopes, nulls)
    preconditioner = None
    if chunks.local_system is not None:
        in_drive = extras_in_drive(system)
        preconditioner = Shooting.of(model, grid, chunks.local_system, period, *around, in_drive)
    return _Assembled(
        residual=residual,
        moments=moments,
        border=around,
        held_directions=system.held_directions(),
        preconditioner=preconditioner,
    )


@pass_over_points
def _linearise(system: System, grid: Grid, y: Vector) -> tuple[Vector, KrylovInverse, Moments]:
    model, series, period = state_at(system, y)
    harmonics = harmonics_of(series)
    profiles = profile_slopes(system, y)

    def on_chunk(chunk: Chunk) -> tuple[Moments, _Linearised]:
        solved = chunk.solved()
        moments = chunk_moments(chunk, solved.z, harmonics)
        return moments, _linearised(system, y, profiles, chunk, solved.z, solved.slopes())

    moments, chunks = over_chunks(on_chunk, model, grid, series, period)
    whole = _assembled(system, y, moments, chunks._replace(linear=None))
    operator = JacobianOperator(
        model=model,
        grid=grid,
        series=series,
        period=period,
        linear=chunks.linear,
        rows=whole.border.rows,
        columns=whole.border.columns,
        held_directions=whole.held_directions,
    )
    inverse = KrylovInverse(
        operator=operator,
        preconditioner=whole.preconditioner,
        harmonics=harmonics,
        angles=grid.angles,
    )
    return whole.residual, inverse, whole.moments


def linearise_free(system: System, y: Vector) -> tuple[Vector, KrylovInverse, Moments]:
    """The residual at `y`, the inverse of the Jacobian by GMRES, and the moments."""
    return _linearise(system, system.grid, y)
