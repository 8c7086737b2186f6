"""Advancing the field by adaptive steps of Diffrax's Tsit5, up to the last of some saved times.

Steps end exactly on each saved time, on each edge of an input, and where a delay brings such an
edge back. So the equation is smooth within a step, and the derivative in the time of an edge is
that of the step which ends on it.

Each step adds one cubic to the history. A delay that is shorter than a step reads beyond the
history's end, and the error of that counts towards the step's own.
"""

import enum
from collections.abc import Mapping
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jaxtyping import Array, Bool, Complex, Float, Int

from .._compile import lean_jit
from .._loop import run_to_end, size_in_bytes
from ..coupling.spread import Taps
from ..interface.field import AbstractField
from ..interface.inputs import next_edge
from ..parameters.parts import Scalar
from .history import History
from .memory import FieldState
from .vector_field import Field

# The steps that are tried between two clean-ups of the history.
STEPS_AT_ONCE = 16
# Times that differ by less than this share of the last time count as one.
SAME_TIME = 2.0**-46
# The model is too stiff if this many steps reach no saved time, no edge and no `Clock.patience`.
_MOST_ATTEMPTS = 20_000
# The next step is this share of the one that would just meet the tolerance,
_SAFETY = 0.9
# and between these multiples of the last.
_MOST_SHRINKING = 0.2
_MOST_GROWTH = 10.0
# Tsit5's estimate of a step's error has this order.
_ERROR_ORDER = 5
# A step below this share of the usual length gets no cubic, which would be all rounding error.
_SLIVER = 1e-7
# The kink at the start comes back after these multiples of a delay, each time in a higher
# derivative. Later ones are too mild to matter.
_ECHOES = (1, 2, 3)
# A network with more delays than this has so many echoes, and so faint, that no step ends on them.
_MOST_ECHOES = 64


class Ending(enum.IntEnum):
    """Why a run has stopped."""

    FINISHED = 0
    TOO_STIFF = 1
    HISTORY_FULL = 2
    OUT_OF_STEPS = 3


class Clock(NamedTuple):
    """The times and the tolerance of one call."""

    # The time between two saved times.
    spacing: Scalar | float
    # When the simulation began, perhaps with a kink.
    origin: Scalar | float
    first_step: Scalar | float
    longest_step: Scalar | float
    # The longest delay.
    reach: Scalar | float
    # Steps that cover this much time have made progress.
    patience: Scalar | float
    tol: Scalar | float


class Saved(NamedTuple):
    """The field at the saved times, the start included. Rows beyond the last are padding."""

    z: Complex[Array, "times populations points"]
    drive: Float[Array, "times drives modes"]
    # The steps that were taken to reach each time from the one before.
    steps: Int[Array, " times"]


class Advanced(NamedTuple):
    saved: Saved
    # The number of saved times that were reached.
    reached: Int[Array, ""]
    ending: Int[Array, ""]
    final: FieldState
    next_step: Scalar


class _Point(NamedTuple):
    """The field at the start of a step."""

    t: Scalar
    # z and the filters, as one real vector, and its slope in time.
    y: Float[Array, " state"]
    slope: Float[Array, " state"]


class _State(NamedTuple):
    """The state of the loop over steps."""

    point: _Point
    # The length of the next step, unless that would pass a time on which one must end.
    step: Scalar
    history: History | None
    # The intervals of the history that are in use.
    written: Int[Array, ""]
    saved: Saved
    reached: Int[Array, ""]
    # The time of the last progress, and the steps that have been tried since.
    progress: Scalar
    attempts: Int[Array, ""]
    ending: Int[Array, ""]


class _Stepper(eqx.Module):
    field: Field
    clock: Clock
    t0: Scalar
    # The number of saved times after the start.
    samples: Int[Array, ""]
    z_shape: tuple[int, ...] = eqx.field(static=True)
    filters_shape: tuple[int, ...] = eqx.field(static=True)

    def unpack(self, y: Array) -> tuple[Array, Array]:
        size = int(np.prod(self.z_shape))
        real, imag, filters = jnp.split(y, [size, 2 * size])
        z = jax.lax.complex(real, imag).reshape(self.z_shape)
        return z, filters.reshape(self.filters_shape)

    def _rates(self, t: Scalar, y: Array, history: History | None) -> tuple[Array, Array]:
        """The derivative of `y`, and the drive."""
        change = self.field.rates(t, *self.unpack(y), history)
        return _pack(change.z, change.stages), change.drive

    def _outputs(self, y: Array, slope: Array) -> Float[Array, "2 outputs modes"]:
        """The outputs, and their slopes in time."""
        return jnp.stack(jax.jvp(self.field.outputs, self.unpack(y), self.unpack(slope)))

    @property
    def _margin(self) -> Scalar:
        """The equation is read this far inside a step, so that it is never read on an edge."""
        return jax.lax.stop_gradient(SAME_TIME * (self.t0 + self.samples * self.clock.spacing))

    def _next_echo(self, t: Scalar) -> Scalar:
        """The first time after `t` at which a delay brings back the start or an edge."""
        lags = self.field.lags(_MOST_ECHOES)
        echoes = self.clock.origin + jnp.outer(np.array(_ECHOES), lags).ravel()
        model = self.field.sites.model
        if next_edge(model, t) is not None:
            edges = jax.vmap(lambda lag: next_edge(model, t - lag))(lags)
            echoes = jnp.concatenate([echoes, jnp.asarray(edges) + lags])
        return jnp.where(echoes > t, echoes, np.inf).min(initial=np.inf)

    def _next_stop(self, state: _State) -> tuple[Scalar, Bool[Array, ""], Bool[Array, ""]]:
        """The next time on which a step must end, and whether it is saved and is an edge."""
        after = state.point.t + self._margin
        saved_time = self.t0 + state.reached * self.clock.spacing
        edge = next_edge(self.field.sites.model, after)
        edge = jnp.asarray(np.inf) if edge is None else edge
        if state.history is not None:
            echo = self._next_echo(after)
            edge = jnp.where(echo < edge - self._margin, echo, edge)
        is_saved = saved_time <= edge + self._margin
        is_edge = edge <= saved_time + self._margin
        return jnp.where(is_saved, saved_time, edge), is_saved, is_edge

    def _solver_step(
        self, state: _State, end: Scalar, differentiable: bool
    ) -> tuple[Array, Array, Array]:
        """One step of Tsit5: the new y, its error, and its slope at the step's end."""
        start, y, slope = state.point
        earliest = start + self._margin
        latest = jnp.maximum(end - self._margin, earliest)

        def inside(t: Scalar, y: Array, history: History | None) -> Array:
            moved = jax.lax.stop_gradient(jnp.clip(t, earliest, latest) - t)
            return self._rates(t + moved, y, history)[0]

        solver = diffrax.Tsit5(scan_kind="bounded" if differentiable else "lax")
        # The solver's state says that this is not its first step, and gives the slope at the start.
        known = (jnp.array(False), slope)
        term = diffrax.ODETerm(inside)  # pyright: ignore[reportArgumentType]
        y, error, _, known, _ = solver.step(term, start, end, y, state.history, known, False)
        assert known is not None and error is not None
        return y, error, known[1]

    def _attempt(self, state: _State, differentiable: bool) -> _State:
        """Try one step. A state that is finished tries one of no length, and does not change."""
        here = state.point
        running = self.unfinished(state)
        stop, is_saved, is_edge = self._next_stop(state)
        # Equal steps to the stop leave no sliver at the end.
        remaining = jnp.where(running, stop - here.t, 0.0)
        steps_left = jnp.ceil(jax.lax.stop_gradient(remaining) / state.step)
        arrives = steps_left <= 1
        short_of_stop = here.t + jax.lax.stop_gradient(remaining / jnp.maximum(steps_left, 1))
        end = jnp.where(running & arrives, stop, short_of_stop)
        width = end - here.t
        y, error, last_slope = self._solver_step(state, end, differentiable)

        history = state.history
        is_written = width > _SLIVER * state.step
        if history is not None:
            ends = jnp.concatenate(
                [self._outputs(here.y, here.slope), self._outputs(y, last_slope)]
            )
            history = history.with_interval(state.written, here.t, width, ends, is_written)
        slope, drive = self._rates(end + self._margin, y, history)
        error = abs(error)
        if history is not None:
            # The step's own cubic has now replaced what was extrapolated.
            error += jnp.where(arrives & is_edge, 0.0, abs(width * (slope - last_slope)))

        scale = self.clock.tol * (1 + jnp.maximum(abs(here.y), abs(y)))
        excess = jnp.sqrt(jnp.mean(jax.lax.stop_gradient(error / scale) ** 2))
        accepted = running & (excess <= 1)
        if history is not None:
            history = history.only_if(state.written, accepted)
        there = _Point(t=end, y=y, slope=slope)
        has_stopped = accepted & arrives
        has_progressed = has_stopped | (here.t > state.progress + self.clock.patience)
        attempts = jnp.where(has_progressed, 0, state.attempts + running)
        # A row is written again and again, until its time is reached.
        row = state.reached
        saved = Saved(
            z=state.saved.z.at[row].set(self.unpack(y)[0]),
            drive=state.saved.drive.at[row].set(drive),
            steps=state.saved.steps.at[row].add(accepted),
        )
        return _State(
            point=jax.tree.map(lambda new, old: jnp.where(accepted, new, old), there, here),
            step=self._next_step(state.step, jax.lax.stop_gradient(width), excess),
            history=history,
            written=state.written + (accepted & is_written),
            saved=saved,
            reached=state.reached + (has_stopped & is_saved),
            progress=jax.lax.stop_gradient(jnp.where(has_progressed, here.t, state.progress)),
            attempts=attempts,
            ending=jnp.where(attempts > _MOST_ATTEMPTS, Ending.TOO_STIFF.value, state.ending),
        )

    def _next_step(self, wanted: Scalar, taken: Scalar, excess: Scalar) -> Scalar:
        """The next length, after a step whose error was `excess` times the tolerance."""
        factor = jnp.nan_to_num(_SAFETY * excess ** (-1 / _ERROR_ORDER), nan=0.0)
        factor = jnp.clip(factor, _MOST_SHRINKING, _MOST_GROWTH)
        # A step that a stop has cut short says little about a longer one.
        step = jnp.where(factor >= 1, jnp.maximum(factor * taken, wanted), factor * taken)
        return jnp.clip(step, self._margin, self.clock.longest_step)

    def unfinished(self, state: _State) -> Bool[Array, ""]:
        return (state.reached <= self.samples) & (state.ending == Ending.FINISHED.value)

    def kept_bytes(self, state: _State) -> int:
        return size_in_bytes((state.point, state.history))

    def _with_room(self, state: _State) -> _State:
        """Drop the past that no delay reaches, if the history could otherwise overflow."""
        history = state.history
        if history is None:
            return state
        most = len(history.starts) - STEPS_AT_ONCE - 1

        def tidied(history: History, written: Array) -> tuple[History, Array]:
            stale = jnp.maximum(jnp.sum(history.starts <= state.point.t - self.clock.reach) - 1, 0)
            return history.without_first(stale), written - stale

        is_full = unvmap_any(state.written > most)
        history, written = jax.lax.cond(is_full, tidied, lambda *x: x, history, state.written)
        overflows = self.unfinished(state) & (written > most)
        ending = jnp.where(overflows, Ending.HISTORY_FULL.value, state.ending)
        return state._replace(history=history, written=written, ending=ending)

    def take_steps(self, state: _State, differentiable: bool) -> _State:
        state = self._with_room(state)
        if differentiable:
            return jax.lax.fori_loop(0, STEPS_AT_ONCE, lambda _, x: self._attempt(x, True), state)

        def goes_on(carry: tuple[Array, _State]) -> Array:
            count, state = carry
            return (count < STEPS_AT_ONCE) & unvmap_any(self.unfinished(state))

        def attempt(carry: tuple[Array, _State]) -> tuple[Array, _State]:
            count, state = carry
            return count + 1, self._attempt(state, False)

        return jax.lax.while_loop(goes_on, attempt, (jnp.zeros((), int), state))[1]


def _pack(z: Array, filters: Array) -> Float[Array, " state"]:
    """Diffrax warns on complex states, so z travels as real pairs."""
    return jnp.concatenate([z.real.ravel(), z.imag.ravel(), filters.ravel()])


@lean_jit
def advance(
    model: AbstractField,
    points: int,
    start: FieldState,
    taps: Mapping[int, Taps],
    clock: Float[Array | np.ndarray, " clock"],
    samples: Int[Array | np.ndarray, ""],
    room: int,
    max_steps: int | None,
) -> Advanced:
    """Integrate over some saved times, and stop early if a step cannot be taken.

    Args:
        model: Any model.
        points: The points a side of the grid.
        start: The state at the start, with its time as an array, and spare rows in its history.
        taps: Those of each kernel that conducts, by the number of its connection.
        clock: The entries of a `Clock`. They share an array, as each argument slows a call.
        samples: The number of saved times after the start.
        room: The most that `samples` can be.
        max_steps: The most steps that a derivative can follow, or None for forward mode alone.
    """
    field = Field.on_grid(model, points, taps)
    t0, z0, filters0, history = jax.tree.map(jnp.asarray, start)
    fixed = Clock(*jax.lax.stop_gradient(jnp.asarray(clock)))
    stepper = _Stepper(
        field=field,
        clock=fixed._replace(spacing=Clock(*clock).spacing),
        t0=t0,
        samples=jnp.asarray(samples),
        z_shape=z0.shape,
        filters_shape=filters0.shape,
    )
    y0 = _pack(z0, filters0)
    zero = jnp.zeros((), int)
    # The last row takes what a finished state writes.
    rows = room + 2
    first = _State(
        # The first step leads to the first saved time. It has no length, and so needs no slope.
        point=_Point(t=t0, y=y0, slope=jnp.zeros_like(y0)),
        step=jnp.asarray(fixed.first_step),
        history=history,
        written=zero if history is None else jnp.isfinite(history.starts).sum(),
        saved=Saved(
            z=jnp.zeros((rows, *z0.shape), complex),
            drive=jnp.zeros((rows, *field.drive_shape)),
            steps=jnp.zeros(rows, int),
        ),
        reached=zero,
        progress=jax.lax.stop_gradient(t0),
        attempts=zero,
        ending=zero,
    )
    last = run_to_end(stepper, first, most_calls=max_steps and -(-max_steps // STEPS_AT_ONCE))
    z, filters = stepper.unpack(last.point.y)
    return Advanced(
        saved=last.saved,
        reached=last.reached,
        ending=jnp.where(stepper.unfinished(last), Ending.OUT_OF_STEPS.value, last.ending),
        final=FieldState._make([last.point.t, z, filters, last.history]),
        next_step=last.step,
    )
