"""The solver for large problems: Arnoldi's method on the linearised flow.

For an orbit the operator is the flow over a period. For a steady state it is the flow over a time
in which the edge of the search decays by about half. `_arnoldi` says when no eigenvalue outside a
circle is missing.

In a continuum the spectrum also has an essential part: what is left of the flow for waves too short
for any kernel but a local one. That is each point with its local loops closed, and each filter's
decay. `passing.py` has what becomes of it in a frame that moves.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import cast

import jax
import numpy as np
from jaxtyping import Complex, Float
from scipy.optimize import linear_sum_assignment

from .._errors import SizeLimitError
from .._records import cached
from ..equations.flow import Flow, LocalSystem, linear_flow, moving_flow
from ..equations.grid import Grid
from ..interface.links import filter_decays, time_constants
from ..parameters.parts import Scalar
from .flow_search import CONVERGED, FlowMap, by_arnoldi, multipliers_outside
from .grid_error import with_grid_error
from .loops import loop_gain
from .passing import Passing, passing
from .problem import COMPILATION_COST, MAX_FLOW_STEPS, MAX_MATRIX, AbstractSolver, Eigenproblem
from .propagator import Propagator, Vectors
from .roots import (
    PHASES,
    TINY,
    PerRoot,
    Roots,
    SearchRegion,
    deepest_leading,
    logs_of,
    time_unit,
    with_conjugates,
)
from .short_waves import PointResponse

Values = Complex[np.ndarray, " roots"]
Eigenvectors = Complex[np.ndarray, "roots size"]

# The most complex numbers in the flow's tables. They take 4 GB.
MAX_TABLES = 2**28
# No root is claimed to be more accurate than this, since Arnoldi's method has stopped early.
_LEAST_ERROR = 10 * CONVERGED

# An orbit's eigenfunctions are kept at many phases. A drive with this many modes gets fewer.
_LARGE_DRIVE = 2**13
# Beyond this many numbers the smallest multipliers are dropped, but never the first few.
_MOST_KEPT = 2**24
_ALWAYS_KEPT = 16
# A multiplier can be dropped only if it is clearly stable, and the circle then clears it.
_CLEARLY_STABLE = 0.999
_JUST_OUTSIDE = 1 + 1e-6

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


class FlowSolver(AbstractSolver):
    def applies(self) -> bool:
        return True

    def cost(self, region: SearchRegion) -> float:
        return self._flow.cost(region) if isinstance(self._flow, _RestFlow) else COMPILATION_COST

    @cached
    def _flow(self) -> "_OrbitFlow | _RestFlow":
        if self.problem.periodic:
            return _OrbitFlow(self.problem)
        return _WaveFlow(self.problem) if self.problem.solution.moves else _RestFlow(self.problem)

    def essential_growth(self) -> float:
        """The rate of growth that a search must keep clear of."""
        return self._flow.essential[1]

    def roots(self, region: SearchRegion) -> Roots:
        return with_grid_error(self.problem, region, self._flow.roots(region), self._flow.response)


def _linearised(problem: Eigenproblem, nodes: int, time: float = 1.0) -> Flow:
    """The flow, with this many nodes in a period. A wave spreads them over the given `time`."""
    solution = problem.solution
    # μ, an input gain for each drive, and an output gain for about twice as many outputs.
    entries = nodes * problem.count * problem.model.n_populations * (1 + 3 * problem.layout.drives)
    if entries > MAX_TABLES or nodes > 2 * MAX_FLOW_STEPS:
        raise SizeLimitError(
            f"Stability needs {nodes // 2} time steps and {entries} numbers, beyond the limit of "
            f"{MAX_FLOW_STEPS} and {MAX_TABLES}. Use a larger tol, or drop a very fast synapse."
        )
    resolution = solution.resolution._replace(steps=nodes if problem.periodic else 0)
    grid = Grid.of(problem.model, resolution, matrix_free=True)
    if solution.moves:
        period = solution.period if problem.periodic else cast(Scalar, np.array(time))
        flow = moving_flow(problem.model, grid, solution.series, period, max(nodes, 1))
    else:
        flow = linear_flow(problem.model, grid, solution.series, solution.period)
    return dataclasses.replace(flow, coupling=flow.coupling.with_shared_matrices())


def _product_cost(problem: Eigenproblem, steps: float) -> float:
    """Rough nanoseconds to carry one vector through some steps, of four stages each."""
    overhead = 5000
    for_a_point = 10 * (2 * problem.model.n_populations + problem.layout.stages)
    if not problem.model.domain.translations:
        for_a_pair = 6 if problem.layout.conducts else 0.5
        for_a_point += problem.count * for_a_pair
    return 4 * steps * (overhead + problem.count * for_a_point)


def _on_complex(
    function: Callable[[np.ndarray], np.ndarray], values: Values, vectors: Eigenvectors
) -> np.ndarray:
    """A real linear map on eigenvectors, at the cost of one real vector for each.

    The pairs in the lower half-plane must come in the order of their conjugates.
    """
    upper = np.flatnonzero(np.imag(values) > 0)
    lower = np.flatnonzero(np.imag(values) < 0)
    parts = np.real(vectors).copy()
    parts[lower] = np.imag(vectors[upper])
    images = np.array(function(parts), complex)
    images[upper] += 1j * images[lower]
    images[lower] = images[upper].conj()
    return images


def _step_errors(
    propagator: Propagator, values: Values, vectors: Eigenvectors, steps: int
) -> PerRoot:
    """The error of each multiplier, from steps of twice the length, which have 16 times as much."""

    def by_double_steps(parts: np.ndarray) -> np.ndarray:
        return np.asarray(propagator.advance(parts, steps, double=True).vectors)

    present = slice(propagator.flow.rows * propagator.flow.points)
    misses = _on_complex(by_double_steps, values, vectors) - values[:, None] * vectors
    sizes = np.linalg.norm(vectors[:, present], axis=1) * np.maximum(abs(values), 1)
    return np.linalg.norm(misses[:, present], axis=1) / np.maximum(sizes, TINY) / 15


def _states(flow: Flow, vectors: Eigenvectors) -> Complex[np.ndarray, "roots 2 populations points"]:
    return vectors[:, : flow.z_rows * flow.points].reshape(-1, 2, flow.z_rows // 2, flow.points)


def _passing(problem: Eigenproblem, propagator: Propagator, steps: int) -> Passing:
    """The rates of the points as a pattern passes, from their maps over all the flow's `steps`."""
    time = steps * propagator.h
    if problem.layout.local:
        matrices = propagator.local_matrices(steps)
    else:
        growth = np.trapezoid(np.real(propagator.flow.system.mu), dx=propagator.h / 2, axis=0)
        matrices = np.exp(growth.max(axis=0))[:, None, None]
    return passing(matrices, time * np.asarray(propagator.flow.drift), time)


class _OrbitFlow:
    """The flow over an orbit's period."""

    def __init__(self, problem: Eigenproblem):
        self.problem = problem
        self.period = float(problem.solution.period)
        self.steps = problem.flow_steps(max(problem.solution.resolution.steps, len(PHASES)))
        self._last: Roots | None = None

    @cached
    def propagator(self) -> Propagator:
        flow = _linearised(self.problem, 2 * self.steps)
        return Propagator(flow, self.problem.links, self.period / self.steps)

    @cached
    def _over_period(self) -> FlowMap:
        cost = _product_cost(self.problem, self.steps)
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
            rates, floor = _passing(problem, self.propagator, self.steps)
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
        # A stable sort keeps conjugates in step, as `_on_complex` needs.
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
            drives=_on_complex(lambda parts: self._drives(parts, phases), values, vectors),
            states=_states(propagator.flow, vectors),
            conditions=pairs.conditions,
            rounding=np.maximum(pairs.rounding / np.maximum(abs(values), 1), _LEAST_ERROR),
            time_errors=_step_errors(propagator, values, vectors, self.steps),
            essential=np.append(essential, self.period * problem.essential_decays),
            edge=math.log(radius),
            unit=self.period,
            inner=values[:0],
            depth=math.log(radius),
            band=max(2 * np.pi, abs(np.imag(self._uncoupled)).max()) / self.period,
        )
        return self._last


class _RestFlow:
    """A steady state's flow. Its steps follow from a bound on the eigenvalues that matter.

    Attributes:
        far: That bound on |λ|.
        floor: The real part at which the points' and the filters' own exponents crowd.
    """

    # The steps in a product are a multiple of this.
    stride = 2

    def __init__(self, problem: Eigenproblem):
        self.problem = problem
        flow = _linearised(problem, 0)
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
        return COMPILATION_COST + _product_cost(self.problem, steps)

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
            errors = _step_errors(self.propagator, factors**2, vectors, 2) / (2 * self.propagator.h)
        return self._exponents(factors), errors

    def roots(self, region: SearchRegion) -> Roots:
        problem = self.problem
        propagator = self.propagator
        essential, floor = self.essential
        edge = self._edge(region, floor)
        steps = self._steps(edge)
        time = steps * propagator.h
        flow = FlowMap(propagator, steps=steps, cost=_product_cost(problem, steps))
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
        least = _LEAST_ERROR * (1 / time if problem.solution.moves else self.far)
        rounding = np.maximum(pairs.rounding / abs(pairs.values) / time, least)
        exponents, time_errors = self._eigenvalues(factors, pairs.values, vectors, steps)
        unit = time_unit(self.poles)
        return Roots(
            logs=exponents * unit,
            drives=np.tensordot(mixtures.T, drives, 1)[..., None].astype(complex),
            states=_states(propagator.flow, vectors),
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


class _WaveFlow(_RestFlow):
    """The flow of a state that is steady in a frame that moves."""

    stride = _STEPS_TO_SHIFT

    def _propagator(self, flow: Flow) -> Propagator:
        problem = self.problem
        h = self._step(_MOST_TURN_OF_WAVE / 2**problem.sizes.halvings)
        return Propagator(_linearised(problem, 2 * self.stride, self.stride * h), problem.links, h)

    @cached
    def essential(self) -> tuple[Values, float]:
        rates, floor = _passing(self.problem, self.propagator, self.stride)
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
        errors = _step_errors(self.propagator, values, vectors, steps)
        return exponents, errors / np.minimum(abs(values), 1) / time
