"""The result of a continuation."""

import dataclasses
import functools
import html
import itertools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..models.field import AbstractField
from ..solutions.refine import refine
from ..solutions.solution import Orbit, SteadyState
from .curve import Curve, Point, Setting
from .endings import land
from .events import Found


class End(NamedTuple):
    """Why a branch stops on one side.

    Attributes:
        kind: "bound"; "domain" (the parameter can go no further); "hopf" (the orbit shrank to a
            steady state); "period_doubling" (it merged with an orbit of half its period);
            "max_period"; "closed"; "max_steps"; "failure"; "stopped" (by the callback); or
            "interrupted" (by Ctrl-C, or not yet finished when a checkpoint was written).
        message: The same in a sentence, with what to try after a failure.
    """

    kind: str
    message: str


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Event:
    """A bifurcation on a branch.

    Attributes:
        index: How many of the branch's points come before it.
    """

    index: int
    _found: Found
    _setting: Setting

    @property
    def kind(self) -> str:
        """One of "fold", "hopf", "torus", "period_doubling" and "branch_point"."""
        return self._found.kind

    @property
    def parameter(self) -> float:
        """The value of the branch's parameter."""
        return self._found.point.parameter

    @property
    def period(self) -> float:
        """The orbit's period; at a Hopf point, that of the orbit born there. Otherwise NaN."""
        return 2 * np.pi / self._found.log.imag if self.kind == "hopf" else self._found.point.period

    @property
    def multiplicity(self) -> int:
        """How many real multipliers, or complex pairs, cross together, as symmetry can cause."""
        return self._found.multiplicity

    @property
    def solution(self) -> Orbit | SteadyState:
        """The solution at the event. At a Hopf point it is the steady state."""
        return self._curve().solution(self._found.point)

    def _curve(self) -> Curve:
        return Curve(self._setting, bool(self._found.point.resolution.steps))

    def __repr__(self) -> str:
        period = "" if np.isnan(self.period) else f", period {self.period:.7g}"
        times = f", multiplicity {self.multiplicity}" if self.multiplicity > 1 else ""
        return f"<{self.kind} at {self._setting.path} = {self.parameter:.7g}{period}{times}>"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Branch:
    """A curve of orbits or of steady states, in order from one end to the other.

    `branch[i]` is the solution at point i, and a slice is a list of them. Only the coefficients of
    each drive are stored.

    Attributes:
        events: The bifurcations, in the same order.
        ends: Why it stops at its first and at its last point.
    """

    events: tuple[Event, ...]
    ends: tuple[End, End]
    _points: tuple[Point, ...]
    _setting: Setting
    # Where the start stands. Tangents point away from it.
    _origin: int

    @functools.cached_property
    def _curve(self) -> Curve:
        return Curve(self._setting, bool(self._points[0].resolution.steps))

    def _column(self, name: str) -> np.ndarray:
        return np.array([operator.attrgetter(name)(point) for point in self._points])

    @property
    def model(self) -> AbstractField:
        """The model at the start."""
        return self._setting.model

    @property
    def path(self) -> str:
        """The name of the parameter."""
        return self._setting.path

    @property
    def parameter(self) -> Float[np.ndarray, " points"]:
        """The value of the parameter at each point."""
        return self._column("parameter")

    @property
    def period(self) -> Float[np.ndarray, " points"]:
        """The period at each point; NaN for steady states."""
        return self._column("period")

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
        """Whether the accuracy supports `n_unstable`."""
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
        sizes = {name: self._column(f"resolution.{name}") for name in ("points", "harmonics")}
        key = "parameter" if self.path in (*names, *sizes) else self.path
        return {key: self.parameter, **{name: getattr(self, name) for name in names}, **sizes}

    def __len__(self) -> int:
        return len(self._points)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self._curve.solution(point) for point in self._points[index]]
        return self._curve.solution(self._points[index])

    def __iter__(self) -> Iterator[Any]:
        return map(self._curve.solution, self._points)

    def measure(self, function: Callable[[Any], Any]) -> Float[np.ndarray, "points ..."]:
        """`function(solution)` at each point, stacked along the first axis."""
        return np.array([np.asarray(function(solution)) for solution in self])

    def at(self, value: float) -> list[Any]:
        """Every solution on the branch at one value of the parameter, converged, in order."""
        value, curve = float(value), self._curve
        nodes = list(self._points)
        for event in reversed(self.events):
            if 0 < event.index < len(self):
                nodes.insert(event.index, event._found.point)
        # The last point of a closed loop is the first again.
        distinct = nodes[:-1] if self.ends[1].kind == "closed" else nodes
        guesses = [(float(i), node) for i, node in enumerate(distinct) if node.parameter == value]
        for i, (a, b) in enumerate(itertools.pairwise(nodes)):
            if (a.parameter - value) * (b.parameter - value) < 0:
                guesses.append((i + 0.5, curve.at_value(a, b, value)))
        for event in self.events:
            if event.kind == "hopf" and nodes[0].resolution.steps:
                tip = nodes[-1 if event.index else 0]
                if 0 < (share := (value - event.parameter) / (tip.parameter - event.parameter)) < 1:
                    guesses.append((len(nodes) if event.index else -1, _smaller(curve, tip, share)))
        solutions = []
        for _, guess in sorted(guesses, key=operator.itemgetter(0)):
            # At a fold or a branch point Newton's method is singular, and the guess is right.
            if any(guess is event._found.point for event in self.events):
                solutions.append(curve.solution(guess))
                continue
            solution = curve.solution(land(curve, guess, value))
            solutions.append(refine(solution, self._setting.tol))
        return solutions

    def _table(self) -> tuple[str, list[list[str]]]:
        periodic = bool(self._points[0].resolution.steps)

        def row(label: str, item: Any, note: str) -> list[str]:
            period = "" if np.isnan(item.period) else f"{item.period:.7g}"
            return [label, f"{item.parameter:.7g}", period, note]

        def verdict(point: Point) -> str:
            text = {-1: "", 0: "stable"}.get(point.n_unstable, f"unstable ({point.n_unstable})")
            return text if point.certain or not text else f"{text}?"

        def name(event: Event) -> str:
            return event.kind.upper() + f" (multiplicity {event.multiplicity})" * (
                event.multiplicity > 1
            )

        # A long branch shows some of its points, with its ends and those beside each event.
        shown = {event.index - side for event in self.events for side in (0, 1)}
        shown |= {*range(0, len(self), -(-len(self) // 16)), len(self) - 1}
        shown &= set(range(len(self)))
        rows = [["", self.path, "period", ""]]
        for index in range(len(self) + 1):
            rows += [row("*", event, name(event)) for event in self.events if event.index == index]
            if index in shown:
                rows.append(row(str(index), self._points[index], verdict(self._points[index])))
        title = f"Branch of {len(self)} {'orbits' if periodic else 'steady states'} in {self.path}"
        return title + f" ({len(shown)} shown)" * (len(shown) < len(self)), rows

    def _footer(self) -> list[str]:
        return [
            f"{side} end: {end.message}"
            for side, end in zip(("first", "last"), self.ends, strict=True)
        ]

    def __repr__(self) -> str:
        title, rows = self._table()
        lines = [f"{a:>5} {b:>14} {c:>11}  {d}".rstrip() for a, b, c, d in rows]
        return "\n".join([title, *lines, *self._footer()])

    def _repr_html_(self) -> str:
        title, rows = self._table()
        tags = ["th"] + ["td"] * len(rows)
        body = "".join(
            "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"
            for tag, cells in zip(tags, rows, strict=False)
        )
        footer = "<br>".join(map(html.escape, self._footer()))
        return f"<strong>{html.escape(title)}</strong><table>{body}</table>{footer}"


def _smaller(curve: Curve, tip: Point, share: float) -> Point:
    """The orbit a `share` of the way from the Hopf point to `tip`, by the square-root law."""
    x = tip.x.copy()
    curve.series(x, tip.resolution)[..., 1:] *= np.sqrt(share)
    return tip._replace(x=x)
