"""The stability of the points on a curve, at the least cost that supports a verdict."""

import contextlib

import numpy as np

from .._errors import ConvergenceError
from ..stability.floquet import Analysis, Sizes, analyse, glance
from ..stability.roots import Reach
from .curve import Curve, Point

SHALLOW = Reach(shallow=True)
# An error of the time shift's multiplier that only a much finer orbit could mend.
_MAGNIFIED = 0.05
# Beyond this product of points, harmonics and steps, that orbit would take minutes a point.
_AFFORDABLE = 2**24


def quick(curve: Curve, point: Point, sizes: Sizes | None = None) -> Analysis:
    # Nothing here measures the grid's effect on the multipliers, so allow amply for it.
    solution, error = curve.solution(point), 10 * float(np.nan_to_num(point.error))
    return glance(solution, sizes or Sizes.of(solution), SHALLOW, error)


def with_stability(curve: Curve, point: Point, *, persist: bool = True) -> Point:
    """The point with its multipliers, refined if they need it. Failing that, it stays without.

    Towards an infinite period the multipliers magnify the orbit's error exponentially, and in the
    end no resolution helps. Without `persist`, no effort is spent on that.
    """
    found, tol = None, curve.setting.tol
    points, harmonics, steps = point.resolution
    persist = persist and points**curve.setting.model.domain.dim * harmonics * steps <= _AFFORDABLE
    # A ValueError here is a size limit.
    with contextlib.suppress(ConvergenceError, ValueError):
        found = quick(curve, point)
        if not found.certain and found.sorted.time_error > _MAGNIFIED and persist:
            finer = curve.settle(point, tol=max(np.fmin(point.error, tol) / 100, 1e-10))
            better = quick(curve, finer)
            # Later points inherit this one's resolution, so it is kept only if it has helped.
            if better.certain or better.sorted.time_error <= _MAGNIFIED:
                point, found = finer._replace(step=point.step), better
        if not found.certain and found.sorted.time_error <= _MAGNIFIED:
            error = None if np.isnan(point.error) else point.error
            found = analyse(found.solution, SHALLOW, tol, until_certain=True, error=error)
    return point if found is None else point._replace(logs=found.sorted.logs, certain=found.certain)
