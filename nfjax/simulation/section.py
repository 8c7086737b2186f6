"""Where a sampled motion passes a Poincaré section."""

import numpy as np
from jaxtyping import Float

from .._interpolation import interpolate

# Values between the samples come from the polynomial through this many of them.
NODES = 8
# These leave 1e-12 of a sample's spacing.
_BISECTIONS = 40


def upward_zeros(
    signal: Float[np.ndarray, " times"], nodes: int = NODES
) -> Float[np.ndarray, " some"]:
    """The places at which a sampled signal rises through zero."""
    low = np.flatnonzero((signal[:-1] < 0) & (signal[1:] >= 0)).astype(float)
    for halving in range(1, _BISECTIONS + 1):
        middle = low + 2.0**-halving
        low = np.where(interpolate(signal, middle, nodes) < 0, middle, low)
    return low
