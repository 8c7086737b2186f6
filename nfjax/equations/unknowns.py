"""The unknowns, and the one place where they become a vector and come apart again."""

from typing import Generic, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from .._tracing import Numbers

# The velocity has room for the two directions of a torus on any domain.
DIRECTIONS = 2
# How many of the unknowns every problem has: all but the drive and the unfoldings.
_SCALARS = 6 + DIRECTIONS


class Unknowns(NamedTuple, Generic[Numbers]):
    """The parts of a vector of unknowns, or of the equations that go with them.

    | Unknown | Its equation |
    |---|---|
    | `drive`: the coefficients, flattened | the drive causes itself |
    | `log_period` | the phase condition in time |
    | `log_second_period`: of a torus | the phase condition in its second angle |
    | `rotation`: the speed of the frame | the phase condition in the angle of z |
    | `frequency`: of the critical exponent | Im g = 0, as in `critical.py` |
    | `second`: as `parameter`, along another line | Re g = 0, or the period is as guessed |
    | `velocity`: of the frame | the phase conditions in space, if the frame moves |
    | `unfoldings`: a force along each translation | the same conditions, if it does not |
    | `parameter`: how far the model has moved along a line | the solution lies in a given plane |

    All but the drive are called the extras. The points of a curve leave out the unfoldings, which
    vanish in the continuum. `frequency` and `second` are zero unless the solution is to be at a
    bifurcation.
    """

    drive: Float[Numbers, " size"]
    log_period: Float[Numbers, ""]
    log_second_period: Float[Numbers, ""]
    rotation: Float[Numbers, ""]
    frequency: Float[Numbers, ""]
    second: Float[Numbers, ""]
    velocity: Float[Numbers, " 2"]
    unfoldings: Float[Numbers, " translations"]
    parameter: Float[Numbers, ""]

    def pack(self) -> Float[Numbers, " unknowns"]:
        return pack(**self._asdict())


def pack(
    drive: Float[Numbers, "..."],
    log_period: ArrayLike,
    parameter: ArrayLike,
    unfoldings: Float[ArrayLike, " translations"] | None = None,
    rotation: ArrayLike = 0.0,
    frequency: ArrayLike = 0.0,
    second: ArrayLike = 0.0,
    velocity: Float[ArrayLike, " directions"] | None = None,
    log_second_period: ArrayLike = 0.0,
) -> Float[Numbers, " unknowns"]:
    """Join the parts into one vector, which is a NumPy array if the drive is one."""
    xp = np if isinstance(drive, np.ndarray) else jnp
    unfoldings = np.zeros(0) if unfoldings is None else unfoldings
    velocity = np.zeros(0) if velocity is None else velocity
    unused = np.zeros(DIRECTIONS - np.size(velocity))
    scalars = (log_period, log_second_period, rotation, frequency, second, velocity, unused)
    parts = (drive, *scalars, unfoldings, parameter)
    return cast(Numbers, xp.concatenate(parts, axis=None))


def unpack(y: Float[Numbers, " unknowns"], translations: int = 0) -> Unknowns[Numbers]:
    """Split a vector into its parts. In NumPy the drive and the unfoldings are views."""
    size = len(y) - count_extras(translations)
    return Unknowns(
        drive=y[:size],
        log_period=y[size],
        log_second_period=y[size + 1],
        rotation=y[size + 2],
        frequency=y[size + 3],
        second=y[size + 4],
        velocity=y[size + 5 : size + 5 + DIRECTIONS],
        unfoldings=y[size + 5 + DIRECTIONS : -1],
        parameter=y[-1],
    )


def count_extras(translations: int) -> int:
    """The number of unknowns besides the drive."""
    return _SCALARS + translations


def places(size: int, translations: int) -> Unknowns[np.ndarray]:
    """The index of each part in a vector whose drive has `size` entries."""
    return unpack(np.arange(size + count_extras(translations)), translations)
