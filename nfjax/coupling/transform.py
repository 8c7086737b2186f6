"""Between a domain's basis and the values on a whole grid, at a cost of N log N."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._fourier import multiply
from .._records import record
from .domains import AbstractDomain
from .modes import Modes, largest, wave_of, wavevectors

# Up to this many basis functions, a table of them beats an FFT.
FEW_MODES = 17


@functools.lru_cache(maxsize=32)
def _bins(modes: Modes, dim: int, points: int) -> tuple[Int[np.ndarray, " waves"], np.ndarray]:
    """The bin of each wavevector in a flattened real FFT, and whether that bin holds −k.

    A real FFT keeps only the waves whose last component is not negative.
    """
    k = wavevectors(modes, dim)
    flipped = k[:, -1] < 0
    shape = (points,) * (dim - 1) + (points // 2 + 1,)
    stored = np.where(flipped[:, None], -k, k) % points
    return np.asarray(np.ravel_multi_index(tuple(stored.T), shape)), flipped


@functools.lru_cache(maxsize=32)
def _sources(modes: Modes, dim: int, points: int) -> tuple[np.ndarray, np.ndarray]:
    """How to fill the bins of a real FFT from a series, as series[index] · factor.

    The first axis of both results runs over the real and the imaginary part of a bin. The series
    √2 (a cos + b sin) puts (a ∓ ib)/√2 into the bin of ±k, wherever the FFT keeps that bin.
    """
    k = wavevectors(modes, dim)
    shape = (points,) * (dim - 1) + (points // 2 + 1,)
    index = np.zeros((2, *shape), int)
    factor = np.zeros(index.shape)
    for sign in (1, -1):
        waves = np.flatnonzero(sign * k[1:, -1] >= 0) + 1
        bins = tuple((sign * k[waves] % points).T)
        # The cosines fill the real parts, and the sines the imaginary parts.
        index[0][bins] = 2 * waves - 1
        index[1][bins] = 2 * waves
        factor[0][bins] = np.sqrt(1 / 2)
        factor[1][bins] = -sign * np.sqrt(1 / 2)
    # The mean.
    factor[0].flat[0] = 1.0
    return index, factor * points**dim


@record
class Transform:
    """Converts the last axis of an array between spatial modes and the points of a grid."""

    # The basis functions on the grid, if they are few. Otherwise an FFT takes their place.
    table: Float[Array, "modes points"] | None
    # How many cells the grid is moved by, along each direction.
    shift: Float[Array | np.ndarray, " dim"] | None
    modes: Modes = eqx.field(static=True)
    points: int = eqx.field(static=True)
    # The number of translations. On a network there are none, and the basis is the nodes.
    dim: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        domain: AbstractDomain,
        modes: Modes,
        points: int,
        shift: Float[Array | np.ndarray, " dim"] | None = None,
    ) -> "Transform":
        """The transform for a grid of `points` points a side, moved by `shift` cells."""
        table = None
        if domain.translations and domain.size(modes) <= FEW_MODES:
            cells = jnp.stack(domain.cells(points, jnp.arange(points**domain.dim)))
            if shift is not None:
                cells = cells + shift[:, None]
            table = domain.basis(modes, cells / points)
        return cls(table=table, shift=shift, modes=modes, points=points, dim=domain.translations)

    def _moved(self, series: Array, sign: int) -> Array:
        """The series of f(x + sign · shift), given that of f(x)."""
        if self.shift is None:
            return series
        angles = 2 * np.pi * sign / self.points * (wavevectors(self.modes, self.dim) @ self.shift)
        return multiply(series, jnp.cos(angles), jnp.sin(angles))

    def to_grid(self, series: Float[Array, "*batch modes"]) -> Float[Array, "*batch points"]:
        """The values of a series at the points of the grid."""
        if not self.dim:
            return series * math.sqrt(self.points)
        if self.table is not None:
            return series @ self.table
        # If the grid is too coarse for the modes, take every so many points of a finer one.
        stride = 2 * largest(self.modes) // self.points + 1
        fine = stride * self.points
        index, factor = _sources(self.modes, self.dim, fine)
        series = self._moved(series, 1)
        real = series[..., index[0]] * factor[0]
        imag = series[..., index[1]] * factor[1]
        values = jnp.fft.irfftn(
            jax.lax.complex(real, imag), (fine,) * self.dim, range(-self.dim, 0)
        )
        strides = (slice(None, None, stride),) * self.dim
        return values[..., *strides].reshape(*series.shape[:-1], -1)

    def to_modes(self, values: Float[Array, "*batch points"]) -> Float[Array, "*batch modes"]:
        """The coefficients of the modes in some values on the grid. Other waves are dropped."""
        if not self.dim:
            return values / math.sqrt(self.points)
        count = values.shape[-1]
        batch = values.shape[:-1]
        if self.table is not None:
            return values @ self.table.T / count
        cube = values.reshape(*batch, *(self.points,) * self.dim)
        spectrum = jnp.fft.rfftn(cube, axes=range(-self.dim, 0)).reshape(*batch, -1)
        bins, flipped = _bins(self.modes, self.dim, self.points)
        wave = wave_of(2 * len(self.modes) + 1)
        is_sine = (np.arange(len(wave)) % 2 == 0) & (wave > 0)
        # The bin of ±k holds count · (a ∓ ib)/√2, for the series √2 (a cos + b sin).
        scale = np.where(wave > 0, np.sqrt(2), 1)
        sign = np.where(is_sine & ~flipped[wave], -1, 1)
        picked = spectrum[..., bins[wave]]
        series = jnp.where(is_sine, picked.imag, picked.real) * (scale * sign / count)
        return self._moved(series, -1)
