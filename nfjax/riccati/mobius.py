"""Möbius maps of the unit disc."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

Values = Complex[Array, "*batch"]


def times(factor: Float[ArrayLike, "..."], z: Complex[Array, "..."]) -> Complex[Array, "..."]:
    """A real factor times z. With `*` it would be made complex, at three times the work."""
    return jax.lax.complex(factor * z.real, factor * z.imag)


@jax.custom_jvp
def reciprocal(z: Values) -> Values:
    """1/z without the guards of complex division, which keep it from vectorising."""
    return times(1 / (z.real**2 + z.imag**2), z.conj())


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

    def __call__(self, z: Values) -> Values:
        return (self.a * z + self.b) * reciprocal(self.c * z + self.d)

    def after(self, first: "Mobius") -> "Mobius":
        return Mobius(
            self.a * first.a + self.b * first.c,
            self.a * first.b + self.b * first.d,
            self.c * first.a + self.d * first.c,
            self.c * first.b + self.d * first.d,
        )

    def fixed_point(self) -> Values:
        """The attracting fixed point."""
        gap, trace = self.d - self.a, self.a + self.d
        root = jnp.sqrt(gap**2 + 4 * self.b * self.c)
        # The sign that does not cancel gives the smaller fixed point. Unlike attraction, that
        # can be told in a nearly neutral map, so it is overruled only if it clearly repels.
        root = jnp.where((gap.conj() * root).real < 0, -root, root)
        repels = abs(trace - root) > (1 + 1e-9) * abs(trace + root)
        return jnp.where(repels, (-gap - root) / (2 * self.c), 2 * self.b / (gap + root))

    @classmethod
    def through(cls, z: Complex[Array, " 3"], w: Complex[Array, " 3"]) -> "Mobius":
        """The map that takes three points z to three points w."""

        def det(u: Array, v: Array, y: Array) -> Array:
            return jnp.dot(u, jnp.cross(v, y))

        # Measured from one of them, since points that nearly coincide would cancel.
        one, centre, w = jnp.ones_like(z), w[1], w - w[1]
        a, b, c, d = det(z * w, w, one), det(z * w, z, w), det(z, w, one), det(z * w, z, one)
        return cls(a + centre * c, b + centre * d, c, d)


def equilibrium(c0: Values, c1: Values, c2: Values) -> Values:
    """The attracting zero of c0 + c1 z + c2 z², in the form that does not cancel."""
    return 2 * c0 / (jnp.sqrt(c1**2 - 4 * c0 * c2) - c1)
