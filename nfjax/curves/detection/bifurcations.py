"""Bifurcations of codimension one: noticing them between two points, and locating them.

The step control has made sure that each shows at the two points, and that all multipliers that
cross between them go the same way. Each is then confirmed by the condition that defines it, and one
that cannot be is marked as not `certain`.
"""

import numpy as np

from ..._errors import ConvergenceError
from ..curve import FAILURES, Curve
from ..point import Bifurcation, Point
from ..spectra import with_stability
from ..synchrony import equal_nodes, has_equal_nodes
from .crossing import locate_crossing
from .locating import Change, Located, locate

KINDS = ("fold", "hopf", "torus", "period_doubling", "branch_point")
# The branch turns at a point whose slope is below this share of the slopes beside it.
FLAT = 0.05
# It also turns where the slope is below this, however flat the branch is beside it.
_ALWAYS_FLAT = 1e-4
# Beside a pitchfork the determinant is below this share of its size at the ends of the step.
_SINGULAR = 0.2
# The logarithm of a ratio of determinants is cut off here, so that the ratio cannot overflow.
_LARGEST_LOG = 50
# A zero of the determinant is confirmed with a solution whose error is smaller by this factor,
_MORE_ACCURATE = 30
# which is taken to make its place more accurate by this one.
_LEAST_GAIN = 3
# It may then lie between these shares of the step.
_WIDER = (-0.5, 1.5)
# A solution with an error below this needs no such check. Rounding may allow none that is better.
_EXACT = 1e-9
# A multiplier whose angle is within this of π is real and negative.
_ANGLE_ROUNDING = 1e-9
# Of a crowd of exponents, no more than this many are located in one step.
_MOST_IN_CROWD = 64


def _turns(curve: Curve, a: Point, b: Point, axis: int = 0) -> bool:
    """Whether a parameter's slope changes sign from `a` to `b`, by more than its noise."""
    before = curve.slope(a, axis)
    after = curve.slope(b, axis)
    noise = max(curve.slope_noise(a), curve.slope_noise(b))
    return before * after <= 0 and before != 0 and max(abs(before), abs(after)) >= noise


def locate_turn(curve: Curve, a: Point, b: Point, axis: int = 0) -> Located | None:
    """Locate the place between two points at which a parameter turns back, if there is one."""
    if not _turns(curve, a, b, axis):
        return None

    def test(guess: Point) -> tuple[Point, float]:
        point = curve.correct(guess, exact=True)
        return point, curve.slope(point, axis)

    ends = (curve.slope(a, axis), curve.slope(b, axis))
    noise = max(curve.slope_noise(a), curve.slope_noise(b))
    return locate(curve, a, b, ends, test, noise)


def turning_point(curve: Curve, a: Point, b: Point) -> Bifurcation | None:
    """The fold or the pitchfork at which a branch turns between two points, if it does."""
    turn = locate_turn(curve, a, b)
    if turn is None:
        return None
    # A branch that passes through a pitchfork turns there too. The determinant must then vanish at
    # the turn itself, or else it belongs to a branch point elsewhere in the step.
    low, high = turn.bracket
    log_ratio = min(low.det_log, high.det_log) - max(a.det_log, b.det_log)
    singular = low.det_sign != high.det_sign or log_ratio < np.log(_SINGULAR)
    kind = "branch_point" if singular and curve.passes_singularity(a, b) else "fold"
    # A wave's steps reverse with its velocity, which leaves a slight kink in the branch there.
    reverses = bool(low.velocity @ high.velocity < 0)
    return Bifurcation(kind=kind, point=turn.point, certain=reverses or turn.change == Change.ZERO)


def is_mirror(curve: Curve, before: Point, event: Bifurcation) -> bool:
    """Whether an event is a pitchfork, met from its side branch: the parameter turns there."""
    flat = abs(curve.slope(event.point)) < max(FLAT * abs(curve.slope(before)), _ALWAYS_FLAT)
    same_kind_of_solution = event.point.resolution.periodic == before.resolution.periodic
    if not (event.kind == "branch_point" and flat and same_kind_of_solution):
        return False
    if event.multiplicity > 1 and has_equal_nodes(curve, before):
        # Where equal nodes only fold together, no more of them become equal.
        return bool(equal_nodes(curve, event.point).max() < equal_nodes(curve, before).max())
    return True


def singular_points(curve: Curve, a: Point, b: Point) -> list[Bifurcation]:
    """The branch points that the determinant shows, between two points that lack a spectrum."""
    if not curve.passes_singularity(a, b):
        return []
    if has_equal_nodes(curve, a) or not a.resolution.is_fixed_by(curve.setting.pinned):
        # Only the spectrum counts a multiple zero, and resolves the direction of the new branch.
        start = with_stability(curve, a, persist=False)
        end = with_stability(curve, b, persist=False)
        events = [event for event in crossings(curve, start, end) if event.kind == "branch_point"]
        if sum(event.multiplicity for event in events) % 2:
            return events

    zero = _locate_singularity(curve, *(_opposite_signs(curve, a, b) or (a, b)))
    if zero.change == Change.JUMP:
        return []
    event = Bifurcation(kind="branch_point", point=zero.point, certain=zero.change == Change.ZERO)
    try:
        return [_checked_when_finer(curve, a, b, event)]
    except FAILURES:
        return [event._replace(certain=False)]


def _opposite_signs(
    curve: Curve, a: Point, b: Point, shares: tuple[float, float] = (0, 1)
) -> tuple[Point, Point] | None:
    """The solutions at two shares of a step, if their determinants have opposite signs.

    Determinants compare only at one resolution, and must be those of the solutions themselves.
    """
    try:
        start, end = (curve.correct(curve.between(a, b, share), exact=True) for share in shares)
    except ConvergenceError:
        return None
    return (start, end) if start.det_sign * end.det_sign < 0 else None


def _locate_singularity(curve: Curve, a: Point, b: Point) -> Located:
    def determinant(point: Point) -> float:
        """The determinant, relative to its size at `a`."""
        log_ratio = np.clip(point.det_log - a.det_log, -_LARGEST_LOG, _LARGEST_LOG)
        return point.det_sign * np.exp(log_ratio)

    def test(guess: Point) -> tuple[Point, float]:
        point = curve.correct(guess, exact=True)
        return point, determinant(point)

    return locate(curve, a, b, (determinant(a), determinant(b)), test)


def _checked_when_finer(curve: Curve, a: Point, b: Point, event: Bifurcation) -> Bifurcation:
    """Look for a zero of the determinant again, with solutions that are far more accurate.

    Where a multiplier stays near 1, the resolution's error can move that zero far, or cause it.
    """
    error = max(a.error, b.error)
    if not error > _EXACT:
        return event
    tol = max(error / _MORE_ACCURATE, _EXACT)
    finer = curve.refine(curve.between(a, b, 0), tol=tol).resolution
    a = curve.resized(a, finer)
    b = curve.resized(b, finer)
    bracket = _opposite_signs(curve, a, b) or _opposite_signs(curve, a, b, _WIDER)
    zero = None if bracket is None else _locate_singularity(curve, *bracket)
    if zero is None or zero.change == Change.JUMP:
        return event._replace(certain=False)
    moved = curve.change(event.point, zero.point)
    if moved <= curve.setting.tol:
        return event
    return event._replace(point=zero.point._replace(error=max(error, moved / _LEAST_GAIN)))


def _passes_one(a: Point, b: Point) -> bool:
    """Whether an odd number of multipliers pass +1. Complex ones come in pairs."""
    if a.logs is None or b.logs is None:
        return False
    logs = np.concatenate([a.logs, b.logs])
    counted = np.real(logs) > 0
    if a.resolution.periodic:
        negative = abs(np.imag(logs)) > np.pi - _ANGLE_ROUNDING
        counted &= ~negative
    return bool(np.sum(counted) % 2)


def repeats_fold(curve: Curve, before: Point, a: Point, b: Point) -> bool:
    """Whether a fold between `a` and `b` is the one that was found in the step before.

    At a fold the parameter turns and a multiplier passes +1. Either sign alone is taken for one,
    and errors can put the two in neighbouring steps.
    """
    turned = _turns(curve, before, a)
    passed = _passes_one(before, a)
    return turned != passed and _turns(curve, a, b) == passed and _passes_one(a, b) == turned


def crossings(curve: Curve, a: Point, b: Point) -> list[Bifurcation]:
    """Locate where multipliers cross the unit circle between two points.

    A crossing at a turn of the parameter is left out, since `turning_point` finds it.
    """
    if a.spectrum is None or b.spectrum is None:
        return []
    # With the multipliers in order of size, those of these ranks cross.
    rank, end_rank = sorted((a.n_unstable, b.n_unstable))
    turns = _turns(curve, a, b)
    if turns and end_rank - rank == 1 and _passes_one(a, b):
        return []
    if (a.spectrum.crowded or b.spectrum.crowded) and end_rank - rank > _MOST_IN_CROWD:
        # Only the change of stability is listed.
        end_rank = 1
    steepest = max(abs(curve.slope(a)), abs(curve.slope(b)))
    events = []
    while rank < end_rank:
        event, count = locate_crossing(curve, a, b, rank)
        rank += count
        flat = max(FLAT * steepest, curve.slope_noise(event.point))
        if event.kind == "branch_point" and abs(curve.slope(event.point)) < flat:
            if turns:
                continue
            if count == 1 and not curve.passes_singularity(a, b):
                event = event._replace(kind="fold")
        events.append(event)
    return events
