"""The recent past of the outputs, which delays read."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._errors import SizeLimitError
from .._tracing import StagedArray, namespace
from ..parameters.parts import Scalar

# The most intervals that a history can hold. With the next number, it bounds a run's memory.
MAX_HISTORY = 2**19
# The most intervals × outputs × modes.
_MAX_REMEMBERED = 2**25
# A delay of zero is read as this one.
NO_LAG = 1e-300
# A time that lies less than this share of the last interval beyond it counts as its end.
_AT_END = 1e-6


def most_intervals(signals: int) -> int:
    """The most intervals that a history can hold, of so many signals each."""
    return min(MAX_HISTORY, _MAX_REMEMBERED // signals)


def check_history(intervals: float, signals: int) -> None:
    """Raise if a history of so many intervals, of so many signals each, would be too large."""
    most = most_intervals(signals)
    if intervals > most:
        raise SizeLimitError(
            f"The delay spans {intervals:.0f} time steps, beyond the limit of {most} in this "
            "simulation. Raise tol, or with noise the step. `solve` takes a delay of any length."
        )


def _cubic(s: Array, y0: Array, d0: Array, y1: Array, d1: Array) -> Array:
    """The cubic with these values and slopes at s = 0 and s = 1."""
    bend = (1 - s) * (d0 - (y1 - y0)) - s * (d1 - (y1 - y0))
    return y0 + s * (y1 - y0 + (1 - s) * bend)


class History(NamedTuple):
    """The spatial modes of the outputs, as one cubic for each interval of time.

    Spare rows come last. They start at infinity, and so are never read.
    """

    starts: Float[StagedArray, " intervals"]
    widths: Float[StagedArray, " intervals"]
    # The value and the slope at the start of each interval, then at its end.
    ends: Float[StagedArray, "intervals 4 outputs modes"]

    @property
    def signals(self) -> int:
        return self.ends.shape[2] * self.ends.shape[3]

    def __call__(self, t: Float[Array, ""]) -> Float[Array, "outputs modes"]:
        """The outputs at time `t`. Beyond either end, the nearest cubic is extrapolated."""
        index = jnp.maximum(jnp.sum(self.starts <= t) - 1, 0)
        start = jnp.asarray(self.starts)[index]
        width = jnp.asarray(self.widths)[index]
        y0, d0, y1, d1 = jnp.asarray(self.ends)[index]
        return _cubic((t - start) / width, y0, width * d0, y1, width * d1)

    def before(
        self,
        t: Float[Array, ""],
        lags: Float[Array, "rows #modes"],
        source: int,
        now: Float[Array, " modes"],
    ) -> Float[Array, "rows modes"]:
        """The output `source` at the times t − lags, given its value `now` at t.

        Short lags fall beyond the history's end, at s > 1 in its last interval. There the cubic is
        extrapolated, and a multiple of s² (s − 1)² is added so that it reaches `now` at t. That
        quartic changes no value or slope at the ends of the interval.
        """
        starts, widths, ends = map(jnp.asarray, self)

        def cubic_and_quartic(ts: Array) -> tuple[Array, Array]:
            method = "compare_all" if ts.size == 1 else "scan"
            index = jnp.maximum(jnp.searchsorted(starts, ts, side="right", method=method) - 1, 0)
            width = widths[index]
            s = (ts - starts[index]) / width
            if ts.shape[1] == 1:
                # All modes are read at the same times.
                y0, d0, y1, d1 = (ends[index[:, 0], n, source] for n in range(4))
            else:
                modes = np.arange(ts.shape[1])
                y0, d0, y1, d1 = (ends[index, n, source, modes] for n in range(4))
            cubic = _cubic(s, y0, width * d0, y1, width * d1)
            quartic = (s * jnp.maximum(s - 1, 0)) ** 2
            return cubic, quartic

        cubic, quartic = cubic_and_quartic(t - lags)
        cubic_now, quartic_now = cubic_and_quartic(t[None, None])
        is_beyond = quartic_now > _AT_END**2
        share = jnp.where(is_beyond, quartic / jnp.where(is_beyond, quartic_now, 1), 0)
        values = cubic + share * (now - cubic_now)
        # After a kick, the history ends at another value than `now`.
        return values + jax.lax.stop_gradient(jnp.where(lags > NO_LAG, 0, now - values))

    def with_interval(
        self,
        row: Int[Array, ""],
        start: Scalar,
        width: Scalar,
        ends: Float[Array, "4 outputs modes"],
        is_read: Bool[Array, ""],
    ) -> "History":
        """Write one interval into a spare row. Unless it `is_read`, the row stays spare."""
        return History(
            starts=self.starts.at[row].set(jnp.where(is_read, start, np.inf)),
            widths=self.widths.at[row].set(width),
            ends=self.ends.at[row].set(ends),
        )

    def only_if(self, row: Int[Array, ""], is_kept: Bool[Array, ""]) -> "History":
        """Make the last row that was written spare again, unless it `is_kept`."""
        return self._replace(starts=self.starts.at[row].add(jnp.where(is_kept, 0, np.inf)))

    def without_first(self, count: Int[Array, ""]) -> "History":
        """Turn the oldest intervals into spare rows."""
        rolled: History = jax.tree.map(lambda rows: jnp.roll(rows, -count, axis=0), self)
        is_spare = np.arange(len(self.starts)) >= len(self.starts) - count
        return rolled._replace(starts=jnp.where(is_spare, np.inf, rolled.starts))

    def padded(self, rows: int) -> "History":
        """Add spare rows, up to this many rows in all."""
        xp = namespace(self)
        spare = rows - len(self.starts)
        return History(
            starts=xp.concatenate([self.starts, np.full(spare, np.inf)]),
            widths=xp.concatenate([self.widths, np.ones(spare)]),
            ends=xp.concatenate([self.ends, xp.zeros((spare, *self.ends.shape[1:]))]),
        )

    # The methods from here on need known numbers.

    def in_use(self) -> "History":
        return self._intervals(slice(int(np.isfinite(self.starts).sum())))

    def since(self, t: float) -> "History":
        """The part of the history that is needed from time `t` on."""
        first = max(int(np.searchsorted(self.starts, t)) - 1, 0)
        return self._intervals(slice(first, None))

    def usual_width(self, since: float) -> float:
        """The median width of the intervals after some time, or infinity if there are none."""
        widths = self.widths[(since <= self.starts) & (self.starts < np.inf)]
        return float(np.median(widths)) if len(widths) else np.inf

    def _intervals(self, which: slice) -> "History":
        return History(starts=self.starts[which], widths=self.widths[which], ends=self.ends[which])
