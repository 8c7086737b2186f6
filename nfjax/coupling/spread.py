"""Conduction delays in the time domain: what a kernel delivers, as a sum over lags.

On a network each pair of nodes has a lag of its own. On a ring or a torus each wave receives

    ∫ G(r) y(t − r/speed) dr,

where G(r) is what the kernel holds at the distance r, times that wave. G oscillates as fast as the
wave does, while y is smooth. So the lags are cut into panels, y is replaced on each by a polynomial
through a few lags, and only the integrals of G against those polynomials need a fine rule.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Complex, Float
from numpy.polynomial import legendre
from scipy.special import j0

from .._errors import SizeLimitError
from .modes import convolve

MAX_TAPS = 2**25
# The lags in a panel. They interpolate a wave that turns by `PANEL_TURN` in it to ten digits.
PANEL_LAGS, PANEL_TURN = 12, 3.0
# A kernel ends where this share of it is left.
_TAIL = 1e-11
# Perturbations are followed while they decay by no more than e to this power over the whole reach,
# so that the lost tail does not matter.
_TAIL_GROWTH = 6.0
# The fine rule has this many nodes for every so many radians.
_FINE_NODES, _FINE_TURN = 16, 12.0

Lags = Float[Array | np.ndarray, "rows #modes"]


class Taps(NamedTuple):
    """Lags with their gains: a row for each lag of all waves, or for each node that receives."""

    lags: Lags
    even: Float[Array | np.ndarray, "rows columns"]
    # As in `convolve`. A network has none.
    odd: Float[Array | np.ndarray, "rows waves"] | None

    def sum(self, signals: Float[Array, "rows modes"]) -> Float[Array, " modes"]:
        """What is delivered, given each mode's signal at the lags."""
        if self.odd is None:
            return jnp.sum(self.even * signals, axis=1)
        return convolve(signals.T, self.even.T, self.odd.T).sum(axis=1)

    def padded(self) -> "Taps":
        """In one of a few sizes, so that compilations are few."""
        if self.odd is None:
            return self
        spare = ((0, 2 ** math.ceil(math.log2(len(self.lags))) - len(self.lags)), (0, 0))
        lags, even, odd = map(np.asarray, self)
        return Taps(np.pad(lags, spare, "edge"), np.pad(even, spare), np.pad(odd, spare))


@dataclasses.dataclass(frozen=True, eq=False)
class Spread(abc.ABC):
    """Each lag d of the kernel counts weight · cos(rate · d + phase), and is `offset` longer."""

    weight: float = dataclasses.field(default=1.0, kw_only=True)
    offset: float = dataclasses.field(default=0.0, kw_only=True)
    rate: float = dataclasses.field(default=0.0, kw_only=True)
    phase: float = dataclasses.field(default=0.0, kw_only=True)

    def but(self, **changes: float) -> Self:
        return dataclasses.replace(self, **changes)

    def _factor(self, lags: np.ndarray) -> np.ndarray:
        return self.weight * np.cos(self.rate * lags + self.phase)

    @property
    @abc.abstractmethod
    def reach(self) -> float:
        """The longest lag."""

    @property
    def lag(self) -> float:
        """The one delay that it is most like, for how far into the left half-plane to search."""
        return self.reach

    @abc.abstractmethod
    def taps(self, panel: float) -> Taps:
        """For signals that are close to polynomials over times as long as `panel`."""

    @abc.abstractmethod
    def _sizes(self, counted: Callable[[np.ndarray], np.ndarray]) -> float:
        """A bound on the gain, if each lag counts as much as `counted` says."""

    def strength(self, edge: float) -> float:
        """A bound on the gain for exp(λt), wherever Re λ > edge."""
        return abs(self.weight) * self._sizes(lambda lags: np.exp(-edge * (lags + self.offset)))

    def share_within(self, time: float) -> float:
        """How much of the gain arrives within `time`, but not at once."""
        early = self._sizes(lambda lags: (0 < lags + self.offset) & (lags + self.offset < time))
        return early / (self._sizes(np.ones_like) or 1.0)


@dataclasses.dataclass(frozen=True, eq=False)
class PairSpread(Spread):
    lags: Float[np.ndarray, "nodes nodes"]
    weights: Float[np.ndarray, "nodes nodes"]

    @property
    def reach(self) -> float:
        return self.offset + float(self.lags.max())

    def taps(self, panel: float) -> Taps:
        return Taps(self.lags + self.offset, self.weights * self._factor(self.lags), None)

    def _sizes(self, counted: Callable[[np.ndarray], np.ndarray]) -> float:
        sizes = abs(self.weights) * counted(self.lags)
        return math.sqrt(sizes.sum(axis=0).max() * sizes.sum(axis=1).max())


@dataclasses.dataclass(frozen=True, eq=False)
class WaveSpread(Spread):
    """For the kernel Σ amplitudes · exp(−decays · |x|), on the right and on the left of zero."""

    amplitudes: Complex[np.ndarray, "2 terms"]
    decays: Complex[np.ndarray, " terms"]
    speed: float
    # |k| for each wave.
    numbers: Float[np.ndarray, " waves"]
    dim: int

    def _sides(self, r: Float[np.ndarray, " nodes"]) -> Float[np.ndarray, "2 nodes"]:
        """The kernel's mass in a unit of distance. In the plane, each side is half a circle."""
        values = np.real(self.amplitudes @ np.exp(-np.outer(self.decays, r)))
        return values if self.dim == 1 else np.pi * r * values

    @functools.cached_property
    def _masses(self) -> tuple[np.ndarray, np.ndarray]:
        """Distances up to the kernel's end, and how much of its modulus lies at each."""
        edges = np.geomspace(1e-6, 50, 2048) / np.real(self.decays).min()
        r = np.sqrt(edges[1:] * edges[:-1])
        masses = abs(self._sides(r)).sum(axis=0) * np.diff(edges)
        kept = np.cumsum(masses[::-1])[::-1] >= _TAIL * masses.sum()
        return r[kept], masses[kept]

    @property
    def reach(self) -> float:
        return self.offset + float(self._masses[0][-1]) / self.speed

    @property
    def lag(self) -> float:
        return self.offset + (self.reach - self.offset) / _TAIL_GROWTH

    def _sizes(self, counted: Callable[[np.ndarray], np.ndarray]) -> float:
        r, masses = self._masses
        return float(masses @ counted(r / self.speed))

    def gain_beyond(self, number: float, exponent: complex) -> float:
        """The largest gain of the waves with |k| ≥ `number`, for signals up to exp(exponent · t).

        Those are the signals that oscillate no faster and decay no faster than that one.
        A wave that travels at the conduction speed gathers the whole kernel, however short it is.
        Waves that are twice as short have left that peak behind, and their gain only falls.
        """
        frequency = abs(exponent.imag) + abs(self.rate)
        if 2 * frequency > self.speed * number:
            return self.strength(exponent.real)
        p = self.decays + complex(exponent.real, frequency) / self.speed
        # A few octaves, since an exponential sum's gain can pass through zero on its way down.
        k = number * 2 ** (np.arange(8) / 2)[:, None]
        right, left = self.amplitudes
        if self.dim == 1:
            gains = [np.sum(right / (p + 1j * x) + left / (p - 1j * x), axis=1) for x in (k, -k)]
        else:
            gains = np.sum(2 * np.pi * right * p / (p * np.sqrt(1 + (k / p) ** 2)) ** 3, axis=1)
        return abs(self.weight) * math.exp(-exponent.real * self.offset) * np.abs(gains).max()

    def labels(self) -> Complex[np.ndarray, " waves"]:
        """Never zero, equal for waves that fare alike, and complex if they have an odd part."""
        return 1 + self.numbers * (1 + 1j * np.any(self.amplitudes[0] != self.amplitudes[1]))

    def taps(self, panel: float) -> Taps:
        panels = math.ceil((self.reach - self.offset) / panel)
        # A little finer than was asked for, so that nearby requests share their work.
        stride = 2 ** max(panels.bit_length() - 3, 0)
        panels = stride * math.ceil(panels / stride)
        if (size := PANEL_LAGS * panels * len(self.numbers)) > MAX_TAPS:
            raise SizeLimitError(
                f"The conduction delays need {size:.3g} numbers (lags × waves), beyond the limit "
                f"of {MAX_TAPS:.3g}. Use fewer points, or a higher speed."
            )
        if panels not in self._known:
            self._known[panels] = self._integrate(panels)
        return self._known[panels]

    @functools.cached_property
    def _known(self) -> dict[int, Taps]:
        return {}

    def _integrate(self, panels: int) -> Taps:
        end = float(self._masses[0][-1])
        turns = end * (self.numbers.max() + abs(self.rate) / self.speed) / _FINE_TURN
        cells = panels * math.ceil(max(turns, 64) / panels)
        # Cells that shrink towards zero resolve a peak or a pole there.
        cuts = np.concatenate([[0], 3.0 ** np.arange(-16, 0), np.arange(1, cells + 1)]) / cells
        (nodes, weights), own = legendre.leggauss(_FINE_NODES), legendre.leggauss(PANEL_LAGS)[0]
        shares = (cuts[:-1, None] + np.outer(np.diff(cuts), (nodes + 1) / 2)).ravel()
        r, (number, place) = end * shares, np.divmod(panels * shares, 1)
        weights = end * np.outer(np.diff(cuts), weights / 2).ravel() * self._factor(r / self.speed)
        tables = (legendre.legvander(x, PANEL_LAGS - 1) for x in (own, 2 * place - 1))
        lagrange = np.linalg.solve(*(table.T for table in tables)) * weights
        rows = PANEL_LAGS * number.astype(int) + np.arange(PANEL_LAGS)[:, None]
        columns = np.broadcast_to(np.arange(len(r)), rows.shape)
        rule = scipy.sparse.csr_array((lagrange.ravel(), (rows.ravel(), columns.ravel())))
        (right, left), (numbers, kinds) = self._sides(r), np.unique_inverse(self.numbers)
        even, odd = [], []
        for block in np.array_split(numbers, -(-len(numbers) * len(r) // 2**22)):
            angles = np.outer(r, block)
            wave = np.cos(angles) if self.dim == 1 else j0(angles)
            even.append(rule @ ((right + left)[:, None] * wave))
            lopsided = (left - right).any()
            odd.append(
                rule @ ((left - right)[:, None] * np.sin(angles)) if lopsided else 0 * even[-1]
            )
        lags = end / self.speed * np.add.outer(np.arange(panels), (own + 1) / 2) / panels
        return Taps(
            self.offset + lags.reshape(-1, 1), *(np.hstack(x)[:, kinds] for x in (even, odd))
        )
