"""What callers can do with a Jacobian, and how that is done with its LU factors."""

from typing import NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import jax.scipy.linalg as linalg
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from scipy.linalg.blas import dtrsv  # pyright: ignore[reportAttributeAccessIssue]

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

    # L below the diagonal, without its ones, and U on and above it.
    lu: Matrix
    # The order of the matrix's rows in L U.
    order: Int[Array, " unknowns"]
    # How many swaps have put them in that order.
    swaps: Int[Array, ""]

    @classmethod
    def of(cls, matrix: Matrix) -> "DenseInverse":
        lu, pivots, order = jax.lax.linalg.lu(matrix)
        return cls(lu=lu, order=order, swaps=jnp.sum(pivots != np.arange(len(lu)), dtype=int))

    def solve(self, b: Vector, rtol: ArrayLike = EXACT) -> Vector:
        b = linalg.solve_triangular(self.lu, b[self.order], lower=True, unit_diagonal=True)
        return linalg.solve_triangular(self.lu, b)

    def solve_transposed(self, b: Vector, rtol: ArrayLike = EXACT) -> Vector:
        b = linalg.solve_triangular(self.lu, b, trans=1)
        x = linalg.solve_triangular(self.lu, b, trans=1, lower=True, unit_diagonal=True)
        return jnp.zeros_like(x).at[self.order].set(x, unique_indices=True)

    def solve_on_host(self, b: Float[np.ndarray, " unknowns"]) -> Float[np.ndarray, " unknowns"]:
        # BLAS reads a matrix by columns, so it takes the transpose without a copy.
        transposed = np.asarray(self.lu).T
        b = dtrsv(transposed, b[np.asarray(self.order)], lower=0, trans=1, diag=1)
        return dtrsv(transposed, b, lower=1, trans=1)

    def solve_differentiably(self, b: Vector) -> Vector:
        return self.solve(b)

    def determinant(self) -> tuple[float, float]:
        diagonal = np.diagonal(np.asarray(self.lu))
        flips = np.sum(diagonal < 0) + int(self.swaps)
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
        return cast(Vector, inverse.solve_on_host(np.asarray(b)))
    return _solve(inverse, b, namespace(rtol).asarray(rtol, float))
