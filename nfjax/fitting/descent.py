"""A trust-region descent within bounds: Levenberg-Marquardt for residuals, BFGS for a scalar.

The step, its acceptance and the BFGS update are Optimistix's. The loop is in Python, because each
trial starts from the last orbit, may find none, and can be interrupted.
"""

import enum
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
from jaxtyping import Array, Bool, Float

from .._compile import lean_jit
from ..parameters.parts import Scalar
from .objective import Failure, Objective, Trial
from .unknowns import Scaled

_Vector = Float[Array | np.ndarray, " unknowns"]
Hessian = Float[np.ndarray, "unknowns unknowns"]

# Steps are measured by their largest entry, in the scaled unknowns.
# The longest is short, so that the orbit stays on its branch.
_LONGEST = 0.2
# A shorter step than this is not worth a solve.
_SHORTEST = 1e-9
# A failed solve is slow, so the edge of the region that has an orbit is found less closely.
_EDGE = 1e-5

# A fall below this share of a sum of squares is lost in the error of Newton's method.
_NOISE_OF_SQUARES = 1e-10
# The same for a scalar loss. It can hold a large constant, so it is followed almost to rounding.
_NOISE_OF_SCALAR = 1e-14
# A descent that is blocked counts as converged if the fall left is within this factor of the noise.
_NOISE_MARGIN = 1e3
# If the least loss down the gradient is nearer than this, the gradient is rounding error.
_ROUNDING = 1e-12
# BFGS needs a step and its change of gradient to point the same way. A cosine below this does not.
_LEAST_COSINE = 1e-10

# The damping is relative to the largest curvature. The first steps are nearly Newton's.
_FIRST_DAMPING = 1e-3
# This much keeps a singular Hessian positive definite in spite of rounding.
_LEAST_DAMPING = 1e-13
# Beyond this a short step is tried even if it promises no fall, so that the search for one ends.
_MOST_DAMPING = 1e20
# A step that is not finite even with this damping comes from derivatives that overflow.
_OVERFLOW_DAMPING = 1e100

_SEARCH = optx.ClassicalTrustRegion(high_cutoff=0.5, high_constant=10.0)
_DESCENT = optx.DampedNewtonDescent(lx.Cholesky())
_BFGS = optx.BFGS(rtol=0.0, atol=0.0, use_inverse=False)


class Outcome(enum.Enum):
    """Why a descent has ended. The value is the message of the `Fit`."""

    CONVERGED = "Converged."
    NO_ORBIT = (
        "The loss still falls, but every step that way loses the orbit. The best fit may lie "
        "where this orbit does not exist: try `bounds`, or another kind of orbit."
    )
    UNSTABLE = (
        "The loss still falls, but every step that way makes the state unstable, where the loss "
        "does not exist. The data may come from a rhythm, and not from noise round a steady state."
    )
    FAILS = (
        "The loss still falls, but at every step that way it raises a ConvergenceError. Call it "
        "just beyond the fitted parameters to see why, or try `bounds`."
    )
    NOT_FINITE = (
        "The loss still falls, but every step that way makes it, or its derivative, NaN or "
        "infinite. Try `bounds`."
    )
    STALLED = (
        "No step lowers the loss, although its gradient is not zero. It may have a kink, as "
        "`abs` and `max` give it, or a part that JAX cannot differentiate."
    )
    TOO_MANY_STEPS = (
        "It has used all of `max_steps`. Pass the result's orbit or model to `fit` to go on."
    )
    INTERRUPTED = "It was interrupted. Pass the result's orbit or model to `fit` to go on."


_OUTCOMES = {
    Failure.NO_ORBIT: Outcome.NO_ORBIT,
    Failure.UNSTABLE: Outcome.UNSTABLE,
    Failure.IN_LOSS: Outcome.FAILS,
}


def _quadratic(gradient: _Vector, hessian: Hessian) -> Any:
    """Optimistix's record of a quadratic model of the loss, whose value at the centre is 0."""
    shape = eqx.filter_eval_shape(lambda: gradient)
    operator = lx.PyTreeLinearOperator(hessian, shape, lx.positive_semidefinite_tag)
    return optx.FunctionInfo.EvalGradHessian(jnp.zeros(()), gradient, operator)


@lean_jit
def _damped_step(gradient: _Vector, hessian: Hessian, damping: Scalar) -> Float[Array, " unknowns"]:
    """The step −(hessian + damping · I)⁻¹ gradient."""
    quadratic = _quadratic(gradient, hessian)
    state = _DESCENT.query(gradient, quadratic, _DESCENT.init(gradient, quadratic))
    step, _ = _DESCENT.step(1 / damping, state)
    return step


class _Verdict(NamedTuple):
    # The factor by which the trust region grows.
    growth: Scalar
    accept: Bool[Array, ""]


@lean_jit
def _judge(gradient: _Vector, hessian: Hessian, step: _Vector, rise: Scalar) -> _Verdict:
    """Compare the rise of the loss over a step with what the quadratic model predicts."""
    quadratic = _quadratic(gradient, hessian)
    trial = optx.FunctionInfo.Eval(rise)
    state = _SEARCH.init(step, quadratic)
    is_first_step = jnp.array(False)
    growth, accept, _, _ = _SEARCH.step(is_first_step, 0 * step, step, quadratic, trial, state)
    return _Verdict(growth=growth, accept=accept)


@lean_jit
def _bfgs_update(
    hessian: Hessian, step: _Vector, change: _Vector
) -> Float[Array, "unknowns unknowns"]:
    # Only differences matter, so the unknowns and the gradient before the step are taken as zero.
    zero = 0 * step
    before = _quadratic(zero, hessian)
    after = optx.FunctionInfo.EvalGrad(jnp.zeros(()), change)
    updated, _ = _BFGS.update_hessian(zero, step, before, after, None)
    return updated.hessian.as_matrix()


def _learn(hessian: Hessian, step: Scaled, change: Scaled, first: bool) -> Hessian:
    """The BFGS estimate of the Hessian, after `step` has changed the gradient by `change`."""
    curvature = step @ change
    if curvature <= _LEAST_COSINE * np.linalg.norm(step) * np.linalg.norm(change):
        # The loss is not convex here, so longer steps than the estimate allows will do.
        return hessian / 2
    if first:
        # The first estimate was a guess. This is the first measurement of its scale.
        hessian = np.eye(len(step)) * curvature / (step @ step)
    # Optimistix skips updates below an absolute threshold. The formula itself has no scale.
    unit = np.sqrt(curvature)
    return np.asarray(_bfgs_update(hessian, step / unit, change / unit))


def _obstacle(rejected: Trial | Failure) -> Outcome:
    """The outcome to report if steps go on being rejected as this one was."""
    if isinstance(rejected, Failure):
        return _OUTCOMES[rejected]
    return Outcome.STALLED if rejected.finite else Outcome.NOT_FINITE


class Descent:
    """A descent from one start. Iterating over it yields after each trial, accepted or not.

    Attributes:
        point: The best point so far.
        outcome: Why the descent has ended, or `None` while it has not.
    """

    def __init__(self, objective: Objective, start: Trial):
        self.objective = objective
        self.point = start
        self.outcome: Outcome | None = None
        # For BFGS, this guess makes the first step as long as is allowed.
        self._hessian = np.eye(len(start.u)) * np.abs(start.gradient).max() / _LONGEST
        self._hessian_is_guess = True
        self._damping = _FIRST_DAMPING
        # The limit on the next step, and what the last rejected one ran into.
        self._longest = _LONGEST
        self._obstacle = Outcome.STALLED

    def __iter__(self) -> Iterator[None]:
        while True:
            jacobian = self.point.jacobian
            if jacobian is not None:
                # The Gauss-Newton estimate, for a sum of squares.
                self._hessian = 2 * jacobian.T @ jacobian
            self.outcome = self._reason_to_stop()
            if self.outcome is not None:
                return
            self._try_step()
            yield

    def _reason_to_stop(self) -> Outcome | None:
        """Converged if little is left to gain, the obstacle if steps have shrunk to nothing."""
        gradient = self.point.gradient
        loss = abs(self.point.loss)
        noise = _NOISE_OF_SCALAR if self.objective.scalar else _NOISE_OF_SQUARES
        newton_step = self._propose(_LEAST_DAMPING)
        distance = np.abs(newton_step).max()
        predicted_fall = -gradient @ newton_step / 2
        if distance < _SHORTEST or predicted_fall <= noise * loss:
            return Outcome.CONVERGED

        shortest = _EDGE if self._obstacle in _OUTCOMES.values() else _SHORTEST
        blocked = self._longest < shortest
        if not blocked:
            return None
        close = distance < _EDGE or predicted_fall < _NOISE_MARGIN * noise * loss
        # On the floor of a valley, the way along it is only a guess. So look down the gradient g,
        # where the quadratic model has its minimum at a distance of |g|³ / (gᵀ H g).
        level = np.linalg.norm(gradient) ** 3 < _ROUNDING * (gradient @ self._hessian @ gradient)
        return Outcome.CONVERGED if close or level else self._obstacle

    def _try_step(self) -> None:
        """Solve at the next unknowns. Move there if the loss falls enough, or else step shorter."""
        here = self.point
        u = self._next_unknowns()
        step = u - here.u
        trial = self.objective.reach(u, here.subject)
        if isinstance(trial, Failure) or not trial.finite:
            self._reject(step, trial)
            return
        verdict = _judge(here.gradient, self._hessian, step, jnp.asarray(trial.loss - here.loss))
        if self.objective.scalar:
            change = trial.gradient - here.gradient
            self._hessian = _learn(self._hessian, step, change, self._hessian_is_guess)
            self._hessian_is_guess = False
        if verdict.accept and trial.loss < here.loss:
            self.point = trial
            self._longest = min(2 * self._longest, _LONGEST)
            self._damping = max(self._damping / float(verdict.growth), _LEAST_DAMPING)
        else:
            self._reject(step, trial)

    def _reject(self, step: Scaled, trial: Trial | Failure) -> None:
        self._longest = np.abs(step).max() / 4
        self._obstacle = _obstacle(trial)
        # The model of the loss may have changed, so the damping is found anew.
        self._damping = min(self._damping, _FIRST_DAMPING)

    def _next_unknowns(self) -> Scaled:
        """Raise the damping until the step is short enough and promises a fall, and take it."""
        unknowns = self.objective.unknowns
        here = self.point
        while True:
            u = np.clip(here.u + self._propose(self._damping), unknowns.lower, unknowns.upper)
            step = u - here.u
            short_enough = np.abs(step).max() <= self._longest
            # A step that the bounds have clipped can point uphill.
            promising = step @ (here.gradient + self._hessian @ step / 2) < 0
            if short_enough and (promising or self._damping > _MOST_DAMPING):
                return u
            self._damping *= 3

    def _propose(self, damping: float) -> Scaled:
        """The damped Newton step in the unknowns that no bound holds."""
        here = self.point
        free = ~self.objective.unknowns.held(here.u, here.gradient)
        largest_curvature = np.diag(self._hessian)[free].max(initial=0)
        if largest_curvature == 0 or not here.gradient[free].any():
            return np.zeros_like(here.u)
        gradient = here.gradient * free / largest_curvature
        hessian = self._hessian * np.outer(free, free) / largest_curvature
        while True:
            step = np.asarray(_damped_step(gradient, hessian, jnp.asarray(damping)))
            if np.isfinite(step).all():
                return step
            # Rounding has made the matrix indefinite.
            damping *= 100
            if damping > _OVERFLOW_DAMPING:
                raise FloatingPointError("The derivatives of the loss overflow. Scale it down.")
