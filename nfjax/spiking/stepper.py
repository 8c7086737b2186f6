"""Advancing a network by equal steps, at a cost linear in the number of neurons.

Each step freezes the drive at its mean over the step and moves every neuron exactly. Synapses act
on such means too, so the scheme is of second order and no impulse is lost. Diffrax does not fit
here: an adaptive solver would follow the fastest neuron, and stop at every impulse.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from ..coupling.spread import Taps
from ..coupling.transform import Transform
from ..interface.field import AbstractField
from ..interface.layout import Layout, coupling_of, grid_transform
from ..interface.sites import Drive, Sites, Z
from ..parameters.parts import Scalar
from ..simulation.memory import FieldState
from ..simulation.vector_field import Field
from .neurons import Crossings, Neurons, Values, move_neurons, voltage_coefficients
from .outputs import Poles, smooth_outputs

# The outputs of the coming step are extrapolated from the last three, newest first, by these
# weights. Smooth outputs follow a parabola. Impulses are too rough for that, and follow a line.
_PARABOLA = np.array([3.0, -3.0, 1.0])
_LINE = np.array([2.0, -1.0, 0.0])
# Undamped neurons lie exactly on the edge of what is allowed, so `Health.leak` forgives this share
# of the coefficients as rounding.
_LEAK_ROUNDING = 1e-9
# The start's history is read at this many times at once, which bounds the memory that it takes.
_HISTORY_BATCH = 64


class Wiring(NamedTuple):
    """What stays the same through a run."""

    sites: Sites
    transform: Transform
    # `None` if every output is smooth.
    poles: Poles | None
    # Each neuron's draw from the standard Lorentzian.
    offsets: Values
    t0: Scalar
    step: Scalar
    # The delays and weights of each connection that conducts, by its number.
    taps: Mapping[int, Taps]


class NetworkState(NamedTuple):
    """The network after some number of steps."""

    steps: Int[Array, ""]
    neurons: Neurons
    filters: Float[Array, "stages modes"]
    # The mean of the outputs over step k is in row k modulo the length.
    past: Float[Array, "length outputs modes"]


class Health(NamedTuple):
    """The worst values over all positions, in the last step of a block."""

    # The angle through which a typical neuron moves in one step.
    angle: Scalar
    # Above zero if the coefficients do not map the unit disc into itself.
    leak: Scalar


class Prepared(NamedTuple):
    """The parts of a `Wiring` and of a `NetworkState` that are computed from the model."""

    sites: Sites
    transform: Transform
    poles: Poles | None
    past: Float[Array, "length outputs modes"]


class _Midstep(NamedTuple):
    """The frozen drive of one step, on the grid, and the time at the middle of that step."""

    drive: Drive
    t: Scalar


class _Carry(NamedTuple):
    """What one step of a block hands to the next."""

    state: NetworkState
    # What the neurons of `state` send, without the poles.
    smooth: Float[Array, "outputs modes"]
    # The drive of the last step.
    drive: Float[Array, "drives modes"]
    # A row for each step of the block.
    crossings: Crossings


@eqx.filter_jit
def prepare(
    model: AbstractField,
    points: int,
    start: FieldState,
    taps: Mapping[int, Taps],
    step: Scalar,
    length: int,
    with_poles: bool,
) -> Prepared:
    """Put the model on its grid, and find the outputs over the `length` steps before the start.

    Those come from the start's history. Without one, they have always been what they are now.
    """
    sites = Sites.grid(model, points)
    transform = grid_transform(model, points)
    t = jnp.asarray(start.t)
    z = jnp.asarray(start.z)
    filters = jnp.asarray(start.filters)
    rates = Field.of(sites, transform, taps).rates(t, z, filters, start.history)
    drive = transform.to_grid(rates.drive)
    now = transform.to_modes(sites.signals(z, drive, t))
    past = jnp.broadcast_to(now, (length, *now.shape))
    if start.history is not None:
        midpoints = t + step * (jnp.arange(-length, 0) + 0.5)
        midpoints = jnp.maximum(midpoints, start.history.starts[0])
        known = jax.lax.map(start.history, midpoints, batch_size=_HISTORY_BATCH)
        past = past.at[:, : known.shape[1]].set(known)
    poles = Poles.of(sites, drive, t) if with_poles else None
    return Prepared(sites=sites, transform=transform, poles=poles, past=past)


def _drive(
    wiring: Wiring, sizes: Layout, state: NetworkState
) -> tuple[Float[Array, "drives modes"], Float[Array, "stages modes"]]:
    """The mean drive over this step, and the filters at its end."""
    coupling = coupling_of(wiring.sites.model, sizes.modes)
    step = wiring.step
    memory = len(state.past)

    def earlier(lag: ArrayLike, source: int, modes: slice | np.ndarray) -> Array:
        """The mean of an output over a step that lies `lag` earlier, and straddles two rows."""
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


def _midstep(wiring: Wiring, drive: Float[Array, "drives modes"], steps: Array) -> _Midstep:
    return _Midstep(
        drive=wiring.transform.to_grid(drive), t=wiring.t0 + (steps + 0.5) * wiring.step
    )


def _smooth_modes(
    wiring: Wiring, neurons: Neurons, poles: Poles | None, at: _Midstep
) -> Float[Array, "outputs modes"]:
    """What the neurons send besides the poles, averaged over the members at each position."""

    def of_member(z: Z) -> Float[Array, "outputs points"]:
        return smooth_outputs(wiring.sites, poles, z, at.drive, at.t)

    sent = jax.vmap(of_member, in_axes=2, out_axes=2)(neurons.z(wiring.sites.model.spike_phase))
    return wiring.transform.to_modes(sent.mean(axis=2))


def _step_coefficients(
    wiring: Wiring, at: _Midstep
) -> list[Complex[Array, "populations points 1"]]:
    """The field's a, b and c of V' = a + bV + cV², with the step as the unit of time."""
    sites = wiring.sites.in_time(window=wiring.step)
    parts = voltage_coefficients(sites.coefficients(at.drive, at.t), sites.model.spike_phase)
    return [wiring.step * part[..., None] for part in parts]


def _take_step(wiring: Wiring, sizes: Layout, index: Array, carry: _Carry) -> _Carry:
    """Take the step whose number in its block is `index`."""
    state = carry.state
    poles = wiring.poles
    memory = len(state.past)
    row = state.steps % memory

    # The drive depends on the outputs of this very step, so those are first extrapolated.
    weights = _PARABOLA if poles is None else _LINE
    guess = jnp.tensordot(weights, state.past[(row - np.arange(1, 4)) % memory], 1)
    past = state.past.at[row].set(guess)
    drive, filters = _drive(wiring, sizes, state._replace(past=past))
    at = _midstep(wiring, drive, state.steps)

    before = carry.smooth
    if sizes.slow:
        # What a neuron sends then depends on the drive.
        if poles is not None:
            poles = Poles.of(wiring.sites, at.drive, at.t)
        before = _smooth_modes(wiring, state.neurons, poles, at)

    a, b, c = (part.real + wiring.offsets * part.imag for part in _step_coefficients(wiring, at))
    move = move_neurons(state.neurons, a, b, c)

    after = _smooth_modes(wiring, move.neurons, poles, at)
    sent = (before + after) / 2
    if poles is not None:
        # Re W is 2π δ(θ − spike phase), and θ passes there at speed 2c.
        impulse = np.pi * move.crossings.spikes / c
        from_poles = poles.send(impulse.mean(axis=2), move.mean_voltage.mean(axis=2))
        sent += wiring.transform.to_modes(from_poles)

    crossings = jax.tree.map(
        lambda rows, new: rows.at[index].set(new), carry.crossings, move.crossings
    )
    state = NetworkState(
        steps=state.steps + 1, neurons=move.neurons, filters=filters, past=past.at[row].set(sent)
    )
    return _Carry(state=state, smooth=after, drive=drive, crossings=crossings)


def _health(wiring: Wiring, at: _Midstep) -> Health:
    """Examine the field's coefficients in one step.

    A neuron's phase turns at a mean speed of √(4ac − b²). The unit disc of z is the upper half
    plane of V, which is kept if Im(a + bV + cV²) ≥ 0 for all real V. That holds when the smaller
    eigenvalue of [[Im a, Im b/2], [Im b/2, Im c]] is not negative, and the leak is −2 times it.
    """
    a, b, c = _step_coefficients(wiring, at)
    rounding = _LEAK_ROUNDING * (abs(a) + abs(b) + abs(c))
    leak = jnp.hypot(a.imag - c.imag, b.imag) - (a + c).imag - rounding
    return Health(angle=jnp.sqrt(abs(4 * a * c - b**2).max()), leak=leak.max())


@eqx.filter_jit
def advance(
    wiring: Wiring, sizes: Layout, state: NetworkState, count: Int[ArrayLike, ""], length: int
) -> tuple[NetworkState, Crossings, Health]:
    """Take a block of `count` steps, at most `length`. The crossings have `length` rows."""
    no_drive = jnp.zeros((sizes.drives, sizes.size))
    no_crossings = jnp.zeros((length, *wiring.offsets.shape))
    # Where the outputs depend on the drive, each step computes `smooth` again.
    at_first = _midstep(wiring, no_drive, state.steps)
    first = _Carry(
        state=state,
        smooth=_smooth_modes(wiring, state.neurons, wiring.poles, at_first),
        drive=no_drive,
        crossings=Crossings(spikes=no_crossings, approach=no_crossings, q=no_crossings),
    )
    last = jax.lax.fori_loop(0, count, functools.partial(_take_step, wiring, sizes), first)
    health = _health(wiring, _midstep(wiring, last.drive, last.state.steps - 1))
    return last.state, last.crossings, health
