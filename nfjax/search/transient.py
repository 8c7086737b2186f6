"""Simulating in ever longer stretches, to see where the motion goes."""

import functools
from collections.abc import Iterator

import numpy as np

from .._display import Report
from .._errors import ConvergenceError
from ..interface.field import AbstractField, forcing_period
from ..interface.frame import drive_pairs, rotates
from ..interface.layout import layout
from ..interface.links import links_of
from ..interface.probe import default_points
from ..interface.scales import typical_rate
from ..interface.states import State, points_of
from ..simulation.run import Run, Start, choose_points, initial_state, move
from ..simulation.simulate import Trajectory, gather
from ..simulation.stepper import Block
from .recurrence import Record, TurningRecord

_TOL = 1e-8
_MAX_SAMPLES = 2**18
_MAX_VALUES = 2**24
_FINE = 2**13
# The most that a push moves z towards the centre of the disc, and the most that it scatters it.
_PUSH = 0.01
# The first stretch holds about twenty turns: this many units of the model's own time scale.
_FIRST = 120
# It also holds this many of the slowest delay or filter.
_MEMORIES = 8


class Transient:
    """A simulation that keeps only the drive."""

    def __init__(
        self,
        model: AbstractField,
        start: Start,
        points: int | None,
        report: Report = lambda text: None,
    ):
        self.model = model
        self.pinned = points is not None
        self._report = report
        own = choose_points(model, start, points)
        state = initial_state(model, start, own)
        usual = default_points(model, uniform_start=own == 1)
        # A coarse start says nothing about the grid that the motion needs.
        if not self.pinned and own < usual:
            state = move(model, state, usual)
        # Newton's method reaches a very fine grid from a coarser one sooner than a simulation does.
        if layout(model, own).truncated and own**model.domain.dim > _FINE and own > 2 * usual:
            state = move(model, state, 2 * usual)
        self.run = Run(model, state, _TOL)
        self.typical_rate = typical_rate(model, self.points)
        forcing = forcing_period(model)
        self.forcing = None if forcing is None else float(forcing)
        self.delays_dropped = False
        self.elapsed = 0.0
        self._last: Block | None = None

    @property
    def points(self) -> int:
        return points_of(self.model, self.run.state.z)

    @functools.cached_property
    def first(self) -> float:
        """The length of the first stretch."""
        slowest = max(
            sum(link.stages) + (0 if self.delays_dropped else link.lag)
            for link in links_of(self.model)
        )
        return max(_FIRST / self.typical_rate, 12 * (self.forcing or 0), _MEMORIES * slowest)

    def push(self) -> None:
        """Move z a little, the same way each time, in a direction that has no symmetry."""
        state = self.run.state
        scatter = _scatter(self.model, state.z.shape)
        # A mean of two points of the unit disc lies in it.
        self.run.state = state._replace(z=(1 - _PUSH) * state.z + _PUSH * scatter)

    def drop_slow_delays(self) -> None:
        """Before the first stretch: go on without the delays, if they would slow the simulation.

        That keeps every steady state, unless it turns, since a delay then shifts its phase.
        """
        links = links_of(self.model)
        conducts = any(link.spread is not None for link in links)
        long = any(_MEMORIES * link.lag > _FIRST / self.typical_rate for link in links)
        if (conducts or long) and not rotates(self.model):
            self.run = Run(self.model, self.run.state._replace(history=None), _TOL)
            self.delays_dropped = True

    def trajectory(self) -> Trajectory | None:
        """The end of the simulation so far, from which it can carry on, if it is the model's."""
        if self._last is None or self.delays_dropped:
            return None
        return gather(self.model, points_of(self.model, self._last.state.z), [self._last])

    def records(self, max_time: float | None, max_intervals: float = np.inf) -> Iterator[Record]:
        """Each stretch is as long as all those before it.

        Raises:
            ConvergenceError: Once the simulation has taken more than `max_intervals` intervals.
        """
        intervals = 0
        cheap = self.run.state.z.size <= 64
        limit = self.first * (256 if cheap else 64) if max_time is None else max_time
        dt = min(0.25 / self.typical_rate, (self.forcing or np.inf) / 32)
        while self.elapsed < limit * (1 - 1e-9):
            duration = min(max(self.first, self.elapsed), limit - self.elapsed)
            if self.elapsed == 8 * self.first:
                self._refine_grid()
            sizes = layout(self.model, self.points)
            most = min(_MAX_SAMPLES, _MAX_VALUES // (sizes.drives * sizes.size))
            samples = int(np.clip(duration / dt, 64, most))
            spacing = self._in_step_with_forcing(duration / samples)
            samples = int(duration / spacing + 1e-6)
            kept = []
            for block in self.run.blocks(samples * spacing, samples):
                self._last = block
                self._report(f"simulated to t = {block.state.t:.4g}")
                kept.append((block.ts, block.drive, block.steps))
                intervals += len(block.steps)
                if intervals > max_intervals:
                    raise ConvergenceError("The motion is too sharp to simulate for long.")
            ts, drive, steps = map(np.concatenate, zip(*kept, strict=True))
            self.elapsed += duration
            # The samples must resolve the sharpest part of the motion.
            hardest = steps[len(steps) // 2 :].max() * len(steps) / samples
            pairs = drive_pairs(self.model)
            record = TurningRecord(ts, drive, pairs) if pairs.orders else Record(ts, drive)
            moving = record.swing > 1e-3 * record.size
            blur = (record.noise / 1e-3) ** 0.5 if moving else 1.0
            dt = spacing / max(1.0, hardest / 3, min(blur, 4.0))
            yield record

    def _in_step_with_forcing(self, spacing: float) -> float:
        """The nearest spacing that divides the forcing's period.

        Cycles are then compared at the same phases, so a pulse that is narrower than the spacing
        cannot make them look different.
        """
        if self.forcing is None or self.forcing < spacing:
            return spacing
        return self.forcing / round(self.forcing / spacing)

    def _refine_grid(self) -> None:
        """A coarse grid can make a pattern wander that would otherwise settle."""
        domain, points = self.model.domain, self.points
        fixed = self.pinned or points == 1 or layout(self.model, points).truncated
        if domain.translations and not fixed and points <= domain.default_points:
            finer = points * (4 if domain.dim == 1 else 2)
            self.run.state = move(self.model, self.run.state, finer)


def _scatter(model: AbstractField, shape: tuple[int, ...]) -> State:
    """Seeded random points of the unit disc, one for each population and point."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    if model.domain.translations:
        # Every wave is there, but the long ones, which patterns are made of, are the strongest.
        dim = model.domain.dim
        side = points_of(model, values)
        numbers = np.meshgrid(*[np.fft.fftfreq(side, 1 / side)] * dim)
        amplitudes = values.reshape(-1, *(side,) * dim) / (1 + np.linalg.norm(numbers, axis=0))
        values = np.fft.ifftn(amplitudes, axes=range(1, dim + 1)).reshape(shape)
    return values / abs(values).max()
