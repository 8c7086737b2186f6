"""The one place where a solver is chosen for a spectrum.

| Solver | Needs | Its operator |
|---|---|---|
| `WaveSolver` | a uniform steady state | the low-rank loop of each wavevector |
| `SegmentSolver` | a sharp rhythm of a few ODEs | the flow's matrices over parts of the period |
| `LowRankSolver` | drives with a finite basis | a diagonal matrix plus one of low rank |
| `FlowSolver` | nothing | the linearised flow, known by its products |

`DenseSolver` is never chosen. It is the independent check that `method="dense"` asks for.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from .._errors import ConvergenceError, SizeLimitError
from .._threads import one_blas_thread
from ..solutions.solution import Solution
from .flow_solver import FlowSolver
from .low_rank import LowRankSolver
from .problem import COMPILATION_COST, AbstractSolver, Eigenproblem, Sizes, is_finite
from .roots import Roots, SearchRegion
from .segments import SegmentSolver
from .uniform import WaveSolver

Kinds = tuple[type[AbstractSolver], ...]

# The most special come first.
SOLVERS: Kinds = (WaveSolver, SegmentSolver, LowRankSolver, FlowSolver)


def rank_solvers(solvers: list[AbstractSolver], region: SearchRegion) -> list[AbstractSolver]:
    """The cheapest solver that applies, followed by any that can take over if it fails."""
    applicable = (solver for solver in solvers if solver.applies())
    costs: dict[AbstractSolver, float] = {}
    for solver in applicable:
        costs[solver] = solver.cost(region)
        if costs[solver] <= COMPILATION_COST:
            # Another one could not save the time that it takes to compile.
            break
    cheapest, *others = sorted(costs, key=costs.__getitem__)
    spare = [solver for solver in others if costs[solver] < math.inf and solver.can_take_over()]
    return [cheapest, *spare]


class RootFinder:
    """The searches of one problem. It builds no operator twice, and repeats no search."""

    def __init__(self, problem: Eigenproblem, kinds: Kinds = SOLVERS):
        self.problem = problem
        self._solvers = [kind(problem) for kind in kinds]
        self._found: dict[SearchRegion, tuple[type[AbstractSolver], Roots]] = {}

    def roots(self, region: SearchRegion) -> Roots:
        """Every root in the region, less the decays of idle filters."""
        return self._search(region)[1]

    def on_shifted_grid(self, region: SearchRegion, shift: Float[np.ndarray, " dim"]) -> Roots:
        """What the same solver makes of the region's roots on a grid that is moved."""
        kind, roots = self._search(region)
        self.release()
        moved = RootFinder(dataclasses.replace(self.problem, shift=shift), (kind,))
        expected = len(roots.logs) + roots.idle
        return moved.roots(SearchRegion(shallow=region.shallow, expected=expected))

    def release(self) -> None:
        """Free the operators, to make room for those of another problem. The roots are kept."""
        self._solvers = [type(solver)(self.problem) for solver in self._solvers]

    def _search(self, region: SearchRegion) -> tuple[type[AbstractSolver], Roots]:
        region = region._replace(finite=is_finite(self.problem.solution))
        if region not in self._found:
            with _explained_failure():
                solver, roots = self._first_success(region)
            roots = roots.without_idle_filters(self.problem.links, self.problem.periodic)
            self._found[region] = type(solver), solver.listed(roots, region)
        return self._found[region]

    def _first_success(self, region: SearchRegion) -> tuple[AbstractSolver, Roots]:
        with one_blas_thread():
            *first, last = rank_solvers(self._solvers, region)
            for solver in first:
                with contextlib.suppress(ConvergenceError, SizeLimitError):
                    roots = solver.roots(region)
                    if roots.reliable:
                        return solver, roots
            return last, last.roots(region)


def find_roots(solution: Solution, region: SearchRegion) -> Roots:
    """One search, at the usual sizes."""
    return RootFinder(Eigenproblem.of(solution, Sizes.of(solution))).roots(region)


@contextlib.contextmanager
def _explained_failure() -> Iterator[None]:
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise ConvergenceError(
            f"The linear algebra for the spectrum has failed: {error}. Move the parameters "
            "slightly, or use a smaller tol."
        ) from error
