"""Real Fourier series in the orthonormal basis 1, √2 cos θ₁, √2 sin θ₁, √2 cos θ₂, ...

The same ordering serves time (θ_m = 2π m t/T) and space (θ_k = 2π k·x/L).
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact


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
    series: Float[Array, "*batch size"], wavenumbers: ArrayLike | list[int]
) -> Float[Array, "*batch size"]:
    odd = np.concatenate([[0.0], np.asarray(wavenumbers, float)])
    return multiply(series, np.zeros_like(odd), odd)


def waves(samples: int, units: Float[ArrayLike, " points"]) -> Inexact[Array, "points samples"]:
    """The matrix that takes an FFT to its trigonometric interpolant at fractions of the length."""
    wavenumbers = np.fft.fftfreq(samples, 1 / samples)
    angles = 2 * np.pi * jnp.asarray(units)[:, None] * wavenumbers
    # The Nyquist wave is a cosine, so that real samples have a real interpolant.
    return (jnp.cos(angles) + 1j * (2 * wavenumbers != -samples) * jnp.sin(angles)) / samples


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
