"""The points of a curve of solutions, and its pseudo-arclength metric."""

import numpy as np
from jaxtyping import Bool, Complex, Float

from .._errors import require_x64
from ..coupling.angles import with_angles
from ..equations.resolution import Resolution
from ..equations.symmetry import Symmetries, find_symmetries
from ..equations.unknowns import DIRECTIONS, pack, unpack
from ..interface.field import AbstractField
from ..interface.layout import Layout, layout
from ..interface.links import delays, links_of
from ..interface.scales import rotation_unit
from ..parameters.ranges import range_of
from ..solutions.solution import Solution, transfer
from ..stability.roots import SearchRegion
from .point import TINY, Coordinates, Point, Setting

# The fields of `Unknowns` that hold the parameters, by axis.
_AXES = ("parameter", "second")
# To see what a parameter does to the model, it is moved by this share of its scale or size.
_PROBE = 0.01
# A slope is noise below this many times the point's error.
_NOISE_PER_ERROR = 30
# It is also noise below this, which serves where the point has no error estimate.
_LEAST_NOISE = 1e-6
# A state is incoherent if the drives that turn with z are below this share of the whole drive.
_INCOHERENT = 1e-6
# These leave an interval of 6e-8 of a step. The result is only a guess for Newton's method.
_BISECTIONS = 24

# A number for each parameter of a curve.
Axes = Float[np.ndarray, " parameters"]


class Geometry:
    """Lengths, tangents and interpolation on a curve. Nothing here solves an equation."""

    def __init__(self, setting: Setting, periodic: bool, one_sign: tuple[bool, ...] = ()):
        """`one_sign` says for each parameter whether the bounds keep it away from zero."""
        model = setting.model
        require_x64(model)
        self.setting = setting
        self.condition = setting.condition
        self.scales = np.array(setting.scales)
        positive = [range_of(model, path).positive for path in setting.paths]
        never_zero = np.logical_or(positive, one_sign or False)
        self._least_sizes = np.where(never_zero, TINY, np.minimum(self.scales / 4, 1.0))
        self.symmetries = self._shared_symmetries(periodic)
        # The change in the rotation that counts as a length of 1.
        self.rotation_unit = float(rotation_unit(model))
        self._layouts: dict[int, Layout] = {}
        # The latest answers of two slow methods, with the parameters that they were for.
        self._last_model: tuple[bytes, AbstractField] = (b"", model)
        self._last_delay_rates: tuple[bytes, Axes] = (b"", np.zeros(len(setting.paths)))

    def _shared_symmetries(self, periodic: bool) -> Symmetries:
        """The symmetries that hold both at the start and beside it.

        A symmetry that holds at one value of the parameter alone is no symmetry of the curve.
        """
        setting = self.setting
        start = np.array([float(setting.model.get(path)) for path in setting.paths])
        angle = self.condition.second_angle(1.0)
        here = find_symmetries(setting.model_at(*start), periodic, angle)
        beside = find_symmetries(setting.model_at(*(start + _PROBE * self.scales)), periodic, angle)
        return Symmetries(
            in_time=np.logical_and(here.in_time, beside.in_time),
            in_space=np.logical_and(here.in_space, beside.in_space),
            turning=np.asarray(here.turning),
            in_angle=None if here.in_angle is None else np.asarray(here.in_angle),
        )

    # The parameters.

    def values(self, point: Point) -> Axes:
        return point.values[: len(self.scales)]

    def size(self, value: float, axis: int = 0) -> float:
        """What a change in a parameter is relative to: its value, unless that can pass zero."""
        return max(abs(value), float(self._least_sizes[axis]))

    def sizes(self, point: Point) -> Axes:
        """The `size` of each parameter at a point."""
        return np.maximum(abs(self.values(point)), self._least_sizes)

    def change(self, a: Point, b: Point) -> float:
        """The largest relative change in a parameter from `a` to `b`."""
        return float((abs(self.values(b) - self.values(a)) / self.sizes(a)).max())

    def describe(self, point: Point, digits: int = 7) -> str:
        """The point's parameters as text, such as "eta0 = -0.7"."""
        named = zip(self.setting.paths, self.values(point), strict=True)
        return ", ".join(f"{path} = {value:.{digits}g}" for path, value in named)

    def delay_rates(self, point: Point) -> Axes:
        """For each parameter, the largest derivative of any delay with respect to it."""
        if not self.layout(point.resolution).delayed:
            return np.zeros(len(self.scales))
        key = point.values.tobytes()
        last_key, rates = self._last_delay_rates
        if last_key != key:
            values = self.values(point)
            changes = _PROBE * self.sizes(point)
            here = delays(links_of(self.setting.model_at(*values)))
            moved_models = [self.setting.model_at(*moved) for moved in values + np.diag(changes)]
            beside = [delays(links_of(model)) for model in moved_models]
            rates = np.abs(np.subtract(beside, here)).max(axis=1, initial=0) / changes
            self._last_delay_rates = (key, rates)
        return rates

    def slopes(self, point: Point) -> Axes:
        """Each parameter's share of the tangent, from −1 to 1. It is zero at a fold."""
        return point.parameter_rates[: len(self.scales)] / self.scales

    def slope(self, point: Point, axis: int = 0) -> float:
        return float(self.slopes(point)[axis])

    def slope_noise(self, point: Point) -> float:
        """The slope below which errors decide its sign, as they do towards an infinite period."""
        relative_size = min((self.sizes(point) / self.scales).min(), 1)
        return float(np.fmax(_NOISE_PER_ERROR * point.error, _LEAST_NOISE) * relative_size)

    # What shows events.

    def test_values(self, point: Point) -> Float[np.ndarray, " tests"]:
        """Everything that changes sign at events besides the exponents. The slopes come first."""
        slopes = self.slopes(point) if self.condition.watches_turns else np.ones(1)
        return np.append(slopes, self.condition.test_values(point))

    def region(self, point: Point) -> SearchRegion:
        """Which exponents matter along the curve."""
        return SearchRegion(shallow=True, critical=self.condition.critical_exponents(point))

    # Points and solutions.

    def layout(self, resolution: Resolution) -> Layout:
        if resolution.points not in self._layouts:
            self._layouts[resolution.points] = layout(self.setting.model, resolution.points)
        return self._layouts[resolution.points]

    def with_shorter_waves(self, point: Point) -> Point | None:
        """The point on a grid twice as fine, or None if that would hold no more waves."""
        if not self.layout(point.resolution).truncated:
            return None
        points = self.setting.model.domain.check_points(2 * point.resolution.points)
        return self.resized(point, point.resolution._replace(points=points))

    def series(
        self, x: Coordinates, resolution: Resolution
    ) -> Float[np.ndarray, "drives modes terms"]:
        """The drive's coefficients in a point's place or tangent."""
        return unpack(x).drive.reshape(resolution.series_shape(self.layout(resolution)))

    def model_of(self, point: Point) -> AbstractField:
        """The model at a point. It is slow to build and often asked for again, so it is kept."""
        key = point.values.tobytes()
        last_key, model = self._last_model
        if last_key != key:
            model = self.setting.model_at(*point.values)
            self._last_model = (key, model)
        return model

    def solution(self, point: Point) -> Solution:
        return Solution.of(
            model=self.model_of(point),
            series=self.series(point.x, point.resolution),
            period=point.period,
            resolution=point.resolution,
            pinned=self.setting.pinned,
            frame=self.setting.frame(unpack(point.x)),
        )

    def point(self, solution: Solution) -> Point:
        """A solution as a point, whose tangent is the direction of the last parameter."""
        values = [solution.model.get(path) for path in self.setting.paths]
        rotation, velocity, angle = solution.frame
        x = pack(
            drive=np.asarray(solution.series),
            log_period=np.log(solution.period),
            log_second_period=0.0 if angle is None else np.log(angle.period),
            rotation=0.0 if rotation is None else rotation,
            velocity=velocity if self.setting.moves else None,
            **dict(zip(_AXES, values, strict=False)),
        )
        tangent = self.along_parameter(x, axis=len(self.scales) - 1)
        return Point(x=x, tangent=tangent, resolution=solution.resolution)

    def along_parameter(self, x: Coordinates, sign: float = 1.0, axis: int = 0) -> Coordinates:
        """The unit vector, shaped like `x`, along which only one parameter changes."""
        change = {_AXES[axis]: np.copysign(self.scales[axis], sign)}
        return unpack(np.zeros_like(x))._replace(**change).pack()

    def resized(self, point: Point, resolution: Resolution) -> Point:
        """The point at another resolution, with its series padded or cut. Nothing is solved."""
        if point.resolution == resolution:
            return point
        old = self.layout(point.resolution)
        new = self.layout(resolution)

        def carry(series: np.ndarray) -> np.ndarray:
            return np.asarray(transfer(series, old, new, resolution.harmonics))

        def carry_vector(vector: Coordinates) -> Coordinates:
            drive = carry(self.series(vector, point.resolution))
            drive = with_angles(drive, point.resolution.angles, resolution.angles)
            return unpack(vector)._replace(drive=drive).pack()

        def carry_borders(borders: Complex[np.ndarray, "2 multiplicity size"]) -> np.ndarray:
            rows = borders.reshape(-1, old.size, 2 * point.resolution.harmonics + 1)
            carried = carry(np.real(rows)) + 1j * carry(np.imag(rows))
            return carried.reshape(*borders.shape[:2], -1)

        return point._replace(
            x=carry_vector(point.x),
            tangent=carry_vector(point.tangent),
            resolution=resolution,
            borders=None if point.borders is None else carry_borders(point.borders),
        )

    def like(self, point: Point, other: Point) -> Point:
        """The point at another's resolution, which on a homoclinic curve includes the period."""
        resized = self.resized(point, other.resolution)
        return self.condition.with_period(self, resized, other.period)

    def turning_part(self, point: Point) -> Bool[np.ndarray, " unknowns"]:
        """Which unknowns are coefficients of the drives that turn with z."""
        turns = np.repeat(np.any(self.symmetries.turning, axis=1), point.resolution.angles)
        shape = self.series(point.x, point.resolution).shape
        return pack(np.broadcast_to(turns[:, None, None], shape), log_period=0.0, parameter=0.0) > 0

    def angle_part(self, point: Point) -> Bool[np.ndarray, " unknowns"]:
        """Which unknowns are coefficients that vary with the second angle of a torus."""
        shape = self.series(point.x, point.resolution).shape
        varies = np.arange(shape[0]) % point.resolution.angles > 0
        return pack(np.broadcast_to(varies[:, None, None], shape), log_period=0, parameter=0) > 0

    def harmonic_numbers(self, point: Point) -> Float[np.ndarray, " unknowns"]:
        """Which harmonic each unknown belongs to. It is 0 for a mean, and for all but the drive."""
        numbers = np.arange(1, 2 * point.resolution.harmonics + 2) // 2
        return pack(np.resize(numbers, unpack(point.x).drive.size), log_period=0, parameter=0)

    def is_coherent(self, point: Point) -> bool:
        """Whether a turn of z changes the drive."""
        turning = np.linalg.norm(point.x[self.turning_part(point)])
        return bool(turning > _INCOHERENT * self.drive_scale(point.x))

    # The metric.

    def drive_scale(self, x: Coordinates) -> float:
        """The change in the drive that counts as a length of 1, near `x`."""
        return max(float(np.linalg.norm(unpack(x).drive)), self.setting.drive_floor)

    def velocity_scale(self, x: Coordinates) -> float:
        """The same for the velocity."""
        return max(float(np.linalg.norm(unpack(x).velocity)), self.setting.velocity_unit or 1.0)

    def weights(self, x: Coordinates) -> Coordinates:
        """The metric near `x`. A period that is not solved for does not count."""
        return pack(
            drive=np.full_like(unpack(x).drive, 1 / self.drive_scale(x)),
            log_period=float(self.symmetries.in_time),
            log_second_period=float(bool(self.symmetries.in_angle)),
            rotation=1 / self.rotation_unit,
            velocity=np.full(DIRECTIONS, 1 / self.velocity_scale(x)),
            frequency=1 / self.condition.frequency_unit(x),
            parameter=1 / self.scales[0],
            second=1 / self.scales[-1],
        )

    def length(self, vector: Coordinates, x: Coordinates) -> float:
        """The length of a vector in the metric near `x`."""
        return float(np.linalg.norm(self.weights(x) * vector))

    def distance(self, a: Point, b: Point) -> float:
        return self.length(self.like(b, a).x - a.x, a.x)

    # Guesses.

    def between(self, a: Point, b: Point, s: float) -> Point:
        """The cubic through two points with their tangents, at the fraction `s` of the way.

        With the chord c, and each tangent scaled to the chord's length, let the bends be
        d_a = t_a − c and d_b = t_b − c. Hermite's cubic is then

            x(s) = x_a + s c + s (1 − s) ((1 − s) d_a − s d_b).
        """
        resolution = Resolution._make(np.maximum(a.resolution, b.resolution).tolist())
        longer = max(a, b, key=lambda point: point.period)._replace(resolution=resolution)
        a = self.like(a, longer)
        b = self.like(b, longer)
        chord = b.x - a.x
        chord_length = self.length(chord, a.x)
        weighted_chord = self.weights(a.x) ** 2 * chord

        def bend(tangent: Coordinates) -> Coordinates:
            # Tangents point away from the start, so one may oppose the chord.
            return np.copysign(chord_length, tangent @ weighted_chord) * tangent - chord

        bend_a = bend(a.tangent)
        bend_b = bend(b.tangent)
        x = a.x + s * chord + s * (1 - s) * ((1 - s) * bend_a - s * bend_b)
        velocity = chord + (1 - s) * (1 - 3 * s) * bend_a - s * (2 - 3 * s) * bend_b
        return Point(
            x=x,
            tangent=velocity / self.length(velocity, x),
            resolution=resolution,
            error=np.fmax(a.error, b.error),
            borders=a.borders if s < 0.5 else b.borders,
        )

    def at_value(self, a: Point, b: Point, value: float, axis: int = 0) -> Point:
        """The place on that cubic where a parameter takes a value that lies between its ends'."""
        low = 0.0
        high = 1.0
        offset_at_a = a.values[axis] - value
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            offset = self.between(a, b, middle).values[axis] - value
            if offset * offset_at_a > 0:
                low = middle
            else:
                high = middle
        return self.between(a, b, low)

    def held_at(self, guess: Point, value: float, axis: int = 0) -> Point:
        """Set a guess to be corrected at a fixed value of one parameter."""
        tangent = self.along_parameter(guess.x, guess.parameter_rates[axis], axis)
        return guess.moved(**{_AXES[axis]: value})._replace(tangent=tangent)
