"""Telling whether two solutions are copies of each other under a symmetry."""

import numpy as np
from jaxtyping import Float

from ..solutions.solution import Solution

# The mean and this many harmonics are compared.
_HARMONICS = 4


def _paired(power: Float[np.ndarray, "... terms"]) -> Float[np.ndarray, "... waves"]:
    """The power of the mean, and of each cosine together with its sine."""
    return np.concatenate([power[..., :1], power[..., 1::2] + power[..., 2::2]], axis=-1)


def fingerprint(solution: Solution) -> Float[np.ndarray, "places harmonics"]:
    """The size of each low harmonic at each node or wave, largest first.

    No shift, turn, mirror or exchange of places alters it.
    """
    terms = 2 * _HARMONICS + 1
    power = np.asarray(solution.series)[..., :terms] ** 2
    power = _paired(np.pad(power, ((0, 0), (0, 0), (0, terms - power.shape[-1]))))
    if solution.model.domain.translations:
        power = _paired(power.swapaxes(1, 2)).swapaxes(1, 2)
    if solution.rotation is not None:
        # A turn of z mixes the drives.
        power = power.sum(axis=0)
    return np.sort(np.sqrt(power).reshape(-1, _HARMONICS + 1), axis=0)[::-1]


def unlikeness(first: Solution, second: Solution) -> float:
    """The distance between their fingerprints. The two may have different resolutions."""
    shorter, longer = sorted((fingerprint(first), fingerprint(second)), key=len)
    return float(
        np.linalg.norm(longer - np.pad(shorter, ((0, len(longer) - len(shorter)), (0, 0))))
    )
