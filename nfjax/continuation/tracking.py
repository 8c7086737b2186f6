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
from ..curves.point import TINY, Point, PointSpectrum
from ..interface.links import filter_decays, links_of

# D is measured beside the step and not within it, where it can be this much larger.
SAFETY = 3.0
# A step is judged again when the point after it is known. The last one is not, so it needs more.
LAST_SAFETY = 12.0
# A change in the parameter by a factor e counts for at least this length, so that exponents that
# vary with its logarithm look smooth.
_DECADES = 0.25
# No step counts as shorter than this, since differences are divided by its length.
_SHORTEST = 1e-15
# Two exponents may be about to meet if they are within this many steps' motion of each other.
_STEPS_TO_MEET = 3
# An exponent vanishes as the square of the slope if its measured power is within this of 2.
_POWER_TOLERANCE = 0.5
# The shares of a step that `safe_step` tries. A still shorter one is left for `judge` to confirm.
_TRIAL_SHARES = 0.7 ** np.arange(6)
# A pitchfork is stepped over once it is within this many steps.
_STEPS_TO_PITCHFORK = 3
# That step is this many times the distance to it.
_PAST_PITCHFORK = 1.5

Exponents = Complex[np.ndarray, " paths"]
Arclengths = Float[np.ndarray, " points"]


class Verdict(enum.Enum):
    """Whether a step can hide a bifurcation."""

    CLEAR = enum.auto()
    # A rougher sign than the exponents suggests a shorter step, but may do so however short it is.
    SUSPECT = enum.auto()
    UNCLEAR = enum.auto()


class Crossings(NamedTuple):
    """Which ways exponents cross the boundary in a step, beyond doubt."""

    outwards: bool
    inwards: bool


class Paths(NamedTuple):
    """Quantities whose real parts vanish at bifurcations, at consecutive points of a curve.

    In the methods, `s` has the points' arclengths, and the step goes from point `a` to the next.
    """

    values: Inexact[np.ndarray, "points paths"]
    # Real parts below this cannot be told from zero.
    noise: Float[np.ndarray, " paths"] | float
    # How far each is from its nearest neighbour, at the ends of the step.
    separation: Float[np.ndarray, " paths"] | float = np.inf
    # The first columns are the sums of this many pairs, and the next are their products.
    pairs: int = 0

    def _bends(self, s: Arclengths, a: int, safety: float) -> Float[np.ndarray, " paths"]:
        """The bend B of each path."""
        h = s[a + 1] - s[a]
        slopes = np.diff(self.values, axis=0) / np.diff(s)[:, None]
        seconds = np.diff(slopes, axis=0) / (s[2:] - s[:-2])[:, None]
        is_last_step = a == len(s) - 2
        if is_last_step and len(seconds) > 1:
            # D can be growing towards the step, so carry its trend on to the middle of it.
            centres = (s[:-2] + s[1:-1] + s[2:]) / 3
            share = (s[a] + h / 2 - centres[-1]) / (centres[-1] - centres[-2])
            seconds = np.vstack([seconds, seconds[-1] + share * (seconds[-1] - seconds[-2])])
        may_meet = _STEPS_TO_MEET * h * abs(slopes).max(axis=0) > self.separation
        return safety * h**2 * np.where(may_meet, abs(seconds), abs(seconds.real)).max(axis=0)

    def clear(
        self, s: Arclengths, a: int, safety: float = SAFETY, touch: bool = False
    ) -> Bool[np.ndarray, " paths"]:
        """Which paths stay on one side, or cross just once, within the step.

        With `touch` the smallest is excused. It touches zero where a branch turns in a pitchfork.
        """
        ends = np.real(self.values[a : a + 2])
        margins = np.maximum(abs(ends), self.noise)
        crosses = (ends[0] > 0) != (ends[1] > 0)
        allowed = np.where(crosses, margins.sum(axis=0), np.sqrt(margins).sum(axis=0) ** 2)
        clear = allowed >= self._bends(s, a, safety)

        sums = slice(self.pairs)
        products = slice(self.pairs, 2 * self.pairs)
        # The sum of two real exponents of opposite signs can vanish with no bifurcation.
        clear[sums] |= (ends[:, products] < 0).all(axis=0)
        # One step may not hold the zeros of both a pair's sum and its product.
        surely_crosses = crosses & (abs(ends) > self.noise).all(axis=0)
        clear[sums] &= ~(surely_crosses[sums] & surely_crosses[products])
        if touch and len(clear):
            sizes = abs(self.values[a : a + 2]).sum(axis=0) / self.noise
            clear[self.pairs + np.argmin(sizes[self.pairs :])] = True
        return clear

    def crossings(self, a: int) -> Crossings:
        ends = np.real(self.values[a : a + 2])
        signs = np.sign(ends) * (abs(ends) > self.noise)
        sums, products, singles = np.split(signs, [self.pairs, 2 * self.pairs], axis=1)
        straddles = products < 0
        # Each entry is the number of unstable exponents less that of the stable ones.
        balance = np.hstack([np.where(straddles, 0, 2 * sums * products), singles])
        known = np.hstack([straddles | (sums * products != 0), singles != 0]).all(axis=0)
        change = (balance[1] - balance[0])[known]
        return Crossings(outwards=bool((change > 0).any()), inwards=bool((change < 0).any()))

    def predicted(self, s: Float[np.ndarray, " 3"], step: float) -> "Paths":
        """Add a fourth point, `step` further along the parabola through the three."""
        weights = np.linalg.solve(np.vander((s - s[-1]) / step).T, np.ones(3))
        return self._replace(values=np.vstack([self.values, weights @ self.values]))


def _gaps(first: Exponents, second: Exponents, periodic: bool) -> Complex[np.ndarray, "a b"]:
    """second − first for every pair. The logarithm of a multiplier counts modulo 2πi."""
    gaps = second - first[:, None]
    if not periodic:
        return gaps
    return np.real(gaps) + 1j * ((np.imag(gaps) + np.pi) % (2 * np.pi) - np.pi)


def _hiding_places(
    exponents: Exponents, depth: float, poles: Exponents, periodic: bool
) -> tuple[Exponents, Float[np.ndarray, " paths"]]:
    """The nearest place at which each exponent would not be seen, and the distance to it."""
    to_depth = np.minimum(depth - np.real(exponents), 0)[:, None]
    moves = np.hstack([to_depth, _gaps(exponents, poles, periodic)])
    nearest = moves[np.arange(len(exponents)), abs(moves).argmin(axis=1)]
    return exponents + nearest, abs(nearest)


def _follow(
    known: Exponents, here: PointSpectrum, there: PointSpectrum, depth: float, periodic: bool
) -> tuple[Exponents, Exponents]:
    """Find where the exponents that are `known` here lie there, and which ones there are new.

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
    _, partners = linear_sum_assignment(cost)
    paired = np.flatnonzero(partners[:n] < m)
    moved[paired] = known[paired] + gaps[paired, partners[paired]]
    return moved, np.delete(seen, partners[paired])


def _paths(
    values: Complex[np.ndarray, "points paths"], a: int, noise: float, depth: float, periodic: bool
) -> Paths:
    """Take exponents as they are, or as a sum and a product where two can meet on the real axis."""
    count = values.shape[1]
    index = np.arange(count)
    ends = slice(a, a + 2)
    all_distances = np.array([abs(_gaps(row, row, periodic)) for row in values])
    distances = all_distances[ends].min(axis=0)
    # The copies that a symmetry makes never meet, and the first of them stands for all.
    copies = (all_distances <= noise).all(axis=0)
    distinct = ~np.tril(copies, -1).any(axis=1)
    distances[copies | ~distinct] = np.inf
    nearest = distances.argmin(axis=1) if count else np.zeros(0, int)
    above_depth = np.real(values[ends]).min(axis=0) - depth
    separation = np.minimum(distances.min(axis=1, initial=np.inf), above_depth)

    # Multipliers also meet on the negative real axis, where the logarithm's imaginary part is π.
    shifted = values - 1j * np.pi * np.round(values[a].imag / np.pi) if periodic else values
    sums = shifted + shifted[:, nearest]
    products = shifted * shifted[:, nearest]
    real_sum = abs(np.imag(sums)) <= noise
    real_product = abs(np.imag(products)) <= noise * abs(shifted).max(initial=1)
    mutual = (nearest != index) & (nearest[nearest] == index)
    paired = distinct & mutual & (real_sum & real_product).all(axis=0)
    first = paired & (index < nearest)
    single = distinct & ~paired
    pairs = int(first.sum())

    # Errors add in a sum, and each is scaled by the other factor in a product.
    sizes = abs(shifted[ends]).min(axis=0)
    factors = [np.full(pairs, 2), (sizes + sizes[nearest])[first], np.ones(single.sum())]
    return Paths(
        values=np.hstack([np.real(sums[:, first]), np.real(products[:, first]), values[:, single]]),
        noise=noise * np.hstack(factors),
        # Sums and products are real, so their separation does not matter.
        separation=np.hstack([np.zeros(2 * pairs), separation[single]]),
        pairs=pairs,
    )


def _spectra(curve: Curve, points: Sequence[Point]) -> list[PointSpectrum] | None:
    """The points' spectra, with `decays` only where exponents can be hidden in them.

    Where a weight is zero its loop is cut. The exponents of that loop then sit on the poles of its
    filters, as many on each as there are modes, and the spectrum leaves them out.
    """
    spectra = [point.spectrum for point in points if point.spectrum is not None]
    if len(spectra) < len(points):
        return None
    # Filters that are idle all along hide nothing.
    always_idle = min(len(spectrum.decays) for spectrum in spectra)
    completed = []
    for point, spectrum in zip(points, spectra, strict=True):
        decays = spectrum.decays if len(spectrum.decays) > always_idle else spectrum.decays[:0]
        if (curve.values(point) == 0).any():
            time = point.period if point.resolution.periodic else 1.0
            poles = time * np.array(filter_decays(links_of(curve.model_of(point))))
            decays = np.append(decays, poles)
        completed.append(spectrum._replace(decays=decays))
    return completed


def _with_hints(spectrum: PointSpectrum) -> PointSpectrum:
    values = np.append(spectrum.values, spectrum.hints)
    return spectrum._replace(values=values, depth=spectrum.hint_depth)


def _exponent_paths(
    curve: Curve, points: Sequence[Point], a: int, *, hints: bool = False
) -> Paths | None:
    """The paths of the exponents that are seen at point `a` or the next, if all have spectra."""
    spectra = _spectra(curve, points)
    if spectra is None:
        return None
    noise = max(spectra[a].error, spectra[a + 1].error)
    if any(spectrum.crowded for spectrum in spectra):
        # Of a crowd only the leader is followed, which decides on stability.
        leaders = [np.real(spectrum.values).max(initial=spectrum.depth) for spectrum in spectra]
        return Paths(values=np.array(leaders)[:, None], noise=noise)
    if hints:
        spectra = [_with_hints(spectrum) for spectrum in spectra]
    periodic = points[0].resolution.periodic
    depth = max(spectrum.depth for spectrum in spectra)
    start, end = spectra[a : a + 2]
    at_start = start.values[np.real(start.values) > depth]
    at_end, newcomers = _follow(at_start, start, end, depth, periodic)
    sources, _ = _hiding_places(newcomers, depth, start.decays, periodic)
    rows = [np.append(at_start, sources), np.append(at_end, newcomers)]
    for here, there in itertools.pairwise(spectra[a::-1]):
        earlier, _ = _follow(rows[0], here, there, depth, periodic)
        rows.insert(0, earlier)
    for here, there in itertools.pairwise(spectra[a + 1 :]):
        later, _ = _follow(rows[-1], here, there, depth, periodic)
        rows.append(later)
    return _paths(np.array(rows), a, noise, depth, periodic)


def _test_paths(curve: Curve, points: Sequence[Point]) -> Paths:
    """The paths of the slopes and the test functions."""
    return Paths(
        values=np.array([curve.test_values(point) for point in points]),
        noise=max(curve.slope_noise(point) for point in points),
    )


def _determinant_path(points: Sequence[Point]) -> Paths:
    largest = max(point.det_log for point in points)
    determinants = [point.det_sign * np.exp(point.det_log - largest) for point in points]
    return Paths(values=np.array(determinants)[:, None], noise=0.0)


def _stretch(curve: Curve, length: float, change: Axes, size: Axes) -> float:
    """A length along the curve, with each parameter's `change` in it weighed against its `size`."""
    extra = np.maximum((_DECADES / size) ** 2 - curve.scales**-2, 0.0)
    return max(float(np.sqrt(length**2 + extra @ change**2)), _SHORTEST)


def _arclengths(curve: Curve, points: Sequence[Point]) -> Arclengths:
    steps = [0.0]
    for a, b in itertools.pairwise(points):
        size = np.sqrt(curve.sizes(a) * curve.sizes(b))
        change = curve.values(b) - curve.values(a)
        steps.append(_stretch(curve, curve.distance(a, b), change, size))
    return np.cumsum(steps)


def judge(curve: Curve, points: Sequence[Point], a: int, safety: float = SAFETY) -> Verdict:
    """Whether every bifurcation from `points[a]` to the next shows at the two, and can be located.

    The other points lie before or after them, and there must be at least one.
    """
    s = _arclengths(curve, points)
    start, end = points[a : a + 2]
    if not _test_paths(curve, points).clear(s, a, safety).all():
        return Verdict.UNCLEAR
    paths = _exponent_paths(curve, points, a)
    if paths is None:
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
    if not any(point.spectrum is not None and len(point.spectrum.hints) for point in points):
        return Verdict.CLEAR
    rough = _exponent_paths(curve, points, a, hints=True)
    assert rough is not None
    # Hints are too rough for the last step's stricter test.
    return Verdict.CLEAR if rough.clear(s, a, SAFETY, touch=pitchfork).all() else Verdict.SUSPECT


def _to_pitchfork(curve: Curve, before: Point, tip: Point, exponents: Paths) -> float:
    """How far ahead the branch turns, if an exponent vanishes there as the square of its slope.

    Steps that stop short of such a point must shrink without end, so one has to pass it.
    """
    slope_before = curve.slope(before)
    slope = curve.slope(tip)
    sizes_before, sizes = abs(exponents.values[-2:, exponents.pairs :]) + TINY
    flattens = slope * (slope_before - slope) > 0
    if not (flattens and sizes.size):
        return np.inf
    smallest = np.argmin(sizes)
    power = np.log(sizes[smallest] / sizes_before[smallest]) / np.log(slope / slope_before)
    if not abs(power - 2) < _POWER_TOLERANCE:
        return np.inf
    return curve.distance(before, tip) * slope / (slope_before - slope)


def safe_step(curve: Curve, last: Sequence[Point], step: float) -> float:
    """Choose a step from the last of three points, near `step`, that `judge` is likely to pass."""
    _, before, tip = last
    s = _arclengths(curve, last)
    tests = _test_paths(curve, last)
    exponents = _exponent_paths(curve, last, a=1)

    def passes(length: float) -> bool:
        change = length * curve.slopes(tip) * curve.scales
        h = _stretch(curve, length, change, curve.sizes(tip))

        def is_clear(paths: Paths, touch: bool) -> bool:
            clear = paths.clear(np.append(s, s[-1] + h), a=2, touch=touch)
            outwards, inwards = paths.crossings(a=2)
            return bool(clear.all()) and not (outwards and inwards)

        tests_ahead = tests.predicted(s, h)
        if not is_clear(tests_ahead, touch=False):
            return False
        # The first column is the slope of the first parameter.
        turns = bool(tests_ahead.values[2:, 0].prod() < 0)
        return exponents is None or is_clear(exponents.predicted(s, h), touch=turns)

    lengths = step * _TRIAL_SHARES
    distance = np.inf if exponents is None else _to_pitchfork(curve, before, tip, exponents)
    if distance < _STEPS_TO_PITCHFORK * step:
        lengths = np.append(_PAST_PITCHFORK * distance, lengths)
    return next(filter(passes, lengths), lengths[-1])
