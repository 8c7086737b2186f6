"""`find_steady_state`: from a rough start to a stationary state of stated accuracy."""

import contextlib
import itertools
from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._compile import lean_jit
from .._errors import ConvergenceError
from .._fourier import host_sample
from .._tracing import require_values
from ..equations.grid import Resolution, check_size
from ..equations.local import Series
from ..interface.field import AbstractField, forcing_period
from ..interface.layout import grid_transform
from ..interface.probe import check_model
from ..interface.scales import require_damping
from ..interface.sites import Sites
from ..interface.slow import still_drive
from ..interface.states import State
from ..parameters.parts import Scalar
from ..simulation.memory import slow_start, slow_values
from ..simulation.run import Start
from ..solutions.adopt import adopt, read_pins
from ..solutions.refine import check_tol, converge, refine, warn_of_loss
from ..solutions.results import AbstractSolution, SteadyState, read_solution, wrap
from ..solutions.solution import Solution
from ..solutions.solve import require_unforced
from .transient import Transient


def find_steady_state(
    model: AbstractField, start: Start, *, tol: float = 1e-6, points: int | None = None
) -> SteadyState:
    """Find a stationary state, stable or not; in a frame that turns, if the model allows one.

    If Newton's method finds a state close to `start`, that is the result. Otherwise the start is
    taken as rough: it is simulated, and the result is the state that the motion settles to or
    oscillates about. For derivatives, pass the result to `solve`.

    Args:
        model: Any model without forcing.
        start: An initial state (as for `simulate`), a `Trajectory`, a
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
    require_damping(model)
    state = refine(_search(model, start, pins), tol)
    warn_of_loss(state, tol)
    return cast(SteadyState, wrap(state))


def _search(model: AbstractField, start: Start, pins: dict[str, int]) -> Solution:
    if isinstance(start, AbstractSolution):
        return adopt(model, _centre(read_solution(start, "find_steady_state")), pins)
    found = _settle(model, start, pins)
    return found.recast(found.resolution._replace(**pins))


def _settle(model: AbstractField, start: Start, pins: dict[str, int]) -> Solution:
    transient, failures = Transient(model, start, pins.get("points")), []

    def attempt(
        series: Float[Array | np.ndarray, "drives modes 1"], rotation: ArrayLike | None
    ) -> Solution | None:
        resolution = Resolution.constant(transient.points)
        check_size(model, resolution)
        try:
            return converge(Solution.of(model, series, 1.0, resolution, tuple(pins), rotation))[0]
        except ConvergenceError as error:
            failures.append(error)
            return None

    z = transient.run.state.z
    slow = slow_start(model, z, slow_values(model, transient.run.state))
    direct = attempt(*_guess_from(model, z, slow, transient.points))
    if (
        direct is not None
        and np.sqrt(np.mean(np.abs(np.asarray(direct.evaluate("z")) - z) ** 2)) < 0.15
    ):
        return direct
    for record in itertools.islice(transient.records(None), 4):
        framed, rotation = record.in_frame(None)
        found = attempt(framed.mean(), rotation)
        # The mean of a pattern that moves is uniform, which is not what a patterned start asks for.
        lost = found is not None and _uniform(found) and not record.is_steady()
        if found is not None and not (lost and direct is not None and not _uniform(direct)):
            return found
        if lost:
            break
    if direct is not None:
        return direct
    raise ConvergenceError(
        f"No steady state was found from the start, or from a simulation of it. {failures[-1]}",
        transient.trajectory(),
    )


def _centre(solution: Solution) -> Solution:
    """The steady state nearest to the mean of an orbit, or failing that the mean itself."""
    mean = solution.recast(Resolution.constant(solution.points))
    series = np.asarray(solution.series)
    if not solution.periodic or forcing_period(solution.model) is not None:
        return mean
    # The mean of a large oscillation can lie closer to the basin of a distant state.
    moments = host_sample(series, 8)
    found = []
    for guess in [series[..., :1], *np.split(moments, 8, axis=-1)]:
        with contextlib.suppress(ConvergenceError):
            found.append(converge(mean.but(guess, 1.0, mean.rotation))[0])
    distances = [np.linalg.norm(np.asarray(one.series) - series[..., :1]) for one in found]
    return found[np.argmin(distances)] if found else mean


@lean_jit
def _guess_from(
    model: AbstractField, z: State, slow: Float[np.ndarray, "slow points"], points: int
) -> tuple[Series, Scalar]:
    """The drive that a state causes, and the mean speed at which it turns."""
    sites, transform, w = Sites.grid(model, points), grid_transform(model, points), jnp.asarray(z)
    drive = still_drive(sites, transform, w, jnp.asarray(slow))
    velocity = sites.coefficients(drive, jnp.zeros(())).velocity(w)
    speed = jnp.vdot(w, velocity).imag / (jnp.vdot(w, w).real + 1e-300)
    return transform.to_modes(drive)[..., None], speed


def _uniform(state: Solution) -> bool:
    series = np.asarray(state.series)
    return bool(np.linalg.norm(series[:, 1:]) <= 1e-4 * np.linalg.norm(series))
