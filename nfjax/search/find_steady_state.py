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
from ..equations.local import Series
from ..equations.resolution import Resolution, check_size
from ..interface.field import AbstractField, forcing_period
from ..interface.frame import Frame
from ..interface.layout import grid_transform
from ..interface.promises import check_model
from ..interface.scales import require_damping
from ..interface.sites import Sites
from ..interface.slow import still_drive
from ..interface.states import State
from ..parameters.parts import Scalar
from ..simulation.memory import slow_start, slow_values
from ..simulation.start import Start
from ..solutions.adopt import adopt, read_pins
from ..solutions.refine import Drifts, check_tol, converge, refine, warn_of_loss
from ..solutions.results import AbstractSolution, SteadyState, read_solution, wrap
from ..solutions.solution import Solution
from ..solutions.solve import require_unforced
from ..solutions.waves import wave_in
from .find_wave import require_moving_frame, wave_by_simulation
from .homotopy import follow_homotopy
from .transient import Transient

# A state is close to the start if z differs by less than this, in the root mean square.
_CLOSE = 0.15
# How many stretches are simulated. Together they are eight times as long as the first.
_STRETCHES = 4
# They take about 4,000 intervals. Sharp pulses that pass through a delay can take millions.
_MAX_INTERVALS = 2**15
# Besides its mean, an orbit gives this many guesses, at evenly spaced times. Each costs a solve.
_SNAPSHOTS = 8
# A state counts as uniform if its other spatial modes hold less than this share of the drive.
_UNIFORM = 1e-4
# An orbit is a guess at a wave if its change in time is a translation to within this share.
_NEARLY_RIGID = 0.3
# Added to a sum of squares, so that z = 0 has the speed 0 and not NaN.
_TINY = 1e-300


def find_steady_state(
    model: AbstractField,
    start: Start,
    *,
    tol: float = 1e-6,
    points: int | None = None,
    moving: bool = False,
    progress: bool = True,
) -> SteadyState:
    """Find a stationary state, stable or not; in a frame that turns, if the model allows one.

    If Newton's method finds a state close to `start`, that is the result. Otherwise the start is
    taken as rough: it is simulated, and the result is the state that the motion settles to or
    oscillates about. Failing that too, it is the state reached by turning the coupling up from
    nothing. For derivatives, pass the result to `solve`.

    Args:
        model: Any model without forcing.
        start: An initial state (as for `simulate`), a `Trajectory`, a `SteadyState` or an
            `Orbit`. An orbit gives the state nearest to its mean.
        tol: The relative error allowed in the drive.
        points: Pins the number of grid points along a side.
        moving: Whether the frame may move too. The result can then be a wave of constant shape,
            with a `velocity`, and what is continued from it can start to move. The model must be
            uniform on a ring or a torus.
        progress: Whether a long search shows what it is doing.

    Raises:
        ConvergenceError: If no steady state is found, or `tol` is out of reach.
    """
    require_values("find_steady_state", (model, start), "Find it first, then transform `solve`.")
    with status_line(progress, "find_steady_state") as report:
        check_model(model)
        require_unforced(model)
        tol = check_tol(tol)
        pins = read_pins(model, points, harmonics=None, steps=None)
        require_damping(model)
        if moving:
            require_moving_frame(model)
        state = _search(model, start, pins, tol, moving, report)
    warn_of_loss(state, tol)
    return cast(SteadyState, wrap(state))


def _search(
    model: AbstractField,
    start: Start,
    pins: dict[str, int],
    tol: float,
    moving: bool,
    report: Report,
) -> Solution:
    """Find the state and refine it to `tol`: directly from a solution, or as from a rough start."""
    if isinstance(start, AbstractSolution):
        given = read_solution(start, "find_steady_state")
        given = (wave_in(given, _NEARLY_RIGID) or given.set_free()) if moving else given.at_rest()
        try:
            return refine(adopt(model, _centre(given), pins), tol, report)
        except ConvergenceError as error:
            # A state that was found but is too coarse, or drifts, must not give way to another.
            if error.best is not None or isinstance(error, Drifts):
                raise

    def from_start() -> Transient:
        return Transient(model, start, pins.get("points"), report)

    state = wave_by_simulation(from_start(), tuple(pins), report) if moving else None
    if state is None:
        state = _from_rough_start(from_start(), pins, report)
        state = state.set_free() if moving else state
    return refine(state.recast(state.resolution._replace(**pins)), tol, report)


def _from_rough_start(transient: Transient, pins: dict[str, int], report: Report) -> Solution:
    """Find a state on the transient's grid. The first of these that exists is taken:

    1. The state that Newton's method finds from the start, if it is close to the start.
    2. The state that a simulation settles to, or oscillates about.
    3. The state that Newton's method found, however far away.
    4. The state that the homotopy reaches.
    """
    start = transient.run.state.z
    guess = _guess_at_start(transient, pins)
    report(f"solving with {guess.describe()}")
    direct = _try_newton(guess)
    if direct is not None and _distance(direct, start) < _CLOSE:
        return direct
    simulated = None
    # A model can be too stiff or too large to simulate, and still have a steady state.
    with contextlib.suppress(ConvergenceError, SizeLimitError):
        simulated = _by_simulation(transient, guess, direct, report)
    if simulated is not None:
        return simulated
    if direct is not None:
        return direct
    try:
        return follow_homotopy(guess, report)
    except ConvergenceError as error:
        raise ConvergenceError(
            f"No steady state was found from the start, or from a simulation of it. {error}",
            transient.trajectory(),
        ) from None


def _guess_at_start(transient: Transient, pins: dict[str, int]) -> Solution:
    """The drive that the start would cause if it stood still, as a guess at a steady state."""
    model = transient.model
    state = transient.run.state
    slow = slow_start(model, state.z, slow_values(model, state))
    series, rotation = _drive_and_speed(model, state.z, slow, transient.points)
    resolution = Resolution.constant(transient.points)
    check_size(model, resolution)
    return Solution.of(
        model=model,
        series=series,
        period=1.0,
        resolution=resolution,
        pinned=tuple(pins),
        frame=Frame(rotation=rotation),
    )


@lean_jit
def _drive_and_speed(
    model: AbstractField, start: State, slow: Float[np.ndarray, "slow points"], points: int
) -> tuple[Series, Scalar]:
    """The drive that a state causes, and the mean speed at which the state turns."""
    sites = Sites.grid(model, points)
    transform = grid_transform(model, points)
    z = jnp.asarray(start)
    drive = still_drive(sites, transform, z, jnp.asarray(slow))
    velocity = sites.coefficients(drive, jnp.zeros(())).velocity(z)
    # The speed that fits z' = i · speed · z best, by least squares.
    speed = jnp.vdot(z, velocity).imag / (jnp.vdot(z, z).real + _TINY)
    return transform.to_modes(drive)[..., None], speed


def _by_simulation(
    transient: Transient, guess: Solution, direct: Solution | None, report: Report
) -> Solution | None:
    """Find the state that the motion settles to or oscillates about, from the mean of its drive.

    The result is None if there is none, or if `direct`, the state that Newton's method found from
    the start, suits the start better.
    """
    transient.drop_slow_delays()
    report("simulating")
    records = transient.records(max_time=None, max_intervals=_MAX_INTERVALS)
    for record in itertools.islice(records, _STRETCHES):
        framed, frame = record.in_frame(period=None)
        state = _try_newton(guess.but(series=framed.mean(), period=1.0, frame=frame))
        if state is None:
            continue
        # The mean of a pattern that moves is uniform, which is not what a patterned start asks for.
        may_have_lost_pattern = _is_uniform(state) and not record.is_steady()
        if may_have_lost_pattern and direct is not None and not _is_uniform(direct):
            return None
        return state
    return None


def _centre(solution: Solution) -> Solution:
    """The steady state nearest to the mean of an orbit, or failing that the mean itself.

    A steady state is its own mean. A forced orbit's model has no steady states to look for.
    """
    mean = solution.recast(Resolution.constant(solution.points))
    if not solution.periodic or forcing_period(solution.model) is not None:
        return mean
    series = np.asarray(solution.series)
    mean_drive = series[..., :1]
    # The mean of a large oscillation can lie closer to the basin of a distant state.
    snapshots = np.split(host_sample(series, _SNAPSHOTS), _SNAPSHOTS, axis=-1)
    states = []
    for drive in [mean_drive, *snapshots]:
        state = _try_newton(mean.but(series=drive, period=1.0, frame=mean.frame))
        if state is not None:
            states.append(state)
    if not states:
        return mean
    distances = [np.linalg.norm(np.asarray(state.series) - mean_drive) for state in states]
    return states[np.argmin(distances)]


def _try_newton(guess: Solution) -> Solution | None:
    """The state that Newton's method finds from `guess`, or None if it fails."""
    try:
        state, _ = converge(guess)
    except ConvergenceError:
        return None
    return state


def _distance(state: Solution, z: State) -> float:
    """The root mean square of the difference between a steady state's z and another."""
    difference = np.asarray(state.evaluate("z")) - z
    return float(np.sqrt(np.mean(np.abs(difference) ** 2)))


def _is_uniform(state: Solution) -> bool:
    """Whether a steady state's drive is the same at every point."""
    series = np.asarray(state.series)
    return bool(np.linalg.norm(series[:, 1:]) <= _UNIFORM * np.linalg.norm(series))
