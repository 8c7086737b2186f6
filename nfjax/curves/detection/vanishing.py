"""Parts of a solution that shrink to nothing, where a curve would go on to retrace its steps."""

import contextlib
from collections.abc import Sequence

import numpy as np

from ..._errors import ConvergenceError
from ..condition import Ending, VanishingPart
from ..curve import Curve
from ..point import Point

# Where rounding lets no step go closer, the end is looked for from a part as large as this.
_SIZE_IF_STUCK = 0.3
# A small part that would last for more than this many times that size is not about to vanish.
_MOST_DISTANCE = 10


def _parts(curve: Curve, point: Point) -> list[VanishingPart]:
    """The parts whose vanishing would end the curve, whether they shrink or not."""
    periodic = point.resolution.periodic
    forced = not curve.symmetries.in_time
    harmonic = curve.harmonic_numbers(point)
    parts = []
    if periodic and not forced:
        parts.append(VanishingPart(kind="hopf", chosen=harmonic > 0))
    # Half of a forced orbit's period must still be a whole number of the forcing's.
    if periodic and not (forced and curve.setting.cycles % 2):
        odd = harmonic % 2 == 1
        even = (harmonic % 2 == 0) & (harmonic > 0)
        # Near a Hopf point the odd harmonics vanish too, but there they outweigh the even ones.
        if np.linalg.norm(point.x[odd]) < np.linalg.norm(point.x[even]):
            parts.append(VanishingPart(kind="period_doubling", chosen=odd))
    if not periodic and curve.is_coherent(point):
        parts.append(VanishingPart(kind="incoherence", chosen=curve.turning_part(point)))
    return parts + curve.condition.vanishing_parts(curve, point)


def shrinking(curve: Curve, point: Point) -> list[VanishingPart]:
    """The parts that shrink along the tangent, in the order in which they would vanish."""
    weights = curve.weights(point.x)
    parts = []
    for part in _parts(curve, point):
        remainder = point.x[part.chosen] - part.goal
        rate = remainder @ point.tangent[part.chosen]
        if rate < 0:
            size = float(np.linalg.norm(weights[part.chosen] * remainder))
            distance = float(-(remainder @ remainder) / rate)
            parts.append(part._replace(size=size, distance=distance))
    return sorted(parts, key=lambda part: part.distance)


def vanished(curve: Curve, point: Point, parts: Sequence[VanishingPart]) -> Point:
    """Extrapolate to where `parts` are gone, with an error of the fourth order in their size."""
    chosen = np.any([part.chosen for part in parts], axis=0)
    goals = sum(part.goal * part.chosen for part in parts)
    remainder = chosen * (point.x - goals)
    weighted = curve.weights(point.x) ** 2 * remainder
    distance = -(weighted @ remainder) / (weighted @ point.tangent)
    # The other unknowns are quadratic in the distance, so they go half as far as their slope says.
    x = np.where(chosen, point.x - remainder, point.x + distance / 2 * point.tangent)
    return point._replace(x=x, tangent=-remainder / curve.length(remainder, x))


def end_ahead(curve: Curve, point: Point, *, stuck: bool = False) -> Ending | None:
    """The bifurcation into which the curve is about to shrink, if it is.

    A point that is `stuck`, because rounding lets no step go closer, may lie further from it.
    """
    parts = shrinking(curve, point)
    if not parts:
        return None
    part = parts[0]
    small = _SIZE_IF_STUCK if stuck else curve.condition.size_near_end
    if part.size > small or part.distance > _MOST_DISTANCE * small:
        return None
    with contextlib.suppress(ConvergenceError):
        return curve.condition.locate_end(curve, curve.correct(point, exact=True), part)
    return None
