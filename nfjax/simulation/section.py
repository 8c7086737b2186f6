"""Where a sampled motion passes a Poincaré section, and its values there."""

import numpy as np
from jaxtyping import Float, Inexact

# Values between the samples come from the polynomial through this many of them.
NODES = 8
# These leave 1e-12 of a sample's spacing.
_BISECTIONS = 40


def between_samples(
    values: Inexact[np.ndarray, "times ..."],
    places: Float[np.ndarray, " some"],
    nodes: int = NODES,
) -> Inexact[np.ndarray, "some ..."]:
    """Interpolate evenly spaced samples by Lagrange's formula. The places count the samples."""
    first = np.clip(np.floor(places).astype(int) + 1 - nodes // 2, 0, len(values) - nodes)
    offsets = places - first
    total = np.zeros((len(places), *values.shape[1:]), values.dtype)
    for node in range(nodes):
        others = np.delete(np.arange(nodes), node)
        weights = np.prod((offsets[:, None] - others) / (node - others), axis=1)
        total += weights.reshape(-1, *(1,) * (values.ndim - 1)) * values[first + node]
    return total


def upward_zeros(
    signal: Float[np.ndarray, " times"], nodes: int = NODES
) -> Float[np.ndarray, " some"]:
    """The places at which a sampled signal rises through zero."""
    low = np.flatnonzero((signal[:-1] < 0) & (signal[1:] >= 0)).astype(float)
    for halving in range(1, _BISECTIONS + 1):
        middle = low + 2.0**-halving
        low = np.where(between_samples(signal, middle, nodes) < 0, middle, low)
    return low
