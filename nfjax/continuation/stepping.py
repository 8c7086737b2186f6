"""One step along a curve: predict, correct, and halve until the step can be trusted."""

from typing import NamedTuple

import numpy as np

from .._errors import ConvergenceError
from .curve import Curve, OutOfReach, Point
from .endings import pinned_at, shrinking
from .events import slope

# The predictor's error to aim for. At this size one Jacobian serves the whole correction.
_TARGET = 5e-4
_SHORTEST = 1e-7


class Limits(NamedTuple):
    low: float
    high: float
    max_step: float


def _predict(curve: Curve, before: Point | None, now: Point, step: float) -> Point:
    """Along the parabola through the last two points that has the last tangent."""
    bend = 0.0
    if before is not None:
        back = curve.resized(before, now.resolution).x - now.x
        distance = curve.length(back, now.x)
        if distance > step / 8:
            bend = (back + distance * now.tangent) / distance**2
    x, tangent = now.x + step * (now.tangent + step * bend), now.tangent + 2 * step * bend
    return Point(x, tangent / curve.length(tangent, x), now.resolution, now.error)


def _longest(curve: Curve, now: Point, limits: Limits) -> float:
    scale = curve.setting.parameter_scale
    # Within wide bounds, steps grow with the parameter's own size.
    room = np.clip(abs(now.parameter), scale, max(limits.high - limits.low, scale)) / scale
    share = abs(now.tangent[-1]) / scale
    longest = limits.max_step / np.hypot(share / room, np.sqrt(max(1 - share**2, 0)))
    # Never step through the end at which an oscillation vanishes.
    end = shrinking(curve, now)
    return float(longest if end is None else min(longest, 0.65 * end[2]))


def _attempt(curve: Curve, before: Point | None, now: Point, step: float, limits: Limits) -> Point:
    guess = _predict(curve, before, now, step)
    bound = float(np.clip(guess.parameter, limits.low, limits.high))
    if bound != guess.parameter:
        step *= (bound - now.parameter) / (guess.parameter - now.parameter)
        guess = pinned_at(curve, _predict(curve, before, now, step), bound)
    trust = max(0.2 * step, 10 * curve.setting.tol)
    point = curve.settle(guess, trust=trust)
    guess, start = (curve.resized(p, point.resolution) for p in (guess, now))
    # Refinement moves the solution by the error that it removes, which is no fault of the step.
    refined = point.resolution != now.resolution
    miss = curve.length(point.x - guess.x, guess.x)
    turn = curve.length(point.tangent - start.tangent, point.x)
    if (miss > trust and not refined) or turn > 0.5:
        raise ConvergenceError("The solution found lies on another branch, or past a sharp bend.")
    if not limits.low <= point.parameter <= limits.high:
        raise ConvergenceError("The branch bends across the bound.")
    growth = min((_TARGET / max(miss, 1e-12)) ** (1 / 3), 0.25 / max(turn, 1e-12))
    # The tangent is that of the guess. It is worth another Jacobian after a wide miss, and where
    # the sign of its last component, or of the determinant, decides whether there is an event.
    slopes = slope(curve, point), slope(curve, now)
    delicate = abs(slopes[0]) < 0.02 or slopes[0] * slopes[1] < 0 or point.det_sign != now.det_sign
    if delicate or miss > 0.03 * step:
        exact = curve.correct(point, exact=delicate)
        point = exact._replace(x=point.x) if point.parameter == bound else exact
    return point._replace(step=max(step, _SHORTEST) * float(np.clip(growth, 0.5, 2)))


def advance(curve: Curve, before: Point | None, now: Point, limits: Limits) -> Point:
    """The next point. It lands on a bound and does not pass it."""
    step = min(now.step, _longest(curve, now, limits))
    tries = 0
    while True:
        try:
            if tries == 2:
                # Twice rejected: the fault may lie with the tangent, or the point before.
                before, now = None, curve.correct(now)._replace(x=now.x)
            return _attempt(curve, before, now, step, limits)
        except OutOfReach:
            raise
        except ConvergenceError as error:
            step, tries = step / 2.5, tries + 1
            if step < _SHORTEST:
                raise ConvergenceError(
                    f"The step shrank below {_SHORTEST:g}. The last try ended thus: {error} If the "
                    "branch should go on, try a smaller tol, or restart from its last point."
                ) from None
