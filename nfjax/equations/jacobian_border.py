"""The rows and columns of the Jacobian that lie round the drive's own block.

The columns belong to the extras, which are the unknowns besides the drive. Only some of those
change the equation at a point. JVPs through each chunk give the outputs' derivatives in them, and
the rest of the way to the residual is cheap to differentiate in all the extras.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._compile import lean_jit
from ..interface.frame import rotates
from ..parameters.profiles import map_profiles, profile_values
from ..riccati.segments import periodic_recurrence
from ..riccati.step import Samples, StepSlopes
from .critical import Nulls
from .linear import Vector
from .local import Mesh, harmonics_of, magnus_samples
from .loop import Chunk, Nodes, chunk_moments, own_nodes
from .system import System
from .unknowns import Unknowns, count_extras, places

Extras = Float[Array, " extras"]
Outputs = Float[Array, "outputs modes terms"]
# The derivative of the outputs in each extra that changes the equation at a point.
OutputSlopes = Float[Array, "local outputs modes terms"]
# The values on the grid of each parameter that varies in space.
Profiles = list[Float[Array, " points"]]
# Their derivatives in each extra that changes the equation at a point.
ProfileSlopes = list[Float[Array, "local points"]]


class Border(NamedTuple):
    """The Jacobian without the drive's own block."""

    # The derivative of the extras' equations in the drive.
    rows: Float[Array, "extras size"]
    # The derivative of all the equations in the extras.
    columns: Float[Array, "unknowns extras"]


def _local_places(system: System) -> list[np.ndarray]:
    """The place among the extras of each that changes the equation at a point."""
    index = places(0, system.translations)
    chosen = [index.log_period]
    if system.line.direction is not None:
        chosen.append(index.parameter)
    if system.line.across is not None:
        chosen.append(index.second)
    if system.angle is not None and not system.angle.terms:
        chosen.append(index.log_second_period)
    if rotates(system.line.base):
        chosen.append(index.rotation)
    if system.speed is not None:
        chosen.extend(index.velocity[: system.translations])
    return chosen


def _local_extras(system: System) -> Float[np.ndarray, "local extras"]:
    """A unit vector for each of those."""
    return np.eye(count_extras(system.translations))[_local_places(system)]


def extras_in_drive(system: System) -> Int[np.ndarray, " some"]:
    """The places of the extras that enter the drive's equations. One mode needs no unfolding."""
    has_waves = system.grid.layout.size > 1
    unfoldings = places(0, system.translations).unfoldings if has_waves else []
    return np.array([*_local_places(system), *unfoldings])


def _extras_of(unknowns: Unknowns[Array]) -> Extras:
    return unknowns._replace(drive=jnp.zeros(0)).pack()


def _with_extras(system: System, unknowns: Unknowns[Array], extras: Extras) -> Unknowns[Array]:
    return system.unpack(extras)._replace(drive=unknowns.drive)


@lean_jit
def _profile_slopes(system: System, y: Vector) -> ProfileSlopes:
    unknowns = system.unpack(y)

    def profiles(extras: Extras) -> Profiles:
        model = system.state(_with_extras(system, unknowns, extras)).model
        return profile_values(system.grid.sampled(model))

    def slope(unit: Extras) -> Profiles:
        return jax.jvp(profiles, (_extras_of(unknowns),), (unit,))[1]

    return jax.vmap(slope)(jnp.asarray(_local_extras(system)))


def profile_slopes(system: System, y: Vector) -> ProfileSlopes:
    """They take an FFT of the whole grid, so they are found once for all its chunks."""
    return _profile_slopes(system, y) if system.grid.has_profiles else []


def chunk_slopes(
    system: System,
    y: Vector,
    profiles: ProfileSlopes,
    chunk: Chunk,
    z: Nodes,
    steps: StepSlopes | None,
) -> OutputSlopes:
    """One chunk's share of the outputs' derivatives in the extras, given its z and its steps."""
    unknowns = system.unpack(y)
    here = (_extras_of(unknowns), profile_values(chunk.model))

    def chunk_at(place: tuple[Extras, Profiles]) -> Chunk:
        extras, values = place
        model, _, period = system.state(_with_extras(system, unknowns, extras))
        remaining = iter(values)
        return chunk._replace(model=map_profiles(model, lambda _: next(remaining)), period=period)

    def samples(place: tuple[Extras, Profiles]) -> tuple[Samples, Samples]:
        moved = chunk_at(place)
        sites, _ = moved.sites()
        return magnus_samples(sites, moved.series, moved.period, Mesh.uniform(moved.grid.steps))

    def outputs(place: tuple[Extras, Profiles], z: Nodes) -> Outputs:
        return chunk_moments(chunk_at(place), z, harmonics_of(chunk.series)).outputs

    def slope(move: tuple[Extras, Profiles]) -> Outputs:
        if steps is not None:
            # This uses the z that is known. A JVP of `nodes` would run the Riccati pass again.
            values, change = jax.jvp(samples, (here,), (move,))
            pushes = steps.push(values, change)
            dz = jnp.roll(periodic_recurrence(steps.gain, pushes), 1, axis=0)
        else:
            _, dz = jax.jvp(lambda place: own_nodes(chunk_at(place), z), (here,), (move,))
        return jax.jvp(outputs, (here, z), (move, dz))[1]

    return jax.vmap(slope)((jnp.asarray(_local_extras(system)), profiles))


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
    of_velocity, of_unfoldings = system.in_space()
    rows = Unknowns(
        drive=jnp.zeros((0, len(normal))),
        log_period=system.phases.in_time,
        log_second_period=zero if system.phases.in_angle is None else system.phases.in_angle,
        rotation=system.phases.in_phase,
        frequency=zero,
        second=zero,
        velocity=of_velocity.rows,
        unfoldings=of_unfoldings.rows,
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
