"""Floquet multipliers and eigenvalues in the complex plane."""

from typing import Any

import numpy as np

from ..stability.spectrum import Spectrum
from ._style import Axes, colour, panel, require


def spectrum(spectrum: Any, *, ax: Any = None) -> Axes:
    """Draw an orbit's multipliers around the unit circle, or a steady state's eigenvalues.

    The dashed line bounds the search: discrete values on its stable side were not looked for.

    Args:
        spectrum: The result of `floquet`.
        ax: The axes to draw on.
    """
    require("spectrum", spectrum, Spectrum, "the result of floquet")
    one = panel(ax, (6.2, 4.4))
    boundary: dict[str, Any] = {"color": "black", "linewidth": 0.8}
    search: dict[str, Any] = {"color": "0.5", "linewidth": 0.8, "linestyle": "--"}
    if spectrum.period is None:
        groups = spectrum.essential_exponents, spectrum.exponents, spectrum.trivial_exponents
        one.axvline(0.0, **boundary)
        one.axvline(np.log(spectrum.radius), label="search limit", **search)
        symbol = r"\lambda"
    else:
        groups = spectrum.essential, spectrum.multipliers, spectrum.trivial
        angles = np.linspace(0, 2 * np.pi, 361)
        circle = np.array([np.cos(angles), np.sin(angles)])
        one.plot(*circle, label="unit circle", **boundary)
        one.plot(*(spectrum.radius * circle), label="search limit", **search)
        one.set_aspect("equal", adjustable="datalim")
        symbol = r"\mu"
    styles: dict[str, dict[str, Any]] = {
        "essential": {"marker": ".", "markersize": 3, "color": colour(0)},
        "discrete": {"marker": "x", "markersize": 7, "markeredgewidth": 1.6, "color": colour(1)},
        "trivial": {"marker": "o", "markersize": 8, "markerfacecolor": "none", "color": "black"},
    }
    for values, (name, style) in zip(groups, styles.items(), strict=True):
        if len(values):
            one.plot(np.real(values), np.imag(values), linestyle="none", label=name, **style)
    one.set(xlabel=rf"$\mathrm{{Re}}\,{symbol}$", ylabel=rf"$\mathrm{{Im}}\,{symbol}$")
    # Beside new axes it hides nothing. Beside the user's it could cover a neighbour.
    beside = {"loc": "upper left", "bbox_to_anchor": (1.0, 1.0), "frameon": False}
    one.legend(**(beside if ax is None else {"fontsize": "small"}))
    return one
