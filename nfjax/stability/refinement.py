"""Refining a spectrum until it meets a tolerance, or until it supports a verdict."""

import math
from typing import NamedTuple

import numpy as np

from .._errors import ConvergenceError, SizeLimitError
from ..solutions.refine import SMALLEST_TOL, refine
from ..solutions.results import unwrap
from ..solutions.solution import Solution
from .analysis import USUAL_CONDITION, Analysis, analyse_once, search, with_measured_grid
from .problem import Sizes
from .roots import SearchRegion

_MOST_REFINEMENTS = 10
# A refinement is kept if it lowers the error to this share, or if the error is still this gross.
_WORTHWHILE = 0.7
_GROSS = 1e-2
# Before any spectrum, the solution is brought to this share of the tolerance.
_SOLUTION_SHARE = 1 / 4
# When the solution is to blame, its error is lowered by a factor between these two.
_LEAST_TIGHTENING = 0.1
_MOST_TIGHTENING = 1e-3
# For a verdict, the error should be this share of the nearest multiplier's margin, which counts
# as no more than this.
_SHARE_OF_MARGIN = 0.1
_AMPLE_MARGIN = 0.1
# Spurious multipliers that this many points still have are left inside a circle this much wider.
_FINE_GRID = 1024
_BEYOND_SPURIOUS = 1.1


class _Stage(NamedTuple):
    """How far the refinement has come."""

    analysis: Analysis
    # The error of the analysis's solution.
    error: float


def _tighten(solution: Solution, tol: float) -> tuple[Solution, float]:
    """The solution refined as far towards `tol` as it goes, and its error."""
    error = float(solution.error())
    if error <= tol:
        return solution, error
    try:
        solution = refine(solution, max(tol, SMALLEST_TOL))
    except ConvergenceError as failure:
        if failure.best is not None:
            solution = unwrap(failure.best)
    return solution, float(solution.error())


def _measured(solution: Solution, sizes: Sizes, region: SearchRegion, error: float) -> _Stage:
    return _Stage(with_measured_grid(analyse_once(solution, sizes, region, error), region), error)


def _grid_error(now: Analysis) -> float:
    """The most that more points could remove."""
    if now.solution.moves and now.roots.space_error is not None:
        return now.roots.space_error
    return now.space_error


def _shorter_steps(stage: _Stage, region: SearchRegion, tol: float) -> _Stage | None:
    """A finer resolution in time, if the steps are to blame and that helps."""
    now, error = stage
    solution = now.solution
    has_steps = solution.periodic or solution.layout.delayed or solution.moves
    to_blame = now.step_error > max(tol / 2, _grid_error(now))
    if not has_steps or not to_blame or "harmonics" in solution.pinned:
        return None
    better = _measured(solution, now.sizes.finer_in_time(), region, error)
    helps = better.analysis.step_error < _WORTHWHILE * now.step_error
    return better if helps or now.step_error > _GROSS else None


def _more_points(stage: _Stage, region: SearchRegion, tol: float) -> _Stage | None:
    """Twice the points for the same solution, if the grid is to blame and that helps."""
    now, error = stage
    solution = now.solution
    domain = solution.model.domain
    if "points" in solution.pinned or now.sizes.points == 1 or not domain.translations:
        return None
    if solution.moves:
        removable = _grid_error(now)
    elif now.finder.problem.layout.truncated:
        # The solution lacks the new modes, so its trivial multipliers would gain nothing.
        removable = now.roots.space_error or 0.0
    else:
        removable = max(now.space_error, now.time_error)
    if not removable > max(tol, USUAL_CONDITION * error):
        return None
    finer = now.sizes._replace(points=domain.check_points(2 * now.sizes.points))
    better = _measured(solution, finer, region, error)
    helps = better.analysis.error < _WORTHWHILE * now.error
    return better if helps or now.error > _GROSS else None


def _better_solution(stage: _Stage, region: SearchRegion, tol: float) -> _Stage | None:
    """The spectrum of a more accurate solution, if one can be had."""
    now, error = stage
    solution = now.solution
    if solution.pinned and now.time_error <= max(tol, USUAL_CONDITION * error):
        return None
    guess = solution.recast(solution.resolution._replace(points=now.sizes.points))
    factor = np.clip(tol / now.error / 3, _MOST_TIGHTENING, _LEAST_TIGHTENING)
    tighter, lower = _tighten(guess, factor * error)
    if not lower < error / 2:
        return None
    sizes = Sizes(
        points=tighter.points,
        terms=max(now.sizes.terms, Sizes.of(tighter).terms),
        halvings=now.sizes.halvings,
    )
    return _measured(tighter, sizes, region, lower)


def _improve(stage: _Stage, region: SearchRegion, tol: float) -> _Stage | None:
    """The next stage, by the cheapest remedy that helps, unless nothing more can be done."""
    now, error = stage
    if now.roots.points_needed:
        needed = now.solution.model.domain.check_points(now.roots.points_needed)
        return _measured(now.solution, now.sizes._replace(points=needed), region, error)
    if now.worst(now.rounding) > now.error / 2:
        return None
    now.finder.release()
    return (
        _shorter_steps(stage, region, tol)
        or _more_points(stage, region, tol)
        or _better_solution(stage, region, tol)
    )


def _beyond_spurious(now: Analysis, region: SearchRegion) -> float | None:
    """A circle outside the multipliers that even a fine grid sheds from the essential spectrum.

    They sink back only slowly as the grid is refined, and they have no bearing on stability.
    """
    solution = now.solution
    if region.wanted is not None or region.shallow or not solution.periodic:
        return None
    if now.finder.problem.count < _FINE_GRID or "points" in solution.pinned:
        return None
    essential = np.exp(np.real(now.roots.essential).max())
    radius = _BEYOND_SPURIOUS * now.spurious
    return radius if np.exp(now.roots.edge) < radius < (1 + essential) / 2 else None


def _search_again(now: Analysis, region: SearchRegion, error: float) -> _Stage:
    """Another search of a problem that has been searched before."""
    analysis = search(now.solution, now.finder, region, error)
    return _Stage(with_measured_grid(analysis, region), error)


def _first_stage(
    start: Solution | Analysis, region: SearchRegion, tol: float, error: float | None
) -> _Stage:
    """The spectrum at the usual sizes, for a solution whose error is within `tol` if not given."""
    given = start.solution if isinstance(start, Analysis) else start
    solution = given
    if error is None:
        solution, error = _tighten(given, tol)
    sizes = Sizes.of(solution)
    if isinstance(start, Analysis) and solution is given and start.sizes == sizes:
        return _search_again(start, region, error)
    return _measured(solution, sizes, region, error)


def analyse(
    start: Solution | Analysis,
    region: SearchRegion,
    tol: float,
    *,
    until_certain: bool = False,
    insist: bool = True,
    error: float | None = None,
) -> Analysis:
    """The spectrum of a solution, with whatever is not pinned refined until `tol` is met.

    Args:
        start: The solution, or an analysis of it whose work is then not done again.
        region: Where to search.
        tol: The error to aim for.
        until_certain: Whether to stop as soon as the verdict is certain.
        insist: Whether to refine what is pinned too, if the verdict needs it.
        error: The solution's error, if it is known and small enough.
    """
    stage = _first_stage(start, region, math.inf if until_certain else _SOLUTION_SHARE * tol, error)
    first_solution = stage.analysis.solution
    for _ in range(_MOST_REFINEMENTS):
        now = stage.analysis
        if now.error <= tol or (until_certain and now.certain):
            break
        radius = _beyond_spurious(now, region)
        if radius is not None:
            region = region._replace(wanted=radius)
            stage = _search_again(now, region, stage.error)
            continue
        goal = tol
        if until_certain:
            margin = np.abs(np.real(now.classified.logs)).min(initial=_AMPLE_MARGIN)
            goal = max(tol, _SHARE_OF_MARGIN * margin)
        try:
            better = _improve(stage, region, goal)
        except (ConvergenceError, SizeLimitError):
            break
        if better is None:
            break
        stage = better

    found, error = stage
    if found.certain or found.error <= tol or not (insist and first_solution.pinned):
        return found
    return analyse(first_solution._replace(pinned=()), region, tol, until_certain=True, error=error)
