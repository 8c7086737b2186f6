"""Learning what a model depends on, so that no model has to declare it.

That it does not depend on the position or the time is read from its trace. How it does depend on
them is read from samples.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._compile import lean_jit
from ..parameters.parts import Scalar
from ..parameters.profiles import map_profiles, profile_values
from .dependence import FIXED, MOVING, ZERO, Trace
from .field import AbstractField, forcing_period
from .forcing import Forcing
from .inputs import longest_period, map_terms
from .layout import layout
from .pulse import trains_as_waveforms
from .sites import Drive, Sites, Z
from .trials import FEW, differ, local_terms, scattered, spaced, trial_arguments, trial_sites

# A divisor is kept above this, to avoid 0/0.
_TINY = 1e-300
# The places of the positions and of the time among the arguments of a trace.
_UNITS = 0
_TIME = 1
# The samples a side at which a model's own code is searched for narrow terms, by dimension.
_CODE_POINTS = {1: 2**15, 2: 2**9}
# That search tries these multiples of the usual drive and time. A term may count only under a weak
# drive or a strong one, or in a part of the period.
_STRENGTHS = (0.2, 1.0, 30.0)


def _trace(model: AbstractField) -> Trace:
    """`local_terms` as a function of the positions, the time, z, the drive and each profile."""

    def local(units: Array, t: Scalar, z: Z, drive: Drive, *profiles: Array) -> list[Array]:
        remaining = iter(profiles)
        with_profiles = map_profiles(model, lambda _: next(remaining))
        sites = Sites(model=with_profiles, sources=layout(model).sources, units=units)
        return local_terms(sites, z, drive, t)

    z, drive, t = trial_arguments(model, FEW)
    profiles = [jnp.zeros(FEW) for _ in profile_values(model)]
    return Trace(local, jnp.zeros((model.domain.dim, FEW)), t, z, drive, *profiles)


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

        held = map_terms(trains_as_waveforms(sites.model), stand_in)
        return local_terms(
            Sites(model=held, sources=layout(model).sources, units=units), z, drive, t
        )

    sites = trial_sites(model, spaced(model.domain.dim, FEW))
    z, drive, t = trial_arguments(model, FEW)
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
        angles = 7 * (number + scattered(len(rows), 1))
        rows = np.cos(angles) * rows.real + np.sin(angles) * rows.imag
        rows = jnp.where(jnp.isfinite(rows), rows, 0.0)
        weights = (1 + scattered(len(rows))) / (abs(rows).max(axis=1) + _TINY)
        total += weights @ rows
    return total


@lean_jit
def _code_in_space(model: AbstractField, points: int) -> Float[Array, "*samples"]:
    """Samples on a grid that show how the model's code depends on x, with flat profiles."""
    domain = model.domain
    count = points**domain.dim
    units = jnp.stack(domain.cells(points, jnp.arange(count))) / points
    flat = map_profiles(model, lambda values: jnp.full(count, abs(values).max()))
    z, drive, t = trial_arguments(model, 1)
    period = longest_period(model)

    def at_strength(strength: Scalar) -> list[Array]:
        zs = jnp.broadcast_to(z, (len(z), count))
        drives = jnp.broadcast_to(strength * drive, (len(drive), count))
        time = strength * t * (1 if period is None else period)
        sites = Sites(model=flat, sources=layout(model).sources, units=units)
        return local_terms(sites, zs, drives, time)

    rows = jax.vmap(at_strength)(jnp.array(_STRENGTHS))
    return _blend(rows, count).reshape((points,) * domain.dim)


@lean_jit
def code_in_time(model: AbstractField, times: int) -> Float[Array, " times"]:
    """Samples over one period of the forcing that show how the model's code depends on t."""
    sites = trial_sites(model, spaced(model.domain.dim, FEW))
    z, drive, _ = trial_arguments(model, FEW)
    ts = np.arange(times) / times * cast(Scalar, forcing_period(model))
    return _blend(jax.vmap(lambda t: local_terms(sites, z, drive, t), out_axes=-1)(ts), times)


def translations(model: AbstractField) -> Bool[Array, " translations"]:
    """Along which directions the model is the same everywhere."""
    domain = model.domain
    profiles = profile_values(model)
    flags = []
    for axis in range(domain.translations):
        varies = jnp.array(False)
        if profiles:
            varies = differ(profiles, [jnp.roll(values, 1, axis) for values in profiles])
        if reads_position(model):
            units = np.where(np.arange(domain.dim) == axis, MOVING, FIXED)[:, None]
            varies |= _trace(model).moves(_levels(model, units, FIXED))
        flags.append(~varies)
    return jnp.array(flags, dtype=bool)


def moves_with_time(model: AbstractField) -> Bool[Array, ""]:
    """Whether the model's code depends on t, at the present values of its parameters."""
    return _trace(model).moves(_levels(model, FIXED, MOVING))


def samples_in_space(model: AbstractField, points: int) -> list[Float[Array, "*samples"]]:
    """The samples of each profile, and of any code that reads x on at least `points` a side."""
    held = profile_values(model)
    if reads_position(model):
        held.append(_code_in_space(model, max(_CODE_POINTS[model.domain.dim], points)))
    return held
