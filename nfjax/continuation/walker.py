"""The two halves of a branch as they grow, each away from the start."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._errors import ConvergenceError
from ..solutions.accuracy import fewest_steps
from .branch import Branch, End, Event
from .curve import Curve, Point
from .endings import closure, collapse, land
from .events import Found, crossings, singular_point, turning_point
from .stability import with_stability
from .stepping import Limits, advance

UNFINISHED = End(
    "interrupted", "The run was interrupted. Pass the branch or its checkpoint to go on."
)
# Ends that no change of settings can undo.
_FINAL = ("hopf", "period_doubling", "closed")


class Rules(NamedTuple):
    limits: Limits
    # Whether the lower limit is the edge of the parameter's domain, and not the user's bound.
    cut_short: bool
    max_period: float
    max_steps: int
    stability: bool


@dataclasses.dataclass
class _Half:
    points: list[Point]
    # Each with the number of this half's points that come before it.
    events: list[tuple[int, Found]]
    end: End = UNFINISHED


class Walker:
    def __init__(self, curve: Curve, rules: Rules, halves: list[_Half]):
        self.curve, self.rules, self.halves = curve, rules, halves
        self._pins: dict[str, int] = {}

    @classmethod
    def begin(cls, curve: Curve, origin: Point, rules: Rules) -> "Walker":
        return cls(curve, rules, [_Half([origin.reversed()], []), _Half([origin], [])])

    @classmethod
    def resume(cls, branch: Branch, curve: Curve, rules: Rules, pins: dict[str, int]) -> "Walker":
        points, origin = branch._points, branch._origin
        events = [(event.index - origin, event._found) for event in branch.events]
        back = [points[origin].reversed(), *points[:origin][::-1]]
        halves = [
            _Half(back, [(1 - i, found) for i, found in events[::-1] if i <= 0]),
            _Half(list(points[origin:]), [(i, found) for i, found in events if i > 0]),
        ]
        for half, end in zip(halves, branch.ends, strict=True):
            half.end = end if end.kind in _FINAL else UNFINISHED
        walker = cls(curve, rules, halves)
        walker._pins = {name: pins[name] for name in curve.setting.pinned}
        return walker

    def branch(self) -> Branch:
        back, forth = self.halves
        origin, setting = len(back.points) - 1, self.curve.setting
        # An interruption can fall between adding a step's events and adding its point.
        events = [
            [
                (i, found)
                for i, found in half.events
                if i < len(half.points) or half.end.kind in _FINAL
            ]
            for half in self.halves
        ]
        placed = [(origin + 1 - i, found) for i, found in events[0][::-1]]
        placed += [(origin + i, found) for i, found in events[1]]
        return Branch(
            tuple(Event(index, found, setting) for index, found in placed),
            (back.end, forth.end),
            (*back.points[:0:-1], *forth.points),
            setting,
            origin,
        )

    def halt(self, kind: str, message: str) -> None:
        for half in self.halves:
            half.end = End(kind, message) if half.end is UNFINISHED else half.end

    def walk(self) -> Iterator[Point]:
        """Grow the half in which the parameter first rises, then the other."""
        for half in self.halves[::-1]:
            while half.end is UNFINISHED:
                if (end := self._reason_to_stop(half)) is not None:
                    half.end = end
                    break
                try:
                    point = self._extend(half)
                except ConvergenceError as error:
                    half.end = End(
                        "failure", f"It failed beyond {self._at(half.points[-1])}. {error}"
                    )
                else:
                    yield point

    def _at(self, point: Point) -> str:
        return f"{self.curve.setting.path} = {point.parameter:.7g}"

    def _reason_to_stop(self, half: _Half) -> End | None:
        tip, (low, high, _), path = half.points[-1], self.rules.limits, self.curve.setting.path
        if tip.parameter <= low and tip.tangent[-1] < 0 and self.rules.cut_short:
            rule = "cannot be negative" if low == 0 else "must stay positive"
            return End("domain", f"It stops at {self._at(tip)}, because {path} {rule}.")
        if tip.parameter <= low if tip.tangent[-1] < 0 else tip.parameter >= high:
            return End("bound", f"It reached the bound, at {self._at(tip)}.")
        if not low - 1e-3 * (high - low) <= tip.parameter <= high + 1e-3 * (high - low):
            return End("bound", f"It is beyond the bounds, at {self._at(tip)}.")
        if tip.period > self.rules.max_period:
            return End(
                "max_period", f"The period passed {self.rules.max_period:.5g}, at {self._at(tip)}."
            )
        found = collapse(self.curve, tip)
        if found is not None and low <= found.point.parameter <= high:
            half.events.append((len(half.points), found))
            fate = (
                "shrank to a Hopf point"
                if found.kind == "hopf"
                else "merged with one of half its period"
            )
            return End(found.kind, f"The orbit {fate} at {self._at(found.point)}.")
        if len(half.points) > self.rules.max_steps:
            return End(
                "max_steps",
                f"It took max_steps = {self.rules.max_steps} steps, to {self._at(tip)}.",
            )
        return None

    def _tip(self, half: _Half) -> Point:
        """The last point, at the sizes that a resumed run has pinned."""
        tip = half.points[-1]
        resolution = tip.resolution._replace(**self._pins)
        if "steps" not in self._pins and resolution.steps < 4 * resolution.harmonics:
            resolution = resolution._replace(steps=fewest_steps(resolution.harmonics))
        return self.curve.resized(tip, resolution)

    def _extend(self, half: _Half) -> Point:
        curve, limits, tip = self.curve, self.rules.limits, self._tip(half)
        before = half.points[-2] if len(half.points) > 1 else None
        point = advance(curve, before, tip, limits)
        turn = turning_point(curve, tip, point)
        if turn is not None and not limits.low <= turn.point.parameter <= limits.high:
            # The step went out of bounds and came back.
            bound = float(np.clip(turn.point.parameter, limits.low, limits.high))
            point = land(curve, curve.at_value(tip, turn.point, bound), bound)._replace(
                step=point.step
            )
            turn = None
        closed = closure(curve, half.points[0], tip, point) if len(half.points) > 3 else None
        if closed is not None:
            point, turn = closed._replace(step=point.step), turning_point(curve, tip, closed)
        count = len(half.points)
        events = [] if turn is None else [(count, turn)]
        if self.rules.stability:
            point = with_stability(curve, point, persist=tip.certain)
            events += self._crossings(half, point, turn)
        elif turn is None and (found := singular_point(curve, tip, point)) is not None:
            events.append((count, found))
        if events:
            half.events = sorted(
                half.events + events,
                key=lambda event: (
                    event[0],
                    self._distance(half.points[event[0] - 1], event[1].point),
                ),
            )
        half.points.append(point)
        if closed is not None:
            self.halt("closed", "The branch is a closed loop.")
        return point

    def _crossings(self, half: _Half, point: Point, turn: Found | None) -> list[tuple[int, Found]]:
        """The crossings since the last point whose stability was certain, if that is near."""
        count = len(half.points)
        last = next(
            (i for i in range(count - 1, max(count - 5, -1), -1) if half.points[i].certain), None
        )
        if last is None or not point.certain:
            return []
        if last < count - 1 and half.points[last].n_unstable == point.n_unstable:
            return []
        stretch = [*half.points[last:], point]
        turns = [*half.events, *([] if turn is None else [(count, turn)])]
        folds = {i for i, found in turns if found.kind == "fold"}
        return [
            (i, found)
            for i, a, b in zip(range(last + 1, count + 1), stretch, stretch[1:], strict=False)
            for found in crossings(self.curve, a, b, i in folds)
        ]

    def _distance(self, a: Point, b: Point) -> float:
        return self.curve.length(self.curve.resized(b, a.resolution).x - a.x, a.x)
