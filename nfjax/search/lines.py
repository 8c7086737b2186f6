"""Reading two frequencies, and a first guess at a torus, off a simulated drive.

A quasi-periodic signal has its spectral lines at m f₁ + n f₂, for whole numbers m and n. So the
lines of a record are found, and pairs of them are tried as f₁ and f₂, the strongest first, until
one pair accounts for the others. Newton's method checks the result.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Array, Float, Inexact, Int
from scipy.fft import next_fast_len

from .._fourier import join, time_table
from ..coupling.angles import as_rows, by_angle
from .recurrence import Record

# A Kaiser window with this parameter leaks less than 1e-7 of a line's amplitude,
_KAISER = 20.0
# and spreads the line over this many bins on each side.
_LOBE = 6.5
# The spectrum is sampled this many times as finely as its bins.
_PADDING = 4
# Lines below this share of the strongest can be the simulation's own error.
_FAINTEST = 1e-6
# At most this many lines are kept,
_MOST_LINES = 400
# and this many are tried as a frequency of the torus.
_MOST_TRIED = 24
# A line lies at m f₁ + n f₂ if it is within this many bins of that.
_MATCH = 0.1
# That is tried up to this size of the smaller of m and n.
_MOST_ORDER = 24
# A record tells two frequencies from their combinations once it has this many cycles of the higher.
_FEWEST_CYCLES = 80
# A guess is compared with a record at this many times.
_COMPARED = 256
# The lines above this share of the drive's size show how fast the harmonics decay.
_SEEN = 1e-4
# They are given this many times the harmonics that they seem to need, to spare a compilation.
_MARGIN = 1.25
# A symmetry can leave out harmonics, so that their orders differ by up to this.
_WIDEST_GAP = 3
# The numbers that are held at once while the lines are projected out.
_BLOCK = 2**22


class Lines(NamedTuple):
    """The peaks of a spectrum, strongest first."""

    frequencies: Float[np.ndarray, " lines"]
    amplitudes: Float[np.ndarray, " lines"]
    # The width of a bin, which is the inverse of the record's length.
    bin: float

    @classmethod
    def of(cls, signals: Inexact[np.ndarray, "times signals"], spacing: float) -> "Lines":
        """Complex signals have lines at negative frequencies too. Real ones lose their mean."""
        window = _window(len(signals))
        size = cast(int, next_fast_len(_PADDING * len(signals)))
        is_real = not np.iscomplexobj(signals)
        if is_real:
            signals = signals - window @ signals
        power = sum(abs(np.fft.fft(window * signal, size)) ** 2 for signal in signals.T)
        logs = np.log(power + np.finfo(float).tiny) / 2
        before = np.roll(logs, 1)
        after = np.roll(logs, -1)
        frequencies = np.fft.fftfreq(size, spacing)
        width = 1 / (spacing * len(signals))
        is_peak = (logs > before) & (logs >= after) & (logs > logs.max() + np.log(_FAINTEST))
        peaks = np.flatnonzero(is_peak & (frequencies > _LOBE * width if is_real else True))
        peaks = peaks[np.argsort(-logs[peaks])][:_MOST_LINES]
        # A line is nearly a Gaussian, so its logarithm is a parabola.
        offsets = (before - after)[peaks] / (2 * (before + after - 2 * logs)[peaks])
        return cls(
            frequencies=frequencies[peaks] + offsets / (size * spacing),
            amplitudes=np.exp(logs[peaks]),
            bin=width,
        )

    def ratio(self, period: float, forced: float | None) -> tuple[int, int] | None:
        """The ratio of the two rhythms in periodic motion, if it shows two.

        One is a forcing or else the strongest line. The other is the strongest line, or in a free
        motion the strongest that is no multiple of that.
        """
        harmonics = [round(one * period) for one in self.frequencies[:_MOST_TRIED]]
        harmonics = [harmonic for harmonic in harmonics if harmonic]
        if not harmonics:
            return None
        first = harmonics[0] if forced is None else round(forced * period)
        others = harmonics if forced is not None else [one for one in harmonics if one % first]
        return (first, others[0]) if others else None

    def pairs(self, forced: Iterable[float] | None) -> Iterator[tuple[float, float]]:
        """The pairs to try, strongest first. The first of each is one of `forced`, if given."""
        strongest = self.frequencies[:_MOST_TRIED].tolist()
        if forced is not None:
            yield from ((given, free) for given in forced for free in strongest)
            return
        for number, weaker in enumerate(strongest):
            yield from ((stronger, weaker) for stronger in strongest[:number])


def _window(count: int) -> Float[np.ndarray, " times"]:
    window = np.kaiser(count, _KAISER)
    return window / window.sum()


class Lattice(NamedTuple):
    """Two frequencies, and the lines that they account for."""

    frequencies: Float[np.ndarray, " 2"]
    # The m and n of each of those lines.
    orders: Int[np.ndarray, "lines 2"]
    amplitudes: Float[np.ndarray, " lines"]
    # The size of the other lines, over that of all.
    unexplained: float

    @classmethod
    def of(cls, lines: Lines, pair: tuple[float, float]) -> "Lattice":
        """Each line gets the lowest orders that match it."""
        first, second = pair
        small = np.arange(-_MOST_ORDER, _MOST_ORDER + 1) + np.zeros((len(lines.frequencies), 1))
        f = lines.frequencies[:, None]
        m = np.hstack([small, np.rint((f - small * second) / first)])
        n = np.hstack([np.rint((f - small * first) / second), small])
        matches = abs(m * first + n * second - f) < _MATCH * lines.bin
        lowest = np.where(matches, abs(m) + abs(n), np.inf).argmin(axis=1)[:, None]
        orders = np.hstack([np.take_along_axis(one, lowest, 1) for one in (m, n)]).astype(int)
        known = matches.any(axis=1)
        amplitudes = lines.amplitudes
        return cls(
            frequencies=np.array(pair),
            orders=orders[known],
            amplitudes=amplitudes[known],
            unexplained=float(np.linalg.norm(amplitudes[~known]) / np.linalg.norm(amplitudes)),
        )

    def swapped(self) -> "Lattice":
        return self._replace(frequencies=self.frequencies[::-1], orders=self.orders[:, ::-1])

    def is_resolved(self, lines: Lines) -> bool:
        """Whether the record is long enough. In a short one, any pair matches every line."""
        low, high = np.sort(self.frequencies) / lines.bin
        return bool(low > 2 * _LOBE and high > _FEWEST_CYCLES)

    def ratio(self, lines: Lines) -> tuple[int, int] | None:
        """The whole numbers that the frequencies are in the ratio of, as far as the lines show."""
        low, high = np.sort(self.frequencies)
        for turns in range(1, _MOST_ORDER + 1):
            more = round(turns * high / low)
            if abs(turns * high - more * low) < _MATCH * lines.bin:
                return (turns, more) if self.frequencies[0] == low else (more, turns)
        return None

    def harmonics(self, size: float, tol: float) -> Float[np.ndarray, " 2"]:
        """How many harmonics of each frequency a drive of this `size` needs, to lose only `tol`."""
        seen = abs(self.orders[self.amplitudes > _SEEN * size])
        highest = np.array([_before_gap(orders) for orders in seen.T])
        return _MARGIN * highest * max(np.log(tol) / np.log(_SEEN), 1)

    def series(
        self, record: Record, harmonics: int, angles: int
    ) -> Float[np.ndarray, "drives*angles modes terms"]:
        """Project a record on the lines. The second frequency is that of the second angle."""
        m = np.arange(-harmonics, harmonics + 1)
        n = np.arange(angles // 2 + 1)
        first, second = self.frequencies
        is_clear = _is_clear(m, n, self.frequencies, record)
        drive = record.drive.reshape(len(record.ts), -1) * _window(len(record.ts))[:, None]
        amplitudes = np.zeros((len(m), len(n), drive.shape[1]), complex)
        rows, columns = np.nonzero(is_clear)
        frequencies = m[rows] * first + n[columns] * second
        blocks = min(len(rows) * len(record.ts) // _BLOCK + 1, len(rows))
        for some in np.array_split(np.arange(len(rows)), blocks):
            waves = np.exp(-2j * np.pi * np.outer(frequencies[some], record.ts))
            amplitudes[rows[some], columns[some]] = waves @ drive
        # First the series in time of each exp(inθ), and then that in θ.
        up = amplitudes[harmonics + 1 :].T
        down = amplitudes[:harmonics][::-1].T
        mean = cast(Array, amplitudes[harmonics, None].T)
        in_time = join(mean, (up + down) / np.sqrt(2), 1j * (up - down) / np.sqrt(2)).mT
        waves = np.sqrt(2) * in_time[..., 1:]
        both = join(in_time[..., :1].real, waves.real, -waves.imag)
        by_drive = both.reshape(*record.drive.shape[1:], len(m), angles)
        return as_rows(np.moveaxis(np.asarray(by_drive), -1, 1))

    def misfit(
        self, record: Record, series: Float[np.ndarray, "drives*angles modes terms"], angles: int
    ) -> float:
        """How far the middle half of a record is from such a series, over its swing."""
        count = len(record.ts)
        some = np.linspace(count // 4, 3 * count // 4, _COMPARED).astype(int)
        first, second = np.outer(self.frequencies, record.ts[some])
        in_time = by_angle(series, angles) @ time_table(first, series.shape[-1] // 2).T
        drive = np.einsum("dast,ta->tds", in_time, time_table(second, angles // 2))
        return float(np.linalg.norm(drive - record.drive[some]) / np.sqrt(_COMPARED) / record.swing)


def _before_gap(orders: Int[np.ndarray, " lines"]) -> int:
    """The highest order below the first wide gap. A line beyond that has matched by chance."""
    present = np.unique(np.append(orders, 1))
    return int(present[np.argmax(np.diff(present, append=np.inf) > _WIDEST_GAP)])


def _is_clear(
    m: Int[np.ndarray, " rows"],
    n: Int[np.ndarray, " columns"],
    frequencies: Float[np.ndarray, " 2"],
    record: Record,
) -> np.ndarray:
    """Which lines a record shows: those that it samples, and that no line of lower order covers."""
    at = abs(m[:, None] * frequencies[0] + n * frequencies[1])
    order = abs(m[:, None]) / m.max() + n / n.max()
    lobe = _LOBE / (record.ts[-1] - record.ts[0])
    cells = (at / lobe).astype(int)
    lowest = np.full(cells.max() + 2, np.inf)
    np.minimum.at(lowest, cells, order)
    # The cells on both sides hold whatever else lies within a lobe.
    beside = np.minimum(lowest[np.maximum(cells - 1, 0)], lowest[cells + 1])
    return (order <= np.minimum(lowest[cells], beside)) & (at < 1 / (2 * record.spacing) - lobe)
