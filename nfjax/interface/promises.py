"""Checks that a model keeps the promises of the interface.

They run it at trial values, which can show that a promise is broken, but not that all are kept.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._compile import lean_jit
from .._errors import AccuracyWarning, warn
from ..coupling.connection import synapse_of
from ..parameters.parts import Scalar
from .field import AbstractField, forcing_period, require_model
from .frame import drive_pairs, output_pairs, rotates
from .inputs import longest_period
from .layout import fewest_points, layout, own_connections, own_coupling
from .probe import moves_with_time, reads_position, reads_time, translations
from .sites import Drive, Sites, Z
from .trials import (
    FEW,
    GOLDEN,
    MANY,
    differ,
    local_terms,
    scattered,
    spaced,
    trial_arguments,
    trial_sites,
)

# The further trials of the symmetry in phase, each with its own time, angle, |z| and drive.
_TRIALS = 64
# Their drives are between these powers of ten times the usual ones.
_WEAKEST = -1
_STRONGEST = 2
# Their |z| stays below this, since an output can have a pole at the edge of the disc.
_LARGEST_Z = 0.99
# Code that reads t is checked to repeat over this many periods of its forcing.
_PERIODS = 64
# Values a whole number of periods apart can differ by more: late times have fewer digits of phase.
_PERIODIC_TOL = 1e-8
# The two sides of a symmetry can differ by this share, as they are computed in different ways.
_SYMMETRY_TOL = 1e-10


def _mismatch(first: Array, second: Array) -> Bool[Array, ""]:
    """Whether the two sides of a symmetry differ, relative to the largest entry of the first."""
    return jnp.any(abs(first - second) > _SYMMETRY_TOL * abs(first).max(initial=0))


class _Trial(NamedTuple):
    """Where the symmetry in phase is tried. The last two are factors on the usual values."""

    time: Scalar | float = GOLDEN
    angle: Scalar | float = 1 + GOLDEN
    radius: Scalar | float = 1.0
    strength: Scalar | float = 1.0


def rotation_faults(
    model: AbstractField, trial: _Trial | None = None
) -> dict[str, Bool[Array, ""]]:
    """For each method, whether it breaks the symmetry that the model claims.

    When z and the drives turn by an angle φ, c0 must gain a factor exp(iφ), c1 must stay, and c2
    must gain exp(−iφ). For the other methods, turning the arguments must turn the result.
    """
    trial = trial or _Trial()
    count = MANY if reads_position(model) else FEW
    sites = trial_sites(model, spaced(model.domain.dim, count))
    z, drive, _ = trial_arguments(model, count)
    z = trial.radius * z
    drive = trial.strength * drive
    t = jnp.asarray(trial.time)
    angle = trial.angle
    turn = jnp.exp(1j * angle)
    outputs = output_pairs(model)
    drives = drive_pairs(model)
    turned_z = turn * z
    turned_drive = drives.turned(drive, angle)

    c0, c1, c2 = sites.coefficients(drive, t)
    sent = sites.outputs(z, drive)
    if max(outputs.real + outputs.imag, default=0) >= len(sent):
        raise ValueError(f"{type(model).__name__}.rotating_outputs names an output that it lacks.")
    expected = (turn * c0, c1, c2 / turn)
    actual = sites.coefficients(turned_drive, t)
    # Five points give a kernel that passes every wave some waves besides the mean.
    sizes = layout(model, max(fewest_points(model), 5))
    coupling = own_coupling(model, sizes.modes)

    def coupled(signals: Array) -> Array:
        # The signals are one exponential in time, which shows the delays and the filters too.
        exponent = jnp.asarray(1j * GOLDEN)
        received = coupling.periodic(signals[..., None] + 0j, jnp.ones(()), exponent)
        return jnp.pad(received, ((0, sizes.slow), (0, 0), (0, 0)))

    signals = jnp.asarray(scattered(len(sent), sizes.size))
    faults = {
        "coefficients": jnp.array(list(map(_mismatch, expected, actual))).any(),
        "outputs": _mismatch(outputs.turned(sent, angle), sites.outputs(turned_z, turned_drive)),
        "coupling": _mismatch(
            drives.turned(coupled(signals), angle), coupled(outputs.turned(signals, angle))
        ),
    }
    if sizes.slow:
        # `turned` numbers the slow variables after the drives, so their rates go in those rows.
        rows = jnp.vstack([drive[: -sizes.slow], sites.slow_rates(z, drive, t)])
        turned_rates = drives.turned(rows, angle)[-sizes.slow :]
        faults["slow_rates"] = _mismatch(turned_rates, sites.slow_rates(turned_z, turned_drive, t))
    return faults


@lean_jit
def _examine_rotation(model: AbstractField) -> dict[str, Bool[Array, " trials"]]:
    """The faults at the usual trial, which the solvers repeat, and then at the further ones."""
    pairs = output_pairs(model)
    turning = [one for one in own_connections(model) if one.source in pairs.real + pairs.imag]
    if any(synapse_of(connection).stages for connection in turning):
        raise ValueError(
            f"{type(model).__name__} sends a rotating output through a filter, which a frame "
            "cannot follow. Write the filter as two slow variables, and name them in "
            "`rotating_drives`. Delays need no such step."
        )
    period = longest_period(model)
    # A Latin hypercube: each of the four quantities runs through its range in another order.
    shares = np.random.default_rng(0).permuted(np.tile(spaced(1, _TRIALS), (4, 1)), axis=1)
    further = _Trial(
        time=shares[0] * (1 if period is None else period),
        angle=2 * np.pi * shares[1],
        radius=shares[2] * _LARGEST_Z / abs(trial_arguments(model, MANY)[0]).max(),
        strength=10 ** (_WEAKEST + (_STRONGEST - _WEAKEST) * shares[3]),
    )
    trials = jax.tree.map(jnp.append, _Trial(), further)
    return jax.vmap(lambda trial: rotation_faults(model, trial))(trials)


def _check_rows(sites: Sites, drive: Float[np.ndarray, "drives points"], t: Array) -> None:
    """Raise if the model reads a row of the drive that does not exist.

    JAX clamps an index that is out of range. NumPy refuses it, so this tries a NumPy drive.
    """
    z, _, _ = trial_arguments(sites.model, sites.count)
    try:
        local_terms(sites, z, cast(Array, drive), t)
    except IndexError:
        count = len(drive) - len(sites.model.slow_variables())
        raise ValueError(
            f"{type(sites.model).__name__}.coefficients reads a drive that does not exist: the "
            f"targets in `coupling` make {count} drives, numbered from 0."
        ) from None
    except Exception:
        # The model may need a JAX array. Any true fault shows again with one.
        return


def _mixes_points(sites: Sites, z: Z, drive: Drive, t: Scalar) -> Bool[Array, ""]:
    """Whether a point's values change when it is taken with other points, in another order."""

    def values(index: Array) -> list[Array]:
        some = sites.only(index)
        their_z = z[:, index]
        their_drive = drive[:, index]
        return [*local_terms(some, their_z, their_drive, t), some.outputs(their_z, their_drive)]

    halves = np.argsort(scattered(sites.count)).reshape(2, -1)
    together = [array[:, halves] for array in values(jnp.arange(sites.count))]
    apart = jax.vmap(values, out_axes=1)(jnp.asarray(halves))
    return differ(together, apart)


class Findings(NamedTuple):
    mixes_points: Bool[Array, ""]
    # Whether two trial times give different values.
    changes_in_time: Bool[Array, ""]
    # Whether it depends on t, if it has no `Forcing`, or fails to repeat with the one that it has.
    aperiodic: Bool[Array, ""]
    uniform: Bool[Array, ""]


@lean_jit
def examine(model: AbstractField) -> Findings:
    """Try the model at the usual trial values, and read the rest from its trace."""
    sites = trial_sites(model, spaced(model.domain.dim, FEW))
    z, drive, t = trial_arguments(model, FEW)
    _check_rows(sites, scattered(*drive.shape), t)
    mixes_points = _mixes_points(sites, z, drive, t)
    changes = jnp.array(False)
    aperiodic = jnp.array(False)
    if reads_time(model):
        at_times = jax.vmap(lambda t: local_terms(sites, z, drive, t))
        period = longest_period(model)
        if period is None:
            changes = differ(local_terms(sites, z, drive, t), local_terms(sites, z, drive, 17 * t))
            aperiodic = moves_with_time(model)
        else:
            times = _PERIODS * period * scattered(MANY)
            aperiodic = differ(at_times(times), at_times(times % period), _PERIODIC_TOL)
    return Findings(
        mixes_points=mixes_points,
        changes_in_time=changes,
        aperiodic=aperiodic,
        uniform=jnp.all(translations(model)),
    )


def doubt_about_time(model: AbstractField) -> str | None:
    """The text of a warning if the model depends on t with no known period, or else `None`."""
    period = forcing_period(model)
    if not reads_time(model) or not examine(model).aperiodic:
        return None
    if period is None:
        fault = (
            "depends on t, but the model holds no Forcing to give its period. A steady state takes "
            "it at t = 0, and an orbit over its first period"
        )
    else:
        fault = (
            "does not repeat with the period of the model's Forcing. An orbit takes it over its "
            "first period"
        )
    return f"{_local_methods(model)} {fault}. Only a simulation follows it in full."


def _local_methods(model: AbstractField) -> str:
    """How an error names the methods that can depend on x and t."""
    also = " (or .slow_rates)" if model.slow_variables() else ""
    return f"{type(model).__name__}.coefficients{also}"


def _check_rotation(model: AbstractField) -> None:
    """Raise if the claimed symmetry fails at the usual trial, and warn if it fails at another."""
    claim = f"{type(model).__name__} claims to be unchanged by z → exp(iφ) z"
    advice = "Check `rotating_outputs` and `rotating_drives`, or leave them out."
    faults = jax.device_get(_examine_rotation(model))
    broken = [method for method, fault in faults.items() if fault[0]]
    if broken:
        raise ValueError(f"{claim}, but its `{broken[0]}` is not. {advice}")
    broken = [method for method, fault in faults.items() if fault.any()]
    if broken:
        warn(
            f"{claim}, but its `{broken[0]}` is not at some times, drives or z. A solution that "
            f"reaches those is wrong. {advice}",
            AccuracyWarning,
        )


def check_model(model: AbstractField, *, any_time: bool = False) -> None:
    """Raise if the model breaks a promise of the interface that would corrupt results.

    A simulation can follow any dependence on t, and says so with `any_time`.
    """
    require_model(model)
    found = examine(model)
    if found.mixes_points:
        raise ValueError(
            f"{_local_methods(model)} and .outputs must treat each point on its own. Put sums and "
            "means over space into `coupling`, as a Connection with a kernel."
        )
    if not any_time and forcing_period(model) is None and found.changes_in_time:
        raise ValueError(
            f"{_local_methods(model)} depends on t, but the model holds no Forcing to give its "
            "period. Only a simulation can follow such a model."
        )
    doubt = None if any_time else doubt_about_time(model)
    if doubt:
        warn(doubt, AccuracyWarning)
    if rotates(model):
        _check_rotation(model)
