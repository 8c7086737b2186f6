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
from ..interface.layout import layout
from ..interface.links import filter_decays
from ..solutions.solution import Solution
from .roots import TIED, Roots, SearchRegion, nearest_inside
from .short_waves import PointResponse, ShortWaves
from .waves import Waves, Wavevectors

# Eigenfunctions × points.
MAX_ENTRIES = 2**24
# The most waves that are examined. A delay makes each dearer, and a conduction speed more so.
MAX_WAVES = 2**22
MAX_DELAYED_WAVES = 2**15
MAX_CONDUCTED_WAVES = 2**12
# Along a curve, no more eigenvalues than this are counted.
MAX_COUNTED = 2**17
# The step control pairs eigenvalues at a cubic cost. More than this many are a crowd.
MAX_FOLLOWED = 1024
# This many kinds of wave nearest to the boundary are solved with their conditions. As many roots
# get an eigenfunction, which is all that symmetries and bifurcations need.
_NEAREST = 64
# Damped waves beyond the grid are left out, unless they decay at less than this share of the edge.
_NOTABLE = 0.25


class _Root(NamedTuple):
    """One root of a wave's problem, on the rows of its cosine, its sine or both."""

    of: Roots
    number: int
    wave: int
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
    state: Solution, short: ShortWaves, edge: float, region: SearchRegion
) -> tuple[int, float | None]:
    """The highest mode to examine, and a growth rate that no higher one reaches, if any."""
    sizes = layout(state.model, state.points)
    retreat = region.wanted is None
    mode = (state.points - 1) // 2
    # With a conduction speed each wave is dear, so a wider circle is better than more waves.
    if sizes.conducts and (clear := short.clear_edge(mode, edge, retreat=retreat)) is not None:
        return mode, clear
    waves = MAX_DELAYED_WAVES if sizes.delayed else MAX_WAVES
    waves = MAX_CONDUCTED_WAVES if sizes.conducts else waves
    most = max(int((2 * waves) ** (1 / state.model.domain.dim)) // 2, mode)
    if (clear := short.clear_edge(most, edge, retreat=retreat)) is None:
        return mode if region.shallow else most, None
    while mode < most and short.clear_edge(mode, clear, retreat=False) is None:
        mode = min(math.ceil(1.2 * mode) + 1, most)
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
    """A wave has one copy of its problem, or one for its cosine and one for its sine."""
    cosine = max(2 * wave - 1, 0)
    if not wave:
        copies = [[0]]
    elif found.drives.shape[2] == 2:
        copies = [[cosine, cosine + 1]]
    else:
        copies = [[cosine], [cosine + 1]]
    indices = np.flatnonzero(np.real(found.logs) > edge).tolist()
    return [_Root(found, index, wave, rows) for rows in copies for index in indices]


def _eigenfunctions(
    state: Solution, k: Wavevectors, roots: list[_Root]
) -> tuple[Complex[np.ndarray, "roots drives modes 1"], Complex[np.ndarray, "roots 2 rows points"]]:
    """A wave beyond the grid has its values at the grid's points, and no drive in its modes."""
    units = state.model.domain.units(state.points)
    drives = np.zeros((len(roots), *state.series.shape), complex)
    states = np.zeros((len(roots), 2, state.model.n_populations, units.shape[1]), complex)
    for n, root in enumerate(roots):
        rows = np.array(root.rows)[:, None]
        angles = 2 * np.pi * (k[root.wave] @ units) - np.pi / 2 * (1 - rows % 2)
        states[n] = root.of.states[root.number] @ np.where(rows, np.sqrt(2) * np.cos(angles), 1.0)
        if root.rows[-1] < drives.shape[2]:
            drives[n][:, root.rows] = root.of.drives[root.number]
    return drives, states


class Survey:
    """The waves of a state that can matter, and their eigenvalues.

    The kinds nearest to the boundary are `solved` in full. The rest have a row in the `table`.
    """

    def __init__(self, state: Solution, region: SearchRegion):
        domain, sizes = state.model.domain, layout(state.model, state.points)
        self.k = wavevectors(sizes.modes, domain.dim)
        self.on_grid = len(self.k)
        self.waves = waves = Waves(state, self.k)
        decays = filter_decays(waves.links) if sizes.truncated else []
        self.essential = np.append(waves.eigenvalues(waves.kinds[-1]), decays)
        self.floor = float(np.real(self.essential).max())
        mu, pushes, slopes, passes = waves.local
        pairs = zip(waves.links, abs(waves.gains).max(axis=0), strict=True)
        lag = max((link.lag for link, gain in pairs if gain), default=0.0)
        self.edge = region.edge(max(self.floor, np.real(mu).max()), lag)
        self.complete = True
        if sizes.truncated:
            response = PointResponse.at_rest(mu, pushes, slopes, passes)
            short = ShortWaves(state.model, response, self.floor)
            last, clear = _last_mode(state, short, self.edge, region)
            self.complete = clear is not None
            self.edge = self.edge if clear is None else clear
            if last > (inner := (state.points - 1) // 2):
                self.k = np.vstack([self.k, _shell(domain.dim, inner, last)])
                self.waves = waves = Waves(state, self.k)
        self.kinds = waves.kinds[:-1]
        chosen = np.unique(self.kinds)
        self.table = waves.all_eigenvalues(self.edge) if len(chosen) > _NEAREST else None
        if self.table is not None:
            nearness = abs(np.real(self.table[chosen])).min(axis=1)
            chosen = np.append(chosen[np.argsort(nearness)[:_NEAREST]], self.kinds[0])
        self.region = region
        self.solved: dict[int, Roots] = {}
        self.solve(chosen)
        self.unit = self.solved[self.kinds[0]].unit

    def solve(self, kinds: Int[np.ndarray, " kinds"]) -> None:
        for kind in set(kinds.tolist()) - set(self.solved):
            self.solved[kind] = self.waves.real_problem(kind).roots(self.region, True, self.floor)

    def growth(self) -> Float[np.ndarray, " waves"]:
        """Each wave's largest real part, times the unit. It is −inf if none is beyond the edge."""
        by_kind = np.full(len(self.waves.gains), -np.inf)
        if self.table is not None:
            by_kind = np.real(self.table).max(axis=1) * self.unit
        for kind, roots in self.solved.items():
            by_kind[kind] = np.real(roots.logs).max(initial=-np.inf)
        return np.where(by_kind > self.edge * self.unit, by_kind, -np.inf)[self.kinds]

    def solved_roots(self, edge: float) -> list[_Root]:
        kinds = [kind for kind, roots in self.solved.items() if (np.real(roots.logs) > edge).any()]
        waves = np.flatnonzero(np.isin(self.kinds, kinds)).tolist()
        return [root for n in waves for root in _roots_of(n, self.solved[self.kinds[n]], edge)]

    def table_logs(self, edge: float) -> Complex[np.ndarray, " roots"]:
        """Those of the kinds that are not solved, for both k and −k."""
        if self.table is None:
            return np.zeros(0, complex)
        copies = np.bincount(self.kinds, minlength=len(self.table))
        copies[list(self.solved)] = 0
        kinds, columns = np.nonzero(np.real(self.table) * self.unit > edge)
        logs = np.repeat(self.table[kinds, columns], copies[kinds]) * self.unit
        return np.concatenate([logs, logs.conj()])

    def inside(self, edge: float) -> tuple[Complex[np.ndarray, " inner"], float]:
        """The nearest roots inside the edge, and how deep those go."""
        depth = max(roots.depth for roots in self.solved.values())
        if self.table is not None:
            # The table is good as far as the edge for any model, and without a delay throughout.
            delayed = any(link.lag for link in self.waves.links)
            depth = max(depth, (self.edge if delayed else self.floor) * self.unit)
        found = [self.table_logs(depth)]
        for kind, roots in self.solved.items():
            waves = np.flatnonzero(self.kinds == kind)[:_NEAREST]
            copies = np.sum(np.where(waves, 2 // roots.drives.shape[2], 1))
            found.append(np.tile(np.append(roots.logs, roots.inner), copies))
        return nearest_inside(np.concatenate(found), edge + TIED, min(depth, edge))


def uniform_roots(state: Solution, region: SearchRegion) -> Roots:
    survey = Survey(state, region)
    points = state.points**state.model.domain.dim
    edge = max(survey.edge * survey.unit, *(roots.edge for roots in survey.solved.values()))
    beyond_grid = survey.growth()[survey.on_grid :].max(initial=edge)
    if beyond_grid < _NOTABLE * edge and region.wanted is None and not region.shallow:
        edge = float(beyond_grid)
    logs = np.append([root.log for root in survey.solved_roots(edge)], survey.table_logs(edge))
    edge = _listed_edge(np.real(logs), edge, region, points)
    if region.eigenfunctions:
        survey.solve(survey.kinds[survey.growth() > edge + TIED])
    solved = sorted(survey.solved_roots(edge + TIED), key=lambda root: abs(root.log.real))
    others = survey.table_logs(edge + TIED)
    shown = solved if region.eigenfunctions else solved[:_NEAREST]
    drives, states = _eigenfunctions(state, survey.k, shown)
    rounding = np.array([root.of.rounding[root.number] for root in solved])
    inner, depth = survey.inside(edge)
    return Roots(
        logs=np.append([root.log for root in solved], others),
        drives=drives,
        states=states,
        conditions=np.append([r.of.conditions[r.number] for r in solved], np.ones(len(others))),
        rounding=np.append(rounding, np.full(len(others), rounding.max(initial=0))),
        time_errors=np.zeros(len(solved) + len(others)),
        essential=np.repeat(survey.essential, points) * survey.unit,
        edge=edge,
        unit=survey.unit,
        inner=inner,
        depth=depth,
        band=max(roots.band for roots in survey.solved.values()),
        space_error=0.0,
        points_needed=0 if survey.complete else 2 * MAX_POINTS,
        crowded=len(logs) > MAX_FOLLOWED,
    )
