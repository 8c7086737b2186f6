"""Conduction delays in the time domain: what a kernel delivers, as a sum over lags.

On a network each pair of nodes has a lag of its own. On a ring or a torus each wave receives

    ∫ G(r) y(t − r/speed) dr,

where y is that wave's amplitude in the source, and G(r) is the kernel at the distance r times the
wave there. G oscillates as fast as the wave does, while y is smooth. So the lags are cut into
panels, and on each panel y is replaced by the polynomial through a few lags d_j:

    y(t − d) ≈ Σ_j L_j(d) y(t − d_j),        gain_j = ∫ G(r) L_j(r/speed) dr.

Only the gains need a fine quadrature rule, and they are computed once. As in a digital filter, a
lag with its gain is called a tap.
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
from jaxtyping import Array, Complex, Float, Int
from numpy.polynomial import legendre
from scipy.special import j0

from .._errors import SizeLimitError
from .._records import cached
from .._tracing import Numbers, namespace
from .modes import convolve

# The most gains (lags × waves) that a kernel's taps can hold, which bounds their memory.
MAX_TAPS = 2**25
# The lags in a panel.
PANEL_LAGS = 12
# They interpolate a signal to ten digits if its phase turns by this many radians in the panel.
PANEL_TURN = 3.0
# A kernel ends where this share of it is left.
_TAIL = 1e-11
# Its end is looked for at these multiples of its longest decay length.
_MASS_EDGES = np.geomspace(1e-6, 50, 2048)
# Perturbations are followed while they decay by no more than e to this power over the whole reach,
# so that the lost tail does not matter.
_TAIL_GROWTH = 6.0
# The Gauss nodes in each cell of the fine rule.
_FINE_NODES = 16
# The most radians by which G turns in one such cell, which those nodes integrate to rounding.
FINE_TURN = 12.0
# The fewest cells, so that they resolve the kernel's own shape where the waves are long.
_FEWEST_CELLS = 64
# The first cell is cut at these shares of its width, to resolve a peak or a pole at zero.
_FIRST_CELL_CUTS = 3.0 ** np.arange(-16, 0)
# The most entries (nodes × waves) of G that are held at once.
_BLOCK = 2**22
# A bound on short waves tries these multiples of the lowest wavenumber. One would not do, since
# the gain of a sum of exponentials can pass through zero on its way down.
_HALF_OCTAVES = 2 ** (np.arange(8) / 2)

Lags = Float[Array | np.ndarray, "rows #modes"]


class Taps(NamedTuple):
    """Lags with their gains.

    On a ring or a torus, each row is one lag that all waves share, and each column is a wave. On a
    network, each row is a node that receives, and each column is a node that sends.
    """

    lags: Lags
    # The even and the odd part of the gains, as `convolve` takes them. A network has no odd part.
    even: Float[Array | np.ndarray, "rows columns"]
    odd: Float[Array | np.ndarray, "rows waves"] | None

    def sum(self, signals: Float[Array, "rows modes"]) -> Float[Array, " modes"]:
        """What the kernel delivers now, given each mode of its source at the lags."""
        if self.odd is None:
            return jnp.sum(self.even * signals, axis=1)
        return convolve(signals.T, self.even.T, self.odd.T).sum(axis=1)

    def padded(self) -> "Taps":
        """Add taps of no gain until the rows are a power of two, so that compilations are few."""
        if self.odd is None:
            return self
        rows = len(self.lags)
        padding = ((0, 2 ** math.ceil(math.log2(rows)) - rows), (0, 0))
        return Taps(
            lags=np.pad(np.asarray(self.lags), padding, "edge"),
            even=np.pad(np.asarray(self.even), padding),
            odd=np.pad(np.asarray(self.odd), padding),
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Spread(abc.ABC):
    """The delays of one connection whose kernel conducts, in NumPy.

    What the kernel delivers after a lag d is multiplied by weight · cos(rate · d + phase), and
    arrives `offset` later still. The weight is the connection's, and the offset is its synapse's
    delay. The rate and the phase are zero except in a frame that turns.
    """

    weight: float = dataclasses.field(default=1.0, kw_only=True)
    offset: float = dataclasses.field(default=0.0, kw_only=True)
    rate: float = dataclasses.field(default=0.0, kw_only=True)
    phase: float = dataclasses.field(default=0.0, kw_only=True)

    def but(self, **changes: float) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def _factor(self, lags: np.ndarray) -> np.ndarray:
        return self.weight * np.cos(self.rate * lags + self.phase)

    @property
    @abc.abstractmethod
    def reach(self) -> float:
        """The longest lag."""

    @property
    def lag(self) -> float:
        """A single delay that stands for all, in choosing how far left to look for exponents."""
        return self.reach

    @abc.abstractmethod
    def taps(self, panel: float) -> Taps:
        """The taps, for signals that are close to polynomials over times as long as `panel`."""

    @abc.abstractmethod
    def _gain_bound(self, factor_at: Callable[[np.ndarray], np.ndarray]) -> float:
        """A bound on the kernel's gain, if what it sends at each lag is scaled by `factor_at`."""

    def strength(self, edge: float) -> float:
        """A bound on the gain for any signal exp(λt) with Re λ > `edge`."""
        return abs(self.weight) * self._gain_bound(
            lambda lags: np.exp(-edge * (lags + self.offset))
        )

    def share_within(self, time: float) -> float:
        """The share of the gain that arrives within `time`, but not at once."""

        def is_early(lags: np.ndarray) -> np.ndarray:
            delays = lags + self.offset
            return (0 < delays) & (delays < time)

        return self._gain_bound(is_early) / (self._gain_bound(np.ones_like) or 1.0)


@dataclasses.dataclass(frozen=True, eq=False)
class PairSpread(Spread):
    """The delays on a network, where each pair of nodes has a lag and a weight of its own."""

    lags: Float[np.ndarray, "nodes nodes"]
    weights: Float[np.ndarray, "nodes nodes"]

    @property
    def reach(self) -> float:
        return self.offset + float(self.lags.max())

    def taps(self, panel: float) -> Taps:
        gains = self.weights * self._factor(self.lags)
        return Taps(lags=self.lags + self.offset, even=gains, odd=None)

    def _gain_bound(self, factor_at: Callable[[np.ndarray], np.ndarray]) -> float:
        sizes = abs(self.weights) * factor_at(self.lags)
        # The 2-norm of a matrix is at most the geometric mean of its 1-norm and its ∞-norm.
        return math.sqrt(sizes.sum(axis=0).max() * sizes.sum(axis=1).max())


class _Masses(NamedTuple):
    """How the modulus of a kernel is distributed over distance, up to the kernel's end."""

    distances: Float[np.ndarray, " cells"]
    masses: Float[np.ndarray, " cells"]


def density(
    amplitudes: Complex[Numbers, "2 terms"],
    decays: Complex[Numbers, " terms"],
    dim: int,
    r: Float[Numbers, " nodes"],
) -> Float[Numbers, "2 nodes"]:
    """A kernel's mass per unit of distance, on each side. A plane's side is a half circle."""
    xp = namespace(amplitudes, decays, r)
    values = xp.real(amplitudes @ xp.exp(-xp.outer(decays, r)))
    return values if dim == 1 else np.pi * r * values


def masses_of(
    amplitudes: Complex[Numbers, "2 terms"], decays: Complex[Numbers, " terms"], dim: int
) -> tuple[Float[Numbers, " cells"], Float[Numbers, " cells"]]:
    """Some distances, and the kernel's modulus in the cell round each. It is 0 beyond its end."""
    xp = namespace(amplitudes, decays)
    edges = _MASS_EDGES / xp.real(decays).min()
    r = xp.sqrt(edges[1:] * edges[:-1])
    masses = abs(density(amplitudes, decays, dim, r)).sum(axis=0) * xp.diff(edges)
    mass_beyond = xp.cumsum(masses[::-1])[::-1]
    return r, xp.where(mass_beyond >= _TAIL * masses.sum(), masses, 0.0)


class FineRule(NamedTuple):
    """A quadrature rule on [0, 1] for all the taps at once."""

    nodes: Float[np.ndarray, " nodes"]
    # The panel of each node, and the node's weight times each Lagrange polynomial of that panel.
    panels: Int[np.ndarray, " nodes"]
    weights: Float[np.ndarray, "lags nodes"]

    @classmethod
    def of(cls, panels: int, cells: float) -> "FineRule":
        """The rule with at least this many cells."""
        # Each panel has a whole number of cells, since the polynomials jump between panels.
        cells = panels * math.ceil(max(cells, _FEWEST_CELLS) / panels)
        edges = np.concatenate([[0], _FIRST_CELL_CUTS, np.arange(1, cells + 1)]) / cells
        widths = np.diff(edges)
        places, place_weights = legendre.leggauss(_FINE_NODES)
        nodes = (edges[:-1, None] + np.outer(widths, (places + 1) / 2)).ravel()
        weights = np.outer(widths, place_weights / 2).ravel()

        # Evaluate each panel's Lagrange polynomials L_j at its nodes, through Legendre's basis.
        panel, place_in_panel = np.divmod(panels * nodes, 1)
        at_lags = legendre.legvander(_panel_nodes(), PANEL_LAGS - 1)
        at_nodes = legendre.legvander(2 * place_in_panel - 1, PANEL_LAGS - 1)
        lagrange = np.linalg.solve(at_lags.T, at_nodes.T)
        return cls(nodes=nodes, panels=panel.astype(int), weights=lagrange * weights)


def places_of_lags(panels: int) -> Float[np.ndarray, "rows 1"]:
    """The lags, as shares of a kernel's reach."""
    return np.add.outer(np.arange(panels), (_panel_nodes() + 1) / 2).reshape(-1, 1) / panels


@dataclasses.dataclass(frozen=True, eq=False)
class WaveSpread(Spread):
    """The delays on a ring or a torus, for the kernel Σ amplitudes · exp(−decays · |x|)."""

    # One row for the right of zero, and one for the left.
    amplitudes: Complex[np.ndarray, "2 terms"]
    decays: Complex[np.ndarray, " terms"]
    speed: float
    # |k| for each wave.
    numbers: Float[np.ndarray, " waves"]
    dim: int

    def _sides(self, r: Float[np.ndarray, " nodes"]) -> Float[np.ndarray, "2 nodes"]:
        return density(self.amplitudes, self.decays, self.dim, r)

    @cached
    def _masses(self) -> _Masses:
        r, masses = masses_of(self.amplitudes, self.decays, self.dim)
        kept = r <= r[masses > 0].max()
        return _Masses(distances=r[kept], masses=masses[kept])

    @property
    def _end(self) -> float:
        """The distance at which the kernel is cut off."""
        return float(self._masses.distances[-1])

    @property
    def reach(self) -> float:
        return self.offset + self._end / self.speed

    @property
    def lag(self) -> float:
        return self.offset + (self.reach - self.offset) / _TAIL_GROWTH

    def _gain_bound(self, factor_at: Callable[[np.ndarray], np.ndarray]) -> float:
        r, masses = self._masses
        return float(masses @ factor_at(r / self.speed))

    def gain_beyond(self, number: float, exponent: complex) -> float:
        """The largest gain of the waves with |k| ≥ `number`.

        It holds for signals that oscillate no faster and decay no faster than exp(exponent · t).

        A wave that travels at the conduction speed, with |k| = frequency/speed, gathers the whole
        kernel in phase, however short it is. Near that peak the only bound is `strength`. Waves
        that are at least twice as short have left the peak behind, and their gain falls.
        """
        frequency = abs(exponent.imag) + abs(self.rate)
        if 2 * frequency > self.speed * number:
            return self.strength(exponent.real)
        # The transform of exp(−p|x|) is 1/(p ± ik) on each side of a line, and 2πp/(p² + k²)^(3/2)
        # in a plane.
        p = self.decays + complex(exponent.real, frequency) / self.speed
        k = number * _HALF_OCTAVES[:, None]
        right, left = self.amplitudes
        if self.dim == 1:
            k = np.vstack([k, -k])
            gains = np.sum(right / (p + 1j * k) + left / (p - 1j * k), axis=1)
        else:
            root = p * np.sqrt(1 + (k / p) ** 2)
            gains = np.sum(2 * np.pi * right * p / root**3, axis=1)
        return abs(self.weight) * math.exp(-exponent.real * self.offset) * np.abs(gains).max()

    def labels(self) -> Complex[np.ndarray, " waves"]:
        """A number for each wave that stands in for its gain, where waves are sorted into kinds.

        Waves with equal labels have equal gains at every frequency. A label is never zero. It is
        complex if the kernel is lopsided, so that k and −k differ.
        """
        lopsided = np.any(self.amplitudes[0] != self.amplitudes[1])
        return 1 + self.numbers * complex(1, 1 if lopsided else 0)

    def taps(self, panel: float) -> Taps:
        panels = math.ceil((self.reach - self.offset) / panel)
        # Round up to three leading bits, so that nearby requests share their taps.
        stride = 2 ** max(panels.bit_length() - 3, 0)
        panels = stride * math.ceil(panels / stride)
        size = PANEL_LAGS * panels * len(self.numbers)
        if size > MAX_TAPS:
            raise SizeLimitError(
                f"The conduction delays need {size:.3g} numbers (lags × waves), beyond the limit "
                f"of {MAX_TAPS:.3g}. Use fewer points, or a higher speed."
            )
        if panels not in self._taps_by_panels:
            self._taps_by_panels[panels] = self._integrate(panels)
        return self._taps_by_panels[panels]

    @cached
    def _taps_by_panels(self) -> dict[int, Taps]:
        """The taps that have been computed so far."""
        return {}

    def _fine_rule(self, panels: int) -> tuple[Float[np.ndarray, " nodes"], scipy.sparse.csr_array]:
        """A quadrature rule for all the taps at once.

        Returns:
            Some distances, and the matrix that takes G at those distances to the gain of each lag.
        """
        end = self._end
        needed = end * (self.numbers.max() + abs(self.rate) / self.speed) / FINE_TURN
        rule = FineRule.of(panels, needed)
        r = end * rule.nodes
        entries = end * rule.weights * self._factor(r / self.speed)
        rows = PANEL_LAGS * rule.panels + np.arange(PANEL_LAGS)[:, None]
        columns = np.broadcast_to(np.arange(len(r)), rows.shape)
        return r, scipy.sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())))

    def _integrate(self, panels: int) -> Taps:
        """Compute the taps, with the kernel's reach cut into this many panels.

        On a line, G is (right + left) cos kr in its even part and (left − right) sin kr in its odd
        part. In a plane the mean of a wave round a circle is J0(kr), which replaces the cosine.
        """
        r, rule = self._fine_rule(panels)
        right, left = self._sides(r)
        lopsided = (left - right).any()
        # On a torus many waves share one |k|.
        distinct, which = np.unique_inverse(self.numbers)
        even = []
        odd = []
        for numbers in np.array_split(distinct, math.ceil(len(distinct) * len(r) / _BLOCK)):
            angles = np.outer(r, numbers)
            wave = np.cos(angles) if self.dim == 1 else j0(angles)
            even.append(rule @ ((right + left)[:, None] * wave))
            if lopsided:
                odd.append(rule @ ((left - right)[:, None] * np.sin(angles)))
            else:
                odd.append(np.zeros_like(even[-1]))
        return Taps(
            lags=self.offset + self._end / self.speed * places_of_lags(panels),
            even=np.hstack(even)[:, which],
            odd=np.hstack(odd)[:, which],
        )


@functools.cache
def _panel_nodes() -> Float[np.ndarray, " lags"]:
    """Where the lags stand in a panel that runs from −1 to 1: at the Gauss nodes."""
    return legendre.leggauss(PANEL_LAGS)[0]
