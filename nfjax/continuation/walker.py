"""The two halves of a branch as they grow, each away from the start."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from .._errors import ConvergenceError
from ..curves.curve import FAILURES, Curve, HeldByRounding
from ..curves.point import BranchData, End, Point
from ..curves.spectra import is_loose, with_stability
from ..equations.ladder import fewest_steps
from .control import StepControl
from .degeneracies import DEGENERATE_KINDS
from .endings import collapse
from .events import is_mirror, turning_point
from .junctions import approach, leap
from .loops import closure
from .path import Path
from .stepping import Limits, advance
from .tracking import LAST_SAFETY, SAFETY, safe_step

UNFINISHED = End(
    "interrupted", "The run was interrupted. Pass the branch or its checkpoint to go on."
)
# Ends that no change of settings can undo.
_FINAL = ("hopf", "branch_point", "period_doubling", "closed", *DEGENERATE_KINDS)


class Rules(NamedTuple):
    limits: Limits
    # Whether each limit is the edge of the parameter's domain, and not the user's bound.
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
    # How many of the points have been given out, and how many come from a run that had ended.
    given: int = 0
    kept: int = 1


def _stop(curve: Curve, path: Path, rules: Rules) -> int | None:
    """Which of the events is the first in `stop_at`."""
    for number, (index, found) in enumerate(path.events):
        mirror = "mirror" in rules.stop_at and is_mirror(curve, path.points[index - 1], found)
        if mirror or found.kind in rules.stop_at:
            return number
    return None


class Walker:
    def __init__(self, curve: Curve, rules: Rules, halves: list[_Half], pins: dict[str, int]):
        self.curve, self.rules, self.halves = curve, rules, halves
        # The sizes that a resumed run has pinned, which its old points may not have.
        self._pins = pins
        self.control = StepControl(curve, rules.stability)

    @classmethod
    def begin(cls, curve: Curve, origin: Point, rules: Rules) -> "Walker":
        return cls(curve, rules, [_Half(Path((origin.reversed(),))), _Half(Path((origin,)))], {})

    @classmethod
    def resume(
        cls, branch: BranchData, curve: Curve, rules: Rules, pins: dict[str, int]
    ) -> "Walker":
        points, origin = branch.points, branch.origin
        events = [(index - origin, found) for index, found in branch.events]
        back = (points[origin].reversed(), *points[:origin][::-1])
        paths = [
            Path(back, tuple((1 - i, found) for i, found in events[::-1] if i <= 0)),
            Path(tuple(points[origin:]), tuple((i, found) for i, found in events if i > 0)),
        ]
        halves = []
        for path, end in zip(paths, branch.ends, strict=True):
            if path.is_event(-1) and _stop(curve, path, rules) is None:
                # No step can start from a bifurcation, so the last one is taken again.
                path = path.first(len(path.points) - 1)
            kept = len(path.points) - (end.kind == UNFINISHED.kind)
            halves.append(_Half(path, end if end.kind in _FINAL else UNFINISHED, kept=max(kept, 1)))
        return cls(curve, rules, halves, {name: pins[name] for name in curve.setting.pinned})

    def branch(self) -> BranchData:
        back, forth = (half.path for half in self.halves)
        origin, setting = len(back.points) - 1, self.curve.setting
        placed = [(origin + 1 - i, found) for i, found in back.events[::-1]]
        placed += [(origin + i, found) for i, found in forth.events]
        ends = self.halves[0].end, self.halves[1].end
        return BranchData(
            (*back.points[:0:-1], *forth.points), tuple(placed), ends, setting, origin
        )

    def stop(self) -> None:
        """End the run at the last point that was given out."""
        for half in self.halves:
            if half.end is UNFINISHED:
                half.path = half.path.first(half.given or len(half.path.points))
                half.end = End("stopped", "The callback stopped the run.")

    def catch_up(self) -> Iterator[Point]:
        """Give a resumed branch the stability that it lacks, and the events that this shows."""
        for half in self.halves[::-1] if self.rules.stability else ():
            index = 0
            while index < len(half.path.points):
                if half.path.points[index].logs is None:
                    try:
                        self._revisit(half, index)
                    except FAILURES:
                        points = half.path.points
                        self.control.doubts.append((points[max(index - 1, 0)], points[index]))
                    yield half.path.points[index]
                index += 1

    def _revisit(self, half: _Half, index: int) -> None:
        """Add the stability of one point, or of a new point before it if its step is too long."""
        points, events = half.path
        if not index:
            half.path = Path((with_stability(self.curve, points[0]), *points[1:]), events)
            return
        if half.path.is_event(index):
            return
        done = half.path.first(index).with_outlooks(self.curve)
        goal = self.control.examined(points[index], done.points[-1])
        point = self.control.cleared(done.points, [goal], LAST_SAFETY)
        done = done.extended(self.curve, point)
        added = int(point.x is not goal.x)
        # The events of the rest of a divided step stay until it is their turn.
        start, reached = done.points[-2], self.curve.distance(done.points[-2], point)
        rest = [
            (i + added, found)
            for i, found in events
            if i > index
            or (i == index and added and self.curve.distance(start, found.point) > reached)
        ]
        half.path = Path((*done.points, *points[index + 1 - added :]), (*done.events, *rest))

    def walk(self) -> Iterator[Point]:
        """Grow the half in which the parameter first rises, then the other.

        A point is given out once it is sure to stay, which is when the next one is known.
        """
        for half in self.halves[::-1]:
            half.given = len(half.path.points)
            while half.end is UNFINISHED:
                try:
                    if (end := self._reason_to_stop(half)) is None:
                        self._extend(half)
                    else:
                        half.end = end
                except FAILURES as error:
                    half.end = self._last_resort(half, error)
                while half.given < len(half.path.points) - (half.end is UNFINISHED):
                    half.given += 1
                    yield half.path.points[half.given - 1]

    def _last_resort(self, half: _Half, error: Exception) -> End:
        """The end of a half whose step has failed."""
        if isinstance(error, HeldByRounding):
            with contextlib.suppress(*FAILURES):
                if (end := self._shrunk(half, stuck=True)) is not None:
                    return end
        return self._failure(half.path.points[-1], error)

    def _failure(self, tip: Point, error: Exception) -> End:
        place = self.curve.describe(tip)
        if isinstance(error, np.linalg.LinAlgError):
            advice = "Restart from its last point, with a smaller max_step."
            return End("failure", f"Its linear algebra failed beyond {place} ({error}). {advice}")
        if isinstance(error, ConvergenceError) and self.rules.limits.is_beside(self.curve, tip):
            return End("bound", f"It stops at {place}, beside a bound at which it is singular.")
        if isinstance(error, ConvergenceError) and is_loose(tip):
            return End(
                "failure",
                f"It failed beyond {place}, where an exponent is too near zero for Newton's "
                "method. One cause is a weak pattern on a ring of many equal nodes, which is "
                f"nearly free to shift; a `Ring` has no such limit. {error}",
            )
        return End("failure", f"It failed beyond {place}. {error}")

    def _at_bound(self, tip: Point) -> End | None:
        curve, (low, high, _), place = self.curve, self.rules.limits, self.curve.describe(tip)
        for axis, (path, value) in enumerate(zip(curve.setting.paths, tip.values, strict=False)):
            rising = not tip.headings[axis] < 0
            if value >= high[axis] if rising else value <= low[axis]:
                rule = "cannot be negative" if low[axis] == 0 else "must stay positive"
                rule = f"cannot exceed {high[axis]:g}" if rising else rule
                if self.rules.cut_short[int(rising), axis]:
                    return End("domain", f"It stops at {place}, because {path} {rule}.")
                return End("bound", f"It reached the bound, at {place}.")
        values = curve.values(tip)
        if (abs(self.rules.limits.clip(values) - values) > 1e-3 * (high - low)).any():
            return End("bound", f"It is beyond the bounds, at {place}.")
        return None

    def _reason_to_stop(self, half: _Half) -> End | None:
        curve, rules, (points, events) = self.curve, self.rules, half.path
        tip, place = points[-1], curve.describe(points[-1])
        if (number := _stop(curve, half.path, rules)) is not None:
            found = events[number][1]
            return End("event", f"It met the {found.kind} at {curve.describe(found.point)}.")
        if (end := self._at_bound(tip)) is not None:
            return end
        if tip.period > rules.max_period:
            return End("max_period", f"The period passed {rules.max_period:.5g}, at {place}.")
        if (end := self._shrunk(half)) is not None:
            return end
        if len(points) > rules.max_steps:
            return End("max_steps", f"It took max_steps = {rules.max_steps} steps, to {place}.")
        return None

    def _shrunk(self, half: _Half, *, stuck: bool = False) -> End | None:
        """End the half at the bifurcation into which it is about to shrink, if it is."""
        points, events = half.path
        if (collapsed := collapse(self.curve, points[-1], stuck=stuck)) is None:
            return None
        found, end = collapsed
        if not self.rules.limits.hold(self.curve.values(found.point)):
            return None
        half.path, half.end = Path(points, (*events, (len(points), found))), end
        return end

    def _inside(self, tip: Point, goal: Point) -> Point:
        """`goal`, or if the step went out of bounds and came back, the point where it left."""
        curve, (low, high, _) = self.curve, self.rules.limits
        # A turn lies within a step's length of its ends, so only near a bound can it lie beyond.
        reach, values = (
            curve.distance(tip, goal) * abs(curve.slopes(tip)) * curve.scales,
            curve.values(tip),
        )
        for axis in np.flatnonzero((values <= low + reach) | (values >= high - reach)).tolist():
            turn = turning_point(curve, tip, goal, axis)
            if turn is not None and not low[axis] <= turn.point.values[axis] <= high[axis]:
                bound = float(np.clip(turn.point.values[axis], low[axis], high[axis]))
                guess = curve.at_value(tip, turn.point, bound, axis)
                goal = curve.land(guess, bound, axis)._replace(step=goal.step)
        return goal

    def _pinned(self, tip: Point) -> Point:
        """The last point, at the sizes that a resumed run has pinned."""
        resolution = tip.resolution._replace(**self._pins)
        if "steps" not in self._pins and resolution.steps < 4 * resolution.harmonics:
            resolution = resolution._replace(steps=fewest_steps(resolution.harmonics))
        return self.curve.resized(tip, resolution)

    def _accept(self, half: _Half, path: Path) -> None:
        """Take the longer path, as far as its first event in `stop_at`."""
        if (number := _stop(self.curve, path, self.rules)) is not None:
            index, found = path.events[number]
            path = Path((*path.points[:index], found.point), path.events[: number + 1])
        half.path = path

    def _extend(self, half: _Half) -> None:
        curve, limits = self.curve, self.rules.limits
        path = half.path.with_outlooks(curve) if self.rules.stability else half.path
        points = list(path.points)
        tip = self._pinned(points[-1])
        plain = curve.setting.locus is None
        if plain and (over := leap(curve, [*points[-2:-1], tip], limits)) is not None:
            self._accept(half, path.with_event(over.junction, over.beyond))
            # The paths of the exponents would never clear this step.
            half.kept = len(half.path.points)
            return
        if len(points) > 2:
            tip = tip._replace(step=safe_step(curve, points[-3:], tip.step))
        if plain:
            tip = tip._replace(step=min(tip.step, approach(curve, tip)))
        goal = advance(curve, points[-2] if len(points) > 1 else None, tip, limits)
        goal = self._inside(tip, goal)
        curve.require_symmetries(goal)
        closed = closure(curve, points, goal) if len(points) > 3 else None
        goal = self.control.examined(
            goal if closed is None else closed._replace(step=goal.step), tip
        )
        if len(points) > half.kept and self.control.was_too_long(points, goal):
            # The step before is taken back, and a shorter one is made in its place.
            path = path.first(len(points) - 1)
            point = self.control.cleared(path.points, [points[-1], goal], SAFETY)
        else:
            # With `stop_at`, any step can turn out to be the last.
            stops = set(self.rules.stop_at) - {"mirror"}
            stops = stops or (self.rules.stop_at and tip.heading * goal.heading < 0)
            last = stops or closed is not None or limits.touch(curve.values(goal))
            last = last or goal.period > self.rules.max_period
            last = last or len(points) >= self.rules.max_steps
            point = self.control.cleared(
                (*points[:-1], tip), [goal], LAST_SAFETY if last else SAFETY
            )
        self._accept(half, path.extended(curve, point))
        if closed is not None and half.path.points[-1].x is goal.x:
            for unfinished in [one for one in self.halves if one.end is UNFINISHED]:
                unfinished.end = End("closed", "The branch is a closed loop.")
