"""The eigenvalues of a steady state or a wave, by Arnoldi's method on the flow over some time."""

import math

import jax
import numpy as np
from jaxtyping import Float
from scipy.optimize import linear_sum_assignment

from .._records import cached
from ..equations.flow import Flow, LocalSystem
from ..interface.links import time_constants
from .flow_search import FlowMap, by_arnoldi
from .linearised import (
    LEAST_ERROR,
    Eigenvectors,
    Values,
    linearised,
    passing_rates,
    product_cost,
    states_of,
    step_errors,
)
from .loops import loop_gain
from .problem import COMPILATION_COST, MAX_MATRIX, Eigenproblem
from .propagator import Propagator
from .roots import (
    PerRoot,
    Roots,
    SearchRegion,
    deepest_leading,
    logs_of,
    time_unit,
    with_conjugates,
)
from .short_waves import PointResponse

# The bound on a steady state's eigenvalues grows by this factor until it holds.
_WIDER = 1.1
# The fastest eigenvalue turns by at most this angle in a step, and by less with a delay.
_MOST_TURN = 0.7
_MOST_TURN_WITH_DELAY = 0.2
# A wave's steps have an error that cannot be undone, so its fastest eigenvalue turns by this angle.
_MOST_TURN_OF_WAVE = 0.4
# A wave's perturbations are shifted back into its frame after this many steps.
_STEPS_TO_SHIFT = 16
# Over one product, the edge decays by e to this power, within this many steps.
_DECAY = 0.7
_MOST_STEPS = 4000
# A whole search takes about this many times the edge's decay time.
_SEARCH_DECAYS = 40
# Growth beyond this within one product would drown the other multipliers in rounding.
_MOST_GROWTH = 1e4
# A step's polynomial is inverted for |λh| below this, by this many of Newton's steps.
_INVERTIBLE = 1.2
_INVERSION_STEPS = 8


class RestFlow:
    """A steady state's flow. Its steps follow from a bound on the eigenvalues that matter.

    Attributes:
        far: That bound on |λ|.
        floor: The real part at which the points' and the filters' own exponents crowd.
    """

    # The steps in a product are a multiple of this.
    stride = 2

    def __init__(self, problem: Eigenproblem):
        self.problem = problem
        flow = linearised(problem, 0)
        self.system: LocalSystem = jax.device_get(flow.system).at(0)
        self.poles = with_conjugates(np.asarray(self.system.mu))
        taus = time_constants(problem.links)
        self.decays = -1 / np.array(taus)
        self.floor = float(np.append(np.real(self.poles), self.decays).max())
        self.far = self._bound(flow)
        self.propagator = self._propagator(flow)

    def _step(self, turn: float) -> float:
        """The step in which the fastest eigenvalue turns by at most `turn`."""
        problem = self.problem
        if problem.lag:
            turn = min(turn, _MOST_TURN_WITH_DELAY / 2**problem.sizes.halvings)
        return min([turn / self.far, *time_constants(problem.links)])

    def _propagator(self, flow: Flow) -> Propagator:
        # A step damps a wave that turns by y in it by y⁶/144, which must be little beside the edge.
        # Without a delay, that is the only effect that cannot be undone.
        turn = min(_MOST_TURN, (3 * abs(self.floor) / self.far) ** (1 / 5))
        return Propagator(flow, self.problem.links, self._step(turn))

    @cached
    def essential(self) -> tuple[Values, float]:
        """The points' own exponents, and the floor of a search."""
        exponents = self.poles
        if self.problem.layout.local:
            exponents = self._exponents(self.propagator.local_multipliers(1))
        return exponents, float(np.append(np.real(exponents), self.decays).max())

    def response(self) -> PointResponse:
        return PointResponse.at_rest(self.system)

    def _strengths(self, flow: Flow) -> Float[np.ndarray, " links"]:
        """A bound on each link's gain before its filters, for Re λ > −1/delay."""
        longest = self.problem.lag
        strengths = []
        for number, link in enumerate(self.problem.links):
            if link.spread is not None:
                strengths.append(link.spread.strength(-1 / longest if longest else 0.0))
            else:
                gain = 1.0 if link.slow else flow.coupling.largest_gain(number)
                strengths.append(np.e * gain if link.lag else gain)
        return np.array(strengths)

    def _bound(self, flow: Flow) -> float:
        """A distance from zero beyond which the loop has too little gain for an eigenvalue.

        From a drive to an output, the gain at λ is at most direct + residue/(|λ| − max |μ|).
        """
        links = self.problem.links
        response = self.response()
        residues = response.residues.sum(axis=2).max(axis=2)
        strengths = self._strengths(flow)
        fastest = abs(self.poles).max()

        def gain(far: float) -> float:
            filters = [math.prod(max(far * tau - 1, 0.5) for tau in link.stages) for link in links]
            points = response.feedthrough + residues / (far - fastest)
            sent = points[[link.source for link in links]]
            return loop_gain(links, (strengths / filters)[:, None] * sent)

        far = _WIDER * fastest
        while gain(far) > 1:
            far *= _WIDER
        return far

    def _edge(self, region: SearchRegion, floor: float) -> float:
        return region.edge(floor, self.problem.lag, deepest_leading(self.poles))

    def cost(self, region: SearchRegion) -> float:
        """Rough nanoseconds. Weak damping needs a long time, in steps or else in products."""
        edge = self._edge(region, self.floor)
        if edge <= self.floor:
            # Eigenvalues crowd there, which suits only a whole matrix, if there can be one.
            return math.inf if self.problem.states <= MAX_MATRIX else COMPILATION_COST
        steps = _SEARCH_DECAYS / (abs(edge) * self.propagator.h)
        return COMPILATION_COST + product_cost(self.problem, steps)

    def _steps(self, edge: float) -> int:
        """The number of steps in one product."""
        stride = self.stride
        needed = min(_DECAY / (abs(edge) * self.propagator.h), _MOST_STEPS)
        steps = stride * math.ceil(needed / stride)
        probe = np.random.default_rng(1).normal(size=(1, self.propagator.size))

        def grows_too_much(steps: int) -> bool:
            return not np.abs(self.propagator.advance(probe, steps).vectors).max() < _MOST_GROWTH

        while steps > stride and grows_too_much(steps):
            steps = stride * (steps // (2 * stride))
        return steps

    def _exponents(self, factors: Values) -> Values:
        """The eigenvalues λ, from the factors by which one step multiplies.

        Without a delay, a factor is exactly 1 + x + x²/2 + x³/6 + x⁴/24 with x = λh. Solving that
        for x removes the error of the step.
        """
        x = logs_of(factors)
        if not self.problem.lag:
            for _ in range(_INVERSION_STEPS):
                slope = 1 + x * (1 + x / 2 * (1 + x / 3))
                miss = slope + x**4 / 24 - factors
                x = np.where(abs(x) < _INVERTIBLE, x - miss / slope, x)
        return x / self.propagator.h

    def _eigenvalues(
        self, factors: Values, values: Values, vectors: Eigenvectors, steps: int
    ) -> tuple[Values, PerRoot]:
        """The eigenvalues and their errors, from the `factors` of one step and `values` of many."""
        errors = np.zeros(len(factors))
        if self.problem.lag:
            errors = step_errors(self.propagator, factors**2, vectors, 2) / (2 * self.propagator.h)
        return self._exponents(factors), errors

    def roots(self, region: SearchRegion) -> Roots:
        problem = self.problem
        propagator = self.propagator
        essential, floor = self.essential
        edge = self._edge(region, floor)
        steps = self._steps(edge)
        time = steps * propagator.h
        flow = FlowMap(propagator, steps=steps, cost=product_cost(problem, steps))
        found = by_arnoldi(flow, math.exp(edge * time), region)
        edge = math.log(found.radius) / time

        # Many steps cannot tell eigenvalues apart that differ by whole turns, but one step can.
        # It is taken on a real basis of the space that the eigenvectors span.
        pairs = found.pairs
        parts = np.where(np.imag(pairs.values) < 0, np.imag(pairs.vectors), np.real(pairs.vectors))
        basis, _ = np.linalg.qr(parts)
        moved, drives = map(np.asarray, propagator.advance(basis.T, 1))
        factors, mixtures = np.linalg.eig(basis.T @ moved.T)
        vectors = (basis @ mixtures).T.astype(complex)
        _, matches = linear_sum_assignment(abs(factors[:, None] ** steps - pairs.values))
        pairs = pairs.only(matches)

        # The eigenvalues come from one step at rest, and from the whole time in a moving frame.
        least = LEAST_ERROR * (1 / time if problem.solution.moves else self.far)
        rounding = np.maximum(pairs.rounding / abs(pairs.values) / time, least)
        exponents, time_errors = self._eigenvalues(factors, pairs.values, vectors, steps)
        unit = time_unit(self.poles)
        return Roots(
            logs=exponents * unit,
            drives=np.tensordot(mixtures.T, drives, 1)[..., None].astype(complex),
            states=states_of(propagator.flow, vectors),
            conditions=pairs.conditions,
            rounding=rounding * unit,
            time_errors=time_errors * unit,
            essential=np.append(essential, problem.essential_decays) * unit,
            edge=edge * unit,
            unit=unit,
            inner=pairs.values[:0],
            depth=edge * unit,
            band=self.far,
            # Only a network can be split into parts that are better conditioned.
            reliable=found.reliable or not region.finite,
        )


class WaveFlow(RestFlow):
    """The flow of a state that is steady in a frame that moves."""

    stride = _STEPS_TO_SHIFT

    def _propagator(self, flow: Flow) -> Propagator:
        problem = self.problem
        h = self._step(_MOST_TURN_OF_WAVE / 2**problem.sizes.halvings)
        return Propagator(linearised(problem, 2 * self.stride, self.stride * h), problem.links, h)

    @cached
    def essential(self) -> tuple[Values, float]:
        rates, floor = passing_rates(self.problem, self.propagator, self.stride)
        exponents = with_conjugates(rates + 1j * np.imag(self.system.mu))
        return exponents, float(np.append(floor, self.decays).max())

    def cost(self, region: SearchRegion) -> float:
        # No other solver takes a wave.
        return 0.0

    def _eigenvalues(
        self, factors: Values, values: Values, vectors: Eigenvectors, steps: int
    ) -> tuple[Values, PerRoot]:
        """One step has a shift of its own, and so other aliases. It only counts the whole turns."""
        time = steps * self.propagator.h
        rough = logs_of(factors) / self.propagator.h
        exponents = rough + logs_of(values * np.exp(-rough * time)) / time
        errors = step_errors(self.propagator, values, vectors, steps)
        return exponents, errors / np.minimum(abs(values), 1) / time
