"""Passing through a multiple branch point, along one of the less symmetric branches born there.

Several exponents vanish together at such a junction. Some go out while others come in, and some
only touch zero, so no step through it can be cleared by their paths. It is recognised by the
symmetry instead: two clusters of nodes merge, or a pattern becomes uniform. One short step leaps
over it, and the spectrum there must confirm it.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq

from .._errors import ConvergenceError
from ..curves.curve import FAILURES, Curve
from ..curves.point import Bifurcation, Coordinates, Point
from ..curves.spectra import log_unit, spectrum_at, with_stability
from ..curves.synchrony import (
    ROUNDING,
    find_clusters,
    has_nodes,
    rows_of,
    sort_keys,
    with_equal_rows,
)
from .locating import VANISHED
from .stepping import Limits, advance

# The leap starts within this length of the junction, and lands at least this far beyond it.
_NEAR, _CLEARANCE = 4e-3, 2e-4
# Nodes that differ by less than this share of the drive at the junction have merged there.
_MERGED = 1e-6
# The junction is located again between points that are this share as far apart.
_CLOSER = 1 / 3
# The slope at the junction is below this share of those beside it, if the branch turns there.
_FLAT = 0.05

# The part of a point's place or tangent that the more symmetric branch lacks.
Contrast = Callable[[Point, Coordinates], Float[np.ndarray, " contrast"]]


class Leap(NamedTuple):
    beyond: Point
    junction: Bifurcation


def leap(curve: Curve, points: Sequence[Point], limits: Limits) -> Leap | None:
    """The step over a junction, if one lies just ahead of the last of `points`."""
    if len(points) < 2 or (contrast := _vanishing_contrast(curve, points[-1])) is None:
        return None
    before, tip = points[-2:]
    left = contrast(tip, tip.x)
    rate = -float(left @ contrast(tip, tip.tangent))
    if not 0 < left @ left < _NEAR * rate:
        return None
    distance = float(left @ left) / rate
    if not _two_exponents_shrink(before, tip, distance / (distance + curve.distance(before, tip))):
        return None
    with contextlib.suppress(*FAILURES):
        start = tip._replace(step=distance + max(distance, _CLEARANCE))
        beyond = with_stability(curve, advance(curve, before, start, limits))
        if (junction := _confirmed(curve, tip, beyond, contrast)) is not None:
            return Leap(beyond=beyond, junction=junction)
    return None


def _vanishing_contrast(curve: Curve, tip: Point) -> Contrast | None:
    """The waves of a pattern; or the difference between the two clusters that close in fastest."""
    least = ROUNDING * curve.drive_scale(tip.x)
    if not has_nodes(curve, tip):

        def waves(point: Point, vector: Coordinates) -> Float[np.ndarray, " contrast"]:
            point = curve.resized(point._replace(x=vector), tip.resolution)
            return curve.series(point.x, tip.resolution)[:, 1:].ravel()

        return waves if np.linalg.norm(waves(tip, tip.x)) > least else None
    keys = sort_keys(rows_of(tip, tip.x))
    order = np.argsort(keys)
    gaps = np.diff(keys[order])
    speeds = -np.diff(sort_keys(rows_of(tip, tip.tangent))[order])
    meeting = (gaps > least) & (gaps < _NEAR * speeds)
    if not meeting.any():
        return None
    lower = int(np.argmax(meeting * speeds))

    def difference(point: Point, vector: Coordinates) -> Float[np.ndarray, " contrast"]:
        point = curve.resized(point._replace(x=vector), tip.resolution)
        rows = rows_of(point, point.x)
        return rows[order[lower + 1]] - rows[order[lower]]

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
    a, b = (curve.correct(end, exact=True) for end in (a, b))
    rough, share = _merging_point(curve, a, b, contrast)
    shares = share - _CLOSER * share, share + _CLOSER * (1 - share)
    closer = [curve.correct(curve.between(a, b, s), exact=True) for s in shares]
    point, _ = _merging_point(curve, closer[0], closer[1], contrast)
    # A cubic's error falls as the fourth power of its span. This counts on the square.
    point = point._replace(
        error=float(np.maximum(point.error, _CLOSER**2 * curve.change(rough, point)))
    )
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


def with_multiplicity(curve: Curve, a: Point, b: Point, turn: Bifurcation) -> Bifurcation:
    """A turning point between two points of a network's branch, which can be a junction too."""
    if turn.kind == "branch_point" and turn.certain and has_nodes(curve, a):
        with contextlib.suppress(*FAILURES):
            return _counted(curve, a, b, _symmetric(curve, turn.point)) or turn
    return turn
