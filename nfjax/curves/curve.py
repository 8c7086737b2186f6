"""The corrector, which brings a guess onto a curve of solutions."""

import functools
from collections import Counter
from typing import cast

import numpy as np

from .._errors import ConvergenceError, SizeLimitError
from ..equations.accuracy import Defects, Errors, Lost, defects, error_of_half_grid, weigh
from ..equations.angle_error import angle_error
from ..equations.detail import find_detail
from ..equations.grid import Grid
from ..equations.ladder import coarser
from ..equations.line import Line, along
from ..equations.linear import solve_with
from ..equations.local import Series
from ..equations.newton import Root, newton, tangent_at, unfolding_rates
from ..equations.resolution import Resolution
from ..equations.status import Status
from ..equations.symmetry import find_symmetries
from ..equations.system import Problem
from ..equations.unknowns import Unknowns, unpack
from ..interface.frame import in_frame
from ..solutions.refine import failure_of, misses_tol, next_resolution
from ..solutions.results import AnySolution
from ..solutions.solution import Solution
from .condition import Truncation
from .geometry import Geometry
from .point import BranchData, Coordinates, Point, Setting
from .synchrony import synchronised

# What a computation on a sound model can end in. Any other error is bad input or a bug.
FAILURES = (ConvergenceError, SizeLimitError, np.linalg.LinAlgError)
# Refinement along a branch stops here, because every further point would take minutes.
MAX_POINTS = 2**15
_MOST_ANGLES = 135
# Newton's method may form this many Jacobians from a guess on the curve. A shorter step costs less.
_JACOBIANS = 6
# It may form this many from a guess beside a bifurcation, where it converges slowly.
JACOBIANS_NEAR_BIFURCATION = 12
# Newton's method stops at a step this short, so that events can be located between its results.
_STEP_TOL = 1e-9
# In `refine` it stops at a tenth of the tolerance, but never at a longer step than this.
_LOOSEST_STEP_TOL = 1e-6
# After this many short solves at one resolution, calls from Python have cost a good part of what
# compiling Newton's method whole would, so that takes over.
_OFTEN = 400
# One point is refined at most this many times.
_MOST_REFINEMENTS = 20
# Defects below this share of the drive's scale can be rounding alone.
_ROUNDING = 1e-12
# Equations that magnify a defect by more than this are nearly singular.
_MAGNIFIED = 1e4


class OutOfReach(ConvergenceError):
    """The tolerance cannot be met, and a shorter step would not help."""


class HeldByRounding(OutOfReach):
    """A finer resolution has not lowered the error, and a still finer one would not."""


class PeriodTooLong(OutOfReach):
    """A homoclinic orbit needs a longer period than the run allows."""


class Unfolded(OutOfReach):
    """A parameter breaks the symmetry that a bifurcation needs."""


class Curve(Geometry):
    """The equations of a curve: those of a solution, and those of the setting's `Condition`.

    The parameters are data to the kernels, so no value of them compiles anything again.
    """

    def __init__(self, setting: Setting, periodic: bool, one_sign: tuple[bool, ...] = ()):
        super().__init__(setting, periodic, one_sign)
        directions = [
            along(setting.model, path, scale)
            for path, scale in zip(setting.paths, self.scales, strict=True)
        ]
        self._line = Line(
            base=setting.model_at(0.0, 0.0),
            direction=directions[0],
            across=directions[1] if len(directions) > 1 else None,
        )
        self._grids: dict[tuple[Resolution, bool], Grid] = {}
        # The solves at each resolution whose turns are short, since they need no GMRES.
        self._short_solves: Counter[Resolution] = Counter()
        # The most that sampling has lost at a point where that put the setting's tol out of reach.
        self.lost = Lost()
        # No refinement lengthens a period beyond this.
        self.max_period = np.inf

    def grid(self, resolution: Resolution) -> Grid:
        often = (
            resolution.is_fixed_by(self.setting.pinned) or self._short_solves[resolution] > _OFTEN
        )
        if (resolution, often) not in self._grids:
            self._grids[resolution, often] = Grid.of(
                self.setting.model, resolution, often=often, moving=self.setting.moves
            )
        return self._grids[resolution, often]

    def result(self, point: Point) -> AnySolution:
        """The solution at a point, as a user gets it."""
        return self.setting.result(self.solution(point))

    def reuses_jacobian(self, resolution: Resolution) -> bool:
        """Whether Newton's method keeps a factored Jacobian from one step to the next."""
        return not self.grid(resolution).matrix_free

    def problem(
        self, guess: Point, max_jacobians: int = _JACOBIANS, step_tol: float = _STEP_TOL
    ) -> Problem:
        """Pose the problem of a solution in the plane through `guess`, normal to its tangent."""
        weights = self.weights(guess.x)
        unfoldings = np.zeros(len(self.symmetries.in_space))

        def scaled(vector: Coordinates) -> np.ndarray:
            return unpack(weights * vector)._replace(unfoldings=unfoldings).pack()

        y = scaled(guess.x)
        normal = scaled(guess.tangent)
        # NumPy's arrays serve as well as JAX's here, and cost no transfer of their own.
        numbers: dict = {
            "y": y,
            "normal": normal,
            "level": np.array(normal @ y),
            "scale": np.array(self.drive_scale(guess.x)),
            "rate": np.array(self.rotation_unit),
            "speed": np.array(self.velocity_scale(guess.x)) if self.setting.moves else None,
            "cycles": np.array(self.setting.cycles),
            "max_jacobians": np.array(max_jacobians),
            "step_tol": np.array(step_tol),
        }
        angle = self.condition.second_angle(guess.second_period)
        problem = Problem(line=self._line, symmetries=self.symmetries, angle=angle, **numbers)
        return self.condition.add_equations(self, guess, problem)

    def _newton(
        self, guess: Point, max_jacobians: int, step_tol: float = _STEP_TOL
    ) -> tuple[Point, Root]:
        """Run Newton's method at the guess's resolution, or raise `ConvergenceError`."""
        problem = self.problem(guess, max_jacobians, step_tol)
        self._short_solves[guess.resolution] += self.reuses_jacobian(guess.resolution)
        root = newton(problem, self.grid(guess.resolution))
        if not np.asarray(root.converged):
            is_unfolded = int(root.status) == Status.UNFOLDED
            raise Unfolded(root.explain()) if is_unfolded else failure_of(root)
        point = synchronised(self, guess, self._point_of(root, guess))
        return self.condition.complete(self, point, problem, root), root

    def _point_of(self, root: Root, guess: Point) -> Point:
        """Read a root and its tangent, which are in the units of the metric at `guess`."""

        def without_unfoldings(y: np.ndarray) -> Unknowns[np.ndarray]:
            return unpack(y, len(self.symmetries.in_space))._replace(unfoldings=np.zeros(0))

        place = without_unfoldings(np.asarray(root.y))
        direction = without_unfoldings(np.asarray(tangent_at(root)))
        if not np.isfinite(direction.parameter):
            raise ConvergenceError(Status.STALLED.explain(float(root.residual)))
        weights = self.weights(guess.x)
        divisors = np.where(weights, weights, 1)
        x = place.pack() / divisors
        tangent = direction.pack() / divisors
        if np.count_nonzero(guess.tangent) == 1:
            # A parameter was held fixed, so keep rounding from moving it.
            x = np.where(guess.tangent != 0, guess.x, x)
        rotation, velocity, angle = root.frame
        solved = unpack(x)._replace(
            log_period=np.log(np.asarray(root.period)),
            log_second_period=0.0 if angle is None else np.log(np.asarray(angle.period)),
            rotation=0.0 if rotation is None else rotation,
            velocity=velocity,
        )
        x = solved.pack()
        return Point(
            x=x,
            tangent=tangent / self.length(tangent, x),
            resolution=guess.resolution,
            error=guess.error,
            coarser=guess.coarser,
            enough_period=guess.enough_period,
        )

    def _estimate(self, point: Point, root: Root, scale: float) -> tuple[Defects, Errors]:
        """The point's defects, and how far they put it from the true curve.

        `scale` is the unit of the drive in `root`.
        """
        model = in_frame(self.model_of(point), root.frame)
        series = cast(Series, self.series(point.x, point.resolution))
        own_defects = defects(model, self.grid(point.resolution), series, root.period)
        all_defects = self.condition.add_defects(self, point, own_defects)
        detail = find_detail(model, point.resolution, series, root.period)
        to_relative = (self.scales / self.sizes(point))[[0, -1]]
        errors = weigh(all_defects, detail, root, series, scale, to_relative)
        if point.resolution.is_torus:
            problem = self.problem(point)
            in_angle = angle_error(model, problem, point.resolution, series, to_relative)
            errors = errors._replace(angles=in_angle)
        return all_defects, errors

    def slope_in_period(self, guess: Point) -> float:
        """How far the curve moves in its plane, relatively, with the logarithm of its period."""
        point = self.correct(guess)
        # The drive changes much with the period, so the plane must not depend on it.
        first, second = point.parameter_rates
        across = unpack(0 * point.x)._replace(parameter=first, second=second).pack()
        # The slope is tiny, so the Jacobian must be that at the solution itself.
        _, root = self._newton(point._replace(tangent=across), max_jacobians=2)
        unit = unpack(np.zeros(len(root.y)), root.translations)._replace(second=np.ones(())).pack()
        change = unpack(np.asarray(solve_with(root.inverse, unit)), root.translations)
        changes = np.array([change.parameter, change.second]) * self.scales / self.sizes(point)
        return float(abs(changes).max())

    def _lengthened(self, point: Point, truncation: Truncation, tol: float) -> Point:
        """The guess with a longer period, for a point whose truncation is too large."""
        if point.period >= self.max_period * (1 - _ROUNDING):
            raise PeriodTooLong(
                f"With the period {point.period:.5g}, the parameters have an error of "
                f"{truncation.error:.1e}, and tol is {tol:g}. Raise tol or max_period."
            )
        period = min(truncation.period, self.max_period * (1 - _ROUNDING / 2))
        return self.condition.with_period(self, point, period)

    def correct(
        self, guess: Point, *, exact: bool = False, max_jacobians: int = _JACOBIANS
    ) -> Point:
        """Find the solution in the plane through `guess` that is normal to its tangent.

        The new tangent comes from the last Jacobian formed. `exact` forms one at the solution.
        """
        point, _ = self._newton(guess, max_jacobians)
        if exact:
            point, _ = self._newton(point._replace(tangent=guess.tangent), max_jacobians=2)
        return point

    def land(self, guess: Point, value: float, axis: int = 0) -> Point:
        """Find the solution near `guess` at which a parameter has this value."""
        return self.correct(self.held_at(guess, value, axis))

    def refine(
        self,
        guess: Point,
        *,
        max_jacobians: int = _JACOBIANS,
        trust: float = np.inf,
        tol: float | None = None,
        worst: float = np.inf,
    ) -> Point:
        """Correct a guess, and refine it until it is within the tolerance of the true curve.

        Args:
            guess: The guess, as for `correct`.
            max_jacobians: How many Jacobians each solve may form.
            trust: A solution further than this from the guess comes back unrefined, for the
                caller to reject.
            tol: The tolerance, if it is not the setting's.
            worst: An error beyond this shows that the equations are singular, and raises.
        """
        model = self.setting.model
        pinned = self.setting.pinned
        whole_tol = tol or self.setting.tol
        tol = self.condition.share_of_resolution * whole_tol
        all_pinned = guess.resolution.is_fixed_by(pinned)
        most_points = max(MAX_POINTS ** (1 / model.domain.dim), guess.resolution.points)
        most_angles = max(_MOST_ANGLES, guess.resolution.angles)
        lowest_error = np.inf
        for _ in range(_MOST_REFINEMENTS):
            point, root = self._newton(guess, max_jacobians, min(tol / 10, _LOOSEST_STEP_TOL))
            if self.length(point.x - guess.x, guess.x) > trust:
                return point._replace(error=np.nan)
            trust = np.inf
            scale = self.drive_scale(guess.x)
            point_defects, errors = (
                (None, None) if all_pinned else self._estimate(point, root, scale)
            )
            point = point._replace(error=np.nan if errors is None else float(errors.whole()))
            if errors is None or float(errors.total(pinned)) <= errors.goal(tol):
                truncation = self.condition.truncation(self, point, whole_tol - tol)
                if truncation is not None and truncation.period > point.period:
                    held = point._replace(tangent=guess.tangent)
                    guess = self._lengthened(held, truncation, whole_tol)
                    max_jacobians = max(max_jacobians, JACOBIANS_NEAR_BIFURCATION)
                    lowest_error = np.inf
                    continue
                point = _truncated(point, truncation)
                return point if errors is None else self._settled(point, root, errors, tol)
            assert point_defects is not None
            error = float(errors.total(pinned))
            if error > worst:
                raise ConvergenceError("The equations are singular there.")
            defect = abs(np.asarray(point_defects.residuals)).max() / scale
            stagnates = error > lowest_error / 2
            if stagnates and defect < min(_ROUNDING, error / _MAGNIFIED):
                raise HeldByRounding(
                    f"tol = {tol:g} is out of reach: the equations are nearly singular at "
                    f"{self.describe(point)}, and rounding holds the error at {error:.1e}. "
                    "Raise tol."
                )
            lowest_error = min(lowest_error, error)
            try:
                finer = next_resolution(self.solution(point), errors, tol)
            except ConvergenceError as limit:
                raise OutOfReach(str(limit)) from None
            if finer.points > max(most_points, errors.finest) or finer.angles > most_angles:
                break
            guess = self.resized(point._replace(tangent=guess.tangent), finer)
        raise OutOfReach(
            f"tol = {tol:g} is out of reach with {guess.resolution.describe(model)}, "
            "the most that a branch refines to. Raise tol, or pin `points`."
        )

    def _settled(self, point: Point, root: Root, errors: Errors, tol: float) -> Point:
        """Note what sampling has lost at a refined point, and any resolution that it can spare."""
        pinned = self.setting.pinned
        if misses_tol(errors, self.setting.tol, pinned):
            self.lost = max(self.lost, errors.lost, key=Lost.total)
        halved = functools.partial(error_of_half_grid, root, self.grid(point.resolution))
        lower = coarser(self.setting.model, point.resolution, errors, tol, pinned, halved)
        return point._replace(coarser=lower)

    def passes_singularity(self, a: Point, b: Point) -> bool:
        """Whether the determinant changes sign between two points, by no fault of the unfoldings.

        A translation gives the equations a null vector v and a left null vector w. Its unfolding
        pushes along v, which puts the factor w · v into the determinant. That factor can vanish
        where the dynamics do nothing. The unfolding's rate is w / (w · v), which reverses there.
        """
        if a.det_sign == b.det_sign:
            return False
        if not len(self.symmetries.in_space) or self.setting.moves:
            return True
        try:
            roots = [self._newton(self.between(a, b, s), _JACOBIANS)[1] for s in (0, 1)]
        except ConvergenceError:
            return True
        rates = np.nan_to_num([unfolding_rates(root) for root in roots])
        # Only a translation that moves the pattern has a rate.
        moves_pattern = (np.linalg.norm(rates, axis=2) > 0.5).all(axis=0)
        at_a, at_b = rates[:, moves_pattern]
        overlap = np.linalg.det(at_a @ at_b.T)
        volumes = np.linalg.det(at_a @ at_a.T) * np.linalg.det(at_b @ at_b.T)
        # If w has turned too far to tell, the change of sign stands.
        return bool(overlap > -0.5 * np.sqrt(volumes))

    def require_symmetries(self, point: Point) -> None:
        """Refuse a point that has lost one of the symmetries that were found beside the start."""
        if not self.symmetries.in_space.any():
            return
        angle = self.condition.second_angle(1.0)
        kept = find_symmetries(self.model_of(point), point.resolution.periodic, angle).in_space
        if (self.symmetries.in_space & ~np.asarray(kept)).any():
            raise OutOfReach(
                f"The model is the same everywhere at the start, but varies in space at "
                f"{self.describe(point)}. Find a solution there, and start a branch from it."
            )


def _truncated(point: Point, truncation: Truncation | None) -> Point:
    """Add to a point the error of a period that is long enough."""
    if truncation is None:
        return point
    return point._replace(
        error=float(np.nan_to_num(point.error)) + truncation.error,
        saddle=truncation.saddle,
        enough_period=truncation.period if truncation.period < point.period else None,
    )


def origin_of(branch: BranchData) -> Solution:
    """The solution from which a curve was started."""
    origin = Curve(branch.setting, branch.periodic).solution(branch.points[branch.origin])
    return origin.set_free() if branch.setting.still else origin
