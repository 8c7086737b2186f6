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
from ..models.sites import layout
from ..models.synapses import nearest_delays
from .grid import Grid
from .local import Series
from .system import Line, Moments, System, Vector, couple, drive_scale, pins, symmetries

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


# How many Broyden updates a Jacobian gets before it is formed anew.
_UPDATES = 12


class _Inverse(NamedTuple):
    """A factorised Jacobian, and Broyden's rank-one corrections to its inverse."""

    factors: Factors
    left: Float[Array, "updates unknowns"]
    right: Float[Array, "updates unknowns"]
    updates: Int[Array, ""]

    @classmethod
    def of(cls, factors: Factors) -> "_Inverse":
        empty = jnp.zeros((_UPDATES, len(factors[1])))
        return cls(factors, empty, empty, jnp.zeros((), int))

    def step(self, residual: Vector) -> Vector:
        plain = -linalg.lu_solve(self.factors, residual)
        return plain + (self.right @ plain) @ self.left

    def updated(self, left: Vector, right: Vector, really: Bool[Array, ""]) -> "_Inverse":
        """(1 + left rightᵀ) times this, if `really`."""
        right = right + (self.left @ right) @ self.right
        slot = really & (jnp.arange(_UPDATES) == self.updates)[:, None]
        left, right = jnp.where(slot, left, self.left), jnp.where(slot, right, self.right)
        return _Inverse(self.factors, left, right, self.updates + really)


class _State(NamedTuple):
    inverse: _Inverse
    step: Vector
    damping: Scalar
    residual: Scalar
    # Whether the next iteration forms the Jacobian.
    renew: Bool[Array, ""]
    jacobians: Int[Array, ""]
    converged: Bool[Array, ""]
    stuck: Bool[Array, ""]


class _DampedNewton(optx.AbstractRootFinder):
    """Newton's method, damped by Deuflhard's test of monotonicity.

    A Jacobian costs many residuals, so it is kept, with Broyden's updates, while the steps shrink
    fast. `args` is the `System`, which supplies it.
    """

    max_jacobians: Int[Array, ""]
    atol: Scalar  # pyright: ignore[reportIncompatibleVariableOverride]
    rtol: float = 0.0
    norm: Callable[[Any], Scalar] = optx.two_norm

    def init(self, fn, y, args, options, f_struct, aux_struct, tags) -> _State:
        inverse = _Inverse.of((jnp.eye(len(y)), jnp.arange(len(y), dtype=jnp.int32)))
        no, one = jnp.array(False), jnp.ones(())
        return _State(inverse, y, one, one, ~no, jnp.zeros((), int), no, no)

    def step(self, fn, y, args, options, state: _State, tags) -> tuple[Vector, _State, Any]:
        norm = jnp.linalg.norm

        def renewed() -> tuple[_Inverse, Vector, Scalar]:
            residual, jacobian = args.jacobian(y)
            inverse = _Inverse.of(linalg.lu_factor(jacobian))
            return inverse, inverse.step(residual), norm(residual)

        inverse, step, before = jax.lax.cond(
            state.renew, renewed, lambda: (state.inverse, state.step, state.residual)
        )
        exact, jacobians = inverse.updates == 0, state.jacobians + state.renew
        length = norm(step)
        # No step changes the drive or the period by more than about half.
        damping = jnp.minimum(state.damping, 0.5 / length)
        trial = y + damping * step
        residual, aux = fn(trial, args)
        following = inverse.step(residual)
        after, contraction = norm(residual), norm(following) / length
        settled = (norm(following) < self.atol) & (after < 100 * self.atol)
        # Where the Jacobian is nearly singular, rounding keeps the steps from shrinking further.
        converged = settled | (after < 2e-14)
        accept = converged | (contraction < 1 - damping / 4)
        slow = (contraction > 0.4) | (damping < 1) | (inverse.updates == _UPDATES)
        renew = jnp.where(accept, slow, ~exact)
        # Broyden's update, for a full step.
        left = following / (step @ (step - following))
        inverse = inverse.updated(left, step, accept)
        y = jnp.where(settled, trial + following, jnp.where(accept, trial, y))
        step = jnp.where(accept, following + left * (step @ following), step)
        damping = jnp.where(accept | ~exact, jnp.minimum(4 * state.damping, 1), damping / 3)
        spent = renew & (jacobians >= self.max_jacobians)
        stuck = (damping < 1e-3) | ~jnp.isfinite(length) | spent
        residual = jnp.where(accept, after, before)
        return y, _State(inverse, step, damping, residual, renew, jacobians, converged, stuck), aux

    def terminate(self, fn, y, args, options, state: _State, tags) -> tuple[Array, optx.RESULTS]:
        return state.converged | state.stuck, optx.RESULTS.successful

    def postprocess(self, fn, y, aux, args, options, state, tags, result) -> tuple[Any, Any, dict]:
        return y, aux, {}


class Problem(NamedTuple):
    """A guess, and what picks one solution from the curve of solutions near it."""

    line: Line
    symmetric: Bool[Array, " symmetries"]
    y: Vector
    normal: Vector
    level: Scalar
    scale: Scalar
    cycles: Scalar
    max_jacobians: Int[Array, ""]
    # Newton's method stops when its next step would be shorter than this.
    step_tol: Scalar

    def system(self, grid: Grid) -> System:
        drives = layout(self.line.base, 1).drives
        size = len(self.y) - len(self.symmetric) - 1
        series = self.y[:size].reshape(drives, self.line.base.domain.size(grid.modes), -1)
        rows, active = pins(series, grid.modes, self.symmetric)
        return System(
            self.line,
            grid,
            self.scale,
            rows,
            active,
            self.cycles,
            self.normal,
            self.level,
            series.shape,
        )


class Root(NamedTuple):
    """Where Newton's method ended. The series and the period are NaN unless it converged."""

    series: Series
    period: Scalar
    converged: Bool[Array, ""]
    y: Vector
    status: Int[Array, ""]
    residual: Scalar
    jacobians: Int[Array, ""]
    # The direction of the curve of solutions, scaled so that normal · tangent = 1.
    tangent: Vector
    # The last Jacobian that was formed.
    factors: Factors
    # What the unfoldings add to the drive's equations.
    push: Float[Array, " size"]


def _residual(y: Vector, system: System) -> tuple[Vector, Moments]:
    return system.residual(y)


@eqx.filter_jit
def newton(problem: Problem, grid: Grid) -> Root:
    """Solve the problem. Not differentiable: `solve` attaches the implicit derivative."""
    system = problem.system(grid)
    solver = _DampedNewton(max_jacobians=problem.max_jacobians, atol=problem.step_tol)
    solution = optx.root_find(
        _residual, solver, problem.y, system, has_aux=True, max_steps=400, throw=False
    )
    state, y = solution.state, solution.value
    status = _verdict(system, problem.symmetric, y, solution.aux, state.converged, state.residual)
    converged, factors = status == Status.CONVERGED, state.inverse.factors
    series, period = (jnp.where(converged, part, jnp.nan) for part in system.unpack(y)[1:])
    tangent = linalg.lu_solve(factors, 1.0 * (np.arange(len(y)) == len(y) - 1))
    push = system.unfoldings(y) @ system.pins[1:]
    return Root(
        series,
        period,
        converged,
        y,
        status,
        state.residual,
        state.jacobians,
        tangent,
        factors,
        push,
    )


def pack(series: Any, period: Any, scale: Any, symmetric: Any, p: Any) -> Any:
    """The unknowns, in NumPy or JAX as the series is."""
    xp = np if isinstance(series, np.ndarray) else jnp
    log_period = xp.where(symmetric[0], xp.log(period), 0.0)
    extras = xp.stack([log_period, *[0.0] * (len(symmetric) - 1), p])
    return xp.concatenate([series.ravel() / scale, extras])


@eqx.filter_jit
def walk(
    model: AbstractField, origin: AbstractField, series: Series, period: Scalar, cycles: Scalar
) -> Problem:
    """The problem of solving `model`, from a solution of `origin`, which has the same structure."""
    if series.shape[-1] > 1:
        origin = nearest_delays(origin, model, period)
    numbers = (jax.tree.leaves(eqx.filter(m, eqx.is_inexact_array)) for m in (model, origin))
    new, old = (jnp.concatenate([x.ravel() for x in leaves]) for leaves in numbers)
    distance = jnp.max(abs(new - old) / (1 + abs(old))) + 1e-300
    direction = jax.tree.map(
        lambda new, old: (new - old) / distance if eqx.is_inexact_array(new) else new, model, origin
    )
    symmetric, scale = symmetries(model, series.shape[-1] > 1), drive_scale(series)
    y = pack(series, period, scale, symmetric, -distance)
    normal, zero = jnp.zeros_like(y).at[-1].set(1.0), jnp.zeros(())
    effort = jnp.array(25, int), jnp.array(1e-10, float)
    return Problem(Line(model, direction), symmetric, y, normal, zero, scale, cycles, *effort)


def repeats(series: Series, cycles: Scalar | None) -> Bool[Array, " primes"]:
    """For each prime, whether the drive repeats that many times within the period."""
    power = jnp.sum(series[..., 1:] ** 2, axis=(0, 1))
    harmonic = np.arange(2, series.shape[-1] + 1) // 2
    others = (harmonic % PRIMES[:, None] != 0) @ power
    repeated = others <= 1e-14 * jnp.sum(power)
    return repeated if cycles is None else repeated & (cycles % PRIMES == 0)


def _verdict(
    system: System, symmetric: Array, y: Vector, sums: Moments, converged: Array, residual: Scalar
) -> Int[Array, ""]:
    model, series, period = system.unpack(y)
    periodic, forced = bool(system.grid.steps), forcing_period(model) is not None
    swing = jnp.linalg.norm(series[..., 1:].ravel()) / system.scale
    # A grid pushes a pattern slightly, by less than its aliases. Any more is a true drift.
    aliases = jnp.linalg.norm(couple(model, system.grid.modes, sums.aliases, period).ravel())
    push = jnp.linalg.norm(system.unfoldings(y))
    failures = {
        Status.INVALID: ~admissible(model),
        Status.ONE_POINT: (system.grid.points == 1) & ~jnp.all(symmetric[1:]),
        Status.STEADY: (periodic and not forced) & (swing < 1e-6) & (residual < 1e-6),
        Status.OUTSIDE: (sums.outside > 0) & (converged | (sums.outside > 0.999)),
        Status.DIVERGED: ~converged,
        Status.REPEATED: periodic & repeats(series, system.cycles if forced else None).any(),
        Status.DRIFTS: push > 1e-8 + 2 * aliases / system.scale,
    }
    return jnp.select(list(failures.values()), [np.int64(status) for status in failures], 0)
