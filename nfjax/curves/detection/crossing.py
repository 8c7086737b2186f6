"""Locating the place where one exponent crosses the boundary of stability.

The test function is the growth rate of a given rank: the real part of the first, second, …
exponent in order of size. That is continuous however the exponents mingle.
"""

import contextlib
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from ...equations.resolution import Resolution
from ...stability.problem import Sizes
from ...stability.refinement import analyse
from ..curve import FAILURES, Curve
from ..point import ERROR_MARGIN, OSCILLATORY, TINY, Bifurcation, Point, PointSpectrum
from ..spectra import log_unit, logs_of, spectrum_at
from .locating import Change, locate

# Newton's method is singular at a branch point, so a trial stays this share of the step from it.
_ASIDE = 0.1
# A bracket that is widened starts or ends at one of these shares of the step.
_WIDER = (-0.1, 1.1)
# However fast an exponent crosses, its error may be at most this many times the tolerance.
_MOST_SLACK = 5
# However slowly it crosses, no smaller error is asked for than this, which is near rounding.
_FINEST_TOL = 1e-11
# Exponents that agree to this are equal, whatever their error estimate says.
_ROUNDING = 1e-12


class Crossing(NamedTuple):
    event: Bifurcation
    # How many exponents cross there, conjugates included.
    exponents: int


class _Accuracy(NamedTuple):
    """The sizes at which the spectra of a search are computed, and the error that they leave."""

    resolution: Resolution
    sizes: Sizes | None
    error: float
    # The `log_unit` of those spectra.
    unit: float


class _Trial(NamedTuple):
    point: Point
    growth: float


class _GrowthTest:
    """The growth rate of one rank as a test function. It remembers its latest trials."""

    def __init__(self, curve: Curve, rank: int, sizes: Sizes | None, depth: float):
        self.curve = curve
        self.rank = rank
        self.sizes = sizes
        # The growth rate of an exponent that is out of sight.
        self.depth = depth
        # The last trial on each side, by whether it is unstable.
        self.latest: dict[bool, _Trial] = {}

    def with_logs(self, point: Point) -> Point:
        return point._replace(logs=logs_of(spectrum_at(self.curve, point, self.sizes)))

    def measure(self, point: Point) -> _Trial:
        """The growth rate at a point as it stands."""
        logs = logs_of(spectrum_at(self.curve, point, self.sizes))
        growth = float(logs[self.rank].real) if self.rank < len(logs) else self.depth
        trial = _Trial(point._replace(logs=logs), growth)
        self.latest[growth > 0] = trial
        return trial

    def __call__(self, guess: Point) -> _Trial:
        return self.measure(self.curve.correct(guess))


def _growth_of_rank(spectrum: PointSpectrum, rank: int, depth: float) -> float:
    growths = [*np.real(spectrum.values), *[depth] * (rank + 1)]
    return float(sorted(growths, reverse=True)[rank])


def _accuracy_for(curve: Curve, guess: Point, speed: float, error: float) -> _Accuracy:
    """Find the sizes at which the exponent is accurate enough to give the parameter to `tol`.

    Exponents need a finer resolution than the solution to be as accurate. If refinement fails, the
    guess's resolution stays, with the `error` of the spectra at the ends of the step.
    """
    unit = 1.0
    with contextlib.suppress(*FAILURES):
        point = curve.correct(guess)
        start = curve.solution(point)
        if not guess.resolution.periodic:
            # The unit of a steady state's exponents comes with its spectrum.
            start = spectrum_at(curve, point)
            unit = log_unit(start)
        wanted = max(curve.setting.tol * min(speed * unit, _MOST_SLACK), _FINEST_TOL)
        analysis = analyse(start, curve.region(point), wanted, insist=False)
        return _Accuracy(
            resolution=analysis.solution.resolution,
            sizes=analysis.sizes,
            error=analysis.error / unit,
            unit=unit,
        )
    return _Accuracy(resolution=guess.resolution, sizes=None, error=error, unit=unit)


def locate_crossing(curve: Curve, a: Point, b: Point, rank: int) -> Crossing:
    """Locate where the exponent of one rank crosses between two points that have spectra."""
    assert a.spectrum is not None and b.spectrum is not None
    tol = curve.setting.tol
    spectra = (a.spectrum, b.spectrum)
    depths = [spectrum.depth for spectrum in spectra]
    # A crowd is cut off so near to the boundary that its depth says nothing of the other end.
    depth = min(depths) if a.spectrum.crowded or b.spectrum.crowded else max(depths)
    ends = [_growth_of_rank(spectrum, rank, depth) for spectrum in spectra]
    # How fast the exponent grows with the relative change in the parameter.
    speed = abs(ends[1] - ends[0]) / max(curve.change(a, b), TINY)

    share = float(np.clip(ends[0] / (ends[0] - ends[1]), 0, 1))
    guess = curve.between(a, b, share + np.copysign(_ASIDE, 0.5 - share))
    accuracy = _accuracy_for(curve, guess, speed, max(a.spectrum.error, b.spectrum.error))
    uncertainty = ERROR_MARGIN * accuracy.error
    test = _GrowthTest(curve, rank, sizes=accuracy.sizes, depth=depth)

    bracket = [curve.resized(a, accuracy.resolution), curve.resized(b, accuracy.resolution)]
    for side, spectrum in enumerate(spectra):
        # The finer resolution can move a crossing past an end that is this close to it.
        if abs(ends[side]) < ERROR_MARGIN * spectrum.error:
            with contextlib.suppress(*FAILURES):
                further = test(curve.between(bracket[0], bracket[1], _WIDER[side]))
                if further.growth * ends[side] > 0:
                    bracket[side] = further.point
                    ends[side] = further.growth

    point, change, _ = locate(curve, bracket[0], bracket[1], (ends[0], ends[1]), test)
    with contextlib.suppress(*FAILURES):
        point, growth = test.measure(point)
        # Where a pair has just turned real, the growth bends too sharply to be interpolated.
        if abs(growth) > max(tol * speed, uncertainty) and len(test.latest) == 2:
            low = test.latest[ends[0] > 0]
            high = test.latest[ends[0] <= 0]
            again = locate(curve, low.point, high.point, (low.growth, high.growth), test)
            point = test.with_logs(again.point)

    in_sight = point.logs is not None and len(point.logs) > rank
    logs = point.logs if in_sight else max(a, b, key=lambda end: end.n_unstable).logs
    assert logs is not None
    growth = abs(logs[rank].real)
    # If the ends were on the wrong sides, the search has stopped short of the crossing.
    parameter_error = max(accuracy.error, growth) / speed
    point = point._replace(error=float(np.maximum(point.error, parameter_error)))
    # The count also changes where a multiplier jumps into sight, or is mistaken for a trivial one.
    on_boundary = in_sight and growth <= max(uncertainty, ERROR_MARGIN * tol * speed)
    # Conjugates and the copies that a symmetry makes agree to the error, and to that of the place.
    within = max(uncertainty, _ROUNDING / accuracy.unit, tol * abs(ends[1] - ends[0]) / 10)
    return _classified(point, logs, rank, within, bool(on_boundary or change == Change.ZERO))


def _classified(
    point: Point, logs: Complex[np.ndarray, " roots"], rank: int, within: float, certain: bool
) -> Crossing:
    """Name the bifurcation of `logs[rank]`, and count the exponents that equal it to `within`."""
    frequency = float(abs(logs[rank].imag))
    distances = np.hypot(np.real(logs) - logs[rank].real, abs(np.imag(logs)) - frequency)
    count = max(int(np.sum(distances[rank:] < within)), 1)
    if frequency <= within:
        kind = "branch_point"
        frequency = 0.0
    elif not point.resolution.periodic:
        kind = "hopf"
    elif np.pi - frequency <= within:
        kind = "period_doubling"
    else:
        kind = "torus"
    event = Bifurcation(
        kind=kind,
        point=point,
        log=complex(0, frequency),
        multiplicity=max(count // 2, 1) if kind in OSCILLATORY else count,
        certain=certain,
    )
    return Crossing(event, exponents=count)
