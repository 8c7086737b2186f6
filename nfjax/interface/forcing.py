"""Periodic input."""

import warnings
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from .. import _fourier
from .._arguments import as_vector, real_array
from .._errors import AccuracyWarning
from .._tracing import concrete, is_traced, namespace
from ..parameters.parts import Scalar, Spatial, as_parameter, is_real, put
from ..parameters.sampling import mean_error, subdivided
from ..parameters.trees import note_field, rebuild
from .inputs import AbstractTerm, map_terms, terms_of

T = TypeVar("T")

# A waveform is kept as one of these numbers of samples, so that compilations are few. The largest
# holds 255 harmonics.
_KEPT = (32, 128, 512)
# A function is first sampled at this many phases.
_TAKEN = 2**14
# It is sampled this many times as finely, to show what those samples have missed.
_SEARCH = 16
# What is cut off is kept as this many samples, which hold these harmonics.
_LOST = 2**12
LOST_HARMONICS = _LOST // 2 - 1
# A relative loss below this is not worth more samples.
_NEGLIGIBLE = 1e-10
# A relative loss above this gets a warning.
_NOTABLE = 1e-8
# The highest harmonics of a waveform do not count while together they hold less than this share of
# its variation (root mean square).
_FAINT_HARMONICS = 1e-3


class Forcing(AbstractTerm):
    """Adds amplitude · sin(2πt/period) to the excitability.

    Args:
        amplitude: A number, a function of x or samples on a grid; or, with several populations,
            a list with one of these for each.
        period: The period of the input.
        waveform: What to use in place of the sine: a 2π-periodic function of the phase
            2πt/period, or its values at evenly spaced phases from 0. It is kept as a Fourier
            series. A function that needs more than 255 harmonics is cut off, with an
            `AccuracyWarning`, and an orbit's `error` counts the loss.
    """

    amplitude: Spatial | tuple[Spatial, ...] = eqx.field(converter=as_parameter)
    period: Scalar = eqx.field(converter=as_parameter)
    waveform: Float[Array, " samples"] | None = eqx.field(default=None, converter=as_parameter)
    # Samples of the function that was given, minus `waveform`. It is `None` if nothing was lost.
    _lost: Float[Array, " finer"] | None = note_field()

    positive = ("period",)
    # Released programs can give its amplitude as samples on any grid.
    _fewest_points = 1

    def _settle(self) -> None:
        if callable(self.waveform):
            waveform, lost = _sample_waveform(self.waveform)
            put(self, "waveform", waveform)
            put(self, "_lost", lost)
        super()._settle()
        if is_real(self.waveform):
            put(self, "waveform", as_vector(self.waveform))
        if self.waveform is not None and not (is_real(self.waveform) and self.waveform.ndim == 1):
            raise ValueError(
                "Forcing.waveform must be a function of phase or a list of its values."
            )
        # Only the longest waveform can have lost anything. `replace` may have put in another.
        if self.waveform is None or len(self.waveform) != _KEPT[-1]:
            put(self, "_lost", None)

    def __call__(self, t: Float[ArrayLike, ""], population: int = 0) -> Float[Array, "..."]:
        """The input to one population at time `t`, for use in a model's `coefficients`."""
        amplitude = self._amplitude(population)
        if self.waveform is None:
            return amplitude * jnp.sin(2 * np.pi * t / self.period)
        cycles = jnp.reshape(t / self.period, (1, -1))
        return amplitude * _fourier.interpolate(self.waveform, cycles).reshape(jnp.shape(t))

    def _period(self) -> Scalar:
        return self.period

    def _detail(self) -> Scalar | float:
        """The period of the fastest harmonic that matters in the waveform, if there is one."""
        if self.waveform is None:
            return np.inf
        xp = namespace(self.waveform, self.period)
        power = abs(xp.fft.rfft(xp.asarray(self.waveform))[1:]) ** 2
        power_above = xp.cumsum(power[::-1])
        harmonics = xp.sum(power_above > _FAINT_HARMONICS**2 * power.sum())
        return xp.asarray(self.period) / xp.maximum(harmonics, 1)


def from_harmonics(
    amplitude: Spatial | tuple[Spatial, ...],
    period: Scalar,
    harmonics: Complex[Array, " harmonics"],
) -> Forcing:
    """The forcing whose waveform has these coefficients of exp(ik · phase), from k = 0 on."""
    is_kept = np.arange(len(harmonics)) < _KEPT[-1] // 2
    # The constructor is bypassed, since the amplitude may be a solver's, at a few points.
    forcing = object.__new__(Forcing)
    vars(forcing).update(
        amplitude=amplitude,
        period=period,
        waveform=jnp.fft.irfft(harmonics * is_kept, _KEPT[-1], norm="forward"),
        _lost=jnp.fft.irfft(harmonics * ~is_kept, _LOST, norm="forward"),
    )
    return forcing


def forcings_of(model: object) -> list[Forcing]:
    """Each `Forcing` in a model, in whichever field or sum it is."""
    return [term for term in terms_of(model) if isinstance(term, Forcing)]


def lost_waveform(forcing: Forcing) -> Float[Array, " finer"] | None:
    """Samples of what was cut off the function that the waveform was given as."""
    return forcing._lost


def with_lost_waveform(model: T, share: Scalar) -> T:
    """A copy of the model whose waveforms get back this `share` of what was cut off them."""

    def restored(term: AbstractTerm) -> AbstractTerm:
        if not isinstance(term, Forcing):
            return term
        lost = lost_waveform(term)
        if lost is None:
            return term
        kept = _fourier.resample(jnp.asarray(term.waveform), 0, len(lost), None)
        return rebuild(term, {"waveform": kept + share * lost})

    return map_terms(model, restored)


def _sample_waveform(
    function: Callable[[np.ndarray], object],
) -> tuple[Float[Array, " samples"], Float[Array, " finer"] | None]:
    """Turn a function of phase into a short Fourier series.

    Returns:
        Samples of that series, and samples of what it has lost, or `None` if that is negligible.
    """

    def sample(shift: Float[np.ndarray, " 1"]) -> Float[np.ndarray | Array, " samples"]:
        phases = 2 * np.pi * (np.arange(_TAKEN) + shift) / _TAKEN
        values = as_vector(real_array("Forcing.waveform", function(phases)))
        xp = namespace(values)
        return xp.broadcast_to(xp.asarray(values), _TAKEN)

    taken = sample(np.zeros(1))
    finer = subdivided(sample, taken, _SEARCH)
    finer = taken if finer is None else finer
    count, is_whole = _samples_to_keep(concrete(finer))
    kept = jnp.fft.irfft(jnp.fft.rfft(taken)[: count // 2], count) * count / _TAKEN
    if is_whole:
        return kept, None
    xp = jnp if is_traced((finer, kept)) else np
    given_harmonics = xp.fft.rfft(finer, norm="forward")[: _LOST // 2]
    kept_harmonics = xp.fft.rfft(xp.asarray(kept), norm="forward")
    difference = given_harmonics - xp.pad(kept_harmonics, (0, (_LOST - count) // 2 - 1))
    # The mean of the finer samples has an error too. It gets the sign that makes the loss larger.
    unsure = xp.where(difference[0].real < 0, -1, 1) * mean_error(finer)
    return kept, jnp.asarray(xp.fft.irfft(difference, _LOST, norm="forward") + unsure)


def _samples_to_keep(values: Float[np.ndarray, " samples"] | None) -> tuple[int, bool]:
    """The fewest samples that hold a waveform, and whether they lose only a negligible part.

    `values` are fine samples of it, or `None` if those are traced. Then it gets the most samples.
    """
    if values is None:
        return _KEPT[-1], False
    spectrum = np.fft.rfft(np.nan_to_num(values))
    norm = np.linalg.norm(spectrum) or 1.0
    losses = {count: np.linalg.norm(spectrum[count // 2 :]) / norm for count in _KEPT}
    for count, loss in losses.items():
        if loss < _NEGLIGIBLE:
            return count, True
    loss = losses[_KEPT[-1]]
    if loss > _NOTABLE and np.isfinite(values).all():
        warnings.warn(
            f"The waveform is not smooth: keeping 255 harmonics changes it by "
            f"{loss:.1e} (relative, root mean square). Smooth it, or give samples.",
            AccuracyWarning,
            stacklevel=3,
        )
    return _KEPT[-1], False
