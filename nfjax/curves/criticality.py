"""Whether what is born at a bifurcation lies on its unstable side."""

import numpy as np

from .._errors import ConvergenceError
from ..equations.lyapunov import lyapunov
from ..equations.null_vectors import generic_borders, settled
from .birth import newborn
from .critical_condition import critical_of
from .curve import Curve
from .point import Bifurcation
from .spectra import logs_of, spectrum_at

_NAMES = {1: "supercritical", -1: "subcritical"}
# A Lyapunov coefficient below this has no sign to rely on.
_DEGENERATE = 1e-8
# The relative size of the solution whose tangent gives the new branch's direction.
_AMPLITUDE = 0.004
# How far along the old branch the critical exponent is looked at, as a share of the scale.
_ASIDE = 2e-3
# At a pitchfork, the side branch has a slope below this.
_FLAT = 0.02
# There, a branch that is born with a slope above this is the symmetric one.
_STEEP = 0.99


def criticality(curve: Curve, found: Bifurcation) -> str | None:
    """The criticality of any event but a fold, if it has one."""
    if found.kind == "hopf":
        return hopf_criticality(_coefficient(curve, found))
    if found.kind == "torus" and not curve.solution(found.point).is_still():
        return None
    return _NAMES.get(_by_switching(curve, found))


def hopf_criticality(coefficient: float) -> str | None:
    """What a first Lyapunov coefficient says."""
    return _NAMES[1 if coefficient < 0 else -1] if abs(coefficient) > _DEGENERATE else None


def _coefficient(curve: Curve, found: Bifurcation) -> float:
    """The first Lyapunov coefficient of a Hopf point."""
    point = found.point
    shape = curve.series(point.x, point.resolution).shape
    borders = generic_borders(shape, found.multiplicity, False)
    frequency_unit = found.log.imag
    critical = critical_of("hopf", curve.setting.model, point.resolution, borders, frequency_unit)
    # In that unit, the frequency is 1.
    problem = curve.problem(point.moved(frequency=1.0))._replace(critical=critical)
    grid = curve.grid(point.resolution)
    coefficient = float(lyapunov(settled(problem, grid), grid)[0])
    if not np.isfinite(coefficient):
        raise ConvergenceError("The Hopf point is degenerate: another exponent is critical too.")
    return coefficient


def _by_switching(old: Curve, found: Bifurcation) -> int:
    """+1 if the new branch lies on the unstable side, −1 if on the other, and 0 if on neither."""
    directions = []
    for sign in (1, -1) if found.kind == "branch_point" else (1,):
        curve, point = newborn(old, found, sign * _AMPLITUDE)
        point = curve.correct(point, exact=True)
        slope = curve.slope(point)
        if sign == 1 and abs(slope) > _STEEP and abs(old.slope(found.point)) < _FLAT:
            # The event was met on the side branch, and this is the symmetric one.
            along = found.point._replace(tangent=point.tangent)
            return _by_switching(old, found._replace(point=along))
        directions.append(np.sign(slope) if abs(slope) > _DEGENERATE else 0.0)
    # A transcritical branch goes both ways.
    return int(directions[0] * _unstable_side(old, found)) if len(set(directions)) == 1 else 0


def _unstable_side(curve: Curve, found: Bifurcation) -> float:
    """+1 if the critical exponent grows with the parameter, and −1 if it falls."""
    point = found.point
    growths = []
    shift = _ASIDE * min(curve.setting.parameter_scale, curve.size(point.parameter))
    for value in (point.parameter - shift, point.parameter + shift):
        logs = logs_of(spectrum_at(curve, curve.land(point, value)))
        # The angle of a multiplier counts modulo 2π.
        gaps = np.log(np.exp(logs - found.log)) if point.resolution.periodic else logs
        if not len(gaps):
            raise ConvergenceError(
                f"No multiplier lies near the unit circle beside this {found.kind}."
            )
        growths.append(gaps[np.argmin(abs(gaps))].real)
    return float(np.sign(growths[1] - growths[0]))
