"""Passing through a multiple branch point, along one of the less symmetric branches born there.

Several exponents vanish together at such a junction. Some go out while others come in, and some
only touch zero, so no step through it can be cleared by their paths. It is recognised by the
symmetry instead: two clusters of nodes merge, or a pattern becomes uniform. The steps close in on
that place, one short step leaps over it, and the spectrum there must confirm it.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import brentq

from .._errors import ConvergenceError
from ..curves.curve import FAILURES, Curve
from ..curves.point import Bifurcation, Coordinates, Point
from ..curves.spectra import is_loose, log_unit, spectrum_at, with_stability
from ..curves.synchrony import (
    ROUNDING,
    equal_nodes,
    find_clusters,
    has_equal_nodes,
    has_nodes,
    rows_of,
    sort_keys,
    with_equal_rows,
)
from .locating import VANISHED
from .stepping import Limits, advance

# The leap starts within this length of the junction, and lands at least this far beyond it.
_NEAR, _CLEARANCE = 4e-3, 2e-4
# A loose pattern would not get that near, so its leap starts at once, from as far as this.
_FAR = 0.15
# Until then, a step goes at most this share of the way to where two clusters would merge.
_APPROACH = 0.7
# Two clusters head for each other if their motion and their difference have this cosine.
_HEAD_ON = 0.9
# Nodes that differ by less than this share of the drive at the junction have merged there.
_MERGED = 1e-6
# The junction is located again between points that are this share as far apart.
_CLOSER = 1 / 3
# The same beside a loose pattern, which cannot be solved for much closer.
_A_LITTLE_CLOSER = 3 / 4
# The slope at the junction is below this share of those beside it, if the branch turns there.
_FLAT = 0.05

# The part of a point's place or tangent that the more symmetric branch lacks.
Contrast = Callable[[Point, Coordinates], Float[np.ndarray, " contrast"]]
RowNumbers = Int[np.ndarray, " pairs"]


class Leap(NamedTuple):
    beyond: Point
    junction: Bifurcation


def approach(curve: Curve, tip: Point) -> float:
    """The longest step that stops short of where a cluster of equal nodes meets another node.

    Exponents of opposite signs can change places there, so that a longer step would show nothing.
    """
    if tip.logs is None or not has_equal_nodes(curve, tip):
        return np.inf
    rows = rows_of(tip, tip.x)
    clusters = equal_nodes(curve, tip)
    lower, upper = _neighbours(curve, tip)
    crowded = np.bincount(clusters)[clusters] > 1
    motion = rows_of(tip, tip.tangent)
    gaps = rows[upper] - rows[lower]
    closing = motion[lower] - motion[upper]
    sizes = np.linalg.norm(gaps, axis=1)
    speeds = np.linalg.norm(closing, axis=1)
    head_on = np.sum(gaps * closing, axis=1) > _HEAD_ON * sizes * speeds
    ahead = head_on & (crowded[lower] | crowded[upper]) & (sizes > _NEAR * speeds)
    return _APPROACH * float((sizes[ahead] / speeds[ahead]).min(initial=np.inf))


def _neighbours(curve: Curve, point: Point) -> tuple[RowNumbers, RowNumbers]:
    """The pairs of unequal rows of one drive whose keys are next to each other."""
    drives = curve.layout(point.resolution).drives
    keys = sort_keys(rows_of(point, point.x))
    order = np.argsort(keys.reshape(drives, -1)) + len(keys) // drives * np.arange(drives)[:, None]
    lower = order[:, :-1].ravel()
    upper = order[:, 1:].ravel()
    apart = keys[upper] - keys[lower] > ROUNDING * curve.drive_scale(point.x)
    return lower[apart], upper[apart]


def leap(curve: Curve, points: Sequence[Point], limits: Limits) -> Leap | None:
    """The step over a junction, if one lies just ahead of the last of `points`."""
    if len(points) < 2 or points[-1].logs is None:
        return None
    before, tip = points[-2:]
    reach = _FAR if is_loose(tip) else _NEAR
    if (contrast := _vanishing_contrast(curve, tip, reach)) is None:
        return None
    left = contrast(tip, tip.x)
    rate = -float(left @ contrast(tip, tip.tangent))
    if not 0 < left @ left < reach * rate:
        return None
    distance = float(left @ left) / rate
    if not _two_exponents_shrink(before, tip, distance / (distance + curve.distance(before, tip))):
        return None
    with contextlib.suppress(*FAILURES):
        start = tip._replace(step=distance + max(distance, _CLEARANCE))
        room = limits._replace(max_step=max(limits.max_step, start.step))
        beyond = with_stability(curve, advance(curve, before, start, room))
        if (junction := _confirmed(curve, tip, beyond, contrast)) is not None:
            return Leap(beyond=beyond, junction=junction)
    return None


def _vanishing_contrast(curve: Curve, tip: Point, reach: float) -> Contrast | None:
    """The waves of a pattern; or the difference between the two clusters that close in fastest."""
    if not has_nodes(curve, tip):
        least = ROUNDING * curve.drive_scale(tip.x)

        def waves(point: Point, vector: Coordinates) -> Float[np.ndarray, " contrast"]:
            point = curve.resized(point._replace(x=vector), tip.resolution)
            return curve.series(point.x, tip.resolution)[:, 1:].ravel()

        return waves if np.linalg.norm(waves(tip, tip.x)) > least else None
    lower, upper = _neighbours(curve, tip)
    keys, rates = (sort_keys(rows_of(tip, vector)) for vector in (tip.x, tip.tangent))
    speeds = rates[lower] - rates[upper]
    meeting = keys[upper] - keys[lower] < reach * speeds
    if not meeting.any():
        return None
    pair = int(np.argmax(meeting * speeds))

    def difference(point: Point, vector: Coordinates) -> Float[np.ndarray, " contrast"]:
        point = curve.resized(point._replace(x=vector), tip.resolution)
        rows = rows_of(point, point.x)
        return rows[upper[pair]] - rows[lower[pair]]

    return difference


def _two_exponents_shrink(before: Point, tip: Point, ratio: float) -> bool:
    """Whether they fall in step with the distance ahead, which has fallen by `ratio`."""
    if before.logs is None or tip.logs is None or len(tip.logs) < 2:
        return False
    earlier = np.sort(np.append(abs(before.logs), [np.inf, np.inf]))[1]
    return bool(np.sort(abs(tip.logs))[1] < np.sqrt(ratio) * earlier)


def _merging_point(curve: Curve, a: Point, b: Point, contrast: Contrast) -> tuple[Point, float]:
    """Where the contrast vanishes on the cubic between two points, and how far along that is."""
    left = contrast(a, a.x)

    def remaining(s: float) -> float:
        point = curve.between(a, b, s)
        return float(left @ contrast(point, point.x))

    if not remaining(1.0) < 0:
        raise ConvergenceError("The step has not passed the junction.")
    share = float(brentq(remaining, 0.0, 1.0, xtol=1e-14))  # pyright: ignore[reportArgumentType]
    return curve.between(a, b, share), share


def _located(curve: Curve, a: Point, b: Point, contrast: Contrast) -> Point:
    """The junction, with its full symmetry. It is interpolated, as Newton's method is singular."""
    ratio = _A_LITTLE_CLOSER if is_loose(a) else _CLOSER
    a, b = (curve.correct(end, exact=True) for end in (a, b))
    rough, share = _merging_point(curve, a, b, contrast)
    shares = share - ratio * share, share + ratio * (1 - share)
    closer = [curve.correct(curve.between(a, b, s), exact=True) for s in shares]
    point, _ = _merging_point(curve, closer[0], closer[1], contrast)
    # A cubic's error falls as the fourth power of its span. This counts on the square.
    miss = ratio**2 / (1 - ratio**2) * curve.change(rough, point)
    point = point._replace(error=float(np.maximum(point.error, miss)))
    if np.linalg.norm(contrast(point, point.x)) > VANISHED * np.linalg.norm(contrast(a, a.x)):
        raise ConvergenceError("The contrast passes by zero, and not through it.")
    return _symmetric(curve, point)


def _symmetric(curve: Curve, point: Point) -> Point:
    if has_nodes(curve, point):
        clusters = find_clusters(rows_of(point, point.x), _MERGED * curve.drive_scale(point.x))
        return point._replace(x=with_equal_rows(point, point.x, clusters))
    uniform = curve.series(point.x, point.resolution).copy()
    uniform[:, 1:] = 0
    return point.moved(drive=uniform)


def _counted(curve: Curve, a: Point, b: Point, point: Point) -> Bifurcation | None:
    """The junction at `point`, if several exponents vanish there that do not at `a` and `b`."""
    if a.logs is None or b.logs is None or min(len(a.logs), len(b.logs)) < 2:
        return None
    analysis = spectrum_at(curve, point)
    logs = analysis.classified.logs / log_unit(analysis)
    second_smallest = max(np.sort(abs(end))[1] for end in (a.logs, b.logs))
    zero = max(3 * analysis.error / log_unit(analysis), VANISHED * second_smallest)
    if (multiplicity := int(np.sum(abs(logs) < zero))) < 2:
        return None
    return Bifurcation("branch_point", point._replace(logs=logs), multiplicity=multiplicity)


def _confirmed(curve: Curve, a: Point, b: Point, contrast: Contrast) -> Bifurcation | None:
    """The junction between two points, if there is one and it is the only event there."""
    found = _counted(curve, a, b, _located(curve, a, b, contrast))
    if found is None or a.logs is None or b.logs is None:
        return None
    others = (end[np.argsort(abs(end))][found.multiplicity :] for end in (a.logs, b.logs))
    another_crosses = len({int(np.sum(np.real(logs) > 0)) for logs in others}) > 1
    slopes = curve.slope(a), curve.slope(b)
    flat = abs(curve.slope(found.point)) < _FLAT * max(map(abs, slopes))
    folds_beside = slopes[0] * slopes[1] < 0 and not flat
    return None if another_crosses or folds_beside else found


def turn_or_junction(curve: Curve, a: Point, b: Point, turn: Bifurcation) -> Bifurcation:
    """A turning point between two points, which can be a junction too."""
    if not has_nodes(curve, a):
        return _uniform_turn(curve, a, b, turn) or turn
    # Equal nodes that do not feel each other pass their folds together.
    may_be_multiple = turn.kind == "branch_point" or abs(a.n_unstable - b.n_unstable) > 1
    if may_be_multiple and turn.certain:
        with contextlib.suppress(*FAILURES):
            return _counted(curve, a, b, _symmetric(curve, turn.point)) or turn
    return turn


def _uniform_turn(curve: Curve, a: Point, b: Point, turn: Bifurcation) -> Bifurcation | None:
    """The branch point, if a pattern passes through a uniform state where it turns.

    The determinant cannot show this, since the condition that stops a shift is singular there too.
    """
    resolution = turn.point.resolution
    first, second, middle = (
        curve.series(curve.resized(point, resolution).x, resolution)[:, 1:].ravel()
        for point in (a, b, turn.point)
    )
    reverses = first @ second < 0
    if not (reverses and np.linalg.norm(middle) < VANISHED * np.linalg.norm(first - second)):
        return None
    point = _symmetric(curve, turn.point)
    with contextlib.suppress(*FAILURES):
        *ends, here = (spectrum_at(curve, one) for one in (a, b, point))
        logs = here.classified.logs / log_unit(here)
        # The exponent of the pattern's amplitude is nearer to zero here than at the further end.
        smallest = [np.sort(abs(end.classified.logs))[:1] / log_unit(end) for end in ends]
        zero = np.concatenate(smallest).max(initial=3 * here.error / log_unit(here))
        if multiplicity := int(np.sum(abs(logs) < zero)):
            return Bifurcation("branch_point", point._replace(logs=logs), multiplicity=multiplicity)
    return Bifurcation("branch_point", point, certain=False)
