"""Real Fourier series in the orthonormal basis 1, √2 cos θ₁, √2 sin θ₁, √2 cos θ₂, ...

The same ordering serves time (θ_m = 2π m t/T) and space (θ_k = 2π k·x/L).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from ._tracing import namespace


def basis(angles: Float[ArrayLike, "*batch waves"]) -> Float[Array, "*batch size"]:
    """The 2·waves + 1 basis functions at the given angles."""
    angles = jnp.asarray(angles)
    one = jnp.ones((*angles.shape[:-1], 1))
    return join(one, np.sqrt(2) * jnp.cos(angles), np.sqrt(2) * jnp.sin(angles))


def time_basis(phases: Float[ArrayLike, "*batch"], harmonics: int) -> Float[Array, "*batch size"]:
    """The basis at the given fractions of a period."""
    return basis(2 * np.pi * jnp.asarray(phases)[..., None] * np.arange(1, harmonics + 1))


def time_table(phases: Float[np.ndarray, " times"], harmonics: int) -> Float[np.ndarray, "times m"]:
    """`time_basis` at phases known in advance, as a constant that costs nothing to run."""
    angles = 2 * np.pi * np.outer(phases, np.arange(1, harmonics + 1))
    table = np.ones((len(phases), 2 * harmonics + 1))
    table[:, 1::2], table[:, 2::2] = np.sqrt(2) * np.cos(angles), np.sqrt(2) * np.sin(angles)
    return table


def tails(series: Float[Array | np.ndarray, "*batch terms"]) -> Float[Array | np.ndarray, " cuts"]:
    """The norm of what lies beyond each number of harmonics, from 0 to all of them."""
    xp = namespace(series)
    power = xp.sum(xp.asarray(series).reshape(-1, series.shape[-1])[:, :0:-1] ** 2, axis=0)
    return xp.sqrt(xp.append(xp.cumsum(power)[::-2], 0.0))


def _by_table(samples: int, harmonics: int) -> bool:
    """A small matrix product beats an FFT, which needs the axis of time moved last and back."""
    return harmonics <= 16 or samples * harmonics <= 2**17


def sample(
    series: Inexact[Array, "*batch terms"], samples: int, offset: float = 0.0
) -> Inexact[Array, "samples *batch"]:
    """A series in time at the phases (k + offset)/samples. It has fewer terms than samples."""
    harmonics = series.shape[-1] // 2
    if jnp.iscomplexobj(series):
        return jax.lax.complex(*(sample(x, samples, offset) for x in (series.real, series.imag)))
    if _by_table(samples, harmonics):
        table = time_table((np.arange(samples) + offset) / samples, harmonics)
        return jnp.tensordot(table, series, (1, -1))
    turn = np.exp(2j * np.pi * offset / samples * np.arange(1, harmonics + 1)) / np.sqrt(2)
    waves = jax.lax.complex(series[..., 1::2], -series[..., 2::2]) * turn
    spectrum = samples * jnp.concatenate([series[..., :1], waves], axis=-1)
    return jnp.moveaxis(jnp.fft.irfft(spectrum, samples), -1, 0)


def fit(
    values: Inexact[Array, "samples *batch"], harmonics: int, offset: float = 0.0
) -> Inexact[Array, "*batch terms"]:
    """The inverse of `sample`."""
    samples = len(values)
    if jnp.iscomplexobj(values):
        return jax.lax.complex(*(fit(x, harmonics, offset) for x in (values.real, values.imag)))
    if _by_table(samples, harmonics):
        table = time_table((np.arange(samples) + offset) / samples, harmonics) / samples
        return jnp.moveaxis(jnp.tensordot(table.T, values, 1), 0, -1)
    spectrum = jnp.fft.rfft(jnp.moveaxis(values, 0, -1))[..., : harmonics + 1] / samples
    turn = np.exp(-2j * np.pi * offset / samples * np.arange(1, harmonics + 1)) * np.sqrt(2)
    waves = spectrum[..., 1:] * turn
    return join(spectrum[..., :1].real, waves.real, -waves.imag)


def host_sample(
    series: Float[np.ndarray, "*batch terms"], samples: int
) -> Float[np.ndarray, "*batch samples"]:
    """`sample` in NumPy, at any number of phases, which come last."""
    stride = series.shape[-1] // samples + 1
    waves = (series[..., 1::2] - 1j * series[..., 2::2]) / np.sqrt(2)
    spectrum = np.concatenate([series[..., :1], waves], axis=-1)
    return np.fft.irfft(spectrum, stride * samples, norm="forward")[..., ::stride]


def host_fit(
    values: Float[np.ndarray, "*batch samples"], harmonics: int
) -> Float[np.ndarray, "*batch terms"]:
    """The inverse of `host_sample`. Harmonics that the samples cannot carry are zero."""
    kept = min(harmonics, (values.shape[-1] - 1) // 2)
    spectrum = np.fft.rfft(values, norm="forward")[..., : kept + 1]
    series = np.zeros((*values.shape[:-1], 2 * harmonics + 1))
    series[..., 0] = np.real(spectrum[..., 0])
    series[..., 1 : 2 * kept : 2] = np.sqrt(2) * np.real(spectrum[..., 1:])
    series[..., 2 : 2 * kept + 1 : 2] = -np.sqrt(2) * np.imag(spectrum[..., 1:])
    return series


def join(
    mean: Inexact[Array, "*batch 1"],
    cos: Inexact[Array, "*batch waves"],
    sin: Inexact[Array, "*batch waves"],
) -> Inexact[Array, "*batch size"]:
    pairs = jnp.stack([cos, sin], axis=-1).reshape(*cos.shape[:-1], 2 * cos.shape[-1])
    return jnp.concatenate([mean, pairs], axis=-1)


def multiply(
    series: Inexact[Array, "*batch size"],
    even: Inexact[ArrayLike, " count"],
    odd: Inexact[ArrayLike, " count"],
) -> Inexact[Array, "*batch size"]:
    """Multiply each exp(±iθ_m), from m = 0, by even[m] ± i·odd[m]."""
    even, odd = jnp.asarray(even), jnp.asarray(odd)
    cos, sin = series[..., 1::2], series[..., 2::2]
    return join(
        even[0] * series[..., :1], even[1:] * cos + odd[1:] * sin, even[1:] * sin - odd[1:] * cos
    )


def derivative(
    series: Float[Array, "*batch size"], wavenumbers: ArrayLike
) -> Float[Array, "*batch size"]:
    odd = np.concatenate([[0.0], np.asarray(wavenumbers, float)])
    return multiply(series, np.zeros_like(odd), odd)


def waves(samples: int, units: Float[ArrayLike, " points"]) -> Inexact[Array, "points samples"]:
    """The matrix that takes an FFT to its trigonometric interpolant at fractions of the length."""
    wavenumbers = np.fft.fftfreq(samples, 1 / samples)
    angles = 2 * np.pi * jnp.asarray(units)[:, None] * wavenumbers
    # The Nyquist wave is a cosine, so that real samples have a real interpolant.
    return (jnp.cos(angles) + 1j * (2 * wavenumbers != -samples) * jnp.sin(angles)) / samples


def interpolate(
    values: Float[Array, "*samples"], units: Float[Array, "dim points"]
) -> Float[Array, " points"]:
    """The trigonometric interpolant of samples in one or two dimensions, at any places.

    With k = a · width + b, exp(ikθ) = exp(i a width θ) exp(ibθ). So one dimension is summed like
    two, and a point needs about 2√samples waves.
    """
    if values.ndim == 2:
        first, second = (waves(n, u) for n, u in zip(values.shape, units, strict=True))
        return jnp.sum(first @ jnp.fft.fftn(values) * second, axis=1).real
    k = np.arange(len(values) // 2 + 1)
    twice = (k > 0) & (2 * k < len(values))
    width = math.isqrt(len(k) - 1) + 1
    table = jnp.pad(jnp.fft.rfft(values) * (1 + twice) / len(values), (0, width**2 - len(k)))
    angles = 2j * np.pi * (units[0, :, None] % 1) * np.arange(width)
    return jnp.sum(
        jnp.exp(width * angles) @ table.reshape(width, -1) * jnp.exp(angles), axis=1
    ).real


def resample(
    values: Float[Array, "..."], axis: int, points: int, shift: Float[Array, ""] | None
) -> Float[Array, "..."]:
    """The trigonometric interpolant along `axis` on another grid, moved by `shift` cells."""
    values = jnp.moveaxis(values, axis, -1)
    samples = values.shape[-1]
    if shift is None and samples % points == 0:
        return jnp.moveaxis(values[..., :: samples // points], -1, axis)
    offset = jnp.reshape(0.0 if shift is None else shift / points, 1)
    spectrum = jnp.fft.fft(values) * waves(samples, offset)[0]
    aliases = np.rint(np.fft.fftfreq(samples, 1 / samples)).astype(int) % points
    folded = jnp.zeros((*values.shape[:-1], points), complex).at[..., aliases].add(spectrum)
    return jnp.moveaxis(points * jnp.fft.ifft(folded).real, -1, axis)
