"""One step along a curve: predict, correct, and shorten it until it stays on the curve."""

from typing import NamedTuple

import numpy as np

from .._errors import ConvergenceError
from ..curves.curve import Curve, OutOfReach
from ..curves.geometry import Axes
from ..curves.point import Point
from .vanishing import shrinking

# The predictor's error to aim for. At this size one Jacobian serves the whole correction.
# Without a matrix every iteration has its own, so a wider miss costs less than more points do.
_TARGET, _FREE_TARGET = 5e-4, 2e-3
_SHORTEST = 1e-7
# A step is rejected if the corrector moves by this share of it, or the tangent turns by this angle.
# The next step aims at half that angle.
_MOST_MISS, _MOST_TURN = 0.2, 0.5
# A rejected step is divided by this.
_SHORTENING = 2.5
# A step goes at most this share of the way to where an oscillation vanishes.
_APPROACH = 0.65
# Below this slope a fold may be near, so the tangent must be exact.
# Without a matrix it is that of the last iterate, which is nearly so.
_FLAT, _FREE_FLAT = 0.02, 2e-4
# A miss beyond this share of the step leaves the guess's Jacobian too poor for the next tangent.
_STALE = 0.03
# An exponent that is not yet in sight can cross and come back, if a step changes the linearisation
# too much. So no step changes the parameter by more than this share of its size, which carries it
# through decades, or turns a delay's phase factor by more than this many radians.
_MOST_CHANGE, _MOST_PHASE = 0.4, 1.0
# A curve of bifurcations can be singular, as at the tip of an Arnold tongue, where the forcing
# vanishes and no phase is preferred. An error that grows by this factor in one step shows that.
_MOST_LOSS = 100
# One that fails within this share of its range from a bound has reached it.
_BESIDE = 1e-3


class Limits(NamedTuple):
    low: Axes
    high: Axes
    max_step: float

    def clip(self, values: Axes) -> Axes:
        return np.clip(values, self.low, self.high)

    def hold(self, values: Axes) -> bool:
        return bool(np.all(self.clip(values) == values))

    def touch(self, values: Axes) -> bool:
        return bool(np.any((values == self.low) | (values == self.high)))

    def is_beside(self, curve: Curve, point: Point) -> bool:
        ahead = np.where(curve.slopes(point) < 0, self.low, self.high) - curve.values(point)
        near = abs(ahead) < _BESIDE * (self.high - self.low)
        return curve.setting.locus is not None and bool(near.any())


def _predict(curve: Curve, before: Point | None, now: Point, step: float) -> Point:
    """Along the parabola through the last two points that has the last tangent."""
    bend = 0.0
    if before is not None:
        back = curve.resized(before, now.resolution).x - now.x
        distance = curve.length(back, now.x)
        if distance > step / 8:
            bend = (back + distance * now.tangent) / distance**2
    x, tangent = now.x + step * (now.tangent + step * bend), now.tangent + 2 * step * bend
    return Point(
        x, tangent / curve.length(tangent, x), now.resolution, now.error, borders=now.borders
    )


def widest_change(curve: Curve, point: Point) -> Axes:
    """How far each parameter may move in one step from this point."""
    band = 0.0 if point.outlook is None else point.outlook.band
    turning = band * curve.delay_rates(point) if band else 0.0
    return np.minimum(_MOST_CHANGE * curve.sizes(point), _MOST_PHASE / (turning + 1e-300))


def shortest_step(curve: Curve, point: Point) -> float:
    return _SHORTEST * min(float((curve.sizes(point) / curve.scales).min()), 1)


def _longest(curve: Curve, now: Point, limits: Limits) -> float:
    scales, shares = curve.scales, abs(curve.slopes(now))
    # Within wide bounds, steps grow with a parameter's own size.
    room = np.clip(abs(curve.values(now)), scales, np.maximum(limits.high - limits.low, scales))
    rest = np.sqrt(max(1 - shares @ shares, 0))
    longest = limits.max_step / np.hypot(np.linalg.norm(shares * scales / room), rest)
    longest = min(longest, 1 / (shares * scales / widest_change(curve, now) + 1e-300).max())
    # Never step through the end at which an oscillation vanishes.
    return float(min([longest, *(_APPROACH * part.distance for part in shrinking(curve, now))]))


def _attempt(curve: Curve, before: Point | None, now: Point, step: float, limits: Limits) -> Point:
    guess = _predict(curve, before, now, step)
    here, there = curve.values(now), curve.values(guess)
    if landing := not limits.hold(there):
        bounds = limits.clip(there)
        shares = np.divide(bounds - here, there - here, out=1 + 0 * here, where=bounds != there)
        step, axis = step * shares.min(), int(np.argmin(shares))
        guess = curve.held_at(_predict(curve, before, now, step), bounds[axis], axis)
    tol = curve.setting.tol
    trust = max(_MOST_MISS * step, 10 * tol)
    worst = np.inf if curve.setting.locus is None else np.fmax(_MOST_LOSS * now.error, tol)
    point = curve.refine(guess, trust=trust, worst=worst)
    guess, start = (curve.resized(p, point.resolution) for p in (guess, now))
    # Refinement moves the solution by the error that it removes, which is no fault of the step.
    refined = point.resolution != now.resolution
    miss = curve.length(point.x - guess.x, guess.x)
    turn = curve.length(point.tangent - start.tangent, point.x)
    if (miss > trust and not refined) or turn > _MOST_TURN:
        raise ConvergenceError("The solution found lies on another branch, or past a sharp bend.")
    if not limits.hold(curve.values(point)):
        raise ConvergenceError("The branch bends across the bound.")
    # The parabola's error grows as the cube of the step.
    free = curve.grid(point.resolution).matrix_free
    target, flat = (_FREE_TARGET, _FREE_FLAT) if free else (_TARGET, _FLAT)
    growth = min((target / max(miss, 1e-12)) ** (1 / 3), _MOST_TURN / 2 / max(turn, 1e-12))
    # The tangent is that of the guess. It is worth another Jacobian after a wide miss, and where
    # the sign of a slope, or of the determinant, decides whether there is an event.
    slopes = curve.slopes(point)
    turns = (slopes * curve.slopes(now) < 0).any()
    delicate = bool(np.linalg.norm(slopes) < flat or turns or point.det_sign != now.det_sign)
    if delicate or (miss > _STALE * step and not free):
        exact = curve.correct(point, exact=delicate and not free)
        point = exact._replace(x=point.x) if landing else exact
    return point._replace(
        step=max(step, shortest_step(curve, point)) * float(np.clip(growth, 0.5, 2))
    )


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
            step, tries = step / _SHORTENING, tries + 1
            if step < shortest_step(curve, now) or limits.is_beside(curve, now):
                raise ConvergenceError(
                    f"The step shrank to {step:.1g}. The last try ended thus: {error} If the "
                    "branch should go on, try a smaller tol, or restart from its last point."
                ) from None
