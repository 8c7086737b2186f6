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

# The number of implicit steps. The last is 2³⁹ time constants long.
_ITERATIONS = 40
# The variables are at rest if the last step moves each by less than this share of its size.
_AT_REST = 1e-6


def still_drive(sites: Sites, transform: Transform, z: Z, slow: Values) -> Drive:
    """The drive after a past in which z and the slow variables never changed."""
    sent = transform.to_modes(sites.outputs(z, slow))
    drive = own_coupling(sites.model, transform.modes).constant(sent)
    return jnp.concatenate([transform.to_grid(drive), slow]) if len(drive) else slow


def solve_at_each_point(
    matrices: Float[Array, "points n n"], sides: Float[Array, "points n"]
) -> Float[Array, "points n"]:
    """Solve many tiny linear systems, by Gauss-Jordan elimination with partial pivoting.

    `jnp.linalg.solve` would make a batched call of LAPACK, and two threads that do so can hang.
    """
    points, size = sides.shape
    each = jnp.arange(points)
    rows = jnp.concatenate([matrices, sides[..., None]], axis=-1)
    for k in range(size):
        largest = k + jnp.argmax(abs(rows[:, k:, k]), axis=1)
        pivot = rows[each, largest] / rows[each, largest, k, None]
        rows = rows.at[each, largest].set(rows[:, k])
        rows = (rows - rows[:, :, k, None] * pivot[:, None]).at[:, k].set(pivot)
    return rows[..., -1]


def slow_at_rest(
    sites: Sites,
    z: Z,
    drive_of: Callable[[Values], Drive],
    given: Values,
    free: Bool[Array | np.ndarray, " slow"],
) -> Values:
    """Move the `free` slow variables from `given` to where their rates vanish.

    With f = τ y' and its Jacobian J, an implicit Euler step of h time constants solves
    (1/h − J) δy = f. Here h = 1, 2, 4, ..., so the first steps follow the dynamics and the later
    ones are Newton's. The model's own drives, from `drive_of`, are held fixed within each step.

    Returns:
        The values at rest, or `given` itself if the steps do not converge.
    """
    if not len(given):
        return given
    taus = jnp.array(list(sites.model.slow_variables().values()), float)[:, None]

    def step(number: Array, state: tuple[Values, Values]) -> tuple[Values, Values]:
        y, _ = state
        own = drive_of(y)[: -len(y)]

        def scaled(y: Values) -> Values:
            rates = sites.slow_rates(z, jnp.concatenate([own, y]), jnp.zeros(()))
            return jnp.where(free[:, None], taus * rates, 0.0)

        rates, linear = jax.linearize(scaled, y)
        units = jnp.broadcast_to(np.eye(len(y))[..., None], (len(y), *y.shape))
        # One small matrix for each point.
        jacobians = jax.vmap(linear)(units).T
        matrix = 0.5**number * np.eye(len(y)) - jacobians
        change = solve_at_each_point(matrix, rates.T).T
        return y + change, change

    y, change = jax.lax.fori_loop(0, _ITERATIONS, step, (given, given))
    converged = (abs(change) <= _AT_REST * abs(y).max(axis=1, keepdims=True)).all()
    return jnp.where(converged, y, given)
