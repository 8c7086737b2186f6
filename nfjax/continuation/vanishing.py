"""Parts of a solution that shrink to nothing, where a curve would go on to retrace its steps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from ..curves.curve import Curve
from ..curves.point import OSCILLATORY, Point
from ..equations.unknowns import unpack


class Part(NamedTuple):
    """Unknowns that are on their way to `goal`. All the others are even in what is left."""

    kind: str
    chosen: Bool[np.ndarray, " unknowns"]
    goal: float = 0.0
    # What is left, and the length of curve in which it vanishes at its present rate.
    size: float = np.nan
    distance: float = np.nan


def _parts(curve: Curve, point: Point) -> list[Part]:
    forced = not curve.symmetries.in_time
    harmonic = curve.harmonic_numbers(point)
    parts, locus = [], curve.setting.locus
    if point.resolution.periodic and not forced:
        parts.append(Part("hopf", harmonic > 0))
    if point.resolution.periodic and not (forced and curve.setting.cycles % 2):
        # Near a Hopf point the odd harmonics vanish too, but there they outweigh the even ones.
        odd, even = harmonic % 2 == 1, (harmonic % 2 == 0) & (harmonic > 0)
        if np.linalg.norm(point.x[odd]) < np.linalg.norm(point.x[even]):
            parts.append(Part("period_doubling", odd))
    if not point.resolution.periodic and curve.is_coherent(point):
        parts.append(Part("incoherence", curve.turning_part(point)))
    if locus is not None and locus.kind in OSCILLATORY:
        frequency = unpack(0 * point.x)._replace(frequency=np.ones(())).pack() > 0
        goals = (0.0, np.pi) if point.resolution.periodic else (0.0,)
        parts += [Part("frequency", frequency, goal) for goal in goals]
    return parts


def shrinking(curve: Curve, point: Point) -> list[Part]:
    """The parts that shrink along the tangent, the first to vanish first."""
    weights, ahead = curve.weights(point.x), []
    for part in _parts(curve, point):
        left = point.x[part.chosen] - part.goal
        if (rate := left @ point.tangent[part.chosen]) < 0:
            size = float(np.linalg.norm(weights[part.chosen] * left))
            ahead.append(part._replace(size=size, distance=float(-(left @ left) / rate)))
    return sorted(ahead, key=lambda part: part.distance)


def vanished(curve: Curve, point: Point, parts: Sequence[Part]) -> Point:
    """Where `parts` are gone, with an error of the fourth order in their size."""
    chosen = np.any([part.chosen for part in parts], axis=0)
    left = chosen * (point.x - sum(part.goal * part.chosen for part in parts))
    weighted = curve.weights(point.x) ** 2 * left
    # What is even in them has half as far to go as its slope says.
    distance = -(weighted @ left) / (weighted @ point.tangent)
    x = np.where(chosen, point.x - left, point.x + distance / 2 * point.tangent)
    return point._replace(x=x, tangent=-left / curve.length(left, x))
