"""A kernel as a sum of complex exponentials of the distance.

A finite speed c turns f(x) into f(x) exp(−s|x|/c) for a signal exp(st). That only adds s/c to each
decay, so the gains of such a sum are known in closed form, for every s, c and wavevector.

The decays come from ESPRIT: samples of a sum of n exponentials fill a Hankel matrix of rank n, and
shifting its singular vectors by one sample multiplies each term by exp(−decay · spacing). The
amplitudes then come from least squares.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from numpy.lib.stride_tricks import sliding_window_view

# The samples end where this share of the kernel is left, which is far below the fit's error.
_TAIL = 1e-13
# A tail is too slow if it reaches this many times as far as half of the kernel's mass. An
# exponential's reaches about 43 times as far.
_LONGEST_TAIL = 2000
# A fit with this relative error is good enough, and gets no further terms.
_GOAL = 1e-10
# The evenly spaced samples from which the decays are found.
_SAMPLES = 1024
# The columns of their Hankel matrix.
_WINDOW = 256
# Singular values below this share of the largest are rounding, and count as zero.
_RANK_TOL = 1e-13
# The most decays that ESPRIT can give. Each one adds to the cost of every later gain.
_MOST_DECAYS = 64
# Every term must fall by e to this power within the samples, or it would outlast the kernel.
_LEAST_DECAY = 14.0
# Decays that differ by less than this share of their real part stand for one multiple decay.
_CLUSTER = 0.02
# Such a cluster is replaced by this many decays on a circle round it.
_RING = 12
# The radius of that circle, over the real part of its centre. It trades the error of the fit
# against the size of the amplitudes that cancel.
_RING_RADIUS = 0.12
# Real decays in a geometric ladder. They fit what is too narrow for the samples, such as a pole.
_LADDER = 2 * _LEAST_DECAY * 1.7 ** np.arange(32)
# The ladder's extra terms are kept only if they divide the error by this.
_LADDER_GAIN = 10

# The edges of the cells on which amplitudes are fitted, with the samples' extent as the unit. They
# crowd towards a peak at zero, and run on to twice the extent so that no term outlasts the kernel.
_EDGES = np.append(np.geomspace(1e-12, 0.01, 1024, endpoint=False), np.linspace(0.01, 2, 4096))
# The distances at which the kernel's extent is looked for. They suit any unit of length.
_SEARCHED = np.geomspace(1e-9, 1e9, 4096)

# The kernel at some distances, to the right and to the left of zero.
Sides = Callable[[Float[np.ndarray, " nodes"]], Float[np.ndarray, "2 nodes"]]


class Exponentials(NamedTuple):
    """Σ amplitudes · exp(−decays · |x|), on each side. Complex terms come in conjugate pairs."""

    amplitudes: Complex[np.ndarray, "2 terms"]
    decays: Complex[np.ndarray, " terms"]
    # The integral of the misfit's modulus, over that of the kernel's.
    error: float


def _extent(sides: Sides, dim: int) -> float:
    """The distance beyond which only the share `_TAIL` of the kernel's modulus lies."""
    r = _SEARCHED
    # On a geometric grid, the width of a cell is proportional to r.
    masses = abs(sides(r)).sum(axis=0) * r**dim
    mass_beyond = np.cumsum(masses[::-1])[::-1]
    total = mass_beyond[0]

    def distance_leaving(share: float) -> float:
        return float(r[np.sum(mass_beyond > share * total) - 1])

    median = distance_leaving(1 / 2)
    end = distance_leaving(_TAIL)
    if not total or end > _LONGEST_TAIL * median or end == r[-1]:
        raise ValueError(
            "A kernel with a speed must not be zero, and must decay at least exponentially. A "
            "slower tail would carry delays without end."
        )
    return float(end)


def _esprit(samples: Float[np.ndarray, "2 samples"]) -> Complex[np.ndarray, " terms"]:
    """The decays in evenly spaced samples, with their whole extent as the unit of length."""
    hankel = sliding_window_view(samples, _WINDOW, axis=1).reshape(-1, _WINDOW)
    _, singular_values, vt = np.linalg.svd(hankel, full_matrices=False)
    rank = int(np.sum(singular_values > _RANK_TOL * singular_values[0]))
    basis = vt[: min(rank, _MOST_DECAYS)].T
    shift = np.linalg.lstsq(basis[:-1], basis[1:])[0]
    factors = np.linalg.eigvals(shift).astype(complex)
    # A negative factor is a term that changes sign at every sample, and has no conjugate partner.
    factors = factors[(np.imag(factors) != 0) | (np.real(factors) > 0)]
    decays = -_SAMPLES * np.log(factors)
    return decays[np.real(decays) > _LEAST_DECAY]


def _spread_clusters(decays: Complex[np.ndarray, " terms"]) -> Complex[np.ndarray, " more"]:
    """Replace each cluster of nearly equal decays by a ring of them.

    A kernel such as r exp(−r) gives two equal decays, whose amplitudes would be huge and cancel.
    By Cauchy's formula, a ring of decays gives the same term with moderate amplitudes.
    """
    circle = np.exp(2j * np.pi * np.arange(_RING) / _RING)
    kept = [np.zeros(0, complex)]
    while len(decays):
        near = abs(decays - decays[0]) < _CLUSTER * decays[0].real
        if near.sum() > 1:
            centre = decays[near].mean()
            kept.append(centre + _RING_RADIUS * centre.real * circle)
        else:
            kept.append(decays[:1])
        decays = decays[~near]
    return np.concatenate(kept)


def fit_exponentials(sides: Sides, dim: int) -> Exponentials:
    """Fit a sum of exponentials to a kernel, given its values on each side of zero."""
    end = _extent(sides, dim)
    samples = sides(end * (np.arange(_SAMPLES) + 1 / 2) / _SAMPLES)
    estimated = _spread_clusters(_esprit(samples))
    r = (_EDGES[1:] + _EDGES[:-1]) / 2
    values = sides(end * r)
    weights = np.diff(_EDGES) * r ** (dim - 1)

    def fit(decays: np.ndarray) -> Exponentials:
        table = np.exp(-np.outer(r, decays))
        # Every other node is left out, to test the fit.
        scales = np.sqrt(weights[::2, None])
        matrix = scales * table[::2]
        targets = scales * values.T[::2]
        norms = np.linalg.norm(matrix, axis=0)
        amplitudes = np.linalg.lstsq(matrix / norms, targets, _RANK_TOL)[0].T / norms
        # Rounding spoils the symmetry between conjugate terms, so each pair is averaged.
        partners = abs(decays[:, None] - decays.conj()).argmin(axis=1)
        amplitudes = (amplitudes + amplitudes[:, partners].conj()) / 2
        misfit = abs(values - amplitudes @ table.T).sum(axis=0) @ weights
        mass = abs(values).sum(axis=0) @ weights
        return Exponentials(amplitudes=amplitudes, decays=decays / end, error=misfit / mass)

    plain = fit(estimated) if len(estimated) else None
    if plain is not None and plain.error < _GOAL:
        return plain
    with_ladder = fit(np.append(estimated, _LADDER))
    if plain is None or with_ladder.error < plain.error / _LADDER_GAIN:
        return with_ladder
    return plain


@functools.cache
def unit_gaussian() -> Exponentials:
    """exp(−x²/2) as a sum of exponentials, with identical amplitudes on both sides."""
    fitted = fit_exponentials(lambda r: np.exp(-(np.array([r, r]) ** 2) / 2), dim=2)
    return fitted._replace(amplitudes=fitted.amplitudes[[0, 0]])
