"""Polynomial interpolation between evenly spaced samples, from the nearest few of them."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def interpolate(
    samples: Float[Array, "samples columns"],
    places: Float[Array, " places"],
    count: int,
    *,
    periodic: bool,
) -> Float[Array, "places columns"]:
    """The values at some places, which count in samples, from the `count` samples round each."""
    count = min(count, len(samples))
    first = jnp.floor(places).astype(int) - (count // 2 - 1)
    if not periodic:
        first = jnp.clip(first, 0, len(samples) - count)
    offset = (places - first)[:, None]
    # Newton's form, p = Σ_k Δᵏy · binomial(offset, k), would be shorter. Lagrange's is exact at
    # each sample, whatever the rounding.
    total = jnp.zeros(())
    for k in range(count):
        others = [other for other in range(count) if other != k]
        weight = math.prod(offset - other for other in others) / np.prod(
            k - np.array(others, float)
        )
        total += weight * samples[(first + k) % len(samples)]
    return total


def periodic_error(samples: Float[Array, "samples columns"], count: int) -> Float[Array, ""]:
    """The largest error of `interpolate`, for an even `count`, from the samples' differences."""
    differences = jnp.diff(samples, count, axis=0, append=samples[np.arange(count) % len(samples)])
    # The factor of the next term in Newton's form, halfway between the two middle samples.
    factor = math.comb(count, count // 2) / 4**count
    return factor * abs(differences).max()
