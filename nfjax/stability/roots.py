"""What every solver of a spectrum is asked for, and what it gives.

Solvers work with the logarithms of multipliers. An orbit's multipliers are those of one period. A
steady state's are those of its `time_unit`, so its logarithms are its eigenvalues times that unit.
In both cases the boundary of stability is Re log = 0, and a search covers Re log > edge.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from ..interface.links import Link

Logs = Complex[np.ndarray, " roots"]
PerRoot = Float[np.ndarray, " roots"]

# Keeps a divisor or the argument of a logarithm from being zero.
TINY = 1e-300
# Logarithms whose real parts are this close stay on one side of an edge, as conjugates must.
TIED = 1e-9
# The fractions of a period at which eigenfunctions are compared with the symmetries.
PHASES = np.arange(64) / 64
# The logarithm of the smallest multiplier that is worth following along a branch.
DEEPEST = -4.0
# How many multipliers inside the edge are kept, so that a branch can see them coming.
_INNER = 48
# With a delay, those are followed down to a decay by e to this power in one delay.
_INNER_DELAYS = 1.5

# A filter's own decay is recognised to this accuracy. An orbit has the error of its time steps.
_DECAY_TOL_OF_ORBIT = 1e-7
_DECAY_TOL_AT_REST = 1e-9

# An orbit's usual circle is this many times as wide as its essential spectrum.
_BEYOND_ESSENTIAL = 1.05
# No circle is smaller than this by default, since such multipliers are of no interest.
_SMALLEST_RADIUS = 0.05
# A shallow search stops at this radius, which leaves a branch time to see a multiplier coming.
_SHALLOW_RADIUS = 0.6
# A steady state's edge, as a share of the real part of its essential spectrum.
_EDGE_SHARE = 0.8
_SHALLOW_EDGE_SHARE = 0.5
_UNSTABLE_EDGE_SHARE = 1.25
# Where the usual circle has nothing outside it, this many of the leading multipliers are shown.
_LEADING = 8
# The search for those ends at this many times the exponent at which a delay's roots crowd in.
_LEADING_DELAYS = 3.0


class Roots(NamedTuple):
    """All the multipliers beyond an edge, trivial ones included, by their logarithms."""

    logs: Logs
    # The eigenfunctions' drives. A uniform state has so many that only the first may be here.
    drives: Complex[np.ndarray, "first drives modes phases"]
    # Their changes in Re z and Im z at time zero, each complex if the multiplier is.
    states: Complex[np.ndarray, "first 2 populations points"]
    # The factor by which each root magnifies an error in the linearisation.
    conditions: PerRoot
    # Each root's error from rounding, or from ending an iteration. No resolution lowers it.
    rounding: PerRoot
    # Each root's error from the resolution in time, before it is magnified.
    time_errors: PerRoot
    essential: Complex[np.ndarray, " essential"]
    # The logarithm of the search circle's radius. The radius itself can be too small for a float.
    edge: float
    # The time over which the multipliers multiply.
    unit: float
    # All the roots between `depth` and `edge`, where they come at no further cost.
    inner: Complex[np.ndarray, " inner"]
    depth: float
    # The highest frequency at which the length of a delay matters.
    band: float = 0.0
    # In a continuum, rough places of roots that are about to leave the essential spectrum.
    hints: Complex[np.ndarray, " hints"] = np.zeros(0, complex)
    # The decays of filters that no loop passes through, and how many of them lay beyond the edge.
    decays: Complex[np.ndarray, " decays"] = np.zeros(0, complex)
    idle: int = 0
    # The error from the grid, if it is known without solving again on a shifted one.
    space_error: float | None = None
    # If waves too short for the grid may matter, the points a side that would hold them all.
    points_needed: int = 0
    # Whether the roots are too many to be followed one by one along a curve.
    crowded: bool = False
    # False if they are so ill-conditioned that another solver may do better.
    reliable: bool = True

    @property
    def time_error(self) -> float:
        return float(self.time_errors.max(initial=0))

    def only(self, kept: Bool[np.ndarray, " roots"]) -> "Roots":
        with_eigenfunction = kept[: len(self.drives)]
        return self._replace(
            logs=self.logs[kept],
            drives=self.drives[with_eigenfunction],
            states=self.states[with_eigenfunction],
            conditions=self.conditions[kept],
            rounding=self.rounding[kept],
            time_errors=self.time_errors[kept],
        )

    def beyond(self, edge: float) -> "Roots":
        """The roots outside a wider circle."""
        if edge <= self.edge:
            return self
        kept = np.real(self.logs) > edge + TIED
        return self.only(kept)._replace(edge=edge, depth=edge, inner=self.inner[:0])

    def leading(self) -> "Roots":
        """The largest few roots, with all their copies."""
        growth = np.sort(np.real(self.logs))[::-1]
        if len(growth) <= _LEADING:
            return self
        smaller = growth[growth < growth[_LEADING - 1] - 2 * TIED]
        return self.beyond(float(smaller[0])) if len(smaller) else self

    def without_idle_filters(self, links: list[Link], periodic: bool) -> "Roots":
        """Leave out the decay of each filter's state that no loop passes through.

        Connections that share a synapse have such states, as have modes that a kernel stops. Their
        exponent is exactly −1/τ, where a true root would need a loop with no gain.
        """
        tol = _DECAY_TOL_OF_ORBIT if periodic else _DECAY_TOL_AT_REST

        def is_idle(logs: Logs) -> Bool[np.ndarray, " roots"]:
            idle = np.zeros(len(logs), bool)
            for link in links:
                if not link.slow:
                    factors = 1 + np.outer(link.stages, logs / self.unit)
                    idle |= ~(np.prod(abs(factors), axis=0) > tol)
            return idle

        outside = is_idle(self.logs)
        inside = is_idle(self.inner)
        return self.only(~outside)._replace(
            inner=self.inner[~inside],
            idle=int(outside.sum()),
            decays=np.concatenate([self.decays, self.logs[outside], self.inner[inside]]),
        )


class SearchRegion(NamedTuple):
    """How far inside the unit circle to search, and what for."""

    # The user's own radius.
    wanted: float | None = None
    # Whether only multipliers that are about to matter are wanted, which is cheaper.
    shallow: bool = False
    # Whether a long search shows a progress bar.
    progress: bool = False
    # Roots that are known to lie on the boundary, and are to be left out: an orbit's logarithms of
    # multipliers, or a steady state's eigenvalues.
    critical: tuple[complex, ...] = ()
    # Whether the solution has finitely many points, as a network or a neural mass has. Then the
    # points' own multipliers are no barrier, and the circle may lie among them.
    finite: bool = False
    # Whether to go on among them until the leading multipliers show. It needs `finite`.
    leading: bool = False
    # Whether every root needs its eigenfunction.
    eigenfunctions: bool = False
    # To compare two grids, the number of roots that the first had. A solver may then give that
    # many of the largest, in place of those outside a circle.
    expected: int | None = None

    def radius(self, essential: float, lag: float = 0.0) -> float:
        """The circle for an orbit, given its essential spectrum's radius and a delay in periods."""
        if self.wanted is not None:
            return float(np.exp(self.edge(np.log(essential + TINY))))
        if self.leading:
            return float(np.exp(max(DEEPEST, _LEADING_DELAYS * _crowding(lag))))
        if essential >= 1:
            return _BEYOND_ESSENTIAL * essential
        halfway = (1 + essential) / 2
        if self.shallow:
            usual = max(halfway, _SHALLOW_RADIUS)
        else:
            usual = max(min(_BEYOND_ESSENTIAL * essential, halfway), _SMALLEST_RADIUS)
        return max(usual, float(np.exp(_crowding(lag))))

    def edge(self, essential: float, lag: float = 0.0, deepest: float = -np.inf) -> float:
        """The least real part of a steady state's eigenvalues that the search covers.

        Args:
            essential: The largest real part in the essential spectrum.
            lag: The longest delay.
            deepest: A real part beyond which the leading eigenvalue is expected to lie.
        """
        if self.leading:
            return max(deepest, _LEADING_DELAYS * _crowding(lag))
        if self.wanted is not None:
            return self._wanted_edge(self.wanted, essential)
        if essential >= 0:
            return _UNSTABLE_EDGE_SHARE * essential + TINY
        share = _SHALLOW_EDGE_SHARE if self.shallow else _EDGE_SHARE
        return max(share * essential, _crowding(lag))

    def _wanted_edge(self, radius: float, essential: float) -> float:
        if self.finite and not radius < 1:
            raise ValueError(f"radius must be below 1; got {radius:g}.")
        if not self.finite and not essential < np.log(radius) < 0:
            raise ValueError(
                "radius must lie between that of the essential spectrum, "
                f"{np.exp(essential):.6g}, and 1; got {radius:g}. A slow filter's own decay can "
                "set that lower limit too."
            )
        return float(np.log(radius))


def _crowding(lag: float) -> float:
    """A delay has infinitely many exponents, which crowd in to the left of this real part."""
    return -1 / lag if lag else -np.inf


def inner_depth(deepest: float, lag: float) -> float:
    """How far inside the edge roots are worth keeping, before a delay makes them too many."""
    return max(deepest, _INNER_DELAYS * _crowding(lag))


def nearest_inside(logs: Logs, edge: float, depth: float) -> tuple[Logs, float]:
    """The largest few of `logs` between `depth` and `edge`, and the depth down to which they go."""
    inner = logs[(np.real(logs) <= edge) & (np.real(logs) > depth)]
    if len(inner) > _INNER:
        depth = float(np.sort(np.real(inner))[-_INNER - 1])
    return inner[np.real(inner) > depth], depth


def logs_of(multipliers: np.ndarray) -> Logs:
    return np.log(np.where(multipliers == 0, TINY, multipliers).astype(complex))


def with_conjugates(values: Complex[np.ndarray, "..."]) -> Complex[np.ndarray, " both"]:
    """The points' own exponents or multipliers: those of δz, and then of its conjugate."""
    return np.concatenate([np.ravel(values), np.ravel(values).conj()])


def time_unit(poles: Complex[np.ndarray, "..."]) -> float:
    """The time over which a steady state's multipliers are taken, so that no unit matters."""
    return float(1 / np.mean(np.abs(poles)))


def deepest_leading(poles: Complex[np.ndarray, "..."]) -> float:
    """A real part beyond which a steady state's leading eigenvalue is expected to lie."""
    return -2 * float(np.abs(poles).max())
