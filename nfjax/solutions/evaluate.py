"""The fields of a solution at any positions and times, rebuilt from its drive."""

import dataclasses
import math
from typing import Literal, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from .._blocks import WORK, in_blocks
from .._compile import lean_jit
from .._fourier import fit, time_basis
from ..coupling.angles import by_angle, from_angles, with_angles
from ..coupling.shifts import Multiplier
from ..coupling.transform import Transform
from ..equations.grid import chunk_width
from ..equations.ladder import angles_after
from ..equations.local import (
    Mesh,
    Series,
    at_starts,
    drive_at,
    harmonics_of,
    local_nodes,
    scaled_coefficients,
)
from ..equations.resolution import Resolution
from ..interface.field import AbstractField
from ..interface.frame import rotation_of
from ..interface.inputs import SecondAngle
from ..interface.layout import drift_of, layout
from ..interface.sites import Sites, map_sites, voltage
from ..parameters.parts import Scalar
from ..riccati.step import GAUSS_NODES, step_map

Quantity = Literal["z", "firing_rate", "voltage", "drive", "outputs"]
# Any times; the start of each step, which costs far less; or None for the mean over a period.
Times = Float[Array | np.ndarray, " times"] | Literal["nodes"] | None
# The chunks are those of a grid this large, since `where` need not be the solution's own grid.
_MANY_POINTS = 2**14


def _between_nodes(
    sites: Sites,
    series: Series,
    period: Scalar,
    nodes: Complex[Array, "steps populations points"],
    ts: Float[Array, " times"],
) -> Complex[Array, "times populations points"]:
    """z at any times, by a shortened Magnus step from the node before each."""
    steps = len(nodes)
    position = ts / period * steps
    whole = jnp.floor(position)
    part = position - whole

    def samples(gauss_node: float) -> tuple[Array, Array, Array]:
        phases = (whole + gauss_node * part) / steps
        drive = drive_at(sites, series, time_basis(phases, harmonics_of(series)))
        return scaled_coefficients(sites, drive, period * phases, period * part / steps)

    step = step_map(samples(GAUSS_NODES[0]), samples(GAUSS_NODES[1]))
    return step(nodes[whole.astype(int) % steps])


def _values(
    quantity: Quantity,
    sites: Sites,
    z: Complex[Array, "times populations points"],
    drive: Float[Array, "times drives points"],
    ts: Float[Array, " times"],
) -> Inexact[Array, "times rows points"]:
    """A quantity at the times `ts`, given z and the drive there."""
    if quantity == "firing_rate":
        return jax.vmap(sites.firing_rate)(z, drive, ts)
    if quantity == "outputs":
        return jax.vmap(sites.outputs)(z, drive)
    if quantity == "voltage":
        return voltage(z)
    return z if quantity == "z" else drive


@lean_jit
def evaluate(
    model: AbstractField,
    series: Series,
    period: Scalar,
    resolution: Resolution,
    quantity: Quantity,
    ts: Times,
    where: int | Float[Array, "dim points"],
) -> Inexact[Array, "... rows points"]:
    """A quantity of a solution, whose model must be that in its frame.

    `where` is a number of points along each side of a grid, or any positions as fractions of the
    sides. Each point's z is found anew from the drive, so no value is interpolated.
    """
    points, harmonics, steps, _ = resolution

    def at_nodes(sites: Sites, series: Series) -> Array:
        z = local_nodes(sites, series, period, steps)
        drive, times = at_starts(sites, series, period, Mesh.uniform(len(z)))
        if ts is not None:
            return _values(quantity, sites, z, drive, times)
        if quantity == "firing_rate":
            # This has the same mean, and no sharp peaks that the nodes could miss.
            return jax.vmap(sites.turning_rate)(z, drive, times).mean(axis=0)
        return _values(quantity, sites, z, drive, times).mean(axis=0)

    def at_times(sites: Sites, series: Series) -> Array:
        nodes = local_nodes(sites, series, period, steps)

        def block(times: Array) -> Array:
            z = _between_nodes(sites, series, period, nodes, times)
            drive = drive_at(sites, series, time_basis(times / period, harmonics))
            return _values(quantity, sites, z, drive, times)

        entries_per_time = max(nodes[0].size, series.shape[-1], series[..., 0].size)
        return in_blocks(block, jnp.asarray(ts), WORK // entries_per_time)

    modes = layout(model, points).modes
    width = chunk_width(model, _MANY_POINTS, steps)
    function = at_nodes if ts is None or isinstance(ts, str) else at_times
    return map_sites(function, model, modes, series, where, width)


@lean_jit
def evaluate_moving(
    model: AbstractField,
    series: Series,
    period: Scalar,
    resolution: Resolution,
    quantity: Quantity,
    ts: Times,
    where: int | Float[Array, "dim points"],
    at_rest: bool,
) -> Inexact[Array, "... rows points"]:
    """`evaluate` in a frame that moves, at positions that move with it or are `at_rest`.

    No point can be solved on its own there, so z is interpolated. That takes twice the points
    that the sums over them take, for the same error.
    """
    domain = model.domain
    drift = cast(Array, drift_of(model))
    points = 2 * resolution.points
    transform = Transform.of(domain, layout(model, resolution.points).modes, points)
    grid = Sites.grid(model, points)
    on_grid = transform.to_grid(series.swapaxes(1, 2)).swapaxes(1, 2)
    z = local_nodes(grid, on_grid, period, resolution.steps)
    drive, nodes = at_starts(grid, on_grid, period, Mesh.uniform(len(z)))
    harmonics = (len(z) - 1) // 2
    in_time = fit(jnp.concatenate([z.real, z.imag, drive], axis=1), harmonics)
    sites = Sites.grid(model, where) if isinstance(where, int) else Sites.at(model, where)

    def at_sites(values: Float[Array, " points"]) -> Float[Array, " sites"]:
        cube = values.reshape((points,) * domain.dim)
        if isinstance(where, int):
            return domain.resample(cube, where)
        return domain.interpolate(cube, where)

    def block(times: Array) -> Array:
        rows = jnp.einsum("rnm,km->krn", in_time, time_basis(times / period, harmonics))
        if at_rest:
            rows = Multiplier.shift(jnp.outer(times, drift), grid.count)(rows)
        rows = jax.vmap(jax.vmap(at_sites))(rows)
        real, imag, drive = jnp.split(rows, model.n_populations * np.array([1, 2]), axis=1)
        z = jax.lax.complex(real, imag)
        values = _values(quantity, sites, z, drive, times)
        if ts is None and quantity == "firing_rate":
            # A frame that turns sees the spike phase pass through all angles.
            over_angles = jax.vmap(sites.turning_rate)(z, drive, times)
            return jnp.where(rotation_of(model) == 0, values, over_angles)
        return values

    times = nodes if ts is None or isinstance(ts, str) else jnp.asarray(ts)
    for_sites = sites.count * (1 if isinstance(where, int) else math.isqrt(grid.count))
    values = in_blocks(block, times, WORK // (len(in_time) * max(grid.count, for_sites)))
    return values.mean(axis=0) if ts is None else values


def angles_of_values(resolution: Resolution) -> int:
    """The angles at which a torus's z is found. Interpolating it takes more than a sum does."""
    return angles_after(resolution.angles) if resolution.is_torus else 1


@lean_jit
def evaluate_torus(
    model: AbstractField,
    series: Series,
    period: Scalar,
    resolution: Resolution,
    quantity: Quantity,
    ts: Times,
    where: int | Float[Array, "dim points"],
    lead: Float[Array | np.ndarray, "..."],
) -> Inexact[Array, "... rows points"]:
    """`evaluate` on a torus, whose second angle is ahead by `lead` turns.

    Each of the times can have a lead of its own. The nodes are those of the whole torus: each step
    comes with all the `angles_of_values` in turn.
    """
    second_period = cast(SecondAngle, model._second_angle).period
    angles = angles_of_values(resolution)
    steps = resolution.steps

    def on_torus(sites: Sites, series: Series) -> tuple[Sites, Array, Array, Array]:
        """The sites at every angle, with their z and their drive at the nodes, and those times."""
        own = sites.drive_on_angles(series, angles)
        sites = sites.on_angles(angles)
        z = local_nodes(sites, own, period, steps)
        return sites, z, *at_starts(sites, own, period, Mesh.uniform(steps))

    def at_nodes(sites: Sites, series: Series) -> Array:
        sites, z, drive, times = on_torus(sites, series)
        ahead = Multiplier.shift(-jnp.reshape(lead, 1), angles)
        sites = dataclasses.replace(sites, turns=cast(Array, sites.turns) + lead)
        if ts is None and quantity == "firing_rate":
            values = jax.vmap(sites.turning_rate)(ahead(z), ahead(drive), times)
        else:
            values = _values(quantity, sites, ahead(z), ahead(drive), times)
        values = jnp.moveaxis(values.reshape(*values.shape[:2], -1, angles), -1, 1)
        values = values.reshape(-1, *values.shape[2:])
        return values.mean(axis=0) if ts is None else values

    def at_times(sites: Sites, series: Series) -> Array:
        _, z, drive, _ = on_torus(sites, series)
        harmonics = (steps - 1) // 2
        in_time = fit(jnp.concatenate([z.real, z.imag, drive], axis=1), harmonics)
        table = by_angle(from_angles(in_time, angles), angles)

        def at_one(rows: Array, t: Scalar, turn: Scalar) -> Array:
            real, imag, drive = jnp.split(rows, model.n_populations * np.array([1, 2]))
            here = dataclasses.replace(sites, turns=jnp.full(sites.count, turn))
            z = jax.lax.complex(real, imag)
            return _values(quantity, here, z[None], drive[None], t[None])[0]

        def block(places: Float[Array, "times 2"]) -> Array:
            times, turns = places.T
            rows = jnp.einsum("ranm,km->kran", table, time_basis(times / period, harmonics))
            rows = jnp.einsum("kran,ka->krn", rows, time_basis(turns, angles // 2))
            return jax.vmap(at_one)(rows, times, turns)

        times = jnp.asarray(ts)
        places = jnp.stack([times, times / second_period + lead], axis=1)
        return in_blocks(block, places, WORK // max(table[..., 0].size, steps))

    modes = layout(model, resolution.points).modes
    width = chunk_width(model, _MANY_POINTS, steps * angles)
    function = at_nodes if ts is None or isinstance(ts, str) else at_times
    wider = with_angles(series, resolution.angles, angles)
    return map_sites(function, model, modes, wider, where, width)
