"""`find_orbit`: from a rough start to a periodic orbit of stated accuracy."""

from collections.abc import Callable
from typing import cast

import numpy as np
from jaxtyping import Float

from .._arguments import positive_number
from .._display import Report, status_line
from .._errors import ConvergenceError
from .._fourier import tails
from .._tracing import require_values
from ..equations.ladder import harmonics_for, rung
from ..equations.local import drive_scale
from ..equations.newton import Root
from ..equations.resolution import MAX_HARMONICS, MAX_UNKNOWNS, Resolution, check_size
from ..interface.field import AbstractField, forcing_period
from ..interface.frame import Frame
from ..interface.promises import check_model
from ..interface.scales import require_damping
from ..riccati.methods import AbstractRiccatiMethod, read_method
from ..simulation.start import Start
from ..solutions.adopt import adopt, read_pins
from ..solutions.refine import Drifts, check_tol, converge, refine, warn_of_loss
from ..solutions.results import Orbit, SteadyState, read_solution, wrap
from ..solutions.solution import Solution
from ..solutions.waves import large_wave, way_in
from .failures import CLEAN, describe, settled_error
from .find_wave import as_orbit, can_move, wave_from
from .motion import Drifting, Motion, with_least_period
from .recurrence import Record, Repeat
from .transient import Transient, steps_needed

# One that repeats to within this share has settled, and a longer one would give the same guess.
_SETTLED = 1e-6
# The search waits for a clean record until it has simulated this many times the first stretch.
_WAIT_FOR_CLEAN = 8
# It waits this many times the first stretch to see whether the period doubles.
_WAIT_FOR_DOUBLING = 16
# A stretch that ends beyond this share of `max_time` is the last, so waiting longer is no use. The
# share is below 1 because the elapsed time is a rounded sum.
_NEARLY_ALL = 0.999

# However coarse the samples are, at least this many harmonics are examined for their decay.
_FEWEST_EXAMINED = 16
# The harmonics that a guess leaves out may take this share of `tol`. The rest is for the steps and
# the points.
_SHARE_OF_TOL = 1 / 4
# A record's spectrum shows the orbit only down to a floor, so no smaller loss is asked for. Below
# this share of the drive's size, it shows the error of sampling.
_SAMPLING_FLOOR = 1e-6
# Below this share of the mismatch, it shows the transient.
_TRANSIENT_FLOOR = 1e-3
# A guess never loses more than this share of the drive's size, so that it keeps its shape.
_COARSEST = 1e-3
# A repeat can span several turns of an orbit, and Newton's method then returns a single turn. A
# period below this share of the repeat's tells that case, at most 1/2, from the usual one, near 1.
_REDUCED = 0.75
# Newton's method has found the simulated orbit if it moved the guess by less than this share of the
# swing,
_NEAR_SWING = 0.25
# plus this share of the size, which serves an orbit that has next to no swing.
_NEAR_SIZE = 1e-5
# An orbit is given at rest if it is back in its place after at most this many periods, to within
# this share of the domain.
_FEW_SHIFTS = 4
_FRACTION = 1e-5
# An estimated error beyond this says only that the resolution is far too coarse.
_MEANINGFUL = 1.0


def find_orbit(
    model: AbstractField,
    start: Start,
    *,
    tol: float = 1e-6,
    points: int | None = None,
    harmonics: int | None = None,
    steps: int | None = None,
    max_time: float | None = None,
    progress: bool = True,
    method: AbstractRiccatiMethod | None = None,
) -> Orbit:
    """Find the periodic orbit that a start leads to.

    It simulates until the motion repeats, solves by Newton's method, and refines the resolution
    until the estimated error is below `tol`. Motion that repeats only after a shift gives an orbit
    with a `velocity`, and the least such period. A wave of constant shape gives the orbit that it
    is at rest; `find_steady_state` with moving=True gives the same wave at far less cost.

    Args:
        model: Any model.
        start: An initial state (as for `simulate`), a `Trajectory` to carry on, a `SteadyState`
            to push off, or an `Orbit`. An orbit goes straight to Newton's method, so it can be
            unstable; only if that fails is it simulated.
        tol: The relative error allowed in the period and the drive, from the parts of the
            resolution that are not pinned.
        points: Pins the number of grid points along a side.
        harmonics: Pins the number of harmonics in the drive.
        steps: Pins the number of time steps in a period, at least 2·harmonics + 2.
        max_time: How long to simulate before giving up. The default is some thousands of the
            model's own time scale.
        progress: Whether a long search shows what it is doing.
        method: `Magnus()` by default. `ThreeTrajectories(solver)` is far slower, so it starts
            from the orbit that the default finds.

    Raises:
        ConvergenceError: If the motion settles to a steady state or never repeats, if Newton's
            method fails, or if `tol` is out of reach. Its `best` holds the work so far.
    """
    require_values("find_orbit", (model, start), "Find the orbit first, then transform `solve`.")
    with status_line(progress, "find_orbit") as report:
        check_model(model)
        tol = check_tol(tol)
        trajectories = read_method(method)
        pins = read_pins(model, points, harmonics, steps)
        max_time = None if max_time is None else positive_number("max_time", max_time)
        require_damping(model)
        orbit = _search(model, start, pins, tol, max_time, report)
        if orbit.periodic:
            orbit = _even_if_drifting(lambda guess: refine(guess, tol, report), orbit)
        else:
            orbit = as_orbit(orbit, tol, report)
        if trajectories is not None:
            # A result's fields are rebuilt by Magnus steps, so it needs their resolution anyway.
            orbit = refine(orbit, tol, report, trajectories)
    warn_of_loss(large_wave(orbit) or orbit, tol)
    return cast(Orbit, wrap(orbit))


def _even_if_drifting(solve: Callable[[Solution], Solution], guess: Solution) -> Solution:
    """Solve from a guess, in a frame that moves if the orbit turns out to drift."""
    try:
        return solve(guess)
    except Drifts:
        drifting, _ = converge(guess.set_free())
        return solve(with_least_period(drifting))


def _search(
    model: AbstractField,
    start: Start,
    pins: dict[str, int],
    tol: float,
    max_time: float | None,
    report: Report,
) -> Solution:
    """Find the orbit at some first resolution: directly from an orbit, or else by simulation.

    A wave can come back as a state that is steady in its frame, and meets `tol` already.
    """
    if not isinstance(start, Orbit):
        return _by_simulation(model, start, pins, tol, max_time, report)
    solution = read_solution(start, "find_orbit")
    try:
        wave = large_wave(solution) if _may_be_wave(model, pins) else None
        if wave is not None:
            return refine(adopt(model, wave, pins), tol, report)
        if not can_move(model):
            solution = solution.at_rest()
        return _even_if_drifting(lambda guess: converge(guess)[0], adopt(model, solution, pins))
    except ConvergenceError as newton_error:
        try:
            return _by_simulation(model, start, pins, tol, max_time, report)
        except ConvergenceError as error:
            raise ConvergenceError(
                f"From the orbit given: {newton_error} From a simulation: {error}", error.best
            ) from None


def _may_be_wave(model: AbstractField, pins: dict[str, int]) -> bool:
    """Whether the orbit could be found as a wave, which has no harmonics to pin."""
    return can_move(model) and forcing_period(model) is None and "harmonics" not in pins


def _by_simulation(
    model: AbstractField,
    start: Start,
    pins: dict[str, int],
    tol: float,
    max_time: float | None,
    report: Report,
) -> Solution:
    """Simulate until Newton's method confirms the orbit that the motion approaches."""
    transient = Transient(model, start, pins.get("points"), report)
    if isinstance(start, SteadyState):
        # Without a push, even an unstable state would stay where it is.
        transient.push()
    report("simulating")
    # What the last stretch showed, and how Newton's method last failed, for the error at the end.
    record = None
    motion = None
    repeat = None
    failure = ""
    for record in transient.records(max_time):
        if transient.forcing_period is None and record.is_steady():
            raise settled_error(transient, "orbit")
        patient = _may_wait(transient, _WAIT_FOR_DOUBLING, max_time)
        repeat = record.repeat(transient.forcing_period, patient)
        # With few modes, a wave that is seen to repeat is as cheap to solve at rest.
        may_move = can_move(model) and (repeat is None or transient.layout.truncated)
        motion = Motion.of(model, transient.layout.modes, record) if may_move else None
        if motion is not None and motion.is_wave(transient.points):
            wave = _travelling(transient, motion, pins, tol, report)
            if wave is not None:
                return wave
        if repeat is not None:
            framed, frame = record.in_frame(repeat.period)
            seen = record
        else:
            drifting = motion and motion.drifting(transient.forcing_period, patient)
            if motion is None or drifting is None or _may_come_to_rest(drifting, patient):
                continue
            repeat = drifting.repeat
            framed, frame = motion.in_frame(drifting.speed)
            seen = framed
        # A clean record shows the resolution that the orbit needs, and each wrong one costs a
        # compilation, which takes far longer than another stretch.
        is_rough = max(repeat.mismatch, seen.noise) > CLEAN
        if is_rough and _may_wait(transient, _WAIT_FOR_CLEAN, max_time):
            continue
        guess = _first_guess(transient, framed, frame, repeat, pins, tol)
        report(f"solving with {guess.describe()}")
        try:
            orbit, root = converge(guess)
        except Drifts:
            # It drifts too slowly for the record to show, which `find_orbit` goes on to solve.
            return guess
        except ConvergenceError as error:
            outcome = f"failed: {error}"
        else:
            was_reduced = orbit.period < _REDUCED * repeat.period
            if _is_back_at_rest(orbit):
                continue
            if was_reduced or _is_near(orbit, root, guess, seen, repeat):
                return orbit.recast(orbit.resolution._replace(**pins))
            outcome = f"ended far from that cycle, with {guess.describe()}."
        failure = f"Newton's method from a cycle of length {repeat.period:.5g} {outcome}"
        if "harmonics" in pins and repeat.mismatch < _SETTLED:
            # Another stretch would give the same guess at the same resolution.
            break
    if motion is not None and motion.is_nearly_wave() and not motion.powers.is_fading():
        # On a torus, the wobble of a wave that passes the points of the grid need never repeat.
        wave = _travelling(transient, motion, pins, tol, report)
        if wave is not None and repeat is None:
            return wave

    assert record is not None
    verdict = describe(transient, record, motion, repeat, pins)
    advice = (
        "Try a larger `max_time`, another start, or `continue_branch` from other parameters. This "
        "error's `best` is the end of the simulation."
    )
    message = " ".join(sentence for sentence in (verdict, failure, advice) if sentence)
    raise ConvergenceError(message, transient.trajectory())


def _travelling(
    transient: Transient, motion: Motion, pins: dict[str, int], tol: float, report: Report
) -> Solution | None:
    """The wave that a pattern of constant shape is, unless there is none or it stands still."""
    if not _may_be_wave(transient.model, pins):
        return None
    report("solving in a moving frame")
    wave = wave_from(transient, motion, tuple(pins))
    if wave is None:
        return None
    wave = refine(wave.recast(wave.resolution._replace(**pins)), tol, report)
    return None if wave.is_still() else wave


def _is_fraction(way: Float[np.ndarray, " dim"], within: float) -> bool:
    """Whether a few shifts by `way`, in fractions of the sides, come back to the start."""
    ways = np.outer(np.arange(1, _FEW_SHIFTS + 1), way)
    return bool((abs(ways - np.rint(ways)).max(axis=1) < within).any())


def _may_come_to_rest(drifting: Drifting, patient: bool) -> bool:
    """Whether the drive may yet repeat with no shift, as it does when its transient has gone."""
    return patient and _is_fraction(drifting.way, max(drifting.repeat.mismatch, _FRACTION))


def _is_back_at_rest(orbit: Solution) -> bool:
    """Whether an orbit that was to drift has turned out to be periodic at rest."""
    return orbit.moves and _is_fraction(way_in(orbit, orbit.period), _FRACTION)


def _may_wait(transient: Transient, first_stretches: int, max_time: float | None) -> bool:
    """Whether another stretch will come, and less than `first_stretches` have been simulated."""
    will_go_on = max_time is None or transient.elapsed < _NEARLY_ALL * max_time
    return will_go_on and transient.elapsed < first_stretches * transient.first_stretch


def _first_guess(
    transient: Transient,
    framed: Record,
    frame: Frame,
    repeat: Repeat,
    pins: dict[str, int],
    tol: float,
) -> Solution:
    """The last cycle of a record in its frame, at the resolution that it seems to need."""
    resolution = _first_resolution(transient, framed, repeat, pins, tol)
    check_size(transient.model, resolution, frame.moves)
    series = framed.series(repeat.period, resolution.harmonics, transient.forcing_period)
    return Solution.of(
        model=transient.model,
        series=series,
        period=repeat.period,
        resolution=resolution,
        pinned=tuple(pins),
        frame=frame,
    )


def _first_resolution(
    transient: Transient, record: Record, repeat: Repeat, pins: dict[str, int], tol: float
) -> Resolution:
    """The lowest resolution on the ladder at which the cycle is likely to meet `tol`."""
    harmonics = _harmonics_needed(transient, record, repeat, tol)
    steps = steps_needed(transient.model, transient.typical_rate, repeat.period, tol)
    return rung(transient.model, transient.points, harmonics, steps, pins)


def _harmonics_needed(transient: Transient, record: Record, repeat: Repeat, tol: float) -> float:
    """Read the number of harmonics off the decay of the last cycle's spectrum."""
    nyquist = repeat.period / record.spacing / 2
    examined = int(np.clip(nyquist, _FEWEST_EXAMINED, MAX_HARMONICS))
    series = record.series(repeat.period, examined, transient.forcing_period)
    losses = np.asarray(tails(series)) / record.size
    transient_floor = _TRANSIENT_FLOOR * repeat.mismatch * record.swing / record.size
    allowed_loss = min(max(_SHARE_OF_TOL * tol, _SAMPLING_FLOOR, transient_floor), _COARSEST)
    # A harmonic has two terms, so this takes half of the unknowns, and leaves room to round up.
    signals = transient.layout.drives * transient.layout.size
    affordable = max(MAX_UNKNOWNS // signals // 4, 1)
    return min(harmonics_for(losses, allowed_loss), affordable, MAX_HARMONICS)


def _is_near(orbit: Solution, root: Root, guess: Solution, record: Record, repeat: Repeat) -> bool:
    """Whether the `orbit` that Newton's method found is the one that the simulation approaches."""
    distance = np.linalg.norm(np.asarray(orbit.series) - np.asarray(guess.series))
    allowed = _NEAR_SWING * record.swing + _NEAR_SIZE * record.size
    if distance >= allowed and "harmonics" in guess.pinned and repeat.mismatch < CLEAN:
        # A coarse resolution moves the orbit by as much as its error, which the result will show.
        error = float(orbit.errors(root).total())
        if error < _MEANINGFUL:
            allowed += error * drive_scale(orbit.series)
    return bool(distance < allowed)
