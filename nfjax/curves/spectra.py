"""The stability of the points on a curve, at the least cost that supports a verdict."""

import contextlib

import numpy as np
from jaxtyping import Complex

from ..stability.analysis import Analysis, alias_risk, analyse_once
from ..stability.problem import Sizes
from ..stability.refinement import analyse
from .curve import FAILURES, Curve
from .point import Point, PointSpectrum

# Nothing here measures the grid's effect on the multipliers, so the point's error is scaled up.
_ERROR_ALLOWANCE = 10
# An error of the time shift's multiplier that only a much finer orbit could mend.
_MAGNIFIED = 0.05
# That orbit's error is to be smaller by this factor.
_MUCH_FINER = 100
# Its tolerance is no tighter than this, which rounding still lets it reach.
_FINEST_TOL = 1e-10
# Beyond this product of points, harmonics and steps, that orbit would take minutes a point.
_AFFORDABLE = 2**24
# The logarithm of a multiplier that is too far inside for a hint of it to be any use.
_HINT_DEPTH = -0.5
# A margin is in no doubt if it is this many times the error of the time steps.
_AMPLE = 100
# A forced orbit has no trivial multiplier to measure that error by, so it has this floor.
_LEAST_TIME_ERROR = 1e-4
# With an exponent below this share of the largest in sight, Newton's method is about to fail.
_WEAKLY_HELD = 1e-6


def spectrum_at(curve: Curve, point: Point, sizes: Sizes | None = None) -> Analysis:
    """Compute a point's spectrum once, at the given sizes or else at the usual ones."""
    solution = curve.solution(point)
    # A point with every size pinned has no estimate: it stands for the discretised problem itself.
    error = _ERROR_ALLOWANCE * float(np.nan_to_num(point.error))
    analysis = analyse_once(solution, sizes or Sizes.of(solution), curve.region(point), error)
    return analysis._replace(space_error=max(analysis.space_error, alias_risk(analysis)))


def _rough_spectrum(curve: Curve, point: Point) -> Analysis | None:
    """A spectrum with half the usual time steps, if its verdict is far beyond their error."""
    resolution = point.resolution
    # Elsewhere the steps are not the cost, or the method has steps of its own.
    if not resolution.periodic or resolution.points == 1 or curve.grid(resolution).matrix_free:
        return None
    analysis = spectrum_at(curve, point, Sizes.of(curve.solution(point))._replace(rough=True))
    error = max(analysis.classified.time_error, _LEAST_TIME_ERROR)
    return analysis if analysis.certain and analysis.margin > _AMPLE * error else None


def log_unit(analysis: Analysis) -> float:
    """What to divide the analysis's logarithms by, to get those that a `Point` holds."""
    return 1.0 if analysis.sizes.terms else analysis.roots.unit


def logs_of(analysis: Analysis) -> Complex[np.ndarray, " roots"]:
    """The exponents that are not trivial, as a `Point` holds them."""
    return analysis.classified.logs / log_unit(analysis)


def with_stability(curve: Curve, point: Point, *, persist: bool = True) -> Point:
    """Add a point's multipliers, and refine it if they need that. On failure it stays without.

    Towards an infinite period the multipliers magnify the orbit's error exponentially, and in the
    end no resolution helps. Without `persist`, no effort is spent on that.
    """
    try:
        own = curve.condition.stability(curve, point, persist)
    except FAILURES:
        return point
    if own is not None:
        return own
    tol = curve.setting.tol
    points, harmonics, steps, _ = point.resolution
    affordable = points**curve.setting.model.domain.dim * harmonics * steps <= _AFFORDABLE
    analysis = None
    # A failure part of the way leaves the best analysis so far.
    with contextlib.suppress(*FAILURES):
        analysis = _rough_spectrum(curve, point) or spectrum_at(curve, point)
        magnified = analysis.classified.time_error > _MAGNIFIED
        if not analysis.certain and magnified and persist and affordable:
            finer_tol = max(np.fmin(point.error, tol) / _MUCH_FINER, _FINEST_TOL)
            finer = curve.refine(point, tol=finer_tol)
            better = spectrum_at(curve, finer)
            # Later points inherit this one's resolution, so it is kept only if it has helped.
            if better.certain or better.classified.time_error <= _MAGNIFIED:
                point = finer._replace(step=point.step)
                analysis = better
        if not analysis.certain and analysis.classified.time_error <= _MAGNIFIED:
            error = None if np.isnan(point.error) else point.error
            analysis = analyse(analysis, curve.region(point), tol, until_certain=True, error=error)
    if analysis is None:
        return point
    roots = analysis.roots
    # An unstable essential spectrum has no count that a step could follow.
    if roots.edge > 0 and np.real(roots.essential).max() >= 0:
        return point
    return point._replace(
        logs=logs_of(analysis),
        # A search that stops outside the boundary has counted only some of those that grow.
        certain=analysis.certain and roots.edge <= 0,
        spectrum=_point_spectrum(analysis),
    )


def _point_spectrum(analysis: Analysis) -> PointSpectrum:
    """What the step control needs of an analysis."""
    unit = log_unit(analysis)
    roots = analysis.roots
    return PointSpectrum(
        values=np.concatenate([analysis.classified.logs, roots.inner]) / unit,
        depth=roots.depth / unit,
        error=analysis.error / unit,
        max_frequency=roots.band,
        hints=roots.hints[np.real(roots.hints) < roots.edge / 2] / unit,
        hint_depth=min(_HINT_DEPTH, 2 * roots.depth) / unit,
        decays=roots.decays / unit,
        crowded=roots.crowded,
    )


def is_weakly_held(point: Point) -> bool:
    """Whether the solution is hardly held in place, because an exponent is all but zero.

    On a ring of n equal nodes, a wave of amplitude s is held by an exponent of order sⁿ⁻².
    """
    if point.spectrum is None:
        return False
    sizes = abs(point.spectrum.values)
    return bool(sizes.min(initial=np.inf) < _WEAKLY_HELD * sizes.max(initial=0))
