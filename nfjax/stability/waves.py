"""A uniform steady state splits into one small problem for each wavevector."""

import dataclasses
from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._compile import lean_jit
from ..coupling.domains import AbstractPeriodicDomain
from ..coupling.gains import gains_at, local_gain
from ..coupling.spread import WaveSpread
from ..equations.local import Series, drive_scale
from ..equations.symmetry import find_symmetries
from ..interface.field import AbstractField
from ..interface.layout import connections
from ..interface.links import links_of
from ..interface.sites import Sites
from ..solutions.solution import Solution
from .state_matrix import state_matrix
from .stationary import Characteristic, Eigenvalues, local_answers
from .triangular import strongly_connected

Wavevectors = Int[np.ndarray, "waves dim"]

# With a delay, damped eigenvalues are found down to this many over the delay.
_DELAY_DEPTH = 4.0
# A finite speed has poles of its own, not far beyond this many.
_CONDUCTION_DEPTH = 2.0
# Gains are computed for this many waves at a time, so that one compilation serves any number.
_CHUNK = 4096
# Matrices up to this size are solved for all waves together, with this many entries at a time.
_BATCHED_SIZE = 64
_BATCH_ENTRIES = 2**22


def is_uniform_state(state: Solution, tol: float = 1e-10) -> bool:
    if state.periodic or not state.model.domain.translations:
        return False
    series = np.asarray(state.series)
    flat = np.linalg.norm(series[:, 1:]) <= tol * float(drive_scale(state.series))
    return bool(flat and np.all(find_symmetries(state.model, False).in_space))


@lean_jit
def _link_gains(model: AbstractField, k: Wavevectors) -> Complex[Array, "waves links"]:
    links = connections(model)
    return jnp.stack([c.weight * gains_at(c.kernel, model.domain, k) for c in links], axis=1)


@lean_jit
def _linearise(model: AbstractField, mean: Series) -> tuple[Array, ...]:
    """The `Local` of one point, and each link's gain in the limit of short waves."""
    gains = [(link.weight, local_gain(link.kernel)) for link in connections(model)]
    limit = jnp.stack([weight * (0.0 if gain is None else gain) for weight, gain in gains])
    return *local_answers(Sites.grid(model, 1), mean), limit


def _distinct_rows(gains: Complex[np.ndarray, "waves links"]) -> tuple[np.ndarray, np.ndarray]:
    """The first of each distinct row, and which of those each row is."""
    # Sorting one number for each row is far faster than sorting rows.
    keys = np.sum(gains * np.random.default_rng(0).uniform(1, 2, gains.shape[1]), axis=1)
    _, first, kinds = np.unique(keys, return_index=True, return_inverse=True)
    return first, kinds


class Waves:
    """The problems of the waves `k`. Waves with equal gains are of one kind, and share theirs.

    `kinds` has one more entry than `k`, for the limit of short waves.
    """

    def __init__(self, state: Solution, k: Wavevectors):
        model = state.model
        *self.local, limit = map(np.asarray, _linearise(model, state.series[:, :1]))
        chunks = np.pad(k, ((0, -len(k) % _CHUNK), (0, 0))).reshape(-1, _CHUNK, k.shape[1])
        gains = np.concatenate([_link_gains(model, chunk) for chunk in chunks])
        gains = np.vstack([gains[: len(k)], limit])
        self.links = links_of(model)
        lengths = np.append(2 * np.pi * np.linalg.norm(k / _sides(state), axis=1), 0.0)
        spreads = {
            n: c.spread for n, c in enumerate(self.links) if isinstance(c.spread, WaveSpread)
        }
        for n, spread in spreads.items():
            gains[:-1, n] = dataclasses.replace(spread, numbers=lengths[:-1]).labels()
        # Waves of one length have one problem, as have all that a kernel stops.
        rounded = np.round(gains / np.maximum(abs(gains).max(axis=0), 1e-300), 14)
        first, self.kinds = _distinct_rows(rounded)
        self.gains = np.where(np.imag(rounded[first]) == 0, np.real(gains[first]), gains[first])
        for n, spread in spreads.items():
            spread = dataclasses.replace(spread, numbers=lengths[first])
            self.links[n] = self.links[n]._replace(spread=spread)

    def _problem(self, kind: int, matrices: list[np.ndarray]) -> Characteristic:
        size = len(matrices[0])
        mu, pushes, slopes, passes = (np.repeat(x, size, axis=-1) for x in self.local)
        links = [c._replace(matrix=m) for c, m in zip(self.links, matrices, strict=True) if m.any()]
        return Characteristic(
            (mu, pushes, slopes, passes), np.sqrt(size) * np.eye(size), links, kind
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
        far = problem.bound(max(depth, -slowest)) if problem.lag else 0
        values = problem.by_matrix(np.inf, far)[0]
        values = values[np.real(values) > depth]
        return values[np.lexsort((-np.imag(values), -np.round(np.real(values), 12)))]

    def all_eigenvalues(self, edge: float) -> Complex[np.ndarray, "kinds states"] | None:
        """For each kind, a row that holds those beyond `edge`; if they can be found all at once.

        The state matrix is linear in the gains, so a few matrices give those of all kinds.
        """
        if any(link.spread is not None for link in self.links):
            return None
        strongest = abs(self.gains).max(axis=0)
        problem = self._problem(0, list(strongest[:, None, None]))
        far = problem.bound(edge) if problem.lag else 0.0
        if problem.state_size(far) > _BATCHED_SIZE:
            return None

        def matrix(gains: Float[np.ndarray, " links"]) -> np.ndarray:
            pairs = zip(problem.links, gains, strict=True)
            links = [link._replace(matrix=np.array([[gain]])) for link, gain in pairs]
            return state_matrix(problem.response, problem.passes, links, {}, 1, far)[0]

        base = matrix(np.zeros(len(problem.links)))
        slopes = np.array([matrix(unit) - base for unit in np.eye(len(problem.links))])
        slopes = slopes.reshape(-1, *base.shape)
        parts = strongly_connected((base != 0) | slopes.any(axis=0))
        gains = self.gains[:, strongest > 0]
        gains = gains if np.imag(gains).any() else np.real(gains)
        rows = []
        for batch in np.array_split(gains, -(-len(gains) * base.size // _BATCH_ENTRIES)):
            matrices = base + np.tensordot(batch, slopes, 1)
            rows.append(np.hstack([np.linalg.eigvals(matrices[:, p[:, None], p]) for p in parts]))
        values = np.vstack(rows).astype(complex)
        return np.where((abs(values) <= far) | (problem.lag == 0), values, -np.inf)


def _sides(state: Solution) -> Float[np.ndarray, " dim"]:
    return np.asarray(cast(AbstractPeriodicDomain, state.model.domain).sides)
