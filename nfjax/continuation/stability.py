"""The stability of the points on a curve, at the least cost that supports a verdict."""

import contextlib

import numpy as np

from .._errors import ConvergenceError
from ..stability.floquet import Analysis, Sizes, analyse, glance
from ..stability.roots import Reach
from .curve import Curve, Point

SHALLOW = Reach(shallow=True)


def quick(curve: Curve, point: Point, sizes: Sizes | None = None) -> Analysis:
    solution = curve.solution(point)
    return glance(solution, sizes or Sizes.of(solution), SHALLOW, float(np.nan_to_num(point.error)))


def with_stability(curve: Curve, point: Point) -> Point:
    """The point with its multipliers. If they cannot be had, it stays without."""
    found = None
    # A ValueError here is a size limit.
    with contextlib.suppress(ConvergenceError, ValueError):
        found = quick(curve, point)
        if not found.certain:
            found = analyse(found.solution, SHALLOW, curve.setting.tol, until_certain=True)
    return point if found is None else point._replace(logs=found.sorted.logs, certain=found.certain)
