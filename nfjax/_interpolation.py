"""Polynomial interpolation between evenly spaced samples, from the nearest few of them."""

import math
from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ._tracing import Numbers, namespace


def are_evenly_spaced(times: Float[np.ndarray, " times"]) -> bool:
    return len(times) < 3 or np.allclose(np.diff(times), times[1] - times[0], atol=0)


def interpolate(
    samples: Inexact[Numbers, "samples *rest"],
    places: Float[Numbers, " places"],
    count: int,
    *,
    periodic: bool = False,
) -> Inexact[Numbers, "places *rest"]:
    """The values at some places, which count in samples, from the `count` samples round each."""
    xp = namespace(samples, places)
    count = min(count, len(samples))
    first = xp.floor(places).astype(int) - (count // 2 - 1)
    if not periodic:
        first = xp.clip(first, 0, len(samples) - count)
    offset = (places - first).reshape(-1, *(1,) * (samples.ndim - 1))
    # Newton's form, p = Σ_k Δᵏy · binomial(offset, k), would be shorter. Lagrange's is exact at
    # each sample, whatever the rounding.
    total = xp.zeros(())
    for k in range(count):
        others = [other for other in range(count) if other != k]
        weight = math.prod(offset - other for other in others) / math.prod(
            k - other for other in others
        )
        total = total + weight * samples[(first + k) % len(samples)]
    return cast(Numbers, total)


def periodic_error(samples: Float[Array, "samples columns"], count: int) -> Float[Array, ""]:
    """The largest error of `interpolate`, for an even `count`, from the samples' differences."""
    differences = jnp.diff(samples, count, axis=0, append=samples[np.arange(count) % len(samples)])
    # The factor of the next term in Newton's form, halfway between the two middle samples.
    factor = math.comb(count, count // 2) / 4**count
    return factor * abs(differences).max()
