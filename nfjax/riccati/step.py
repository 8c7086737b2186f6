"""One step of a fourth-order Magnus method, and its derivative.

The step's matrix is exp Ω, with Ω = [[diagonal, upper], [lower, −diagonal]] from the coefficients
at two Gauss nodes. As Ω is traceless, exp Ω ∝ θ/tanh θ + Ω with θ² = −det Ω.

XLA computes each array apart, with all that it shares with the others. In this form only one of
the four needs the exponential, which makes a step three times cheaper than as a plain matrix.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .mobius import Mobius, Values, reciprocal, times

# Where in each step the coefficients are sampled.
GAUSS_NODES = (0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6)

# c0, c1 and c2 at one Gauss node of each step, times the length of the step.
Samples = tuple[Values, Values, Values]


class Step(NamedTuple):
    """The Möbius map of the matrix `mean` + Ω."""

    mean: Values
    diagonal: Values
    upper: Values
    lower: Values

    @classmethod
    def of(cls, whole: Mobius) -> "Step":
        return cls((whole.a + whole.d) / 2, (whole.a - whole.d) / 2, whole.b, whole.c)

    @property
    def mobius(self) -> Mobius:
        return Mobius(self.mean + self.diagonal, self.upper, self.lower, self.mean - self.diagonal)

    def __call__(self, z: Values) -> Values:
        return self.mobius(z)


def _exponent(first: Samples, second: Samples) -> tuple[Values, Values, Values]:
    (p0, p1, p2), (q0, q1, q2) = first, second
    commutator = math.sqrt(3) / 12
    return (
        times(1 / 4, p1 + q1) + times(commutator, p0 * q2 - q0 * p2),
        times(1 / 2, p0 + q0) + times(commutator, q1 * p0 - p1 * q0),
        times(-1 / 2, p2 + q2) + times(commutator, q1 * p2 - p1 * q2),
    )


def _exponential(diagonal: Values, upper: Values, lower: Values) -> Step:
    # This tenth-order Padé form of tanh needs no square root, and keeps the disc invariant however
    # long the step.
    square = diagonal**2 + upper * lower
    fourth = square**2
    even = 1 + times(4 / 9, square) + times(1 / 63, fourth)
    odd = 1 + times(1 / 9, square) + times(1 / 945, fourth)
    return Step(even * reciprocal(odd), diagonal, upper, lower)


def step_map(first: Samples, second: Samples) -> Step:
    """The map of one step, from the samples at its two Gauss nodes."""
    return _exponential(*_exponent(first, second))


class StepSlopes(NamedTuple):
    """δz_{k+1} = gain δz_k + push, where the push is due to a change in the samples."""

    gain: Values
    # The derivatives of z_{k+1} in the three entries of Ω.
    by_exponent: tuple[Values, Values, Values]
    samples: tuple[Samples, Samples]

    @classmethod
    def at(cls, samples: tuple[Samples, Samples], z: Values) -> "StepSlopes":
        # The map is holomorphic and acts on each entry apart, so one reverse pass gives all four.
        pull = jax.vjp(lambda z, omega: _exponential(*omega)(z), z, _exponent(*samples))[1]
        gain, by_exponent = pull(jnp.ones_like(z))
        return cls(gain, by_exponent, samples)

    def push(self, change: tuple[Samples, Samples]) -> Values:
        return self._along(jax.jvp(_exponent, self.samples, change)[1])

    def push_at(self, node: int, change: Samples) -> Values:
        """The same for a change at one of the two Gauss nodes."""

        def exponent(own: Samples) -> tuple[Values, Values, Values]:
            return _exponent(self.samples[0], own) if node else _exponent(own, self.samples[1])

        return self._along(jax.jvp(exponent, (self.samples[node],), (change,))[1])

    def _along(self, change: tuple[Values, Values, Values]) -> Values:
        first, second, third = (w * d for w, d in zip(self.by_exponent, change, strict=True))
        return first + second + third
