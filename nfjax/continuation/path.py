"""The points of one half of a branch, with the events between them."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..curves.curve import Curve
from ..curves.locus import LocusCurve
from ..curves.point import Bifurcation, Placed, Point
from ..curves.spectra import with_stability
from .degeneracies import degeneracies, interactions
from .events import crossings, repeats_fold, singular_points, turning_point
from .junctions import turn_or_junction

# Crossings are looked for across at most this many points in a row that have no verdict.
_MOST_UNCERTAIN = 3


class Path(NamedTuple):
    """It is replaced as a whole, so that an interruption cannot part a point from its events."""

    points: tuple[Point, ...]
    events: tuple[Placed, ...] = ()

    def first(self, count: int) -> "Path":
        return Path(self.points[:count], tuple(e for e in self.events if e[0] < count))

    def is_event(self, index: int) -> bool:
        """Whether a point is itself an event, as it is where `stop_at` has ended a branch."""
        return any(np.array_equal(found.point.x, self.points[index].x) for _, found in self.events)

    def with_outlooks(self, curve: Curve) -> "Path":
        """With the spectra that the next step needs of the last points, which no file holds."""
        last = [
            point._replace(outlook=with_stability(curve, point, persist=False).outlook)
            if point.outlook is None and point.logs is not None
            else point
            for point in self.points[-_MOST_UNCERTAIN - 1 :]
        ]
        return self._replace(points=(*self.points[: -len(last)], *last))

    def with_event(self, found: Bifurcation, point: Point) -> "Path":
        """With one more point, and the only event on the way to it."""
        return Path((*self.points, point), (*self.events, (len(self.points), found)))

    def extended(self, curve: Curve, point: Point) -> "Path":
        """With one more point, and the events on the way to it."""
        tip, points, count = self.points[-1], (*self.points, point), len(self.points)
        if isinstance(curve, LocusCurve):
            new = _crossings(points, functools.partial(interactions, curve))
            new += [(count, found) for found in degeneracies(curve, tip, point)]
        else:
            found = turning_point(curve, tip, point)
            new = _crossings(points, functools.partial(crossings, curve))
            if found is not None:
                new.append((count, turn_or_junction(curve, tip, point, found)))
            no_spectrum = tip.outlook is None or point.outlook is None
            if no_spectrum and (found is None or found.kind == "fold"):
                new += [(count, crossed) for crossed in singular_points(curve, tip, point)]
        folds = {i for i, found in (*self.events, *new) if found.kind == "fold"}

        def is_known(i: int, found: Bifurcation) -> bool:
            if (
                found.kind == "fold"
                and i - 1 in folds
                and repeats_fold(curve, *points[i - 2 : i + 1])
            ):
                return True
            # A step that was taken back may have found it, looking across uncertain points.
            return any(j == i and old.kind == found.kind for j, old in self.events)

        def place(event: Placed) -> tuple[int, float]:
            return event[0], curve.distance(points[event[0] - 1], event[1].point)

        new = [event for event in new if not is_known(*event)]
        return Path(points, tuple(sorted((*self.events, *new), key=place)) if new else self.events)


def _crossings(
    points: Sequence[Point], between: Callable[[Point, Point], list[Bifurcation]]
) -> list[Placed]:
    """The crossings since the last point whose stability was certain, if that is near."""
    count, end = len(points) - 1, points[-1]
    near = range(count - 1, max(count - _MOST_UNCERTAIN - 2, -1), -1)
    last = next((i for i in near if points[i].certain), None)
    if last is None or not end.certain or points[last].n_unstable == end.n_unstable:
        return []
    steps = range(last + 1, count + 1)
    events = [(i, found) for i in steps for found in between(points[i - 1], points[i])]
    # A count that goes up and down among uncertain points may show nothing but their errors.
    changes = np.diff([point.n_unstable for point in points[last:] if point.logs is not None])
    if changes.min() < 0 < changes.max():
        return [(i, found._replace(certain=False)) for i, found in events]
    return events
