"""Series in the second angle of a torus.

A quasi-periodic signal is periodic in time and in one more angle θ, which turns with a period of
its own. Each of its rows is a Fourier series in θ, in the basis of `_fourier.py`, and the terms of
that series stand in consecutive rows. So whatever acts on the modes or on time takes such a signal
as it takes any other. The number of terms is odd, and is called the number of `angles`, since so
many evenly spaced values of θ determine them. An orbit has one.
"""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .. import _fourier
from .._tracing import Numbers, namespace


def by_angle(series: Numbers, angles: int) -> Numbers:
    """Give the terms in θ an axis of their own, which is the second."""
    return cast(Numbers, series.reshape(-1, angles, *series.shape[1:]))


def as_rows(series: Numbers) -> Numbers:
    """Undo `by_angle`."""
    return cast(Numbers, series.reshape(-1, *series.shape[2:]))


def with_angles(series: Numbers, old: int, new: int) -> Numbers:
    """The series with another number of terms in θ. New terms are zero."""
    if old == new:
        return series
    kept = by_angle(series, old)[:, :new]
    padding = [(0, 0)] * kept.ndim
    padding[1] = (0, new - kept.shape[1])
    return as_rows(namespace(series).pad(kept, padding))


def angle_derivative(series: Numbers, angles: int) -> Numbers:
    """The derivative in θ."""
    last = by_angle(series, angles).swapaxes(1, -1)
    slope = _fourier.derivative(cast(Array, last), np.arange(1, angles // 2 + 1))
    return cast(Numbers, as_rows(slope.swapaxes(1, -1)))


def _table(angles: int) -> Float[np.ndarray, "angles angles"]:
    return _fourier.time_table(np.arange(angles) / angles, angles // 2)


def at_angles(
    series: Float[Array, "rows*angles points terms"], angles: int
) -> Float[Array, "rows points*angles terms"]:
    """The values at evenly spaced θ, as further points. Those of one position stand together."""
    values = jnp.einsum("ja,ranm->rnjm", _table(angles), by_angle(series, angles))
    return values.reshape(len(values), -1, series.shape[-1])


def from_angles(
    values: Float[Array, "rows points*angles terms"], angles: int
) -> Float[Array, "rows*angles points terms"]:
    """Undo `at_angles`."""
    grouped = values.reshape(len(values), -1, angles, values.shape[-1])
    return as_rows(jnp.einsum("ja,rnjm->ranm", _table(angles) / angles, grouped))


def for_each_harmonic(
    operator: Callable[[Array, Complex[Array, ""]], Array],
    series: Float[Array, "rows*angles ..."],
    angles: int,
    frequency: Float[Array, ""],
    in_turn: bool,
) -> Float[Array, "images*angles ..."]:
    """Apply an operator that acts on signals times exp(exponent · t), and is real.

    The harmonic exp(inθ) is such a signal, with the exponent 2πi n · frequency. If the operator is
    large, the harmonics go through it `in_turn`.
    """
    terms = by_angle(series, angles).swapaxes(0, 1)
    amplitudes = jnp.concatenate([terms[:1] + 0j, jax.lax.complex(terms[1::2], -terms[2::2])])
    exponents = 2j * np.pi * frequency * np.arange(len(amplitudes))
    if in_turn:
        images = jax.lax.map(lambda one: operator(*one), (amplitudes, exponents))
    else:
        images = jax.vmap(operator)(amplitudes, exponents)
    images = jnp.moveaxis(images, 0, -1)
    joined = _fourier.join(images[..., :1].real, images[..., 1:].real, -images[..., 1:].imag)
    return as_rows(jnp.moveaxis(joined, -1, 1))
