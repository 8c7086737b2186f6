"""The error estimate.

Let R be the residual of the discretisation in use, so that R(y) = 0, and R* that of the continuum.
To first order the true solution lies at y − J⁻¹ R*(y), where J is the Jacobian that Newton's method
already has. R*(y) is estimated in three parts, each from the drive c that y causes when one thing
is changed. Write a for y's own drive, and c for what it causes with twice the steps.

- Steps. The method has order 4, so halving the step removes 15/16 of the error: (c − a) · 16/15.
- Points. Moving the grid by half a cell flips the sign of the leading alias: (c_moved − c)/2.
  `_ALIASES` has the further moves that are needed where that can vanish while the error does not.
  If the kernels pass every wave, the shortest ones that are kept bound those that are not.
- Harmonics. c has a tail beyond those of a. That tail is itself an error, and adding it to the
  drive changes the harmonics that are kept: c_with_tail − c.

Where the model holds something finer than these changes would show, `detail.py` adds residuals of
its own, and those of what sampling the user's functions has lost.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._compile import lean_jit
from .._fourier import tails
from .._tracing import namespace
from ..interface.field import AbstractField
from ..parameters.parts import Scalar
from .detail import Changes, Detail, InSpace
from .grid import Grid, Resolution
from .linear import solve_with
from .local import Series, drive_scale, harmonics_of
from .loop import output_moments
from .newton import Root
from .unknowns import count_extras, pack, unpack

# The estimates are first order, and neglect what lies beyond the finer discretisation.
_SAFETY = 1.5
# The relative residual of the solves with J.
_ROUGHLY = 1e-3
# With every mode of the grid, those beyond this share of the largest stand for the ones it lacks.
_OUTER = 7 / 8
# Once the resolution's error is this share of what sampling has lost, refining it gains nothing.
_SHARE_OF_LOSS = 1 / 4
# Between its samples, the Fourier series of a jump rings. Near a firing threshold that can change
# the drive by up to this many times the uncertainty of the jump's place.
_RINGING = 50


class _Aliases(NamedTuple):
    """Moves of the grid, and how the changes that they make tell some classes of aliases apart."""

    # In cells, a row for each move.
    shifts: list[list[float]]
    # A row for each class.
    weights: list[list[float]]


# A move by s cells turns the alias at j times the grid's wavenumber by exp(2πi j·s). By dimension,
# and by whether the solution is an orbit:
_ALIASES = {
    # Odd j. In an orbit these cannot vanish by chance, since they would have to in each harmonic.
    (1, True): _Aliases(shifts=[[0.5]], weights=[[1 / 2]]),
    # In a steady bump with sharp flanks, the two flanks' odd aliases cancel at certain widths.
    # Then j = 2 leads.
    (1, False): _Aliases(
        shifts=[[0.5], [0.25], [0.75]], weights=[[1 / 2, 0, 0], [-1 / 4, 1 / 4, 1 / 4]]
    ),
    # Odd j along each direction, so that stripes count in full whichever way they lie.
    (2, True): _Aliases(shifts=[[0.5, 0], [0, 0.5]], weights=[[1 / 2, 0], [0, 1 / 2]]),
    # Odd j along the first direction, the second and both. Then twice an odd j along either.
    (2, False): _Aliases(
        shifts=[
            [0.5, 0],
            [0, 0.5],
            [0.5, 0.5],
            [0.25, 0.25],
            [0.75, 0.25],
            [0.25, 0.75],
            [0.75, 0.75],
        ],
        weights=[
            [1 / 4, -1 / 4, 1 / 4, 0, 0, 0, 0],
            [-1 / 4, 1 / 4, 1 / 4, 0, 0, 0, 0],
            [1 / 4, 1 / 4, -1 / 4, 0, 0, 0, 0],
            [-1 / 8, -1 / 8, -1 / 8, 1 / 8, 1 / 8, 1 / 8, 1 / 8],
        ],
    ),
}
_NO_ALIASES = _Aliases(shifts=[[0.0]], weights=[[0.0]])


class Lost(NamedTuple):
    """Relative errors from sampling the user's functions, which no resolution removes."""

    in_space: Scalar | float = 0.0
    waveform: Scalar | float = 0.0
    kernels: Scalar | float = 0.0

    def total(self) -> Scalar | float:
        return self.in_space + self.waveform + self.kernels


class Errors(NamedTuple):
    """Relative errors in the drive and the period, by the part of the resolution to blame."""

    points: Scalar
    harmonics: Scalar
    steps: Scalar
    # What would be cut off the drive by each number of harmonics, from 0.
    tails: Float[Array, " harmonics"]
    lost: Lost = Lost()
    # The finest grid that the model's sharp edges are worth, or 0 if it has none.
    finest: int = 0

    def whole(self) -> Scalar:
        """The error against the model as its user wrote it."""
        return self.total() + self.lost.total()

    def goal(self, tol: float) -> float:
        """What `total` must reach: enough to meet `tol`, unless sampling has lost too much."""
        lost = float(self.lost.total())
        return max(tol - lost, _SHARE_OF_LOSS * lost)

    def total(self, ignore: tuple[str, ...] = ()) -> Scalar:
        """The error of the resolution."""
        parts = (getattr(self, name) for name in Resolution._fields if name not in ignore)
        return sum(parts, 0 * self.points)


class Defects(NamedTuple):
    """What each refinement adds to the residual: points, harmonics, steps."""

    residuals: Float[Array, "3 size"]
    tails: Float[Array, " harmonics"]
    # The relative size of the drive's shortest waves, if the kernels pass shorter ones.
    outer: Scalar
    # The harmonics that the drive causes beyond its own.
    tail: Series
    # What each refinement adds to g, for a solution that is to be at a bifurcation.
    conditions: Complex[Array | np.ndarray, " 3"] = np.zeros(3, complex)


def alias_shift(model: AbstractField) -> Float[np.ndarray, " dim"]:
    """A move of the grid, in cells, that changes the errors of its sums.

    Half a cell flips the sign of the leading alias. The second direction moves by a quarter, so
    that the aliases of diagonal stripes change too.
    """
    return np.array([0.5, 0.25])[: model.domain.dim] * bool(model.domain.translations)


@lean_jit
def defects(model: AbstractField, grid: Grid, series: Series, period: Scalar) -> Defects:
    terms = series.shape[-1]
    wide = terms - 1
    fine = dataclasses.replace(grid, steps=2 * grid.steps, method=None)
    padded = jnp.pad(series, ((0, 0), (0, 0), (0, wide)))
    aliases = _ALIASES.get((model.domain.translations, terms > 1), _NO_ALIASES)
    # With twice the steps: as it is, on each moved grid, and with twice the harmonics.
    shifts = np.pad(aliases.shifts, ((1, 1), (0, 0)))
    last = len(shifts) - 1

    def variant(state: tuple[Array, Array]) -> tuple[Array, Array]:
        case, drives = state
        given = padded + (case == last) * drives[0].at[..., :terms].set(0)
        sums = output_moments(model, fine.shifted(jnp.asarray(shifts)[case]), given, period, wide)
        drive = grid.coupling(model).periodic(sums.outputs, period)
        # The first stands in for the last, in case that is left out.
        slots = (case == 0) | (case == np.arange(len(shifts)))
        return case + 1, jnp.where(slots[:, None, None, None], drive, drives)

    def aliased(drives: Array) -> Array:
        changes = (drives[1:last] - drives[0])[..., :terms]
        total, *others = jnp.tensordot(np.array(aliases.weights), changes, 1)
        for other in others:
            # They must not cancel, since the next class would then be all of the error.
            total += jnp.where(jnp.vdot(total, other) < 0, -other, other)
        return total

    def wanted(state: tuple[Array, Array]) -> Array:
        case, drives = state
        plain = drives[0]
        # The tail's effect is less than the tail, so it is lost beside defects that are larger.
        others = jnp.sum(aliased(drives) ** 2 + (plain - padded)[..., :terms] ** 2)
        return (case < last) | ((case == last) & (jnp.sum(plain[..., terms:] ** 2) > others))

    first = jnp.zeros((), int), jnp.zeros((len(shifts), *padded.shape))
    drives = jax.lax.while_loop(wanted, variant, first)[1]
    plain = drives[0]
    richer = drives[last]
    tail = richer.at[..., :terms].set(0)
    changes = [aliased(drives), richer - plain, (plain - padded) * 16 / 15]
    residuals = jnp.stack([change[..., :terms].ravel() for change in changes])
    outer = grid.layout.nearness_to_cutoff() > _OUTER
    shortest = jnp.linalg.norm((series * outer[:, None]).ravel())
    scale = drive_scale(series)
    return Defects(residuals, jnp.asarray(tails(richer)) / scale, shortest / scale, tail)


def weigh(
    found: Defects,
    detail: Detail,
    root: Root,
    series: Series,
    scale: Scalar | float,
    weight: np.ndarray,
) -> Errors:
    """Turn defects into errors. `weight` makes the changes in the two parameters relative ones."""
    xp = namespace(found, detail, root, series, scale)
    found, push, scale = jax.tree.map(xp.asarray, (found, root.push, scale))
    # The grid's push on the pattern is taken up by the unfoldings, so it shows in every variant's
    # residual. It belongs to the points, not to the steps.
    residuals = found.residuals / scale - xp.outer(np.array([0, 0, 16 / 15]), push)
    unfoldings = np.zeros(len(root.y) - len(push) - count_extras(0))

    def effect(residual: Array, g: Array, cut_off: Scalar | float) -> Scalar:
        side = pack(residual, 0.0, 0.0, unfoldings, second=-g.real, frequency=-g.imag)
        change = unpack(xp.asarray(solve_with(root.inverse, side, _ROUGHLY)), len(unfoldings))
        first, second = weight[0] * change.parameter, weight[1] * change.second
        extras = change._replace(drive=xp.zeros(0), parameter=first, second=second).pack()
        drive = xp.linalg.norm(change.drive) * scale / drive_scale(series)
        return _SAFETY * xp.maximum(xp.hypot(drive, cut_off), abs(extras).max())

    def worst(changes: Changes | None, offset: Array | float = 0.0) -> Scalar | float:
        if changes is None:
            return 0.0
        cases = zip(xp.asarray(changes.residuals), xp.asarray(changes.beyond), strict=True)
        effects = [effect(one / scale - offset, xp.zeros((), complex), cut) for one, cut in cases]
        return xp.max(xp.asarray(effects))

    in_time = detail.in_time
    tail_sizes = found.tails if in_time is None else xp.asarray(in_time.tails)
    beyond = found.outer, tail_sizes[harmonics_of(series)], 0.0
    # A singular Jacobian gives errors that are not finite, which the caller reports.
    with np.errstate(all="ignore"):
        points, harmonics, steps = map(effect, residuals, found.conditions, beyond)
        if in_time is not None:
            steps = xp.maximum(steps, worst(in_time.missed, push))
        seen = [(one, worst(one.missed, push), worst(one.lost)) for one in detail.in_space]
        points, in_space = _blame_in_space(detail, points, seen)
        return Errors(
            points=points,
            harmonics=harmonics,
            steps=steps * bool(harmonics_of(series)),
            tails=tail_sizes,
            lost=Lost(
                in_space=in_space,
                waveform=0.0 if in_time is None else worst(in_time.lost),
                kernels=worst(detail.kernels),
            ),
            finest=detail.finest,
        )


def _blame_in_space(
    detail: Detail, points: Scalar, seen: list[tuple[InSpace, Scalar | float, Scalar | float]]
) -> tuple[Scalar, Scalar | float]:
    """The error that more points would remove, and the one that they would not.

    `seen` holds each finer grid with the errors that it shows: the solution's and the samples'.
    """
    xp = namespace(points, seen)
    own = detail.resolution.points
    lost = 0.0
    for grid, missed, uncertain in seen:
        lost += uncertain
        if own <= grid.points:
            points = xp.maximum(points, missed)
        else:
            # The samples' grid is the coarser one, so the difference may be its own aliasing.
            lost += xp.minimum(missed, _RINGING * uncertain)
    # On the finest grid that an edge is worth, what is left is the edge's doing.
    final = points <= (_RINGING if own >= detail.finest else _SHARE_OF_LOSS) * lost
    return xp.where(final, 0.0, points), lost + xp.where(final, points, 0.0)
