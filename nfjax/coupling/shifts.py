"""Moving and differentiating the values on a whole ring or torus, by FFT.

Distances are fractions of the domain's sides, and the points lie along the last axis. A grid cannot
tell which way its shortest wave moves, so that wave stays where it is. Every shift is then real and
orthogonal, and two shifts in turn are exactly their sum.
"""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from .._complex import by_parts
from .._records import record

# A wave fades as this power of its wavenumber.
_FADING_ORDER = 32
# A matrix beats an FFT on grids of at most so many points, if enough of them share it.
_FEW_POINTS = 128
_POINTS_PER_GRID = 2

Values = Inexact[Array, "*batch points"]


def _shape(count: int, dim: int) -> tuple[int, ...]:
    return (round(count ** (1 / dim)),) * dim


@functools.lru_cache(maxsize=32)
def cycles_in_cell(count: int, dim: int) -> Float[np.ndarray, "dim points"]:
    """The wavevector of each bin of the FFT of `count` points, from −1/2 up to 1/2."""
    axes = [np.fft.fftfreq(side) for side in _shape(count, dim)]
    return np.array(np.meshgrid(*axes, indexing="ij")).reshape(dim, count)


def wave_angles(by: Float[ArrayLike, "*batch dim"], count: int) -> Float[Array, "*batch points"]:
    """The angle k · by of each bin."""
    by = jnp.asarray(by)
    dim = by.shape[-1]
    cycles = cycles_in_cell(count, dim)
    wavenumbers = np.where(np.isclose(cycles, -1 / 2), 0, np.rint(cycles * _shape(count, dim)[0]))
    return 2 * np.pi * by @ wavenumbers


def fading(way: Float[Array, " dim"], count: int) -> Float[Array, " points"]:
    """The exponent by which each bin of a perturbation is damped while a pattern moves by `way`.

    A shift scatters the grid's shortest waves all over it, from where a pattern has amplified them
    to where it will do so again. That would give false eigenvalues. So those waves decay by e for
    each cell of the way, and the waves that the grid resolves hardly at all.
    """
    cells = abs(way) * _shape(count, len(way))[0]
    return cells @ (2 * cycles_in_cell(count, len(way))) ** _FADING_ORDER


@record
class Multiplier:
    """A real operator that multiplies each wave by a factor."""

    # In the order of an FFT. Any leading axes go with those of the values.
    factors: Complex[Array, "*batch points"]
    dim: int = eqx.field(static=True)

    @classmethod
    def shift(cls, by: Float[ArrayLike, "*batch dim"], count: int) -> "Multiplier":
        """f(x) ↦ f(x − by)."""
        return cls(factors=jnp.exp(-1j * wave_angles(by, count)), dim=np.shape(by)[-1])

    @classmethod
    def advection(cls, velocity: Float[Array, " dim"], count: int) -> "Multiplier":
        """f ↦ −velocity · ∇f, which is the rate of change of f(x − velocity · t)."""
        return cls(factors=-1j * wave_angles(velocity, count), dim=len(velocity))

    def transposed(self) -> "Multiplier":
        """For a shift, this is the way back."""
        return Multiplier(factors=self.factors.conj(), dim=self.dim)

    def twice(self) -> "Multiplier":
        return Multiplier(factors=self.factors * self.factors, dim=self.dim)

    def _by_matrix(self, values: Values) -> Values:
        *batch, count = self.factors.shape
        column = jnp.fft.irfft(self.factors[..., : count // 2 + 1], count)
        circulant = column[..., (np.arange(count) - np.arange(count)[:, None]) % count]

        def product(part: Array) -> Array:
            return (part.reshape(*batch, -1, count) @ circulant).reshape(part.shape)

        return by_parts(product, values) if jnp.iscomplexobj(values) else product(values)

    def __call__(self, values: Values) -> Values:
        """The last axis can hold several grids, one after another."""
        *batch, count = self.factors.shape
        sides = _shape(count, self.dim)
        between = (1,) * (values.ndim - self.factors.ndim + 1)
        factors = self.factors.reshape(*batch, *between, *sides)
        cube = values.reshape(*values.shape[:-1], values.shape[-1] // count, *sides)
        grids = cube.size // self.factors.size
        if self.dim == 1 and count <= min(_FEW_POINTS, _POINTS_PER_GRID * grids):
            return self._by_matrix(values)
        axes = range(-self.dim, 0)
        if jnp.iscomplexobj(values):
            image = jnp.fft.ifftn(factors * jnp.fft.fftn(cube, axes=axes), axes=axes)
        else:
            kept = factors[..., : sides[-1] // 2 + 1]
            image = jnp.fft.irfftn(kept * jnp.fft.rfftn(cube, axes=axes), sides, axes)
        return image.reshape(*image.shape[: -self.dim - 1], values.shape[-1])


def rolled(values: Values, by: Float[Array, " dim"]) -> Values:
    """f(x − by), to the nearest cell. Unlike a shift, it keeps whatever each value obeys."""
    sides = _shape(values.shape[-1], len(by))
    cube = values.reshape(*values.shape[:-1], *sides)
    cells = jnp.round(by % 1 * sides[0]).astype(int)
    return jnp.roll(cube, cells, tuple(range(-len(by), 0))).reshape(values.shape)
