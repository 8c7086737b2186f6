"""Noticing that a curve has come back to a solution that it has passed."""

import contextlib
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._errors import ConvergenceError
from ..curves.curve import Curve
from ..curves.point import Point
from ..equations.unknowns import unpack

# A curve with fewer points than this has not had room to turn right round.
_FEWEST_IN_LOOP = 4
# A guess that is further than this from the origin is not worth a solve.
_WORTH_SOLVING = 0.2
# A solution is the origin again if it is within this many times its error of it.
_SAME_PER_ERROR = 100
# It also is if it is within this distance, which serves where there is no error estimate.
_SAME = 1e-4
# Beside a cusp another sheet is as close as any error. So the solution must also be within this
# share of the length that the curve has travelled.
_SHARE_OF_TRAVEL = 1 / 20


def _amplitudes(series: Float[np.ndarray, "... terms"]) -> Float[np.ndarray, "... waves"]:
    """The mean, and the amplitude of each cosine together with its sine."""
    amplitudes = np.hypot(series[..., 1::2], series[..., 2::2])
    return np.concatenate([series[..., :1], amplitudes], axis=-1)


def _invariants(curve: Curve, point: Point) -> Float[np.ndarray, "drives _ _"]:
    """Numbers that tell drives apart, and that shifts in time, phase and space leave alone."""
    series = curve.series(point.x, point.resolution)
    # Each drive of a pair that turns with z gets the modulus of both.
    partners = np.kron(abs(np.sign(curve.symmetries.turning)), np.eye(point.resolution.angles))
    moduli = np.hypot(series, np.tensordot(partners, series, 1))
    series = np.where(np.sum(partners, axis=1)[:, None, None], moduli, series)
    if curve.symmetries.in_time:
        series = _amplitudes(series)
    if curve.symmetries.in_space.any():
        series = _amplitudes(series.swapaxes(1, 2))
    return series


def apart(curve: Curve, a: Point, b: Point) -> float:
    """The relative distance between two solutions, less any shift in time or space."""
    b = curve.like(b, a)
    gap = _invariants(curve, b) - _invariants(curve, a)
    in_drive = np.linalg.norm(gap) / curve.drive_scale(a.x)
    in_period = unpack(b.x).log_period - unpack(a.x).log_period
    sizes = np.maximum(curve.scales, abs(curve.values(a)))
    in_parameters = (curve.values(b) - curve.values(a)) / sizes
    # A mirror image has the same invariants, and the opposite velocity.
    in_velocity = (b.velocity - a.velocity) / curve.velocity_scale(a.x)
    return float(np.linalg.norm([in_drive, in_period, *in_velocity, *in_parameters]))


def closure(curve: Curve, points: Sequence[Point], goal: Point) -> Point | None:
    """The first of `points` again, if the step to `goal` passes it in the direction it left in."""
    if len(points) < _FEWEST_IN_LOOP:
        return None
    origin = points[0]
    tip = points[-1]
    axis = int(np.argmax(abs(curve.slopes(origin))))
    value = origin.values[axis]
    before = tip.values[axis] - value
    after = goal.values[axis] - value
    passes_value = before != 0 and before * after <= 0
    same_direction = (after - before) * origin.parameter_rates[axis] > 0
    if not (passes_value and same_direction):
        return None
    guess = curve.at_value(tip, goal, value, axis)
    if apart(curve, origin, guess) > _WORTH_SOLVING:
        return None
    with contextlib.suppress(ConvergenceError):
        point = curve.land(guess, value, axis)
        travelled = sum(map(curve.distance, points, points[1:]))
        by_error = max(_SAME, _SAME_PER_ERROR * np.nan_to_num(point.error))
        close = min(by_error, _SHARE_OF_TRAVEL * travelled)
        frequency_unit = curve.condition.frequency_unit(origin.x)
        same_frequency = abs(point.frequency - origin.frequency) < close * frequency_unit
        if same_frequency and apart(curve, origin, point) < close:
            return point
    return None
