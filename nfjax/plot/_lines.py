"""Curves drawn by their stability, with their events marked."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from ..curves.event import Event
from ..curves.result import CurveResult, event_label
from ._legend import place_legend
from ._style import colour

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D
    from matplotlib.typing import ColorType

_UNKNOWN = "stability unknown"
_LINES = {"stable": "-", "unstable": "--", _UNKNOWN: ":"}


class Symbol(NamedTuple):
    """How a kind of event is shown."""

    name: str
    marker: str
    abbreviation: str


KINDS = {
    "fold": Symbol("fold", "X", "SN"),
    "hopf": Symbol("Hopf", "s", "H"),
    "torus": Symbol("torus", "D", "TR"),
    "period_doubling": Symbol("period doubling", "v", "PD"),
    "branch_point": Symbol("branch point", "^", "BP"),
    "torus_instability": Symbol("instability of a torus", "*", "TI"),
    "homoclinic": Symbol("homoclinic", "o", "HC"),
    "neutral_saddle": Symbol("neutral saddle", "d", "NS"),
    "cusp": Symbol("cusp", "^", "CP"),
    "bogdanov_takens": Symbol("Bogdanov-Takens", "o", "BT"),
    "bautin": Symbol("Bautin", "s", "GH"),
    "zero_hopf": Symbol("zero-Hopf", "D", "ZH"),
    "double_hopf": Symbol("double Hopf", "P", "HH"),
    "resonance": Symbol("resonance", "p", "R"),
    "fold_flip": Symbol("fold-flip", "v", "LPPD"),
    "fold_torus": Symbol("fold-torus", "<", "LPNS"),
    "flip_torus": Symbol("flip-torus", ">", "PDNS"),
    "double_torus": Symbol("double torus", "h", "NSNS"),
    "mode_interaction": Symbol("mode interaction", "*", "MI"),
}
# Marks our lines, so that the next curve on the same axes takes the next colour.
_TAG = "nfjax-branch-"
# Labels are near each other if they are within this share of the data's range.
_NEARBY = 1 / 20


def _own_lines(ax: "Axes") -> list["Line2D"]:
    return [line for line in ax.get_lines() if str(line.get_gid()).startswith(_TAG)]


def verdicts_of(curve: CurveResult) -> list[str | None]:
    """The stability of each point, as the name of a line style."""
    known = curve.certain & (curve.n_unstable >= 0)
    return np.where(known, np.where(curve.n_unstable > 0, "unstable", "stable"), _UNKNOWN).tolist()


def _between(first: str | None, second: str | None) -> str:
    """The style between two nodes. An event, which is `None`, takes that of its neighbour."""
    known = {first, second} - {None}
    return str(known.pop()) if len(known) == 1 else _UNKNOWN


def draw(
    ax: "Axes",
    x: Float[np.ndarray, " nodes"],
    y: Float[np.ndarray, "nodes curves"],
    verdicts: Sequence[str | None],
    color: "ColorType | None",
) -> "ColorType":
    """Join the nodes in order. Returns the colour."""
    earlier = len({line.get_gid() for line in _own_lines(ax)})
    tag = f"{_TAG}{earlier}"
    if color is None:
        color = colour(earlier)
    # A branch that stops at an event has a point on top of it, which has no verdict.
    steps = [i for i in range(len(x) - 1) if x[i] != x[i + 1] or (y[i] != y[i + 1]).any()]
    for verdict, run in itertools.groupby(steps, lambda i: _between(*verdicts[i : i + 2])):
        first, *rest = run
        nodes = [first, first + 1, *(i + 1 for i in rest)]
        ax.plot(x[nodes], y[nodes], linestyle=_LINES[verdict], color=color, gid=tag)
    if len(x) == 1:
        ax.plot(x, y, ".", color=color, gid=tag)
    return color


def mark(ax: "Axes", event: Event, x: float, y: Float[np.ndarray, " curves"], text: bool) -> None:
    """Mark an event. With `text` it gets a label too, unless the same one stands nearby."""
    name, marker, abbreviation = KINDS[event.kind]
    ax.plot(np.full(len(y), x), y, marker, label=name, color="black", mfc="white", zorder=3)
    if not text:
        return
    label = event_label(abbreviation + str(event.order or ""), event.certain)
    place = (x, float(y.max()))
    reach = np.multiply(ax.dataLim.size, _NEARBY)
    nearby = [
        other.get_text()
        for other in ax.texts
        if (abs(np.subtract(getattr(other, "xy", np.nan), place)) <= reach).all()
    ]
    if label not in nearby:
        # In points: up and to the right, and lower for each label that is there already.
        offset = (4, 5 - 17 * len(nearby))
        ax.annotate(label, place, xytext=offset, textcoords="offset points", fontsize="small")


def legend(ax: "Axes") -> None:
    """Each style and each kind of event once, however many curves share the axes."""
    from matplotlib.lines import Line2D

    used = {line.get_linestyle() for line in _own_lines(ax)}
    entries: dict[str, Artist] = {
        name: Line2D([], [], color="black", linestyle=style)  # pyright: ignore[reportArgumentType]
        for name, style in _LINES.items()
        if style in used
    }
    handles, names = ax.get_legend_handles_labels()
    entries |= dict(zip(names, handles, strict=True))
    place_legend(ax, entries)
