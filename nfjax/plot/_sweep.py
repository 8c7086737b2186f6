"""A measure of the solutions on a grid of parameters."""

from typing import TYPE_CHECKING

import numpy as np

from ..solutions.results import Measure
from ..solutions.sweeps import Sweep
from ._measures import default_measure, measure_label
from ._style import colour, panel, require_kind

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def sweep(
    sweep: Sweep,
    measure: Measure | None = None,
    *,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a sweep: a line for one parameter, a heat map for two.

    Members that failed are gaps in the line, marked on the axis, or grey cells in the map.

    Args:
        sweep: The result of `sweep`.
        measure: A function of an `Orbit` or `SteadyState` that gives the number to draw, or with
            one parameter several. The default is the period, or for steady states the firing rate
            averaged over positions and populations.
        label: The name of the measure.
        ax: The axes to draw on.
    """
    require_kind("sweep", sweep, Sweep, "the result of sweep")
    if len(sweep.shape) > 2:
        raise ValueError(
            f"plot.sweep draws one or two parameters, but this sweep has {len(sweep.shape)}. "
            "Draw a slice of sweep.period or of sweep.map(...) yourself."
        )
    if not sweep.converged.any():
        raise ValueError("No member of this sweep converged, so there is nothing to draw.")
    periodic = hasattr(sweep, "period")
    if measure is None and periodic:
        values = sweep.period
    else:
        values = sweep.map(lambda member: np.ravel((measure or default_measure)(member)))
    orders = [np.argsort(axis) for axis in sweep.parameters.values()]
    axes = [axis[order] for axis, order in zip(sweep.parameters.values(), orders, strict=True)]
    failed = ~sweep.converged[np.ix_(*orders)]
    values = np.reshape(values, (*sweep.shape, -1))[np.ix_(*orders)]
    if np.iscomplexobj(values) or (len(axes) == 2 and values.shape[-1] != 1):
        raise ValueError("measure must return real numbers, and for a heat map just one.")
    values = np.where(failed[..., None], np.nan, values)
    one, names = panel(ax), list(sweep.parameters)
    label = measure_label(label, measure, periodic)
    if len(axes) == 1:
        for index, curve in enumerate(values.T):
            one.plot(axes[0], curve, marker="o", markersize=3, color=colour(index))
        if failed.any():
            marks = axes[0][failed], np.full(failed.sum(), 0.03)
            along = one.get_xaxis_transform()
            one.plot(*marks, "x", color="0.4", transform=along, label="not converged")
            one.legend()
        one.set(xlabel=names[0], ylabel=label)
    else:
        from matplotlib import colormaps

        colours = colormaps["viridis"].with_extremes(bad="0.85")
        mesh = one.pcolormesh(*axes, np.ma.masked_invalid(values[..., 0].T), cmap=colours)
        one.figure.colorbar(mesh, ax=one, label=label)
        one.set(xlabel=names[0], ylabel=names[1])
    return one
