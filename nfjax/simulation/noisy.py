"""Advancing the field under noise, by equal steps that keep z in the unit disc.

The noise is a current, so it enters the coefficients: dz = c0 + c1 z + c2 z², where each c holds a
term in dt and one in dW. That factor depends on z, and the neurons' equation is the limit of smooth
currents, so this is Stratonovich's form. The noise is held constant over a step, at ΔW/h, and the
midpoint rule then converges to that form (Wong and Zakai).

A step with frozen coefficients is a Möbius map. With the generator A = h [[c1/2, c0], [−c2, −c1/2]]
it is exp A. Its Cayley transform (1 − A/2)⁻¹ (1 + A/2) agrees with that to second order, and maps
the disc into itself whenever the equation does, however long the step and however strong the kick.
A has no trace, so A² = δ is a number, and up to a factor the transform is 1 + δ/4 + A.

Delays read the outputs at the ends of the steps, joined by straight lines. The outputs are rough,
so no higher order would be more accurate.
"""

from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int, PRNGKeyArray

from .._compile import lean_jit
from .._loop import run_to_end, size_in_bytes
from .._records import record
from ..coupling.spread import Taps
from ..interface.field import AbstractField
from ..interface.noise import Noise
from ..parameters.parts import Scalar
from ..riccati.mobius import reciprocal, times
from .history import History
from .memory import FieldState
from .vector_field import Field, Rates

# The noise of several steps is drawn at once: about this many numbers, within the next two limits.
_DRAWN_AT_ONCE = 2**18
_MOST_STEPS_AT_ONCE = 64
_FEWEST_STEPS_AT_ONCE = 4
# The past before the start is read at this many times at once, which bounds the memory.
_PAST_AT_ONCE = 64

Signal = Float[Array, " modes"]
# A signal at each of a connection's lags.
Lagged = Float[Array, "rows modes"]


class _Neurons(NamedTuple):
    z: Complex[Array, "populations points"]
    filters: Float[Array, "stages modes"]

    def moved(self, rates: Rates, duration: Scalar) -> "_Neurons":
        """The state after some time under fixed coefficients and fixed rates of the filters."""
        c0, c1, c2 = (times(duration, c) for c in rates.z)
        z = self.z
        # The Cayley map moves z by Euler's step, over this divisor.
        divisor = 1 + times(0.25, times(0.25, c1 * c1) - c0 * c2) - times(0.5, c1) - c2 * z
        change = (c0 + (c1 + c2 * z) * z) * reciprocal(divisor)
        return _Neurons(z=z + change, filters=self.filters + duration * rates.stages)


class _MobiusMidpoint(diffrax.AbstractStratonovichSolver):
    """The midpoint rule as a Diffrax solver. Its term gives coefficients in place of dz/dt."""

    term_structure: ClassVar[type] = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., diffrax.AbstractLocalInterpolation]] = (
        diffrax.LocalLinearInterpolation
    )

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 2

    def strong_order(self, terms: diffrax.AbstractTerm) -> float:
        return 1.0

    def init(
        self, terms: diffrax.ODETerm, t0: ArrayLike, t1: ArrayLike, y0: _Neurons, args: None
    ) -> None:
        return None

    def func(self, terms: diffrax.ODETerm, t0: ArrayLike, y0: _Neurons, args: None) -> Rates:
        return terms.vector_field(t0, y0, args)  # pyright: ignore[reportArgumentType]

    def step(  # pyright: ignore[reportIncompatibleMethodOverride]
        self,
        terms: diffrax.ODETerm,
        t0: Scalar,
        t1: Scalar,
        y0: _Neurons,
        args: None,
        solver_state: None,
        made_jump: ArrayLike,
    ) -> tuple[_Neurons, _Neurons, dict[str, object], None, diffrax.RESULTS]:
        width = jnp.asarray(terms.contr(t0, t1))
        first = self.func(terms, t0, y0, args)
        middle = y0.moved(first, width / 2)
        y1 = y0.moved(self.func(terms, t0 + width / 2, middle, args), width)
        bend = jax.tree.map(lambda a, b, c: a - 2 * b + c, y0, middle, y1)
        return y1, bend, {"y0": y0, "y1": y1, "first": first}, None, diffrax.RESULTS.successful


class _Delay(NamedTuple):
    """How one delayed connection reads the outputs at the ends of the steps.

    A lag of (n + p) steps takes the share 1 − p from n steps ago, and p from the step before that.
    With n = 0 the first of these is the present, which is not in the history yet. Each step reads
    only the newest value that the history has, since the step before has read the older one.
    """

    # The flat index of that value in the history, counted from the row of the present.
    newest: Int[Array, "rows modes"]
    newest_share: Float[Array, "rows #modes"]
    older_share: Float[Array, "rows #modes"]
    present_share: Float[Array, "rows #modes"]
    # Without these it is a synapse's delay, and has one row.
    taps: Taps | None

    @classmethod
    def of(
        cls, lags: Array, step: Scalar, source: int, shape: tuple[int, ...], taps: Taps | None
    ) -> "_Delay":
        """`shape` is that of one row of the history."""
        outputs, modes = shape
        whole = jnp.floor(jax.lax.stop_gradient(lags / step))
        part = lags / step - whole
        rows = -jnp.maximum(whole, 1).astype(int)
        return cls(
            newest=((rows * outputs + source) * modes + np.arange(modes)).astype(np.int32),
            newest_share=jnp.where(whole > 0, 1 - part, part),
            older_share=jnp.where(whole > 0, part, 0.0),
            present_share=jnp.where(whole > 0, 0.0, 1 - part),
            taps=taps,
        )

    def _delivered(self, signals: Lagged) -> Signal:
        return signals[0] if self.taps is None else self.taps.sum(signals)

    def read(self, history: Float[Array, "times outputs modes"], row: Array | int) -> Lagged:
        """The newest values that the rows before `row` hold for the time of that row."""
        index = self.newest + jnp.asarray(row * history[0].size, np.int32)
        return history.ravel().at[index].get(mode="clip", wrap_negative_indices=False)

    def from_history(self, older: Lagged, newest: Lagged) -> Signal:
        return self._delivered(self.older_share * older + self.newest_share * newest)

    def from_present(self, sent: Signal) -> Signal:
        return self._delivered(self.present_share * sent)


class NoisyState(NamedTuple):
    """The state of the loop over steps."""

    # The number of steps taken.
    taken: Int[Array, ""]
    neurons: _Neurons
    # The outputs at the ends of the steps. Between calls of `take_steps`, the rows that a delay can
    # reach come first, and are followed by room for the next steps.
    history: Float[Array, "times outputs modes"] | None
    saved_z: Complex[Array, "times populations points"]
    saved_drive: Float[Array, "times drives modes"]
    # The sums of |z0 − 2 z_middle + z1|² and of |z1 − z0|² over the steps.
    squares: Float[Array, " 2"]

    @property
    def bend(self) -> Scalar:
        """How far the steps are from straight, which is about a quarter of rate · step."""
        return (self.squares[0] / (self.squares[1] + np.finfo(float).tiny)) ** 0.5


class _Arrivals(NamedTuple):
    """What each delay has read from the history at one time, and what it delivers."""

    read: dict[int, Lagged]
    delivered: dict[int, Signal]


# From step to step go the neurons, the history, and what has arrived from that.
_Carry = tuple[_Neurons, Array | None, _Arrivals]


class Mesh(NamedTuple):
    """The equal steps of a run."""

    t0: Scalar
    step: Scalar
    # The steps from one saved time to the next, and those in all.
    stride: Int[Array, ""]
    steps: Int[Array, ""]


def steps_at_once(values: int) -> int:
    """The steps whose noise is drawn together, if z has this many values."""
    return int(np.clip(_DRAWN_AT_ONCE // values, _FEWEST_STEPS_AT_ONCE, _MOST_STEPS_AT_ONCE))


@record
class _Stepper:
    field: Field
    noise: Noise
    key: PRNGKeyArray
    mesh: Mesh
    # The run pauses once it has taken this many steps.
    pause: Int[Array, ""]
    # By the number of their connection.
    delays: Mapping[int, _Delay]
    at_once: int = eqx.field(static=True)

    def unfinished(self, state: NoisyState) -> Bool[Array, ""]:
        # One step more than the mesh has, of no length, saves the last time.
        return state.taken <= jnp.minimum(self.mesh.steps, self.pause)

    def kept_bytes(self, state: NoisyState) -> int:
        return size_in_bytes((state.neurons, state.history))

    def _read(self, history: Array | None, row: Array | int) -> dict[int, Lagged]:
        if history is None:
            return {}
        return {n: one.read(history, row) for n, one in self.delays.items()}

    def _arrivals(
        self, history: Array | None, row: Array | int, older: dict[int, Lagged]
    ) -> _Arrivals:
        """What the history gives at the time of `row`, if it gave `older` for the row before."""
        read = self._read(history, row)
        delivered = {n: one.from_history(older[n], read[n]) for n, one in self.delays.items()}
        return _Arrivals(read=read, delivered=delivered)

    def _step(
        self,
        number: Array,
        neurons: _Neurons,
        current: Array,
        arriving: tuple[dict[int, Signal], dict[int, Signal]],
    ) -> tuple[_Neurons, _Neurons, Array]:
        """The state after one step, that step's bend, and the drive at its start.

        `arriving` has what the history delivers at the step's start and at its end.
        """
        step = self.mesh.step
        field = self.field.with_inputs(window=step, current=current)
        # Both stages get the mean of the inputs over the step. None is read beyond the run's end.
        middle = self.mesh.t0 + (jnp.minimum(number, self.mesh.steps - 1) + 0.5) * step

        def rates(elapsed: Scalar, y: _Neurons, args: None) -> Rates:
            def past(link: int, sent: Signal) -> Signal:
                before, after = (part[link] for part in arriving)
                from_history = before + elapsed / step * (after - before)
                return from_history + self.delays[link].from_present(sent)

            return field.coefficients(middle, y.z, y.filters, past if self.delays else None)

        width = jnp.where(number < self.mesh.steps, step, 0.0)
        term = diffrax.ODETerm(rates)  # pyright: ignore[reportArgumentType]
        after, bend, stages, _, _ = _MobiusMidpoint().step(
            term, jnp.zeros(()), width, neurons, None, None, False
        )
        return after, bend, stages["first"].drive  # pyright: ignore[reportAttributeAccessIssue]

    def take_steps(self, state: NoisyState, differentiable: bool) -> NoisyState:
        mesh = self.mesh
        count = self.at_once
        key = jax.random.fold_in(self.key, state.taken // count)
        currents = self.noise.draw(key, count) / jnp.sqrt(mesh.step)
        reached = 0 if state.history is None else len(state.history) - count - 1
        # A gradient keeps only a step's matrix products. The rest is faster to compute again.
        products = jax.checkpoint_policies.dots_saveable
        one_step = jax.checkpoint(self._step, prevent_cse=False, policy=products)

        def step(carry: _Carry, inputs: tuple[Array, Array]) -> tuple[_Carry, tuple[Array, ...]]:
            neurons, history, before = carry
            index, current = inputs
            if history is not None:
                history = history.at[reached + index].set(self.field.outputs(*neurons))
            after = self._arrivals(history, reached + index + 1, before.read)
            arriving = (before.delivered, after.delivered)
            moved, bend, drive = one_step(state.taken + index, neurons, current, arriving)
            return (moved, history, after), (neurons.z, drive, jax.lax.stop_gradient(bend.z))

        arrived = self._arrivals(state.history, reached, self._read(state.history, reached - 1))
        first = (state.neurons, state.history, arrived)
        indices = jnp.arange(count)
        (neurons, history, _), (z, drive, bends) = jax.lax.scan(step, first, (indices, currents))

        numbers = state.taken + indices
        # A row beyond the end is dropped.
        is_saved = (numbers % mesh.stride == 0) & (numbers <= mesh.steps)
        rows = jnp.where(is_saved, numbers // mesh.stride, len(state.saved_z) + indices)
        if history is not None:
            history = jnp.roll(history, -jnp.clip(mesh.steps - state.taken, 0, count), axis=0)
        moves = jax.lax.stop_gradient(jnp.diff(z, axis=0, append=neurons.z[None]))
        squares = jnp.stack([jnp.sum(x.real**2 + x.imag**2) for x in (bends, moves)])
        return NoisyState(
            taken=state.taken + count,
            neurons=neurons,
            history=history,
            saved_z=state.saved_z.at[rows].add(z, mode="drop", unique_indices=True),
            saved_drive=state.saved_drive.at[rows].add(drive, mode="drop", unique_indices=True),
            squares=state.squares + squares,
        )


@lean_jit
def first_state(
    model: AbstractField, points: int, start: FieldState, mesh: Mesh, samples: int, delay_steps: int
) -> NoisyState:
    """The state before the first step. A delay can reach `delay_steps` steps back."""
    field = Field.on_grid(model, points, {})
    z = jnp.asarray(start.z)
    history = None
    if start.history is not None:
        past = jax.tree.map(jnp.asarray, start.history)
        ts = jnp.maximum(mesh.t0 + mesh.step * np.arange(-delay_steps, 0), past.starts[0])
        outputs = jax.lax.map(past, ts, batch_size=_PAST_AT_ONCE)
        history = jnp.pad(outputs, ((0, steps_at_once(z.size) + 1), (0, 0), (0, 0)))
    return NoisyState(
        taken=jnp.zeros((), int),
        neurons=_Neurons(z=z, filters=jnp.asarray(start.filters)),
        history=history,
        saved_z=jnp.zeros((samples + 1, *z.shape), complex),
        saved_drive=jnp.zeros((samples + 1, *field.drive_shape)),
        squares=jnp.zeros(2),
    )


@lean_jit
def advance(
    model: AbstractField,
    points: int,
    state: NoisyState,
    taps: Mapping[int, Taps],
    noise: Noise,
    key: PRNGKeyArray,
    mesh: Mesh,
    pause: Int[Array | np.ndarray, ""],
    max_steps: int,
    idle: tuple[int, ...],
) -> NoisyState:
    """Take steps until the mesh ends, or until more than `pause` have been taken in all.

    A derivative can follow `max_steps` steps. The connections in `idle` have a weight of zero. The
    other arguments are as in `stepper.py`.
    """
    field = Field.on_grid(model, points, taps).without(idle)
    delays = {}
    if state.history is not None:
        shape = state.history.shape[1:]
        for number, path in enumerate(field.coupling.paths):
            if path.delayed:
                lags = field.lags_of(number)
                delays[number] = _Delay.of(lags, mesh.step, path.source, shape, taps.get(number))
    # A run that carries on from another gets new noise, even from the same key.
    for word in jax.lax.bitcast_convert_type(jax.lax.stop_gradient(1.0 * mesh.t0), np.uint32):
        key = jax.random.fold_in(key, word)
    at_once = steps_at_once(state.neurons.z.size)
    stepper = _Stepper(
        field=field,
        noise=noise,
        key=key,
        mesh=mesh,
        pause=jnp.asarray(pause),
        delays=delays,
        at_once=at_once,
    )
    return run_to_end(stepper, state, most_calls=max_steps // at_once + 1)


@lean_jit
def final_state(model: AbstractField, points: int, state: NoisyState, mesh: Mesh) -> FieldState:
    """The state at the end of the mesh, from which any simulation can carry on."""
    end = mesh.t0 + mesh.steps * mesh.step
    z, filters = state.neurons
    history = None
    if state.history is not None:
        past = state.history[: -steps_at_once(z.size) - 1]
        now = Field.on_grid(model, points, {}).outputs(z, filters)
        later = jnp.concatenate([past[1:], now[None]])
        slopes = (later - past) / mesh.step
        history = History(
            starts=end + mesh.step * np.arange(-len(past), 0),
            widths=jnp.full(len(past), mesh.step),
            ends=jnp.stack([past, slopes, later, slopes], axis=1),
        )
    return FieldState._make([end, z, filters, history])
