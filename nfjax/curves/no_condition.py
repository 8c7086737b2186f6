"""A branch: a curve in one parameter, whose points need only be solutions."""

import dataclasses
from collections.abc import Callable

from ..equations.krylov import KrylovInverse
from ..equations.newton import Root
from ..equations.system import Problem
from .condition import Condition, Ending, Leap, VanishingPart
from .curve import Curve
from .detection import bifurcations, endings, junctions
from .point import Bifurcation, Point
from .synchrony import is_uniform


@dataclasses.dataclass(frozen=True)
class NoCondition(Condition):
    """No extra equations. The events are the bifurcations of codimension one."""

    stop_kinds = (*bifurcations.KINDS, "mirror")
    final_ends = ("hopf", "branch_point", "period_doubling")
    # The end is extrapolated from one point, so that point must be close to it.
    size_near_end = 1e-2

    @property
    def follows(self) -> str:
        return "solution"

    def complete(self, curve: Curve, point: Point, problem: Problem, root: Root) -> Point:
        """Add the Jacobian's determinant, which changes sign at a branch point."""
        steady = not point.resolution.periodic
        if steady and isinstance(root.inverse, KrylovInverse) and is_uniform(curve, point):
            layout = curve.layout(point.resolution)
            sign, log_size = root.inverse.determinant_by_waves(layout.drives, layout.size)
        else:
            sign, log_size = root.inverse.determinant()
        return point._replace(det_sign=sign, det_log=log_size)

    def spectral_kinds(self, periodic: bool) -> tuple[str, ...]:
        # A branch of orbits meets a Hopf point only as its end, which needs no multipliers.
        return ("torus", "period_doubling") if periodic else ("torus", "period_doubling", "hopf")

    def crossings(self, curve: Curve, a: Point, b: Point) -> list[Bifurcation]:
        return bifurcations.crossings(curve, a, b)

    def sign_changes(self, curve: Curve, a: Point, b: Point) -> list[Bifurcation]:
        """Locate a turn of the parameter, and without spectra a zero of the determinant."""
        events = []
        turn = bifurcations.turning_point(curve, a, b)
        if turn is not None:
            events.append(junctions.turn_or_junction(curve, a, b, turn))
        lacks_spectrum = a.spectrum is None or b.spectrum is None
        if lacks_spectrum and (turn is None or turn.kind == "fold"):
            events += bifurcations.singular_points(curve, a, b)
        return events

    def longest_step(self, curve: Curve, tip: Point) -> float:
        return junctions.approach(curve, tip)

    def leap(
        self, curve: Curve, before: Point, tip: Point, step_by: Callable[[float], Point]
    ) -> Leap | None:
        return junctions.leap(curve, before, tip, step_by)

    def locate_end(self, curve: Curve, point: Point, part: VanishingPart) -> Ending:
        return endings.branch_end(curve, point, part)
