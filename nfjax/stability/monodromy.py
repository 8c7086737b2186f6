"""The monodromy of an orbit as a diagonal matrix plus one of low rank, at a cost linear in N.

`period_maps` gives what the points do to δz and to the drive's coefficients u in one period:

    δz(T) = ρ δz(0) + E u,        y = Re(C δz(0)) + V u

The synapses turn the outputs y and their memory m (the filters' states, and earlier periods of y)
into the drive and the next memory:

    (u, m') = S y + P m

Putting y into this, (u, m') = S C δz(0) + P m + S V u, where S V is the `loop`. Its first rows are
a small linear system for u, and the rest then give m'. So (u, m') = R (δz(0), m), with R the
`feedback`, and the monodromy is

    (δz, m) ↦ (ρ δz + E u, m'),        which is diag(ρ, 0) + L R with L = diag(E, 1).

R has as many rows as u and m have entries, however fine the grid. A multiplier σ outside the
essential spectrum {ρ} is a zero of det(1 − R (σ − diag(ρ, 0))⁻¹ L), and `contour` counts those
outside a circle. ARPACK is then asked for that many, first beside 1. A small matrix, or one whose
rank is not low, gets a full eigendecomposition instead, at a cubic cost.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from .._errors import ConvergenceError
from . import chebyshev
from .conditioning import ILL_CONDITIONED, Eigenpairs, eigenpairs, of_zeros
from .contour import (
    Evaluated,
    MatrixFunction,
    Points,
    PoleSum,
    count_outside,
    half_circle,
    on_some_contour,
)
from .largest import Operator, Vectors, largest, nearest
from .period_maps import period_maps
from .problem import Eigenproblem, enough_terms
from .roots import (
    DEEPEST,
    PHASES,
    TINY,
    Logs,
    PerRoot,
    Roots,
    SearchRegion,
    inner_depth,
    logs_of,
    nearest_inside,
    with_conjugates,
)
from .triangular import solve_by_parts, strongly_connected

# Up to this size, a full eigendecomposition is cheaper than counting.
_SMALL = 160
# Beyond this size, it is never made.
_MAX_DENSE = 6500
# Counting pays if the rank is below this share of the size.
_LOW_RANK = 1 / 4
# ARPACK pays if it is asked for less than this share of the eigenvalues.
_FEW_WANTED = 1 / 8

# The loop's gain is measured on this many of the highest degrees.
_TOP_DEGREES = 8
# A loop with less gain than this there hides no faster instability.
_QUIET = 0.2
# Otherwise the number of polynomials grows by this factor.
_MORE_TERMS = 1.5
# exp(iθt/T) needs θ/2 polynomials, and some to spare.
_TERMS_A_RADIAN = 0.6
_SPARE_TERMS = 16
# An eigenfunction's tail is its last few polynomials. Its multiplier is about this many times
# more accurate than that.
_TAIL_TERMS = 4
_TAIL_OVER_ERROR = 10
# An eigenfunction whose drive has less power than this has none, and so has no tail.
_NO_POWER = 1e-20

# A multiplier may lie on either side of the circle within this share of the circle's distance
# from the essential spectrum and from 1.
_SLACK = 1e-3
# Cutting the rank may move a multiplier by this share of that slack.
_CUT_OFF = 1e-2
# Singular values below this share of the largest are rounding.
_ROUNDING = 1e-14
# The search beside 1 is centred beyond it by this share of the way from the circle to 1.
_BESIDE_ONE = 1 / 16


class _Found(NamedTuple):
    """The eigenpairs outside a circle, and what the search has seen inside it."""

    pairs: Eigenpairs
    # All the multipliers, if a full eigendecomposition gave them.
    every: Complex[np.ndarray, " size"] | None = None
    hints: Logs = np.zeros(0, complex)


def _triangle(matrix: np.ndarray) -> np.ndarray:
    """The R of a QR factorisation, by the LAPACK routine that suits a tall matrix."""
    rank = min(matrix.shape)
    factors = scipy.linalg.lapack.dgeqrt(min(rank, 32), matrix)[0]  # pyright: ignore
    return np.triu(factors[:rank])


def _over_modes(
    local: Complex[np.ndarray, "signals terms populations points"],
    basis: Float[np.ndarray, "modes points"],
) -> Float[np.ndarray, "coefficients states"]:
    """E or C as a real matrix. Its rows are signals × modes × terms, and its columns Re δz, Im δz.

    The mean over space needs 1/points. Half goes to each of the two, to keep them alike in size.
    """
    parts = np.stack([np.real(local), np.imag(local)], axis=2)
    scaled = basis[:, None, None, None] / math.sqrt(basis.shape[1])
    return (parts[:, None] * scaled).reshape(-1, 2 * local[0, 0].size)


class Monodromy:
    """The map over one period on [Re δz, Im δz, the synapses' memory].

    Attributes:
        multipliers: ρ, flattened.
        to_state: E, as a real matrix.
        feedback: R.
        turning: The largest angle through which a point's own perturbation turns.
        top_gain: The loop's gain at the highest degrees.
        splits: Whether the loop falls into several strongly connected parts.
        discrete: Whether every multiplier stands alone, and none belongs to a continuum.
    """

    def __init__(self, problem: Eigenproblem, terms: int):
        maps = period_maps(problem, terms)
        self.period = float(problem.solution.period)
        self.lag = problem.lag / self.period
        self.essential = np.ravel(maps.multipliers)
        self.discrete = not problem.model.domain.translations
        # From the modes to the grid, if the modes stand in for the points.
        self.to_grid = None
        if maps.is_uniform():
            self.discrete = True
            self.to_grid = np.asarray(maps.basis)
            maps = maps.by_modes()
        outputs, modes, _, drives = maps.response.shape[:4]
        self.drive_shape = (drives, modes, terms)
        self.state_shape = maps.multipliers.shape
        self.multipliers = np.ravel(maps.multipliers)
        self.turning = float(np.abs(maps.turning).max())
        basis = np.asarray(maps.basis)
        self.to_state = _over_modes(np.asarray(maps.to_state), basis).T

        # The memory holds outputs. In these units they are as large as δz, whatever their own.
        units = np.abs(maps.from_state).max(axis=(1, 2, 3))
        units = np.where(units > 0, units, 1.0)
        row_units = np.repeat(units, modes * terms)[:, None]
        from_state = _over_modes(np.conj(maps.from_state), basis) / row_units
        response = np.reshape(maps.response, (len(from_state), -1)) / row_units
        links = [
            link._replace(matrix=link.matrix * units[link.source])
            for link in problem.links_with_matrices()
        ]

        # [S, P]. The loop is closed on it before C widens it to all the points.
        synapses = chebyshev.synapse_matrix(links, outputs, drives, terms, self.period)
        loop = synapses[:, : len(from_state)] @ response
        size = self.columns
        parts = strongly_connected(loop[:size] != 0)
        synapses[:size] = solve_by_parts(np.eye(size) - loop[:size], synapses[:size], parts)
        synapses[size:] += loop[size:] @ synapses[:size]
        from_outputs, from_memory = np.hsplit(synapses, [len(from_state)])
        self.feedback = np.hstack([from_outputs @ from_state, from_memory])
        self.splits = len(parts) > 1

        top = loop[:size].reshape(*self.drive_shape, *self.drive_shape)
        top = top[:, :, -_TOP_DEGREES:, :, :, -_TOP_DEGREES:]
        top = top.reshape(drives * modes * _TOP_DEGREES, -1)
        self.top_gain = float(np.abs(np.linalg.eigvals(top)).max())

    @classmethod
    def resolved(cls, problem: Eigenproblem) -> "Monodromy":
        """The monodromy with the problem's polynomials, or more if an instability could hide."""
        terms = problem.sizes.terms
        while True:
            monodromy = cls(problem, terms)
            if monodromy.top_gain < _QUIET:
                needed = _TERMS_A_RADIAN * monodromy.turning + _SPARE_TERMS
            else:
                needed = _MORE_TERMS * terms
            if terms >= needed:
                return monodromy
            terms = enough_terms(needed)

    @property
    def size(self) -> int:
        return self.feedback.shape[1]

    @property
    def columns(self) -> int:
        """The number of coefficients in u."""
        return self.to_state.shape[1]

    @property
    def _memory(self) -> int:
        """The number of values in m."""
        return len(self.feedback) - self.columns

    @property
    def essential_radius(self) -> float:
        return float(np.abs(self.multipliers).max())

    def _diagonal(
        self, on_z: Complex[np.ndarray, " points"], on_memory: float, vectors: Vectors
    ) -> Vectors:
        """The vectors with δz and the memory multiplied by these factors."""
        count = len(on_z)
        turned = on_z[:, None] * (vectors[:count] + 1j * vectors[count : 2 * count])
        return np.concatenate([turned.real, turned.imag, on_memory * vectors[2 * count :]])

    def _fed(self, fed_back: Float[np.ndarray, "rank some"]) -> Vectors:
        """L times some columns, each of which holds u and then the next memory."""
        return np.concatenate([self.to_state @ fed_back[: self.columns], fed_back[self.columns :]])

    def __call__(self, vectors: Vectors) -> Vectors:
        return self._diagonal(self.multipliers, 0.0, vectors) + self._fed(self.feedback @ vectors)

    def _resolvent(self, shift: float) -> Operator:
        """(shift − the monodromy)⁻¹, by Woodbury's identity.

        With G = (shift − diag(ρ, 0))⁻¹, that is G + G L (1 − R G L)⁻¹ R G.
        """
        uncoupled = functools.partial(self._diagonal, 1 / (shift - self.multipliers), 1 / shift)
        identity = np.eye(len(self.feedback))
        left = uncoupled(np.asarray(scipy.linalg.block_diag(self.to_state, np.eye(self._memory))))
        inverse = np.linalg.inv(identity - self.feedback @ left)

        def resolvent(vectors: Vectors) -> Vectors:
            free = uncoupled(vectors)
            return free + left @ (inverse @ (self.feedback @ free))

        return resolvent

    def _factors(self, negligible: float) -> tuple[np.ndarray, np.ndarray]:
        """L and R at the least rank for which their product changes by less than `negligible`.

        The polynomials that add least to the product are left out first, which is cheap. With
        L = Q₁ `first` and R = `second` Q₂ᵀ, the singular values of L R are then those of the small
        matrix `first` `second`.
        """
        from_drive, from_memory = np.vsplit(self.feedback, [self.columns])
        sizes = np.linalg.norm(self.to_state, axis=0) * np.linalg.norm(from_drive, axis=1)
        rising = np.argsort(sizes)
        dropped = np.searchsorted(np.cumsum(sizes[rising[:-1]]), negligible / 2)
        kept = rising[dropped:]
        to_state = self.to_state[:, kept]
        feedback = np.vstack([from_drive[kept], from_memory])

        first = np.asarray(scipy.linalg.block_diag(_triangle(to_state), np.eye(self._memory)))
        second = _triangle(feedback.T).T
        u, singular, vt = np.linalg.svd(first @ second, full_matrices=False)
        rank = max(int(np.sum(singular > max(negligible / 2, _ROUNDING * singular[0]))), 1)
        weights = 1 / np.sqrt(np.maximum(singular[:rank], TINY))
        to_drive, to_memory = np.vsplit(second @ vt[:rank].T * weights, [len(kept)])
        left = np.vstack([to_state @ to_drive, to_memory])
        return left, (u[:, :rank] * weights).T @ first @ feedback

    def _pole_sum(self, negligible: float) -> PoleSum:
        """R (σ − diag(ρ, 0))⁻¹ L, so that a well-conditioned multiplier moves by `negligible`.

        ρ is diagonal in the coordinates δz and its conjugate. A row (p, q) on (Re δz, Im δz) is
        (p − iq)/2 on δz, and its conjugate on the conjugate. The memory has ρ = 0. It is its own
        conjugate, so each of the two takes half.
        """
        left, right = self._factors(negligible)
        parts = np.array([1, 2]) * len(self.multipliers)
        to_real, to_imag, to_memory = np.vsplit(left, parts)
        from_real, from_imag, from_memory = np.hsplit(right, parts)
        return PoleSum.with_conjugates(
            poles=np.append(self.multipliers, np.zeros(self._memory)),
            left=np.vstack([to_real + 1j * to_imag, to_memory]),
            right=np.hstack([from_real - 1j * from_imag, from_memory]) / 2,
        )

    def _characteristic(self, negligible: float) -> MatrixFunction | None:
        """1 − R (σ − ρ)⁻¹ L, unless the whole matrix is the better way."""
        loop = self._pole_sum(negligible)
        if len(loop.right) > _LOW_RANK * self.size and self.size <= _MAX_DENSE:
            return None

        def characteristic(z: Points) -> Evaluated:
            value, slope, reach = loop(z)
            return Evaluated(value=np.eye(value.shape[1]) - value, slope=-slope, reach=reach)

        return characteristic

    def _are_few(self, count: int) -> bool:
        return count < _FEW_WANTED * self.size

    def _beside_one(self, count: int, radius: float) -> Eigenpairs | None:
        """The `count` pairs outside a circle, if they lie near 1, as those of the symmetries do."""
        if not count or radius >= 1:
            return None
        shift = 1 + _BESIDE_ONE * (1 - radius)
        return nearest(self, self._resolvent(shift), shift, self.size, count, radius)

    def _by_contour(self, radius: float) -> _Found | None:
        """The pairs outside the circle, counted and then found; unless the matrix is better."""
        essential = self.essential_radius
        if self.size <= _SMALL or radius <= essential:
            return None
        slack = _SLACK * min(radius - essential, 1 - radius)
        function = self._characteristic(_CUT_OFF * slack)
        if function is None:
            return None
        circle, used = on_some_contour(lambda r: half_circle(function, r), radius, essential)
        count = count_outside(circle)
        if not self._are_few(count):
            return None
        # One that may lie inside could stand in for a larger one that is far from 1.
        pairs = self._beside_one(count, used + abs(slack))
        if pairs is None:
            pairs = largest(self, self.size, count, used - abs(slack))
        if pairs is None:
            return None
        conditions, _ = of_zeros(function, pairs.values)
        # The matrix can be split into its parts, which are well conditioned one by one.
        if self.splits and self.size <= _MAX_DENSE and conditions.max(initial=1) > ILL_CONDITIONED:
            return None
        return _Found(
            pairs=pairs._replace(conditions=conditions, rounding=conditions * pairs.rounding),
            hints=logs_of(circle.hints(pairs.values)),
        )

    def _by_number(self, count: int) -> _Found | None:
        """The `count` largest pairs, unless the matrix is better."""
        if self.size <= (_MAX_DENSE if self.splits else _SMALL) or not self._are_few(count):
            return None
        pairs = largest(self, self.size, count, 0.0)
        return None if pairs is None else _Found(pairs)

    def _by_matrix(self, radius: float) -> _Found:
        if self.size > _MAX_DENSE:
            raise ConvergenceError(
                "The multipliers were counted but could not be told from the essential spectrum. "
                "Try a larger `radius`."
            )
        every, pairs = eigenpairs(self(np.eye(self.size)), lambda values: abs(values) > radius)
        return _Found(pairs, every)

    def roots(self, region: SearchRegion) -> Roots:
        """All the multipliers outside the region's circle, or as many as it expects."""
        if region.expected is None:
            radius = region.radius(self.essential_radius, self.lag)
            found = self._by_contour(radius) or self._by_matrix(radius)
            count = int(np.sum(abs(found.pairs.values) > radius))
        else:
            radius = 0.0
            count = region.expected
            found = self._by_number(count) or self._by_matrix(radius)
        pairs = found.pairs.only(np.argsort(-abs(found.pairs.values))[:count])

        edge = float(np.log(radius + TINY))
        inner = np.zeros(0, complex)
        depth = edge
        if found.every is not None and self.discrete:
            deepest = min(edge, inner_depth(DEEPEST, self.lag))
            inner, depth = nearest_inside(logs_of(found.every), edge, deepest)

        drives = (self.feedback[: self.columns] @ pairs.vectors).T.reshape(-1, *self.drive_shape)
        states = pairs.vectors[: 2 * len(self.multipliers)].T.reshape(-1, 2, *self.state_shape)
        return Roots(
            logs=logs_of(pairs.values),
            drives=drives @ chebyshev.at(PHASES, self.drive_shape[-1]).T,
            states=states if self.to_grid is None else states @ self.to_grid,
            conditions=pairs.conditions,
            rounding=pairs.rounding / np.maximum(abs(pairs.values), 1),
            time_errors=_tails(drives) / _TAIL_OVER_ERROR,
            essential=logs_of(with_conjugates(self.essential)),
            edge=edge,
            unit=self.period,
            inner=inner,
            depth=depth,
            hints=found.hints,
            band=max(2 * np.pi, self.turning) / self.period,
        )


def _tails(drives: Complex[np.ndarray, "roots drives modes terms"]) -> PerRoot:
    """The relative size of each eigenfunction's last polynomials."""
    power = np.sum(abs(drives) ** 2, axis=(1, 2))
    return np.sqrt(power[:, -_TAIL_TERMS:].sum(axis=1) / np.maximum(power.sum(axis=1), _NO_POWER))
