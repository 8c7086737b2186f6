"""The points of a curve of solutions, and its pseudo-arclength metric."""

import numpy as np
from jaxtyping import Bool, Float

from .._errors import require_x64
from ..equations.grid import Resolution
from ..equations.symmetry import Symmetries, find_symmetries
from ..equations.unknowns import pack, unpack
from ..interface.field import AbstractField
from ..interface.layout import Layout, layout
from ..interface.links import delays, links_of
from ..interface.scales import rotation_unit
from ..parameters.ranges import range_of
from ..solutions.solution import Solution, transfer
from ..stability.roots import SearchRegion
from .point import Coordinates, Point, Setting

_AXES = ("parameter", "second")

# A number for each parameter of a curve.
Axes = Float[np.ndarray, " parameters"]


class Geometry:
    """Lengths, tangents and interpolation on a curve. Nothing here solves an equation."""

    def __init__(self, setting: Setting, periodic: bool, one_sign: tuple[bool, ...] = ()):
        """`one_sign` says for each parameter whether the bounds keep it away from zero."""
        self.setting, model, paths = setting, setting.model, setting.paths
        require_x64(model)
        second = [] if setting.locus is None else [setting.locus.scale]
        self.scales = np.array([setting.parameter_scale, *second])
        signed = [range_of(model, path).positive for path in paths]
        signed = np.logical_or(signed, one_sign or False)
        self._smallest = np.where(signed, 1e-300, np.minimum(self.scales / 4, 1.0))
        # A symmetry that holds at one value of the parameter alone is none of the branch.
        self._start = np.array([float(model.get(path)) for path in paths])
        probes = (setting.model_at(*self._start + share * self.scales) for share in (0, 0.01))
        here, there = (find_symmetries(probe, periodic) for probe in probes)
        shared = map(np.logical_and, here[:2], there[:2])
        self.symmetries = Symmetries(*shared, turning=np.asarray(here.turning))
        # The change in the rotation that counts as a length of 1.
        self.rate = float(rotation_unit(model))
        self._layouts: dict[int, Layout] = {}
        self._last_model: tuple[bytes, AbstractField] = b"", model
        self._last_rates: tuple[bytes, Axes] = b"", np.zeros(len(paths))

    def size(self, value: float, axis: int = 0) -> float:
        """What a change in a parameter is relative to: its value, unless that can pass zero."""
        return max(abs(value), float(self._smallest[axis]))

    def values(self, point: Point) -> Axes:
        return point.values[: len(self.scales)]

    def sizes(self, point: Point) -> Axes:
        return np.maximum(abs(self.values(point)), self._smallest)

    def change(self, a: Point, b: Point) -> float:
        """The largest relative change in a parameter."""
        return float((abs(self.values(b) - self.values(a)) / self.sizes(a)).max())

    def describe(self, point: Point, digits: int = 7) -> str:
        named = zip(self.setting.paths, self.values(point), strict=True)
        return ", ".join(f"{path} = {value:.{digits}g}" for path, value in named)

    def delay_rates(self, point: Point) -> Axes:
        """How fast the delay that changes most does so with each parameter, at this point."""
        key = point.values.tobytes()
        if self._last_rates[0] != key:
            changes = 0.01 * self.sizes(point)
            places = [self.values(point), *self.values(point) + np.diag(changes)]
            here, *there = (delays(links_of(self.setting.model_at(*p))) for p in places)
            rates = np.abs(np.subtract(there, here)).max(axis=1, initial=0) / changes
            self._last_rates = key, rates
        return self._last_rates[1]

    def slopes(self, point: Point) -> Axes:
        """Each parameter's share of the tangent."""
        return point.headings[: len(self.scales)] / self.scales

    def slope(self, point: Point, axis: int = 0) -> float:
        return float(self.slopes(point)[axis])

    def slope_noise(self, point: Point) -> float:
        """Below this, as towards an infinite period, errors decide the sign of the slope."""
        share = min((self.sizes(point) / self.scales).min(), 1)
        return float(np.fmax(30 * point.error, 1e-6) * share)

    def watched(self, point: Point) -> Float[np.ndarray, " signs"]:
        """What changes sign at events, besides the exponents."""
        return self.slopes(point)

    def region(self, point: Point) -> SearchRegion:
        """Which exponents matter along the curve."""
        return SearchRegion(shallow=True)

    def pace(self, x: Coordinates) -> float:
        """The change in the frequency that counts as a length of 1."""
        return 1.0

    def layout(self, resolution: Resolution) -> Layout:
        if resolution.points not in self._layouts:
            self._layouts[resolution.points] = layout(self.setting.model, resolution.points)
        return self._layouts[resolution.points]

    def series(
        self, x: Coordinates, resolution: Resolution
    ) -> Float[np.ndarray, "drives modes terms"]:
        return unpack(x).drive.reshape(
            self.layout(resolution).drives, -1, 2 * resolution.harmonics + 1
        )

    def model_of(self, point: Point) -> AbstractField:
        """The last one is kept: it is asked for several times in a row, and is slow to build."""
        last, key = self._last_model, point.values.tobytes()
        if last[0] != key:
            self._last_model = last = key, self.setting.model_at(*point.values)
        return last[1]

    def solution(self, point: Point) -> Solution:
        model, series = self.model_of(point), self.series(point.x, point.resolution)
        return Solution.of(
            model, series, point.period, point.resolution, self.setting.pinned, point.rotation
        )

    def point(self, solution: Solution) -> Point:
        """A solution as a point, with the last parameter's own direction for a tangent."""
        first, second, *_ = *map(solution.model.get, self.setting.paths), 0.0
        rotation = 0.0 if solution.rotation is None else solution.rotation
        series, log_period = np.asarray(solution.series), np.log(solution.period)
        x = pack(series, log_period, first, rotation=rotation, second=second)
        return Point(x, self.along_parameter(x, axis=len(self.scales) - 1), solution.resolution)

    def along_parameter(self, x: Coordinates, sign: float = 1.0, axis: int = 0) -> Coordinates:
        change = {_AXES[axis]: np.copysign(self.scales[axis], sign)}
        return unpack(np.zeros_like(x))._replace(**change).pack()

    def resized(self, point: Point, resolution: Resolution) -> Point:
        if point.resolution == resolution:
            return point
        old, new = self.layout(point.resolution), self.layout(resolution)

        def carried(vector: Coordinates) -> Coordinates:
            series = transfer(self.series(vector, point.resolution), old, new, resolution.harmonics)
            return unpack(vector)._replace(drive=np.asarray(series)).pack()

        return point._replace(
            x=carried(point.x), tangent=carried(point.tangent), resolution=resolution
        )

    def turning_part(self, point: Point) -> Bool[np.ndarray, " unknowns"]:
        """The coefficients of the drives that turn with z."""
        rows = np.any(self.symmetries.turning, axis=1)[:, None, None]
        return pack(rows + 0 * self.series(point.x, point.resolution), 0, 0) > 0

    def harmonic_numbers(self, point: Point) -> Float[np.ndarray, " unknowns"]:
        """Which harmonic each unknown belongs to. It is 0 for a mean, and for all but the drive."""
        numbers = np.arange(1, 2 * point.resolution.harmonics + 2) // 2
        return pack(np.resize(numbers, unpack(point.x).drive.size), 0, 0)

    def is_coherent(self, point: Point) -> bool:
        """Whether a turn of z changes the drive."""
        turning = np.linalg.norm(point.x[self.turning_part(point)])
        return bool(turning > 1e-6 * self.drive_scale(point.x))

    def drive_scale(self, x: Coordinates) -> float:
        return max(float(np.linalg.norm(unpack(x).drive)), self.setting.drive_floor)

    def weights(self, x: Coordinates) -> Coordinates:
        """The metric near `x`. A period that is not solved for does not count."""
        drive = np.full_like(unpack(x).drive, 1 / self.drive_scale(x))
        first, second = 1 / self.scales[[0, -1]]
        rates = {"rotation": 1 / self.rate, "frequency": 1 / self.pace(x)}
        return pack(drive, float(self.symmetries.in_time), first, None, second=second, **rates)

    def length(self, vector: Coordinates, x: Coordinates) -> float:
        return float(np.linalg.norm(self.weights(x) * vector))

    def distance(self, a: Point, b: Point) -> float:
        return self.length(self.resized(b, a.resolution).x - a.x, a.x)

    def between(self, a: Point, b: Point, s: float) -> Point:
        """The cubic through two points with their tangents, at the fraction `s` of the way."""
        resolution = Resolution(*np.maximum(a.resolution, b.resolution).tolist())
        a, b = self.resized(a, resolution), self.resized(b, resolution)
        chord, weights = b.x - a.x, self.weights(a.x)
        bends = [
            np.copysign(self.length(chord, a.x), t @ (weights**2 * chord)) * t - chord
            for t in (a.tangent, b.tangent)
        ]
        x = a.x + s * chord + s * (1 - s) * ((1 - s) * bends[0] - s * bends[1])
        slope = chord + (1 - s) * (1 - 3 * s) * bends[0] - s * (2 - 3 * s) * bends[1]
        error, borders = np.fmax(a.error, b.error), (a if s < 0.5 else b).borders
        return Point(x, slope / self.length(slope, x), resolution, error, borders=borders)

    def at_value(self, a: Point, b: Point, value: float, axis: int = 0) -> Point:
        """The place on that cubic where the parameter takes a value that lies between the two."""
        low, high = 0.0, 1.0
        for _ in range(24):
            middle = (low + high) / 2
            short = (self.between(a, b, middle).values[axis] - value) * (a.values[axis] - value) > 0
            low, high = (middle, high) if short else (low, middle)
        return self.between(a, b, low)

    def held_at(self, guess: Point, value: float, axis: int = 0) -> Point:
        """`guess`, set to be corrected at a fixed value of one parameter."""
        tangent = self.along_parameter(guess.x, guess.headings[axis], axis)
        return guess.moved(**{_AXES[axis]: value})._replace(tangent=tangent)
