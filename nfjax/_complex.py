"""Real linear maps on complex values."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact


def by_parts(
    real_map: Callable[[Float[Array, "..."]], Float[Array, "..."]], values: Inexact[Array, "..."]
) -> Inexact[Array, "..."]:
    """Apply a real linear map to real values, or to each part of complex ones."""
    if not jnp.iscomplexobj(values):
        return real_map(values)
    return jax.lax.complex(real_map(values.real), real_map(values.imag))
