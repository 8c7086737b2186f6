"""Real Fourier series in the orthonormal basis 1, √2 cos θ₁, √2 sin θ₁, √2 cos θ₂, ...

The same ordering serves time (θ_m = 2π m t/T) and space (θ_k = 2π k·x/L). A series lies along the
last axis, with its cosines at `1::2` and its sines at `2::2`. Since

    a √2 cos θ + b √2 sin θ = c exp(iθ) + conj(c) exp(−iθ),     c = (a − ib)/√2,

the complex amplitude c is what an FFT takes and gives.
"""

import math
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from ._complex import by_parts
from ._tracing import StagedArray, namespace

# A small matrix product beats an FFT, which needs the axis of time moved last and back. A table of
# the basis counts as small if it has at most this many harmonics,
_TABLE_HARMONICS = 16
# or if its samples times its harmonics are at most this.
_TABLE_SIZE = 2**17


def _library_of(*arrays: object) -> ModuleType:
    """NumPy if all the arrays are its own, and otherwise `jax.numpy`."""
    return np if all(isinstance(array, np.ndarray) for array in arrays) else jnp


def join(
    mean: Inexact[StagedArray, "*batch 1"],
    cos: Inexact[StagedArray, "*batch waves"],
    sin: Inexact[StagedArray, "*batch waves"],
) -> Inexact[StagedArray, "*batch size"]:
    """Put a constant term and the terms of the cosines and sines in the order of the basis."""
    xp = _library_of(mean, cos, sin)
    pairs = xp.stack([cos, sin], axis=-1).reshape(*cos.shape[:-1], 2 * cos.shape[-1])
    return xp.concatenate([mean, pairs], axis=-1)


def basis(angles: Float[ArrayLike, "*batch waves"]) -> Float[Array, "*batch size"]:
    """The 2·waves + 1 basis functions at the given angles."""
    angles = jnp.asarray(angles)
    one = jnp.ones((*angles.shape[:-1], 1))
    return join(one, np.sqrt(2) * jnp.cos(angles), np.sqrt(2) * jnp.sin(angles))


def time_basis(phases: Float[ArrayLike, "*batch"], harmonics: int) -> Float[Array, "*batch size"]:
    """The basis functions in time at the given phases, which are fractions of a period."""
    return basis(2 * np.pi * jnp.asarray(phases)[..., None] * np.arange(1, harmonics + 1))


def time_table(phases: Float[np.ndarray, " times"], harmonics: int) -> Float[np.ndarray, "times m"]:
    """`time_basis` in NumPy, for phases known in advance. A kernel holds it as a constant."""
    angles = 2 * np.pi * np.outer(phases, np.arange(1, harmonics + 1))
    table = np.ones((len(phases), 2 * harmonics + 1))
    table[:, 1::2] = np.sqrt(2) * np.cos(angles)
    table[:, 2::2] = np.sqrt(2) * np.sin(angles)
    return table


def tails(series: Float[Array | np.ndarray, "*batch terms"]) -> Float[Array | np.ndarray, " cuts"]:
    """What cutting the series off would lose: entry m is the norm of the harmonics above m.

    The norm is over the whole batch. There is an entry for each m from 0 to the last harmonic.
    """
    xp = namespace(series)
    rows = xp.asarray(series).reshape(-1, series.shape[-1])
    # The power of each term but the constant, from the last term down.
    power = xp.sum(rows[:, :0:-1] ** 2, axis=0)
    # Every other running sum ends on a whole harmonic. They are put back in rising order.
    lost_power = xp.cumsum(power)[::-2]
    return xp.sqrt(xp.append(lost_power, 0.0))


def _table_is_faster(samples: int, harmonics: int) -> bool:
    return harmonics <= _TABLE_HARMONICS or samples * harmonics <= _TABLE_SIZE


def sample(
    series: Inexact[Array, "*batch terms"], samples: int, offset: float = 0.0
) -> Inexact[Array, "samples *batch"]:
    """Evaluate a series in time at the phases (k + offset)/samples, for k from 0 to samples − 1.

    The series must have fewer terms than there are samples. Time is the first axis of the result.
    """
    if jnp.iscomplexobj(series):
        return by_parts(lambda part: sample(part, samples, offset), series)
    harmonics = series.shape[-1] // 2
    if _table_is_faster(samples, harmonics):
        table = time_table((np.arange(samples) + offset) / samples, harmonics)
        return jnp.tensordot(table, series, (1, -1))
    # The offset turns each harmonic by an angle, and the 1/√2 is that of the complex amplitude.
    factors = np.exp(2j * np.pi * offset / samples * np.arange(1, harmonics + 1)) / np.sqrt(2)
    amplitudes = jax.lax.complex(series[..., 1::2], -series[..., 2::2]) * factors
    spectrum = samples * jnp.concatenate([series[..., :1], amplitudes], axis=-1)
    return jnp.moveaxis(jnp.fft.irfft(spectrum, samples), -1, 0)


def fit(
    values: Inexact[Array, "samples *batch"], harmonics: int, offset: float = 0.0
) -> Inexact[Array, "*batch terms"]:
    """Project values at the phases (k + offset)/samples on a series. This inverts `sample`."""
    if jnp.iscomplexobj(values):
        return by_parts(lambda part: fit(part, harmonics, offset), values)
    samples = len(values)
    if _table_is_faster(samples, harmonics):
        table = time_table((np.arange(samples) + offset) / samples, harmonics) / samples
        return jnp.moveaxis(jnp.tensordot(table.T, values, 1), 0, -1)
    spectrum = jnp.fft.rfft(jnp.moveaxis(values, 0, -1))[..., : harmonics + 1] / samples
    factors = np.exp(-2j * np.pi * offset / samples * np.arange(1, harmonics + 1)) * np.sqrt(2)
    # These are a − ib, for the cosine's term a and the sine's term b.
    terms = spectrum[..., 1:] * factors
    return join(spectrum[..., :1].real, terms.real, -terms.imag)


def host_sample(
    series: Float[np.ndarray, "*batch terms"], samples: int
) -> Float[np.ndarray, "*batch samples"]:
    """Evaluate a series in NumPy at any number of evenly spaced phases, along the last axis."""
    # The FFT needs more samples than terms, so it takes a multiple of those that are wanted.
    stride = series.shape[-1] // samples + 1
    amplitudes = (series[..., 1::2] - 1j * series[..., 2::2]) / np.sqrt(2)
    spectrum = np.concatenate([series[..., :1], amplitudes], axis=-1)
    return np.fft.irfft(spectrum, stride * samples, norm="forward")[..., ::stride]


def host_fit(
    values: Float[np.ndarray, "*batch samples"], harmonics: int
) -> Float[np.ndarray, "*batch terms"]:
    """Project evenly spaced values on a series, in NumPy. This inverts `host_sample`.

    Harmonics that are too high for the number of samples are zero.
    """
    kept = min(harmonics, (values.shape[-1] - 1) // 2)
    spectrum = np.fft.rfft(values, norm="forward")[..., : kept + 1]
    series = np.zeros((*values.shape[:-1], 2 * harmonics + 1))
    series[..., 0] = np.real(spectrum[..., 0])
    series[..., 1 : 2 * kept : 2] = np.sqrt(2) * np.real(spectrum[..., 1:])
    series[..., 2 : 2 * kept + 1 : 2] = -np.sqrt(2) * np.imag(spectrum[..., 1:])
    return series


def multiply(
    series: Inexact[StagedArray, "*batch size"],
    even: Inexact[ArrayLike, "*#batch count"],
    odd: Inexact[ArrayLike, "*#batch count"],
) -> Inexact[StagedArray, "*batch size"]:
    """Apply a convolution to a series: multiply each exp(±iθ_m) by even[m] ± i·odd[m].

    Both arrays start at m = 0, the constant term, where `odd` has no effect.
    """
    xp = _library_of(series, even, odd)
    even_part = xp.asarray(even)
    odd_part = xp.asarray(odd)
    cos = series[..., 1::2]
    sin = series[..., 2::2]
    return join(
        mean=even_part[..., :1] * series[..., :1],
        cos=even_part[..., 1:] * cos + odd_part[..., 1:] * sin,
        sin=even_part[..., 1:] * sin - odd_part[..., 1:] * cos,
    )


def derivative(
    series: Float[StagedArray, "*batch size"], wavenumbers: ArrayLike
) -> Float[StagedArray, "*batch size"]:
    """Differentiate a series in x, where `wavenumbers` holds dθ_m/dx from m = 1."""
    odd = np.concatenate([[0.0], np.asarray(wavenumbers, float)])
    return multiply(series, np.zeros_like(odd), odd)


def _interpolation_matrix(
    samples: int, units: Float[ArrayLike, " points"]
) -> Inexact[Array, "points samples"]:
    """The matrix that takes an FFT of samples to their trigonometric interpolant at `units`."""
    wavenumbers = np.fft.fftfreq(samples, 1 / samples)
    angles = 2 * np.pi * jnp.asarray(units)[:, None] * wavenumbers
    # The Nyquist wave is a cosine, so that real samples have a real interpolant.
    sine_factors = np.where(2 * wavenumbers == -samples, 0, 1j)
    return (jnp.cos(angles) + sine_factors * jnp.sin(angles)) / samples


def interpolate(
    values: Float[Array, "*samples"], units: Float[Array, "dim points"]
) -> Float[Array, " points"]:
    """Evaluate the trigonometric interpolant of samples in one or two dimensions.

    Args:
        values: Samples on a regular grid.
        units: The positions, as fractions of the length in each direction.
    """
    if values.ndim == 2:
        x, y = units
        along_x = _interpolation_matrix(values.shape[0], x)
        along_y = _interpolation_matrix(values.shape[1], y)
        return jnp.sum(along_x @ jnp.fft.fftn(values) * along_y, axis=1).real
    return _interpolate_on_line(values, units[0])


def _interpolate_on_line(
    values: Float[Array, " samples"], units: Float[Array, " points"]
) -> Float[Array, " points"]:
    """Sum Re Σ c_k exp(ikθ) with about 2√samples exponentials a point, and not one for each k.

    Write k = a · width + b. Then exp(ikθ) = exp(i a width θ) exp(ibθ), so the sum is that of a
    square table c[a, b] between two short vectors, as it is in two dimensions.
    """
    samples = len(values)
    k = np.arange(samples // 2 + 1)
    # Each wave stands for its conjugate too, except for the constant and the Nyquist wave.
    multiplicity = np.where((k > 0) & (2 * k < samples), 2, 1)
    amplitudes = jnp.fft.rfft(values) * multiplicity / samples
    width = math.isqrt(len(k) - 1) + 1
    table = jnp.pad(amplitudes, (0, width**2 - len(k))).reshape(width, -1)
    exponents = 2j * np.pi * (units[:, None] % 1) * np.arange(width)
    return jnp.sum(jnp.exp(width * exponents) @ table * jnp.exp(exponents), axis=1).real


def resample(
    values: Float[Array, "..."], axis: int, points: int, shift: Float[Array, ""] | None
) -> Float[Array, "..."]:
    """Evaluate the trigonometric interpolant along `axis` on a regular grid of `points` points.

    The new grid is moved by `shift` of its own cells. Nothing is smoothed: on a coarser grid, each
    short wave is added to the longer one that has the same values there.
    """
    values = jnp.moveaxis(values, axis, -1)
    samples = values.shape[-1]
    if shift is None and samples % points == 0:
        return jnp.moveaxis(values[..., :: samples // points], -1, axis)
    origin = jnp.reshape(0.0 if shift is None else shift / points, 1)
    spectrum = jnp.fft.fft(values) * _interpolation_matrix(samples, origin)[0]
    wavenumbers = np.rint(np.fft.fftfreq(samples, 1 / samples)).astype(int)
    folded = jnp.zeros((*values.shape[:-1], points), complex)
    folded = folded.at[..., wavenumbers % points].add(spectrum)
    return jnp.moveaxis(points * jnp.fft.ifft(folded).real, -1, axis)
