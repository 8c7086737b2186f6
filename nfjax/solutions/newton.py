"""Damped Newton iteration as an Optimistix solver, and the verdict on where it ends."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg as linalg
import numpy as np
import optimistix as optx
from jaxtyping import Array, Bool, Float, Int

from ..models.field import AbstractField, forcing_period
from ..models.parameters import Scalar, admissible
from ..models.probe import translations
from .grid import Grid
from .local import Series
from .system import Moments, System, Vector, couple

Factors = tuple[Float[Array, "unknowns unknowns"], Int[Array, " unknowns"]]
PRIMES = np.array([2, 3, 5, 7, 11, 13])


class Status(enum.IntEnum):
    CONVERGED = 0
    DIVERGED = 1
    STEADY = 2
    REPEATED = 3
    DRIFTS = 4
    OUTSIDE = 5
    INVALID = 6
    ONE_POINT = 7

    def explain(self, residual: float) -> str:
        return _CAUSES[self].format(residual=residual)


_CAUSES = {
    Status.CONVERGED: "Converged.",
    Status.DIVERGED: (
        "Newton's method did not converge (relative residual {residual:.1e}). The guess may be too "
        "far off, or the solution may not exist at these parameters. Try a smaller change of "
        "parameters, `continue_branch`, or `find_orbit` from an initial state."
    ),
    Status.STEADY: (
        "Newton's method converged to a steady state (relative residual {residual:.1e}), so the "
        "orbit may have ended at a Hopf point. Try `continue_branch` or `find_steady_state`."
    ),
    Status.REPEATED: (
        "Newton's method converged to a shorter orbit, traversed several times. `find_orbit` "
        "reduces it to its own period."
    ),
    Status.DRIFTS: (
        "The pattern drifts in space, so it is neither stationary nor periodic in this form. An "
        "asymmetric kernel does this. Try `find_orbit` from an initial state, which finds "
        "travelling waves."
    ),
    Status.OUTSIDE: (
        "The local solution leaves the unit disc. The model's coefficients must map the disc into "
        "itself: Re c1 + |conj(c0) + c2| ≤ 0. If they do, the guess has too few time steps."
    ),
    Status.INVALID: "A parameter is not finite, or is outside its domain.",
    Status.ONE_POINT: "The model varies in space, but the guess has one point. Ask for `points`.",
}


class _State(NamedTuple):
    factors: Factors
    step: Vector
    damping: Scalar
    residual: Scalar
    # Whether the next iteration forms the Jacobian, and whether the one in hand was formed here.
    renew: Bool[Array, ""]
    current: Bool[Array, ""]
    jacobians: Int[Array, ""]
    converged: Bool[Array, ""]
    stuck: Bool[Array, ""]


class _DampedNewton(optx.AbstractRootFinder):
    """Newton's method with Deuflhard's test for damping, keeping a Jacobian while it contracts well.

    `args` is the `System`, which supplies the structured Jacobian.
    """

    max_jacobians: int
    rtol: float = 0.0
    atol: float = 1e-10
    norm: Callable[[Any], Scalar] = optx.two_norm

    def init(self, fn, y, args, options, f_struct, aux_struct, tags) -> _State:
        no, factors = jnp.array(False), (jnp.eye(len(y)), jnp.arange(len(y), dtype=jnp.int32))
        return _State(factors, y, jnp.ones(()), jnp.ones(()), ~no, no, jnp.zeros((), int), no, no)

    def step(self, fn, y, args, options, state: _State, tags) -> tuple[Vector, _State, Any]:
        def renewed() -> tuple[Factors, Vector, Scalar]:
            residual, jacobian = args.jacobian(y)
            factors = linalg.lu_factor(jacobian)
            return factors, -linalg.lu_solve(factors, residual), self.norm(residual)

        factors, step, before = jax.lax.cond(
            state.renew, renewed, lambda: (state.factors, state.step, state.residual)
        )
        current, jacobians = state.renew | state.current, state.jacobians + state.renew
        length = self.norm(step)
        # No step changes the drive or the period by more than about half.
        damping = jnp.minimum(state.damping, 0.5 / length)
        trial = y + damping * step
        residual, aux = fn(trial, args)
        following = -linalg.lu_solve(factors, residual)
        after, contraction = self.norm(residual), self.norm(following) / length
        settled = (self.norm(following) < self.atol) & (after < 1e-8)
        # Where the Jacobian is nearly singular, rounding keeps the steps from shrinking further.
        converged = settled | (after < 2e-14)
        accept = converged | (contraction < 1 - damping / 4)
        renew = jnp.where(accept, contraction > 0.05, ~current)
        damping = jnp.where(accept | ~current, jnp.minimum(4 * state.damping, 1), damping / 3)
        stuck = (
            (damping < 1e-3) | ~jnp.isfinite(length) | (renew & (jacobians >= self.max_jacobians))
        )
        y = jnp.where(settled, trial + following, jnp.where(accept, trial, y))
        step, residual = jnp.where(accept, following, step), jnp.where(accept, after, before)
        current = current & ~accept
        return (
            y,
            _State(factors, step, damping, residual, renew, current, jacobians, converged, stuck),
            aux,
        )

    def terminate(self, fn, y, args, options, state: _State, tags) -> tuple[Array, optx.RESULTS]:
        return state.converged | state.stuck, optx.RESULTS.successful

    def postprocess(self, fn, y, aux, args, options, state, tags, result) -> tuple[Any, Any, dict]:
        return y, aux, {}


class Root(NamedTuple):
    """Where Newton's method ended."""

    y: Vector
    status: Int[Array, ""]
    residual: Scalar
    jacobians: Int[Array, ""]
    # The last Jacobian that was formed.
    factors: Factors
    # What the unfoldings add to the drive's equations.
    push: Float[Array, " size"]


def _residual(y: Vector, system: System) -> tuple[Vector, Moments]:
    return system.residual(y)


def find_root(system: System, y0: Vector, max_jacobians: int) -> Root:
    """Solve the system. Not differentiable: `solve` attaches the implicit derivative."""
    solution = optx.root_find(
        _residual,
        _DampedNewton(max_jacobians),
        y0,
        system,
        has_aux=True,
        max_steps=8 * max_jacobians,
        throw=False,
    )
    state, y = solution.state, solution.value
    status = _verdict(system, y, solution.aux, state.converged, state.residual)
    push = system.unfoldings(y) @ system.pins[1:]
    return Root(y, status, state.residual, state.jacobians, state.factors, push)


def repeats(series: Series, cycles: Scalar | None) -> Bool[Array, " primes"]:
    """For each prime, whether the drive repeats that many times within the period."""
    power = jnp.sum(series[..., 1:] ** 2, axis=(0, 1))
    harmonic = np.arange(2, series.shape[-1] + 1) // 2
    others = (harmonic % PRIMES[:, None] != 0) @ power
    repeated = others <= 1e-14 * jnp.sum(power)
    return repeated if cycles is None else repeated & (cycles % PRIMES == 0)


def _verdict(
    system: System, y: Vector, sums: Moments, converged: Array, residual: Scalar
) -> Int[Array, ""]:
    model, series, period = system.unpack(y)
    periodic, forced = bool(system.grid.steps), forcing_period(model) is not None
    swing = jnp.linalg.norm(series[..., 1:].ravel()) / system.scale
    # A grid pushes a pattern slightly, by less than its aliases. Any more is a true drift.
    aliases = jnp.linalg.norm(couple(model, system.grid.modes, sums.aliases, period).ravel())
    push = jnp.linalg.norm(system.unfoldings(y))
    failures = {
        Status.INVALID: ~admissible(model),
        Status.ONE_POINT: (system.grid.points == 1) & ~jnp.all(translations(model)),
        Status.STEADY: (periodic and not forced) & (swing < 1e-6) & (residual < 1e-6),
        Status.OUTSIDE: (sums.outside > 0) & (converged | (sums.outside > 0.999)),
        Status.DIVERGED: ~converged,
        Status.REPEATED: periodic & repeats(series, system.cycles if forced else None).any(),
        Status.DRIFTS: push > 1e-8 + 2 * aliases / system.scale,
    }
    return jnp.select(list(failures.values()), [int(status) for status in failures], 0)


@eqx.filter_jit
def newton(
    model: AbstractField, grid: Grid, series: Series, period: Scalar, cycles: Scalar
) -> tuple[Series, Scalar, Root]:
    """The drive and the period that Newton's method reaches from a guess."""
    system = System.near(model, grid, series, cycles)
    root = find_root(system, system.pack(series, period), max_jacobians=25)
    _, series, period = system.unpack(root.y)
    return series, period, root
