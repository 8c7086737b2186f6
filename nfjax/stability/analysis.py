"""A spectrum with its errors, refined until it meets a tolerance or supports a verdict."""

import math
import sys
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._errors import ConvergenceError, SizeLimitError
from ..equations.accuracy import alias_shift
from ..interface.layout import layout
from ..solutions.refine import SMALLEST_TOL, refine
from ..solutions.results import unwrap
from ..solutions.solution import Solution
from .conditioning import PerRoot
from .methods import Sizes, find_roots
from .roots import Roots, SearchRegion
from .spectrum import Spectrum
from .trivial import Classified, classify_roots

# A multiplier that moves by more than this when the grid does belongs to the grid.
_STRAY = 1e-3
# A finer grid is kept if it lowers the error to this share, or if the error is still this gross.
_WORTHWHILE, _GROSS = 0.7, 1e-2
# A multiplier is typically up to this many times as sensitive as the solution.
_USUAL_CONDITION = 3.0
# The time steps' error is estimated to leading order. It also mixes the variables, so it can move
# a multiplier further than its condition says. Twice as far has been measured.
_STEP_SAFETY = 3.0


class Analysis(NamedTuple):
    """A spectrum at one resolution, with its errors by what is to blame."""

    solution: Solution
    sizes: Sizes
    roots: Roots
    classified: Classified
    space_error: float
    # That of the solution itself, and of the time steps.
    time_error: float
    # The largest modulus of a multiplier that moves with the grid.
    stray: float = 0.0
    # Whether only the multipliers near the boundary are of interest.
    shallow: bool = False

    @property
    def margin(self) -> float:
        """How far the logarithms, and the edge of the search, keep from the boundary."""
        return float(np.abs(np.append(np.real(self.classified.logs), self.roots.edge)).min())

    @property
    def rounding(self) -> PerRoot:
        return self.roots.rounding[self.classified.order]

    @property
    def _shared_error(self) -> float:
        """The error of a well-conditioned multiplier. Unseen waves make any verdict uncertain."""
        unseen = max(1.0, self.margin) if self.roots.points_needed else 0.0
        return max(self.space_error, self.time_error, self.roots.time_error, unseen, 1e-12)

    @property
    def _step_errors(self) -> PerRoot:
        """What the time steps of the linearised flow add to the error of each multiplier."""
        estimates = self.roots.time_errors[self.classified.order]
        return _STEP_SAFETY * estimates * self.classified.conditions

    @property
    def step_error(self) -> float:
        """The most that shorter time steps could remove."""
        return max(self.worst(self._step_errors), self.roots.time_error)

    @property
    def errors(self) -> PerRoot:
        """The error of each multiplier, as its condition magnifies it."""
        magnified = self.time_error * self.classified.conditions / _USUAL_CONDITION
        return np.maximum(magnified + self.rounding, self._shared_error) + self._step_errors

    def at_boundary(self, errors: PerRoot) -> float:
        """The error that would put the nearest multiplier in as much doubt as any is in."""
        margins = np.maximum(abs(np.real(self.classified.logs)), 1e-300)
        return float((errors * (max(self.margin, 1e-300) / margins)).max(initial=0))

    def worst(self, errors: PerRoot) -> float:
        """The largest of these errors among the multipliers of interest."""
        return self.at_boundary(errors) if self.shallow else float(errors.max(initial=0))

    @property
    def error(self) -> float:
        return max(self.worst(self.errors), self._shared_error)

    @property
    def certain(self) -> bool:
        """Whether every multiplier is further from the boundary than its error."""
        clear = self.margin > max(self.at_boundary(self.errors), self._shared_error)
        return bool(clear and np.isfinite(self.classified.trivial).all())

    def spectrum(self) -> Spectrum:
        unit, periodic = self.roots.unit, self.solution.periodic
        cutoff = self.roots.edge / unit
        return Spectrum(
            exponents=self.classified.logs / unit,
            essential_exponents=self.roots.essential / unit,
            trivial_exponents=self.classified.trivial / unit,
            radius=max(math.exp(self.roots.edge if periodic else cutoff), sys.float_info.min),
            period=unit if periodic else None,
            error=self.error if periodic else self.error / unit,
            certain=self.certain,
            points=self.sizes.points,
            cutoff=cutoff,
            _grid=self.solution.model.domain.describe(self.sizes.points),
        )


def analyse_once(solution: Solution, sizes: Sizes, region: SearchRegion, error: float) -> Analysis:
    """One computation, whose error is judged by the trivial multipliers and the solution's."""
    if layout(solution.model, sizes.points).truncated:
        solution = solution.recast(solution.resolution._replace(points=sizes.points))
    roots = find_roots(solution, sizes, region, 0 * alias_shift(solution.model))
    return analysis_of(solution, sizes, region, roots, error)


def analysis_of(
    solution: Solution, sizes: Sizes, region: SearchRegion, roots: Roots, error: float
) -> Analysis:
    """`error` is the solution's."""
    ordered = classify_roots(solution, roots, region.critical)
    return Analysis(
        solution=solution,
        sizes=sizes,
        roots=roots,
        classified=ordered,
        space_error=max(ordered.space_error, roots.space_error or 0.0),
        time_error=max(ordered.time_error, _USUAL_CONDITION * error),
        shallow=region.shallow,
    )


def alias_risk(analysis: Analysis) -> float:
    """How far the grid may move an exponent that lies on the boundary, at no cost.

    A point answers exp(λt) as 1/(λ − μ). If μ changes by δ from one point to the next, a sum of
    that over the grid is off by about exp(−2π |λ − μ|/δ). A solution's own error shows this for
    λ = 0 only, and with weak damping it is far larger at the frequencies of the essential spectrum.
    """
    solution, roots, points = analysis.solution, analysis.roots, analysis.sizes.points
    dim = solution.model.domain.translations
    if not dim or points == 1 or roots.space_error is not None or "points" in solution.pinned:
        return 0.0

    def place(logs: np.ndarray) -> np.ndarray:
        return np.exp(logs) if solution.periodic else logs

    poles = place(roots.essential).reshape(-1, *(points,) * dim)
    steps = np.max([abs(poles - np.roll(poles, 1, axis)) for axis in range(1, dim + 1)], axis=0)
    nearness = (
        abs(poles - crossing) / np.maximum(steps, 1e-300)
        for crossing in place(1j * np.imag(analysis.classified.logs))
    )
    return math.exp(-2 * np.pi * min((float(x.min()) for x in nearness), default=np.inf))


def _match(
    first: np.ndarray, second: np.ndarray, periodic: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pair two sets of logarithms of multipliers, and give the distance within each pair."""
    if periodic:
        first, second = np.exp(first), np.exp(second)
    scale = np.maximum(1, np.minimum.outer(abs(first), abs(second))) if periodic else 1.0
    distances = abs(np.subtract.outer(first, second)) / scale
    rows, columns = linear_sum_assignment(distances)
    return rows, columns, distances[rows, columns]


def _measure(solution: Solution, sizes: Sizes, region: SearchRegion, error: float) -> Analysis:
    """The same, with the grid's error measured by computing again on a shifted grid."""
    first, shift = analyse_once(solution, sizes, region, error), alias_shift(solution.model)
    if not shift.any() or sizes.points == 1 or first.roots.space_error is not None:
        return first
    other = classify_roots(
        solution,
        find_roots(solution, sizes, SearchRegion(shallow=region.shallow), shift, first.roots),
        region.critical,
    )
    rows, _, distances = _match(first.classified.logs, other.logs, solution.periodic)
    stray = np.exp(np.real(first.classified.logs)[rows[distances > _STRAY]].max(initial=-np.inf))
    # Translation feels the grid far more than the rest. On a pinned grid it has no say, as long as
    # the grid explains it: then it moves as much when the grid does.
    swing = np.nan_to_num(abs(first.classified.trivial - other.trivial), nan=np.inf).max(initial=0)
    excused = "points" in solution.pinned and first.space_error < 5 * swing + 10 * first.time_error
    moved = 0.0 if excused else first.space_error
    return first._replace(space_error=max(distances.max(initial=0), moved), stray=float(stray))


def _tighten(solution: Solution, tol: float) -> tuple[Solution, float]:
    """The solution refined as far towards `tol` as it goes, and its error."""
    if not (error := float(solution.error())) <= tol:
        try:
            solution = refine(solution, max(tol, SMALLEST_TOL))
        except ConvergenceError as failure:
            solution = solution if failure.best is None else unwrap(failure.best)
        error = float(solution.error())
    return solution, error


def _improve(
    now: Analysis, region: SearchRegion, tol: float, error: float
) -> tuple[Analysis, float] | None:
    """A better analysis and its solution's error, unless nothing more can be done."""
    solution, (points, terms, halvings, _), pinned = now.solution, now.sizes, now.solution.pinned
    if now.roots.points_needed:
        needed = solution.model.domain.check_points(now.roots.points_needed)
        return _measure(solution, now.sizes._replace(points=needed), region, error), error
    if now.worst(now.rounding) > now.error / 2:
        return None
    free = "points" not in pinned and points > 1 and bool(solution.model.domain.translations)
    stepped = terms or layout(solution.model).delayed
    in_time = now.step_error
    if stepped and in_time > max(tol / 2, now.space_error) and "harmonics" not in pinned:
        better = _measure(solution, now.sizes.finer_in_time(), region, error)
        if better.step_error < _WORTHWHILE * in_time or in_time > _GROSS:
            return better, error
    # The drive is a series, so the linearisation can use more points than the solution did.
    # With every mode, only the eigenfunctions gain by that, and not the trivial multipliers.
    broad = layout(solution.model, points).truncated
    blamed = now.roots.space_error or 0.0 if broad else max(now.space_error, now.time_error)
    if free and blamed > max(tol, 3 * error):
        finer = now.sizes._replace(points=solution.model.domain.check_points(2 * points))
        better = _measure(solution, finer, region, error)
        if better.error < _WORTHWHILE * now.error or now.error > _GROSS:
            return better, error
    if pinned and now.time_error <= max(tol, 3 * error):
        return None
    guess = solution.recast(solution.resolution._replace(points=points))
    tighter, lower = _tighten(guess, error * np.clip(tol / now.error / 3, 1e-3, 0.1))
    if not lower < error / 2:
        return None
    return _measure(
        tighter, Sizes(tighter.points, max(terms, Sizes.of(tighter).terms), halvings), region, lower
    ), lower


def _beyond_strays(now: Analysis) -> float | None:
    """A circle outside the multipliers that even a fine grid sheds from the essential spectrum.

    They sink back only slowly as the grid is refined, and they have no bearing on stability.
    """
    solution, essential = now.solution, np.exp(np.real(now.roots.essential).max())
    fine = now.sizes.points**solution.model.domain.dim >= 1024 and "points" not in solution.pinned
    wider = 1.1 * now.stray
    if fine and solution.periodic and np.exp(now.roots.edge) < wider < (1 + essential) / 2:
        return wider
    return None


def analyse(
    solution: Solution,
    region: SearchRegion,
    tol: float,
    *,
    until_certain: bool = False,
    insist: bool = True,
    error: float | None = None,
) -> Analysis:
    """Refine what is not pinned until `tol` is met, or only `until_certain`.

    With `insist`, refine what is pinned too if the verdict needs it. `error` is the solution's,
    if it is known and good enough.
    """
    if error is None:
        solution, error = _tighten(solution, np.inf if until_certain else tol / 4)
    now = _measure(solution, Sizes.of(solution), region, error)
    for _ in range(10):
        if now.error <= tol or (until_certain and now.certain):
            break
        usual = region.wanted is None and not region.shallow
        if usual and (wider := _beyond_strays(now)) is not None:
            region = region._replace(wanted=wider)
            now = _measure(now.solution, now.sizes, region, error)
            continue
        margin = np.abs(np.real(now.classified.logs)).min(initial=0.1)
        try:
            better = _improve(now, region, max(tol, margin / 10) if until_certain else tol, error)
        except (ConvergenceError, SizeLimitError):
            break
        if better is None:
            break
        now, error = better
    if now.certain or not (insist and solution.pinned) or now.error <= tol:
        return now
    return analyse(solution._replace(pinned=()), region, tol, until_certain=True, error=error)
