"""Möbius maps of the unit disc."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from .._tracing import StagedArray

Values = Complex[StagedArray, "*batch"]

# A fixed point counts as repelling only if the ratio of the map's eigenvalues exceeds 1 by this
# much. In a nearly neutral map, rounding decides which of the two is the larger.
_CLEARLY_REPELS = 1e-9


def times(factor: Float[ArrayLike, "..."], z: Complex[Array, "..."]) -> Complex[Array, "..."]:
    """Multiply z by a real factor. `*` would make the factor complex, at three times the work."""
    return jax.lax.complex(factor * z.real, factor * z.imag)


def _squared(z: Values) -> Float[Array, "*batch"]:
    return z.real**2 + z.imag**2


@jax.custom_jvp
def reciprocal(z: Values) -> Values:
    """1/z without the guards of complex division, which keep it from vectorising."""
    return times(1 / _squared(z), z.conj())


@reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Values], tangents: tuple[Values]) -> tuple[Values, Values]:
    # Through the real and imaginary parts, each further derivative would take far more code.
    inverse = reciprocal(*primals)
    return inverse, -(inverse * inverse) * tangents[0]


class Mobius(NamedTuple):
    """z ↦ (a z + b)/(c z + d). Four arrays and not a matrix, so that XLA fuses the arithmetic."""

    a: Values
    b: Values
    c: Values
    d: Values

    def __call__(self, z: Complex[Array, "..."]) -> Values:
        return (self.a * z + self.b) * reciprocal(self.c * z + self.d)

    def after(self, first: "Mobius") -> "Mobius":
        """The map that applies `first` and then this one: the product of their matrices."""
        return Mobius(
            a=self.a * first.a + self.b * first.c,
            b=self.a * first.b + self.b * first.d,
            c=self.c * first.a + self.d * first.c,
            d=self.c * first.b + self.d * first.d,
        )

    def scaled(self) -> "Mobius":
        """The same map with entries near 1, so that no product overflows.

        Only their ratios matter, and a map of the disc never has a small d.
        """
        scale = 1 / (abs(self.d.real) + abs(self.d.imag))
        return Mobius._make(times(scale, entry) for entry in self)

    def fixed_point(self) -> Values:
        """The attracting fixed point.

        The fixed points solve c z² + gap z − b = 0, with gap = d − a. With root² = gap² + 4bc,

            z₊ = 2b/(gap + root),     z₋ = (−gap − root)/2c.

        There c z± + d = (trace ± root)/2, which are the eigenvalues of the matrix. The map's slope
        at z₊ is (trace − root)/(trace + root), so z₊ attracts if its eigenvalue is the larger.
        """
        gap = self.d - self.a
        trace = self.a + self.d
        root = jnp.sqrt(gap**2 + 4 * self.b * self.c)
        # With the sign for which gap + root does not cancel, z₊ is the smaller fixed point. Unlike
        # attraction, that can be told in a nearly neutral map, so z₊ is taken unless it repels.
        root = jnp.where((gap.conj() * root).real < 0, -root, root)
        repels = _squared(trace - root) > (1 + _CLEARLY_REPELS) ** 2 * _squared(trace + root)
        numerator = jnp.where(repels, -gap - root, 2 * self.b)
        return numerator * reciprocal(jnp.where(repels, 2 * self.c, gap + root))

    @classmethod
    def through(cls, z: Complex[Array, " 3"], w: Complex[Array, " 3"]) -> "Mobius":
        """The map that takes three points z to three points w.

        Each pair gives a linear equation, a z + b − c z w − d w = 0. Cramer's rule solves the three
        of them up to a common factor.
        """

        def det(u: Array, v: Array, y: Array) -> Array:
            return jnp.dot(u, jnp.cross(v, y))

        one = jnp.ones_like(z)
        # The images may nearly coincide, and would then cancel. So they are measured from one of
        # them, which is added back at the end.
        centre = w[1]
        w = w - centre
        a = det(z * w, w, one)
        b = det(z * w, z, w)
        c = det(z, w, one)
        d = det(z * w, z, one)
        return cls(a=a + centre * c, b=b + centre * d, c=c, d=d)


def equilibrium(c0: Values, c1: Values, c2: Values) -> Values:
    """The attracting equilibrium of z' = c0 + c1 z + c2 z², in the form that does not cancel.

    The slope there is c1 + 2 c2 z = −√(c1² − 4 c0 c2), whose real part is not positive.
    """
    return 2 * c0 / (jnp.sqrt(c1**2 - 4 * c0 * c2) - c1)
