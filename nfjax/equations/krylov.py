"""Solving with an operator that is known only by its products."""

import functools
from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, Int

from .._arnoldi import BandArnoldi
from .._basis import Block
from .._compile import lean_jit
from .._errors import ConvergenceError
from .._records import record
from .gmres import GMRES, Map
from .linear import EXACT, TINY, Vector

# Each cycle of GMRES clears its basis, which takes little time up to this many numbers.
_CHEAP_BASIS = 2**21
# A sharp rhythm may have a basis of this many numbers, which fill 0.5 GB.
_LARGE_BASIS = 2**26
# The shortest cycle has room for twice the usual twenty products.
_SHORTEST_CYCLE = 40
# The work of orthogonalising grows as the square of a cycle's length, so that is capped.
_LONGEST_CYCLE = 300
# Each harmonic in the second angle of a torus brings eigenvalues near zero, and so needs more room.
_CYCLE_PER_ANGLE = 20
_LONGEST_ON_TORUS = 900
# With a preconditioner a few products usually do, and clearing a long cycle would cost more.
_PRECONDITIONED_CYCLE = 60

# Eigenvalues of the Jacobian within this distance of zero count in the size of its determinant.
_SMALL = 0.25
# A Ritz value may be real if its imaginary part is below this share of it.
_NEARLY_REAL = 1e-3
# A Ritz value has converged if its residual is below this share of it, which settles its sign.
_CONVERGED = 1e-4
# In that test a value counts as at least this large, since it may be zero.
_LEAST_VALUE = 1e-4
# Arnoldi's basis may hold this many numbers, which fill 1 GB.
_ARNOLDI_BASIS = 2**27
# The search may always take this many products, however much memory they need.
_FEWEST_PRODUCTS = 60
# It never takes more than this, since each look at the Ritz values costs their number cubed.
_MOST_PRODUCTS = 2000
# The upper half of the boundary of the wanted eigenvalues: an arc round the small ones, and then
# the negative axis, out to far beyond any eigenvalue.
_BOUNDARY = np.append(
    _SMALL * np.exp(1j * np.linspace(0, np.pi, 9)), -_SMALL * 1.5 ** np.arange(1, 40)
)

ComplexRows = Complex[Array, "m size"]


class Operator(Protocol):
    """A Jacobian, as the map from a vector to its product with it."""

    @property
    def columns(self) -> Float[Array, "unknowns extras"]:
        """The Jacobian's columns for the unknowns besides the drive."""
        ...

    def __call__(self, v: Vector) -> Vector: ...


class Preconditioner(Protocol):
    """An approximate inverse of a Jacobian."""

    def __call__(self, b: Vector) -> Vector: ...

    def determinant(self) -> tuple[float, float]:
        """`Inverse.determinant` for the approximate Jacobian that this inverts."""
        ...


def cycle_length(unknowns: int, harmonics: int) -> int:
    """The most products in a cycle of GMRES. It is long if that is cheap, or a rhythm is sharp."""
    cheap = _CHEAP_BASIS // unknowns
    for_sharp_rhythm = min(harmonics // 2, _LARGE_BASIS // unknowns)
    length = int(np.clip(max(cheap, for_sharp_rhythm), _SHORTEST_CYCLE, _LONGEST_CYCLE))
    return min(length, unknowns)


def transposed(function: Map) -> Map:
    """The transpose of a linear map from a space to itself."""

    def pulled_back(b: Vector) -> Vector:
        _, pull_back = jax.vjp(function, jnp.zeros_like(b))
        return pull_back(b)[0]

    return pulled_back


def _gmres(
    operator: Map, b: Vector, rtol: ArrayLike, room: int, preconditioner: Map | None = None
) -> Vector:
    """Solve operator(x) = b, with cycles of at most `room` products. A failure gives NaN."""
    shape = jax.ShapeDtypeStruct(b.shape, b.dtype)
    options: dict[str, object] = {"rtol": jnp.asarray(rtol)}
    if preconditioner is not None:
        options["preconditioner"] = lx.FunctionLinearOperator(preconditioner, shape)
    solution = lx.linear_solve(
        lx.FunctionLinearOperator(operator, shape), b, GMRES(room), options=options, throw=False
    )
    return jnp.where(solution.result == lx.RESULTS.successful, solution.value, jnp.nan)


def solve_complex(
    operator: Map,
    b: Complex[Array, "*shape"],
    rtol: ArrayLike,
    room: int,
    preconditioner: Map | None = None,
) -> Complex[Array, "*shape"]:
    """Solve a complex system as a real one of twice the size. The arguments are GMRES's."""

    def as_real(x: Array) -> Array:
        return jnp.concatenate([x.real, x.imag], axis=None)

    def as_complex(parts: Array) -> Array:
        real, imag = jnp.split(parts, 2)
        return jax.lax.complex(real, imag).reshape(b.shape)

    def on_reals(function: Map) -> Map:
        return lambda x: as_real(function(as_complex(x)))

    real_preconditioner = preconditioner and on_reals(preconditioner)
    return as_complex(_gmres(on_reals(operator), as_real(b), rtol, room, real_preconditioner))


def solve_both_ways(
    operator: Map, sides: ComplexRows, transposed_sides: ComplexRows, harmonics: int
) -> tuple[ComplexRows, ComplexRows]:
    """Solve with a complex operator for each row of `sides`, and with its transpose for the others.

    The results can be differentiated. A failure gives NaN.
    """
    # Each map is used many times below. Jitted, it is traced only once.
    operator = jax.jit(operator)
    adjoint = jax.jit(transposed(operator))

    # The real system has each eigenvalue and its conjugate, so it gets longer cycles.
    room = cycle_length(2 * sides.shape[1], 4 * harmonics + 160)

    def solve_rows(forward: Map, backward: Map, rows: ComplexRows) -> ComplexRows:
        def solve_row(row: Array) -> Array:
            return jax.lax.custom_linear_solve(
                forward,
                row,
                solve=lambda _, b: solve_complex(forward, b, EXACT, room),
                transpose_solve=lambda _, b: solve_complex(backward, b, EXACT, room),
            )

        return jax.lax.map(solve_row, rows)

    right = solve_rows(operator, adjoint, sides)
    left = solve_rows(adjoint, operator, transposed_sides)
    return right, left


@record
class KrylovInverse:
    """The `Inverse` that solves by GMRES.

    The Jacobian is 1 less a compact operator, so a finer grid needs no more products.
    """

    operator: Operator
    preconditioner: Preconditioner | None
    harmonics: int = eqx.field(static=True)
    angles: int = eqx.field(default=1, static=True)

    def _room(self, unknowns: int) -> int:
        if self.preconditioner is None:
            for_torus = min(_CYCLE_PER_ANGLE * self.angles, _LONGEST_ON_TORUS, unknowns)
            affordable = min(for_torus, _LARGE_BASIS // unknowns)
            return max(cycle_length(unknowns, self.harmonics), affordable)
        return min(unknowns, _PRECONDITIONED_CYCLE)

    def solve(self, b: Vector, rtol: ArrayLike = EXACT) -> Vector:
        return _gmres(self.operator, b, rtol, self._room(len(b)), self.preconditioner)

    def solve_transposed(self, b: Vector, rtol: ArrayLike = EXACT) -> Vector:
        preconditioner = None if self.preconditioner is None else transposed(self.preconditioner)
        return _gmres(transposed(self.operator), b, rtol, self._room(len(b)), preconditioner)

    def solve_differentiably(self, b: Vector) -> Vector:
        # Lineax's own derivative raises on failure, through a host callback.
        return jax.lax.custom_linear_solve(
            self.operator.__call__,
            b,
            solve=lambda _, b: self.solve(b),
            transpose_solve=lambda _, b: self.solve_transposed(b),
        )

    def determinant(self) -> tuple[float, float]:
        """The sign of the determinant, and the logarithm of a size that vanishes with it.

        Complex eigenvalues come in pairs, so the negative real ones give the sign. With a
        preconditioner P, det J is det(J P) times the determinant of what P inverts.
        """
        sign = 1.0
        log_size = 0.0
        if self.preconditioner is not None:
            sign, log_size = self.preconditioner.determinant()
        values = self._small_and_negative_eigenvalues()
        flips = np.sum((np.real(values) < 0) & (np.imag(values) == 0))
        return sign * (-1.0) ** flips, log_size + _log_smallness(values)

    def _small_and_negative_eigenvalues(self) -> Complex[np.ndarray, " values"]:
        """Few eigenvalues of J P lie far from 1, so Arnoldi's method finds these soon."""
        unknowns = len(self.operator.columns)
        most = min(unknowns, max(_ARNOLDI_BASIS // unknowns, _FEWEST_PRODUCTS), _MOST_PRODUCTS)

        # Two start vectors see the pairs that a symmetry makes, and more are added if need be.
        search = BandArnoldi(functools.partial(_products, self), unknowns, 2)
        while search.applied < most:
            search.grow(max(search.applied // 6, 4))
            ritz = search.ritz()
            sizes = abs(ritz.values)
            on_axis = abs(np.imag(ritz.values)) < _NEARLY_REAL * sizes
            negative = on_axis & (np.real(ritz.values) < 0)
            wanted = negative | (sizes < _SMALL)
            converged = ritz.residuals < _CONVERGED * np.maximum(sizes, _LEAST_VALUE)
            if converged[wanted].all() and search.is_complete(ritz, wanted, _BOUNDARY):
                return ritz.values[wanted]
        raise ConvergenceError(
            f"The sign of the Jacobian's determinant was not found in {search.applied} products."
        )

    def determinant_by_waves(self, drives: int, modes: int) -> tuple[float, float]:
        """`determinant` for a uniform steady state, where thousands of eigenvalues can be small.

        The Jacobian then mixes no waves, so one product gives a column of every wave's block.
        On a wave's cosine and sine it acts as a complex matrix and its conjugate, whose joint
        determinant is positive. So the sign is that of the block of the means and the extras.
        """
        unknowns = len(self.operator.columns)
        places = np.arange(drives * modes).reshape(drives, modes)
        means = np.append(places[:, 0], np.arange(places.size, unknowns))
        cosines = places[:, 1::2]
        sines = places[:, 2::2]

        def sum_of_columns(chosen: Int[np.ndarray, " some"]) -> Float[np.ndarray, " unknowns"]:
            probe = np.zeros(unknowns)
            probe[chosen] = 1.0
            return np.asarray(_products(self, probe[None]))[0]

        mean_block = np.array([sum_of_columns(place)[means] for place in means[:, None]])
        images = np.array([sum_of_columns(of_one_drive) for of_one_drive in cosines])
        wave_blocks = np.moveaxis(images[:, cosines] + 1j * images[:, sines], -1, 0)
        log_size = _log_smallness(np.linalg.eigvals(mean_block))
        log_size += 2 * _log_smallness(np.linalg.eigvals(wave_blocks))
        return float(np.copysign(1.0, np.linalg.det(mean_block))), log_size


def _log_smallness(eigenvalues: Inexact[np.ndarray, "..."]) -> float:
    """The logarithm of a size that vanishes with any eigenvalue. Only the small ones count."""
    return float(np.log(np.clip(abs(eigenvalues) / _SMALL, TINY, 1)).sum())


@lean_jit
def _products(inverse: KrylovInverse, block: Block) -> Block:
    """J P v for each row v, where P is the preconditioner or 1."""

    def product(v: Vector) -> Vector:
        return inverse.operator(v if inverse.preconditioner is None else inverse.preconditioner(v))

    return jax.lax.map(product, jnp.asarray(block))
