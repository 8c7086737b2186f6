"""What tells one kind of curve from another.

Every point of a curve is a solution of the field equation. A `Condition` is what the point must
meet besides: nothing on a branch (`no_condition.py`), and to have a critical exponent on a curve of
bifurcations (`critical_condition.py`). Each extra equation frees one more parameter.

A branch of tori (`torus_condition.py`) needs no extra equation, but has events and ends of its own.
A curve of homoclinic orbits (`homoclinic_condition.py`) holds the period fixed.

The corrector, the steps and their control reach a condition through these methods alone. A new
kind of curve is a new subclass, with an entry in `storage/conditions.py` for what it saves. A
condition holds no state, so one object can serve any number of curves.
"""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..equations.accuracy import Defects
from ..equations.newton import Root
from ..equations.system import Problem
from ..interface.inputs import SecondAngle
from .point import Bifurcation, Coordinates, End, Point, Saddle

if TYPE_CHECKING:
    from .curve import Curve
    from .geometry import Geometry


class VanishingPart(NamedTuple):
    """Unknowns that are on their way to `goal`, where the curve ends.

    All the other unknowns are even functions of the distance that is left.
    """

    kind: str
    chosen: Bool[np.ndarray, " unknowns"]
    goal: float = 0.0
    # The relative size of what is left.
    size: float = np.nan
    # The length of curve in which it vanishes at its present rate.
    distance: float = np.nan


class Ending(NamedTuple):
    """The bifurcation in which a curve comes to an end by itself."""

    bifurcation: Bifurcation
    end: End


class Truncation(NamedTuple):
    """What it costs to put an orbit of finite period in the place of a homoclinic one."""

    # The relative error in the parameters.
    error: float
    # The period to take next. It is longer than the point's own if that will not do.
    period: float
    saddle: Saddle | None


class Leap(NamedTuple):
    """A step over a bifurcation that no ordinary step can pass."""

    beyond: Point
    junction: Bifurcation


class Condition(abc.ABC):
    """The extra equations of a curve, with the events and the ends that go with them.

    The defaults add nothing. A subclass must be hashable, since an `Event` carries it through `jit`
    as static data.
    """

    # The kinds of event that `stop_at` may name.
    stop_kinds: ClassVar[tuple[str, ...]]
    # The kinds of `End` that no change of settings can undo, besides a closed loop.
    final_ends: ClassVar[tuple[str, ...]]
    # The end is looked for once a vanishing part has fallen to this relative size.
    size_near_end: ClassVar[float]
    # Whether the equations can turn singular for good, as at the tip of an Arnold tongue.
    may_turn_singular: ClassVar[bool] = False
    # Whether the step control follows the slopes, so that no step passes two turns of a parameter.
    watches_turns: ClassVar[bool] = True
    # The share of the tolerance that is left to the resolution. The rest is for the `truncation`.
    share_of_resolution: ClassVar[float] = 1.0

    @property
    @abc.abstractmethod
    def follows(self) -> str:
        """What each point is, such as "solution" or "fold"."""

    # The unknowns.

    @property
    def extra_parameters(self) -> dict[str, float]:
        """The path of each further parameter, with the change that counts as a length of 1."""
        return {}

    @property
    def codimension(self) -> int:
        """The codimension of the curve's points. That of its events is higher by one."""
        return len(self.extra_parameters)

    def frequency_unit(self, x: Coordinates) -> float:
        """The change in the frequency that counts as a length of 1, near `x`."""
        return 1.0

    def second_angle(self, period: float) -> SecondAngle | None:
        """That of a point with this second period, if the points are tori."""
        return None

    # The equations.

    def add_equations(self, curve: "Curve", guess: Point, problem: Problem) -> Problem:
        """Add the extra equations to the problem that Newton's method solves from `guess`."""
        return problem

    def add_defects(self, curve: "Curve", point: Point, defects: Defects) -> Defects:
        """Add the discretisation's defects in the extra equations, for the error estimate."""
        return defects

    @abc.abstractmethod
    def complete(self, curve: "Curve", point: Point, problem: Problem, root: Root) -> Point:
        """Give a point that has just been solved for the test functions that its events need."""

    def truncation(self, curve: "Curve", point: Point, tol: float) -> Truncation | None:
        """That of a solved point, if its period stands for an infinite one. It may reach `tol`."""
        return None

    def with_period(self, curve: "Geometry", point: Point, period: float) -> Point:
        """The same point with another period, if that is only a size of its resolution."""
        return point

    # The events.

    def stability(self, curve: "Curve", point: Point, persist: bool) -> Point | None:
        """The point with its stability, if that does not come from its own multipliers."""
        return None

    def critical_exponents(self, point: Point) -> tuple[complex, ...]:
        """The exponents that the equations hold on the boundary. Spectra leave them out."""
        return ()

    def test_values(self, point: Point) -> Float[np.ndarray, " tests"]:
        """The test functions that the step control follows, besides slopes and exponents."""
        return np.zeros(0)

    @abc.abstractmethod
    def spectral_kinds(self, periodic: bool) -> tuple[str, ...]:
        """The kinds of event that are not found without the spectrum."""

    @abc.abstractmethod
    def crossings(self, curve: "Curve", a: Point, b: Point) -> list[Bifurcation]:
        """Locate the events at which the number of unstable exponents changes from `a` to `b`."""

    @abc.abstractmethod
    def sign_changes(self, curve: "Curve", a: Point, b: Point) -> list[Bifurcation]:
        """Locate the events at which a slope or a test function changes sign from `a` to `b`."""

    def longest_step(self, curve: "Curve", tip: Point) -> float:
        """The longest step from `tip` that stops short of an event that needs a `leap`."""
        return np.inf

    def leap(
        self, curve: "Curve", before: Point, tip: Point, step_by: Callable[[float], Point]
    ) -> Leap | None:
        """Step over such an event if one is just ahead. `step_by(length)` steps from `tip`."""
        return None

    # The ends.

    def end_at(self, curve: "Curve", point: Point, stuck: bool) -> End | None:
        """Why the curve can go no further than `point`, if so. `stuck` says a step failed."""
        return None

    def vanishing_parts(self, curve: "Curve", point: Point) -> list[VanishingPart]:
        """The extra unknowns that end the curve if they reach a certain value."""
        return []

    @abc.abstractmethod
    def locate_end(self, curve: "Curve", point: Point, part: VanishingPart) -> Ending:
        """Locate the end just beyond `point`, where `part` is gone, or raise `ConvergenceError`."""
