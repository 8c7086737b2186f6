"""How a period grows without bound.

Let q = dp/dT along the branch. Towards a homoclinic orbit the parameter p settles exponentially,
so log |q| is linear in T. Towards a saddle-node on an invariant circle,
T − T0 ∝ |p − limit|^(−1/2), so |q|^(−1/3) is. Three points tell which line is the straighter, and
the line gives the limit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..equations.unknowns import unpack
from ..solutions.saddle import speeds
from .geometry import Geometry
from .point import End, Point, Setting

# The three points span this ratio of periods, if the branch does.
_SPAN = 1.6
# Below this power of T, q falls too slowly for a limit to be in sight.
_LEAST_POWER = 1.8
# Above this power, it falls too fast for a saddle-node.
_MOST_POWER = 6.0
# That is diagnosed only once the period has grown by this factor.
_SPAN_OF_POWER_LAW = 2.0
# The slopes of its line must agree to within this logarithm.
_MOST_BEND = 0.3
# A change in the parameter is noise below this many times the last point's error.
_NOISE_PER_ERROR = 30
# For that, the error counts as at least this.
_LEAST_ERROR = 1e-9
# Below this share of its greatest speed, an orbit's least one can be its error.
_HALTED = 1e-3
# A parameter that swings about its limit has settled if its swing has fallen by this factor.
_DECAY = 3
# The swing must also be below this share of the parameter, or of 1 if that is more.
_SMALL_SWING = 0.02

_NAMES = {"homoclinic": "a homoclinic orbit", "snic": "a saddle-node on an invariant circle"}


class _Growth(NamedTuple):
    kind: str
    # The parameter at which the period is infinite.
    limit: float


def _rising(points: Sequence[Point]) -> Sequence[Point]:
    """The last points, along which the period rises."""
    periods = np.array([point.period for point in points])
    return points[int(np.flatnonzero(np.diff(periods, prepend=np.inf) <= 0)[-1]) :]


def _last_stretch(points: Sequence[Point]) -> Sequence[Point]:
    """As many of those as are needed for `_SPAN`."""
    rising = _rising(points)
    shorter = np.searchsorted([point.period for point in rising], points[-1].period / _SPAN)
    return rising[max(int(shorter) - 1, 0) :]


def _estimate(curve: Geometry, points: Sequence[Point]) -> _Growth | None:
    tail = _last_stretch(points)
    log_period_rates = np.array([float(unpack(point.tangent).log_period) for point in tail])
    if len(tail) < 3 or not np.all(log_period_rates):
        return None
    periods = np.array([point.period for point in tail])
    q = np.array([point.parameter_rate for point in tail]) / log_period_rates / periods
    last = tail[-1].parameter
    error = max(np.nan_to_num([point.error for point in tail[-2:]]).max(), _LEAST_ERROR)
    noise = _NOISE_PER_ERROR * error * curve.size(last)
    swings = abs(q) * periods
    # A tangent can be less exact than the points are.
    late = [point.parameter for point in tail[len(tail) // 2 :]]
    has_settled = min(swings[-1], np.ptp(late) / np.log(_SPAN)) < noise
    if not has_settled and (q * q[-1] > 0).all():
        growth = _extrapolated(periods, q, last)
        # The start of any curve fits either law, and a power law takes the longer to show.
        needed = _SPAN_OF_POWER_LAW if growth is not None and growth.kind == "snic" else _SPAN
        return growth if periods[-1] >= needed * _rising(points)[0].period else None
    # It has settled, or swings about its limit as beside a saddle-focus.
    has_decayed = has_settled or swings[-1] < swings.max() / _DECAY
    is_small = swings[-1] < _SMALL_SWING * max(abs(last), 1)
    # A canard's parameter settles too, but its orbit comes to no halt.
    before, now = (speeds(curve.series(p.x, p.resolution)).min() for p in (tail[0], tail[-1]))
    comes_to_halt = now < max(before / _DECAY, _HALTED)
    return _Growth("homoclinic", limit=last) if has_decayed and is_small and comes_to_halt else None


def _extrapolated(
    periods: Float[np.ndarray, " points"], q: Float[np.ndarray, " points"], last: float
) -> _Growth | None:
    """Choose the law that fits, and add the integral of its q beyond the `last` parameter.

    With q ∝ exp(−a T) that integral is q / a, and with q ∝ (T − T0)⁻³ it is q (T − T0) / 2. The
    last two points give a or T0.
    """
    chosen = [0, len(periods) // 2, -1]
    spans = np.diff(periods[chosen])
    log_slopes = np.diff(-np.log(abs(q[chosen]))) / spans
    root_slopes = np.diff(abs(q[chosen]) ** (-1 / 3)) / spans
    if log_slopes.min() <= 0 or log_slopes[1] * periods[-1] < _LEAST_POWER:
        return None
    log_bend = abs(np.log(log_slopes[1] / log_slopes[0]))
    root_bend = abs(np.log(root_slopes[1] / root_slopes[0]))
    earlier, latest = abs(q[-2:])
    step = periods[-1] - periods[-2]
    power = np.log(q[0] / q[-1]) / np.log(periods[-1] / periods[0])
    if log_bend < root_bend or power > _MOST_POWER:
        rate = np.log(earlier / latest) / step if earlier > latest else log_slopes[1]
        return _Growth(kind="homoclinic", limit=last + q[-1] / rate)
    if root_bend > _MOST_BEND or earlier <= latest:
        return None
    return _Growth(kind="snic", limit=last + q[-1] * step / 2 / (1 - (latest / earlier) ** (1 / 3)))


def with_growth(end: End, points: Sequence[Point], setting: Setting) -> End:
    """Add to an end at the last of `points` what they show of an infinite period."""
    if not points[-1].resolution.periodic or points[-1].resolution.is_torus:
        return end
    # A branch can also give out because its period is long.
    has_grown = points[-1].period > _SPAN * _last_stretch(points)[0].period
    if end.kind != "max_period" and not (end.kind in ("failure", "max_steps") and has_grown):
        return end
    curve = Geometry(setting, periodic=True)
    growth = _estimate(curve, points)
    if growth is None:
        return end
    remark = f"It grows as towards {_NAMES[growth.kind]}, at about {growth.limit:.6g}."
    end = End(end.kind, f"{end.message} {remark}")
    end.growth = growth.kind
    end.limit = float(growth.limit)
    if growth.kind == "homoclinic":
        end._last = (curve.solution(points[-1]), setting)
    return end
