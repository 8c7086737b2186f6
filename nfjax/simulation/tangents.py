"""Following perturbations along a simulation, for its Lyapunov exponents.

The perturbations go through the simulation's own steps, in forward mode, with its filters and the
past that its delays read. After each interval they are made orthonormal again, as Benettin and
others (1980) do. The diagonal of that QR factorisation says how much each has grown, apart from
what lies along those before it.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from .._compile import lean_jit
from .._tracing import StagedArray
from ..coupling.spread import Taps
from ..interface.field import AbstractField
from ..interface.states import points_of
from ..parameters.parts import Scalar
from .history import History
from .memory import FieldState
from .stepper import Clock, Ending, advance

# The most intervals in one call.
MOST_INTERVALS = 256
# The size of a perturbation counts its past at this many times, and two more for each perturbation.
_FEWEST_LAGS = 8


class Perturbations(NamedTuple):
    """Changes in a `FieldState`, side by side along the first axis."""

    z: Complex[StagedArray, "count populations points"]
    filters: Float[StagedArray, "count stages modes"]
    # Those in the `ends` of its history.
    past: Float[StagedArray, "count intervals 4 outputs modes"] | None

    @classmethod
    def part_of(cls, state: FieldState) -> "Perturbations":
        """The numbers of a state that can be perturbed, without the first axis."""
        past = None if state.history is None else state.history.ends
        return cls._make([state.z, state.filters, past])

    def put_into(self, state: FieldState) -> FieldState:
        """Undo `part_of`."""
        history = None if state.history is None else state.history._replace(ends=self.past)
        return state._replace(z=self.z, filters=self.filters, history=history)


def _orthonormal(
    state: FieldState, changes: Perturbations, reach: Scalar
) -> tuple[Perturbations, Float[Array, " count"]]:
    """The perturbations made orthonormal, and the logarithm of what each was divided by."""
    count = len(changes.z)

    def coordinates(change: Perturbations) -> Float[Array, " size"]:
        z = change.z / np.sqrt(change.z.shape[-1])
        parts = [z.real, z.imag, change.filters]
        history = change.put_into(state).history
        if history is not None:
            # Fixed lags keep the size a smooth function of the state, wherever the steps fall.
            lags = _FEWEST_LAGS + 2 * count
            times = state.t - reach * np.arange(1, lags + 1) / lags
            parts.append(jax.vmap(history)(times) / np.sqrt(lags))
        return jnp.concatenate(parts, axis=None)

    triangle = jnp.linalg.qr(jax.vmap(coordinates)(changes).T, mode="r")
    inverse = jax.scipy.linalg.solve_triangular(triangle, jnp.eye(count))
    mixed = jax.tree.map(lambda rows: jnp.tensordot(inverse.T, rows, 1), changes)
    return mixed, jnp.log(abs(jnp.diagonal(triangle)))


orthonormal = lean_jit(_orthonormal)


class Followed(NamedTuple):
    state: FieldState
    changes: Perturbations
    # The logarithm of each perturbation's growth in each interval that is `done`.
    growths: Float[Array, "intervals count"]
    done: Int[Array, ""]
    ending: Int[Array, ""]
    next_step: Scalar


class Stop(NamedTuple):
    """When a call ends: after all its intervals, or once a perturbation has grown too much."""

    intervals: Int[np.ndarray, ""]
    # The logarithm of the growth that each perturbation is allowed.
    growth: Float[np.ndarray, " count"]
    # It ends early only after a multiple of this many intervals.
    stride: Int[np.ndarray, ""]


@lean_jit
def follow(
    model: AbstractField,
    start: FieldState,
    changes: Perturbations,
    taps: Mapping[int, Taps],
    clock: Float[np.ndarray, " clock"],
    stop: Stop,
) -> Followed:
    """Advance a state and its perturbations. The spacing of the `Clock` is the interval."""
    points = points_of(model, start.z)
    times = Clock(*jnp.asarray(clock))

    def one_interval(now: Followed) -> Followed:
        own_clock = jnp.array(times._replace(first_step=now.next_step))

        def advanced(
            values: Perturbations,
        ) -> tuple[Perturbations, tuple[FieldState, Array, Array]]:
            state = values.put_into(now.state)
            done = advance(model, points, state, taps, own_clock, jnp.ones((), int), 1, None)
            return Perturbations.part_of(done.final), (done.final, done.ending, done.next_step)

        def pushed(change: Perturbations) -> tuple[Perturbations, tuple[FieldState, Array, Array]]:
            values = Perturbations.part_of(now.state)
            return jax.jvp(advanced, (values,), (change,), has_aux=True)[1:]

        images, (state, ending, next_step) = jax.vmap(pushed, out_axes=(0, None))(now.changes)
        images, growth = _orthonormal(state, images, jnp.asarray(times.reach))
        return Followed(
            state=state,
            changes=images,
            growths=now.growths.at[now.done].set(growth),
            done=now.done + 1,
            ending=ending,
            next_step=next_step,
        )

    def unfinished(now: Followed) -> Bool[Array, ""]:
        has_grown = (now.growths.sum(axis=0) > stop.growth).any()
        ends_early = has_grown & (now.done > 0) & (now.done % stop.stride == 0)
        return (now.done < stop.intervals) & (now.ending == Ending.FINISHED.value) & ~ends_early

    first = Followed(
        state=start,
        changes=changes,
        growths=jnp.zeros((MOST_INTERVALS, len(changes.z))),
        done=jnp.zeros((), int),
        ending=jnp.zeros((), int),
        next_step=jnp.asarray(times.first_step),
    )
    return jax.lax.while_loop(unfinished, one_interval, first)


@lean_jit
def on_intervals(history: History, mesh: History) -> Float[Array, "intervals 4 outputs modes"]:
    """The `ends` that a history has on the intervals of another, which covers the same time."""
    starts = jnp.asarray(mesh.starts)
    in_use = jnp.isfinite(starts)
    starts = jnp.where(in_use, starts, starts[0])

    def at(t: Scalar) -> Array:
        return jnp.stack(jax.jvp(history, (t,), (jnp.ones(()),)))

    return jnp.hstack([jax.vmap(at)(starts), jax.vmap(at)(starts + in_use * mesh.widths)])
