"""Bifurcation diagrams in two parameters."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from ..curves.bifurcation_curve import BifurcationCurve
from ..curves.criticality import hopf_criticality
from ._lines import KINDS, draw, legend, mark, verdicts_of
from ._style import colour, panel, require_kind

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

# Steady states have these kinds too, so the curves of orbits get other colours.
_COLOURS_OF_ORBITS = {"fold": 5, "branch_point": 6}


def _mark_subcritical(
    ax: "Axes",
    curve: BifurcationCurve,
    x: Float[np.ndarray, " points"],
    y: Float[np.ndarray, " points"],
) -> None:
    """Lay a grey band under the steps of a Hopf curve on which it is subcritical."""
    columns = curve.columns
    subcritical = np.array([hopf_criticality(c) == "subcritical" for c in columns["lyapunov"]])
    is_event = columns["event"] != ""
    ends = np.arange(len(curve) - 1)[:, None] + np.arange(2)
    # The criticality can change at an event, so a step from one is judged by its other end.
    steps = ends[(subcritical | is_event)[ends].all(axis=1) & ~is_event[ends].all(axis=1)]
    if len(steps):
        gaps = np.full((len(steps), 1), np.nan)
        band = (np.hstack([values[steps], gaps]).ravel() for values in (x, y))
        ax.plot(*band, color="0.85", lw=6, solid_capstyle="round", zorder=1, label="subcritical")


def _draw_curve(
    ax: "Axes", curve: BifurcationCurve, across: str, up: str, color: "ColorType | None"
) -> None:
    x = curve.parameters[across]
    y = curve.parameters[up]
    verdicts = verdicts_of(curve)
    for event in curve.events:
        verdicts[event.index] = None
    name = KINDS[curve.kind].name
    number = list(KINDS).index(curve.kind)
    if curve.kind in _COLOURS_OF_ORBITS and np.isfinite(curve.period).any():
        name += " of orbits"
        number = _COLOURS_OF_ORBITS[curve.kind]
    color = draw(ax, x, y[:, None], verdicts, color or colour(number))
    # An empty line stands for the curve in the legend.
    ax.plot([], [], color=color, label=name)
    if curve.kind == "hopf":
        _mark_subcritical(ax, curve, x, y)


def curves(
    *curves: BifurcationCurve, color: "ColorType | None" = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw curves of bifurcations in their plane, with the points of codimension two labelled.

    A curve is solid where the solution is stable but for its critical multipliers, so that it
    bounds a region of stability. It is dashed where others are unstable, and dotted if unknown.
    A grey band lies under a Hopf curve where it is subcritical.

    Args:
        curves: Results of `continue_bifurcation`, in the same two parameters. The first curve's
            first parameter is horizontal, unless `ax` has that for its vertical label.
        color: The colour. By default each kind of bifurcation has its own.
        ax: The axes to draw on.
    """
    for curve in curves or (None,):
        require_kind("curves", curve, BifurcationCurve, "results of continue_bifurcation")
    paths = list(curves[0].parameters)
    for curve in curves:
        if set(curve.parameters) != set(paths):
            raise ValueError(
                f"The curves lie in different planes: {paths} and {list(curve.parameters)}."
            )
    ax = panel(ax)
    across, up = paths[::-1] if ax.get_ylabel() == paths[0] else paths
    for curve in curves:
        _draw_curve(ax, curve, across, up, color)
    for curve in curves:
        for event in curve.events:
            mark(ax, event, event.parameters[across], np.array([event.parameters[up]]), text=True)
    ax.set(xlabel=ax.get_xlabel() or across, ylabel=ax.get_ylabel() or up)
    legend(ax)
    return ax
