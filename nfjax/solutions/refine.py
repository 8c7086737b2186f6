"""Raising the resolution of a solution until its error meets a tolerance."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._errors import ConvergenceError, positive_number
from ..models.field import forcing_period
from .accuracy import Errors, finer
from .grid import Resolution, check_size
from .newton import PRIMES, Root, Status, repeats
from .solution import assemble, recast
from .solve import Solution, explain
from .system import drive_scale

SMALLEST_TOL = 1e-12


def check_tol(tol: Any) -> float:
    if (tol := positive_number("tol", tol)) < SMALLEST_TOL:
        raise ValueError(
            f"tol = {tol:g} is out of reach: rounding limits it to about {SMALLEST_TOL:g}."
        )
    return tol


def converge(guess: Solution) -> tuple[Solution, Root]:
    """Newton's method, reducing an orbit that is traversed several times to its own period."""
    root, model, resolution = guess._newton(), guess.model, guess._resolution
    if root.status == Status.REPEATED:
        forced = forcing_period(model) is not None
        y, series = np.asarray(root.y), guess.coefficients
        period = guess._period if forced else np.exp(y[series.size])
        series = drive_scale(series) * y[: series.size].reshape(series.shape)
        times = int(PRIMES[np.argmax(repeats(series, guess._cycles if forced else None))])
        shorter = assemble(model, stride(series, times), period / times, resolution, guess._pinned)
        return converge(shorter)
    if not root.converged:
        raise ConvergenceError(explain(root))
    return assemble(model, root.series, root.period, resolution, guess._pinned), root


def stride(series: Any, times: int) -> np.ndarray:
    """Every `times`-th harmonic, padded with zeros to the same length."""
    series = np.asarray(series)
    pairs = series[..., 1:].reshape(*series.shape[:2], -1, 2)[:, :, times - 1 :: times]
    kept = np.concatenate([series[..., :1], pairs.reshape(*series.shape[:2], -1)], axis=-1)
    return np.pad(kept, ((0, 0), (0, 0), (0, series.shape[-1] - kept.shape[-1])))


def next_resolution(solution: Any, errors: Errors, tol: float) -> Resolution:
    """A finer resolution within the limits, or an error that says why there is none."""
    now, pinned = solution._resolution, solution._pinned
    reached = f"the error is {errors.total(pinned):.1e} with {now}"
    if not np.isfinite(errors.total()):
        raise ConvergenceError(
            f"The error cannot be estimated with {now}, because the Jacobian is singular. The "
            "parameters may lie on a bifurcation: move them slightly.",
            solution,
        )
    try:
        resolution = finer(solution.model, now, errors, tol, pinned)
        check_size(solution.model, resolution)
    except ValueError as limit:
        raise ConvergenceError(
            f"tol = {tol:g} is out of reach: {reached}, and {limit} Raise tol, or pin `points` or "
            "`harmonics`.",
            solution,
        ) from None
    return resolution


def refine(
    guess: Solution, tol: float, report: Callable[[str], None] = lambda text: None
) -> Solution:
    """Solve from `guess`, and refine what is not pinned until its error is below `tol`."""
    best, lowest, stalls = None, np.inf, 0
    while True:
        report(f"solving with {guess._resolution}")
        try:
            solution, root = converge(guess)
        except ConvergenceError as error:
            if best is None:
                raise
            raise ConvergenceError(
                f"A solution with {best._resolution} was lost with {guess._resolution}, so it may "
                f"belong to the coarser discretisation alone. {error}",
                best,
            ) from None
        errors = jax.device_get(solution._errors(root))
        error = errors.total(solution._pinned)
        if error <= tol:
            return solution
        stalls = stalls + 1 if lowest < 1e-9 and error > lowest / 2 else 0
        if stalls == 2:
            raise ConvergenceError(
                f"tol = {tol:g} is out of reach: rounding holds the error at {error:.1e}. Raise "
                "tol. The solution so far is this error's `best`.",
                solution,
            )
        best, lowest = solution, min(lowest, error)
        try:
            guess = recast(solution, solution.model, next_resolution(solution, errors, tol))
        except ConvergenceError as limit:
            message = f"{limit} The solution so far is this error's `best`."
            raise ConvergenceError(message, solution) from None
