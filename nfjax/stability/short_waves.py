"""Whether waves that are too short for a grid could matter to stability.

Such a wave sees each point as a uniform medium. Its loop runs from the drive through the point to
the outputs, and back through the kernels' gains at that wave. If the loop's gain is below 1 for
every exp(λt) with Re λ = e, the wave has no exponent beyond e: that is the small-gain theorem.

The kernels' part is a bound over all waves beyond the grid. A point's part is residue/|λ − μ|. That
is a bound for a steady state with no local loop, and otherwise an estimate.
"""

import math
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._compile import lean_jit
from ..coupling.domains import AbstractPeriodicDomain
from ..coupling.gains import gain_beyond, local_gain
from ..coupling.spread import WaveSpread
from ..equations.flow import LocalSystem
from ..interface.field import AbstractField
from ..interface.layout import connections
from ..interface.links import Link, time_constants
from .loops import by_target, spectral_radius

# An orbit's linear system is averaged over this many parts of its period.
_PARTS = 64
# Where short waves cannot be ruled out at the edge of a search, these shares of it are tried.
_RETREATS = (0.75, 0.5, 0.25)
# With a conduction speed, bands of frequency end at these multiples of the points' own.
_BANDS = 2 ** (np.arange(25) / 2)


class PointResponse(NamedTuple):
    """A point turns a drive exp(λt) into outputs of up to Σ residues/|λ − poles| + feedthrough."""

    residues: Float[np.ndarray, "outputs drives populations points"]
    poles: Complex[np.ndarray, "populations points"]
    feedthrough: Float[np.ndarray, "outputs drives"]

    @classmethod
    def at_rest(cls, system: LocalSystem) -> "PointResponse":
        """The response of a steady state, whose system has no axis of time."""
        residues = np.abs(system.output_gains)[:, None] * np.abs(system.input_gains)
        feedthrough = np.zeros(residues.shape[:2])
        if system.feedthrough is not None:
            feedthrough = np.abs(system.feedthrough).max(axis=-1)
        return cls(residues=residues, poles=np.asarray(system.mu), feedthrough=feedthrough)

    @classmethod
    def of_orbit(cls, system: LocalSystem, period: float) -> "PointResponse":
        """An estimate for an orbit, whose pole is the mean of μ.

        Under a drive of size 1, |δz| stays below the periodic x with x′ = Re μ x + |input_gain|.
        The residue is chosen to give the root mean square of the outputs that x makes.
        """

        def averaged(table: np.ndarray) -> np.ndarray:
            return np.array([part.mean(axis=0) for part in np.array_split(table, _PARTS)])

        h = period / _PARTS
        exponents = h * averaged(np.real(np.asarray(system.mu)))
        # What a part of the period adds is |input_gain| · h · (exp(a) − 1)/a, with a = h Re μ.
        shares = np.expm1(exponents) / np.where(exponents == 0, 1.0, exponents)
        added = averaged(np.abs(system.input_gains)) * (h * shares)[:, None]

        def through_period(x: np.ndarray) -> np.ndarray:
            ends = []
            for exponent, gain in zip(exponents, added, strict=True):
                x = np.exp(exponent) * x + gain
                ends.append(x)
            return np.array(ends)

        periodic_start = through_period(0 * added[0])[-1] / -np.expm1(exponents.sum(axis=0))
        x = through_period(periodic_start)
        power = np.einsum("topn,tdpn->odpn", averaged(np.abs(system.output_gains) ** 2), x**2)
        poles = np.asarray(system.mu).mean(axis=0)
        feedthrough = np.zeros(power.shape[:2])
        if system.feedthrough is not None:
            feedthrough = np.abs(system.feedthrough).max(axis=(0, -1))
        residues = np.sqrt(power / _PARTS) * abs(np.real(poles))
        return cls(residues=residues, poles=poles, feedthrough=feedthrough)


def local_gains(model: AbstractField) -> Float[Array, " links"]:
    """Each connection's gain for infinitely short waves."""
    gains = []
    for connection in connections(model):
        gain = local_gain(connection.kernel)
        gains.append(connection.weight * (0.0 if gain is None else gain))
    return jnp.stack(gains)


@lean_jit
def _kernel_bounds(
    model: AbstractField, mode: Int[np.ndarray, ""]
) -> tuple[Float[Array, " links"], Float[Array, " links"]]:
    """For each link, the size of its local gain and a bound on the rest beyond `mode`."""
    tails = [
        abs(connection.weight) * gain_beyond(connection.kernel, model.domain, mode)
        for connection in connections(model)
    ]
    return abs(local_gains(model)), jnp.stack(tails)


class ShortWaves:
    """The loop of short waves. `essential` is the growth rate in the limit of the shortest."""

    def __init__(
        self, model: AbstractField, links: list[Link], response: PointResponse, essential: float
    ):
        self.model = model
        self.links = links
        self.response = response
        self.essential = essential
        self._longest_side = np.asarray(cast(AbstractPeriodicDomain, model.domain).sides).max()
        self._bounds: dict[int, list[np.ndarray]] = {}

    def _point_gains(self, growth: float, frequency: float) -> Float[np.ndarray, "links drives"]:
        """The gain from each drive to each link's source, at this frequency or a higher one."""
        residues, poles, feedthrough = self.response
        across = np.maximum(growth - np.real(poles), growth - self.essential)
        along = np.maximum(frequency - abs(np.imag(poles)), 0)
        gains = np.sum(residues / np.hypot(across, along), axis=2).max(axis=-1) + feedthrough
        return gains[[link.source for link in self.links]]

    def _local_resonance(self, growth: float) -> float:
        """How much local loops raise the gain, by bringing a pole closer to Re λ = `growth`."""
        decays = [-1 / tau for tau in time_constants(self.links)]
        without_loops = max([np.real(self.response.poles).max(), *decays])
        return max((growth - without_loops) / (growth - self.essential), 1.0)

    def _band_gain(self, mode: int, growth: float, lowest: float, highest: float) -> float:
        """The loop's gain on Re λ = `growth`, for frequencies between `lowest` and `highest`."""
        if mode not in self._bounds:
            self._bounds[mode] = [*map(np.asarray, _kernel_bounds(self.model, np.array(mode)))]
        local, tails = self._bounds[mode]
        wavenumber = 2 * np.pi * (mode + 1) / self._longest_side

        def strength(link: Link, tail: float) -> float:
            if isinstance(link.spread, WaveSpread):
                gain = link.spread.gain_beyond(wavenumber, complex(growth, highest))
            else:
                gain = tail * np.exp(-growth * link.lag) if tail else 0.0
            if not gain:
                return 0.0
            return gain / math.prod(abs(1 + complex(growth, lowest) * tau) for tau in link.stages)

        strengths = np.array(list(map(strength, self.links, tails)))
        points = self._point_gains(growth, lowest)
        loop = by_target(self.links, strengths[:, None] * points)
        # A loop can also run through local links, and visit each drive on the way.
        detour = by_target(self.links, local[:, None] * points)
        detour /= max(spectral_radius(detour), 1.0)
        detours = sum(np.linalg.matrix_power(detour, n) for n in range(len(detour)))
        return spectral_radius(loop @ detours)

    def gain(self, mode: int, growth: float) -> float:
        """The loop's gain on Re λ = `growth`, for the waves with a component beyond `mode`."""
        # A kernel that conducts passes more at high frequencies, where the points answer less.
        conducts = any(link.spread is not None for link in self.links)
        cuts = abs(self.response.poles).max() * _BANDS if conducts else np.zeros(0)
        bands = zip([0.0, *cuts], [*cuts, np.inf], strict=True)
        largest = max(self._band_gain(mode, growth, lowest, highest) for lowest, highest in bands)
        return largest * self._local_resonance(growth)

    def clear_edge(self, mode: int, edge: float, *, retreat: bool) -> float | None:
        """A growth rate that no wave beyond `mode` reaches, if there is one.

        It is `edge`, or with `retreat` one between that and zero.
        """
        if self.essential >= 0:
            # The verdict is known, and infinitely many waves grow.
            return edge
        for share in (1.0, *_RETREATS) if retreat else (1.0,):
            if self.gain(mode, share * edge) < 1:
                return float(share * edge)
        return None
