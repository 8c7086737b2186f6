"""The monodromy of an orbit as a diagonal matrix plus one of low rank, at a cost linear in N.

Over one period, expand a change in the drive in spatial modes and Chebyshev polynomials, with
coefficients u, and let y be those of the change in the outputs. Each point is linear on its own:

    δz(T) = ρ δz(0) + E u,        y = Re(C δz(0)) + V u

with ρ the `multipliers`, E `to_state`, C `from_state` and V the `response`. The synapses turn y and
their memory m (the filters' states, and earlier periods of y) into the drive and the next memory:

    (u, m') = S y + P m

S is `from_outputs` and P is `from_memory`. Putting y into this, (u, m') = S C δz(0) + P m + S V u,
where S V is the `loop`. Its first rows are a small linear system for u, and the rest then give m'.
So (u, m') = R (δz(0), m) with R the `feedback`, and the monodromy is

    (δz, m) ↦ (ρ δz + E u, m'),        which is diag(ρ, 0) + L R with L = diag(E, 1).

R has as many rows as u and m have entries, however fine the grid. A multiplier σ outside the
essential spectrum {ρ} is a zero of det(1 − R (σ − diag(ρ, 0))⁻¹ L), and `contour` counts those
outside a circle. Arnoldi's method is then asked for that many. A small matrix, or one whose rank is
not low, gets a full eigendecomposition instead, at a cubic cost.
"""

import inspect
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Complex, Float
from scipy.sparse import linalg as sparse

from .._compile import lean_jit
from .._errors import ConvergenceError, SizeLimitError
from .._fourier import tails
from ..equations.grid import Grid, Resolution
from ..equations.ladder import round_up
from ..equations.local import Series, magnus_samples
from ..equations.response import Linearisation, feedthrough_response
from ..interface.field import AbstractField
from ..interface.links import links_of
from ..interface.sites import Coefficients
from ..parameters.parts import Scalar
from ..riccati.magnus import periodic_nodes, running_product
from ..solutions.solution import Solution
from . import chebyshev
from .conditioning import ILL_CONDITIONED, Eigenpairs, eigenpairs, of_zeros
from .contour import (
    Matrices,
    MatrixFunction,
    Points,
    PoleSum,
    count_outside,
    half_circle,
    on_some_contour,
)
from .roots import DEEPEST, PHASES, Roots, SearchRegion, is_uniform, logs_of, nearest_inside
from .triangular import solve_by_parts, strongly_connected

MAX_COLUMNS, MAX_ENTRIES = 8192, 2**28
_MAX_DENSE = 6500
# Up to this size, a full eigendecomposition is cheaper than counting.
_SMALL = 160
# A loop with less gain than this at its highest degrees hides no faster instability.
_QUIET = 0.2
# Harmonics that hold less than this share of the drive need no polynomials.
_NEGLIGIBLE = 1e-6
# The relative residual at which ARPACK stops.
_ARPACK_TOL = 1e-11
# ARPACK draws a new vector when it meets an invariant space. From SciPy 1.17 that needs a seed.
_ARPACK_SEED: dict[str, Any] = (
    {"rng": 0} if "rng" in inspect.signature(sparse.eigs).parameters else {}
)


class _LocalMaps(NamedTuple):
    """What the points do in one period, before they are coupled."""

    # Outputs from the drive, starting at rest.
    response: Float[Array, "outputs modes terms drives modes terms"]
    multipliers: Complex[Array, "populations points"]
    # The angle through which a perturbation turns.
    turning: Float[Array, "populations points"]
    # The final perturbation from the drive, and the outputs from the initial perturbation.
    to_state: Complex[Array, "drives terms populations points"]
    from_state: Complex[Array, "outputs terms populations points"]
    basis: Float[Array, "modes points"]


@lean_jit
def _chunk(
    model: AbstractField, grid: Grid, series: Series, period: Scalar, number: np.ndarray, terms: int
) -> _LocalMaps:
    sites, weights = grid.chunk(grid.sampled(model), number)
    assert sites.basis is not None
    mesh, inputs, project = chebyshev.tables(grid.steps, terms)
    samples = magnus_samples(sites, series, period, mesh)
    z = periodic_nodes(*samples)
    linear = Linearisation.of(sites, series, period, mesh, z)
    to_state, multipliers = linear.endings(inputs)
    response = linear.response(inputs, jnp.zeros_like(to_state), project[1:], sites.basis, weights)
    if linear.feedthrough is not None:
        passes = jnp.concatenate([linear.feedthrough[-1:], linear.feedthrough])
        values = chebyshev.at(np.append(mesh.starts, 1), terms)
        response += feedthrough_response(passes, values, project, sites.basis, weights)
    free = jnp.concatenate([running_product(linear.gains)[1], multipliers[None]])
    seen = jnp.concatenate([linear.output_gains[-1:], linear.output_gains]) * free[:, None]
    from_state = jax.lax.complex(
        *(jnp.einsum("km,kopn->ompn", project, x) for x in (seen.real, seen.imag))
    )
    # ∫ Im μ dt. It only sets sizes, and the angles of the gains would take a tenth of the time.
    turning = jnp.sum(sum(Coefficients(*node).slope(z).imag / 2 for node in samples), axis=0)
    return _LocalMaps(response, multipliers, turning, to_state, from_state, sites.basis)


def _gather(orbit: Solution, points: int, shift: np.ndarray, terms: int, rough: bool) -> _LocalMaps:
    model, count = orbit.model, points**orbit.model.domain.dim
    columns = len(orbit.series) * orbit.series.shape[1] * terms
    if columns > MAX_COLUMNS or 2 * model.n_populations * count * columns > MAX_ENTRIES:
        raise SizeLimitError(
            f"Stability needs {columns} coefficients for the drive on {count} points, beyond the "
            f"limit of {MAX_COLUMNS} coefficients and {MAX_ENTRIES} for 2 × populations × points "
            "× coefficients. Use an orbit with a larger tol."
        )
    # The mesh is π/2 times coarser in the middle of the period than an even one.
    steps = max((1 if rough else 2) * orbit.resolution.steps, 2 ** math.ceil(math.log2(2 * terms)))
    grid = Grid.of(model, Resolution(points, 0, steps), matrix_free=False).shifted(shift)
    response, rest = 0, []
    for number in range(int(grid.chunks(model))):
        part = _chunk(model, grid, orbit.series, orbit.period, np.array(number), terms)
        response += part.response
        rest.append(part[1:])
    joined = (np.concatenate(parts, axis=-1)[..., :count] for parts in zip(*rest, strict=True))
    return _LocalMaps(np.asarray(response), *joined)  # pyright: ignore[reportArgumentType]


def _triangle(matrix: np.ndarray) -> np.ndarray:
    """The R of a QR factorisation, by the LAPACK routine that suits a tall matrix."""
    rank = min(matrix.shape)
    return np.triu(scipy.linalg.lapack.dgeqrt(min(rank, 32), matrix)[0][:rank])  # pyright: ignore


class Monodromy:
    """The map over one period on [Re δz, Im δz, the synapses' memory]."""

    def __init__(self, orbit: Solution, points: int, shift: np.ndarray, terms: int, rough: bool):
        maps = _gather(orbit, points, shift, terms, rough)
        outputs, modes, _, drives = maps.response.shape[:4]
        self.essential, self.period = np.ravel(maps.multipliers), float(orbit.period)
        # Whether every multiplier stands alone, and none belongs to a continuum of points.
        self.discrete, self.to_grid = not orbit.model.domain.translations, None
        if is_uniform(*map(np.asarray, (maps.multipliers, maps.to_state, maps.from_state))):
            # Each spatial mode then acts as one node of a network.
            self.discrete, self.to_grid = True, np.asarray(maps.basis)
            nodes = (np.repeat(x[..., :1], modes, axis=-1) for x in maps[1:-1])
            maps = _LocalMaps(maps.response, *nodes, np.sqrt(modes) * np.eye(modes))  # pyright: ignore
        self.drive_shape, self.state_shape = (drives, modes, terms), maps.multipliers.shape
        self.multipliers = np.ravel(maps.multipliers)
        self.turning = float(np.abs(maps.turning).max())
        # The mean over space needs 1/N. Half goes to each of E and C, to keep them alike.
        basis = maps.basis[:, None, None] / math.sqrt(self.state_shape[1])

        def spread(local: np.ndarray) -> np.ndarray:
            parts = np.stack([np.real(local), np.imag(local)], axis=2)[:, None] * basis[:, None]
            return parts.reshape(-1, 2 * len(self.multipliers))

        self.to_state, from_state = (
            spread(np.asarray(maps.to_state)).T,
            spread(np.conj(maps.from_state)),
        )
        # The memory holds outputs. In these units they are as large as δz, whatever their own.
        units = np.abs(maps.from_state).max(axis=(1, 2, 3))
        units = np.where(units > 0, units, 1.0)
        rows = np.repeat(units, modes * terms)[:, None]
        from_state, response = (
            from_state / rows,
            np.reshape(maps.response, (len(from_state), -1)) / rows,
        )
        links = links_of(orbit.model, orbit.points)
        links = [link._replace(matrix=link.matrix * units[link.source]) for link in links]
        self.lag = max(link.lag for link in links) / float(orbit.period)
        joint = np.vstack(chebyshev.coupling(links, outputs, drives, terms, float(orbit.period)))
        loop, size = joint[:, : len(from_state)] @ response, response.shape[1]
        # The loop is closed before C widens the matrix to all the points.
        parts = strongly_connected(loop[:size] != 0)
        self.splits = len(parts) > 1
        joint[:size] = solve_by_parts(np.eye(size) - loop[:size], joint[:size], parts)
        joint[size:] += loop[size:] @ joint[:size]
        from_outputs, from_memory = np.hsplit(joint, [len(from_state)])
        self.feedback = np.hstack([from_outputs @ from_state, from_memory])
        # A loop that still has gain at the highest degrees could hide a faster instability.
        top = loop[:size].reshape(*self.drive_shape, *self.drive_shape)[:, :, -8:, :, :, -8:]
        self.edge_gain = float(np.abs(np.linalg.eigvals(top.reshape(8 * drives * modes, -1))).max())

    @property
    def size(self) -> int:
        return self.feedback.shape[1]

    def __call__(self, vectors: Float[np.ndarray, "size columns"]) -> np.ndarray:
        count, drives = len(self.multipliers), self.to_state.shape[1]
        feedback = self.feedback @ vectors
        turned = self.multipliers[:, None] * (vectors[:count] + 1j * vectors[count : 2 * count])
        driven = np.vstack([turned.real, turned.imag]) + self.to_state @ feedback[:drives]
        return np.vstack([driven, feedback[drives:]])

    def _pole_sum(self, negligible: float) -> PoleSum:
        """L R at its least rank, in the coordinates δz and its conjugate, where ρ is diagonal.

        With L = Q₁ `first` and R = `second` Q₂ᵀ, the singular values of L R are those of the small
        matrix `first` `second`. Dropping those below `negligible` moves a well-conditioned
        multiplier by no more than that. A row (p, q) on (Re δz, Im δz) is (p − iq)/2 on δz, and its
        conjugate on the conjugate. The memory has ρ = 0.
        """
        count, drives = len(self.multipliers), self.to_state.shape[1]
        memory = self.size - 2 * count
        first = scipy.linalg.block_diag(_triangle(self.to_state), np.eye(memory))
        second = _triangle(self.feedback.T).T
        u, sizes, vt = np.linalg.svd(first @ second, full_matrices=False)
        rank = max(int(np.sum(sizes > max(negligible, 1e-14 * sizes[0]))), 1)
        weights = 1 / np.sqrt(np.maximum(sizes[:rank], 1e-300))
        inner = second @ vt[:rank].T * weights
        right = (u[:, :rank] * weights).T @ first @ np.asarray(self.feedback)
        left = np.matmul(self.to_state, inner[:drives])
        left = left[:count] + 1j * left[count:]
        seen = np.asarray(right[:, :count] - 1j * right[:, count : 2 * count]) / 2
        return PoleSum(
            np.concatenate([self.multipliers, self.multipliers.conj(), np.zeros(memory)]),
            np.vstack([left, left.conj(), inner[drives:]]),
            np.hstack([seen, seen.conj(), np.asarray(right[:, 2 * count :])]),
        )

    def _characteristic(self, negligible: float) -> MatrixFunction | None:
        """1 − R (σ − ρ)⁻¹ L, if the rank is low."""
        loop = self._pole_sum(negligible)
        if 4 * len(loop.right) > self.size and self.size <= _MAX_DENSE:
            return None

        def characteristic(z: Points) -> tuple[Matrices, Matrices, np.ndarray]:
            value, slope, reach = loop(z)
            return np.eye(value.shape[1]) - value, -slope, reach

        return characteristic

    def largest(self, count: int, least: float) -> Eigenpairs | None:
        """The `count` largest eigenpairs by Arnoldi's method, if all are beyond `least`.

        They are taken to be well conditioned.
        """
        if not count:
            return Eigenpairs.none(self.size)
        operator = sparse.LinearOperator(
            (self.size, self.size),
            lambda v: self(v.reshape(-1, 1)),
            dtype=float,  # pyright: ignore
        )
        for seed, room in enumerate((40, 120, 400)):
            start = np.random.default_rng(seed).normal(size=self.size)
            room = min(2 * count + room, self.size)
            options: dict[str, Any] = {"v0": start, "ncv": room, "maxiter": 60, "tol": _ARPACK_TOL}
            try:
                values, vectors, *_ = sparse.eigs(operator, count, **options, **_ARPACK_SEED)
            except sparse.ArpackError:
                continue
            if np.abs(values).min() > least:
                return Eigenpairs(values, vectors, np.ones(count), _ARPACK_TOL * abs(values))
        return None

    def _by_count(self, radius: float) -> tuple[Eigenpairs, np.ndarray] | None:
        """The pairs outside the circle, and hints of others; unless a full matrix is better."""
        essential = float(np.abs(self.multipliers).max())
        slack = 1e-3 * min(radius - essential, 1 - radius)
        if radius <= essential or (function := self._characteristic(slack / 100)) is None:
            return None
        circle = on_some_contour(lambda r: half_circle(function, r), radius, essential)
        count = count_outside(circle)
        found = self._few_largest(count, abs(circle.z[0]) - abs(slack))
        if found is None:
            return None
        conditions = of_zeros(function, found.values)[0]
        if self.splits and self.size <= _MAX_DENSE and conditions.max(initial=1) > ILL_CONDITIONED:
            return None
        found = found._replace(conditions=conditions, rounding=conditions * found.rounding)
        return found, logs_of(circle.hints(found.values))

    def _few_largest(self, count: int, least: float) -> Eigenpairs | None:
        return self.largest(count, least) if 8 * count < self.size else None

    def roots(self, region: SearchRegion, count: int | None = None) -> Roots:
        """All multipliers outside the circle; or, to compare two grids, the `count` largest."""
        essential = float(np.abs(self.multipliers).max())
        radius = region.radius(essential, self.lag) if count is None else 0.0
        edge = depth = float(np.log(radius + 1e-300))
        inner = hints = np.zeros(0, complex)
        found = None
        # A full decomposition misses nothing either, and is cheaper if the rank is not low.
        if self.size > _SMALL and count is None:
            found, hints = self._by_count(radius) or (None, hints)
        elif self.size > (_MAX_DENSE if self.splits else _SMALL) and count is not None:
            found = self._few_largest(count, 0.0)
        if found is None and self.size > _MAX_DENSE:
            raise ConvergenceError(
                "The multipliers were counted but could not be told from the essential spectrum. "
                "Try a larger `radius`."
            )
        if found is None:
            every, found = eigenpairs(self(np.eye(self.size)), lambda values: abs(values) > radius)
            if self.discrete:
                depth = min(edge, max(DEEPEST, -1.5 / (self.lag or 1e-300)))
                inner, depth = nearest_inside(logs_of(every), edge, depth)
        sizes = abs(found.values)
        found = found.only(np.argsort(-sizes)[: np.sum(sizes > radius) if count is None else count])
        values, vectors = found.values, found.vectors
        drives = (self.feedback[: self.to_state.shape[1]] @ vectors).T.reshape(
            -1, *self.drive_shape
        )
        power = np.sum(abs(drives) ** 2, axis=(1, 2))
        tail = np.sqrt(power[:, -4:].sum(axis=1) / np.maximum(power.sum(axis=1), 1e-20))
        states = vectors[: 2 * len(self.multipliers)].T.reshape(-1, 2, *self.state_shape)
        return Roots(
            logs=logs_of(values),
            drives=drives @ chebyshev.at(PHASES, self.drive_shape[-1]).T,
            states=states if self.to_grid is None else states @ self.to_grid,
            conditions=found.conditions,
            rounding=found.rounding / np.maximum(abs(values), 1),
            # A multiplier is about ten times more accurate than its eigenfunction's tail.
            time_errors=tail / 10,
            essential=logs_of(np.concatenate([self.essential, self.essential.conj()])),
            edge=edge,
            unit=self.period,
            inner=inner,
            depth=depth,
            hints=hints,
            band=max(2 * np.pi, self.turning) / self.period,
        )


def enough_terms(needed: float) -> int:
    """The next of 48, 64, 96, 128, 192, ..., since each size costs a compilation."""
    return round_up(max(needed, 48))


def default_terms(orbit: Solution) -> int:
    """Polynomials need π terms for each harmonic, but the last harmonics are negligible."""
    harmonics = orbit.resolution.harmonics
    if "harmonics" in orbit.pinned:
        return enough_terms(2.5 * harmonics + 16)
    # The ladder can give an orbit far more harmonics than it uses.
    series = np.asarray(orbit.series)
    used = np.sum(tails(series) > _NEGLIGIBLE * np.linalg.norm(series))
    return enough_terms(max(2.5 * used + 4, 2 * harmonics))


def monodromy(
    orbit: Solution, points: int, shift: np.ndarray, terms: int, rough: bool
) -> Monodromy:
    """The monodromy with at least `terms` polynomials, and enough for any resonance."""
    while True:
        found = Monodromy(orbit, points, shift, terms, rough)
        # exp(iθt/T) needs θ/2 polynomials, and some to spare.
        needed = 0.6 * found.turning + 16 if found.edge_gain < _QUIET else 1.5 * terms
        if terms >= needed:
            return found
        terms = enough_terms(needed)
