"""The monodromy of an orbit as a diagonal matrix plus one of low rank, at a cost linear in N.

Over one period each point's perturbation is multiplied by its own multiplier, and is pushed by the
drive. The drive has few coefficients, and follows from the perturbation by one small linear solve.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Complex, Float
from scipy.sparse import linalg as sparse

from .._errors import ConvergenceError
from ..models.field import AbstractField
from ..models.parameters import Scalar
from ..riccati.magnus import periodic_nodes, running_product
from ..solutions.grid import MAX_UNKNOWNS, Grid
from ..solutions.local import Linearisation, Series, magnus_samples
from ..solutions.solution import Orbit
from . import chebyshev
from .contour import PoleSum, count_outside
from .roots import PHASES, Reach, Roots, links_of

MAX_ENTRIES = 2**28
_MAX_DENSE = 6500


class _Pieces(NamedTuple):
    """What the points do in one period, before they are coupled."""

    # Outputs from the drive, starting at rest.
    response: Float[Array, "outputs modes terms drives modes terms"]
    multipliers: Complex[Array, "populations points"]
    # The angle through which a perturbation turns.
    turning: Float[Array, "populations points"]
    # The final perturbation from the drive, and the outputs from the initial perturbation.
    ends: Complex[Array, "drives terms populations points"]
    echoes: Complex[Array, "outputs terms populations points"]
    basis: Float[Array, "modes points"]


@eqx.filter_jit
def _chunk(
    model: AbstractField, grid: Grid, series: Series, period: Scalar, number: np.ndarray, terms: int
) -> _Pieces:
    sites, weights = grid.chunk(grid.sampled(model), number)
    mesh, inputs, project = chebyshev.tables(grid.steps, terms)
    z = periodic_nodes(*magnus_samples(sites, series, period, mesh))
    linear = Linearisation.of(sites, series, period, mesh, z)
    ends, multipliers = linear.endings(inputs)
    response = linear.response(inputs, jnp.zeros_like(ends), project[1:], sites.basis, weights)
    free = jnp.concatenate([running_product(linear.gains)[1], multipliers[None]])
    seen = jnp.concatenate([linear.slopes[-1:], linear.slopes]) * free[:, None]
    echoes = jax.lax.complex(
        *(jnp.einsum("km,kopn->ompn", project, x) for x in (seen.real, seen.imag))
    )
    return _Pieces(response, multipliers, jnp.angle(linear.gains).sum(0), ends, echoes, sites.basis)


def _gather(orbit: Orbit, points: int, shift: np.ndarray, terms: int) -> _Pieces:
    model, count = orbit.model, points**orbit.model.domain.dim
    columns = len(orbit.coefficients) * orbit.coefficients.shape[1] * terms
    if columns > MAX_UNKNOWNS or 2 * model.n_populations * count * columns > MAX_ENTRIES:
        raise ValueError(
            f"Stability needs {columns} coefficients for the drive on {count} points, beyond the "
            f"limit of {MAX_UNKNOWNS} coefficients and {MAX_ENTRIES} for 2 × populations × points "
            "× coefficients. Use an orbit with a larger tol."
        )
    # The mesh is π/2 times coarser in the middle of the period than an even one.
    steps = max(2 * orbit.steps, 2 ** math.ceil(math.log2(2 * terms)))
    grid = Grid.of(model, points, steps).shifted(shift)
    response, rest = 0, []
    for number in range(int(grid.chunks(model))):
        piece = _chunk(model, grid, orbit.coefficients, orbit.period, np.array(number), terms)
        response += piece.response
        rest.append(piece[1:])
    joined = (np.concatenate(parts, axis=-1)[..., :count] for parts in zip(*rest, strict=True))
    return _Pieces(np.asarray(response), *joined)  # pyright: ignore[reportArgumentType]


def _triangle(matrix: Any) -> Any:
    return np.linalg.qr(matrix, "r")


class Monodromy:
    """The map over one period on [Re δz, Im δz, the synapses' memory].

    It is diag(multipliers, 0) + [[push, 0], [0, 1]] @ reply, where the first rows of `reply` give
    the drive's coefficients and the rest give the new memory.
    """

    def __init__(self, orbit: Orbit, points: int, shift: np.ndarray, terms: int):
        pieces = _gather(orbit, points, shift, terms)
        outputs, modes, _, drives = pieces.response.shape[:4]
        self.drive_shape, self.state_shape = (drives, modes, terms), pieces.multipliers.shape
        self.multipliers = np.ravel(pieces.multipliers)
        self.turning = float(np.abs(pieces.turning).max())
        # Dividing both factors by √N keeps the points and the memory on one scale.
        basis = pieces.basis[:, None, None] / math.sqrt(self.state_shape[1])

        def spread(local: np.ndarray) -> np.ndarray:
            parts = np.stack([np.real(local), np.imag(local)], axis=2)[:, None] * basis[:, None]
            return parts.reshape(-1, 2 * len(self.multipliers))

        self.push, echo = spread(np.asarray(pieces.ends)).T, spread(np.conj(pieces.echoes))
        response = np.reshape(pieces.response, (len(echo), -1))
        links = links_of(orbit.model, orbit.points)
        self.lag = max(link.lag for link in links) / float(orbit.period)
        joint = np.vstack(chebyshev.coupling(links, outputs, drives, terms, float(orbit.period)))
        from_outputs, from_memory = np.hsplit(joint, [len(echo)])
        loop, size = from_outputs @ response, response.shape[1]
        self.reply: Any = np.hstack([from_outputs @ echo, from_memory])
        self.reply[:size] = np.linalg.solve(np.eye(size) - loop[:size], self.reply[:size])
        self.reply[size:] += loop[size:] @ self.reply[:size]
        # A loop that still has gain at the highest degrees could hide a faster instability.
        top = loop[:size].reshape(*self.drive_shape, *self.drive_shape)[:, :, -8:, :, :, -8:]
        self.edge_gain = float(np.abs(np.linalg.eigvals(top.reshape(8 * drives * modes, -1))).max())

    @property
    def size(self) -> int:
        return self.reply.shape[1]

    def __call__(self, vectors: Float[np.ndarray, "size columns"]) -> np.ndarray:
        count, drives = len(self.multipliers), self.push.shape[1]
        reply = self.reply @ vectors
        turned = self.multipliers[:, None] * (vectors[:count] + 1j * vectors[count : 2 * count])
        pushed = np.vstack([turned.real, turned.imag]) + self.push @ reply[:drives]
        return np.vstack([pushed, reply[drives:]])

    def _pole_sum(self, negligible: float) -> PoleSum:
        """The low-rank part, compressed, in the coordinates δz and its conjugate."""
        count, drives = len(self.multipliers), self.push.shape[1]
        memory = self.size - 2 * count
        first: Any = scipy.linalg.block_diag(_triangle(self.push), np.eye(memory))
        second = _triangle(self.reply.T).T
        u, sizes, vt = np.linalg.svd(first @ second, full_matrices=False)
        rank = max(int(np.sum(sizes > max(negligible, 1e-14 * sizes[0]))), 1)
        weights = 1 / np.sqrt(np.maximum(sizes[:rank], 1e-300))
        inner = second @ vt[:rank].T * weights
        right = (u[:, :rank] * weights).T @ first @ self.reply
        left = np.matmul(self.push, inner[:drives])
        left = left[:count] + 1j * left[count:]
        seen = (right[:, :count] - 1j * right[:, count : 2 * count]) / 2
        return PoleSum(
            np.concatenate([self.multipliers, self.multipliers.conj(), np.zeros(memory)]),
            np.vstack([left, left.conj(), inner[drives:]]),
            np.hstack([seen, seen.conj(), right[:, 2 * count :]]),
        )

    def count(self, radius: float, slack: float) -> int | None:
        """The multipliers outside the circle by the argument principle, if the rank is low."""
        loop = self._pole_sum(slack / 100)
        if 4 * len(loop.right) > self.size and self.size <= _MAX_DENSE:
            return None

        def characteristic(z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            value, slope, reach = loop(z)
            return np.eye(value.shape[1]) - value, -slope, reach

        return count_outside(characteristic, radius)

    def largest(self, count: int, least: float) -> tuple[np.ndarray, np.ndarray] | None:
        """The `count` largest eigenpairs by Arnoldi's method, if all are beyond `least`."""
        if not count:
            return np.zeros(0, complex), np.zeros((self.size, 0), complex)
        operator = sparse.LinearOperator(
            (self.size, self.size),
            lambda v: self(v.reshape(-1, 1)),
            dtype=float,  # pyright: ignore
        )
        for seed, room in enumerate((40, 120, 400)):
            start = np.random.default_rng(seed).normal(size=self.size)
            room = min(2 * count + room, self.size)
            options: dict[str, Any] = {"v0": start, "ncv": room, "maxiter": 60, "tol": 1e-11}
            try:
                values, vectors, *_ = sparse.eigs(operator, count, **options)
            except sparse.ArpackError:
                continue
            if np.abs(values).min() > least:
                return values, vectors
        return None

    def roots(self, reach: Reach, count: int | None = None) -> Roots:
        """All multipliers outside the circle; or, to compare two grids, the `count` largest."""
        essential = float(np.abs(self.multipliers).max())
        radius = reach.radius(essential, self.lag) if count is None else 0.0
        slack = 1e-3 * min(radius - essential, 1 - radius)
        found = None
        # A full decomposition misses nothing either, and is cheaper if the rank is not low.
        if self.size > 160:
            counted = self.count(radius, slack) if count is None else count
            if counted is not None and 8 * counted < self.size:
                found = self.largest(counted, radius - abs(slack))
        if found is None and self.size > _MAX_DENSE:
            raise ConvergenceError(
                "The multipliers were counted but could not be told from the essential spectrum. "
                "Try a larger `radius`."
            )
        if found is None:
            values, vectors = np.linalg.eig(self(np.eye(self.size)))
            keep = np.argsort(-abs(values))[
                : np.sum(abs(values) > radius) if count is None else count
            ]
            found = values[keep], vectors[:, keep]
        values, vectors = found
        drives = (self.reply[: self.push.shape[1]] @ vectors).T.reshape(-1, *self.drive_shape)
        power = np.sum(abs(drives) ** 2, axis=(1, 2))
        tail = np.sqrt(power[:, -4:].sum(axis=1) / np.maximum(power.sum(axis=1), 1e-20))
        return Roots(
            np.log(np.where(values == 0, 1e-300, values).astype(complex)),
            drives @ chebyshev.at(PHASES, self.drive_shape[-1]).T,
            vectors[: 2 * len(self.multipliers)].T.reshape(-1, 2, *self.state_shape),
            np.log(np.concatenate([self.multipliers, self.multipliers.conj()]) + 1e-300),
            radius,
            float(tail.max(initial=0)),
        )


def enough_terms(needed: float) -> int:
    """The next of 48, 64, 96, 128, 192, ..., since each size costs a compilation."""
    power = 2 ** math.ceil(math.log2(max(needed, 48)))
    return 3 * power // 4 if needed <= 3 * power // 4 else power


def default_terms(orbit: Orbit) -> int:
    """Polynomials need π terms for each harmonic, but the last harmonics are negligible."""
    return enough_terms(2.5 * orbit.harmonics + 16)


def monodromy(orbit: Orbit, points: int, shift: np.ndarray, terms: int) -> Monodromy:
    """The monodromy with at least `terms` polynomials, and enough for any resonance."""
    while True:
        found = Monodromy(orbit, points, shift, terms)
        needed = 0.6 * found.turning + 16 if found.edge_gain < 0.2 else 1.5 * terms
        if terms >= needed:
            return found
        terms = enough_terms(needed)
