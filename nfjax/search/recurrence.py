"""Reading a period and a first guess off a simulated drive.

Let x(t) be the drive's modes, and its `swing` their standard deviation over the last third of the
record. The motion nearly repeats after a lag L if ‖x(t) − x(t − L)‖ is small beside the swing.

1. Candidates. Summed over the last third, ‖x(t) − x(t − L)‖² is two energies less twice a
   correlation, so one FFT gives it for every L. Its dips are the candidates, shortest first.
2. Each is polished by Gauss-Newton steps on a spline, which gives its `mismatch`.
3. On the way to an orbit, the mismatch at the right lag shrinks by a multiplier each period. So a
   lag is taken if its mismatch is small and has shrunk since a third of the record ago, or is down
   to the noise of the spline. On a torus, or at half of a doubled period, it does not shrink.

The thresholds are empirical. A looser one ends a simulation sooner, at the risk of a wasted try of
Newton's method, which checks every repeat.
"""

import functools
import math
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Complex, Float
from scipy.fft import next_fast_len
from scipy.interpolate import CubicSpline

from .._fourier import host_fit
from ..interface.frame import AT_REST, Frame, Pairs
from ..parameters.parts import Scalar

# A mismatch below this counts as a near repeat, worth a try of Newton's method.
NEAR = 0.03
# A lag with a mismatch above this is not looked at further.
_FAR = 0.5
# A mismatch below this is small enough, whether or not it still shrinks.
_NEGLIGIBLE = 1e-4
# Otherwise it must have shrunk by this factor in the last third of the record.
_SHRUNK = 0.9
# The motion alternates, as near a period doubling, if two turns have less than this share of the
# mismatch of one.
_ALTERNATES = 0.3
# One turn must then have shrunk by this factor, since it may yet level off.
_SHRUNK_IF_ALTERNATING = 0.5
# While it shrinks by at least this factor, one turn may still win over two.
_STILL_SHRINKING = 0.98
# A mismatch is measured over one lag, or over this share of the record if that is longer.
_SHORTEST_WINDOW = 1 / 8

# The most periods of a forcing after which a repeat is looked for.
MAX_CYCLES = 16
# The most candidates without a forcing. Each costs some evaluations of the spline.
_MAX_LAGS = 64
# A dip is a candidate if the mean squared distance there is below this many squared swings,
_DIP = 0.2
# and has been above this many at some shorter lag. For unrelated times it is 2.
_AWAY = 0.5
# A signal comes back to its past if that mean squared distance falls below this.
_COMES_BACK = 0.1
# The FFT gives a lag to within a sample, so this many Gauss-Newton steps are enough.
_POLISHING_STEPS = 2

# More signals than this are mixed at random into this many, which keeps every distance to within
# about a tenth.
_MAX_SIGNALS = 64
# A drive that decays to zero has no size to be relative to. It counts as having this one.
_SMALLEST_SIZE = 1e-6
# Likewise, a mismatch is relative to a swing of at least this share of the drive's size.
_SMALLEST_SWING = 1e-6

# The next four thresholds are shares of the drive's size.
# An oscillation below this can be the simulation's own error.
_NOISE = 1e-9
# A swing below this is as good as none, and need not shrink further.
_AT_REST = 1e-10
# A steady record may oscillate about its trend by this much,
_STEADY_RIPPLE = 3e-6
# and creep by this much.
_STEADY_SWING = 1e-3
# An oscillation is fading if its last third has less than this share of its first third's swing.
_FADING = 0.8

# A time that rounding has left this share of a forcing period short of a whole one counts as whole.
_ROUNDING = 1e-9
# A spline is least accurate at its ends, so it starts this many samples before it is needed.
_SPLINE_MARGIN = 16
# Splines are made for about this many signals at a time, which bounds their memory.
_SIGNALS_IN_A_BLOCK = 256
# The turns of the power iteration for the strongest combination. Any strong one would serve.
_POWER_ITERATIONS = 8


class Repeat(NamedTuple):
    """A lag after which the signal nearly repeats."""

    period: float
    # How far from repeating it is at the end of the record, over its swing.
    mismatch: float


class Record:
    """The drive's modes over a stretch of evenly spaced times.

    Attributes:
        ts: The times.
        drive: The drive's modes at those times.
        spacing: The time between two samples.
        signals: What is compared: the drive's modes, or a few random mixtures if they are many.
        spline: The interpolant of the signals.
        late: The last third of the signals.
        size: The root mean square of `late`.
        swing: Its standard deviation.
    """

    def __init__(
        self,
        ts: Float[np.ndarray, " times"],
        drive: Float[np.ndarray, "times drives modes"],
        negligible: float = _NEGLIGIBLE,
    ):
        """A mismatch that is `negligible` need not shrink."""
        self.ts = ts
        self.drive = drive
        self._negligible = negligible
        self.spacing = ts[1] - ts[0]
        self._drive_shape = drive.shape[1:]
        self._flat_drive = drive.reshape(len(ts), -1)
        self.signals = _few_signals(self._flat_drive)
        self.spline = CubicSpline(ts, self.signals)
        self.late = self.signals[-(len(ts) // 3) :]
        self.size = max(_size(self.late), _SMALLEST_SIZE)
        self.swing = _swing(self.late)

    def in_frame(self, period: float | None) -> tuple["Record", Frame]:
        """The record in the frame in which it has this `period`, and that frame.

        With no period, it is the frame in which the drive is steady. Only a `TurningRecord` has a
        choice of frames. This one returns itself.
        """
        return self, AT_REST

    def is_steady(self) -> bool:
        """Whether all that is left is a slow creep, such as that of a bump towards a grid point."""
        # A faint oscillation that grows is on its way to an orbit, however much else has decayed.
        first_half, second_half = np.array_split(self.late, 2)
        if _ripple(second_half) > max(_ripple(first_half), _NOISE * self.size):
            return False
        has_slowed = self.swing <= self._early_swing() or self.swing < _AT_REST * self.size
        return (
            _ripple(self.late) < _STEADY_RIPPLE * self.size
            and self.swing < _STEADY_SWING * self.size
            and has_slowed
        )

    def is_fading(self) -> bool:
        """Whether the oscillation is clearly weaker at the end of the record than at its start."""
        return self.swing < _FADING * self._early_swing()

    def is_growing(self) -> bool:
        """Whether the oscillation is clearly stronger at the end than at the start."""
        return _FADING * self.swing > self._early_swing()

    def comes_back(self) -> bool:
        """Whether the signal nears its past even after long lags, which chaos would forget."""
        distances = self._distances()
        return bool(distances[len(distances) // 2 :].min() < _COMES_BACK)

    def _early_swing(self) -> float:
        """The swing over the first third of the record."""
        return _swing(self.signals[: len(self.late)])

    def _window(self, lag: float, end: float) -> Float[np.ndarray, " some"]:
        """The times up to `end` over which the signal is compared with itself."""
        span = max(lag, _SHORTEST_WINDOW * (self.ts[-1] - self.ts[0]))
        return self.ts[(self.ts > end - span) & (self.ts <= end)]

    def _mismatch(self, lag: float, end: float, turns: int = 1) -> float:
        """‖x(t) − x(t − turns · lag)‖ over the swing, in the window that ends at `end`."""
        ts = self._window(lag, end)
        now = self.spline(ts)
        difference = now - self.spline(ts - turns * lag)
        return _size(difference) / max(_swing(now), _SMALLEST_SWING * self.size)

    def _polish(self, lag: float) -> float:
        """The best lag nearby. In a sharp signal a slight error in it would hide a true repeat.

        To first order x(t − lag − step) = x(t − lag) − step · x'(t − lag). Each step is the one
        that brings this closest to x(t), but is at most half a sample.
        """
        ts = self._window(lag, self.ts[-1])
        now = self.spline(ts)
        for _ in range(_POLISHING_STEPS):
            slope = self.spline(ts - lag, 1)
            difference = self.spline(ts - lag) - now
            step = np.sum(slope * difference) / (np.sum(slope**2) or 1.0)
            lag += float(np.clip(step, -self.spacing / 2, self.spacing / 2))
        return lag

    @functools.cached_property
    def noise(self) -> float:
        """The mismatch that interpolation alone could cause.

        A spline through every other sample is compared with the samples between. Halving the
        spacing divides that error by 16 only if the signal is well resolved, so 4 is assumed.
        """
        ts = self.ts[-len(self.late) :]
        coarse_spline = CubicSpline(ts[::2], self.late[::2])
        error = coarse_spline(ts[1:-1:2]) - self.late[1:-1:2]
        return _size(error) / 4 / max(self.swing, _SMALLEST_SWING * self.size)

    def _distances(self) -> Float[np.ndarray, " lags"]:
        """The mean of ‖x(t) − x(t − L)‖² over the last third, in squared swings.

        There is one for each lag L of a whole number of samples, up to a third of the record. Each
        is Σ ‖x(t − L)‖² + Σ ‖x(t)‖² − 2 Σ x(t) · x(t − L).
        """
        window = len(self.late)
        x = self.signals - self.late.mean(axis=0)
        # For each lag, the index at which the earlier window starts.
        starts = len(x) - window - np.arange(window)
        # The padding keeps the correlation from wrapping round.
        padded = next_fast_len(len(x) + window)
        spectrum = np.fft.rfft(x, padded, axis=0) * np.fft.rfft(x[-window:], padded, axis=0).conj()
        correlation = np.fft.irfft(spectrum.sum(axis=1), padded)[starts]
        energy_before = np.concatenate([[0], np.cumsum(np.sum(x**2, axis=1))])
        earlier_energy = energy_before[starts + window] - energy_before[starts]
        energies = earlier_energy + energy_before[-1] - energy_before[-1 - window]
        return (energies - 2 * correlation) / (window * self.swing**2)

    def _candidate_lags(self) -> list[float]:
        """The lags at which the last third of the record is locally closest to its own past."""
        distances = self._distances()
        before = distances[:-2]
        here = distances[1:-1]
        after = distances[2:]
        # The signal must have gone away before it can come back.
        has_been_away = np.maximum.accumulate(distances)[1:-1] > _AWAY
        dips = np.flatnonzero((here < before) & (here <= after) & (here < _DIP) & has_been_away)
        # The lowest point of the parabola through each dip and its two neighbours.
        offsets = (before - after)[dips] / (2 * (before + after - 2 * here)[dips])
        lags = (dips + 1 + offsets) * self.spacing
        return list(lags[:_MAX_LAGS])

    def repeat(self, forcing_period: float | None, patient: bool) -> Repeat | None:
        """The shortest period that the signal is settling to, or None if it shows none yet.

        Args:
            forcing_period: If the model is forced, only multiples of this are tried.
            patient: Near a period doubling, the signal is slow to show whether one turn or two
                will win. If patient, that counts as no answer. Otherwise the answer is two turns,
                which Newton's method can reduce to one.
        """
        end = self.ts[-1]
        third = (end - self.ts[0]) / 3
        if forcing_period is None:
            # Lazily, since the first lag is usually taken.
            lags = map(self._polish, self._candidate_lags())
        else:
            multiples = [n * forcing_period for n in range(1, MAX_CYCLES + 1)]
            lags = [lag for lag in multiples if lag <= third]
        negligible = max(self._negligible, self.noise)
        for lag in lags:
            mismatch = self._mismatch(lag, end)
            if not mismatch < _FAR:
                continue
            earlier = self._mismatch(lag, end - third)
            alternates = self._mismatch(lag, end, turns=2) < _ALTERNATES * mismatch
            # A mismatch that has stopped shrinking belongs to a longer period, or to a torus.
            factor = _SHRUNK_IF_ALTERNATING if alternates else _SHRUNK
            is_settling = mismatch < negligible or mismatch < factor * earlier
            if mismatch < NEAR and is_settling:
                return Repeat(period=lag, mismatch=mismatch)
            if alternates and patient and mismatch < _STILL_SHRINKING * earlier:
                return None
        return None

    def series(
        self, period: float, harmonics: int, forcing_period: float | None
    ) -> Float[np.ndarray, "drives modes terms"]:
        """The Fourier series of the drive over its last period, as a guess at the orbit.

        With a forcing, that period starts and ends where the forcing's phase is zero.
        """
        end = self.ts[-1]
        if forcing_period is not None:
            end = np.floor(end / forcing_period + _ROUNDING) * forcing_period
        # About twice as many samples as terms, so that little is aliased.
        samples = 4 * harmonics + 4
        phases = np.arange(samples) / samples
        # The last period does not quite close. The one before ends where the last starts, so fading
        # into it gives a closed curve. This fade is flat at both ends, which makes the join smooth.
        fade = np.sin(np.pi / 2 * np.sin(np.pi / 2 * phases) ** 2)[:, None] ** 2
        first = max(int(np.searchsorted(self.ts, end - 2 * period)) - _SPLINE_MARGIN, 0)
        blocks = math.ceil(self._flat_drive.shape[1] / _SIGNALS_IN_A_BLOCK)
        series = []
        for block in np.array_split(self._flat_drive[first:], blocks, axis=1):
            spline = CubicSpline(self.ts[first:], block)
            last = spline(end + (phases - 1) * period)
            before = spline(end + (phases - 2) * period)
            closed = (1 - fade) * last + fade * before
            series.append(host_fit(closed.T, harmonics))
        return np.concatenate(series).reshape(*self._drive_shape, -1)

    def mean(self) -> Float[np.ndarray, "drives modes 1"]:
        """The mean of the drive over the last third, as a guess at a steady state."""
        # With a tapered window, a part of a cycle that is left over hardly counts.
        weights = np.hanning(len(self.late))
        mean = weights @ self._flat_drive[-len(weights) :] / weights.sum()
        return mean.reshape(*self._drive_shape, 1)


class TurningRecord(Record):
    """The record of a model that is unchanged by a turn of z, whose drive repeats only in a frame.

    Its signals are unchanged by a turn too. Let a(t) be the strongest combination of the complex
    drives that turn as z does. A drive that turns m times as fast is multiplied by conj(a)^m.
    Unlike dividing by the phase of a, that stays smooth where a passes zero.
    """

    def __init__(
        self,
        ts: Float[np.ndarray, " times"],
        drive: Float[np.ndarray, "times drives modes"],
        pairs: Pairs,
    ):
        self._pairs = pairs
        # `Pairs` takes the drives as the first axis.
        self._drive_at_rest = drive.swapaxes(0, 1)
        turning = np.hstack(
            [
                drive[:, real] + 1j * drive[:, imag]
                for real, imag, order in zip(pairs.real, pairs.imag, pairs.orders, strict=True)
                if order == 1
            ]
        )
        self._late_turning = turning[-(len(ts) // 3) :]
        a = _strongest_combination(turning, len(self._late_turning))
        self.strongest = a
        # The order m of each drive, which is 0 for one that does not turn.
        orders = abs(pairs.generator(drive.shape[1])).sum(axis=1)[:, None, None]
        turned_back = pairs.turned(self._drive_at_rest, -np.angle(a)[:, None])
        invariant = turned_back * abs(a)[:, None] ** orders
        super().__init__(ts, invariant.swapaxes(0, 1))
        self.drive = drive

    def in_frame(self, period: float | None) -> tuple[Record, Frame]:
        """The drive in the frame in which it has this `period`, and that frame.

        The speed is the mean angle through which a(t) turns in a period, over the period. With no
        period the drive is to be steady, and the angle is that from one sample to the next.
        """
        ts = self.ts[-len(self._late_turning) :]
        lag = period or self.spacing
        a = CubicSpline(self.ts, self.strongest)
        speed = float(np.angle(np.vdot(a(ts - lag), a(ts)))) / lag
        if period is not None:
            # Of the frames that differ by whole turns in a period, that of the strongest spectral
            # line needs the fewest harmonics.
            turns = round((self._strongest_frequency() - speed / (2 * np.pi)) * period)
            speed += 2 * np.pi / period * turns
        return self.turning_at(speed)

    def turning_at(self, speed: float) -> tuple[Record, Frame]:
        """The drive in the frame that turns at this speed, and that frame."""
        framed = self._pairs.turned(self._drive_at_rest, -speed * self.ts[:, None])
        return Record(self.ts, framed.swapaxes(0, 1)), Frame(rotation=cast(Scalar, speed))

    def _strongest_frequency(self) -> float:
        """The frequency of the highest peak in the spectrum of the complex drives, in cycles."""
        samples = len(self._late_turning)
        spectrum = np.fft.fft(np.hanning(samples)[:, None] * self._late_turning, axis=0)
        power = np.sum(abs(spectrum) ** 2, axis=1)
        return np.fft.fftfreq(samples, self.spacing)[power.argmax()]


def _few_signals(drive: Float[np.ndarray, "times all"]) -> Float[np.ndarray, "times signals"]:
    """The drive's modes themselves if they are few, and otherwise random mixtures of them."""
    count = drive.shape[1]
    if count <= _MAX_SIGNALS:
        return drive
    mixing = np.random.default_rng(0).normal(size=(count, _MAX_SIGNALS))
    return drive @ (mixing / np.sqrt(_MAX_SIGNALS))


def _strongest_combination(
    signals: Complex[np.ndarray, "times signals"], late_samples: int
) -> Complex[np.ndarray, " times"]:
    """The leading principal component of the signals' last samples, followed over all times.

    It is scaled to a root mean square of 1 over those last samples.
    """
    late = signals[-late_samples:]
    direction = late[-1]
    for _ in range(_POWER_ITERATIONS):
        direction = direction / (abs(direction).max() or 1.0)
        direction = (late.conj() @ direction) @ late
    combination = signals @ direction.conj()
    late_size = np.sqrt(np.mean(abs(combination[-late_samples:]) ** 2))
    return combination / (late_size or 1.0)


def _size(values: Float[np.ndarray, "times signals"]) -> float:
    """The root mean square over time of the norm of the signals."""
    return float(np.sqrt(np.mean(np.sum(values**2, axis=1))))


def _swing(values: Float[np.ndarray, "times signals"]) -> float:
    """The size of the signals about their mean over time."""
    return float(np.sqrt(np.sum(np.var(values, axis=0))))


def _ripple(values: Float[np.ndarray, "times signals"]) -> float:
    """The swing of the signals about a cubic trend."""
    s = np.linspace(-1, 1, len(values))
    trend = np.vander(s, 4) @ np.polyfit(s, values, 3)
    return _swing(values - trend)
