"""Finding where a test function changes sign, and whether it vanishes there.

A change of sign is no proof of a zero. The function may pass through a pole, or jump because a
null vector has been turned over. Only at a zero do its values shrink with the bracket.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..curve import FAILURES, Curve
from ..point import Point

# A test solves from a guess, and returns the solution with the test function's value there.
Test = Callable[[Point], tuple[Point, float]]

# A value below this share of those at the ends of the step has vanished.
VANISHED = 0.02
# At a zero the values in a bracket are at most this many times what a straight line would give.
_STEEPEST = 4.0
# A bracket that is a larger share of the step than this is too wide to show a jump.
_NARROW = 0.05
# This only stops a search that does not converge.
_MOST_TRIALS = 40


class Change(enum.Enum):
    """How a test function changes its sign."""

    ZERO = enum.auto()
    JUMP = enum.auto()
    # The search failed before it could tell.
    UNKNOWN = enum.auto()


class Located(NamedTuple):
    point: Point
    change: Change
    # The nearest solutions on either side.
    bracket: tuple[Point, Point]


def classify_change(
    ends: tuple[float, float], values: tuple[float, float], share: float, noise: float = 0.0
) -> Change:
    """Tell a zero from a jump.

    Args:
        ends: The test function at the two ends of the step.
        values: The test function at the two ends of the last bracket.
        share: The length of that bracket, as a share of the step.
        noise: A value below this cannot be told from zero.
    """
    if not np.isfinite([*ends, *values]).all():
        return Change.UNKNOWN
    size = abs(ends[0] - ends[1])
    small = max(VANISHED * size, noise)
    if share <= _NARROW:
        # One side is enough, since rounding spoils a trial that falls right beside a pitchfork.
        nearest, furthest = sorted(map(abs, values))
        shrunk = nearest <= small or furthest <= _STEEPEST * share * size
        return Change.ZERO if shrunk else Change.JUMP
    # A search that closes in from one side leaves the other end standing.
    trials = [abs(value) for value in values if value not in ends]
    return Change.ZERO if min(trials, default=np.inf) <= small else Change.UNKNOWN


def _secant_share(low: float, high: float) -> float:
    """How far along a bracket the straight line between its two values vanishes."""
    return float(np.clip(low / (low - high), 0, 1))


def locate(
    curve: Curve, a: Point, b: Point, ends: tuple[float, float], test: Test, noise: float = 0.0
) -> Located:
    """Find where `test` changes sign between two points, at which it has the values `ends`.

    Newton's method is singular at a branch point, so trials stay a little to one side of the
    estimate, and the answer is interpolated within the last, very short bracket. The test bends
    little within a step, so a bracket of a share w of it leaves an error below w²/4 of it.
    A value below `noise` cannot be told from zero.
    """
    step_length = curve.distance(a, b)
    # How far each trial stays from the estimate.
    offset = min(np.sqrt(curve.setting.tol) / 8, _NARROW / 4) * step_length
    bracket = [a, b]
    values = list(ends)
    weights = [1.0, 1.0]
    last_side = -1
    # The trials at which the test has vanished.
    small = []
    for _ in range(_MOST_TRIALS):
        width = curve.distance(bracket[0], bracket[1])
        if width < 4 * offset:
            break
        weighted = np.multiply(values, weights)
        s = _secant_share(weighted[0], weighted[1])
        s += np.copysign(offset / width, 0.5 - s)
        try:
            point, value = test(curve.between(bracket[0], bracket[1], s))
        except FAILURES:
            break
        if not np.isfinite(value):
            break
        if abs(value) <= VANISHED * abs(ends[0] - ends[1]):
            small.append(point)
        side = 0 if (value > 0) == (values[0] > 0) else 1
        bracket[side] = point
        values[side] = value
        weights[side] = 1.0
        if side == last_side:
            # The Illinois rule: an end that keeps standing counts for less.
            weights[1 - side] *= 0.5
        last_side = side

    low, high = bracket
    s = _secant_share(values[0], values[1])
    share = curve.distance(low, high) / step_length
    point = curve.between(low, high, s)
    # So short a chord is mostly rounding, and says nothing of the direction.
    low_tangent = curve.resized(low, point.resolution).tangent
    high_tangent = curve.resized(high, point.resolution).tangent
    interpolation_error = s * (1 - s) * share**2 * curve.change(a, b)
    point = point._replace(
        tangent=low_tangent + s * (high_tangent - low_tangent),
        logs=bracket[last_side].logs,
        error=float(np.maximum(point.error, interpolation_error)),
    )
    change = classify_change(ends, (values[0], values[1]), share, noise)
    # Right beside a pitchfork, rounding can spoil the last trials on both sides.
    if any(curve.distance(point, trial) <= _NARROW * step_length for trial in small):
        change = Change.ZERO
    return Located(point=point, change=change, bracket=(low, high))
