"""Sampling users' periodic functions, and telling from the samples how much that has lost.

The mean of a smooth function's samples is exact to rounding. A jump of height d lies anywhere
between two samples, so it leaves the sum uncertain by d/2. That is a quarter of the absolute second
differences beside it, and the same measure covers a kink, and a spike that only one sample shows.
So the mean of `rough_share` · |`bend`| bounds the error of the mean, where the share is 1 near such
places and 0 where the function is smooth.
"""

import itertools
from collections.abc import Callable
from typing import TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._tracing import concrete, namespace

Samples = TypeVar("Samples", bound=np.ndarray | Array)
# A function's values on a grid that has been moved by some part of a cell along each direction.
Sampler = Callable[[Float[np.ndarray, " dim"]], Float[np.ndarray | Array, "*samples"]]

# Roughness is read from a difference of this order, which is blind to waves that have more than
# about five samples each.
_ORDER = 64
# At the narrowest features, that difference is this many times smaller than `bend`.
_DILUTION = 200
# Differences below this share of the largest sample are rounding.
_ROUNDING = 1e-12
# Between its samples a function departs from a straight line by up to its second difference, as at
# a jump. A departure of more than this many second differences is a feature that they do not show.
_EXPLAINED = 1.05
# Hidden features below this share of the largest sample are ignored.
_FAINT = 1e-9
# Features are looked for on a grid that is finer than a profile's usual one. For each dimension,
# these are the strides through that fine grid that may be kept. The first gives the usual grid.
_STRIDES = {1: (64, 16, 4, 1), 2: (4, 2)}
# If the error of the mean is above this share of the largest sample, a finer grid is taken, but
# only if it brings that error down to rounding. At a jump or a kink the error falls too slowly for
# that, so those keep the coarser grid.
_WORTH_MORE = 1e-9


def bend(values: Samples, axis: int) -> Samples:
    """A quarter of the second difference of periodic samples along `axis`."""
    xp = namespace(values)
    return (xp.roll(values, 1, axis) - 2 * values + xp.roll(values, -1, axis)) / 4


def _envelope(values: Samples, axis: int) -> Samples:
    """At each sample, the largest modulus within two samples of it along `axis`."""
    xp = namespace(values)
    return xp.stack([xp.roll(abs(values), step, axis) for step in range(-2, 3)]).max(axis=0)


def rough_share(values: Samples, axis: int) -> Samples:
    """How much of the `bend` at each sample is not that of a smooth function, from 0 to 1.

    Up to its sign, `bend` multiplies the wave of f cycles a sample by sin²(πf). A far higher power
    of sin(πf) passes only the shortest waves, which a smooth function lacks. The share compares
    the two.
    """
    xp = namespace(values)
    values = xp.moveaxis(values, axis, -1)
    count = values.shape[-1]
    gains = np.sin(np.pi * np.fft.rfftfreq(count)) ** _ORDER
    high_difference = xp.fft.irfft(gains * xp.fft.rfft(values), count)
    above_rounding = _envelope(high_difference, -1) - _ROUNDING * abs(values).max()
    rough = _DILUTION * xp.maximum(above_rounding, 0)
    whole = xp.maximum(_envelope(bend(values, -1), -1), rough)
    share = rough / xp.where(whole > 0, whole, 1)
    return xp.moveaxis(share, -1, axis)


def mean_error(values: Samples) -> Samples:
    """A bound on how far the mean of the samples is from that of their function."""
    errors = (rough_share(values, axis) * abs(bend(values, axis)) for axis in range(values.ndim))
    return sum(error.mean() for error in errors)  # pyright: ignore[reportReturnType]


def _known_equal(first: np.ndarray | Array, second: np.ndarray | Array) -> bool | None:
    """Whether two arrays are equal, or None if either is traced."""
    one = concrete(first)
    other = concrete(second)
    if one is None or other is None:
        return None
    return np.array_equal(one, other)


def subdivided(sample: Sampler, first: Samples, parts: int) -> Samples | None:
    """Sample a function on a finer grid, by interleaving shifted copies of its usual grid.

    Every call has a grid of the usual shape, so a function may normalise itself on its grid.

    Args:
        sample: The function.
        first: Its samples on the usual grid.
        parts: How many times finer the new grid is, in each direction.

    Returns:
        The samples, or None if the function has no values between those of `first`. That is so if
        it draws random numbers, returns a fixed table, or fails there.
    """
    dim = first.ndim
    try:
        again = sample(np.zeros(dim))
        is_random = _known_equal(first, again) is False
        if is_random:
            return None
        shifts = list(itertools.product(np.arange(parts) / parts, repeat=dim))
        copies = [again] + [sample(np.array(shift)) for shift in shifts[1:]]
    except (ValueError, IndexError):
        return None
    is_fixed_table = all(_known_equal(first, copy) for copy in copies)
    if is_fixed_table:
        return None
    xp = namespace(copies)
    # The axes are the shift in each direction, and then the cell in each direction.
    table = xp.stack(copies).reshape((parts,) * dim + first.shape)
    cell_then_shift = [axis for side in range(dim) for axis in (dim + side, side)]
    return table.transpose(cell_then_shift).reshape([parts * side for side in first.shape])


def _thinned(values: Samples, stride: int) -> Samples:
    """Every `stride`-th sample in each direction."""
    return cast(Samples, values[(slice(None, None, stride),) * values.ndim])


def _joined_by_lines(
    values: Float[np.ndarray, "*samples"], stride: int, axis: int
) -> Float[np.ndarray, "*finer"]:
    """Interpolate periodic samples linearly, on a grid `stride` times as fine along `axis`."""
    values = np.moveaxis(values, axis, -1)
    rise = np.roll(values, -1, -1) - values
    lines = values[..., None] + rise[..., None] * np.arange(stride) / stride
    return np.moveaxis(lines.reshape(*lines.shape[:-2], -1), -1, axis)


def hides_features(fine: Float[np.ndarray, "*samples"], stride: int, faint: float) -> bool:
    """Whether `fine` has features above `faint` of which every `stride`-th sample gives no sign.

    Those samples are joined by straight lines. A feature is hidden if it departs from the lines by
    more than the second differences nearby can explain.
    """
    coarse = _thinned(fine, stride)
    # A second difference is 4 times the `bend`.
    allowed = 4 * _EXPLAINED * sum(abs(bend(coarse, axis)) for axis in range(fine.ndim))
    lines = coarse
    for axis in range(fine.ndim):
        allowed = np.repeat(_envelope(np.asarray(allowed), axis), stride, axis)
        lines = _joined_by_lines(lines, stride, axis)
    return bool(np.any(abs(fine - lines) > allowed + faint))


def telling_samples(sample: Sampler, dim: int) -> tuple[Float[Array, "*samples"], bool]:
    """Take the fewest samples of a function that give a sign of each of its features.

    They are those of the sampler's own grid, unless a finer one finds a spike between them or a
    wave that they take for a longer one, or shows that a sharp edge is smooth.

    Returns:
        The samples, and a flag that is false if even the finest that may be kept hide a feature.
    """
    usual = sample(np.zeros(dim))
    strides = _STRIDES[dim]
    fine = None if concrete(usual) is None else subdivided(sample, usual, strides[0])
    values = concrete(fine)
    if fine is None or values is None:
        return jnp.asarray(usual), True
    stride = _choose_stride(values, strides)
    if stride is None:
        return jnp.asarray(_thinned(fine, strides[-1])), False
    return jnp.asarray(_thinned(fine, stride)), True


def _choose_stride(fine: Float[np.ndarray, "*samples"], strides: tuple[int, ...]) -> int | None:
    """Choose the stride at which to keep the samples of `fine`.

    It is the longest of the `strides` that hides no feature, or a shorter one that makes a sharp
    edge smooth. The result is None if every stride hides a feature.
    """
    size = abs(fine).max()
    longest = next((n for n in strides if not hides_features(fine, n, _FAINT * size)), None)
    if longest is None:
        return None
    if mean_error(_thinned(fine, longest)) > _WORTH_MORE * size:
        # An edge that is sharp at this stride may be smooth at a shorter one.
        for stride in strides:
            if 1 < stride < longest and mean_error(_thinned(fine, stride)) < _ROUNDING * size:
                return stride
    return longest
