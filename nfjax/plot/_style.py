"""What all plots share: their colours, their axes and their checks."""

import types
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from .._arguments import real_number
from ..interface.field import AbstractField

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.colors import Colormap

# Axes for each panel of a plot, alone or in a list or an array.
Panels: TypeAlias = "Axes | Sequence[Axes] | np.ndarray"
ColourMap: TypeAlias = "Colormap | str | None"

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


class Scale(NamedTuple):
    """The colour map and the limits that a user has asked for. `None` stands for the default."""

    cmap: ColourMap = None
    vmin: float | None = None
    vmax: float | None = None

    def or_else(self, cmap: str, vmin: float, vmax: float) -> dict[str, Any]:
        """The arguments of `pcolormesh`, given the defaults."""
        low = vmin if self.vmin is None else self.vmin
        high = vmax if self.vmax is None else self.vmax
        # One limit that is given must not leave the other on its wrong side.
        return {
            "cmap": cmap if self.cmap is None else self.cmap,
            "vmin": min(low, high) if self.vmin is None else low,
            "vmax": max(low, high),
        }

    def limit(self, ax: "Axes") -> None:
        """Where the values are drawn as curves, the limits are those of the vertical axis."""
        if self.vmin is not None or self.vmax is not None:
            ax.set_ylim(self.vmin, self.vmax)


def read_scale(cmap: ColourMap, vmin: float | None, vmax: float | None) -> Scale:
    low = None if vmin is None else real_number("vmin", vmin)
    high = None if vmax is None else real_number("vmax", vmax)
    given = [limit for limit in (low, high) if limit is not None]
    if not np.isfinite(given).all() or (np.diff(given) <= 0).any():
        raise ValueError(
            f"vmin and vmax must be numbers, in that order; got {vmin!r} and {vmax!r}."
        )
    return Scale(cmap=cmap, vmin=low, vmax=high)


def panels(ax: "Panels | None", rows: int, columns: int, size: tuple[float, float]) -> np.ndarray:
    """The user's axes, or new ones of `size` inches each, as a (rows, columns) array."""
    if ax is None:
        import matplotlib.pyplot as plt

        inches = (size[0] * columns, size[1] * rows)
        _, axes = plt.subplots(rows, columns, figsize=inches, layout="constrained", squeeze=False)
        return axes
    from matplotlib.axes import Axes

    axes = np.asarray(ax, dtype=object)
    if not all(isinstance(item, Axes) for item in axes.flat):
        raise TypeError(f"ax must be Matplotlib axes; got {ax!r:.80}.")
    if axes.size != rows * columns:
        raise ValueError(
            f"This plot has {rows} × {columns} panel(s), but ax holds {axes.size}. Pass one for "
            "each, or ask for fewer."
        )
    return axes.reshape(rows, columns)


def panel(ax: "Axes | None", size: tuple[float, float] = (6.0, 4.0)) -> "Axes":
    """The user's single axes, or new ones of `size` inches."""
    return panels(ax, 1, 1, size)[0, 0]


def unwrapped(axes: np.ndarray) -> "Axes | np.ndarray":
    """Drop the dimensions of length one, as `plt.subplots` does. A single axes is returned bare."""
    return axes.item() if axes.size == 1 else axes.squeeze()


def label_position(axis: "Axis", model: AbstractField) -> None:
    """Label an axis as the position, or on a `Network` as the number of the node."""
    from matplotlib.ticker import MaxNLocator

    axis.set_label_text("position $x$" if model.domain.translations else "node")
    if not model.domain.translations:
        axis.set_major_locator(MaxNLocator(integer=True))


def by_population(
    ax: "Axes", values: Sequence[float] | np.ndarray, name: str = "population", **style: Any
) -> None:
    """Draw one marker for each population, drive or output of a model that has no positions."""
    ax.plot(values, **{"linestyle": "none", "marker": "o", "color": colour(0), **style})
    ax.set(xlabel=name, xticks=range(len(values)), xlim=(-0.5, len(values) - 0.5))


def require_kind(function: str, value: object, kinds: type | types.UnionType, wanted: str) -> None:
    """Raise unless `value` is of one of these kinds, which `wanted` describes for the message."""
    if not isinstance(value, kinds):
        raise TypeError(f"plot.{function} needs {wanted}; got {type(value).__name__}.")
