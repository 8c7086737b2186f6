"""The essential spectrum in a frame that moves.

A short wave stays at its point while the pattern passes over it. It decays at the mean rate along
that path, which is a Lyapunov exponent. The essential spectrum of a wave is therefore made of lines
that are parallel to the imaginary axis, and that of an orbit of circles.

A slow pattern keeps a point in its least damped part for a long time. No computation can then tell
eigenvalues between that part's rate and the mean from the essential spectrum, and no perturbation
lives long enough for them to matter. So a search stops at the rate over such a lifetime.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..coupling.shifts import cycles_in_cell
from .roots import TINY

# A perturbation's life is over once it has changed by e to this power.
_LIFETIME = 30.0
# The mean is taken over a time that is longer by this many doublings.
_FURTHER_DOUBLINGS = 12
# This bounds the doublings where nothing is damped.
_MOST_DOUBLINGS = 50


class Passing(NamedTuple):
    """Rates of growth along the points' paths through a pattern."""

    # In the long run, from each point.
    mean: Float[np.ndarray, " points"]
    # The largest over a lifetime, or in the long run.
    floor: float


def passing(
    matrices: Float[np.ndarray, "points states states"], way: Float[np.ndarray, " dim"], time: float
) -> Passing:
    """The rates, given each point's map over a `time` in which the pattern moves by `way`.

    In the next such time, the point x has the map of the point x − way. Composing the two doubles
    the time. The logarithms of the maps' sizes are kept apart, so that nothing underflows.
    """
    count = len(matrices)
    sides = (round(count ** (1 / len(way))),) * len(way)
    axes = tuple(range(len(way)))
    wavevectors = sides[0] * cycles_in_cell(count, len(way))

    def later(values: np.ndarray) -> np.ndarray:
        factors = np.exp(-2j * np.pi * way @ wavevectors).reshape(*sides, 1)
        spectrum = np.fft.fftn(values.reshape(*sides, -1), axes=axes)
        return np.fft.ifftn(factors * spectrum, axes=axes).real.reshape(values.shape)

    logs = np.zeros(count)
    floor = None
    left = _FURTHER_DOUBLINGS
    for _ in range(_MOST_DOUBLINGS):
        sizes = np.linalg.norm(matrices, axis=(1, 2)) + TINY
        matrices = matrices / sizes[:, None, None]
        logs = logs + np.log(sizes)
        matrices = later(matrices) @ matrices
        doubled = logs + later(logs)
        if floor is None and abs(doubled.max()) > _LIFETIME:
            # The difference leaves out any factor by which a perturbation grows at first.
            floor = (doubled + np.log(np.linalg.norm(matrices, axis=(1, 2)) + TINY)).max()
            floor = (floor - logs.max()) / time
        logs = doubled
        way = 2 * way % 1
        time *= 2
        left -= floor is not None
        if not left:
            break
    mean = logs / time
    return Passing(mean=mean, floor=float(max(mean.max(), -np.inf if floor is None else floor)))
