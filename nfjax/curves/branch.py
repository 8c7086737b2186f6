"""The result of a continuation."""

import contextlib
import dataclasses
import functools
import itertools
import operator
from collections.abc import Iterator
from typing import overload

import numpy as np
from jaxtyping import Bool, Float, Int

from .._arguments import real_number
from .._errors import ConvergenceError
from ..interface.field import AbstractField
from ..interface.frame import rotates
from ..solutions.refine import refine
from ..solutions.results import Measure, Orbit, SteadyState, wrap
from ..solutions.solution import Solution
from .curve import Curve
from .event import Event
from .growth import with_growth
from .point import Bifurcation, BranchData, End, Point
from .table import Tabulated, event_label, shown_rows, verdict

# With less than this share of the expected amplitude, a solution has fallen onto the other branch.
_KEPT = 0.5


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Branch(Tabulated):
    """A curve of orbits or of steady states, in order from one end to the other.

    `branch[i]` is the solution at point i, and a slice is a list of them. Only the coefficients of
    each drive are stored.

    Attributes:
        events: The bifurcations, in the same order.
        ends: Why it stops at its first and at its last point.
    """

    events: tuple[Event, ...]
    ends: tuple[End, End]
    _data: BranchData

    @functools.cached_property
    def _curve(self) -> Curve:
        return Curve(self._data.setting, self._data.periodic)

    def _column(self, name: str) -> np.ndarray:
        return np.array([operator.attrgetter(name)(point) for point in self._data.points])

    @property
    def model(self) -> AbstractField:
        """The model at the start."""
        return self._data.setting.model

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
        """The period at each point; NaN for steady states."""
        return self._column("period")

    @property
    def rotation(self) -> Float[np.ndarray, " points"]:
        """The speed of each point's frame; 0 if the model has no such symmetry."""
        return self._column("rotation")

    @property
    def error(self) -> Float[np.ndarray, " points"]:
        """The estimated relative distance from the true curve; NaN if every size was pinned."""
        return self._column("error")

    @property
    def n_unstable(self) -> Int[np.ndarray, " points"]:
        """The number of multipliers outside the unit circle; −1 where it was not computed."""
        return self._column("n_unstable")

    @property
    def certain(self) -> Bool[np.ndarray, " points"]:
        """Whether the accuracy supports `n_unstable`, and the step to the point hid no event."""
        return self._column("certain")

    @property
    def stable(self) -> Bool[np.ndarray, " points"]:
        """Whether each point is certainly stable. With `stability=False` every entry is masked."""
        stable, unknown = self.certain & (self.n_unstable == 0), self.n_unstable < 0
        return np.ma.masked_array(stable, True) if unknown.all() else stable

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """The table of points, which `pandas.DataFrame` takes as it is."""
        names = ("period", "stable", "n_unstable", "certain", "error")
        names += ("rotation",) * rotates(self.model)
        sizes = {name: self._column(f"resolution.{name}") for name in ("points", "harmonics")}
        key = "parameter" if self.path in (*names, *sizes) else self.path
        return {key: self.parameter, **{name: getattr(self, name) for name in names}, **sizes}

    def __len__(self) -> int:
        return len(self._data.points)

    @overload
    def __getitem__(self, index: int) -> Orbit | SteadyState: ...

    @overload
    def __getitem__(self, index: slice) -> list[Orbit | SteadyState]: ...

    def __getitem__(self, index: int | slice) -> Orbit | SteadyState | list[Orbit | SteadyState]:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        return wrap(self._curve.solution(self._data.points[index]))

    def __iter__(self) -> Iterator[Orbit | SteadyState]:
        return (self[index] for index in range(len(self)))

    def measure(self, function: Measure) -> Float[np.ndarray, "points ..."]:
        """`function(solution)` at each point, stacked along the first axis."""
        return np.array([np.asarray(function(solution)) for solution in self])

    def at(self, value: float) -> list[Orbit | SteadyState]:
        """Every solution on the branch at one value of the parameter, converged, in order."""
        if np.isnan(number := real_number("value", value)):
            raise ValueError(f"`at` needs one value of the parameter; got {value!r:.80}.")
        return [wrap(solution) for solution in _solutions_at(self._curve, self._data, number)]

    def _table(self) -> tuple[str, list[list[str]]]:

        def row(label: str, item: Point | Event, note: str) -> list[str]:
            period = "" if np.isnan(item.period) else f"{item.period:.7g}"
            return [label, f"{item.parameter:.7g}", period, note]

        def name(event: Event) -> str:
            times = f" (multiplicity {event.multiplicity})" if event.multiplicity > 1 else ""
            return event_label(event.kind, event.certain).upper() + times

        shown = shown_rows(len(self), [event.index for event in self.events])
        rows = [["", self.path, "period", ""]]
        for index in range(len(self) + 1):
            rows += [row("*", event, name(event)) for event in self.events if event.index == index]
            if index in shown:
                rows.append(
                    row(str(index), self._data.points[index], verdict(self._data.points[index]))
                )
        kind = "orbits" if self._data.periodic else "steady states"
        title = f"Branch of {len(self)} {kind} in {self.path}"
        return title + f" ({len(shown)} shown)" * (len(shown) < len(self)), rows


def wrap_branch(data: BranchData) -> Branch:
    events = tuple(Event(index, found, data.setting) for index, found in data.events)
    halves = data.points[::-1], data.points
    return Branch(events, tuple(map(with_growth, data.ends, halves)), data)  # pyright: ignore


def unwrap_branch(branch: Branch) -> BranchData:
    return branch._data


def _solutions_at(curve: Curve, data: BranchData, value: float) -> list[Solution]:
    nodes = list(data.points)
    for index, found in reversed(data.events):
        if 0 < index < len(data.points):
            nodes.insert(index, found.point)
    # An end at an event of `stop_at` stands there twice.
    nodes = nodes[:1] + [b for a, b in itertools.pairwise(nodes) if not np.array_equal(a.x, b.x)]
    # The last point of a closed loop is the first again.
    distinct = nodes[:-1] if data.ends[1].kind == "closed" else nodes
    guesses = [(float(i), node) for i, node in enumerate(distinct) if node.parameter == value]
    for i, (a, b) in enumerate(itertools.pairwise(nodes)):
        if (a.parameter - value) * (b.parameter - value) < 0:
            guesses.append((i + 0.5, curve.at_value(a, b, value)))
    solutions = []
    for _, guess in sorted(guesses, key=operator.itemgetter(0)):
        # At a fold or a branch point Newton's method is singular, and the guess is right.
        if any(np.array_equal(guess.x, found.point.x) for _, found in data.events):
            solutions.append(curve.solution(guess))
        else:
            solutions.append(refine(curve.solution(curve.land(guess, value)), data.setting.tol))
    for index, found in data.events:
        # Only the end at which a branch has shrunk away lies beyond its points.
        if index in (0, len(data.points)) and data.ends[index > 0].kind == found.kind:
            tip = nodes[-1 if index else 0]
            if (value - found.point.parameter) * (value - tip.parameter) < 0:
                solutions.insert(len(solutions) if index else 0, _by_end(curve, tip, found, value))
    return solutions


def _by_end(curve: Curve, tip: Point, end: Bifurcation, value: float) -> Solution:
    """The solution at a value between the last point and the end that the branch shrinks into.

    What vanishes there goes as the square root of the distance left, and all else as that distance.
    """
    vanishing = curve.turning_part(tip)
    if tip.resolution.periodic:
        harmonics = curve.harmonic_numbers(tip)
        vanishing = harmonics % 2 == 1 if end.kind == "period_doubling" else harmonics > 0
    share = (value - end.point.parameter) / (tip.parameter - end.point.parameter)
    left = np.sqrt(share) * vanishing * tip.x
    exact = curve.correct(tip, exact=True)
    smooth = tip.x + (value - tip.parameter) / exact.heading * exact.tangent
    guess = tip._replace(x=np.where(vanishing, left, smooth))
    with contextlib.suppress(ConvergenceError):
        point = curve.land(guess, value)
        if np.linalg.norm(point.x[vanishing]) > _KEPT * np.linalg.norm(left):
            return refine(curve.solution(point), curve.setting.tol)
    # Within its own error of the end, the discretised branch may not reach the value. Holding the
    # amplitude instead gives a solution whose parameter is off by no more than that error.
    point = curve.correct(guess._replace(tangent=left / curve.length(left, guess.x)))
    if not abs(point.parameter - value) < curve.setting.tol * curve.size(value):
        raise ConvergenceError(
            f"The solution at {curve.setting.path} = {value:.10g} is too near the {end.kind} at "
            "the branch's end to be found. Follow the branch with a smaller tol, and no pins."
        )
    return curve.solution(point.moved(parameter=value))
