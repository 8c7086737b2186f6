"""`solve`: Newton at a fixed resolution, differentiable by the implicit function theorem."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg as linalg
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._errors import ConvergenceError
from .._tracing import concrete, detach, is_traced
from ..models.field import AbstractField, forcing_period, require_model
from ..models.parameters import Scalar
from ..simulation.run import check_compatible
from .grid import Grid, check_size
from .local import Series
from .newton import Factors, Problem, Root, Status, newton, pack, walk
from .solution import AbstractSolution, assemble, recast, require_solution
from .system import Line, System, Vector

Solution = TypeVar("Solution", bound=AbstractSolution)


def require_unforced(model: AbstractField) -> None:
    if forcing_period(model) is not None:
        raise ValueError("A forced model has no steady state. Use `find_orbit`, or forcing=None.")


def solve(model: AbstractField, guess: Solution, *, throw: bool = True) -> Solution:
    """Solve `model` by Newton's method from a nearby solution, at that solution's resolution.

    It is pure: `jit`, `vmap`, `grad`, `jvp` and `hessian` pass through it. It does not refine, so
    look at the result's `error` after a large change of parameters.

    Args:
        model: The model, usually `guess.model.replace(...)`.
        guess: An `Orbit` or a `SteadyState`. The result is of the same kind.
        throw: Whether a failure raises. Otherwise, and always under `jit` and `vmap`, the result
            has `converged=False`, and its values and derivatives are NaN.

    Raises:
        ConvergenceError: If no solution is found. The message says why.
    """
    require_model(model)
    if throw or not isinstance(guess, AbstractSolution) or guess.converged.ndim:
        require_solution(guess, "solve")
    check_compatible(model, guess.model)
    resolution = guess._resolution
    check_size(model, resolution)
    if not resolution.steps:
        require_unforced(model)
    start, target = detach(guess), detach(model)
    # A forced orbit keeps its number of cycles when the period of the forcing changes.
    cycles = start._cycles
    if not alike(target, start.model):
        start = recast(start, target, resolution)
        cycles = cycles if forcing_period(guess.model) is not None else start._cycles
    problem = walk(target, start.model, start.coefficients, start._period, cycles)
    root = newton(problem, Grid.of(model, resolution.points, resolution.steps))
    if throw and (converged := concrete(root.converged)) is not None and not converged:
        raise ConvergenceError(explain(root))
    series, period = root.series, root.period
    if is_traced(model):
        grid = Grid.of(model, resolution.points, resolution.steps, fixed=True)
        series, period = _implicit(model, (problem, series, period), grid)
    return assemble(model, series, period, resolution, guess._pinned, root.converged)


def alike(first: AbstractField, second: AbstractField) -> bool:
    """Whether two models differ in their numbers alone."""
    (a, one), (b, other) = jax.tree.flatten(first), jax.tree.flatten(second)
    return one == other and all(np.shape(x) == np.shape(y) for x, y in zip(a, b, strict=True))


def explain(root: Root) -> str:
    return Status(int(root.status)).explain(float(root.residual))


@eqx.filter_custom_jvp
def _implicit(model: AbstractField, found: Any, grid: Grid) -> tuple[Series, Scalar]:
    """The solution that has been `found`, as a function of the model."""
    return found[1:]


@_implicit.def_jvp
def _implicit_jvp(primals: Any, tangents: Any) -> Any:
    model, found, grid = primals
    # Going through `_implicit` again gives derivatives of every order.
    series, period = _implicit(model, found, grid)
    # As one vector, so that a single compilation serves every choice of parameters.
    numbers = jax.tree.leaves(eqx.filter(model, eqx.is_inexact_array), is_leaf=lambda x: x is None)
    given = jax.tree.leaves(tangents[0], is_leaf=lambda x: x is None)
    change = jnp.concatenate(
        [
            np.zeros(number.size) if tangent is None else tangent.ravel()
            for number, tangent in zip(numbers, given, strict=True)
            if number is not None
        ]
    )
    # The Jacobian is a kernel of its own, which forward and reverse mode share.
    y, factors = _factorise(model, series, period, found[0], grid)
    return (series, period), _tangent(model, change, y, factors, found[0], grid)


def _system(model: AbstractField, problem: Problem, grid: Grid) -> System:
    return problem._replace(line=Line(model, None)).system(grid)


@eqx.filter_jit
def _factorise(
    model: AbstractField, series: Series, period: Scalar, problem: Problem, grid: Grid
) -> tuple[Vector, Factors]:
    y = pack(series, period, problem.scale, problem.symmetric, 0.0)
    return y, linalg.lu_factor(_system(model, problem, grid).jacobian(y)[1])


@eqx.filter_jit
def _tangent(
    model: AbstractField,
    change: Float[Array, " parameters"],
    y: Vector,
    factors: Factors,
    problem: Problem,
    grid: Grid,
) -> tuple[Series, Scalar]:
    numbers, rest = eqx.partition(model, eqx.is_inexact_array)
    flat, unravel = ravel_pytree(numbers)

    def system(flat: Array) -> System:
        return _system(eqx.combine(unravel(flat), rest), problem, grid)

    _, push = jax.jvp(lambda flat: system(flat).residual(y)[0], (flat,), (change,))
    dy = -linalg.lu_solve(factors, push)
    _, moved = jax.jvp(lambda flat, y: system(flat).unpack(y)[1:], (flat, y), (change, dy))
    # NaN where the solve failed, even for a forced period, which needs no solve.
    return moved[0], moved[1] * (1 + 0 * y[0])
