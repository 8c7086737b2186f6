"""`switch_branch`: the first solution on the branch that is born at a bifurcation."""

from typing import Any

import numpy as np
from jaxtyping import Complex

from .._errors import ConvergenceError, positive_number
from .._fourier import time_table
from ..solutions.accuracy import rung
from ..solutions.grid import check_size
from ..solutions.system import generators, pins
from .branch import Event
from .curve import Curve, Point
from .stability import quick

_NO_BRANCH = {
    "fold": "No branch is born at a fold: the branch turns, and `continue_branch` follows it.",
    "torus": "A torus bifurcation gives quasi-periodic motion, which is no orbit. Use `simulate`.",
}


def switch_branch(event: Event, *, amplitude: float = 0.02, travelling: bool = False) -> Any:
    """The first solution on the branch born at an event. Pass it to `continue_branch`.

    A Hopf point gives a small orbit, a period doubling the doubled orbit, and a branch point a
    solution on the other branch.

    Args:
        event: One of a branch's `events`.
        amplitude: How far to go, as a relative change in the drive. It is shortened if need be.
            At a branch point, a negative value goes the other way.
        travelling: Where a uniform state loses stability to waves, standing and travelling ones
            are born together. This picks the latter.

    Raises:
        ConvergenceError: If no new solution is found.
    """
    if not isinstance(event, Event):
        raise TypeError(
            f"switch_branch needs one of a branch's `events`; got {type(event).__name__}."
        )
    if event.kind in _NO_BRANCH:
        raise ValueError(_NO_BRANCH[event.kind])
    positive_number("The size of amplitude", abs(amplitude))
    old, point = event._curve(), event._found.point
    shape = _critical_drive(old, event, travelling)
    if event.kind == "branch_point":
        curve, base = old, point
    else:
        curve, base = _unfolded(old, event)
    if event.kind == "hopf":
        shape = shape * np.exp(2j * np.pi * np.arange(8) / 8)
    elif event.kind == "period_doubling":
        shape = np.concatenate([shape, -shape], axis=-1)
    samples, harmonics = shape.shape[-1], base.resolution.harmonics
    series = np.real(shape) @ time_table(np.arange(samples) / samples, harmonics)
    series[..., samples - 1 + (samples == 1) :] = 0
    direction = _transverse(curve, base, np.append(series, [0, 0]), event.kind == "branch_point")
    failure = None
    for size in amplitude / 3 ** np.arange(6):
        guess = base._replace(x=base.x + size * direction, tangent=np.sign(size) * direction)
        try:
            found = curve.settle(guess, max_jacobians=12)
        except ConvergenceError as error:
            failure = error
            continue
        moved = curve.length(found.x - curve.resized(guess, found.resolution).x, found.x)
        if (
            moved < max(3 * abs(size), 0.01)
            and abs(found.x[-1] - base.x[-1]) < 0.05 * curve.setting.parameter_scale
        ):
            return curve.solution(found)
    raise ConvergenceError(
        f"No new solution was found beside {event}. {failure or ''} Try another amplitude, or "
        "`find_orbit` from a perturbed state just past the event."
    )


def _critical_drive(
    curve: Curve, event: Event, travelling: bool
) -> Complex[np.ndarray, "drives modes phases"]:
    """The drive of the eigenfunction that crosses, turned to be as real as it can be."""
    analysis = quick(curve, event._found.point)
    logs, wanted = analysis.sorted.logs, event._found.log
    periodic = bool(event._found.point.resolution.steps)
    distances = abs(np.exp(logs) - np.exp(wanted)) if periodic else abs(logs - wanted)
    nearest = analysis.sorted.order[np.argsort(distances)[: event.multiplicity]]
    if not len(nearest):
        raise ConvergenceError(f"No multiplier lies on the unit circle at {event}.")
    shapes = analysis.roots.drives[nearest]
    # Of a multiple eigenspace, take what lies along one spatial mode: it has a mirror symmetry.
    basis = np.linalg.qr(shapes.reshape(len(shapes), -1).T)[0]
    weights = np.sum(abs(basis) ** 2, axis=1)
    strongest = int(np.argmax(weights > 0.99 * weights.max()))
    shape = (basis @ basis[strongest].conj()).reshape(shapes.shape[1:])
    if travelling:
        if event.kind != "hopf" or event.multiplicity < 2:
            raise ValueError("travelling=True needs a Hopf point of multiplicity 2 or more.")
        modes, directions = (
            curve.layout(event._found.point.resolution).modes,
            len(curve.symmetric) - 1,
        )
        moves = np.asarray(generators(shape, modes, directions))[1:]  # pyright: ignore
        move = max(moves, key=np.linalg.norm)
        shape = shape + 1j * move * np.linalg.norm(shape) / np.linalg.norm(move)
    return shape


def _unfolded(old: Curve, event: Event) -> tuple[Curve, Point]:
    """The solution at the event, as a degenerate member of the new branch."""
    point, setting = event._found.point, old.setting
    points, harmonics, steps = point.resolution
    if event.kind == "hopf":
        turning = abs(quick(old, point).roots.essential).max() * event.period
        resolution = rung(setting.model, points, 8, 4 * turning, {})
        base = old.resized(point, resolution)
        return Curve(setting, True), base._replace(
            x=np.append(base.x[:-2], [np.log(event.period), event.parameter])
        )
    resolution = point.resolution._replace(harmonics=2 * harmonics, steps=2 * steps)
    check_size(setting.model, resolution)
    series = old.series(point.x, point.resolution)
    doubled = np.zeros((*series.shape[:2], 4 * harmonics + 1))
    doubled[..., 0], doubled[..., 3::4], doubled[..., 4::4] = (
        series[..., 0],
        series[..., 1::2],
        series[..., 2::2],
    )
    x = np.append(doubled, [np.log(2 * event.period), event.parameter])
    cycles = 2 * event.solution._cycles
    return Curve(setting._replace(cycles=float(cycles)), True), Point(x, 0 * x, resolution)


def _transverse(curve: Curve, base: Point, direction: np.ndarray, across: bool) -> np.ndarray:
    """`direction` as a unit vector, less what lies along the symmetries and the old branch."""
    weights = curve.weights(base.x)
    direction = direction / curve.length(direction, base.x)
    modes = curve.layout(base.resolution).modes
    rows = np.asarray(pins(curve.series(base.x, base.resolution), modes, curve.symmetric)[0])  # pyright: ignore
    direction[:-2] -= (rows @ direction[:-2]) @ rows
    if across:
        direction -= (base.tangent @ (weights**2 * direction)) * base.tangent
        if curve.length(direction, base.x) < 0.02 and abs(base.tangent[-1] * weights[-1]) < 0.02:
            # On the side branch of a pitchfork, the eigenfunction is the tangent itself.
            direction = curve.along_parameter(base.x)
    if (length := curve.length(direction, base.x)) < 0.02:
        raise ConvergenceError(
            "Here the pattern starts to drift, so no branch of the same kind is born. A drifting "
            "steady state is a travelling wave, which `find_orbit` finds from a perturbed state. "
            "A drifting orbit is quasi-periodic: look at it with `simulate`."
        )
    return direction / length
