"""The exact derivative of the `System`, and the choice of how to solve with it.

The drive's own block of the Jacobian is 1 − B, where B is the loop linearised. It is held as a
matrix (`jacobian_dense.py`) or as an operator (`jacobian_free.py`). Both share the rows and columns
round that block (`jacobian_border.py`).
"""

from collections.abc import Callable
from typing import NamedTuple

from .grid import Grid
from .iterations import AbstractNewton, NewtonKrylov, QuasiNewton
from .jacobian_dense import factorised, residual_and_terms
from .jacobian_free import linearise_free
from .linear import Inverse, Matrix, Vector
from .system import System


class LinearSolver(NamedTuple):
    """One way of solving with the Jacobian, and what goes with it."""

    # Gives the residual at y, and the inverse of the Jacobian there.
    linearise: Callable[[System, Vector], tuple[Vector, Inverse]]
    # The kind of Newton iteration that suits it.
    iteration: type[AbstractNewton]
    # A derivative in up to this many parameters runs Newton's kernel once for each, which compiles
    # nothing new. With more, one Jacobian for all of them is cheaper.
    cheap_tangents: int


def jacobian_matrix(system: System, y: Vector) -> tuple[Vector, Matrix]:
    """The residual at `y`, and its derivative as a matrix."""
    residual, _, terms = residual_and_terms(system, y)
    return residual, terms.matrix()


def _factorised(system: System, y: Vector) -> tuple[Vector, Inverse]:
    residual, _, terms = residual_and_terms(system, y)
    return residual, factorised(terms)


def _as_operator(system: System, y: Vector) -> tuple[Vector, Inverse]:
    residual, inverse, _ = linearise_free(system, y)
    return residual, inverse


_BY_MATRIX = LinearSolver(linearise=_factorised, iteration=QuasiNewton, cheap_tangents=4)
_BY_GMRES = LinearSolver(linearise=_as_operator, iteration=NewtonKrylov, cheap_tangents=1)


def linear_solver(grid: Grid) -> LinearSolver:
    """The linear solver that Newton's method and the implicit derivative use on this grid."""
    return _BY_GMRES if grid.matrix_free else _BY_MATRIX


def linearise(system: System, y: Vector) -> tuple[Vector, Inverse]:
    """The residual at `y`, and the inverse of its derivative."""
    return linear_solver(system.grid).linearise(system, y)
