"""The verdict on where Newton's method has ended. Some roots are not what was asked for."""

import enum

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..interface.field import AbstractField, forcing_period
from ..interface.frame import rotates
from ..interface.inputs import periods_of, share_a_period
from ..interface.probe import reads_position, translations
from ..interface.promises import rotation_faults
from ..parameters.parts import Scalar
from ..parameters.ranges import admissible
from .iterations import Progress
from .local import Series, harmonics_of
from .loop import Moments
from .resonance import is_smooth
from .symmetry import Symmetries, phase_conditions, varies_in_space
from .system import System
from .unknowns import Unknowns

# An orbit that is traversed n times is recognised if n has one of these prime factors.
PRIMES = np.array([2, 3, 5, 7, 11, 13])
# An oscillation below this share of the drive is a steady state, if the relative residual is below
# it too. A critical frequency below it counts as zero.
_STILL = 1e-6
# Harmonics with less than this share of the power hold only the error of Newton's method.
_NO_POWER = 1e-14
# This share of the points stands for all of them, since their weights add up with rounding.
_ALL_POINTS = 0.999
# A force on the pattern below this may be the error of Newton's method, on any grid.
_LEAST_FORCE = 1e-8
# Only the waves below this share of the grid's cutoff count as aliases.
_LONG_WAVES = 0.5
# The grid breaks a symmetry slightly too. So holding a solution at a branch point shows a broken
# symmetry only if it takes this many times the force that the grid can exert.
_HOLDING_MARGIN = 10


class Status(enum.IntEnum):
    """How a solve has ended. `_CAUSES` says what each value means."""

    CONVERGED = 0
    DIVERGED = 1
    STEADY = 2
    REPEATED = 3
    DRIFTS = 4
    OUTSIDE = 5
    INVALID = 6
    ONE_POINT = 7
    STALLED = 8
    ASYMMETRIC = 9
    UNFOLDED = 10
    REAL = 11
    UNEVEN = 12
    FLAT = 13
    PERIODIC = 14
    ROUGH = 15

    def explain(self, residual: float) -> str:
        """The message for the user."""
        return _CAUSES[self].format(residual=residual)


_CAUSES = {
    Status.CONVERGED: "Converged.",
    Status.DIVERGED: (
        "Newton's method did not converge (relative residual {residual:.1e}). The guess may be too "
        "far off, or the solution may not exist at these parameters. Try a smaller change of "
        "parameters, `continue_branch`, or `find_orbit` from an initial state."
    ),
    Status.STEADY: (
        "Newton's method converged to a steady state (relative residual {residual:.1e}), so the "
        "orbit may have ended at a Hopf point. Try `continue_branch` or `find_steady_state`."
    ),
    Status.REPEATED: (
        "Newton's method converged to a shorter orbit, traversed several times. `find_orbit` "
        "reduces it to its own period."
    ),
    Status.DRIFTS: (
        "The pattern drifts in space, so it is neither stationary nor periodic at rest. An "
        "asymmetric kernel does this. `find_steady_state` with moving=True finds a wave, and "
        "`find_orbit` an orbit that drifts."
    ),
    Status.OUTSIDE: (
        "The local solution leaves the unit disc. The model's coefficients must map the disc into "
        "itself: Re c1 + |conj(c0) + c2| ≤ 0. If they do, the guess has too few time steps."
    ),
    Status.INVALID: "A parameter is not finite, or is outside its domain.",
    Status.ONE_POINT: "The model varies in space, but the guess has one point. Ask for `points`.",
    Status.STALLED: (
        "The linear solve (GMRES) stalled within Newton's method, at a relative residual of "
        "{residual:.1e}. The Jacobian may be singular, as at a bifurcation: move the parameters "
        "slightly, or start from a nearer solution."
    ),
    Status.REAL: (
        "Newton's method converged to a real exponent in place of the complex pair. The "
        "bifurcation may have ended in a Bogdanov-Takens point or a resonance: follow it with "
        "`continue_bifurcation`."
    ),
    Status.UNEVEN: (
        "The model is not uniform in space, so it has no moving frame. A pattern that travels "
        "through it changes its shape on the way: find that with `find_orbit`."
    ),
    Status.FLAT: (
        "Newton's method converged to a uniform state, which has no velocity. The pattern may not "
        "exist at these parameters. Try a smaller change of parameters, or `continue_branch`."
    ),
    Status.PERIODIC: (
        "Newton's method converged to motion with one frequency, so the torus may have shrunk to "
        "an orbit. Try `continue_branch` or `find_orbit`."
    ),
    Status.ROUGH: (
        "Newton's method ended on no smooth torus at this resolution. The two rhythms may be "
        "locked, or the motion chaotic. `find_torus` tells which, and refines the resolution."
    ),
    Status.UNFOLDED: (
        "The change of parameters breaks the symmetry that this bifurcation needs, so it unfolds: "
        "a branch point into folds, or a multiple one into several. Choose parameters that keep "
        "the symmetry, or break it first and follow the bifurcations that remain."
    ),
    Status.ASYMMETRIC: (
        "At these parameters the model lacks the symmetry z → exp(iφ) z that it claims. Leave out "
        "`rotating_outputs` and `rotating_drives` to vary a parameter that breaks it."
    ),
}


def repeats(series: Series, cycles: Scalar | None) -> Bool[Array, " primes"]:
    """For each of `PRIMES`, whether the drive repeats that many times within the period.

    It does so if it holds only the harmonics that are multiples of the prime. A forced orbit must
    also span a number of `cycles` of the forcing that the prime divides.
    """
    power = jnp.sum(series[..., 1:] ** 2, axis=(0, 1))
    harmonic = np.arange(2, series.shape[-1] + 1) // 2
    in_other_harmonics = (harmonic % PRIMES[:, None] != 0) @ power
    repeated = in_other_harmonics <= _NO_POWER * jnp.sum(power)
    return repeated if cycles is None else repeated & (cycles % PRIMES == 0)


def _breaks_rotation(unframed: AbstractField) -> Bool[Array, ""]:
    """Whether the model claims a symmetry under z → exp(iφ) z that it lacks."""
    if not rotates(unframed):
        return jnp.array(False)
    return jnp.array(list(rotation_faults(unframed).values())).any()


def _is_uniform(unframed: AbstractField, system: System, symmetries: Symmetries) -> Array:
    """Whether the model is the same at every position."""
    uniform = jnp.all(symmetries.in_space)
    if system.grid.layout.size == 1 and reads_position(unframed):
        # A branch keeps the symmetries of its start, but a term in x can set in at a threshold.
        uniform &= jnp.all(translations(unframed))
    return uniform


def _moves_over_unevenness(system: System, symmetries: Symmetries) -> Array:
    """Whether the frame is to move along a direction in which the model varies."""
    if system.speed is None:
        return jnp.array(False)
    velocity = system.unpack(system.guess).velocity[: system.translations]
    uniform = jnp.asarray(symmetries.in_space)
    return ~uniform.any() | jnp.any(~uniform & (abs(velocity) > _LEAST_FORCE))


def _has_lost_pattern(system: System, series: Series) -> Array:
    """Whether a velocity was to be found, and the pattern that would have it is gone."""
    if system.speed is None:
        return jnp.array(False)
    varies = varies_in_space(series, system.grid.layout.modes, system.translations)
    return system.phases.space_active.any() & ~varies.any()


def _oscillation(system: System, symmetries: Symmetries, series: Series) -> Scalar:
    """The relative size of the part of the drive that varies in time."""
    size = jnp.linalg.norm(series[..., 1:].ravel()) / system.scale
    if not rotates(system.line.base):
        return size
    # If a shift in time only turns the state, it is steady in another frame.
    phases = phase_conditions(series, system.grid.layout.modes, symmetries)
    return size * (phases.phase_active | ~system.phases.phase_active)


def _is_admissible(model: AbstractField, system: System) -> Array:
    if system.angle is None:
        return admissible(model)
    shared = [share_a_period(periods_of(inputs)) for inputs in system.angle.parted(model)]
    return admissible(model, for_orbits=False) & jnp.all(jnp.array(shared))


def _torus_failures(
    system: System, symmetries: Symmetries, unknowns: Unknowns[Array], progress: Progress
) -> tuple[Array, Array]:
    """Whether a torus has lost one of its frequencies, and whether it is not smooth."""
    if symmetries.in_angle is None:
        return jnp.array(False), jnp.array(False)
    model, series, period = system.state(unknowns)
    phases = phase_conditions(series, system.grid.layout.modes, symmetries)
    lost_first = symmetries.in_time & (_oscillation(system, symmetries, series) < _STILL)
    lost_second = symmetries.in_angle & ~jnp.asarray(phases.angle_active)
    is_periodic = (lost_first | lost_second) & (progress.residual < _STILL)
    return jnp.asarray(is_periodic), ~is_smooth(model, series, period, system.grid.angles)


def drive_aliases(
    system: System, model: AbstractField, period: Scalar, sums: Moments
) -> Float[Array, " size"]:
    """Roughly how the drive's equations would change if every other point were left out."""
    aliases = system.grid.coupling(model).periodic(sums.aliases, period)
    # If the basis has every mode of the grid, the alternating signs also turn the outputs' long
    # waves into short ones. Those are no aliases, so they are left out.
    is_long = system.grid.layout.nearness_to_cutoff() < _LONG_WAVES
    return jnp.ravel(aliases * is_long[:, None]) / system.scale


def _pinning_bound(aliases: Float[Array, " size"]) -> Scalar:
    """A bound on the force that the grid itself exerts on a pattern, from the size of its aliases.

    A larger force shows that the pattern truly drifts.
    """
    return _LEAST_FORCE + 2 * jnp.linalg.norm(aliases)


def _has_turned_real(system: System, unknowns: Unknowns[Array], periodic: bool) -> Array:
    """Whether a critical exponent that was to be complex, or its multiplier, is real."""
    critical = system.critical
    if critical is None:
        return jnp.array(False)
    if periodic:
        imaginary_part = jnp.sin(critical.frequency_unit * unknowns.frequency)
    else:
        imaginary_part = unknowns.frequency
    return jnp.logical_and(critical.free, abs(imaginary_part) < _STILL)


def classify(
    system: System,
    symmetries: Symmetries,
    unknowns: Unknowns[Array],
    sums: Moments,
    aliases: Float[Array, " size"],
    progress: Progress,
) -> Int[Array, ""]:
    """The `Status` of an iteration that has ended at `unknowns`.

    `sums` are the moments there, and `aliases` the result of `drive_aliases`.
    """
    model, series, _ = system.state(unknowns)
    unframed = system.line.at(unknowns.parameter, unknowns.second)
    periodic = harmonics_of(series) > 0
    forced = forcing_period(model) is not None
    converged = progress.converged

    can_stop = periodic and not forced
    has_stopped = _oscillation(system, symmetries, series) < _STILL
    is_steady = can_stop & has_stopped & (progress.residual < _STILL)
    # A stray iterate can leave the disc at some points, by no fault of the model.
    leaves_disc = (sums.outside > 0) & (converged | (sums.outside > _ALL_POINTS))
    is_repeated = periodic & repeats(series, system.cycles if forced else None).any()
    pinning = _pinning_bound(aliases)
    holding_force = jnp.linalg.norm(jnp.ravel(system.holding_force(unknowns.drive)))

    is_periodic, is_rough = _torus_failures(system, symmetries, unknowns, progress)
    # The first that applies is the result.
    failures = {
        Status.INVALID: ~_is_admissible(model, system),
        Status.ASYMMETRIC: _breaks_rotation(unframed),
        Status.ONE_POINT: (system.grid.points == 1) & ~_is_uniform(unframed, system, symmetries),
        Status.UNEVEN: _moves_over_unevenness(system, symmetries),
        Status.PERIODIC: is_periodic,
        Status.STEADY: is_steady,
        Status.FLAT: _has_lost_pattern(system, series) & (progress.residual < _STILL),
        Status.OUTSIDE: leaves_disc,
        Status.STALLED: progress.stalled & ~converged,
        Status.DIVERGED: ~converged,
        Status.ROUGH: is_rough,
        Status.REPEATED: is_repeated,
        Status.DRIFTS: jnp.linalg.norm(unknowns.unfoldings) > pinning,
        Status.REAL: _has_turned_real(system, unknowns, periodic),
        Status.UNFOLDED: holding_force > _HOLDING_MARGIN * pinning,
    }
    codes = [np.int64(status) for status in failures]
    return jnp.select(list(failures.values()), codes, Status.CONVERGED.value)
