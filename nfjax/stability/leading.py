"""The leading multipliers of a large solution, by Arnoldi's method on its linearised flow.

For an orbit the operator is the flow over a period. For a steady state it is the flow over a time
in which the edge of the search decays by about half. `_arnoldi` says when none outside a circle is
missing.

In a continuum the spectrum also has an essential part: what is left of the flow for waves too short
for any kernel but a local one. That is each point with its local loops closed, and each filter's
decay.
"""

import contextlib
import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Complex, Float
from scipy.optimize import linear_sum_assignment

from .._arnoldi import ALIKE, BandArnoldi, Ritz
from .._display import progress_bar
from .._errors import ConvergenceError, SizeLimitError
from ..coupling.on_grid import GridKernel
from ..equations.flow import Flow, linear_flow
from ..equations.grid import Grid
from ..interface.layout import layout
from ..interface.links import Link, filter_decays, links_of
from ..solutions.solution import Solution
from .conditioning import Eigenpairs, condition, eigenpairs, groups_of_copies
from .loops import loop_gain
from .propagator import Propagator
from .roots import PHASES, Roots, SearchRegion, logs_of
from .short_waves import PointResponse
from .state_matrix import MAX_SIZE

# Complex numbers in the tables, real ones in Arnoldi's basis, and steps for one product.
MAX_TABLES, MAX_BASIS, MAX_FLOW_STEPS = 2**28, 2**28, 2**18
_MOST_PRODUCTS = 1500
# The residual at which a Ritz value has converged.
_CONVERGED = 1e-8
# Unless a radius is asked for, a search that has its verdict ends with this many multipliers and
# this many rough nanoseconds of work. The second of each is for the points of a branch.
_ENOUGH, _PATIENCE = (8, 4), (2e9, 1e8)
# Growth beyond this within one product would drown the other multipliers in rounding.
_MOST_GROWTH = 1e4
# Ritz values with a larger error than this are too ill-conditioned for Arnoldi's method.
_UNRELIABLE = 1e-6
# The rough nanoseconds that a whole matrix may take, if it is only to show damped multipliers.
_AFFORDABLE = 1e11

Values = Complex[np.ndarray, " roots"]
Eigenvectors = Complex[np.ndarray, "roots size"]


def _flow(solution: Solution, nodes: int) -> Flow:
    model, points = solution.model, solution.points
    entries = (
        nodes * points**model.domain.dim * model.n_populations * (1 + 3 * len(solution.series))
    )
    if entries > MAX_TABLES or nodes > 2 * MAX_FLOW_STEPS:
        raise SizeLimitError(
            f"Stability needs {nodes // 2} time steps and {entries} numbers, beyond the limit of "
            f"{MAX_FLOW_STEPS} and {MAX_TABLES}. Use a larger tol, or drop a very fast synapse."
        )
    grid = Grid.of(model, solution.resolution._replace(steps=nodes), matrix_free=True)
    return linear_flow(model, grid, solution.series, solution.period)


def _links(solution: Solution) -> tuple[list[Link], list[float], float]:
    """The links, the time constants of their filters, and their longest `lag`."""
    links = links_of(solution.model, waves=layout(solution.model, solution.points).modes)
    return links, [tau for link in links for tau in link.stages], max(link.lag for link in links)


def product_cost(solution: Solution, steps: float) -> float:
    """Rough nanoseconds for one vector."""
    model, sizes = solution.model, layout(solution.model, solution.points)
    count = solution.points**model.domain.dim
    matrix = 0 if model.domain.translations else count * (6 if sizes.conducts else 0.5)
    return 4 * steps * (5e3 + count * (10 * (2 * model.n_populations + sizes.stages) + matrix))


def _certified(search: BandArnoldi, ritz: Ritz, wanted: float, ceiling: float) -> float | None:
    """The smallest of some circles, from `wanted` outwards, beyond which all is known."""
    sizes = abs(ritz.values)
    loose = ritz.residuals > _CONVERGED * np.maximum(sizes, 1)
    inner = max(sizes[loose].max(initial=0), wanted)
    marks = np.unique(
        np.concatenate([[inner, ceiling], sizes[(inner < sizes) & (sizes < ceiling)]])
    )
    radii = (marks[:-1] + 0.7 * np.diff(marks))[np.diff(marks) > 1e-6] if inner < ceiling else []
    tried = [radii[n] for n in (0, 1, 3, 7, 15, 31, 63, -1) if -len(radii) <= n < len(radii)]
    for radius in [wanted, *tried] if inner == wanted else tried:
        known = sizes > radius
        nearest = ritz.values[~known][np.argsort(-sizes[~known])[:24]]
        angles = np.append(np.linspace(0, np.pi, 48), np.angle(nearest))
        if search.is_complete(ritz, known, radius * np.exp(1j * angles)):
            return float(radius)
    return None


def _ritz_pairs(search: BandArnoldi, ritz: Ritz, radius: float) -> Eigenpairs:
    known = np.flatnonzero(abs(ritz.values) > radius)
    values = ritz.values[known]
    right = search.vectors(ritz.vectors[:, known]).T
    left = search.left_vectors(ritz, known)
    conditions = np.ones(len(known))
    errors = search.errors(ritz)[known]
    for copies in groups_of_copies(values, ALIKE * abs(values)):
        conditions[copies] = condition(right[:, copies], left[copies])
        if len(copies) > 1:
            # Their eigenvectors are arbitrary mixtures, whose lengths mean nothing.
            errors[copies] = conditions[copies] * ritz.residuals[known[copies]].max()
    # As in `conditioning`, those that are unreliable could form one Jordan block.
    unreliable = errors > _UNRELIABLE
    return Eigenpairs(values, right, conditions, errors * np.where(unreliable, unreliable.sum(), 1))


def _search(
    flow: Propagator, steps: int, wanted: float, region: SearchRegion, cost: float
) -> tuple[Eigenpairs, float]:
    """The eigenpairs of `steps` steps beyond a circle, and that circle."""
    search = BandArnoldi(lambda block: flow.advance(block, steps)[0], flow.size, flow.width)
    most, verdict = min(_MOST_PRODUCTS, MAX_BASIS // flow.size), 0
    ceiling, best = 1.0 if wanted < 1 else 2 * wanted, None
    with progress_bar(region.progress, "floquet", unit=" products") as bar:
        while search.applied < most:
            search.grow(max(2 * flow.width, search.applied // 8))
            bar.update(search.applied - bar.n)
            ritz = search.ritz()
            radius = _certified(search, ritz, wanted, ceiling)
            if radius is None or (region.wanted is not None and radius > wanted):
                continue
            best, verdict = (ritz, radius), verdict or search.applied
            inside = np.sum((radius < abs(ritz.values)) & (abs(ritz.values) < 1))
            enough = inside > _ENOUGH[region.shallow] or search.applied > 3 * verdict
            spent = search.applied * cost + 20 * search.applied**3 > _PATIENCE[region.shallow]
            if radius == wanted or (enough and spent):
                break
    if best is None:
        raise ConvergenceError(
            f"The multipliers were not told apart in {search.applied} products: too many lie near "
            "or beyond the search circle. Try a larger `radius`, or more damping."
        )
    ritz, radius = best
    return _ritz_pairs(search, ritz, radius), radius


def _whole(flow: Propagator, steps: int, radius: float, region: SearchRegion) -> Eigenpairs:
    """The same from the whole matrix, whose strongly connected parts can be solved one by one."""
    columns = []
    with progress_bar(region.progress, "floquet", unit=" products", total=flow.size) as bar:
        for first in range(0, flow.size, flow.width):
            units = np.eye(min(flow.width, flow.size - first), flow.size, first)
            columns.append(flow.advance(units, steps)[0])
            bar.update(len(units))
    return eigenpairs(np.vstack(columns).T, lambda values: abs(values) > radius)[1]


def _multipliers(
    flow: Propagator, steps: int, floor: float, wanted: float, region: SearchRegion, cost: float
) -> tuple[Eigenpairs, float]:
    """`_search`; or on a network where that fails, or has to pass the `floor`, the `_whole`."""
    if not region.finite or flow.size > MAX_SIZE:
        return _search(flow, steps, wanted, region, cost)
    if wanted > floor or flow.size * cost > _AFFORDABLE:
        with contextlib.suppress(ConvergenceError):
            found, radius = _search(flow, steps, wanted, region, cost)
            if found.rounding.max(initial=0) <= _UNRELIABLE:
                return found, radius
    return _whole(flow, steps, wanted, region), wanted


def _on_complex(
    function: Callable[[np.ndarray], np.ndarray], values: Values, vectors: Eigenvectors
) -> np.ndarray:
    """A real linear map on eigenvectors. Of each conjugate pair, one follows the other."""
    upper, lower = np.flatnonzero(np.imag(values) > 0), np.flatnonzero(np.imag(values) < 0)
    parts = np.real(vectors).copy()
    parts[lower] = np.imag(vectors[upper])
    result = function(parts).astype(complex)
    result[upper] += 1j * result[lower]
    result[lower] = result[upper].conj()
    return result


def _step_errors(
    flow: Propagator, values: Values, vectors: Eigenvectors, steps: int
) -> Float[np.ndarray, " roots"]:
    """From steps of twice the length, whose error is 16 times as large."""
    coarse = _on_complex(lambda v: flow.advance(v, steps, double=True)[0], values, vectors)
    present = slice(flow.rows * flow.points)
    misses = np.linalg.norm((coarse - values[:, None] * vectors)[:, present], axis=1)
    sizes = np.linalg.norm(vectors[:, present], axis=1) * np.maximum(abs(values), 1)
    return misses / np.maximum(sizes, 1e-300) / 15


def _states(flow: Propagator, vectors: Eigenvectors) -> Complex[np.ndarray, "roots 2 rows points"]:
    shape = flow.flow.system.mu.shape[1:]
    return vectors[:, : 2 * math.prod(shape)].reshape(-1, 2, *shape)


def leading_multipliers(orbit: Solution, halvings: int, region: SearchRegion) -> Roots:
    period, sizes = float(orbit.period), layout(orbit.model, orbit.points)
    links, times, lag = _links(orbit)
    needed = max(orbit.resolution.steps, period / min(times, default=np.inf), len(PHASES))
    steps = 2 ** (math.ceil(math.log2(needed)) + halvings)
    flow = Propagator(_flow(orbit, 2 * steps), links, period / steps)
    own = period * np.mean(np.asarray(flow.flow.system.mu), axis=0).ravel()
    essential = logs_of(np.exp(np.concatenate([own, own.conj()])))
    if sizes.local:
        essential = logs_of(_largest(np.linalg.eigvals(flow.local_maps(steps)), flow.rows))
    decays = period * np.array(filter_decays(links))
    essential = np.append(essential, decays) if sizes.truncated else essential
    floor = np.exp(np.append(np.real(essential), decays).max())
    wanted = region.radius(floor, lag / period)
    found, radius = _multipliers(flow, steps, floor, wanted, region, product_cost(orbit, steps))
    # A stable sort keeps conjugates in step, as `_on_complex` needs.
    found = found.only(np.argsort(-abs(found.values), kind="stable"))
    values = found.values
    # Each eigenfunction is kept at many phases, so their number is limited.
    phases = len(PHASES) if orbit.series[..., 0].size < 2**13 else len(PHASES) // 4
    most = max(2**24 // (orbit.series[..., 0].size * phases), 16)
    if len(values) > most and region.wanted is None and abs(values[most]) < 0.999:
        radius = float(abs(values[most]) * (1 + 1e-6))
        found = found.only(abs(values) > radius)
    values, vectors = found.values, found.vectors.T

    def drives(parts: np.ndarray) -> np.ndarray:
        samples = []
        for first in range(0, steps, steps // phases):
            parts, drive = flow.advance(parts, steps // phases, first=first)
            samples.append(drive)
        return np.stack(samples, axis=-1)

    mu, pushes, slopes, passes = jax.device_get(flow.flow.system)
    return Roots(
        logs=logs_of(values),
        drives=_on_complex(drives, values, vectors),
        states=_states(flow, vectors),
        conditions=found.conditions,
        rounding=np.maximum(found.rounding / np.maximum(abs(values), 1), 10 * _CONVERGED),
        time_errors=_step_errors(flow, values, vectors, steps),
        essential=essential,
        edge=math.log(radius),
        unit=period,
        inner=values[:0],
        depth=math.log(radius),
        response=PointResponse.of_orbit(mu, pushes, slopes, passes, period)
        if sizes.truncated
        else None,
        band=max(2 * np.pi, abs(np.imag(own)).max()) / period,
    )


def _largest(values: Complex[np.ndarray, "points states"], count: int) -> Values:
    """The largest at each point. A delay adds many that are small."""
    return np.take_along_axis(values, np.argsort(-abs(values))[:, :count], axis=1).ravel()


class Rest:
    """A steady state's flow. Its steps follow from a bound on the eigenvalues that matter."""

    def __init__(self, state: Solution, halvings: int, region: SearchRegion):
        self.state, self.region, flow = state, region, _flow(state, 0)
        mu, pushes, slopes = (np.asarray(table[0]) for table in flow.system[:3])
        self.poles = np.concatenate([mu.ravel(), mu.ravel().conj()])
        links, times, self.lag = _links(state)
        self.decays = -1 / np.array(times)
        self.floor = float(np.append(np.real(self.poles), self.decays).max())
        # From a drive to an output, the gain at λ is at most direct + answers/(|λ| − max |μ|).
        answers = np.einsum("opn,dpn->odn", abs(slopes), abs(pushes)).max(axis=2)
        passes = None if flow.system.feedthrough is None else np.asarray(flow.system.feedthrough[0])
        self.response = PointResponse.at_rest(mu, pushes, slopes, passes)
        direct = self.response.passes
        sources, strengths = [link.source for link in links], []
        kernels = *flow.coupling.kernels, *[GridKernel(local=1.0)] * len(flow.slow_taus)
        for link, parts in zip(links, kernels, strict=True):
            rest = parts.bins if parts.matrix is None else parts.matrix
            rest = abs(np.asarray(0.0 if rest is None else rest))
            total = rest.max() if state.model.domain.translations else rest.sum(axis=-1).max()
            total += sum(abs(float(x)) for x in (parts.local, parts.mean) if x is not None)
            if link.spread is None:
                strengths.append(total * (np.e if link.lag else 1))
            else:
                strengths.append(link.spread.strength(-1 / self.lag if self.lag else 0.0))

        def gain(far: float) -> float:
            passed = [math.prod(1 / max(far * tau - 1, 0.5) for tau in c.stages) for c in links]
            local = (direct + answers / (far - abs(mu).max()))[sources]
            return loop_gain(links, np.multiply(strengths, passed)[:, None] * local)

        self.far = 1.1 * abs(mu).max()
        while gain(self.far) > 1:
            self.far *= 1.1
        # A step damps a wave that turns by y in it by y⁶/144, which must be little beside the edge.
        # Without a delay, that is the only effect that cannot be undone.
        turn = min(
            0.7, (3 * abs(self.floor) / self.far) ** 0.2, 0.2 / 2**halvings if self.lag else 1
        )
        self.flow = Propagator(flow, links, min([turn / self.far, *times]))

    def _steps(self, edge: float) -> int:
        return 2 * math.ceil(min(0.35 / (abs(edge) * self.flow.h), 2000))

    def _edge(self, floor: float) -> float:
        return self.region.edge(floor, self.lag, -2 * abs(self.poles).max())

    def cost(self) -> float:
        """Rough nanoseconds. Weak damping needs a long time, in steps or else in products."""
        edge = self._edge(self.floor)
        if edge <= self.floor:
            # Eigenvalues crowd there, so any other method is better.
            return np.inf
        return 5e8 + product_cost(self.state, 40 / (abs(edge) * self.flow.h))

    def _exponents(self, factors: Values) -> Values:
        """From the factors of one step. Without a delay, a step is a known polynomial in λh."""
        x = logs_of(factors)
        for _ in range(0 if self.lag else 8):
            slope = 1 + x * (1 + x / 2 * (1 + x / 3))
            x = np.where(abs(x) < 1.2, x - (slope + x**4 / 24 - factors) / slope, x)
        return x / self.flow.h

    def roots(self, unit: float, *, reliable: bool = False) -> Roots:
        """With `reliable`, eigenvalues that are too ill-conditioned for the method are an error."""
        flow, sizes, essential = self.flow, layout(self.state.model, self.state.points), self.poles
        if sizes.local:
            essential = self._exponents(_largest(np.linalg.eigvals(flow.local_maps(1)), flow.rows))
        essential = (
            np.append(essential, filter_decays(flow.links)) if sizes.truncated else essential
        )
        edge = self._edge(np.append(np.real(essential), self.decays).max())
        steps, probe = self._steps(edge), np.random.default_rng(1).normal(size=(1, flow.size))
        while steps > 2 and not abs(flow.advance(probe, steps)[0]).max() < _MOST_GROWTH:
            steps = 2 * (steps // 4)
        time, cost = steps * flow.h, product_cost(self.state, steps)
        found, radius = _search(flow, steps, math.exp(edge * time), self.region, cost)
        if reliable and found.rounding.max(initial=0) > _UNRELIABLE:
            raise ConvergenceError("The eigenvalues are too ill-conditioned for Arnoldi's method.")
        values, vectors = found.values, found.vectors.T
        # Many steps cannot tell eigenvalues apart that differ by whole turns, but one step can.
        parts = np.where(np.imag(values)[:, None] < 0, np.imag(vectors), np.real(vectors))
        basis = np.linalg.qr(parts.T)[0]
        moved, drives = flow.advance(basis.T, 1)
        factors, mixtures = np.linalg.eig(basis.T @ moved.T)
        vectors, edge = (basis @ mixtures).T.astype(complex), math.log(radius) / time
        found = found.only(linear_sum_assignment(abs(factors[:, None] ** steps - values))[1])
        rounding = np.maximum(found.rounding / abs(found.values) / time, 10 * _CONVERGED * self.far)
        time_errors = np.zeros(len(factors))
        if self.lag:
            time_errors = _step_errors(flow, factors**2, vectors, 2) / (2 * flow.h)
        return Roots(
            logs=self._exponents(factors) * unit,
            drives=np.tensordot(mixtures.T, drives, 1)[..., None].astype(complex),
            states=_states(flow, vectors),
            conditions=found.conditions,
            rounding=rounding * unit,
            time_errors=time_errors * unit,
            essential=essential * unit,
            edge=edge * unit,
            unit=unit,
            inner=values[:0],
            depth=edge * unit,
            response=self.response if sizes.truncated else None,
            band=self.far,
        )
