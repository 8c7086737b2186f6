"""Passing through a multiple branch point, along one of the less symmetric branches born there.

Several exponents vanish together at such a junction. Some go out while others come in, and some
only touch zero, so no step through it can be cleared by their paths. It is recognised by the
symmetry instead: two clusters of nodes merge, or a pattern becomes uniform. The steps close in on
that place, one short step leaps over it, and the spectrum there must confirm it.
"""

import contextlib
from collections.abc import Callable
from typing import cast

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy.optimize import brentq

from ..._errors import ConvergenceError
from ..condition import Leap
from ..curve import FAILURES, Curve
from ..point import ERROR_MARGIN, Bifurcation, Coordinates, Point
from ..spectra import is_weakly_held, log_unit, logs_of, spectrum_at, with_stability
from ..synchrony import (
    ROUNDING,
    equal_nodes,
    has_equal_nodes,
    has_nodes,
    rows_of,
    sort_keys,
    symmetrised,
    waves_of,
)
from .bifurcations import FLAT
from .locating import VANISHED

# The leap starts within this length of the junction.
_NEAR = 4e-3
# A weakly held pattern would not get that near, so its leap starts at once, from as far as this.
_FAR = 0.15
# The leap lands at least this far beyond the junction, where Newton's method is singular.
_CLEARANCE = 2e-4
# Until the leap, a step goes at most this share of the way to where two clusters would merge.
_APPROACH = 0.7
# Two clusters head for each other if their motion and their difference have this cosine.
_HEAD_ON = 0.9
# The junction is located again between points that are this share as far apart.
_CLOSER = 1 / 3
# A weakly held pattern cannot be solved for much closer, so it takes this share instead.
_A_LITTLE_CLOSER = 3 / 4
# The zero on a cubic costs no solve, so it is found to rounding.
_SHARE_TOL = 1e-14

# A contrast gives the part of a point's place or tangent that the more symmetric branch lacks.
Contrast = Callable[[Point, Coordinates], Float[np.ndarray, " contrast"]]
RowNumbers = Int[np.ndarray, " pairs"]


def approach(curve: Curve, tip: Point) -> float:
    """The longest step that stops short of where a cluster of equal nodes meets another node.

    Exponents of opposite signs can change places there, so that a longer step would show nothing.
    """
    if tip.logs is None or not has_equal_nodes(curve, tip):
        return np.inf
    rows = rows_of(tip, tip.x)
    motion = rows_of(tip, tip.tangent)
    clusters = equal_nodes(curve, tip)
    has_equal = np.bincount(clusters)[clusters] > 1
    lower, upper = _neighbours(curve, tip)
    gaps = rows[upper] - rows[lower]
    closing = motion[lower] - motion[upper]
    sizes = np.linalg.norm(gaps, axis=1)
    speeds = np.linalg.norm(closing, axis=1)
    head_on = np.sum(gaps * closing, axis=1) > _HEAD_ON * sizes * speeds
    ahead = head_on & (has_equal[lower] | has_equal[upper]) & (sizes > _NEAR * speeds)
    return _APPROACH * float((sizes[ahead] / speeds[ahead]).min(initial=np.inf))


def _neighbours(curve: Curve, point: Point) -> tuple[RowNumbers, RowNumbers]:
    """The pairs of unequal rows of one drive whose keys are next to each other, lower key first."""
    drives = curve.layout(point.resolution).drives
    keys = sort_keys(rows_of(point, point.x))
    first_rows = len(keys) // drives * np.arange(drives)
    order = np.argsort(keys.reshape(drives, -1)) + first_rows[:, None]
    lower = order[:, :-1].ravel()
    upper = order[:, 1:].ravel()
    apart = keys[upper] - keys[lower] > ROUNDING * curve.drive_scale(point.x)
    return lower[apart], upper[apart]


def leap(curve: Curve, before: Point, tip: Point, step_by: Callable[[float], Point]) -> Leap | None:
    """Step over a junction, if one lies just ahead of `tip`. `step_by(length)` takes the step."""
    if tip.logs is None:
        return None
    reach = _FAR if is_weakly_held(tip) else _NEAR
    contrast = _vanishing_contrast(curve, tip, reach)
    if contrast is None:
        return None
    remainder = contrast(tip, tip.x)
    rate = -float(remainder @ contrast(tip, tip.tangent))
    if not 0 < remainder @ remainder < reach * rate:
        return None
    distance = float(remainder @ remainder) / rate
    if not _two_exponents_shrink(before, tip, distance / (distance + curve.distance(before, tip))):
        return None
    with contextlib.suppress(*FAILURES):
        beyond = with_stability(curve, step_by(distance + max(distance, _CLEARANCE)))
        junction = _confirmed(curve, tip, beyond, contrast)
        if junction is not None:
            return Leap(beyond=beyond, junction=junction)
    return None


def _vanishing_contrast(curve: Curve, tip: Point, reach: float) -> Contrast | None:
    """The waves of a pattern; or the difference between the two clusters that close in fastest."""

    def at_tip_resolution(point: Point, vector: Coordinates) -> Coordinates:
        return curve.resized(point._replace(x=vector), tip.resolution).x

    def waves(point: Point, vector: Coordinates) -> Float[np.ndarray, " contrast"]:
        return waves_of(curve, tip, at_tip_resolution(point, vector)).ravel()

    if not has_nodes(curve, tip):
        has_pattern = np.linalg.norm(waves(tip, tip.x)) > ROUNDING * curve.drive_scale(tip.x)
        return waves if has_pattern else None
    lower, upper = _neighbours(curve, tip)
    keys = sort_keys(rows_of(tip, tip.x))
    key_rates = sort_keys(rows_of(tip, tip.tangent))
    speeds = key_rates[lower] - key_rates[upper]
    meeting = keys[upper] - keys[lower] < reach * speeds
    if not meeting.any():
        return None
    pair = int(np.argmax(np.where(meeting, speeds, 0)))

    def difference(point: Point, vector: Coordinates) -> Float[np.ndarray, " contrast"]:
        rows = rows_of(tip, at_tip_resolution(point, vector))
        return rows[upper[pair]] - rows[lower[pair]]

    return difference


def _second_smallest(logs: Complex[np.ndarray, " roots"]) -> float:
    """The second smallest modulus, which is infinite if there is none."""
    return np.sort(np.append(abs(logs), [np.inf, np.inf]))[1]


def _two_exponents_shrink(before: Point, tip: Point, ratio: float) -> bool:
    """Whether two exponents fall in step with the distance ahead, which has fallen by `ratio`."""
    if before.logs is None or tip.logs is None:
        return False
    return bool(_second_smallest(tip.logs) < np.sqrt(ratio) * _second_smallest(before.logs))


def _merging_point(curve: Curve, a: Point, b: Point, contrast: Contrast) -> tuple[Point, float]:
    """Where the contrast vanishes on the cubic between two points, and how far along that is."""
    at_a = contrast(a, a.x)

    def remaining(s: float) -> float:
        point = curve.between(a, b, s)
        return float(at_a @ contrast(point, point.x))

    if not remaining(1.0) < 0:
        raise ConvergenceError("The step has not passed the junction.")
    share = cast(float, brentq(remaining, 0.0, 1.0, xtol=_SHARE_TOL))
    return curve.between(a, b, share), share


def _located(curve: Curve, a: Point, b: Point, contrast: Contrast) -> Point:
    """The junction, with its full symmetry. It is interpolated, as Newton's method is singular."""
    ratio = _A_LITTLE_CLOSER if is_weakly_held(a) else _CLOSER
    a = curve.correct(a, exact=True)
    b = curve.correct(b, exact=True)
    rough, share = _merging_point(curve, a, b, contrast)
    closer_a = curve.correct(curve.between(a, b, share - ratio * share), exact=True)
    closer_b = curve.correct(curve.between(a, b, share + ratio * (1 - share)), exact=True)
    point, _ = _merging_point(curve, closer_a, closer_b, contrast)
    # A cubic's error falls as the fourth power of its span. This counts on the square.
    error = ratio**2 / (1 - ratio**2) * curve.change(rough, point)
    point = point._replace(error=float(np.maximum(point.error, error)))
    if np.linalg.norm(contrast(point, point.x)) > VANISHED * np.linalg.norm(contrast(a, a.x)):
        raise ConvergenceError("The contrast passes by zero, and not through it.")
    return symmetrised(curve, point)


def _counted(curve: Curve, a: Point, b: Point, point: Point) -> Bifurcation | None:
    """The junction at `point`, if several exponents vanish there that do not at `a` and `b`."""
    if a.logs is None or b.logs is None or min(len(a.logs), len(b.logs)) < 2:
        return None
    analysis = spectrum_at(curve, point)
    logs = logs_of(analysis)
    at_ends = max(_second_smallest(a.logs), _second_smallest(b.logs))
    zero = max(ERROR_MARGIN * analysis.error / log_unit(analysis), VANISHED * at_ends)
    multiplicity = int(np.sum(abs(logs) < zero))
    if multiplicity < 2:
        return None
    return Bifurcation("branch_point", point._replace(logs=logs), multiplicity=multiplicity)


def _confirmed(curve: Curve, a: Point, b: Point, contrast: Contrast) -> Bifurcation | None:
    """The junction between two points, if there is one and it is the only event there."""
    junction = _counted(curve, a, b, _located(curve, a, b, contrast))
    if junction is None or a.logs is None or b.logs is None:
        return None

    def unstable_others(logs: Complex[np.ndarray, " roots"]) -> int:
        others = logs[np.argsort(abs(logs))][junction.multiplicity :]
        return int(np.sum(np.real(others) > 0))

    another_crosses = unstable_others(a.logs) != unstable_others(b.logs)
    before = curve.slope(a)
    after = curve.slope(b)
    turns_here = abs(curve.slope(junction.point)) < FLAT * max(abs(before), abs(after))
    folds_beside = before * after < 0 and not turns_here
    return None if another_crosses or folds_beside else junction


def turn_or_junction(curve: Curve, a: Point, b: Point, turn: Bifurcation) -> Bifurcation:
    """Return the turning point between two points, as a junction if it is one too."""
    if not has_nodes(curve, a):
        return _uniform_turn(curve, a, b, turn) or turn
    # Equal nodes that are not coupled pass their folds together.
    may_be_multiple = turn.kind == "branch_point" or abs(a.n_unstable - b.n_unstable) > 1
    if may_be_multiple and turn.certain:
        with contextlib.suppress(*FAILURES):
            return _counted(curve, a, b, symmetrised(curve, turn.point)) or turn
    return turn


def _uniform_turn(curve: Curve, a: Point, b: Point, turn: Bifurcation) -> Bifurcation | None:
    """The branch point, if a pattern passes through a uniform state where it turns.

    The determinant cannot show this, since the condition that stops a shift is singular there too.
    """

    def waves(point: Point) -> Float[np.ndarray, " waves"]:
        point = curve.resized(point, turn.point.resolution)
        return waves_of(curve, point, point.x).ravel()

    before = waves(a)
    after = waves(b)
    reverses = before @ after < 0
    vanishes = np.linalg.norm(waves(turn.point)) < VANISHED * np.linalg.norm(before - after)
    if not (reverses and vanishes):
        return None
    point = symmetrised(curve, turn.point)
    with contextlib.suppress(*FAILURES):
        at_ends = [spectrum_at(curve, end) for end in (a, b)]
        here = spectrum_at(curve, point)
        logs = logs_of(here)
        # The exponent of the pattern's amplitude is nearer to zero here than at the further end.
        smallest = np.concatenate([np.sort(abs(logs_of(end)))[:1] for end in at_ends])
        zero = smallest.max(initial=ERROR_MARGIN * here.error / log_unit(here))
        multiplicity = int(np.sum(abs(logs) < zero))
        if multiplicity:
            return Bifurcation("branch_point", point._replace(logs=logs), multiplicity=multiplicity)
    return Bifurcation("branch_point", point, certain=False)
