"""Once round the loop: the outputs that a drive causes, and the drive that those cause."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, Int

from .. import _fourier
from ..interface.field import AbstractField
from ..interface.layout import Layout, coupling_of
from ..interface.sites import Sites
from ..parameters.parts import Scalar
from .grid import Grid, map_tiles
from .local import Series, local_nodes, signals_at


def loop_matrix(
    model: AbstractField,
    layout: Layout,
    response: Inexact[Array, "outputs modes terms drives modes terms"],
    period: Scalar,
    exponent: Complex[Array, ""] | None = None,
) -> Inexact[Array, "size size"]:
    """B: from a change in the drive, through the points and the coupling, back to the drive."""
    columns = jnp.moveaxis(response.reshape(*response.shape[:3], -1), 2, -1)
    drive = coupling_of(model, layout.modes).periodic(columns, period, exponent)
    drive = jnp.moveaxis(drive, -1, 2)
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
    sent: Float[Array, "times outputs points"],
    harmonics: int,
    points: int | Int[ArrayLike, ""],
) -> Moments:
    """One chunk's share of the sums. Without a basis, its terms are kept apart."""
    signs = 1 - 2 * (jnp.round(sites.units * points) % 2)
    rough = jnp.mean(signs, axis=0) + jnp.prod(signs, axis=0)
    outside = jnp.sum(weights * jnp.any(z.real**2 + z.imag**2 >= 1, axis=(0, 1)))
    if sites.basis is None:
        outputs = _fourier.fit(sent, harmonics)
        return Moments(outputs, outputs * rough[:, None], outside)
    bases = jnp.concatenate([sites.basis * weights, sites.basis * weights * rough])
    outputs, aliases = jnp.split(_fourier.fit(sent @ bases.T, harmonics), 2, axis=1)
    return Moments(outputs, aliases, outside)


def summed(model: AbstractField, grid: Grid, tiles: Moments) -> Moments:
    """The sums on a matrix-free grid, from the `moments` of all its chunks."""
    outputs, aliases = (grid.from_tiles(model, part) for part in tiles[:2])
    return Moments(outputs, aliases, tiles.outside.sum())


def output_moments(
    model: AbstractField,
    grid: Grid,
    series: Series,
    period: Scalar,
    harmonics: int,
    nodes: Callable[[Sites, Series, Scalar], Array] | None = None,
) -> Moments:
    """What the points put out under a given drive. `nodes` replaces the grid's way to their z."""
    solve = nodes or functools.partial(local_nodes, steps=grid.steps, method=grid.method)

    def chunk(sites: Sites, weights: Array, series: Series = series) -> Moments:
        z = solve(sites, series, period)
        sent = signals_at(sites, series, period, z)
        return moments(sites, weights, z, sent, harmonics, grid.points)

    if not grid.matrix_free:
        return grid.sum(model, chunk)
    sampled, tiles = grid.sampled(model), grid.to_tiles(model, series)
    return summed(model, grid, map_tiles(lambda n, own: chunk(*grid.chunk(sampled, n), own), tiles))
