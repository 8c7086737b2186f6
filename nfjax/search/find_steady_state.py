"""`find_steady_state`: from a rough start to a stationary state of stated accuracy."""

import contextlib
import itertools
from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._compile import lean_jit
from .._display import Report, status_line
from .._errors import ConvergenceError, SizeLimitError
from .._fourier import host_sample
from .._tracing import require_values
from ..equations.grid import Resolution, check_size
from ..equations.local import Series
from ..equations.status import Status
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
from .homotopy import follow_homotopy
from .transient import Transient

# A state is close to the start if z differs by less than this, in the root mean square.
_CLOSE = 0.15
# How many stretches are simulated. Together they are eight times as long as the first.
_STRETCHES = 4
# They take about 4,000 intervals. Sharp pulses that pass through a delay can take millions.
_MAX_INTERVALS = 2**15


def find_steady_state(
    model: AbstractField,
    start: Start,
    *,
    tol: float = 1e-6,
    points: int | None = None,
    progress: bool = True,
) -> SteadyState:
    """Find a stationary state, stable or not; in a frame that turns, if the model allows one.

    If Newton's method finds a state close to `start`, that is the result. Otherwise the start is
    taken as rough: it is simulated, and the result is the state that the motion settles to or
    oscillates about. Failing that too, it is the state reached by turning the coupling up from
    nothing. For derivatives, pass the result to `solve`.

    Args:
        model: Any model without forcing.
        start: An initial state (as for `simulate`), a `Trajectory`, a
            `SteadyState`, or an `Orbit`, for the state nearest to its mean.
        tol: The relative error allowed in the drive.
        points: Pins the number of grid points along a side.
        progress: Whether a long search shows what it is doing.

    Raises:
        ConvergenceError: If no steady state is found, or `tol` is out of reach.
    """
    require_values("find_steady_state", (model, start), "Find it first, then transform `solve`.")
    with status_line(progress, "find_steady_state") as report:
        check_model(model)
        require_unforced(model)
        tol = check_tol(tol)
        pins = read_pins(model, points, None, None)
        require_damping(model)
        state = _search(model, start, pins, tol, report)
    warn_of_loss(state, tol)
    return cast(SteadyState, wrap(state))


def _search(
    model: AbstractField, start: Start, pins: dict[str, int], tol: float, report: Report
) -> Solution:
    if isinstance(start, AbstractSolution):
        guess = adopt(model, _centre(read_solution(start, "find_steady_state")), pins)
        try:
            return refine(guess, tol, report)
        except ConvergenceError as error:
            # A state that was found but is too coarse, or drifts, must not give way to another.
            if error.best is not None or guess.newton().status == Status.DRIFTS:
                raise
    found = _from_rough_start(Transient(model, start, pins.get("points"), report), pins, report)
    return refine(found.recast(found.resolution._replace(**pins)), tol, report)


def _from_rough_start(transient: Transient, pins: dict[str, int], report: Report) -> Solution:
    """By Newton's method, then by simulation, and then by the homotopy."""
    model = transient.model
    z = transient.run.state.z
    slow = slow_start(model, z, slow_values(model, transient.run.state))
    series, rotation = _guess_from(model, z, slow, transient.points)
    resolution = Resolution.constant(transient.points)
    check_size(model, resolution)
    guess = Solution.of(model, series, 1.0, resolution, tuple(pins), rotation)
    report(f"solving with {guess.describe()}")
    direct = _solved(guess)
    if direct is not None:
        distance = np.sqrt(np.mean(np.abs(np.asarray(direct.evaluate("z")) - z) ** 2))
        if distance < _CLOSE:
            return direct
    found = None
    # A model can be too stiff or too large to simulate, and still have a steady state.
    with contextlib.suppress(ConvergenceError, SizeLimitError):
        found = _by_simulation(transient, guess, direct, report)
    try:
        return found or direct or follow_homotopy(guess, report)
    except ConvergenceError as error:
        raise ConvergenceError(
            f"No steady state was found from the start, or from a simulation of it. {error}",
            transient.trajectory(),
        ) from None


def _by_simulation(
    transient: Transient, guess: Solution, direct: Solution | None, report: Report
) -> Solution | None:
    """The state that the motion settles to or oscillates about, unless `direct` suits better."""
    transient.drop_slow_delays()
    report("simulating")
    for record in itertools.islice(transient.records(None, _MAX_INTERVALS), _STRETCHES):
        framed, rotation = record.in_frame(None)
        found = _solved(guess.but(framed.mean(), 1.0, rotation))
        if found is None:
            continue
        # The mean of a pattern that moves is uniform, which is not what a patterned start asks for.
        lost = _uniform(found) and not record.is_steady()
        return None if lost and direct is not None and not _uniform(direct) else found
    return None


def _solved(guess: Solution) -> Solution | None:
    try:
        return converge(guess)[0]
    except ConvergenceError:
        return None


def _centre(solution: Solution) -> Solution:
    """The steady state nearest to the mean of an orbit, or failing that the mean itself."""
    mean = solution.recast(Resolution.constant(solution.points))
    series = np.asarray(solution.series)
    if not solution.periodic or forcing_period(solution.model) is not None:
        return mean
    # The mean of a large oscillation can lie closer to the basin of a distant state.
    moments = host_sample(series, 8)
    guesses = [series[..., :1], *np.split(moments, 8, axis=-1)]
    attempts = (_solved(mean.but(guess, 1.0, mean.rotation)) for guess in guesses)
    found = [state for state in attempts if state is not None]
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
