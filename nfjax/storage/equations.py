"""A model with a sample of its equations, for a file that has no solution to check it against.

Functions cannot be saved or compared, so `load` takes them from the caller. To notice a wrong one,
the file holds the values of the model's equations in one fixed state, and `load` recomputes them.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from .._compile import lean_jit
from ..interface.field import AbstractField
from ..interface.inputs import Reading
from ..interface.layout import fewest_points, grid_transform
from ..interface.sites import Sites
from ..interface.slow import still_drive
from ..interface.stimulus import FunctionStimulus, functions_of
from .archive import Arrays
from .models import ModelMismatch, borrows, decode_model, encode_model

# The sample is taken in an arbitrary state, given by these numbers and the formulas in `_sample`.
# They are part of the format: with any others, the files that exist would be refused.
_TIME = 0.37
_MEAN_MODULUS = 0.5
_MODULUS_SWING = 0.4
_DRIVE_SWING = 3
# A stimulus can be zero for most of the time. So it is read at all of these times from its start.
_STIMULUS_TIMES = np.geomspace(1e-3, 1e4, 2048)
# Another machine gives the same values to far less than this share of the largest.
_SAME = 1e-9
# The late times of a stimulus magnify the rounding, so each value need only agree to this share.
_SAME_STIMULUS = 1e-6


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


@lean_jit
def _sample_stimuli(model: AbstractField, points: int) -> Float[Array, " samples"]:
    """Each stimulus that is a function, at many times, summed over space with irregular weights."""
    sites = Sites.grid(model, points)
    populations = model.n_populations
    reading = Reading(model.domain, populations, sites.units, window=None)
    weights = 2 + np.sin(np.arange(populations * sites.count))

    def of(stimulus: FunctionStimulus) -> Array:
        def at(elapsed: Array) -> Array:
            rows = [
                stimulus._read(stimulus.start + elapsed, n, reading) for n in range(populations)
            ]
            return jnp.concatenate(rows) @ weights

        edges = jnp.zeros(1) if stimulus.edges is None else stimulus.edges
        return jax.lax.map(at, jnp.append(_STIMULUS_TIMES, (edges[:-1] + edges[1:]) / 2))

    return jnp.concatenate([of(stimulus) for stimulus in functions_of(sites.model)])


def encode_checked_model(model: AbstractField) -> Arrays:
    """The entries of a model, with a sample of its equations if it holds a function."""
    arrays = encode_model(model)
    if borrows(arrays):
        points = max(model.domain.default_points, fewest_points(model))
        arrays |= {"equations": _sample(model, points), "equations.points": points}
        if functions_of(model):
            arrays["equations.stimuli"] = _sample_stimuli(model, points)
    return arrays


def _largest(saved: Inexact[np.ndarray, "..."]) -> float:
    return abs(saved[np.isfinite(saved)]).max(initial=0.0)


def _are_same_stimuli(
    sample: Float[Array, " samples"], saved: Float[np.ndarray, " samples"]
) -> bool:
    # A function that grows without bound must not hide its earlier values.
    size = min(_largest(saved), 1.0)
    return np.allclose(sample, saved, _SAME_STIMULUS, _SAME_STIMULUS * size, equal_nan=True)


def decode_checked_model(arrays: Arrays, like: AbstractField | None) -> AbstractField:
    """Rebuild a model, and refuse it if the functions from `like` do not give the saved sample."""
    model = decode_model(arrays, like)
    if not borrows(arrays):
        return model
    saved = arrays["equations"]
    points = int(arrays["equations.points"])
    sample = np.asarray(_sample(model, points))
    same = sample.shape == saved.shape and np.allclose(
        sample, saved, rtol=0, atol=_SAME * _largest(saved), equal_nan=True
    )
    if same and functions_of(model):
        same = _are_same_stimuli(_sample_stimuli(model, points), arrays["equations.stimuli"])
    if not same:
        raise ModelMismatch(
            f"This {type(model).__name__} does not have the equations of the saved one. Its "
            "functions and its class come from `like`, and must be those that it was saved with."
        )
    return model
