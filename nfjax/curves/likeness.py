"""Telling whether two solutions are copies of each other under a symmetry."""

import numpy as np
from jaxtyping import Float

from ..solutions.solution import Solution

# The mean and this many harmonics are compared.
_HARMONICS = 4


def _paired(power: Float[np.ndarray, "... terms"]) -> Float[np.ndarray, "... waves"]:
    """The power of the mean, and of each cosine together with its sine."""
    return np.concatenate([power[..., :1], power[..., 1::2] + power[..., 2::2]], axis=-1)


def _standing(series: Float[np.ndarray, "drives modes terms"]) -> Float[np.ndarray, " harmonics"]:
    """The size of each harmonic's standing part. It is 0 for a wave that travels."""
    amplitudes = series[..., 1::2] + 1j * series[..., 2::2]
    sizes = np.linalg.norm(amplitudes, axis=(0, 1))
    return np.append(0, abs(np.sum(amplitudes**2, axis=(0, 1))) / np.where(sizes > 0, sizes, 1))


def fingerprint(solution: Solution) -> Float[np.ndarray, "places harmonics"]:
    """For each low harmonic: its standing part, then its size at each node or wave, largest first.

    No shift, turn, mirror or exchange of places alters it.
    """
    terms = 2 * _HARMONICS + 1
    series = np.asarray(solution.series)[..., :terms]
    series = np.pad(series, ((0, 0), (0, 0), (0, terms - series.shape[-1])))
    power = _paired(series**2)
    if solution.model.domain.translations:
        power = _paired(power.swapaxes(1, 2)).swapaxes(1, 2)
    if solution.frame.rotation is not None:
        # A turn of z mixes the drives.
        power = power.sum(axis=0)
    sizes = np.sort(np.sqrt(power).reshape(-1, _HARMONICS + 1), axis=0)[::-1]
    return np.vstack([_standing(series), sizes])


def unlikeness(first: Solution, second: Solution) -> float:
    """The distance between their fingerprints. The two may have different resolutions."""
    shorter, longer = sorted((fingerprint(first), fingerprint(second)), key=len)
    padded = np.pad(shorter, ((0, len(longer) - len(shorter)), (0, 0)))
    return float(np.linalg.norm(longer - padded))
