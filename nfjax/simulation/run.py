"""A simulation in progress, whose numbers are known. It advances a block of times at a time."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from .._errors import ConvergenceError
from .._tracing import namespace
from ..interface.field import AbstractField
from ..interface.forcing import forcings_of
from ..interface.inputs import finest_detail
from ..interface.layout import layout
from ..interface.links import links_of, taps_of
from ..interface.scales import typical_rate
from ..interface.states import points_of
from ..interface.stimulus import functions_of
from .history import History, check_history, most_intervals
from .memory import FieldState, longest_lag
from .stepper import STEPS_AT_ONCE, Advanced, Clock, Ending, advance

# Steps that cover this many of the model's time scales have made progress.
PATIENCE = 8.0
# A panel of conduction delays spans about this many steps, which are short beside the dynamics.
PANEL_STEPS = 16
# The longest panel, over the model's time scale.
LONGEST_PANEL = 2.0
# A block holds about this many values of z at most, which bounds its memory.
_BLOCK_VALUES = 2**21
# However large the field, a block has room for this many times, to share the cost of a call.
_SHORTEST_BLOCK = 8
# However small the field, it has no more than this, since a block may have to be done again.
_LONGEST_BLOCK = 512
# Up to this many outputs × modes, a history is too small for its spare room to matter.
_FEW_SIGNALS = 256
# The rows that such a history has at first, and those that a larger one has.
_ROWS_OF_SMALL = 2048
_ROWS_OF_LARGE = 128
# The solver's own error can carry |z| beyond 1. This many times `tol` is not the model's fault.
_OVERSHOOT_PER_TOL = 1e3
# Nor is this much, however small `tol` is.
_LEAST_OVERSHOOT = 1e-6


class Block(NamedTuple):
    """The field at consecutive saved times."""

    ts: Float[np.ndarray, " times"]
    z: Complex[np.ndarray, "times populations points"]
    drive: Float[np.ndarray, "times drives modes"]
    # The number of solver steps from each saved time to the next.
    steps: Int[np.ndarray, " intervals"]
    state: FieldState


def outside_disc(
    z: Complex[Array | np.ndarray, "times populations points"], tol: float
) -> Bool[Array, " times"]:
    """Whether z has left the unit disc at each time. NaN counts as outside."""
    xp = namespace(z)
    largest = 1 + max(_LEAST_OVERSHOOT, _OVERSHOOT_PER_TOL * tol)
    return ~xp.all(xp.real(z) ** 2 + xp.imag(z) ** 2 <= largest**2, axis=(1, 2))


def blame_stimulus(model: AbstractField) -> str:
    """A further sentence for an error about NaN, if a user's function may be the cause."""
    return " Check that the stimulus's function is finite there." if functions_of(model) else ""


def check_disc(model: AbstractField, ts: np.ndarray, z: np.ndarray, tol: float) -> None:
    """Raise if z has left the unit disc at one of these times."""
    outside = outside_disc(z, tol)
    if outside.any():
        also = " Its slow variables must stay finite too." if model.slow_variables() else ""
        raise ValueError(
            f"{type(model).__name__} leaves the unit disc (or turns NaN) by t = "
            f"{ts[np.argmax(outside)]:.4g}. Its coefficients must map the disc into itself: "
            f"Re c1 + |conj(c0) + c2| ≤ 0.{also}{blame_stimulus(model)}"
        )


def check_outcome(
    model: AbstractField, t0: float, spacing: float, done: Advanced, tol: float
) -> None:
    """Raise if z left the unit disc or the solver gave up, naming whichever came first."""
    reached = int(done.reached)
    check_disc(model, t0 + spacing * np.arange(reached), np.asarray(done.saved.z)[:reached], tol)
    if done.ending != Ending.TOO_STIFF:
        return
    t = float(done.final.t)
    # No step can be taken from a point at which the equation is NaN.
    stuck_at = np.where(np.isfinite(done.saved.z[reached]), done.final.z, np.nan)
    check_disc(model, np.array([t]), stuck_at[None], 0.0)
    raise ConvergenceError(
        f"The simulation ran out of time steps near t = {t:.4g}. The model "
        "is stiff or nearly singular there: try a smaller dt, a larger tol, or slower filters."
    )


class Run:
    """Advances a state through time, and chooses the sizes that its delays need.

    A block is done again if its steps overflow the history, or prove too short for the panels into
    which a kernel's conduction delays are cut. A state that has no history advances as if the model
    had no delays.
    """

    def __init__(
        self, model: AbstractField, state: FieldState, tol: float, longest_step: float = np.inf
    ):
        self.model = model
        self.state = state
        self.tol = tol
        self._origin = state.t
        self._time_scale = 1 / typical_rate(model, points_of(model, state.z))
        # An adaptive solver steps over a waveform's peak that none of its stages falls on.
        self._longest_step = min(longest_step, float(finest_detail(forcings_of(model))))
        self._step = min(self._longest_step, self._time_scale)
        self._panel = min(LONGEST_PANEL * self._time_scale, PANEL_STEPS * self._longest_step)
        self._rows = 0

    def blocks(self, duration: float, samples: int) -> Iterator[Block]:
        """Advance by `duration`, and yield the field a block at a time.

        Together the blocks hold the start and then `samples` evenly spaced times.
        """
        room = int(np.clip(_BLOCK_VALUES // self.state.z.size, _SHORTEST_BLOCK, _LONGEST_BLOCK))
        spacing = duration / samples
        for first in range(0, samples, room):
            count = min(room, samples - first)
            ts = self.state.t + spacing * np.arange(count + 1)
            done = self._advance(spacing, count, room)
            check_outcome(self.model, ts[0], spacing, done, self.tol)
            history = done.final.history
            history = None if history is None else history.in_use()
            self.state = done.final._replace(t=float(ts[-1]), history=history)
            self._step = float(done.next_step)
            # A later block starts at the time at which the one before it ended.
            new = slice(0 if first == 0 else 1, count + 1)
            yield Block(
                ts=ts[new],
                z=np.asarray(done.saved.z)[new],
                drive=np.asarray(done.saved.drive)[new],
                steps=np.asarray(done.saved.steps)[1 : count + 1],
                state=self.state,
            )

    def _advance(self, spacing: float, count: int, room: int) -> Advanced:
        """Take one block, as often as it takes to get the sizes right."""
        model = self.model
        state = self.state
        points = points_of(model, state.z)
        links = [] if state.history is None else links_of(model, waves=layout(model, points).modes)
        reach = float(longest_lag(model)) if links else 0.0
        clock = Clock(
            spacing=spacing,
            origin=self._origin,
            first_step=self._step,
            longest_step=self._longest_step,
            reach=reach,
            patience=PATIENCE * self._time_scale,
            tol=self.tol,
        )
        has_panels = model.domain.translations and layout(model).conducts
        while True:
            history = state.history
            if history is not None:
                history = self._with_room(history.since(state.t - reach))
            start = state._replace(t=np.array(state.t), history=history)
            taps = taps_of(links, self._panel)
            done: Advanced = jax.device_get(
                advance(model, points, start, taps, np.array(clock), np.array(count), room, 1)
            )
            history = done.final.history
            if history is None:
                return done
            if done.ending == Ending.HISTORY_FULL:
                check_history(self._rows + 1, history.signals)
                self._rows *= 2
                continue
            kink_has_passed = self._origin + 2 * max(link.lag for link in links)
            usual_step = history.usual_width(max(state.t, kink_has_passed))
            if not has_panels or PANEL_STEPS * usual_step >= self._panel / 2:
                return done
            self._panel /= 2

    def _with_room(self, history: History) -> History:
        """Pad a history to one of a few sizes, so that compilations are few."""
        used = len(history.starts)
        check_history(used, history.signals)
        is_small = history.signals <= _FEW_SIGNALS
        growth = 4 if is_small else 2
        rows = _ROWS_OF_SMALL if is_small else _ROWS_OF_LARGE
        # With little to spare, it would be tidied after every few steps.
        while rows < max(self._rows, math.ceil(1.25 * used) + 2 * STEPS_AT_ONCE):
            rows *= growth
        self._rows = min(rows, most_intervals(history.signals) + 2 * STEPS_AT_ONCE)
        return history.padded(self._rows)
