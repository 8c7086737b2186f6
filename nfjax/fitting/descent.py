"""A trust-region descent within bounds: Levenberg-Marquardt for residuals, BFGS for a scalar.

The step, its acceptance and the BFGS update are Optimistix's. The loop is in Python, because each
trial starts from the last orbit, may find none, and can be interrupted.
"""

import enum
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
from jaxtyping import Array, Float

from .._compile import lean_jit
from ..parameters.parts import Scalar
from .objective import Objective, Trial
from .unknowns import Scaled

_Vector = Float[Array | np.ndarray, " unknowns"]
Hessian = Float[np.ndarray, "unknowns unknowns"]

# Steps are measured in the scaled unknowns. The longest is short, to stay on the same branch.
_LONGEST, _SHORTEST = 0.2, 1e-9
# A failed solve is slow, so the edge of the region that has an orbit is found less closely.
_EDGE = 1e-5
# If the least loss down the gradient is nearer than this, the gradient is rounding error.
_ROUNDING = 1e-12
# The damping is relative to the largest curvature.
_FIRST_DAMPING, _LEAST_DAMPING = 1e-3, 1e-13

_SEARCH = optx.ClassicalTrustRegion(high_cutoff=0.5, high_constant=10.0)
_DESCENT = optx.DampedNewtonDescent(lx.Cholesky())
_BFGS = optx.BFGS(rtol=0.0, atol=0.0, use_inverse=False)


class Outcome(enum.Enum):
    CONVERGED = "Converged."
    NO_ORBIT = (
        "The loss still falls, but every step that way loses the orbit. The best fit may lie "
        "where this orbit does not exist: try `bounds`, or another kind of orbit."
    )
    NOT_FINITE = (
        "The loss still falls, but every step that way makes it, or its derivative, NaN or "
        "infinite. Try `bounds`."
    )
    STALLED = (
        "No step lowers the loss, although its gradient is not zero. It may have a kink, as "
        "`abs` and `max` give it, or a part that JAX cannot differentiate."
    )
    TOO_MANY_STEPS = "It has used all of `max_steps`. Pass the result's orbit to `fit` to go on."
    INTERRUPTED = "It was interrupted. Pass the result's orbit to `fit` to go on."


def _quadratic(loss: Scalar, gradient: _Vector, hessian: Hessian) -> Any:
    shape = eqx.filter_eval_shape(lambda: gradient)
    operator = lx.PyTreeLinearOperator(hessian, shape, lx.positive_semidefinite_tag)
    return optx.FunctionInfo.EvalGradHessian(loss, gradient, operator)


@lean_jit
def _step(gradient: _Vector, hessian: Hessian, damping: Scalar) -> Float[Array, " unknowns"]:
    quadratic = _quadratic(jnp.zeros(()), gradient, hessian)
    state = _DESCENT.query(gradient, quadratic, _DESCENT.init(gradient, quadratic))
    return _DESCENT.step(1 / damping, state)[0]


@lean_jit
def _judge(gradient: _Vector, hessian: Hessian, step: _Vector, rise: Scalar) -> tuple[Array, Array]:
    """The factor by which the trust region grows, and whether to accept the step."""
    quadratic, trial = _quadratic(jnp.zeros(()), gradient, hessian), optx.FunctionInfo.Eval(rise)
    state = _SEARCH.init(step, quadratic)
    return _SEARCH.step(jnp.array(False), 0 * step, step, quadratic, trial, state)[:2]


@lean_jit
def _updated(hessian: Hessian, step: _Vector, change: _Vector) -> Float[Array, "unknowns unknowns"]:
    zero = jnp.zeros(())
    before, after = _quadratic(zero, 0 * step, hessian), optx.FunctionInfo.EvalGrad(zero, change)
    return _BFGS.update_hessian(0 * step, step, before, after, None)[0].hessian.as_matrix()


def _learn(hessian: Hessian, step: Scaled, change: Scaled, first: bool) -> Hessian:
    """The BFGS estimate of the Hessian, after `step` has changed the gradient by `change`."""
    curvature = step @ change
    if curvature <= 1e-10 * np.linalg.norm(step) * np.linalg.norm(change):
        # The loss is not convex here, so longer steps than the estimate allows will do.
        return hessian / 2
    if first:
        hessian = np.eye(len(step)) * curvature / (step @ step)
    # Optimistix skips updates below an absolute threshold. The formula itself has no scale.
    unit = np.sqrt(curvature)
    return np.asarray(_updated(hessian, step / unit, change / unit))


def _obstacle(rejected: Trial | None) -> Outcome:
    if rejected is None:
        return Outcome.NO_ORBIT
    return Outcome.STALLED if rejected.finite else Outcome.NOT_FINITE


class Descent:
    """Iterating yields after each trial. `point` is always the best so far."""

    def __init__(self, objective: Objective, start: Trial):
        self.objective, self.point = objective, start
        self.outcome: Outcome | None = None

    def __iter__(self) -> Iterator[None]:
        objective, first = self.objective, True
        hessian = np.eye(len(self.point.u)) * np.abs(self.point.gradient).max() / _LONGEST
        damping, longest, obstacle = _FIRST_DAMPING, _LONGEST, Outcome.STALLED
        # Below this share of the loss, a fall is lost in the error of Newton's method.
        noise = 1e-14 if objective.scalar else 1e-10
        while True:
            here = self.point
            if here.jacobian is not None:
                hessian = 2 * here.jacobian.T @ here.jacobian
            full = self._propose(hessian, _LEAST_DAMPING)
            distance, fall = np.abs(full).max(), -here.gradient @ full / 2
            if distance < _SHORTEST or fall <= noise * abs(here.loss):
                self.outcome = Outcome.CONVERGED
                return
            if longest < (_EDGE if obstacle == Outcome.NO_ORBIT else _SHORTEST):
                close = distance < _EDGE or fall < 1e3 * noise * abs(here.loss)
                # On the floor of a valley, the way along it is only a guess.
                slope = here.gradient
                level = np.linalg.norm(slope) ** 3 < _ROUNDING * (slope @ hessian @ slope)
                self.outcome = Outcome.CONVERGED if close or level else obstacle
                return
            u, damping = self._shortened(hessian, damping, longest)
            step, trial = u - here.u, objective.reach(u, here.orbit)
            growth, accept = 1.0, False
            if trial is not None and trial.finite:
                rise = jnp.asarray(trial.loss - here.loss)
                growth, accept = _judge(here.gradient, hessian, step, rise)
                if objective.scalar:
                    hessian = _learn(hessian, step, trial.gradient - here.gradient, first)
                    first = False
            if trial is not None and accept and trial.loss < here.loss:
                self.point, longest = trial, min(2 * longest, _LONGEST)
                damping = max(damping / float(growth), _LEAST_DAMPING)
            else:
                longest = np.abs(step).max() / 4
                obstacle = _obstacle(trial)
                # The model of the loss may have changed, so the damping is found anew.
                damping = min(damping, _FIRST_DAMPING)
            yield

    def _propose(self, hessian: Hessian, damping: float) -> Scaled:
        """The damped Newton step in the unknowns that no bound holds."""
        unknowns, (u, _, _, gradient, _) = self.objective.unknowns, self.point
        free = ~unknowns.held(u, gradient)
        size = np.diag(hessian)[free].max(initial=0)
        if size == 0 or not gradient[free].any():
            return np.zeros_like(u)
        scaled = gradient * free / size, hessian * np.outer(free, free) / size
        while not np.isfinite(step := np.asarray(_step(*scaled, jnp.asarray(damping)))).all():
            # Rounding has made the matrix indefinite.
            damping *= 100
            if damping > 1e100:
                raise FloatingPointError("The derivatives of the loss overflow. Scale it down.")
        return step

    def _shortened(self, hessian: Hessian, damping: float, longest: float) -> tuple[Scaled, float]:
        """The next unknowns, damped until the step is short enough and promises a fall."""
        unknowns, here = self.objective.unknowns, self.point
        while True:
            u = np.clip(here.u + self._propose(hessian, damping), unknowns.lower, unknowns.upper)
            step = u - here.u
            promising = step @ (here.gradient + hessian @ step / 2) < 0
            if np.abs(step).max() <= longest and (promising or damping > 1e20):
                return u, damping
            damping *= 3
