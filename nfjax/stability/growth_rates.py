"""The mean rates at which perturbations grow along a simulation, with their errors."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Float

from .._errors import ConvergenceError, SizeLimitError
from ..coupling.angles import by_angle
from ..coupling.modes import translated
from ..equations.local import drive_scale
from ..equations.symmetry import find_symmetries, phase_conditions
from ..interface.field import AbstractField
from ..interface.forcing import forcings_of
from ..interface.frame import drive_pairs
from ..interface.inputs import finest_detail
from ..interface.scales import fastest_filter, typical_rate
from ..interface.states import points_of
from ..simulation.history import History, check_history
from ..simulation.memory import FieldState, longest_lag
from ..simulation.run import LONGEST_PANEL, PANEL_STEPS, PATIENCE, check_disc
from ..simulation.stepper import STEPS_AT_ONCE, Clock, Ending
from ..simulation.tangents import (
    MOST_INTERVALS,
    Followed,
    Perturbations,
    Stop,
    follow,
    on_intervals,
    orthonormal,
)
from ..simulation.traced import LONGEST_STEP, traced_taps
from ..solutions.solution import Solution
from ..solutions.waves import way_in

# The most numbers in all the perturbations. A step holds some twenty copies, which fill 5 GB.
MAX_PERTURBED = 2**25
# The perturbations are made orthonormal after this many of the model's time scales,
_INTERVAL = 8.0
# and at least this often in a run.
_FEWEST_INTERVALS = 200
# Within an interval, the logarithms of their growths must be within this of each other and of zero.
_WIDEST_SPREAD = 18.0
# The interval is halved for that at most this often.
_MOST_HALVINGS = 12
# A delay starts with room for this many steps.
_FEWEST_DELAY_STEPS = 128
# The past at the start has at least this many intervals for each perturbation.
_INTERVALS_PER_PERTURBATION = 4
# A solution's simulation is put back on it once a perturbation has grown by e to this.
_HELD_GROWTH = 2.0
# The relative change in a solution's drive that gives a direction along a symmetry.
_NUDGE = 1e-7
# This share of the run is left out, while the motion and the perturbations settle.
_TRANSIENT = 0.2
# The rest is covered by this many windows, which overlap by half.
_WINDOWS = 15
# For chaos, their mean varies as that of this many independent ones.
_INDEPENDENT = 12
# The error is this many standard errors,
_STANDARD_ERRORS = 3
# or this many times the change from the first half to the second. That bounds a bias like 1/t.
_PER_TREND = 1.5
# The error of the time steps is measured over this many intervals.
_CHECKED_INTERVALS = 16
# Half the step has this much less error, as the method is of order 5.
_FINER = 32


class Rates(NamedTuple):
    """Lyapunov exponents in the order of their perturbations."""

    values: Float[np.ndarray, " count"]
    errors: Float[np.ndarray, " count"]
    # How many of the first belong to a solution's symmetries, which make them zero.
    trivial: int


def dimension_of(state: FieldState) -> float:
    """How many Lyapunov exponents there are."""
    return np.inf if state.history is not None else 2 * state.z.size + state.filters.size


def _windowed(
    times: Float[np.ndarray, " ends"], growths: Float[np.ndarray, "intervals count"]
) -> tuple[Float[np.ndarray, " count"], Float[np.ndarray, " count"]]:
    """The mean rates and their errors, from the growths between consecutive times.

    The windows add up to one that is flat, so no data are wasted on chaos. Their edges are smooth,
    so a periodic or quasi-periodic ripple cancels far faster than as 1/t.
    """
    shares = ((times[1:] + times[:-1]) / 2 - times[0]) / (times[-1] - times[0])
    places = (shares - _TRANSIENT) / (1 - _TRANSIENT) * (_WINDOWS + 1) / 2
    within = np.clip(places - np.arange(_WINDOWS)[:, None] / 2, 0, 1)
    windows = np.sin(np.pi / 2 * np.sin(np.pi * within) ** 2) ** 2
    rates = windows @ growths / (windows @ np.diff(times))[:, None]
    scatter = _STANDARD_ERRORS * rates.std(axis=0, ddof=1) / np.sqrt(_INDEPENDENT)
    half = _WINDOWS // 2
    trend = _PER_TREND * abs(rates[:half].mean(axis=0) - rates[-half:].mean(axis=0))
    return rates.mean(axis=0), np.maximum(scatter, trend)


def _random(state: FieldState, count: int, reach: float) -> Perturbations:
    """Seeded perturbations, which have no symmetry and a smooth past."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=(count, *state.z.shape, 2)) @ np.array([1, 1j])
    filters = rng.normal(size=(count, *state.filters.shape))
    history = state.history
    if history is None:
        return Perturbations._make([z, filters, None])
    frequencies = np.pi * np.arange(count + 1) / (reach or 1.0)
    weights = rng.normal(size=(count, count + 1, *history.ends.shape[2:]))
    ends = []
    for times in (history.starts, history.starts + history.widths):
        angles = np.outer(times - state.t, frequencies)
        ends += [np.cos(angles), -frequencies * np.sin(angles)]
    return Perturbations._make([z, filters, np.einsum("eiw,cwos->cieos", ends, weights)])


def _state_after(solution: Solution, time: float, points: int) -> FieldState:
    """A solution's state at rest, after a whole number of its periods."""
    series = np.asarray(solution.series)
    rotation, velocity, angle = solution.frame
    if rotation is not None:
        by_drive = by_angle(series, solution.resolution.angles)
        series = drive_pairs(solution.model).turned(by_drive, float(rotation) * time)
        series = series.reshape(solution.series.shape)
    if velocity is not None:
        way = way_in(solution, time)
        series = translated(series.swapaxes(0, 1), solution.layout.modes, way).swapaxes(0, 1)
    lead = 0.0 if angle is None else time / float(angle.period)
    moved = solution.but(series, solution.period, solution.frame)
    state = jax.device_get(moved.field_state(solution.model, points, lead=lead))
    history = state.history
    if history is not None:
        history = history._replace(starts=history.starts + time)
    return state._replace(t=time, history=history)


def _on_mesh(state: FieldState, mesh: History | None) -> FieldState:
    """The state with its history on the intervals of another."""
    if state.history is None or mesh is None:
        return state
    ends = on_intervals(state.history, mesh)
    return state._replace(history=mesh._replace(ends=np.asarray(ends)))


def _with_fine_past(state: FieldState, count: int, reach: float) -> FieldState:
    """A constant past is one interval, which has no room for many perturbations of it."""
    intervals = _INTERVALS_PER_PERTURBATION * count
    if state.history is None or len(state.history.starts) >= intervals:
        return state
    width = (reach or 1.0) / (intervals - 1)
    starts = state.t - width * np.arange(intervals, 0, -1)
    return _on_mesh(state, History._make([starts, np.full(intervals, width), None]))


def _on_solution(
    solution: Solution, time: float, points: int, mesh: History | None
) -> tuple[FieldState, Perturbations]:
    """That state, and its change along each symmetry that moves the solution."""
    state = _on_mesh(_state_after(solution, time, points), mesh)
    series = np.asarray(solution.series)
    symmetries = find_symmetries(solution.model, solution.periodic, solution.frame.angle)
    phases = phase_conditions(cast(jax.Array, series), solution.layout.modes, symmetries)
    rows = [*phases.rows[phases.active], *([phases.in_angle] if phases.angle_active else [])]
    here = Perturbations.part_of(state)
    changes = [jax.tree.map(np.zeros_like, here)]
    for row in rows:
        nudged = series + _NUDGE * drive_scale(solution.series) * np.reshape(row, series.shape)
        there = _state_after(solution.but(nudged, solution.period, solution.frame), time, points)
        there = _on_mesh(there, mesh)
        changes.append(jax.tree.map(np.subtract, Perturbations.part_of(there), here))
    return state, jax.tree.map(lambda *rows: np.stack(rows)[1:] / _NUDGE, *changes)


def _joined(first: Perturbations, second: Perturbations) -> Perturbations:
    return jax.tree.map(lambda *rows: np.concatenate(rows), first, second)


class Growth:
    """A simulation with perturbations, which chooses its interval and the room for its delays.

    Args:
        model: Any model.
        start: A state; or a solution of the model, which the simulation is then held on. Its
            perturbations begin with those along its symmetries.
        points: The points a side of the grid.
        count: The number of other perturbations. It is cut to what the state has room for.
        tol: The error allowed in each step.
    """

    def __init__(
        self,
        model: AbstractField,
        start: FieldState | Solution,
        points: int,
        count: int,
        tol: float,
    ):
        self._model = model
        self._tol = tol
        self._reach = float(longest_lag(model))
        self._solution = start if isinstance(start, Solution) else None
        if isinstance(start, Solution):
            state = _with_fine_past(_state_after(start, 0.0, points), count, self._reach)
            state, along = _on_solution(start, 0.0, points, state.history)
        else:
            state = _with_fine_past(jax.device_get(start), count, self._reach)
            along = _random(state, 0, self._reach)
        self._trivial = len(along.z)
        self._count = int(min(self._trivial + count, dimension_of(state)))
        self._time_scale = 1 / typical_rate(model, points_of(model, state.z))
        # The steps are chosen by the error of the motion, which says nothing where that is at rest.
        is_at_rest = isinstance(start, Solution) and not start.periodic
        self._longest_step = min(
            (LONGEST_STEP if is_at_rest else 1.0) * self._time_scale,
            float(fastest_filter(model)),
            float(finest_detail(forcings_of(model))),
        )
        self._step = self._longest_step
        self._origin = float(state.t)
        for_panels = PANEL_STEPS * self._reach / (LONGEST_PANEL * self._time_scale)
        self._delay_steps = _FEWEST_DELAY_STEPS
        while self._delay_steps < max(for_panels, self._reach / self._longest_step):
            self._delay_steps *= 2
        self._first_rows = 0 if state.history is None else len(state.history.starts)
        self._check_size(state)
        others = _random(state, self._count - self._trivial, self._reach)
        self._take(state, _joined(along, others))
        self._interval = np.inf
        self._times = [self._origin]
        self._growths: list[np.ndarray] = []
        # Since the simulation was last put on its solution: when that was, and the growth.
        self._held_at = self._origin
        self._grown = np.zeros(self._count)
        # The fastest that it has left the solution.
        self._straying = 0.0

    @property
    def _rows(self) -> int:
        return self._first_rows + self._delay_steps + 2 * STEPS_AT_ONCE

    def _check_size(self, state: FieldState) -> None:
        size = 2 * state.z.size + state.filters.size
        if state.history is not None:
            check_history(self._delay_steps, state.history.signals)
            size += 4 * self._rows * state.history.signals
        if self._count * size > MAX_PERTURBED:
            raise SizeLimitError(
                f"{self._count} perturbations of {size} numbers each are beyond the limit of "
                f"{MAX_PERTURBED} numbers. Ask for fewer exponents, or use fewer points."
            )

    def _take(self, state: FieldState, changes: Perturbations) -> Float[np.ndarray, " count"]:
        """Go on from here. Returns the logarithm of each perturbation's size."""
        self._check_size(state)
        if state.history is not None:
            spare = self._rows - len(state.history.starts)
            state = state._replace(history=jax.device_get(state.history).padded(self._rows))
            padding = ((0, 0), (0, spare), (0, 0), (0, 0), (0, 0))
            changes = changes._replace(past=np.pad(np.asarray(changes.past), padding))
        self._state = state._replace(t=np.array(state.t, float))
        self._changes, sizes = orthonormal(self._state, changes, jax.device_put(self._reach))
        return np.asarray(sizes)

    def _follow(self, stop: Stop, finer: bool = False) -> Followed:
        """One call of the kernel, with as much room for the delays as it turns out to need."""
        model = self._model
        while True:
            longest_step = self._longest_step / (2 if finer else 1)
            clock = Clock(
                spacing=self._interval,
                origin=self._origin,
                first_step=min(self._step, longest_step),
                longest_step=longest_step,
                reach=self._reach,
                patience=PATIENCE * self._time_scale,
                tol=self._tol / (_FINER if finer else 1),
            )
            points = points_of(model, self._state.z)
            taps = traced_taps(model, points, self._delay_steps // PANEL_STEPS)
            done = follow(model, self._state, self._changes, taps, np.array(clock), stop)
            if done.ending != Ending.HISTORY_FULL:
                break
            self._delay_steps *= 4
            self._take(self._state, self._changes)
        t = float(done.state.t)
        check_disc(model, np.array([t]), np.asarray(done.state.z)[None], self._tol)
        if done.ending != Ending.FINISHED:
            raise ConvergenceError(
                f"The simulation ran out of time steps near t = {t:.4g}. The model is stiff or "
                "nearly singular there: try a larger tol, or slower filters."
            )
        return done

    def _stride(self) -> int:
        """The intervals in a period of the solution."""
        solution = self._solution
        if solution is None or not solution.periodic:
            return 1
        return round(float(solution.period) / self._interval)

    def _stop(self, intervals: int) -> Stop:
        allowed = np.full(self._count, np.inf)
        if self._solution is not None:
            allowed[self._trivial :] = _HELD_GROWTH - self._grown[self._trivial :]
        stride = self._stride()
        into_period = round(float(self._state.t) / self._interval) % stride
        # A call starts and ends with a period, unless that has more intervals than a call.
        most = min(stride - into_period, MOST_INTERVALS)
        if not into_period and stride <= MOST_INTERVALS:
            most = MOST_INTERVALS // stride * stride
        return Stop(
            intervals=np.array(min(intervals, most)), growth=allowed, stride=np.array(stride)
        )

    def _put_back(self) -> Float[np.ndarray, " count"]:
        """Put the simulation back on its solution. Returns what that does to the sizes."""
        assert self._solution is not None
        old = jax.device_get(self._state)
        points = points_of(self._model, old.z)
        state, along = _on_solution(self._solution, float(old.t), points, old.history)
        others = jax.tree.map(lambda rows: np.asarray(rows)[self._trivial :], self._changes)
        distance = np.sqrt(np.mean(abs(state.z - old.z) ** 2))
        self._straying = max(self._straying, distance / (state.t - self._held_at))
        self._held_at = state.t
        self._grown[:] = 0
        sizes = self._take(state, _joined(along, others))
        return sizes * (np.arange(self._count) >= self._trivial)

    def run_to(self, end: float, report: Callable[[float], object] = lambda t: None) -> None:
        """Simulate up to about this time, and `report` each time that is reached."""
        if self._interval == np.inf:
            interval = min(_INTERVAL * self._time_scale, (end - self._origin) / _FEWEST_INTERVALS)
            if self._solution is not None and self._solution.periodic:
                period = float(self._solution.period)
                interval = period / np.ceil(period / interval)
            self._interval = interval
        shortest = self._interval / 2**_MOST_HALVINGS
        while (left := round((end - self._times[-1]) / self._interval)) > 0:
            done = self._follow(self._stop(left))
            growths = np.array(done.growths)[: int(done.done)]
            spread = growths.max(axis=1, initial=0) - growths.min(axis=1, initial=0)
            if not (spread < _WIDEST_SPREAD).all():
                self._interval /= 2
                if self._interval < shortest:
                    raise ConvergenceError(
                        "Some perturbations vanish at once, so the model has fewer exponents than "
                        "were asked for. Lower count."
                    )
                continue
            self._state = done.state
            self._changes = done.changes
            self._step = float(done.next_step)
            self._times += list(self._times[-1] + self._interval * np.arange(1, len(growths) + 1))
            # Only growth counts, since a perturbation can start to grow after it has shrunk.
            self._grown = np.maximum(self._grown + growths.sum(axis=0), 0)
            ends_period = round(self._times[-1] / self._interval) % self._stride() == 0
            has_grown = (self._grown[self._trivial :] > _HELD_GROWTH).any()
            if self._solution is not None and ends_period and has_grown:
                growths[-1] += self._put_back()
            self._growths.append(growths)
            report(self._times[-1])

    def rates(self) -> Rates:
        """The exponents so far. Their errors count the length of the run, and its time steps."""
        values, errors = _windowed(np.array(self._times), np.concatenate(self._growths))
        limit = np.full(self._count, 2 * _HELD_GROWTH)
        stop = Stop(intervals=np.array(_CHECKED_INTERVALS), growth=limit, stride=np.array(1))
        usual, finer = (self._follow(stop, finer) for finer in (False, True))
        both = min(int(usual.done), int(finer.done))
        change = (np.asarray(usual.growths) - np.asarray(finer.growths))[:both].mean(axis=0)
        # The steps' error varies along the motion, and these intervals show only a part of it.
        errors += _STANDARD_ERRORS * abs(change) / self._interval + self._straying
        # A grid breaks a symmetry slightly, which moves the exponent that it makes zero.
        errors[: self._trivial] += abs(values[: self._trivial])
        return Rates(values=values, errors=errors, trivial=self._trivial)
