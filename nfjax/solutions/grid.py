"""The discretisation: its sizes and limits, and sums over its points in chunks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..models.domains import Modes
from ..models.field import AbstractField
from ..models.parameters import map_profiles, profile_values
from ..models.sites import Sites, check_points, layout

MAX_HARMONICS = 1024
MAX_STEPS = 32768
MAX_UNKNOWNS = 8192
_MAX_WORK_ARRAY = 2**28


class Resolution(NamedTuple):
    """The sizes of a discretisation. A steady state has no harmonics and no steps."""

    points: int
    harmonics: int
    steps: int

    def __str__(self) -> str:
        text = f"{self.points} point{'s' * (self.points > 1)}"
        return f"{text}, {self.harmonics} harmonics, {self.steps} steps" if self.steps else text


def chunk_width(model: AbstractField, points: int, steps: int) -> int:
    """How many points to work on at once: what fits a CPU's cache, or fills an accelerator."""
    widest, budget = (256, 2**19) if jax.default_backend() == "cpu" else (16384, 2**22)
    fits = budget // (model.n_populations * steps) if steps else widest
    return max(1, min(points**model.domain.dim, widest, fits))


def check_size(model: AbstractField, resolution: Resolution) -> None:
    """Refuse a discretisation beyond the limits, before anything is allocated."""
    points, harmonics, steps = resolution
    sizes = layout(model, check_points(model, points))
    columns = sizes.drives * (2 * harmonics + 1)
    unknowns = columns * sizes.size
    per_step = min(sizes.size**2, chunk_width(model, points, steps))
    for name, value, limit in (
        ("harmonics", harmonics, MAX_HARMONICS),
        ("time steps", steps, MAX_STEPS),
        ("unknowns (drives × spatial modes × (2·harmonics + 1))", unknowns, MAX_UNKNOWNS),
        ("entries in the Jacobian's work array", steps * columns * per_step, _MAX_WORK_ARRAY),
    ):
        if value > limit:
            raise ValueError(f"{value} {name} are beyond the limit of {limit}.")


class Grid(eqx.Module):
    """The points and time steps that a kernel runs on."""

    # An array lets one compilation serve every number of points; reverse mode needs an int.
    points: Any
    # How far the points are moved, in cells. Comparing two shifts measures aliasing.
    shift: Float[Array, " dim"] | None
    modes: Modes = eqx.field(static=True)
    width: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    @classmethod
    def of(cls, model: AbstractField, points: int, steps: int, *, fixed: bool = False) -> "Grid":
        fixed = fixed or bool(profile_values(model))
        modes, width = layout(model, points).modes, chunk_width(model, points, steps)
        return cls(points if fixed else np.array(points), None, modes, width, steps)

    def shifted(self, shift: Any) -> "Grid":
        return Grid(self.points, shift, self.modes, self.width, self.steps)

    def chunks(self, model: AbstractField) -> Any:
        return -(-(self.points**model.domain.dim) // self.width)

    def sampled(self, model: AbstractField) -> AbstractField:
        """The model with its profiles on this grid."""
        return map_profiles(model, lambda v, _: model.domain.resample(v, self.points, self.shift))

    def chunk(self, sampled: AbstractField, number: Any) -> tuple[Sites, Float[Array, " points"]]:
        """One chunk of points, with their weights in a mean. Padding has weight zero."""
        domain = sampled.domain
        count = self.points**domain.dim
        wanted = number * self.width + jnp.arange(self.width)
        index = jnp.minimum(wanted, count - 1)
        cells = jnp.stack(domain.cells(self.points, index))
        units = (cells if self.shift is None else cells + self.shift[:, None]) / self.points
        local = map_profiles(sampled, lambda values, _: values[index])
        return Sites(local, units, domain.basis(self.modes, units)), (wanted < count) / count

    def total(self, model: AbstractField, term: Callable[[Array], Any]) -> Any:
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

    def sum(self, model: AbstractField, function: Callable[[Sites, Array], Any]) -> Any:
        """The sum of `function(sites, weights)` over all chunks."""
        sampled = self.sampled(model)
        return self.total(model, lambda number: function(*self.chunk(sampled, number)))
