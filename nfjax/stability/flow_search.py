"""The eigenpairs of a `Propagator` outside a circle, by Arnoldi's method or from its matrix."""

import contextlib
import weakref
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Array, Float

from .._arnoldi import ALIKE, BandArnoldi, Ritz
from .._compile import lean_jit
from .._display import progress_bar
from .._errors import ConvergenceError
from .._records import cached
from .._schedule import default_platform, schedule
from .._threads import thread_count
from .conditioning import Eigenpairs, condition, eigenpairs, groups_of_copies
from .problem import MAX_MATRIX
from .propagator import Propagator, Vectors
from .roots import SearchRegion

# The most numbers in Arnoldi's basis, which take 2 GB, and the most vectors.
MAX_BASIS = 2**28
_MOST_PRODUCTS = 1500
# The residual at which a Ritz value has converged.
CONVERGED = 1e-8
# Ritz values with a larger error than this are too ill-conditioned for Arnoldi's method.
_UNRELIABLE = 1e-6
# The rough nanoseconds that a whole matrix may take, if it is only to show damped multipliers.
_AFFORDABLE = 1e11
# A GPU forms the matrix of a flow of up to this size, if a CPU would take at most this long for it.
_SMALL_FLOW = 2048
_SMALL_FLOW_COST = 1e12
# A CPU that runs a GPU's schedule does so only up to this size, or tests would take hours.
_SMALL_FLOW_ON_A_CPU = 320

# A circle is tried this far across a gap between the moduli of Ritz values, if it is this wide.
_ACROSS_GAP = 0.7
_NARROWEST_GAP = 1e-6
# The gaps that are tried, counted outwards.
_GAPS_TRIED = (0, 1, 3, 7, 15, 31, 63, -1)
# A circle is checked at evenly spaced angles, and at those of the nearest Ritz values inside.
_ANGLES = 48
_NEAREST = 24


class _Patience(NamedTuple):
    """When a search that has its verdict may stop short of the circle that it aims for."""

    # It must know more than this many stable multipliers, or have tripled its products since.
    multipliers: int
    # It must also have spent this many rough nanoseconds.
    cost: float


_USUAL = _Patience(multipliers=8, cost=2e9)
_ALONG_A_BRANCH = _Patience(multipliers=4, cost=1e8)


class Outside(NamedTuple):
    """All the eigenpairs outside a circle."""

    pairs: Eigenpairs
    radius: float

    @property
    def reliable(self) -> bool:
        return bool(self.pairs.rounding.max(initial=0) <= _UNRELIABLE)


@lean_jit
def _times(vectors: Vectors, matrix: Float[Array, "size size"]) -> Vectors:
    return vectors @ matrix


class FlowMap:
    """The flow over some steps, with the search that has been made of it so far.

    Attributes:
        cost: Rough nanoseconds for one vector on a CPU.
        products_for_verdict: How many products the search took to reach its first circle.
    """

    def __init__(self, propagator: Propagator, steps: int, cost: float):
        self.propagator = propagator
        self.steps = steps
        self.cost = cost
        self.products_for_verdict = 0

    @cached
    def _matrix(self) -> Float[Array, "size size"] | None:
        """A GPU forms a small flow's matrix in less time than it carries one vector through."""
        size = self.propagator.size
        largest = _SMALL_FLOW_ON_A_CPU if default_platform() == "cpu" else _SMALL_FLOW
        is_small = size <= largest and size * self.cost <= _SMALL_FLOW_COST
        pays = is_small and schedule().launches_are_dear and self.propagator.flow.drift is None
        return self.propagator.matrix(self.steps) if pays else None

    def __call__(self, vectors: Vectors) -> Vectors:
        if self._matrix is not None:
            return _times(vectors, self._matrix)
        return self.propagator.advance(vectors, self.steps).vectors

    @cached
    def arnoldi(self) -> BandArnoldi:
        # A proxy, so that the two do not keep each other's memory alive.
        operator = cast(FlowMap, weakref.proxy(self))
        return BandArnoldi(operator, self.propagator.size, self.propagator.width)


def _cleared_radius(search: BandArnoldi, ritz: Ritz, wanted: float) -> float | None:
    """The smallest of some circles, from `wanted` outwards, beyond which all is known."""
    moduli = abs(ritz.values)
    unconverged = ritz.residuals > CONVERGED * np.maximum(moduli, 1)
    inner = max(moduli[unconverged].max(initial=0), wanted)
    # A circle beyond 1 gives no verdict, unless the essential spectrum lies there.
    outer = 1.0 if wanted < 1 else 2 * wanted
    radii = [wanted] if inner == wanted else []
    if inner < outer:
        marks = np.unique(np.append([inner, outer], moduli[(inner < moduli) & (moduli < outer)]))
        gaps = np.diff(marks)
        between = (marks[:-1] + _ACROSS_GAP * gaps)[gaps > _NARROWEST_GAP]
        radii += [between[n] for n in _GAPS_TRIED if -len(between) <= n < len(between)]
    for radius in radii:
        known = moduli > radius
        nearest = ritz.values[~known][np.argsort(-moduli[~known])[:_NEAREST]]
        angles = np.append(np.linspace(0, np.pi, _ANGLES), np.angle(nearest))
        if search.is_complete(ritz, known, radius * np.exp(1j * angles)):
            return float(radius)
    return None


def _ritz_pairs(search: BandArnoldi, ritz: Ritz, radius: float) -> Eigenpairs:
    """The Ritz pairs outside a circle, with their conditions and errors."""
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
    errors *= np.where(unreliable, unreliable.sum(), 1)
    return Eigenpairs(values=values, vectors=right, conditions=conditions, rounding=errors)


def by_arnoldi(flow: FlowMap, wanted: float, region: SearchRegion) -> Outside:
    """The pairs outside the circle `wanted`, or a wider one if that would take long to reach.

    A radius that the user gave is never widened. A second search goes on from the first.
    """
    size = flow.propagator.size
    width = flow.propagator.width
    search = flow.arnoldi
    most = min(_MOST_PRODUCTS, MAX_BASIS // size)
    is_resumed = search.applied > 0
    patience = _ALONG_A_BRANCH if region.shallow else _USUAL
    best = None
    with progress_bar(region.progress, "floquet", unit=" products") as bar:
        while is_resumed or search.applied < most:
            if not is_resumed:
                search.grow(max(2 * width, search.applied // 8))
            is_resumed = False
            bar.update(search.applied - bar.n)
            ritz = search.ritz()
            radius = _cleared_radius(search, ritz, wanted)
            if radius is None or (region.wanted is not None and radius > wanted):
                continue
            best = ritz, radius
            flow.products_for_verdict = flow.products_for_verdict or search.applied
            stable = np.sum((radius < abs(ritz.values)) & (abs(ritz.values) < 1))
            has_tripled = search.applied > 3 * flow.products_for_verdict
            enough = stable > patience.multipliers or has_tripled
            # The products, and the Ritz values of all the turns so far.
            spent = search.applied * flow.cost + 20 * search.applied**3
            if radius == wanted or (enough and spent > patience.cost):
                break
    if best is None:
        raise ConvergenceError(
            f"The multipliers were not told apart in {search.applied} products: too many lie near "
            "or beyond the search circle. Try a larger `radius`, or more damping."
        )
    ritz, radius = best
    return Outside(_ritz_pairs(search, ritz, radius), radius)


def _by_matrix(flow: FlowMap, radius: float, region: SearchRegion) -> Outside:
    """The pairs from the whole matrix, whose strongly connected parts are solved one by one."""
    size = flow.propagator.size
    # Each core can take a block.
    width = flow.propagator.width * thread_count()
    columns = []
    with progress_bar(region.progress, "floquet", unit=" products", total=size) as bar:
        for first in range(0, size, width):
            units = np.eye(width, size, first)
            columns.append(np.asarray(flow(units))[: size - first])
            bar.update(len(columns[-1]))
    _, pairs = eigenpairs(np.vstack(columns).T, lambda values: abs(values) > radius)
    return Outside(pairs, radius)


def multipliers_outside(
    flow: FlowMap, wanted: float, floor: float, region: SearchRegion
) -> Outside:
    """The pairs by Arnoldi's method, or on a network from the whole matrix where that is better.

    The matrix is better for multipliers that are ill-conditioned, and for a circle inside the
    `floor`, the radius at which the points' own multipliers crowd.
    """
    size = flow.propagator.size
    if not region.finite or size > MAX_MATRIX:
        return by_arnoldi(flow, wanted, region)
    if wanted > floor or size * flow.cost > _AFFORDABLE:
        with contextlib.suppress(ConvergenceError):
            found = by_arnoldi(flow, wanted, region)
            if found.reliable:
                return found
    return _by_matrix(flow, wanted, region)
