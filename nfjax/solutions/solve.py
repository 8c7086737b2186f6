"""`solve`: Newton's method at a fixed resolution, differentiable by the implicit function theorem."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._errors import ConvergenceError
from .._tracing import concrete, detach, is_traced
from ..models.field import AbstractField, forcing_period, require_model
from ..models.parameters import Scalar
from ..simulation.run import check_compatible
from .grid import Grid, check_size
from .local import Series
from .newton import Problem, Root, Status, newton, pack, walk
from .solution import AbstractSolution, assemble, recast, require_solution
from .system import Line, System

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
    return (series, period), _tangent(model, tangents[0], series, period, found[0], grid)


@eqx.filter_jit
def _tangent(
    model: AbstractField,
    change: Any,
    series: Series,
    period: Scalar,
    problem: Problem,
    grid: Grid,
) -> tuple[Series, Scalar]:
    def system(model: AbstractField) -> System:
        return problem._replace(line=Line(model, None)).system(grid)

    y = pack(series, period, problem.scale, problem.symmetric, 0.0)
    _, jacobian = system(model).jacobian(y)
    _, push = eqx.filter_jvp(lambda model: system(model).residual(y)[0], (model,), (change,))
    dy = -jnp.linalg.solve(jacobian, jnp.zeros_like(y) if push is None else push)
    _, moved = eqx.filter_jvp(lambda m, y: system(m).unpack(y)[1:], (model, y), (change, dy))
    # NaN where the solve failed, even for a forced period, which needs no solve.
    poison = 1 + 0 * period
    return moved[0] * poison, (0 * dy[0] if moved[1] is None else moved[1]) * poison
