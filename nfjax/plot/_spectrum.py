"""Multipliers and eigenvalues: in the complex plane, or against the wavevector."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float

from ..stability.dispersion import Dispersion
from ..stability.spectrum import Spectrum
from ._legend import place_legend
from ._style import Panels, colour, panel, panels, require_kind

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The sizes of new figures, in inches for each panel.
_SPECTRUM_SIZE = (6.2, 4.4)
_DISPERSION_SIZE = (4.4, 3.4)

_STABILITY_BOUNDARY: dict[str, Any] = {"color": "black", "linewidth": 0.8}
_SEARCH_LIMIT: dict[str, Any] = {"color": "0.5", "linewidth": 0.8, "linestyle": "--"}
# The marker for each part of a spectrum.
_MARKERS: dict[str, dict[str, Any]] = {
    "essential": {"marker": ".", "markersize": 3, "color": colour(0)},
    "discrete": {"marker": "x", "markersize": 7, "markeredgewidth": 1.6, "color": colour(1)},
    "trivial": {"marker": "o", "markersize": 8, "markerfacecolor": "none", "color": "black"},
}


def spectrum(spectrum: Spectrum, *, ax: "Axes | None" = None) -> "Axes":
    """Draw an orbit's multipliers around the unit circle, or a steady state's eigenvalues.

    The dashed line bounds the search: discrete values on its stable side were not looked for.

    Args:
        spectrum: The result of `floquet`.
        ax: The axes to draw on.
    """
    require_kind("spectrum", spectrum, Spectrum, "the result of floquet")
    is_new_figure = ax is None
    ax = panel(ax, _SPECTRUM_SIZE)
    if spectrum.period is None:
        symbol = r"\lambda"
        parts = {
            "essential": spectrum.essential_exponents,
            "discrete": spectrum.exponents,
            "trivial": spectrum.trivial_exponents,
        }
        ax.axvline(0.0, **_STABILITY_BOUNDARY)
        ax.axvline(spectrum.cutoff, label="search limit", **_SEARCH_LIMIT)
    else:
        symbol = r"\mu"
        parts = {
            "essential": spectrum.essential,
            "discrete": spectrum.multipliers,
            "trivial": spectrum.trivial,
        }
        _circle(ax, 1.0, label="unit circle", **_STABILITY_BOUNDARY)
        _circle(ax, spectrum.radius, label="search limit", **_SEARCH_LIMIT)
        ax.set_aspect("equal", adjustable="datalim")
    for name, values in parts.items():
        if len(values):
            ax.plot(
                np.real(values), np.imag(values), linestyle="none", label=name, **_MARKERS[name]
            )
    ax.set(xlabel=rf"$\mathrm{{Re}}\,{symbol}$", ylabel=rf"$\mathrm{{Im}}\,{symbol}$")
    # Beside new axes the legend hides nothing. Beside the user's it could cover a neighbour.
    if is_new_figure:
        ax.legend(loc="upper left", bbox_to_anchor=(1.0, 1.0), frameon=False)
    else:
        place_legend(ax)
    return ax


def _circle(ax: "Axes", radius: float, **style: Any) -> None:
    angles = np.linspace(0, 2 * np.pi, 361)
    ax.plot(radius * np.cos(angles), radius * np.sin(angles), **style)


def dispersion(relation: Dispersion, *, ax: "Panels | None" = None) -> np.ndarray:
    """Draw the growth rates and the frequencies of a uniform state's waves against |k|.

    The leading eigenvalue of each wave is marked, in a second colour where it grows.

    Args:
        relation: The result of `dispersion`.
        ax: Two axes to draw on.
    """
    require_kind("dispersion", relation, Dispersion, "the result of dispersion")
    axes = panels(ax, 1, 2, _DISPERSION_SIZE)[0]
    left, right = axes
    k = np.linalg.norm(relation.wavevectors.reshape(len(relation.modes), -1), axis=1)
    others = relation.exponents[:, 1:]
    grows = relation.growth > 0

    _against_wavenumber(left, k, relation.growth, np.real(others), grows)
    left.set_ylabel(r"growth rate $\mathrm{Re}\,\lambda$")
    left.axhline(0.0, **_STABILITY_BOUNDARY)

    _against_wavenumber(right, k, relation.frequency, abs(np.imag(others)), grows)
    right.set_ylabel(r"frequency $|\mathrm{Im}\,\lambda|$")
    place_legend(left)
    return axes


def _against_wavenumber(
    ax: "Axes",
    k: Float[np.ndarray, " waves"],
    leading: Float[np.ndarray, " waves"],
    others: Float[np.ndarray, "waves others"],
    grows: Bool[np.ndarray, " waves"],
) -> None:
    """Draw one part of the eigenvalues: the leading one of each wave in colour, the rest grey."""
    ax.plot(np.repeat(k, others.shape[1]), others.ravel(), ".", markersize=3, color="0.6")
    if not grows.all():
        ax.plot(k[~grows], leading[~grows], "o", markersize=4, color=colour(0), label="damped")
    if grows.any():
        ax.plot(k[grows], leading[grows], "o", markersize=4, color=colour(1), label="growing")
    ax.set_xlabel("wavenumber $|k|$")
