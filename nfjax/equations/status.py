"""The verdict on where Newton's method has ended. Some roots are not what was asked for."""

import enum

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..interface.field import forcing_period
from ..interface.frame import rotates
from ..interface.probe import reads_position, rotation_faults, translations
from ..parameters.parts import Scalar
from ..parameters.ranges import admissible
from .local import Series, harmonics_of
from .loop import Moments
from .symmetry import Symmetries, phase_conditions
from .system import System
from .unknowns import Unknowns

# How many times over an orbit may have been traversed, by prime factors.
PRIMES = np.array([2, 3, 5, 7, 11, 13])
# An oscillation below this share of the drive is a steady state.
_STILL = 1e-6


class Status(enum.IntEnum):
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

    def explain(self, residual: float) -> str:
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
        "The pattern drifts in space, so it is neither stationary nor periodic in this form. An "
        "asymmetric kernel does this. Try `find_orbit` from an initial state, which finds "
        "travelling waves."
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
    """For each prime, whether the drive repeats that many times within the period."""
    power = jnp.sum(series[..., 1:] ** 2, axis=(0, 1))
    harmonic = np.arange(2, series.shape[-1] + 1) // 2
    others = (harmonic % PRIMES[:, None] != 0) @ power
    repeated = others <= 1e-14 * jnp.sum(power)
    return repeated if cycles is None else repeated & (cycles % PRIMES == 0)


def classify(
    system: System,
    symmetries: Symmetries,
    unknowns: Unknowns[Array],
    sums: Moments,
    converged: Bool[Array, ""],
    residual: Scalar,
    stalled: Bool[Array, ""],
) -> Int[Array, ""]:
    """The first `Status` that applies."""
    model, series, period = system.state(unknowns)
    periodic, forced = bool(harmonics_of(series)), forcing_period(model) is not None
    swing = jnp.linalg.norm(series[..., 1:].ravel()) / system.scale
    broken = jnp.array(False)
    if rotates(plain := system.line.at(unknowns.parameter, unknowns.second)):
        broken = jnp.array(list(rotation_faults(plain).values())).any()
        # If a shift in time only turns the state, it is steady in another frame.
        moves = phase_conditions(series, system.grid.layout.modes, symmetries)
        swing *= moves.phase_active | ~system.phases.phase_active
    uniform = jnp.all(symmetries.in_space)
    if system.grid.layout.size == 1 and reads_position(plain):
        # A branch keeps the symmetries of its start, but a term in x can set in at a threshold.
        uniform &= jnp.all(translations(plain))
    # A grid pushes a pattern slightly, by less than its aliases. Any more is a true drift.
    sizes = system.grid.layout
    aliases = system.grid.coupling(model).periodic(sums.aliases, period)
    # With every mode, the alternating signs also turn long waves into short ones: not an alias.
    aliases = aliases[:, sizes.nearness_to_cutoff() < 0.5]
    push = jnp.linalg.norm(unknowns.unfoldings)
    allowed = 1e-8 + 2 * jnp.linalg.norm(aliases.ravel()) / system.scale
    real = jnp.array(False)
    if system.critical is not None:
        angle = system.critical.frequency_unit * unknowns.frequency
        real = system.critical.free & (
            abs(jnp.sin(angle) if periodic else unknowns.frequency) < _STILL
        )
    failures = {
        Status.INVALID: ~admissible(model),
        Status.ASYMMETRIC: broken,
        Status.ONE_POINT: (system.grid.points == 1) & ~uniform,
        Status.STEADY: (periodic and not forced) & (swing < _STILL) & (residual < _STILL),
        Status.OUTSIDE: (sums.outside > 0) & (converged | (sums.outside > 0.999)),
        Status.STALLED: stalled & ~converged,
        Status.DIVERGED: ~converged,
        Status.REPEATED: periodic & repeats(series, system.cycles if forced else None).any(),
        Status.DRIFTS: push > allowed,
        Status.REAL: real,
        Status.UNFOLDED: jnp.linalg.norm(jnp.ravel(system.held(unknowns.drive))) > 10 * allowed,
    }
    return jnp.select(list(failures.values()), [np.int64(status) for status in failures], 0)
