"""A noisy network of QIF populations in vbjax, in its own single precision.

Each node has r and v, and receives `strength` · Σ weights[i, j] · r_j(t − delays[i, j]).
"""

import contextlib
import io

import jax
import jax.numpy as jnp
import numpy as np

with contextlib.redirect_stdout(io.StringIO()):
    import vbjax


def simulator(eta, delta, weights, delays, rest, noise: float, step: float):
    """The rates after each step, as a function of the strength and of standard normal kicks."""
    eta, weights, rest = (np.asarray(x, np.float32) for x in (eta, weights, rest))
    nodes = len(eta)
    parameters = vbjax.mpr_default_theta._replace(eta=eta, Delta=delta, J=0.0)
    # vbjax takes the root of the step with JAX, which must not make it a double.
    step = np.float32(step)

    def on_voltage(kicks):
        return jnp.stack([0 * kicks, kicks], axis=1)

    if delays is None:

        def rates(state, strength):
            return vbjax.mpr_dfun(state, (strength * (weights @ state[0]), 0.0), parameters)

        _, loop = vbjax.make_sde(step, rates, noise)
        return lambda strength, kicks: loop(rest, on_voltage(kicks), strength)[:, 0]

    # vbjax's own helper rounds the delays down. The nearest step is more accurate.
    lags = np.maximum(np.rint(delays / step).astype(np.int32), 1)
    reach = int(lags.max())

    def delayed_rates(past, state, now, strength):
        arriving = (weights * past[now - lags, 0, np.arange(nodes, dtype=np.int32)]).sum(axis=1)
        return vbjax.mpr_dfun(state, (strength * arriving, 0.0), parameters)

    _, delayed_loop = vbjax.make_sdde(step, reach, delayed_rates, noise)

    def run(strength, kicks):
        past = jnp.concatenate([jnp.broadcast_to(rest, (reach + 1, 2, nodes)), on_voltage(kicks)])
        return delayed_loop(past, strength, jnp.int32(0))[1][:, 0]

    return run


def kicks(key, steps: int, nodes: int):
    return jax.random.normal(key, (steps, nodes), np.float32)
