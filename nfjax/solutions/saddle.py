"""An orbit that lingers by a saddle: that saddle, and the orbit with more or less time there."""

import numpy as np
from jaxtyping import Float
from scipy.interpolate import CubicSpline
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.special import expit

from .._errors import ConvergenceError
from .._fourier import derivative, host_fit, host_sample, multiply
from ..equations.linear import TINY
from ..equations.resolution import Resolution
from ..interface.field import AbstractField
from .refine import converge
from .solution import Solution

Coefficients = Float[np.ndarray, "*rows terms"]

# The drive is sampled at this many phases for each of its terms.
_SAMPLES_PER_TERM = 4
# Its speed is the greatest within this share of the period, so that a turning point is not slow.
_NEIGHBOURHOOD = 1 / 32
# Time is added in this share of the period, where the drive is slowest.
_SLOWEST = 0.15
# To take time out, a stretch of this many times as much is squeezed,
_SQUEEZED = 1.25
# but never more than this share of the period.
_MOST_SQUEEZED = 0.98
# Whether a phase counts as slow turns on this power of its speed.
_SHARPNESS = 8
# A direction with less than this share of a drive holds only errors.
_PRESENT = 1e-7
# Passages are images of each other if they differ by less than this share of the oscillation.
_SYMMETRIC = 1e-3
# An orbit comes within this share of its greatest distance of the saddle that it lingers by.
_NEAR = 0.2


def speeds(series: Coefficients) -> Float[np.ndarray, " phases"]:
    """How fast a drive changes near evenly spaced phases, as a share of its greatest speed."""
    terms = series.shape[-1]
    slopes = derivative(series.reshape(-1, terms), np.arange(1, terms // 2 + 1))  # pyright: ignore
    samples = _SAMPLES_PER_TERM * (terms + 1)
    speed = np.linalg.norm(host_sample(np.asarray(slopes), samples), axis=0)
    nearby = maximum_filter1d(speed, int(_NEIGHBOURHOOD * samples) | 1, mode="wrap")
    return nearby / (nearby.max() or 1.0)


def saddle_of(orbit: Solution, model: AbstractField | None = None) -> Solution:
    """The steady state by which an orbit is slowest, on its grid. A failure raises."""
    series = np.asarray(orbit.series)
    speed = speeds(series)
    samples = host_sample(series, len(speed))
    guess = Solution.of(
        model=model or orbit.model,
        series=samples[..., np.argmin(speed), None],
        period=1.0,
        resolution=Resolution.constant(orbit.points),
        pinned=tuple(name for name in orbit.pinned if name == "points"),
        frame=orbit.frame,
    )
    state, _ = converge(guess)
    distances = np.linalg.norm(samples - np.asarray(state.series), axis=(0, 1))
    if distances.min() > _NEAR * distances.max():
        raise ConvergenceError(
            "The orbit lingers by no steady state. Follow it to a longer period."
        )
    return state


def passages(series: Coefficients) -> int:
    """How often in a period a drive lingers, as it does twice between mirror images."""
    speed = speeds(series)
    lingers = speed < np.sqrt(speed.min())
    return max(int(np.sum(lingers & ~np.roll(lingers, 1))), 1)


def symmetrised(series: Coefficients, other: Coefficients) -> tuple[Coefficients, Coefficients]:
    """A cycle whose passages are images of each other, and another series, made exactly so.

    Such a cycle of n passages obeys a(t + T/n) = Q a(t), for an orthogonal Q, which is fitted here.
    Hardly anything holds the passages equally long, so rounding would soon make them differ. Any
    other drive is left as it is.
    """
    count = passages(series)
    if count == 1:
        return series, other
    terms = series.shape[-1]
    rows = series.reshape(-1, terms)
    basis, sizes, _ = np.linalg.svd(rows, full_matrices=False)
    basis = basis[:, sizes > _PRESENT * sizes[0]]
    angles = 2 * np.pi * np.arange(terms // 2 + 1) / count

    def later(coordinates: Coefficients) -> Coefficients:
        return np.asarray(multiply(coordinates, np.cos(angles), np.sin(angles)))  # pyright: ignore

    left, _, right = np.linalg.svd(later(basis.T @ rows) @ rows.T @ basis)
    image = left @ right

    def averaged(one: Coefficients) -> Coefficients:
        copies = [basis.T @ one.reshape(-1, terms)]
        for _ in range(count - 1):
            copies.append(image.T @ later(copies[-1]))
        return one + (basis @ (np.mean(copies, axis=0) - copies[0])).reshape(one.shape)

    exact = averaged(series)
    is_symmetric = np.linalg.norm(exact - series) < _SYMMETRIC * np.linalg.norm(rows[:, 1:])
    return (exact, averaged(other)) if is_symmetric else (series, other)


def stretched(
    series: Coefficients, other: Coefficients, factor: float
) -> tuple[Coefficients, Coefficients]:
    """A drive with `factor` times its period, and another series under the same change of time.

    Only the time at the saddles changes. The phase of the greatest speed stays where it is.
    """
    speed = speeds(series)
    samples = len(speed)
    share = _SLOWEST if factor > 1 else min(_SQUEEZED * (1 - factor), _MOST_SQUEEZED)
    # A sharp cut could tell mirror images apart by their rounding, and so break their symmetry.
    is_slow = expit(_SHARPNESS * np.log((np.quantile(speed, share) + TINY) / (speed + TINY)))
    slowness = uniform_filter1d(is_slow, int(_NEIGHBOURHOOD * samples) | 1, mode="wrap")
    lengths = 1 + (factor - 1) * slowness / slowness.mean()
    # The new phase of each old one, from 0 to 1.
    new = np.append(0, np.cumsum(np.maximum(lengths, 1 - _MOST_SQUEEZED)))
    new /= new[-1]
    old = np.arange(samples + 1) / samples
    fastest = np.argmax(speed)
    sources = np.interp((old[:-1] + new[fastest] - old[fastest]) % 1, new, old)

    def warped(one: Coefficients) -> Coefficients:
        values = host_sample(one, samples)
        closed = np.concatenate([values, values[..., :1]], axis=-1)
        spline = CubicSpline(old, closed, axis=-1, bc_type="periodic")
        return host_fit(spline(sources), one.shape[-1] // 2)

    return warped(series), warped(other)
