"""The public solver for one periodic Riccati equation."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from .._arguments import positive_number, real_array, whole_number
from .._errors import ConvergenceError, require_x64
from .._tracing import concrete
from .methods import (
    MAX_STEPS,
    AbstractRiccatiMethod,
    Nodes,
    Scaled,
    by_magnus,
    by_trajectories,
    read_method,
)
from .step import Samples

_MAX_SAMPLES = 2**24

CoefficientFunction = Callable[[Float[Array, ""]], tuple[ArrayLike, ArrayLike, ArrayLike]]


class RiccatiSolution(eqx.Module):
    """The result of `periodic_riccati`.

    Attributes:
        ts: Evenly spaced times from 0 to the period, inclusive.
        z: The solution at those times, with the shape of the coefficients after the time axis.
        multiplier: The factor by which a perturbation shrinks in a period.
        converged: Whether the solution is finite, attracting and inside the unit disc.
    """

    ts: Float[Array, " times"]
    z: Complex[Array, "times *batch"]
    multiplier: Complex[Array, "*batch"]
    converged: Bool[Array, "*batch"]


def periodic_riccati(
    coefficients: CoefficientFunction,
    period: ArrayLike,
    *,
    steps: int | None = None,
    tol: float = 1e-9,
    method: AbstractRiccatiMethod | None = None,
    throw: bool = True,
) -> RiccatiSolution:
    """The attracting periodic solution of z' = c0(t) + c1(t) z + c2(t) z² in the unit disc.

    It exists and is unique if the flow maps the closed disc into its interior.

    Args:
        coefficients: A JAX function of one time that returns (c0, c1, c2). Arrays stand for many
            independent equations.
        period: The period of the coefficients.
        steps: The number of equal steps. By default it doubles until z changes by less than
            `tol`; under `jit` and `vmap` it must be given.
        tol: The error to reach when `steps` is not given.
        method: `Magnus()` or `ThreeTrajectories(solver)`.
        throw: Whether a failure raises. Under `jit` and `vmap` it only sets `converged`.

    Raises:
        ConvergenceError: If there is no such solution, or `tol` is out of reach.
    """
    require_x64()
    chosen = read_method(method)
    nodes = by_magnus if chosen is None else functools.partial(by_trajectories, chosen)
    period = jnp.asarray(real_array("period", period))
    if (known := concrete(period)) is not None:
        positive_number("period", known)

    def scaled(phase: Array) -> Samples:
        values = coefficients(period * phase)
        if not isinstance(values, tuple | list) or len(values) != 3:
            raise ValueError("`coefficients` must return three values: c0, c1 and c2.")
        c0, c1, c2 = jnp.broadcast_arrays(*(period * jnp.asarray(c, complex) for c in values))
        return c0, c1, c2

    equations = jax.eval_shape(scaled, jnp.zeros(()))[0].size
    most = min(MAX_STEPS, _MAX_SAMPLES // equations)
    if steps is None:
        if (tol := positive_number("tol", tol)) < 1e-13:
            raise ValueError(f"tol = {tol:g} is out of reach: rounding limits it to about 1e-13.")
        z, multiplier = _to_tolerance(nodes, scaled, tol, most)
    else:
        z, multiplier = nodes(scaled, whole_number("steps", steps, 1, most))
    converged = jnp.all(abs(z) < 1, axis=0) & (abs(multiplier) < 1 + 1e-9)
    if throw and (flags := concrete(converged)) is not None and not flags.all():
        raise ConvergenceError(
            "The Riccati equation has no attracting periodic solution inside the unit disc. The "
            "coefficients must be finite and map the disc into itself, as they do if "
            "Re c1 + |conj(c0) + c2| < 0. If they do, take more steps."
        )
    ts = period * jnp.linspace(0, 1, len(z) + 1)
    return RiccatiSolution(ts, jnp.concatenate([z, z[:1]]), multiplier, converged)


def _to_tolerance(
    nodes: Callable[[Scaled, int], Nodes], scaled: Scaled, tol: float, most: int
) -> Nodes:
    sizes = concrete(abs(jnp.stack(jax.vmap(scaled)(jnp.arange(61) / 61))).max())
    if sizes is None:
        raise ValueError("Under jit and vmap, give periodic_riccati the number of `steps`.")
    steps = 2 ** int(np.ceil(np.log2(np.clip(np.nan_to_num(4 * sizes), 128, most))))
    coarse, error = None, np.inf
    while steps <= most:
        z, multiplier = nodes(scaled, steps)
        fine = np.asarray(concrete(z))
        if not (abs(fine) < 1).all() and coarse is not None:
            return z, multiplier
        if coarse is not None and (error := abs(fine[::2] - coarse).max()) < tol:
            return z, multiplier
        coarse, steps = fine, 2 * steps
    raise ConvergenceError(
        f"tol = {tol:g} is out of reach: the error is {error:.1e} at the limit of {most} steps. "
        "Raise tol, or solve fewer equations at once."
    )
