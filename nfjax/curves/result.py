"""What `Branch` and `BifurcationCurve` share: their columns, their table and their lookup."""

import abc
import dataclasses
import functools
import html
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from .._arguments import real_number
from ..interface.field import AbstractField
from .curve import Curve
from .event import Event
from .point import BranchData, End, Point

# A long curve shows about this many evenly spaced points, besides those at its events.
_SPACED_ROWS = 16

Item = TypeVar("Item")


def verdict(point: Point) -> str:
    """A point's stability in words, with a question mark if it is not certain."""
    if point.n_unstable < 0:
        return ""
    text = f"unstable ({point.n_unstable})" if point.n_unstable else "stable"
    return text if point.certain else f"{text}?"


def event_label(kind: str, certain: bool) -> str:
    return kind if certain else f"{kind}?"


def read_value(value: float) -> float:
    """Check the argument of `at`."""
    number = real_number("value", value)
    if np.isnan(number):
        raise ValueError(f"`at` needs one value of the parameter; got {value!r:.80}.")
    return number


class Passage(NamedTuple):
    """A place at which a curve takes a given value of a parameter."""

    # How many of the curve's points come before it.
    position: int
    point: Point
    # Whether it lies between two points, and so is only a guess.
    interpolated: bool


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CurveResult(abc.ABC, Generic[Item]):
    """A finished curve, as a sequence with an `Item` for each point."""

    events: tuple[Event, ...]
    ends: tuple[End, End]
    _data: BranchData
    # The points that the user sees.
    _points: tuple[Point, ...]

    @functools.cached_property
    def _curve(self) -> Curve:
        return Curve(self._data.setting, self._data.periodic)

    def _column(self, name: str) -> np.ndarray:
        return np.array([operator.attrgetter(name)(point) for point in self._points])

    @property
    def model(self) -> AbstractField:
        """The model at the start."""
        return self._data.setting.model

    @property
    def error(self) -> Float[np.ndarray, " points"]:
        """The estimated relative distance from the true curve; NaN if every size was pinned."""
        return self._column("error")

    @property
    def n_unstable(self) -> Int[np.ndarray, " points"]:
        """The number of unstable multipliers at each point; −1 where it is unknown.

        On a curve of bifurcations, the critical ones do not count.
        """
        return self._column("n_unstable")

    @property
    def certain(self) -> Bool[np.ndarray, " points"]:
        """Whether the accuracy supports `n_unstable`, and the step to the point hid no event."""
        return self._column("certain")

    def __len__(self) -> int:
        return len(self._points)

    @abc.abstractmethod
    def __getitem__(self, index: int) -> Item: ...

    def __iter__(self) -> Iterator[Item]:
        return (self[index] for index in range(len(self)))

    def _passages(self, points: Sequence[Point], value: float, axis: int = 0) -> list[Passage]:
        """Where the curve through `points` has this value of a parameter, in order."""
        offsets = [point.values[axis] - value for point in points]
        # The last point of a closed loop is the first again.
        distinct = len(points) - 1 if self.ends[1].kind == "closed" else len(points)
        passages = []
        for index, point in enumerate(points):
            if index > 0 and offsets[index - 1] * offsets[index] < 0:
                guess = self._curve.at_value(points[index - 1], point, value, axis)
                passages.append(Passage(position=index, point=guess, interpolated=True))
            if index < distinct and offsets[index] == 0:
                passages.append(Passage(position=index, point=point, interpolated=False))
        return passages

    # The table, for terminals and notebooks.

    @abc.abstractmethod
    def _name(self) -> str:
        """What the curve is, for the table's title."""

    @abc.abstractmethod
    def _rows(self, shown: list[int]) -> list[list[str]]:
        """For the points that are shown: a label, each parameter, the period and a note."""

    def _table(self) -> tuple[str, list[list[str]]]:
        """The title, and the rows with their header."""
        count = len(self)
        spaced = range(0, count, math.ceil(count / _SPACED_ROWS))
        beside_events = {event.index - side for event in self.events for side in (0, 1)}
        shown = sorted({*spaced, count - 1, *beside_events} & set(range(count)))
        title = self._name()
        if len(shown) < count:
            title += f" ({len(shown)} shown)"
        header = ["", *self._data.setting.paths, "period", ""]
        return title, [header, *self._rows(shown)]

    def _footer(self) -> list[str]:
        first, last = self.ends
        return [f"first end: {first.message}", f"last end: {last.message}"]

    def __repr__(self) -> str:
        title, rows = self._table()
        widths = [max(len(path), 14) for path in self._data.setting.paths]
        lines = []
        for label, *values, period, note in rows:
            parameters = " ".join(map(str.rjust, values, widths))
            lines.append(f"{label:>5} {parameters} {period:>11}  {note}".rstrip())
        return "\n".join([title, *lines, *self._footer()])

    def _repr_html_(self) -> str:
        title, (header, *rows) = self._table()
        body = _html_row("th", header) + "".join(_html_row("td", row) for row in rows)
        footer = "<br>".join(map(html.escape, self._footer()))
        return f"<strong>{html.escape(title)}</strong><table>{body}</table>{footer}"


def _html_row(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"
