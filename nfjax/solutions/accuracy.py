"""Error estimates, and the ladder of resolutions that they lead up.

Each source of error is measured by the residual that a finer discretisation leaves, turned into a
change of the solution by the Jacobian that Newton's method already has.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg as linalg
import numpy as np
from jaxtyping import Array, Float

from ..models.field import AbstractField
from ..models.parameters import Scalar
from ..models.sites import layout
from .grid import Grid, Resolution
from .local import Series
from .newton import Root
from .system import couple, drive_scale, output_moments

# A new pair of harmonics and steps costs a compilation, worth hundreds of small solves, so small
# problems climb in long strides. Large ones, where the solves cost more, climb in short ones.
_STRIDES = (16, 32, 64, 128, 256, 512, 1024)
_RUNGS = (8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
_SMALL = 800
# The estimates are first order, and neglect what lies beyond the finer discretisation.
_SAFETY = 1.5


class Errors(NamedTuple):
    """Relative errors in the drive and the period, by the part of the resolution to blame."""

    points: Any
    harmonics: Any
    steps: Any
    # What would be cut off the drive by each number of harmonics, from 0.
    tails: Float[Array, " harmonics"]

    def total(self, ignore: tuple[str, ...] = ()) -> Any:
        return sum(getattr(self, name) for name in Resolution._fields if name not in ignore)


class Defects(NamedTuple):
    """What each refinement adds to the residual: points, harmonics, steps."""

    residuals: Float[Array, "3 size"]
    tails: Float[Array, " harmonics"]


def alias_shift(model: AbstractField) -> Float[np.ndarray, " dim"]:
    """A move of the grid, in cells, that changes the errors of its sums.

    Half a cell flips the sign of the leading alias. The second direction moves by a quarter, so
    that the aliases of diagonal stripes change too.
    """
    return np.array([0.5, 0.25])[: model.domain.dim] * bool(model.domain.translations)


@eqx.filter_jit
def defects(model: AbstractField, grid: Grid, series: Any, period: Scalar) -> Defects:
    terms = series.shape[-1]
    wide = terms - 1
    fine = Grid(grid.points, None, grid.modes, grid.width, 2 * grid.steps)
    padded = jnp.pad(series, ((0, 0), (0, 0), (0, wide)))
    shift = alias_shift(model)

    def variant(tail: Array, case: Any) -> tuple[Array, Array]:
        moved, with_tail = case
        sums = output_moments(
            model, fine.shifted(moved * shift), padded + with_tail * tail, period, wide
        )
        drive = couple(model, grid.modes, sums.outputs, period)
        return jnp.where(moved, tail, drive.at[..., :terms].set(0)), drive

    # With twice the steps: as it is, on the moved grid, and with twice the harmonics.
    cases = np.array([[0, 1, 0], [0, 0, 1]], float)[:, : 3 if grid.steps else 2]
    _, (plain, moved, *richer) = jax.lax.scan(variant, jnp.zeros_like(padded), tuple(cases))
    richer = richer[0] if richer else plain
    changes = [(moved - plain) / 2, richer - plain, (plain - padded) * 16 / 15]
    power = jnp.sum(richer[..., 1:] ** 2, axis=(0, 1)).reshape(-1, 2).sum(axis=1)
    tails = jnp.sqrt(jnp.append(jnp.cumsum(power[::-1])[::-1], 0.0))
    residuals = jnp.stack([change[..., :terms].ravel() for change in changes])
    return Defects(residuals, tails / drive_scale(series))


@jax.jit
def weigh(
    found: Defects, root: Root, series: Series, scale: Scalar, weights: Float[Array, " extras"]
) -> Errors:
    """Turn defects into errors. `weights` make the change in each extra unknown a relative one."""
    size = series.size
    # The grid's push on the pattern is taken up by the unfoldings, so it shows in every variant's
    # residual. It belongs to the points, not to the steps.
    residuals = (found.residuals / scale).at[2].add(-root.push * 16 / 15)
    changes = linalg.lu_solve(root.factors, jnp.pad(residuals, ((0, 0), (0, len(weights)))).T).T
    drive = jnp.linalg.norm(changes[:, :size], axis=1) * scale / drive_scale(series)
    extras = jnp.abs(changes[:, size:] * weights).max(axis=1)
    drive = jnp.hypot(drive, found.tails[series.shape[-1] // 2] * np.array([0, 1, 0]))
    points, harmonics, steps = _SAFETY * jnp.maximum(drive, extras)
    return Errors(points, harmonics, steps * (series.shape[-1] > 1), found.tails)


def fewest_steps(harmonics: int, at_least: float = 0) -> int:
    """The smallest number of steps on the ladder that samples these harmonics well."""
    return 2 ** math.ceil(math.log2(max(4 * harmonics, 32, at_least)))


def harmonics_for(tails: Float[np.ndarray, " harmonics"], target: float) -> float:
    """The harmonics at which the tail, continued geometrically if need be, is below `target`."""
    # The last values are too small, because what lies beyond them is missing.
    last = 3 * (len(tails) - 1) // 4
    needed = int(np.argmax(tails <= target))
    if needed > last and tails[last] < tails[last // 2]:
        decay = math.log(tails[last // 2] / tails[last]) / (last - last // 2)
        needed = min(last + math.log(tails[last] / target) / decay, 2 * len(tails))
    return needed


def rung(
    model: AbstractField, points: int, harmonics: float, steps: float, pins: dict[str, int]
) -> Resolution:
    """The lowest resolution on the ladder that has at least these sizes, where not pinned."""
    if "harmonics" in pins:
        chosen = pins["harmonics"]
        return Resolution(points, chosen, pins.get("steps", fewest_steps(chosen, steps)))
    sizes = layout(model, points)
    stride = next((n for n in _STRIDES if n >= max(harmonics, min(steps / 8, 32))), None)
    if stride is not None and sizes.drives * sizes.size * (2 * stride + 1) <= _SMALL:
        return Resolution(points, stride, fewest_steps(2 * stride, steps))
    chosen = next((n for n in _RUNGS if n >= harmonics), math.ceil(harmonics))
    return Resolution(points, chosen, fewest_steps(chosen, steps))


def finer(
    model: AbstractField, now: Resolution, errors: Errors, tol: float, pinned: tuple[str, ...]
) -> Resolution:
    """The next resolution to try, raising each part that takes more than its share of `tol`."""
    points, harmonics, steps = now
    short = {name for name in now._fields if name not in pinned and getattr(errors, name) > tol / 3}
    if "points" in short:
        # Every point of a local connection adds unknowns, so such grids grow more slowly.
        gentle = layout(model, points).local
        points = points + 2 * max(points // 4, 1) if gentle else 2 * points
    # More points need no compilation, so they go first if that might be enough.
    if not steps or ("points" in short and errors.total((*pinned, "points")) < 0.8 * tol):
        return now._replace(points=points)
    if "harmonics" in short:
        tails = np.asarray(errors.tails)
        needed = harmonics_for(tails, tails[harmonics] * tol / 3 / errors.harmonics)
        harmonics = max(harmonics + 1, min(needed, max(_RUNGS[-1], harmonics + 1)))
    if "steps" in short:
        steps *= min((3 * errors.steps / tol) ** 0.25, 4)
    return rung(model, points, harmonics, steps, {name: getattr(now, name) for name in pinned})
