"""The stability of the points on a curve, at the least cost that supports a verdict."""

import contextlib

import numpy as np

from ..stability.analysis import Analysis, alias_risk, analyse_once
from ..stability.problem import Sizes
from ..stability.refinement import analyse
from .curve import FAILURES, Curve
from .point import Outlook, Point

# An error of the time shift's multiplier that only a much finer orbit could mend.
_MAGNIFIED = 0.05
# Beyond this product of points, harmonics and steps, that orbit would take minutes a point.
_AFFORDABLE = 2**24
# The logarithm of a multiplier that is too far inside for a hint of it to be any use.
_HINT_DEPTH = -0.5
# A margin is in no doubt if it is this many times the error of the time steps. A forced orbit has
# no trivial multiplier to measure that error by, so it is never taken to be less than a floor.
_AMPLE, _LEAST_TIME_ERROR = 100, 1e-4
# With an exponent below this share of the largest in sight, Newton's method is about to fail.
_LOOSE = 1e-6


def spectrum_at(curve: Curve, point: Point, sizes: Sizes | None = None) -> Analysis:
    # Nothing here measures the grid's effect on the multipliers, so allow amply for it. A point
    # with every size pinned has no estimate: it stands for the discretised problem itself.
    solution, error = curve.solution(point), 10 * float(np.nan_to_num(point.error))
    found = analyse_once(solution, sizes or Sizes.of(solution), curve.region(point), error)
    return found._replace(space_error=max(found.space_error, alias_risk(found)))


def _at_a_glance(curve: Curve, point: Point) -> Analysis | None:
    """A spectrum with half the usual time steps, if its verdict is far beyond their error."""
    resolution = point.resolution
    # Elsewhere the steps are not the cost, or the method has steps of its own.
    if not resolution.periodic or resolution.points == 1 or curve.grid(resolution).matrix_free:
        return None
    found = spectrum_at(curve, point, Sizes.of(curve.solution(point))._replace(rough=True))
    error = max(found.classified.time_error, _LEAST_TIME_ERROR)
    return found if found.certain and found.margin > _AMPLE * error else None


def log_unit(analysis: Analysis) -> float:
    """What to divide the analysis's logarithms by, to get those that a `Point` holds."""
    return 1.0 if analysis.sizes.terms else analysis.roots.unit


def with_stability(curve: Curve, point: Point, *, persist: bool = True) -> Point:
    """The point with its multipliers, refined if they need it. Failing that, it stays without.

    Towards an infinite period the multipliers magnify the orbit's error exponentially, and in the
    end no resolution helps. Without `persist`, no effort is spent on that.
    """
    found, tol = None, curve.setting.tol
    points, harmonics, steps = point.resolution
    persist = persist and points**curve.setting.model.domain.dim * harmonics * steps <= _AFFORDABLE
    with contextlib.suppress(*FAILURES):
        found = _at_a_glance(curve, point) or spectrum_at(curve, point)
        if not found.certain and found.classified.time_error > _MAGNIFIED and persist:
            finer = curve.refine(point, tol=max(np.fmin(point.error, tol) / 100, 1e-10))
            better = spectrum_at(curve, finer)
            # Later points inherit this one's resolution, so it is kept only if it has helped.
            if better.certain or better.classified.time_error <= _MAGNIFIED:
                point, found = finer._replace(step=point.step), better
        if not found.certain and found.classified.time_error <= _MAGNIFIED:
            error = None if np.isnan(point.error) else point.error
            found = analyse(found, curve.region(point), tol, until_certain=True, error=error)
    # An unstable essential spectrum has no count that a step could follow.
    if found is None or (found.roots.edge > 0 and np.real(found.roots.essential).max() >= 0):
        return point
    unit, roots = log_unit(found), found.roots
    outlook = Outlook(
        values=np.concatenate([found.classified.logs, roots.inner]) / unit,
        depth=roots.depth / unit,
        error=found.error / unit,
        band=roots.band,
        hints=roots.hints[np.real(roots.hints) < roots.edge / 2] / unit,
        hint_depth=min(_HINT_DEPTH, 2 * roots.depth) / unit,
        decays=roots.decays / unit,
        crowded=roots.crowded,
    )
    # A search that stops outside the boundary has counted only some of those that grow.
    certain = found.certain and roots.edge <= 0
    return point._replace(logs=found.classified.logs / unit, certain=certain, outlook=outlook)


def is_loose(point: Point) -> bool:
    """Whether the solution is hardly held in place, because an exponent is all but zero.

    On a ring of n equal nodes, a wave of amplitude s is held by an exponent of order sⁿ⁻².
    """
    sizes = np.zeros(0) if point.outlook is None else abs(point.outlook.values)
    return bool(sizes.min(initial=np.inf) < _LOOSE * sizes.max(initial=0))
