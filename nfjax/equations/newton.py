"""Newton's method on a `Problem`, in Optimistix."""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array, Bool, Float, Int

from .._compile import lean_jit, rehearsed, small_jit
from .._tracing import is_tracing, namespace
from ..interface.frame import Frame
from ..parameters.parts import Scalar
from .grid import Fusion, Grid
from .iterations import AbstractNewton, Progress
from .jacobian import linear_solver
from .linear import Inverse, Vector, solve_with
from .local import Series
from .loop import Moments
from .status import Status, classify, drive_aliases
from .symmetry import Symmetries, phase_conditions, varies_in_space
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
    frame: Frame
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
    # What leaving out every other point would add to them.
    aliases: Float[Array, " size"]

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
    run = _fused_newton if grid.fusion is Fusion.NEWTON else _staged_newton
    return run(problem, grid, problem.y if start is None else start)


class _End(NamedTuple):
    """Where an iteration has stopped."""

    y: Vector
    moments: Moments
    progress: Progress
    inverse: Inverse


def _iterate(solver: AbstractNewton, system: System, y: Vector) -> _End:
    """Run the solver: in Optimistix's own loop under a trace, and otherwise step by step."""
    if is_tracing():
        solution = optx.root_find(
            _residual, solver, y, system, has_aux=True, max_steps=_MOST_TURNS, throw=False
        )
        state = solution.state
        return _End(solution.value, solution.aux, state.progress, state.inverse)
    common = {"fn": _residual, "args": system, "options": {}, "tags": frozenset()}
    y = cast(Vector, np.asarray(y))
    state = solver.init(y=y, f_struct=None, aux_struct=None, **common)
    step = functools.partial(solver.step, **common)
    terminate = functools.partial(solver.terminate, **common)
    # As in a kernel, a failure leaves NaN, which the verdict then reports.
    with np.errstate(all="ignore"):
        y, state, moments = step(y=y, state=state)
        for _ in range(_MOST_TURNS - 1):
            done, _ = terminate(y=y, state=state)
            if done:
                break
            state = solver.lightened(state)
            y, state, moments = step(y=y, state=state)
    return _End(y=y, moments=moments, progress=state.progress, inverse=state.inverse)


def _newton(problem: Problem, grid: Grid, start: Vector) -> Root:
    """The one iteration that serves every solve, search, sweep and continuation step."""
    xp = namespace(problem)
    system = problem.system(grid)
    atol = xp.asarray(problem.step_tol)
    if grid.method is not None and grid.method.adaptive:
        atol = xp.maximum(atol, _ADAPTIVE_MARGIN * grid.method.tol)
    max_jacobians = xp.asarray(problem.max_jacobians)
    solver = linear_solver(grid).iteration(max_jacobians=max_jacobians, atol=atol)
    end = _iterate(solver, system, start)
    root = _root(system, problem.symmetries, end.y, end.moments, end.progress)
    return root._replace(inverse=end.inverse)


_staged_newton = rehearsed(_newton)
_fused_newton = small_jit(_newton)


@small_jit
def _root(
    system: System, symmetries: Symmetries, y: Vector, moments: Moments, progress: Progress
) -> Root:
    """The verdict and the results. The inverse is left out, so that it is not copied."""
    unknowns = system.unpack(y)
    model, series, period = system.state(unknowns)
    aliases = drive_aliases(system, model, period, moments)
    status = classify(system, symmetries, unknowns, moments, aliases, progress)
    converged = status == Status.CONVERGED
    rotation, velocity, angle = system.frame(unknowns)
    modes = system.grid.layout.modes
    # A state that no turn or shift changes is steady in every frame, so it is given as at rest.
    if rotation is not None:
        rotation *= phase_conditions(series, modes, symmetries).phase_active
    if velocity is not None:
        velocity *= varies_in_space(series, modes, system.translations)
    frame = Frame(rotation=rotation, velocity=velocity, angle=angle)
    return Root(
        series=jnp.where(converged, series, jnp.nan),
        period=jnp.where(converged, period, jnp.nan),
        frame=jax.tree.map(lambda speed: jnp.where(converged, speed, jnp.nan), frame),
        converged=converged,
        y=y,
        status=status,
        residual=progress.residual,
        jacobians=progress.jacobians,
        inverse=cast(Inverse, None),
        unfolding_force=unknowns.unfoldings @ system.phases.in_space,
        aliases=aliases,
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


def misfit(problem: Problem, grid: Grid) -> float:
    """The size of the guess's residual, less what the unfoldings can take up."""
    system = problem.system(grid)
    whole, _ = system.residual(problem.y)
    residual = system.unpack(cast(Vector, np.asarray(whole))).drive
    rows = system.phases.in_space
    return float(np.nan_to_num(np.linalg.norm(residual - rows @ residual @ rows), nan=np.inf))
