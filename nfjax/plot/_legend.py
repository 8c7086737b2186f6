"""A legend that covers no data, however small the axes are."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.legend import Legend

_PLACES = (
    *("upper right", "upper left", "lower right", "lower left"),
    *("center right", "center left", "upper center", "lower center"),
)
# The legend keeps this many points clear of the data, which allows for the size of a marker.
_CLEARANCE = 5.0
# Above the axes, it tries this many columns and then fewer, until it is no wider than they are.
_MOST_COLUMNS = 4


def place_legend(ax: "Axes", entries: "Mapping[str, Artist] | None" = None) -> None:
    """Put the legend in a free part of the axes, or failing that above them.

    By default it lists what has a label. Call this last, since it goes by the present layout.
    """
    if entries is None:
        handles, names = ax.get_legend_handles_labels()
        entries = dict(zip(names, handles, strict=True))
    if not entries:
        return

    def legend(**options: Any) -> "Legend":
        return ax.legend(list(entries.values()), list(entries), fontsize="small", **options)

    old = ax.get_legend()
    if old is not None:
        old.remove()
    figure = cast("Figure", ax.figure.figure)
    figure.draw_without_rendering()
    for place in _PLACES:
        if not _covers_data(ax, legend(loc=place), _CLEARANCE * figure.dpi / 72):
            return
    for columns in range(min(len(entries), _MOST_COLUMNS), 0, -1):
        above = legend(
            loc="lower center",
            bbox_to_anchor=(0.5, 1.0),
            ncols=columns,
            frameon=False,
            borderaxespad=0.2,
            columnspacing=1.0,
            handlelength=1.6,
        )
        if above.get_window_extent().width <= ax.get_window_extent().width:
            return


def _covers_data(ax: "Axes", legend: "Legend", clearance: float) -> bool:
    """Whether the legend lies on a line, a marker or a label, or sticks out of the axes."""
    from matplotlib.path import Path

    box = legend.get_window_extent()
    if not all(ax.get_window_extent().contains(*corner) for corner in box.corners()):
        return True
    box = box.padded(clearance)
    for line in ax.get_lines():
        points = line.get_transform().transform(np.asarray(line.get_xydata(), float))
        if box.count_contains(points):
            return True
        is_joined = line.get_linestyle() != "None" and len(points) > 1
        if is_joined and Path(points).intersects_bbox(box, filled=False):
            return True
    return any(text.get_window_extent().overlaps(box) for text in ax.texts)
