"""Advancing a network by equal steps, at a cost linear in the number of neurons.

Each step freezes the drive at its mean over the step and moves every neuron exactly. Synapses act
on such means too, so the scheme is of second order and no impulse is lost. Diffrax does not fit
here: an adaptive solver would follow the fastest neuron, and stop at every impulse.
"""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..coupling.spread import Taps
from ..coupling.transform import Transform
from ..interface.field import AbstractField
from ..interface.layout import Layout, coupling_of, grid_transform
from ..interface.sites import Sites
from ..parameters.parts import Scalar
from ..simulation.memory import FieldState
from ..simulation.vector_field import Field
from .neurons import Crossings, Neurons, Values, move_neurons, voltage_coefficients
from .outputs import Poles, smooth_outputs


class Wiring(NamedTuple):
    """What stays the same through a run."""

    sites: Sites
    transform: Transform
    poles: Poles | None
    offsets: Values
    t0: Scalar
    step: Scalar
    taps: Mapping[int, Taps]


class NetworkState(NamedTuple):
    steps: Int[Array, ""]
    neurons: Neurons
    filters: Float[Array, "stages modes"]
    # The mean of the outputs over step k is in row k modulo the length.
    past: Float[Array, "length outputs modes"]


class Health(NamedTuple):
    """The worst values that a block met."""

    # The angle through which a typical neuron moves in one step.
    angle: Scalar
    # Above zero if the coefficients do not map the unit disc into itself.
    leak: Scalar


@eqx.filter_jit
def prepare(
    model: AbstractField,
    points: int,
    start: FieldState,
    taps: Mapping[int, Taps],
    step: Scalar,
    length: int,
    singular: bool,
) -> tuple[Sites, Transform, Poles | None, Float[Array, "length outputs modes"]]:
    """The start of a `Wiring`, and the outputs over the `length` steps before the start."""
    sites, transform = Sites.grid(model, points), grid_transform(model, points)
    t, z, filters = map(jnp.asarray, start[:3])
    drive = transform.to_grid(
        Field.of(sites, transform, taps).rates(t, z, filters, start.history).drive
    )
    now = transform.to_modes(sites.signals(z, drive, t))
    past = jnp.broadcast_to(now, (length, *now.shape))
    if start.history is not None:
        ts = t + step * (jnp.arange(-length, 0) + 0.5)
        known = jax.lax.map(start.history, jnp.maximum(ts, start.history.starts[0]), batch_size=64)
        past = past.at[:, : known.shape[1]].set(known)
    return sites, transform, Poles.of(sites, drive, t) if singular else None, past


def _drive(
    wiring: Wiring, sizes: Layout, state: NetworkState
) -> tuple[Float[Array, "drives modes"], Float[Array, "stages modes"]]:
    """The mean drive over this step, and the filters at its end."""
    coupling = coupling_of(wiring.sites.model, sizes.modes)
    step = wiring.step
    memory = len(state.past)

    def earlier(lag: ArrayLike, source: int, modes: slice | np.ndarray) -> Array:
        whole, part = jnp.divmod(lag / step, 1.0)
        row = state.steps - whole.astype(int)
        newer = state.past[row % memory, source, modes]
        older = state.past[(row - 1) % memory, source, modes]
        return newer + part * (older - newer)

    def past(number: int, sent: Array) -> Array:
        path = coupling.paths[number]
        if not path.conducts:
            return earlier(jnp.asarray(path.lag), path.source, slice(None))
        taps = wiring.taps[number]
        return taps.sum(earlier(taps.lags, path.source, np.arange(sizes.size)))

    def through_filter(signal: Array, start: Array, tau: Scalar) -> tuple[Array, Array]:
        """The filter's mean over the step and its end, exactly for a constant signal."""
        change = (start - signal) * jnp.expm1(-step / tau)
        return signal - change * tau / step, start + change

    outputs = state.past[state.steps % memory]
    drives, filters = coupling.in_time(outputs, state.filters, past, through_filter)
    return jnp.stack(drives), jnp.array(filters).reshape(state.filters.shape)


@eqx.filter_jit
def advance(
    wiring: Wiring, sizes: Layout, state: NetworkState, count: Int[ArrayLike, ""], length: int
) -> tuple[NetworkState, Crossings, Health]:
    """Take `count` steps, at most `length`. The crossings have a row for each step."""
    sites, transform, poles, offsets, t0, step, _ = wiring
    model, memory = sites.model, len(state.past)
    # The outputs of the coming step are extrapolated. Impulses are too rough for a parabola.
    weights = np.array([3.0, -3.0, 1.0] if poles is None else [2.0, -1.0, 0.0])

    def felt(drive: Array, steps: Array) -> tuple[Array, Array]:
        return transform.to_grid(drive), t0 + (steps + 0.5) * step

    def smooth(neurons: Neurons, poles: Poles | None, given: tuple[Array, Array]) -> Array:
        z = neurons.z(model.spike_phase)
        sent = jax.vmap(lambda member: smooth_outputs(sites, poles, member, *given), 2, 2)(z)
        return transform.to_modes(sent.mean(axis=2))

    def local(given: tuple[Array, Array]) -> tuple[Array, ...]:
        parts = voltage_coefficients(sites.coefficients(*given), model.spike_phase)
        return tuple(step * part[..., None] for part in parts)

    def one(index: Array, carry: tuple) -> tuple:
        state, before, _, record = carry
        row = state.steps % memory
        guess = jnp.tensordot(weights, state.past[(row - np.arange(1, 4)) % memory], 1)
        past = state.past.at[row].set(guess)
        drive, filters = _drive(wiring, sizes, state._replace(past=past))
        given, own = felt(drive, state.steps), poles
        if sizes.slow:
            # What a neuron sends then depends on the drive.
            own = poles and Poles.of(sites, *given)
            before = smooth(state.neurons, own, given)
        a, b, c = (part.real + offsets * part.imag for part in local(given))
        neurons, crossings, voltage = move_neurons(state.neurons, a, b, c)
        after = smooth(neurons, own, given)
        sent = (before + after) / 2
        if own is not None:
            # Re W is 2π δ(θ − spike phase), and θ passes there at speed 2c.
            impulse = np.pi * crossings.spikes / c
            sent += transform.to_modes(own.send(impulse.mean(axis=2), voltage.mean(axis=2)))
        record = jax.tree.map(lambda rows, new: rows.at[index].set(new), record, crossings)
        state = NetworkState(state.steps + 1, neurons, filters, past.at[row].set(sent))
        return state, after, drive, record

    record = Crossings(*(jnp.zeros((length, *offsets.shape)) for _ in Crossings._fields))
    drive = jnp.zeros((sizes.drives, sizes.size))
    carry = (state, smooth(state.neurons, poles, felt(drive, state.steps)), drive, record)
    state, _, drive, record = jax.lax.fori_loop(0, count, one, carry)
    a, b, c = local(felt(drive, state.steps - 1))
    leak = jnp.hypot(a.imag - c.imag, b.imag) - (a + c).imag - 1e-9 * (abs(a) + abs(b) + abs(c))
    return state, record, Health(jnp.sqrt(abs(4 * a * c - b**2).max()), leak.max())
