"""Shortening a step until it is clear that no bifurcation hides in it."""

from collections.abc import Sequence

from .._errors import ConvergenceError
from ..curves.curve import Curve
from ..curves.point import Point
from ..curves.spectra import with_stability
from .stepping import shortest_step, widest_change
from .tracking import SAFETY, Verdict, judge

# How often one step is halved for the sake of the spectrum, before that is given up.
_HALVINGS = 8
# A mere suspicion is followed down to this many times the shortest step, which is about 0.005.
_ROUGH = 5e4
# After a halved step the next is this much longer, since twice the length has just failed.
_REGROWTH = 1.5
# After a step that could not be cleared it is this much longer, so that a run does not crawl on
# where shorter steps are of no use.
_ESCAPE = 4.0


class StepControl:
    def __init__(self, curve: Curve, stability: bool):
        self.curve, self.stability = curve, stability
        # The ends of each step within which a bifurcation may have been missed.
        self.doubts: list[tuple[Point, Point]] = []

    def examined(self, point: Point, before: Point) -> Point:
        if not self.stability:
            return point
        return with_stability(self.curve, point, persist=before.certain)

    def _judge(
        self, behind: Sequence[Point], ahead: Sequence[Point], safety: float
    ) -> Verdict | None:
        """The step from the last of `behind` to the first of `ahead`, if a third point is known."""
        # Only points with a spectrum can tell how it bends. A step that lacks one goes without.
        spectral = (
            self.stability and behind[-1].outlook is not None and ahead[0].outlook is not None
        )
        before, after = (
            [point for point in beside if point.outlook is not None or not spectral]
            for beside in (behind[-3:-1], ahead[1:2])
        )
        if after:
            # With a point on each side the usual safety is enough, even for a last step.
            before, safety = before[-1:], SAFETY
        known = [*before, behind[-1], ahead[0], *after]
        return judge(self.curve, known, len(before), safety) if len(known) > 2 else None

    def was_too_long(self, points: Sequence[Point], goal: Point) -> bool:
        """Whether `goal` shows that the last step was too long after all."""
        doubted = any(end.x is points[-1].x for _, end in self.doubts)
        if doubted or (self.stability and not points[-1].certain):
            return False
        return self._judge(points[:-1], [points[-1], goal], SAFETY) == Verdict.UNCLEAR

    def cleared(self, points: Sequence[Point], ahead: list[Point], safety: float) -> Point:
        """The first of `ahead`, or a point on the way, such that the step hides no bifurcation."""
        curve, tip, goal, verdict = self.curve, points[-1], ahead[0], None
        for halvings in range(_HALVINGS + 1):
            # The steps of a run without stability may not have respected a delay's phase.
            change = abs(curve.values(ahead[0]) - curve.values(tip))
            short = (change < 2 * widest_change(curve, tip)).all()
            verdict = self._judge(points, ahead, safety) if short else Verdict.UNCLEAR
            length = curve.distance(tip, ahead[0])
            least = shortest_step(curve, tip) * (_ROUGH if verdict == Verdict.SUSPECT else 1)
            spent = length < least or halvings == _HALVINGS
            # With no verdict, a step this short is the first, to a bound right beside the start.
            if verdict == Verdict.CLEAR or (spent and verdict != Verdict.UNCLEAR):
                return goal if ahead[0] is goal else ahead[0]._replace(step=_REGROWTH * length)
            if spent or (middle := self._middle(tip, ahead[0])) is None:
                break
            ahead.insert(0, middle)
        if verdict == Verdict.SUSPECT:
            return goal
        self.doubts.append((tip, goal))
        return goal._replace(certain=False, step=_ESCAPE * goal.step)

    def _middle(self, a: Point, b: Point) -> Point | None:
        curve = self.curve
        # Too long a step may have turned over the null vectors at `b`, so those of `a` go on.
        guess = curve.between(a, b, 0.5)
        guess = guess._replace(borders=curve.resized(a, guess.resolution).borders)
        try:
            middle = curve.correct(curve.refine(guess))
        except ConvergenceError:
            return None
        return self.examined(middle, a)
