"""The error estimate.

Let R be the residual of the discretisation in use, so that R(y) = 0, and R* that of the continuum.
To first order the true solution lies at y − J⁻¹ R*(y), where J is the Jacobian that Newton's method
already has. R*(y) is estimated in three parts, called defects. Each comes from the drive that y
causes when one thing is changed. Write a for y's own drive, and c for the drive that it causes with
twice the steps.

- Steps. The method has order 4, so halving the step removes 15/16 of the error: (c − a) · 16/15.
- Points. Moving the grid by half a cell flips the sign of the leading alias: (c_moved − c)/2.
  That alias can vanish while the error does not, and `_ALIASES` has further moves for such cases.
  In a moving frame the points are joined, and a move shows only part of their error. There the
  defect is the change that twice the points make.
  If the kernels pass every wave, the shortest waves that are kept bound those that are not.
- Harmonics. c has a tail beyond those of a. That tail is itself an error, and adding it to the
  drive changes the harmonics that are kept: c_with_tail − c.

A model can hold something finer than these changes would show. `detail.py` finds residuals for
that, and for what sampling the user's functions has lost. `weigh` turns all of them into errors.
"""

from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from .._compile import rehearsed
from .._control import while_loop
from .._fourier import tails
from .._tracing import namespace
from ..interface.field import AbstractField
from ..parameters.parts import Scalar
from .detail import Changes, Detail
from .grid import Grid
from .linear import Vector, solve_with
from .local import FINER_GRID, RICHARDSON, Series, drive_scale, harmonics_of
from .loop import caused_drive
from .newton import Root
from .resolution import Resolution
from .symmetry import SLOWEST
from .unknowns import Unknowns, pack, unpack

# Every error is multiplied by this, since the estimates are of first order and neglect what lies
# beyond the finer discretisation.
_SAFETY = 1.5
# The relative residual of the solves with J. An error needs only its first digits.
ROUGHLY = 1e-3
# The waves beyond this share of a grid's largest wavenumber stand for the ones that it lacks.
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


# A move by s cells turns the alias at j times the grid's wavenumber by exp(2πi j·s). The keys
# are the number of translations, and whether the solution is an orbit.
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
# The nodes of a network cannot be moved, and a grid in a moving frame is doubled instead.
_NO_ALIASES = _Aliases(shifts=[], weights=[[]])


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
    # On a torus, from `angle_error.py`.
    angles: Scalar | float = 0.0

    def whole(self) -> Scalar:
        """The error against the model as its user wrote it."""
        return self.total() + self.lost.total()

    def goal(self, tol: float) -> float:
        """What `total` must reach: enough to meet `tol`, unless sampling has lost too much."""
        lost = float(self.lost.total())
        return max(tol - lost, _SHARE_OF_LOSS * lost)

    def total(self, ignore: tuple[str, ...] = ()) -> Scalar:
        """The error of the resolution, without the parts that are named in `ignore`."""
        parts = (getattr(self, name) for name in Resolution._fields if name not in ignore)
        return sum(parts, 0 * self.points)


class Defects(NamedTuple):
    """What refining a solution's discretisation would change."""

    # What more points, more harmonics and more steps each add to the residual.
    residuals: Float[Array, "3 size"]
    # As in `Errors`.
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
    if not model.domain.translations:
        return np.zeros(model.domain.dim)
    return np.array([1 / 2, 1 / 4])[: model.domain.dim]


def shortest_waves(
    series: Inexact[Array, "drives modes terms"], grid: Grid, beyond: float = _OUTER
) -> Scalar:
    """The norm of the shortest waves in a series, or zero if the grid cuts no waves off."""
    is_short = grid.layout.nearness_to_cutoff() > beyond
    return namespace(series).linalg.norm((series * is_short[:, None]).ravel())


def _aliasing(aliases: _Aliases, changes: Float[Array, "moves drives modes terms"]) -> Series:
    """The defect of the points, from the change in the caused drive under each move of the grid."""
    xp = namespace(changes)
    total, *others = xp.tensordot(np.array(aliases.weights), changes, 1)
    for other in others:
        # The classes must not cancel, since the next class would then be all of the error.
        total += xp.where(xp.vdot(total, other) < 0, -other, other)
    return total


class _Variants(NamedTuple):
    """The drives that a solution causes with twice the steps, as far as they are computed."""

    done: Int[Array, ""]
    # First c, then c_moved for each move of the grid, and last c_with_tail.
    drives: Float[Array, "variants drives modes wide_terms"]


@rehearsed
def defects(model: AbstractField, grid: Grid, series: Series, period: Scalar) -> Defects:
    """The defects of a solution. The model must be that in the solution's frame."""
    xp = namespace(model, series, period)
    series = xp.asarray(series)
    terms = series.shape[-1]
    wide_harmonics = 2 * harmonics_of(series)
    padded = xp.pad(series, ((0, 0), (0, 0), (0, wide_harmonics)))
    fine = grid.with_twice_the_steps()
    periodic = terms > 1
    aliases = _ALIASES.get((model.domain.translations, periodic), _NO_ALIASES)
    from_finer_grid = 0.0
    if grid.moves:
        aliases = _NO_ALIASES
        finer = caused_drive(model, grid.with_twice_the_points(), series, period, terms // 2)
        from_finer_grid = (xp.asarray(finer) - series) * FINER_GRID
    # The first and the last variant leave the grid where it is.
    shifts = np.pad(np.reshape(aliases.shifts, (-1, grid.dim)), ((1, 1), (0, 0)))
    last = len(shifts) - 1

    def tail_of(drive: Array) -> Array:
        return xp.where(np.arange(drive.shape[-1]) < terms, 0.0, drive)

    def aliasing(drives: Array) -> Series:
        return _aliasing(aliases, (drives[1:last] - drives[0])[..., :terms]) + from_finer_grid

    def add_variant(variants: _Variants) -> _Variants:
        number, drives = variants
        given = padded + (number == last) * tail_of(drives[0])
        moved = fine.shifted(xp.asarray(shifts)[number])
        drive = xp.asarray(caused_drive(model, moved, given, period, wide_harmonics))
        # The first fills every slot, so that it stands in for the last if that is left out.
        slots = (number == 0) | (number == np.arange(len(shifts)))
        return _Variants(
            done=number + 1, drives=xp.where(slots[:, None, None, None], drive, drives)
        )

    def needs_another(variants: _Variants) -> Bool[Array, ""]:
        number, drives = variants
        plain = drives[0]
        # The tail's effect is less than the tail, so it is lost beside defects that are larger.
        other_defects = xp.sum(aliasing(drives) ** 2 + (plain - padded)[..., :terms] ** 2)
        tail_matters = xp.sum(plain[..., terms:] ** 2) > other_defects
        return (number < last) | ((number == last) & tail_matters)

    # A loop compiles the Riccati pass once for all the variants.
    start = _Variants(done=xp.zeros((), int), drives=xp.zeros((len(shifts), *padded.shape)))
    drives = while_loop(needs_another, add_variant, start).drives
    plain = drives[0]
    with_tail = drives[last]
    of_points = aliasing(drives)
    of_harmonics = with_tail - plain
    of_steps = (plain - padded) * RICHARDSON
    scale = drive_scale(series)
    return Defects(
        residuals=xp.stack([x[..., :terms].ravel() for x in (of_points, of_harmonics, of_steps)]),
        tails=xp.asarray(tails(with_tail) / scale),
        outer=shortest_waves(series, grid) / scale,
        tail=tail_of(with_tail),
    )


class _FinerGrid(NamedTuple):
    """The errors that one of the finer grids of `Detail` shows."""

    points: int
    # What the solution's own grid misses.
    missed: Scalar | float
    # What sampling has lost, if the grid is that of some samples.
    lost: Scalar | float


def _change_from(
    root: Root, residual: Float[Array | np.ndarray, "..."], g: Complex[Array | np.ndarray, ""]
) -> Vector:
    """Roughly the change in the unknowns from a residual of the drive and a defect of g."""
    side = pack(
        drive=cast(Array, residual),
        log_period=0.0,
        parameter=0.0,
        unfoldings=np.zeros(root.translations),
        second=-np.real(g),
        frequency=-np.imag(g),
    )
    return solve_with(root.inverse, side, ROUGHLY)


def relative_error(
    change: Unknowns[Array],
    series: Series,
    scale: Scalar | float,
    weight: np.ndarray,
    speed: Scalar | float = 1.0,
    beyond: Scalar | float = 0.0,
) -> Scalar:
    """The error that a change in the unknowns stands for, with `beyond` outside the basis.

    The velocity is relative to the `speed`. The other arguments are those of `weigh`.
    """
    xp = namespace(change, series, scale, speed, beyond)
    in_extras = change._replace(
        drive=xp.zeros(0),
        parameter=weight[0] * change.parameter,
        second=weight[1] * change.second,
        velocity=change.velocity / speed,
    ).pack()
    in_drive = xp.linalg.norm(change.drive) * scale / drive_scale(series)
    return _SAFETY * xp.maximum(xp.hypot(in_drive, beyond), abs(in_extras).max())


def weigh(
    defects: Defects,
    detail: Detail,
    root: Root,
    series: Series,
    scale: Scalar | float,
    weight: np.ndarray,
) -> Errors:
    """Turn residuals into errors, by a solve with Newton's Jacobian for each.

    Args:
        defects: The defects of the solution.
        detail: The residuals of what is too fine for those to show.
        root: Where Newton's method ended, with its Jacobian.
        series: The solution's drive.
        scale: The unit of the drive in the root's unknowns.
        weight: Two factors that make the changes in `parameter` and `second` relative ones.
    """
    xp = namespace(defects, detail, root, series, scale)
    defects = jax.tree.map(xp.asarray, defects)
    scale = xp.asarray(scale)
    # The unfoldings take up the grid's force on the pattern, so that force shows in any residual
    # that is taken against the solution's own drive. It belongs to the points, not to the steps.
    pinning = xp.asarray(root.unfolding_force)
    residuals = defects.residuals / scale - xp.outer(np.array([0, 0, RICHARDSON]), pinning)

    velocity = unpack(xp.asarray(root.y), root.translations).velocity
    speed = xp.maximum(xp.linalg.norm(velocity), SLOWEST)

    def error_from(residual: Array, g: Array, beyond: Scalar | float) -> Scalar:
        """The error from one residual and one defect of g, with `beyond` outside the basis."""
        change = unpack(xp.asarray(_change_from(root, residual, g)), root.translations)
        return relative_error(change, series, scale, weight, speed, beyond)

    def worst(changes: Changes | None, offset: Array | float = 0.0) -> Scalar | float:
        """The largest error from some changes, with `offset` taken from each residual."""
        if changes is None:
            return 0.0
        no_g = xp.zeros((), complex)
        cases = zip(xp.asarray(changes.residuals), xp.asarray(changes.beyond), strict=True)
        errors = [error_from(residual / scale - offset, no_g, beyond) for residual, beyond in cases]
        return xp.max(xp.asarray(errors))

    in_time = detail.in_time
    tail_sizes = defects.tails if in_time is None else xp.asarray(in_time.tails)
    # A singular Jacobian gives errors that are not finite, which the caller reports.
    with np.errstate(all="ignore"):
        g = defects.conditions
        points = error_from(residuals[0], g[0], beyond=defects.outer)
        harmonics = error_from(residuals[1], g[1], beyond=tail_sizes[harmonics_of(series)])
        steps = error_from(residuals[2], g[2], beyond=0.0)
        if in_time is not None:
            steps = xp.maximum(steps, worst(in_time.missed, pinning))
        if not harmonics_of(series):
            # A steady state has no steps. A product keeps the NaN of a failed solve.
            steps = 0 * steps
        finer_grids = [
            _FinerGrid(points=one.points, missed=worst(one.missed, pinning), lost=worst(one.lost))
            for one in detail.in_space
        ]
        points, lost_in_space = _blame_in_space(detail, points, finer_grids)
        return Errors(
            points=points,
            harmonics=harmonics,
            steps=steps,
            tails=tail_sizes,
            lost=Lost(
                in_space=lost_in_space,
                waveform=0.0 if in_time is None else worst(in_time.lost),
                kernels=worst(detail.kernels),
            ),
            finest=detail.finest,
        )


def error_of_half_grid(root: Root, grid: Grid) -> float:
    """Roughly the error that half as many points along each side would leave."""
    if grid.moves:
        # The aliases show only a part of it there.
        return np.inf
    change = np.asarray(_change_from(root, np.asarray(root.aliases), np.zeros((), complex)))
    series = cast(Series, np.asarray(root.series))
    beyond = shortest_waves(series, grid, _OUTER / 2) / drive_scale(series)
    return float(_SAFETY * np.hypot(np.linalg.norm(change), beyond))


def _blame_in_space(
    detail: Detail, error: Scalar, finer_grids: list[_FinerGrid]
) -> tuple[Scalar, Scalar | float]:
    """Split the error in space into the part that more points would remove, and the rest.

    `error` is what moving the solution's own grid has shown.
    """
    xp = namespace(error, finer_grids)
    points = detail.resolution.points
    lost = 0.0
    for grid in finer_grids:
        lost += grid.lost
        if points <= grid.points:
            error = xp.maximum(error, grid.missed)
        else:
            # The samples' grid is the coarser one, so the difference may be its own aliasing.
            lost += xp.minimum(grid.missed, _RINGING * grid.lost)
    # On the finest grid that an edge is worth, the edge is to blame for what is left.
    share = _RINGING if points >= detail.finest else _SHARE_OF_LOSS
    is_final = error <= share * lost
    return xp.where(is_final, 0.0, error), lost + xp.where(is_final, error, 0.0)
