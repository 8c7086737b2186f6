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

# Up to this many outputs × modes, a history is too small for its spare room to matter.
_FEW_SIGNALS = 256

# The state, the outputs and their slopes there, the history, and what is saved of each interval.
_Carry = tuple[Array, Array, History | None, tuple[Array, Array, Array, Array]]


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
    return int(np.clip(2**21 // z.size, 8, 512))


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
) -> tuple[
    Array, Array, Array, Int[Array, " intervals"], Bool[Array, " intervals"], History | None
]:
    t0, width, tol = clock
    intervals, written = counts
    field = Field.of(Sites.grid(model, points), grid_transform(model, points), taps)

    def pack(z: Array | np.ndarray, filters: Array | np.ndarray) -> Array:
        return jnp.concatenate([np.real(z).ravel(), np.imag(z).ravel(), filters.ravel()])

    def unpack(y: Array) -> tuple[Array, Array]:
        real, imag, filters = jnp.split(y, [z0.size, 2 * z0.size])
        return jax.lax.complex(real, imag).reshape(z0.shape), filters.reshape(filters0.shape)

    def rates(t: Scalar, y: Array, history: History | None) -> tuple[Array, Array]:
        velocity, changes, drive = field.rates(t, *unpack(y), history)
        return pack(velocity, changes), drive

    def record(t: Scalar, y: Array, history: History | None) -> tuple[Array, Array]:
        change, drive = rates(t, y, history)
        return drive, jnp.stack(jax.jvp(field.outputs, unpack(y), unpack(change)))

    def interval(index: Array, carry: _Carry) -> _Carry:
        y, opening, history, (zs, drives, steps, fine) = carry
        t = t0 + index * width
        # A fixed interval of rescaled time keeps Diffrax's run-time checks out of the program.
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda s, y, past: width * rates(t + width * s, y, past)[0]),
            diffrax.Tsit5(),
            t0=0.0,
            t1=1.0,
            dt0=1.0,
            y0=y,
            args=history,
            stepsize_controller=diffrax.PIDController(tol, tol),
            max_steps=20_000,
            adjoint=diffrax.ForwardMode(),
            throw=False,
        )
        y = solution.ys[0]  # pyright: ignore[reportOptionalSubscript]
        drive, closing = record(t + width, y, history)
        if history is not None:
            new = (t, width, jnp.concatenate([opening, closing]))
            history = History(
                *(old.at[written + index].set(x) for old, x in zip(history, new, strict=True))  # pyright: ignore
            )
        saved = (
            zs.at[index + 1].set(unpack(y)[0]),
            drives.at[index + 1].set(drive),
            steps.at[index].set(solution.stats["num_accepted_steps"]),
            fine.at[index].set(solution.result == diffrax.RESULTS.successful),
        )
        return y, closing, history, saved

    y0 = pack(z0, filters0)
    drive, opening = record(t0, y0, history)
    saved = (
        jnp.broadcast_to(z0, (length + 1, *z0.shape)),
        jnp.broadcast_to(drive, (length + 1, *drive.shape)),
        jnp.zeros(length, int),
        jnp.ones(length, bool),
    )

    def unfinished(loop: tuple[Array, _Carry]) -> Array:
        index, (*_, (_, _, _, fine)) = loop
        return (index < intervals) & fine.all()

    _, (y, _, history, saved) = jax.lax.while_loop(
        unfinished,
        lambda loop: (loop[0] + 1, interval(*loop)),
        (jnp.array(0), (y0, opening, history, saved)),
    )
    return unpack(y)[1], *saved, history


def _with_room(history: History, room: int) -> History:
    """`history` in a buffer of one of a few sizes, so that compilations are few."""
    used, signals = len(history.starts), math.prod(history.ends.shape[2:])
    check_history(used, signals)
    size, growth = (2048, 4) if signals <= _FEW_SIGNALS else (64, 2)
    while size < used + room:
        size *= growth
    size = min(size, MAX_HISTORY + room)
    fills = (np.inf, 1.0, 0.0)
    return History(
        *(
            np.concatenate([part, np.full((size - used, *part.shape[1:]), fill)])
            for part, fill in zip(history, fills, strict=True)
        )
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
    """Take at most `block_length` intervals. `reach` is the longest delay."""
    length = block_length(state.z)
    history = None if state.history is None else state.history.since(state.t - reach)
    written = 0 if history is None else len(history.starts)
    filters, z, drive, steps, fine, history = jax.device_get(
        _advance(
            model,
            points,
            state.z,
            state.filters,
            None if history is None else _with_room(history, length),
            taps,
            np.array([state.t, width, tol]),
            np.array([intervals, written]),
            length,
        )
    )
    ts, z = state.t + width * np.arange(intervals + 1), z[: intervals + 1]
    outside = ~(np.abs(z).max(axis=(1, 2)) <= 1 + max(1e-6, 1e3 * tol))
    failed = np.concatenate([[False], ~fine[:intervals]])
    if (outside | failed).any():
        first = int(np.argmax(outside | failed))
        if outside[first] or np.abs(z[first]).max() > 1:
            raise ValueError(
                f"{type(model).__name__} leaves the unit disc (or turns NaN) by t = "
                f"{ts[first]:.4g}. Its coefficients must map the disc into itself: "
                "Re c1 + |conj(c0) + c2| ≤ 0."
                + " Its slow variables must stay finite too."
                * bool(model.slow_variables())
            )
    if failed.any():
        raise ConvergenceError(
            f"The simulation ran out of time steps near t = {ts[np.argmax(failed)]:.4g}. The model "
            "is stiff or nearly singular there: try a smaller dt, a larger tol, or slower filters."
        )
    if history is not None:
        history = History(*(part[: written + intervals] for part in history))
    final = FieldState(float(ts[-1]), z[-1].copy(), filters, history)
    return Block(ts, z, drive[: intervals + 1], steps[:intervals], final)
