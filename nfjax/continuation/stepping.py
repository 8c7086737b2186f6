"""One step along a curve: predict, correct, and shorten it until it stays on the curve."""

from typing import NamedTuple

import numpy as np

from .._errors import ConvergenceError
from ..curves.curve import Curve, OutOfReach
from ..curves.detection.vanishing import shrinking
from ..curves.geometry import Axes
from ..curves.point import TINY, Point

# No step is shorter than this share of a parameter's size or scale.
_SHORTEST = 1e-7
# A step is rejected if the corrector moves by more than this share of it.
_MOST_CORRECTION = 0.2
# The corrector may always move by this many times the tolerance, however short the step is.
_CORRECTION_PER_TOL = 10
# A step is also rejected if the tangent turns by this angle. The next step aims at half of it.
_MOST_TURN = 0.5
# A rejected step is divided by this.
_SHORTENING = 2.5
# From one step to the next, the length changes by at most this factor.
_MOST_GROWTH = 2
# A correction or a turn counts as at least this, since the growth is divided by it.
_NEGLIGIBLE = 1e-12
# The predictor ignores an earlier point that is nearer than this share of the step.
_TOO_NEAR = 1 / 8
# A step goes at most this share of the way to where an oscillation vanishes.
_APPROACH = 0.65
# An exponent that is not yet in sight can cross and come back, if a step changes the linearisation
# too much. So no step changes a parameter by more than this share of its size.
_MOST_CHANGE = 0.4
# For the same reason, no step turns a delay's phase factor by more than this many radians.
_MOST_PHASE = 1.0
# A curve of bifurcations can turn singular, as at the tip of an Arnold tongue, where the forcing
# vanishes and no phase is preferred. An error that grows by this factor in one step shows that.
_MOST_ERROR_GROWTH = 100
# Such a curve has reached a bound if it fails within this share of the range from it.
_BESIDE = 1e-3


class _Tuning(NamedTuple):
    """The thresholds of a step that depend on how Newton's method treats its Jacobian."""

    # The predictor's error to aim for.
    target: float
    # Below this slope a fold may be near, so the tangent is computed again.
    flat: float
    # It is also computed again after a correction beyond this share of the step.
    stale: float


# At this target one Jacobian serves the whole correction. The tangent is then that of the guess.
_REUSED_JACOBIAN = _Tuning(target=5e-4, flat=0.02, stale=0.03)
# Here every iteration has its own Jacobian, so a larger correction costs less than more points do.
# The tangent is that of the last iterate, which is nearly exact.
_FRESH_JACOBIANS = _Tuning(target=2e-3, flat=2e-4, stale=np.inf)


class Limits(NamedTuple):
    """The bounds of each parameter, and the longest step."""

    low: Axes
    high: Axes
    max_step: float

    def clip(self, values: Axes) -> Axes:
        return np.clip(values, self.low, self.high)

    def hold(self, values: Axes) -> bool:
        """Whether all the values lie within the bounds."""
        return bool(np.all(self.clip(values) == values))

    def touch(self, values: Axes) -> bool:
        """Whether any value lies exactly on a bound."""
        return bool(np.any((values == self.low) | (values == self.high)))

    def explain_failure(self, curve: Curve, point: Point) -> bool:
        """Whether a failure beyond `point` is put down to a singularity on the bound just ahead."""
        if not curve.condition.may_turn_singular:
            return False
        bounds_ahead = np.where(curve.slopes(point) < 0, self.low, self.high)
        gaps = abs(bounds_ahead - curve.values(point))
        return bool((gaps < _BESIDE * (self.high - self.low)).any())


def widest_change(curve: Curve, point: Point) -> Axes:
    """How far each parameter may move in one step from this point."""
    frequency = 0.0 if point.spectrum is None else point.spectrum.max_frequency
    phase_rates = frequency * curve.delay_rates(point) if frequency else 0.0
    return np.minimum(_MOST_CHANGE * curve.sizes(point), _MOST_PHASE / (phase_rates + TINY))


def shortest_step(curve: Curve, point: Point) -> float:
    return _SHORTEST * min(float((curve.sizes(point) / curve.scales).min()), 1)


def _longest_step(curve: Curve, now: Point, limits: Limits) -> float:
    """The longest step that `max_step`, `widest_change` and the ends ahead allow."""
    scales = curve.scales
    slopes = abs(curve.slopes(now))
    parameter_rates = slopes * scales
    # Within wide bounds, `max_step` is a share of a parameter's own size, and not of its scale.
    units = np.clip(abs(curve.values(now)), scales, np.maximum(limits.high - limits.low, scales))
    other_rates = np.sqrt(max(1 - slopes @ slopes, 0))
    by_max_step = limits.max_step / np.hypot(np.linalg.norm(parameter_rates / units), other_rates)
    by_change = 1 / (parameter_rates / widest_change(curve, now) + TINY).max()
    # Never step through the end at which an oscillation vanishes.
    by_ends = [_APPROACH * part.distance for part in shrinking(curve, now)]
    return float(min(by_max_step, by_change, *by_ends))


def _predict(curve: Curve, before: Point | None, now: Point, step: float) -> Point:
    """Go along the parabola x(s) = x + s t + s² b, whose b takes it through the point before."""
    bend = 0.0
    if before is not None:
        back = curve.like(before, now).x - now.x
        distance = curve.length(back, now.x)
        if distance > _TOO_NEAR * step:
            bend = (back + distance * now.tangent) / distance**2
    x = now.x + step * (now.tangent + step * bend)
    velocity = now.tangent + 2 * step * bend
    return Point(
        x=x,
        tangent=velocity / curve.length(velocity, x),
        resolution=now.resolution,
        error=now.error,
        borders=now.borders,
    )


def _attempt(curve: Curve, before: Point | None, now: Point, step: float, limits: Limits) -> Point:
    """Try one step of this length, or raise `ConvergenceError`."""
    guess = _predict(curve, before, now, step)
    here = curve.values(now)
    there = curve.values(guess)
    lands = not limits.hold(there)
    if lands:
        # Cut the step at the first bound that it meets, and hold that parameter there.
        bounds = limits.clip(there)
        shares = np.ones_like(here)
        np.divide(bounds - here, there - here, out=shares, where=bounds != there)
        axis = int(np.argmin(shares))
        step *= shares[axis]
        guess = curve.held_at(_predict(curve, before, now, step), bounds[axis], axis)

    tol = curve.setting.tol
    trust = max(_MOST_CORRECTION * step, _CORRECTION_PER_TOL * tol)
    worst = np.inf
    if curve.condition.may_turn_singular:
        worst = np.fmax(_MOST_ERROR_GROWTH * now.error, tol)
    point = curve.refine(guess, trust=trust, worst=worst)

    # Refinement moves the solution by the error that it removes, which is no fault of the step.
    predicted = guess
    guess = curve.like(guess, point)
    was_refined = guess is not predicted
    correction = curve.length(point.x - guess.x, guess.x)
    turn = curve.length(point.tangent - curve.like(now, point).tangent, point.x)
    if (correction > trust and not was_refined) or turn > _MOST_TURN:
        raise ConvergenceError("The solution found lies on another branch, or past a sharp bend.")
    if not limits.hold(curve.values(point)):
        raise ConvergenceError("The branch bends across the bound.")

    reuses_jacobian = curve.reuses_jacobian(point.resolution)
    tuning = _REUSED_JACOBIAN if reuses_jacobian else _FRESH_JACOBIANS
    # The tangent is worth another Jacobian after a large correction, and where the sign of a slope
    # or of the determinant decides whether there is an event.
    slopes = curve.slopes(point)
    is_flat = np.linalg.norm(slopes) < tuning.flat
    has_turned = (slopes * curve.slopes(now) < 0).any()
    near_event = bool(is_flat or has_turned or point.det_sign != now.det_sign)
    if near_event or correction > tuning.stale * float(step):
        again = curve.correct(point, exact=near_event and reuses_jacobian)
        point = again._replace(x=point.x) if lands else again

    # The parabola's error grows as the cube of the step, and the turn in proportion to it.
    by_correction = (tuning.target / max(correction, _NEGLIGIBLE)) ** (1 / 3)
    by_turn = _MOST_TURN / 2 / max(turn, _NEGLIGIBLE)
    growth = float(np.clip(min(by_correction, by_turn), 1 / _MOST_GROWTH, _MOST_GROWTH))
    return point._replace(step=growth * max(step, shortest_step(curve, point)))


def advance(curve: Curve, before: Point | None, now: Point, limits: Limits) -> Point:
    """Find the point after `now`, at most `now.step` away. It lands on a bound that it meets."""
    step = min(now.step, _longest_step(curve, now, limits))
    rejections = 0
    while True:
        try:
            if rejections == 2:
                # The fault may lie with the point before, or with the tangent.
                now = curve.correct(now)._replace(x=now.x)
                before = None
            return _attempt(curve, before, now, step, limits)
        except OutOfReach:
            raise
        except ConvergenceError as error:
            step /= _SHORTENING
            rejections += 1
            if step < shortest_step(curve, now) or limits.explain_failure(curve, now):
                raise ConvergenceError(
                    f"The step shrank to {step:.1g}. The last try ended thus: {error} If the "
                    "branch should go on, try a smaller tol, or restart from its last point."
                ) from None


def advance_by(curve: Curve, before: Point, now: Point, limits: Limits, step: float) -> Point:
    """Like `advance`, but start with this step even if it is longer than `max_step`."""
    wider = limits._replace(max_step=max(limits.max_step, step))
    return advance(curve, before, now._replace(step=step), wider)
