"""The coupling: one linear operator from what the points send to the drives that they receive.

Each connection delays its source, passes it through first-order filters, spreads it in space with
its kernel, and adds it to its target. These steps commute. A kernel with a conduction speed does
the delaying and the spreading together, so in its connection the filters come last.

Solvers apply the operator in one of three ways, and never look at a kernel or a synapse:

- `constant`, to signals that never change;
- `periodic`, to Fourier series in time, on which it is diagonal;
- `in_time`, at one instant, given the states of the filters and a way to read the past.

In a frame that moves, the wave exp(ik·x + st) is exp(ik·x + (s − ik·velocity) t) at rest. So there
each wave meets the synapses and the conduction at an exponent of its own. So does each harmonic in
the second angle of a torus.

Code that runs on the host takes the same operator as plain numbers, from `interface/links.py`.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from .. import _fourier
from ..parameters.parts import Scalar
from .angles import for_each_harmonic
from .connection import Connection, synapse_of
from .domains import AbstractDomain
from .kernels import AbstractKernel, Exponent
from .modes import Modes, quarter_wave, wave_of, wavevectors
from .synapses import transfer

# One signal at one instant, in spatial modes or on a grid.
Signal = Float[Array, "..."]
# A Fourier series in time for each spatial mode. Any columns go through side by side.
Periodic = Inexact[Array, "modes *columns terms"]
# One exponent, or a column with one for each wave from k = 0.
Exponents = Complex[Array, "..."]
# What arrives now along a delayed connection, given its number and what its source sends now.
# If the kernel conducts, that includes the weight and the kernel.
Past = Callable[[int, Signal], Signal]
# From a filter's input, state and time constant: its output, and what becomes of its state.
Filter = Callable[[Signal, Signal, Scalar], tuple[Signal, Signal]]


class Path(eqx.Module):
    """Where a connection leads, and what it does in time."""

    source: int = eqx.field(static=True)
    target: int = eqx.field(static=True)
    lag: Scalar | None
    # The time constant of each filter.
    stages: tuple[Scalar, ...]
    conducts: bool = eqx.field(static=True)

    @classmethod
    def of(cls, connection: Connection) -> "Path":
        synapse = synapse_of(connection)
        return cls(
            source=connection.source,
            target=connection.target,
            lag=synapse.lag,
            stages=synapse.stages,
            conducts=connection.kernel.conducts,
        )

    @property
    def delayed(self) -> bool:
        return self.conducts or self.lag is not None


class Instant(NamedTuple):
    """What the coupling gives at one instant."""

    drives: list[Signal]
    # For each filter, by default the rate of change of its state.
    stages: list[Signal]


def relax(signal: Signal, state: Signal, tau: Scalar) -> tuple[Signal, Signal]:
    """The `Filter` τ w' = signal − w, which sends on w."""
    return state, (signal - state) / tau


class AbstractCoupling(eqx.Module):
    """The operator in time. Subclasses say how signals are represented in space."""

    paths: eqx.AbstractVar[tuple[Path, ...]]
    drives: eqx.AbstractVar[int]

    @abc.abstractmethod
    def _in_space(self, signals: Mapping[int, Signal]) -> Signal:
        """The sum of weight · kernel ∗ signal over some connections, given by their numbers."""

    def _arriving(self, number: int, sent: Signal, past: Past | None) -> Signal:
        """What reaches the first filter of a connection."""
        path = self.paths[number]
        if path.conducts:
            return self._in_space({number: sent}) if past is None else past(number, sent)
        if path.lag is None or past is None:
            return sent
        return jnp.where(path.lag > 0, past(number, sent), sent)

    def in_time(
        self,
        outputs: Float[Array, "outputs ..."],
        stages: Float[Array, "stages ..."],
        past: Past | None,
        through_filter: Filter = relax,
    ) -> Instant:
        """The drives now, and the changes in the filters.

        Args:
            outputs: What the points send now.
            stages: The state of each filter, in the order of the connections.
            past: Reads delayed signals. Without it, every signal arrives at once.
            through_filter: What one filter does. A solver with steps of its own can replace it.
        """
        changes = []
        filtered = []
        for number, path in enumerate(self.paths):
            signal = self._arriving(number, outputs[path.source], past)
            for tau in path.stages:
                signal, change = through_filter(signal, stages[len(changes)], tau)
                changes.append(change)
            filtered.append(signal)

        def drive(target: int) -> Signal:
            numbers = [n for n, path in enumerate(self.paths) if path.target == target]
            conducted = [filtered[n] for n in numbers if self.paths[n].conducts]
            others = {n: filtered[n] for n in numbers if not self.paths[n].conducts}
            return jnp.broadcast_to(sum(conducted, self._in_space(others)), outputs.shape[1:])

        return Instant(drives=[drive(target) for target in range(self.drives)], stages=changes)


class Coupling(AbstractCoupling):
    """The operator on the spatial modes of signals."""

    paths: tuple[Path, ...]
    weights: tuple[Scalar, ...]
    kernels: tuple[AbstractKernel, ...]
    domain: AbstractDomain
    modes: Modes = eqx.field(static=True)
    drives: int = eqx.field(static=True)
    # The numbers of connections whose weight is known to be zero. Their kernels are not applied.
    idle: tuple[int, ...] = eqx.field(default=(), static=True)
    # The velocity of the frame of `periodic` signals, in sides of the domain for each unit of time.
    drift: Float[Array, " dim"] | None = None
    # On a torus, the terms that each `periodic` signal has in the second angle, and its period.
    angles: int = eqx.field(default=1, static=True)
    second_period: Scalar | None = None

    @classmethod
    def of(
        cls,
        connections: Sequence[Connection],
        domain: AbstractDomain,
        modes: Modes,
        drift: Float[Array, " dim"] | None = None,
    ) -> "Coupling":
        return cls(
            paths=tuple(map(Path.of, connections)),
            weights=tuple(connection.weight for connection in connections),
            kernels=tuple(connection.kernel for connection in connections),
            domain=domain,
            modes=modes,
            drives=1 + max((connection.target for connection in connections), default=-1),
            drift=drift,
        )

    def on_torus(self, angles: int, second_period: Scalar) -> "Coupling":
        """This operator for signals that are series in a second angle too."""
        return dataclasses.replace(self, angles=angles, second_period=second_period)

    def _in_second_angle(
        self, operator: Callable[["Coupling", Array, Exponent], Array], outputs: Array
    ) -> Array:
        """Apply one of the methods for periodic signals to each harmonic in the second angle."""
        assert self.second_period is not None
        periodic = dataclasses.replace(self, angles=1, second_period=None)
        return for_each_harmonic(
            functools.partial(operator, periodic),
            outputs,
            self.angles,
            frequency=jnp.divide(1, self.second_period),
            in_turn=any(path.conducts for path in self.paths),
        )

    def _in_space(self, signals: Mapping[int, Signal]) -> Signal:
        terms = (
            self.weights[number] * self.kernels[number].apply(self.domain, self.modes, signal)
            for number, signal in signals.items()
            if number not in self.idle
        )
        return sum(terms, jnp.zeros(()))

    def constant(self, outputs: Float[Array, "outputs modes"]) -> Float[Array, "drives modes"]:
        """The drives that constant outputs cause. Every synapse passes those unchanged."""
        drives = jnp.zeros((self.drives, *outputs.shape[1:]))
        for number, path in enumerate(self.paths):
            drives = drives.at[path.target].add(self._in_space({number: outputs[path.source]}))
        return drives

    def periodic(
        self,
        outputs: Inexact[Array, "outputs modes *columns terms"],
        period: Scalar,
        exponent: Exponent | None = None,
    ) -> Inexact[Array, "drives modes *columns terms"]:
        """The drives that periodic outputs cause, both as Fourier series in time.

        With an `exponent`, both stand for their series times exp(exponent · t), and are complex.
        """
        if not self.drives:
            # A model can have slow variables and no connection of its own.
            return outputs[:0]
        if self.angles > 1:
            return self._in_second_angle(lambda one, x, s: one.periodic(x, period, s), outputs)
        drives = [jnp.zeros_like(outputs[0])] * self.drives
        for number, path in enumerate(self.paths):
            signal = self._through(path.lag, path.stages, outputs[path.source], period, exponent)
            if path.conducts:
                conducted = functools.partial(self._conducted, number)
                drives[path.target] += self._in_frame(conducted, signal, period, exponent)
            else:
                drives[path.target] += self._in_space({number: signal})
        return jnp.stack(drives)

    def periodic_stages(
        self,
        outputs: Inexact[Array, "outputs modes terms"],
        period: Scalar,
        exponent: Exponent | None = None,
    ) -> Inexact[Array, "stages modes terms"]:
        """The state of each filter under periodic outputs, in the order that `in_time` has."""
        if not any(path.stages for path in self.paths):
            return outputs[:0]
        if self.angles > 1:
            return self._in_second_angle(
                lambda one, x, s: one.periodic_stages(x, period, s), outputs
            )
        states = []
        for number, path in enumerate(self.paths):
            signal = self._through(path.lag, (), outputs[path.source], period, exponent)
            if path.conducts and path.stages:
                conducted = functools.partial(self._conducted, number)
                signal = self._in_frame(conducted, signal, period, exponent)
            for tau in path.stages:
                signal = self._through(None, (tau,), signal, period, exponent)
                states.append(signal)
        return jnp.stack(states)

    def _through(
        self,
        lag: Scalar | None,
        stages: tuple[Scalar, ...],
        signal: Periodic,
        period: Scalar,
        exponent: Exponent | None = None,
    ) -> Periodic:
        """A series after a delay and some filters."""
        if lag is None and not stages:
            return signal
        synapse = functools.partial(_through_synapse, lag, stages)
        return self._in_frame(synapse, signal, period, exponent)

    def _in_frame(
        self,
        at_rest: Callable[[Periodic, Scalar, Exponents | None], Periodic],
        signal: Periodic,
        period: Scalar,
        exponent: Exponent | None = None,
    ) -> Periodic:
        """Apply an operator in time, to each of exp(±ik·x) at the exponent that it has at rest."""
        if self.drift is None:
            return at_rest(signal, period, exponent)
        k = jnp.asarray(wavevectors(self.modes, len(self.drift)))
        doppler = 2j * np.pi * (k @ self.drift)[:, None]
        # These are twice the part of the signal in exp(ik·x), and twice that in exp(−ik·x).
        forward = signal - 1j * quarter_wave(signal)
        backward = signal + 1j * quarter_wave(signal)
        if exponent is None:
            return at_rest(forward, period, -doppler).real
        both = at_rest(forward, period, exponent - doppler)
        both += at_rest(backward, period, exponent + doppler)
        return both / 2

    def _conducted(
        self, number: int, signal: Periodic, period: Scalar, exponent: Exponents | None
    ) -> Periodic:
        """What the weight and the kernel of a connection that conducts make of a series.

        a cos ωt + b sin ωt is the sum of (a ∓ ib)/2 · exp(±iωt), and each term has its own gain.
        """
        kernel = self.kernels[number]
        mean = signal[..., :1]
        cosines = signal[..., 1::2]
        sines = signal[..., 2::2]

        def conducted(i: complex, s: Exponents) -> Complex[Array, "modes *columns harmonics"]:
            amplitudes = jnp.concatenate([mean, cosines - i * sines], axis=-1)
            step = 2 * np.pi * i / jnp.asarray(period)
            return self.weights[number] * kernel.conduct(
                self.domain, self.modes, amplitudes, s, step
            )

        if exponent is None:
            # The series is real, so the negative frequencies are the conjugates.
            up = conducted(1j, jnp.zeros((), complex))
            return _fourier.join(up[..., :1].real, up[..., 1:].real, -up[..., 1:].imag)
        up = conducted(1j, exponent)
        down = conducted(-1j, exponent)
        return _fourier.join(up[..., :1], (up + down)[..., 1:] / 2, (down - up)[..., 1:] / 2j)


def _through_synapse(
    lag: Scalar | None,
    stages: tuple[Scalar, ...],
    signal: Periodic,
    period: Scalar,
    exponent: Exponents | None,
) -> Periodic:
    """A delay and some filters multiply each exp(st) by their gain at s."""
    harmonics = np.arange(signal.shape[-1] // 2 + 1)
    s = jnp.divide(2j * np.pi * harmonics, period)
    if exponent is None:
        gain = transfer(lag, stages, s)
        return _fourier.multiply(signal, gain.real, gain.imag)
    if jnp.ndim(exponent):
        exponent = exponent[wave_of(len(signal))].reshape(-1, *(1,) * (signal.ndim - 1))
    up = transfer(lag, stages, exponent + s)
    down = transfer(lag, stages, exponent - s)
    return _fourier.multiply(signal, (up + down) / 2, (up - down) / 2j)
