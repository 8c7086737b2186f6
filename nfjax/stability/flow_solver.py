"""The solver for large problems: Arnoldi's method on the linearised flow.

For an orbit the operator is the flow over a period. For a steady state it is the flow over a time
in which the edge of the search decays by about half. `_arnoldi` says when no eigenvalue outside a
circle is missing.

In a continuum the spectrum also has an essential part: what is left of the flow for waves too short
for any kernel but a local one. That is each point with its local loops closed, and each filter's
decay. `passing.py` has what becomes of it in a frame that moves.
"""

from .._records import cached
from .grid_error import with_grid_error
from .orbit_flow import OrbitFlow
from .problem import COMPILATION_COST, AbstractSolver
from .roots import (
    Roots,
    SearchRegion,
)
from .steady_flow import RestFlow, WaveFlow


class FlowSolver(AbstractSolver):
    def applies(self) -> bool:
        return True

    def cost(self, region: SearchRegion) -> float:
        return self._flow.cost(region) if isinstance(self._flow, RestFlow) else COMPILATION_COST

    @cached
    def _flow(self) -> OrbitFlow | RestFlow:
        if self.problem.periodic:
            return OrbitFlow(self.problem)
        return WaveFlow(self.problem) if self.problem.solution.moves else RestFlow(self.problem)

    def essential_growth(self) -> float:
        """The rate of growth that a search must keep clear of."""
        return self._flow.essential[1]

    def roots(self, region: SearchRegion) -> Roots:
        return with_grid_error(self.problem, region, self._flow.roots(region), self._flow.response)
