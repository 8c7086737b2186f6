"""Bifurcations: noticing them between two points, and locating them."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._errors import ConvergenceError
from ..stability.floquet import analyse, match
from .curve import Curve, Point
from .stability import SHALLOW, quick, with_stability


class Found(NamedTuple):
    """A located bifurcation."""

    kind: str
    point: Point
    # The logarithm of the critical multiplier; for a steady state, the critical eigenvalue.
    log: complex = 0j
    multiplicity: int = 1


Test = Callable[[Point], tuple[Point, float]]


def locate(curve: Curve, a: Point, b: Point, ends: tuple[float, float], test: Test) -> Point:
    """Where `test` vanishes between two points, at which it has the values `ends`.

    Newton's method is singular at a branch point, so trials stay a little to one side of the
    estimate, and the answer is interpolated within the last, very short bracket.
    """
    gap = np.sqrt(curve.setting.tol) / 20
    bracket, values, slack, last = [a, b], list(ends), [1.0, 1.0], -1

    def estimate(values: np.ndarray | list[float]) -> float:
        return float(np.clip(values[0] / (values[0] - values[1]), 0, 1))

    for _ in range(25):
        start, end = (curve.between(bracket[0], bracket[1], s).x for s in (0, 1))
        if (width := curve.length(end - start, start)) < 4 * gap:
            break
        s = estimate(np.multiply(values, slack))
        s += np.copysign(gap / width, 0.5 - s)
        try:
            point, value = test(curve.between(bracket[0], bracket[1], s))
        except ConvergenceError:
            break
        side = int((value > 0) != (values[0] > 0))
        bracket[side], values[side], slack[side] = point, value, 1.0
        # The Illinois rule: an end that keeps standing counts for less.
        slack[1 - side] *= 0.5 if side == last else 1.0
        last = side
    point = curve.between(bracket[0], bracket[1], estimate(values))
    return point._replace(logs=bracket[last].logs)


def slope(curve: Curve, point: Point) -> float:
    """The parameter's share of the tangent."""
    return float(point.tangent[-1] / curve.setting.parameter_scale)


def turning_point(curve: Curve, a: Point, b: Point) -> Found | None:
    """The point between two at which the parameter turns back, if there is one."""
    ends = slope(curve, a), slope(curve, b)
    # Towards an infinite period the parameter all but stops, and errors then decide its direction.
    noise = max(30 * np.nan_to_num(np.fmax(a.error, b.error)), 1e-6)
    if ends[0] * ends[1] > 0 or ends[0] == 0 or max(map(abs, ends)) < noise:
        return None

    def test(guess: Point) -> tuple[Point, float]:
        point = curve.correct(guess, exact=True)
        return point, slope(curve, point)

    # A branch that passes through a pitchfork turns there too.
    kind = "fold" if a.det_sign == b.det_sign else "branch_point"
    return Found(kind, locate(curve, a, b, ends, test))


def singular_point(curve: Curve, a: Point, b: Point) -> Found | None:
    """A simple branch point, from the determinant alone."""
    if a.det_sign == b.det_sign:
        return None

    def det(point: Point) -> float:
        return point.det_sign * np.exp(np.clip(point.det_log - a.det_log, -50, 50))

    def test(guess: Point) -> tuple[Point, float]:
        point = curve.correct(guess, exact=True)
        return point, det(point)

    return Found("branch_point", locate(curve, a, b, (det(a), det(b)), test))


def _growth(point: Point, rank: int) -> float:
    """log |multiplier| of the given rank, which is continuous however the multipliers mingle."""
    assert point.logs is not None
    return float(point.logs[rank].real) if rank < len(point.logs) else -0.5


def _may_hide(a: Point, b: Point) -> bool:
    """Whether multipliers may have crossed in a way that the count does not show."""
    assert a.logs is not None and b.logs is not None
    rows, columns, moves = match(a.logs, b.logs, bool(a.resolution.steps))
    before, after = np.real(a.logs[rows]), np.real(b.logs[columns])
    outwards, inwards = (before <= 0) & (after > 0), (before > 0) & (after <= 0)
    lost = a.n_unstable - np.sum(before > 0), b.n_unstable - np.sum(after > 0)
    both_ways = (outwards.any() or lost[1] > 0) and (inwards.any() or lost[0] > 0)
    grazing = ~(outwards | inwards) & (moves > 0.2) & (moves > 3 * (abs(before) + abs(after)))
    return bool(both_ways or grazing.any())


def crossings(curve: Curve, a: Point, b: Point, fold: bool, depth: int = 0) -> list[Found]:
    """The points between two at which multipliers cross the unit circle, folds apart."""
    if a.logs is None or b.logs is None:
        return []
    if depth < 5 and _may_hide(a, b):
        with contextlib.suppress(ConvergenceError):
            middle = with_stability(curve, curve.correct(curve.between(a, b, 0.5)))
            halves = ((a, middle), (middle, b)) if middle.logs is not None else ()
            if halves:
                return [
                    event
                    for p, q in halves
                    for event in crossings(
                        curve, p, q, fold and p.tangent[-1] * q.tangent[-1] < 0, depth + 1
                    )
                ]
    rank, highest = sorted((a.n_unstable, b.n_unstable))
    if fold and highest - rank == 1:
        return []
    events = []
    while rank < highest:
        event, together = _crossing(curve, a, b, rank)
        turning = abs(slope(curve, event.point)) < 0.05 * max(abs(slope(curve, p)) for p in (a, b))
        if not (event.kind == "branch_point" and turning):
            events.append(event)
        rank += together
    return events


def _crossing(curve: Curve, a: Point, b: Point, rank: int) -> tuple[Found, int]:
    """Where the multiplier of one rank crosses, and how many cross with it."""
    ends, tol = (_growth(a, rank), _growth(b, rank)), curve.setting.tol
    guess, sizes = curve.between(a, b, np.clip(ends[0] / (ends[0] - ends[1]), 0.1, 0.9)), None
    resolution = guess.resolution
    # Multipliers need a finer resolution than the solution to be as accurate.
    with contextlib.suppress(ConvergenceError, ValueError):
        solution = curve.solution(curve.correct(guess))
        accurate = analyse(solution, SHALLOW, 5 * tol, insist=False)
        resolution, sizes = accurate.solution._resolution, accurate.sizes

    def test(guess: Point) -> tuple[Point, float]:
        point = curve.correct(guess)
        point = point._replace(logs=quick(curve, point, sizes).sorted.logs)
        return point, _growth(point, rank)

    point = locate(curve, curve.resized(a, resolution), curve.resized(b, resolution), ends, test)
    logs = point.logs
    with contextlib.suppress(ConvergenceError):
        logs = quick(curve, point, sizes).sorted.logs
    if logs is None or len(logs) <= rank:
        logs = max(a, b, key=lambda p: p.n_unstable).logs
    assert logs is not None
    log = complex(0, abs(logs[rank].imag))
    # Conjugates, and the copies that a symmetry makes.
    same = np.hypot(np.real(logs) - np.real(logs[rank]), abs(np.imag(logs)) - np.imag(log)) < max(
        30 * tol, 1e-5
    )
    together = max(int(np.sum(same[rank:])), 1)
    if log.imag < 1e-3:
        kind, log = "branch_point", 0j
    elif not resolution.steps:
        kind = "hopf"
    else:
        kind = "period_doubling" if np.pi - log.imag < 1e-3 else "torus"
    multiplicity = max(together // 2, 1) if kind in ("hopf", "torus") else together
    return Found(kind, point, log, multiplicity), together
