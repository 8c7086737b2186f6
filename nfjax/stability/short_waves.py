"""Whether waves that are too short for a grid could matter to stability.

Such a wave sees each point as a uniform medium. Its loop runs from the drive through the point to
the outputs, and back through the kernels' gains at that wave. If the loop's gain is below 1 for
every exp(λt) with Re λ = e, the wave has no exponent beyond e: that is the small-gain theorem.

The kernels' part is a bound over all waves beyond the grid. A point's part is residue/|λ − μ|. That
is a bound for a steady state with no local loop, and otherwise an estimate.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._compile import lean_jit
from ..coupling.domains import AbstractPeriodicDomain
from ..coupling.gains import gain_beyond, local_gain
from ..coupling.spread import WaveSpread
from ..interface.field import AbstractField
from ..interface.layout import connections
from ..interface.links import links_of
from .loops import by_target, spectral_radius

# An orbit's tables are averaged over this many parts of its period.
_PARTS = 64
# Where short waves cannot be ruled out at the edge of a search, these shares of it are tried.
_RETREATS = (1.0, 0.75, 0.5, 0.25)
# With a conduction speed, bands of frequency run up to this many times the points' own.
_BANDS = 2 ** (np.arange(25) / 2)


class PointResponse(NamedTuple):
    """A point turns a drive exp(λt) into an output of up to Σ residues/|λ − poles| + passes."""

    residues: Float[np.ndarray, "outputs drives populations points"]
    poles: Complex[np.ndarray, "populations points"]
    passes: Float[np.ndarray, "outputs drives"]

    @classmethod
    def at_rest(
        cls,
        mu: Complex[np.ndarray, "populations points"],
        pushes: Complex[np.ndarray, "drives populations points"],
        slopes: Complex[np.ndarray, "outputs populations points"],
        passes: Float[np.ndarray, "outputs drives points"] | None,
    ) -> "PointResponse":
        residues = abs(slopes)[:, None] * abs(pushes)
        direct = np.zeros(residues.shape[:2]) if passes is None else abs(passes).max(axis=-1)
        return cls(residues=residues, poles=mu, passes=direct)

    @classmethod
    def of_orbit(
        cls,
        mu: Complex[np.ndarray, "nodes populations points"],
        pushes: Complex[np.ndarray, "nodes drives populations points"],
        slopes: Complex[np.ndarray, "nodes outputs populations points"],
        passes: Float[np.ndarray, "nodes outputs drives points"] | None,
        period: float,
    ) -> "PointResponse":
        """Under a drive of size 1, |δz| stays below the periodic x with x′ = Re μ x + |push|."""

        def averaged(table: np.ndarray) -> np.ndarray:
            return np.array([part.mean(axis=0) for part in np.array_split(table, _PARTS)])

        exponents = averaged(np.real(mu)) * period / _PARTS
        # What a part of the period adds is push · h · (exp(a) − 1)/a, with a = h Re μ.
        shares = np.expm1(exponents) / np.where(exponents == 0, 1.0, exponents)
        gained = averaged(abs(pushes)) * (shares * period / _PARTS)[:, None]

        def sweep(x: np.ndarray) -> np.ndarray:
            steps = zip(np.exp(exponents), gained, strict=True)
            return np.array([x := factor * x + added for factor, added in steps])

        start = sweep(0 * gained[0])[-1] / -np.expm1(exponents.sum(axis=0))
        power = np.einsum("topn,tdpn->odpn", averaged(abs(slopes) ** 2), sweep(start) ** 2)
        poles = mu.mean(axis=0)
        residues = np.sqrt(power / _PARTS) * abs(np.real(poles))
        direct = np.zeros(power.shape[:2]) if passes is None else abs(passes).max(axis=(0, -1))
        return cls(residues=residues, poles=poles, passes=direct)


@lean_jit
def _kernel_bounds(
    model: AbstractField, mode: Int[np.ndarray, ""]
) -> tuple[Float[Array, " links"], Float[Array, " links"]]:
    """For each link, its local gain and a bound on the rest of its gain beyond `mode`."""
    local, tails = [], []
    for link in connections(model):
        gain = local_gain(link.kernel)
        local.append(abs(link.weight * (0.0 if gain is None else gain)))
        tails.append(abs(link.weight) * gain_beyond(link.kernel, model.domain, mode))
    return jnp.stack(local), jnp.stack(tails)


class ShortWaves:
    """The loop of short waves. `essential` is the growth rate in the limit of the shortest."""

    def __init__(self, model: AbstractField, response: PointResponse, essential: float):
        self.model = model
        self.response = response
        self.essential = essential
        self.links = links_of(model)
        self.longest_side = np.asarray(cast(AbstractPeriodicDomain, model.domain).sides).max()

    def _point_gains(self, growth: float, frequency: float) -> Float[np.ndarray, "links drives"]:
        """From each drive to each link's source, at this frequency or a higher one."""
        residues, poles, passes = self.response
        across = np.maximum(growth - np.real(poles), growth - self.essential)
        along = np.maximum(frequency - abs(np.imag(poles)), 0)
        gains = np.sum(residues / np.hypot(across, along), axis=2).max(axis=-1) + passes
        return gains[[link.source for link in self.links]]

    def _local_resonance(self, growth: float) -> float:
        """How much local loops raise the gain, by bringing a pole closer to Re λ = `growth`."""
        decays = [-1 / tau for link in self.links for tau in link.stages]
        without_loops = max([np.real(self.response.poles).max(), *decays])
        return max((growth - without_loops) / (growth - self.essential), 1.0)

    def gain(self, mode: int, growth: float) -> float:
        """The loop's gain on Re λ = `growth`, for the waves with a component beyond `mode`."""
        local, tails = map(np.asarray, _kernel_bounds(self.model, np.array(mode)))
        number = 2 * np.pi * (mode + 1) / self.longest_side
        conducts = any(link.spread is not None for link in self.links)
        tops = abs(self.response.poles).max() * _BANDS if conducts else np.zeros(0)
        gains = []
        for lowest, highest in zip([0.0, *tops], [*tops, np.inf], strict=True):
            strengths = np.zeros(len(self.links))
            for n, link in enumerate(self.links):
                if isinstance(link.spread, WaveSpread):
                    strengths[n] = link.spread.gain_beyond(number, complex(growth, highest))
                elif tails[n]:
                    strengths[n] = tails[n] * np.exp(-growth * link.lag)
                for tau in link.stages if strengths[n] else ():
                    strengths[n] /= abs(1 + complex(growth, lowest) * tau)
            points = self._point_gains(growth, lowest)
            loop = by_target(self.links, strengths[:, None] * points)
            # A loop can also run through local links, and visit each drive on the way.
            detour = by_target(self.links, local[:, None] * points)
            detour /= max(spectral_radius(detour), 1.0)
            detours = sum(np.linalg.matrix_power(detour, n) for n in range(len(detour)))
            gains.append(spectral_radius(loop @ detours))
        return max(gains) * self._local_resonance(growth)

    def clear_edge(self, mode: int, edge: float, *, retreat: bool) -> float | None:
        """A growth rate that no wave beyond `mode` reaches, if there is one.

        It is `edge`, or with `retreat` one between that and zero.
        """
        if self.essential >= 0:
            # The verdict is known, and infinitely many waves grow.
            return edge
        tried = edge * np.array(_RETREATS if retreat else _RETREATS[:1])
        return next((float(growth) for growth in tried if self.gain(mode, growth) < 1), None)
