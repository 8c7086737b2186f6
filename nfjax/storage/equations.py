"""A model with a sample of its equations, for a file that has no solution to check it against.

Functions cannot be saved or compared, so `load` takes them from the caller. To notice a wrong one,
the file holds the values of the model's equations in one fixed state, and `load` recomputes them.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .._compile import lean_jit
from ..interface.field import AbstractField
from ..interface.layout import fewest_points, grid_transform
from ..interface.sites import Sites
from ..interface.slow import still_drive
from .archive import Arrays
from .models import ModelMismatch, borrows, decode_model, encode_model

# The sample is taken in an arbitrary state, given by these numbers and the formulas in `_sample`.
# They are part of the format: with any others, the files that exist would be refused.
_TIME = 0.37
_MEAN_MODULUS = 0.5
_MODULUS_SWING = 0.4
_DRIVE_SWING = 3
# Another machine gives the same values to far less than this share of the largest.
_SAME = 1e-9


@lean_jit
def _sample(model: AbstractField, points: int) -> Complex[Array, "rows points"]:
    """The outputs, drives, coefficients and slow rates, in a state that differs at every point."""
    sites = Sites.grid(model, points)
    populations = model.n_populations
    rows = populations + len(model.slow_variables())
    n = np.arange(1, rows * sites.count + 1).reshape(rows, -1)
    moduli = _MEAN_MODULUS + _MODULUS_SWING * np.sin(n)
    z = jnp.asarray(moduli * np.exp(2j * n))[:populations]
    slow = jnp.asarray(moduli[populations:])
    t = jnp.asarray(_TIME)
    drive = still_drive(sites, grid_transform(model, points), z, slow)
    # A broad kernel averages this state to almost nothing, where many functions agree. So the
    # drives get a pattern of their own. The last rows are the slow variables, which have one.
    drives = len(drive) - len(slow)
    pattern = _DRIVE_SWING * np.cos(np.arange(drives * sites.count)).reshape(drives, sites.count)
    drive = drive.at[:drives].add(pattern)
    rates = [sites.slow_rates(z, drive, t)] if len(slow) else []
    return jnp.concatenate([sites.outputs(z, drive), drive, *sites.coefficients(drive, t), *rates])


def encode_checked_model(model: AbstractField) -> Arrays:
    """The entries of a model, with a sample of its equations if it holds a function."""
    arrays = encode_model(model)
    if borrows(arrays):
        points = max(model.domain.default_points, fewest_points(model))
        arrays |= {"equations": _sample(model, points), "equations.points": points}
    return arrays


def decode_checked_model(arrays: Arrays, like: AbstractField | None) -> AbstractField:
    """Rebuild a model, and refuse it if the functions from `like` do not give the saved sample."""
    model = decode_model(arrays, like)
    if not borrows(arrays):
        return model
    saved = arrays["equations"]
    sample = np.asarray(_sample(model, int(arrays["equations.points"])))
    largest = abs(saved[np.isfinite(saved)]).max(initial=0.0)
    same = sample.shape == saved.shape and np.allclose(
        sample, saved, rtol=0, atol=_SAME * largest, equal_nan=True
    )
    if not same:
        raise ModelMismatch(
            f"This {type(model).__name__} does not have the equations of the saved one. Its "
            "functions and its class come from `like`, and must be those that it was saved with."
        )
    return model
