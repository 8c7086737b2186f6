"""The first point of a curve of bifurcations."""

import numpy as np

from .._errors import ConvergenceError
from ..curves.critical_condition import CriticalCondition, locus_of
from ..curves.curve import JACOBIANS_NEAR_BIFURCATION, Curve, Unfolded
from ..curves.no_condition import NoCondition
from ..curves.point import OSCILLATORY, Point, Setting
from ..equations.symmetry import phase_conditions
from ..solutions.solution import Solution
from .run import first_point

# The curve of a complex pair is started at one of these distances from a double root, in turn.
_DISTANCES = 0.06 / 3 ** np.arange(5)
# If the solution is further away than this many times that distance, more than the frequency has
# changed, so a nearer one is tried.
_MOST_STRETCH = 1.2
# The length of the step that shows whether the copies of a multiple root stay together.
_TRIAL_STEP = 0.01


def start_curve(
    setting: Setting, one_sign: tuple[bool, ...], guess: Solution, frequency: float, *, double: bool
) -> tuple[Curve, Point]:
    """Make the curve, and find its first point. `double` says that the critical root is double."""
    curve = Curve(setting, guess.periodic, one_sign)
    first, second = setting.paths
    locus = locus_of(setting)
    start = curve.point(guess).moved(frequency=frequency)
    try:
        _require_symmetries(curve, start)
        start = CriticalCondition(locus).with_null_vectors(curve, start)
        if double and locus.kind in OSCILLATORY:
            return curve, _beside_double_root(curve, start)
        point = first_point(curve, start)
        if locus.multiplicity > 1:
            _require_multiplicity(curve, point)
        return curve, point
    except ConvergenceError as error:
        if double and locus.kind == "branch_point" and locus.multiplicity == 1:
            # No symmetry holds the solution in place, so the real root is that of a fold.
            fold = setting._replace(condition=CriticalCondition(locus._replace(kind="fold")))
            return start_curve(fold, one_sign, guess, frequency, double=double)
        if isinstance(error, Unfolded):
            raise ValueError(
                f"{second!r} breaks the symmetry that this {locus.kind} needs, so it does not "
                f"persist. Choose a parameter that keeps it; or change {second!r} a little, run "
                f"`continue_branch` in {first!r} again, and follow the events that it finds."
            ) from None
        raise ConvergenceError(
            f"The curve cannot start. The {locus.kind} may be degenerate, or lie at a point of "
            f"codimension two: find it again with {second!r} moved slightly. {error}"
        ) from None


def _require_symmetries(curve: Curve, start: Point) -> None:
    """Raise `Unfolded` if the second parameter breaks a translation that moves the pattern.

    The least unevenness pins such a pattern, and at a few places only.
    """
    branch = Curve(curve.setting._replace(condition=NoCondition()), start.resolution.periodic)
    if (branch.symmetries.in_space == curve.symmetries.in_space).all():
        return
    series = curve.series(start.x, start.resolution)
    modes = curve.layout(start.resolution).modes
    conditions = phase_conditions(series, modes, branch.symmetries)  # pyright: ignore
    if np.any(conditions.space_active & ~curve.symmetries.in_space):
        raise Unfolded("")


def _require_multiplicity(curve: Curve, point: Point) -> None:
    """Raise `Unfolded` if the copies of a multiple root come apart, which only a step shows."""
    for step in (_TRIAL_STEP, -_TRIAL_STEP):
        try:
            curve.correct(point._replace(x=point.x + step * point.tangent))
        except Unfolded:
            raise
        except ConvergenceError:
            continue
        return


def _beside_double_root(curve: Curve, double: Point) -> Point:
    """Find a point at which the double root has become a complex pair."""
    unit = locus_of(curve.setting).frequency_unit
    # The frequency rises from 0, or falls from π.
    change = -unit if double.frequency else unit
    away = double._replace(x=np.zeros_like(double.x)).moved(frequency=change).x
    failure = ConvergenceError("No curve leaves it.")
    for distance in _DISTANCES:
        guess = double._replace(x=double.x + distance * away, tangent=away)
        try:
            point = curve.refine(guess, max_jacobians=JACOBIANS_NEAR_BIFURCATION)
        except ConvergenceError as error:
            failure = error
            continue
        if curve.distance(double, point) < _MOST_STRETCH * distance:
            return curve.correct(point, exact=True)
    raise failure
