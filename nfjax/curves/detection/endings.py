"""The bifurcation in which a branch comes to an end by itself.

Newton's method is singular there. So the end is first extrapolated from the last point, and then
located on the simpler solution that the branch shrinks into, where an exponent crosses.
"""

from collections.abc import Callable

import numpy as np

from ..._errors import ConvergenceError, SizeLimitError
from ...coupling.angles import by_angle
from ...equations.ladder import rung
from ...equations.resolution import Resolution
from ...interface.frame import Frame
from ...solutions.refine import refine, stride
from ...solutions.solution import Solution
from ...solutions.solve import solve_near
from ...stability.analysis import analyse_once
from ...stability.problem import Sizes
from ...stability.solvers import find_roots
from ..condition import Ending, VanishingPart
from ..curve import Curve
from ..point import TINY, Bifurcation, End, Point
from .vanishing import vanished

# The critical multiplier lies this near to −1; an eigenvalue, this share of the frequency from its
# estimate.
_NEAR = 0.2
# The copies that a symmetry makes lie this near to it.
_COPY = 1e-7
# At the end its real part is below this.
_ON_BOUNDARY = 1e-4
# A frequency below this is none.
_STILL = 1e-6
# Eigenvalues depend on the grid more than the state does, so its tolerance is this much tighter.
_TIGHTER = 1000
# That tolerance is no tighter than this, which rounding still lets it reach.
_FINEST_TOL = 1e-10
# The secant method starts close to its root, so it has failed if it needs more steps than this.
_SECANT_STEPS = 12
# Its first step is this share of the parameter's size, if the last point gives no length.
_FIRST_STEP = 1e-6
# It stops at a hundredth of the tolerance, or at this relative step, which is near rounding.
_SHORTEST_STEP = 1e-11
# It may go as far as the last point is, and further by this share of the parameter's scale.
_OVERSHOOT = 1e-3
_FATES = {
    "hopf": "The orbit shrank to a Hopf point",
    "period_doubling": "The orbit merged with one of half its period",
    "torus": "The torus shrank to an orbit",
    "incoherence": "The state shrank to incoherence",
}


def branch_end(curve: Curve, last: Point, part: VanishingPart) -> Ending:
    """Locate the end just beyond a branch's last point, where `part` is gone."""
    estimate = _extrapolated(curve, last, part)
    confirm = _confirmed_doubling if part.kind == "period_doubling" else _confirmed_hopf
    try:
        bifurcation = confirm(curve, last, estimate)
        caveat = ""
    except SizeLimitError as limit:
        # Going closer would meet the same limit, so the estimate has to do.
        bifurcation = estimate
        caveat = f" That place is extrapolated, and the spectrum could not confirm it. {limit}"
    message = f"{_FATES[part.kind]} at {curve.describe(bifurcation.point)}.{caveat}"
    return Ending(bifurcation, End(bifurcation.kind, message))


def _extrapolated(curve: Curve, last: Point, part: VanishingPart) -> Bifurcation:
    """The bifurcation at which `part` is gone, as the last point's tangent foretells it."""
    limit = vanished(curve, last, [part])
    limit = limit._replace(error=curve.change(last, limit), logs=None, certain=False, spectrum=None)
    if part.kind == "period_doubling":
        even_harmonics = stride(curve.series(limit.x, limit.resolution), 2)
        halved = limit.moved(drive=even_harmonics, log_period=np.log(limit.period / 2))
        return Bifurcation(kind="period_doubling", point=halved, log=np.pi * 1j, certain=False)
    mean = curve.resized(limit, Resolution.constant(limit.resolution.points))
    if limit.resolution.periodic:
        return Bifurcation(kind="hopf", point=mean, log=2j * np.pi / limit.period, certain=False)
    # A state that is steady in a frame oscillates outside it, at the frame's speed.
    at_rest = mean.moved(rotation=0.0)
    return _onset(at_rest, abs(limit.rotation), curve.rotation_unit)._replace(certain=False)


def _onset(state: Point, frequency: float, unit: float, multiplicity: int = 1) -> Bifurcation:
    """The Hopf point of a steady state. With no frequency, its two eigenvalues are real."""
    if frequency < _STILL * unit:
        return Bifurcation(kind="branch_point", point=state, multiplicity=2)
    return Bifurcation(kind="hopf", point=state, log=1j * frequency, multiplicity=multiplicity)


def _crossing(
    curve: Curve, last: Point, orbit: Solution, kind: str, multiplier: complex
) -> Bifurcation:
    """Locate where an orbit's multiplier near the given one crosses the unit circle."""
    multiplicity = 1

    def growth(orbit: Solution) -> float:
        nonlocal multiplier, multiplicity
        logs = analyse_once(orbit, Sizes.of(orbit), curve.region(last), 0.0).classified.logs
        distances = abs(np.exp(logs) - multiplier)
        if not distances.min(initial=np.inf) < _NEAR:
            raise ConvergenceError(f"The orbit has no multiplier near {multiplier:.3g}.")
        nearest = logs[np.argmin(distances)]
        multiplier = np.exp(nearest)
        multiplicity = int(np.sum(abs(np.exp(logs) - multiplier) < _COPY))
        return float(nearest.real)

    orbit = _zero_of(growth, curve, orbit, last.parameter)
    angle = np.pi if kind == "period_doubling" else abs(np.angle(multiplier))
    return Bifurcation(
        kind=kind, point=curve.point(orbit), log=1j * angle, multiplicity=multiplicity
    )


def _confirmed_doubling(curve: Curve, last: Point, estimate: Bifurcation) -> Bifurcation:
    """Locate where a multiplier of the shorter orbit is −1."""
    return _crossing(curve, last, curve.solution(estimate.point), "period_doubling", -1.0)


def torus_end(curve: Curve, last: Point, part: VanishingPart) -> Ending:
    """Locate the orbit just beyond the last point of a branch of tori, where `part` is gone."""
    if part.kind == "period_doubling":
        # No multiplier could confirm this end, so it stays an estimate.
        estimate = _extrapolated(curve, last, part)
        place = curve.describe(estimate.point)
        return Ending(
            estimate, End(part.kind, f"A rhythm merged with one twice as fast at {place}.")
        )
    limit = vanished(curve, last, [part])
    points, harmonics, steps, angles = limit.resolution
    series = by_angle(curve.series(limit.x, limit.resolution), angles)
    if part.kind == "torus":
        series = series[:, 0]
        period = limit.period
        lost_period = limit.second_period
    else:
        # The rhythm in time has gone, and that of the second angle is the orbit.
        series = series[..., 0].mT
        period = limit.second_period
        lost_period = limit.period
        harmonics = angles // 2
        steps = steps * period / lost_period
    model = curve.model_of(limit)
    given = Resolution(points=points, harmonics=harmonics, steps=1)
    orbit = Solution.of(model, series, period, given, curve.setting.pinned, Frame(limit.rotation))  # pyright: ignore
    orbit = refine(orbit.recast(rung(model, points, harmonics, steps, {})), curve.setting.tol)
    found = _crossing(curve, last, orbit, "torus", np.exp(2j * np.pi * period / lost_period))
    return Ending(found, End("torus", f"{_FATES['torus']} at {curve.describe(found.point)}."))


def _confirmed_hopf(curve: Curve, last: Point, estimate: Bifurcation) -> Bifurcation:
    """Locate where an eigenvalue of the steady state is imaginary."""
    eigenvalue = estimate.log
    unit = eigenvalue.imag if last.resolution.periodic else curve.rotation_unit
    tol = max(curve.setting.tol / _TIGHTER, _FINEST_TOL)
    state = refine(curve.solution(estimate.point), tol)
    multiplicity = 1

    def growth(state: Solution) -> float:
        nonlocal eigenvalue, multiplicity
        roots = find_roots(state, curve.region(last))
        values = np.append(roots.logs, roots.inner) / roots.unit
        distances = abs(values - eigenvalue)
        if not distances.min(initial=np.inf) < _NEAR * unit:
            raise ConvergenceError(f"There is no eigenvalue near {eigenvalue:.6g}.")
        eigenvalue = values[np.argmin(distances)]
        multiplicity = int(np.sum(abs(values - eigenvalue) < _COPY * unit))
        return eigenvalue.real / unit

    state = _zero_of(growth, curve, state, last.parameter)
    return _onset(curve.point(state), abs(eigenvalue.imag), unit, multiplicity)


def _zero_of(
    growth: Callable[[Solution], float], curve: Curve, solution: Solution, last_value: float
) -> Solution:
    """Move `solution` in the parameter until its `growth` vanishes, by the secant method.

    `last_value` is the parameter at the branch's last point, which sets the scale of the search.
    """
    setting = curve.setting
    start = float(solution.model.get(setting.path))
    size = curve.size(start)
    reach = abs(last_value - start) + _OVERSHOOT * max(setting.parameter_scale, size)
    shortest = max(setting.tol / 100, _SHORTEST_STEP) * size
    value = start
    previous = None
    for _ in range(_SECANT_STEPS):
        solution, root = solve_near(setting.model_at(value), solution)
        if not root.converged:
            break
        rate = growth(solution)
        if previous is None:
            change = (last_value - value) / 10 or _FIRST_STEP * size
        else:
            previous_value, previous_rate = previous
            change = rate * (value - previous_value) / (previous_rate - rate or TINY)
            if abs(change) < shortest:
                # The secant's steps shrink at a jump too.
                if abs(rate) < _ON_BOUNDARY:
                    return solution
                break
        previous = (value, rate)
        value += change
        if not abs(value - start) < reach:
            break
    raise ConvergenceError("The solution that the orbit shrinks to has no bifurcation here.")
