"""Newton's method on a `Problem`, in Optimistix."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array, Bool, Float, Int

from .._compile import lean_jit
from ..parameters.parts import Scalar
from .grid import Grid
from .iterations import NewtonKrylov, QuasiNewton
from .linear import Inverse, Vector, solve_with
from .local import Series
from .loop import Moments
from .status import Status, classify
from .symmetry import phase_conditions
from .system import Problem, System
from .unknowns import count_extras, pack, places

# The relative residual of the solve for a tangent.
_TANGENT = 1e-8


class Root(NamedTuple):
    """Where Newton's method ended. The first three are NaN unless it converged."""

    series: Series
    period: Scalar
    rotation: Scalar | None
    converged: Bool[Array, ""]
    y: Vector
    status: Int[Array, ""]
    residual: Scalar
    jacobians: Int[Array, ""]
    # Of the last Jacobian that was formed.
    inverse: Inverse
    # What the unfoldings add to the drive's equations.
    push: Float[Array, " size"]

    def explain(self) -> str:
        return Status(int(self.status)).explain(float(self.residual))


def _residual(y: Vector, system: System) -> tuple[Vector, Moments]:
    return system.residual(y)


def newton(problem: Problem, grid: Grid, start: Vector | None = None) -> Root:
    """Solve the problem, from its guess or from `start`. `solve` attaches the derivative."""
    return _newton(problem, grid, problem.y if start is None else start)


@lean_jit
def _newton(problem: Problem, grid: Grid, start: Vector) -> Root:
    system, atol = problem.system(grid), problem.step_tol
    if grid.method is not None and grid.method.adaptive:
        # The residual jumps by about the solver's tolerance where its choice of steps changes.
        atol = jnp.maximum(atol, 10 * grid.method.tol)
    iteration = NewtonKrylov if grid.matrix_free else QuasiNewton
    solver = iteration(max_jacobians=problem.max_jacobians, atol=atol)
    solution = optx.root_find(
        _residual, solver, start, system, has_aux=True, max_steps=400, throw=False
    )
    state, unknowns = solution.state.progress, system.unpack(solution.value)
    status = classify(
        system,
        problem.symmetries,
        unknowns,
        solution.aux,
        state.converged,
        state.residual,
        state.stalled,
    )
    converged = status == Status.CONVERGED
    _, series, period = system.state(unknowns)
    if (rotation := system.rotation(unknowns)) is not None:
        # A state that no turn changes is steady in every frame.
        turns = phase_conditions(series, grid.layout.modes, problem.symmetries).phase_active
        rotation = jnp.where(converged, rotation * turns, jnp.nan)
    return Root(
        series=jnp.where(converged, series, jnp.nan),
        period=jnp.where(converged, period, jnp.nan),
        rotation=rotation,
        converged=converged,
        y=solution.value,
        status=status,
        residual=state.residual,
        jacobians=state.jacobians,
        inverse=solution.state.inverse,
        push=unknowns.unfoldings @ system.phases.in_space,
    )


def tangent_at(root: Root, rtol: float = _TANGENT) -> Vector:
    """The direction of the curve of solutions, scaled so that normal · tangent = 1."""
    unfoldings = np.zeros(len(root.y) - root.series.size - count_extras(0))
    unit = pack(np.zeros(root.series.size), 0.0, 1.0, unfoldings)
    return solve_with(root.inverse, unit, rtol)


@lean_jit
def unfolding_rates(root: Root) -> Float[Array, "translations size"]:
    """How each unfolding responds to a change in the drive's equations."""
    size, count = root.series.size, len(root.y)
    indices = places(size, count - size - count_extras(0)).unfoldings
    rows = [root.inverse.solve_transposed(jnp.zeros(count).at[i].set(1), _TANGENT) for i in indices]
    return jnp.stack(rows)[:, :size]


@lean_jit
def misfit(problem: Problem, grid: Grid) -> Scalar:
    """The size of the guess's residual, less what the unfoldings can take up."""
    system = problem.system(grid)
    residual, rows = system.unpack(system.residual(problem.y)[0]).drive, system.phases.in_space
    return jnp.nan_to_num(jnp.linalg.norm(residual - rows @ residual @ rows), nan=np.inf)
