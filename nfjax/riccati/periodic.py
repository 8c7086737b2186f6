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

# The most steps times equations, which bounds the memory: a complex array of them takes 256 MiB.
_MAX_SAMPLES = 2**24
# Rounding keeps two solutions from agreeing to better than about this.
_SMALLEST_TOL = 1e-13
# With next to no damping, rounding can leave the multiplier's modulus this far above 1.
_NEUTRAL = 1e-9
# The size of the coefficients is judged at this many phases. It is a prime, so that they do not
# keep step with a harmonic that a user is likely to have.
_PROBES = 61
# The first try has this many steps for each unit of that size, so each step's exponent is small.
_STEPS_FOR_EACH_UNIT = 4
# It has at least this many steps, so that small coefficients are still well sampled in time.
_FEWEST_STEPS = 128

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
    trajectories = read_method(method)
    solve = by_magnus if trajectories is None else functools.partial(by_trajectories, trajectories)
    period = jnp.asarray(real_array("period", period))
    known_period = concrete(period)
    if known_period is not None:
        positive_number("period", known_period)

    def scaled(phase: Array) -> Samples:
        values = coefficients(period * phase)
        if not isinstance(values, tuple | list) or len(values) != 3:
            raise ValueError("`coefficients` must return three values: c0, c1 and c2.")
        c0, c1, c2 = jnp.broadcast_arrays(*(period * jnp.asarray(c, complex) for c in values))
        return c0, c1, c2

    equations = jax.eval_shape(scaled, jnp.zeros(()))[0].size
    max_steps = min(MAX_STEPS, _MAX_SAMPLES // equations)
    if steps is None:
        z, multiplier = _to_tolerance(solve, scaled, _read_tol(tol), max_steps)
    else:
        z, multiplier = solve(scaled, whole_number("steps", steps, 1, max_steps))
    converged = jnp.all(abs(z) < 1, axis=0) & (abs(multiplier) < 1 + _NEUTRAL)
    if throw:
        _require_converged(converged)
    return RiccatiSolution(
        ts=period * jnp.linspace(0, 1, len(z) + 1),
        z=jnp.concatenate([z, z[:1]]),
        multiplier=multiplier,
        converged=converged,
    )


def _read_tol(tol: float) -> float:
    tol = positive_number("tol", tol)
    if tol < _SMALLEST_TOL:
        raise ValueError(
            f"tol = {tol:g} is out of reach: rounding limits it to about {_SMALLEST_TOL:g}."
        )
    return tol


def _require_converged(converged: Bool[Array, "*batch"]) -> None:
    """Raise if some equation is known to have failed. Under `jit` and `vmap` that is not known."""
    flags = concrete(converged)
    if flags is not None and not flags.all():
        raise ConvergenceError(
            "The Riccati equation has no attracting periodic solution inside the unit disc. The "
            "coefficients must be finite and map the disc into itself, as they do if "
            "Re c1 + |conj(c0) + c2| < 0. If they do, take more steps."
        )


def _first_steps(scaled: Scaled, max_steps: int) -> int:
    """How many steps to try first: a power of two that follows the size of the coefficients."""
    probed = jax.vmap(scaled)(jnp.arange(_PROBES) / _PROBES)
    size = concrete(abs(jnp.stack(probed)).max())
    if size is None:
        raise ValueError("Under jit and vmap, give periodic_riccati the number of `steps`.")
    wanted = np.clip(np.nan_to_num(_STEPS_FOR_EACH_UNIT * size), _FEWEST_STEPS, max_steps)
    return 2 ** int(np.ceil(np.log2(wanted)))


def _to_tolerance(
    solve: Callable[[Scaled, int], Nodes], scaled: Scaled, tol: float, max_steps: int
) -> Nodes:
    """Double the steps until z changes by less than `tol`.

    If z is outside the disc after a doubling, it is returned at once, for the caller to report.
    """
    steps = _first_steps(scaled, max_steps)
    coarse = None
    error = np.inf
    while steps <= max_steps:
        z, multiplier = solve(scaled, steps)
        fine = np.asarray(concrete(z))
        if coarse is not None:
            if not (abs(fine) < 1).all():
                return z, multiplier
            error = abs(fine[::2] - coarse).max()
            if error < tol:
                return z, multiplier
        coarse = fine
        steps *= 2
    raise ConvergenceError(
        f"tol = {tol:g} is out of reach: the error is {error:.1e} at the limit of {max_steps} "
        "steps. Raise tol, or solve fewer equations at once."
    )
