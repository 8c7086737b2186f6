"""Once round the loop: the outputs that a drive causes, and the drive that those cause.

The model meets a chunk of points in two small kernels: one forms the maps of the time steps, and
the other sums the outputs. Between them lie the kernels of `riccati/`, which every model shares.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Concatenate, NamedTuple, ParamSpec, TypeVar

import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import Array, Complex, Float, Inexact

from .._compile import lean_jit, runs_in_stages, small_jit, staged
from .._control import Number, map_tiles, total
from .._schedule import schedule
from .._tracing import StagedArray
from ..interface.field import AbstractField
from ..interface.sites import Sites
from ..parameters.parts import Scalar
from ..riccati.magnus import Lanes, periodic_under, step_slopes
from ..riccati.step import StepSlopes
from .grid import Fusion, Grid, OnModes, OnPoints, Tiles
from .local import Mesh, Series, local_nodes, magnus_samples, signals_at

# A fused pass is cut into this many parts on any CPU, so that its rounding is the same on all.
_PARTS = 8

T = TypeVar("T")
Subject = TypeVar("Subject")
P = ParamSpec("P")
Nodes = Complex[StagedArray, "times populations points"]
Period = Float[StagedArray, ""]


def loop_matrix(
    model: AbstractField,
    grid: Grid,
    response: Inexact[Array, "outputs modes terms drives modes terms"],
    period: Period,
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


class Chunk(NamedTuple):
    """Some of a grid's points under a drive."""

    # With its profiles on the grid.
    model: AbstractField
    grid: Grid
    number: Number
    # In the form that `sites.spread` reads.
    series: OnModes | OnPoints
    period: Period

    def sites(self) -> tuple[Sites, Float[Array, " points"]]:
        """The points, and their weights in a mean."""
        return self.grid.chunk(self.model, self.number)

    def solved(self, mesh_of: Callable[[int], Mesh] = Mesh.uniform) -> "Solved":
        """Find z. `mesh_of(steps)` places the Magnus steps."""
        if self.grid.by_magnus:
            lanes = _step_maps(self, mesh_of)
            return Solved(z=periodic_under(lanes), lanes=lanes)
        return Solved(z=own_nodes(self), lanes=None)

    def nodes(self) -> Nodes:
        return self.solved().z


class Solved(NamedTuple):
    """What a chunk's points do under their drive."""

    # At the start of each step, or the steady z.
    z: Nodes
    # The Magnus steps, if there are any.
    lanes: Lanes | None

    def slopes(self) -> StepSlopes | None:
        return None if self.lanes is None else step_slopes(self.lanes, self.z)


@small_jit
def own_nodes(chunk: Chunk, known: Nodes | None = None) -> Nodes:
    """z where the kernels that all models share do not apply. See `local_nodes` for `known`."""
    sites, _ = chunk.sites()
    return local_nodes(
        sites, chunk.series, chunk.period, chunk.grid.steps, chunk.grid.method, known
    )


@small_jit
def _step_maps(chunk: Chunk, mesh_of: Callable[[int], Mesh]) -> Lanes:
    """The Möbius map of each step at each point."""
    sites, _ = chunk.sites()
    return Lanes.of(*magnus_samples(sites, chunk.series, chunk.period, mesh_of(chunk.grid.steps)))


@small_jit
def chunk_moments(chunk: Chunk, z: Nodes, harmonics: int) -> Moments:
    """One chunk's share of the moments, given its z."""
    grid = chunk.grid
    sites, weights = chunk.sites()
    signals = signals_at(sites, chunk.series, chunk.period, z)
    # These are the grid's shortest waves: along each direction, and along the diagonal.
    signs = 1 - 2 * (jnp.round(sites.units * grid.points) % 2)
    alternating = jnp.mean(signs, axis=0) + jnp.prod(signs, axis=0)
    outputs, aliases = grid.shares(sites, weights, signals, alternating, harmonics)
    leaves_disc = jnp.any(z.real**2 + z.imag**2 >= 1, axis=(0, 1))
    return Moments(outputs=outputs, aliases=aliases, outside=jnp.sum(weights * leaves_disc))


@lean_jit
def _on_points(model: AbstractField, grid: Grid, series: Series) -> tuple[AbstractField, Tiles]:
    return grid.sampled(model), grid.to_tiles(model, series)


@lean_jit
def _sampled(model: AbstractField, grid: Grid) -> AbstractField:
    return grid.sampled(model)


def sampled(model: AbstractField, grid: Grid) -> AbstractField:
    """The model with its profiles on the grid. Without profiles, no kernel is needed."""
    return _sampled(model, grid) if grid.has_profiles else model


def over_chunks(
    function: Callable[[Chunk], T], model: AbstractField, grid: Grid, series: Series, period: Period
) -> T:
    """`function` of each chunk under the drive `series`.

    The results are added up. Those of a matrix-free grid are stacked, for `Grid.gather`.
    """

    def on_chunk(number: Number, series: OnModes | OnPoints) -> T:
        chunk = Chunk(model=on_grid, grid=grid, number=number, series=series, period=period)
        return function(chunk)

    if grid.matrix_free:
        on_grid, tiles = _on_points(model, grid, series)
        return map_tiles(on_chunk, tiles)
    on_grid = sampled(model, grid)
    first, stop = (0, grid.chunks) if grid.part is None else grid.part
    return total(lambda number: on_chunk(number, series), stop - first, first)


def pass_over_points(
    function: Callable[Concatenate[Subject, Grid, P], T],
) -> Callable[Concatenate[Subject, Grid, P], T]:
    """Mark a function that goes `over_chunks` of the grid that is its second argument.

    It runs in stages if it can share kernels and the grid's `fusion` allows it. Otherwise it is one
    kernel, which threads call for parts of the grid. Their results are added up.
    """
    in_stages = staged(function)
    whole = lean_jit(function)
    on_a_part = small_jit(function)

    @functools.wraps(function)
    def call(subject: Subject, grid: Grid, /, *args: P.args, **kwargs: P.kwargs) -> T:
        if (grid.by_magnus or grid.angles > 1) and grid.fusion is Fusion.STAGES:
            return in_stages(subject, grid, *args, **kwargs)
        if grid.matrix_free or not runs_in_stages((subject, args)):
            return whole(subject, grid, *args, **kwargs)
        chunks = int(grid.chunks)
        parts = 1 if schedule().launches_are_dear else min(chunks, _PARTS)

        def of_part(number: Number) -> T:
            part = dataclasses.replace(grid, part=(number + np.arange(2)) * chunks // parts)
            return on_a_part(subject, part, *args, **kwargs)

        with eval_context():
            return total(of_part, parts)

    return call


@lean_jit
def _gathered(model: AbstractField, grid: Grid, stacked: Moments) -> Moments:
    return grid.gather(model, stacked)


@pass_over_points
def output_moments(
    model: AbstractField,
    grid: Grid,
    series: Series,
    period: Period,
    harmonics: int,
    nodes: Callable[[Chunk], Nodes] = Chunk.nodes,
) -> Moments:
    """The moments of what the points send under the drive `series`, up to `harmonics`.

    `nodes` can replace the grid's own way of finding each point's z.
    """

    def on_chunk(chunk: Chunk) -> Moments:
        return chunk_moments(chunk, nodes(chunk), harmonics)

    moments = over_chunks(on_chunk, model, grid, series, period)
    return _gathered(model, grid, moments) if grid.matrix_free else moments


@small_jit
def _coupled(model: AbstractField, grid: Grid, outputs: Array, period: Period) -> Series:
    return grid.coupling(model).periodic(outputs, period)


@staged
def caused_drive(
    model: AbstractField,
    grid: Grid,
    series: Series,
    period: Period,
    harmonics: int,
    nodes: Callable[[Chunk], Nodes] = Chunk.nodes,
) -> Float[StagedArray, "drives new_modes new_terms"]:
    """The drive that the drive `series` causes. The arguments are those of `output_moments`."""
    outputs = output_moments(model, grid, series, period, harmonics, nodes).outputs
    return _coupled(model, grid, outputs, period)
