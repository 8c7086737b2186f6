"""The grid on which a linear response is computed, and its refinement."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._errors import AccuracyWarning, ConvergenceError, SizeLimitError, UnstableError, warn
from .._tracing import concrete, detach, is_traced, namespace
from ..coupling.domains import MAX_POINTS
from ..equations.resolution import Resolution
from ..interface.layout import fewest_points, layout
from ..solutions.solution import Solution
from ..solutions.solve import solve_near
from .transfer import ALWAYS_DENSE, every_other

# Refinement stops before a grid on which the drives have more modes than this, if they are solved
# for with one matrix, since each frequency would then take seconds.
_MOST_REFINED = 2048
# A part of an answer counts as at least this share of the largest part.
_FAINT = 1e-8


class Task(NamedTuple):
    """What is to be computed on each grid."""

    # The public function's name.
    name: str
    # Takes a state, and the stride at which the answer is wanted on its grid.
    answer: Callable[[Solution, int], Array]
    # The axes of the answer that run over the points.
    point_axes: tuple[int, ...]
    # The number of independent inputs on a grid.
    columns: Callable[[int], int]


def on_points(solution: Solution, points: int) -> Solution:
    """The same steady state on another grid, with its derivatives."""
    if points == solution.points:
        return solution
    moved, root = solve_near(solution.model, detach(solution).recast(Resolution.constant(points)))
    converged = concrete(root.converged)
    if converged is not None and not converged:
        raise ConvergenceError(f"The state was lost on a grid of {points} points. {root.explain()}")
    return moved


def _difference(first: Array, second: Array, point_axes: tuple[int, ...]) -> Array:
    """The largest difference, relative to the largest value of that population and frequency."""
    first, second = detach((first, second))
    xp = namespace(first, second)
    first, second = xp.asarray(first), xp.asarray(second)
    sizes = abs(second).max(axis=point_axes, keepdims=True)
    floor = _FAINT * sizes.max(initial=0.0) + np.finfo(float).tiny
    return (abs(first - second) / (sizes + floor)).max(initial=0.0)


def refined(task: Task, solution: Solution, tol: float) -> tuple[Array, Bool[Array, ""] | bool]:
    """The answer at the solution's points, from grids that double until two of them agree.

    Under `jit` and `vmap` only one finer grid is tried. The second result says if it did agree.
    """
    model = solution.model
    dim = model.domain.dim
    points = solution.points
    answer = task.answer(solution, 1)
    if not model.domain.translations or points == 1 or "points" in solution.pinned:
        return answer, True

    def unknowns(points: int) -> int:
        sizes = layout(model, points)
        return sizes.drives * sizes.size

    error = np.inf
    is_dear = unknowns(2 * points) > ALWAYS_DENSE and concrete(answer.ravel()[:1]) is not None
    if is_dear and points % 2 == 0 and points // 2 >= fewest_points(model):
        # A coarser grid may show that this one is fine enough.
        shared = answer
        for axis in task.point_axes:
            shared = every_other(shared, 2, dim, axis)
        try:
            coarser = task.answer(on_points(solution, points // 2), 1)
            error = concrete(_difference(coarser, shared, task.point_axes))
        except (ConvergenceError, UnstableError):
            error = np.inf

    stride = 1
    while error is None or not error <= tol:
        stride *= 2
        finer = stride * points
        has_many_columns = task.columns(finer) > model.n_populations
        too_slow = has_many_columns and unknowns(finer) > _MOST_REFINED
        try:
            if finer**dim > MAX_POINTS or too_slow:
                raise SizeLimitError
            solution = on_points(solution, finer)
            coarser, answer = answer, task.answer(solution, stride)
        except SizeLimitError:
            return answer, _fall_short(task.name, answer, error, solution)
        difference = _difference(coarser, answer, task.point_axes)
        error = concrete(difference)
        if error is None:
            return answer, jnp.asarray(difference <= tol)
    return answer, True


def _fall_short(name: str, answer: Array, error: object, solution: Solution) -> bool:
    """Say that no finer grid is affordable. Under `jit` and `vmap` that is an error."""
    grid = solution.describe()
    if is_traced(answer) and concrete(answer) is None:
        raise SizeLimitError(
            f"{name} would check its result on a finer grid than {grid}, which is too large. Pin "
            "the grid, by giving `points` to find_steady_state."
        )
    warn(
        f"{name} has not reached tol: on {grid}, the finest grid that it can afford, its error may "
        f"be {error:.1e}. Raise tol, smooth the input in space, or pin the grid by giving `points` "
        "to find_steady_state.",
        AccuracyWarning,
    )
    return True
