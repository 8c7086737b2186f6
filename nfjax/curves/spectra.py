"""The stability of the points on a curve, at the least cost that supports a verdict."""

import contextlib

import numpy as np
from jaxtyping import Complex

from ..stability.analysis import Analysis, alias_risk, analyse_once
from ..stability.growth_rates import Growth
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
# A torus gets this many Lyapunov exponents at first, besides the trivial ones.
_FIRST_EXPONENTS = 2
# They are averaged over at least so many cycles of each of its rhythms,
_CYCLES_OF_FASTER = 100
_CYCLES_OF_SLOWER = 20
# and over up to this many times as long while their signs are in doubt.
_MOST_LENGTHENING = 16
# The error allowed in each step of that simulation.
_STEP_TOL = 1e-9
# Their number stays the same along a branch, so none hides. The depth lies this far below the last.
_BELOW_LAST = 100.0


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
    if point.resolution.is_torus:
        with contextlib.suppress(*FAILURES):
            return _with_lyapunov_exponents(curve, point, persist)
        return point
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


def _with_lyapunov_exponents(curve: Curve, point: Point, persist: bool) -> Point:
    """Add a torus's exponents down to a negative one, times its period. None is trivial."""
    torus = curve.solution(point)
    shorter, longer = sorted((point.period, point.second_period))
    count = _FIRST_EXPONENTS
    duration = max(_CYCLES_OF_FASTER * shorter, _CYCLES_OF_SLOWER * longer)
    longest = duration * (_MOST_LENGTHENING if persist else 1)
    growth = Growth(torus.model, torus, torus.points, count, _STEP_TOL)
    while True:
        growth.run_to(duration)
        values, errors, trivial = growth.rates()
        order = trivial + np.argsort(-values[trivial:])
        values = values[order]
        errors = errors[order]
        # Those after the first negative one decide nothing.
        deciding = slice(np.sum(values > 0) + 1)
        certain = bool((abs(values) > errors)[deciding].all())
        if len(values) == count and (values > 0).all():
            count *= 2
            growth = Growth(torus.model, torus, torus.points, count, _STEP_TOL)
        elif certain or duration >= longest:
            break
        else:
            duration *= 2
    logs = point.period * values + 0j
    depth = np.real(logs).min(initial=0) - _BELOW_LAST
    spectrum = PointSpectrum(
        values=logs,
        depth=depth,
        error=point.period * errors[deciding].max(initial=0),
        max_frequency=0.0,
        hints=logs[:0],
        hint_depth=depth,
    )
    return point._replace(logs=logs, certain=certain, spectrum=spectrum)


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
