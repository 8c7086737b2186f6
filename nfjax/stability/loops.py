"""What the solvers for steady states need to know of a link, whether its kernel conducts or not."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact

from ..coupling.spread import PANEL_TURN, Spread
from ..interface.links import Link

# The most exponentials that are held at once.
_BATCH = 2**20


class Echoes(NamedTuple):
    """A kernel that conducts, as matrices whose entries arrive after their lags."""

    lags: Float[np.ndarray, "taps #modes #modes"]
    gains: Inexact[np.ndarray, "taps modes modes"]

    @classmethod
    def of(cls, spread: Spread, modes: int, wave: int, far: float) -> "Echoes":
        """The echoes of a network, or of one wave, for |λ| ≤ far.

        The modes of a wave are its cosine and its sine, or else exp(ik·x) alone.
        """
        # A power of 2, so that nearby requests share their taps.
        fastest = 2 ** math.ceil(math.log2(far or 1))
        taps = spread.taps(PANEL_TURN / fastest)
        if taps.odd is None:
            return cls(lags=np.asarray(taps.lags)[None], gains=np.asarray(taps.even)[None])
        even = np.asarray(taps.even)[:, wave, None, None]
        odd = np.asarray(taps.odd)[:, wave, None, None]
        gains = even * np.eye(modes)
        if modes == 2:
            gains = gains + odd * np.array([[0, 1], [-1, 0]])
        elif odd.any():
            gains = gains + 1j * odd
        return cls(lags=np.asarray(taps.lags)[..., None], gains=gains)

    def __call__(
        self, z: Complex[np.ndarray, " points"]
    ) -> Complex[np.ndarray, "2 points modes modes"]:
        """The transfer function and its derivative."""
        weights = np.array([self.gains, -self.lags * self.gains])
        batches = []
        for some in np.array_split(z, -(-len(z) * self.lags.size // _BATCH)):
            factors = np.exp(-some[:, None, None, None] * self.lags)
            batches.append(np.einsum("zqij,dqij->dzij", factors, weights))
        return np.concatenate(batches, axis=1)


def is_open(link: Link) -> bool:
    """Whether anything passes through the link."""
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
    """A bound on the gain of the whole loop. Below 1, no perturbation can sustain itself.

    `gains` bounds what each link delivers for a unit of each drive. Summed by target they bound
    each block of the loop, and so their spectral radius bounds the loop's.
    """
    return spectral_radius(by_target(links, gains))
