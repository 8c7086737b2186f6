"""The discretisation: its sizes and limits, and sums over its points in chunks."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._errors import SizeLimitError
from ..coupling.operator import Coupling
from ..coupling.transform import FEW_MODES, Transform
from ..interface.field import AbstractField
from ..interface.layout import Layout, check_points, coupling_of, layout
from ..interface.sites import Sites
from ..parameters.profiles import has_profiles, map_profiles
from ..riccati.methods import ThreeTrajectories

MAX_HARMONICS = 2**14
MAX_STEPS = 2**17
# At this size Newton's method holds about 10 GB.
MAX_UNKNOWNS = 2**24
# A derivative keeps each of these, in about 10 GB too.
MAX_GAINS = 2**28
# The most states of an ODE that preconditions the matrix-free solve.
FEW_STATES = 16

Sums = TypeVar("Sums")
Tiles = Float[Array, "chunks rows width terms"]


class Resolution(NamedTuple):
    """The sizes of a discretisation. A steady state has no harmonics and no steps."""

    points: int
    harmonics: int
    steps: int

    @classmethod
    def constant(cls, points: int) -> "Resolution":
        return cls(points, 0, 0)

    @property
    def periodic(self) -> bool:
        """Whether the basis in time is a Fourier series, and not a constant."""
        return self.steps > 0

    def describe(self, model: AbstractField) -> str:
        text = model.domain.describe(self.points)
        return f"{text}, {self.harmonics} harmonics, {self.steps} steps" if self.periodic else text


def chunk_width(model: AbstractField, points: int, steps: int) -> int:
    """How many points to work on at once: what fits a CPU's cache, or fills an accelerator."""
    widest, budget = (256, 2**19) if jax.default_backend() == "cpu" else (16384, 2**22)
    fits = budget // (model.n_populations * steps) if steps else widest
    return max(1, min(points**model.domain.dim, widest, fits))


def check_size(model: AbstractField, resolution: Resolution) -> None:
    """Refuse a discretisation beyond the limits, before anything is allocated."""
    points, harmonics, steps = resolution
    sizes = layout(model, check_points(model, points))
    matrix_free = not prefers_matrix(model, resolution)
    # Without the matrix, the drive is held at every point.
    places, kind = (points**model.domain.dim, "points") if matrix_free else (sizes.size, "modes")
    unknowns = sizes.drives * places * (2 * harmonics + 1)
    pairs = sizes.size**2 * (sizes.conducts and not model.domain.translations)
    for name, value, limit in (
        ("harmonics", harmonics, MAX_HARMONICS),
        ("time steps", steps, MAX_STEPS),
        ("conduction gains (nodes² × harmonics)", pairs * harmonics, MAX_GAINS),
        (f"unknowns (drives × {kind} × (2·harmonics + 1))", unknowns, MAX_UNKNOWNS),
    ):
        if value > limit:
            raise SizeLimitError(f"{value} {name} are beyond the limit of {limit}.")


def is_small_ode(model: AbstractField, points: int) -> bool:
    """Whether the model is a few differential equations with no delay, as a neural mass is."""
    sizes, count = layout(model, points), points**model.domain.dim
    states = count * (2 * model.n_populations + sizes.stages)
    return count == sizes.size and states <= FEW_STATES and not sizes.delayed


def matrix_entries(model: AbstractField, resolution: Resolution) -> int:
    """Roughly how many numbers it takes to form the Jacobian and to factorise it."""
    points, harmonics, steps = resolution
    sizes, width = layout(model, points), chunk_width(model, points, steps)
    columns = sizes.drives * (2 * harmonics + 1)
    per_step = columns * (4 * min(sizes.size**2, width) + 8) + 64 * model.n_populations * width
    return 6 * (columns * sizes.size) ** 2 + max(steps, 1) * per_step + sizes.size**2 * width


def prefers_matrix(model: AbstractField, resolution: Resolution) -> bool:
    """Whether forming the Jacobian beats GMRES, by rough counts of nanoseconds."""
    points, harmonics, steps = resolution
    sizes, count = layout(model, points), points**model.domain.dim
    columns = sizes.drives * (2 * harmonics + 1)
    unknowns, samples = columns * sizes.size, max(steps, 1) * count * model.n_populations
    if matrix_entries(model, resolution) > 2**27:
        return False
    pairs = sizes.size**2 * (1 if sizes.size <= FEW_MODES else (2 * harmonics + 1) / max(steps, 1))
    matrix = samples * columns * (3 + pairs / 8 + harmonics / 8 / count) + unknowns**3 / 30
    # A sharp rhythm takes more products with the Jacobian, unless there is a preconditioner.
    products = 25 if is_small_ode(model, points) else 150 + 2 * harmonics
    return matrix + 50 * unknowns**2 < products * (25 * samples + 100 * unknowns + 1e5)


class Grid(eqx.Module):
    """The points and time steps that a kernel runs on, in chunks of points.

    With few modes, each chunk has the spatial basis, and adds its share to sums over space. A
    `matrix_free` grid has none: the whole drive goes to the points by FFT, and is cut into tiles.
    """

    # An array lets one compilation serve every number of points; reverse mode needs an int.
    points: int | Int[Array | np.ndarray, ""]
    # How far the points are moved, in cells. Comparing two shifts measures aliasing.
    shift: Float[Array | np.ndarray, " dim"] | None
    layout: Layout = eqx.field(static=True)
    width: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    matrix_free: bool = eqx.field(static=True)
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
    ) -> "Grid":
        points, _, steps = resolution
        matrix_free = not prefers_matrix(model, resolution) if matrix_free is None else matrix_free
        fixed = fixed or matrix_free or has_profiles(model)
        sizes, width = layout(model, points), chunk_width(model, points, steps)
        if matrix_free:
            count = points**model.domain.dim
            width = math.ceil(count / math.ceil(count / width)) if steps else count
        return cls(points if fixed else np.array(points), None, sizes, width, steps, matrix_free)

    def shifted(self, shift: Float[Array | np.ndarray, " dim"]) -> "Grid":
        return dataclasses.replace(self, shift=shift)

    def by(self, method: ThreeTrajectories | None) -> "Grid":
        return (
            self if method is None or not self.steps else dataclasses.replace(self, method=method)
        )

    def chunks(self, model: AbstractField) -> int | Int[Array | np.ndarray, ""]:
        return -(-(self.points**model.domain.dim) // self.width)

    def sampled(self, model: AbstractField) -> AbstractField:
        """The model with its profiles on this grid."""
        # With a profile the number of points is static.
        points = cast(int, self.points)
        return map_profiles(model, lambda v: model.domain.resample(v, points, self.shift))

    def chunk(
        self, sampled: AbstractField, number: Int[Array | np.ndarray, ""]
    ) -> tuple[Sites, Float[Array, " points"]]:
        """One chunk of points, with their weights in a mean. Padding has weight zero."""
        domain = sampled.domain
        count = self.points**domain.dim
        wanted = number * self.width + jnp.arange(self.width)
        index = jnp.minimum(wanted, count - 1)
        cells = jnp.stack(domain.cells(self.points, index))
        units = (cells if self.shift is None else cells + self.shift[:, None]) / self.points
        sites = Sites(
            map_profiles(sampled, lambda values: values[index]), self.layout.sources, units
        )
        sites = sites if self.matrix_free else sites.with_basis(self.layout.modes)
        return sites, jnp.divide(wanted < count, count)

    def total(self, model: AbstractField, term: Callable[[Array], Sums]) -> Sums:
        """The sum of `term(number)` over all chunks."""
        first, chunks = jnp.zeros((), int), self.chunks(model)
        if isinstance(chunks, int) and chunks == 1:
            return term(first)
        # Jitted, so that finding its shapes and running it share one trace.
        traced = jax.jit(term)
        zero = jax.tree.map(jnp.zeros_like, traced.eval_shape(first))
        # Reverse mode recomputes each chunk, so its memory does not grow with the grid.
        term = jax.checkpoint(traced) if isinstance(chunks, int) else traced
        return jax.lax.fori_loop(
            0, chunks, lambda i, sums: jax.tree.map(jnp.add, sums, term(first + i)), zero
        )

    def sum(self, model: AbstractField, function: Callable[[Sites, Array], Sums]) -> Sums:
        """The sum of `function(sites, weights)` over all chunks."""
        sampled = self.sampled(model)
        return self.total(model, lambda number: function(*self.chunk(sampled, number)))

    def coupling(self, model: AbstractField) -> Coupling:
        return coupling_of(model, self.layout.modes)

    def transform(self, model: AbstractField) -> Transform:
        return Transform.of(model.domain, self.layout.modes, cast(int, self.points), self.shift)

    def to_tiles(self, model: AbstractField, series: Float[Array, "rows modes terms"]) -> Tiles:
        """The series in time at each point. Padding repeats the last."""
        values = self.transform(model).to_grid(series.swapaxes(1, 2)).swapaxes(1, 2)
        rows, count, terms = values.shape
        if spare := -count % self.width:
            values = jnp.hstack([values, jnp.broadcast_to(values[:, -1:], (rows, spare, terms))])
        return values.reshape(rows, -1, self.width, terms).swapaxes(0, 1)

    def from_tiles(self, model: AbstractField, tiles: Tiles) -> Float[Array, "rows modes terms"]:
        values = jnp.transpose(tiles, (1, 3, 0, 2)).reshape(tiles.shape[1], tiles.shape[3], -1)
        values = values[..., : self.points**model.domain.dim]
        return self.transform(model).to_modes(values).swapaxes(1, 2)


def map_tiles(function: Callable[..., Sums], *tiles: PyTree[Array]) -> Sums:
    """`function(number, *tiles)` for each chunk, stacked."""
    chunks = len(jax.tree.leaves(tiles)[0])
    if chunks == 1:
        only = function(jnp.zeros((), int), *jax.tree.map(lambda x: x[0], tiles))
        return jax.tree.map(lambda x: x[None], only)
    # Reverse mode recomputes each chunk, so that it keeps no more than the tiles.
    return jax.lax.map(jax.checkpoint(lambda given: function(*given)), (jnp.arange(chunks), *tiles))
