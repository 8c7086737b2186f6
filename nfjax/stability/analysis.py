"""A spectrum at one resolution, with its errors and its verdict."""

import math
import sys
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..equations.accuracy import alias_shift
from ..solutions.solution import Solution
from .problem import Eigenproblem, Sizes
from .roots import TINY, Logs, PerRoot, Roots, SearchRegion
from .solvers import SOLVERS, Kinds, RootFinder
from .spectrum import Spectrum
from .trivial import Classified, classify_roots

# A multiplier is typically up to this many times as sensitive as the solution.
USUAL_CONDITION = 3.0
# The time steps' error is estimated to leading order. It also mixes the variables, so it can move
# a multiplier further than its condition says. Twice as far has been measured.
_STEP_SAFETY = 3.0
# Rounding leaves every multiplier at least this error.
_LEAST_ERROR = 1e-12
# A multiplier that moves by more than this when the grid does is spurious: it belongs to the grid.
_SPURIOUS = 1e-3
# The grid explains a translation's distance from 1 if that is within these multiples of how far
# it moves with the grid, and of the error in time.
_SWINGS = 5
_TIME_ERRORS = 10


class Analysis(NamedTuple):
    """The roots of one search, with their errors by what is to blame."""

    solution: Solution
    # It can search the same problem again, at less cost.
    finder: RootFinder
    roots: Roots
    classified: Classified
    space_error: float
    # The error of the solution itself, and of the time steps.
    time_error: float
    # Whether only the multipliers near the boundary are of interest.
    shallow: bool
    # The largest modulus of a multiplier that moves with the grid.
    spurious: float = 0.0

    @property
    def sizes(self) -> Sizes:
        return self.finder.problem.sizes

    @property
    def margin(self) -> float:
        """How far the logarithms, and the edge of the search, keep from the boundary."""
        return float(np.abs(np.append(np.real(self.classified.logs), self.roots.edge)).min())

    @property
    def rounding(self) -> PerRoot:
        return self.roots.rounding[self.classified.order]

    @property
    def _shared_error(self) -> float:
        """The error of a well-conditioned multiplier. Unseen waves make any verdict uncertain."""
        unseen = max(1.0, self.margin) if self.roots.points_needed else 0.0
        return max(self.space_error, self.time_error, self.roots.time_error, unseen, _LEAST_ERROR)

    @property
    def _step_errors(self) -> PerRoot:
        """What the time steps of the linearised flow add to the error of each multiplier."""
        estimates = self.roots.time_errors[self.classified.order]
        return _STEP_SAFETY * estimates * self.classified.conditions

    @property
    def step_error(self) -> float:
        """The most that shorter time steps could remove."""
        # In a moving frame the steps carry the pattern, so they spoil its translation.
        in_frame = self.classified.space_error if self.solution.moves else 0.0
        return max(self.worst(self._step_errors), self.roots.time_error, in_frame)

    @property
    def errors(self) -> PerRoot:
        """The error of each multiplier, as its condition magnifies it."""
        magnified = self.time_error * self.classified.conditions / USUAL_CONDITION
        return np.maximum(magnified + self.rounding, self._shared_error) + self._step_errors

    def _at_boundary(self, errors: PerRoot) -> float:
        """The largest ratio of a multiplier's error to its own margin, times the least margin.

        It exceeds the least margin just when some multiplier could lie on the other side.
        """
        margins = np.maximum(abs(np.real(self.classified.logs)), TINY)
        return float((errors * (max(self.margin, TINY) / margins)).max(initial=0))

    def worst(self, errors: PerRoot) -> float:
        """The largest of these errors among the multipliers of interest."""
        return self._at_boundary(errors) if self.shallow else float(errors.max(initial=0))

    @property
    def error(self) -> float:
        return max(self.worst(self.errors), self._shared_error)

    @property
    def certain(self) -> bool:
        """Whether every multiplier is further from the boundary than its error."""
        clear = self.margin > max(self._at_boundary(self.errors), self._shared_error)
        return bool(clear and np.isfinite(self.classified.trivial).all())

    def spectrum(self) -> Spectrum:
        """The result that a user gets."""
        unit = self.roots.unit
        periodic = self.solution.periodic
        cutoff = self.roots.edge / unit
        return Spectrum(
            exponents=self.classified.logs / unit,
            essential_exponents=self.roots.essential / unit,
            trivial_exponents=self.classified.trivial / unit,
            radius=max(math.exp(self.roots.edge if periodic else cutoff), sys.float_info.min),
            period=unit if periodic else None,
            error=self.error if periodic else self.error / unit,
            certain=self.certain,
            points=self.sizes.points,
            cutoff=cutoff,
            _grid=self.solution.model.domain.describe(self.sizes.points),
        )


def analyse_once(
    solution: Solution, sizes: Sizes, region: SearchRegion, error: float, solvers: Kinds = SOLVERS
) -> Analysis:
    """One search, whose error is judged by the trivial multipliers and the solution's `error`."""
    problem = Eigenproblem.of(solution, sizes)
    if problem.layout.modes != solution.layout.modes:
        # The solution must have the modes of the eigenfunctions that it is compared with.
        solution = solution.recast(problem.solution.resolution)
    return search(solution, RootFinder(problem, solvers), region, error)


def search(solution: Solution, finder: RootFinder, region: SearchRegion, error: float) -> Analysis:
    """`analyse_once` for a problem that has been set up already."""
    roots = finder.roots(region)
    classified = classify_roots(solution, roots, region.critical)
    return Analysis(
        solution=solution,
        finder=finder,
        roots=roots,
        classified=classified,
        space_error=max(classified.space_error, roots.space_error or 0.0),
        time_error=max(classified.time_error, USUAL_CONDITION * error),
        shallow=region.shallow,
    )


def alias_risk(analysis: Analysis) -> float:
    """How far the grid may move an exponent that lies on the boundary, estimated at no cost.

    A point answers exp(λt) as 1/(λ − μ). If μ changes by δ from one point to the next, a sum of
    that over the grid is off by about exp(−2π |λ − μ|/δ). A solution's own error shows this for
    λ = 0 only, and with weak damping it is far larger at the frequencies of the essential spectrum.
    """
    solution = analysis.solution
    points = analysis.sizes.points
    dim = solution.model.domain.translations
    is_known = analysis.roots.space_error is not None
    if not dim or points == 1 or is_known or "points" in solution.pinned:
        return 0.0

    def place(logs: Logs) -> np.ndarray:
        return np.exp(logs) if solution.periodic else logs

    poles = place(analysis.roots.essential).reshape(-1, *(points,) * dim)
    changes = [abs(poles - np.roll(poles, 1, axis)) for axis in range(1, dim + 1)]
    spacing = np.maximum(np.max(changes, axis=0), TINY)
    crossings = place(1j * np.imag(analysis.classified.logs))
    distances = (float((abs(poles - crossing) / spacing).min()) for crossing in crossings)
    return math.exp(-2 * np.pi * min(distances, default=np.inf))


def _match(first: Logs, second: Logs, periodic: bool) -> tuple[np.ndarray, PerRoot]:
    """Pair two sets of roots. It gives those of the first that have a partner, and how far off."""
    scale = 1.0
    if periodic:
        first = np.exp(first)
        second = np.exp(second)
        scale = np.maximum(1, np.minimum.outer(abs(first), abs(second)))
    distances = abs(np.subtract.outer(first, second)) / scale
    rows, columns = linear_sum_assignment(distances)
    return rows, distances[rows, columns]


def with_measured_grid(analysis: Analysis, region: SearchRegion) -> Analysis:
    """The analysis with the grid's error measured, by solving again on a shifted grid."""
    solution = analysis.solution
    first = analysis.classified
    shift = alias_shift(solution.model)
    if not shift.any() or analysis.sizes.points == 1 or analysis.roots.space_error is not None:
        return analysis
    shifted = analysis.finder.on_shifted_grid(region, shift)
    second = classify_roots(solution, shifted, region.critical)
    matched, distances = _match(first.logs, second.logs, solution.periodic)
    spurious = np.exp(np.real(first.logs)[matched[distances > _SPURIOUS]].max(initial=-np.inf))

    # A translation feels the grid far more than the rest. On a pinned grid it has no say, as long
    # as the grid explains its distance from 1: then it moves as much when the grid does.
    swing = np.nan_to_num(abs(first.trivial - second.trivial), nan=np.inf).max(initial=0)
    explained = analysis.space_error < _SWINGS * swing + _TIME_ERRORS * analysis.time_error
    from_translations = 0.0 if explained and "points" in solution.pinned else analysis.space_error
    return analysis._replace(
        space_error=max(distances.max(initial=0), from_translations), spurious=float(spurious)
    )
