"""A curve of homoclinic orbits: a curve in two parameters, whose orbits have a long period.

An orbit of the period T beside a homoclinic one has its parameters off by about C exp(−λT), where λ
is the slower of the rates at which it nears the saddle and leaves it. So the period is one more
size of the resolution. It is held fixed in each solve, and Newton's Jacobian gives the slope of the
parameters in it. That slope over λ is the error. If the slower rate is that of a spiral, the slope
oscillates, and is also taken a quarter of a turn later. The same holds for a cycle that passes
several times by a saddle or its mirror images, with the time of one passage in the place of T.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from .._errors import ConvergenceError
from ..equations.newton import Root
from ..equations.resolution import Resolution
from ..equations.symmetry import phase_conditions
from ..equations.system import Problem
from ..equations.unknowns import unpack
from ..solutions.saddle import Coefficients, passages, saddle_of, speeds, stretched, symmetrised
from ..solutions.solution import Solution
from ..stability.analysis import analyse_once
from ..stability.problem import Sizes, is_finite
from ..stability.roots import SearchRegion
from .condition import Condition, Ending, Truncation, VanishingPart
from .critical_condition import CriticalCondition
from .curve import FAILURES, Curve
from .detection import degeneracies
from .detection.locating import Change, locate
from .geometry import Geometry
from .point import TINY, Bifurcation, End, Locus, Point, PointSpectrum, Saddle
from .spectra import logs_of

# The error counts as this many times its estimate, as the exponential law holds only in the limit.
_SAFETY = 3.0
# A period is changed so as to leave an error of this share of what is allowed.
_AIM = 0.05
# It is lengthened by a factor between these two,
_LEAST_LENGTHENING = 1.1
_MOST_LENGTHENING = 1.5
# and shortened by one between these two, or not at all.
_LEAST_SHORTENING = 0.85
_MOST_SHORTENING = 0.6
# If the slower rate is not known, it may be a spiral's. The second slope is taken this much later.
_BLIND = 0.07
# Whatever its error, an orbit must slow down to this share of its greatest speed.
_LINGERS = 0.05
# The length along the tangent over which a saddle's rates are compared.
_PROBE = 1e-4
# A saddle nears a fold, and no Bogdanov-Takens point, if one rate is below this share of the other.
_UNEQUAL = 0.4
# A step goes at most this share of the way to that fold.
_APPROACH = 0.5
# The curve ends once the fold is within this share of the parameters' scales,
_BESIDE = 5e-3
# or within this share if no step can go closer.
_BESIDE_IF_STUCK = 0.1
# A saddle's stable rate matters to the orbits' stability up to this many times its unstable one.
_COMPARABLE = 1.5
# The saddle's one exponent for the step control has this error, in units of its unstable rate.
_RATE_ERROR = 1e-5


def _eigenvalues(state: Solution, region: SearchRegion) -> tuple[Complex[np.ndarray, " n"], float]:
    """Those that a search finds, and the real part that all the others lie below."""
    analysis = analyse_once(state, Sizes.of(state), region, 0.0)
    roots = analysis.roots
    return np.append(logs_of(analysis), roots.inner / roots.unit), roots.depth / roots.unit


def _saddle(curve: Curve, point: Point) -> Saddle | None:
    """The rates of the saddle that a point's orbit lingers by, unless there is none."""
    orbit = curve.solution(point)
    try:
        state = saddle_of(orbit)
        found, depth = _eigenvalues(state, SearchRegion())
        leaving = np.real(found).min(initial=np.inf)
        if leaving > 0 and _COMPARABLE * leaving > -depth and is_finite(state):
            found, depth = _eigenvalues(state, SearchRegion(leading=True))
    except FAILURES:
        return None
    unstable = found[np.real(found) > 0]
    stable = found[np.real(found) <= 0]
    if not len(unstable):
        return None
    is_seen = len(stable) > 0

    def moved_by(solution: Solution) -> int:
        phases = phase_conditions(solution.series, solution.layout.modes, curve.symmetries)
        return int(phases.phase_active + np.sum(phases.space_active))

    # A symmetry that moves the orbit and not the saddle gives that a copy of its unstable rate.
    copies = moved_by(orbit) - moved_by(state)
    return Saddle(
        leaving=unstable[np.argmin(np.real(unstable))],
        nearing=stable[np.argmax(np.real(stable))] if is_seen else complex(depth),
        unstable=max(len(unstable) - copies, 1),
        certain=is_seen,
    )


def _changed(
    curve: Geometry,
    point: Point,
    change: Callable[[Coefficients, Coefficients], tuple[Coefficients, Coefficients]],
) -> Point:
    """The point after a change in its drive and in the drive's part of its tangent."""
    drive, rate = change(*(curve.series(one, point.resolution) for one in (point.x, point.tangent)))
    point = point.moved(drive=drive)
    tangent = unpack(point.tangent)._replace(drive=rate).pack()
    return point._replace(tangent=tangent / curve.length(tangent, point.x))


class _Fold(NamedTuple):
    """Where a saddle's slower rate would vanish, at its present speed."""

    length: float
    # The same in the plane of the parameters alone.
    in_plane: float


@dataclasses.dataclass(frozen=True)
class HomoclinicCondition(Condition):
    """The period is fixed, and so long that it no longer matters."""

    # The second parameter, and the change in it that counts as a length of 1.
    path: str
    scale: float

    stop_kinds = ("neutral_saddle",)
    final_ends = ("bogdanov_takens",)
    size_near_end = 5e-3
    # The slopes jump wherever the period is changed, and a turn is no bifurcation here.
    watches_turns = False
    # The error of the resolution has a slope in the period too, which must not pass for the other.
    share_of_resolution = 0.2

    @property
    def follows(self) -> str:
        return "homoclinic"

    @property
    def extra_parameters(self) -> dict[str, float]:
        return {self.path: self.scale}

    def add_equations(self, curve: Curve, guess: Point, problem: Problem) -> Problem:
        return problem._replace(holds_period=True)

    def complete(self, curve: Curve, point: Point, problem: Problem, root: Root) -> Point:
        return _changed(curve, point, symmetrised)._replace(det_sign=0.0)

    # The period.

    def with_period(self, curve: Geometry, point: Point, period: float) -> Point:
        if np.isclose(period, point.period, rtol=1e-6):
            return point
        change = functools.partial(stretched, factor=period / point.period)
        return _changed(curve, point, change).moved(log_period=np.log(period))

    def truncation(self, curve: Curve, point: Point, tol: float) -> Truncation:
        saddle = _saddle(curve, point)
        period = point.period
        slower = 0j if saddle is None else saddle.slower
        slope = curve.slope_in_period(point)
        series = curve.series(point.x, point.resolution)
        passes = passages(series)
        has_rate = saddle is not None and saddle.knows_slower
        if slower.imag or not has_rate:
            quarter = passes * np.pi / 2 / abs(slower.imag) if slower.imag else _BLIND * period
            later = min(period + quarter, _MOST_LENGTHENING * period)
            other = curve.slope_in_period(self.with_period(curve, point, later))
            slope = np.hypot(slope, other * np.exp(abs(slower.real) * (later - period) / passes))
        decays = abs(slower.real) * period / passes
        error = float(slope / max(decays / _SAFETY, 1))
        # With no rate to go by, the error is taken to fall as it has from 1.
        decays = decays if has_rate else max(-np.log(error + TINY), 1)
        factor = 1 + np.log((error + TINY) / (_AIM * tol)) / decays
        slowest = speeds(series).min()
        if error > tol or slowest > _LINGERS:
            factor = np.clip(factor, _LEAST_LENGTHENING, _MOST_LENGTHENING)
        elif factor < _LEAST_SHORTENING and slowest ** max(factor, _MOST_SHORTENING) < _LINGERS / 2:
            factor = max(factor, _MOST_SHORTENING)
        else:
            factor = 1.0
        return Truncation(error=error, period=float(factor * period), saddle=saddle)

    # The events.

    def stability(self, curve: Curve, point: Point, persist: bool) -> Point:
        """The long orbits have the sum of the saddle's two rates, and its other exponents."""
        saddle = point.saddle or _saddle(curve, point)
        if saddle is None or not saddle.knows_slower:
            return point
        quantity = 1 + max(saddle.nearing.real / saddle.leaving.real, -_COMPARABLE)
        logs = np.append(quantity, np.ones(saddle.unstable - 1)) + 0j
        spectrum = PointSpectrum.complete(logs[:1], _RATE_ERROR)
        return point._replace(logs=logs, certain=True, spectrum=spectrum, saddle=saddle)

    def spectral_kinds(self, periodic: bool) -> tuple[str, ...]:
        return ("neutral_saddle",)

    def crossings(self, curve: Curve, a: Point, b: Point) -> list[Bifurcation]:
        """Locate where the saddle's two rates are equal, and the long orbits change stability."""

        def quantity(point: Point) -> float:
            return np.nan if point.logs is None else float(np.real(point.logs[0]))

        def test(guess: Point) -> tuple[Point, float]:
            point = self.stability(curve, curve.correct(guess), persist=False)
            return point, quantity(point)

        ends = (quantity(a), quantity(b))
        if not ends[0] * ends[1] < 0:
            return []
        zero = locate(curve, a, b, ends, test)
        return [Bifurcation("neutral_saddle", zero.point, certain=zero.change == Change.ZERO)]

    def sign_changes(self, curve: Curve, a: Point, b: Point) -> list[Bifurcation]:
        return degeneracies.turns(curve, a, b)

    # The ends.

    def _fold_ahead(self, curve: Curve, point: Point) -> _Fold | None:
        here = point.saddle or _saddle(curve, point)
        if here is None or here.slower.imag or not here.knows_slower:
            return None
        rate = abs(here.slower)
        if rate > _UNEQUAL * max(abs(here.leaving.real), abs(here.nearing.real)):
            return None
        behind = _saddle(curve, point._replace(x=point.x - _PROBE * point.tangent))
        if behind is None or abs(behind.slower) <= rate:
            return None
        length = _PROBE * rate / (abs(behind.slower) - rate)
        return _Fold(length=length, in_plane=length * float(np.linalg.norm(curve.slopes(point))))

    def longest_step(self, curve: Curve, tip: Point) -> float:
        fold = self._fold_ahead(curve, tip)
        return np.inf if fold is None else _APPROACH * fold.length

    def end_at(self, curve: Curve, point: Point, stuck: bool) -> End | None:
        fold = self._fold_ahead(curve, point)
        if fold is None or fold.in_plane > (_BESIDE_IF_STUCK if stuck else _BESIDE):
            return None
        place = curve.describe(point._replace(x=point.x + fold.length * point.tangent), digits=3)
        return End(
            "fold",
            f"Its saddle meets a fold, or a branch point, at about {place}. The period that it "
            "needs has no bound there. Beyond a fold, the orbits end on the fold itself.",
        )

    def fold_curve(self, curve: Curve) -> Curve:
        """The folds of steady states in the same plane."""
        locus = Locus("fold", multiplicity=1, path=self.path, scale=self.scale, frequency_unit=1.0)
        return Curve(curve.setting._replace(condition=CriticalCondition(locus)), periodic=False)

    def locate_end(self, curve: Curve, point: Point, part: VanishingPart) -> Ending:
        """A loop that shrinks away ends in a Bogdanov-Takens point, on a curve of folds.

        The loop's size falls in proportion to the distance, so the point lies between the folds
        beside this orbit and those as far beyond.
        """
        if part.kind != "hopf":
            raise ConvergenceError("The curve does not end here.")
        folds = self.fold_curve(curve)
        assert isinstance(folds.condition, CriticalCondition)
        steady = Resolution.constant(point.resolution.points)
        axis = int(np.argmax(abs(curve.slopes(point))))
        start = curve.resized(point, steady)
        a = folds.land(folds.condition.with_null_vectors(folds, start), point.values[axis], axis)
        for reach in (2, 4):
            value = point.values[axis] + reach * part.distance * point.parameter_rates[axis]
            along = (value - a.values[axis]) / a.parameter_rates[axis]
            b = folds.land(a._replace(x=a.x + along * a.tangent), value, axis)
            zero = degeneracies.double_root(folds, a, b)
            if zero is not None:
                break
        else:
            raise ConvergenceError("There is no Bogdanov-Takens point here.")
        end = curve.resized(
            zero.point._replace(borders=None, test_functions=None), point.resolution
        )
        end = end.moved(log_period=np.log(point.period))._replace(tangent=point.tangent)
        message = f"It ends in a bogdanov_takens point at {curve.describe(end)}."
        found = Bifurcation("bogdanov_takens", end, certain=zero.change == Change.ZERO)
        return Ending(found, End("bogdanov_takens", message))
