"""What the methods for steady states need to know of a link, whether its kernel conducts or not."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact

from ..coupling.spread import PANEL_TURN, Spread
from ..interface.links import Link


class Echoes(NamedTuple):
    """A kernel that conducts, as matrices whose entries arrive after their lags."""

    lags: Float[np.ndarray, "taps #modes #modes"]
    gains: Inexact[np.ndarray, "taps modes modes"]

    @classmethod
    def of(cls, spread: Spread, modes: int, wave: int, far: float) -> "Echoes":
        """For |λ| ≤ far. One wave has its cosine and its sine as modes, or else exp(ik·x)."""
        lags, even, odd = spread.taps(PANEL_TURN / 2 ** math.ceil(math.log2(far or 1)))
        if odd is None:
            return cls(np.asarray(lags)[None], np.asarray(even)[None])
        even, odd = (np.asarray(x)[:, wave, None, None] for x in (even, odd))
        turn = np.array([[0, 1], [-1, 0]]) if modes == 2 else 1j if odd.any() else 0
        return cls(np.asarray(lags)[..., None], even * np.eye(modes) + odd * turn)

    def __call__(
        self, z: Complex[np.ndarray, " points"]
    ) -> Complex[np.ndarray, "2 points modes modes"]:
        """The transfer function and its derivative."""
        found, both = [], np.array([self.gains, -self.lags * self.gains])
        for some in np.array_split(z, -(-len(z) * self.lags.size // 2**20)):
            factors = np.exp(-some[:, None, None, None] * self.lags)
            found.append(np.einsum("zqij,dqij->dzij", factors, both))
        return np.concatenate(found, axis=1)


def is_open(link: Link) -> bool:
    """Whether anything passes through it."""
    return bool(link.matrix.any() if link.spread is None else link.spread.weight)


def by_target(
    links: list[Link], gains: Float[np.ndarray, "links drives"]
) -> Float[np.ndarray, "drives drives"]:
    """What the links deliver for a unit of each drive, summed for each drive that receives it."""
    blocks = np.zeros((gains.shape[1],) * 2)
    np.add.at(blocks, np.array([link.target for link in links], int), gains)
    return blocks


def spectral_radius(matrix: Float[np.ndarray, "n n"]) -> float:
    return float(abs(np.linalg.eigvals(matrix)).max())


def loop_gain(links: list[Link], gains: Float[np.ndarray, "links drives"]) -> float:
    """Below 1, no perturbation can sustain itself.

    `gains` bounds what each link delivers for a unit of each drive. Summed by target they bound
    each block of the loop, and so their spectral radius bounds the loop's.
    """
    return spectral_radius(by_target(links, gains))
