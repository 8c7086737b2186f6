"""The first point of a curve of homoclinic orbits."""

import numpy as np

from .._errors import ConvergenceError
from ..curves.bifurcation_curve import event_at
from ..curves.birth import AMPLITUDE, newborn
from ..curves.curve import JACOBIANS_NEAR_BIFURCATION, Curve
from ..curves.event import read_event
from ..curves.point import Point, Setting
from ..equations.unknowns import unpack
from ..solutions.saddle import speeds
from ..solutions.solution import Solution
from .run import begin, first_point
from .walker import Rules

# The first loop beside a Bogdanov-Takens point is looked for at these distances from it, in turn.
_DISTANCES = (0.03, 0.01, 0.003)
# Its orbit starts with this share of that distance as its amplitude,
_FIRST_AMPLITUDE = 0.1
# and is followed until its period has grown by this factor,
_PERIOD_GROWTH = 3.0
# in at most this many steps.
_MOST_STEPS = 100
# It must then slow down to this share of its greatest speed.
_LINGERS = 0.3
# A period that is longer than needed is shortened at most this often, by at least this factor.
_MOST_SHORTENINGS = 6
_TRIAL = 0.8
# A period that is held changes by less than this share.
_ROUNDING = 1e-6


def first_loop(setting: Setting, rules: Rules, orbit: Solution) -> tuple[Curve, Point]:
    """Make the curve, and its first point from a long orbit, with a period just long enough."""
    curve = Curve(setting, periodic=True, one_sign=rules.one_sign)
    curve.max_period = rules.max_period
    try:
        point = first_point(curve, curve.point(orbit))
        for _ in range(_MOST_SHORTENINGS):
            # The error of the resolution can hide how much too long it is, so this tries.
            period = point.enough_period or _TRIAL * point.period
            shorter = curve.solution(curve.condition.with_period(curve, point, period))
            try:
                point = first_point(curve, curve.point(shorter))
            except ConvergenceError:
                break
            if point.period > period * (1 + _ROUNDING):
                break
    except ConvergenceError as error:
        raise ConvergenceError(f"The curve of homoclinic orbits cannot start. {error}") from None
    return curve, point


def orbit_beside(hopfs: Curve, double: Point, hopf: Point, rules: Rules) -> Solution:
    """An orbit of long period beside a Bogdanov-Takens point, from a Hopf point near that.

    The orbits that are born at such a Hopf point grow into the homoclinic one.
    """
    failure = None
    for distance in _DISTANCES:
        try:
            return _grown(hopfs, _at_distance(hopfs, double, hopf, distance), distance, rules)
        except ConvergenceError as error:
            failure = error
    raise ConvergenceError(
        "No homoclinic orbit was found beside this Bogdanov-Takens point, which may be degenerate. "
        f"Start from the end of a branch of orbits instead. {failure}"
    )


def _at_distance(hopfs: Curve, double: Point, hopf: Point, distance: float) -> Point:
    """The Hopf point at this distance, in all but its frequency. That goes as its square root."""
    double = hopfs.resized(double, hopf.resolution)
    change = hopf.moved(frequency=0.0).x - double.x
    factor = distance / hopfs.length(change, double.x)
    guess = hopf._replace(x=double.x + factor * change)
    guess = guess.moved(frequency=hopf.frequency * np.sqrt(factor))
    across = unpack(0 * change)._replace(frequency=np.array(guess.frequency)).pack()
    return hopfs.refine(guess._replace(tangent=across), max_jacobians=JACOBIANS_NEAR_BIFURCATION)


def _grown(hopfs: Curve, hopf: Point, distance: float, rules: Rules) -> Solution:
    """Follow the orbits from a Hopf point, across the curve of such points."""
    held = int(np.argmax(abs(hopfs.slopes(hopf))))
    free = 1 - held
    steady, found = read_event(event_at(hopfs.setting, hopf, held=held), "continue_bifurcation")
    orbits, first = newborn(steady, found, min(AMPLITUDE, _FIRST_AMPLITUDE * distance))
    limits = rules.limits._replace(low=rules.limits.low[[free]], high=rules.limits.high[[free]])
    own_rules = Rules(
        limits=limits,
        cut_short=rules.cut_short[:, [free]],
        one_sign=(),
        max_period=_PERIOD_GROWTH * first.period,
        max_steps=_MOST_STEPS,
        stability=False,
        stop_at=(),
    )
    last = first
    # The first half leads away from the Hopf point.
    for point in begin(orbits, first, own_rules).walk():
        last = max(last, point, key=lambda one: one.period)
        if last.period > own_rules.max_period:
            break
    if speeds(orbits.series(last.x, last.resolution)).min() > _LINGERS:
        raise ConvergenceError(f"The orbits end at {orbits.describe(last)}, near no saddle.")
    return orbits.solution(last)
