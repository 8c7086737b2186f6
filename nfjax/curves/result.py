"""What `Branch` and `BifurcationCurve` share: their columns, their table and their lookup."""

import abc
import dataclasses
import functools
import html
import math
import operator
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar, cast, overload

import numpy as np
from jaxtyping import Bool, Float, Int

from .._arguments import real_number
from .._tables import Columns, by_row, html_table
from ..interface.field import AbstractField
from .curve import Curve
from .event_list import Events
from .point import BranchData, End, Point

if TYPE_CHECKING:
    import xarray

# A long curve shows about this many evenly spaced points, besides those at its events.
_SPACED_ROWS = 16

Item = TypeVar("Item")
# A mask over the points, or some of their numbers.
Several = np.ndarray | Sequence[int]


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

    events: Events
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
    def _velocities(self) -> Float[np.ndarray, "points dim"]:
        return self._column("velocity")[:, : self.model.domain.dim]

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

    @property
    @abc.abstractmethod
    def columns(self) -> Columns: ...

    def to_xarray(self) -> "xarray.Dataset":
        """The `columns` as an `xarray.Dataset` along the axis "point". It needs xarray."""
        return by_row("point", self.columns).to_xarray()

    @abc.abstractmethod
    def _item(self, index: int) -> Item:
        """The item at a point, whose index is not negative."""

    @overload
    def __getitem__(self, index: int) -> Item: ...

    @overload
    def __getitem__(self, index: slice | Several) -> list[Item]: ...

    def __getitem__(self, index: int | slice | Several) -> Item | list[Item]:
        numbers = range(len(self))
        if isinstance(index, slice):
            return [self._item(number) for number in numbers[index]]
        if not np.ndim(index):
            return self._item(numbers[cast(int, index)])
        if np.ma.is_masked(index):
            raise ValueError("This mask is not known, since stability was not computed.")
        chosen = np.asarray(index)
        is_mask = chosen.dtype.kind == "b" and chosen.shape == (len(self),)
        are_numbers = chosen.ndim == 1 and (chosen.dtype.kind in "iu" or not chosen.size)
        if not is_mask and not are_numbers:
            raise IndexError(
                f"An index must be a number, a slice, a list of numbers, or a mask with one entry "
                f"for each of the {len(self)} points; got {chosen.dtype} of shape {chosen.shape}."
            )
        listed = np.flatnonzero(chosen) if is_mask else chosen
        return [self._item(numbers[number]) for number in listed]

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
        """For the points that are shown: a label, each parameter, the measure and a note."""

    def _measure_name(self) -> str:
        return "period"

    def _table(self) -> tuple[str, list[list[str]]]:
        """The title, and the rows with their header."""
        count = len(self)
        spaced = range(0, count, math.ceil(count / _SPACED_ROWS))
        beside_events = {event.index - side for event in self.events for side in (0, 1)}
        shown = sorted({*spaced, count - 1, *beside_events} & set(range(count)))
        title = self._name()
        if len(shown) < count:
            title += f" ({len(shown)} shown)"
        header = ["", *self._data.setting.paths, self._measure_name(), ""]
        return title, [header, *self._rows(shown)]

    def _footer(self) -> list[str]:
        first, last = self.ends
        return [f"first end: {first.message}", f"last end: {last.message}"]

    def __repr__(self) -> str:
        title, rows = self._table()
        widths = [max(len(path), 14) for path in self._data.setting.paths]
        lines = []
        for label, *values, measure, note in rows:
            parameters = " ".join(map(str.rjust, values, widths))
            lines.append(f"{label:>5} {parameters} {measure:>11}  {note}".rstrip())
        return "\n".join([title, *lines, *self._footer()])

    def _repr_html_(self) -> str:
        title, (header, *rows) = self._table()
        footer = "<br>".join(map(html.escape, self._footer()))
        return html_table(title, header, rows) + footer
