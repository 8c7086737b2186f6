"""`find_orbit`: from a rough start to a periodic orbit of stated accuracy."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from .._display import progress_bar
from .._errors import ConvergenceError, positive_number, whole_number
from .._tracing import require_values
from ..models.field import AbstractField, forcing_period
from ..models.probe import check_model, default_points
from ..models.sites import check_points, layout
from ..simulation.run import check_compatible
from .accuracy import fewest_steps, harmonics_for, rung
from .grid import MAX_HARMONICS, MAX_STEPS, MAX_UNKNOWNS, Resolution, check_size
from .recurrence import Record, Repeat
from .refine import check_tol, converge, refine
from .solution import AbstractSolution, Orbit, SteadyState, assemble, recast, require_solution
from .solve import alike, solve
from .watch import Watch


def find_orbit(
    model: AbstractField,
    start: Any,
    *,
    tol: float = 1e-6,
    points: int | None = None,
    harmonics: int | None = None,
    steps: int | None = None,
    max_time: float | None = None,
    progress: bool = True,
) -> Orbit:
    """Find the periodic orbit that a start leads to.

    It simulates until the motion repeats, solves by Newton's method, and refines the resolution
    until the estimated error is below `tol`.

    Args:
        model: Any model.
        start: An initial state (a number, an array or a function of x), a `Trajectory` to carry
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

    Raises:
        ConvergenceError: If the motion settles to a steady state or never repeats, if Newton's
            method fails, or if `tol` is out of reach. Its `best` holds the work so far.
    """
    require_values("find_orbit", (model, start), "Find the orbit first, then transform `solve`.")
    check_model(model)
    tol = check_tol(tol)
    pins = read_pins(model, points, harmonics, steps)
    max_time = None if max_time is None else positive_number("max_time", max_time)
    with progress_bar(progress, "find_orbit", bar_format="{desc} [{elapsed}]{postfix}") as bar:

        def report(text: str) -> None:
            bar.set_postfix_str(text, refresh=False)
            bar.update()

        if not isinstance(start, Orbit):
            return refine(_settle(model, start, pins, tol, max_time, report), tol, report)
        require_solution(start, "find_orbit")
        try:
            guess, _ = converge(adopt(model, start, pins))
        except ConvergenceError as failure:
            try:
                guess = _settle(model, start, pins, tol, max_time, report)
            except ConvergenceError as error:
                raise ConvergenceError(
                    f"From the orbit given: {failure} From a simulation: {error}", error.best
                ) from None
        return refine(guess, tol, report)


def read_pins(model: AbstractField, points: Any, harmonics: Any, steps: Any) -> dict[str, int]:
    """The parts of the resolution that the user has fixed, checked against the limits."""
    pins = {}
    if points is not None:
        pins["points"] = check_points(model, points)
    if harmonics is not None:
        pins["harmonics"] = whole_number("harmonics", harmonics, 1, MAX_HARMONICS)
    if steps is not None:
        if harmonics is None:
            raise ValueError("To pin `steps`, pin `harmonics` too.")
        pins["steps"] = whole_number("steps", steps, 2 * pins["harmonics"] + 2, MAX_STEPS)
    if pins:
        harmonics = pins.get("harmonics", 0)
        least = Resolution(default_points(model), harmonics, harmonics and fewest_steps(harmonics))
        check_size(model, least._replace(**pins))
    return pins


def adopt(model: AbstractField, solution: AbstractSolution, pins: dict[str, int]) -> Any:
    """A solution as a guess for `model`, with the given parts of its resolution pinned."""
    check_compatible(model, solution.model)
    if alike(model, solution.model) and not eqx.tree_equal(model, solution.model):
        # Walking from the solution's own model reaches further than a plain Newton iteration.
        walked = solve(model, solution, throw=False)
        solution = walked if walked.converged else solution
    points, harmonics, steps = solution._resolution
    if points == 1 or layout(model, 1).modes != layout(solution.model, 1).modes:
        points = max(points, default_points(model))
    if not steps:
        pins = {name: size for name, size in pins.items() if name == "points"}
    elif "harmonics" in pins:
        steps = fewest_steps(pins["harmonics"], steps)
    elif steps < 4 * harmonics:
        steps = fewest_steps(harmonics)
    resolution = Resolution(points, harmonics, steps)._replace(**pins)
    check_size(model, resolution)
    guess, forcing = recast(solution, model, resolution), forcing_period(model)
    period = guess._period
    if forcing is not None and forcing_period(solution.model) is not None:
        period = solution._cycles * forcing
    return assemble(model, guess.coefficients, period, resolution, tuple(pins))


def _first_guess(
    watch: Watch, record: Record, repeat: Repeat, pins: dict[str, int], tol: float
) -> Orbit:
    sizes = layout(watch.model, watch.points)
    visible = int(np.clip(repeat.period / (record.ts[1] - record.ts[0]) / 2, 16, MAX_HARMONICS))
    power = np.sum(record.series(repeat.period, visible, watch.forcing)[..., 1:] ** 2, axis=(0, 1))
    tails = np.sqrt(np.append(np.cumsum(power[::-1])[::-2], 0)) / record.size
    # Below this floor the spectrum shows the transient and the sampling, not the orbit.
    floor = max(1e-6, 1e-3 * repeat.mismatch * record.swing / record.size)
    harmonics = harmonics_for(tails, min(max(tol / 4, floor), 1e-3))
    most = max(MAX_UNKNOWNS // (sizes.drives * sizes.size) // 3, 1)
    steps = 8 * repeat.period * watch.pace * min(1, (1e-6 / tol) ** 0.25)
    needed = min(harmonics, most, MAX_HARMONICS), min(steps, MAX_STEPS)
    resolution = rung(watch.model, watch.points, *needed, pins)
    check_size(watch.model, resolution)
    series = record.series(repeat.period, resolution.harmonics, watch.forcing)
    return assemble(watch.model, series, repeat.period, resolution, tuple(pins))


def _settle(
    model: AbstractField,
    start: Any,
    pins: dict[str, int],
    tol: float,
    max_time: float | None,
    report: Callable[[str], None],
) -> Orbit:
    """Simulate until Newton's method confirms the orbit that the motion approaches."""
    watch, failure, fading = Watch(model, start, pins.get("points")), "", False
    if isinstance(start, SteadyState):
        # Without a push, even an unstable state would stay where it is.
        watch.run.state = watch.run.state._replace(z=0.99 * watch.run.state.z)
    report("simulating")
    for record in watch.records(max_time):
        report(f"simulated to t = {watch.elapsed:.4g}")
        if watch.forcing is None and record.is_steady():
            raise ConvergenceError(
                f"The simulation settled to a steady state by t = {watch.elapsed:.4g}, so there is "
                "no orbit to find from this start. Try other parameters or another start, or "
                "pass this error's `best` to `find_steady_state`.",
                watch.trajectory(),
            )
        fading = record.is_fading()
        patient = watch.elapsed < min(16 * watch.first, 0.999 * (max_time or np.inf))
        if (repeat := record.repeat(watch.forcing, patient)) is None:
            continue
        # A clean record shows the resolution that the orbit needs, and each wrong one costs a
        # compilation, which takes far longer than another stretch.
        rough = max(repeat.mismatch, record.noise) > 2e-3
        if rough and patient and watch.elapsed < 8 * watch.first:
            continue
        guess = _first_guess(watch, record, repeat, pins, tol)
        report(f"solving with {guess._resolution}")
        try:
            orbit, _ = converge(guess)
        except ConvergenceError as error:
            failure = f" It nearly repeats after {repeat.period:.5g}, but from there: {error}"
            continue
        if orbit.period < 0.75 * repeat.period or _near(orbit, guess, record):
            return orbit
    forced = "" if watch.forcing is None else " with a multiple of the forcing period"
    verdict = (
        f"The oscillation is still fading at t = {watch.elapsed:.4g}, probably to a steady state."
        if fading and watch.forcing is None
        else f"The simulation never repeats{forced} up to t = {watch.elapsed:.4g}. It may be "
        "quasi-periodic or chaotic, or still on its way."
    )
    raise ConvergenceError(
        f"{verdict}{failure} Try a larger `max_time`, another start, or `continue_branch` from "
        "other parameters. This error's `best` is the end of the simulation.",
        watch.trajectory(),
    )


def _near(orbit: Orbit, guess: Orbit, record: Record) -> bool:
    distance = np.linalg.norm(np.asarray(orbit.coefficients) - np.asarray(guess.coefficients))
    return bool(distance < 0.25 * record.swing + 1e-5 * record.size)
