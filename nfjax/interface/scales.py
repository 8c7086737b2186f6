"""A model's own scales of time and drive, from which defaults are taken so that no unit matters."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._compile import lean_jit
from .._errors import ConvergenceError
from ..coupling.gains import largest_gain
from ..coupling.synapses import Delay
from ..parameters.parts import Scalar, parts
from .field import AbstractField
from .forcing import Forcing
from .frame import rotates
from .layout import fewest_points, layout, own_connections
from .probe import default_points
from .sites import Sites
from .slow import Values, slow_at_rest

# The drive of an ordinary state is about this share of `_largest_drive`.
_USUAL_SHARE = 0.25
# The harmonics that hold this share of a waveform's variation shape no pulse of their own.
_FAINT_HARMONICS = 1e-3


def _largest_drive(sites: Sites, points: int) -> tuple[Float[Array, " drives"], Values]:
    """The drive if all the outputs of a state with |z| = 1/2 added up, and its slow variables."""
    model, sizes = sites.model, layout(sites.model, points)
    z = 0.5 * np.exp(2j * np.pi * np.arange(3) / 3)[:, None, None]
    z = jnp.broadcast_to(z, (3, model.n_populations, sites.count))
    zero = jnp.zeros((sizes.drives, sites.count))
    own, slow = jnp.split(zero, [sizes.drives - sizes.slow])
    slow = slow_at_rest(
        sites, z[0], lambda y: jnp.vstack([own, y]), slow, np.ones(sizes.slow, bool)
    )
    sent = abs(jax.vmap(sites.outputs, (0, None))(z, slow)).max(axis=(0, 2))
    drive = jnp.zeros(len(own))
    for link in own_connections(model):
        gain = abs(link.weight) * largest_gain(link.kernel, model.domain, sizes.modes)
        drive = drive.at[link.target].add(gain * sent[link.source])
    return drive, slow


class _Scales(NamedTuple):
    rate: Scalar
    drive: Scalar
    # Relative to the rate.
    damping: Scalar
    uncoupled_rate: Scalar
    rotation: Scalar


@lean_jit
def _scales(model: AbstractField, points: int) -> _Scales:
    sites = Sites.grid(model, points)
    drive, slow = _largest_drive(sites, points)
    drive = jnp.broadcast_to(drive[:, None], (len(drive), sites.count))
    free, driven = (
        sites.coefficients(jnp.vstack([value, slow]), jnp.zeros(())) for value in (0 * drive, drive)
    )

    def speed(c0: Array, c1: Array, c2: Array) -> Scalar:
        return jnp.max(abs(c0) + abs(c1) / 2 + abs(c2))

    felt = speed(*jax.tree.map(jnp.subtract, driven, free))
    rate = jnp.fmax(speed(*free), _USUAL_SHARE * felt)
    damping = jnp.maximum(abs(free.c1.real), abs(driven.c1.real)).max(axis=1).min()
    size = jnp.linalg.norm(abs(jnp.vstack([drive, slow])).max(axis=1)) * rate / felt
    return _Scales(rate, size, damping / rate, speed(*free), felt + damping)


def typical_rate(model: AbstractField, points: int, *, coupled: bool = True) -> float:
    """A rough speed of the dynamics. If `coupled`, the drive counts where it is the faster."""
    scales = _scales(model, points)
    speed = float(scales.rate if coupled else scales.uncoupled_rate)
    return speed if 0 < speed < np.inf else 1.0


def forcing_detail(model: AbstractField) -> float:
    """The period of the fastest harmonic that matters in a forcing's waveform, if there is one."""
    forcing = next((part for part in parts(model) if isinstance(part, Forcing)), None)
    if forcing is None or forcing.waveform is None:
        return np.inf
    power = abs(np.fft.rfft(np.asarray(forcing.waveform))[1:]) ** 2
    remaining = np.cumsum(power[::-1])
    harmonics = np.sum(remaining > _FAINT_HARMONICS**2 * power.sum())
    return float(forcing.period) / max(int(harmonics), 1)


def drive_unit(model: AbstractField, points: int) -> float:
    """The size of a drive that changes the local equation by about as much as it holds."""
    size = float(_scales(model, points).drive)
    return size if 0 < size < np.inf else 1.0


def rotation_unit(model: AbstractField) -> Scalar:
    """A change in a frame's speed that matters. A frequency that all points share does not."""
    if not rotates(model):
        return cast(Scalar, np.ones(()))
    return _scales(model, max(model.domain.default_points, fewest_points(model))).rotation


def typical_size(model: AbstractField, path: str) -> float:
    """How large a parameter that can be zero usually is: 1, or for a delay the time scale."""
    owner = path.rpartition(".")[0]
    delay = bool(owner) and isinstance(model.get(owner), Delay)
    return 1 / typical_rate(model, default_points(model)) if delay else 1.0


def require_damping(model: AbstractField) -> None:
    """Without damping, rounding alone would decide whether a search succeeds."""
    if _scales(model, default_points(model)).damping < 1e-14:
        raise ConvergenceError(
            f"{type(model).__name__} has no damping (Re c1 = 0), so its points never forget their "
            "start, and the drive does not determine z. Give the frequencies or excitabilities a "
            "spread: 1e-6 is enough."
        )
