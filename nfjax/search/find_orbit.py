"""`find_orbit`: from a rough start to a periodic orbit of stated accuracy."""

from collections.abc import Callable
from typing import cast

import numpy as np

from .._arguments import positive_number
from .._display import progress_bar
from .._errors import ConvergenceError
from .._fourier import tails
from .._tracing import require_values
from ..equations.grid import MAX_HARMONICS, MAX_STEPS, MAX_UNKNOWNS, check_size
from ..equations.ladder import harmonics_for, rung
from ..interface.field import AbstractField
from ..interface.layout import layout
from ..interface.probe import check_model
from ..interface.scales import require_damping
from ..riccati.methods import AbstractRiccatiMethod, read_method
from ..simulation.run import Start
from ..solutions.adopt import adopt, read_pins
from ..solutions.refine import check_tol, converge, refine, warn_of_loss
from ..solutions.results import Orbit, SteadyState, read_solution, wrap
from ..solutions.solution import Solution
from .recurrence import Record, Repeat
from .transient import Transient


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
    check_model(model)
    tol, chosen = check_tol(tol), read_method(method)
    pins = read_pins(model, points, harmonics, steps)
    max_time = None if max_time is None else positive_number("max_time", max_time)
    require_damping(model)
    with progress_bar(progress, "find_orbit", bar_format="{desc} [{elapsed}]{postfix}") as bar:

        def report(text: str) -> None:
            bar.set_postfix_str(text, refresh=False)
            bar.update()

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
    report: Callable[[str], None],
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
    steps = 8 * repeat.period * transient.pace * min(1, (1e-6 / tol) ** 0.25)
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
    report: Callable[[str], None],
) -> Solution:
    """Simulate until Newton's method confirms the orbit that the motion approaches."""
    transient, failure, fading = Transient(model, start, pins.get("points")), "", False
    if isinstance(start, SteadyState):
        # Without a push, even an unstable state would stay where it is.
        transient.run.state = transient.run.state._replace(z=0.99 * transient.run.state.z)
    report("simulating")
    for record in transient.records(max_time):
        report(f"simulated to t = {transient.elapsed:.4g}")
        if transient.forcing is None and record.is_steady():
            raise ConvergenceError(
                f"The simulation settled to a steady state by t = {transient.elapsed:.4g}, so "
                "there is no orbit to find from this start. Try other parameters or another "
                "start, or pass this error's `best` to `find_steady_state`.",
                transient.trajectory(),
            )
        fading = record.is_fading()
        patient = transient.elapsed < min(16 * transient.first, 0.999 * (max_time or np.inf))
        if (repeat := record.repeat(transient.forcing, patient)) is None:
            continue
        # A clean record shows the resolution that the orbit needs, and each wrong one costs a
        # compilation, which takes far longer than another stretch.
        rough = max(repeat.mismatch, record.noise) > 2e-3
        if rough and patient and transient.elapsed < 8 * transient.first:
            continue
        guess = _first_guess(transient, record, repeat, pins, tol)
        report(f"solving with {guess.describe()}")
        try:
            orbit, _ = converge(guess)
        except ConvergenceError as error:
            failure = f" It nearly repeats after {repeat.period:.5g}, but from there: {error}"
            continue
        if orbit.period < 0.75 * repeat.period or _near(orbit, guess, record):
            return orbit.recast(orbit.resolution._replace(**pins))
    forced = "" if transient.forcing is None else " with a multiple of the forcing period"
    verdict = (
        f"The oscillation is still fading at t = {transient.elapsed:.4g}, probably to a steady "
        "state."
        if fading and transient.forcing is None
        else f"The simulation never repeats{forced} up to t = {transient.elapsed:.4g}. It may be "
        "quasi-periodic or chaotic, or still on its way."
    )
    raise ConvergenceError(
        f"{verdict}{failure} Try a larger `max_time`, another start, or `continue_branch` from "
        "other parameters. This error's `best` is the end of the simulation.",
        transient.trajectory(),
    )


def _near(orbit: Solution, guess: Solution, record: Record) -> bool:
    distance = np.linalg.norm(np.asarray(orbit.series) - np.asarray(guess.series))
    return bool(distance < 0.25 * record.swing + 1e-5 * record.size)
