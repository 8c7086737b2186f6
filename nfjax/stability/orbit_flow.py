"""The multipliers of an orbit, by Arnoldi's method on the flow over its period."""

import math

import jax
import numpy as np
from jaxtyping import Complex

from .._records import cached
from ..interface.links import filter_decays
from .flow_search import FlowMap, multipliers_outside
from .linearised import (
    LEAST_ERROR,
    Values,
    linearised,
    on_complex,
    passing_rates,
    product_cost,
    states_of,
    step_errors,
)
from .problem import Eigenproblem
from .propagator import Propagator, Vectors
from .roots import (
    PHASES,
    Roots,
    SearchRegion,
    logs_of,
    with_conjugates,
)
from .short_waves import PointResponse

# An orbit's eigenfunctions are kept at many phases. A drive with this many modes gets fewer.
_LARGE_DRIVE = 2**13
# Beyond this many numbers the smallest multipliers are dropped, but never the first few.
_MOST_KEPT = 2**24
_ALWAYS_KEPT = 16
# A multiplier can be dropped only if it is clearly stable, and the circle then clears it.
_CLEARLY_STABLE = 0.999
_JUST_OUTSIDE = 1 + 1e-6


class OrbitFlow:
    """The flow over an orbit's period."""

    def __init__(self, problem: Eigenproblem):
        self.problem = problem
        self.period = float(problem.solution.period)
        self.steps = problem.flow_steps(max(problem.solution.resolution.steps, len(PHASES)))
        self._last: Roots | None = None

    @cached
    def propagator(self) -> Propagator:
        flow = linearised(self.problem, 2 * self.steps)
        return Propagator(flow, self.problem.links, self.period / self.steps)

    @cached
    def _over_period(self) -> FlowMap:
        cost = product_cost(self.problem, self.steps)
        return FlowMap(self.propagator, steps=self.steps, cost=cost)

    def response(self) -> PointResponse:
        return PointResponse.of_orbit(jax.device_get(self.propagator.flow.system), self.period)

    def _drives(self, parts: Vectors, phases: int) -> np.ndarray:
        """The drives of some real vectors, at evenly spaced phases."""
        stride = self.steps // phases
        samples = []
        for first in range(0, self.steps, stride):
            parts, drives = self.propagator.advance(parts, stride, first=first)
            samples.append(np.asarray(drives))
        return np.stack(samples, axis=-1)

    @cached
    def _uncoupled(self) -> Complex[np.ndarray, "populations points"]:
        """∫ μ dt at each point."""
        return self.period * np.mean(np.asarray(self.propagator.flow.system.mu), axis=0)

    @cached
    def essential(self) -> tuple[Values, float]:
        """The logarithms of the points' own multipliers, and the floor of a search, as a rate."""
        problem = self.problem
        if problem.solution.moves:
            rates, floor = passing_rates(problem, self.propagator, self.steps)
            turns = np.imag(self._uncoupled)
            logs = logs_of(np.exp(with_conjugates(self.period * rates + 1j * turns)))
        else:
            if problem.layout.local:
                logs = logs_of(self.propagator.local_multipliers(self.steps))
            else:
                logs = logs_of(np.exp(with_conjugates(self._uncoupled)))
            floor = np.real(logs).max() / self.period
        return logs, max([floor, *filter_decays(problem.links)])

    def roots(self, region: SearchRegion) -> Roots:
        problem = self.problem
        propagator = self.propagator
        essential, rate = self.essential
        floor = math.exp(rate * self.period)
        wanted = region.radius(floor, problem.lag / self.period)
        pairs, radius = multipliers_outside(self._over_period, wanted, floor, region)
        if self._last is not None and self._last.edge == math.log(radius):
            # A search for a smaller circle has come no further.
            return self._last
        # A stable sort keeps conjugates in step, as `on_complex` needs.
        pairs = pairs.only(np.argsort(-abs(pairs.values), kind="stable"))

        drive_size = problem.layout.drives * problem.layout.size
        phases = len(PHASES) if drive_size < _LARGE_DRIVE else len(PHASES) // 4
        most = max(_MOST_KEPT // (drive_size * phases), _ALWAYS_KEPT)
        moduli = abs(pairs.values)
        if len(moduli) > most and region.wanted is None and moduli[most] < _CLEARLY_STABLE:
            radius = float(moduli[most] * _JUST_OUTSIDE)
            pairs = pairs.only(moduli > radius)

        values = pairs.values
        vectors = pairs.vectors.T
        self._last = Roots(
            logs=logs_of(values),
            drives=on_complex(lambda parts: self._drives(parts, phases), values, vectors),
            states=states_of(propagator.flow, vectors),
            conditions=pairs.conditions,
            rounding=np.maximum(pairs.rounding / np.maximum(abs(values), 1), LEAST_ERROR),
            time_errors=step_errors(propagator, values, vectors, self.steps),
            essential=np.append(essential, self.period * problem.essential_decays),
            edge=math.log(radius),
            unit=self.period,
            inner=values[:0],
            depth=math.log(radius),
            band=max(2 * np.pi, abs(np.imag(self._uncoupled)).max()) / self.period,
        )
        return self._last
