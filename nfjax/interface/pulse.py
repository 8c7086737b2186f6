"""A rectangular current, once or as a periodic train."""

from typing import Self, TypeVar, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._tracing import concrete
from ..parameters.parts import Scalar, Spatial, as_parameter
from ..parameters.trees import rebuild
from .forcing import LOST_HARMONICS, Forcing, from_harmonics
from .inputs import AbstractTerm, Reading, map_terms, terms_of

T = TypeVar("T")


class Pulse(AbstractTerm):
    """A current of constant amplitude from `start` to `start + width`, and none otherwise.

    Args:
        amplitude: A number, a function of x or samples on a grid; or, with several populations,
            a list with one of these for each.
        start: When it begins.
        width: How long it lasts, above zero.
        period: If given, the pulse repeats with this period, both before `start` and after it. A
            simulation follows such a train exactly. An orbit keeps its first 255 harmonics, and
            counts the loss in its `error`.
    """

    amplitude: Spatial | tuple[Spatial, ...] = eqx.field(converter=as_parameter)
    start: Scalar = eqx.field(converter=as_parameter)
    width: Scalar = eqx.field(converter=as_parameter)
    period: Scalar | None = eqx.field(default=None, converter=as_parameter)

    positive = ("width", "period")

    def _settle(self) -> None:
        super()._settle()
        width = concrete(self.width)
        period = concrete(self.period)
        if width is not None and period is not None and width >= period:
            raise ValueError(
                f"Pulse.width must be shorter than its period; got {width:g} and {period:g}."
            )

    def _is_consistent(self, for_orbits: bool) -> Bool[Array, ""] | bool:
        return self.period is None or self.width < self.period

    def __call__(self, t: Float[ArrayLike, ""], population: int = 0) -> Float[Array, "..."]:
        elapsed = t - self.start
        if self.period is not None:
            elapsed %= self.period
        return self._amplitude(population) * ((0 <= elapsed) & (elapsed < self.width))

    def _time_on(self, t: Scalar) -> Scalar:
        """For how long the current has flowed between `start` and `t`."""
        elapsed = t - self.start
        if self.period is None:
            return jnp.clip(elapsed, 0, self.width)
        cycles = jnp.floor(elapsed / self.period)
        return cycles * self.width + jnp.minimum(elapsed - cycles * self.period, self.width)

    def _read(self, t: Scalar, population: int, reading: Reading) -> Float[Array, "..."]:
        window = reading.window
        if window is None:
            return self(t, population)
        time_on = self._time_on(t + window / 2) - self._time_on(t - window / 2)
        return self._amplitude(population) * time_on / window

    def _period(self) -> Scalar | None:
        return self.period

    def _next_edge(self, t: Scalar) -> Scalar:
        if self.period is None:
            rise = self.start
            next_rise = np.inf
        else:
            rise = self.start + self.period * jnp.floor((t - self.start) / self.period)
            next_rise = rise + self.period
        fall = rise + self.width
        return jnp.where(t < rise, rise, jnp.where(t < fall, fall, next_rise))

    def _nudged(self, start: Scalar, width: Scalar) -> Self:
        return rebuild(self, {"start": self.start + start, "width": self.width + width})


def _is_train(term: AbstractTerm) -> bool:
    return isinstance(term, Pulse) and term.period is not None


def _as_waveform(train: Pulse) -> Forcing:
    """The Fourier series of a train, which is smooth in its start and its width.

    With the duty cycle d = width/period and the centre c = (start + width/2)/period, harmonic k
    has the coefficient d sinc(k d) exp(−2πi k c).
    """
    period = cast(Scalar, train.period)
    duty = train.width / period
    centre = (train.start + train.width / 2) / period
    k = np.arange(LOST_HARMONICS + 1)
    harmonics = duty * jnp.sinc(k * duty) * jnp.exp(-2j * np.pi * k * centre)
    return from_harmonics(train.amplitude, period, harmonics)


def trains_as_waveforms(model: T) -> T:
    """The model as the solvers of orbits take it, with a `Forcing` for each train of pulses."""
    if not any(map(_is_train, terms_of(model))):
        return model
    return map_terms(model, lambda x: _as_waveform(cast(Pulse, x)) if _is_train(x) else x)
