"""The trial values at which a model's own code is run, to learn about it or to check it."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..parameters.parts import Scalar
from ..parameters.profiles import map_profiles
from .field import AbstractField
from .layout import layout
from .sites import Drive, Sites, Z

# Multiples of this number, taken modulo 1, fill the unit interval evenly and never repeat.
GOLDEN = (np.sqrt(5) - 1) / 2
# The trial points of a check, if they differ only in z and the drive.
FEW = 14
# The trial points for code that reads x, and the trial times for code that reads t.
MANY = 4096
# The usual trials have this |z|.
_USUAL_Z = 0.5
# Two values that should be equal can differ by this share through rounding.
ROUNDING = 1e-13


def differ(first: PyTree[Array], second: PyTree[Array], tol: float = ROUNDING) -> Bool[Array, ""]:
    """Whether any entries of two pytrees differ by more than `tol`, absolute plus relative."""
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return jnp.any(jnp.array([jnp.any(abs(a - b) > tol * (1 + abs(a))) for a, b in pairs]))


def scattered(*shape: int) -> Float[np.ndarray, "..."]:
    """Numbers in (0, 1) with no regularity that a model could share."""
    return (np.arange(1, np.prod(shape) + 1).reshape(shape) ** 2 * GOLDEN) % 1


def trial_sites(model: AbstractField, units: Float[np.ndarray, "dim points"]) -> Sites:
    """The model at some positions, with each profile running through the range of its values."""
    shares = scattered(units.shape[1])
    spread = map_profiles(model, lambda values: values.min() + shares * jnp.ptp(values))
    return Sites(model=spread, sources=layout(model).sources, units=jnp.asarray(units))


def spaced(dim: int, count: int) -> Float[np.ndarray, "dim points"]:
    """Positions that leave no wide gap along any direction."""
    index = np.arange(count) + GOLDEN
    return np.stack([index / count, index * GOLDEN % 1][:dim])


def trial_arguments(model: AbstractField, count: int) -> tuple[Z, Drive, Scalar]:
    """The usual trial values of z, the drive and the time, at `count` points."""
    z = _USUAL_Z * np.exp(7j * scattered(model.n_populations, count))
    drive = scattered(layout(model).drives, count)
    return jnp.asarray(z), jnp.asarray(drive), jnp.asarray(GOLDEN)


def local_terms(sites: Sites, z: Z, drive: Drive, t: Scalar) -> list[Array]:
    """The coefficients and any slow rates. Nothing else can depend on the position or the time."""
    slow = [sites.slow_rates(z, drive, t)] if sites.model.slow_variables() else []
    return [*sites.coefficients(drive, t), *slow]
