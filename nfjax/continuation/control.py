"""Shortening a step until it is clear that no bifurcation hides in it."""

from collections.abc import Sequence
from typing import NamedTuple

from .._errors import ConvergenceError
from ..curves.curve import Curve
from ..curves.point import Point
from ..curves.spectra import with_stability
from .stepping import shortest_step, widest_change
from .tracking import SAFETY, Verdict, judge

# How often one step is halved for the sake of the spectrum, before that is given up.
_HALVINGS = 8
# A mere suspicion is followed down to this many times the shortest step, which is about 0.005.
_SHORTEST_SUSPECT = 5e4
# After a halved step the next is this much longer, since twice the length has just failed.
_REGROWTH = 1.5
# After a step that could not be cleared it is this much longer, so that a run does not crawl on
# where shorter steps are of no use.
_ESCAPE = 4.0


class Step(NamedTuple):
    start: Point
    end: Point


class StepControl:
    """Gives new points their spectra, and halves the steps that `judge` does not pass."""

    def __init__(self, curve: Curve, stability: bool):
        self.curve = curve
        self.stability = stability
        # The steps within which a bifurcation may have been missed.
        self.uncleared: list[Step] = []

    def examined(self, point: Point, before: Point) -> Point:
        """Add the point's stability, if the run asks for it."""
        if not self.stability:
            return point
        return with_stability(self.curve, point, persist=before.certain)

    def ends_uncleared_step(self, point: Point) -> bool:
        return any(step.end.x is point.x for step in self.uncleared)

    def _judge(
        self, behind: Sequence[Point], ahead: Sequence[Point], safety: float
    ) -> Verdict | None:
        """Judge the step from the last of `behind` to the first of `ahead`, if a third is known."""
        start = behind[-1]
        end = ahead[0]
        before = list(behind[-3:-1])
        after = list(ahead[1:2])
        if self.stability and start.spectrum is not None and end.spectrum is not None:
            # Only points with a spectrum can tell how the exponents' paths bend.
            before = [point for point in before if point.spectrum is not None]
            after = [point for point in after if point.spectrum is not None]
        if after:
            # With a point on each side the usual safety is enough, even for a last step.
            before = before[-1:]
            safety = SAFETY
        if not before and not after:
            return None
        return judge(self.curve, [*before, start, end, *after], len(before), safety)

    def was_too_long(self, points: Sequence[Point], goal: Point) -> bool:
        """Whether `goal` shows that the last step was too long after all."""
        tip = points[-1]
        if self.ends_uncleared_step(tip) or (self.stability and not tip.certain):
            return False
        return self._judge(points[:-1], [tip, goal], SAFETY) == Verdict.UNCLEAR

    def cleared(self, points: Sequence[Point], ahead: Sequence[Point], safety: float) -> Point:
        """Find an end for the step from the last of `points` such that it hides no bifurcation.

        That is the first of `ahead`, or a point on the way to it. If no halving helps, the whole
        step is taken and is noted as uncleared. So a step that is taken back never returns as it
        was, which would repeat for ever.
        """
        curve = self.curve
        tip = points[-1]
        goal = ahead[0]
        for halvings in range(_HALVINGS + 1):
            end = ahead[0]
            # The steps of a run without stability may not have respected a delay's phase.
            change = abs(curve.values(end) - curve.values(tip))
            is_short = (change < 2 * widest_change(curve, tip)).all()
            verdict = self._judge(points, ahead, safety) if is_short else Verdict.UNCLEAR
            length = curve.distance(tip, end)
            shortest = shortest_step(curve, tip)
            if verdict == Verdict.SUSPECT:
                shortest *= _SHORTEST_SUSPECT
            is_last_try = length < shortest or halvings == _HALVINGS
            taken = goal if end is goal else end._replace(step=_REGROWTH * length)
            # With no verdict, a step this short is the first, to a bound right beside the start.
            if verdict == Verdict.CLEAR or (is_last_try and verdict != Verdict.UNCLEAR):
                return taken
            middle = None if is_last_try else self._middle(tip, end)
            if middle is None:
                if verdict == Verdict.SUSPECT:
                    return taken
                break
            ahead = [middle, *ahead]
        self.uncleared.append(Step(start=tip, end=goal))
        return goal._replace(certain=False, step=_ESCAPE * goal.step)

    def _middle(self, a: Point, b: Point) -> Point | None:
        """The solution half way between two points, unless Newton's method fails there."""
        curve = self.curve
        guess = curve.between(a, b, 0.5)
        # Too long a step may have turned over the null vectors at `b`, so those of `a` go on.
        guess = guess._replace(borders=curve.resized(a, guess.resolution).borders)
        try:
            middle = curve.correct(curve.refine(guess))
        except ConvergenceError:
            return None
        return self.examined(middle, a)
