"""Newton's method at a fixed resolution, differentiable by the implicit function theorem."""

import equinox as eqx
import jax
import numpy as np

from .._tracing import detach, is_traced
from ..equations.newton import Root, newton
from ..equations.resolution import check_size
from ..equations.system import pose
from ..interface.field import AbstractField, forcing_period
from ..interface.inputs import terms_of
from ..riccati.methods import ThreeTrajectories
from ..simulation.start import check_compatible
from .implicit import Solved, with_derivative
from .solution import Solution


def require_unforced(model: AbstractField) -> None:
    if forcing_period(model) is not None:
        raise ValueError("A forced model has no steady state. Use `find_orbit`, or forcing=None.")


def require_same_inputs(model: AbstractField, guess: Solution) -> None:
    """Refuse a torus as the guess for a model whose inputs could not take its two frequencies."""
    if guess.resolution.is_torus and len(terms_of(model)) != len(terms_of(guess.model)):
        raise ValueError(
            "A torus can be the guess only for a model with as many inputs as its own. Start "
            "afresh with `find_torus`, from a simulation."
        )


def solve_near(
    model: AbstractField, guess: Solution, method: ThreeTrajectories | None = None
) -> tuple[Solution, Root]:
    """Solve `model` from a nearby solution, at that solution's resolution, as `solve` does.

    The solution is NaN unless the root has converged. It carries the derivative in the model.
    """
    check_compatible(model, guess.model)
    require_same_inputs(model, guess)
    resolution = guess.resolution
    check_size(model, resolution, guess.moves)
    if not resolution.periodic:
        require_unforced(model)
    start = detach(guess)
    target = detach(model)
    # A forced orbit keeps its number of cycles when the period of the forcing changes.
    cycles = start.cycles
    if not alike(target, start.model):
        start = start.recast(resolution, target)
        if forcing_period(guess.model, guess.frame.angle) is None:
            cycles = start.cycles
    problem = pose(target, start.model, start.series, start.period, start.frame, cycles)
    root = newton(problem, start.grid().by(method))
    solved = Solved(series=root.series, period=root.period, frame=root.frame, bifurcation=None)
    if is_traced(model):
        grid = start.grid(fixed=True).by(method)
        solved = with_derivative(model, (problem, solved), grid)
    solution = Solution.of(
        model=model,
        series=solved.series,
        period=solved.period,
        resolution=resolution,
        pinned=guess.pinned,
        frame=solved.frame,
    )
    return solution, root


def alike(first: AbstractField, second: AbstractField) -> bool:
    """Whether two models differ in their numbers alone."""
    first_leaves, first_structure = jax.tree.flatten(first)
    second_leaves, second_structure = jax.tree.flatten(second)
    return first_structure == second_structure and all(
        np.shape(x) == np.shape(y) and eqx.is_inexact_array(x) == eqx.is_inexact_array(y)
        for x, y in zip(first_leaves, second_leaves, strict=True)
    )
