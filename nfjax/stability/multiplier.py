"""One isolated multiplier as a differentiable function, from the characteristic matrix."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from .._arguments import read_array
from .._compile import lean_jit
from .._errors import ConvergenceError, SizeLimitError
from .._tracing import concrete, detach, is_traced
from ..equations.critical import Exponent, characteristic_matrix
from ..equations.grid import Grid, matrix_entries
from ..equations.local import Series
from ..interface.field import AbstractField
from ..parameters.parts import Scalar
from ..solutions.results import AbstractSolution, read_solution

_MAX_ENTRIES = 2**30


characteristic = eqx.filter_jit(characteristic_matrix)


@lean_jit
def _converge(
    model: AbstractField, grid: Grid, series: Series, period: Scalar, exponent: Exponent
) -> tuple[Exponent, Array, Array, Array]:
    """Newton's method on the exponent, with inverse iteration for the two null vectors."""

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        exponent, left, right, _, _, count = carry
        matrix, slope = jax.jvp(
            lambda s: characteristic(model, grid, series, period, s),
            (exponent,),
            (1 + 0 * exponent,),
        )
        # The exponent changes the matrix by order 1 over this distance, in any unit of time.
        scale = 1 / abs(slope).max()
        # The nudge keeps an exact root from making the factors singular.
        factors = jax.scipy.linalg.lu_factor(matrix + 1e-14 * scale * slope)
        for _ in range(4):
            right = jax.scipy.linalg.lu_solve(factors, slope @ right)
            left = jax.scipy.linalg.lu_solve(factors, slope.T @ left, trans=1)
            left, right = left / jnp.linalg.norm(left), right / jnp.linalg.norm(right)
        rate = left @ slope @ right
        step = -(left @ matrix @ right) / rate
        return exponent + step, left, right, rate, abs(step) / (scale + abs(exponent)), count + 1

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
    found = read_solution(solution, "multiplier").framed()
    periodic = found.periodic
    near = detach(jnp.asarray(read_array("near", near), dtype=complex))
    if (entries := matrix_entries(found.model, found.resolution)) > _MAX_ENTRIES:
        raise SizeLimitError(
            f"`multiplier` forms the characteristic matrix, which takes {entries:.2g} numbers "
            f"here, beyond the limit of {_MAX_ENTRIES:.2g}. Use `floquet` at two values of the "
            "parameter."
        )
    grid = Grid.of(found.model, found.resolution, fixed=True, matrix_free=False)
    given = found.model, grid, found.series, found.period
    guess = jnp.log(near) / detach(found.period) if periodic else jnp.asarray(near)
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
    return jnp.exp(exponent * found.period) if periodic else exponent
