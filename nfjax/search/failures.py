"""What a search says when its simulation has led to no orbit, or to no torus."""

from .._errors import ConvergenceError
from .motion import Motion
from .recurrence import MAX_CYCLES, Record, Repeat
from .transient import Transient

# A record that repeats to within this share of its swing shows its orbit clearly.
CLEAN = 2e-3


def settled_error(transient: Transient, sought: str) -> ConvergenceError:
    return ConvergenceError(
        f"The simulation settled to a steady state by t = {transient.elapsed:.4g}, so "
        f"this start leads to no {sought}. Try other parameters or another start, or pass this "
        "error's `best` to `find_steady_state`. If that state is unstable, as it can be "
        f"when the start has a symmetry, `find_{sought}` pushes off from it.",
        transient.trajectory(),
    )


def locked_error(
    transient: Transient, period: float, ratio: tuple[int, int] | None
) -> ConvergenceError:
    """The error for periodic motion, whose two strongest frequencies may be in a `ratio`."""
    locked = "" if ratio is None else f" Its frequencies are locked {ratio[0]}:{ratio[1]}."
    return ConvergenceError(
        f"The simulation settled to periodic motion, with the period {period:.6g}, so this start "
        f"leads to no torus.{locked} Pass this error's `best` to `find_orbit`.",
        transient.trajectory(),
    )


def no_torus_error(
    transient: Transient, record: Record, ratio: tuple[int, int] | None, failure: str
) -> ConvergenceError:
    """The error for a simulation that has ended. `failure` is that of Newton's method, if any."""
    if failure:
        verdict = f"{failure} The torus may be about to lock or to break up."
    elif ratio is not None:
        verdict = f"Its frequencies look locked {ratio[0]}:{ratio[1]}, which `find_orbit` can tell."
    elif record.is_growing() or record.is_fading():
        verdict = "The size of its oscillation is still changing."
    elif record.comes_back():
        verdict = (
            "It keeps coming close to its past, but no two frequencies account for its spectrum. "
            "It may be locking slowly, or have a third frequency."
        )
    else:
        verdict = (
            "No two frequencies account for its spectrum. It may be chaotic, which "
            "`lyapunov_exponents` can tell."
        )
    return ConvergenceError(
        f"The simulation has shown no torus up to t = {transient.elapsed:.4g}. {verdict} Try a "
        "larger `max_time`, another start, or `continue_branch` from other parameters. This "
        "error's `best` is the end of the simulation.",
        transient.trajectory(),
    )


def describe(
    transient: Transient,
    record: Record,
    motion: Motion | None,
    repeat: Repeat | None,
    pins: dict[str, int],
) -> str:
    """Say what the last stretch of a simulation shows, when no orbit has been confirmed."""
    is_forced = transient.forcing_period is not None
    if record.is_fading() and not is_forced:
        return (
            f"The oscillation is still fading at t = {transient.elapsed:.4g}, probably to a steady "
            "state."
        )
    if repeat is not None and repeat.mismatch < CLEAN:
        verdict = f"The simulation repeats, to within {repeat.mismatch:.0e} of its swing."
        if "harmonics" in pins:
            verdict += " The pinned resolution may be too coarse for it: raise it, or leave it out."
        return verdict
    lags_tried = ""
    if is_forced:
        lags_tried = f" with a multiple of the forcing period (at most {MAX_CYCLES})"
    if motion is not None:
        lags_tried += ", even after a shift,"
    return (
        f"The simulation never repeats{lags_tried} up to t = {transient.elapsed:.4g}. "
        f"{_looks_like(record, motion)}"
    )


def _looks_like(record: Record, motion: Motion | None) -> str:
    """What kind of motion a record shows that does not repeat, and which call suits that."""
    shape = record if motion is None else motion.powers
    if motion is not None and (motion.is_nearly_wave() or shape.is_fading()):
        return (
            "It looks like a pattern that moves and settles to a constant shape, which "
            "`find_steady_state` with moving=True finds."
        )
    if shape.is_growing() or shape.is_fading():
        return "The size of its oscillation is still changing, so it may be on its way to an orbit."
    if shape.comes_back():
        return (
            "It looks quasi-periodic: it keeps coming close to its past, with two or more "
            "frequencies. That is no orbit. `find_torus` finds it if they are two."
        )
    return (
        "It looks chaotic: it does not come close to its past again. That is no orbit. Follow "
        "it with `simulate`, and measure it with `lyapunov_exponents`."
    )
