"""Counting and finding the zeros of an analytic determinant, by the argument principle.

For f = det F with no poles inside a closed path, ∮ d log f = 2πi · (the number of zeros inside),
and ∮ z d log f = 2πi · (their sum). Samples give the phase of f only up to 2π, so they must be
close enough for it to change by less than π. Their `rate`, f'/f = tr(F⁻¹ F'), shows when they are:
a zero at a distance d makes it at least about 1/d.
"""

import contextlib
import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Complex, Float

from .._errors import ConvergenceError
from .roots import with_conjugates

Points = Complex[np.ndarray, " points"]
Matrices = Complex[np.ndarray, "points size size"]
T = TypeVar("T")

# The numbers in one batch of a sum over poles, which should stay in the cache.
_BATCH = 2**16

# A path starts with this many samples, and is given up at this many.
_FIRST_SAMPLES = 7
_MAX_SAMPLES = 200_000
# An interval is at most this many times as long as its distance from a pole.
_POLE_DISTANCES = 1.5
# By the rate at either of its ends, log f changes by at most this across it.
_MOST_CHANGE = 1.2
# The trapezoidal rule on f'/f must predict the change in log f to within this.
_MOST_MISS = 0.3
# An interval shorter than this share of the path means that a zero lies on the path.
_SHORTEST = 1e-14
# The shares of its room by which a contour is moved in turn. Zeros like round numbers.
_RETREATS = (0.0, 0.0137, 0.0531, 0.1709)

# Where a box is cut. It is off centre for the same reason.
_CUT = 0.4619
# Zeros that are closer than this share of the whole rectangle are copies of one.
_SAME_ZERO = 1e-8
# Newton's method has converged at a step of this share of that distance.
_CONVERGED = 1e-3
_NEWTON_STEPS = 20
# A box that is less than this many of those distances across is not cut again.
_SMALLEST_BOX = 10
# A generalised eigenvalue whose denominator is below this is infinite.
_INFINITE = 1e-150


class Evaluated(NamedTuple):
    """A matrix function F at some points."""

    value: Matrices
    slope: Matrices
    # The distance over which they can be trusted to vary slowly, such as that to a pole.
    reach: Float[np.ndarray, " points"]


MatrixFunction = Callable[[Points], Evaluated]


class PoleSum(NamedTuple):
    """The matrix function Σ_n right[:, n] left[n, :]/(z − poles[n]).

    It is real on the real axis: the second half of its terms are the conjugates of the first.
    """

    poles: Complex[np.ndarray, " poles"]
    left: Complex[np.ndarray, "poles inputs"]
    right: Complex[np.ndarray, "outputs poles"]

    @classmethod
    def with_conjugates(cls, poles: np.ndarray, left: np.ndarray, right: np.ndarray) -> "PoleSum":
        """From the first half of the terms."""
        return cls(
            poles=with_conjugates(poles),
            left=np.vstack([left, left.conj()]),
            right=np.hstack([right, right.conj()]),
        )

    def __call__(self, z: Points) -> Evaluated:
        """A term A has the factor w = 1/(z − pole), and its conjugate has w'. Their sum is

            Re(A (w + conj w')) + i Re(A (w − conj w')/i).

        The real parts are one product of real matrices, which takes half the work of a complex one.
        """
        half = len(self.poles) // 2
        right = np.ascontiguousarray(self.right[:, :half])
        # Re(a b) is the dot product of a and conj b, each seen as two real numbers.
        left = np.ascontiguousarray(self.left[:half].T.conj()).view(float).T

        def at(z: Points) -> Evaluated:
            inverse = 1 / (z[:, None] - self.poles)
            own, mirrored = np.split(np.array([inverse, -(inverse**2)]), 2, axis=-1)
            factors = np.array([own + mirrored.conj(), -1j * (own - mirrored.conj())])
            weighted = (factors[..., None, :] * right).view(float).reshape(-1, len(left))
            real, imag = (weighted @ left).reshape(*factors.shape[:-1], len(right), -1)
            value, slope = real + 1j * imag
            return Evaluated(value=value, slope=slope, reach=1 / abs(inverse).max(axis=1))

        count = min(-(-len(z) * self.right.size // _BATCH), len(z))
        found = map(at, np.array_split(z, count))
        return Evaluated(*map(np.concatenate, zip(*found, strict=True)))


class Trace(NamedTuple):
    """f = det F at points along a path, close enough together to follow its phase."""

    z: Points
    # log f, less its value at the start and with no jumps.
    log: Points

    def moments(self) -> tuple[complex, complex]:
        """∫ d log f and ∫ z d log f."""
        return self.log[-1], np.sum(np.diff(self.log) * (self.z[:-1] + self.z[1:])) / 2

    def hints(self, known: Points) -> Points:
        """Roughly where the zeros are that lie to the left of the path and are not `known`.

        A zero at a distance d makes a dip in |f|, which has doubled √3 d further along. That holds
        too for a zero behind the essential spectrum, which is no eigenvalue until it comes out.
        The path must end on the real axis, beyond which lies its mirror image.
        """
        log_size = np.real(self.log) - np.log(abs(self.z[:, None] - known)).sum(axis=1)
        arclength = np.append(0, np.cumsum(abs(np.diff(self.z))))

        def doubling_distance(dip: int, side: int) -> float:
            """It is NaN if |f| falls below the dip first, and infinite if the path ends first."""
            rise = log_size[dip::side] - log_size[dip]
            distance = abs(arclength[dip::side] - arclength[dip])
            ends = np.flatnonzero((rise < 0) | (rise > np.log(2)))
            if not ends.size:
                return np.inf
            if rise[ends[0]] < 0:
                return np.nan
            last = slice(ends[0] - 1, ends[0] + 1)
            return float(np.interp(np.log(2), rise[last], distance[last]))

        padded = np.pad(log_size, 1, "reflect")
        dips = np.flatnonzero((log_size <= padded[:-2]) & (log_size < padded[2:]))
        widths = np.array(
            [np.minimum(doubling_distance(n, 1), doubling_distance(n, -1)) for n in dips.tolist()]
        )
        dips = dips[np.isfinite(widths)]
        widths = widths[np.isfinite(widths)]
        ahead = np.gradient(self.z)[dips]
        zeros = self.z[dips] + 1j * ahead / abs(ahead) * widths / np.sqrt(3)
        off_axis = (dips > 0) & (dips < len(log_size) - 1)
        return np.concatenate([zeros, zeros[off_axis].conj()])


class _Samples(NamedTuple):
    """f = det F at some points of a path."""

    z: Points
    log: Points
    # f'/f.
    rate: Points
    reach: Float[np.ndarray, " points"]

    @classmethod
    def of(cls, function: MatrixFunction, z: Points) -> "_Samples":
        value, slope, reach = function(z)
        sign, log_size = np.linalg.slogdet(value)
        try:
            rate = np.trace(np.linalg.solve(value, slope), axis1=1, axis2=2)
        except np.linalg.LinAlgError:
            rate = np.full(len(z), np.inf, complex)
        return cls(z=z + 0j, log=log_size + 1j * np.angle(sign), rate=rate, reach=reach)

    def changes(self) -> Points:
        """The change in log f across each interval, if its phase turns by less than π."""
        change = np.diff(self.log)
        return np.real(change) + 1j * ((np.imag(change) + np.pi) % (2 * np.pi) - np.pi)

    def too_long(self) -> Bool[np.ndarray, " intervals"]:
        """The intervals across which the phase might turn by more."""
        step = np.diff(self.z)
        reach = np.minimum(self.reach[:-1], self.reach[1:])
        rate = np.maximum(abs(self.rate[:-1]), abs(self.rate[1:]))
        predicted = step * (self.rate[:-1] + self.rate[1:]) / 2
        near_pole = abs(step) > _POLE_DISTANCES * reach
        near_zero = abs(step) * rate > _MOST_CHANGE
        surprising = abs(self.changes() - predicted) > _MOST_MISS
        return near_pole | near_zero | surprising


def follow(function: MatrixFunction, path: Callable[[np.ndarray], Points]) -> Trace:
    """det F along path(s), for s from 0 to 1.

    An interval is halved until no pole is near it, log det F changes slowly at both its ends, and
    the change across it is what those rates predict. A zero nearby, simple or multiple, would
    break the second condition, so the phase cannot slip by a whole turn unseen.
    """
    s = np.linspace(0, 1, _FIRST_SAMPLES)
    samples = _Samples.of(function, path(s))
    while len(s) < _MAX_SAMPLES and all(np.isfinite(column).all() for column in samples):
        halved = samples.too_long()
        if not halved.any():
            return Trace(z=samples.z, log=np.append(0, np.cumsum(samples.changes())))
        if np.diff(s)[halved].min() < _SHORTEST:
            break
        middles = ((s[:-1] + s[1:]) / 2)[halved]
        places = np.flatnonzero(halved) + 1
        s = np.insert(s, places, middles)
        columns = zip(samples, _Samples.of(function, path(middles)), strict=True)
        samples = _Samples._make(np.insert(old, places, new) for old, new in columns)
    raise ConvergenceError(
        "The multipliers cannot be counted: the essential spectrum all but touches the search "
        "circle, or they crowd along it. Try another `radius`."
    )


def on_some_contour(
    search: Callable[[float], T], wanted: float, essential: float
) -> tuple[T, float]:
    """What `search` gives on the contour at `wanted` or a little further in, and that contour.

    A zero that lies on a contour cannot be counted. A wider search still finds all that was wanted.
    """
    room = min(wanted - essential, abs(wanted))
    *first, last = (wanted - room * share for share in _RETREATS)
    for contour in first:
        with contextlib.suppress(ConvergenceError):
            return search(contour), contour
    return search(last), last


def half_circle(function: MatrixFunction, radius: float) -> Trace:
    return follow(function, lambda s: radius * np.exp(1j * np.pi * s))


def count_outside(circle: Trace) -> int:
    """The zeros outside a `half_circle`, for a real F that tends to 1 and has no pole there."""
    return round(-circle.log[-1].imag / np.pi)


class Zero(NamedTuple):
    z: complex
    null_vector: Complex[np.ndarray, " size"]


class _Box(NamedTuple):
    """A rectangle, by its lower left and upper right corners."""

    low: complex
    high: complex

    def holds(self, z: complex) -> bool:
        return self.low.real < z.real <= self.high.real and self.low.imag < z.imag <= self.high.imag

    def census(self, function: MatrixFunction) -> tuple[int, complex]:
        """How many zeros the box holds, and roughly their sum."""
        low, high = self
        corners = [low, complex(high.real, low.imag), high, complex(low.real, high.imag), low]

        def side(start: complex, end: complex) -> tuple[complex, complex]:
            return follow(function, lambda s: start + s * (end - start)).moments()

        moments = [side(start, end) for start, end in itertools.pairwise(corners)]
        count, total = np.sum(moments, axis=0) / (2j * np.pi)
        return round(count.real), total

    def halves(self) -> tuple["_Box", "_Box"]:
        """The box cut across its longer side. The second half is further from the poles."""
        size = self.high - self.low
        longer = size.real if size.real > size.imag else 1j * size.imag
        cut = _CUT * longer
        return _Box(self.low, self.high - (longer - cut)), _Box(self.low + cut, self.high)


def _linear_steps(function: MatrixFunction, z: complex) -> tuple[Points, Matrices]:
    """The steps to the zeros of F linearised at z, shortest first, and their null vectors."""
    (matrix,), (slope,), _ = function(np.array([z]))
    (top, bottom), vectors = scipy.linalg.eig(matrix, -slope, homogeneous_eigvals=True)  # pyright: ignore
    steps = np.divide(top, bottom, out=np.full_like(top, np.inf), where=abs(bottom) > _INFINITE)
    order = np.argsort(abs(steps))
    return steps[order], vectors.T[order]


def _newton(function: MatrixFunction, z: complex, box: _Box, same: float) -> list[Zero]:
    """The zero that Newton's method reaches within the box, with all its copies within `same`."""
    for _ in range(_NEWTON_STEPS):
        steps, vectors = _linear_steps(function, z)
        if abs(steps[0]) < _CONVERGED * same:
            pairs = zip(steps, vectors, strict=True)
            return [Zero(z + step, vector) for step, vector in pairs if abs(step) < same]
        z += steps[0]
        if not box.holds(z):
            break
    return []


def zeros_in(function: MatrixFunction, low: complex, high: complex) -> list[Zero]:
    """Every zero in a rectangle. Boxes are halved until Newton's method has met their counts."""
    rectangle = _Box(low, high)
    same = _SAME_ZERO * abs(high - low)
    found: list[Zero] = []

    def is_new(zero: Zero) -> bool:
        return all(abs(zero.z - old.z) > same / 2 for old in found)

    def search(box: _Box, count: int, total: complex) -> None:
        """Add the zeros of a box, given their number and their sum."""
        while True:
            inside = [zero.z for zero in found if box.holds(zero.z)]
            missing = count - len(inside)
            if missing <= 0:
                return
            guess = (total - sum(inside)) / missing
            if not box.holds(guess):
                guess = (box.low + box.high) / 2
            if abs(box.high - box.low) < _SMALLEST_BOX * same:
                # A defective zero: it has one null vector, however often it counts.
                _, vectors = _linear_steps(function, guess)
                found.extend([Zero(guess, vectors[0])] * missing)
                return
            new = list(filter(is_new, _newton(function, guess, rectangle, same)))
            found.extend(new)
            if not new:
                first, second = box.halves()
                second_count, second_total = second.census(function)
                search(second, second_count, second_total)
                search(first, count - second_count, total - second_total)
                return

    count, total = rectangle.census(function)
    search(rectangle, count, total)
    if len(found) != count:
        raise ConvergenceError(
            f"{count} eigenvalues were counted but {len(found)} were found. Try another `radius`."
        )
    return found
