"""The bifurcation in which a branch comes to an end by itself."""

import contextlib
from collections.abc import Callable

import numpy as np

from .._errors import ConvergenceError, SizeLimitError
from ..curves.curve import Curve
from ..curves.locus import LocusCurve
from ..curves.point import Bifurcation, End, Point
from ..equations.grid import Resolution
from ..solutions.refine import refine, stride
from ..solutions.solution import Solution
from ..solutions.solve import solve_near
from ..stability.analysis import analyse_once
from ..stability.problem import Sizes
from ..stability.solvers import find_roots
from .degeneracies import degenerate_end
from .vanishing import Part, shrinking, vanished

# The relative size of the vanishing part at which to look for the end.
_SMALL = 1e-2
_SMALL_IF_STUCK = 0.3
# In units of the frequency, the critical exponent lies this near to where it is expected.
_NEAR = 0.2
# The copies that a symmetry makes lie this near to it.
_COPY = 1e-7
# At the end its real part is below this.
_ON_BOUNDARY = 1e-4
# A frequency below this is none.
_STILL = 1e-6
_FATES = {
    "hopf": "The orbit shrank to a Hopf point",
    "period_doubling": "The orbit merged with one of half its period",
    "incoherence": "The state shrank to incoherence",
}


def collapse(curve: Curve, point: Point, *, stuck: bool = False) -> tuple[Bifurcation, End] | None:
    """The bifurcation into which the curve is about to shrink, if it is.

    A point that is `stuck`, because rounding lets no step go closer, may lie further from it.
    """
    part = next(iter(shrinking(curve, point)), None)
    small = _SMALL if curve.setting.locus is None else 3 * _SMALL
    small = _SMALL_IF_STUCK if stuck else small
    if part is None or part.size > small or part.distance > 10 * small:
        return None
    with contextlib.suppress(ConvergenceError):
        point = curve.correct(point, exact=True)
        if isinstance(curve, LocusCurve):
            return degenerate_end(curve, point)
        estimate = _extrapolated(curve, point, part)
        confirmed = _doubling if part.kind == "period_doubling" else _hopf
        try:
            found = confirmed(curve, point, estimate)
            caveat = ""
        except SizeLimitError as limit:
            # Going closer would meet the same limit, so the estimate has to do.
            found = estimate
            caveat = f" That place is extrapolated, and the spectrum could not confirm it. {limit}"
        place = curve.describe(found.point)
        return found, End(found.kind, f"{_FATES[part.kind]} at {place}.{caveat}")
    return None


def _extrapolated(curve: Curve, last: Point, part: Part) -> Bifurcation:
    """The bifurcation at which `part` is gone, as the last point's tangent foretells it."""
    limit = vanished(curve, last, [part])
    limit = limit._replace(error=curve.change(last, limit), logs=None, certain=False, outlook=None)
    if part.kind == "period_doubling":
        series = stride(curve.series(limit.x, limit.resolution), 2)
        halved = limit.moved(drive=series, log_period=np.log(limit.period / 2))
        return Bifurcation("period_doubling", halved, np.pi * 1j, certain=False)
    mean = curve.resized(limit, Resolution.constant(limit.resolution.points))
    if limit.resolution.periodic:
        return Bifurcation("hopf", mean, 2j * np.pi / limit.period, certain=False)
    # A state that is steady in a frame oscillates outside it, at the frame's speed.
    return _at_rest(mean.moved(rotation=0.0), abs(limit.rotation), curve.rate, certain=False)


def _at_rest(
    state: Point, frequency: float, unit: float, multiplicity: int = 1, *, certain: bool = True
) -> Bifurcation:
    """The Hopf point of a steady state. With no frequency, its two eigenvalues are real."""
    if frequency < _STILL * unit:
        return Bifurcation("branch_point", state, 0j, 2, certain)
    return Bifurcation("hopf", state, 1j * frequency, multiplicity, certain)


def _doubling(curve: Curve, last: Point, estimate: Bifurcation) -> Bifurcation:
    """Where a multiplier of the shorter orbit is −1."""
    multiplicity = 1

    def growth(orbit: Solution) -> float:
        nonlocal multiplicity
        logs = analyse_once(orbit, Sizes.of(orbit), curve.region(last), 0.0).classified.logs
        if not abs(np.exp(logs) + 1).min(initial=np.inf) < _NEAR:
            raise ConvergenceError("The shorter orbit has no multiplier near −1.")
        nearest = logs[np.argmin(abs(np.exp(logs) + 1))]
        multiplicity = int(np.sum(abs(np.exp(logs) - np.exp(nearest)) < _COPY))
        return float(nearest.real)

    orbit = _critical(curve, curve.solution(estimate.point), growth, last.parameter)
    return Bifurcation("period_doubling", curve.point(orbit), np.pi * 1j, multiplicity)


def _hopf(curve: Curve, last: Point, estimate: Bifurcation) -> Bifurcation:
    """Where an eigenvalue of the steady state is imaginary."""
    eigenvalue = estimate.log
    unit = eigenvalue.imag if last.resolution.periodic else curve.rate
    # Eigenvalues feel the grid more than the state does.
    state = refine(curve.solution(estimate.point), max(curve.setting.tol / 1000, 1e-10))
    multiplicity = 1

    def growth(state: Solution) -> float:
        nonlocal eigenvalue, multiplicity
        roots = find_roots(state, curve.region(last))
        values = np.append(roots.logs, roots.inner) / roots.unit
        if not abs(values - eigenvalue).min(initial=np.inf) < _NEAR * unit:
            raise ConvergenceError(f"There is no eigenvalue near {eigenvalue:.6g}.")
        eigenvalue = values[np.argmin(abs(values - eigenvalue))]
        multiplicity = int(np.sum(abs(values - eigenvalue) < _COPY * unit))
        return eigenvalue.real / unit

    state = _critical(curve, state, growth, last.parameter)
    return _at_rest(curve.point(state), abs(eigenvalue.imag), unit, multiplicity)


def _critical(
    curve: Curve, solution: Solution, growth: Callable[[Solution], float], beside: float
) -> Solution:
    """Where `growth` vanishes, by the secant method from `solution`. `beside` sets the scale."""
    first = value = float(solution.model.get(curve.setting.path))
    size, earlier = curve.size(first), None
    for _ in range(12):
        solution, root = solve_near(curve.setting.model_at(value), solution)
        if not root.converged:
            break
        rate, change = growth(solution), (beside - value) / 10 or 1e-6 * size
        if earlier is not None:
            change = rate * (value - earlier[0]) / (earlier[1] - rate or 1e-300)
            if abs(change) < max(curve.setting.tol / 100, 1e-11) * size:
                # The secant's steps shrink at a jump too.
                if abs(rate) < _ON_BOUNDARY:
                    return solution
                break
        earlier, value = (value, rate), value + change
        if not abs(value - first) < abs(beside - first) + 1e-3 * max(
            curve.setting.parameter_scale, size
        ):
            break
    raise ConvergenceError("The solution that the orbit shrinks to has no bifurcation here.")
