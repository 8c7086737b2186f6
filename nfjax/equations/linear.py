"""What callers can do with a Jacobian, and how that is done with its LU factors."""

from typing import NamedTuple, Protocol, cast

import jax.numpy as jnp
import jax.scipy.linalg as linalg
import numpy as np
import scipy.linalg
from jaxtyping import Array, ArrayLike, Float, Int

from .._compile import lean_jit
from .._tracing import is_traced, namespace

Vector = Float[Array, " unknowns"]
Matrix = Float[Array, "unknowns unknowns"]

# The relative residual of a solve that is as good as a direct one.
EXACT = 1e-11
# Keeps a divisor or the argument of a logarithm from zero, and is too small to change any other.
TINY = 1e-300


class Inverse(Protocol):
    """What can be done with a Jacobian J. It must be a pytree, to be kept between iterations."""

    def solve(self, b: Vector, rtol: ArrayLike = EXACT) -> Vector:
        """J⁻¹ b, to a relative residual of `rtol` or better. A failure gives NaN."""
        ...

    def solve_transposed(self, b: Vector, rtol: ArrayLike = EXACT) -> Vector:
        """J⁻ᵀ b, in the same way."""
        ...

    def solve_differentiably(self, b: Vector) -> Vector:
        """J⁻¹ b, with derivatives of every order in J and b."""
        ...

    def determinant(self) -> tuple[float, float]:
        """The sign of det J, and the logarithm of a size that vanishes with it. On the host."""
        ...


class DenseInverse(NamedTuple):
    """The `Inverse` that solves by the LU factors of the whole matrix."""

    lu: Matrix
    pivots: Int[Array, " unknowns"]

    @classmethod
    def of(cls, matrix: Matrix) -> "DenseInverse":
        lu, pivots = linalg.lu_factor(matrix)
        return cls(lu=lu, pivots=pivots)

    def solve(self, b: Vector, rtol: ArrayLike = EXACT) -> Vector:
        return linalg.lu_solve((self.lu, self.pivots), b)

    def solve_transposed(self, b: Vector, rtol: ArrayLike = EXACT) -> Vector:
        return linalg.lu_solve((self.lu, self.pivots), b, trans=1)

    def solve_differentiably(self, b: Vector) -> Vector:
        return self.solve(b)

    def determinant(self) -> tuple[float, float]:
        diagonal = np.diagonal(np.asarray(self.lu))
        swapped_rows = np.asarray(self.pivots) != np.arange(len(diagonal))
        flips = np.sum(diagonal < 0) + np.sum(swapped_rows)
        sign = -1.0 if flips % 2 else 1.0
        return sign, float(np.sum(np.log(abs(diagonal) + TINY)))


@lean_jit
def _solve(inverse: Inverse, b: Float[Array | np.ndarray, " unknowns"], rtol: np.ndarray) -> Vector:
    return inverse.solve(jnp.asarray(b), rtol)


def solve_with(
    inverse: Inverse, b: Float[Array | np.ndarray, " unknowns"], rtol: ArrayLike = EXACT
) -> Vector:
    """`Inverse.solve` for the drivers. LU factors are used on the host, which compiles nothing."""
    if isinstance(inverse, DenseInverse) and not is_traced((inverse, b)):
        factors = np.asarray(inverse.lu), np.array(inverse.pivots)
        return cast(Vector, scipy.linalg.lu_solve(factors, np.asarray(b), check_finite=False))
    return _solve(inverse, b, namespace(rtol).asarray(rtol, float))
