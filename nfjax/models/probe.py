"""Learning what a model depends on by evaluating it, so that no model has to declare it."""

from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .field import AbstractField, forcing_period, require_model
from .parameters import map_profiles, profile_values
from .sites import Sites, layout

_GOLDEN = (np.sqrt(5) - 1) / 2
_PROBES = 128


def _differ(first: Any, second: Any) -> Bool[Array, ""]:
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return jnp.any(jnp.array([jnp.any(abs(a - b) > 1e-13 * (1 + abs(a))) for a, b in pairs]))


def _scattered(*shape: int) -> Float[np.ndarray, "..."]:
    """Numbers in (0, 1) with no regularity that a model could share."""
    return (np.arange(1, np.prod(shape) + 1).reshape(shape) ** 2 * _GOLDEN) % 1


def _sites(model: AbstractField, units: Any) -> Sites:
    flat = map_profiles(model, lambda values, _: jnp.mean(values))
    return Sites(flat, jnp.asarray(units), jnp.ones((1, units.shape[-1])))


def translations(model: AbstractField) -> Bool[Array, " translations"]:
    """Along which directions the model is the same everywhere."""
    domain = model.domain
    units = _scattered(domain.dim, _PROBES)
    drive, t = jnp.asarray(_scattered(layout(model, 1).drives, _PROBES)), jnp.asarray(_GOLDEN)
    here = _sites(model, units).coefficients(drive, t)
    flags = []
    for axis in range(domain.translations):
        moved = (units + _GOLDEN * (np.arange(domain.dim) == axis)[:, None]) % 1
        profiles = profile_values(model)
        there = _sites(model, moved).coefficients(drive, t)
        flags.append(~_differ((here, profiles), (there, [jnp.roll(p, 1, axis) for p in profiles])))
    return jnp.array(flags, dtype=bool)


def _check_rows(sites: Sites, drive: Float[np.ndarray, "drives points"], t: Array) -> None:
    """JAX clamps an index that is out of range. NumPy refuses it, so try a NumPy drive."""
    try:
        sites.coefficients(cast(Array, drive), t)
    except IndexError:
        raise ValueError(
            f"{type(sites.model).__name__}.coefficients reads a drive that does not exist: the "
            f"targets in `coupling` make {len(drive)} drives, numbered from 0."
        ) from None
    except Exception:
        # The model may need a JAX array. Any true fault shows again with one.
        return


@eqx.filter_jit
def _examine(model: AbstractField) -> tuple[Array, Array, Array]:
    count, part = 11, 7
    units = _scattered(model.domain.dim, count)
    drive, t = jnp.asarray(_scattered(layout(model, 1).drives, count)), jnp.asarray(_GOLDEN)
    z = 0.5 * jnp.exp(7j * _scattered(model.n_populations, count))
    whole, some = _sites(model, units), _sites(model, units[:, :part])
    _check_rows(whole, _scattered(*drive.shape), t)
    everywhere = whole.coefficients(drive, t), whole.outputs(z)
    alone = some.coefficients(drive[:, :part], t), some.outputs(z[:, :part])
    mixes_points = _differ(jax.tree.map(lambda x: x[:, :part], everywhere), alone)
    uses_time = _differ(everywhere[0], whole.coefficients(drive, 17 * t))
    return mixes_points, uses_time, jnp.all(translations(model))


def check_model(model: AbstractField) -> None:
    """Raise if the model breaks a promise of the interface that would corrupt results."""
    require_model(model)
    mixes_points, uses_time, _ = _examine(model)
    name = type(model).__name__
    if mixes_points:
        raise ValueError(
            f"{name}.coefficients and .outputs must treat each point on its own. Put sums and "
            "means over space into `coupling`, as a Connection with a kernel."
        )
    if uses_time and forcing_period(model) is None:
        raise ValueError(
            f"{name}.coefficients depends on t, but the model holds no Forcing to give its period."
        )


def default_points(model: AbstractField, uniform_start: bool = True) -> int:
    """The grid to start from: one point if nothing has any spatial structure."""
    domain, sizes = model.domain, layout(model, 1)
    if not domain.translations:
        return domain.default_points
    if uniform_start and not sizes.modes and _examine(model)[2]:
        return 1
    largest = max((max(map(abs, k)) for k in sizes.modes), default=0)
    points = (
        domain.default_points // (8 if domain.dim == 1 else 4)
        if sizes.local
        else domain.default_points
    )
    while points < 4 * largest:
        points *= 2
    return points
