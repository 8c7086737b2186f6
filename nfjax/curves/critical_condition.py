"""A curve of bifurcations: a curve in two parameters, whose points have a critical exponent.

`equations/critical.py` has the extra equations. The points have a second parameter and a frequency,
and carry the null vectors that border the characteristic operator.
"""

import dataclasses
from typing import cast

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from ..equations.accuracy import Defects
from ..equations.critical import Critical
from ..equations.lyapunov import lyapunov
from ..equations.newton import Root
from ..equations.null_vectors import (
    MOST_SPLIT,
    Borders,
    generic_borders,
    settled,
    survey,
    with_conditions,
)
from ..equations.resolution import Resolution
from ..equations.status import Status
from ..equations.system import Problem
from ..equations.unknowns import unpack
from ..interface.field import AbstractField, forcing_period
from ..interface.frame import rotates
from .condition import Condition, Ending, VanishingPart
from .curve import Curve, Unfolded
from .detection import degeneracies
from .point import (
    OSCILLATORY,
    RESONANCES,
    Bifurcation,
    Coordinates,
    Locus,
    Point,
    Setting,
    TestFunctions,
)

# A tangent with more than this share along the null vector has left the symmetric solutions.
_MOST_ALONG_NULL_VECTOR = 2e-3
# An orbit's critical multiplier with a larger angle than this is at or near −1.
_NEARLY_PI = 3


def critical_of(
    kind: str,
    model: AbstractField,
    resolution: Resolution,
    borders: Borders,
    frequency_unit: ArrayLike,
) -> Critical:
    """The equations which say that a solution is at a bifurcation of this kind."""
    shifts_in_time = resolution.periodic and forcing_period(model) is None
    shifts_in_space = resolution.points > 1 and model.domain.translations > 0
    # A symmetry forces a root at zero, where these two kinds have their own.
    root_is_zero = kind in ("fold", "branch_point")
    if not isinstance(frequency_unit, jax.Array):
        frequency_unit = np.array(frequency_unit, float)
    return Critical(
        borders=borders,
        frequency_unit=frequency_unit,
        free=np.array(kind in OSCILLATORY),
        crossed=np.array(kind == "branch_point"),
        deflated=root_is_zero and (shifts_in_time or shifts_in_space or rotates(model)),
    )


@dataclasses.dataclass(frozen=True)
class CriticalCondition(Condition):
    """An exponent lies on the boundary. The events are the points of codimension two."""

    locus: Locus

    stop_kinds = degeneracies.DEGENERATE_KINDS
    final_ends = ("period_doubling", *degeneracies.DEGENERATE_KINDS)
    # The search for the end closes in by itself, so it can start further out than a branch's.
    size_near_end = 3e-2
    may_turn_singular = True

    @property
    def follows(self) -> str:
        return self.locus.kind

    @property
    def extra_parameters(self) -> dict[str, float]:
        return {self.locus.path: self.locus.scale}

    def frequency_unit(self, x: Coordinates) -> float:
        return max(abs(float(unpack(x).frequency)), self.locus.frequency_unit)

    def add_equations(self, curve: Curve, guess: Point, problem: Problem) -> Problem:
        critical = critical_of(
            kind=self.locus.kind,
            model=curve.setting.model,
            resolution=guess.resolution,
            borders=cast(np.ndarray, guess.borders),
            frequency_unit=self.frequency_unit(guess.x),
        )
        return problem._replace(critical=critical)

    def add_defects(self, curve: Curve, point: Point, defects: Defects) -> Defects:
        return with_conditions(defects, curve.problem(point), curve.grid(point.resolution))

    def with_null_vectors(self, curve: Curve, point: Point) -> Point:
        """Find the null vectors afresh, at a point that is near the curve."""
        shape = curve.series(point.x, point.resolution).shape
        flips = point.resolution.periodic and point.frequency > _NEARLY_PI
        start = point._replace(borders=generic_borders(shape, self.locus.multiplicity, flips))
        critical = settled(curve.problem(start), curve.grid(point.resolution)).critical
        return point._replace(borders=np.asarray(cast(Critical, critical).borders))

    def complete(self, curve: Curve, point: Point, problem: Problem, root: Root) -> Point:
        """Add the new null vectors and the test functions, or raise if the symmetry is lost."""
        grid = curve.grid(point.resolution)
        null_space = jax.device_get(survey(problem._replace(y=root.y), grid))
        right_vectors = np.real(null_space.borders[0])
        overlaps = right_vectors @ unpack(point.tangent).drive / curve.drive_scale(point.x)
        leaves_symmetry = (
            self.locus.kind == "branch_point" and abs(overlaps).max() > _MOST_ALONG_NULL_VECTOR
        )
        if leaves_symmetry or null_space.split > MOST_SPLIT:
            raise Unfolded(Status.UNFOLDED.explain(0.0))
        # No branch point is looked for, so the determinant has no sign to change.
        point = point._replace(borders=np.asarray(null_space.borders), det_sign=0.0)
        tests = TestFunctions(float(null_space.simplicity), lyapunov=0.0, determinant=0.0)
        if self.locus.kind == "hopf":
            coefficient, inverse = lyapunov(curve.problem(point), grid)
            sign, log_size = inverse.determinant()
            # Only its zeros matter, so its size is capped at 1.
            determinant = sign * float(np.exp(min(log_size, 0)))
            tests = tests._replace(lyapunov=float(coefficient), determinant=determinant)
        return point._replace(test_functions=tests)

    def critical_exponents(self, point: Point) -> tuple[complex, ...]:
        log = 1j * point.frequency
        logs = (log, -log) if self.locus.kind in OSCILLATORY else (log,)
        return logs * self.locus.multiplicity

    def test_values(self, point: Point) -> Float[np.ndarray, " tests"]:
        tests = cast(TestFunctions, point.test_functions)
        if self.locus.kind == "hopf":
            return np.array([np.arcsinh(tests.lyapunov * tests.determinant)])
        if self.locus.kind == "torus":
            return np.array([point.frequency - angle for angle in RESONANCES.values()])
        return np.array([tests.simplicity])

    def spectral_kinds(self, periodic: bool) -> tuple[str, ...]:
        return degeneracies.SPECTRAL_KINDS

    def crossings(self, curve: Curve, a: Point, b: Point) -> list[Bifurcation]:
        return degeneracies.interactions(curve, self.locus, a, b)

    def sign_changes(self, curve: Curve, a: Point, b: Point) -> list[Bifurcation]:
        return degeneracies.degeneracies(curve, self.locus, a, b)

    def vanishing_parts(self, curve: Curve, point: Point) -> list[VanishingPart]:
        """The curve of a complex pair ends where the pair turns real."""
        if self.locus.kind not in OSCILLATORY:
            return []
        is_frequency = unpack(0 * point.x)._replace(frequency=np.ones(())).pack() > 0
        goals = (0.0, np.pi) if point.resolution.periodic else (0.0,)
        return [VanishingPart(kind="frequency", chosen=is_frequency, goal=goal) for goal in goals]

    def locate_end(self, curve: Curve, point: Point, part: VanishingPart) -> Ending:
        return degeneracies.degenerate_end(curve, self.locus, point)


def locus_of(setting: Setting) -> Locus:
    """The locus of a curve that is known to be one of bifurcations."""
    assert isinstance(setting.condition, CriticalCondition)
    return setting.condition.locus
