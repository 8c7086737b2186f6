"""The rows and columns of the Jacobian that lie round the drive's own block.

The columns belong to the extras, which are the unknowns besides the drive. Only some of those
change the equation at a point. JVPs through each chunk give the outputs' derivatives in them, and
the rest of the way to the residual is cheap to differentiate in all the extras.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..interface.frame import rotates
from ..interface.sites import Sites
from ..parameters.parts import Scalar
from ..riccati.magnus import nodes_change
from ..riccati.step import Samples
from .critical import Nulls
from .linear import Vector
from .local import Mesh, Series, harmonics_of, local_nodes, magnus_samples
from .loop import Moments, chunk_moments
from .system import System
from .unknowns import Unknowns, count_extras, places

Extras = Float[Array, " extras"]
Outputs = Float[Array, "outputs modes terms"]
# The derivative of the outputs in each extra that changes the equation at a point.
OutputSlopes = Float[Array, "local outputs modes terms"]
Nodes = Complex[Array, "steps populations points"]


class Border(NamedTuple):
    """The Jacobian without the drive's own block."""

    # The derivative of the extras' equations in the drive.
    rows: Float[Array, "extras size"]
    # The derivative of all the equations in the extras.
    columns: Float[Array, "unknowns extras"]


class _Chunk(NamedTuple):
    """What one chunk's equations take from the extras."""

    sites: Sites
    weights: Float[Array, " points"]
    period: Scalar

    @classmethod
    def of(cls, system: System, unknowns: Unknowns[Array], number: Array) -> "_Chunk":
        model, _, period = system.state(unknowns)
        sites, weights = system.grid.chunk(system.grid.sampled(model), number)
        return cls(sites=sites, weights=weights, period=period)

    def nodes(self, system: System, series: Series) -> Nodes:
        return local_nodes(self.sites, series, self.period, system.grid.steps, system.grid.method)

    def moments(self, system: System, series: Series, z: Nodes) -> Moments:
        harmonics = harmonics_of(series)
        return chunk_moments(
            system.grid, self.sites, self.weights, series, self.period, z, harmonics
        )


def _local_extras(system: System) -> Float[np.ndarray, "local extras"]:
    """A unit vector for each extra that changes the equation at a point."""
    index = places(0, system.translations)
    chosen = [index.log_period]
    if system.line.direction is not None:
        chosen.append(index.parameter)
    if system.line.across is not None:
        chosen.append(index.second)
    if rotates(system.line.base):
        chosen.append(index.rotation)
    return np.eye(count_extras(system.translations))[chosen]


def _extras_of(unknowns: Unknowns[Array]) -> Extras:
    return unknowns._replace(drive=jnp.zeros(0)).pack()


def _with_extras(system: System, unknowns: Unknowns[Array], extras: Extras) -> Unknowns[Array]:
    return system.unpack(extras)._replace(drive=unknowns.drive)


def solve_chunk(system: System, y: Vector, number: Array, series: Series) -> tuple[Moments, Nodes]:
    """One chunk's share of the moments, and its z. `series` is the drive as the chunk reads it."""
    chunk = _Chunk.of(system, system.unpack(y), number)
    z = chunk.nodes(system, series)
    return chunk.moments(system, series, z), z


def chunk_slopes(
    system: System, y: Vector, number: Array, series: Series, z: Nodes
) -> OutputSlopes:
    """One chunk's share of the outputs' derivatives in the extras, given its z."""
    grid = system.grid
    unknowns = system.unpack(y)
    extras = _extras_of(unknowns)

    def chunk_at(extras: Extras) -> _Chunk:
        return _Chunk.of(system, _with_extras(system, unknowns, extras), number)

    def samples(extras: Extras) -> tuple[Samples, Samples]:
        chunk = chunk_at(extras)
        return magnus_samples(chunk.sites, series, chunk.period, Mesh.uniform(grid.steps))

    def nodes(extras: Extras) -> Nodes:
        return chunk_at(extras).nodes(system, series)

    def outputs(extras: Extras, z: Nodes) -> Outputs:
        return chunk_at(extras).moments(system, series, z).outputs

    def slope(unit: Extras) -> Outputs:
        if grid.steps and grid.method is None:
            # This uses the z that is known. A JVP of `nodes` would run the Riccati pass again.
            coefficients, change = jax.jvp(samples, (extras,), (unit,))
            dz = nodes_change(coefficients, change, z)
        else:
            _, dz = jax.jvp(nodes, (extras,), (unit,))
        return jax.jvp(outputs, (extras, z), (unit, dz))[1]

    return jax.vmap(slope)(jnp.asarray(_local_extras(system)))


def _columns(
    system: System, y: Vector, outputs: Outputs, slopes: OutputSlopes
) -> Float[Array, "unknowns extras"]:
    """The derivative of `System.close` in the extras."""
    unknowns = system.unpack(y)
    extras = _extras_of(unknowns)

    def residual(change: Extras) -> Vector:
        moved = outputs + jnp.tensordot(_local_extras(system) @ change, slopes, 1)
        return system.close(_with_extras(system, unknowns, extras + change), moved)

    return jax.jacfwd(residual)(jnp.zeros_like(extras))


def _rows(system: System) -> Float[Array, "extras size"]:
    """The derivative in the drive of the extras' equations in `System.close`."""
    normal = system.unpack(system.normal).drive
    zero = jnp.zeros_like(normal)
    rows = Unknowns(
        drive=jnp.zeros((0, len(normal))),
        log_period=system.phases.in_time,
        rotation=system.phases.in_phase,
        frequency=zero,
        second=zero,
        unfoldings=system.phases.in_space,
        parameter=normal,
    )
    return jnp.vstack(rows)


def _gradient_of_g(system: System, y: Vector, nulls: Nulls) -> Float[Array, "2 unknowns"]:
    """The gradients of Re g and Im g, from dg = Σ U dM X / m."""

    def gradient_of_term(number: Array) -> Float[Array, "2 unknowns"]:
        def term(y: Vector) -> Float[Array, " 2"]:
            operator = system.characteristic(system.unpack(y))
            g = jnp.sum(nulls.left * operator.term(number, nulls.right)) / len(nulls.left)
            return jnp.stack([g.real, g.imag])

        # Reverse mode runs within the sum, so that the compiler need not know the sum's length.
        return jax.jacrev(term)(y)

    return system.characteristic(system.unpack(y)).loop.total(gradient_of_term)


def border(
    system: System, y: Vector, outputs: Outputs, slopes: OutputSlopes, nulls: Nulls | None
) -> Border:
    """The border of the Jacobian at `y`, given the outputs there and their derivatives."""
    columns = _columns(system, y, outputs, slopes)
    rows = _rows(system)
    if system.critical is None or nulls is None:
        return Border(rows=rows, columns=columns)
    # At a bifurcation, Re g replaces one equation. Im g replaces another if the frequency is free.
    size = rows.shape[1]
    index = places(0, system.translations)
    whole_rows = jnp.hstack([rows, columns[size:]])
    real, imag = _gradient_of_g(system, y, nulls)
    frequency_row = jnp.where(system.critical.free, imag, whole_rows[index.frequency])
    whole_rows = whole_rows.at[index.second].set(real).at[index.frequency].set(frequency_row)
    return Border(rows=whole_rows[:, :size], columns=columns.at[size:].set(whole_rows[:, size:]))
