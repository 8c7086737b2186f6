"""`find_orbit`: from a rough start to a periodic orbit of stated accuracy."""

from typing import cast

import numpy as np

from .._arguments import positive_number
from .._display import Report, status_line
from .._errors import ConvergenceError
from .._fourier import tails
from .._tracing import require_values
from ..equations.grid import MAX_HARMONICS, MAX_STEPS, MAX_UNKNOWNS, check_size
from ..equations.ladder import harmonics_for, rung
from ..equations.local import drive_scale
from ..equations.newton import Root
from ..interface.field import AbstractField
from ..interface.layout import layout
from ..interface.probe import check_model
from ..interface.scales import forcing_detail, require_damping
from ..riccati.methods import AbstractRiccatiMethod, read_method
from ..simulation.run import Start
from ..solutions.adopt import adopt, read_pins
from ..solutions.refine import check_tol, converge, refine, warn_of_loss
from ..solutions.results import Orbit, SteadyState, read_solution, wrap
from ..solutions.solution import Solution
from .recurrence import MAX_CYCLES, Record, Repeat
from .transient import Transient

# A record that repeats to within this share of its swing shows its orbit clearly.
_CLEAN = 2e-3
# One that repeats to within this share has settled, and a longer one would give the same guess.
_SETTLED = 1e-6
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
    until the estimated error is below `tol`.

    Args:
        model: Any model.
        start: An initial state (as for `simulate`), a `Trajectory` to carry
            on, a `SteadyState` to push off, or an `Orbit`. An orbit goes straight to Newton's
            method, so it can be unstable; only if that fails is it simulated.
        tol: The relative error allowed in the period and the drive, from the parts of the
            resolution that are not pinned.
        points: Pins the number of grid points along a side.
        harmonics: Pins the number of harmonics in the drive.
        steps: Pins the number of time steps in a period, at least 2·harmonics + 2.
        max_time: How long to simulate before giving up. The default is some thousands of the
            model's own time scale.
        progress: Whether a long search shows what it is doing.
        method: `Magnus()` by default. With `ThreeTrajectories(solver)`, the default's orbit is the
            guess from which that far slower method solves.

    Raises:
        ConvergenceError: If the motion settles to a steady state or never repeats, if Newton's
            method fails, or if `tol` is out of reach. Its `best` holds the work so far.
    """
    require_values("find_orbit", (model, start), "Find the orbit first, then transform `solve`.")
    with status_line(progress, "find_orbit") as report:
        check_model(model)
        tol = check_tol(tol)
        chosen = read_method(method)
        pins = read_pins(model, points, harmonics, steps)
        max_time = None if max_time is None else positive_number("max_time", max_time)
        require_damping(model)
        orbit = refine(_search(model, start, pins, tol, max_time, report), tol, report)
        # A result's fields are rebuilt by Magnus steps, so it needs their resolution anyway.
        orbit = orbit if chosen is None else refine(orbit, tol, report, chosen)
    warn_of_loss(orbit, tol)
    return cast(Orbit, wrap(orbit))


def _search(
    model: AbstractField,
    start: Start,
    pins: dict[str, int],
    tol: float,
    max_time: float | None,
    report: Report,
) -> Solution:
    if not isinstance(start, Orbit):
        return _settle(model, start, pins, tol, max_time, report)
    given = read_solution(start, "find_orbit")
    try:
        return converge(adopt(model, given, pins))[0]
    except ConvergenceError as failure:
        try:
            return _settle(model, start, pins, tol, max_time, report)
        except ConvergenceError as error:
            raise ConvergenceError(
                f"From the orbit given: {failure} From a simulation: {error}", error.best
            ) from None


def _first_guess(
    transient: Transient, record: Record, repeat: Repeat, pins: dict[str, int], tol: float
) -> Solution:
    sizes = layout(transient.model, transient.points)
    record, rotation = record.in_frame(repeat.period)
    visible = int(np.clip(repeat.period / (record.ts[1] - record.ts[0]) / 2, 16, MAX_HARMONICS))
    lost = np.asarray(tails(record.series(repeat.period, visible, transient.forcing))) / record.size
    # Below this floor the spectrum shows the transient and the sampling, not the orbit.
    floor = max(1e-6, 1e-3 * repeat.mismatch * record.swing / record.size)
    harmonics = harmonics_for(lost, min(max(tol / 4, floor), 1e-3))
    most = max(MAX_UNKNOWNS // (sizes.drives * sizes.size) // 4, 1)
    steps = 8 * repeat.period * transient.typical_rate * min(1, (1e-6 / tol) ** 0.25)
    # Fewer steps could all miss a narrow pulse of the forcing.
    steps = max(steps, 2 * repeat.period / forcing_detail(transient.model))
    needed = min(harmonics, most, MAX_HARMONICS), min(steps, MAX_STEPS)
    resolution = rung(transient.model, transient.points, *needed, pins)
    check_size(transient.model, resolution)
    series = record.series(repeat.period, resolution.harmonics, transient.forcing)
    return Solution.of(transient.model, series, repeat.period, resolution, tuple(pins), rotation)


def _settle(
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
    failure = ""
    fading = False
    repeat = None
    for record in transient.records(max_time):
        if transient.forcing is None and record.is_steady():
            raise ConvergenceError(
                f"The simulation settled to a steady state by t = {transient.elapsed:.4g}, so "
                "this start leads to no orbit. Try other parameters or another start, or pass this "
                "error's `best` to `find_steady_state`. If that state is unstable, as it can be "
                "when the start has a symmetry, `find_orbit` pushes off from it.",
                transient.trajectory(),
            )
        fading = record.is_fading()
        patient = transient.elapsed < min(16 * transient.first, 0.999 * (max_time or np.inf))
        if (repeat := record.repeat(transient.forcing, patient)) is None:
            continue
        # A clean record shows the resolution that the orbit needs, and each wrong one costs a
        # compilation, which takes far longer than another stretch.
        rough = max(repeat.mismatch, record.noise) > _CLEAN
        if rough and patient and transient.elapsed < 8 * transient.first:
            continue
        guess = _first_guess(transient, record, repeat, pins, tol)
        report(f"solving with {guess.describe()}")
        try:
            orbit, root = converge(guess)
        except ConvergenceError as error:
            outcome = f"failed: {error}"
        else:
            if orbit.period < 0.75 * repeat.period or _near(orbit, root, guess, record, repeat):
                return orbit.recast(orbit.resolution._replace(**pins))
            outcome = f"ended far from that cycle, with {guess.describe()}."
        failure = f"Newton's method from a cycle of length {repeat.period:.5g} {outcome}"
        if "harmonics" in pins and repeat.mismatch < _SETTLED:
            break
    verdict = _verdict(transient, repeat, fading, pins)
    advice = (
        "Try a larger `max_time`, another start, or `continue_branch` from other parameters. This "
        "error's `best` is the end of the simulation."
    )
    message = " ".join(filter(None, [verdict, failure, advice]))
    raise ConvergenceError(message, transient.trajectory())


def _verdict(
    transient: Transient, repeat: Repeat | None, fading: bool, pins: dict[str, int]
) -> str:
    """What the last stretch of a simulation shows, when no orbit has been confirmed."""
    if fading and transient.forcing is None:
        return (
            f"The oscillation is still fading at t = {transient.elapsed:.4g}, probably to a steady "
            "state."
        )
    if repeat is not None and repeat.mismatch < _CLEAN:
        verdict = f"The simulation repeats, to within {repeat.mismatch:.0e} of its swing."
        if "harmonics" in pins:
            verdict += " The pinned resolution may be too coarse for it: raise it, or leave it out."
        return verdict
    forced = ""
    if transient.forcing is not None:
        forced = f" with a multiple of the forcing period (at most {MAX_CYCLES})"
    return (
        f"The simulation never repeats{forced} up to t = {transient.elapsed:.4g}. It may be "
        "quasi-periodic or chaotic, or still on its way."
    )


def _near(orbit: Solution, root: Root, guess: Solution, record: Record, repeat: Repeat) -> bool:
    """Whether `orbit` is the one that the simulation approaches."""
    distance = np.linalg.norm(np.asarray(orbit.series) - np.asarray(guess.series))
    allowed = 0.25 * record.swing + 1e-5 * record.size
    if distance >= allowed and "harmonics" in guess.pinned and repeat.mismatch < _CLEAN:
        # A coarse resolution moves the orbit by as much as its error, which the result will show.
        error = float(orbit.errors(root).total())
        if error < _MEANINGFUL:
            allowed += error * drive_scale(orbit.series)
    return bool(distance < allowed)
