"""Raising the resolution of a solution until its error meets a tolerance."""

import warnings
from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float

from .._arguments import positive_number
from .._errors import AccuracyWarning, ConvergenceError, SizeLimitError
from ..equations.accuracy import Errors, Lost
from ..equations.grid import Resolution, check_size
from ..equations.ladder import finer
from ..equations.local import drive_scale
from ..equations.newton import Root
from ..equations.status import PRIMES, Status, repeats
from ..equations.unknowns import unpack
from ..interface.field import forcing_period
from ..interface.scales import rotation_unit
from ..riccati.methods import ThreeTrajectories
from .results import wrap
from .solution import Solution

SMALLEST_TOL = 1e-12

# For each field of `Lost`, its cause and its cure.
_LOSSES = {
    "in_space": (
        "The model has a jump, a kink or a very narrow feature in x, which its samples place only "
        "roughly. Round it off over at least 1/4000 of a ring or 1/50 of a torus's side, as with "
        "tanh"
    ),
    "waveform": (
        "The forcing's waveform was cut off at 255 harmonics. Round off its edges, give it as "
        "samples"
    ),
    "kernels": (
        "A kernel was sampled from a function, and its gains are not exact. Smooth the function, "
        "give FourierKernel.from_function a smaller tol and more modes"
    ),
}


def check_tol(tol: object) -> float:
    if (tol := positive_number("tol", tol)) < SMALLEST_TOL:
        raise ValueError(
            f"tol = {tol:g} is out of reach: rounding limits it to about {SMALLEST_TOL:g}."
        )
    return tol


def explain_loss(lost: Lost, tol: float) -> str:
    """Why no resolution reaches `tol`, and what to do."""
    cause = max(Lost._fields, key=lambda name: float(getattr(lost, name)))
    return (
        f"tol = {tol:g} is out of reach, since sampling leaves an error of up to "
        f"{float(lost.total()):.1e}. {_LOSSES[cause]}, or raise tol to accept it."
    )


def misses_tol(errors: Errors, tol: float, pinned: tuple[str, ...]) -> bool:
    """Whether a refined solution falls short because of what sampling has lost."""
    return bool(errors.lost.total() + errors.total(pinned) > tol)


def warn_of_loss(solution: Solution, tol: float) -> None:
    """Tell the user of a refined solution if sampling has kept it from `tol`."""
    errors = solution.estimate()
    if misses_tol(errors, tol, solution.pinned):
        warnings.warn(explain_loss(errors.lost, tol), AccuracyWarning, stacklevel=3)


def converge(guess: Solution, method: ThreeTrajectories | None = None) -> tuple[Solution, Root]:
    """Newton's method, reducing an orbit that is traversed several times to its own period."""
    root, model = guess.newton(method), guess.model
    if int(root.status) == Status.REPEATED:
        forced = forcing_period(model) is not None
        found = unpack(root.y, model.domain.translations)
        period = guess.period if forced else np.exp(found.log_period)
        series = drive_scale(guess.series) * found.drive.reshape(guess.series.shape)
        times = int(PRIMES[np.argmax(repeats(series, guess.cycles if forced else None))])
        rotation = rotation_unit(model) * found.rotation
        return converge(guess.but(stride(series, times), period / times, rotation), method)
    if not root.converged:
        raise ConvergenceError(root.explain())
    return guess.but(root.series, root.period, root.rotation), root


def stride(
    series: Float[Array | np.ndarray, "drives modes terms"], times: int
) -> Float[np.ndarray, "drives modes terms"]:
    """Every `times`-th harmonic, padded with zeros to the same length."""
    series = np.asarray(series)
    pairs = series[..., 1:].reshape(*series.shape[:2], -1, 2)[:, :, times - 1 :: times]
    kept = np.concatenate([series[..., :1], pairs.reshape(*series.shape[:2], -1)], axis=-1)
    return np.pad(kept, ((0, 0), (0, 0), (0, series.shape[-1] - kept.shape[-1])))


def next_resolution(solution: Solution, errors: Errors, tol: float) -> Resolution:
    """A finer resolution within the limits, or an error that says why there is none."""
    now, pinned = solution.resolution, solution.pinned
    sizes = solution.describe()
    reached = f"the error is {errors.total(pinned):.1e} with {sizes}"
    if not np.isfinite(errors.whole()):
        raise ConvergenceError(
            f"The error cannot be estimated with {sizes}, because the Jacobian is singular or "
            "the linear solve has stalled. The parameters may lie on a bifurcation: move them "
            "slightly.",
            wrap(solution),
        )
    try:
        resolution = finer(solution.model, now, errors, errors.goal(tol), pinned)
        check_size(solution.model, resolution)
    except SizeLimitError as limit:
        raise ConvergenceError(
            f"tol = {tol:g} is out of reach: {reached}, and {limit} Raise tol, or pin `points` or "
            "`harmonics`.",
            wrap(solution),
        ) from None
    return resolution


def refine(
    guess: Solution,
    tol: float,
    report: Callable[[str], None] = lambda text: None,
    method: ThreeTrajectories | None = None,
) -> Solution:
    """Solve from `guess`, and refine what is not pinned until its error is below `tol`.

    If sampling has lost more than that, it stops where refining gains nothing more.
    """
    best, lowest, stalls = None, np.inf, 0
    while True:
        sizes = guess.describe()
        report(f"solving with {sizes}")
        try:
            solution, root = converge(guess, method)
        except ConvergenceError as error:
            if best is None:
                raise
            raise ConvergenceError(
                f"A solution with {best.describe()} was lost with {sizes}, "
                f"so it may belong to the coarser discretisation alone. {error}",
                wrap(best),
            ) from None
        errors = solution.errors(root)
        error = float(errors.total(solution.pinned))
        if error <= errors.goal(tol):
            solution.remember(errors)
            return solution
        stalls = stalls + 1 if lowest < 1e-9 and error > lowest / 2 else 0
        if stalls == 2:
            raise ConvergenceError(
                f"tol = {tol:g} is out of reach: rounding holds the error at {error:.1e}. Raise "
                "tol. The solution so far is this error's `best`.",
                wrap(solution),
            )
        best, lowest = solution, min(lowest, error)
        try:
            guess = solution.recast(next_resolution(solution, errors, tol))
        except ConvergenceError as limit:
            message = f"{limit} The solution so far is this error's `best`."
            raise ConvergenceError(message, wrap(solution)) from None
