"""A uniform steady state splits into one small problem for each wavevector."""

import dataclasses
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._compile import lean_jit
from ..coupling.domains import AbstractPeriodicDomain
from ..coupling.gains import gains_at
from ..coupling.spread import WaveSpread
from ..equations.flow import LocalSystem
from ..equations.local import Series, drive_scale
from ..equations.response import rest_linearisation
from ..equations.symmetry import find_symmetries
from ..interface.field import AbstractField
from ..interface.layout import connections
from ..interface.links import links_of
from ..interface.sites import Sites
from ..solutions.solution import Solution
from .rest_loop import RestLoop
from .rest_search import Eigenvalues, by_matrix
from .roots import TINY
from .short_waves import local_gains
from .triangular import strongly_connected

Wavevectors = Int[np.ndarray, "waves dim"]

# A state is uniform if its waves hold less than this share of its drive.
_UNIFORM = 1e-10
# Gains that agree to this many digits are equal.
_GAIN_DIGITS = 14
# Real parts that agree to this many decimals are sorted by their imaginary parts.
_SORTING_DECIMALS = 12
# With a delay, damped eigenvalues are found down to this many over the delay.
_DELAY_DEPTH = 4.0
# A finite speed has poles of its own, not far beyond this many.
_CONDUCTION_DEPTH = 2.0
# A short delay is represented no deeper than this many times the largest pole.
_DEEPEST_POLES = 4
# Gains are computed for this many waves at a time, so that one compilation serves any number.
_CHUNK = 4096
# Matrices up to this size are solved for all waves together, with this many entries at a time.
_BATCHED_SIZE = 64
_BATCH_ENTRIES = 2**22


def is_uniform_state(state: Solution, tol: float = _UNIFORM) -> bool:
    """Whether both a steady state and its model are the same everywhere on a ring or a torus."""
    if state.periodic or not state.model.domain.translations:
        return False
    waves = np.linalg.norm(np.asarray(state.series)[:, 1:])
    if not waves <= tol * float(drive_scale(state.series)):
        return False
    return bool(np.all(find_symmetries(state.model, False).in_space))


@lean_jit
def _link_gains(model: AbstractField, k: Wavevectors) -> Complex[Array, "waves links"]:
    gains = [
        connection.weight * gains_at(connection.kernel, model.domain, k)
        for connection in connections(model)
    ]
    return jnp.stack(gains, axis=1)


@lean_jit
def _linearise(model: AbstractField, mean: Series) -> tuple[LocalSystem, Float[Array, " links"]]:
    """The linear system of one point, and each link's gain in the limit of short waves."""
    return rest_linearisation(Sites.grid(model, 1), mean), local_gains(model)


def _distinct_rows(
    gains: Complex[np.ndarray, "waves links"],
) -> tuple[Int[np.ndarray, " kinds"], Int[np.ndarray, " waves"]]:
    """The first of each distinct row, and which of those each row is."""
    # Sorting one number for each row is far faster than sorting rows.
    keys = np.sum(gains * np.random.default_rng(0).uniform(1, 2, gains.shape[1]), axis=1)
    _, first, kinds = np.unique(keys, return_index=True, return_inverse=True)
    return first, kinds


class Waves:
    """The problems of the waves `k`. Waves with equal gains are of one kind, and share theirs.

    Attributes:
        system: The linear system of one point.
        kinds: The kind of each wave.
        shortest: The kind of the limit of short waves.
        gains: For each kind, the gain of each link.
    """

    def __init__(self, state: Solution, k: Wavevectors):
        model = state.model
        self.system, limit = jax.device_get(_linearise(model, state.series[:, :1]))
        self.links = links_of(model)
        chunks = np.pad(k, ((0, -len(k) % _CHUNK), (0, 0))).reshape(-1, _CHUNK, k.shape[1])
        gains = np.concatenate([_link_gains(model, chunk) for chunk in chunks])
        gains = np.vstack([gains[: len(k)], limit])

        sides = np.asarray(cast(AbstractPeriodicDomain, model.domain).sides)
        wavenumbers = np.append(2 * np.pi * np.linalg.norm(k / sides, axis=1), 0.0)
        spreads = {
            number: link.spread
            for number, link in enumerate(self.links)
            if isinstance(link.spread, WaveSpread)
        }
        # A kernel that conducts has no single gain, so a label stands in to tell its waves apart.
        for number, spread in spreads.items():
            gains[:-1, number] = dataclasses.replace(spread, numbers=wavenumbers[:-1]).labels()

        # Waves of one length have one problem, as have all that a kernel stops.
        rounded = np.round(gains / np.maximum(abs(gains).max(axis=0), TINY), _GAIN_DIGITS)
        first, kinds = _distinct_rows(rounded)
        self.kinds = kinds[:-1]
        self.shortest = int(kinds[-1])
        self.gains = np.where(np.imag(rounded[first]) == 0, np.real(gains[first]), gains[first])
        for number, spread in spreads.items():
            spread = dataclasses.replace(spread, numbers=wavenumbers[first])
            self.links[number] = self.links[number]._replace(spread=spread)

    def _loop(self, kind: int, matrices: list[np.ndarray]) -> RestLoop:
        """The loop with these matrices for its links. Each of their rows is like one node."""
        size = len(matrices[0])
        links = [
            link._replace(matrix=matrix)
            for link, matrix in zip(self.links, matrices, strict=True)
            if matrix.any()
        ]
        system = jax.tree.map(lambda table: np.repeat(table, size, axis=-1), self.system)
        return RestLoop(system, np.sqrt(size) * np.eye(size), links, wave=kind)

    def real_loop(self, kind: int) -> RestLoop:
        """The loop on a wave's cosine alone, or on it and the sine if a kernel mixes them."""
        gains = self.gains[kind]
        if np.imag(gains).any():
            matrices = [np.array([[g.real, g.imag], [-g.imag, g.real]]) for g in gains]
        else:
            matrices = [np.array([[g.real]]) for g in gains]
        return self._loop(kind, matrices)

    def eigenvalues(self, kind: int) -> Eigenvalues:
        """The eigenvalues of exp(ik·x), damped ones included, largest real part first."""
        gains = _real_if_possible(self.gains[kind])
        loop = self._loop(kind, list(gains[:, None, None]))
        depths = (
            -(_CONDUCTION_DEPTH if isinstance(link.spread, WaveSpread) else _DELAY_DEPTH) / link.lag
            for link in loop.links
            if link.lag
        )
        depth = max(depths, default=-np.inf)
        deepest = -_DEEPEST_POLES * abs(loop.poles).max()
        far = loop.bound(max(depth, deepest)) if loop.lag else 0.0
        values, _ = by_matrix(loop, np.inf, far)
        values = values[np.real(values) > depth]
        return values[np.lexsort((-np.imag(values), -np.round(np.real(values), _SORTING_DECIMALS)))]

    def all_eigenvalues(self, edge: float) -> Complex[np.ndarray, "kinds states"] | None:
        """For each kind, a row that holds those beyond `edge`; if they can be found all at once.

        The state matrix is linear in the gains, so a few matrices give those of all kinds.
        """
        if any(link.spread is not None for link in self.links):
            return None
        strongest = abs(self.gains).max(axis=0)
        loop = self._loop(0, list(strongest[:, None, None]))
        space = loop.state_space(loop.bound(edge) if loop.lag else 0.0)
        if space.size > _BATCHED_SIZE:
            return None

        def matrix(gains: Float[np.ndarray, " links"]) -> np.ndarray:
            pairs = zip(loop.links, gains, strict=True)
            links = [link._replace(matrix=np.array([[gain]])) for link, gain in pairs]
            return space._replace(links=links).matrices({})[0]

        base = matrix(np.zeros(len(loop.links)))
        slopes = np.array([matrix(unit) - base for unit in np.eye(len(loop.links))])
        slopes = slopes.reshape(-1, *base.shape)
        parts = strongly_connected((base != 0) | slopes.any(axis=0))
        gains = _real_if_possible(self.gains[:, strongest > 0])
        rows = []
        for batch in np.array_split(gains, -(-len(gains) * base.size // _BATCH_ENTRIES)):
            matrices = base + np.tensordot(batch, slopes, 1)
            rows.append(np.hstack([np.linalg.eigvals(matrices[:, p[:, None], p]) for p in parts]))
        values = np.vstack(rows).astype(complex)
        return np.where((abs(values) <= space.far) | (loop.lag == 0), values, -np.inf)


def _real_if_possible(gains: Complex[np.ndarray, "..."]) -> np.ndarray:
    return gains if np.imag(gains).any() else np.real(gains)
