"""The quantities that a field can be drawn by, and their values."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float

from .._arguments import UserArray, as_vector, real_array, whole_number
from .._errors import suggestion
from ..simulation.trajectory import Trajectory, require_one
from ..solutions.evaluate import Quantity
from ..solutions.results import AbstractSolution, Orbit, SteadyState, read_solution, unwrap
from ._style import Scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import QuadMesh

Field = Orbit | SteadyState | Trajectory

LABELS = {
    "phase": r"$\arg z$",
    "modulus": "$|z|$",
    "firing_rate": "firing rate",
    "voltage": "mean voltage",
    "drive": "drive",
    "outputs": "output",
}
# The quantities that are functions of z.
_OF_Z = {"phase": np.angle, "modulus": np.abs}
# What each row of a quantity is, if it is not a population.
_ROW_KINDS = {"drive": "drive", "outputs": "output"}
# An orbit is drawn at two times for each of its steps, and as if it had at least this many, so
# that a coarse one still looks smooth.
_FEWEST_STEPS = 128


class Layer(NamedTuple):
    """One row of a quantity: a population, a drive or an output."""

    quantity: str
    # What a row of this quantity is: "population", "drive", "output" or "variable".
    kind: str
    row: int
    # Whether the quantity has other rows too, shown or not.
    several: bool
    values: Float[np.ndarray, "times points"]
    scale: Scale = Scale()

    @property
    def label(self) -> str:
        return LABELS.get(self.quantity, self.quantity)

    @property
    def name(self) -> str:
        """Such as "population 1", or nothing if there is only one."""
        return f"{self.kind} {self.row}" if self.several else ""

    @property
    def colouring(self) -> dict[str, Any]:
        """The arguments of `pcolormesh` that give all times the same scale of colours."""
        if self.quantity == "phase":
            return self.scale.or_else("twilight", -np.pi, np.pi)
        return self.scale.or_else("viridis", self.values.min(), self.values.max())

    def colour_bar(self, image: "QuadMesh", ax: "Axes | list[Axes]", named: bool = False) -> None:
        """Add a colour bar beside `ax`. If `named`, its label also says which row this is."""
        label = f"{self.label}\n{self.name}" if named and self.name else self.label
        bar = cast("Axes", image.axes).figure.colorbar(image, ax=ax, label=label)
        if self.quantity == "phase" and self.scale.vmin is None and self.scale.vmax is None:
            bar.set_ticks([-np.pi, 0.0, np.pi], labels=["−π", "0", "π"])


def choose_times(
    result: Orbit | Trajectory, t: UserArray | None, count: int | None
) -> Float[np.ndarray, " times"]:
    """The times asked for, or `count` even ones. A trajectory has only those that it saved."""
    if t is not None:
        t = np.atleast_1d(as_vector(real_array("t", t)))
        if t.ndim != 1 or not t.size or not np.isfinite(t).all() or (np.diff(t) <= 0).any():
            raise ValueError("t must be a time, or a list of increasing times.")
    if isinstance(result, Trajectory):
        return _saved_times(result, t, count)
    if t is not None:
        return t
    period = float(result.period)
    if count is None:
        return np.linspace(0, period, 2 * max(result.steps, _FEWEST_STEPS) + 1)
    return np.linspace(0, period, count, endpoint=False)


def _saved_times(
    trajectory: Trajectory, t: np.ndarray | None, count: int | None
) -> Float[np.ndarray, " times"]:
    """The saved times that are nearest to `t`, or to `count` even times, without repeats."""
    saved = np.asarray(trajectory.ts)
    if t is None:
        t = saved if count is None else np.linspace(saved[0], saved[-1], count)
    half_spacing = (saved[1] - saved[0]) / 2
    if t[0] < saved[0] - half_spacing or t[-1] > saved[-1] + half_spacing:
        raise ValueError(f"t must lie within the trajectory, from {saved[0]:g} to {saved[-1]:g}.")
    midpoints = saved[:-1] + half_spacing
    return saved[np.unique(np.searchsorted(midpoints, t))]


def layers(
    result: Field,
    quantities: str | Sequence[str],
    ts: np.ndarray | None,
    population: int | None,
    scale: Scale | None = None,
) -> list[list[Layer]]:
    """For each quantity, all its rows or the one numbered `population`.

    Without `ts`, a solution is read at the start of each of its steps.
    """
    quantities = [quantities] if isinstance(quantities, str) else list(quantities)
    known = [*LABELS, *result.model.slow_variables()]
    # An empty list is refused in the same words as an empty name.
    for name in quantities or [""]:
        if name not in known:
            raise ValueError(f"There is no quantity {name!r}. {suggestion(str(name), known)}")
    return [
        [
            layer._replace(scale=scale or Scale())
            for layer in _layers_of(result, name, ts, population)
        ]
        for name in quantities
    ]


def _layers_of(
    result: Field, quantity: str, ts: np.ndarray | None, population: int | None
) -> list[Layer]:
    """The rows of one quantity. A slow variable has one, whatever `population` is."""
    values = _read(result, quantity, ts)
    if quantity not in LABELS:
        return [Layer(quantity=quantity, kind="variable", row=0, several=False, values=values)]
    if quantity in _OF_Z:
        values = _OF_Z[quantity](values)
    count = values.shape[1]
    rows = range(count)
    if population is not None:
        rows = [whole_number("population", population, 0, count - 1)]
    kind = _ROW_KINDS.get(quantity, "population")
    return [
        Layer(quantity=quantity, kind=kind, row=row, several=count > 1, values=values[:, row])
        for row in rows
    ]


def _read(result: Field, quantity: str, ts: np.ndarray | None) -> np.ndarray:
    """A quantity or a slow variable, with time as its first axis. For a function of z it is z."""
    source = "z" if quantity in _OF_Z else quantity
    method = getattr(result, source) if quantity in LABELS else partial(result.variable, quantity)
    if isinstance(result, Trajectory):
        values = np.asarray(result.z if quantity in _OF_Z else method())
        return values if ts is None else values[np.searchsorted(np.asarray(result.ts), ts)]
    return _at_steps(result, source) if ts is None else np.asarray(method(ts))


def _at_steps(result: Orbit | SteadyState, source: str) -> np.ndarray:
    """The values of `z`, another attribute or a slow variable, at the start of each step."""
    solution = unwrap(result)
    slow = list(result.model.slow_variables())
    if source != "drive" and source not in slow:
        return np.asarray(solution.evaluate(cast(Quantity, source), "nodes"))
    # The slow variables are the last rows of the solution's drive.
    rows = np.asarray(solution.evaluate("drive", "nodes"))
    drives = rows.shape[1] - len(slow)
    return rows[:, drives + slow.index(source)] if source in slow else rows[:, :drives]


def require_single(function: str, result: object) -> None:
    """Raise if `result` is a solution that cannot be drawn, such as a batch of them."""
    if isinstance(result, AbstractSolution):
        read_solution(result, f"plot.{function}")
    elif isinstance(result, Trajectory):
        require_one(result, f"plot.{function}")
