"""The spectrum of a uniform steady state, gathered from its waves.

No wave needs the grid, so with a kernel that passes every wave they are taken as far beyond it as
they can matter. `short_waves` says how far that is.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from .._errors import SizeLimitError
from ..coupling.domains import MAX_POINTS
from ..coupling.modes import wavevectors
from ..solutions.solution import Solution
from .problem import AbstractSolver, Eigenproblem
from .rest_search import rest_roots
from .roots import TIED, Logs, Roots, SearchRegion, nearest_inside
from .short_waves import PointResponse, ShortWaves
from .waves import Waves, Wavevectors, is_uniform_state

# The most eigenfunctions × points.
MAX_ENTRIES = 2**24
# The most waves that are examined. A delay makes each dearer, and a conduction speed more so.
MAX_WAVES = 2**22
MAX_DELAYED_WAVES = 2**15
MAX_CONDUCTED_WAVES = 2**12
# Along a curve, no more eigenvalues than this are counted.
MAX_COUNTED = 2**17
# The step control pairs eigenvalues at a cubic cost. More than this many are a crowd.
MAX_FOLLOWED = 1024
# The last mode to examine is found to within this factor.
_FURTHER = 1.2
# This many kinds of wave nearest to the boundary are solved with their conditions. As many roots
# get an eigenfunction, which is all that symmetries and bifurcations need.
_NEAREST = 64
# Damped waves beyond the grid are left out, unless they decay at less than this share of the edge.
_NOTABLE = 0.25


class _Root(NamedTuple):
    """One root of a wave's problem."""

    # The roots of the wave's kind, and which of them this is.
    of: Roots
    number: int
    wave: int
    # The basis functions that it lives on: the wave's cosine, its sine or both.
    rows: list[int]

    @property
    def log(self) -> complex:
        return self.of.logs[self.number]


def _shell(dim: int, inner: int, outer: int) -> Wavevectors:
    """One of each pair ±k whose largest component is beyond `inner` and at most `outer`."""
    every = np.indices((2 * outer + 1,) * dim).reshape(dim, -1).T - outer
    half = every[len(every) // 2 + 1 :]
    return half[abs(half).max(axis=1) > inner]


def _last_mode(
    problem: Eigenproblem, short: ShortWaves, edge: float, region: SearchRegion
) -> tuple[int, float | None]:
    """The highest mode to examine, and a growth rate that no higher one reaches, if any."""
    retreat = region.wanted is None
    mode = (problem.sizes.points - 1) // 2
    waves = MAX_DELAYED_WAVES if problem.layout.delayed else MAX_WAVES
    if problem.layout.conducts:
        # Each wave is dear, so a wider circle is better than more waves.
        clear = short.clear_edge(mode, edge, retreat=retreat)
        if clear is not None:
            return mode, clear
        waves = MAX_CONDUCTED_WAVES
    highest = max(int((2 * waves) ** (1 / problem.model.domain.dim)) // 2, mode)
    clear = short.clear_edge(highest, edge, retreat=retreat)
    if clear is None:
        return mode if region.shallow else highest, None
    while mode < highest and short.clear_edge(mode, clear, retreat=False) is None:
        mode = min(math.ceil(_FURTHER * mode) + 1, highest)
    return mode, clear


def _listed_edge(
    growth: Float[np.ndarray, " roots"], edge: float, region: SearchRegion, points: int
) -> float:
    """The edge, moved out if it has more roots beyond it than are of use."""
    unstable = int(np.sum(growth > 0))
    most = MAX_ENTRIES // points
    if region.shallow:
        listed = min(unstable + MAX_FOLLOWED, MAX_COUNTED)
    elif region.wanted is None:
        listed = most if unstable < most else unstable + most
    else:
        listed = len(growth)
    if len(growth) > listed:
        edge = max(edge, float(np.sort(growth)[-listed - 1]))
    if region.eigenfunctions and np.sum(growth > edge + TIED) > most:
        raise SizeLimitError(
            f"More than {most} eigenvalues lie beyond the search circle, which is the limit for "
            f"eigenfunctions on {points} points. Each is one wave, and `dispersion` lists them."
        )
    return edge


def _roots_of(wave: int, found: Roots, edge: float) -> list[_Root]:
    """The roots of one wave beyond `edge`, given those of its kind."""
    cosine = 2 * wave - 1
    sine = 2 * wave
    if not wave:
        copies = [[0]]
    elif found.drives.shape[2] == 2:
        # The kernel mixes the two, and the problem holds both.
        copies = [[cosine, sine]]
    else:
        copies = [[cosine], [sine]]
    numbers = np.flatnonzero(np.real(found.logs) > edge).tolist()
    return [
        _Root(of=found, number=number, wave=wave, rows=rows)
        for rows in copies
        for number in numbers
    ]


def _eigenfunctions(
    state: Solution, k: Wavevectors, roots: list[_Root]
) -> tuple[Complex[np.ndarray, "roots drives modes 1"], Complex[np.ndarray, "roots 2 rows points"]]:
    """The drives and the states of some roots.

    A wave beyond the grid has its values at the grid's points, and no drive in the grid's modes.
    """
    units = state.model.domain.units(state.points)
    drives = np.zeros((len(roots), *state.series.shape), complex)
    states = np.zeros((len(roots), 2, state.model.n_populations, units.shape[1]), complex)
    for n, root in enumerate(roots):
        rows = np.array(root.rows)[:, None]
        # Even rows are sines, which lag by a quarter of a turn.
        angles = 2 * np.pi * (k[root.wave] @ units) - np.pi / 2 * (1 - rows % 2)
        basis = np.where(rows, np.sqrt(2) * np.cos(angles), 1.0)
        states[n] = root.of.states[root.number] @ basis
        if root.rows[-1] < drives.shape[2]:
            drives[n][:, root.rows] = root.of.drives[root.number]
    return drives, states


class Survey:
    """The waves of a state that can matter, and their eigenvalues.

    Attributes:
        k: The wavevectors, of which the first `on_grid` are the grid's.
        edge: The least real part of the eigenvalues that are wanted.
        complete: Whether all shorter waves are known to stay inside the edge.
        solved: The roots of the kinds of wave that lie nearest to the boundary.
        table: If there are other kinds, the bare eigenvalues of every kind.
    """

    def __init__(self, problem: Eigenproblem, region: SearchRegion):
        self.region = region
        self.k = wavevectors(problem.layout.modes, problem.model.domain.dim)
        self.on_grid = len(self.k)
        self.waves = Waves(problem.solution, self.k)
        limit = self.waves.eigenvalues(self.waves.shortest)
        self.essential = np.append(limit, problem.essential_decays)
        self.floor = float(np.real(self.essential).max())
        gains = abs(self.waves.gains).max(axis=0)
        lags = [link.lag for link, gain in zip(self.waves.links, gains, strict=True) if gain]
        uncoupled = np.real(self.waves.system.mu).max()
        self.edge = region.edge(max(self.floor, uncoupled), max(lags, default=0.0))
        self.complete = True
        if problem.layout.truncated:
            self._add_short_waves(problem)

        self.kinds = self.waves.kinds
        chosen = np.unique(self.kinds)
        self.table = self.waves.all_eigenvalues(self.edge) if len(chosen) > _NEAREST else None
        if self.table is not None:
            nearness = abs(np.real(self.table[chosen])).min(axis=1)
            chosen = np.append(chosen[np.argsort(nearness)[:_NEAREST]], self.kinds[0])
        self.solved: dict[int, Roots] = {}
        self.solve(chosen)
        self.unit = self.solved[self.kinds[0]].unit

    def _add_short_waves(self, problem: Eigenproblem) -> None:
        """Take in the waves beyond the grid that cannot be ruled out."""
        response = PointResponse.at_rest(self.waves.system)
        short = ShortWaves(problem.model, problem.links, response, self.floor)
        last, clear = _last_mode(problem, short, self.edge, self.region)
        self.complete = clear is not None
        if clear is not None:
            self.edge = clear
        last_on_grid = (problem.sizes.points - 1) // 2
        if last > last_on_grid:
            self.k = np.vstack([self.k, _shell(problem.model.domain.dim, last_on_grid, last)])
            self.waves = Waves(problem.solution, self.k)

    def solve(self, kinds: Int[np.ndarray, " kinds"]) -> None:
        """Find the roots of these kinds in full, with their conditions and eigenfunctions."""
        for kind in set(kinds.tolist()) - set(self.solved):
            loop = self.waves.real_loop(kind)
            self.solved[kind] = rest_roots(loop, self.region, True, self.essential)

    def growth(self) -> Float[np.ndarray, " waves"]:
        """Each wave's largest real part, times the unit. It is −inf if none is beyond the edge."""
        by_kind = np.full(len(self.waves.gains), -np.inf)
        if self.table is not None:
            by_kind = np.real(self.table).max(axis=1) * self.unit
        for kind, roots in self.solved.items():
            by_kind[kind] = np.real(roots.logs).max(initial=-np.inf)
        return np.where(by_kind > self.edge * self.unit, by_kind, -np.inf)[self.kinds]

    def solved_roots(self, edge: float) -> list[_Root]:
        """The roots beyond `edge` of every wave whose kind is solved."""
        kinds = [kind for kind, roots in self.solved.items() if (np.real(roots.logs) > edge).any()]
        waves = np.flatnonzero(np.isin(self.kinds, kinds)).tolist()
        return [root for n in waves for root in _roots_of(n, self.solved[self.kinds[n]], edge)]

    def table_logs(self, edge: float) -> Logs:
        """The roots beyond `edge` of all the other waves, for both k and −k."""
        if self.table is None:
            return np.zeros(0, complex)
        copies = np.bincount(self.kinds, minlength=len(self.table))
        copies[list(self.solved)] = 0
        kinds, columns = np.nonzero(np.real(self.table) * self.unit > edge)
        logs = np.repeat(self.table[kinds, columns], copies[kinds]) * self.unit
        return np.concatenate([logs, logs.conj()])

    def inside(self, edge: float) -> tuple[Logs, float]:
        """The nearest roots inside the edge, and the depth down to which they go."""
        depth = max(roots.depth for roots in self.solved.values())
        if self.table is not None:
            # The table is good as far as the edge for any model, and without a delay throughout.
            delayed = any(link.lag for link in self.waves.links)
            depth = max(depth, (self.edge if delayed else self.floor) * self.unit)
        logs = [self.table_logs(depth)]
        for kind, roots in self.solved.items():
            waves = np.flatnonzero(self.kinds == kind)[:_NEAREST]
            # Each wave but the mean has a cosine and a sine, unless one problem holds both.
            copies = np.sum(np.where(waves, 2 // roots.drives.shape[2], 1))
            logs.append(np.tile(np.append(roots.logs, roots.inner), copies))
        return nearest_inside(np.concatenate(logs), edge + TIED, min(depth, edge))


class WaveSolver(AbstractSolver):
    def applies(self) -> bool:
        state = self.problem.solution
        return self.problem.count > 1 and not state.moves and is_uniform_state(state)

    def roots(self, region: SearchRegion) -> Roots:
        survey = Survey(self.problem, region)
        edge = max(survey.edge * survey.unit, *(roots.edge for roots in survey.solved.values()))
        beyond_grid = survey.growth()[survey.on_grid :].max(initial=edge)
        if beyond_grid < _NOTABLE * edge and region.wanted is None and not region.shallow:
            edge = float(beyond_grid)
        every = np.append([root.log for root in survey.solved_roots(edge)], survey.table_logs(edge))
        edge = _listed_edge(np.real(every), edge, region, self.problem.count)
        if region.eigenfunctions:
            survey.solve(survey.kinds[survey.growth() > edge + TIED])

        solved = sorted(survey.solved_roots(edge + TIED), key=lambda root: abs(root.log.real))
        others = survey.table_logs(edge + TIED)
        shown = solved if region.eigenfunctions else solved[:_NEAREST]
        drives, states = _eigenfunctions(self.problem.solution, survey.k, shown)
        conditions = [root.of.conditions[root.number] for root in solved]
        rounding = np.array([root.of.rounding[root.number] for root in solved])
        inner, depth = survey.inside(edge)
        return Roots(
            logs=np.append([root.log for root in solved], others),
            drives=drives,
            states=states,
            conditions=np.append(conditions, np.ones(len(others))),
            rounding=np.append(rounding, np.full(len(others), rounding.max(initial=0))),
            time_errors=np.zeros(len(solved) + len(others)),
            essential=np.repeat(survey.essential, self.problem.count) * survey.unit,
            edge=edge,
            unit=survey.unit,
            inner=inner,
            depth=depth,
            band=max(roots.band for roots in survey.solved.values()),
            space_error=0.0,
            # If waves are left that may grow, no grid that is allowed would hold them.
            points_needed=0 if survey.complete else 2 * MAX_POINTS,
            crowded=len(every) > MAX_FOLLOWED,
        )
