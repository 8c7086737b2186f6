"""The taps of `spread.py` on a ring or a torus, as JAX functions of a kernel's parameters."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._errors import SizeLimitError
from ..parameters.parts import Scalar
from .spread import FINE_TURN, MAX_TAPS, FineRule, Taps, density, masses_of, places_of_lags

# The fine rule has this many cells for each panel, and for each time that the shortest wave fits
# the domain. That serves kernels up to about half as wide as the domain.
_CELLS = 8
# J0 comes from its integral below this argument, and from its asymptotic series above it.
_LARGE = 25.0
# With this many nodes, and this many terms, both are exact to rounding there.
_BESSEL_NODES = 16
_BESSEL_TERMS = 16


def kernel_end(
    amplitudes: Complex[Array, "2 terms"], decays: Complex[Array, " terms"], dim: int
) -> Scalar:
    """The distance at which a kernel is cut off. What lies beyond has no derivative to speak of."""
    r, masses = masses_of(*jax.lax.stop_gradient((amplitudes, decays)), dim)
    return jnp.where(masses > 0, r, 0.0).max()


def bessel_j0(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """J0 for x ≥ 0, which JAX has only for small arguments."""
    # J0 is the mean of cos(x sin θ), for which the midpoint rule converges faster than any power.
    angles = np.pi / 2 * (np.arange(_BESSEL_NODES) + 0.5) / _BESSEL_NODES
    near = sum(jnp.cos(x * math.sin(angle)) for angle in angles) / _BESSEL_NODES
    # Hankel's series: J0 = Re[exp(i(x − π/4)) Σ a_k (i/x)^k] √(2/πx), a_k/a_(k−1) = −(2k − 1)²/8k.
    large = jnp.maximum(x, _LARGE)
    k = np.arange(1, _BESSEL_TERMS)
    terms = np.cumprod(np.concatenate([[1], -((2 * k - 1) ** 2) / (8 * k)]))
    series = jnp.polyval(terms[::-1] + 0j, 1j / large)
    far = (jnp.exp(1j * (large - np.pi / 4)) * series).real * jnp.sqrt(2 / (np.pi * large))
    return jnp.where(x < _LARGE, near, far)


def traced_taps(
    amplitudes: Complex[Array, "2 terms"],
    decays: Complex[Array, " terms"],
    speed: Scalar,
    numbers: Float[Array, " waves"],
    dim: int,
    panels: int,
    shortest_wave: int,
) -> Taps:
    """The taps of the kernel Σ amplitudes · exp(−decays · |x|), for the wavenumbers `numbers`.

    The rule cannot depend on the parameters. If it is too coarse for them, the gains are NaN.
    """
    cells = _CELLS * max(panels, shortest_wave)
    rule = FineRule.of(panels, cells)
    size = len(rule.nodes) * len(numbers)
    if size > MAX_TAPS:
        raise SizeLimitError(
            f"Under jit, vmap or grad, the conduction delays need {size:.3g} numbers, beyond the "
            f"limit of {MAX_TAPS:.3g}. Use fewer points."
        )
    end = kernel_end(amplitudes, decays, dim)
    r = end * rule.nodes
    right, left = density(amplitudes, decays, dim, r)
    angles = jnp.outer(r, numbers)
    scale = jnp.where(end * numbers.max() <= FINE_TURN * cells, end, np.nan)

    def gains(values: Float[Array, "nodes waves"]) -> Float[Array, "rows waves"]:
        def of_lag(weights: Array) -> Array:
            return jax.ops.segment_sum(weights[:, None] * values, rule.panels, panels)

        by_lag = jax.lax.map(of_lag, rule.weights)
        return scale * by_lag.swapaxes(0, 1).reshape(-1, len(numbers))

    even = gains((right + left)[:, None] * (jnp.cos(angles) if dim == 1 else bessel_j0(angles)))
    # In a plane the two sides are equal.
    odd = gains((left - right)[:, None] * jnp.sin(angles)) if dim == 1 else jnp.zeros_like(even)
    return Taps(lags=end / speed * places_of_lags(panels), even=even, odd=odd)
