"""Bifurcation diagrams in two parameters."""

from typing import TYPE_CHECKING

import numpy as np

from ..curves.bifurcation_curve import BifurcationCurve
from ..curves.criticality import hopf_criticality
from ._lines import KINDS, draw, legend, mark, verdicts_of
from ._style import colour, panel, require_kind

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType


def _mark_subcritical(ax: "Axes", curve: BifurcationCurve, x: np.ndarray, y: np.ndarray) -> None:
    columns = curve.columns
    sub = np.array([hopf_criticality(c) == "subcritical" for c in columns["lyapunov"]])
    # The criticality can change at an event, so a step from one is judged by its other end.
    plain = columns["event"] == ""
    ends = np.arange(len(curve) - 1)[:, None] + np.arange(2)
    steps = ends[(sub | ~plain)[ends].all(axis=1) & plain[ends].any(axis=1)]
    if len(steps):
        gaps = np.full((len(steps), 1), np.nan)
        band = (np.hstack([values[steps], gaps]).ravel() for values in (x, y))
        ax.plot(*band, color="0.85", lw=6, solid_capstyle="round", zorder=1, label="subcritical")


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
    one = panel(ax)
    across, up = paths[::-1] if one.get_ylabel() == paths[0] else paths
    for curve in curves:
        x, y, verdicts = curve.parameters[across], curve.parameters[up][:, None], verdicts_of(curve)
        for event in curve.events:
            verdicts[event.index] = None
        of_orbits = curve.kind != "hopf" and np.isfinite(curve.period).any()
        twin = of_orbits and curve.kind in ("fold", "branch_point")
        own = colour(list(KINDS).index(curve.kind) if not twin else 5 + (curve.kind != "fold"))
        name = KINDS[curve.kind][0] + " of orbits" * bool(twin)
        one.plot([], [], color=draw(one, x, y, verdicts, color or own), label=name)
        if curve.kind == "hopf":
            _mark_subcritical(one, curve, x, y[:, 0])
    for event in (event for curve in curves for event in curve.events):
        mark(one, event, event.parameters[across], np.array([event.parameters[up]]), text=True)
    one.set(xlabel=one.get_xlabel() or across, ylabel=one.get_ylabel() or up)
    legend(one)
    return one
