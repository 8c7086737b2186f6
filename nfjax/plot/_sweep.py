"""A measure of the solutions on a grid of parameters."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from ..solutions.results import Measure
from ..solutions.sweeps import Sweep
from ._legend import place_legend
from ._measures import default_measure, measure_label
from ._style import ColourMap, Scale, colour, panel, read_scale, require_kind

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The crosses of failed members sit just above the axis, at this share of the plot's height.
_CROSS_HEIGHT = 0.03


def sweep(
    sweep: Sweep,
    measure: Measure | None = None,
    *,
    label: str | None = None,
    cmap: ColourMap = None,
    vmin: float | None = None,
    vmax: float | None = None,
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
        cmap: A Matplotlib colour map for a heat map, or its name.
        vmin: The least value shown: the bottom of the colour scale, or of the vertical axis.
        vmax: The greatest value shown.
        ax: The axes to draw on.
    """
    require_kind("sweep", sweep, Sweep, "the result of sweep")
    scale = read_scale(cmap, vmin, vmax)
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

    # The user's values can be in any order.
    orders = [np.argsort(axis) for axis in sweep.parameters.values()]
    grid = [axis[order] for axis, order in zip(sweep.parameters.values(), orders, strict=True)]
    failed = ~sweep.converged[np.ix_(*orders)]
    values = np.reshape(values, (*sweep.shape, -1))[np.ix_(*orders)]
    if np.iscomplexobj(values) or (len(grid) == 2 and values.shape[-1] != 1):
        raise ValueError("measure must return real numbers, and for a heat map just one.")
    values = np.where(failed[..., None], np.nan, values)

    ax = panel(ax)
    paths = list(sweep.parameters)
    label = measure_label(label, measure, periodic)
    if len(grid) == 1:
        _lines(ax, grid[0], values, failed)
        ax.set(xlabel=paths[0], ylabel=label)
        scale.limit(ax)
        if failed.any():
            place_legend(ax)
    else:
        _heat_map(ax, grid[0], grid[1], values[..., 0], label, scale)
        ax.set(xlabel=paths[0], ylabel=paths[1])
    return ax


def _lines(
    ax: "Axes",
    parameter: Float[np.ndarray, " members"],
    values: Float[np.ndarray, "members curves"],
    failed: Bool[np.ndarray, " members"],
) -> None:
    """Draw a line for each number of the measure, and a cross for each member that failed."""
    for index, curve in enumerate(values.T):
        ax.plot(parameter, curve, marker="o", markersize=3, color=colour(index))
    if failed.any():
        ax.plot(
            parameter[failed],
            np.full(failed.sum(), _CROSS_HEIGHT),
            "x",
            color="0.4",
            transform=ax.get_xaxis_transform(),
            label="not converged",
        )


def _heat_map(
    ax: "Axes",
    x: Float[np.ndarray, " x"],
    y: Float[np.ndarray, " y"],
    values: Float[np.ndarray, "x y"],
    label: str,
    scale: Scale,
) -> None:
    """Draw the values in colour, and NaN in grey."""
    from matplotlib import colormaps

    shown = np.ma.masked_invalid(values.T)
    colouring = scale.or_else("viridis", shown.min(), shown.max())
    colouring["cmap"] = colormaps.get_cmap(colouring["cmap"]).with_extremes(bad="0.85")
    mesh = ax.pcolormesh(x, y, shown, **colouring)
    ax.figure.colorbar(mesh, ax=ax, label=label)
