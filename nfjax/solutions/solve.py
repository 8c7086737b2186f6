"""`solve`: Newton's method at a fixed resolution, differentiable by the implicit function theorem."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from .._errors import ConvergenceError
from .._tracing import concrete, detach, is_traced
from ..models.field import AbstractField, forcing_period, require_model
from ..models.parameters import Scalar
from ..simulation.run import check_compatible
from .grid import Grid, check_size
from .local import Series
from .newton import Root, Status
from .solution import AbstractSolution, assemble, recast, require_solution
from .system import System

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
    # A forced orbit keeps its number of cycles when the period of the forcing changes.
    cycles = guess._cycles if forcing_period(guess.model) is not None else None
    start = recast(detach(guess), detach(model), resolution)
    cycles = start._cycles if cycles is None else cycles
    series, period, root = start._newton(cycles)
    status = concrete(root.status)
    if throw and status is not None and status != Status.CONVERGED:
        raise ConvergenceError(explain(root))
    series, period, converged = _mask(series, period, root.status)
    if is_traced(model):
        grid = Grid.of(model, resolution.points, resolution.steps, fixed=True)
        series, period = _implicit(model, (series, period, cycles), grid)
    return assemble(model, series, period, resolution, guess._pinned, converged)


def explain(root: Root) -> str:
    return Status(int(root.status)).explain(float(root.residual))


@jax.jit
def _mask(series: Series, period: Scalar, status: Any) -> tuple[Series, Scalar, Any]:
    converged = status == Status.CONVERGED
    return jnp.where(converged, series, jnp.nan), jnp.where(converged, period, jnp.nan), converged


@eqx.filter_custom_jvp
def _implicit(model: AbstractField, found: Any, grid: Grid) -> tuple[Series, Scalar]:
    """The solution that has been `found`, as a function of the model."""
    return found[:2]


@_implicit.def_jvp
def _implicit_jvp(primals: Any, tangents: Any) -> Any:
    model, found, grid = primals
    # Going through `_implicit` again gives derivatives of every order.
    series, period = _implicit(model, found, grid)
    return (series, period), _tangent(model, tangents[0], series, period, found, grid)


@eqx.filter_jit
def _tangent(
    model: AbstractField, change: Any, series: Series, period: Scalar, found: Any, grid: Grid
) -> tuple[Series, Scalar]:
    fixed = System.near(detach(model), grid, found[0], found[2])
    y = fixed.pack(series, period)

    def system(model: AbstractField) -> System:
        return eqx.tree_at(lambda system: system.model, fixed, model)

    _, jacobian = system(model).jacobian(y)
    _, push = eqx.filter_jvp(lambda model: system(model).residual(y)[0], (model,), (change,))
    dy = -jnp.linalg.solve(jacobian, jnp.zeros_like(y) if push is None else push)
    _, moved = eqx.filter_jvp(lambda m, y: system(m).unpack(y)[1:], (model, y), (change, dy))
    # NaN where the solve failed, even for a forced period, which needs no solve.
    poison = 1 + 0 * found[1]
    return moved[0] * poison, (0 * dy[0] if moved[1] is None else moved[1]) * poison
