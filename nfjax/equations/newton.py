"""Newton's method on a `Problem`, in Optimistix."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array, Bool, Float, Int

from .._compile import lean_jit
from ..parameters.parts import Scalar
from .grid import Grid
from .jacobian import linear_solver
from .linear import Inverse, Vector, solve_with
from .local import Series
from .loop import Moments
from .status import Status, classify
from .symmetry import phase_conditions
from .system import Problem, System
from .unknowns import count_extras, pack, places

# The relative residual of the solve for a tangent, which need not be exact to predict a step.
_TANGENT = 1e-8
# An iteration ends when its Jacobians or its damping run out. This only bounds Optimistix's loop.
_MOST_TURNS = 400
# With an adaptive method, the residual jumps by about that method's tolerance wherever its choice
# of steps changes. So Newton's method stops at steps of this many times that tolerance.
_ADAPTIVE_MARGIN = 10


class Root(NamedTuple):
    """Where Newton's method ended. The first three fields are NaN unless it converged."""

    series: Series
    period: Scalar
    rotation: Scalar | None
    converged: Bool[Array, ""]
    # The last iterate.
    y: Vector
    status: Int[Array, ""]
    # The norm of the residual.
    residual: Scalar
    # How many Jacobians were formed.
    jacobians: Int[Array, ""]
    # The inverse of the last of them.
    inverse: Inverse
    # What the unfoldings add to the drive's equations.
    unfolding_force: Float[Array, " size"]

    @property
    def translations(self) -> int:
        return len(self.y) - self.series.size - count_extras(0)

    def explain(self) -> str:
        """The message for the user."""
        return Status(int(self.status)).explain(float(self.residual))


def _residual(y: Vector, system: System) -> tuple[Vector, Moments]:
    return system.residual(y)


def newton(problem: Problem, grid: Grid, start: Vector | None = None) -> Root:
    """Solve the problem, from its guess or from `start`. `solve` attaches the derivative."""
    return _newton(problem, grid, problem.y if start is None else start)


@lean_jit
def _newton(problem: Problem, grid: Grid, start: Vector) -> Root:
    """The one kernel that serves every solve, search, sweep and continuation step."""
    system = problem.system(grid)
    atol = problem.step_tol
    if grid.method is not None and grid.method.adaptive:
        atol = jnp.maximum(atol, _ADAPTIVE_MARGIN * grid.method.tol)
    solver = linear_solver(grid).iteration(max_jacobians=problem.max_jacobians, atol=atol)
    solution = optx.root_find(
        _residual, solver, start, system, has_aux=True, max_steps=_MOST_TURNS, throw=False
    )
    progress = solution.state.progress
    unknowns = system.unpack(solution.value)
    status = classify(system, problem.symmetries, unknowns, solution.aux, progress)
    converged = status == Status.CONVERGED
    _, series, period = system.state(unknowns)
    rotation = system.rotation(unknowns)
    if rotation is not None:
        # A state that no turn changes is steady in every frame, so its rotation is given as zero.
        turns = phase_conditions(series, grid.layout.modes, problem.symmetries).phase_active
        rotation = jnp.where(converged, rotation * turns, jnp.nan)
    return Root(
        series=jnp.where(converged, series, jnp.nan),
        period=jnp.where(converged, period, jnp.nan),
        rotation=rotation,
        converged=converged,
        y=solution.value,
        status=status,
        residual=progress.residual,
        jacobians=progress.jacobians,
        inverse=solution.state.inverse,
        unfolding_force=unknowns.unfoldings @ system.phases.in_space,
    )


def tangent_at(root: Root, rtol: float = _TANGENT) -> Vector:
    """The direction of the curve of solutions, scaled so that normal · tangent = 1."""
    # Along the curve every equation holds but the last, which is that of the plane.
    unit = pack(
        drive=np.zeros(root.series.size),
        log_period=0.0,
        parameter=1.0,
        unfoldings=np.zeros(root.translations),
    )
    return solve_with(root.inverse, unit, rtol)


@lean_jit
def unfolding_rates(root: Root) -> Float[Array, "translations size"]:
    """How each unfolding responds to a change in the drive's equations."""
    size = root.series.size

    def row_of_inverse(index: int) -> Vector:
        unit = jnp.zeros(len(root.y)).at[index].set(1)
        return root.inverse.solve_transposed(unit, _TANGENT)

    rows = [row_of_inverse(index) for index in places(size, root.translations).unfoldings]
    return jnp.stack(rows)[:, :size]


@lean_jit
def misfit(problem: Problem, grid: Grid) -> Scalar:
    """The size of the guess's residual, less what the unfoldings can take up."""
    system = problem.system(grid)
    whole, _ = system.residual(problem.y)
    residual = system.unpack(whole).drive
    rows = system.phases.in_space
    return jnp.nan_to_num(jnp.linalg.norm(residual - rows @ residual @ rows), nan=np.inf)
