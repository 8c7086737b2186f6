"""Whether a step can hide a bifurcation, judged from the paths of the exponents.

An exponent λ(s) is known at the ends a and b of a step, and at one or two points beside it. Their
second divided difference D says how the path bends: a fraction t along a step of length h, it lies
about h² D t (1 − t) from its chord. Let the bend be B = SAFETY · h² |D|.

- With both ends on one side of the boundary, at distances m_a and m_b, the path stays there if
  (1 − t) m_a + t m_b > B t (1 − t) for all t, which is (√m_a + √m_b)² > B.
- With its ends on opposite sides, it is monotonic and crosses once if m_a + m_b > B.

Only Re λ counts, unless λ moves far compared with its distance from the next exponent. Two that
meet can throw one across the boundary with no warning in their real parts, as in a parametric
resonance. Their imaginary parts do bend there, so for those D is complex.

Where a complex pair turns into two real exponents, each has a square-root singularity, but their
sum and product are smooth. Such a pair is judged by those: the product vanishes when one passes
zero, and the sum when both cross. A step may hold one of the two.

The parameter's share of the tangent, which vanishes at a fold, is judged in the same way. So are
the test functions along a curve of bifurcations.
"""

import enum
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact
from scipy.optimize import linear_sum_assignment

from ..curves.curve import Curve
from ..curves.geometry import Axes
from ..curves.point import Outlook, Point
from ..interface.links import filter_decays, links_of

# D is measured beside the step and not within it, where it can be this much larger. A step is
# judged again when the point after it is known. The last one gets no such check, so it needs more.
SAFETY, LAST_SAFETY = 3.0, 12.0
# A change in the parameter by a factor e counts for at least this length, so that exponents that
# vary with its logarithm look smooth.
_DECADES = 0.25

Exponents = Complex[np.ndarray, " paths"]


class Verdict(enum.Enum):
    CLEAR = enum.auto()
    # A rougher sign than the exponents suggests a shorter step, but may do so however short it is.
    SUSPECT = enum.auto()
    UNCLEAR = enum.auto()


class Paths(NamedTuple):
    """Quantities whose real parts vanish at bifurcations, at consecutive points of a curve."""

    values: Inexact[np.ndarray, "points paths"]
    # Real parts below this cannot be told from zero.
    noise: Float[np.ndarray, " paths"] | float
    # How far each is from its nearest neighbour, at the ends of the step.
    room: Float[np.ndarray, " paths"] | float = np.inf
    # The first columns are the sums of this many pairs, and the next are their products.
    pairs: int = 0

    def clear(
        self, s: Float[np.ndarray, " points"], a: int, safety: float = SAFETY, touch: bool = False
    ) -> Bool[np.ndarray, " paths"]:
        """Which stay on one side, or cross just once, from point `a` to the next.

        With `touch` the smallest is excused. It touches zero where a branch turns in a pitchfork.
        """
        h, slopes = s[a + 1] - s[a], np.diff(self.values, axis=0) / np.diff(s)[:, None]
        seconds = np.diff(slopes, axis=0) / (s[2:] - s[:-2])[:, None]
        if a == len(s) - 2 and len(seconds) > 1:
            # D can be growing towards the step, so carry its trend on to the middle of it.
            centres = (s[:-2] + s[1:-1] + s[2:]) / 3
            share = (s[a] + h / 2 - centres[-1]) / (centres[-1] - centres[-2])
            seconds = np.vstack([seconds, seconds[-1] + share * (seconds[-1] - seconds[-2])])
        # Two that each move a third of their distance in a step may be about to meet.
        crowded = 3 * h * abs(slopes).max(axis=0) > self.room
        bend = safety * h**2 * np.where(crowded, abs(seconds), abs(seconds.real)).max(axis=0)
        ends = np.real(self.values[a : a + 2])
        margins, crosses = np.maximum(abs(ends), self.noise), (ends[0] > 0) != (ends[1] > 0)
        clear = np.where(crosses, margins.sum(axis=0), np.sqrt(margins).sum(axis=0) ** 2) >= bend
        sums, products = slice(self.pairs), slice(self.pairs, 2 * self.pairs)
        # The sum of two real exponents of opposite signs can do as it likes.
        clear[sums] |= (ends[:, products] < 0).all(axis=0)
        sure = crosses & (abs(ends) > self.noise).all(axis=0)
        clear[sums] &= ~(sure[sums] & sure[products])
        if touch and len(clear):
            sizes = abs(self.values[a : a + 2]).sum(axis=0) / self.noise
            clear[self.pairs + np.argmin(sizes[self.pairs :])] = True
        return clear

    def crossings(self, a: int) -> tuple[bool, bool]:
        """Whether one goes out, and whether one comes in, beyond doubt."""
        ends = np.real(self.values[a : a + 2])
        signs = np.sign(ends) * (abs(ends) > self.noise)
        sums, products, singles = np.split(signs, [self.pairs, 2 * self.pairs], axis=1)
        # Half the change in this is the change in the number of unstable exponents.
        sides = np.hstack([np.where(products < 0, 0, 2 * sums * products), singles])
        known = np.hstack([(products < 0) | (sums * products != 0), singles != 0]).all(axis=0)
        change = (sides[1] - sides[0])[known]
        return bool((change > 0).any()), bool((change < 0).any())

    def predicted(self, s: Float[np.ndarray, " 3"], step: float) -> "Paths":
        """With a fourth point, `step` further along the parabola through the three."""
        weights = np.linalg.solve(np.vander((s - s[-1]) / step).T, np.ones(3))
        return self._replace(values=np.vstack([self.values, weights @ self.values]))


def _gaps(first: Exponents, second: Exponents, periodic: bool) -> Complex[np.ndarray, "a b"]:
    """second − first for every pair. The logarithm of a multiplier counts modulo 2πi."""
    gaps = second - first[:, None]
    return (
        np.real(gaps) + 1j * ((np.imag(gaps) + np.pi) % (2 * np.pi) - np.pi) if periodic else gaps
    )


def _hiding_places(
    exponents: Exponents, depth: float, poles: Exponents, periodic: bool
) -> tuple[Exponents, Float[np.ndarray, " paths"]]:
    """The nearest place at which each would not be seen, and the distance to it."""
    deeper = np.minimum(depth - np.real(exponents), 0)[:, None]
    moves = np.hstack([deeper, _gaps(exponents, poles, periodic)])
    nearest = moves[np.arange(len(exponents)), abs(moves).argmin(axis=1)]
    return exponents + nearest, abs(nearest)


def _follow(
    known: Exponents, here: Outlook, there: Outlook, depth: float, periodic: bool
) -> tuple[Exponents, Exponents]:
    """Where each of those `known` here is there, and the exponents there that none has become.

    The pairing has the least sum of squared distances. An exponent can also be paired with a place
    at which none is seen, and is then taken to lie there: the `depth`, or one of the `decays`.
    """
    seen = there.values[np.real(there.values) > depth]
    gaps = _gaps(known, seen, periodic)
    n, m = gaps.shape
    moved, to_hiding = _hiding_places(known, depth, there.decays, periodic)
    _, from_hiding = _hiding_places(seen, depth, here.decays, periodic)
    cost = np.zeros((n + m, n + m))
    cost[:n, :m] = abs(gaps) ** 2
    cost[:n, m:] = to_hiding[:, None] ** 2
    cost[n:, :m] = from_hiding**2
    partners = linear_sum_assignment(cost)[1]
    paired = np.flatnonzero(partners[:n] < m)
    moved[paired] = known[paired] + gaps[paired, partners[paired]]
    return moved, np.delete(seen, partners[paired])


def _paths(
    values: Complex[np.ndarray, "points paths"], a: int, noise: float, depth: float, periodic: bool
) -> Paths:
    """Exponents as they are, or as a sum and a product where two can meet on the real axis."""
    count = values.shape[1]
    distances = np.min([abs(_gaps(row, row, periodic)) for row in values[a : a + 2]], axis=0)
    # The copies that a symmetry makes never meet, and one of them stands for all.
    copies = np.all([abs(_gaps(row, row, periodic)) <= noise for row in values], axis=0)
    distinct = ~np.tril(copies, -1).any(axis=1)
    distances[copies | ~distinct] = np.inf
    nearest = distances.argmin(axis=1) if count else np.zeros(0, int)
    room = np.minimum(
        distances.min(axis=1, initial=np.inf), np.real(values[a : a + 2]).min(axis=0) - depth
    )
    # Multipliers also meet on the negative real axis, where the logarithm's imaginary part is π.
    turned = values - 1j * np.pi * np.round(values[a].imag / np.pi) if periodic else values
    sums, products = turned + turned[:, nearest], turned * turned[:, nearest]
    real = (abs(np.imag(sums)) <= noise) & (
        abs(np.imag(products)) <= noise * abs(turned).max(initial=1)
    )
    index = np.arange(count)
    paired = distinct & (nearest != index) & (nearest[nearest] == index) & real.all(axis=0)
    first, single = paired & (index < nearest), distinct & ~paired
    # Errors add in a sum, and each is scaled by the other factor in a product. Both are real, so
    # their room does not matter.
    sizes = abs(turned[a : a + 2]).min(axis=0)
    return Paths(
        np.hstack([np.real(sums[:, first]), np.real(products[:, first]), values[:, single]]),
        noise
        * np.hstack(
            [np.full(first.sum(), 2), (sizes + sizes[nearest])[first], np.ones(single.sum())]
        ),
        np.hstack([np.zeros(2 * first.sum()), room[single]]),
        int(first.sum()),
    )


def _outlooks(curve: Curve, points: Sequence[Point]) -> list[Outlook] | None:
    """The points' outlooks, with `decays` only where exponents can be hidden in them.

    Where a weight is zero its loop is cut. The exponents of that loop then sit on the poles of its
    filters, as many on each as there are modes, and the spectrum leaves them out.
    """
    outlooks = [point.outlook for point in points if point.outlook is not None]
    if len(outlooks) < len(points):
        return None
    # Filters that are idle all along hide nothing.
    always_idle = min(len(one.decays) for one in outlooks)
    completed = []
    for point, outlook in zip(points, outlooks, strict=True):
        decays = outlook.decays if len(outlook.decays) > always_idle else outlook.decays[:0]
        if not curve.values(point).all():
            time = point.period if point.resolution.periodic else 1.0
            poles = time * np.array(filter_decays(links_of(curve.model_of(point))))
            decays = np.append(decays, poles)
        completed.append(outlook._replace(decays=decays))
    return completed


def exponent_paths(
    curve: Curve, points: Sequence[Point], a: int, *, hints: bool = False
) -> Paths | None:
    """The paths of the exponents that are seen at point `a` or the next."""
    if (outlooks := _outlooks(curve, points)) is None:
        return None
    if any(one.crowded for one in outlooks):
        # Of a crowd only the leader is followed, which decides on stability.
        leaders = [[np.real(one.values).max(initial=one.depth)] for one in outlooks]
        return Paths(np.array(leaders), max(one.error for one in outlooks[a : a + 2]))
    if hints:
        outlooks = [
            one._replace(values=np.append(one.values, one.hints), depth=one.hint_depth)
            for one in outlooks
        ]
    periodic = points[0].resolution.periodic
    start, end = outlooks[a : a + 2]
    depth = max(one.depth for one in outlooks)
    first = start.values[np.real(start.values) > depth]
    second, newcomers = _follow(first, start, end, depth, periodic)
    sources, _ = _hiding_places(newcomers, depth, start.decays, periodic)
    rows = [np.append(first, sources), np.append(second, newcomers)]
    for here, there in itertools.pairwise(outlooks[a::-1]):
        rows.insert(0, _follow(rows[0], here, there, depth, periodic)[0])
    for here, there in itertools.pairwise(outlooks[a + 1 :]):
        rows.append(_follow(rows[-1], here, there, depth, periodic)[0])
    return _paths(np.array(rows), a, max(start.error, end.error), depth, periodic)


def _watched_paths(curve: Curve, points: Sequence[Point]) -> Paths:
    return Paths(
        np.array([curve.watched(point) for point in points]), max(map(curve.slope_noise, points))
    )


def _determinant_path(points: Sequence[Point]) -> Paths:
    largest = max(point.det_log for point in points)
    return Paths(np.array([[p.det_sign * np.exp(p.det_log - largest)] for p in points]), 0.0)


def _stretch(curve: Curve, length: float, change: Axes, size: Axes) -> float:
    """A length along the curve, with each parameter's `change` in it weighed against its `size`."""
    extra = np.maximum((_DECADES / size) ** 2 - curve.scales**-2, 0.0)
    return max(float(np.sqrt(length**2 + extra @ change**2)), 1e-15)


def _arclengths(curve: Curve, points: Sequence[Point]) -> Float[np.ndarray, " points"]:
    steps = [0.0]
    for a, b in itertools.pairwise(points):
        size, change = np.sqrt(curve.sizes(a) * curve.sizes(b)), curve.values(b) - curve.values(a)
        steps.append(_stretch(curve, curve.distance(a, b), change, size))
    return np.cumsum(steps)


def judge(curve: Curve, points: Sequence[Point], a: int, safety: float = SAFETY) -> Verdict:
    """Whether every bifurcation from `points[a]` to the next shows at the two, and can be located.

    The other points lie before or after them, and there must be at least one.
    """
    s, (start, end) = _arclengths(curve, points), points[a : a + 2]
    if not _watched_paths(curve, points).clear(s, a, safety).all():
        return Verdict.UNCLEAR
    if (paths := exponent_paths(curve, points, a)) is None:
        # The determinant also touches zero at a double branch point, which no step resolves.
        clear = _determinant_path(points).clear(s, a, safety)
        return Verdict.CLEAR if clear.all() else Verdict.SUSPECT
    pitchfork = start.det_sign != end.det_sign and curve.slope(start) * curve.slope(end) < 0
    clear = paths.clear(s, a, safety, touch=pitchfork)
    outwards, inwards = paths.crossings(a)
    # Crossings are located by counting, between points whose counts are certain.
    countable = start.certain == end.certain or not (outwards or inwards)
    if not clear.all() or not countable or (outwards and inwards):
        return Verdict.UNCLEAR
    hinted = any(point.outlook is not None and len(point.outlook.hints) for point in points)
    # Hints are too rough for the last step's stricter test.
    rough = exponent_paths(curve, points, a, hints=True) if hinted else None
    return (
        Verdict.CLEAR
        if rough is None or rough.clear(s, a, touch=pitchfork).all()
        else Verdict.SUSPECT
    )


def _to_pitchfork(curve: Curve, last: Sequence[Point], exponents: Paths) -> float:
    """How far ahead the branch turns, if an exponent vanishes there as the square of its slope.

    Steps that stop short of such a point must shrink without end, so one has to pass it.
    """
    before, now = (curve.slope(point) for point in last[-2:])
    sizes = abs(exponents.values[-2:, exponents.pairs :]) + 1e-300
    if not (now * (before - now) > 0 and sizes.size):
        return np.inf
    powers = np.log(sizes[1] / sizes[0]) / np.log(now / before)
    near = abs(powers[np.argmin(sizes[1])] - 2) < 0.5
    return curve.distance(*last[-2:]) * now / (before - now) if near else np.inf


def safe_step(curve: Curve, last: Sequence[Point], step: float) -> float:
    """A step from the last of three points, about `step`, that `judge` is expected to pass."""
    s = _arclengths(curve, last)
    watched = _watched_paths(curve, last)
    exponents = exponent_paths(curve, last, 1)

    def passes(h: float) -> bool:
        h = _stretch(curve, h, h * curve.slopes(last[-1]) * curve.scales, curve.sizes(last[-1]))

        def clear(paths: Paths, touch: bool) -> bool:
            sure = paths.clear(np.append(s, s[-1] + h), 2, touch=touch).all()
            return bool(sure) and not all(paths.crossings(2))

        ahead = watched.predicted(s, h)
        turns = bool(ahead.values[2:, 0].prod() < 0)
        return clear(ahead, False) and (not exponents or clear(exponents.predicted(s, h), turns))

    # A prediction that calls for a much shorter step is left to `judge` to confirm.
    tries = step * 0.7 ** np.arange(6)
    if exponents is not None and (reach := _to_pitchfork(curve, last, exponents)) < 3 * step:
        tries = np.append(1.5 * reach, tries)
    return next(filter(passes, tries), tries[-1])
