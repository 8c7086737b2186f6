"""One isolated multiplier as a differentiable function, from the characteristic matrix."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from .._errors import ConvergenceError
from .._tracing import concrete, detach, is_traced
from ..models.field import AbstractField
from ..models.parameters import Scalar
from ..models.sites import Sites
from ..solutions.grid import Grid
from ..solutions.local import Series, local_nodes, local_response
from ..solutions.solution import AbstractSolution, require_solution
from ..solutions.system import loop_matrix

Exponent = Complex[Array, ""]


@eqx.filter_jit
def characteristic(
    model: AbstractField, grid: Grid, series: Series, period: Scalar, exponent: Exponent
) -> Complex[Array, "size size"]:
    """I − B(λ) on the drive's Fourier coefficients, singular where exp(λT) is a multiplier."""

    def chunk(sites: Sites, weights: Array) -> Array:
        z = local_nodes(sites, series, period, grid.steps)
        return local_response(sites, weights, series, period, z, grid.steps, exponent)

    loop = loop_matrix(model, grid.modes, grid.sum(model, chunk), period, exponent)
    return jnp.eye(len(loop)) - loop


@eqx.filter_jit
def _converge(
    model: AbstractField, grid: Grid, series: Series, period: Scalar, exponent: Exponent
) -> tuple[Exponent, Array, Array, Array]:
    """Newton's method on the exponent, with inverse iteration for the two null vectors."""

    def iterate(carry: Any) -> Any:
        exponent, left, right, _, _, count = carry
        matrix, slope = jax.jvp(
            lambda s: characteristic(model, grid, series, period, s),
            (exponent,),
            (1 + 0 * exponent,),
        )
        # The nudge keeps an exact root from making the factors singular.
        factors = jax.scipy.linalg.lu_factor(matrix + 1e-14 * slope)
        for _ in range(4):
            right = jax.scipy.linalg.lu_solve(factors, slope @ right)
            left = jax.scipy.linalg.lu_solve(factors, slope.T @ left, trans=1)
            left, right = left / jnp.linalg.norm(left), right / jnp.linalg.norm(right)
        rate = left @ slope @ right
        step = -(left @ matrix @ right) / rate
        return exponent + step, left, right, rate, abs(step * period), count + 1

    start = jnp.exp(1j * np.arange(series.size) ** 2.0)
    exponent, left, right, rate, step, _ = jax.lax.while_loop(
        lambda carry: (carry[-2] > 1e-11) & (carry[-1] < 25),
        iterate,
        (exponent, start, start, 0 * exponent, jnp.ones(()), jnp.zeros((), int)),
    )
    return jnp.where(step < 1e-9, exponent, jnp.nan), left, right, rate


def multiplier(solution: AbstractSolution, near: ArrayLike) -> Complex[Array, ""]:
    """Follow one simple, isolated multiplier. `jit`, `vmap`, `grad` and `jvp` pass through.

    It works at the solution's own resolution, and gives first derivatives.

    Args:
        solution: An `Orbit`, usually from `solve`; or a `SteadyState`, for which `near` and the
            result are eigenvalues (`Spectrum.exponents`), since those cannot be told from a
            multiplier.
        near: An approximation, usually from `floquet` at nearby parameters.

    Raises:
        ConvergenceError: If none is found. Under `jit` and `vmap` the result is NaN instead.
    """
    require_solution(solution, "multiplier")
    periodic = bool(solution._resolution.steps)
    near = detach(jnp.asarray(near, dtype=complex))
    given = solution.model, solution._grid(fixed=True), solution.coefficients, solution._period
    guess = jnp.log(near) / detach(solution._period) if periodic else jnp.asarray(near)
    model, grid, series, period = detach(given)
    exponent, left, right, rate = _converge(model, grid, series, period, guess)
    if (value := concrete(exponent)) is not None and not np.isfinite(value):
        raise ConvergenceError(
            f"No isolated multiplier was found near {near:.6g}. Take `near` from `floquet`."
        )
    if is_traced(given):
        # The value stays; the derivative is that of a simple eigenvalue.
        moved = left @ characteristic(*given, exponent) @ right / rate
        exponent = exponent - (moved - jax.lax.stop_gradient(moved))
    return jnp.exp(exponent * solution._period) if periodic else exponent
