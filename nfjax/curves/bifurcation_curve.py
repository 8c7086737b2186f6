"""The result of a continuation in two parameters."""

import dataclasses

import numpy as np
from jaxtyping import Float

from .._errors import suggestion
from ..equations.resolution import Resolution
from ..equations.unknowns import unpack
from .critical_condition import locus_of
from .criticality import hopf_criticality
from .curve import Curve
from .event import Event
from .event_list import Events
from .homoclinic_condition import HomoclinicCondition
from .no_condition import NoCondition
from .point import TURN, Bifurcation, BranchData, Point, Setting
from .result import CurveResult, event_label, read_value, verdict

# At these ends of a curve of orbits, the orbits have shrunk to a steady state.
_STEADY_ENDS = ("bautin", "zero_hopf", "double_hopf", "bogdanov_takens")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class BifurcationCurve(CurveResult[Event]):
    """A curve of bifurcations in two parameters, in order from one end to the other.

    Its points include those of codimension two, and those at which a parameter turns back.
    `curve[i]` is the `Event` at point i. A slice or a mask gives a list of them.

    Attributes:
        events: The points of codimension two, in the same order. Each is the point at its `index`.
        ends: Why it stops at its first and at its last point.
    """

    @property
    def kind(self) -> str:
        """The kind of the bifurcation that it follows."""
        return self._data.setting.condition.follows

    @property
    def parameters(self) -> dict[str, Float[np.ndarray, " points"]]:
        """The values of the two parameters at each point, by path."""
        return dict(zip(self._data.setting.paths, self._column("values").T, strict=True))

    @property
    def period(self) -> Float[np.ndarray, " points"]:
        """The orbit's period; on a Hopf curve, that of the orbit born there. Otherwise NaN.

        On a curve of homoclinic orbits it is that of the long orbit which stands for each.
        """
        if self._data.periodic:
            return np.exp([unpack(point.x).log_period for point in self._points])
        if self.kind != "hopf":
            return np.full(len(self), np.nan)
        # The frequency is zero at a Bogdanov-Takens point.
        with np.errstate(divide="ignore"):
            return 2 * np.pi / self._column("frequency")

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """The table of points, which `pandas.DataFrame` takes as it is."""
        table = {
            "period": self.period,
            "n_unstable": self.n_unstable,
            "certain": self.certain,
            "error": self.error,
        }
        if self.kind == "hopf":
            table["lyapunov"] = np.array([_lyapunov(point) for point in self._points])
        elif self.kind == "torus":
            table["angle"] = self._column("frequency")
        kinds = {event.index: event.kind for event in self.events}
        table["event"] = np.array([kinds.get(index, "") for index in range(len(self))])
        parameters = {
            f"parameter {path}" if path in table else path: values
            for path, values in self.parameters.items()
        }
        return parameters | table

    def _item(self, index: int) -> Event:
        for event in self.events:
            if event.index == index:
                return event
        return event_at(self._data.setting, self._points[index], index)

    def at(self, path: str, value: float) -> list[Event]:
        """Every bifurcation on the curve at one value of either parameter, converged, in order.

        Each event's `parameter` is the other one, and its `parameters` has both.
        """
        setting = self._data.setting
        paths = setting.paths
        if path not in paths:
            raise ValueError(f"The curve has no parameter {path!r}. {suggestion(str(path), paths)}")
        value = read_value(value)
        axis = paths.index(path)
        events = []
        for index, point, interpolated in self._passages(self._points, value, axis):
            if interpolated:
                point = self._curve.land(point, value, axis)
            events.append(event_at(setting, point, index, held=axis))
        return events

    def _name(self) -> str:
        return f"Curve of {len(self)} {self.kind} bifurcations"

    def _rows(self, shown: list[int]) -> list[list[str]]:
        names = {event.index: event_label(event.kind, event.certain) for event in self.events}
        rows = []
        for index, period in zip(shown, self.period[shown], strict=True):
            point = self._points[index]
            numbers = [f"{x:.7g}" if np.isfinite(x) else "" for x in (*point.values, period)]
            if index in names:
                note = names[index].upper()
            else:
                criticality = hopf_criticality(_lyapunov(point)) if self.kind == "hopf" else None
                note = ", ".join(filter(None, [verdict(point), criticality]))
            rows.append([str(index), *numbers, note])
        return rows


def _lyapunov(point: Point) -> float:
    return np.nan if point.test_functions is None else point.test_functions.lyapunov


def event_at(setting: Setting, point: Point, index: int = 0, held: int = 1) -> Event:
    """A point of a curve as `continue_branch` finds it, in the parameter that is not `held`."""
    is_homoclinic = isinstance(setting.condition, HomoclinicCondition)
    free = 1 - held
    scale = setting.scales[free]
    branch_setting = setting._replace(
        model=setting.model_at(*point.values),
        path=setting.paths[free],
        parameter_scale=scale,
        condition=NoCondition(),
    )
    branch_point = Point(
        x=point.moved(parameter=point.values[free], second=0.0, frequency=0.0).x,
        tangent=unpack(np.zeros_like(point.x))._replace(parameter=np.array(scale)).pack(),
        resolution=point.resolution,
        error=point.error,
    )
    bifurcation = Bifurcation(
        kind=setting.condition.follows,
        point=branch_point,
        log=1j * point.frequency,
        multiplicity=1 if is_homoclinic else locus_of(setting).multiplicity,
    )
    return Event(index, bifurcation, branch_setting, _held=(setting.paths[held],))


def _as_event(data: BranchData, bifurcation: Bifurcation, index: int) -> Event:
    if not data.periodic or bifurcation.kind not in _STEADY_ENDS:
        return Event(index, bifurcation, data.setting)
    curve = Curve(data.setting, periodic=True)
    point = curve.resized(
        bifurcation.point, Resolution.constant(bifurcation.point.resolution.points)
    )
    if isinstance(curve.condition, HomoclinicCondition):
        curve = curve.condition.fold_curve(curve)
    return Event(index, bifurcation._replace(point=point), curve.setting)


def _with_verdict(bifurcation: Bifurcation, beside: tuple[Point, ...]) -> Point:
    """A turn has the verdict of the points beside it, if they agree. An event has none."""
    agree = len({point.n_unstable for point in beside}) == 1
    if bifurcation.kind != TURN or not agree:
        return bifurcation.point._replace(logs=None, certain=False)
    certain = all(point.certain for point in beside)
    return bifurcation.point._replace(logs=beside[0].logs, certain=certain)


def wrap_curve(data: BranchData) -> BifurcationCurve:
    """Make the result, whose points include those of the events and the turns."""
    points: list[Point] = []
    events = []

    def add(point: Point) -> None:
        # A curve that has stopped at an event has that for its last point as well.
        if not points or not np.array_equal(point.x, points[-1].x):
            points.append(point)

    for index in range(len(data.points) + 1):
        beside = data.points[max(index - 1, 0) : index + 1]
        for bifurcation in (event for place, event in data.events if place == index):
            add(_with_verdict(bifurcation, beside))
            if bifurcation.kind != TURN:
                events.append(_as_event(data, bifurcation, len(points) - 1))
        if index < len(data.points):
            add(data.points[index])
    return BifurcationCurve(
        events=Events(events), ends=data.ends, _data=data, _points=tuple(points)
    )


def unwrap_curve(curve: BifurcationCurve) -> BranchData:
    return curve._data
