"""Sampling users' periodic functions, and telling from the samples how much that has lost.

The mean of a smooth function's samples is exact to rounding. A jump of height d lies anywhere
between two samples, so it leaves the sum uncertain by d/2. That is a quarter of the absolute second
differences beside it, and the same measure covers a kink, and a spike that only one sample shows.
So the mean of `rough_share` · |`bend`| bounds the error of the mean, where the share is 1 near such
places and 0 where the function is smooth.
"""

import itertools
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._tracing import concrete, namespace

Samples = TypeVar("Samples", bound=np.ndarray | Array)
# A function's values on a grid that has been moved by some part of a cell along each direction.
Sampler = Callable[[Float[np.ndarray, " dim"]], Float[np.ndarray | Array, "*samples"]]

# A difference of this order is blind to waves that have more than about five samples each.
_ORDER = 64
# That difference is this many times smaller than `bend` at the narrowest features.
_DILUTION = 200
# Against the largest sample, differences below this are rounding.
_ROUNDING = 1e-12
# Between its samples a function strays from a straight line by up to its second difference, as at
# a jump. What strays by more than this many second differences is a feature that they do not show.
_EXPLAINED = 1.05
# Against the largest sample, hidden features below this are ignored.
_FAINT = 1e-9
# By dimension: how many times finer the grid of the search for features is than a profile's usual
# one, and then the strides through it that give more samples.
_STRIDES = {1: (64, 16, 4, 1), 2: (4, 2)}
# Samples that have lost this much are given up for more that lose nothing. The loss at a jump or a
# kink falls too slowly to get from here to rounding, so those keep their few.
_WORTH_MORE = 1e-9


def bend(values: Samples, axis: int) -> Samples:
    """A quarter of the second difference."""
    xp = namespace(values)
    return (xp.roll(values, 1, axis) - 2 * values + xp.roll(values, -1, axis)) / 4


def _envelope(values: Samples, axis: int) -> Samples:
    """The largest modulus within two samples."""
    xp = namespace(values)
    return xp.stack([xp.roll(abs(values), step, axis) for step in range(-2, 3)]).max(axis=0)


def rough_share(values: Samples, axis: int) -> Samples:
    """How much of the `bend` at each sample is not that of a smooth function, from 0 to 1."""
    xp = namespace(values)
    values = xp.moveaxis(values, axis, -1)
    count = values.shape[-1]
    gains = np.sin(np.pi * np.fft.rfftfreq(count)) ** _ORDER
    difference = xp.fft.irfft(gains * xp.fft.rfft(values), count)
    rough = _DILUTION * xp.maximum(_envelope(difference, -1) - _ROUNDING * abs(values).max(), 0)
    whole = xp.maximum(_envelope(bend(values, -1), -1), rough)
    return xp.moveaxis(rough / xp.where(whole > 0, whole, 1), -1, axis)


def mean_error(values: Samples) -> Samples:
    """A bound on how far the mean of the samples is from that of their function."""
    errors = (rough_share(values, axis) * abs(bend(values, axis)) for axis in range(values.ndim))
    return sum(error.mean() for error in errors)  # pyright: ignore[reportReturnType]


def _known_equal(first: np.ndarray | Array, second: np.ndarray | Array) -> bool | None:
    """Whether two arrays are equal, or None if they are traced."""
    one = concrete(first)
    other = concrete(second)
    return None if one is None or other is None else np.array_equal(one, other)


def subdivided(sample: Sampler, first: Samples, parts: int) -> Samples | None:
    """The function on a grid `parts` times as fine as that of `first`, its own samples.

    Every call has a grid of the first one's shape, so a function may normalise itself on its grid.
    The result is None if the function has no values between its samples: if it draws random
    numbers, returns a fixed table, or fails there.
    """
    dim = first.ndim
    try:
        moved = [sample(np.zeros(dim))]
        if _known_equal(first, moved[0]) is False:
            return None
        shifts = list(itertools.product(np.arange(parts) / parts, repeat=dim))
        moved += [sample(np.array(shift)) for shift in shifts[1:]]
    except (ValueError, IndexError):
        return None
    if all(_known_equal(first, values) for values in moved):
        return None
    xp = namespace(moved)
    table = xp.stack(moved).reshape(*(parts,) * dim, *first.shape)
    interleaved = [axis for side in range(dim) for axis in (dim + side, side)]
    return table.transpose(interleaved).reshape([parts * side for side in first.shape])


def hides_features(fine: Float[np.ndarray, "*samples"], stride: int, faint: float) -> bool:
    """Whether `fine` has features above `faint` of which every `stride`-th sample gives no sign."""
    coarse = fine[(slice(None, None, stride),) * fine.ndim]
    allowed = 4 * _EXPLAINED * sum(abs(bend(coarse, axis)) for axis in range(fine.ndim))
    line = coarse
    for axis in range(fine.ndim):
        allowed = np.repeat(_envelope(np.asarray(allowed), axis), stride, axis)
        line = np.moveaxis(line, axis, -1)
        rise = np.roll(line, -1, -1) - line
        line = line[..., None] + rise[..., None] * np.arange(stride) / stride
        line = np.moveaxis(line.reshape(*line.shape[:-2], -1), -1, axis)
    return bool(np.any(abs(fine - line) > allowed + faint))


def telling_samples(sample: Sampler, dim: int) -> tuple[Float[Array, "*samples"], bool]:
    """The fewest samples that give a sign of every feature, and whether there are such.

    They are those of the sampler's own grid, unless a finer one finds a spike between them or a
    wave that they take for a longer one, or shows that a sharp edge is smooth.
    """
    first = sample(np.zeros(dim))
    strides = _STRIDES[dim]
    fine = None if concrete(first) is None else subdivided(sample, first, strides[0])
    if fine is None or (values := concrete(fine)) is None:
        return jnp.asarray(first), True
    size = abs(values).max()

    def every(stride: int) -> tuple[slice, ...]:
        return (slice(None, None, stride),) * dim

    stride = next((n for n in strides if not hides_features(values, n, _FAINT * size)), None)
    if stride is None:
        return jnp.asarray(fine[every(strides[-1])]), False
    if mean_error(values[every(stride)]) > _WORTH_MORE * size:
        finer = (n for n in strides if 1 < n < stride)
        smooth = (n for n in finer if mean_error(values[every(n)]) < _ROUNDING * size)
        stride = next(smooth, stride)
    return jnp.asarray(fine[every(stride)]), True
