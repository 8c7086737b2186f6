"""Advancing the field through equal intervals of time, each by an adaptive Diffrax solve.

Delays go by the method of steps: each interval reads the history of the earlier ones.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from .._compile import lean_jit
from .._errors import ConvergenceError
from ..coupling.spread import Taps
from ..interface.field import AbstractField
from ..interface.layout import grid_transform
from ..interface.sites import Sites
from ..parameters.parts import Scalar
from .memory import MAX_HISTORY, FieldState, History, check_history
from .vector_field import Field

# A block holds about this many values of z at most, which bounds its memory.
_BLOCK_VALUES = 2**21
# However large the field, a block has room for this many intervals, to share the cost of a call.
_SHORTEST_BLOCK = 8
# However small the field, it has no more than this, since a block that is too coarse is lost.
_LONGEST_BLOCK = 512
# The solver gives up on an interval after this many steps, and the model counts as too stiff.
_MAX_STEPS = 20_000
# Up to this many outputs × modes, a history is too small for its spare room to matter.
_FEW_SIGNALS = 256
# The solver's own error can carry |z| beyond 1. This many times `tol` is not the model's fault.
_OVERSHOOT_PER_TOL = 1e3
# Nor is this much, however small `tol` is.
_LEAST_OVERSHOOT = 1e-6


class _Saved(NamedTuple):
    """What is kept of each interval of a block. Rows beyond the last interval are padding."""

    z: Complex[Array, "times populations points"]
    drive: Float[Array, "times drives modes"]
    steps: Int[Array, " intervals"]
    # Whether the solver reached the end of the interval.
    succeeded: Bool[Array, " intervals"]


class _Carry(NamedTuple):
    """The state of the loop over intervals."""

    interval: Int[Array, ""]
    # z and the filters, as one real vector.
    y: Float[Array, " state"]
    # The outputs and their slopes, with which the next cubic of the history starts.
    outputs: Float[Array, "2 outputs modes"]
    history: History | None
    saved: _Saved


class Block(NamedTuple):
    """The field at the ends of consecutive intervals, the start included."""

    ts: Float[np.ndarray, " times"]
    z: Complex[np.ndarray, "times populations points"]
    drive: Float[np.ndarray, "times drives modes"]
    # The number of solver steps that each interval took.
    steps: Int[np.ndarray, " intervals"]
    state: FieldState


def block_length(z: np.ndarray) -> int:
    """How many intervals one call advances at most."""
    return int(np.clip(_BLOCK_VALUES // z.size, _SHORTEST_BLOCK, _LONGEST_BLOCK))


@lean_jit
def _advance(
    model: AbstractField,
    points: int,
    z0: Complex[Array | np.ndarray, "populations points"],
    filters0: Float[Array | np.ndarray, "stages modes"],
    history: History | None,
    taps: Mapping[int, Taps],
    clock: Float[Array | np.ndarray, " 3"],
    counts: Int[Array | np.ndarray, " 2"],
    length: int,
) -> tuple[Float[Array, "stages modes"], History | None, _Saved]:
    """Take some intervals, and stop early if the solver fails in one.

    Args:
        model: Any model.
        points: The points a side of the grid.
        z0: z at the start.
        filters0: The filters and the slow variables at the start.
        history: The past, with room for `length` more intervals.
        taps: Those of each kernel that conducts, by the number of its connection.
        clock: The starting time, the width of an interval and the tolerance. They share an array,
            as the next two do, because each argument adds to the cost of a call.
        counts: The number of intervals to take, and the number that `history` already holds.
        length: The number of intervals that there is room to save.

    Returns:
        The final filters, the longer history, and what was saved.
    """
    t0, width, tol = clock
    intervals, written = counts
    field = Field.of(Sites.grid(model, points), grid_transform(model, points), taps)

    def pack(z: Array | np.ndarray, filters: Array | np.ndarray) -> Array:
        return jnp.concatenate([np.real(z).ravel(), np.imag(z).ravel(), filters.ravel()])

    def unpack(y: Array) -> tuple[Array, Array]:
        real, imag, filters = jnp.split(y, [z0.size, 2 * z0.size])
        return jax.lax.complex(real, imag).reshape(z0.shape), filters.reshape(filters0.shape)

    def rates(t: Scalar, y: Array, history: History | None) -> tuple[Array, Array]:
        """The derivative of `y`, and the drive."""
        z, filters = unpack(y)
        change = field.rates(t, z, filters, history)
        return pack(change.z, change.stages), change.drive

    def observe(t: Scalar, y: Array, history: History | None) -> tuple[Array, Array]:
        """The drive, and the outputs with their slopes in time."""
        change, drive = rates(t, y, history)
        return drive, jnp.stack(jax.jvp(field.outputs, unpack(y), unpack(change)))

    def take_interval(carry: _Carry) -> _Carry:
        number = carry.interval
        history = carry.history
        t = t0 + number * width
        # A fixed interval of rescaled time keeps Diffrax's run-time checks out of the program.
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda s, y, past: width * rates(t + width * s, y, past)[0]),
            diffrax.Tsit5(),
            t0=0.0,
            t1=1.0,
            dt0=1.0,
            y0=carry.y,
            args=history,
            stepsize_controller=diffrax.PIDController(rtol=tol, atol=tol),
            max_steps=_MAX_STEPS,
            adjoint=diffrax.ForwardMode(),
            throw=False,
        )
        y = solution.ys[0]  # pyright: ignore[reportOptionalSubscript]
        z, _ = unpack(y)
        drive, outputs = observe(t + width, y, history)
        if history is not None:
            ends = jnp.concatenate([carry.outputs, outputs])
            history = _with_interval(history, written + number, t, width, ends)
        succeeded = solution.result == diffrax.RESULTS.successful
        saved = _Saved(
            z=carry.saved.z.at[number + 1].set(z),
            drive=carry.saved.drive.at[number + 1].set(drive),
            steps=carry.saved.steps.at[number].set(solution.stats["num_accepted_steps"]),
            succeeded=carry.saved.succeeded.at[number].set(succeeded),
        )
        return _Carry(interval=number + 1, y=y, outputs=outputs, history=history, saved=saved)

    def unfinished(carry: _Carry) -> Array:
        return (carry.interval < intervals) & carry.saved.succeeded.all()

    y0 = pack(z0, filters0)
    drive, outputs = observe(t0, y0, history)
    saved = _Saved(
        z=jnp.broadcast_to(z0, (length + 1, *z0.shape)),
        drive=jnp.broadcast_to(drive, (length + 1, *drive.shape)),
        steps=jnp.zeros(length, int),
        succeeded=jnp.ones(length, bool),
    )
    start = _Carry(interval=jnp.array(0), y=y0, outputs=outputs, history=history, saved=saved)
    end = jax.lax.while_loop(unfinished, take_interval, start)
    _, filters = unpack(end.y)
    return filters, end.history, end.saved


def _with_interval(
    history: History, row: Array, start: Scalar, width: Scalar, ends: Array
) -> History:
    """Write one interval into a history whose arrays are traced."""

    def written(old: Array | np.ndarray, new: Array) -> Array:
        return jnp.asarray(old).at[row].set(new)

    return jax.tree.map(written, history, history._make([start, width, ends]))


def _with_room(history: History, room: int) -> History:
    """Pad `history` so that it can take `room` more intervals.

    It gets one of a few sizes, so that compilations are few.
    """
    used = len(history.starts)
    signals = math.prod(history.ends.shape[2:])
    check_history(used, signals)
    is_small = signals <= _FEW_SIGNALS
    size = 2048 if is_small else 64
    growth = 4 if is_small else 2
    while size < used + room:
        size *= growth
    spare = min(size, MAX_HISTORY + room) - used
    return History(
        # An interval that starts at infinity is never read.
        starts=np.concatenate([history.starts, np.full(spare, np.inf)]),
        widths=np.concatenate([history.widths, np.ones(spare)]),
        ends=np.concatenate([history.ends, np.zeros((spare, *history.ends.shape[1:]))]),
    )


def _check_block(
    model: AbstractField,
    ts: Float[np.ndarray, " times"],
    z: Complex[np.ndarray, "times populations points"],
    succeeded: Bool[np.ndarray, " intervals"],
    tol: float,
) -> None:
    """Raise if z left the unit disc or the solver gave up, naming whichever came first."""
    radius = np.abs(z).max(axis=(1, 2))
    # In this form, NaN counts as outside.
    outside = ~(radius <= 1 + max(_LEAST_OVERSHOOT, _OVERSHOOT_PER_TOL * tol))
    failed = np.concatenate([[False], ~succeeded])
    if not (outside | failed).any():
        return
    first = int(np.argmax(outside | failed))
    if outside[first] or radius[first] > 1:
        also = " Its slow variables must stay finite too." if model.slow_variables() else ""
        raise ValueError(
            f"{type(model).__name__} leaves the unit disc (or turns NaN) by t = "
            f"{ts[first]:.4g}. Its coefficients must map the disc into itself: "
            f"Re c1 + |conj(c0) + c2| ≤ 0.{also}"
        )
    raise ConvergenceError(
        f"The simulation ran out of time steps near t = {ts[first]:.4g}. The model "
        "is stiff or nearly singular there: try a smaller dt, a larger tol, or slower filters."
    )


def advance(
    model: AbstractField,
    points: int,
    state: FieldState,
    width: float,
    intervals: int,
    tol: float,
    reach: float,
    taps: Mapping[int, Taps],
) -> Block:
    """Advance `state` by some intervals of equal `width`, at most `block_length` of them.

    `reach` is the longest delay. The history that is older than that is dropped.
    """
    length = block_length(state.z)
    history = None
    written = 0
    if state.history is not None:
        recent = state.history.since(state.t - reach)
        written = len(recent.starts)
        history = _with_room(recent, length)
    clock = np.array([state.t, width, tol])
    counts = np.array([intervals, written])
    filters, history, saved = jax.device_get(
        _advance(model, points, state.z, state.filters, history, taps, clock, counts, length)
    )
    ts = state.t + width * np.arange(intervals + 1)
    z = saved.z[: intervals + 1]
    _check_block(model, ts, z, saved.succeeded[:intervals], tol)
    if history is not None:
        history = history.intervals(slice(written + intervals))
    return Block(
        ts=ts,
        z=z,
        drive=saved.drive[: intervals + 1],
        steps=saved.steps[:intervals],
        state=FieldState(t=float(ts[-1]), z=z[-1].copy(), filters=filters, history=history),
    )
