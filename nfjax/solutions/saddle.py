"""An orbit that lingers by a saddle: that saddle, and the orbit with more or less time there."""

import numpy as np
from jaxtyping import Float
from scipy.interpolate import CubicSpline
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from .._fourier import derivative, host_fit, host_sample
from ..equations.grid import Resolution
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
    guess = Solution.of(
        model=model or orbit.model,
        series=host_sample(series, len(speed))[..., np.argmin(speed), None],
        period=1.0,
        resolution=Resolution.constant(orbit.points),
        pinned=tuple(name for name in orbit.pinned if name == "points"),
        frame=orbit.frame,
    )
    return converge(guess)[0]


def stretched(series: Coefficients, factor: float, *others: Coefficients) -> list[Coefficients]:
    """A drive with `factor` times its period, and other series under the same change of time.

    Only the time at the saddles changes. The phase of the greatest speed stays where it is.
    """
    speed = speeds(series)
    samples = len(speed)
    share = _SLOWEST if factor > 1 else min(_SQUEEZED * (1 - factor), _MOST_SQUEEZED)
    is_slow = (speed <= np.quantile(speed, share)).astype(float)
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

    return [warped(one) for one in (series, *others)]
