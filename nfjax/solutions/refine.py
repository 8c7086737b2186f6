"""Raising the resolution of a solution until its error meets a tolerance."""

import warnings
from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float

from .._arguments import positive_number
from .._errors import AccuracyWarning, ConvergenceError, SizeLimitError
from ..equations.accuracy import Errors, Lost
from ..equations.ladder import finer
from ..equations.local import drive_scale
from ..equations.newton import Root
from ..equations.resolution import Resolution, check_size
from ..equations.status import PRIMES, Status, repeats
from ..equations.unknowns import unpack
from ..interface.field import forcing_period
from ..riccati.methods import ThreeTrajectories
from .results import wrap
from .solution import Solution

# Rounding keeps the error estimate from falling much below this.
SMALLEST_TOL = 1e-12
# Below this error, a refinement that does not halve the error may have been stopped by rounding.
_NEAR_ROUNDING = 1e-9
# One such refinement can be chance, as when it has raised only one part of the resolution.
_MOST_STALLS = 2

# For each field of `Lost`, its cause and its cure.
_LOSSES = {
    "in_space": (
        "The model has a jump, a kink or a very narrow feature in x, which its samples place only "
        "roughly. Round it off over at least 1/4000 of a ring or 1/50 of a torus's side, as with "
        "tanh"
    ),
    "waveform": (
        "The forcing's waveform was cut off at 255 harmonics, as a train of pulses is too. Round "
        "off its edges, give it as samples"
    ),
    "kernels": (
        "A kernel was sampled from a function, and its gains are not exact. Smooth the function, "
        "give FourierKernel.from_function a smaller tol and more modes"
    ),
}


def check_tol(tol: object) -> float:
    """A user's tolerance as a float, if it is within reach."""
    tol = positive_number("tol", tol)
    if tol < SMALLEST_TOL:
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


class Drifts(ConvergenceError):
    """There is no such solution at rest, but there may be one in a frame that moves."""


def failure_of(root: Root) -> ConvergenceError:
    """The error for a root that has not converged."""
    return (Drifts if int(root.status) == Status.DRIFTS else ConvergenceError)(root.explain())


def converge(guess: Solution, method: ThreeTrajectories | None = None) -> tuple[Solution, Root]:
    """Solve by Newton's method at the guess's resolution, or raise a `ConvergenceError`.

    An orbit that is traversed several times is reduced to its own period.
    """
    root = guess.newton(method)
    if int(root.status) == Status.REPEATED:
        return converge(_one_repetition(guess, root), method)
    if not root.converged:
        raise failure_of(root)
    return guess.but(root.series, root.period, root.frame), root


def _one_repetition(guess: Solution, root: Root) -> Solution:
    """The shorter orbit that Newton's method has found several times over, from `guess`."""
    model = guess.model
    forced = forcing_period(model, guess.frame.angle) is not None
    # The root's own series is NaN, so this reads the last iterate, in the units of `pose`.
    unknowns = unpack(root.y, model.domain.translations)
    period = guess.period if forced else np.exp(unknowns.log_period)
    series = drive_scale(guess.series) * unknowns.drive.reshape(guess.series.shape)
    frame = guess.problem().system(guess.grid()).frame(unknowns)
    times = int(PRIMES[np.argmax(repeats(series, guess.cycles if forced else None))])
    return guess.but(stride(series, times), period / times, frame)


def stride(
    series: Float[Array | np.ndarray, "drives modes terms"], times: int
) -> Float[np.ndarray, "drives modes terms"]:
    """The series of one repetition of a drive that repeats `times` times in its period.

    That is every `times`-th harmonic. It is padded with zeros to the same length.
    """
    series = np.asarray(series)
    drives, modes, terms = series.shape
    # Each harmonic has a cosine and a sine.
    pairs = series[..., 1:].reshape(drives, modes, -1, 2)
    multiples = pairs[:, :, times - 1 :: times].reshape(drives, modes, -1)
    kept = np.concatenate([series[..., :1], multiples], axis=-1)
    return np.pad(kept, ((0, 0), (0, 0), (0, terms - kept.shape[-1])))


def next_resolution(solution: Solution, errors: Errors, tol: float) -> Resolution:
    """A finer resolution within the limits. If there is none, a `ConvergenceError` says why."""
    pinned = solution.pinned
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
        model = solution.framed().model if solution.moves else solution.model
        resolution = finer(model, solution.resolution, errors, errors.goal(tol), pinned)
        check_size(model, resolution, solution.moves)
    except SizeLimitError as limit:
        raise ConvergenceError(
            f"tol = {tol:g} is out of reach: {reached}, and {limit} Raise tol, or pin `points` or "
            "`harmonics`.",
            wrap(solution),
        ) from None
    return resolution


def _solve_and_estimate(
    guess: Solution, coarser: Solution | None, method: ThreeTrajectories | None
) -> tuple[Solution, Errors]:
    """Solve at the guess's resolution, and estimate the errors there.

    `coarser` is the solution that the guess was made from, if this is a refinement.
    """
    # Only a solution by Magnus steps counts as solved, since that is what other callers need.
    known = guess.errors_if_solved() if method is None else None
    if known is not None:
        return guess, known
    try:
        solution, root = converge(guess, method)
    except ConvergenceError as error:
        if coarser is None:
            raise
        raise type(error)(
            f"A solution with {coarser.describe()} was lost with {guess.describe()}, "
            f"so it may belong to the coarser discretisation alone. {error}",
            wrap(coarser),
        ) from None
    errors = solution.errors(root)
    solution.remember(errors, solved=method is None)
    return solution, errors


def refine(
    guess: Solution,
    tol: float,
    report: Callable[[str], None] = lambda text: None,
    method: ThreeTrajectories | None = None,
) -> Solution:
    """Solve from `guess`, and refine what is not pinned until its error is below `tol`.

    If sampling has lost more than that, it stops where refining gains nothing more. A guess that is
    a solution, and whose errors are known, is not solved again at its own resolution.
    """
    coarser = None
    lowest_error = np.inf
    stalls = 0
    while True:
        report(f"solving with {guess.describe()}")
        solution, errors = _solve_and_estimate(guess, coarser, method)
        error = float(errors.total(solution.pinned))
        if error <= errors.goal(tol):
            return solution
        has_stalled = lowest_error < _NEAR_ROUNDING and error > lowest_error / 2
        stalls = stalls + 1 if has_stalled else 0
        if stalls == _MOST_STALLS:
            raise ConvergenceError(
                f"tol = {tol:g} is out of reach: rounding holds the error at {error:.1e}. Raise "
                "tol. The solution so far is this error's `best`.",
                wrap(solution),
            )
        coarser = solution
        lowest_error = min(lowest_error, error)
        try:
            guess = solution.recast(next_resolution(solution, errors, tol))
        except ConvergenceError as limit:
            message = f"{limit} The solution so far is this error's `best`."
            raise ConvergenceError(message, wrap(solution)) from None
