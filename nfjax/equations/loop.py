"""Once round the loop: the outputs that a drive causes, and the drive that those cause."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from ..interface.field import AbstractField
from ..interface.sites import Sites
from ..parameters.parts import Scalar
from .grid import Grid
from .local import Series, local_nodes, signals_at


def loop_matrix(
    model: AbstractField,
    grid: Grid,
    response: Inexact[Array, "outputs modes terms drives modes terms"],
    period: Scalar,
    exponent: Complex[Array, ""] | None = None,
) -> Inexact[Array, "size size"]:
    """The matrix B that takes a change in the drive to the change in the drive that it causes.

    `response` is the first half of that way, from the drive to the outputs. This applies the
    coupling to each of its columns.
    """
    columns = jnp.moveaxis(response.reshape(*response.shape[:3], -1), 2, -1)
    drive = grid.coupling(model).periodic(columns, period, exponent)
    drive = jnp.moveaxis(drive, -1, 2)
    return drive.reshape(-1, drive.shape[-1])


class Moments(NamedTuple):
    """Sums over the points, or one chunk's share of them."""

    # The outputs, projected on the spatial modes and the harmonics.
    outputs: Float[Array, "outputs modes terms"]
    # The same sums with alternating signs, which are small only if the grid resolves the outputs.
    aliases: Float[Array, "outputs modes terms"]
    # The share of the points at which z leaves the disc.
    outside: Scalar


def chunk_moments(
    grid: Grid,
    sites: Sites,
    weights: Float[Array, " points"],
    series: Series,
    period: Scalar,
    z: Complex[Array, "times populations points"],
    harmonics: int,
) -> Moments:
    """One chunk's share of the moments, given its drive and its z."""
    signals = signals_at(sites, series, period, z)
    # These are the grid's shortest waves: along each direction, and along the diagonal.
    signs = 1 - 2 * (jnp.round(sites.units * grid.points) % 2)
    alternating = jnp.mean(signs, axis=0) + jnp.prod(signs, axis=0)
    outputs, aliases = grid.shares(sites, weights, signals, alternating, harmonics)
    leaves_disc = jnp.any(z.real**2 + z.imag**2 >= 1, axis=(0, 1))
    return Moments(outputs=outputs, aliases=aliases, outside=jnp.sum(weights * leaves_disc))


def output_moments(
    model: AbstractField,
    grid: Grid,
    series: Series,
    period: Scalar,
    harmonics: int,
    nodes: Callable[[Sites, Series, Scalar], Array] | None = None,
) -> Moments:
    """The moments of what the points send under the drive `series`, up to `harmonics`.

    `nodes(sites, series, period)` can replace the grid's own way of finding each point's z.
    """
    solve = nodes or functools.partial(local_nodes, steps=grid.steps, method=grid.method)

    def on_chunk(sites: Sites, weights: Array, series: Series) -> Moments:
        z = solve(sites, series, period)
        return chunk_moments(grid, sites, weights, series, period, z, harmonics)

    return grid.project(model, on_chunk, series)


def caused_drive(
    model: AbstractField,
    grid: Grid,
    series: Series,
    period: Scalar,
    harmonics: int,
    nodes: Callable[[Sites, Series, Scalar], Array] | None = None,
) -> Float[Array, "drives new_modes new_terms"]:
    """The drive that the drive `series` causes. The arguments are those of `output_moments`."""
    outputs = output_moments(model, grid, series, period, harmonics, nodes).outputs
    return grid.coupling(model).periodic(outputs, period)
