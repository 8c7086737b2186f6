"""The points and time steps that a kernel runs on, and how the work is split into chunks."""

import dataclasses
import enum
import math
from collections.abc import Callable
from typing import Concatenate, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .. import _fourier
from .._control import Number, map_tiles, total
from .._records import record
from .._schedule import CPU, Schedule, schedule
from .._tracing import StagedArray
from ..coupling.angles import at_angles, from_angles
from ..coupling.operator import Coupling
from ..coupling.transform import Transform
from ..interface.field import AbstractField
from ..interface.layout import Layout, coupling_of, layout, moves
from ..interface.sites import Sites
from ..parameters.profiles import has_profiles, map_profiles
from ..riccati.methods import ThreeTrajectories
from .resolution import WIDEST_CHUNK, Resolution, prefers_matrix, widest_chunk

# From this many points × populations × steps on, a pass over the grid is always one kernel.
_LARGE_GRID = 2**19
# A point of a steady state gets the room of this many steps.
_STEADY_STEPS = 64

T = TypeVar("T")
P = ParamSpec("P")
# A series in time for each spatial mode, for each point of one chunk, and for all chunks.
OnModes = Inexact[StagedArray, "rows modes terms"]
OnPoints = Inexact[StagedArray, "rows width terms"]
Tiles = Inexact[Array, "chunks rows width terms"]


def _samples_at_a_point(model: AbstractField, steps: int) -> int:
    return model.n_populations * max(steps or _STEADY_STEPS, CPU.segment_steps)


def _is_large(model: AbstractField, points: int, steps: int) -> bool:
    return points**model.domain.dim * _samples_at_a_point(model, steps) >= _LARGE_GRID


def chunk_width(
    model: AbstractField,
    points: int,
    steps: int,
    *,
    least: int = 1,
    fused: bool = True,
) -> int:
    """How many points to work on at once.

    Once a grid fills a CPU's chunk, more points do not change the width until the grid is large, so
    refining it seldom compiles anything. A GPU changes its width at the same sizes. Its chunks are
    wider, and so may hold mostly padding.

    Args:
        model: Any model.
        points: The points along a side.
        steps: The steps in a period, or 0 for a steady state.
        least: The fewest points that are worth what a chunk does once for all its points.
        fused: Whether one kernel does all the work on a chunk.
    """

    count = points**model.domain.dim
    if moves(model):
        return count
    at_a_point = _samples_at_a_point(model, steps)

    def width_for(plan: Schedule) -> int:
        samples = plan.fused_samples if fused else plan.staged_samples
        if not steps or _is_large(model, points, steps):
            samples = plan.large_samples
        # More steps must not cost a GPU more chunks, and so more launches, until it is full.
        fewest = WIDEST_CHUNK if plan.launches_are_dear else least
        return max(samples // at_a_point, min(fewest, widest_chunk(model, steps)))

    width = width_for(schedule())
    if count >= width or count < width_for(CPU):
        return min(count, width)
    # Padding saves a compilation only where a finer grid would keep the same kernels.
    has_fixed_shape = not has_profiles(model) and not layout(model, points).truncated
    return width if model.domain.translations and has_fixed_shape else count


class Fusion(enum.Enum):
    """How much is compiled as one kernel. More takes longer to compile, and less time to run."""

    # A few small kernels hold the model. Every model shares the others.
    STAGES = enum.auto()
    # A pass over some chunks is one kernel. That suits a large grid, as its work stays in cache.
    PASSES = enum.auto()
    # So is all of Newton's method. That suits one chunk, where calls from Python cost the most.
    NEWTON = enum.auto()


@record
class Grid:
    """The points and time steps that a kernel runs on, in chunks of points.

    A grid takes series from the spatial modes to the points and back in one of two ways.

    - With few modes, each chunk holds the spatial basis at its points. It reads the whole series,
      and its share of a result is a partial sum over space, for each mode.
    - A `matrix_free` grid has no basis. The whole series goes to the points by FFT, and is cut into
      one tile for each chunk. A chunk's share of a result is a tile too, and an FFT takes all the
      tiles back to the modes.

    `piece_operator`, and `over_chunks` in `loop.py`, work in either way.

    A grid that `moves` is that of a moving frame. It is matrix-free, and has only one chunk.
    That of a torus is matrix-free too. Its chunks and tiles hold each point once for each angle.
    """

    # An array lets one compilation serve every number of points; reverse mode needs an int.
    points: int | Int[Array | np.ndarray, ""]
    # How far the points are moved, in cells. Comparing two shifts measures aliasing.
    shift: Float[Array | np.ndarray, " dim"] | None
    dim: int = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    # The number of points in a chunk.
    width: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    matrix_free: bool = eqx.field(static=True)
    # Whether the model has parameters that vary in space.
    has_profiles: bool = eqx.field(static=True)
    fusion: Fusion = eqx.field(static=True)
    moves: bool = eqx.field(static=True)
    angles: int = eqx.field(static=True)
    # The first chunk of a pass, and the one after its last, if a pass is to leave some out.
    part: Int[Array | np.ndarray, " 2"] | None = None
    # How each point's periodic solution is found, if not by Magnus steps.
    method: ThreeTrajectories | None = None

    @classmethod
    def of(
        cls,
        model: AbstractField,
        resolution: Resolution,
        *,
        fixed: bool = False,
        matrix_free: bool | None = None,
        often: bool = False,
        moving: bool = False,
    ) -> "Grid":
        """The grid for a resolution.

        Args:
            model: The model that will run on it.
            resolution: The sizes.
            fixed: Whether the number of points must be static, as reverse mode needs.
            matrix_free: Which kind of grid to make. By default `prefers_matrix` decides.
            often: Whether it will be used often enough to repay a longer compilation.
            moving: Whether the frame moves, if that is not built into the model.
        """
        points, harmonics, steps, angles = resolution
        moving = moving or moves(model)
        if moving or resolution.is_torus:
            matrix_free = True
        elif matrix_free is None:
            matrix_free = not prefers_matrix(model, resolution)
        # Projecting a chunk's response in time costs as much as about this many points do.
        least = 1 << (2 * harmonics).bit_length()
        in_cache = max(CPU.fused_samples // _samples_at_a_point(model, steps), 1)
        fits_a_chunk = points**model.domain.dim <= in_cache
        if often and fits_a_chunk:
            fusion = Fusion.NEWTON
        elif not matrix_free and (not steps or _is_large(model, points, steps)):
            fusion = Fusion.PASSES
        else:
            fusion = Fusion.STAGES
        if moving:
            width = points**model.domain.dim
        elif matrix_free:
            width = _equal_width(model, points, steps * angles)
        else:
            fused = fixed or fusion is not Fusion.STAGES
            width = chunk_width(model, points, steps, least=least, fused=fused)
        with_profiles = has_profiles(model)
        is_static = fixed or matrix_free or with_profiles
        return cls(
            points=points if is_static else np.array(points),
            shift=None,
            dim=model.domain.dim,
            layout=layout(model, points),
            width=width,
            steps=steps,
            matrix_free=matrix_free,
            has_profiles=with_profiles,
            fusion=fusion,
            moves=moving,
            angles=angles,
        )

    def with_twice_the_steps(self) -> "Grid":
        """This grid with Magnus steps of half the length. Its chunks hold as many samples."""
        width = math.ceil(self.width / 2) if self.steps and not self.moves else self.width
        return dataclasses.replace(self, steps=2 * self.steps, width=width, method=None)

    def with_twice_the_points(self) -> "Grid":
        """A moving grid with cells of half the size, and the same modes."""
        return dataclasses.replace(self, points=2 * self.points, width=2**self.dim * self.width)

    @property
    def by_magnus(self) -> bool:
        """Whether z comes from each point's own Magnus steps, by kernels that all models share."""
        return self.steps > 0 and self.method is None and not self.joins_points

    @property
    def joins_points(self) -> bool:
        """Whether the drive passes over the points, so that they hand their z on to each other."""
        return self.moves or self.angles > 1

    def shifted(self, shift: Float[Array | np.ndarray, " dim"]) -> "Grid":
        """This grid with its points moved by `shift` cells."""
        return dataclasses.replace(self, shift=shift)

    def by(self, method: ThreeTrajectories | None) -> "Grid":
        """This grid with another method for each point. A steady state needs none."""
        if method is None or not self.steps:
            return self
        if self.joins_points:
            raise ValueError(
                "A torus, or an orbit that drifts, is solved with the default method only."
            )
        return dataclasses.replace(self, method=method)

    def resized(self, model: AbstractField, resolution: Resolution) -> "Grid":
        """A grid of the same kind for another resolution, with chunks to suit that."""
        return Grid.of(model, resolution, matrix_free=self.matrix_free, moving=self.moves)

    def coupling(self, model: AbstractField) -> Coupling:
        return coupling_of(model, self.layout.modes, self.angles)

    def transform(self, model: AbstractField) -> Transform:
        return Transform.of(model.domain, self.layout.modes, cast(int, self.points), self.shift)

    @property
    def chunks(self) -> int | Int[Array | np.ndarray, ""]:
        """The number of chunks."""
        return -(-(self.points**self.dim) // self.width)

    def sampled(self, model: AbstractField) -> AbstractField:
        """The model with its profiles on this grid."""
        # With a profile the number of points is static.
        points = cast(int, self.points)
        return map_profiles(model, lambda v: model.domain.resample(v, points, self.shift))

    def chunk(
        self, sampled: AbstractField, number: Number
    ) -> tuple[Sites, Float[Array, " points"]]:
        """One chunk of points, with their weights in a mean.

        The last chunk is padded with copies of the last point, which have weight zero.
        """
        domain = sampled.domain
        count = self.points**domain.dim
        wanted = number * self.width + jnp.arange(self.width)
        index = jnp.minimum(wanted, count - 1)
        cells = jnp.stack(domain.cells(self.points, index))
        if self.shift is not None:
            cells = cells + self.shift[:, None]
        sites = Sites(
            model=map_profiles(sampled, lambda values: values[index]),
            sources=self.layout.sources,
            units=cells / self.points,
        )
        weights = jnp.divide(wanted < count, count)
        if self.angles > 1:
            return sites.on_angles(self.angles), jnp.repeat(weights / self.angles, self.angles)
        if not self.matrix_free:
            sites = sites.with_basis(self.layout.modes)
        return sites, weights

    def sum(self, model: AbstractField, function: Callable[[Sites, Array], T]) -> T:
        """The sum of `function(sites, weights)` over all chunks."""
        sampled = self.sampled(model)
        return total(lambda number: function(*self.chunk(sampled, number)), self.chunks)

    def shares(
        self,
        sites: Sites,
        weights: Float[Array, " points"],
        samples: Float[Array, "times rows points"],
        factors: Float[Array, " points"],
        harmonics: int,
    ) -> tuple[Array, Array]:
        """A chunk's share of the series of `samples`, and of the series of `factors · samples`."""
        if sites.basis is None:
            tile = _fourier.fit(samples, harmonics)
            return tile, tile * factors[:, None]
        # Summing over space first leaves far less to fit in time.
        bases = jnp.concatenate([sites.basis * weights, sites.basis * weights * factors])
        plain, weighted = jnp.split(_fourier.fit(samples @ bases.T, harmonics), 2, axis=1)
        return plain, weighted

    def sum_pieces(self, model: AbstractField, term: Callable[[Array], T]) -> T:
        """The sum of `term(number)` over the pieces of the grid.

        A piece is the least part of the grid whose results can go to the modes on their own. That
        is a chunk, or the whole of a matrix-free grid, since an FFT needs every point.
        """
        if self.matrix_free:
            return term(jnp.zeros((), int))
        return total(lambda number: term(cast(Array, number)), self.chunks)

    def piece_operator(
        self,
        model: AbstractField,
        number: Number,
        series: OnModes,
        linearise: Callable[[Sites, Array], Callable[Concatenate[OnPoints, P], OnPoints]],
    ) -> Callable[Concatenate[OnModes, P], OnModes]:
        """One piece's term of a linear map that acts on each point alone, as a map of the modes.

        `linearise(sites, series)` gives the map at some points, which may take further arguments.
        For a single chunk it is called once, however often the result is applied. A matrix-free
        grid calls it anew in each application, and so holds only one chunk's map at a time.
        """
        sampled = self.sampled(model)
        if self.matrix_free:
            tiles = self.to_tiles(model, series)

            def on_all_points(change: OnModes, *args: P.args, **kwargs: P.kwargs) -> OnModes:
                def on_chunk(number: Array, tile: OnPoints, changed: OnPoints) -> OnPoints:
                    sites, _ = self.chunk(sampled, number)
                    return linearise(sites, tile)(changed, *args, **kwargs)

                images = map_tiles(on_chunk, tiles, self.to_tiles(model, change))
                return self.from_tiles(model, images)

            return on_all_points

        sites, weights = self.chunk(sampled, number)
        basis = jnp.asarray(sites.basis)
        local_map = linearise(sites, series)

        def on_one_chunk(change: OnModes, *args: P.args, **kwargs: P.kwargs) -> OnModes:
            image = local_map(jnp.einsum("dsm,sn->dnm", change, basis), *args, **kwargs)
            return jnp.einsum("onm,sn->osm", image, basis * weights)

        return on_one_chunk

    def to_tiles(self, model: AbstractField, series: OnModes) -> Tiles:
        """The series in time at each point of a matrix-free grid. Padding repeats the last."""
        if jnp.iscomplexobj(series):
            return _parts_in_one_batch(lambda part: self.to_tiles(model, part), series)
        values = self.transform(model).to_grid(series.swapaxes(1, 2)).swapaxes(1, 2)
        rows, count, terms = values.shape
        padding = -count % self.width
        if padding:
            values = jnp.hstack([values, jnp.broadcast_to(values[:, -1:], (rows, padding, terms))])
        if self.angles > 1:
            values = at_angles(values, self.angles)
        return values.reshape(len(values), -1, self.width * self.angles, terms).swapaxes(0, 1)

    def from_tiles(self, model: AbstractField, tiles: Tiles) -> OnModes:
        """The inverse of `to_tiles`, which projects on the modes."""
        if jnp.iscomplexobj(tiles):
            return _parts_in_one_batch(lambda part: self.from_tiles(model, part), tiles)
        if self.angles > 1:
            tiles = jax.vmap(lambda tile: from_angles(tile, self.angles))(tiles)
        _, rows, _, terms = tiles.shape
        padded = jnp.transpose(tiles, (1, 3, 0, 2)).reshape(rows, terms, -1)
        values = padded[..., : self.points**model.domain.dim]
        return self.transform(model).to_modes(values).swapaxes(1, 2)

    def gather(self, model: AbstractField, stacked: T) -> T:
        """Combine what `map_tiles` has stacked: tiles go to the modes, and scalars are added."""

        def combined(leaf: Array) -> Array:
            return leaf.sum() if leaf.ndim == 1 else self.from_tiles(model, leaf)

        return jax.tree.map(combined, stacked)


def _equal_width(model: AbstractField, points: int, steps: int) -> int:
    """The width of a matrix-free grid's chunks. Equal ones leave the least padding."""
    count = points**model.domain.dim
    if not steps:
        return count
    plan = schedule()
    # The number of points is static here, so a GPU can have its large chunks with no padding.
    samples = max(plan.staged_samples, plan.large_samples)
    width = max(samples // _samples_at_a_point(model, steps), 1)
    return math.ceil(count / math.ceil(count / width))


def _parts_in_one_batch(function: Callable[[Array], Array], values: Array) -> Array:
    """Apply a real linear map to complex values, with one call for both of their parts."""
    real, imag = jax.vmap(function)(jnp.stack([values.real, values.imag]))
    return jax.lax.complex(real, imag)
