"""The two halves of a curve as they grow, each away from the start."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from .._errors import ConvergenceError
from ..curves.curve import FAILURES, Curve, HeldByRounding, PeriodTooLong
from ..curves.detection.bifurcations import is_mirror, locate_turn
from ..curves.detection.vanishing import end_ahead
from ..curves.point import BranchData, End, Point
from ..curves.spectra import is_weakly_held, with_stability
from ..equations.ladder import fewest_steps
from .control import Step, StepControl
from .loops import closure
from .path import Path
from .stepping import Limits, advance, advance_by
from .tracking import LAST_SAFETY, SAFETY, safe_step

UNFINISHED = End(
    "interrupted", "The run was interrupted. Pass the branch or its checkpoint to go on."
)
# A resumed point lies beyond the new bounds if it does so by more than this share of their range.
_BEYOND = 1e-3
# With fewer time steps than this for each harmonic, a pinned point is given more.
_LEAST_STEPS_PER_HARMONIC = 4
# A lower resolution can turn out too coarse, which wastes a solve. So it is tried only after this
# many points that suggest it.
_POINTS_BEFORE_LOWERING = 3


class Rules(NamedTuple):
    """What one run has been asked for. Unlike the `Setting`, it can change on resuming."""

    limits: Limits
    # Whether each lower and upper limit is the edge of the parameter's domain, and not a bound.
    cut_short: Bool[np.ndarray, "2 parameters"]
    # Whether the bounds keep each parameter away from zero.
    one_sign: tuple[bool, ...]
    max_period: float
    max_steps: int
    stability: bool
    stop_at: tuple[str, ...]


@dataclasses.dataclass
class _Half:
    path: Path
    end: End = UNFINISHED
    # How many of the points have been yielded.
    yielded: int = 0
    # How many of the points cannot be taken back, such as those of a run that had ended.
    fixed: int = 1


def _first_stop(curve: Curve, path: Path, rules: Rules) -> int | None:
    """The number of the first event that `stop_at` names, if there is one."""
    for number, (index, event) in enumerate(path.events):
        mirror = "mirror" in rules.stop_at and is_mirror(curve, path.points[index - 1], event)
        if mirror or event.kind in rules.stop_at:
            return number
    return None


class Walker:
    """The state of one run: a backward and a forward half, and the steps that extend them."""

    def __init__(self, curve: Curve, rules: Rules, halves: list[_Half], pins: dict[str, int]):
        self.curve = curve
        self.rules = rules
        curve.max_period = rules.max_period
        self.halves = halves
        self.control = StepControl(curve, rules.stability)
        # The sizes that a resumed run has pinned, which its old points may not have.
        self._pins = pins

    @classmethod
    def begin(cls, curve: Curve, origin: Point, rules: Rules) -> "Walker":
        halves = [_Half(Path(points=(start,))) for start in (origin.reversed(), origin)]
        return cls(curve, rules, halves, pins={})

    @classmethod
    def resume(
        cls, branch: BranchData, curve: Curve, rules: Rules, pins: dict[str, int]
    ) -> "Walker":
        """Split an earlier result at its origin. This is the inverse of `branch`."""
        points = branch.points
        origin = branch.origin
        backward = Path(
            points=(points[origin].reversed(), *points[:origin][::-1]),
            events=tuple(
                (origin + 1 - i, event) for i, event in branch.events[::-1] if i <= origin
            ),
        )
        forward = Path(
            points=tuple(points[origin:]),
            events=tuple((i - origin, event) for i, event in branch.events if i > origin),
        )
        halves = []
        for path, end in zip((backward, forward), branch.ends, strict=True):
            if path.is_event(-1) and _first_stop(curve, path, rules) is None:
                # No step can start from a bifurcation, so the last one is taken again.
                path = path.first(len(path.points) - 1)
            # The last step of an interrupted run has not been judged with the point after it.
            fixed = len(path.points) - 1 if end.kind == UNFINISHED.kind else len(path.points)
            is_final = end.kind == "closed" or end.kind in curve.condition.final_ends
            halves.append(_Half(path, end=end if is_final else UNFINISHED, fixed=max(fixed, 1)))
        return cls(curve, rules, halves, pins={name: pins[name] for name in curve.setting.pinned})

    def branch(self) -> BranchData:
        """The two halves as one curve, from the backward end to the forward one."""
        backward, forward = self.halves
        origin = len(backward.path.points) - 1
        events = [(origin + 1 - i, event) for i, event in backward.path.events[::-1]]
        events += [(origin + i, event) for i, event in forward.path.events]
        return BranchData(
            points=(*backward.path.points[:0:-1], *forward.path.points),
            events=tuple(events),
            ends=(backward.end, forward.end),
            setting=self.curve.setting,
            origin=origin,
        )

    def stop(self) -> None:
        """End the run at the last point that was yielded."""
        for half in self.halves:
            if half.end is UNFINISHED:
                half.path = half.path.first(half.yielded or len(half.path.points))
                half.end = End("stopped", "The callback stopped the run.")

    # Adding stability to the points of an earlier run.

    def catch_up(self) -> Iterator[Point]:
        """Give a resumed branch the stability that it lacks, and the events that this shows."""
        if not self.rules.stability:
            return
        for half in reversed(self.halves):
            index = 0
            while index < len(half.path.points):
                if half.path.points[index].logs is None:
                    try:
                        self._revisit(half, index)
                    except FAILURES:
                        points = half.path.points
                        step = Step(start=points[max(index - 1, 0)], end=points[index])
                        self.control.uncleared.append(step)
                    yield half.path.points[index]
                index += 1

    def _revisit(self, half: _Half, index: int) -> None:
        """Add the stability of one point, or of a new point before it if its step is too long."""
        curve = self.curve
        points, events = half.path
        if index == 0:
            half.path = Path(points=(with_stability(curve, points[0]), *points[1:]), events=events)
            return
        if half.path.is_event(index):
            return
        done = half.path.first(index).with_spectra(curve)
        start = done.points[-1]
        goal = self.control.examined(points[index], start)
        point = self.control.cleared(done.points, [goal], LAST_SAFETY)
        done = done.extended(curve, point)
        added = 0 if point.x is goal.x else 1
        reached = curve.distance(start, point)
        # The events in the rest of a divided step stay until it is their turn.
        later_events = [
            (i + added, event)
            for i, event in events
            if i > index or (i == index and added and curve.distance(start, event.point) > reached)
        ]
        half.path = Path(
            points=(*done.points, *points[index + 1 - added :]),
            events=(*done.events, *later_events),
        )

    # Adding points.

    def walk(self) -> Iterator[Point]:
        """Grow the half in which the parameter first rises, and then the other.

        A point is yielded once it is sure to stay, which is when the next one is known.
        """
        for half in reversed(self.halves):
            half.yielded = len(half.path.points)
            while half.end is UNFINISHED:
                try:
                    end = self._reason_to_stop(half)
                    if end is None:
                        self._extend(half)
                    else:
                        half.end = end
                except FAILURES as error:
                    half.end = self._end_after_failure(half, error)
                held_back = 1 if half.end is UNFINISHED else 0
                while half.yielded < len(half.path.points) - held_back:
                    half.yielded += 1
                    yield half.path.points[half.yielded - 1]

    def _extend(self, half: _Half) -> None:
        """Take one step, and add its point and its events to the half."""
        curve = self.curve
        limits = self.rules.limits
        path = half.path.with_spectra(curve) if self.rules.stability else half.path
        points = path.points
        last = points[-1]
        tip = self._pinned(self._lowered(points))
        before = points[-2] if len(points) > 1 else None

        if before is not None:
            step_by = functools.partial(advance_by, curve, before, tip, limits)
            leap = curve.condition.leap(curve, before, tip, step_by)
            if leap is not None:
                self._accept(half, path.with_event(leap.junction, leap.beyond))
                # The paths of the exponents would never clear this step.
                half.fixed = len(half.path.points)
                return

        step = safe_step(curve, points[-3:], tip.step) if len(points) > 2 else tip.step
        tip = tip._replace(step=min(step, curve.condition.longest_step(curve, tip)))
        goal = self._inside(tip, advance(curve, before, tip, limits))
        curve.require_symmetries(goal)
        origin_again = closure(curve, points, goal)
        closes = origin_again is not None
        if origin_again is not None:
            goal = origin_again._replace(step=goal.step)
        goal = self.control.examined(goal, tip)

        if len(points) > half.fixed and self.control.was_too_long(points, goal):
            # The step before is taken back, and a shorter one is made in its place.
            path = path.first(len(points) - 1)
            point = self.control.cleared(path.points, [last, goal], SAFETY)
        else:
            safety = LAST_SAFETY if closes or self._may_be_last(points, goal) else SAFETY
            point = self.control.cleared((*points[:-1], tip), [goal], safety)
        self._accept(half, path.extended(curve, point))

        if closes and half.path.points[-1].x is goal.x:
            for each in self.halves:
                if each.end is UNFINISHED:
                    each.end = End("closed", "The branch is a closed loop.")

    def _may_be_last(self, points: Sequence[Point], goal: Point) -> bool:
        """Whether the step to `goal` may end the half, so that no later point would check it."""
        rules = self.rules
        turns = points[-1].parameter_rate * goal.parameter_rate < 0
        # A mirror needs a turn of the parameter. Any step can hold an event of another kind.
        may_stop = any(kind != "mirror" or turns for kind in rules.stop_at)
        return (
            may_stop
            or rules.limits.touch(self.curve.values(goal))
            or goal.period > rules.max_period
            or len(points) >= rules.max_steps
        )

    def _lowered(self, points: Sequence[Point]) -> Point:
        """The last point, at a lower resolution if the last few points all had some to spare."""
        recent = points[-_POINTS_BEFORE_LOWERING:]
        last = points[-1]
        if last.enough_period is not None:
            with contextlib.suppress(ConvergenceError):
                shorter = self.curve.condition.with_period(self.curve, last, last.enough_period)
                solved = self.curve.correct(shorter)
                last = last._replace(x=solved.x, tangent=solved.tangent)
        if last.coarser is None or len(recent) < _POINTS_BEFORE_LOWERING:
            return last
        has_room = all(p.coarser is not None and p.resolution == last.resolution for p in recent)
        # Its multipliers may be what has needed the finer one.
        is_settled = last.certain or not self.rules.stability
        return self.curve.resized(last, last.coarser) if has_room and is_settled else last

    def _pinned(self, tip: Point) -> Point:
        """The last point, at the sizes that a resumed run has pinned."""
        resolution = tip.resolution._replace(**self._pins)
        too_few_steps = resolution.steps < _LEAST_STEPS_PER_HARMONIC * resolution.harmonics
        if too_few_steps and "steps" not in self._pins:
            resolution = resolution._replace(steps=fewest_steps(resolution.harmonics))
        return self.curve.resized(tip, resolution)

    def _inside(self, tip: Point, goal: Point) -> Point:
        """Return `goal`, or if the step went out of bounds and came back, where it left them."""
        curve = self.curve
        low = self.rules.limits.low
        high = self.rules.limits.high
        values = curve.values(tip)
        # A turn lies within a step's length of its ends, so only near a bound can it lie beyond.
        reach = curve.distance(tip, goal) * abs(curve.slopes(tip)) * curve.scales
        near_bound = (values <= low + reach) | (values >= high - reach)
        for axis in np.flatnonzero(near_bound).tolist():
            turn = locate_turn(curve, tip, goal, axis)
            if turn is not None and not low[axis] <= turn.point.values[axis] <= high[axis]:
                bound = float(np.clip(turn.point.values[axis], low[axis], high[axis]))
                guess = curve.at_value(tip, turn.point, bound, axis)
                goal = curve.land(guess, bound, axis)._replace(step=goal.step)
        return goal

    def _accept(self, half: _Half, path: Path) -> None:
        """Take the longer path, as far as its first event in `stop_at`."""
        number = _first_stop(self.curve, path, self.rules)
        if number is not None:
            index, event = path.events[number]
            path = Path(
                points=(*path.points[:index], event.point), events=path.events[: number + 1]
            )
        half.path = path

    # Ending a half.

    def _reason_to_stop(self, half: _Half) -> End | None:
        curve = self.curve
        rules = self.rules
        tip = half.path.points[-1]
        place = curve.describe(tip)
        number = _first_stop(curve, half.path, rules)
        if number is not None:
            _, event = half.path.events[number]
            return End("event", f"It met the {event.kind} at {curve.describe(event.point)}.")
        end = self._at_bound(tip)
        if end is not None:
            return end
        if tip.period > rules.max_period:
            return End("max_period", f"The period passed {rules.max_period:.5g}, at {place}.")
        end = self._end_by_shrinking(half) or curve.condition.end_at(curve, tip, stuck=False)
        if end is not None:
            return end
        if len(half.path.points) > rules.max_steps:
            return End("max_steps", f"It took max_steps = {rules.max_steps} steps, to {place}.")
        return None

    def _at_bound(self, tip: Point) -> End | None:
        curve = self.curve
        limits = self.rules.limits
        values = curve.values(tip)
        place = curve.describe(tip)
        for axis, path in enumerate(curve.setting.paths):
            falling = tip.parameter_rates[axis] < 0
            if falling:
                reached = values[axis] <= limits.low[axis]
                rule = "cannot be negative" if limits.low[axis] == 0 else "must stay positive"
            else:
                reached = values[axis] >= limits.high[axis]
                rule = f"cannot exceed {limits.high[axis]:g}"
            if reached and self.rules.cut_short[0 if falling else 1, axis]:
                return End("domain", f"It stops at {place}, because {path} {rule}.")
            if reached:
                return End("bound", f"It reached the bound, at {place}.")
        if (abs(limits.clip(values) - values) > _BEYOND * (limits.high - limits.low)).any():
            return End("bound", f"It is beyond the bounds, at {place}.")
        return None

    def _end_by_shrinking(self, half: _Half, *, stuck: bool = False) -> End | None:
        """End the half at the bifurcation into which it is about to shrink, if it is."""
        points, events = half.path
        ending = end_ahead(self.curve, points[-1], stuck=stuck)
        if ending is None or not self.rules.limits.hold(
            self.curve.values(ending.bifurcation.point)
        ):
            return None
        half.path = Path(points=points, events=(*events, (len(points), ending.bifurcation)))
        half.end = ending.end
        return ending.end

    def _end_after_failure(self, half: _Half, error: Exception) -> End:
        if isinstance(error, HeldByRounding | PeriodTooLong):
            with contextlib.suppress(*FAILURES):
                end = self._end_by_shrinking(half, stuck=True)
                if end is not None:
                    return end
        tip = half.path.points[-1]
        end = self.curve.condition.end_at(self.curve, tip, stuck=True)
        if end is not None:
            return end
        place = self.curve.describe(tip)
        if isinstance(error, PeriodTooLong):
            return End("max_period", f"It stops at {place}. {error}")
        if isinstance(error, np.linalg.LinAlgError):
            advice = "Restart from its last point, with a smaller max_step."
            return End("failure", f"Its linear algebra failed beyond {place} ({error}). {advice}")
        if isinstance(error, ConvergenceError):
            if self.rules.limits.explain_failure(self.curve, tip):
                return End("bound", f"It stops at {place}, beside a bound at which it is singular.")
            if is_weakly_held(tip):
                return End(
                    "failure",
                    f"It failed beyond {place}, where an exponent is too near zero for Newton's "
                    "method. One cause is a weak pattern on a ring of many equal nodes, which is "
                    f"nearly free to shift; a `Ring` has no such limit. {error}",
                )
        return End("failure", f"It failed beyond {place}. {error}")
