"""The problem of a spectrum, and the interface of the solvers that take it."""

import abc
import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._fourier import tails
from .._records import cached
from ..equations.ladder import round_up
from ..interface.field import AbstractField
from ..interface.layout import Layout
from ..interface.links import Link, filter_decays, links_of, time_constants
from ..solutions.solution import Solution
from .roots import Roots, SearchRegion

# The largest matrix whose eigenvalues are all taken, which takes some minutes.
MAX_MATRIX = 4200
# The most Runge-Kutta steps that carry a perturbation through one period.
MAX_FLOW_STEPS = 2**18
# What it costs to compile a solver's kernels, in rough nanoseconds.
COMPILATION_COST = 5e8

# Fewer polynomials than this would save little, and each number of them costs a compilation.
_FEWEST_TERMS = 48
# A harmonic needs π polynomials. The last harmonics are faint, so a little less will do.
_TERMS_A_HARMONIC = 2.5
# Harmonics that hold less than this share of the drive need no polynomials.
_NEGLIGIBLE = 1e-6


def matrix_cost(size: float) -> float:
    """Rough nanoseconds for all the eigenvalues of a matrix."""
    return 2.5 * size**3


def enough_terms(needed: float) -> int:
    """The next of 48, 64, 96, 128, 192, ... polynomials."""
    return round_up(max(needed, _FEWEST_TERMS))


def _default_terms(orbit: Solution) -> int:
    """The number of polynomials in time that an orbit's perturbations start with."""
    harmonics = orbit.resolution.harmonics
    if "harmonics" in orbit.pinned:
        return enough_terms(_TERMS_A_HARMONIC * harmonics + 16)
    # The ladder can give an orbit far more harmonics than it uses.
    series = np.asarray(orbit.series)
    used = np.sum(tails(series) > _NEGLIGIBLE * np.linalg.norm(series))
    return enough_terms(max(_TERMS_A_HARMONIC * used + 4, 2 * harmonics))


class Sizes(NamedTuple):
    """The resolution of a spectrum, which can be finer than that of its solution."""

    points: int
    # The number of polynomials in time. A steady state has none.
    terms: int
    # How often the usual Runge-Kutta step is halved.
    halvings: int = 0
    # Whether the polynomials get the orbit's own number of steps, and not twice as many.
    rough: bool = False

    @classmethod
    def of(cls, solution: Solution) -> "Sizes":
        terms = _default_terms(solution) if solution.periodic else 0
        return cls(points=solution.points, terms=terms)

    def finer_in_time(self) -> "Sizes":
        terms = enough_terms(self.terms + 1) if self.terms else 0
        return Sizes(points=self.points, terms=terms, halvings=self.halvings + 1)


def is_finite(solution: Solution) -> bool:
    """Whether it is a network or a neural mass, and stands for no continuum of points."""
    return solution.points == 1 or not solution.model.domain.translations


@dataclasses.dataclass(frozen=True, eq=False)
class Eigenproblem:
    """A solution to be linearised on one grid, with the facts that all solvers share.

    Attributes:
        solution: The solution on that grid, with any turning frame built into its model.
        sizes: The resolution.
        shift: How far the grid is moved, in cells.
    """

    solution: Solution
    sizes: Sizes
    shift: Float[np.ndarray, " dim"]

    @classmethod
    def of(cls, solution: Solution, sizes: Sizes) -> "Eigenproblem":
        # The drive is a series, so it can be linearised on any grid.
        on_grid = solution.recast(solution.resolution._replace(points=sizes.points))
        return cls(on_grid.framed(), sizes, np.zeros(solution.model.domain.dim))

    @property
    def model(self) -> AbstractField:
        return self.solution.model

    @property
    def periodic(self) -> bool:
        return self.solution.periodic

    @property
    def count(self) -> int:
        """The number of points in all."""
        return self.sizes.points**self.model.domain.dim

    @cached
    def layout(self) -> Layout:
        return self.solution.layout

    @property
    def states(self) -> int:
        """The real numbers in a perturbation of z and of the filters, without its past."""
        return 2 * self.model.n_populations * self.count + self.layout.stages * self.layout.size

    @cached
    def links(self) -> list[Link]:
        """The connections, without the matrices of their kernels."""
        return links_of(self.model, waves=self.layout.modes)

    def links_with_matrices(self) -> list[Link]:
        return links_of(self.model, self.sizes.points)

    @property
    def lag(self) -> float:
        """The longest delay."""
        return max(link.lag for link in self.links)

    @property
    def essential_decays(self) -> Float[np.ndarray, " decays"]:
        """The exponents that the filters add to the essential spectrum.

        If the kernels pass every wave, each wave has a filter of its own. As the waves get shorter
        their loops open, and their exponents gather at the filter's own decay. A local loop never
        opens, so its filter is part of the point.
        """
        opening = [link for link in self.links if not link.local]
        return np.array(filter_decays(opening) if self.layout.truncated else [], float)

    def flow_steps(self, least: float) -> int:
        """The Runge-Kutta steps in an orbit's period: `least`, or what the fastest filter needs."""
        fastest = min(time_constants(self.links), default=np.inf)
        needed = max(least, float(self.solution.period) / fastest)
        return 2 ** (math.ceil(math.log2(needed)) + self.sizes.halvings)


@dataclasses.dataclass(eq=False)
class AbstractSolver(abc.ABC):
    """One way to find a problem's roots.

    A solver builds its operator when that is first needed, and keeps it for further searches.
    """

    problem: Eigenproblem

    @abc.abstractmethod
    def applies(self) -> bool:
        """Whether the problem has the structure that this solver needs. It builds nothing."""

    def cost(self, region: SearchRegion) -> float:
        """Rough nanoseconds for `roots`, or zero if no other solver is worth considering."""
        return 0.0

    def can_take_over(self) -> bool:
        """Whether it is worth trying after a cheaper solver has failed."""
        return True

    @abc.abstractmethod
    def roots(self, region: SearchRegion) -> Roots:
        """Every root beyond some edge. That is the region's own, unless it is out of reach.

        Raises:
            ConvergenceError: If the solver cannot tell that it has found them all.
            SizeLimitError: If the problem is too large for it.
        """

    def listed(self, roots: Roots, region: SearchRegion) -> Roots:
        """The part of what `roots` has found that the region asks to see."""
        return roots.leading() if region.leading else roots
