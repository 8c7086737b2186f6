"""The result of a continuation in two parameters."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Iterator
from typing import cast

import numpy as np
from jaxtyping import Bool, Float, Int

from .._arguments import real_number
from .._errors import suggestion
from ..equations.grid import Resolution
from ..equations.unknowns import unpack
from ..interface.field import AbstractField
from .criticality import hopf_criticality
from .event import Event
from .locus import LocusCurve
from .point import TURN, Bifurcation, BranchData, End, Locus, Point, Setting
from .table import Tabulated, event_label, shown_rows, verdict


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class BifurcationCurve(Tabulated):
    """A curve of bifurcations in two parameters, in order from one end to the other.

    Its points include those of codimension two, and those at which a parameter turns back.
    `curve[i]` is the `Event` at point i.

    Attributes:
        events: The points of codimension two, in the same order. Each is the point at its `index`.
        ends: Why it stops at its first and at its last point.
    """

    events: tuple[Event, ...]
    ends: tuple[End, End]
    _data: BranchData
    _nodes: tuple[Point, ...]

    @functools.cached_property
    def _curve(self) -> LocusCurve:
        return LocusCurve(self._data.setting, self._data.periodic)

    def _column(self, name: str) -> np.ndarray:
        return np.array([operator.attrgetter(name)(point) for point in self._nodes])

    @property
    def kind(self) -> str:
        """The kind of the bifurcation that it follows."""
        return self._curve.locus.kind

    @property
    def model(self) -> AbstractField:
        """The model at the start."""
        return self._data.setting.model

    @property
    def parameters(self) -> dict[str, Float[np.ndarray, " points"]]:
        """The values of the two parameters at each point, by path."""
        return dict(zip(self._data.setting.paths, self._column("values").T, strict=True))

    @property
    def period(self) -> Float[np.ndarray, " points"]:
        """The orbit's period; on a Hopf curve, that of the orbit born there. Otherwise NaN."""
        if self._data.periodic:
            return np.exp([unpack(point.x).log_period for point in self._nodes])
        with np.errstate(divide="ignore"):
            return 2 * np.pi / self._column("frequency") * (1 if self.kind == "hopf" else np.nan)

    @property
    def error(self) -> Float[np.ndarray, " points"]:
        """The estimated relative distance from the true curve; NaN if every size was pinned."""
        return self._column("error")

    @property
    def n_unstable(self) -> Int[np.ndarray, " points"]:
        """The number of unstable multipliers besides the critical ones; −1 where it is unknown."""
        return self._column("n_unstable")

    @property
    def certain(self) -> Bool[np.ndarray, " points"]:
        """Whether the accuracy supports `n_unstable`, and the step to the point hid no event."""
        return self._column("certain")

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """The table of points, which `pandas.DataFrame` takes as it is."""
        table = {name: getattr(self, name) for name in ("period", "n_unstable", "certain", "error")}
        if self.kind == "hopf":
            signs = [point.signs for point in self._nodes]
            table["lyapunov"] = np.array([np.nan if one is None else one.lyapunov for one in signs])
        elif self.kind == "torus":
            table["angle"] = self._column("frequency")
        kinds = {event.index: event.kind for event in self.events}
        table["event"] = np.array([kinds.get(index, "") for index in range(len(self))])
        own = self.parameters.items()
        return {f"parameter {path}" if path in table else path: x for path, x in own} | table

    def __len__(self) -> int:
        return len(self._nodes)

    def __getitem__(self, index: int) -> Event:
        index = range(len(self))[operator.index(index)]
        special = (event for event in self.events if event.index == index)
        return next(special, None) or event_at(self._data.setting, self._nodes[index], index)

    def __iter__(self) -> Iterator[Event]:
        return (self[index] for index in range(len(self)))

    def at(self, path: str, value: float) -> list[Event]:
        """Every bifurcation on the curve at one value of either parameter, converged, in order.

        Each event's `parameter` is the other one, and its `parameters` has both.
        """
        paths, curve = self._data.setting.paths, self._curve
        if path not in paths:
            raise ValueError(f"The curve has no parameter {path!r}. {suggestion(str(path), paths)}")
        if np.isnan(number := real_number("value", value)):
            raise ValueError(f"`at` needs one value of the parameter; got {value!r:.80}.")
        axis, nodes = paths.index(path), self._nodes
        # The last point of a closed loop is the first again.
        distinct = nodes[:-1] if self.ends[1].kind == "closed" else nodes
        found = [(i, node) for i, node in enumerate(distinct) if node.values[axis] == number]
        for i, (a, b) in enumerate(itertools.pairwise(nodes), 1):
            if (a.values[axis] - number) * (b.values[axis] - number) < 0:
                guess = curve.held_at(curve.at_value(a, b, number, axis), number, axis)
                found.append((i, curve.correct(guess)))
        return [
            event_at(curve.setting, point, i, axis)
            for i, point in sorted(found, key=lambda one: one[0])
        ]

    def _table(self) -> tuple[str, list[list[str]]]:
        names = {e.index: event_label(e.kind, e.certain).upper() for e in self.events}
        shown = sorted(shown_rows(len(self), list(names)))
        rows = [["", *self.parameters, "period", ""]]
        columns = self.columns
        for index, period in zip(shown, columns["period"][shown], strict=True):
            point = self._nodes[index]
            side = hopf_criticality(columns["lyapunov"][index]) if self.kind == "hopf" else None
            numbers = [f"{x:.7g}" if np.isfinite(x) else "" for x in (*point.values, period)]
            note = ", ".join(filter(None, [verdict(point), side]))
            rows.append([str(index), *numbers, names.get(index) or note])
        title = f"Curve of {len(self)} {self.kind} bifurcations"
        return title + f" ({len(shown)} shown)" * (len(shown) < len(self)), rows


def event_at(setting: Setting, point: Point, index: int = 0, held: int = 1) -> Event:
    """A point of a curve as `continue_branch` would find it, in the parameter not `held`."""
    locus, free = cast(Locus, setting.locus), 1 - held
    scale = (setting.parameter_scale, locus.scale)[free]
    model, path = setting.model_at(*point.values), setting.paths[free]
    own = setting._replace(model=model, path=path, parameter_scale=scale, locus=None)
    plain = point.moved(parameter=point.values[free], second=0.0, frequency=0.0)
    tangent = unpack(0 * point.x)._replace(parameter=np.array(scale)).pack()
    place = Point(plain.x, tangent, point.resolution, point.error)
    found = Bifurcation(locus.kind, place, 1j * point.frequency, locus.multiplicity)
    return Event(index, found, own, (setting.paths[held],))


def _as_event(data: BranchData, found: Bifurcation, index: int) -> Event:
    if data.periodic and found.kind in ("bautin", "zero_hopf", "double_hopf"):
        # The orbits have shrunk to a steady state.
        still = Resolution.constant(found.point.resolution.points)
        found = found._replace(point=LocusCurve(data.setting, True).resized(found.point, still))
    return Event(index, found, data.setting)


def wrap_curve(data: BranchData) -> BifurcationCurve:
    nodes: list[Point] = []
    events = []

    def add(point: Point) -> None:
        # A curve that has stopped at an event has that for its last point as well.
        if not nodes or not np.array_equal(point.x, nodes[-1].x):
            nodes.append(point)

    for index in range(len(data.points) + 1):
        beside = data.points[max(index - 1, 0) : index + 1]
        for found in (found for place, found in data.events if place == index):
            # A turn lies within a step, and has its neighbours' verdict if they agree.
            agree = found.kind == TURN and len({point.n_unstable for point in beside}) == 1
            certain = agree and all(point.certain for point in beside)
            add(found.point._replace(logs=beside[0].logs if agree else None, certain=certain))
            if found.kind != TURN:
                events.append(_as_event(data, found, len(nodes) - 1))
        if index < len(data.points):
            add(data.points[index])
    return BifurcationCurve(tuple(events), data.ends, data, tuple(nodes))


def unwrap_curve(curve: BifurcationCurve) -> BranchData:
    return curve._data
