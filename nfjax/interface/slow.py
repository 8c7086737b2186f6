"""Where slow variables come to rest while z stands still."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..coupling.transform import Transform
from .layout import own_coupling
from .sites import Drive, Sites, Z

Values = Float[Array, "slow points"]
_ITERATIONS = 40


def still_drive(sites: Sites, transform: Transform, z: Z, slow: Values) -> Drive:
    """The drive after a past in which z and the slow variables never changed."""
    sent = transform.to_modes(sites.outputs(z, slow))
    drive = own_coupling(sites.model, transform.modes).constant(sent)
    return jnp.concatenate([transform.to_grid(drive), slow]) if len(drive) else slow


def slow_at_rest(
    sites: Sites,
    z: Z,
    drive_of: Callable[[Values], Drive],
    given: Values,
    free: Bool[Array | np.ndarray, " slow"],
) -> Values:
    """`given`, with the `free` variables moved to where their rates vanish, if there is a place.

    It takes implicit Euler steps that double in length, and so become Newton's.
    """
    if not len(given):
        return given
    taus = jnp.array(list(sites.model.slow_variables().values()), float)[:, None]

    def step(number: Array, state: tuple[Values, Values]) -> tuple[Values, Values]:
        y = state[0]
        own = drive_of(y)[: -len(y)]

        def scaled(y: Values) -> Values:
            rates = sites.slow_rates(z, jnp.concatenate([own, y]), jnp.zeros(()))
            return jnp.where(free[:, None], taus * rates, 0.0)

        rates, linear = jax.linearize(scaled, y)
        units = jnp.broadcast_to(np.eye(len(y))[..., None], (len(y), *y.shape))
        matrix = 0.5**number * np.eye(len(y)) - jax.vmap(linear)(units).T
        change = jnp.linalg.solve(matrix, rates.T[..., None])[..., 0].T
        return y + change, change

    y, change = jax.lax.fori_loop(0, _ITERATIONS, step, (given, given))
    return jnp.where((abs(change) <= 1e-6 * abs(y).max(axis=1, keepdims=True)).all(), y, given)
