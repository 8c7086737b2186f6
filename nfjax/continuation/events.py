"""Bifurcations: noticing them between two points, and locating them.

The step control has made sure that each shows at the two points, and that all multipliers that
cross between them go the same way. Each is then confirmed by the condition that defines it, and one
that cannot be is marked as not `certain`.
"""

import contextlib

import numpy as np

from .._errors import ConvergenceError
from ..curves.curve import FAILURES, Curve
from ..curves.point import TURN, Bifurcation, Point
from ..curves.spectra import log_unit, spectrum_at, with_stability
from ..curves.synchrony import equal_nodes, has_equal_nodes
from ..stability.refinement import analyse
from .locating import Change, locate

KINDS = ("fold", "hopf", "torus", "period_doubling", "branch_point")
# Beside a pitchfork the determinant is below this share of its size at the ends of the step.
_SINGULAR = 0.2
# Of a crowd of exponents, no more than this many are located in one step.
_MOST_IN_CROWD = 64


def with_signs(curve: Curve, point: Point) -> Point:
    """A located point with its test functions, which interpolation does not give."""
    try:
        return point._replace(signs=curve.correct(point).signs)
    except ConvergenceError:
        return point


def _turns(curve: Curve, a: Point, b: Point, axis: int = 0) -> bool:
    ends = curve.slope(a, axis), curve.slope(b, axis)
    noise = max(curve.slope_noise(a), curve.slope_noise(b))
    return ends[0] * ends[1] <= 0 and ends[0] != 0 and max(map(abs, ends)) >= noise


def turning_point(curve: Curve, a: Point, b: Point, axis: int = 0) -> Bifurcation | None:
    """The point between two at which a parameter turns back, if there is one."""
    if not _turns(curve, a, b, axis):
        return None

    def test(guess: Point) -> tuple[Point, float]:
        point = curve.correct(guess, exact=True)
        return point, curve.slope(point, axis)

    ends = curve.slope(a, axis), curve.slope(b, axis)
    noise = max(curve.slope_noise(a), curve.slope_noise(b))
    point, change, bracket = locate(curve, a, b, ends, test, noise)
    if curve.setting.locus is not None:
        return Bifurcation(TURN, with_signs(curve, point))
    # A branch that passes through a pitchfork turns there too. The determinant must then vanish at
    # the turn itself, or else it belongs to a branch point elsewhere in the step.
    beside = min(end.det_log for end in bracket) - max(a.det_log, b.det_log)
    singular = bracket[0].det_sign != bracket[1].det_sign or beside < np.log(_SINGULAR)
    kind = "branch_point" if singular and curve.passes_singularity(a, b) else "fold"
    return Bifurcation(kind, point, certain=change == Change.ZERO)


def is_mirror(curve: Curve, before: Point, found: Bifurcation) -> bool:
    """Whether an event is a pitchfork, met from its side branch: the parameter turns there."""
    flat = abs(curve.slope(found.point)) < max(0.05 * abs(curve.slope(before)), 1e-4)
    alike = found.point.resolution.periodic == before.resolution.periodic
    if not (found.kind == "branch_point" and flat and alike):
        return False
    if found.multiplicity > 1 and has_equal_nodes(curve, before):
        # Where equal nodes only fold together, no more of them become equal.
        return bool(equal_nodes(curve, found.point).max() < equal_nodes(curve, before).max())
    return True


def singular_points(curve: Curve, a: Point, b: Point) -> list[Bifurcation]:
    """The branch points that the determinant shows, between two points that lack a spectrum."""
    if not curve.passes_singularity(a, b):
        return []
    if has_equal_nodes(curve, a):
        # Its zero may be a multiple one, which only the spectrum can count and locate well.
        first, second = (with_stability(curve, end, persist=False) for end in (a, b))
        found = [one for one in crossings(curve, first, second) if one.kind == "branch_point"]
        if sum(one.multiplicity for one in found) % 2:
            return found

    def det(point: Point) -> float:
        return point.det_sign * np.exp(np.clip(point.det_log - a.det_log, -50, 50))

    def test(guess: Point) -> tuple[Point, float]:
        point = curve.correct(guess, exact=True)
        return point, det(point)

    # Determinants compare only at one resolution, and must be those of the solutions themselves.
    ends = det(a), det(b)
    with contextlib.suppress(ConvergenceError):
        (first, low), (second, high) = (test(curve.between(a, b, s)) for s in (0, 1))
        if low * high < 0:
            a, b = first, second
            ends = low, high
    point, change, _ = locate(curve, a, b, ends, test)
    if change == Change.JUMP:
        return []
    return [Bifurcation("branch_point", point, certain=change == Change.ZERO)]


def _passes_one(a: Point, b: Point) -> bool:
    """Whether an odd number of multipliers pass +1. Complex ones come in pairs."""
    if a.logs is None or b.logs is None:
        return False
    logs = np.concatenate([a.logs, b.logs])
    negative = abs(np.imag(logs)) > np.pi - 1e-9 if a.resolution.periodic else False
    return bool(np.sum((np.real(logs) > 0) & np.logical_not(negative)) % 2)


def repeats_fold(curve: Curve, before: Point, a: Point, b: Point) -> bool:
    """Whether a fold between `a` and `b` is the one that was found in the step before.

    At a fold the parameter turns and a multiplier passes +1. Either sign alone is taken for one,
    and errors can put the two in neighbouring steps.
    """
    earlier, later = ((_turns(curve, p, q), _passes_one(p, q)) for p, q in ((before, a), (a, b)))
    return earlier[0] != earlier[1] and later == earlier[::-1]


def _growth(point: Point, rank: int, beyond: float) -> float:
    """log |multiplier| of the given rank, which is continuous however the multipliers mingle."""
    assert point.logs is not None
    return float(point.logs[rank].real) if rank < len(point.logs) else beyond


def crossings(curve: Curve, a: Point, b: Point) -> list[Bifurcation]:
    """Where multipliers cross the unit circle between two points, but for a turning point."""
    if a.outlook is None or b.outlook is None:
        return []
    rank, highest = sorted((a.n_unstable, b.n_unstable))
    turns = _turns(curve, a, b)
    if turns and highest - rank == 1 and _passes_one(a, b):
        return []
    if (a.outlook.crowded or b.outlook.crowded) and highest - rank > _MOST_IN_CROWD:
        # Only the change of stability is listed.
        highest = 1
    events = []
    while rank < highest:
        event, together = crossing(curve, a, b, rank)
        rank += together
        flat = max(0.05 * max(abs(curve.slope(p)) for p in (a, b)), curve.slope_noise(event.point))
        if event.kind == "branch_point" and abs(curve.slope(event.point)) < flat:
            if turns:
                continue
            if together == 1 and not curve.passes_singularity(a, b):
                event = event._replace(kind="fold")
        events.append(event)
    return events


def crossing(curve: Curve, a: Point, b: Point, rank: int) -> tuple[Bifurcation, int]:
    """Where the multiplier of one rank crosses, and how many cross with it."""
    assert a.outlook is not None and b.outlook is not None
    tol = curve.setting.tol
    depths = a.outlook.depth, b.outlook.depth
    # A crowd is cut off so near to the boundary that its depth says nothing of the other end.
    beyond = min(depths) if a.outlook.crowded or b.outlook.crowded else max(depths)
    growths_at_ends = (
        [*np.real(one.values), *[beyond] * (rank + 1)] for one in (a.outlook, b.outlook)
    )
    ends = [float(sorted(growths, reverse=True)[rank]) for growths in growths_at_ends]
    # Beside the estimate, since Newton's method is singular at a branch point.
    share = float(np.clip(ends[0] / (ends[0] - ends[1]), 0, 1))
    guess = curve.between(a, b, share + np.copysign(0.1, 0.5 - share))
    # An error in the multiplier, over this, is the relative error that it causes in the parameter.
    rate = abs(ends[1] - ends[0]) / max(curve.change(a, b), 1e-300)
    resolution, sizes, unit = guess.resolution, None, 1.0
    error = max(a.outlook.error, b.outlook.error)
    # Multipliers need a finer resolution than the solution to be as accurate.
    with contextlib.suppress(*FAILURES):
        middle = curve.correct(guess)
        unit = 1.0 if resolution.periodic else log_unit(spectrum_at(curve, middle))
        wanted = max(tol * min(rate * unit, 5), 1e-11)
        accurate = analyse(curve.solution(middle), curve.region(middle), wanted, insist=False)
        resolution, sizes, error = (
            accurate.solution.resolution,
            accurate.sizes,
            accurate.error / unit,
        )

    def with_logs(point: Point) -> Point:
        analysis = spectrum_at(curve, point, sizes)
        return point._replace(logs=analysis.classified.logs / log_unit(analysis))

    # The last trial on each side, by whether it is unstable.
    nearest: dict[bool, tuple[Point, float]] = {}

    def noted(point: Point) -> tuple[Point, float]:
        value = _growth(point, rank, beyond)
        nearest[value > 0] = point, value
        return point, value

    def test(guess: Point) -> tuple[Point, float]:
        return noted(with_logs(curve.correct(guess)))

    bracket = [curve.resized(a, resolution), curve.resized(b, resolution)]
    for side, outlook in enumerate((a.outlook, b.outlook)):
        # The finer resolution can move a crossing past an end that is this close to it.
        if abs(ends[side]) < 3 * outlook.error:
            with contextlib.suppress(*FAILURES):
                further, value = test(curve.between(bracket[0], bracket[1], 1.2 * side - 0.1))
                if value * ends[side] > 0:
                    bracket[side], ends[side] = further, value
    point, change, _ = locate(curve, bracket[0], bracket[1], (ends[0], ends[1]), test)
    with contextlib.suppress(*FAILURES):
        point, left = noted(with_logs(point))
        # Where a pair has just turned real, the growth bends too sharply to be interpolated.
        if abs(left) > max(tol * rate, 3 * error) and len(nearest) == 2:
            (first, low), (second, high) = nearest[ends[0] > 0], nearest[ends[0] <= 0]
            point = with_logs(locate(curve, first, second, (low, high), test).point)
    logs = point.logs
    seen = logs is not None and len(logs) > rank
    if not seen:
        logs = max(a, b, key=lambda p: p.n_unstable).logs
    assert logs is not None
    log = complex(0, abs(logs[rank].imag))
    # Conjugates and the copies that a symmetry makes agree to the error, and to that of the place.
    alike = max(3 * error, 1e-12 / unit, tol * abs(ends[1] - ends[0]) / 10)
    same = np.hypot(np.real(logs) - logs[rank].real, abs(np.imag(logs)) - log.imag) < alike
    together = max(int(np.sum(same[rank:])), 1)
    if log.imag <= alike:
        kind, log = "branch_point", 0j
    elif not resolution.periodic:
        kind = "hopf"
    else:
        kind = "period_doubling" if np.pi - log.imag <= alike else "torus"
    multiplicity = max(together // 2, 1) if kind in ("hopf", "torus") else together
    # If the ends were on the wrong sides, the search has stopped short of the crossing.
    point = point._replace(
        error=float(np.maximum(point.error, max(error, abs(logs[rank].real)) / rate))
    )
    # The count also changes where a multiplier jumps into sight, or is mistaken for a trivial one.
    on_boundary = seen and abs(logs[rank].real) <= max(3 * error, 3 * tol * rate)
    certain = bool(on_boundary or change == Change.ZERO)
    return Bifurcation(kind, point, log, multiplicity, certain), together
