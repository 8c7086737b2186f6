"""Curves drawn by their stability, with their events marked."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from ..curves.bifurcation_curve import BifurcationCurve
from ..curves.branch import Branch
from ..curves.event import Event
from ..curves.table import event_label
from ._style import colour

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

_UNKNOWN = "stability unknown"
_LINES = {"stable": "-", "unstable": "--", _UNKNOWN: ":"}
# The name, the marker and the short label of each kind.
KINDS = {
    "fold": ("fold", "X", "SN"),
    "hopf": ("Hopf", "s", "H"),
    "torus": ("torus", "D", "TR"),
    "period_doubling": ("period doubling", "v", "PD"),
    "branch_point": ("branch point", "^", "BP"),
    "cusp": ("cusp", "^", "CP"),
    "bogdanov_takens": ("Bogdanov-Takens", "o", "BT"),
    "bautin": ("Bautin", "s", "GH"),
    "zero_hopf": ("zero-Hopf", "D", "ZH"),
    "double_hopf": ("double Hopf", "P", "HH"),
    "resonance": ("resonance", "p", "R"),
    "fold_flip": ("fold-flip", "v", "LPPD"),
    "fold_torus": ("fold-torus", "<", "LPNS"),
    "flip_torus": ("flip-torus", ">", "PDNS"),
    "double_torus": ("double torus", "h", "NSNS"),
    "mode_interaction": ("mode interaction", "*", "MI"),
}
# Marks our lines, so that the next curve on the same axes takes the next colour.
_TAG = "nfjax-branch-"


def verdicts_of(curve: Branch | BifurcationCurve) -> list[str | None]:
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
    earlier = {line.get_gid() for line in ax.get_lines() if str(line.get_gid()).startswith(_TAG)}
    color, tag = colour(len(earlier)) if color is None else color, f"{_TAG}{len(earlier)}"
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
    """With `text`, its short label stands beside it, unless the same one stands nearby."""
    name, marker, short = KINDS[event.kind]
    ax.plot(np.full(len(y), x), y, marker, label=name, color="black", mfc="white", zorder=3)
    short = event_label(short + str(event.order or ""), event.certain)
    place = x, float(y.max())
    reach = np.divide(ax.dataLim.size, 20)
    gaps = ((one, np.subtract(getattr(one, "xy", np.nan), place)) for one in ax.texts)
    nearby = [one.get_text() for one, gap in gaps if (abs(gap) <= reach).all()]
    if text and short not in nearby:
        offset = 4, 5 - 17 * len(nearby)
        ax.annotate(short, place, xytext=offset, textcoords="offset points", fontsize="small")


def legend(ax: "Axes") -> None:
    """Each style and each kind of event once, however many curves share the axes."""
    from matplotlib.lines import Line2D

    used = {line.get_linestyle() for line in ax.get_lines() if str(line.get_gid()).startswith(_TAG)}
    entries: dict[str, Artist] = {
        name: Line2D([], [], color="black", linestyle=style)  # pyright: ignore[reportArgumentType]
        for name, style in _LINES.items()
        if style in used
    }
    handles, names = ax.get_legend_handles_labels()
    entries |= dict(zip(names, handles, strict=True))
    if entries:
        ax.legend(list(entries.values()), list(entries), fontsize="small")
