"""Which method finds a solution's spectrum at the least cost."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from .._errors import ConvergenceError, SizeLimitError
from ..coupling.domains import MAX_POINTS
from ..coupling.transform import FEW_MODES
from ..equations.grid import is_small_ode
from ..equations.ladder import round_up
from ..interface.frame import InFrame
from ..interface.layout import layout
from ..interface.links import filter_decays, links_of
from ..solutions.solution import Solution
from .leading import Rest, leading_multipliers
from .monodromy import MAX_COLUMNS, default_terms, enough_terms, monodromy
from .roots import TIED, Roots, SearchRegion
from .short_waves import ShortWaves
from .small_ode import small_ode_roots
from .state_matrix import MAX_SIZE
from .stationary import Characteristic, contour_cost, matrix_cost, time_unit
from .uniform import uniform_roots
from .waves import is_uniform_state

# Up to this many coefficients of the drive, the low-rank monodromy is the cheapest for any orbit.
_FEW_COLUMNS = 600
# Up to this many rough nanoseconds, a method is not worth compiling another to avoid.
_CHEAP = 5e8
# An eigenfunction whose shortest waves hold more than this share of its power is not resolved.
_UNRESOLVED = 1e-6


class Sizes(NamedTuple):
    """The resolution of a spectrum, which can be finer than that of its solution."""

    points: int
    # In time: the number of polynomials, and how often the usual Runge-Kutta step is halved.
    terms: int
    halvings: int = 0
    # Whether the polynomials get the orbit's own number of steps, and not twice as many.
    rough: bool = False

    @classmethod
    def of(cls, solution: Solution) -> "Sizes":
        return cls(solution.points, default_terms(solution) if solution.periodic else 0)

    def finer_in_time(self) -> "Sizes":
        return Sizes(self.points, self.terms and enough_terms(self.terms + 1), self.halvings + 1)


def is_finite(solution: Solution) -> bool:
    """Whether it is a network or a neural mass, and stands for no continuum of points."""
    return solution.points == 1 or not solution.model.domain.translations


def _on(solution: Solution, sizes: Sizes) -> Solution:
    return solution.recast(solution.resolution._replace(points=sizes.points))


def _with_short_waves(
    solution: Solution, sizes: Sizes, region: SearchRegion, roots: Roots
) -> Roots:
    """The roots beyond a circle that no wave too short for the grid reaches.

    If there is no such circle they are uncertain, and ask for a finer grid. On a pinned grid such
    waves count only if they could change the verdict.
    """
    model = solution.model
    if roots.response is None or not layout(model, sizes.points).truncated:
        return roots
    essential = float(np.real(roots.essential).max()) / roots.unit
    waves = ShortWaves(model, roots.response, essential)

    pinned = "points" in solution.pinned
    wanted = 0.0 if pinned else roots.edge / roots.unit

    def clear_edge(points: int) -> float | None:
        return waves.clear_edge((points - 1) // 2, wanted, retreat=region.wanted is None)

    if (edge := clear_edge(sizes.points)) is not None:
        return roots.beyond(edge * roots.unit) if edge > wanted else roots
    needed = round_up(sizes.points + 1)
    while needed**model.domain.dim <= MAX_POINTS and clear_edge(needed) is None:
        needed = round_up(needed + 1)
    return roots._replace(points_needed=needed)


def _with_space_error(
    solution: Solution, sizes: Sizes, region: SearchRegion, roots: Roots
) -> Roots:
    """An eigenvalue's error is about the product of its two eigenfunctions' tails.

    Where those that are not resolved lie well inside, the circle is widened to leave them out.
    """
    roots = _with_short_waves(solution, sizes, region, roots)
    dim = solution.model.domain.translations
    if not dim or sizes.points == 1 or not len(roots.logs):
        return roots._replace(space_error=0.0)
    fields = roots.states.reshape(len(roots.logs), -1, *(sizes.points,) * dim)
    power = np.sum(abs(np.fft.fftn(fields, axes=range(-dim, 0))) ** 2, axis=1).reshape(
        len(fields), -1
    )
    numbers = np.meshgrid(*[abs(np.fft.fftfreq(sizes.points))] * dim)
    tails = power @ (np.max(numbers, axis=0).ravel() >= 3 / 8) / (power.sum(axis=1) + 1e-300)
    growth = np.real(roots.logs)
    spared = (tails > _UNRESOLVED) & (growth < min(roots.edge, 0) / 3) & (region.wanted is None)
    edge = float(growth[spared].max(initial=roots.edge))
    kept = growth > edge + TIED * spared.any()
    return roots.beyond(edge)._replace(space_error=float(tails[kept].max(initial=0)))


def _of_orbit(
    orbit: Solution, sizes: Sizes, region: SearchRegion, shift: np.ndarray, like: Roots | None
) -> Roots:
    model, own = orbit.model, layout(orbit.model, sizes.points)
    columns, count = own.drives * own.size * sizes.terms, sizes.points**model.domain.dim

    def low_rank() -> Roots:
        found = monodromy(orbit, sizes.points, shift, sizes.terms, sizes.rough)
        return found.roots(region, None if like is None else len(like.logs) + like.idle)

    # That method knows of one neutral direction only.
    if (
        is_small_ode(model, sizes.points)
        and orbit.grid().matrix_free
        and not isinstance(model, InFrame)
    ):
        return small_ode_roots(orbit, sizes.halvings, region)
    # Weak damping crowds the essential spectrum against the circle, which Arnoldi's method minds.
    few = own.size <= FEW_MODES and own.size < count and columns <= MAX_COLUMNS
    # Its polynomials on one period take one delay a link.
    possible = not own.truncated and not own.conducts
    if like is not None or (possible and (few or columns <= _FEW_COLUMNS)):
        return low_rank()
    try:
        roots = leading_multipliers(_on(orbit, sizes), sizes.halvings, region)
    except (ConvergenceError, SizeLimitError):
        if not possible or columns > MAX_COLUMNS:
            raise
        return low_rank()
    return _with_space_error(orbit, sizes, region, roots)


def _of_state(state: Solution, sizes: Sizes, region: SearchRegion, shift: np.ndarray) -> Roots:
    model, own = state.model, layout(state.model, sizes.points)
    count = sizes.points**model.domain.dim
    if count > 1 and is_uniform_state(state):
        return uniform_roots(_on(state, sizes), region)
    order, poles = (own.drives + own.stages) * own.size, 2 * model.n_populations * count
    size = poles + own.stages * own.size
    cost = contour_cost(order, 2 * (own.drives * own.size) ** 2 * poles, 0.0)
    cost = cost if own.delayed or size > MAX_SIZE else min(cost, matrix_cost(size))
    few = own.size <= FEW_MODES and not own.truncated
    only = own.local or (own.conducts and own.truncated)
    if only or (cost > _CHEAP and not few):
        # If Arnoldi's method fails or is unreliable, the others are slow but may do better.
        no_other = only or size > MAX_SIZE
        with contextlib.suppress(*() if no_other else (ConvergenceError,)):
            rest = Rest(_on(state, sizes), sizes.halvings, region)
            if only or rest.cost() < cost or (size > MAX_SIZE and rest.cost() == np.inf):
                roots = rest.roots(time_unit(rest.poles), reliable=region.finite and not no_other)
                return _with_space_error(state, sizes, region, roots)
    decays = filter_decays(links_of(model)) if own.truncated else []
    found = Characteristic.of(state, sizes.points, shift)
    roots = found.roots(region, region.finite, max(decays, default=-np.inf))
    roots = roots._replace(essential=np.append(roots.essential, np.array(decays) * roots.unit))
    return roots if few else _with_space_error(state, sizes, region, roots)


_LIMITING_BLAS = threading.Lock()
_thread_pools = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread.

    The host's matrices are small. Threads gain little on them, and on a busy machine their waiting
    for each other costs up to a factor of a hundred. The limit is the whole process's, so only one
    thread at a time may set it: a second would take the first's limit for the one to restore.
    """
    with contextlib.ExitStack() as stack:
        if _LIMITING_BLAS.acquire(blocking=False):
            stack.callback(_LIMITING_BLAS.release)
            stack.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        yield


def find_roots(
    solution: Solution,
    sizes: Sizes,
    region: SearchRegion,
    shift: np.ndarray,
    like: Roots | None = None,
) -> Roots:
    """On a grid that is moved by `shift`. With `like`, to be compared with those."""
    solution = solution.framed()
    region = region._replace(finite=is_finite(solution))
    with one_blas_thread():
        try:
            if solution.periodic:
                roots = _of_orbit(solution, sizes, region, shift, like)
            else:
                roots = _of_state(solution, sizes, region, shift)
        except np.linalg.LinAlgError as error:
            raise ConvergenceError(
                f"The linear algebra for the spectrum has failed: {error}. Move the parameters "
                "slightly, or use a smaller tol."
            ) from error
    roots = roots.without_idle_filters(links_of(solution.model), solution.periodic)
    return roots.leading() if region.leading else roots
