"""A uniform steady state splits into one small problem for each wavevector."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._compile import lean_jit
from .._errors import SizeLimitError
from ..coupling.kernels import local_gain, wave_gains
from ..coupling.modes import Modes, largest, wavevectors
from ..coupling.spread import WaveSpread
from ..equations.local import Series, drive_scale
from ..equations.symmetry import find_symmetries
from ..interface.field import AbstractField
from ..interface.layout import connections, layout
from ..interface.links import filter_decays, links_of
from ..interface.sites import Sites
from ..solutions.solution import Solution
from .roots import Roots, SearchRegion, nearest_inside
from .stationary import Characteristic, Eigenvalues, local_answers

# Eigenfunctions × points.
MAX_ENTRIES = 2**24
# With a delay, damped eigenvalues are found down to this many over the delay.
# A finite speed has poles of its own, not far beyond the second number.
_DELAY_DEPTH, _CONDUCTION_DEPTH = 4.0, 2.0


def is_uniform_state(state: Solution, tol: float = 1e-10) -> bool:
    if state.periodic or not state.model.domain.translations:
        return False
    series = np.asarray(state.series)
    flat = np.linalg.norm(series[:, 1:]) <= tol * float(drive_scale(state.series))
    return bool(flat and np.all(find_symmetries(state.model, False).in_space))


@lean_jit
def _linearise(model: AbstractField, mean: Series, modes: Modes) -> tuple[Array, ...]:
    """The `Local` of one point; each link's gain for each wave, and in the limit."""
    gains = [
        link.weight
        * jnp.append(wave_gains(link.kernel, model.domain, modes), 0.0 if local is None else local)
        for link in connections(model)
        for local in [local_gain(link.kernel)]
    ]
    return *local_answers(Sites.grid(model, 1), mean), jnp.stack(gains, axis=1)


class Waves:
    """Wave n is row n of `wavevectors(modes)`, and wave −1 is the limit of short ones."""

    def __init__(self, state: Solution, modes: Modes):
        *self.local, gains = map(np.asarray, _linearise(state.model, state.series[:, :1], modes))
        self.links, gains = links_of(state.model, waves=modes), gains.copy()
        for number, link in enumerate(self.links):
            if isinstance(link.spread, WaveSpread):
                gains[:, number] = np.append(link.spread.labels(), 0)
        # Waves of one length have one problem, as have all that a kernel stops.
        scales = np.maximum(abs(gains).max(axis=0), 1e-300)
        rounded = np.round(gains / scales, 14) + 0.0
        _, first, kinds = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
        self.kinds: np.ndarray = kinds.ravel()
        self._first = first
        self.gains = np.where(np.imag(rounded[first]) == 0, np.real(gains[first]), gains[first])

    def _problem(self, kind: int, matrices: list[np.ndarray]) -> Characteristic:
        size = len(matrices[0])
        mu, pushes, slopes, passes = (np.repeat(x, size, axis=-1) for x in self.local)
        links = [c._replace(matrix=m) for c, m in zip(self.links, matrices, strict=True) if m.any()]
        return Characteristic(
            (mu, pushes, slopes, passes), np.sqrt(size) * np.eye(size), links, self._first[kind]
        )

    def real_problem(self, kind: int) -> Characteristic:
        """On the cosine alone, or on it and the sine if a kernel mixes them."""
        if np.imag(gains := self.gains[kind]).any():
            return self._problem(
                kind, [np.array([[g.real, g.imag], [-g.imag, g.real]]) for g in gains]
            )
        return self._problem(kind, [np.array([[g.real]]) for g in gains])

    def eigenvalues(self, kind: int) -> Eigenvalues:
        """Those of exp(ik·x), damped ones included, largest real part first."""
        gains = self.gains[kind] if np.imag(self.gains[kind]).any() else np.real(self.gains[kind])
        problem = self._problem(kind, [np.array([[g]]) for g in gains])
        depths = (
            -(_CONDUCTION_DEPTH if isinstance(link.spread, WaveSpread) else _DELAY_DEPTH) / link.lag
            for link in problem.links
            if link.lag
        )
        depth = max(depths, default=-np.inf)
        slowest = 4 * abs(problem.response.poles).max()
        values = problem.by_matrix(
            depth, problem.bound(max(depth, -slowest)) if problem.lag else 0
        )[0]
        return values[np.lexsort((-np.imag(values), -np.round(np.real(values), 12)))]


def uniform_roots(state: Solution, region: SearchRegion) -> Roots:
    domain, sizes = state.model.domain, layout(state.model, state.points)
    waves, k = Waves(state, sizes.modes), wavevectors(sizes.modes, domain.dim)
    decays = filter_decays(waves.links) if sizes.broad else []
    essential = np.append(waves.eigenvalues(waves.kinds[-1]), decays)
    floor, kinds = float(np.real(essential).max()), waves.kinds[:-1]
    found = {n: waves.real_problem(n).roots(region, True, floor) for n in np.unique(kinds).tolist()}
    # One copy of a problem for each wave, or one for its cosine and one for its sine.
    copies = [
        (found[kind], rows)
        for n, kind in enumerate(kinds.tolist())
        for cos in [max(2 * n - 1, 0)]
        for rows in (
            [[0]]
            if not n
            else [[cos, cos + 1]]
            if found[kind].drives.shape[2] == 2
            else [[cos], [cos + 1]]
        )
    ]
    logs = np.concatenate([roots.logs for roots, _ in copies])
    edge, space_error = max(roots.edge for roots in found.values()), 0.0
    if sizes.broad:
        # Waves that the grid lacks are taken to lie further in than its shortest.
        outer = np.unique(kinds[abs(k).max(axis=1) == largest(sizes.modes)]).tolist()
        shortest = max(np.real(found[n].logs).max(initial=edge) for n in outer)
        deep = shortest < edge / 4 and region.wanted is None
        edge, space_error = (shortest, 0.0) if deep else (edge, float(shortest > edge))
    count = state.points**domain.dim
    if np.sum(np.real(logs) > edge) > (most := MAX_ENTRIES // count):
        edge = float(np.sort(np.real(logs))[-most - 1])
        if edge >= 0 or region.wanted is not None:
            raise SizeLimitError(
                f"More than {most} eigenvalues lie beyond the search circle, which is the limit on "
                f"{count} points. `dispersion` lists them all."
            )
    drives, states, units = [], [], domain.units(state.points)
    for roots, rows in copies:
        if (kept := np.real(roots.logs) > edge).any():
            own = np.array(rows)[:, None]
            angles = 2 * np.pi * (k[(own[:, 0] + 1) // 2] @ units) - np.pi / 2 * (1 - own % 2)
            states.append(roots.states[kept] @ np.where(own, np.sqrt(2) * np.cos(angles), 1.0))
            drives.append(np.zeros((kept.sum(), *state.series.shape), complex))
            drives[-1][:, :, rows] = roots.drives[kept]
    inside = np.concatenate([logs, *(roots.inner for roots, _ in copies)])
    inner, depth = nearest_inside(inside, edge, max(roots.depth for roots in found.values()))
    first = copies[0][0]
    return Roots(
        logs=logs[np.real(logs) > edge],
        drives=np.concatenate([np.zeros((0, *state.series.shape), complex), *drives]),
        states=np.concatenate([np.zeros((0, *first.states.shape[1:3], count), complex), *states]),
        essential=np.repeat(essential, count) * first.unit,
        edge=edge,
        unit=first.unit,
        inner=inner,
        depth=depth,
        error=max(roots.error for roots in found.values()),
        band=max(roots.band for roots in found.values()),
        space_error=space_error,
    )
