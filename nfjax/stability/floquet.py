"""`floquet`: the spectrum, refined until it meets a tolerance and supports a verdict."""

import dataclasses
import functools
import warnings
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from threadpoolctl import ThreadpoolController

from .._errors import AccuracyWarning, ConvergenceError, positive_number, suggestion
from .._tracing import require_values
from ..models.sites import layout
from ..models.states import regrid
from ..solutions.accuracy import alias_shift
from ..solutions.refine import SMALLEST_TOL, refine
from ..solutions.solution import AbstractSolution, Orbit, assemble, recast, require_solution
from .dense import dense_roots
from .monodromy import default_terms, enough_terms, monodromy
from .roots import Reach, Roots
from .spectrum import Spectrum
from .stationary import Characteristic
from .trivial import Sorted, sort_roots


class Sizes(NamedTuple):
    """The resolution of a spectrum, which can be finer than that of its solution."""

    points: int
    terms: int

    @classmethod
    def of(cls, solution: AbstractSolution) -> "Sizes":
        return cls(solution.points, default_terms(solution) if isinstance(solution, Orbit) else 0)


class Analysis(NamedTuple):
    """A spectrum at one resolution, with its errors by what is to blame."""

    solution: AbstractSolution
    sizes: Sizes
    roots: Roots
    sorted: Sorted
    space_error: float
    # That of the solution itself, and of the time steps.
    time_error: float
    # The largest modulus of a multiplier that moves with the grid.
    stray: float = 0.0

    @property
    def error(self) -> float:
        return max(self.space_error, self.time_error, self.roots.roughness / 10, 1e-12)

    @property
    def certain(self) -> bool:
        margins = np.abs([*np.real(self.sorted.logs), np.log(self.roots.radius)])
        return bool(margins.min() > self.error and np.isfinite(self.sorted.trivial).all())

    def spectrum(self) -> Spectrum:
        period = float(self.solution.period) if isinstance(self.solution, Orbit) else None
        logs = (self.sorted.logs, self.roots.essential, self.sorted.trivial)
        discrete, essential, trivial = (part / (period or 1.0) for part in logs)
        facts = (self.roots.radius, period, self.error, self.certain, self.sizes.points)
        return Spectrum(discrete, essential, trivial, *facts)


_thread_pools = functools.cache(ThreadpoolController)


def _roots(
    solution: Any, sizes: Sizes, reach: Reach, shift: np.ndarray, like: Roots | None = None
) -> Roots:
    # The host's matrices are small. Threads gain little on them, and on a busy machine their
    # waiting for each other costs up to a factor of a hundred.
    with _thread_pools().limit(limits=1, user_api="blas"):
        if not isinstance(solution, Orbit):
            return Characteristic(solution, sizes.points, shift).roots(reach)
        found = monodromy(solution, sizes.points, shift, sizes.terms)
        return found.roots(reach, None if like is None else len(like.logs))


def glance(solution: AbstractSolution, sizes: Sizes, reach: Reach, error: float) -> Analysis:
    """One computation, whose error is judged by the trivial multipliers and the solution's."""
    roots = _roots(solution, sizes, reach, 0 * alias_shift(solution.model))
    ordered = sort_roots(solution, roots)
    time_error = max(ordered.time_error, 3 * error)
    return Analysis(solution, sizes, roots, ordered, ordered.space_error, time_error)


def match(first: np.ndarray, second: np.ndarray, periodic: bool) -> tuple[Any, Any, np.ndarray]:
    """Pair two sets of logarithms of multipliers, and give the distance within each pair."""
    if periodic:
        first, second = np.exp(first), np.exp(second)
    scale = np.maximum(1, np.minimum.outer(abs(first), abs(second))) if periodic else 1.0
    distances = abs(np.subtract.outer(first, second)) / scale
    rows, columns = linear_sum_assignment(distances)
    return rows, columns, distances[rows, columns]


def _measure(solution: AbstractSolution, sizes: Sizes, reach: Reach, error: float) -> Analysis:
    """The same, with the grid's error measured by computing again on a shifted grid."""
    first, shift = glance(solution, sizes, reach, error), alias_shift(solution.model)
    if not shift.any() or sizes.points == 1:
        return first
    other = sort_roots(
        solution, _roots(solution, sizes, Reach(shallow=reach.shallow), shift, first.roots)
    )
    rows, _, distances = match(first.sorted.logs, other.logs, isinstance(solution, Orbit))
    stray = np.exp(np.real(first.sorted.logs)[rows[distances > 1e-3]].max(initial=-np.inf))
    # Translation feels the grid far more than the rest. On a pinned grid it has no say, as long as
    # the grid explains it: then it moves as much when the grid does.
    swing = np.nan_to_num(abs(first.sorted.trivial - other.trivial), nan=np.inf).max(initial=0)
    excused = "points" in solution._pinned and first.space_error < 5 * swing + 10 * first.time_error
    moved = 0.0 if excused else first.space_error
    return first._replace(space_error=max(distances.max(initial=0), moved), stray=float(stray))


def _tighten(solution: Any, tol: float) -> tuple[Any, float]:
    """The solution refined as far towards `tol` as it goes, and its error."""
    if not (error := float(solution.error)) <= tol:
        try:
            solution = refine(solution, max(tol, SMALLEST_TOL))
        except ConvergenceError as failure:
            solution = solution if failure.best is None else failure.best
        error = float(solution.error)
    return solution, error


def _improve(
    now: Analysis, reach: Reach, tol: float, error: float
) -> tuple[Analysis, float] | None:
    """A better analysis and its solution's error, unless nothing more can be done."""
    solution, (points, terms), pinned = now.solution, now.sizes, now.solution._pinned
    free = "points" not in pinned and points > 1 and not layout(solution.model, 1).local
    free = free and bool(solution.model.domain.translations)
    if now.roots.roughness / 10 > max(tol, now.space_error) and "harmonics" not in pinned:
        sizes = Sizes(points, enough_terms(terms + 1))
        return _measure(solution, sizes, reach, error), error
    # The drive is a series, so the linearisation can use more points than the solution did.
    if free and max(now.space_error, now.time_error) > max(tol, 3 * error):
        finer = Sizes(solution.model.domain.check_points(2 * points), terms)
        better = _measure(solution, finer, reach, error)
        if better.error < 0.7 * now.error or now.error > 1e-2:
            return better, error
    if pinned and now.time_error <= max(tol, 3 * error):
        return None
    guess = recast(solution, solution.model, solution._resolution._replace(points=points))
    tighter, lower = _tighten(guess, error * np.clip(tol / now.error / 3, 1e-3, 0.1))
    if not lower < error / 2:
        return None
    return _measure(
        tighter, Sizes(tighter.points, max(terms, Sizes.of(tighter).terms)), reach, lower
    ), lower


def _beyond_strays(now: Analysis) -> Reach | None:
    """A circle outside the multipliers that even a fine grid sheds from the essential spectrum.

    They sink back only slowly as the grid is refined, and they have no bearing on stability.
    """
    solution, essential = now.solution, np.exp(np.real(now.roots.essential).max())
    fine = now.sizes.points**solution.model.domain.dim >= 1024 and "points" not in solution._pinned
    wider = 1.1 * now.stray
    if fine and isinstance(solution, Orbit) and now.roots.radius < wider < (1 + essential) / 2:
        return Reach(wider)
    return None


def analyse(
    solution: AbstractSolution,
    reach: Reach,
    tol: float,
    *,
    until_certain: bool = False,
    insist: bool = True,
    error: float | None = None,
) -> Analysis:
    """Refine what is not pinned until `tol` is met, or only `until_certain`.

    With `insist`, refine what is pinned too if the verdict needs it. `error` is the solution's,
    if it is known and good enough.
    """
    if error is None:
        solution, error = _tighten(solution, np.inf if until_certain else tol / 4)
    now = _measure(solution, Sizes.of(solution), reach, error)
    for _ in range(10):
        if now.error <= tol or (until_certain and now.certain):
            break
        if reach == Reach() and (wider := _beyond_strays(now)) is not None:
            reach = wider
            now = _measure(now.solution, now.sizes, reach, error)
            continue
        margin = np.abs([*np.real(now.sorted.logs), 0.1]).min()
        try:
            better = _improve(now, reach, max(tol, margin / 10) if until_certain else tol, error)
        except (ConvergenceError, ValueError):  # The latter is a size limit.
            break
        if better is None:
            break
        now, error = better
    if now.certain or not (insist and solution._pinned) or now.error <= tol:
        return now
    free = assemble(solution.model, solution.coefficients, solution._period, solution._resolution)
    return analyse(free, reach, tol, until_certain=True, error=error)


def _eigenfunctions(analysis: Analysis, points: int) -> np.ndarray:
    fields = []
    for log, state in zip(
        analysis.sorted.logs, analysis.roots.states[analysis.sorted.order], strict=True
    ):
        # Turn the vector so that its real part is largest. A real eigenvector becomes real.
        state = state * np.exp(-0.5j * np.angle(np.sum(state**2)))
        parts = state.imag if log.imag < 0 else state.real
        field = regrid(analysis.solution.model, parts[0] + 1j * parts[1], points)
        fields.append(field / (np.abs(field).max() or 1.0))
    model = analysis.solution.model
    return np.array(fields, complex).reshape(-1, model.n_populations, points**model.domain.dim)


def floquet(
    solution: AbstractSolution,
    *,
    radius: float | None = None,
    tol: float = 1e-5,
    eigenfunctions: bool = False,
    method: Literal["structured", "dense"] = "structured",
) -> Spectrum:
    """The stability of an orbit or a steady state.

    It finds the essential spectrum and every discrete multiplier outside a circle, counted by the
    argument principle. The parts of the resolution that are not pinned are refined until `tol` is
    met. Pinned parts are refined only if the verdict would be uncertain otherwise. If it stays
    uncertain, the result says so and an `AccuracyWarning` is given.

    Args:
        solution: An `Orbit` or a `SteadyState`.
        radius: The circle, between the essential spectrum and 1. By default it is slightly larger
            than the essential spectrum.
        tol: The error to aim for in the multipliers. The result's `error` is the one reached.
        eigenfunctions: Whether the result includes them.
        method: `"dense"` takes all eigenvalues of the discretised field on the solution's own
            grid. It costs N³ and handles no delay.
    """
    require_solution(solution, "floquet")
    require_values("floquet", solution, "For the derivative of a multiplier, use `multiplier`.")
    tol = positive_number("tol", tol)
    reach = Reach(None if radius is None else positive_number("radius", radius))
    if method == "structured":
        analysis = analyse(solution, reach, tol)
    elif method == "dense":
        roots = dense_roots(solution, reach)
        ordered = sort_roots(solution, roots)
        time_error = max(ordered.time_error, 3 * float(solution.error))
        analysis = Analysis(
            solution, Sizes.of(solution), roots, ordered, ordered.space_error, time_error
        )
    else:
        raise ValueError(
            f"Unknown method {method!r}. {suggestion(method, ['structured', 'dense'])}"
        )
    if not analysis.certain:
        warnings.warn(
            f"The stability is uncertain: the multipliers have an error of {analysis.error:.1e}, "
            "which could put one on the other side of the unit circle. The solution may be at a "
            "bifurcation; otherwise try a smaller tol.",
            AccuracyWarning,
            stacklevel=2,
        )
    spectrum = analysis.spectrum()
    if not eigenfunctions:
        return spectrum
    return dataclasses.replace(spectrum, eigenfunctions=_eigenfunctions(analysis, solution.points))
