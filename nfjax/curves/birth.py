"""The first solution on the branch that is born at a bifurcation."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Inexact

from .._errors import ConvergenceError
from .._fourier import host_fit
from ..coupling.angles import as_rows
from ..equations.ladder import angles_from, rung
from ..equations.resolution import check_size
from ..equations.symmetry import phase_conditions, space_generators
from ..equations.unknowns import pack, unpack
from ..solutions.refine import Drifts
from ..stability.analysis import Analysis
from .curve import JACOBIANS_NEAR_BIFURCATION, Curve, HeldByRounding
from .drift import drift_direction, set_free, wave_velocity
from .point import Bifurcation, Coordinates, Point
from .spectra import logs_of, spectrum_at
from .torus_condition import TorusCondition

# A part of a unit vector below this is within the error of an eigenfunction at a bifurcation.
_NOTHING = 0.02
# How far from the bifurcation a new branch is started, as a relative change in the drive.
AMPLITUDE = 0.02
# At a multiple bifurcation the guess moves the parameter by this share of the amplitude squared.
_NUDGE = 0.1
# This many amplitudes are tried.
_TRIES = 6
# Each differs from the one before by this factor.
_FACTOR = 3
# A solution belongs to the new branch only if it is within this many amplitudes of its guess.
_TRUST_PER_AMPLITUDE = 3
# It may always be this far from its guess.
_LEAST_TRUST = 0.01
# Its parameter must also be within this share of the parameter's scale or size from the event.
_NEAR = 0.05
# The orbit that is born at a Hopf point starts with this many harmonics.
_FIRST_HARMONICS = 8
# It starts with this many time steps for each radian that the fastest point turns in a period.
_STEPS_PER_RADIAN = 4
# Its guess is one harmonic, which is sampled at this many phases.
_PHASES = 8
# Modes whose weights in an eigenspace are above this share of the largest count as equally strong.
_AS_STRONG = 0.99


def newborn(
    old: Curve, found: Bifurcation, amplitude: float, travelling: bool = False
) -> tuple[Curve, Point]:
    """A point on the new branch, whose tangent points away from the bifurcation."""
    found, analysis = with_critical_waves(old, found)
    shape = _critical_drive(old, found, analysis, travelling)
    return born_along(old, found, analysis, shape, amplitude)


def with_critical_waves(curve: Curve, found: Bifurcation) -> tuple[Bifurcation, Analysis]:
    """The event on a grid that holds the waves that cross, and its spectrum there.

    A uniform state can lose its stability to waves that are shorter than its own grid.
    """
    while True:
        analysis = spectrum_at(curve, found.point)
        on_grid = critical_drives(found, analysis).any(axis=(1, 2, 3))
        finer = None if on_grid.all() else curve.with_shorter_waves(found.point)
        if finer is None:
            return found, analysis
        found = found._replace(point=finer)


def born_along(
    old: Curve,
    found: Bifurcation,
    analysis: Analysis,
    shape: Inexact[np.ndarray, "drives modes phases"],
    amplitude: float,
) -> tuple[Curve, Point]:
    """Like `newborn`, for the branch that leaves along the critical eigenfunction `shape`."""
    if old.setting.still and found.kind == "branch_point":
        # What breaks the symmetry that has kept the pattern at rest may move.
        old = set_free(old, found.point)
    steady_in_frame = _in_own_frame(old, found, shape) if found.kind == "hopf" else None
    curve = old
    if found.kind == "branch_point":
        base = found.point
    elif steady_in_frame is not None:
        curve, base, shape = steady_in_frame
    elif found.kind == "torus":
        curve, base, shape = _as_torus(old, found, shape)
    elif found.kind == "hopf":
        curve, base = _as_orbit(old, found, analysis)
        shape = shape * np.exp(2j * np.pi * np.arange(_PHASES) / _PHASES)
    else:
        curve, base = _traversed_twice(old, found.point, analysis)
        shape = np.concatenate([shape, -shape], axis=-1)

    series = host_fit(np.real(shape), base.resolution.harmonics)
    change = pack(series, log_period=0.0, parameter=0.0)
    direction = _transverse(curve, base, change, across=found.kind == "branch_point")
    starts_to_drift = direction is None
    if direction is None:
        curve = set_free(curve, base)
        direction = drift_direction(curve, base, series, analysis.roots)

    failure = None
    size = amplitude
    for _ in range(_TRIES):
        heading = np.sign(size) * direction / curve.length(direction, base.x)
        guess = base._replace(x=base.x + size * direction, tangent=heading)
        if not starts_to_drift and found.multiplicity > 1:
            # A node that the guess leaves at rest would keep the other critical exponents at zero.
            guess = guess._replace(x=guess.x + _NUDGE * size**2 * curve.along_parameter(guess.x))
        trust = max(_TRUST_PER_AMPLITUDE * curve.length(size * direction, base.x), _LEAST_TRUST)
        try:
            point = curve.refine(guess, max_jacobians=JACOBIANS_NEAR_BIFURCATION, trust=trust)
        except ConvergenceError as error:
            failure = error
            if isinstance(error, Drifts) and base.resolution.periodic and found.kind != "torus":
                curve = set_free(curve, base)
                continue
            # Rounding weighs less further out, where the equations are further from singular.
            size *= _FACTOR if isinstance(error, HeldByRounding) else 1 / _FACTOR
            continue
        moved = curve.length(point.x - curve.resized(guess, point.resolution).x, point.x)
        near = _NEAR * max(curve.setting.parameter_scale, abs(base.parameter))
        if moved < trust and abs(point.parameter - base.parameter) < near:
            return curve, point
        size /= _FACTOR
    raise ConvergenceError(
        f"No new solution was found beside the {found.kind} at {old.describe(base)}. "
        f"{failure or ''} Try another amplitude, or "
        "`find_orbit` from a perturbed state just past the event."
    )


def critical_drives(
    event: Bifurcation, analysis: Analysis
) -> Complex[np.ndarray, "multiplicity drives modes phases"]:
    """The drives of the eigenfunctions that cross."""
    logs = logs_of(analysis)
    periodic = event.point.resolution.periodic
    distances = abs(np.exp(logs) - np.exp(event.log)) if periodic else abs(logs - event.log)
    nearest = analysis.classified.order[np.argsort(distances)[: event.multiplicity]]
    if not len(nearest):
        raise ConvergenceError(f"No multiplier lies on the unit circle at this {event.kind}.")
    # Of a great many waves that cross together, only some have their eigenfunction.
    return analysis.roots.drives[nearest[nearest < len(analysis.roots.drives)]]


def _critical_drive(
    curve: Curve, event: Bifurcation, analysis: Analysis, travelling: bool
) -> Complex[np.ndarray, "drives modes phases"]:
    """The drive of one critical eigenfunction, turned to be as real as it can be."""
    shapes = critical_drives(event, analysis)
    # Of a multiple eigenspace, take what lies along one spatial mode: it has a mirror symmetry.
    basis = np.linalg.qr(shapes.reshape(len(shapes), -1).T)[0]
    weights = np.sum(abs(basis) ** 2, axis=1)
    strongest = int(np.argmax(weights > _AS_STRONG * weights.max()))
    shape = (basis @ basis[strongest].conj()).reshape(shapes.shape[1:])
    if travelling:
        if event.kind != "hopf" or event.multiplicity < 2:
            raise ValueError("travelling=True needs a Hopf point of multiplicity 2 or more.")
        # Add the same wave, shifted by a quarter of its length and a quarter of a cycle.
        modes = curve.layout(event.point.resolution).modes
        directions = len(curve.symmetries.in_space)
        moves = np.asarray(space_generators(jnp.asarray(shape), modes, directions))
        move = max(moves, key=np.linalg.norm)
        shape = shape + 1j * move * np.linalg.norm(shape) / np.linalg.norm(move)
    return shape


def _in_own_frame(
    curve: Curve, hopf: Bifurcation, shape: Complex[np.ndarray, "drives modes 1"]
) -> tuple[Curve, Point, Complex[np.ndarray, "drives modes 1"]] | None:
    """If the oscillation is steady in some frame: the curve, the event and the shape in that."""
    turning = _turning(curve, hopf, shape)
    if turning is not None:
        return curve, *turning
    velocity = wave_velocity(curve, hopf, shape)
    if velocity is None:
        return None
    return set_free(curve, hopf.point), hopf.point.moved(velocity=velocity), shape


def _turning(
    curve: Curve, event: Bifurcation, shape: Complex[np.ndarray, "drives modes 1"]
) -> tuple[Point, Complex[np.ndarray, "drives modes 1"]] | None:
    """If the oscillation is a turn of z: the event in that frame, and the part that turns so."""
    moved = np.tensordot(curve.symmetries.turning, shape, 1)
    if curve.is_coherent(event.point) or np.linalg.norm(moved) < _NOTHING * np.linalg.norm(shape):
        return None
    # The real part of shape · exp(iωt) turns forwards if the generator multiplies shape by i.
    sign = 1 if np.vdot(shape, moved).imag >= 0 else -1
    return event.point.moved(rotation=sign * event.log.imag), shape - 1j * sign * moved


def _as_orbit(old: Curve, hopf: Bifurcation, analysis: Analysis) -> tuple[Curve, Point]:
    """The steady state at a Hopf point, as an orbit of zero amplitude."""
    roots = analysis.roots
    period = 2 * np.pi / hopf.log.imag
    radians = abs(roots.essential).max() / roots.unit * period
    points = hopf.point.resolution.points
    resolution = rung(old.setting.model, points, _FIRST_HARMONICS, _STEPS_PER_RADIAN * radians, {})
    orbit = old.resized(hopf.point, resolution).moved(log_period=np.log(period))
    return Curve(old.setting, periodic=True), orbit


def _as_torus(
    old: Curve, found: Bifurcation, shape: Complex[np.ndarray, "drives modes phases"]
) -> tuple[Curve, Point, Complex[np.ndarray, "rows modes phases"]]:
    """The orbit at a torus point, as a torus of no thickness, and the shape in which that grows.

    The eigenfunction is p(t) exp(iθ), where p is periodic and θ turns by the multiplier's angle in
    a period. It can make whole turns besides, which are chosen to make p's mean its strongest line.
    """
    point = found.point
    if not old.solution(point).is_still():
        raise ValueError(
            "This orbit drifts, so what is born here has three frequencies at rest. Follow it with "
            "`simulate`."
        )
    phases = np.arange(shape.shape[-1]) / shape.shape[-1]
    turns = found.log.imag / (2 * np.pi)
    powers = np.sum(abs(np.fft.fft(shape * np.exp(-found.log * phases))) ** 2, axis=(0, 1))
    turns += np.fft.fftfreq(len(phases), 1 / len(phases))[np.argmax(powers)]
    periodic = shape * np.exp(-2j * np.pi * turns * phases)
    resolution = point.resolution._replace(angles=angles_from(1))
    check_size(old.setting.model, resolution)
    rows = np.zeros((len(shape), resolution.angles, *shape.shape[1:]), complex)
    rows[:, 1] = periodic
    rows[:, 2] = 1j * np.sign(turns) * periodic
    setting = old.setting._replace(
        condition=TorusCondition(terms=(), leads=False), velocity_unit=None, still=False
    )
    x = old.resized(point, resolution).moved(log_second_period=np.log(point.period / abs(turns))).x
    base = Point(x=x, tangent=0 * x, resolution=resolution).moved(velocity=np.zeros(0))
    return Curve(setting, periodic=True), base, as_rows(rows)


def _traversed_twice(old: Curve, point: Point, analysis: Analysis) -> tuple[Curve, Point]:
    """The orbit at a period doubling, as one of twice its period."""
    _, harmonics, steps, _ = point.resolution
    resolution = point.resolution._replace(harmonics=2 * harmonics, steps=2 * steps)
    check_size(old.setting.model, resolution, old.setting.moves)
    series = old.series(point.x, point.resolution)
    # The cosine and the sine of harmonic k become those of harmonic 2k.
    doubled = np.zeros((*series.shape[:2], 4 * harmonics + 1))
    doubled[..., 0] = series[..., 0]
    doubled[..., 3::4] = series[..., 1::2]
    doubled[..., 4::4] = series[..., 2::2]
    x = point.moved(drive=doubled, log_period=np.log(2 * point.period)).x
    setting = old.setting._replace(cycles=float(2 * analysis.solution.cycles))
    return Curve(setting, periodic=True), Point(x=x, tangent=0 * x, resolution=resolution)


def _transverse(
    curve: Curve, base: Point, direction: Coordinates, across: bool
) -> Coordinates | None:
    """`direction` as a unit vector, less what lies along the symmetries.

    With `across`, what lies along the old branch goes too. Where a pattern starts to drift,
    nothing is left.
    """
    weights = curve.weights(base.x)
    direction = direction / curve.length(direction, base.x)
    modes = curve.layout(base.resolution).modes
    series = jnp.asarray(curve.series(base.x, base.resolution))
    rows = np.asarray(phase_conditions(series, modes, curve.symmetries).rows)
    direction -= pack(rows @ unpack(direction).drive @ rows, log_period=0.0, parameter=0.0)
    if across:
        direction -= (base.tangent @ (weights**2 * direction)) * base.tangent
        if curve.length(direction, base.x) < _NOTHING and abs(curve.slope(base)) < _NOTHING:
            # On the side branch of a pitchfork, the eigenfunction is the tangent itself.
            direction = curve.along_parameter(base.x)
    length = curve.length(direction, base.x)
    return None if length < _NOTHING else direction / length
