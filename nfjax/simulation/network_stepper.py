"""Advancing a network by equal steps, at a cost linear in the number of neurons.

Each step freezes the drive at its mean over the step and moves every neuron exactly. Synapses act
on such means too, so the scheme is of second order and no impulse is lost. Diffrax does not fit
here: an adaptive solver would follow the fastest neuron, and stop at every impulse.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..models.domains import Modes
from ..models.field import AbstractField
from ..models.parameters import Scalar
from ..models.sites import Sites, connections, layout
from .memory import FieldState
from .network_neurons import Crossings, Neurons, Values, move_neurons, voltage_coefficients
from .network_outputs import Poles, smooth_outputs


class Wiring(NamedTuple):
    """What stays the same through a run."""

    sites: Sites
    poles: Poles | None
    offsets: Values
    t0: Scalar
    step: Scalar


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
    model: AbstractField, points: int, start: FieldState, step: Scalar, length: int, singular: bool
) -> tuple[Sites, Poles | None, Float[Array, "length outputs modes"]]:
    """The sites, the poles, and the outputs over the `length` steps before the start."""
    sites = Sites.grid(model, layout(model, points).modes, points)
    if start.history is None:
        now = sites.project(sites.outputs(jnp.asarray(start.z)))
        past = jnp.broadcast_to(now, (length, *now.shape))
    else:
        ts = start.t + step * (jnp.arange(-length, 0) + 0.5)
        past = jax.lax.map(start.history, jnp.maximum(ts, start.history.starts[0]), batch_size=64)
    return sites, Poles.of(sites) if singular else None, past


def _drive(
    model: AbstractField, modes: Modes, state: NetworkState, step: Scalar
) -> tuple[Float[Array, "drives modes"], Float[Array, "stages modes"]]:
    """The mean drive over this step, and the filters at its end."""
    links, filters = connections(model), []
    drive = [jnp.zeros(state.past.shape[-1])] * (1 + max(link.target for link in links))
    for link in links:
        lag = link._filter.lag
        whole, part = (0, 0.0) if lag is None else jnp.divmod(lag / step, 1.0)
        rows = (state.steps - jnp.asarray(whole, int) - np.arange(2)) % len(state.past)
        newer, older = state.past[rows, link.source]
        signal = newer + part * (older - newer)
        for tau in link._filter.stages:
            excess, decay = state.filters[len(filters)] - signal, jnp.expm1(-step / tau)
            filters.append(signal + excess * (1 + decay))
            signal = signal - excess * decay * tau / step
        drive[link.target] += link.weight * link.kernel.matrix(model.domain, modes) @ signal
    return jnp.stack(drive), jnp.array(filters).reshape(state.filters.shape)


@eqx.filter_jit
def advance(
    wiring: Wiring, modes: Modes, state: NetworkState, count: Int[ArrayLike, ""], length: int
) -> tuple[NetworkState, Crossings, Health]:
    """Take `count` steps, at most `length`. The crossings have a row for each step."""
    sites, poles, offsets, t0, step = wiring
    model, memory = sites.model, len(state.past)
    # The outputs of the coming step are extrapolated. Impulses are too rough for a parabola.
    weights = np.array([3.0, -3.0, 1.0] if poles is None else [2.0, -1.0, 0.0])

    def smooth(neurons: Neurons) -> Array:
        z = neurons.z(model.spike_phase)
        sent = jax.vmap(lambda member: smooth_outputs(sites, poles, member), 2, 2)(z)
        return sites.project(sent.mean(axis=2))

    def local(drive: Array, steps: Array) -> tuple[Array, ...]:
        c = sites.coefficients(drive @ sites.basis, t0 + (steps + 0.5) * step)
        return tuple(step * part[..., None] for part in voltage_coefficients(c, model.spike_phase))

    def one(index: Array, carry: tuple) -> tuple:
        state, before, _, record = carry
        row = state.steps % memory
        guess = jnp.tensordot(weights, state.past[(row - np.arange(1, 4)) % memory], 1)
        past = state.past.at[row].set(guess)
        drive, filters = _drive(model, modes, state._replace(past=past), step)
        a, b, c = (part.real + offsets * part.imag for part in local(drive, state.steps))
        neurons, crossings, voltage = move_neurons(state.neurons, a, b, c)
        after = smooth(neurons)
        sent = (before + after) / 2
        if poles is not None:
            # Re W is 2π δ(θ − spike phase), and θ passes there at speed 2c.
            impulse = np.pi * crossings.count / c
            sent += sites.project(poles.send(impulse.mean(axis=2), voltage.mean(axis=2)))
        record = jax.tree.map(lambda rows, new: rows.at[index].set(new), record, crossings)
        state = NetworkState(state.steps + 1, neurons, filters, past.at[row].set(sent))
        return state, after, drive, record

    record = Crossings(*(jnp.zeros((length, *offsets.shape)) for _ in Crossings._fields))
    drive = jnp.zeros_like(_drive(model, modes, state, step)[0])
    carry = (state, smooth(state.neurons), drive, record)
    state, _, drive, record = jax.lax.fori_loop(0, count, one, carry)
    a, b, c = local(drive, state.steps - 1)
    leak = jnp.hypot(a.imag - c.imag, b.imag) - (a + c).imag - 1e-9 * (abs(a) + abs(b) + abs(c))
    return state, record, Health(jnp.sqrt(abs(4 * a * c - b**2).max()), leak.max())
