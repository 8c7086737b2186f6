"""Pictures of results, by Matplotlib.

Each function draws on `ax`, or on a new figure without one, and returns the axes. None shows or
saves anything. Matplotlib is imported by the first call.
"""

from ._branch import branch, diagram
from ._curve import curves
from ._fields import animate, orbit, steady_state
from ._noise import connectivity, power_spectrum
from ._section import section
from ._spectrum import dispersion, spectrum
from ._spikes import raster, rates
from ._sweep import sweep

__all__ = [
    "animate",
    "branch",
    "connectivity",
    "curves",
    "diagram",
    "dispersion",
    "orbit",
    "power_spectrum",
    "raster",
    "rates",
    "section",
    "spectrum",
    "steady_state",
    "sweep",
]
