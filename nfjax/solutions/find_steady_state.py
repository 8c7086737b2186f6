"""`find_steady_state`: from a rough start to a stationary state of stated accuracy."""

import contextlib
import itertools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._errors import ConvergenceError
from .._fourier import time_table
from .._tracing import require_values
from ..models.field import AbstractField, forcing_period
from ..models.probe import check_model
from ..models.sites import Sites, layout
from ..models.states import State
from .find_orbit import adopt, read_pins
from .grid import Resolution, check_size
from .local import Series
from .refine import check_tol, converge, refine
from .solution import AbstractSolution, SteadyState, assemble, recast, require_solution
from .solve import require_unforced
from .system import couple
from .watch import Watch


def find_steady_state(
    model: AbstractField, start: Any, *, tol: float = 1e-6, points: int | None = None
) -> SteadyState:
    """Find a stationary state, stable or not.

    If Newton's method finds a state close to `start`, that is the result. Otherwise the start is
    taken as rough: it is simulated, and the result is the state that the motion settles to or
    oscillates about. For derivatives, pass the result to `solve`.

    Args:
        model: Any model without forcing.
        start: An initial state (a number, an array or a function of x), a `Trajectory`, a
            `SteadyState`, or an `Orbit`, for the state nearest to its mean.
        tol: The relative error allowed in the drive.
        points: Pins the number of grid points along a side.

    Raises:
        ConvergenceError: If no steady state is found, or `tol` is out of reach.
    """
    require_values("find_steady_state", (model, start), "Find it first, then transform `solve`.")
    check_model(model)
    require_unforced(model)
    tol, pins = check_tol(tol), read_pins(model, points, None, None)
    if isinstance(start, AbstractSolution):
        require_solution(start, "find_steady_state")
        return refine(adopt(model, _centre(start), pins), tol)
    watch, failures = Watch(model, start, pins.get("points")), []

    def attempt(series: Any) -> SteadyState | None:
        resolution = Resolution(watch.points, 0, 0)
        check_size(model, resolution)
        try:
            return converge(assemble(model, series, 1.0, resolution, tuple(pins)))[0]
        except ConvergenceError as error:
            failures.append(error)
            return None

    z = watch.run.state.z
    direct = attempt(_drive_of(model, z, watch.points))
    if direct is not None and np.sqrt(np.mean(np.abs(np.asarray(direct.z()) - z) ** 2)) < 0.15:
        return refine(direct, tol)
    for record in itertools.islice(watch.records(None), 4):
        found = attempt(record.mean())
        # The mean of a pattern that moves is uniform, which is not what a patterned start asks for.
        lost = found is not None and _uniform(found) and not record.is_steady()
        if found is not None and not (lost and direct is not None and not _uniform(direct)):
            return refine(found, tol)
        if lost:
            break
    if direct is not None:
        return refine(direct, tol)
    raise ConvergenceError(
        f"No steady state was found from the start, or from a simulation of it. {failures[-1]}",
        watch.trajectory(),
    )


def _centre(solution: AbstractSolution) -> Any:
    """The steady state nearest to the mean of an orbit, or failing that the mean itself."""
    mean = recast(solution, solution.model, Resolution(solution.points, 0, 0))
    series = np.asarray(solution.coefficients)
    if series.shape[-1] == 1 or forcing_period(solution.model) is not None:
        return mean
    # The mean of a large oscillation can lie closer to the basin of a distant state.
    moments = series @ time_table(np.arange(8) / 8, series.shape[-1] // 2).T
    found = []
    for guess in [series[..., :1], *np.split(moments, 8, axis=-1)]:
        with contextlib.suppress(ConvergenceError):
            found.append(converge(assemble(mean.model, guess, 1.0, mean._resolution))[0])
    distances = [np.linalg.norm(np.asarray(one.coefficients) - series[..., :1]) for one in found]
    return found[np.argmin(distances)] if found else mean


@eqx.filter_jit
def _drive_of(model: AbstractField, z: State, points: int) -> Series:
    modes = layout(model, points).modes
    sites = Sites.grid(model, modes, points)
    return couple(
        model, modes, sites.project(sites.outputs(jnp.asarray(z)))[..., None], jnp.ones(())
    )


def _uniform(state: SteadyState) -> bool:
    series = np.asarray(state.coefficients)
    return bool(np.linalg.norm(series[:, 1:]) <= 1e-4 * np.linalg.norm(series))
