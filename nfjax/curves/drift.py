"""What is born where a pattern starts to move.

At its birth it is the pattern itself, in a frame that moves slowly. So the guess fixes the
velocity, and leaves the parameter to be found.
"""

from typing import cast

import numpy as np
from jaxtyping import Array, Complex, Float

from .._errors import ConvergenceError
from ..equations.symmetry import space_generators, velocity_unit
from ..equations.unknowns import pack
from ..search.find_wave import as_orbit
from ..search.motion import with_least_period
from ..solutions.refine import refine
from ..solutions.solution import Solution
from ..solutions.waves import sides_of
from ..stability.roots import Roots
from .curve import Curve
from .point import Bifurcation, Coordinates, Point
from .synchrony import ROUNDING, is_flat

# The relative change in the drive within the state's own time scale, for an amplitude of 1.
_SPEED = 5.0
# An eigenfunction is one wave if a shift changes it by a factor, to within this share.
_ONE_WAVE = 1e-2


def set_free(curve: Curve, point: Point) -> Curve:
    """The curve through a point with the same setting, on which the velocity is solved for."""
    setting = curve.setting
    unit = setting.velocity_unit or velocity_unit(setting.model, curve.solution(point).series)
    return Curve(
        setting._replace(velocity_unit=float(unit), still=False), point.resolution.periodic
    )


def _gradients(curve: Curve, point: Point, series: np.ndarray) -> np.ndarray:
    """The derivative of a series along each side of the domain."""
    modes = curve.layout(point.resolution).modes
    sides = np.asarray(sides_of(curve.model_of(point)))
    changes = np.array(space_generators(cast(Array, series), modes, len(sides)))
    return 2 * np.pi * changes / sides[:, None, None, None]


def drift_direction(
    curve: Curve, base: Point, critical: Float[np.ndarray, "drives modes terms"], roots: Roots
) -> Coordinates:
    """The velocity for an amplitude of 1, along the side that `critical` is a shift along."""
    series = curve.series(base.x, base.resolution)
    gradients = _gradients(curve, base, series)
    fits = abs(np.tensordot(gradients, critical, 3)) * curve.symmetries.in_space
    if not fits.any():
        raise ConvergenceError("No direction was found for the new branch. Try `find_orbit`.")
    side = np.argmax(fits)
    drive_rate = _SPEED / roots.unit * np.linalg.norm(series)
    velocity = np.eye(len(fits))[side] * drive_rate / np.linalg.norm(gradients[side])
    return pack(0 * series, log_period=0.0, parameter=0.0, velocity=velocity)


def wave_velocity(
    curve: Curve, hopf: Bifurcation, shape: Complex[np.ndarray, "drives modes 1"]
) -> Float[np.ndarray, " dim"] | None:
    """The velocity of the single wave that leaves a uniform state, if solutions may move."""
    point = hopf.point
    if curve.setting.velocity_unit is None or not is_flat(curve, point, point.x, ROUNDING):
        return None
    gradients = _gradients(curve, point, shape)
    k = np.imag(np.tensordot(gradients, shape.conj(), 3)) / np.vdot(shape, shape).real
    rest = np.linalg.norm(gradients - 1j * np.multiply.outer(k, shape))
    if not rest < _ONE_WAVE * np.linalg.norm(gradients):
        return None
    # The crests of exp(ik·x + iωt) move against k.
    return point.velocity[: len(k)] - hopf.log.imag * k / (k @ k)


def born_solution(old: Curve, new: Curve, point: Point) -> Solution:
    """A point of the branch that is born on `old`, in the form in which a user gets it."""
    solution = new.solution(point)
    tol = new.setting.tol
    if not new.setting.moves or old.setting.moves:
        return solution
    if solution.periodic:
        return refine(with_least_period(solution), tol)
    return solution if old.setting.still else as_orbit(solution, tol)
