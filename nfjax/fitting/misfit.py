"""Whether residuals look like the independent noise that standard errors assume."""

import numpy as np
from jaxtyping import Float
from scipy.special import gammainccinv

# Independent noise of the given size is doubted with about this probability.
_FALSE_ALARMS = 1e-4
# Residuals are too large if their root mean square is above this many times sigma.
_LARGE = 2.0
# They are too correlated if some band of frequencies has this many times their mean power. A
# parameter that acts in that band then has a standard error that is 1.7 times too small.
_COLOURED = 3.0
# Residuals below this share of sigma are a solver's own error, as with data that have no noise.
_NUMERICAL = 1e-2
# An axis needs this many values to have a spectrum.
_FEWEST = 8


def doubt_about(residuals: Float[np.ndarray, "times positions"]) -> str | None:
    """What is wrong with residuals that are divided by sigma, or `None`.

    They are in order along each axis, and NaN where a value is missing.
    """
    count = np.isfinite(residuals).sum()
    size = np.sqrt(np.nanmean(residuals**2))
    if size > _LARGE and size**2 > _rarely_exceeded(count / 2, 1):
        return f"are {size:.2g} times as large as its sigma"
    if size < _NUMERICAL:
        return None
    filled = np.nan_to_num(residuals)
    for along, table in (("time", filled), ("space", filled.T)):
        if len(table) >= _FEWEST and _is_coloured(table):
            return f"are strongly correlated in {along}"
    return None


def _rarely_exceeded(terms: float, trials: int) -> float:
    """A level that the mean of so many unit exponentials hardly exceeds, in so many trials."""
    return float(gammainccinv(terms, _FALSE_ALARMS / trials)) / terms


def _is_coloured(table: Float[np.ndarray, "along across"]) -> bool:
    """Whether some band of frequencies along the first axis has far more than its share of power.

    This finds a slow drift, and also a rhythm that has slipped in phase, whose residuals oscillate.
    For independent noise, the periodogram's values are independent and exponential.
    """
    power = (abs(np.fft.rfft(table, axis=0)[1 : (len(table) + 1) // 2]) ** 2).mean(axis=1)
    if not power.any():
        return False
    sums = np.concatenate([[0], np.cumsum(power / power.mean())])
    for width in 2 ** np.arange(int(np.log2(len(power)))):
        strongest = (sums[width:] - sums[:-width]).max() / width
        # Columns with gaps, or that are correlated, count for less than one each. So few count.
        terms = width * min(table.shape[1], _FEWEST)
        if strongest > max(_COLOURED, _rarely_exceeded(terms, 2 * len(power))):
            return True
    return False
