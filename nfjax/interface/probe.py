"""Learning what a model depends on by evaluating it, so that no model has to declare it."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._compile import lean_jit
from ..coupling.broad_kernels import AbstractBroadKernel
from ..coupling.connection import synapse_of
from ..coupling.domains import MAX_POINTS
from ..coupling.kernels import terms_of, wave_gains
from ..coupling.modes import largest
from ..parameters.parts import Scalar
from ..parameters.profiles import map_profiles, profile_values
from .field import AbstractField, forcing_period, require_model
from .frame import drive_pairs, output_pairs, rotates
from .layout import connections, count_targets, fewest_points, layout, own_connections
from .sites import Drive, Sites, Z

_GOLDEN = (np.sqrt(5) - 1) / 2
_PROBES = 128
# A first grid has every wave that a kernel passes with this share of its largest gain.
_FAINT = 0.01


def _differ(first: PyTree[Array], second: PyTree[Array]) -> Bool[Array, ""]:
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return jnp.any(jnp.array([jnp.any(abs(a - b) > 1e-13 * (1 + abs(a))) for a, b in pairs]))


def _scattered(*shape: int) -> Float[np.ndarray, "..."]:
    """Numbers in (0, 1) with no regularity that a model could share."""
    return (np.arange(1, np.prod(shape) + 1).reshape(shape) ** 2 * _GOLDEN) % 1


def _sites(model: AbstractField, units: Float[np.ndarray, "dim points"]) -> Sites:
    flat = map_profiles(model, lambda values: jnp.full(units.shape[1], jnp.mean(values)))
    return Sites(flat, jnp.asarray(units))


def _arguments(model: AbstractField, count: int) -> tuple[Z, Drive, Scalar]:
    z = 0.5 * np.exp(7j * _scattered(model.n_populations, count))
    drive = _scattered(layout(model, 1).drives, count)
    return jnp.asarray(z), jnp.asarray(drive), jnp.asarray(_GOLDEN)


def _local(sites: Sites, z: Z, drive: Drive, t: Scalar) -> list[Array]:
    """All that can depend on the position or the time."""
    slow = [sites.slow_rates(z, drive, t)] if sites.model.slow_variables() else []
    return [*sites.coefficients(drive, t), *slow]


def _mismatch(first: Array, second: Array) -> Bool[Array, ""]:
    return jnp.any(abs(first - second) > 1e-10 * abs(first).max(initial=0))


def rotation_faults(model: AbstractField) -> dict[str, Bool[Array, ""]]:
    """For each method, whether it breaks the symmetry that the model claims."""
    sites, angle = _sites(model, _scattered(model.domain.dim, 11)), 1 + _GOLDEN
    (z, drive, t), turn = _arguments(model, sites.count), np.exp(1j * angle)
    outputs, drives = output_pairs(model), drive_pairs(model)
    turned = turn * z, drives.turned(drive, angle), t
    (c0, c1, c2), sent = sites.coefficients(drive, t), sites.outputs(z, drive)
    if max(outputs.real + outputs.imag, default=0) >= len(sent):
        raise ValueError(f"{type(model).__name__}.rotating_outputs names an output that it lacks.")
    pairs = zip((turn * c0, c1, c2 / turn), sites.coefficients(*turned[1:]), strict=True)
    sizes = layout(model, max(fewest_points(model), 5))

    def coupled(sent: Array) -> Array:
        s, total = jnp.asarray(1j * _GOLDEN), jnp.zeros((sizes.drives, sizes.size, 1), complex)
        for link in own_connections(model):
            signal = link.weight * synapse_of(link).transfer(s) * sent[link.source, :, None]
            given = model.domain, sizes.modes, signal
            passed = (
                link.kernel.conduct(*given, s, s)
                if link.kernel.conducts
                else link.kernel.apply(*given)
            )
            total = total.at[link.target].add(passed)
        return total

    modes = jnp.asarray(_scattered(len(sent), sizes.size))
    faults = {
        "coefficients": jnp.array([_mismatch(a, b) for a, b in pairs]).any(),
        "outputs": _mismatch(outputs.turned(sent, angle), sites.outputs(*turned[:2])),
        "coupling": _mismatch(
            drives.turned(coupled(modes), angle), coupled(outputs.turned(modes, angle))
        ),
    }
    if sizes.slow:
        rates = drives.turned(
            jnp.vstack([drive[: -sizes.slow], sites.slow_rates(z, drive, t)]), angle
        )
        faults["slow_rates"] = _mismatch(rates[-sizes.slow :], sites.slow_rates(*turned))
    return faults


@lean_jit
def _examine_rotation(model: AbstractField) -> dict[str, Bool[Array, ""]]:
    pairs = output_pairs(model)
    if any(
        synapse_of(c).stages for c in own_connections(model) if c.source in pairs.real + pairs.imag
    ):
        raise ValueError(
            f"{type(model).__name__} sends a rotating output through a filter, which a frame "
            "cannot follow. Write the filter as two slow variables, and name them in "
            "`rotating_drives`. Delays need no such step."
        )
    return rotation_faults(model)


def translations(model: AbstractField) -> Bool[Array, " translations"]:
    """Along which directions the model is the same everywhere."""
    domain = model.domain
    units = _scattered(domain.dim, _PROBES)
    given = _arguments(model, _PROBES)
    here = _local(_sites(model, units), *given)
    flags = []
    for axis in range(domain.translations):
        moved = (units + _GOLDEN * (np.arange(domain.dim) == axis)[:, None]) % 1
        profiles = profile_values(model)
        there = _local(_sites(model, moved), *given)
        flags.append(~_differ((here, profiles), (there, [jnp.roll(p, 1, axis) for p in profiles])))
    return jnp.array(flags, dtype=bool)


def _check_rows(sites: Sites, drive: Float[np.ndarray, "drives points"], t: Array) -> None:
    """JAX clamps an index that is out of range. NumPy refuses it, so try a NumPy drive."""
    try:
        _local(sites, _arguments(sites.model, sites.count)[0], cast(Array, drive), t)
    except IndexError:
        count = count_targets(own_connections(sites.model))
        raise ValueError(
            f"{type(sites.model).__name__}.coefficients reads a drive that does not exist: the "
            f"targets in `coupling` make {count} drives, numbered from 0."
        ) from None
    except Exception:
        # The model may need a JAX array. Any true fault shows again with one.
        return


@lean_jit
def _examine(model: AbstractField) -> tuple[Array, Array, Array]:
    count, part = 11, 7
    units = _scattered(model.domain.dim, count)
    z, drive, t = _arguments(model, count)
    whole, some = _sites(model, units), _sites(model, units[:, :part])
    _check_rows(whole, _scattered(*drive.shape), t)
    everywhere = _local(whole, z, drive, t), whole.outputs(z, drive)
    few = z[:, :part], drive[:, :part]
    alone = _local(some, *few, t), some.outputs(*few)
    mixes_points = _differ(jax.tree.map(lambda x: x[:, :part], everywhere), alone)
    uses_time = _differ(everywhere[0], _local(whole, z, drive, 17 * t))
    return mixes_points, uses_time, jnp.all(translations(model))


def check_model(model: AbstractField) -> None:
    """Raise if the model breaks a promise of the interface that would corrupt results."""
    require_model(model)
    mixes_points, uses_time, _ = _examine(model)
    name = type(model).__name__
    rates = " (or .slow_rates)" if model.slow_variables() else ""
    if mixes_points:
        raise ValueError(
            f"{name}.coefficients{rates} and .outputs must treat each point on its own. Put sums "
            "and means over space into `coupling`, as a Connection with a kernel."
        )
    if uses_time and forcing_period(model) is None:
        raise ValueError(
            f"{name}.coefficients{rates} depends on t, but the model holds no Forcing to give its "
            "period."
        )
    faults = _examine_rotation(model) if rotates(model) else {}
    if broken := [method for method, fault in faults.items() if fault]:
        raise ValueError(
            f"{name} claims to be unchanged by z → exp(iφ) z, but its `{broken[0]}` is not. Check "
            "`rotating_outputs` and `rotating_drives`, or leave them out."
        )


@lean_jit
def _faint_beyond(model: AbstractField) -> Bool[Array, " grids"] | None:
    """For grids of 2, 4, 8, ... points, whether the broad kernels pass little that they lack."""
    domain = model.domain
    terms = [term for link in connections(model) for _, term in terms_of(link.kernel)]
    if not (broad := [term for term in terms if isinstance(term, AbstractBroadKernel)]):
        return None
    numbers = 2 ** np.arange(MAX_POINTS.bit_length() // domain.dim)
    numbers = numbers[numbers**domain.dim <= MAX_POINTS // 2**domain.dim]
    modes = tuple(tuple(k) for n in numbers for k in (n * np.eye(domain.dim, dtype=int)).tolist())
    gains = jnp.stack([abs(wave_gains(kernel, domain, modes)) for kernel in broad])
    shares = (gains[:, 1:] / gains.max(axis=1, keepdims=True)).max(axis=0)
    return jax.lax.cummax(shares.reshape(-1, domain.dim).max(axis=1), reverse=True) < _FAINT


def default_points(model: AbstractField, uniform_start: bool = True) -> int:
    """The grid to start from: one point if nothing has any spatial structure."""
    domain, sizes = model.domain, layout(model, 1)
    if not domain.translations:
        return domain.default_points
    spread = layout(model, 2)
    points, faint = domain.default_points, _faint_beyond(model) if spread.broad else None
    if faint is not None:
        # A kernel that is all but local would ask for more than any pattern needs.
        most = points * (16 if domain.dim == 1 else 4)
        points = int(np.clip(2 ** (1 + np.sum(~np.asarray(faint))), points, most))
    elif uniform_start and not sizes.modes and _examine(model)[2]:
        return 1
    elif spread.local:
        points //= 8 if domain.dim == 1 else 4
    while points < 4 * largest(sizes.modes):
        points *= 2
    return points
