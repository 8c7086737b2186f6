"""The solver for problems whose points meet only through the few coefficients of the drive.

Without the coupling each point is linear on its own, so the operator is diagonal. The coupling adds
a matrix L R whose rank is that of the drive, however many points there are. With D the diagonal,

    det(σ − D − L R) = det(σ − D) · det(1 − R (σ − D)⁻¹ L).

So the discrete spectrum is the zeros of a small determinant, and `contour` counts those. Where the
operator is small, or its rank is not low, all its eigenvalues are taken instead.

For an orbit the operator is the `Monodromy`. For a steady state it is the `RestLoop`.
"""

from .._records import cached
from ..coupling.transform import FEW_MODES
from .grid_error import with_grid_error
from .monodromy import Monodromy
from .period_maps import MAX_COLUMNS
from .problem import MAX_MATRIX, AbstractSolver, matrix_cost
from .rest_loop import RestLoop
from .rest_search import contour_cost, rest_roots
from .roots import Roots, SearchRegion
from .short_waves import PointResponse


class LowRankSolver(AbstractSolver):
    @property
    def _columns(self) -> int:
        """The coefficients of a change in an orbit's drive over one period."""
        return self.problem.layout.drives * self.problem.layout.size * self.problem.sizes.terms

    @property
    def _has_few_modes(self) -> bool:
        layout = self.problem.layout
        return layout.size <= FEW_MODES and not layout.truncated

    def applies(self) -> bool:
        layout = self.problem.layout
        if self.problem.solution.moves:
            # The points then meet through their z as well.
            return False
        if self.problem.periodic:
            # The polynomials on one period take one delay for each connection.
            return not layout.truncated and not layout.conducts and self._columns <= MAX_COLUMNS
        # A local loop changes the essential spectrum, which must be the points' own. Conduction
        # would give each of many waves its own delays.
        return not layout.local and not (layout.conducts and layout.truncated)

    def cost(self, region: SearchRegion) -> float:
        problem = self.problem
        layout = problem.layout
        if problem.periodic:
            # Weak damping crowds the essential spectrum against the circle. That does no harm to
            # a count, but Arnoldi's method would need very many products.
            is_low_rank = self._has_few_modes and layout.size < problem.count
            return 0.0 if is_low_rank else matrix_cost(self._columns)
        if self._has_few_modes:
            return 0.0
        poles = 2 * problem.model.n_populations * problem.count
        by_contour = contour_cost(
            order=(layout.drives + layout.stages) * layout.size,
            terms=2 * (layout.drives * layout.size) ** 2 * poles,
            phase=0.0,
        )
        if layout.delayed or problem.states > MAX_MATRIX:
            return by_contour
        return min(by_contour, matrix_cost(problem.states))

    def can_take_over(self) -> bool:
        return self.problem.periodic or self.problem.states <= MAX_MATRIX

    @cached
    def _monodromy(self) -> Monodromy:
        return Monodromy.resolved(self.problem)

    @cached
    def _loop(self) -> RestLoop:
        return RestLoop.of(self.problem)

    def roots(self, region: SearchRegion) -> Roots:
        if self.problem.periodic:
            return self._monodromy.roots(region)
        roots = rest_roots(self._loop, region, region.finite, self.problem.essential_decays)
        if self._has_few_modes:
            # It is cheap to solve again on a shifted grid, which measures the grid's error.
            return roots
        return with_grid_error(
            self.problem, region, roots, lambda: PointResponse.at_rest(self._loop.system)
        )
