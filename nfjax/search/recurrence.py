"""Reading a period and a first guess off a simulated drive.

Let x(t) be the drive's modes, and its `swing` their standard deviation over the last third of the
record. The motion nearly repeats after a lag L if ‖x(t) − x(t − L)‖ is small beside the swing.

1. Candidates. Summed over the last third, ‖x(t) − x(t − L)‖² is two energies less twice a
   correlation, so one FFT gives it for every L. Its dips are the candidates, shortest first.
2. Each is polished by Gauss-Newton steps on a spline, which gives its `mismatch`.
3. On the way to an orbit, the mismatch at the right lag shrinks by a multiplier each period. So a
   lag is taken if its mismatch is small and has shrunk since a third of the record ago, or is down
   to the noise of the spline. On a torus, or at half of a doubled period, it does not shrink.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.fft import next_fast_len
from scipy.interpolate import CubicSpline

from .._fourier import host_fit
from ..interface.frame import Pairs

# A mismatch below this counts as a near repeat, worth a try of Newton's method.
NEAR = 0.03
# The most periods of a forcing after which a repeat is looked for.
MAX_CYCLES = 16
# The most signals that are compared.
_SKETCH = 64
# In squared swings: a dip counts if it is this deep, after the signal has been this far away.
_DIP, _AWAY = 0.2, 0.5
# The factor by which a mismatch must have shrunk; more so if two turns fit much better than one.
_SHRUNK, _SHRUNK_IF_ALTERNATING = 0.9, 0.5
# An oscillation below this share of the drive's size can be the simulation's own error.
_NOISE = 1e-9


class Repeat(NamedTuple):
    """A lag after which the signal nearly repeats."""

    period: float
    # How far from repeating it is at the end of the record, over its swing.
    mismatch: float


class Record:
    """The drive's modes over a stretch of evenly spaced times."""

    def __init__(
        self, ts: Float[np.ndarray, " times"], drive: Float[np.ndarray, "times drives modes"]
    ):
        self.ts, self.shape = ts, drive.shape[1:]
        self.values = self.drive = drive.reshape(len(ts), -1)
        if (signals := self.drive.shape[1]) > _SKETCH:
            # Random combinations keep every distance to within about a tenth.
            mixing = np.random.default_rng(0).normal(size=(signals, _SKETCH))
            self.values = self.drive @ (mixing / np.sqrt(_SKETCH))
        self.spline = CubicSpline(ts, self.values)
        self.late = self.values[-(len(ts) // 3) :]
        self.size = max(_size(self.late), 1e-6)
        self.swing = _swing(self.late)

    def in_frame(self, period: float | None) -> tuple["Record", float | None]:
        """The drive where it repeats after `period`, or is steady, and that frame's speed."""
        return self, None

    def is_steady(self) -> bool:
        """Whether all that is left is a slow creep, such as that of a bump towards a grid point."""
        # A faint oscillation that grows is on its way to an orbit, however much else has decayed.
        before, after = map(_ripple, np.array_split(self.late, 2))
        if after > max(before, _NOISE * self.size):
            return False
        shrinking = (
            self.swing <= _swing(self.values[: len(self.late)]) or self.swing < 1e-10 * self.size
        )
        return _ripple(self.late) < 3e-6 * self.size and self.swing < 1e-3 * self.size and shrinking

    def is_fading(self) -> bool:
        return self.swing < 0.8 * _swing(self.values[: len(self.late)])

    def _window(self, lag: float, end: float) -> Float[np.ndarray, " some"]:
        span = max(lag, (self.ts[-1] - self.ts[0]) / 8)
        return self.ts[(self.ts > end - span) & (self.ts <= end)]

    def _mismatch(self, lag: float, end: float, turns: int = 1) -> float:
        ts = self._window(lag, end)
        gap = self.spline(ts) - self.spline(ts - turns * lag)
        return _size(gap) / max(_swing(self.spline(ts)), 1e-6 * self.size)

    def _polish(self, lag: float) -> float:
        """The best lag nearby. In a sharp signal a slight error in it would hide a true repeat."""
        ts, spacing = self._window(lag, self.ts[-1]), self.ts[1] - self.ts[0]
        now = self.spline(ts)
        for _ in range(2):
            slope = self.spline(ts - lag, 1)
            step = np.sum(slope * (self.spline(ts - lag) - now)) / (np.sum(slope**2) or 1.0)
            lag += float(np.clip(step, -spacing / 2, spacing / 2))
        return lag

    @functools.cached_property
    def noise(self) -> float:
        """The mismatch that interpolation alone could cause, judged from every other sample."""
        ts = self.ts[-len(self.late) :]
        gap = CubicSpline(ts[::2], self.late[::2])(ts[1:-1:2]) - self.late[1:-1:2]
        return _size(gap) / 4 / max(self.swing, 1e-6 * self.size)

    def _lags(self) -> list[float]:
        """The lags at which the last third of the record is locally closest to itself."""
        window = len(self.late)
        x = self.values - self.late.mean(axis=0)
        n = next_fast_len(len(x) + window)
        spectrum = np.fft.rfft(x, n, axis=0) * np.fft.rfft(x[-window:], n, axis=0).conj()
        energy = np.concatenate([[0], np.cumsum(np.sum(x**2, axis=1))])
        first = len(x) - window - np.arange(window)
        cross = np.fft.irfft(spectrum.sum(axis=1), n)[first]
        gap = energy[first + window] - energy[first] + energy[-1] - energy[-1 - window] - 2 * cross
        gap /= window * self.swing**2
        before, here, after = gap[:-2], gap[1:-1], gap[2:]
        # The signal must have gone away before it can come back.
        away = np.maximum.accumulate(gap)[1:-1] > _AWAY
        dips = np.flatnonzero((here < before) & (here <= after) & (here < _DIP) & away)
        offsets = (before - after)[dips] / (2 * (before + after - 2 * here)[dips])
        return list((dips + 1 + offsets) * (self.ts[1] - self.ts[0]))[:64]

    def repeat(self, forcing: float | None, patient: bool) -> Repeat | None:
        """The shortest period that the signal is settling to, if it shows one yet.

        Near a period doubling it is slow to show whether one turn or two will win. If `patient`,
        that counts as no answer. Otherwise the answer is two, which Newton's method can reduce.
        """
        third = (self.ts[-1] - self.ts[0]) / 3
        if forcing is None:
            lags = map(self._polish, self._lags())
        else:
            lags = [n * forcing for n in range(1, MAX_CYCLES + 1) if n * forcing <= third]
        end, floor = self.ts[-1], max(1e-4, self.noise)
        for lag in lags:
            if not (mismatch := self._mismatch(lag, end)) < 0.5:
                continue
            earlier = self._mismatch(lag, end - third)
            alternates = self._mismatch(lag, end, turns=2) < 0.3 * mismatch
            # A mismatch that has stopped shrinking belongs to a longer period, or to a torus.
            shrunk = _SHRUNK_IF_ALTERNATING if alternates else _SHRUNK
            if mismatch < min(NEAR, max(floor, shrunk * earlier)):
                return Repeat(lag, mismatch)
            if alternates and patient and mismatch < 0.98 * earlier:
                break
        return None

    def series(
        self, period: float, harmonics: int, forcing: float | None
    ) -> Float[np.ndarray, "drives modes terms"]:
        """The Fourier coefficients of the last period."""
        end = self.ts[-1] if forcing is None else np.floor(self.ts[-1] / forcing + 1e-9) * forcing
        samples = 4 * harmonics + 4
        phases = np.arange(samples) / samples
        # Fading from one period into the one before closes the curve smoothly.
        fade = np.sin(np.pi / 2 * np.sin(np.pi / 2 * phases) ** 2)[:, None] ** 2
        first = max(int(np.searchsorted(self.ts, end - 2 * period)) - 16, 0)
        series = []
        for block in np.array_split(self.drive[first:], -(-self.drive.shape[1] // 256), axis=1):
            spline = CubicSpline(self.ts[first:], block)
            last, before = (spline(end + (phases - n) * period) for n in (1, 2))
            series.append(host_fit(((1 - fade) * last + fade * before).T, harmonics))
        return np.concatenate(series).reshape(*self.shape, -1)

    def mean(self) -> Float[np.ndarray, "drives modes 1"]:
        weights = np.hanning(len(self.late))
        return (weights @ self.drive[-len(weights) :] / weights.sum()).reshape(*self.shape, 1)


class TurningRecord(Record):
    """For a model that is unchanged by a turn of z. What it compares is unchanged by one too.

    The complex drives F are multiplied by the conjugate of their strongest combination a. Unlike
    dividing by the phase of a, that stays smooth where a passes zero.
    """

    def __init__(
        self,
        ts: Float[np.ndarray, " times"],
        drive: Float[np.ndarray, "times drives modes"],
        pairs: Pairs,
    ):
        self._pairs, self._given = pairs, drive.swapaxes(0, 1)
        first = [(real, imag) for real, imag, order in zip(*pairs, strict=True) if order == 1]
        waves = np.hstack([drive[:, real] + 1j * drive[:, imag] for real, imag in first])
        self._late = late = waves[-(len(ts) // 3) :]
        strongest = late[-1]
        for _ in range(8):
            strongest = (late.conj() @ (strongest / (abs(strongest).max() or 1.0))) @ late
        a = waves @ strongest.conj()
        self._a = a = a / (np.sqrt(np.mean(abs(a[-len(late) :]) ** 2)) or 1.0)
        orders = abs(pairs.generator(drive.shape[1])).sum(axis=1)[:, None, None]
        fixed = pairs.turned(self._given, -np.angle(a)[:, None]) * abs(a)[:, None] ** orders
        super().__init__(ts, fixed.swapaxes(0, 1))

    def in_frame(self, period: float | None) -> tuple[Record, float]:
        ts, spacing = self.ts[-len(self._late) :], self.ts[1] - self.ts[0]
        lag, a = period or spacing, CubicSpline(self.ts, self._a)
        speed = float(np.angle(np.vdot(a(ts - lag), a(ts)))) / lag
        if period is not None:
            # Of the frames that differ by whole turns, that of the strongest line needs the
            # fewest harmonics.
            spectrum = np.fft.fft(np.hanning(len(ts))[:, None] * self._late, axis=0)
            line = np.fft.fftfreq(len(ts), spacing)[np.sum(abs(spectrum) ** 2, axis=1).argmax()]
            speed += 2 * np.pi / period * round((line - speed / (2 * np.pi)) * period)
        turned = self._pairs.turned(self._given, -speed * self.ts[:, None])
        return Record(self.ts, turned.swapaxes(0, 1)), speed


def _size(values: Float[np.ndarray, "times signals"]) -> float:
    return float(np.sqrt(np.mean(np.sum(values**2, axis=1))))


def _ripple(values: Float[np.ndarray, "times signals"]) -> float:
    """The swing about a cubic trend."""
    s = np.linspace(-1, 1, len(values))
    return _swing(values - np.vander(s, 4) @ np.polyfit(s, values, 3))


def _swing(values: Float[np.ndarray, "times signals"]) -> float:
    return float(np.sqrt(np.sum(np.var(values, axis=0))))
