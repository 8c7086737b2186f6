"""Solving with a Jacobian that is known only by its products."""

from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from .._arnoldi import BandArnoldi
from .._compile import lean_jit
from .._errors import ConvergenceError
from .gmres import GMRES, Map
from .linear import EXACT, Vector

# Eigenvalues of the Jacobian within this distance of zero count in the size of its determinant.
_SMALL = 0.25


class Operator(Protocol):
    columns: Float[Array, "unknowns extras"]

    def __call__(self, v: Vector) -> Vector: ...


class Preconditioner(Protocol):
    """Roughly the inverse."""

    def __call__(self, b: Vector) -> Vector: ...

    def determinant(self) -> tuple[float, float]:
        """That of what it inverts."""
        ...


def cycle_length(unknowns: int, harmonics: int) -> int:
    """Clearing the basis takes time, so it is long only if that is cheap or a rhythm is sharp."""
    wanted = max(2**21 // unknowns, min(harmonics // 2, 2**26 // unknowns))
    return min(int(np.clip(wanted, 40, 300)), unknowns)


def _transposed(function: Map) -> Map:
    return lambda b: jax.vjp(function, jnp.zeros_like(b))[1](b)[0]


class KrylovInverse(eqx.Module):
    """By GMRES. The Jacobian is 1 less a compact operator, so finer grids need no more steps."""

    operator: Operator
    rough: Preconditioner | None
    harmonics: int = eqx.field(static=True)

    def _gmres(self, operator: Map, rough: Map | None, b: Vector, rtol: ArrayLike) -> Vector:
        shape = jax.ShapeDtypeStruct(b.shape, b.dtype)
        options: dict[str, object] = {"rtol": jnp.asarray(rtol)}
        if rough is not None:
            options["preconditioner"] = lx.FunctionLinearOperator(rough, shape)
        solver = GMRES(cycle_length(len(b), self.harmonics if rough is None else 0))
        found = lx.linear_solve(
            lx.FunctionLinearOperator(operator, shape), b, solver, options=options, throw=False
        )
        return jnp.where(found.result == lx.RESULTS.successful, found.value, jnp.nan)

    def solve(self, b: Vector, rtol: ArrayLike = EXACT) -> Vector:
        return self._gmres(self.operator, self.rough, b, rtol)

    def solve_transposed(self, b: Vector, rtol: ArrayLike = EXACT) -> Vector:
        rough = None if self.rough is None else _transposed(self.rough)
        return self._gmres(_transposed(self.operator), rough, b, rtol)

    def solve_differentiably(self, b: Vector) -> Vector:
        # Lineax's own derivative raises on failure, through a host callback.
        return jax.lax.custom_linear_solve(
            self.operator.__call__,
            b,
            lambda _, b: self.solve(b),
            lambda _, b: self.solve_transposed(b),
        )

    def determinant(self) -> tuple[float, float]:
        """The sign is that of the real eigenvalues. Few lie far from 1, and Arnoldi finds those."""
        sign, size = (1.0, 0.0) if self.rough is None else self.rough.determinant()
        unknowns = len(self.operator.columns)
        most = min(unknowns, max(2**27 // unknowns, 60), 2000)
        # Two start vectors see the pairs that a symmetry makes, and more are added if need be.
        search = BandArnoldi(
            lambda block: np.array([_product(self, v) for v in block]), unknowns, 2
        )
        # Round the small and the negative ones, out to far beyond any.
        arc = _SMALL * np.exp(1j * np.linspace(0, np.pi, 9))
        path = np.append(arc, -_SMALL * 1.5 ** np.arange(1, 40))
        while search.applied < most:
            search.grow(max(search.applied // 6, 4))
            ritz = search.ritz()
            on_axis = abs(np.imag(ritz.values)) < 1e-3 * abs(ritz.values)
            negative = on_axis & (np.real(ritz.values) < 0)
            wanted = negative | (abs(ritz.values) < _SMALL)
            found = ritz.residuals < 1e-4 * np.maximum(abs(ritz.values), 1e-4)
            if found[wanted].all() and search.is_complete(ritz, wanted, path):
                values = ritz.values[wanted]
                flips = np.sum((np.real(values) < 0) & (np.imag(values) == 0))
                return sign * (-1.0) ** flips, size + _log_smallness(values)
        raise ConvergenceError(
            f"The sign of the Jacobian's determinant was not found in {search.applied} products."
        )

    def determinant_by_waves(self, drives: int, modes: int) -> tuple[float, float]:
        """The same for a uniform steady state, where thousands of eigenvalues can be small.

        The Jacobian then mixes no waves, so one product gives a column of every wave's block.
        On a wave's cosine and sine it acts as a complex matrix and its conjugate, whose joint
        determinant is positive. So the sign is that of the block of the means and the extras.
        """
        unknowns = len(self.operator.columns)
        places = np.arange(drives * modes).reshape(drives, modes)
        means = np.append(places[:, 0], np.arange(places.size, unknowns))
        cosines = places[:, 1::2]
        sines = places[:, 2::2]

        def answer(chosen: Int[np.ndarray, " some"]) -> Float[np.ndarray, " unknowns"]:
            probe = np.zeros(unknowns)
            probe[chosen] = 1.0
            return np.asarray(_product(self, probe))

        mean_block = np.array([answer(place)[means] for place in means[:, None]])
        answers = np.array([answer(row) for row in cosines])
        wave_blocks = np.moveaxis(answers[:, cosines] + 1j * answers[:, sines], -1, 0)
        size = _log_smallness(np.linalg.eigvals(mean_block))
        size += 2 * _log_smallness(np.linalg.eigvals(wave_blocks))
        return float(np.copysign(1.0, np.linalg.det(mean_block))), size


def _log_smallness(eigenvalues: Inexact[np.ndarray, "..."]) -> float:
    """The logarithm of a size that vanishes with any of them. Only the small ones count."""
    return float(np.log(np.clip(abs(eigenvalues) / _SMALL, 1e-300, 1)).sum())


@lean_jit
def _product(inverse: KrylovInverse, v: Float[np.ndarray, " unknowns"]) -> Vector:
    given = jnp.asarray(v)
    return inverse.operator(given if inverse.rough is None else inverse.rough(given))
