"""The quantities that a field can be drawn by, and their values."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, cast, get_args

import numpy as np
from jaxtyping import Float

from .._arguments import UserArray, as_vector, real_array, whole_number
from .._errors import suggestion
from ..simulation.trajectory import Trajectory, require_one
from ..solutions.evaluate import Quantity
from ..solutions.results import (
    AbstractSolution,
    Orbit,
    QuasiPeriodicOrbit,
    SteadyState,
    read_solution,
    unwrap,
)
from ..solutions.waves import sides_of
from ._style import Scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import QuadMesh

Field = Orbit | SteadyState | QuasiPeriodicOrbit | Trajectory

# From where a pattern that moves is seen.
View = Literal["rest", "moving"]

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
# A torus is drawn for this many cycles of its slower rhythm, with the steps of at most so many.
_CYCLES_OF_TORUS = 4
_MOST_CYCLES = 64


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


def is_at_rest(result: Field, frame: View) -> bool:
    """Check a user's `frame`, and say whether it is the one at rest."""
    if frame not in get_args(View):
        raise ValueError(f"Unknown frame {frame!r}. {suggestion(str(frame), get_args(View))}")
    if frame == "moving" and isinstance(result, Trajectory):
        raise ValueError("A trajectory has no frame of its own. Find its orbit or its wave first.")
    return frame == "rest"


def is_wave(result: object) -> bool:
    """Whether it is a steady state that moves, and so has something to show in time."""
    if not isinstance(result, SteadyState) or result.converged.ndim or not result.converged:
        return False
    return not unwrap(result).is_still()


def choose_times(
    result: Field, t: UserArray | None, count: int | None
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
    solution = unwrap(result)
    period = float(solution.period)
    if isinstance(result, QuasiPeriodicOrbit):
        period = _CYCLES_OF_TORUS / float(result.frequencies.min())
        cycles = min(period / float(solution.period), _MOST_CYCLES)
        return np.linspace(0, period, count or int(cycles * solution.resolution.steps))
    if not solution.periodic:
        # A wave is shown while it goes once round.
        period = 1 / float(np.max(abs(result.velocity / sides_of(result.model))))
    if count is None:
        return np.linspace(0, period, 2 * max(solution.resolution.steps, _FEWEST_STEPS) + 1)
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
    at_rest: bool = False,
) -> list[list[Layer]]:
    """For each quantity, all its rows or the one numbered `population`.

    Without `ts`, a solution is read at the start of each of its steps. With them, its positions
    can be `at_rest` and not move with its frame.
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
            for layer in _layers_of(result, name, ts, population, at_rest)
        ]
        for name in quantities
    ]


def _layers_of(
    result: Field, quantity: str, ts: np.ndarray | None, population: int | None, at_rest: bool
) -> list[Layer]:
    """The rows of one quantity. A slow variable has one, whatever `population` is."""
    values = _read(result, quantity, ts, at_rest)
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


def _read(result: Field, quantity: str, ts: np.ndarray | None, at_rest: bool) -> np.ndarray:
    """A quantity or a slow variable, with time as its first axis. For a function of z it is z."""
    source = "z" if quantity in _OF_Z else quantity
    if isinstance(result, Trajectory):
        is_named = quantity in LABELS
        method = getattr(result, source) if is_named else partial(result.variable, quantity)
        values = np.asarray(result.z if quantity in _OF_Z else method())
        return values if ts is None else values[np.searchsorted(np.asarray(result.ts), ts)]

    def evaluate(name: Quantity) -> np.ndarray:
        if ts is None:
            return np.asarray(unwrap(result).evaluate(name, "nodes"))
        return np.asarray(result._field(name, ts, None, at_rest))

    slow = list(result.model.slow_variables())
    if source != "drive" and source not in slow:
        return evaluate(cast(Quantity, source))
    # The slow variables are the last rows of the solution's drive.
    rows = evaluate("drive")
    drives = rows.shape[1] - len(slow)
    return rows[:, drives + slow.index(source)] if source in slow else rows[:, :drives]


def require_single(function: str, result: object) -> None:
    """Raise if `result` is a solution that cannot be drawn, such as a batch of them."""
    if isinstance(result, AbstractSolution):
        read_solution(result, f"plot.{function}", or_torus=True)
    elif isinstance(result, Trajectory):
        require_one(result, f"plot.{function}")
