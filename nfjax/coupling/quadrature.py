"""The Fourier transform of a function on the whole line or plane, at a domain's wavevectors.

The trapezoidal rule is exact to rounding for a smooth function with compact support. A kernel has a
kink or a pole at zero, and a tail, so smooth windows split it into shells, each 4 times as wide as
the one before. Each shell gets a grid of its own scale, and has no waves too short for that grid.
The innermost one holds the singularity, and too little of the kernel to matter.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float
from scipy.special import erfc

from .._arguments import UserArray, as_vector, read_array
from ..parameters.sampling import mean_error
from .domains import MAX_POINTS

# The radius of a shell, over that of the next one inside it.
_RATIO = 4.0
# The window falls round this share of a shell's radius.
_WINDOW_CENTRE = 0.55
# It falls over about this share, which is as gently as it can while it is flat at both ends.
_WINDOW_WIDTH = 0.095
# The second grid of a shell is moved by these shares of half a cell, which no symmetry maps back.
_SHIFT = np.array([0.76, 0.48])
# The samples along a side of a shell, in one dimension and in two.
_SAMPLES = {1: 2**15, 2: 2**9}
# A shell that holds less than this share of the kernel is empty.
_NEGLIGIBLE = 1e-11
# A centre and its distant patches have empty shells between them. After this many, the kernel ends.
_WIDEST_GAP = 5
# The search ends after this many shells inwards, and as many outwards.
_MOST_SHELLS = 24
# If the last shell still holds this share of the kernel, its integral is taken to diverge.
_DIVERGENT = 1e-3

Gains = Complex[np.ndarray, "*waves"]


def _window(r: np.ndarray) -> np.ndarray:
    """A smooth step that is 1 at r = 0 and 0 at r = 1, to ten digits or more."""
    return erfc((r - _WINDOW_CENTRE) / _WINDOW_WIDTH) / 2


class _ShellGrid(NamedTuple):
    """The points at which a shell of radius 1 is sampled, and its window at those points."""

    x: Float[np.ndarray, "dim points"]
    window: Float[np.ndarray, " points"]

    @classmethod
    def at(cls, x: Float[np.ndarray, "dim points"]) -> "_ShellGrid":
        r = np.linalg.norm(x, axis=0)
        return cls(x=x, window=_window(r) - _window(_RATIO * r))


def kernel_values(
    f: Callable[[np.ndarray], UserArray], x: Float[np.ndarray, "dim points"], faded: bool = False
) -> np.ndarray:
    """Call a user's kernel at some positions, and check what it returns.

    `faded` says that the kernel has already fallen to nothing on the way to these positions. A
    formula that overflows there then counts as zero.
    """
    try:
        # Far out, overflow on the way to zero is usual.
        with np.errstate(all="ignore"):
            returned = f(x[0] if len(x) == 1 else x)
        values = np.asarray(as_vector(read_array("The kernel", returned)))
    except jax.errors.TracerArrayConversionError:
        raise TypeError(
            "The numbers inside a FunctionKernel's function cannot be traced. For parameters, use "
            "ExponentialKernel, GaussianKernel and the weights of a sum of kernels."
        ) from None
    if values.shape != x.shape[1:]:
        hint = " On a torus, begin with `x, y = position`." if len(x) == 2 else ""
        raise ValueError(
            f"The kernel must give one value for each position, shape {x.shape[1:]}; got "
            f"{values.shape}.{hint}"
        )
    if faded:
        values = np.nan_to_num(values, posinf=0.0, neginf=0.0)
    if values.dtype.kind == "c" or not np.isfinite(values).all():
        raise ValueError("The kernel must be real and finite, except perhaps at x = 0.")
    return values


def _transform(samples: np.ndarray, radius: float, sides: np.ndarray, largest: int) -> Gains:
    """The Fourier transform of one shell, at the waves that fit a domain with these sides.

    The wavenumbers run from 0 to `largest` along the first axis, and from −`largest` along the
    second. Waves that are too short for the shell's grid get zero.
    """
    # The import is slow, and few models need it.
    from scipy.signal import zoom_fft

    spacing = 2 * radius / len(samples)
    for axis, side in enumerate(sides):
        highest = min(largest, int(side / spacing / 2))
        lowest = 0 if axis == 0 else -highest
        k = np.arange(lowest, highest + 1)
        cycles_per_sample = spacing / side
        band = [k[0] * cycles_per_sample, (k[-1] + 1) * cycles_per_sample]
        samples = np.moveaxis(zoom_fft(samples, band, len(k), fs=1, axis=axis), axis, -1)
        # The FFT puts the first sample at zero, but it stands at −radius + spacing/2.
        samples = samples * spacing * np.exp(2j * np.pi * k / side * (radius - spacing / 2))
        missing = largest - highest
        padding = [(0, 0)] * (len(sides) - 1) + [(0 if axis == 0 else missing, missing)]
        samples = np.moveaxis(np.pad(samples, padding), -1, axis)
    return samples


def fourier_transform(
    f: Callable[[np.ndarray], UserArray], sides: Float[np.ndarray, " dim"]
) -> tuple[Gains, float]:
    """The gains of the kernel `f` at every wavevector that a grid can have.

    Returns:
        The gains, and an estimate of their error relative to the largest. On a torus, the negative
        wavenumbers of the second axis count from the end.
    """
    dim = len(sides)
    count = _SAMPLES[dim]
    largest = round(MAX_POINTS ** (1 / dim)) // 2
    # The middles of cells, so that zero is never sampled.
    middles = (2 * np.indices((count,) * dim).reshape(dim, -1) + 1) / count - 1
    grid = _ShellGrid.at(middles)
    shifted = _ShellGrid.at(middles + _SHIFT[:dim, None] / count)

    gains = np.zeros((), complex)
    mass = 0.0
    error = 0.0
    inwards = range(0, -_MOST_SHELLS, -1)
    outwards = range(1, _MOST_SHELLS)
    for levels in (inwards, outwards):
        empty_in_a_row = 0
        shell_mass = 0.0
        for level in levels:
            radius = sides.max() * _RATIO**level
            cell = (2 * radius / count) ** dim
            faded = empty_in_a_row > 0
            shell = kernel_values(f, radius * grid.x, faded) * grid.window
            shell = shell.reshape((count,) * dim)
            shell_mass = float(abs(shell).sum() * cell)
            mass += shell_mass
            empty_in_a_row = empty_in_a_row + 1 if shell_mass < _NEGLIGIBLE * mass else 0
            if empty_in_a_row > _WIDEST_GAP:
                break
            if empty_in_a_row > 1:
                continue
            # The same shell on the shifted grid shows the error of its integral. At a jump the two
            # can agree by chance, so the roughness of the samples counts too.
            shifted_sum = kernel_values(f, radius * shifted.x, faded) @ shifted.window
            error += cell * max(abs(shell.sum() - shifted_sum), shell.size * mean_error(shell))
            if not empty_in_a_row:
                gains = gains + _transform(shell, radius, sides, largest)
        if not empty_in_a_row:
            # The shells ran out before the kernel did.
            if shell_mass > _DIVERGENT * mass:
                duty = "decay at large |x|" if levels is outwards else "be integrable at x = 0"
                raise ValueError(
                    f"A FunctionKernel lives on the whole line or plane, so it must {duty}. For "
                    "a periodic function, use FourierKernel.from_function."
                )
            error += shell_mass
    if dim == 2:
        gains = np.fft.ifftshift(gains, axes=1)
    return gains, error / (abs(gains).max() or 1.0)
