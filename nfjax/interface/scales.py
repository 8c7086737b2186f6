"""A model's own scales of time and drive, from which defaults are taken so that no unit matters."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._compile import lean_jit
from .._errors import ConvergenceError
from ..coupling.connection import synapse_of
from ..coupling.gains import largest_gain
from ..coupling.synapses import AbstractSynapse
from ..parameters.parts import Scalar
from ..parameters.trees import rebuild
from .field import AbstractField
from .first_grid import default_points
from .forcing import Forcing
from .frame import rotates
from .inputs import AbstractTerm, map_terms
from .layout import connections, fewest_points, layout, own_connections
from .sites import Coefficients, Sites
from .slow import Values, slow_at_rest

# The drive of an ordinary state is about this share of `_largest_drive`.
_USUAL_SHARE = 0.25
# A damping below this share of the typical rate cannot be told from rounding.
_LEAST_DAMPING = 1e-14
# Scales are read at these three states, which lie evenly round the circle |z| = 1/2.
_TRIAL_Z = np.exp(2j * np.pi * np.arange(3) / 3) / 2


def _largest_drive(sites: Sites, points: int) -> tuple[Float[Array, " drives"], Values]:
    """How large each drive can be while |z| = 1/2, and the slow variables at rest there.

    Each output is taken at its largest, and no connection cancels another.
    """
    model = sites.model
    sizes = layout(model, points)
    z = jnp.broadcast_to(_TRIAL_Z[:, None, None], (len(_TRIAL_Z), model.n_populations, sites.count))
    no_drive = jnp.zeros((sizes.drives - sizes.slow, sites.count))
    slow = slow_at_rest(
        sites,
        z[0],
        drive_of=lambda y: jnp.vstack([no_drive, y]),
        given=jnp.zeros((sizes.slow, sites.count)),
        free=np.ones(sizes.slow, bool),
    )
    largest_outputs = abs(jax.vmap(sites.outputs, (0, None))(z, slow)).max(axis=(0, 2))
    drive = jnp.zeros(len(no_drive))
    for connection in own_connections(model):
        gain = abs(connection.weight) * largest_gain(connection.kernel, model.domain, sizes.modes)
        drive = drive.at[connection.target].add(gain * largest_outputs[connection.source])
    return drive, slow


class _Scales(NamedTuple):
    # The speed of z on its own, or that which a usual drive adds, whichever is larger.
    rate: Scalar
    # The size of a drive that would add `rate` to that speed.
    drive: Scalar
    # The largest |Re c1| of the least damped population, divided by `rate`.
    damping: Scalar
    # The speed of z with no drive.
    uncoupled_rate: Scalar
    # The speed that the largest drive adds, plus the damping. It leaves out a shared frequency.
    rotation: Scalar


def _speed(c: Coefficients) -> Scalar:
    """A rough size of z', at the point where it is largest."""
    return jnp.max(abs(c.c0) + abs(c.c1) / 2 + abs(c.c2))


def _without_pulses(model: AbstractField) -> AbstractField:
    """A strong, brief input that happens to be on at time 0 says nothing about the time scale."""

    def silenced(term: AbstractTerm) -> AbstractTerm:
        return term if isinstance(term, Forcing) else rebuild(term, {"amplitude": jnp.zeros(())})

    return map_terms(model, silenced)


@lean_jit
def _scales(model: AbstractField, points: int) -> _Scales:
    """Compare the coefficients under no drive with those under the largest."""
    sites = Sites.grid(_without_pulses(model), points)
    drive, slow = _largest_drive(sites, points)
    drive = jnp.broadcast_to(drive[:, None], (len(drive), sites.count))
    t = jnp.zeros(())
    free = sites.coefficients(jnp.vstack([0 * drive, slow]), t)
    driven = sites.coefficients(jnp.vstack([drive, slow]), t)

    free_speed = _speed(free)
    added_speed = _speed(jax.tree.map(jnp.subtract, driven, free))
    rate = jnp.fmax(free_speed, _USUAL_SHARE * added_speed)
    damping = jnp.maximum(abs(free.c1.real), abs(driven.c1.real)).max(axis=1).min()
    drive_size = jnp.linalg.norm(abs(jnp.vstack([drive, slow])).max(axis=1))
    return _Scales(
        rate=rate,
        drive=drive_size * rate / added_speed,
        damping=damping / rate,
        uncoupled_rate=free_speed,
        rotation=added_speed + damping,
    )


def rate_of(model: AbstractField, points: int) -> Scalar:
    """`typical_rate` for a model that may be traced."""
    rate = _scales(model, points).rate
    return jnp.where((0 < rate) & (rate < np.inf), rate, 1.0)


def speed_of_current(
    model: AbstractField, points: int, current: Float[Array, "populations points"]
) -> Scalar:
    """A rough size of what a current adds to z'."""
    sites = Sites.grid(model, points)
    drive = jnp.zeros((layout(model).drives, sites.count))

    def under(current: Array) -> Coefficients:
        return sites.in_time(current=current).coefficients(drive, jnp.zeros(()))

    return _speed(jax.jvp(under, (0 * current,), (current,))[1])


def fastest_filter(model: AbstractField) -> Scalar:
    """The shortest time constant of a filter or a slow variable, or infinity."""
    taus = [tau for connection in connections(model) for tau in synapse_of(connection).stages]
    return jnp.array([np.inf, *taus]).min()


def typical_rate(model: AbstractField, points: int, *, coupled: bool = True) -> float:
    """A rough speed of the dynamics, in 1/time. If `coupled`, it includes the drive's effect."""
    scales = _scales(model, points)
    speed = float(scales.rate if coupled else scales.uncoupled_rate)
    return speed if 0 < speed < np.inf else 1.0


def drive_unit(model: AbstractField, points: int) -> float:
    """The size of a drive that changes z' by about its own typical size."""
    size = float(_scales(model, points).drive)
    return size if 0 < size < np.inf else 1.0


def rotation_unit(model: AbstractField) -> Scalar:
    """The scale on which changes in a solution's `rotation` are measured.

    It leaves out any frequency that all points share, since that only adds to the rotation.
    """
    if not rotates(model):
        return cast(Scalar, np.ones(()))
    return _scales(model, max(model.domain.default_points, fewest_points(model))).rotation


def typical_size(model: AbstractField, path: str) -> float:
    """How large a parameter that can be zero usually is: 1, or for a delay the time scale."""
    owner_path = path.rpartition(".")[0]
    owner = model.get(owner_path) if owner_path else model
    if isinstance(owner, AbstractSynapse) and owner.lag is not None:
        return 1 / typical_rate(model, default_points(model))
    return 1.0


def require_damping(model: AbstractField) -> None:
    """Raise if the model has no damping. Rounding alone would then decide a search's outcome."""
    if _scales(model, default_points(model)).damping < _LEAST_DAMPING:
        raise ConvergenceError(
            f"{type(model).__name__} has no damping (Re c1 = 0), so its points never forget their "
            "start, and the drive does not determine z. Give the frequencies or excitabilities a "
            "small spread, such as 1e-6. That can move a period by far more than 1e-6, so "
            'extrapolate to zero spread, as "Identical oscillators" in docs/models.md shows.'
        )
