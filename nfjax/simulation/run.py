"""A simulation in progress: where it starts from, and how it chooses its intervals."""

import abc
from collections.abc import Iterator, Mapping

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from .._errors import require_x64
from ..coupling.modes import rebase
from ..interface.field import AbstractField
from ..interface.first_grid import default_points
from ..interface.layout import check_points, layout
from ..interface.links import links_of, longest_delay, taps_of
from ..interface.promises import check_model
from ..interface.scales import forcing_detail, typical_rate
from ..interface.states import (
    State,
    UserState,
    points_of,
    read_slow,
    read_state,
    regrid,
    slow_array,
    split_start,
    state_array,
    warn_of_variables,
)
from .memory import FieldState, slow_start, state_after
from .stepper import Block, advance, block_length


class AbstractStart(eqx.Module):
    """A result that a simulation can start from, with its past."""

    model: eqx.AbstractVar[AbstractField]
    points: eqx.AbstractVar[int]

    @abc.abstractmethod
    def _resume(self, model: AbstractField, points: int) -> FieldState:
        """The state to start `model` from, on a grid. That model can differ from the result's."""


# Whatever a simulation can start from.
Start = UserState | Mapping[str, UserState] | AbstractStart

# A panel of conduction delays spans this many intervals, which are short beside the dynamics.
_PANEL = 16
# The longest interval where a delay makes kinks or is spread out, over the model's time scale.
_LONGEST = 0.125
# With a conduction speed, intervals shorter than this share of the time scale may be doubled.
_SHORT = 1 / 32
# The error from extrapolating the history may be this many times `tol`, for each unit of time and
# relative to the outputs. It trades accuracy against the number of intervals under a tiny delay.
_EXTRAPOLATION_TOL = 100
# A block's allowance counts at least this share of the time scale, so that a brief one can pass.
_SHORTEST_SPAN = 0.1
# Doubling the intervals multiplies that error by about 2⁴. So they are doubled only below this
# share of the allowance, which leaves a factor of 2 to spare.
_ROOM_TO_DOUBLE = 1 / 32
# The kink at the start comes back after these multiples of a delay, each time in a higher
# derivative. Later ones are too mild to matter.
_ECHOES = (1, 2, 3)
# The history has one cubic for each interval, which is too few if the solver needs more steps than
# this to cross it.
_MOST_STEPS = 2
# The halving of intervals stops at this many for each saved time, so that it always ends.
_MOST_SPLIT = 2**30


def check_compatible(model: AbstractField, other: AbstractField) -> None:
    """Raise unless a result of the model `other` can be a start for `model`."""
    require_x64(other)

    def shape_of(one: AbstractField) -> str:
        return f"{one.n_populations} population(s) on a {type(one.domain).__name__}"

    if shape_of(model) != shape_of(other):
        raise ValueError(f"The model has {shape_of(model)}, but the start has {shape_of(other)}.")


def _points_of_start(model: AbstractField, start: object) -> int:
    """The grid that a user's start asks for, or 1 if it is only numbers.

    Arrays bring their own grid. Functions of x get the model's default, which is one point only if
    they turn out to be uniform.
    """
    z, slow = split_start(model, start)
    arrays = [slow_array(model, name, value) for name, value in slow.items() if not callable(value)]
    if not callable(z):
        arrays.append(state_array(model, z))
        warn_of_variables(model, z)
    points = max((points_of(model, array) for array in arrays), default=1)
    has_function = any(map(callable, [z, *slow.values()]))
    if points > 1 or not has_function:
        return points
    usual = default_points(model, uniform_start=False)
    rows = np.vstack([read_state(model, z, usual), *read_slow(model, slow, usual).values()])
    return default_points(model, uniform_start=bool((rows == rows[:, :1]).all()))


def choose_points(model: AbstractField, start: Start, points: int | None) -> int:
    """The grid for a simulation: the one asked for, else the start's own, else the default."""
    check_model(model, any_time=True)
    if isinstance(start, AbstractStart):
        check_compatible(model, start.model)
    if points is None:
        points = (
            start.points if isinstance(start, AbstractStart) else _points_of_start(model, start)
        )
        points = default_points(model) if points == 1 else points
    return check_points(model, points)


def still(
    model: AbstractField, z: State, slow: Mapping[str, Float[np.ndarray, " points"]], t: float = 0.0
) -> FieldState:
    """The state at time `t`, after a past in which `z` and the slow variables never changed."""
    state = state_after(model, z[None], slow_start(model, z, slow)[None], period=1.0)
    history = state.history
    if history is not None:
        history = history._replace(starts=history.starts + t)
    return state._replace(t=t, history=history)


def initial_state(model: AbstractField, start: Start, points: int) -> FieldState:
    """The state that any kind of start stands for, on a grid of `points` points a side."""
    if isinstance(start, AbstractStart):
        return start._resume(model, points)
    z, slow = split_start(model, start)
    return still(model, read_state(model, z, points), read_slow(model, slow, points))


def move(model: AbstractField, state: FieldState, points: int) -> FieldState:
    """Move a state to another grid, with its filters and its history."""
    old_modes = layout(model, points_of(model, state.z)).modes
    new_modes = layout(model, points).modes
    history = state.history
    if history is not None:
        history = history._replace(ends=rebase(history.ends, old_modes, new_modes, -1))
    return FieldState(
        t=state.t,
        z=regrid(model, state.z, points),
        filters=rebase(state.filters, old_modes, new_modes, -1),
        history=history,
    )


class Run:
    """Advances a state through time, and chooses the width of the intervals.

    The solver controls its own error within an interval, but it cannot see two other errors. The
    history keeps only one cubic for each interval, and a forcing's pulse can fall between the
    solver's stages. So the time between two saved samples is split into 1, 2, 4, ... intervals. A
    block of intervals that turns out too coarse is done again with twice as many.

    A state that has no history advances as if the model had no delays.
    """

    def __init__(self, model: AbstractField, state: FieldState, tol: float):
        self.model = model
        self.state = state
        self.tol = tol
        links = [] if state.history is None else links_of(model)
        # The fixed delays, and those of kernels that conduct.
        self._lags = [link.lag for link in links if link.lag > 0 and link.spread is None]
        self._spreads = [link.spread for link in links if link.spread is not None]
        self._start_time = state.t
        self._reach = longest_delay(links) if links else 0.0
        # An adaptive solver steps over a pulse that none of its stages falls on.
        self._widest = forcing_detail(model)
        self._typical_rate = typical_rate(model, points_of(model, state.z)) if self._reach else 1.0

    def _extrapolation_error(self, block: Block, width: float, within: float) -> float:
        """The error from extrapolating the history in a block, divided by the error allowed.

        A signal that is delayed by less than an interval was sent after the history's end, so it
        is read from the last cubic, extrapolated.

        Args:
            block: The intervals that were just taken.
            width: Their width.
            within: Signals count as extrapolated if they arrive in less than this time.
        """
        history = block.state.history
        assert history is not None
        count = len(block.steps)
        errors = history.extrapolation_errors(count)
        output_size = abs(history.ends[:, ::2]).max() or 1.0
        if all(lag >= within for lag in self._lags):
            # No fixed delay is that short, so only the early part of a spread is extrapolated.
            share = max((spread.share_within(within) for spread in self._spreads), default=0.0)
            # A spread reads the present too, which raises the error's order from 4 to 5.
            errors *= share * (errors / output_size) ** (1 / 4)
            if block.ts[0] == self._start_time:
                # No interval is short enough for the kink at the start, and little of it has
                # arrived yet.
                errors[:2] = 0
        span = max(count * width, _SHORTEST_SPAN / self._typical_rate)
        allowed = _EXTRAPOLATION_TOL * self.tol * span * output_size
        return float(errors.sum() * width / allowed)

    def _smooth_intervals(self, block: Block, width: float) -> Bool[np.ndarray, " intervals"]:
        """Which intervals of a block are clear of the echoes of the kink at the start."""
        middles = block.ts[:-1] + width / 2 - self._start_time
        echoes = np.outer(_ECHOES, self._lags).ravel()
        to_nearest_echo = np.abs(middles[:, None] - echoes).min(axis=1, initial=np.inf)
        # Through a kernel that conducts, the kink arrives over a stretch of time.
        spread_echo_ends = 2 * max((spread.lag for spread in self._spreads), default=0.0)
        return (to_nearest_echo > width) & (middles > spread_echo_ends)

    def _too_coarse(self, block: Block, width: float) -> bool:
        """Whether a block must be done again, since its intervals are too long for the history."""
        if not self._reach:
            return False
        if self._extrapolation_error(block, width, within=width) > 1:
            return True
        # At a kink the solver takes many steps however short the interval is, so only the smooth
        # intervals tell anything. If they are a minority, the model's time scale sets a limit.
        smooth = self._smooth_intervals(block, width)
        if smooth.mean() < 1 / 2 and width * self._typical_rate > _LONGEST:
            return True
        return bool((block.steps[smooth] > _MOST_STEPS).any())

    def _too_fine(self, block: Block, width: float) -> bool:
        """Whether intervals twice as long would do, as they may once the first kink has passed."""
        if 2 * width > self._widest:
            return False
        # Only intervals that were shortened for the sake of extrapolation are lengthened again.
        has_tiny_lag = any(lag < 2 * width for lag in self._lags)
        short_for_spread = bool(self._spreads) and width * self._typical_rate < _SHORT
        if not (has_tiny_lag or short_for_spread) or block.steps.max() != 1:
            return False
        return self._extrapolation_error(block, width, within=2 * width) < _ROOM_TO_DOUBLE

    def _first_split(self, duration: float, samples: int) -> int:
        """Into how many intervals the time between two samples is split at first."""
        split = 1
        # Part of a spread arrives at once, and far beyond its end the history means nothing.
        while self._spreads and duration / (samples * split) * self._typical_rate > _LONGEST:
            split *= 2
        while duration / (samples * split) > self._widest:
            split *= 2
        return split

    def blocks(self, duration: float, samples: int) -> Iterator[Block]:
        """Advance by `duration`, and yield the field a block at a time.

        Together the blocks hold the start and then `samples` evenly spaced times. The `steps` of a
        block cover all of its intervals, including those between the samples.
        """
        model = self.model
        points = points_of(model, self.state.z)
        links = links_of(model, waves=layout(model, points).modes) if self._spreads else []
        most_intervals = block_length(self.state.z)
        split = self._first_split(duration, samples)
        # The time that has been covered, in intervals of the present width.
        done = 0
        while done < samples * split:
            total = samples * split
            width = duration / total
            count = min(most_intervals, total - done)
            if split > 1 and done + count < total:
                # End on an even interval, where the width can be doubled.
                count -= (done + count) % 2
            taps = taps_of(links, _PANEL * width)
            block = advance(model, points, self.state, width, count, self.tol, self._reach, taps)
            if split < _MOST_SPLIT and self._too_coarse(block, width):
                split *= 2
                done *= 2
                continue

            is_sample = (done + np.arange(count + 1)) % split == 0
            # A later block starts at the time at which the one before it ended.
            is_sample[0] = done == 0
            self.state = block.state
            done += count
            if split > 1 and done % 2 == 0 and self._too_fine(block, width):
                split //= 2
                done //= 2
            yield block._replace(
                ts=block.ts[is_sample], z=block.z[is_sample], drive=block.drive[is_sample]
            )
