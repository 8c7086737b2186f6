"""Periodic input."""

import warnings
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import _fourier
from .._arguments import as_vector, real_array
from .._errors import AccuracyWarning
from .._tracing import concrete, is_traced, namespace
from ..parameters.parts import Part, Scalar, Spatial, as_parameter, is_real, put
from ..parameters.sampling import mean_error, subdivided
from ..parameters.trees import note_field, rebuild

T = TypeVar("T")

# The samples that a waveform is kept as. The most of them hold 255 harmonics.
_KEPT = (32, 128, 512)
# The samples that it is taken from, and how many times more show what those have missed.
_TAKEN, _SEARCH = 2**14, 16
# The samples of what is cut off, which hold 2047 harmonics.
_LOST = 2**12
# Relative losses: one that is not worth more samples, and one that gets a warning.
_NEGLIGIBLE, _NOTABLE = 1e-10, 1e-8


class Forcing(Part):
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
    # The function that was given, less the waveform that stands for it.
    _lost: Float[Array, " finer"] | None = note_field()

    positive = ("period",)
    profiles = _per_population = ("amplitude",)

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
        if self.waveform is None or len(self.waveform) != _KEPT[-1]:
            put(self, "_lost", None)

    def __call__(self, t: Float[ArrayLike, ""], population: int = 0) -> Float[Array, "..."]:
        """The input to one population at time `t`, for use in a model's `coefficients`."""
        amplitude = self.amplitude
        amplitude = amplitude[population] if isinstance(amplitude, tuple) else amplitude
        if self.waveform is None:
            return amplitude * jnp.sin(2 * np.pi * t / self.period)
        return (
            amplitude * _fourier.interpolate(self.waveform, jnp.reshape(t / self.period, (1, 1)))[0]
        )


def split_amplitude(forcing: Forcing, populations: int) -> Forcing:
    """Read a leading axis with one entry for each population as such."""
    amplitude = forcing.amplitude
    if isinstance(amplitude, jax.Array) and amplitude.shape[:1] == (populations,):
        amplitude = tuple(amplitude)
    if isinstance(amplitude, tuple) and len(amplitude) != populations:
        raise ValueError(
            f"Forcing.amplitude has {len(amplitude)} entries for {populations} population(s)."
        )
    return rebuild(forcing, {"amplitude": amplitude})


def lost_waveform(forcing: Forcing) -> Float[Array, " finer"] | None:
    """Samples of what was cut off the function that the waveform was given as."""
    return forcing._lost


def with_lost_waveform(model: T, share: Scalar) -> T:
    """The model with this share of what its waveform has lost put back."""

    def restored(part: object) -> object:
        if not isinstance(part, Forcing) or (lost := lost_waveform(part)) is None:
            return part
        kept = _fourier.resample(jnp.asarray(part.waveform), 0, len(lost), None)
        return rebuild(part, {"waveform": kept + share * lost})

    return jax.tree.map(restored, model, is_leaf=lambda part: isinstance(part, Forcing))


def _sample_waveform(
    function: Callable[[np.ndarray], object],
) -> tuple[Float[Array, " samples"], Float[Array, " finer"] | None]:
    """The samples to keep, and those of what they lack, if that is anything."""

    def sample(shift: Float[np.ndarray, " 1"]) -> Float[np.ndarray | Array, " samples"]:
        phases = 2 * np.pi * (np.arange(_TAKEN) + shift) / _TAKEN
        values = as_vector(real_array("Forcing.waveform", function(phases)))
        xp = namespace(values)
        return xp.broadcast_to(xp.asarray(values), _TAKEN)

    taken = sample(np.zeros(1))
    finer = subdivided(sample, taken, _SEARCH)
    finer = taken if finer is None else finer
    count, whole = _KEPT[-1], False
    if (known := concrete(finer)) is not None:
        spectrum = np.fft.rfft(np.nan_to_num(known))
        norm = np.linalg.norm(spectrum) or 1.0
        losses = {n: np.linalg.norm(spectrum[n // 2 :]) / norm for n in _KEPT}
        count = next((n for n in _KEPT if losses[n] < _NEGLIGIBLE), count)
        whole = losses[count] < _NEGLIGIBLE
        if losses[count] > _NOTABLE and np.isfinite(known).all():
            warnings.warn(
                f"The waveform is not smooth: keeping 255 harmonics changes it by "
                f"{losses[count]:.1e} (relative, root mean square). Smooth it, or give samples.",
                AccuracyWarning,
                stacklevel=2,
            )
    kept = jnp.fft.irfft(jnp.fft.rfft(taken)[: count // 2], count) * count / _TAKEN
    if whole:
        return kept, None
    xp = jnp if is_traced((finer, kept)) else np
    difference = xp.fft.rfft(finer, norm="forward")[: _LOST // 2] - xp.pad(
        xp.fft.rfft(xp.asarray(kept), norm="forward"), (0, (_LOST - count) // 2 - 1)
    )
    # The finer samples have an error too. It is taken to add to that of the mean.
    unsure = xp.where(difference[0].real < 0, -1, 1) * mean_error(finer)
    return kept, jnp.asarray(xp.fft.irfft(difference, _LOST, norm="forward") + unsure)
