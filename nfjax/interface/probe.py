"""Learning what a model depends on, so that no model has to declare it.

That it does not depend on the position or the time is read from its trace. Its promises are checked
at trial values, which can show that one is broken, but not that all are kept.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._compile import lean_jit
from .._errors import AccuracyWarning, warn
from .._tracing import concrete
from ..coupling.broad_kernels import relative_gains_from
from ..coupling.connection import synapse_of
from ..coupling.domains import MAX_POINTS
from ..coupling.gains import decaying_terms
from ..coupling.modes import largest
from ..parameters.parts import Scalar
from ..parameters.profiles import map_profiles, profile_values
from ..parameters.sampling import hides_features
from .dependence import FIXED, MOVING, ZERO, Trace
from .field import AbstractField, forcing_period, require_model
from .forcing import Forcing
from .frame import drive_pairs, output_pairs, rotates
from .layout import connections, fewest_points, layout, own_connections, own_coupling
from .sites import Drive, Sites, Z

# Multiples of this number, taken modulo 1, fill the unit interval evenly and never repeat.
_GOLDEN = (np.sqrt(5) - 1) / 2
# The trial points of a check, if they differ only in z and the drive.
_FEW = 14
# The trial points for code that reads x, and the trial times for code that reads t.
_MANY = 4096
# The usual trials have this |z|.
_USUAL_Z = 0.5
# The further trials of the symmetry in phase, each with its own time, angle, |z| and drive.
_TRIALS = 64
# Their drives are between these powers of ten times the usual ones.
_WEAKEST = -1
_STRONGEST = 2
# Their |z| stays below this, since an output can have a pole at the edge of the disc.
_LARGEST_Z = 0.99
# Code that reads t is checked to repeat over this many periods of its forcing.
_PERIODS = 64
# Two values that should be equal can differ by this share through rounding.
_ROUNDING = 1e-13
# Values a whole number of periods apart can differ by more: late times have fewer digits of phase.
_PERIODIC_TOL = 1e-8
# The two sides of a symmetry can differ by this share, as they are computed in different ways.
_SYMMETRY_TOL = 1e-10
# A divisor is kept above this, to avoid 0/0.
_TINY = 1e-300
# The places of the positions and of the time among the arguments of a trace.
_UNITS = 0
_TIME = 1
# A first grid has every wave that a kernel passes with this share of its largest gain.
_FAINT = 0.01
# By dimension, it has at most this many times the domain's usual points a side for that. A kernel
# that is almost local would otherwise ask for more points than any pattern needs.
_MOST_FOR_KERNEL = {1: 16, 2: 4}
# By dimension, the usual points a side are divided by this if a `LocalKernel` is the only kernel
# that passes every wave. Every point then has unknowns of its own.
_FEWER_IF_LOCAL = {1: 8, 2: 4}
# A first grid has at least this many points in the shortest wave of a finite Fourier series.
_POINTS_PER_WAVE = 4
# It also shows every feature of the model that has this share of the range of its values.
_VISIBLE = 0.05
# By dimension, the most points a side that it takes for that.
_MOST_TO_SEE = {1: 4096, 2: 128}
# The samples a side at which a model's own code is searched for narrow terms, by dimension.
_CODE_POINTS = {1: 2**15, 2: 2**9}
# That search tries these multiples of the usual drive and time. A term may count only under a weak
# drive or a strong one, or in a part of the period.
_STRENGTHS = (0.2, 1.0, 30.0)


def _differ(first: PyTree[Array], second: PyTree[Array], tol: float = _ROUNDING) -> Bool[Array, ""]:
    """Whether any entries of two pytrees differ by more than `tol`, absolute plus relative."""
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return jnp.any(jnp.array([jnp.any(abs(a - b) > tol * (1 + abs(a))) for a, b in pairs]))


def _scattered(*shape: int) -> Float[np.ndarray, "..."]:
    """Numbers in (0, 1) with no regularity that a model could share."""
    return (np.arange(1, np.prod(shape) + 1).reshape(shape) ** 2 * _GOLDEN) % 1


def _sites(model: AbstractField, units: Float[np.ndarray, "dim points"]) -> Sites:
    """The model at some positions, with each profile running through the range of its values."""
    shares = _scattered(units.shape[1])
    spread = map_profiles(model, lambda values: values.min() + shares * jnp.ptp(values))
    return Sites(model=spread, sources=layout(model).sources, units=jnp.asarray(units))


def _spaced(dim: int, count: int) -> Float[np.ndarray, "dim points"]:
    """Positions that leave no wide gap along any direction."""
    index = np.arange(count) + _GOLDEN
    return np.stack([index / count, index * _GOLDEN % 1][:dim])


def _arguments(model: AbstractField, count: int) -> tuple[Z, Drive, Scalar]:
    """The usual trial values of z, the drive and the time, at `count` points."""
    z = _USUAL_Z * np.exp(7j * _scattered(model.n_populations, count))
    drive = _scattered(layout(model).drives, count)
    return jnp.asarray(z), jnp.asarray(drive), jnp.asarray(_GOLDEN)


def _local(sites: Sites, z: Z, drive: Drive, t: Scalar) -> list[Array]:
    """The coefficients and any slow rates. Nothing else can depend on the position or the time."""
    slow = [sites.slow_rates(z, drive, t)] if sites.model.slow_variables() else []
    return [*sites.coefficients(drive, t), *slow]


def _trace(model: AbstractField) -> Trace:
    """`_local` as a function of the positions, the time, z, the drive and each profile."""

    def local(units: Array, t: Scalar, z: Z, drive: Drive, *profiles: Array) -> list[Array]:
        remaining = iter(profiles)
        with_profiles = map_profiles(model, lambda _: next(remaining))
        sites = Sites(model=with_profiles, sources=layout(model).sources, units=units)
        return _local(sites, z, drive, t)

    z, drive, t = _arguments(model, _FEW)
    profiles = [jnp.zeros(_FEW) for _ in profile_values(model)]
    return Trace(local, jnp.zeros((model.domain.dim, _FEW)), t, z, drive, *profiles)


def _levels(model: AbstractField, units: ArrayLike, time: float) -> list[ArrayLike]:
    """The levels of the arguments of `_trace`, given those of the positions and the time."""
    profiles = [jnp.where(values.any(), FIXED, ZERO) for values in profile_values(model)]
    return [units, time, FIXED, FIXED, *profiles]


def reads_position(model: AbstractField) -> bool:
    """Whether the model's code uses x, if only with an amplitude of zero."""
    return _reads(model).position


def reads_time(model: AbstractField) -> bool:
    """Whether the model's code uses t in any other way than to hand it to its `Forcing`."""
    return _reads(model).time


class _Reads(NamedTuple):
    position: bool
    time: bool


class _Unforced(Forcing):
    """A stand-in for a `Forcing` that ignores its argument if that is the very array `t`.

    In a trace, `forcing(t)` then does not read the time, while `forcing(2 * t)` still does.
    """

    t: Scalar | None = None

    def __call__(self, t: Float[ArrayLike, ""], population: int = 0) -> Float[Array, "..."]:
        return super().__call__(0.0 if t is self.t else t, population)


@lean_jit
def _reads(model: AbstractField) -> _Reads:
    """Whether the model's code uses x and t. `jit` only caches the answer for each structure."""

    def local(units: Array, t: Scalar) -> list[Array]:
        def stand_in(part: object) -> object:
            if type(part) is not Forcing:
                return part
            unforced = object.__new__(_Unforced)
            vars(unforced).update(vars(part), t=t)
            return unforced

        held = jax.tree.map(stand_in, sites.model, is_leaf=lambda part: type(part) is Forcing)
        return _local(Sites(model=held, sources=layout(model).sources, units=units), z, drive, t)

    sites = _sites(model, _spaced(model.domain.dim, _FEW))
    z, drive, t = _arguments(model, _FEW)
    trace = Trace(local, sites.units, t)
    return _Reads(position=trace.reads(_UNITS), time=trace.reads(_TIME))


def _blend(arrays: list[Array], samples: int) -> Float[Array, " samples"]:
    """Add up all the rows of some arrays into one real row that has the features of each.

    The rows run along the last axis. Each is scaled to size 1 and gets an irregular weight.
    """
    total = jnp.zeros(samples)
    for number, array in enumerate(arrays):
        rows = array.reshape(-1, samples)
        # Each row gets a direction of its own in the complex plane, so that no feature cancels.
        angles = 7 * (number + _scattered(len(rows), 1))
        rows = np.cos(angles) * rows.real + np.sin(angles) * rows.imag
        rows = jnp.where(jnp.isfinite(rows), rows, 0.0)
        weights = (1 + _scattered(len(rows))) / (abs(rows).max(axis=1) + _TINY)
        total += weights @ rows
    return total


@lean_jit
def _code_in_space(model: AbstractField, points: int) -> Float[Array, "*samples"]:
    """Samples on a grid that show how the model's code depends on x, with flat profiles."""
    domain = model.domain
    count = points**domain.dim
    units = jnp.stack(domain.cells(points, jnp.arange(count))) / points
    flat = map_profiles(model, lambda values: jnp.full(count, abs(values).max()))
    z, drive, t = _arguments(model, 1)
    period = forcing_period(model)

    def at_strength(strength: Scalar) -> list[Array]:
        zs = jnp.broadcast_to(z, (len(z), count))
        drives = jnp.broadcast_to(strength * drive, (len(drive), count))
        time = strength * t * (1 if period is None else period)
        sites = Sites(model=flat, sources=layout(model).sources, units=units)
        return _local(sites, zs, drives, time)

    rows = jax.vmap(at_strength)(jnp.array(_STRENGTHS))
    return _blend(rows, count).reshape((points,) * domain.dim)


@lean_jit
def code_in_time(model: AbstractField, times: int) -> Float[Array, " times"]:
    """Samples over one period of the forcing that show how the model's code depends on t."""
    sites = _sites(model, _spaced(model.domain.dim, _FEW))
    z, drive, _ = _arguments(model, _FEW)
    ts = np.arange(times) / times * cast(Scalar, forcing_period(model))
    return _blend(jax.vmap(lambda t: _local(sites, z, drive, t), out_axes=-1)(ts), times)


def _mismatch(first: Array, second: Array) -> Bool[Array, ""]:
    """Whether the two sides of a symmetry differ, relative to the largest entry of the first."""
    return jnp.any(abs(first - second) > _SYMMETRY_TOL * abs(first).max(initial=0))


class _Trial(NamedTuple):
    """Where the symmetry in phase is tried. The last two are factors on the usual values."""

    time: Scalar | float = _GOLDEN
    angle: Scalar | float = 1 + _GOLDEN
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
    count = _MANY if reads_position(model) else _FEW
    sites = _sites(model, _spaced(model.domain.dim, count))
    z, drive, _ = _arguments(model, count)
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
        exponent = jnp.asarray(1j * _GOLDEN)
        received = coupling.periodic(signals[..., None] + 0j, jnp.ones(()), exponent)
        return jnp.pad(received, ((0, sizes.slow), (0, 0), (0, 0)))

    signals = jnp.asarray(_scattered(len(sent), sizes.size))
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
    period = forcing_period(model)
    # A Latin hypercube: each of the four quantities runs through its range in another order.
    shares = np.random.default_rng(0).permuted(np.tile(_spaced(1, _TRIALS), (4, 1)), axis=1)
    further = _Trial(
        time=shares[0] * (1 if period is None else period),
        angle=2 * np.pi * shares[1],
        radius=shares[2] * _LARGEST_Z / abs(_arguments(model, _MANY)[0]).max(),
        strength=10 ** (_WEAKEST + (_STRONGEST - _WEAKEST) * shares[3]),
    )
    trials = jax.tree.map(jnp.append, _Trial(), further)
    return jax.vmap(lambda trial: rotation_faults(model, trial))(trials)


def translations(model: AbstractField) -> Bool[Array, " translations"]:
    """Along which directions the model is the same everywhere."""
    domain = model.domain
    profiles = profile_values(model)
    flags = []
    for axis in range(domain.translations):
        varies = jnp.array(False)
        if profiles:
            varies = _differ(profiles, [jnp.roll(values, 1, axis) for values in profiles])
        if reads_position(model):
            units = np.where(np.arange(domain.dim) == axis, MOVING, FIXED)[:, None]
            varies |= _trace(model).moves(_levels(model, units, FIXED))
        flags.append(~varies)
    return jnp.array(flags, dtype=bool)


def _check_rows(sites: Sites, drive: Float[np.ndarray, "drives points"], t: Array) -> None:
    """Raise if the model reads a row of the drive that does not exist.

    JAX clamps an index that is out of range. NumPy refuses it, so this tries a NumPy drive.
    """
    z, _, _ = _arguments(sites.model, sites.count)
    try:
        _local(sites, z, cast(Array, drive), t)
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
        return [*_local(some, their_z, their_drive, t), some.outputs(their_z, their_drive)]

    halves = np.argsort(_scattered(sites.count)).reshape(2, -1)
    together = [array[:, halves] for array in values(jnp.arange(sites.count))]
    apart = jax.vmap(values, out_axes=1)(jnp.asarray(halves))
    return _differ(together, apart)


class _Findings(NamedTuple):
    mixes_points: Bool[Array, ""]
    # Whether two trial times give different values.
    changes_in_time: Bool[Array, ""]
    # Whether it depends on t, if it has no `Forcing`, or fails to repeat with the one that it has.
    aperiodic: Bool[Array, ""]
    uniform: Bool[Array, ""]


@lean_jit
def _examine(model: AbstractField) -> _Findings:
    """Try the model at the usual trial values, and read the rest from its trace."""
    sites = _sites(model, _spaced(model.domain.dim, _FEW))
    z, drive, t = _arguments(model, _FEW)
    _check_rows(sites, _scattered(*drive.shape), t)
    mixes_points = _mixes_points(sites, z, drive, t)
    changes = jnp.array(False)
    aperiodic = jnp.array(False)
    if reads_time(model):
        at_times = jax.vmap(lambda t: _local(sites, z, drive, t))
        period = forcing_period(model)
        if period is None:
            changes = _differ(_local(sites, z, drive, t), _local(sites, z, drive, 17 * t))
            aperiodic = _trace(model).moves(_levels(model, FIXED, MOVING))
        else:
            times = _PERIODS * period * _scattered(_MANY)
            aperiodic = _differ(at_times(times), at_times(times % period), _PERIODIC_TOL)
    return _Findings(
        mixes_points=mixes_points,
        changes_in_time=changes,
        aperiodic=aperiodic,
        uniform=jnp.all(translations(model)),
    )


def doubt_about_time(model: AbstractField) -> str | None:
    """The text of a warning if the model depends on t with no known period, or else `None`."""
    if not reads_time(model) or not _examine(model).aperiodic:
        return None
    if forcing_period(model) is None:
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
    found = _examine(model)
    if found.mixes_points:
        raise ValueError(
            f"{_local_methods(model)} and .outputs must treat each point on its own. Put sums and "
            "means over space into `coupling`, as a Connection with a kernel."
        )
    if not any_time and found.changes_in_time:
        raise ValueError(
            f"{_local_methods(model)} depends on t, but the model holds no Forcing to give its "
            "period. Only a simulation can follow such a model."
        )
    doubt = None if any_time else doubt_about_time(model)
    if doubt:
        warn(doubt, AccuracyWarning)
    if rotates(model):
        _check_rotation(model)


@lean_jit
def _faint_beyond(model: AbstractField) -> Bool[Array, " grids"] | None:
    """For grids of 2, 4, 8, ... points, whether the waves that they lack have only faint gains.

    Only wrapped kernels count. The result is `None` if the model has none.
    """
    domain = model.domain
    terms = [term for link in connections(model) for _, term in decaying_terms(link.kernel)]
    if not terms:
        return None
    # A grid of 2n points lacks the waves from n on.
    orders = 2 ** np.arange(MAX_POINTS.bit_length() // domain.dim)
    orders = orders[orders**domain.dim <= MAX_POINTS // 2**domain.dim]
    shares = jnp.stack([relative_gains_from(term, domain, orders) for term in terms])
    return jax.lax.cummax(shares.max(axis=0), reverse=True) < _FAINT


def default_points(model: AbstractField, uniform_start: bool = True) -> int:
    """The points a side of the first grid, or 1 if neither model nor start varies in space.

    The domain's usual grid is adjusted to the kernels, and then refined until it shows every
    feature of the profiles and of the model's own code.
    """
    domain = model.domain
    fixed_modes = layout(model).modes
    points = domain.default_points
    if not domain.translations:
        return points
    on_a_grid = layout(model, 2)
    faint = _faint_beyond(model) if on_a_grid.truncated else None
    if faint is not None:
        too_coarse = np.sum(~np.asarray(faint))
        most = points * _MOST_FOR_KERNEL[domain.dim]
        points = int(np.clip(2 ** (1 + too_coarse), points, most))
    elif uniform_start and not fixed_modes and _examine(model).uniform:
        return 1
    elif on_a_grid.local:
        points //= _FEWER_IF_LOCAL[domain.dim]
    while points < _POINTS_PER_WAVE * largest(fixed_modes):
        points *= 2
    return _points_to_see(model, points)


def samples_in_space(model: AbstractField, points: int) -> list[Float[Array, "*samples"]]:
    """The samples of each profile, and of any code that reads x on at least `points` a side."""
    held = profile_values(model)
    if reads_position(model):
        held.append(_code_in_space(model, max(_CODE_POINTS[model.domain.dim], points)))
    return held


def _points_to_see(model: AbstractField, points: int) -> int:
    """Double `points` until no feature lies between them, where no search would notice it."""
    most = _MOST_TO_SEE[model.domain.dim]
    for values in samples_in_space(model, points):
        samples = concrete(values)
        if samples is None or len(set(samples.shape)) > 1:
            continue
        side = len(samples)
        faint = _VISIBLE * np.ptp(samples) + _ROUNDING * abs(samples).max()
        while points < min(side, most) and side % points == 0:
            if not hides_features(samples, side // points, faint):
                break
            points *= 2
    return points
