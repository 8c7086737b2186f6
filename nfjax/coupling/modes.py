"""Lists of wavevectors, and series in them."""

import functools
from collections.abc import Iterable
from typing import Self, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .._tracing import Numbers

# The non-zero wavevectors of a basis, one of each pair ±k. Its functions are 1, and then √2 cos and
# √2 sin for each.
Modes = tuple[tuple[int, ...], ...]


class _Hashed(tuple[tuple[int, ...], ...]):
    """A tuple that computes its hash once. Long lists of modes are static arguments of calls."""

    code: int

    def __new__(cls, items: Iterable[tuple[int, ...]]) -> Self:
        self = super().__new__(cls, items)
        self.code = tuple.__hash__(self)
        return self

    def __hash__(self) -> int:
        return self.code


def is_leading(wavevector: tuple[int, ...]) -> bool:
    """Whether this is the one of ±k that a basis lists."""
    return wavevector > (0,) * len(wavevector)


def in_order(modes: Iterable[tuple[int, ...]]) -> Modes:
    """Sort wavevectors into the order of a basis, with the longest waves first."""
    return _Hashed(sorted(modes, key=lambda k: (sum(i * i for i in k), k)))


@functools.lru_cache(maxsize=32)
def box(dim: int, largest: int) -> Modes:
    """All wavevectors with no component beyond `largest`, in order."""
    every = np.indices((2 * largest + 1,) * dim).reshape(dim, -1).T - largest
    # They are in lexicographic order, so zero is in the middle and the leading ones follow it.
    return in_order(map(tuple, every[len(every) // 2 + 1 :].tolist()))


def grid_modes(dim: int, points: int) -> Modes:
    """All the wavevectors that a grid of `points` points a side can tell apart."""
    return box(dim, (points - 1) // 2)


@functools.lru_cache(maxsize=64)
def wavevectors(modes: Modes, dim: int) -> Int[np.ndarray, "waves dim"]:
    """The modes as a read-only table, with k = 0 as an extra first row."""
    table = np.array([(0,) * dim, *modes], int)
    table.flags.writeable = False
    return table


def largest(modes: Modes) -> int:
    """The largest component of any of the wavevectors, or 0 if there are none."""
    return int(abs(wavevectors(modes, len(modes[0]))).max()) if modes else 0


def wave_of(size: int) -> Int[np.ndarray, " modes"]:
    """The row of `wavevectors` that each basis function belongs to."""
    return np.arange(1, size + 1) // 2


def _to_partners(size: int) -> Int[np.ndarray, " modes"]:
    """The step from each row to its partner: 1 from a cosine, −1 from a sine, 0 from the mean."""
    step = np.where(np.arange(size) % 2, 1, -1)
    step[0] = 0
    return step


def convolve(
    signal: Inexact[Array, "modes *columns"],
    even: Inexact[Array | np.ndarray, "waves *last"],
    odd: Inexact[Array | np.ndarray, "waves *last"] | None = None,
) -> Inexact[Array, "modes *columns"]:
    """Multiply each exp(±ik·x) in `signal` by even ± i·odd.

    The gains have one row for each row of `wavevectors`. They can have one more axis, which goes
    with the signal's last. In the real basis, a cos + b sin becomes

        (even · a + odd · b) cos + (even · b − odd · a) sin.
    """
    waves = wave_of(len(signal))
    shape = (-1, *(1,) * (signal.ndim - even.ndim), *even.shape[1:])
    result = even[waves].reshape(shape) * signal
    if odd is None:
        return jnp.asarray(result)
    step = _to_partners(len(signal))
    signed_odd = (step * odd[waves].T).T.reshape(shape)
    return jnp.add(result, signed_odd * signal[np.arange(len(signal)) + step])


def quarter_wave(signal: Numbers) -> Numbers:
    """Multiply each exp(±ik·x) by ±i, along the first axis. The mean becomes zero."""
    step = _to_partners(len(signal))
    return cast(Numbers, (step * signal[np.arange(len(signal)) + step].T).T)


def mode_angles(modes: Modes, by: Float[Numbers, "dim *last"]) -> Float[Numbers, "modes *last"]:
    """k · by for each basis function, where `by` is in fractions of the domain's sides."""
    k = wavevectors(modes, len(by))[wave_of(2 * len(modes) + 1)]
    return cast(Numbers, 2 * np.pi * k @ by)


def translated(signal: Numbers, modes: Modes, by: Float[Numbers, "dim *last"]) -> Numbers:
    """The series of f(x − by), along the first axis. Any last axis of `by` goes with its last."""
    xp = np if isinstance(signal, np.ndarray) and isinstance(by, np.ndarray) else jnp
    angles = mode_angles(modes, by)
    angles = angles.reshape(-1, *(1,) * (signal.ndim - angles.ndim), *angles.shape[1:])
    return cast(Numbers, xp.cos(angles) * signal - xp.sin(angles) * quarter_wave(signal))  # pyright: ignore


@functools.lru_cache(maxsize=64)
def places_in(source: Modes, target: Modes) -> Int[np.ndarray, " modes"]:
    """The row of each of the target's basis functions in the source, or −1 if it has none."""
    cosine_row = {k: 2 * index + 1 for index, k in enumerate(source)}
    rows = [0]
    for k in target:
        rows += [cosine_row[k], cosine_row[k] + 1] if k in cosine_row else [-1, -1]
    return np.array(rows)


def rebase(series: Numbers, source: Modes, target: Modes, axis: int) -> Numbers:
    """Convert `axis` of a series from one basis to another. Modes that are new get zero."""
    if source == target:
        return series
    xp = np if isinstance(series, np.ndarray) else jnp
    index = places_in(source, target)
    moved = xp.moveaxis(series, axis, -1)[..., np.maximum(index, 0)]  # pyright: ignore
    return xp.moveaxis(moved * (index >= 0), -1, axis)  # pyright: ignore
