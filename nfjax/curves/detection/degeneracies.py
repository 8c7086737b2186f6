"""Points of codimension two, on a curve of bifurcations and at its ends."""

import contextlib
from collections.abc import Callable
from typing import cast

import numpy as np

from ..._errors import ConvergenceError
from ..condition import Ending
from ..curve import Curve
from ..point import (
    ERROR_MARGIN,
    OSCILLATORY,
    RESONANCES,
    TURN,
    Bifurcation,
    End,
    Locus,
    Point,
    PointSpectrum,
    TestFunctions,
)
from ..spectra import with_stability
from .bifurcations import locate_turn
from .crossing import locate_crossing
from .locating import Change, Located, locate
from .vanishing import shrinking, vanished

# The point at which two bifurcations meet, by their names in alphabetical order. Any other pair
# meets in a "mode_interaction".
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
# The points that only the spectrum shows.
SPECTRAL_KINDS = (*dict.fromkeys(_MEETINGS.values()), "mode_interaction")
DEGENERATE_KINDS = ("cusp", "bogdanov_takens", "bautin", "resonance", *SPECTRAL_KINDS)
# A test function has vanished, and not jumped, where it is below this share of its ends' values.
_VANISHED = 0.05
# A test function holds derivatives, which depend on the grid more than the state does. So it is
# located at a tolerance that is tighter by this factor.
_TIGHTER = 100
# That tolerance is no tighter than this, which is near rounding.
_FINEST_TOL = 1e-11
# The finer grid can move a zero past an end, so the bracket is widened to these shares of the step.
_WIDER = (-0.05, 1.05)
# An exponent whose frequency is within this of the critical one's is its twin.
_TWIN = 1e-3
# Parts vanish together if the distances in which they do so differ by less than this factor.
_TOGETHER = 1.3
# An end is approached at most this many times, since the equations grow more singular each time.
_APPROACHES = 4
# An end that has settled to this is accepted, even if tol is tighter.
_SETTLED = 1e-5


def _tests(point: Point) -> TestFunctions:
    return cast(TestFunctions, point.test_functions)


def _with_tests(curve: Curve, point: Point) -> Point:
    """Add the test functions to a located point, which interpolation does not give."""
    try:
        return point._replace(test_functions=curve.correct(point).test_functions)
    except ConvergenceError:
        return point


def _sign_change(
    curve: Curve, a: Point, b: Point, value: Callable[[Point], float], *, exact: bool = False
) -> Located | None:
    """Locate where `value` changes sign between two points. A jump does not count."""
    ends = (value(a), value(b))
    if ends[0] == 0 or not ends[0] * ends[1] <= 0:
        return None

    def test(guess: Point) -> tuple[Point, float]:
        point = curve.correct(guess, exact=exact)
        return point, value(point)

    if not a.resolution.periodic and curve.setting.model.domain.translations:
        with contextlib.suppress(ConvergenceError):
            tol = max(curve.setting.tol / _TIGHTER, _FINEST_TOL)
            finer = curve.refine(curve.between(a, b, 0.5), tol=tol).resolution
            finer_a = curve.resized(a, finer)
            finer_b = curve.resized(b, finer)
            start, at_start = test(curve.between(finer_a, finer_b, _WIDER[0]))
            end, at_end = test(curve.between(finer_a, finer_b, _WIDER[1]))
            if at_start * at_end < 0:
                a = start
                b = end
                ends = (at_start, at_end)
    zero = locate(curve, a, b, ends, test)
    if zero.change == Change.JUMP:
        return None
    return zero._replace(point=_with_tests(curve, zero.point))


def _cusp(curve: Curve, a: Point, b: Point) -> Located | None:
    """Locate where both parameters turn back together."""
    direction = curve.slopes(a) / np.linalg.norm(curve.slopes(a))

    def progress(point: Point) -> float:
        return float(curve.slopes(point) @ direction)

    zero = _sign_change(curve, a, b, progress, exact=True)
    if zero is None:
        return None
    # At a mere bend, the parameters still move sideways.
    speeds = [np.linalg.norm(curve.slopes(point)) for point in (a, b, zero.point)]
    return zero if speeds[-1] < _VANISHED * max(speeds) else None


def _bautin(curve: Curve, a: Point, b: Point) -> Located | None:
    """Locate where the first Lyapunov coefficient vanishes.

    The coefficient also changes sign at a pole. If it has one sign at both ends, a pole may hide a
    zero, so it is multiplied by the determinant that cancels its poles. That determinant can also
    vanish with no pole, so the coefficient itself is checked at the end.
    """
    at_a = _tests(a).lyapunov
    at_b = _tests(b).lyapunov
    same_sign = at_a * at_b > 0

    def value(point: Point) -> float:
        tests = _tests(point)
        return tests.lyapunov * tests.determinant if same_sign else tests.lyapunov

    zero = _sign_change(curve, a, b, value)
    if zero is None:
        return None
    if zero.change == Change.UNKNOWN or zero.point.test_functions is None:
        return zero._replace(change=Change.UNKNOWN)
    vanishes = abs(zero.point.test_functions.lyapunov) < _VANISHED * max(abs(at_a), abs(at_b))
    return zero if vanishes else None


def double_root(curve: Curve, a: Point, b: Point) -> Located | None:
    """Locate where a second exponent joins the real critical one, with the same eigenfunction.

    The test function U M' X has the sign of the null vectors U and X, which each point takes over
    from the one before. Where the drives differ much in size, a null vector can swing half way
    round within one step, and is then taken over with the wrong sign. That is a jump, and no event.
    """
    zero = _sign_change(curve, a, b, lambda point: _tests(point).simplicity)
    if zero is None or a.resolution.periodic:
        return zero
    doubled = _has_second_zero(curve, a, b, zero.point)
    if doubled is None:
        return zero
    if doubled:
        return zero._replace(change=Change.ZERO)
    return None if zero.change == Change.UNKNOWN else zero._replace(change=Change.UNKNOWN)


def _has_second_zero(curve: Curve, a: Point, b: Point, state: Point) -> bool | None:
    """Whether a steady state between `a` and `b` has one more zero eigenvalue, if that is known."""
    if a.spectrum is None or b.spectrum is None:
        return None
    here = with_stability(curve, state, persist=False).spectrum
    if here is None:
        return None

    def smallest(spectrum: PointSpectrum) -> float:
        return abs(spectrum.values).min(initial=abs(spectrum.depth))

    at_ends = max(smallest(a.spectrum), smallest(b.spectrum))
    return bool(smallest(here) < max(_VANISHED * at_ends, ERROR_MARGIN * here.error))


def turns(curve: Curve, a: Point, b: Point) -> list[Bifurcation]:
    """Locate where either parameter turns back between two points."""
    found = (locate_turn(curve, a, b, axis) for axis in (0, 1))
    return [Bifurcation(kind=TURN, point=_with_tests(curve, one.point)) for one in found if one]


def degeneracies(curve: Curve, locus: Locus, a: Point, b: Point) -> list[Bifurcation]:
    """Locate what the critical root itself shows between two points, and each parameter's turns."""
    events = []

    def add(kind: str, zero: Located | None) -> None:
        if zero is not None:
            event = Bifurcation(
                kind=kind,
                point=zero.point,
                log=1j * zero.point.frequency,
                multiplicity=locus.multiplicity,
                certain=zero.change == Change.ZERO,
            )
            events.append(event)

    cusp = _cusp(curve, a, b) if locus.kind == "fold" else None
    add("cusp", cusp)
    if cusp is None:
        events += turns(curve, a, b)
    if locus.kind == "hopf":
        add("bautin", _bautin(curve, a, b))
    elif locus.kind == "torus":
        for angle in RESONANCES.values():
            add("resonance", _sign_change(curve, a, b, lambda point, x=angle: point.frequency - x))
    else:
        add("resonance" if a.resolution.periodic else "bogdanov_takens", double_root(curve, a, b))
    return events


def interactions(curve: Curve, locus: Locus, a: Point, b: Point) -> list[Bifurcation]:
    """Locate where an exponent other than the critical one crosses between two points."""
    if a.spectrum is None or b.spectrum is None:
        return []
    rank, end_rank = sorted((a.n_unstable, b.n_unstable))
    # Where the critical root is a double one, its twin crosses. That is found without the spectrum.
    low, high = sorted(_tests(end).simplicity for end in (a, b))
    twin_crosses = locus.kind not in OSCILLATORY and max(low, -high) < _VANISHED * (high - low)
    if twin_crosses and low * high < 0 and rank < end_rank:
        twin_crosses = double_root(curve, a, b) is not None
    if twin_crosses and end_rank - rank == locus.multiplicity:
        return []
    events = []
    while rank < end_rank:
        other, count = locate_crossing(curve, a, b, rank)
        rank += count
        if twin_crosses and abs(other.log.imag - a.frequency) < _TWIN:
            continue
        first, second = sorted((locus.kind, other.kind))
        kind = _MEETINGS.get((first, second), "mode_interaction")
        log = 1j * other.point.frequency if locus.kind in OSCILLATORY else other.log
        events.append(other._replace(kind=kind, log=log))
    return events


def degenerate_end(curve: Curve, locus: Locus, point: Point) -> Ending:
    """Locate the end that `point` is near, by extrapolating from closer points until it settles."""
    tol = curve.setting.tol
    parts = shrinking(curve, point)
    if not parts:
        raise ConvergenceError("Nothing shrinks here.")
    # Beside a zero-Hopf point, an orbit's amplitude and its multiplier's angle vanish together.
    parts = [part for part in parts if part.distance < _TOGETHER * parts[0].distance]
    limit = vanished(curve, point, parts)
    error = np.inf
    for _ in range(_APPROACHES):
        # What vanishes is cut to a third, and so what is even in it to a ninth.
        x = limit.x + np.where(limit.tangent, 1 / 3, 1 / 9) * (point.x - limit.x)
        try:
            point = curve.correct(limit._replace(x=x), exact=True)
        except ConvergenceError:
            break
        previous = limit
        limit = vanished(curve, point, parts)
        # The error is of the fourth order, so the new one is this share of the change.
        error = curve.change(previous, limit) / (3**4 - 1)
        if error < tol / 10:
            break
    if not error < max(tol, _SETTLED):
        raise ConvergenceError("The curve does not end here.")
    limit = limit._replace(error=float(np.fmax(limit.error, error)), logs=None, spectrum=None)
    kind, log = _kind_of_end(locus, limit, gone={part.kind for part in parts})
    place = curve.describe(limit)
    if kind == TURN:
        end = End("period_doubling", f"The orbit merged with one of half its period at {place}.")
    else:
        end = End(kind, f"It ends in a {kind} point at {place}.")
    return Ending(
        Bifurcation(kind=kind, point=limit, log=log, multiplicity=locus.multiplicity), end
    )


def _kind_of_end(locus: Locus, limit: Point, gone: set[str]) -> tuple[str, complex]:
    """The kind of point at which these parts are gone, and its critical exponent."""
    periodic = limit.resolution.periodic
    if "period_doubling" in gone:
        return TURN, 0j
    if gone == {"frequency"}:
        kind = "resonance" if periodic else "bogdanov_takens"
        return kind, 1j * limit.frequency
    log = 1j * (2 * np.pi / limit.period if periodic else abs(limit.rotation))
    if locus.kind == "fold":
        return "bautin", log
    if "frequency" in gone or locus.kind == "branch_point":
        return "zero_hopf", log
    return "double_hopf", log
