"""A model with a sample of its equations, for a file that has no solution to check it against.

Functions cannot be saved or compared. The sample is how a different one shows when it is loaded.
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

# The time of the sample. Like its state, this is part of the format.
_TIME = 0.37
# Another machine gives the same values to far less than this share of the largest.
_SAME = 1e-9


@lean_jit
def _sample(model: AbstractField, points: int) -> Complex[Array, "rows points"]:
    """The outputs, drives, coefficients and slow rates, in a state that differs at every point."""
    sites = Sites.grid(model, points)
    populations = model.n_populations
    rows = populations + len(model.slow_variables())
    n = np.arange(1, rows * sites.count + 1).reshape(rows, -1)
    sizes = 0.5 + 0.4 * np.sin(n)
    z = jnp.asarray(sizes * np.exp(2j * n))[:populations]
    slow = jnp.asarray(sizes[populations:])
    t = jnp.asarray(_TIME)
    caused = still_drive(sites, grid_transform(model, points), z, slow)
    # A broad kernel averages this state to almost nothing, where many functions agree.
    own = len(caused) - len(slow)
    spread = 3 * np.cos(np.arange(own * sites.count)).reshape(own, sites.count)
    drive = caused.at[:own].add(spread)
    rates = [sites.slow_rates(z, drive, t)] if len(slow) else []
    return jnp.concatenate([sites.outputs(z, drive), drive, *sites.coefficients(drive, t), *rates])


def encode_checked_model(model: AbstractField) -> Arrays:
    arrays = encode_model(model)
    if borrows(arrays):
        points = max(model.domain.default_points, fewest_points(model))
        arrays |= {"equations": _sample(model, points), "equations.points": points}
    return arrays


def decode_checked_model(arrays: Arrays, like: AbstractField | None) -> AbstractField:
    model = decode_model(arrays, like)
    if not borrows(arrays):
        return model
    saved = arrays["equations"]
    found = np.asarray(_sample(model, int(arrays["equations.points"])))
    allowed = _SAME * abs(saved[np.isfinite(saved)]).max(initial=0.0)
    if found.shape != saved.shape or not np.allclose(found, saved, 0, allowed, equal_nan=True):
        raise ModelMismatch(
            f"This {type(model).__name__} does not have the equations of the saved one. Its "
            "functions and its class come from `like`, and must be those that it was saved with."
        )
    return model
