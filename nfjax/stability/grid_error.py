"""The error that the grid leaves in a spectrum with many modes, from its eigenfunctions."""

from collections.abc import Callable

import numpy as np

from ..coupling.domains import MAX_POINTS
from ..equations.ladder import round_up
from .problem import Eigenproblem
from .roots import TIED, TINY, PerRoot, Roots, SearchRegion
from .short_waves import PointResponse, ShortWaves

# Waves with at least this many cycles in a cell are an eigenfunction's tail. The grid ends at 1/2.
_TAIL = 3 / 8
# An eigenfunction whose tail holds more than this share of its power is not resolved.
_UNRESOLVED = 1e-6
# A moving frame with few modes has a grid that is only just fine enough for the sums over it. Its
# roots are kept up to this share, and more points then lower their error.
_UNRESOLVED_WITH_FEW_MODES = 1e-3
# A root is well inside the unit circle if it lies beyond this share of the way to the edge.
_WELL_INSIDE = 1 / 3


def with_grid_error(
    problem: Eigenproblem,
    region: SearchRegion,
    roots: Roots,
    response: Callable[[], PointResponse],
) -> Roots:
    """The roots that the grid can vouch for, with their `space_error`.

    An eigenvalue's error is about the product of the tails of its left and right eigenfunctions.
    Where roots that are not resolved lie well inside, the circle is widened to leave them out.

    Args:
        problem: The problem that was solved.
        region: What was asked for. A radius that the user gave is never widened.
        roots: What a solver has found.
        response: Gives the points' response, if waves beyond the grid have to be ruled out.
    """
    if problem.layout.truncated:
        roots = _clear_of_short_waves(problem, region, roots, response())
    if region.finite or not len(roots.logs):
        return roots._replace(space_error=0.0)
    tails = _tail_powers(problem, roots)
    growth = np.real(roots.logs)
    well_inside = growth < _WELL_INSIDE * min(roots.edge, 0)
    moves_with_few = problem.solution.moves and not problem.layout.truncated
    unresolved = _UNRESOLVED_WITH_FEW_MODES if moves_with_few else _UNRESOLVED
    dropped = (tails > unresolved) & well_inside & (region.wanted is None)
    edge = float(growth[dropped].max(initial=roots.edge))
    kept = growth > (edge + TIED if dropped.any() else edge)
    return roots.beyond(edge)._replace(space_error=float(tails[kept].max(initial=0)))


def _tail_powers(problem: Eigenproblem, roots: Roots) -> PerRoot:
    """The share of each eigenfunction's power that its shortest waves hold."""
    dim = problem.model.domain.dim
    points = problem.sizes.points
    fields = roots.states.reshape(len(roots.logs), -1, *(points,) * dim)
    power = np.sum(abs(np.fft.fftn(fields, axes=range(-dim, 0))) ** 2, axis=1)
    power = power.reshape(len(fields), -1)
    wavenumbers = np.meshgrid(*[abs(np.fft.fftfreq(points))] * dim)
    in_tail = np.max(wavenumbers, axis=0).ravel() >= _TAIL
    return power @ in_tail / (power.sum(axis=1) + TINY)


def _clear_of_short_waves(
    problem: Eigenproblem, region: SearchRegion, roots: Roots, response: PointResponse
) -> Roots:
    """The roots beyond a circle that no wave too short for the grid reaches.

    If there is no such circle, they are uncertain and ask for a finer grid. On a pinned grid, such
    waves count only if they could change the verdict.
    """
    essential = float(np.real(roots.essential).max()) / roots.unit
    waves = ShortWaves(problem.model, problem.links, response, essential)
    wanted = 0.0 if "points" in problem.solution.pinned else roots.edge / roots.unit

    def clear_edge(points: int) -> float | None:
        return waves.clear_edge((points - 1) // 2, wanted, retreat=region.wanted is None)

    edge = clear_edge(problem.sizes.points)
    if edge is not None:
        return roots.beyond(edge * roots.unit) if edge > wanted else roots
    needed = round_up(problem.sizes.points + 1)
    while needed**problem.model.domain.dim <= MAX_POINTS and clear_edge(needed) is None:
        needed = round_up(needed + 1)
    return roots._replace(points_needed=needed)
