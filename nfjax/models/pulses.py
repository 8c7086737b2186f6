"""The pulse that a population emits."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from .._arguments import read_array, whole_number

# The sum in `pulse` has n terms, and each is traced and compiled apart.
MAX_SHARPNESS = 200


def pulse(z: Complex[Array, "*batch"], n: int = 2) -> Float[Array, "*batch"]:
    """H_n(z): the population mean of the pulse a_n (1 − cos θ)^n, whose mean over θ is 1.

    The pulse peaks at θ = π. For one that peaks at θ = 0, use `pulse(-z, n)`.

    Args:
        z: The local order parameter, or exp(iθ) for the pulse of one neuron.
        n: The sharpness, a whole number from 1 to 200.
    """
    n = whole_number("The pulse sharpness n", n, 1, MAX_SHARPNESS)
    z = jnp.asarray(read_array("z", z))
    # The pulse is proportional to (2 − exp(iθ) − exp(−iθ))^n, and the population mean of exp(iqθ)
    # is z^q. So the paper's double sum for a_n C_q collapses to a ratio of binomial coefficients:
    #     H_n = 1 + 2 Re Σ (−1)^q C(2n, n + q)/C(2n, n) z^q,  for q from 1 to n.
    # Horner's rule sums it.
    total = jnp.zeros_like(z)
    for q in range(n, 0, -1):
        coefficient = (-1) ** q * math.comb(2 * n, n + q) / math.comb(2 * n, n)
        total = (total + coefficient) * z
    return 1 + 2 * total.real
