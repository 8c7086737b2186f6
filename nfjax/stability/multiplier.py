"""One isolated multiplier as a differentiable function, from the characteristic matrix M(λ).

With null vectors u and w, a change dM moves a simple root by −wᵀ dM u / wᵀ M′ u. The same formula
with M itself in place of dM is the step of Newton's method.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Int

from .._arguments import read_array
from .._compile import lean_jit
from .._errors import ConvergenceError, SizeLimitError
from .._tracing import concrete, detach, is_traced
from ..equations.critical import Exponent, characteristic_matrix
from ..equations.grid import Grid
from ..equations.local import Series
from ..equations.resolution import matrix_entries
from ..interface.field import AbstractField
from ..parameters.parts import Scalar
from ..solutions.results import AbstractSolution, read_solution

# The most numbers that forming and factorising the matrix may take.
_MAX_ENTRIES = 2**30
# Newton's method stops at this relative step or after this many. A last step above the third fails.
_STEP_TOL = 1e-11
_MOST_STEPS = 25
_ACCEPTED_STEP = 1e-9
# Each step renews the null vectors by this many inverse iterations.
_INVERSE_ITERATIONS = 4
# Moving the exponent by this share keeps an exact root from making the factors singular.
_NUDGE = 1e-14

_characteristic = eqx.filter_jit(characteristic_matrix)


class _Iterate(NamedTuple):
    exponent: Exponent
    # w, u and wᵀ M′ u.
    left: Complex[Array, " size"]
    right: Complex[Array, " size"]
    slope: Complex[Array, ""]
    # The relative size of the last step, and the number of steps.
    step: Scalar
    steps: Int[Array, ""]


@lean_jit
def _converge(
    model: AbstractField, grid: Grid, series: Series, period: Scalar, guess: Exponent
) -> _Iterate:
    """Newton's method on the exponent, which is NaN if that fails."""

    def iterate(now: _Iterate) -> _Iterate:
        matrix, derivative = jax.jvp(
            lambda exponent: _characteristic(model, grid, series, period, exponent),
            (now.exponent,),
            (jnp.ones_like(now.exponent),),
        )
        # The exponent changes the matrix by order 1 over this distance, in any unit of time.
        scale = 1 / abs(derivative).max()
        factors = jax.scipy.linalg.lu_factor(matrix + _NUDGE * scale * derivative)
        left = now.left
        right = now.right
        for _ in range(_INVERSE_ITERATIONS):
            right = jax.scipy.linalg.lu_solve(factors, derivative @ right)
            right /= jnp.linalg.norm(right)
            left = jax.scipy.linalg.lu_solve(factors, derivative.T @ left, trans=1)
            left /= jnp.linalg.norm(left)
        slope = left @ derivative @ right
        step = -(left @ matrix @ right) / slope
        return _Iterate(
            exponent=now.exponent + step,
            left=left,
            right=right,
            slope=slope,
            step=abs(step) / (scale + abs(now.exponent)),
            steps=now.steps + 1,
        )

    def unfinished(now: _Iterate) -> Bool[Array, ""]:
        return (now.step > _STEP_TOL) & (now.steps < _MOST_STEPS)

    # A chirp favours no direction.
    generic = jnp.exp(1j * np.arange(series.size) ** 2.0)
    first = _Iterate(
        exponent=guess,
        left=generic,
        right=generic,
        slope=jnp.zeros_like(guess),
        step=jnp.ones(()),
        steps=jnp.zeros((), int),
    )
    last = jax.lax.while_loop(unfinished, iterate, first)
    return last._replace(exponent=jnp.where(last.step < _ACCEPTED_STEP, last.exponent, jnp.nan))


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
    given = read_solution(solution, "multiplier").framed()
    near = detach(jnp.asarray(read_array("near", near), dtype=complex))
    entries = matrix_entries(given.model, given.resolution)
    if entries > _MAX_ENTRIES:
        raise SizeLimitError(
            f"`multiplier` forms the characteristic matrix, which takes {entries:.2g} numbers "
            f"here, beyond the limit of {_MAX_ENTRIES:.2g}. Use `floquet` at two values of the "
            "parameter."
        )
    grid = Grid.of(given.model, given.resolution, fixed=True, matrix_free=False)
    fixed = detach(given)
    guess = jnp.log(near) / fixed.period if given.periodic else jnp.asarray(near)
    root = _converge(fixed.model, grid, fixed.series, fixed.period, guess)
    value = concrete(root.exponent)
    if value is not None and not np.isfinite(value):
        raise ConvergenceError(
            f"No isolated multiplier was found near {near:.6g}. Take `near` from `floquet`."
        )
    exponent = root.exponent
    if is_traced(given):
        matrix = _characteristic(given.model, grid, given.series, given.period, exponent)
        step = -(root.left @ matrix @ root.right) / root.slope
        # The value stays as it is, and gains the derivative of the step.
        exponent = exponent + (step - jax.lax.stop_gradient(step))
    return jnp.exp(exponent * given.period) if given.periodic else exponent
