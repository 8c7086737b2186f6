"""Simulating in ever longer stretches, to see where the motion goes.

Times here follow the model's own time scale, which is 1/`typical_rate`. Nothing below affects the
accuracy of a result, which Newton's method decides. The thresholds trade the time spent simulating
against the chance of seeing the motion settle.
"""

import functools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from .._display import Report
from .._errors import ConvergenceError
from ..equations.resolution import MAX_STEPS
from ..interface.field import AbstractField
from ..interface.first_grid import default_points
from ..interface.frame import drive_pairs, rotates
from ..interface.inputs import finest_detail, longest_period
from ..interface.layout import layout
from ..interface.links import links_of
from ..interface.pulse import trains_as_waveforms
from ..interface.scales import typical_rate
from ..interface.states import State, points_of
from ..simulation.memory import FieldState
from ..simulation.run import Block, Run
from ..simulation.simulate import gather
from ..simulation.start import Start, choose_points, initial_state, move
from ..simulation.trajectory import Trajectory
from .recurrence import Record, TurningRecord

# The error allowed in each step. It must stay well below the mismatches that a `Record` judges.
_TOL = 1e-8

# The first stretch holds about twenty turns: this many units of the model's own time scale.
_FIRST_TIME_SCALES = 120
# It also holds this many periods of a forcing, so that a third of it holds a few,
_FIRST_FORCING_PERIODS = 12
# and this many of the slowest delay or filter, so that the made-up past is forgotten.
_FIRST_MEMORIES = 8
# By default a simulation gives up after this many times the first stretch.
_LIMIT = 64
# A state of at most this many values of z is cheap to simulate.
_CHEAP_SIZE = 64
# Its simulation gives up later, after this many times the first stretch.
_CHEAP_LIMIT = 256
# A motion that has not settled after this many times the first stretch gets a finer grid.
_REFINE_AFTER = 8

# The first spacing of the samples, in units of the time scale: about 25 samples to a turn.
_FIRST_SPACING = 0.25
# At first a period of the forcing has at least this many samples.
_SAMPLES_IN_A_FORCING_PERIOD = 32
# A stretch has at least this many samples, so that its last third can still be judged.
_FEWEST_SAMPLES = 64
# It has at most this many, which bounds the time to analyse it,
_MAX_SAMPLES = 2**18
# and at most this many values in all, which take 128 MiB.
_MAX_VALUES = 2**24
# The next stretch is sampled more finely if the solver took more steps than this between samples,
_STEPS_BETWEEN_SAMPLES = 3
# or if the record's noise from interpolation is above this.
_WANTED_NOISE = 1e-3
# That noise is a rough estimate, so it shortens the spacing by at most this factor at a time.
_MOST_SHORTENING = 4.0
# The noise is relative to the swing. It is ignored if that is below this share of the drive's size.
_MOVING = 1e-3
# Sums of times are rounded, so one that is within this share of the limit has reached it.
_TIME_ROUNDING = 1e-9
# Likewise, a number of samples that is short of a whole number by this much counts as that number.
_COUNT_ROUNDING = 1e-6

# A grid with more points than this is slow to simulate, if the drive has a mode for each.
_FINE_GRID = 2**13
# The most that a push moves z towards the centre of the disc, and the most that it scatters it.
_PUSH = 0.01
# A guess has this many steps in each unit of the model's time scale. Refinement can add more.
_STEPS_IN_A_TIME_SCALE = 8
# A `tol` that is looser than this gets fewer, by its fourth root, as the steps are of fourth order.
_USUAL_TOL = 1e-6


def steps_needed(model: AbstractField, rate: float, period: float, tol: float) -> float:
    """Estimate the time steps of a first guess, from the model's typical rate and its forcing."""
    for_looser_tol = min(1, (_USUAL_TOL / tol) ** (1 / 4))
    for_dynamics = _STEPS_IN_A_TIME_SCALE * period * rate * for_looser_tol
    # Fewer steps could all miss a narrow pulse of the forcing.
    for_forcing = 2 * period / float(finest_detail(trains_as_waveforms(model)))
    return min(max(for_dynamics, for_forcing), MAX_STEPS)


class Transient:
    """A simulation that keeps only the drive, in one `Record` for each stretch.

    Args:
        model: Any model.
        start: The user's start.
        points: The number of points that the user has pinned, if any.
        report: Is told how far the simulation has got.
    """

    def __init__(
        self,
        model: AbstractField,
        start: Start,
        points: int | None,
        report: Report = lambda text: None,
    ):
        self.model = model
        self.run = Run(model, _starting_state(model, start, points), _TOL)
        self.layout = layout(model, self.points)
        self.typical_rate = typical_rate(model, self.points)
        period = longest_period(model)
        self.forcing_period = None if period is None else float(period)
        # The time simulated so far.
        self.elapsed = 0.0
        self._points_are_pinned = points is not None
        self._report = report
        self._delays_dropped = False
        self._intervals = 0
        self._last_block: Block | None = None

    @property
    def points(self) -> int:
        return points_of(self.model, self.run.state.z)

    @functools.cached_property
    def first_stretch(self) -> float:
        """The length in time of the first stretch."""
        longest_memory = max(
            sum(link.stages) + (0 if self._delays_dropped else link.lag)
            for link in links_of(self.model)
        )
        return max(
            _FIRST_TIME_SCALES / self.typical_rate,
            _FIRST_FORCING_PERIODS * (self.forcing_period or 0),
            _FIRST_MEMORIES * longest_memory,
        )

    def push(self) -> None:
        """Move z a little, the same way each time, in a direction that has no symmetry."""
        state = self.run.state
        scatter = _scatter(self.model, state.z.shape)
        # A mean of two points of the unit disc lies in it.
        self.run.state = state._replace(z=(1 - _PUSH) * state.z + _PUSH * scatter)

    def drop_slow_delays(self) -> None:
        """Go on without the delays, if they would slow the simulation. Call this before `records`.

        The steady states stay the same. That is not so if the model can turn, since a delay then
        shifts a signal's phase, so such a model keeps its delays.
        """
        links = links_of(self.model)
        conducts = any(link.spread is not None for link in links)
        undelayed_stretch = _FIRST_TIME_SCALES / self.typical_rate
        has_long_delay = any(_FIRST_MEMORIES * link.lag > undelayed_stretch for link in links)
        if (conducts or has_long_delay) and not rotates(self.model):
            self.run = Run(self.model, self.run.state._replace(history=None), _TOL)
            self._delays_dropped = True

    def trajectory(self) -> Trajectory | None:
        """The end of the simulation so far, from which a user can carry on.

        It is None if nothing has been simulated, or if that was without the model's delays.
        """
        last = self._last_block
        if last is None or self._delays_dropped:
            return None
        return gather(self.model, points_of(self.model, last.state.z), [last])

    def records(self, max_time: float | None, max_intervals: float = np.inf) -> Iterator[Record]:
        """Simulate one stretch after another, each as long as all those before it together.

        Args:
            max_time: When to stop. The default is a multiple of the first stretch.
            max_intervals: The most intervals that the simulation may take. An interval is the time
                between two samples, or two of the solver's steps if a delay needs their past.

        Raises:
            ConvergenceError: Once the simulation has taken more than `max_intervals` intervals.
        """
        limit = self._default_limit() if max_time is None else max_time
        wanted_spacing = _FIRST_SPACING / self.typical_rate
        if self.forcing_period is not None:
            wanted_spacing = min(wanted_spacing, self.forcing_period / _SAMPLES_IN_A_FORCING_PERIOD)
        while self.elapsed < limit * (1 - _TIME_ROUNDING):
            duration = min(max(self.first_stretch, self.elapsed), limit - self.elapsed)
            # Doubling is exact in floating point, so the elapsed time does take this very value.
            if self.elapsed == _REFINE_AFTER * self.first_stretch:
                self._refine_grid()
            spacing = self._spacing(duration, wanted_spacing)
            samples = int(duration / spacing + _COUNT_ROUNDING)
            record, solver_steps = self._simulate(spacing, samples, max_intervals)
            self.elapsed += duration
            wanted_spacing = spacing / _shortening(record, solver_steps)
            yield record

    def _default_limit(self) -> float:
        is_cheap = self.run.state.z.size <= _CHEAP_SIZE
        return self.first_stretch * (_CHEAP_LIMIT if is_cheap else _LIMIT)

    def _spacing(self, duration: float, wanted: float) -> float:
        """The spacing of a stretch's samples: near to `wanted`, if their number allows it."""
        values_in_a_sample = self.layout.drives * self.layout.size
        most_samples = min(_MAX_SAMPLES, _MAX_VALUES // values_in_a_sample)
        spacing = duration / int(np.clip(duration / wanted, _FEWEST_SAMPLES, most_samples))
        period = self.forcing_period
        if period is None or period < spacing:
            return spacing
        # If the spacing divides the forcing's period, cycles are compared at the same phases. A
        # pulse that is narrower than the spacing then cannot make them look different.
        return period / round(period / spacing)

    def _simulate(
        self, spacing: float, samples: int, max_intervals: float
    ) -> tuple[Record, Int[np.ndarray, " intervals"]]:
        """Simulate one stretch. Returns its record, and the solver's steps in each interval."""
        ts = []
        drives = []
        solver_steps = []
        for block in self.run.blocks(samples * spacing, samples):
            self._last_block = block
            self._report(f"simulated to t = {block.state.t:.4g}")
            ts.append(block.ts)
            drives.append(block.drive)
            solver_steps.append(block.steps)
            remembered = 0 if block.state.history is None else int(block.steps.sum()) // 2
            self._intervals += max(len(block.steps), remembered)
            if self._intervals > max_intervals:
                raise ConvergenceError("The motion is too sharp to simulate for long.")
        pairs = drive_pairs(self.model)
        if pairs.orders:
            record = TurningRecord(np.concatenate(ts), np.concatenate(drives), pairs)
        else:
            record = Record(np.concatenate(ts), np.concatenate(drives))
        return record, np.concatenate(solver_steps)

    def _refine_grid(self) -> None:
        """Move to a finer grid, since a coarse one can keep a pattern wandering for ever."""
        domain = self.model.domain
        points = self.points
        is_pattern = domain.translations and points > 1
        # A record's signals, and the unknowns of Newton's method, would grow with such a grid.
        modes_grow_with_grid = self.layout.truncated
        if not is_pattern or self._points_are_pinned or modes_grow_with_grid:
            return
        if points <= domain.default_points:
            # That is four times as many points in all, on a ring and on a torus.
            finer = points * (4 if domain.dim == 1 else 2)
            self.run.state = move(self.model, self.run.state, finer)
            self.layout = layout(self.model, finer)


def _starting_state(model: AbstractField, start: Start, pinned_points: int | None) -> FieldState:
    """The user's start, on the grid on which it is best simulated."""
    points = choose_points(model, start, pinned_points)
    state = initial_state(model, start, points)
    usual = default_points(model, uniform_start=points == 1)
    # A coarse start says nothing about the grid that the motion needs.
    if pinned_points is None and points < usual:
        return move(model, state, usual)
    if points**model.domain.dim > _FINE_GRID and points > 2 * usual:
        # Newton's method reaches a very fine grid from a coarser one sooner than a simulation does.
        modes_grow_with_grid = layout(model, points).truncated
        if modes_grow_with_grid:
            return move(model, state, 2 * usual)
    return state


def _shortening(record: Record, solver_steps: Int[np.ndarray, " intervals"]) -> float:
    """By what factor the next stretch's spacing must shrink, to resolve the sharpest motion."""
    # The first half may still show the start.
    for_steps = solver_steps[len(solver_steps) // 2 :].max() / _STEPS_BETWEEN_SAMPLES
    for_noise = 1.0
    if record.swing > _MOVING * record.size:
        for_noise = min((record.noise / _WANTED_NOISE) ** 0.5, _MOST_SHORTENING)
    return max(1.0, for_steps, for_noise)


def _scatter(model: AbstractField, shape: tuple[int, ...]) -> State:
    """Seeded random points of the unit disc, one for each population and point."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    if model.domain.translations:
        # Every wave is there, but the long ones, which patterns are made of, are the strongest.
        dim = model.domain.dim
        side = points_of(model, values)
        wavevectors = np.meshgrid(*[np.fft.fftfreq(side, 1 / side)] * dim)
        wavenumbers = np.linalg.norm(wavevectors, axis=0)
        amplitudes = values.reshape(-1, *(side,) * dim) / (1 + wavenumbers)
        values = np.fft.ifftn(amplitudes, axes=range(1, dim + 1)).reshape(shape)
    return values / abs(values).max()
