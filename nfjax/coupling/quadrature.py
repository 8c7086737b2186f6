"""The Fourier transform of a function on the whole line or plane, at a domain's wavevectors.

The trapezoidal rule is exact to rounding for a smooth function with compact support. A kernel has a
kink or a pole at zero, and a tail, so smooth windows split it into shells, each 4 times as wide as
the one before. Each shell gets a grid of its own scale, and has no waves too short for that grid.
The innermost one holds the singularity, and too little of the kernel to matter.
"""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Complex, Float
from scipy.special import erfc

from .._arguments import UserArray, as_vector, read_array
from ..parameters.sampling import mean_error
from .domains import MAX_POINTS

_RATIO = 4.0
# The samples along a side of a shell, in one dimension and in two.
_SAMPLES = {1: 2**15, 2: 2**9}
# A shell that holds less than this share of the kernel is empty.
_NEGLIGIBLE = 1e-11
# A centre and its distant patches have empty shells between them. After this many, the kernel ends.
_WIDEST_GAP = 5
_MOST_SHELLS = 24

Gains = Complex[np.ndarray, "*waves"]


def _window(r: np.ndarray) -> np.ndarray:
    """1 at r = 0 and 0 at r = 1, to ten digits or more."""
    return erfc((r - 0.55) / 0.095) / 2


def kernel_values(
    f: Callable[[np.ndarray], UserArray], x: Float[np.ndarray, "dim points"], faded: bool = False
) -> np.ndarray:
    """Where the kernel has `faded` already, a formula that overflows stands for zero."""
    try:
        # Far out, overflow on the way to zero is usual.
        with np.errstate(all="ignore"):
            given = f(x[0] if len(x) == 1 else x)
        values = np.asarray(as_vector(read_array("The kernel", given)))
    except jax.errors.TracerArrayConversionError:
        raise TypeError(
            "The numbers inside a FunctionKernel's function cannot be traced. For parameters, use "
            "ExponentialKernel, GaussianKernel and the weights of a sum of kernels."
        ) from None
    if values.shape != x.shape[1:]:
        raise ValueError(
            f"The kernel must give one value for each position, shape {x.shape[1:]}; got "
            f"{values.shape}." + " On a torus, begin with `x, y = position`." * (len(x) == 2)
        )
    if faded:
        values = np.nan_to_num(values, posinf=0.0, neginf=0.0)
    if values.dtype.kind == "c" or not np.isfinite(values).all():
        raise ValueError("The kernel must be real and finite, except perhaps at x = 0.")
    return values


def _transform(samples: np.ndarray, radius: float, sides: np.ndarray, largest: int) -> Gains:
    """For wavenumbers from 0 along the first axis, and from −largest along the second."""
    # The import is slow, and few models need it.
    from scipy.signal import zoom_fft

    spacing = 2 * radius / len(samples)
    for axis, side in enumerate(sides):
        top = min(largest, int(side / spacing / 2))
        k = np.arange(-top * axis, top + 1)
        rate = spacing / side
        band = [k[0] * rate, (k[-1] + 1) * rate]
        samples = np.moveaxis(zoom_fft(samples, band, len(k), fs=1, axis=axis), axis, -1)
        samples = samples * spacing * np.exp(2j * np.pi * k / side * (radius - spacing / 2))
        padding = [(0, 0)] * (len(sides) - 1) + [((largest - top) * axis, largest - top)]
        samples = np.moveaxis(np.pad(samples, padding), -1, axis)
    return samples


def fourier_transform(
    f: Callable[[np.ndarray], UserArray], sides: Float[np.ndarray, " dim"]
) -> tuple[Gains, float]:
    """The gains at every wavevector that a grid can have, and their error against the largest."""
    dim, count = len(sides), _SAMPLES[len(sides)]
    largest = round(MAX_POINTS ** (1 / dim)) // 2
    # The middles of cells, so that zero is never sampled.
    unit = (2 * np.indices((count,) * dim).reshape(dim, -1) + 1) / count - 1
    r = np.linalg.norm(unit, axis=0)
    window = _window(r) - _window(_RATIO * r)
    # The same shell on a grid that is shifted by a part of a cell shows the error of its integral.
    # At a jump the two can agree by chance, so the samples' own roughness counts too.
    moved = unit + np.array([0.76, 0.48])[:dim, None] / count
    r = np.linalg.norm(moved, axis=0)
    other = _window(r) - _window(_RATIO * r)
    gains, mass, error = np.zeros((), complex), 0.0, 0.0
    for direction in (-1, 1):
        empty = 0
        held = 0.0
        for level in range(direction > 0, _MOST_SHELLS):
            radius = sides.max() * _RATIO ** (direction * level)
            cell = (2 * radius / count) ** dim
            faded = empty > 0
            shell = (kernel_values(f, radius * unit, faded) * window).reshape((count,) * dim)
            held = float(abs(shell).sum() * cell)
            mass += held
            empty = empty + 1 if held < _NEGLIGIBLE * mass else 0
            if empty > _WIDEST_GAP:
                break
            if empty > 1:
                continue
            shifted = abs(shell.sum() - kernel_values(f, radius * moved, faded) @ other)
            error += cell * max(shifted, shell.size * mean_error(shell))
            if not empty:
                gains = gains + _transform(shell, radius, sides, largest)
        if not empty:
            if held > 1e-3 * mass:
                where = "decay at large |x|" if direction > 0 else "be integrable at x = 0"
                raise ValueError(
                    f"A FunctionKernel lives on the whole line or plane, so it must {where}. For "
                    "a periodic function, use FourierKernel.from_function."
                )
            error += held
    gains = np.fft.ifftshift(gains, axes=1) if dim == 2 else gains
    return gains, error / (abs(gains).max() or 1.0)
