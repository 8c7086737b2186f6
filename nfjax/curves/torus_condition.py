"""A branch of tori: a curve in one parameter, which ends where the two rhythms lock.

The ratio of the frequencies passes infinitely many fractions, and each has an interval of the
parameter in which the rhythms lock. Most of those are so narrow that a torus is within `tol` of the
motion throughout. A step may pass these. It never passes one that is wider, and the branch ends
beside it. `equations/resonance.py` gives the widths.
"""

import dataclasses
from typing import NamedTuple, cast

import numpy as np

from .._tracing import namespace
from ..equations.local import Series
from ..equations.newton import Root
from ..equations.resonance import resonances
from ..equations.system import Problem
from ..equations.unknowns import unpack
from ..interface.field import common_period
from ..interface.inputs import SecondAngle
from ..parameters.parts import Scalar
from ..stability.growth_rates import Growth
from .condition import Condition, Ending, VanishingPart
from .curve import Curve
from .detection import bifurcations, endings
from .detection.locating import Change, locate
from .point import TINY, Bifurcation, End, Point, PointSpectrum
from .spectra import with_stability

# The length along the tangent over which the ratio's rate of change is measured.
_PROBE = 1e-6
# A step goes at most this share of the way to where the detuning would vanish at its present rate.
# Right beside the locking it falls as a square root, and so vanishes half way there.
_APPROACH = 0.4
# The branch ends once the locking is within this share of the parameter's scale,
_BESIDE = 2e-3
# or the modulation has this depth, beyond which its harmonics decay too slowly to be worth it.
_DEEP = 0.4
# A failure is put down to a resonance whose modulation has at least this depth.
_TO_BLAME = 0.05
# A torus gets this many Lyapunov exponents at first, besides the trivial ones.
_FIRST_EXPONENTS = 2
# They are averaged over at least so many cycles of each of its rhythms,
_CYCLES_OF_FASTER = 100
_CYCLES_OF_SLOWER = 20
# and over up to this many times as long while their signs are in doubt.
_MOST_LENGTHENING = 16
# The error allowed in each step of that simulation.
_STEP_TOL = 1e-9


class _Locking(NamedTuple):
    """A resonance that matters, and lies ahead of a point."""

    # The whole numbers that the frequencies lock in the ratio of, in the order that users get.
    ratio: tuple[int, int]
    # The length of curve to it, at the present rate.
    distance: float
    # It is zero while the resonance is too far off to have one.
    depth: float


@dataclasses.dataclass(frozen=True)
class TorusCondition(Condition):
    """No extra equations. The fields are those of the tori's `SecondAngle`."""

    terms: tuple[int, ...]
    leads: bool

    stop_kinds = ("fold", "torus_instability")
    final_ends = ("torus", "period_doubling")
    size_near_end = 1e-2

    @property
    def follows(self) -> str:
        return "torus"

    def second_angle(self, period: float) -> SecondAngle:
        return SecondAngle(
            cast(Scalar, namespace(period).asarray(period)), terms=self.terms, leads=self.leads
        )

    def complete(self, curve: Curve, point: Point, problem: Problem, root: Root) -> Point:
        # The determinant changes sign at every resonance, so it shows no event.
        return point._replace(det_sign=0.0)

    def stability(self, curve: Curve, point: Point, persist: bool) -> Point:
        """Add the Lyapunov exponents down to a negative one, times the period. None is trivial."""
        torus = curve.solution(point)
        shorter, longer = sorted((point.period, point.second_period))
        count = _FIRST_EXPONENTS
        duration = max(_CYCLES_OF_FASTER * shorter, _CYCLES_OF_SLOWER * longer)
        longest = duration * (_MOST_LENGTHENING if persist else 1)
        growth = Growth(torus.model, torus, torus.points, count, _STEP_TOL)
        while True:
            growth.run_to(duration)
            values, errors, trivial = growth.rates()
            order = trivial + np.argsort(-values[trivial:])
            values = values[order]
            errors = errors[order]
            # Those after the first negative one decide nothing.
            deciding = slice(np.sum(values > 0) + 1)
            certain = bool((abs(values) > errors)[deciding].all())
            if len(values) == count and (values > 0).all():
                count *= 2
                growth = Growth(torus.model, torus, torus.points, count, _STEP_TOL)
            elif certain or duration >= longest:
                break
            else:
                duration *= 2
        logs = point.period * values + 0j
        spectrum = PointSpectrum.complete(logs, point.period * errors[deciding].max(initial=0))
        return point._replace(logs=logs, certain=certain, spectrum=spectrum)

    def spectral_kinds(self, periodic: bool) -> tuple[str, ...]:
        return ("torus_instability",)

    def sign_changes(self, curve: Curve, a: Point, b: Point) -> list[Bifurcation]:
        turn = bifurcations.turning_point(curve, a, b)
        return [] if turn is None else [turn]

    def crossings(self, curve: Curve, a: Point, b: Point) -> list[Bifurcation]:
        """Locate where Lyapunov exponents pass zero. They do not tell what is born there."""
        rank, end_rank = sorted((a.n_unstable, b.n_unstable))
        turns = a.parameter_rate * b.parameter_rate < 0
        if rank < 0 or rank == end_rank or (turns and end_rank - rank == 1):
            return []

        def exponent(point: Point) -> float:
            return np.nan if point.logs is None else float(np.real(point.logs[rank]))

        def test(guess: Point) -> tuple[Point, float]:
            point = with_stability(curve, curve.correct(guess), persist=False)
            return point, exponent(point)

        ends = (exponent(a), exponent(b))
        noise = max(cast(PointSpectrum, end.spectrum).error for end in (a, b))
        zero = locate(curve, a, b, ends, test, noise)
        error = max(zero.point.error, curve.change(a, b) * noise / abs(ends[0] - ends[1]))
        event = Bifurcation(
            kind="torus_instability",
            point=zero.point._replace(error=error),
            multiplicity=end_rank - rank,
            certain=zero.change == Change.ZERO,
        )
        return [event]

    def _ratio(self, curve: Curve, point: Point) -> float:
        """The second angle's turns in a period, with each forcing's period taken from the model."""
        parts = unpack(point.x)
        in_time, in_angle = map(common_period, self.second_angle(1.0).parted(curve.model_of(point)))
        period = np.exp(parts.log_period) if in_time is None else curve.setting.cycles * in_time
        return float(period / (np.exp(parts.log_second_period) if in_angle is None else in_angle))

    def _locking_ahead(self, curve: Curve, point: Point) -> _Locking | None:
        """The nearest resonance in the direction of travel whose width is beyond the tolerance."""
        solution = curve.solution(point).framed()
        series = cast(Series, solution.series)
        found = resonances(solution.model, series, solution.period, point.resolution.angles)
        further = point._replace(x=point.x + _PROBE * point.tangent)
        rate = (self._ratio(curve, further) - self._ratio(curve, point)) / _PROBE
        distances = -found.detuning / (found.n * rate + TINY)
        matters = (found.width > curve.setting.tol) & (distances > 0)
        if not matters.any():
            return None
        nearest = np.argmin(np.where(matters, distances, np.inf))
        ratio = (int(found.n[nearest]), -int(found.m[nearest]))
        return _Locking(
            ratio=(ratio[1], ratio[0]) if self.leads else ratio,
            distance=float(distances[nearest]),
            depth=float(found.depth[nearest] * found.is_near[nearest]),
        )

    def longest_step(self, curve: Curve, tip: Point) -> float:
        ahead = self._locking_ahead(curve, tip)
        return np.inf if ahead is None else _APPROACH * ahead.distance

    def end_at(self, curve: Curve, point: Point, stuck: bool) -> End | None:
        ahead = self._locking_ahead(curve, point)
        if ahead is None:
            return None
        is_beside = ahead.distance < _BESIDE and ahead.depth > 0
        if not is_beside and ahead.depth < (_TO_BLAME if stuck else _DEEP):
            return None
        first, second = ahead.ratio
        return End(
            "resonance",
            f"Its frequencies are about to lock {first}:{second}, beyond {curve.describe(point)}. "
            "`find_orbit` finds the locked motion, and `find_torus` any torus on its other side.",
        )

    def vanishing_parts(self, curve: Curve, point: Point) -> list[VanishingPart]:
        """A free second rhythm can shrink to nothing, where the torus meets an orbit."""
        return [] if self.terms else [VanishingPart(kind="torus", chosen=curve.angle_part(point))]

    def locate_end(self, curve: Curve, point: Point, part: VanishingPart) -> Ending:
        return endings.torus_end(curve, point, part)
