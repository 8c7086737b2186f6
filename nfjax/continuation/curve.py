"""The curve of solutions in one parameter: its points, its metric and its corrector."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Complex, Float

from .._errors import ConvergenceError
from ..models.field import AbstractField
from ..models.parameters import set_paths
from ..models.sites import layout
from ..solutions.accuracy import Errors, defects, weigh
from ..solutions.grid import Grid, Resolution
from ..solutions.newton import Problem, Root, newton
from ..solutions.refine import next_resolution
from ..solutions.solution import assemble, transfer
from ..solutions.solve import explain
from ..solutions.system import Line, symmetries

# The drive's coefficients, then the logarithm of the period, then the parameter.
Vector = Float[np.ndarray, " size+2"]

# Refinement along a branch stops here, because every further point would take minutes.
MAX_POINTS = 2**15


class Point(NamedTuple):
    """A solution on the curve."""

    x: Vector
    # Of unit length, in the direction of travel.
    tangent: Vector
    resolution: Resolution
    error: float = np.nan
    # The bordered Jacobian's determinant, which changes sign at a branch point.
    det_sign: float = 1.0
    det_log: float = 0.0
    # The length of the step to try next.
    step: float = 0.0
    # The logarithms of the multipliers near or beyond the unit circle, largest first.
    logs: Complex[np.ndarray, " roots"] | None = None
    certain: bool = False

    @property
    def parameter(self) -> float:
        return float(self.x[-1])

    @property
    def period(self) -> float:
        return float(np.exp(self.x[-2])) if self.resolution.steps else np.nan

    @property
    def n_unstable(self) -> int:
        return -1 if self.logs is None else int(np.sum(np.real(self.logs) > 0))

    def reversed(self) -> "Point":
        return self._replace(tangent=-self.tangent, det_sign=-self.det_sign)


class Setting(NamedTuple):
    """What stays the same along a curve."""

    model: AbstractField
    path: str
    pinned: tuple[str, ...]
    tol: float
    # The changes in the parameter, and at least in the drive, that count as a length of 1.
    parameter_scale: float
    drive_floor: float
    # For a forced orbit, the number of forcing periods in its own.
    cycles: float


class Curve:
    """Pseudo-arclength geometry. The parameter is data to the kernels, so none recompiles it."""

    def __init__(self, setting: Setting, periodic: bool):
        self.setting = setting
        model, path = setting.model, setting.path
        zeros = jax.tree.map(lambda x: np.zeros(x.shape) if eqx.is_inexact_array(x) else x, model)
        direction = set_paths(zeros, {path: np.array(setting.parameter_scale)}, check=False)
        self._line = jax.device_put(Line(self.model_at(0.0), direction))
        # A symmetry that holds at one value of the parameter alone is none of the branch.
        value = float(model.get(path))
        probes = (self.model_at(p) for p in (value, value + 0.01 * setting.parameter_scale))
        self.symmetric = np.all([symmetries(probe, periodic) for probe in probes], axis=0)
        self._layouts: dict[int, Any] = {}
        self._grids: dict[Resolution, Grid] = {}

    def model_at(self, value: float) -> AbstractField:
        change = {self.setting.path: jax.device_put(np.array(value, float))}
        return set_paths(self.setting.model, change, check=False)

    def layout(self, resolution: Resolution) -> Any:
        if resolution.points not in self._layouts:
            self._layouts[resolution.points] = layout(self.setting.model, resolution.points)
        return self._layouts[resolution.points]

    def series(self, x: Vector, resolution: Resolution) -> Float[np.ndarray, "drives modes terms"]:
        return x[:-2].reshape(self.layout(resolution).drives, -1, 2 * resolution.harmonics + 1)

    def solution(self, point: Point) -> Any:
        model, series = self.model_at(point.parameter), self.series(point.x, point.resolution)
        return assemble(model, series, point.period, point.resolution, self.setting.pinned)

    def point(self, solution: Any) -> Point:
        """A solution as a point, with the parameter's own direction for a tangent."""
        extras = [np.log(solution._period), solution.model.get(self.setting.path)]
        x = np.append(solution.coefficients, np.array(extras))
        return Point(x, self.along_parameter(x), solution._resolution)

    def along_parameter(self, x: Vector, sign: float = 1.0) -> Vector:
        return np.append(np.zeros(len(x) - 1), np.copysign(self.setting.parameter_scale, sign))

    def resized(self, point: Point, resolution: Resolution) -> Point:
        if point.resolution == resolution:
            return point
        old, new = self.layout(point.resolution), self.layout(resolution)
        x, tangent = (
            np.append(
                transfer(self.series(v, point.resolution), old, new, resolution.harmonics), v[-2:]
            )
            for v in (point.x, point.tangent)
        )
        return point._replace(x=x, tangent=tangent, resolution=resolution)

    def drive_scale(self, x: Vector) -> float:
        return max(float(np.linalg.norm(x[:-2])), self.setting.drive_floor)

    def weights(self, x: Vector) -> Vector:
        """The metric near `x`. A period that is not solved for does not count."""
        weights = np.full(len(x), 1 / self.drive_scale(x))
        weights[-2:] = self.symmetric[0], 1 / self.setting.parameter_scale
        return weights

    def length(self, vector: Vector, x: Vector) -> float:
        return float(np.linalg.norm(self.weights(x) * vector))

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
        return Point(x, slope / self.length(slope, x), resolution, np.fmax(a.error, b.error))

    def at_value(self, a: Point, b: Point, value: float) -> Point:
        """The place on that cubic where the parameter takes a value that lies between the two."""
        low, high = 0.0, 1.0
        for _ in range(24):
            middle = (low + high) / 2
            short = (self.between(a, b, middle).parameter - value) * (a.parameter - value) > 0
            low, high = (middle, high) if short else (low, middle)
        return self.between(a, b, low)

    def _grid(self, resolution: Resolution) -> Grid:
        if resolution not in self._grids:
            self._grids[resolution] = Grid.of(
                self.setting.model, resolution.points, resolution.steps
            )
        return self._grids[resolution]

    def _newton(
        self, guess: Point, max_jacobians: int, step_tol: float = 1e-9
    ) -> tuple[Point, Root]:
        weights, translations = self.weights(guess.x), len(self.symmetric) - 1
        y, normal = (
            np.concatenate([v[:-1], np.zeros(translations), v[-1:]])
            for v in (weights * guess.x, weights * guess.tangent)
        )
        scale, setting = self.drive_scale(guess.x), self.setting
        numbers: Any = map(np.array, (normal @ y, scale, setting.cycles, max_jacobians, step_tol))
        problem = Problem(self._line, self.symmetric, y, normal, *numbers)  # pyright: ignore
        root = newton(problem, self._grid(guess.resolution))
        if not np.asarray(root.converged):
            raise ConvergenceError(explain(root))
        size, units = len(guess.x) - 2, np.append(1 / weights[:-2], [1, setting.parameter_scale])
        x, tangent = (
            units * np.append(v[: size + 1], v[-1]) for v in map(np.asarray, (root.y, root.tangent))
        )
        x[-2] = np.log(np.asarray(root.period))
        if not guess.tangent[:-1].any():
            # The parameter was held fixed, so keep rounding from moving it.
            x[-1] = guess.x[-1]
        lu, pivots = map(np.asarray, root.factors)
        flips = np.sum(np.diagonal(lu) < 0) + np.sum(pivots != np.arange(len(pivots)))
        det = (-1.0) ** flips, np.log(np.abs(np.diagonal(lu)) + 1e-300).sum()
        tangent /= self.length(tangent, x)
        return Point(x, tangent, guess.resolution, guess.error, *det), root

    def _errors(self, point: Point, root: Root, scale: float) -> Errors:
        """How far the point is from the true curve. `scale` is that of the drive in `root`."""
        series, grid = self.series(point.x, point.resolution), self._grid(point.resolution)
        found = defects(self.model_at(point.parameter), grid, series, root.period)
        relative = np.ones(len(self.symmetric) + 1)
        relative[-1] = 1 / max(abs(point.parameter) / self.setting.parameter_scale, 1)
        return jax.device_get(weigh(found, root, series, np.array(scale), relative))

    def correct(self, guess: Point, *, exact: bool = False, max_jacobians: int = 6) -> Point:
        """The solution in the plane through `guess` that is normal to its tangent.

        The new tangent comes from the last Jacobian formed. `exact` forms one at the solution.
        """
        point, _ = self._newton(guess, max_jacobians)
        return self._newton(point._replace(tangent=guess.tangent), 2)[0] if exact else point

    def settle(
        self,
        guess: Point,
        *,
        max_jacobians: int = 6,
        trust: float = np.inf,
        tol: float | None = None,
    ) -> Point:
        """`correct`, refining until the distance from the true curve is below the tolerance.

        A solution further than `trust` from the guess comes back unrefined, to be rejected.
        """
        pinned, tol = self.setting.pinned, tol or self.setting.tol
        fixed = len(pinned) == (len(Resolution._fields) if guess.resolution.steps else 1)
        most = max(MAX_POINTS ** (1 / self.setting.model.domain.dim), guess.resolution.points)
        for _ in range(12):
            point, root = self._newton(guess, max_jacobians, min(tol / 10, 1e-6))
            if fixed or self.length(point.x - guess.x, guess.x) > trust:
                return point._replace(error=np.nan)
            errors = self._errors(point, root, self.drive_scale(guess.x))
            point = point._replace(error=float(errors.total()))
            if errors.total(pinned) <= tol:
                return point
            try:
                finer = next_resolution(self.solution(point), errors, tol)
            except ConvergenceError as error:
                raise OutOfReach(str(error)) from None
            if finer.points > most:
                break
            guess, trust = self.resized(point._replace(tangent=guess.tangent), finer), np.inf
        raise OutOfReach(
            f"tol = {tol:g} is out of reach with {guess.resolution}, the most that a branch "
            "refines to. Raise tol, or pin `points`."
        )


class OutOfReach(ConvergenceError):
    """The tolerance cannot be met, and a shorter step would not help."""
