"""Reading a moving frame off a drive.

A pattern that moves never repeats, but the power in each of its waves does. So those powers show
whether it is a wave of constant shape, or after which lag it repeats. The shift over that lag, and
any turn of z, are then those that best lay the drive on its own past.
"""

import functools
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Array, Float
from scipy.interpolate import CubicSpline

from .._fourier import host_fit, host_sample
from ..coupling.modes import Modes, mode_angles, quarter_wave, translated, wave_of, wavevectors
from ..equations.status import PRIMES
from ..interface.field import AbstractField, forcing_period
from ..interface.frame import Frame, Pairs, drive_pairs
from ..parameters.parts import Scalar
from ..solutions.solution import Solution
from ..solutions.waves import sides_of
from .recurrence import NEAR, Record, Repeat

# The drives at some times.
Drives = Float[np.ndarray, "modes drives times"]

# Only this many of the strongest waves are compared,
_WAVES = 48
# at this many times.
_TIMES = 48
# The search for a shift has this many places in the shortest of those waves, and at most this many.
_PLACES_IN_A_WAVE = 12
_MOST_PLACES = 2**18
# A place that is within this share of the best one's gain is as good, as a symmetry makes it.
_AS_GOOD = 0.03
# These Gauss-Newton steps polish it. They leave out directions with less than this share of effect.
_POLISHING_STEPS = 6
_NO_EFFECT = 1e-3
# A drive is a pattern if its waves have this share of its size.
_PATTERN = 1e-4
# The powers can repeat before the drive does, as when a mirror image comes between.
_MULTIPLES = (1, 2, 3, 4)
# A pattern wobbles a little as it passes the points of a grid, so this mismatch is negligible.
_WOBBLE = 2e-3
# Powers that swing by less than this share of their size may show that wobble alone. They do if
# they repeat after a shift that is this close to whole cells.
_FAINT_SWING = 0.02
_WHOLE_CELLS = 0.01
# A solution repeats after a shift if its mismatch is below this share of its oscillation.
_SAME = 1e-4


class Move(NamedTuple):
    """A shift, in fractions of the domain's sides, with a turn of z."""

    way: Float[np.ndarray, " dim"]
    angle: float

    def times(self, factor: float) -> "Move":
        return Move(way=factor * self.way, angle=factor * self.angle)

    def plus(self, other: "Move") -> "Move":
        return Move(way=self.way + other.way, angle=self.angle + other.angle)


class _Basis(NamedTuple):
    """What it takes to move some drives."""

    modes: Modes
    pairs: Pairs

    def moved(self, drives: Drives, move: Move, ts: Float[np.ndarray, " times"] | float) -> Drives:
        """The drives after `move` has been made `ts` times."""
        turned = self.pairs.turned(drives.swapaxes(0, 1), move.angle * ts).swapaxes(0, 1)
        return translated(turned, self.modes, np.multiply.outer(move.way, np.atleast_1d(ts)))

    def _generators(self, drives: Drives) -> Float[np.ndarray, "moves size"]:
        """How the drives change with each part of a move."""
        angles = mode_angles(self.modes, np.eye(len(self.modes[0]))).T
        turned = np.einsum("de,set->sdt", self.pairs.generator(drives.shape[1]), drives)
        changes = [-angle[:, None, None] * quarter_wave(drives) for angle in angles]
        return np.reshape([*changes, turned], (len(angles) + 1, -1))

    def polished(self, before: Drives, now: Drives, move: Move) -> Move:
        """The move near `move` that best takes `before` to `now`."""
        for _ in range(_POLISHING_STEPS):
            moved = self.moved(before, move, 1.0)
            step = np.linalg.lstsq(self._generators(moved).T, np.ravel(now - moved), _NO_EFFECT)[0]
            move = move.plus(Move(way=step[:-1], angle=step[-1]))
        return move

    def _overlaps(self, before: Drives, now: Drives, side: int) -> Float[np.ndarray, " places"]:
        """The inner product of `now` with `before`, for each shift on a grid of `side` a side."""
        k = wavevectors(self.modes, len(self.modes[0]))
        waves = wave_of(len(now))
        along = np.bincount(waves, np.sum(now * before, axis=(1, 2)))
        across = np.bincount(waves, np.sum(now * quarter_wave(before), axis=(1, 2)))
        spectrum = np.zeros((side,) * k.shape[1], complex)
        np.add.at(spectrum, tuple((k % side).T), along + 1j * across)
        return np.fft.ifftn(spectrum, norm="forward").real.ravel()

    def best_move(self, before: Drives, now: Drives) -> Move:
        """The move that best takes `before` to `now`. Of several, it is the shortest."""
        dim = len(self.modes[0])
        side = min(_PLACES_IN_A_WAVE * abs(np.array(self.modes)).max(), _MOST_PLACES ** (1 / dim))
        side = int(side)
        generator = self.pairs.generator(before.shape[1])
        orders = abs(generator).sum(axis=1)[:, None]
        # Turning by φ gives the drives of order 1 the overlap cos φ · along + sin φ · across.
        fixed = self._overlaps(before * (orders == 0), now, side)
        along = self._overlaps(before * (orders == 1), now, side)
        across = self._overlaps(generator @ before * (orders == 1), now, side)
        overlaps = fixed + np.hypot(along, across)
        good = np.flatnonzero(overlaps >= overlaps.max() - _AS_GOOD * np.ptp(overlaps))
        ways = np.fft.fftfreq(side)[np.array(np.unravel_index(good, (side,) * dim))].T
        best = np.argmin(np.linalg.norm(ways, axis=1))
        angle = float(np.arctan2(across[good[best]], along[good[best]]))
        return self.polished(before, now, Move(way=ways[best], angle=angle))


def _strongest_waves(drives: Drives, modes: Modes) -> tuple[Drives, Modes]:
    """The same drives in a basis of their strongest waves alone."""
    powers = np.bincount(wave_of(len(drives)), np.sum(drives**2, axis=(1, 2)))[1:]
    kept = np.sort(np.argsort(-powers)[:_WAVES])
    rows = np.append(0, np.add.outer(2 * kept, [1, 2]))
    return drives[rows], tuple(modes[number] for number in kept)


def _powers(drives: Drives, pairs: Pairs) -> Float[np.ndarray, "times drives waves"]:
    """Numbers that no shift or turn changes: the power of each drive in each wave.

    A pair of drives that turns has the sum of their powers, and what its waves ±k differ by.
    """
    products = drives**2
    for real, imag, _ in zip(*pairs, strict=True):
        products[:, real] += products[:, imag]
        products[:, imag] = 2 * drives[:, real] * quarter_wave(drives[:, imag])
    return np.concatenate([products[:1], products[1::2] + products[2::2]]).T


class Drifting(NamedTuple):
    """A lag after which a drive nearly repeats, but for a move."""

    repeat: Repeat
    # The move in each unit of time.
    speed: Move

    @property
    def way(self) -> Float[np.ndarray, " dim"]:
        return self.speed.way * self.repeat.period


class Motion:
    """How the pattern in a record moves.

    Attributes:
        powers: The record of what no move changes.
    """

    def __init__(self, model: AbstractField, modes: Modes, record: Record):
        self._model = model
        self._modes = modes
        self._record = record
        pairs = drive_pairs(model)
        self._drives, strongest = _strongest_waves(record.drive.transpose(2, 1, 0), modes)
        self._basis = _Basis(strongest, pairs)
        self.powers = Record(record.ts, _powers(self._drives, pairs), negligible=_WOBBLE)

    @classmethod
    def of(cls, model: AbstractField, modes: Modes, record: Record) -> "Motion | None":
        """It is None unless the record ends with a pattern."""
        late = record.drive[-len(record.late) :]
        is_pattern = np.linalg.norm(late[..., 1:]) > _PATTERN * np.linalg.norm(late)
        return cls(model, modes, record) if modes and is_pattern else None

    @functools.cached_property
    def _rough_speed(self) -> Move:
        """The mean move from one sample to the next, in each unit of time."""
        late = self._drives[..., -len(self._record.late) :]
        none = Move(way=np.zeros(self._model.domain.dim), angle=0.0)
        move = self._basis.polished(late[..., :-1], late[..., 1:], none)
        return move.times(1 / self._record.spacing)

    @functools.cached_property
    def _spline(self) -> CubicSpline:
        """The drives in the rough frame, where they change slowly enough to be interpolated."""
        ts = self._record.ts
        return CubicSpline(ts, self._basis.moved(self._drives, self._rough_speed, -ts), axis=-1)

    def _after(self, lag: float) -> Drifting:
        """The speed that best takes the drive to what it is a `lag` later."""
        end = self._record.ts[-1]
        ts = np.linspace(max(end - lag, self._record.ts[0] + lag), end, _TIMES)
        before = self._spline(ts - lag)
        now = self._spline(ts)
        move = self._basis.best_move(before, now)
        missed = np.linalg.norm(now - self._basis.moved(before, move, 1.0))
        in_frame = self._basis.moved(now, move, -ts / lag)
        swing = np.linalg.norm(in_frame - in_frame.mean(axis=-1, keepdims=True))
        repeat = Repeat(period=lag, mismatch=float(missed / (swing or 1.0)))
        return Drifting(repeat=repeat, speed=self._rough_speed.plus(move.times(1 / lag)))

    def mean_speed(self) -> Move:
        """The speed of the frame in which the pattern changes least."""
        return self._after(len(self._record.late) * self._record.spacing / 2).speed

    def drifting(self, forcing_period: float | None, patient: bool) -> Drifting | None:
        """The least lag after which the drive repeats with a move. The arguments are a repeat's."""
        repeat = self.powers.repeat(forcing_period, patient)
        if repeat is None:
            return None
        longest = (self._record.ts[-1] - self._record.ts[0]) / 2
        for lag in repeat.period * np.array(_MULTIPLES):
            found = self._after(lag) if lag < longest else None
            if found is not None and found.repeat.mismatch < NEAR:
                return found
        return None

    def is_wave(self, points: int) -> bool:
        """Whether the pattern keeps its shape, but for its wobble on a grid of `points` a side."""
        if self.powers.is_steady():
            return True
        repeat = self.powers.repeat(None, patient=False) if self.is_nearly_wave() else None
        if repeat is None:
            return False
        cells = points * self._after(repeat.period).way
        return bool(np.rint(cells).any() and abs(cells - np.rint(cells)).max() < _WHOLE_CELLS)

    def is_nearly_wave(self) -> bool:
        return self.powers.swing < _FAINT_SWING * self.powers.size

    def in_frame(self, speed: Move) -> tuple[Record, Frame]:
        """The whole record in the frame that has this speed, and that frame."""
        ts = self._record.ts
        drives = self._record.drive.transpose(2, 1, 0)
        # The pattern stays where it is at the end, so that a simulation can be compared with it.
        moved = self._basis._replace(modes=self._modes).moved(drives, speed, ts[-1] - ts)
        velocity = speed.way * np.asarray(sides_of(self._model))
        frame = Frame(rotation=cast(Scalar, speed.angle), velocity=cast(Array, velocity))
        return Record(ts, moved.transpose(2, 1, 0)), frame


def with_least_period(orbit: Solution) -> Solution:
    """A guess at a drifting orbit with a shorter period, if a further move gives it one.

    Otherwise it is the orbit itself. Bumps that alternate, for one, repeat after half of their
    period with a shift by half of the ring.
    """
    model = orbit.model
    series = np.asarray(orbit.series)
    basis = _Basis(orbit.layout.modes, drive_pairs(model))
    for prime in PRIMES.tolist():
        if forcing_period(model) is not None and orbit.cycles % prime:
            continue
        samples = 4 * orbit.resolution.harmonics
        drives = host_sample(series, prime * samples).swapaxes(0, 1)
        strongest, modes = _strongest_waves(drives, basis.modes)
        later = np.roll(strongest, -samples, axis=-1)
        few = basis._replace(modes=modes)
        move = few.best_move(strongest, later)
        swing = np.linalg.norm(strongest - strongest.mean(axis=-1, keepdims=True))
        if np.linalg.norm(later - few.moved(strongest, move, 1.0)) > _SAME * swing:
            continue
        cycle = basis.moved(drives[..., :samples], move, -np.arange(samples) / samples)
        period = float(orbit.period) / prime
        rotation, velocity, _ = orbit.frame
        frame = orbit.frame.like(
            rotation=(rotation or 0.0) + move.angle / period,
            velocity=np.asarray(velocity) + move.way * np.asarray(sides_of(model)) / period,
        )
        shorter = host_fit(cycle.swapaxes(0, 1), orbit.resolution.harmonics)
        return with_least_period(orbit.but(shorter, period, frame))
    return orbit
