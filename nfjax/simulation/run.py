"""A simulation in progress: where it starts from, and how it chooses its intervals."""

import abc
from collections.abc import Iterator, Mapping

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._errors import require_x64
from ..coupling.modes import rebase
from ..interface.field import AbstractField
from ..interface.layout import check_points, layout
from ..interface.links import links_of, longest_delay, taps_of
from ..interface.probe import check_model, default_points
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
        """The state for `model`, which may differ from the result's own."""


# Whatever a simulation can start from.
Start = UserState | Mapping[str, UserState] | AbstractStart
# A panel of conduction delays spans this many intervals, which are short beside the dynamics.
_PANEL = 16
# The longest interval where a delay makes kinks or is spread out, over the model's time scale.
_LONGEST = 0.125


def check_compatible(model: AbstractField, other: AbstractField) -> None:
    require_x64(other)
    shapes = [
        f"{m.n_populations} population(s) on a {type(m.domain).__name__}" for m in (model, other)
    ]
    if shapes[0] != shapes[1]:
        raise ValueError(f"The model has {shapes[0]}, but the start has {shapes[1]}.")


def _own_points(model: AbstractField, start: object) -> int:
    """The grid of any arrays in a start. Failing those, one that suits its functions."""
    z, slow = split_start(model, start)
    arrays = [slow_array(model, name, value) for name, value in slow.items() if not callable(value)]
    arrays += [] if callable(z) else [state_array(model, z)]
    points = max((points_of(model, array) for array in arrays), default=1)
    if not callable(z):
        warn_of_variables(model, z)
    if points > 1 or not any(map(callable, [z, *slow.values()])):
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
        points = start.points if isinstance(start, AbstractStart) else _own_points(model, start)
        points = default_points(model) if points == 1 else points
    return check_points(model, points)


def still(
    model: AbstractField, z: State, slow: Mapping[str, Float[np.ndarray, " points"]], t: float = 0.0
) -> FieldState:
    """The state `z` with some slow variables, after a past in which it never changed."""
    state = state_after(model, z[None], slow_start(model, z, slow)[None], 1.0)
    past = state.history
    return state._replace(t=t, history=past and past._replace(starts=past.starts + t))


def initial_state(model: AbstractField, start: Start, points: int) -> FieldState:
    if isinstance(start, AbstractStart):
        return start._resume(model, points)
    z, slow = split_start(model, start)
    return still(model, read_state(model, z, points), read_slow(model, slow, points))


def move(model: AbstractField, state: FieldState, points: int) -> FieldState:
    """`state` on another grid, with what the synapses remember."""
    old, new = (layout(model, n).modes for n in (points_of(model, state.z), points))
    past = state.history
    return FieldState(
        state.t,
        regrid(model, state.z, points),
        rebase(state.filters, old, new, -1),
        past and past._replace(ends=rebase(past.ends, old, new, -1)),
    )


class Run:
    """Advances a state, in intervals short enough for a delay's history and a forcing's pulses.

    A state that has no history advances as if the model had no delays.
    """

    def __init__(self, model: AbstractField, state: FieldState, tol: float):
        self.model, self.state, self.tol = model, state, tol
        links = [] if state.history is None else links_of(model)
        self._lags = [link.lag for link in links if link.lag > 0 and link.spread is None]
        self._spreads = [link.spread for link in links if link.spread is not None]
        self._began = state.t
        self._reach = longest_delay(links) if links else 0.0
        # An adaptive solver steps over a pulse that none of its stages falls on.
        self._widest = forcing_detail(model)
        self._typical_rate = typical_rate(model, points_of(model, state.z)) if self._reach else 1.0

    def _overreach(self, block: Block, width: float, within: float) -> float:
        """The error from reading the history beyond its end, over the error allowed.

        It arises from what arrives in less than the time `within`.
        """
        past, count = block.state.history, len(block.steps)
        assert past is not None
        misses, size = past.misses(count), abs(past.ends[:, ::2]).max() or 1.0
        if all(lag >= within for lag in self._lags):
            share = max((spread.share_within(within) for spread in self._spreads), default=0.0)
            # A spread reads the present too, which makes its error one order higher.
            misses *= share * (misses / size) ** 0.25
            # No interval is short enough for the kink at the start, of which little arrives yet.
            misses[: 2 * (block.ts[0] == self._began)] = 0
        span = max(count * width, 0.1 / self._typical_rate)
        allowed = 100 * self.tol * span * size
        return float(misses.sum() * width / allowed)

    def _too_coarse(self, block: Block, width: float) -> bool:
        if not self._reach:
            return False
        # A delay shorter than the interval extrapolates the history, which suits tiny ones only.
        if self._overreach(block, width, width) > 1:
            return True
        # The start echoes as a kink after each delay, and no interval is short enough for that.
        middles = block.ts[:-1] + width / 2 - self._began
        echoes = np.abs(middles[:, None] - np.outer([1, 2, 3], self._lags).ravel())
        smooth = echoes.min(axis=1, initial=np.inf) > width
        smooth &= middles > 2 * max((spread.lag for spread in self._spreads), default=0.0)
        if smooth.mean() < 0.5 and width * self._typical_rate > _LONGEST:
            return True
        return bool((block.steps[smooth] > 2).any())

    def _too_fine(self, block: Block, width: float) -> bool:
        """Whether intervals twice as long would do, now that the kink at the start has passed."""
        if 2 * width > self._widest:
            return False
        tiny = any(lag < 2 * width for lag in self._lags)
        tiny = tiny or (bool(self._spreads) and width * self._typical_rate < 1 / 32)
        return tiny and block.steps.max() == 1 and self._overreach(block, width, 2 * width) < 1 / 32

    def blocks(self, duration: float, samples: int) -> Iterator[Block]:
        """Advance by `duration`, in blocks that hold the start and `samples` equal steps on."""
        model, points = self.model, points_of(self.model, self.state.z)
        links = links_of(model, waves=layout(model, points).modes) if self._spreads else []
        split, done, longest = 1, 0, block_length(self.state.z)
        # Some of a spread arrives at once, and far beyond its end the history means nothing.
        while self._spreads and duration / (samples * split) * self._typical_rate > _LONGEST:
            split *= 2
        while duration / (samples * split) > self._widest:
            split *= 2
        while done < samples * split:
            width, count = duration / (samples * split), min(longest, samples * split - done)
            if split > 1 and done + count < samples * split:
                count -= (done + count) % 2
            taps = taps_of(links, _PANEL * width)
            block = advance(model, points, self.state, width, count, self.tol, self._reach, taps)
            if split < 2**30 and self._too_coarse(block, width):
                split, done = 2 * split, 2 * done
                continue
            keep = (done + np.arange(count + 1)) % split == 0
            keep[0] = done == 0
            self.state, done = block.state, done + count
            if split > 1 and done % 2 == 0 and self._too_fine(block, width):
                split, done = split // 2, done // 2
            yield Block(block.ts[keep], block.z[keep], block.drive[keep], block.steps, block.state)
