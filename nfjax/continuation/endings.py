"""Where a branch comes to an end by itself, and would retrace its steps if pressed on."""

import contextlib

import numpy as np
from jaxtyping import Bool

from .._errors import ConvergenceError
from ..solutions.accuracy import alias_shift
from ..solutions.grid import Resolution
from ..solutions.refine import refine, stride
from ..solutions.solve import solve
from ..stability.contour import nearest_zero
from ..stability.stationary import Characteristic
from .curve import Curve, Point
from .events import Found

# The relative size of the vanishing part of the drive at which to look for the end.
_SMALL = 1e-2


def _parts(curve: Curve, point: Point) -> dict[str, Bool[np.ndarray, " size+2"]]:
    """The coefficients that vanish at each kind of end."""
    terms, forced = 2 * point.resolution.harmonics + 1, not curve.symmetric[0]
    harmonic = np.append(np.resize(np.arange(1, terms + 1) // 2, len(point.x) - 2), [0, 0])
    parts = {}
    if point.resolution.steps and not forced:
        parts["hopf"] = harmonic > 0
    if point.resolution.steps and not (forced and curve.setting.cycles % 2):
        # Near a Hopf point the odd harmonics vanish too, but there they outweigh the even ones.
        odd, even = harmonic % 2 == 1, (harmonic % 2 == 0) & (harmonic > 0)
        if np.linalg.norm(point.x[odd]) < np.linalg.norm(point.x[even]):
            parts["period_doubling"] = odd
    return parts


def shrinking(curve: Curve, point: Point) -> tuple[str, float, float] | None:
    """The kind of end ahead, the size of what vanishes there, and the distance to it."""
    scale, ahead = curve.drive_scale(point.x), []
    for kind, part in _parts(curve, point).items():
        size = float(np.linalg.norm(point.x[part]))
        if (rate := point.x[part] @ point.tangent[part] / size) < 0:
            ahead.append((kind, size / scale, -size / rate))
    return min(ahead, key=lambda end: end[2], default=None)


def collapse(curve: Curve, point: Point) -> Found | None:
    """The Hopf point or period doubling into which the orbit is about to shrink, if it is."""
    if (end := shrinking(curve, point)) is None:
        return None
    kind, size, distance = end
    if size > _SMALL or distance > 10 * _SMALL:
        return None
    with contextlib.suppress(ConvergenceError):
        point = curve.correct(point, exact=True)
        # All else is even in the vanishing part, so it has half as far to go as its slope says.
        part = _parts(curve, point)[kind]
        distance = -(point.x[part] @ point.x[part]) / (point.x[part] @ point.tangent[part])
        limit = point._replace(x=np.where(part, 0, point.x + distance / 2 * point.tangent))
        return _hopf(curve, point, limit) if kind == "hopf" else _halved(curve, limit)
    return None


def _halved(curve: Curve, limit: Point) -> Found:
    series = stride(curve.series(limit.x, limit.resolution), 2)
    x = np.append(series, [limit.x[-2] - np.log(2), limit.x[-1]])
    return Found(
        "period_doubling", limit._replace(x=x, tangent=curve.along_parameter(x)), np.pi * 1j
    )


def _hopf(curve: Curve, last: Point, limit: Point) -> Found:
    """The secant method on the real part of the steady state's eigenvalue."""
    setting, value = curve.setting, limit.parameter
    mean = curve.resized(limit, Resolution(limit.resolution.points, 0, 0))
    # Eigenvalues feel the grid more than the state does.
    state = refine(curve.solution(mean), max(setting.tol / 1000, 1e-10))
    eigenvalue, earlier = 2j * np.pi / limit.period, None
    for _ in range(12):
        state = solve(curve.model_at(value), state)
        matrix = Characteristic(state, state.points, 0 * alias_shift(state.model))
        eigenvalue = nearest_zero(matrix, eigenvalue, 0.2 * abs(eigenvalue))
        change = (last.parameter - value) / 10 or 1e-6 * setting.parameter_scale
        if earlier is not None:
            change = eigenvalue.real * (value - earlier[0]) / (earlier[1] - eigenvalue.real)
            if abs(change) < 1e-10 * setting.parameter_scale:
                break
        earlier, value = (value, eigenvalue.real), value + change
    allowed = abs(last.parameter - limit.parameter) + 1e-3 * setting.parameter_scale
    if not abs(value - limit.parameter) < allowed or abs(eigenvalue.real) > 1e-7:
        raise ConvergenceError("The steady state has no Hopf point here.")
    return Found("hopf", curve.point(state), 1j * eigenvalue.imag)


def fingerprint(curve: Curve, point: Point) -> np.ndarray:
    """Numbers that tell solutions apart, and that shifts in time and space leave alone."""
    series = curve.series(point.x, point.resolution)

    def paired(values: np.ndarray) -> np.ndarray:
        return np.concatenate([values[..., :1], np.hypot(values[..., 1::2], values[..., 2::2])], -1)

    series = paired(series) if curve.symmetric[0] else series
    series = paired(series.swapaxes(1, 2)) if curve.symmetric[1:].any() else series
    return np.append(series / curve.drive_scale(point.x), point.x[-2])


def closure(curve: Curve, origin: Point, a: Point, b: Point) -> Point | None:
    """The origin again, if the curve passes through it between two points, the way it left."""
    before, after = a.parameter - origin.parameter, b.parameter - origin.parameter
    if before == 0 or before * after > 0 or (after - before) * origin.tangent[-1] <= 0:
        return None
    guess = curve.at_value(a, b, origin.parameter)
    wanted = fingerprint(curve, curve.resized(origin, guess.resolution))
    if np.linalg.norm(fingerprint(curve, guess) - wanted) > 0.2:
        return None
    with contextlib.suppress(ConvergenceError):
        point = land(curve, guess, origin.parameter)
        close = max(1e-4, 100 * np.nan_to_num(point.error))
        return point if np.linalg.norm(fingerprint(curve, point) - wanted) < close else None
    return None


def pinned_at(curve: Curve, guess: Point, value: float) -> Point:
    """`guess`, set to be corrected at a fixed value of the parameter."""
    x = np.append(guess.x[:-1], value)
    return guess._replace(x=x, tangent=curve.along_parameter(x, guess.tangent[-1]))


def land(curve: Curve, guess: Point, value: float) -> Point:
    return curve.correct(pinned_at(curve, guess, value))
