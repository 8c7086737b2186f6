"""Points of codimension two, on a curve of bifurcations and at its ends."""

import contextlib
from collections.abc import Callable
from typing import cast

import numpy as np

from .._errors import ConvergenceError
from ..curves.locus import RESONANCES, LocusCurve
from ..curves.point import OSCILLATORY, TURN, Bifurcation, End, Point, Signs
from ..curves.spectra import with_stability
from .events import crossing, turning_point, with_signs
from .locating import Change, Located, locate
from .vanishing import shrinking, vanished

# By the two bifurcations that meet, in alphabetical order. Any other is a "mode_interaction".
_MEETINGS = {
    ("fold", "hopf"): "zero_hopf",
    ("branch_point", "hopf"): "zero_hopf",
    ("hopf", "hopf"): "double_hopf",
    ("fold", "period_doubling"): "fold_flip",
    ("branch_point", "period_doubling"): "fold_flip",
    ("fold", "torus"): "fold_torus",
    ("branch_point", "torus"): "fold_torus",
    ("period_doubling", "torus"): "flip_torus",
    ("torus", "torus"): "double_torus",
}
# Those that only the spectrum shows, and all.
SPECTRAL_KINDS = (*dict.fromkeys(_MEETINGS.values()), "mode_interaction")
DEGENERATE_KINDS = ("cusp", "bogdanov_takens", "bautin", "resonance", *SPECTRAL_KINDS)
# A test function has vanished, and not jumped, where it is below this share of its ends' values.
_VANISHED = 0.05


def _signs(point: Point) -> Signs:
    return cast(Signs, point.signs)


def _sign_change(
    curve: LocusCurve, a: Point, b: Point, value: Callable[[Point], float], *, exact: bool = False
) -> Located | None:
    """Where `value` changes sign between two points, unless it does so by a jump or not at all."""
    ends = value(a), value(b)
    if ends[0] == 0 or not ends[0] * ends[1] <= 0:
        return None

    def test(guess: Point) -> tuple[Point, float]:
        point = curve.correct(guess, exact=exact)
        return point, value(point)

    if not a.resolution.periodic and curve.setting.model.domain.translations:
        # A test function holds derivatives, which feel the grid more than the state does.
        with contextlib.suppress(ConvergenceError):
            finer = curve.refine(curve.between(a, b, 0.5), tol=max(curve.setting.tol / 100, 1e-11))
            tips = [curve.resized(end, finer.resolution) for end in (a, b)]
            (first, low), (second, high) = (
                test(curve.between(tips[0], tips[1], s)) for s in (-0.05, 1.05)
            )
            a, b, ends = (first, second, (low, high)) if low * high < 0 else (a, b, ends)
    found = locate(curve, a, b, ends, test)
    if found.change == Change.JUMP:
        return None
    return found._replace(point=with_signs(curve, found.point))


def _event(curve: LocusCurve, kind: str, found: Located | None) -> Bifurcation | None:
    if found is None:
        return None
    return Bifurcation(
        kind=kind,
        point=found.point,
        log=1j * found.point.frequency,
        multiplicity=curve.locus.multiplicity,
        certain=found.change == Change.ZERO,
    )


def _cusp(curve: LocusCurve, a: Point, b: Point) -> Bifurcation | None:
    """Both parameters turn back together."""
    way = curve.slopes(a) / np.linalg.norm(curve.slopes(a))
    found = _sign_change(curve, a, b, lambda point: float(curve.slopes(point) @ way), exact=True)
    if found is None:
        return None
    speeds = [np.linalg.norm(curve.slopes(p)) for p in (a, b, found.point)]
    return _event(curve, "cusp", found) if speeds[2] < _VANISHED * max(speeds) else None


def _bautin(curve: LocusCurve, a: Point, b: Point) -> Bifurcation | None:
    """The coefficient also changes sign at a pole, and the determinant also without one."""
    ends = [_signs(end).lyapunov for end in (a, b)]
    pole = ends[0] * ends[1] > 0

    def value(point: Point) -> float:
        return _signs(point).lyapunov * (_signs(point).determinant if pole else 1)

    if (found := _sign_change(curve, a, b, value)) is None:
        return None
    if found.change == Change.UNKNOWN or found.point.signs is None:
        return _event(curve, "bautin", found._replace(change=Change.UNKNOWN))
    is_zero = abs(found.point.signs.lyapunov) < _VANISHED * max(map(abs, ends))
    return _event(curve, "bautin", found) if is_zero else None


def _double_root(curve: LocusCurve, a: Point, b: Point) -> Bifurcation | None:
    """A second exponent joins the real critical one, with the same eigenfunction.

    The test function U M' X has the sign of the null vectors U and X, which each point takes over
    from the one before. Where the drives differ much in size, a null vector can swing half way
    round within one step, and is then taken over with the wrong sign. That is a jump, and no event.
    """
    found = _sign_change(curve, a, b, lambda point: _signs(point).simplicity)
    if a.resolution.periodic:
        return _event(curve, "resonance", found)
    if found is not None and (doubled := _has_second_zero(curve, a, b, found.point)) is not None:
        if not doubled and found.change == Change.UNKNOWN:
            return None
        found = found._replace(change=Change.ZERO if doubled else Change.UNKNOWN)
    return _event(curve, "bogdanov_takens", found)


def _has_second_zero(curve: LocusCurve, a: Point, b: Point, state: Point) -> bool | None:
    """Whether a steady state between `a` and `b` has one more zero eigenvalue, if that is known."""
    if a.outlook is None or b.outlook is None:
        return None
    if (seen := with_stability(curve, state, persist=False).outlook) is None:
        return None
    *ends, nearest = (
        abs(one.values).min(initial=abs(one.depth)) for one in (a.outlook, b.outlook, seen)
    )
    return bool(nearest < max(_VANISHED * max(ends), 3 * seen.error))


def degeneracies(curve: LocusCurve, a: Point, b: Point) -> list[Bifurcation]:
    """What the critical root itself shows between two points, and where a parameter turns."""
    kind = curve.locus.kind
    cusp = _cusp(curve, a, b) if kind == "fold" else None
    turns = [turning_point(curve, a, b, axis) for axis in (0, 1) if cusp is None]
    found = [cusp, *turns]
    if kind == "hopf":
        found.append(_bautin(curve, a, b))
    elif kind == "torus":
        for angle in RESONANCES.values():
            passed = _sign_change(curve, a, b, lambda point, x=angle: point.frequency - x)
            found.append(_event(curve, "resonance", passed))
    else:
        found.append(_double_root(curve, a, b))
    return [event for event in found if event is not None]


def interactions(curve: LocusCurve, a: Point, b: Point) -> list[Bifurcation]:
    """Where another multiplier crosses between two points."""
    if a.outlook is None or b.outlook is None:
        return []
    own = curve.locus.kind
    rank, highest = sorted((a.n_unstable, b.n_unstable))
    # Where the critical root is a double one, its twin crosses. That is found without the spectrum.
    low, high = sorted(_signs(end).simplicity for end in (a, b))
    doubles = own not in OSCILLATORY and max(low, -high) < _VANISHED * (high - low)
    if doubles and low * high < 0 and rank < highest:
        doubles = _double_root(curve, a, b) is not None
    if doubles and highest - rank == curve.locus.multiplicity:
        return []
    events = []
    while rank < highest:
        found, together = crossing(curve, a, b, rank)
        rank += together
        if not (doubles and abs(found.log.imag - a.frequency) < 1e-3):
            kind = _MEETINGS.get((min(own, found.kind), max(own, found.kind)), "mode_interaction")
            log = 1j * found.point.frequency if own in OSCILLATORY else found.log
            events.append(found._replace(kind=kind, log=log))
    return events


def degenerate_end(curve: LocusCurve, point: Point) -> tuple[Bifurcation, End]:
    """The end that `point` is near. It is extrapolated from closer points until it settles."""
    parts = shrinking(curve, point)
    if not parts:
        raise ConvergenceError("Nothing shrinks here.")
    # Beside a zero-Hopf point, an orbit's amplitude and its multiplier's angle vanish together.
    parts = [part for part in parts if part.distance < 1.3 * parts[0].distance]
    limit, error, tol = vanished(curve, point, parts), np.inf, curve.setting.tol
    for _ in range(4):
        # What vanishes is cut to a third, and so what is even in it to a ninth.
        x = limit.x + np.where(limit.tangent, 1 / 3, 1 / 9) * (point.x - limit.x)
        try:
            point = curve.correct(limit._replace(x=x), exact=True)
        except ConvergenceError:
            break
        limit, last = vanished(curve, point, parts), limit
        if (error := curve.change(last, limit) / 80) < tol / 10:
            break
    if not error < max(tol, 1e-5):
        raise ConvergenceError("The curve does not end here.")
    limit = limit._replace(error=float(np.fmax(limit.error, error)), logs=None, outlook=None)
    kind, log = _ending(curve, limit, {part.kind for part in parts})
    found, place = Bifurcation(kind, limit, log, curve.locus.multiplicity), curve.describe(limit)
    if kind == TURN:
        return found, End(
            "period_doubling", f"The orbit merged with one of half its period at {place}."
        )
    return found, End(kind, f"It ends in a {kind} point at {place}.")


def _ending(curve: LocusCurve, limit: Point, gone: set[str]) -> tuple[str, complex]:
    """The kind of point at which these parts are gone, and its critical exponent."""
    own, periodic = curve.locus.kind, limit.resolution.periodic
    if "period_doubling" in gone:
        return TURN, 0j
    if gone == {"frequency"}:
        return "resonance" if periodic else "bogdanov_takens", 1j * limit.frequency
    log = 1j * (2 * np.pi / limit.period if periodic else abs(limit.rotation))
    if own == "fold":
        return "bautin", log
    return "zero_hopf" if "frequency" in gone or own == "branch_point" else "double_hopf", log
