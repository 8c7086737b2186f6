"""One step of a fourth-order Magnus method, and its derivative.

With z = n/d, the equation z' = c0 + c1 z + c2 z² becomes linear:

    (n, d)' = A (n, d),     A = [[c1/2, c0], [−c2, −c1/2]].

Let P and Q be A at the step's two Gauss nodes, times the length of the step. To fourth order, the
step multiplies (n, d) by exp Ω, where

    Ω = (P + Q)/2 + √3/12 (QP − PQ) = [[diagonal, upper], [lower, −diagonal]].

Ω is traceless, so Ω² = θ² with θ² = diagonal² + upper · lower, and exp Ω = cosh θ + Ω sinh θ/θ.
A common factor does not change z = n/d, so the step's matrix can be taken as θ/tanh θ + Ω.

XLA computes each output array in a loop of its own, and repeats any work that the arrays share. So
a `Step` holds θ/tanh θ and the three entries of Ω apart. Only one of its four arrays then needs the
exponential, which makes a step three times cheaper than as a plain matrix.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .mobius import Mobius, Values, reciprocal, times

# Where in each step the coefficients are sampled, as fractions of the step.
GAUSS_NODES = (0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6)

# c0, c1 and c2 at one Gauss node of each step, times the length of the step.
Samples = tuple[Values, Values, Values]


class Exponent(NamedTuple):
    """The traceless matrix Ω, or anything else that has one value for each of its entries."""

    diagonal: Values
    upper: Values
    lower: Values


class Step(NamedTuple):
    """The Möbius map of the matrix `mean` + Ω, where `mean` is half of the trace."""

    mean: Values
    diagonal: Values
    upper: Values
    lower: Values

    @classmethod
    def of(cls, mobius: Mobius) -> "Step":
        """Write any Möbius map in this form."""
        return cls(
            mean=(mobius.a + mobius.d) / 2,
            diagonal=(mobius.a - mobius.d) / 2,
            upper=mobius.b,
            lower=mobius.c,
        )

    @property
    def mobius(self) -> Mobius:
        return Mobius(
            a=self.mean + self.diagonal, b=self.upper, c=self.lower, d=self.mean - self.diagonal
        )

    def __call__(self, z: Values) -> Values:
        return self.mobius(z)

    def slope(self, z: Values) -> Values:
        """The derivative of the map in z."""
        return jax.jvp(self, (z,), (jnp.ones_like(z),))[1]


def _exponent(first: Samples, second: Samples) -> Exponent:
    """Ω = (P + Q)/2 + √3/12 (QP − PQ), from the samples p and q at the two Gauss nodes."""
    p0, p1, p2 = first
    q0, q1, q2 = second
    commutator_weight = math.sqrt(3) / 12
    return Exponent(
        diagonal=times(1 / 4, p1 + q1) + times(commutator_weight, p0 * q2 - q0 * p2),
        upper=times(1 / 2, p0 + q0) + times(commutator_weight, q1 * p0 - p1 * q0),
        lower=times(-1 / 2, p2 + q2) + times(commutator_weight, q1 * p2 - p1 * q2),
    )


def _exponential(omega: Exponent) -> Step:
    """The map of exp Ω, with the tenth-order Padé form

        θ/tanh θ ≈ (1 + 4θ²/9 + θ⁴/63)/(1 + θ²/9 + θ⁴/945).

    That needs no square root, and keeps the disc invariant however long the step.
    """
    theta_squared = omega.diagonal**2 + omega.upper * omega.lower
    theta_fourth = theta_squared**2
    numerator = 1 + times(4 / 9, theta_squared) + times(1 / 63, theta_fourth)
    denominator = 1 + times(1 / 9, theta_squared) + times(1 / 945, theta_fourth)
    return Step(
        mean=numerator * reciprocal(denominator),
        diagonal=omega.diagonal,
        upper=omega.upper,
        lower=omega.lower,
    )


def step_map(first: Samples, second: Samples) -> Step:
    """The map of one step, from the samples at its two Gauss nodes."""
    return _exponential(_exponent(first, second))


class StepSlopes(NamedTuple):
    """The steps, linearised about a solution z: δz_{k+1} = gain δz_k + push.

    The push is the part of δz_{k+1} that is due to a change in the samples of step k.
    """

    # The derivative of z_{k+1} in z_k.
    gain: Values
    # The derivatives of z_{k+1} in the three entries of Ω.
    by_exponent: Exponent

    @classmethod
    def of(cls, steps: Step, z: Values) -> "StepSlopes":
        """Linearise each step about the z at its start."""

        def advance(z: Values, omega: Exponent) -> Values:
            return _exponential(omega)(z)

        # The map is holomorphic and acts on each entry apart, so one reverse pass gives all four.
        omega = Exponent(diagonal=steps.diagonal, upper=steps.upper, lower=steps.lower)
        _, pull_back = jax.vjp(advance, z, omega)
        gain, by_exponent = pull_back(jnp.ones_like(z))
        return cls(gain=gain, by_exponent=by_exponent)

    def push(self, samples: tuple[Samples, Samples], change: tuple[Samples, Samples]) -> Values:
        """The change in each z_{k+1}, at fixed z_k, from a change in the samples at both nodes."""
        _, omega_change = jax.jvp(_exponent, samples, change)
        return self._push_from(omega_change)

    def push_at(self, samples: tuple[Samples, Samples], node: int, change: Samples) -> Values:
        """The change in each z_{k+1}, at fixed z_k, from a change at Gauss node 0 or 1 alone."""
        first, second = samples

        def exponent(varied: Samples) -> Exponent:
            return _exponent(varied, second) if node == 0 else _exponent(first, varied)

        _, omega_change = jax.jvp(exponent, (samples[node],), (change,))
        return self._push_from(omega_change)

    def _push_from(self, omega_change: Exponent) -> Values:
        from_diagonal = self.by_exponent.diagonal * omega_change.diagonal
        from_upper = self.by_exponent.upper * omega_change.upper
        from_lower = self.by_exponent.lower * omega_change.lower
        return from_diagonal + from_upper + from_lower
