"""The points of one half of a curve, with the events between them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..curves.curve import Curve
from ..curves.detection.bifurcations import repeats_fold
from ..curves.point import Bifurcation, Placed, Point
from ..curves.spectra import with_stability

# Crossings are looked for across at most this many points in a row that have no verdict.
_MOST_UNCERTAIN = 3


class Path(NamedTuple):
    """Points in the order of travel, and their events.

    It is replaced as a whole, so that an interruption cannot part a point from its events.
    """

    points: tuple[Point, ...]
    events: tuple[Placed, ...] = ()

    def first(self, count: int) -> "Path":
        """The first `count` points, with the events between them."""
        events = tuple((index, event) for index, event in self.events if index < count)
        return Path(points=self.points[:count], events=events)

    def is_event(self, index: int) -> bool:
        """Whether a point is itself an event, as it is where `stop_at` has ended a branch."""
        return any(np.array_equal(event.point.x, self.points[index].x) for _, event in self.events)

    def with_spectra(self, curve: Curve) -> "Path":
        """Give the last points the spectra that the next step needs, which no file holds."""

        def restored(point: Point) -> Point:
            if point.spectrum is not None or point.logs is None:
                return point
            return point._replace(spectrum=with_stability(curve, point, persist=False).spectrum)

        count = _MOST_UNCERTAIN + 1
        return self._replace(points=(*self.points[:-count], *map(restored, self.points[-count:])))

    def with_event(self, event: Bifurcation, point: Point) -> "Path":
        """Add one more point, and the only event on the way to it."""
        return Path(points=(*self.points, point), events=(*self.events, (len(self.points), event)))

    def extended(self, curve: Curve, point: Point) -> "Path":
        """Add one more point, and find the events on the way to it."""
        points = (*self.points, point)
        sign_changes = curve.condition.sign_changes(curve, self.points[-1], point)
        new = _crossings(curve, points) + [(len(self.points), event) for event in sign_changes]
        folds = {index for index, event in (*self.events, *new) if event.kind == "fold"}

        def is_known(index: int, event: Bifurcation) -> bool:
            follows_fold = event.kind == "fold" and index - 1 in folds
            if follows_fold and repeats_fold(curve, *points[index - 2 : index + 1]):
                return True
            # A step that was taken back may have found it, looking across uncertain points.
            return any(i == index and old.kind == event.kind for i, old in self.events)

        def place(placed: Placed) -> tuple[int, float]:
            index, event = placed
            return index, curve.distance(points[index - 1], event.point)

        new = [(index, event) for index, event in new if not is_known(index, event)]
        events = tuple(sorted((*self.events, *new), key=place)) if new else self.events
        return Path(points=points, events=events)


def _crossings(curve: Curve, points: Sequence[Point]) -> list[Placed]:
    """Locate the crossings since the last point whose stability was certain, if that is near."""
    end = points[-1]
    recent = range(len(points) - 1)[-_MOST_UNCERTAIN - 1 :]
    start = next((index for index in reversed(recent) if points[index].certain), None)
    if start is None or not end.certain or points[start].n_unstable == end.n_unstable:
        return []
    events = [
        (index, event)
        for index in range(start + 1, len(points))
        for event in curve.condition.crossings(curve, points[index - 1], points[index])
    ]
    # A count that goes up and down among uncertain points may show nothing but their errors.
    changes = np.diff([point.n_unstable for point in points[start:] if point.logs is not None])
    if changes.min() < 0 < changes.max():
        return [(index, event._replace(certain=False)) for index, event in events]
    return events
