"""`solve`, for solutions and for bifurcations."""

from typing import cast, overload

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._compile import lean_jit
from .._errors import AccuracyWarning, ConvergenceError, warn
from .._tracing import concrete, detach, is_traced, runs_now
from ..equations.critical import Critical
from ..equations.grid import Grid
from ..equations.line import Line, along, towards
from ..equations.newton import newton
from ..equations.null_vectors import MOST_SPLIT, generic_borders, settled, survey
from ..equations.status import Status
from ..equations.system import Problem, pose
from ..equations.unknowns import pack, unpack
from ..interface.field import AbstractField, require_model
from ..interface.promises import doubt_about_time
from ..parameters.trees import set_paths
from ..riccati.methods import AbstractRiccatiMethod, read_method
from ..solutions.implicit import with_derivative
from ..solutions.results import (
    AbstractSolution,
    QuasiPeriodicOrbit,
    Result,
    read_solution,
    unwrap,
    wrap,
)
from ..solutions.solution import Solution
from ..solutions.solve import alike, solve_near
from ..solutions.waves import solve_through_wave
from .critical_condition import critical_of
from .event import Event, moved_event, require_codimension_one, unwrap_event
from .point import OSCILLATORY


@overload
def solve(
    model: AbstractField,
    guess: Result,
    *,
    throw: bool = True,
    method: AbstractRiccatiMethod | None = None,
) -> Result: ...


@overload
def solve(model: AbstractField, guess: Event, *, throw: bool = True) -> Event: ...


def solve(
    model: AbstractField,
    guess: Result | Event,
    *,
    throw: bool = True,
    method: AbstractRiccatiMethod | None = None,
) -> Result | Event:
    """Solve `model` by Newton's method from a nearby solution, at that solution's resolution.

    It is pure: `jit`, `vmap`, `grad`, `jvp` and `hessian` pass through it. It does not refine, so
    look at the result's `error` after a large change of parameters.

    Args:
        model: The model, usually `guess.model.replace(...)`.
        guess: An `Orbit`, a `SteadyState`, a `QuasiPeriodicOrbit` or an `Event`. The result is of
            the same kind. For an event, its own parameter is solved for, whatever value `model`
            gives it.
        throw: Whether a failure raises. Otherwise, and always under `jit` and `vmap`, the result
            has `converged=False`, and its values and derivatives are NaN.
        method: How each point's periodic solution is found: `Magnus()` by default, or
            `ThreeTrajectories(solver)`, which is far slower. A steady state needs neither.

    Raises:
        ConvergenceError: If no solution is found. The message says why.
    """
    require_model(model)
    is_torus = isinstance(guess, QuasiPeriodicOrbit)
    doubt = doubt_about_time(model) if runs_now(model) and not is_torus else None
    if doubt:
        warn(doubt, AccuracyWarning)
    if isinstance(guess, Event):
        if read_method(method) is not None:
            raise ValueError("An event is moved with the default method only.")
        return _move(model, guess, throw)
    if throw or not isinstance(guess, AbstractSolution) or guess.converged.ndim:
        read_solution(guess, "solve", or_torus=True)
    start = unwrap(guess)
    trajectories = read_method(method)
    solved = solve_through_wave(model, start) if trajectories is None else None
    solution, root = solved or solve_near(model, start, trajectories)
    if throw and _has_failed(root.converged):
        raise ConvergenceError(root.explain())
    return cast(Result, wrap(solution, root.converged))


def _has_failed(converged: Bool[Array, ""]) -> bool:
    """Whether a solve is known to have failed. Under `jit` or `vmap` that is not known."""
    known = concrete(converged)
    return known is not None and not known


@lean_jit
def _pose(
    line: Line,
    origin: AbstractField,
    start: Solution,
    place: Float[Array, " 2"],
    critical: Critical,
) -> Problem:
    """Pose the problem of a bifurcation on `line`, from the one that the model `origin` has.

    `place` is that one's parameter and frequency, each in its unit. The way from `origin` to the
    line's base serves as the second parameter, which is to end at zero.
    """
    parameter = place[0]
    frequency = place[1]
    model = line.at(parameter)
    problem = pose(model, model, start.series, start.period, start.frame, start.cycles)
    across, distance = towards(line.base, origin)
    parts = unpack(problem.y, len(problem.symmetries.in_space))
    y = parts._replace(parameter=parameter, frequency=frequency, second=-distance).pack()
    normal = pack(
        0 * parts.drive, log_period=0.0, parameter=0.0, unfoldings=0 * parts.unfoldings, second=1.0
    )
    line = line._replace(across=across)
    return problem._replace(line=line, y=y, normal=normal, critical=critical)


def _move(model: AbstractField, event: Event, throw: bool) -> Event:
    """Solve for the same bifurcation in another model."""
    require_codimension_one(event, "solve")
    setting, found = detach(unwrap_event(event))
    start = detach(unwrap(event.solution))
    start = start.at_rest() if setting.still else start
    if not alike(model, start.model):
        raise ValueError(
            "An event can be moved only to a model that differs from its own in its numbers. For "
            "another, find it again with `continue_branch`."
        )
    resolution = start.resolution
    scale = setting.parameter_scale
    frequency = jnp.imag(found.log)
    frequency_unit = frequency if found.kind == "hopf" else 1.0
    flips = found.kind == "period_doubling"
    borders = generic_borders(start.series.shape, found.multiplicity, flips)
    critical = critical_of(found.kind, model, resolution, borders, frequency_unit)
    base = set_paths(model, {setting.path: jnp.zeros(())})
    origin = set_paths(start.model, {setting.path: jnp.zeros(())})
    line = Line(base=detach(base), direction=along(model, setting.path, scale))
    grid = Grid.of(model, resolution, moving=start.moves)
    place = jnp.stack([unpack(found.point.x).parameter / scale, frequency / frequency_unit])
    problem = settled(_pose(line, origin, start, place, critical), grid)

    root = newton(problem, grid)
    converged: Bool[Array, ""] = root.converged
    if found.multiplicity > 1:
        converged &= survey(problem._replace(y=root.y), grid).split < MOST_SPLIT
    if throw and _has_failed(converged):
        raise ConvergenceError(Status.UNFOLDED.explain(0.0) if root.converged else root.explain())

    parts = unpack(root.y, model.domain.translations)
    place = jnp.where(converged, jnp.stack([parts.parameter, parts.frequency]), jnp.nan)
    state = (root.series, root.period, root.frame, place)
    if is_traced(model):
        fixed = Grid.of(model, resolution, fixed=True, moving=start.moves)
        state = with_derivative(base, (problem, state), fixed)
    series, period, (rotation, velocity, _), place = state
    scaled_parameter, scaled_frequency = cast(Array, place)
    if found.kind in OSCILLATORY:
        frequency = abs(frequency_unit * scaled_frequency)
    if found.kind == "torus":
        # The multiplier's angle is given from 0 to π.
        frequency = abs((frequency + np.pi) % (2 * np.pi) - np.pi)
    x = pack(
        series,
        log_period=jnp.log(period),
        parameter=scale * scaled_parameter,
        rotation=0.0 if rotation is None else rotation,
        velocity=velocity,
    )
    return moved_event(event, model, x, 1j * frequency)
