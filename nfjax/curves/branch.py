"""The result of a continuation in one parameter."""

import contextlib
import dataclasses
import itertools

import numpy as np
from jaxtyping import Bool, Float

from .._errors import ConvergenceError
from .._tables import by_direction
from ..interface.frame import rotates
from ..solutions.refine import refine
from ..solutions.results import AnySolution, Measure, as_given, frequencies_of
from ..solutions.solution import Solution
from .curve import Curve
from .event import Event
from .event_list import Events
from .growth import with_growth
from .no_condition import NoCondition
from .point import Bifurcation, BranchData, Point
from .result import CurveResult, event_label, read_value, verdict

# With less than this share of the expected amplitude, a solution has fallen onto the other branch.
_KEPT = 0.5


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Branch(CurveResult[AnySolution]):
    """A curve of steady states, orbits or tori, in order from one end to the other.

    `branch[i]` is the solution at point i, and a slice or a mask, as in `branch[branch.stable]`,
    gives a list of them. Only the coefficients of each drive are stored.

    Attributes:
        events: The bifurcations, in the same order.
        ends: Why it stops at its first and at its last point.
    """

    @property
    def path(self) -> str:
        """The name of the parameter."""
        return self._data.setting.path

    @property
    def parameter(self) -> Float[np.ndarray, " points"]:
        """The value of the parameter at each point."""
        return self._column("parameter")

    @property
    def period(self) -> Float[np.ndarray, " points"]:
        """The period at each point; NaN for steady states. For tori it is the first of the two."""
        return 1 / self.frequencies[:, 0] if self._has_tori else self._column("period")

    @property
    def _has_tori(self) -> bool:
        return self._points[0].resolution.is_torus

    @property
    def frequencies(self) -> Float[np.ndarray, "points 2"]:
        """The two frequencies of each torus. The second is NaN for orbits."""
        period = self._column("period")
        angle = self._data.setting.condition.second_angle(self._column("second_period"))  # pyright: ignore
        if angle is None:
            return np.stack([1 / period, np.nan * period], axis=1)
        return frequencies_of(period, angle)

    @property
    def rotation(self) -> Float[np.ndarray, " points"]:
        """The speed of each point's frame; 0 if the model has no such symmetry."""
        return self._column("rotation")

    @property
    def velocity(self) -> Float[np.ndarray, "points ..."]:
        """The velocity of each point's frame: a pair on a torus, and 0 at rest."""
        return as_given(self._velocities)

    @property
    def stable(self) -> Bool[np.ndarray, " points"]:
        """Whether each point is certainly stable. With `stability=False` every entry is masked."""
        stable = self.certain & (self.n_unstable == 0)
        all_unknown = (self.n_unstable < 0).all()
        return np.ma.masked_array(stable, True) if all_unknown else stable

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """The table of points, which `pandas.DataFrame` takes as it is."""
        table = {
            "period": self.period,
            "stable": self.stable,
            "n_unstable": self.n_unstable,
            "certain": self.certain,
            "error": self.error,
        }
        if self._has_tori:
            table["frequency_0"], table["frequency_1"] = self.frequencies.T
        if rotates(self.model):
            table["rotation"] = self.rotation
        if self._data.setting.velocity_unit is not None:
            table |= by_direction("velocity", self._velocities)
        table["points"] = self._column("resolution.points")
        table["harmonics"] = self._column("resolution.harmonics")
        name = "parameter" if self.path in table else self.path
        return {name: self.parameter, **table}

    def _item(self, index: int) -> AnySolution:
        return self._curve.result(self._points[index])

    def measure(self, function: Measure) -> Float[np.ndarray, "points ..."]:
        """`function(solution)` at each point, stacked along the first axis."""
        return np.array([np.asarray(function(solution)) for solution in self])

    def at(self, value: float) -> list[AnySolution]:
        """Every solution on the branch at one value of the parameter, converged, in order."""
        return list(map(self._data.setting.result, self._solutions_at(read_value(value))))

    def _solutions_at(self, value: float) -> list[Solution]:
        curve = self._curve
        data = self._data
        points = _points_and_events(data)
        solutions = []
        for _, guess, _ in self._passages(points, value):
            # At a fold or a branch point Newton's method is singular, and the guess is right.
            if any(np.array_equal(guess.x, event.point.x) for _, event in data.events):
                solutions.append(curve.solution(guess))
            else:
                solutions.append(refine(curve.solution(curve.land(guess, value)), data.setting.tol))
        for index, event in data.events:
            # Only the end at which a branch has shrunk away lies beyond its points.
            side = -1 if index else 0
            if index in (0, len(self)) and self.ends[side].kind == event.kind:
                tip = points[side]
                if (value - event.point.parameter) * (value - tip.parameter) < 0:
                    position = len(solutions) if index else 0
                    solutions.insert(position, _by_end(curve, tip, event, value))
        return solutions

    def _name(self) -> str:
        kind = "orbits" if self._data.periodic else "steady states"
        return f"Branch of {len(self)} {'tori' if self._has_tori else kind} in {self.path}"

    @property
    def _has_waves(self) -> bool:
        return not self._data.periodic and self._data.setting.velocity_unit is not None

    def _measure_name(self) -> str:
        if not self._has_waves:
            return "period"
        return "velocity" if self.model.domain.dim == 1 else "speed"

    def _rows(self, shown: list[int]) -> list[list[str]]:
        def row(label: str, point: Point, period: float, note: str) -> list[str]:
            velocity = point.velocity[: self.model.domain.dim]
            speed = velocity[0] if len(velocity) == 1 else np.linalg.norm(velocity)
            measure = speed if self._has_waves else period
            text = "" if np.isnan(measure) else f"{measure:.7g}"
            return [label, f"{point.parameter:.7g}", text, note]

        def name(event: Event) -> str:
            times = f" (multiplicity {event.multiplicity})" if event.multiplicity > 1 else ""
            return event_label(event.kind, event.certain).upper() + times

        periods = self.period
        rows = []
        for index in range(len(self) + 1):
            here = (event for event in self.events if event.index == index)
            rows += [row("*", event._found.point, event.period, name(event)) for event in here]
            if index in shown:
                point = self._points[index]
                rows.append(row(str(index), point, periods[index], verdict(point)))
        return rows


def wrap_branch(data: BranchData) -> Branch:
    def as_event(index: int, found: Bifurcation) -> Event:
        # A branch of tori can end on an orbit.
        is_torus = found.point.resolution.is_torus
        setting = data.setting if is_torus else data.setting._replace(condition=NoCondition())
        return Event(index, found, setting)

    first, last = data.ends
    return Branch(
        events=Events(as_event(index, event) for index, event in data.events),
        ends=(
            with_growth(first, data.points[::-1], data.setting),
            with_growth(last, data.points, data.setting),
        ),
        _data=data,
        _points=data.points,
    )


def unwrap_branch(branch: Branch) -> BranchData:
    return branch._data


def _points_and_events(data: BranchData) -> list[Point]:
    """A branch's points, with those of the events that lie between them."""
    points = list(data.points)
    for index, event in reversed(data.events):
        if 0 < index < len(data.points):
            points.insert(index, event.point)
    # An end at an event of `stop_at` stands there twice.
    return points[:1] + [b for a, b in itertools.pairwise(points) if not np.array_equal(a.x, b.x)]


def _by_end(curve: Curve, tip: Point, end: Bifurcation, value: float) -> Solution:
    """The solution at a value between the last point and the end that the branch shrinks into.

    What vanishes there goes as the square root of the distance left, and all else as that distance.
    """
    vanishing = curve.turning_part(tip)
    if tip.resolution.periodic:
        harmonics = curve.harmonic_numbers(tip)
        vanishing = harmonics % 2 == 1 if end.kind == "period_doubling" else harmonics > 0
    if end.kind == "torus":
        sizes = [np.linalg.norm(tip.x[one]) for one in (vanishing, curve.angle_part(tip))]
        is_free = bool(curve.symmetries.in_angle)
        if is_free and (sizes[1] < sizes[0] or not curve.symmetries.in_time):
            vanishing = curve.angle_part(tip)
    share = (value - end.point.parameter) / (tip.parameter - end.point.parameter)
    remainder = np.sqrt(share) * vanishing * tip.x
    exact = curve.correct(tip, exact=True)
    smooth = tip.x + (value - tip.parameter) / exact.parameter_rate * exact.tangent
    guess = tip._replace(x=np.where(vanishing, remainder, smooth))
    with contextlib.suppress(ConvergenceError):
        point = curve.land(guess, value)
        if np.linalg.norm(point.x[vanishing]) > _KEPT * np.linalg.norm(remainder):
            return refine(curve.solution(point), curve.setting.tol)
    # Within its own error of the end, the discretised branch may not reach the value. Holding the
    # amplitude instead gives a solution whose parameter is off by no more than that error.
    point = curve.correct(guess._replace(tangent=remainder / curve.length(remainder, guess.x)))
    if not abs(point.parameter - value) < curve.setting.tol * curve.size(value):
        raise ConvergenceError(
            f"The solution at {curve.setting.path} = {value:.10g} is too near the {end.kind} at "
            "the branch's end to be found. Follow the branch with a smaller tol, and no pins."
        )
    return curve.solution(point.moved(parameter=value))
