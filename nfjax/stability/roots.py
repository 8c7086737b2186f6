"""What every method of finding the spectrum takes and gives."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from ..interface.links import Link
from .short_waves import PointResponse

# The fractions of a period at which eigenfunctions are compared with the symmetries.
PHASES = np.arange(64) / 64
# How many multipliers inside the circle are kept, to see them coming.
_INNER = 48
# The logarithm of the smallest multiplier that is worth following along a branch.
DEEPEST = -4.0
# Where the usual circle has nothing outside it, this many of the leading multipliers are shown.
_LEADING = 8
# The search for those ends at this many times the exponent at which a delay's roots crowd in.
_LEADING_DELAYS = 3.0
# Logarithms whose real parts are this close stay on one side of a circle, as conjugates must.
TIED = 1e-9


class Roots(NamedTuple):
    """All the multipliers outside a circle, trivial ones included, by their logarithms."""

    logs: Complex[np.ndarray, " roots"]
    # The eigenfunctions. A uniform state has so many that only the first roots may have theirs.
    drives: Complex[np.ndarray, "first drives modes phases"]
    # The changes in Re z and Im z at time zero, each complex if the multiplier is.
    states: Complex[np.ndarray, "first 2 populations points"]
    # The factor by which each root magnifies an error in the linearisation.
    conditions: Float[np.ndarray, " roots"]
    # Each root's error from rounding, or from ending an iteration. No resolution lowers it.
    rounding: Float[np.ndarray, " roots"]
    # Each root's error from the resolution in time, before it is magnified.
    time_errors: Float[np.ndarray, " roots"]
    essential: Complex[np.ndarray, " essential"]
    # The logarithm of the circle's radius, which can be too small for a float.
    edge: float
    # The time over which they multiply: the period, or a steady state's own time scale.
    unit: float
    # Those between the circle and exp(depth), where they come at no cost.
    inner: Complex[np.ndarray, " inner"]
    depth: float
    # The highest frequency at which the length of a delay matters.
    band: float = 0.0
    # In a continuum, rough places of those that are about to come out through the circle.
    hints: Complex[np.ndarray, " hints"] = np.zeros(0, complex)
    # How many outside the circle have been left out as a filter's own decay.
    idle: int = 0
    # Those, and the others of their kind.
    decays: Complex[np.ndarray, " decays"] = np.zeros(0, complex)
    # The error from the grid, if it is known without computing again on a shifted one.
    space_error: float | None = None
    # With a kernel that passes every wave, what decides whether those beyond the grid matter.
    response: PointResponse | None = None
    # If they may, the points along a side that a grid needs to hold all that do.
    points_needed: int = 0
    # Whether they are too many to be followed one by one along a curve.
    crowded: bool = False

    @property
    def time_error(self) -> float:
        return float(self.time_errors.max(initial=0))

    def without_idle_filters(self, links: list[Link], periodic: bool) -> "Roots":
        """Leave out the decay of a filter's state that no loop passes through.

        Connections that share a synapse have such states, as have modes that a kernel stops. Their
        exponent is exactly −1/τ, where a true one would need a loop with no gain.
        """
        # An orbit's multipliers have the error of its time steps.
        exact = 1e-7 if periodic else 1e-9

        def live(logs: np.ndarray) -> np.ndarray:
            stages = (np.outer(link.stages, logs / self.unit) for link in links if not link.slow)
            alive = [np.prod(abs(1 + x), axis=0) > exact for x in stages]
            return np.all([np.ones(len(logs), bool), *alive], axis=0)

        kept, inner = live(self.logs), live(self.inner)
        decays = np.concatenate([self.decays, self.logs[~kept], self.inner[~inner]])
        return self.only(kept)._replace(
            inner=self.inner[inner], idle=int(np.sum(~kept)), decays=decays
        )

    def only(self, kept: Bool[np.ndarray, " roots"]) -> "Roots":
        first = kept[: len(self.drives)]
        return self._replace(
            logs=self.logs[kept],
            drives=self.drives[first],
            states=self.states[first],
            conditions=self.conditions[kept],
            rounding=self.rounding[kept],
            time_errors=self.time_errors[kept],
        )

    def beyond(self, edge: float) -> "Roots":
        """Those outside a wider circle."""
        if edge <= self.edge:
            return self
        kept = np.real(self.logs) > edge + TIED
        return self.only(kept)._replace(edge=edge, depth=edge, inner=self.inner[:0])

    def leading(self) -> "Roots":
        """The first few, with all their copies."""
        growth = np.sort(np.real(self.logs))[::-1]
        if len(growth) <= _LEADING:
            return self
        rest = growth[growth < growth[_LEADING - 1] - 2 * TIED]
        return self.beyond(float(rest[0])) if len(rest) else self


def logs_of(multipliers: np.ndarray) -> Complex[np.ndarray, " roots"]:
    return np.log(np.where(multipliers == 0, 1e-300, multipliers).astype(complex))


def nearest_inside(
    logs: Complex[np.ndarray, " roots"], edge: float, depth: float
) -> tuple[Complex[np.ndarray, " inner"], float]:
    """The largest few of `logs` between `depth` and `edge`, and how deep those go."""
    inner = logs[(np.real(logs) <= edge) & (np.real(logs) > depth)]
    if len(inner) > _INNER:
        depth = float(np.sort(np.real(inner))[-_INNER - 1])
    return inner[np.real(inner) > depth], depth


def is_uniform(*local: Complex[np.ndarray, "... points"]) -> bool:
    """Whether every point has the same linearisation."""
    return all(np.abs(x - x[..., :1]).max() <= 1e-11 * np.abs(x).max() for x in local)


class SearchRegion(NamedTuple):
    """How far inside the unit circle to search."""

    # The user's own radius.
    wanted: float | None = None
    # Whether only multipliers that are about to matter are wanted, which is cheaper.
    shallow: bool = False
    # Whether a long search shows a progress bar.
    progress: bool = False
    # Those that are known to lie on the boundary, to be left out: an orbit's logarithms of
    # multipliers, or a steady state's eigenvalues.
    critical: tuple[complex, ...] = ()
    # Whether the solution has finitely many points, as a network or a neural mass has. Then the
    # points' own multipliers are no barrier, and the circle may lie among them.
    finite: bool = False
    # Whether to go on among them until the leading multipliers show. It needs `finite`.
    leading: bool = False
    # Whether every root needs its eigenfunction.
    eigenfunctions: bool = False

    def radius(self, essential: float, lag: float = 0.0) -> float:
        """For an orbit with this radius of the essential spectrum, and a delay of `lag` periods."""
        if self.wanted is not None:
            return float(np.exp(self.edge(np.log(essential + 1e-300))))
        if self.leading:
            return float(np.exp(max(DEEPEST, _LEADING_DELAYS * _crowd(lag))))
        if essential >= 1:
            return 1.05 * essential
        halfway = (1 + essential) / 2
        usual = max(halfway, 0.6) if self.shallow else max(min(1.05 * essential, halfway), 0.05)
        return max(usual, float(np.exp(_crowd(lag))))

    def edge(self, essential: float, lag: float = 0.0, deepest: float = -np.inf) -> float:
        """The same for a steady state, as real parts of eigenvalues.

        The leading eigenvalue is expected to lie beyond `deepest`.
        """
        if self.leading:
            return max(deepest, _LEADING_DELAYS * _crowd(lag))
        if self.wanted is None and essential >= 0:
            return 1.25 * essential + 1e-300
        if self.wanted is None:
            return max(essential * (0.5 if self.shallow else 0.8), _crowd(lag))
        if self.finite and not self.wanted < 1:
            raise ValueError(f"radius must be below 1; got {self.wanted:g}.")
        if not self.finite and not essential < np.log(self.wanted) < 0:
            raise ValueError(
                "radius must lie between that of the essential spectrum, "
                f"{np.exp(essential):.6g}, and 1; got {self.wanted:g}."
            )
        return float(np.log(self.wanted))


def _crowd(lag: float) -> float:
    """A delay has infinitely many exponents, which crowd in to the left of this."""
    return -1 / lag if lag else -np.inf
