"""The exact derivative of the `System`, as a matrix or as an operator.

The drive's columns come from each point's linear response, and the few others from JVPs.
"""

from collections.abc import Callable
from typing import TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..interface.field import AbstractField
from ..interface.frame import rotates
from ..interface.sites import Sites
from ..parameters.parts import Scalar
from ..riccati.magnus import nodes_change
from ..riccati.step import Samples
from .critical import Nulls
from .flow import Flow, LocalSystem
from .grid import Grid, is_small_ode, map_tiles
from .krylov import KrylovInverse
from .linear import DenseInverse, Inverse, Matrix, Vector
from .local import Mesh, Series, harmonics_of, local_nodes, magnus_samples, signals_at
from .loop import Moments, loop_matrix, moments, output_moments, summed
from .response import Linearisation, local_response, traced_response
from .shooting import Shooting
from .system import System
from .unknowns import Unknowns, count_extras, places, unpack

# Beyond this many complex numbers, the linearisation is not kept but found anew for each product.
_MAX_KEPT = 2**26

Columns = Float[Array, "unknowns extras"]
T = TypeVar("T")


def _felt(system: System) -> Float[np.ndarray, "felt extras"]:
    """Of the unknowns besides the drive, those that reach the points."""
    index = places(0, system.translations)
    felt = [index.log_period] + [index.parameter] * (system.line.direction is not None)
    felt += [index.second] * (system.line.across is not None)
    felt += [index.rotation] * rotates(system.line.base)
    return np.eye(count_extras(system.translations))[felt]


def _extras(system: System, y: Vector) -> tuple[Array, Callable[[Array], Unknowns[Array]]]:
    """The unknowns besides the drive, and all of them as a function of those."""
    unknowns = system.unpack(y)
    extras = unknowns._replace(drive=jnp.zeros(0)).pack()
    return extras, lambda extras: system.unpack(extras)._replace(drive=unknowns.drive)


def _solve_chunk(
    system: System, y: Vector, number: Array, series: Series
) -> tuple[Moments, Complex[Array, "steps populations points"]]:
    """One chunk's moments and its z."""
    (model, _, period), grid = system.state(system.unpack(y)), system.grid
    sites, weights = grid.chunk(grid.sampled(model), number)
    z = local_nodes(sites, series, period, grid.steps, grid.method)
    sent = signals_at(sites, series, period, z)
    return moments(sites, weights, z, sent, harmonics_of(series), grid.points), z


def _chunk_changes(system: System, y: Vector, number: Array, series: Series, z: Array) -> Array:
    """How one chunk's outputs change with each unknown that is felt, given its z."""
    (extras, unknowns), grid = _extras(system, y), system.grid

    def place(extras: Array) -> tuple[Sites, Array, Scalar]:
        model, _, period = system.state(unknowns(extras))
        return *grid.chunk(grid.sampled(model), number), period

    def samples(extras: Array) -> tuple[Samples, Samples]:
        sites, _, period = place(extras)
        return magnus_samples(sites, series, period, Mesh.uniform(grid.steps))

    def outputs(extras: Array, z: Array) -> Array:
        sites, weights, period = place(extras)
        sent = signals_at(sites, series, period, z)
        return moments(sites, weights, z, sent, harmonics_of(series), grid.points).outputs

    def solved(extras: Array) -> Array:
        sites, _, period = place(extras)
        return local_nodes(sites, series, period, grid.steps, grid.method)

    def change(unit: Array) -> Array:
        if grid.steps and grid.method is None:
            given, moved = jax.jvp(samples, (extras,), (unit,))
            dz = nodes_change(given, moved, z)
        else:
            dz = jax.jvp(solved, (extras,), (unit,))[1]
        return jax.jvp(outputs, (extras, z), (unit, dz))[1]

    return jax.vmap(change)(jnp.asarray(_felt(system)))


def _border(system: System, y: Vector, outputs: Array, changes: Array) -> Columns:
    """The residual's derivative in the unknowns besides the drive."""
    extras, unknowns = _extras(system, y)

    def closed(shift: Array) -> Vector:
        moved = outputs + jnp.tensordot(_felt(system) @ shift, changes, 1)
        return system.close(unknowns(extras + shift), moved)

    return jax.jacfwd(closed)(jnp.zeros_like(extras))


def _rows(system: System) -> Float[Array, "extras size"]:
    """The derivative in the drive of the equations besides its own."""
    phases, normal = system.phases, system.unpack(system.normal).drive
    none, zero = jnp.zeros((0, len(normal))), jnp.zeros_like(normal)
    return jnp.vstack(
        Unknowns(none, phases.in_time, phases.in_phase, zero, zero, phases.in_space, normal)
    )


def _bordered(
    system: System, y: Vector, outputs: Array, changes: Array, nulls: Nulls | None
) -> tuple[Float[Array, "extras size"], Columns]:
    """The rows and the columns round the drive's own block."""
    columns, rows = _border(system, y, outputs, changes), _rows(system)
    if system.critical is None or nulls is None:
        return rows, columns
    operator = system.characteristic(system.unpack(y))

    def gradient(number: Array) -> Float[Array, "2 unknowns"]:
        def term(y: Vector) -> Array:
            moved = system.characteristic(system.unpack(y))
            g = jnp.sum(nulls.left * moved.term(number, nulls.right)) / len(nulls.left)
            return jnp.stack([g.real, g.imag])

        # Within the sum, so that its length need not be known to the compiler.
        return jax.jacrev(term)(y)

    real, imag = operator.loop.total(gradient)
    size = rows.shape[1]
    index, last = places(0, system.translations), jnp.hstack([rows, columns[size:]])
    imag = jnp.where(system.critical.free, imag, last[index.frequency])
    last = last.at[index.second].set(real).at[index.frequency].set(imag)
    columns = columns.at[size:].set(last[:, size:])
    return last[:, :size], columns


def _only_if(wanted: bool | Bool[Array, ""], function: Callable[[], T]) -> T:
    """`function()`, or zeros in its place."""
    if wanted is True:
        return function()
    # Jitted, so that finding its shapes and running it share one trace.
    traced = jax.jit(function)
    return jax.lax.cond(wanted, traced, lambda: jax.tree.map(jnp.zeros_like, traced.eval_shape()))


def residual_and_matrix(
    system: System, y: Vector, wanted: bool | Bool[Array, ""] = True
) -> tuple[Vector, Moments, Callable[[], Matrix]]:
    """The residual, its moments, and a function that gives its derivative if that was `wanted`.

    Newton's method gets both from this one piece of code, so the residual is compiled only once.
    """
    (model, series, period), grid = system.state(system.unpack(y)), system.grid

    def chunk(number: Array) -> tuple[Moments, Array, Array]:
        sums, z = _solve_chunk(system, y, number, series)

        def derivatives() -> tuple[Array, Array]:
            given = *grid.chunk(grid.sampled(model), number), series, period
            changes = _chunk_changes(system, y, number, series, z)
            if grid.method is None:
                return changes, local_response(*given, z, grid.steps)
            return changes, traced_response(*given, grid.steps, grid.method)

        return sums, *_only_if(wanted, derivatives)

    sums, changes, response = grid.total(model, chunk)
    residual, nulls = system.finish(system.unpack(y), sums.outputs)

    def matrix() -> Matrix:
        rows, columns = _bordered(system, y, sums.outputs, changes, nulls)
        by_drive = jnp.eye(series.size) - loop_matrix(model, grid.layout, response, period)
        if (hold := system.hold()) is not None:
            by_drive += hold[1].T @ hold[0]
        return jnp.hstack([jnp.vstack([by_drive, rows]), columns])

    return residual, sums, matrix


def jacobian_matrix(system: System, y: Vector) -> tuple[Vector, Matrix]:
    """The residual and its derivative."""
    residual, _, matrix = residual_and_matrix(system, y)
    return residual, matrix()


class JacobianOperator(eqx.Module):
    """v ↦ J v without the matrix, at the cost of sending one change in the drive round the loop."""

    model: AbstractField
    grid: Grid
    series: Series
    period: Scalar
    # For each chunk, if it is kept.
    linear: Linearisation | None
    rows: Float[Array, "extras size"]
    columns: Columns
    hold: Float[Array, "2 m size"] | None

    def __call__(self, v: Vector) -> Vector:
        model, grid, period = self.model, self.grid, self.period
        drive = unpack(v, model.domain.translations).drive
        change = drive.reshape(self.series.shape)

        def outputs(series: Series) -> Array:
            return output_moments(model, grid, series, period, harmonics_of(series)).outputs

        if self.linear is None:
            sent = jax.jvp(outputs, (self.series,), (change,))[1]
        else:
            tiles = self.linear, grid.to_tiles(model, change)
            sent = grid.from_tiles(model, map_tiles(lambda _, own, x: own.periodic(x), *tiles))
        caused = grid.coupling(model).periodic(sent, period).ravel()
        if self.hold is not None:
            caused -= self.hold[0] @ drive @ self.hold[1]
        return jnp.append(drive - caused, self.rows @ drive) + self.columns @ v[drive.size :]


@eqx.filter_jit
def linearise_free(system: System, y: Vector) -> tuple[Vector, KrylovInverse, Moments]:
    """`linearise` on a matrix-free grid, with the moments at `y`."""
    (model, series, period), grid = system.state(system.unpack(y)), system.grid
    points, sampled = cast(int, grid.points), grid.sampled(model)
    # A gain, two pushes for each drive, and a slope for about as many outputs.
    entries = grid.steps * points**model.domain.dim * model.n_populations * (1 + 4 * len(series))
    keep = grid.method is None and 0 < entries <= _MAX_KEPT

    def chunk(
        number: Array, own: Series
    ) -> tuple[Moments, Array, Linearisation | None, LocalSystem | None]:
        sums, z = _solve_chunk(system, y, number, own)
        changes = _chunk_changes(system, y, number, own, z)
        sites = grid.chunk(sampled, number)[0]
        linear = Linearisation.of(sites, own, period, Mesh.uniform(grid.steps), z) if keep else None
        return sums, changes, linear, LocalSystem.of(sites, own, period, z) if small else None

    small = is_small_ode(model, points) and grid.steps > 0 and not grid.steps % 2
    tiles, changes, linear, tables = map_tiles(chunk, grid.to_tiles(model, series))
    sums = summed(model, grid, tiles)
    changes = jax.vmap(lambda one: grid.from_tiles(model, one), in_axes=1)(changes)
    residual, nulls = system.finish(system.unpack(y), sums.outputs)
    rows, columns = _bordered(system, y, sums.outputs, changes, nulls)
    operator = JacobianOperator(model, grid, series, period, linear, rows, columns, system.hold())
    flow = None if tables is None else Flow.of(model, grid, tables)
    rough = None if flow is None else Shooting.of(flow, period, rows, columns)
    return residual, KrylovInverse(operator, rough, harmonics_of(series)), sums


def linearise(system: System, y: Vector) -> tuple[Vector, Inverse]:
    """The residual, and the means to solve with its derivative."""
    if system.grid.matrix_free:
        return linearise_free(system, y)[:2]
    residual, matrix = jacobian_matrix(system, y)
    return residual, DenseInverse.of(matrix)
