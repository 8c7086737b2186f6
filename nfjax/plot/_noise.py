"""Power spectra, and matrices of connectivity."""

from typing import TYPE_CHECKING

import numpy as np

from .._arguments import UserArray, as_vector, real_array, whole_number
from ..coupling.kernels import MatrixKernel
from ._legend import place_legend
from ._style import ColourMap, colour, panel, read_scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

_MATRIX_SIZE = (4.6, 3.8)
# The arrows on a colour bar, by whether some value lies below its scale and some above.
_ARROWS = {
    (False, False): "neither",
    (True, False): "min",
    (False, True): "max",
    (True, True): "both",
}
# Marks our lines, so that the next spectrum on the same axes takes the next colour.
_TAG = "nfjax-power"


def power_spectrum(
    frequencies: UserArray,
    power: UserArray,
    *,
    population: int | None = None,
    label: str | None = None,
    color: "ColorType | None" = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a spectrum on a logarithmic scale, with a line for each population.

    Over several points, the line is their mean, and a band runs from the least to the greatest.

    Args:
        frequencies: In cycles per unit of time.
        power: The result of `power_spectrum`, or a measured spectrum. Its shape is (frequencies,),
            (frequencies, populations) or (frequencies, populations, points).
        population: Show only this population.
        label: Its name in the legend.
        color: The colour. By default each line on the same axes has its own.
        ax: The axes to draw on.
    """
    f = np.asarray(as_vector(real_array("frequencies", frequencies)))
    values = np.asarray(real_array("power", power, gaps=True))
    if f.ndim != 1 or not 1 <= values.ndim <= 3 or len(values) != len(f):
        raise ValueError(
            f"power must have the frequencies along its first axis; got shape {values.shape} for "
            f"frequencies of shape {f.shape}."
        )
    values = values.reshape(*values.shape, *(1,) * (3 - values.ndim))
    rows = range(values.shape[1])
    if population is not None:
        rows = [whole_number("population", population, 0, values.shape[1] - 1)]
    ax = panel(ax)
    for row in rows:
        earlier = sum(line.get_gid() == _TAG for line in ax.get_lines())
        shade = colour(earlier) if color is None else color
        name = ", ".join(filter(None, [label, f"population {row}" if len(rows) > 1 else ""]))
        at_points = values[:, row]
        ax.plot(f, at_points.mean(axis=1), color=shade, label=name or None, gid=_TAG)
        if at_points.shape[1] > 1:
            edges = (at_points.min(axis=1), at_points.max(axis=1))
            ax.fill_between(f, *edges, color=shade, alpha=0.2, linewidth=0)
    ax.set(xlabel="frequency $f$", ylabel="power", yscale="log")
    place_legend(ax)
    return ax


def connectivity(
    matrix: UserArray | MatrixKernel,
    *,
    population: int | None = None,
    normalise: bool = False,
    label: str | None = None,
    cmap: ColourMap = None,
    vmin: float | None = None,
    vmax: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a matrix over the nodes, with row 0 at the top.

    With entries of both signs, zero is white. The scale of a `covariance` leaves out its diagonal,
    which would drown the rest.

    Args:
        matrix: A square matrix, a `MatrixKernel`, or the result of `covariance`. In that, the
            populations stand one after another.
        population: Show only this population of a `covariance`.
        normalise: Whether to divide each entry by the root of its two diagonal entries. That turns
            covariances into correlations, the usual functional connectivity.
        label: The name of the colour bar.
        cmap: A Matplotlib colour map, or its name.
        vmin: The value at the bottom of the colour scale.
        vmax: The value at its top.
        ax: The axes to draw on.
    """
    scale = read_scale(cmap, vmin, vmax)
    name = "weight" if isinstance(matrix, MatrixKernel) else ""
    given = matrix.weights if isinstance(matrix, MatrixKernel) else matrix
    values = np.asarray(real_array("matrix", given, gaps=True))
    populations = 1
    if values.ndim == 4 and values.shape[:2] == values.shape[2:]:
        name = "covariance"
        if population is not None:
            row = whole_number("population", population, 0, len(values) - 1)
            values = values[row, None, :, row, None]
        populations = len(values)
        values = values.reshape(values[..., 0, 0].size, -1)
    if values.ndim != 2 or len(values) != values.shape[1]:
        raise ValueError(
            f"plot.connectivity needs a square matrix, or the result of covariance; got shape "
            f"{values.shape}."
        )
    if normalise:
        if not (np.diagonal(values) > 0).all():
            raise ValueError("To normalise a matrix, its diagonal must be positive.")
        name = "correlation"
        values = values / np.sqrt(np.outer(np.diagonal(values), np.diagonal(values)))

    in_scale = np.isfinite(values)
    if name in ("covariance", "correlation") and len(values) > 1:
        np.fill_diagonal(in_scale, False)
    low = values[in_scale].min(initial=0.0)
    high = values[in_scale].max(initial=0.0)
    # One limit that is given sets the other, so that zero stays white.
    limits = [abs(limit) for limit in (scale.vmin, scale.vmax) if limit]
    largest = max(limits or [high, -low])
    usual = ("RdBu_r", -largest, largest) if low < 0 else ("viridis", low, high)
    ax = panel(ax, _MATRIX_SIZE)
    image = ax.imshow(values, interpolation="nearest", **scale.or_else(*usual))
    bottom, top = image.get_clim()
    arrows = _ARROWS[bool((values < bottom).any()), bool((values > top).any())]
    ax.figure.colorbar(image, ax=ax, label=name if label is None else label, extend=arrows)
    _label_matrix(ax, len(values), populations)
    return ax


def _label_matrix(ax: "Axes", size: int, populations: int) -> None:
    """Number the nodes, or if there are several populations, mark the block of each."""
    from matplotlib.ticker import MaxNLocator

    if populations == 1:
        ax.set(xlabel="node", ylabel="node")
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(MaxNLocator("auto", integer=True))
        return
    ax.set(xlabel="population", ylabel="population")
    edges = np.linspace(0, size, populations + 1) - 0.5
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks((edges[:-1] + edges[1:]) / 2, map(str, range(populations)))
    for edge in edges[1:-1]:
        ax.axhline(edge, color="black", linewidth=0.6)
        ax.axvline(edge, color="black", linewidth=0.6)
