"""The corrector, which brings a guess onto a curve of solutions."""

from typing import cast

import numpy as np

from .._errors import ConvergenceError, SizeLimitError
from ..equations.accuracy import Defects, Errors, Lost, defects, weigh
from ..equations.detail import find_detail
from ..equations.grid import Grid, Resolution
from ..equations.krylov import KrylovInverse
from ..equations.line import Line, along
from ..equations.local import Series
from ..equations.newton import Root, newton, tangent_at, unfolding_rates
from ..equations.status import Status
from ..equations.symmetry import find_symmetries
from ..equations.system import Problem
from ..equations.unknowns import unpack
from ..interface.frame import in_frame
from ..solutions.refine import misses_tol, next_resolution
from .geometry import Geometry
from .point import Point, Setting
from .synchrony import is_uniform, synchronised

# Refinement along a branch stops here, because every further point would take minutes.
MAX_POINTS = 2**15
# Defects below this share of the drive's scale can be rounding alone.
_ROUNDING = 1e-12
# Equations that magnify a defect by more than this are nearly singular.
_MAGNIFIED = 1e4
# What a computation on a sound model can end in. Any other error is bad input or a bug.
FAILURES = (ConvergenceError, SizeLimitError, np.linalg.LinAlgError)


class Curve(Geometry):
    """The parameter is data to the kernels, so no value of it compiles them again."""

    def __init__(self, setting: Setting, periodic: bool, one_sign: tuple[bool, ...] = ()):
        super().__init__(setting, periodic, one_sign)
        axes = zip(setting.paths, self.scales, strict=True)
        self._line = Line(setting.model_at(0.0, 0.0), *(along(setting.model, *x) for x in axes))
        self._grids: dict[Resolution, Grid] = {}
        # The most that sampling has lost at a point where that put the setting's tol out of reach.
        self.lost = Lost()

    def grid(self, resolution: Resolution) -> Grid:
        if resolution not in self._grids:
            self._grids[resolution] = Grid.of(self.setting.model, resolution)
        return self._grids[resolution]

    def problem(self, guess: Point, max_jacobians: int = 6, step_tol: float = 1e-9) -> Problem:
        """The solution in the plane through `guess` that is normal to its tangent."""
        weights, unfoldings = self.weights(guess.x), np.zeros(len(self.symmetries.in_space))
        y, normal = (
            unpack(weights * v)._replace(unfoldings=unfoldings).pack()
            for v in (guess.x, guess.tangent)
        )
        units = self.drive_scale(guess.x), self.rate, self.setting.cycles
        numbers = map(np.array, (normal @ y, *units, max_jacobians, step_tol))
        return Problem(self._line, self.symmetries, y, normal, *numbers)  # pyright: ignore

    def _newton(
        self, guess: Point, max_jacobians: int, step_tol: float = 1e-9
    ) -> tuple[Point, Root]:
        problem, weights = self.problem(guess, max_jacobians, step_tol), self.weights(guess.x)
        root = newton(problem, self.grid(guess.resolution))
        if not np.asarray(root.converged):
            raise (Unfolded if int(root.status) == Status.UNFOLDED else ConvergenceError)(
                root.explain()
            )
        found, rate = (
            unpack(np.asarray(v), len(self.symmetries.in_space))._replace(unfoldings=np.zeros(0))
            for v in (root.y, tangent_at(root))
        )
        if not np.isfinite(rate.parameter):
            raise ConvergenceError(Status.STALLED.explain(float(root.residual)))
        x, tangent = (v.pack() / np.where(weights, weights, 1) for v in (found, rate))
        # If a parameter was held fixed, keep rounding from moving it.
        x = np.where((guess.tangent != 0) & (np.count_nonzero(guess.tangent) == 1), guess.x, x)
        rotation = 0.0 if root.rotation is None else np.asarray(root.rotation)
        x = unpack(x)._replace(log_period=np.log(np.asarray(root.period)), rotation=rotation).pack()
        point = Point(x, tangent / self.length(tangent, x), guess.resolution, guess.error)
        return self._completed(synchronised(self, guess, point), problem, root), root

    def _completed(self, point: Point, problem: Problem, root: Root) -> Point:
        """With what else a solve shows."""
        steady = not point.resolution.periodic
        if steady and isinstance(root.inverse, KrylovInverse) and is_uniform(self, point):
            sizes = self.layout(point.resolution)
            sign, size = root.inverse.determinant_by_waves(sizes.drives, sizes.size)
        else:
            sign, size = root.inverse.determinant()
        return point._replace(det_sign=sign, det_log=size)

    def _defects(self, point: Point, root: Root) -> Defects:
        series, grid = self.series(point.x, point.resolution), self.grid(point.resolution)
        model = in_frame(self.model_of(point), root.rotation)
        return defects(model, grid, cast(Series, series), root.period)

    def _errors(self, point: Point, root: Root, found: Defects, scale: float) -> Errors:
        """How far the point is from the true curve. `scale` is that of the drive in `root`."""
        series = cast(Series, self.series(point.x, point.resolution))
        relative = (self.scales / self.sizes(point))[[0, -1]]
        model = in_frame(self.model_of(point), root.rotation)
        detail = find_detail(model, point.resolution, series, root.period)
        return weigh(found, detail, root, series, scale, relative)

    def correct(self, guess: Point, *, exact: bool = False, max_jacobians: int = 6) -> Point:
        """The solution in the plane through `guess` that is normal to its tangent.

        The new tangent comes from the last Jacobian formed. `exact` forms one at the solution.
        """
        point, _ = self._newton(guess, max_jacobians)
        return self._newton(point._replace(tangent=guess.tangent), 2)[0] if exact else point

    def passes_singularity(self, a: Point, b: Point) -> bool:
        """Whether the determinant changes sign between two points, by no fault of the unfoldings.

        A translation gives the equations a null vector v and a left null vector w. Its unfolding
        pushes along v, which puts the factor w · v into the determinant. That factor can vanish
        where the dynamics do nothing. The unfolding's rate is w / (w · v), which reverses there.
        """
        if a.det_sign == b.det_sign or not len(self.symmetries.in_space):
            return a.det_sign != b.det_sign
        try:
            roots = [self._newton(self.between(a, b, s), 6)[1] for s in (0, 1)]
        except ConvergenceError:
            return True
        # Only a translation that moves the pattern has a rate.
        rates = np.nan_to_num([unfolding_rates(root) for root in roots])
        first, second = rates[:, (np.linalg.norm(rates, axis=2) > 0.5).all(axis=0)]
        overlap = np.linalg.det(first @ second.T)
        volumes = np.linalg.det(first @ first.T) * np.linalg.det(second @ second.T)
        # If w has turned too far to tell, the change of sign stands.
        return bool(overlap > -0.5 * np.sqrt(volumes))

    def require_symmetries(self, point: Point) -> None:
        """The symmetries were probed beside the start. Refuse a point that has lost one."""
        if self.symmetries.in_space.any():
            kept = find_symmetries(self.model_of(point), point.resolution.periodic).in_space
            if (self.symmetries.in_space & ~np.asarray(kept)).any():
                raise OutOfReach(
                    f"The model is the same everywhere at the start, but varies in space at "
                    f"{self.describe(point)}. Find a solution there, and start a branch from it."
                )

    def land(self, guess: Point, value: float, axis: int = 0) -> Point:
        return self.correct(self.held_at(guess, value, axis))

    def refine(
        self,
        guess: Point,
        *,
        max_jacobians: int = 6,
        trust: float = np.inf,
        tol: float | None = None,
        worst: float = np.inf,
    ) -> Point:
        """`correct`, refining until the distance from the true curve is below the tolerance.

        A solution further than `trust` from the guess comes back unrefined, to be rejected. One
        with an error beyond `worst` is taken for singular.
        """
        pinned, tol = self.setting.pinned, tol or self.setting.tol
        fixed = len(pinned) == (len(Resolution._fields) if guess.resolution.periodic else 1)
        most = max(MAX_POINTS ** (1 / self.setting.model.domain.dim), guess.resolution.points)
        lowest = np.inf
        for _ in range(12):
            point, root = self._newton(guess, max_jacobians, min(tol / 10, 1e-6))
            if fixed or self.length(point.x - guess.x, guess.x) > trust:
                return point._replace(error=np.nan)
            found, scale = self._defects(point, root), self.drive_scale(guess.x)
            errors = self._errors(point, root, found, scale)
            error = float(errors.total(pinned))
            point = point._replace(error=float(errors.whole()))
            if error <= errors.goal(tol):
                if misses_tol(errors, self.setting.tol, pinned):
                    self.lost = max(self.lost, errors.lost, key=Lost.total)
                return point
            if error > worst:
                raise ConvergenceError("The equations are singular there.")
            defect = abs(np.asarray(found.residuals)).max() / scale
            if error > lowest / 2 and defect < min(_ROUNDING, error / _MAGNIFIED):
                raise HeldByRounding(
                    f"tol = {tol:g} is out of reach: the equations are nearly singular at "
                    f"{self.describe(point)}, and rounding holds the error at {error:.1e}. "
                    "Raise tol."
                )
            lowest = min(lowest, error)
            try:
                finer = next_resolution(self.solution(point), errors, tol)
            except ConvergenceError as limit:
                raise OutOfReach(str(limit)) from None
            if finer.points > max(most, errors.finest):
                break
            guess, trust = self.resized(point._replace(tangent=guess.tangent), finer), np.inf
        raise OutOfReach(
            f"tol = {tol:g} is out of reach with {guess.resolution.describe(self.setting.model)}, "
            "the most that a branch refines to. Raise tol, or pin `points`."
        )


class OutOfReach(ConvergenceError):
    """The tolerance cannot be met, and a shorter step would not help."""


class HeldByRounding(OutOfReach):
    """A finer resolution has not lowered the error, and a still finer one would not."""


class Unfolded(OutOfReach):
    """A parameter breaks the symmetry that a bifurcation needs."""
