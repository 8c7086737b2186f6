"""Damped Newton iterations as Optimistix solvers: one for a matrix, and one for an operator.

Each tries y + damping · step, and judges the trial by the Newton step that would follow it. A
rejected trial lowers the damping, and an accepted one raises it again, up to 1.

Optimistix runs them in one loop under a trace. Otherwise `newton.py` steps them from Python, and
their own arithmetic is NumPy's, which compiles nothing.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array, Bool, Float, Int

from .._control import Flag, either, only_if
from .._tracing import is_tracing
from ..parameters.parts import Scalar
from .jacobian_dense import factorised, residual_and_terms
from .jacobian_free import linearise_free
from .linear import DenseInverse, Inverse, Vector, solve_with
from .loop import Moments

# How many Broyden updates a Jacobian gets before it is formed anew.
_UPDATES = 12
# It is also formed anew when a step is longer than this share of the one before.
_SLOW = 0.4
# No step changes the drive or the period by more than about this share.
_LONGEST = 0.5
# An accepted trial multiplies the damping by this, so that full steps come back soon.
_DAMPING_GROWTH = 4
# A rejected trial divides it by this.
_DAMPING_CUT = 3
# Below this damping the iteration has lost its way.
_LEAST_DAMPING = 1e-3
# A short step shows convergence only if the residual is within this many times the tolerance too.
_RESIDUAL_MARGIN = 100
# A residual this small has converged. With a nearly singular Jacobian, rounding keeps steps long.
_ROUNDING = 2e-14
# GMRES is never asked for a smaller relative residual, since the next step corrects what is left.
_TIGHTEST = 1e-6
# Nor is it asked for a larger one, since the length of its step must judge the trial.
_LOOSEST = 1e-2
# A matrix serves about this many iterations, so an iteration with operators may form more of them.
_OPERATORS_PER_MATRIX = 2


State = TypeVar("State")


def _library() -> ModuleType:
    return jnp if is_tracing() else np


def _norm(vector: Vector) -> Scalar:
    return _library().linalg.norm(vector)


class Progress(NamedTuple):
    """How far an iteration has come."""

    # The share of the next step to try.
    damping: Scalar
    # The norm of the residual at the last point that was accepted.
    residual: Scalar
    jacobians: Int[Array, ""]
    converged: Bool[Array, ""]
    # Whether the iteration has given up.
    stuck: Bool[Array, ""]
    # Whether the last linear solve failed.
    stalled: Bool[Array, ""]

    @classmethod
    def start(cls) -> "Progress":
        xp = _library()
        return cls(
            damping=xp.ones(()),
            residual=xp.array(np.inf, float),
            jacobians=xp.zeros((), int),
            converged=xp.array(False),
            stuck=xp.array(False),
            stalled=xp.array(False),
        )

    def damping_for(self, length: Scalar) -> Scalar:
        """The damping with which to try a step of this length."""
        return _library().minimum(self.damping, _LONGEST / length)

    def next_damping(self, tried: Scalar, grows: Flag) -> Scalar:
        """The damping after a trial that was made with the damping `tried`."""
        xp = _library()
        return xp.where(grows, xp.minimum(_DAMPING_GROWTH * self.damping, 1), tried / _DAMPING_CUT)


def _required_contraction(damping: Scalar) -> Scalar:
    """Deuflhard's test of monotonicity: the next step must be below this share of the last.

    For a linear equation the share would be 1 − damping. A quarter of that gain is required.
    """
    return 1 - damping / 4


def _is_settled(atol: Scalar, step_length: Scalar, residual_norm: Scalar) -> Bool[Array, ""]:
    return (step_length < atol) & (residual_norm < _RESIDUAL_MARGIN * atol)


class AbstractNewton(optx.AbstractRootFinder):
    """`args` is the `System`. A state has its `progress`, and the last Jacobian's `inverse`."""

    max_jacobians: Int[Array, ""]
    atol: Scalar  # pyright: ignore[reportIncompatibleVariableOverride]
    # Optimistix requires these two, and nothing here reads them.
    rtol: float = 0.0
    norm: Callable[[Vector], Scalar] = optx.two_norm

    @staticmethod
    def lightened(state: State) -> State:
        """The state without what the next step does not read, so that its memory can be reused."""
        return state

    def terminate(self, fn, y, args, options, state, tags) -> tuple[Array, optx.RESULTS]:
        return state.progress.converged | state.progress.stuck, optx.RESULTS.successful

    def postprocess(
        self, fn, y, aux, args, options, state, tags, result
    ) -> tuple[Vector, Moments, dict[str, int]]:
        return y, aux, {}


class _Broyden(NamedTuple):
    """An approximate inverse (1 + leftᵀ right) J⁻¹, where J is the last Jacobian formed.

    Each step taken since then has filled one row of `left` and of `right`.
    """

    inverse: Inverse
    left: Float[Array, "updates unknowns"]
    right: Float[Array, "updates unknowns"]
    updates: Int[Array, ""]

    @classmethod
    def of(cls, inverse: Inverse, size: int) -> "_Broyden":
        xp = _library()
        empty = xp.zeros((_UPDATES, size))
        return cls(inverse=inverse, left=empty, right=empty, updates=xp.zeros((), int))

    def step(self, residual: Vector) -> Vector:
        """The quasi-Newton step from a point with this residual."""
        plain = -solve_with(self.inverse, residual)
        return plain + (self.right @ plain) @ self.left

    def updated(self, left: Vector, right: Vector, wanted: Bool[Array, ""]) -> "_Broyden":
        """This inverse multiplied from the left by 1 + left rightᵀ, if that is `wanted`."""
        xp = _library()
        # (1 + l rᵀ)(1 + Lᵀ R) = 1 + Lᵀ R + l (r + Rᵀ L r)ᵀ
        right = right + (self.left @ right) @ self.right
        slot = wanted & (xp.arange(_UPDATES) == self.updates)[:, None]
        return _Broyden(
            inverse=self.inverse,
            left=xp.where(slot, left, self.left),
            right=xp.where(slot, right, self.right),
            updates=self.updates + wanted,
        )


class _BroydenState(NamedTuple):
    broyden: _Broyden
    # The full step from the current point.
    step: Vector
    # Whether the next turn forms the Jacobian.
    renew: Bool[Array, ""]
    progress: Progress

    @property
    def inverse(self) -> Inverse:
        return self.broyden.inverse


class QuasiNewton(AbstractNewton):
    """Newton's method with a matrix.

    A matrix costs many residuals, so it is kept, with Broyden's updates, while steps shrink fast.
    """

    def init(self, fn, y, args, options, f_struct, aux_struct, tags) -> _BroydenState:
        # The first turn forms a Jacobian, so the inverse and the step only give the shapes.
        xp = _library()
        size = len(y)
        blank = DenseInverse(
            lu=xp.zeros((size, size)), order=xp.zeros(size, np.int32), swaps=xp.zeros((), int)
        )
        return _BroydenState(
            broyden=_Broyden.of(blank, size),
            step=y,
            renew=xp.array(True),
            progress=Progress.start(),
        )

    def step(
        self, fn, y, args, options, state: _BroydenState, tags
    ) -> tuple[Vector, _BroydenState, Moments]:
        """One turn, which either forms the Jacobian at y or tries the step from there.

        Both kinds of turn share one call of the residual, so that it is compiled only once.
        """
        xp = _library()
        damping = state.progress.damping_for(_norm(state.step))
        point = xp.where(state.renew, y, y + damping * state.step)
        residual, moments, terms = residual_and_terms(args, point, state.renew)
        residual = xp.asarray(residual)

        def fresh() -> _Broyden:
            return _Broyden.of(factorised(terms), len(y))

        broyden = only_if(state.renew, fresh, otherwise=state.broyden)
        next_step = broyden.step(residual)

        def renewed() -> tuple[Vector, _BroydenState]:
            return y, _BroydenState(
                broyden=broyden,
                step=next_step,
                renew=xp.array(False),
                progress=state.progress._replace(
                    residual=_norm(residual),
                    jacobians=state.progress.jacobians + 1,
                    stuck=~xp.isfinite(_norm(next_step)),
                ),
            )

        def tried() -> tuple[Vector, _BroydenState]:
            return _judge(self, y, state._replace(broyden=broyden), damping, residual, next_step)

        new_y, new_state = either(state.renew, renewed, tried)
        return new_y, new_state, moments


def _judge(
    solver: AbstractNewton,
    y: Vector,
    state: _BroydenState,
    damping: Scalar,
    residual: Vector,
    next_step: Vector,
) -> tuple[Vector, _BroydenState]:
    """Keep or reject the trial y + damping · step, which has this residual and next step."""
    xp = _library()
    step = state.step
    past = state.progress
    trial = y + damping * step
    length = _norm(step)
    residual_norm = _norm(residual)
    contraction = _norm(next_step) / length

    settled = _is_settled(solver.atol, _norm(next_step), residual_norm)
    converged = settled | (residual_norm < _ROUNDING)
    accept = converged | (contraction < _required_contraction(damping))

    # A rejection is blamed on the Jacobian if that is old, and otherwise on the damping.
    jacobian_is_old = ~(state.broyden.updates == 0)
    slow = (contraction > _SLOW) | (damping < 1) | (state.broyden.updates == _UPDATES)
    renew = xp.where(accept, slow, jacobian_is_old)
    damping = past.next_damping(damping, grows=accept | jacobian_is_old)
    out_of_jacobians = renew & (past.jacobians >= solver.max_jacobians)
    stuck = (damping < _LEAST_DAMPING) | ~xp.isfinite(length) | out_of_jacobians

    # After a full step s, the inverse H takes the change in the residual to s − s', where s' is
    # the next step. Broyden's update (1 + left sᵀ) H takes it to s, as the secant demands.
    # After a damped step this is wrong, but the Jacobian is then renewed.
    left = next_step / (step @ (step - next_step))
    updated_step = next_step + left * (step @ next_step)

    new_y = xp.where(settled, trial + next_step, xp.where(accept, trial, y))
    return new_y, _BroydenState(
        broyden=state.broyden.updated(left, step, accept),
        step=xp.where(accept, updated_step, step),
        # Under `vmap`, a member that has finished must not ask for Jacobians.
        renew=renew & ~converged & ~stuck,
        progress=past._replace(
            damping=damping,
            residual=xp.where(accept, residual_norm, past.residual),
            converged=converged,
            stuck=stuck,
        ),
    )


class _KrylovState(NamedTuple):
    inverse: Inverse | None
    # The full step from the current point.
    step: Vector
    progress: Progress


class NewtonKrylov(AbstractNewton):
    """Newton's method with inexact steps, by GMRES.

    An operator costs little beside a solve with it, so each trial gets its own. A trial is kept if
    its own step is shorter than the one that led to it, or if it halves the residual.
    """

    def init(self, fn, y, args, options, f_struct, aux_struct, tags) -> _KrylovState:
        def blank(leaf: object) -> object:
            is_array = isinstance(leaf, jax.ShapeDtypeStruct)
            return jnp.zeros(leaf.shape, leaf.dtype) if is_array else leaf

        inverse = None
        if is_tracing():
            # A compiled loop's state must have its final shapes from the start.
            inverse = jax.tree.map(blank, eqx.filter_eval_shape(linearise_free, args, y)[1])
        # With a step of zero, the first trial is the start itself.
        step = _library().zeros_like(y)
        return _KrylovState(inverse=inverse, step=step, progress=Progress.start())

    @staticmethod
    def lightened(state: State) -> State:
        return cast(State, cast(_KrylovState, state)._replace(inverse=None))

    def step(
        self, fn, y, args, options, state: _KrylovState, tags
    ) -> tuple[Vector, _KrylovState, Moments]:
        """One turn, which linearises at the trial point, solves there, and judges the trial."""
        xp = _library()
        past = state.progress
        is_first = past.jacobians == 0
        length = _norm(state.step)
        damping = past.damping_for(length)
        trial = y + damping * state.step

        residual, inverse, moments = linearise_free(args, trial)
        residual_norm = _norm(xp.asarray(residual))
        # The solve need be no more exact than the linearisation is, or than the tolerance asks.
        rtol = xp.maximum(residual_norm / 10, self.atol / 10 / residual_norm)
        rtol = xp.clip(rtol, _TIGHTEST, _LOOSEST)
        next_step = -xp.asarray(solve_with(inverse, residual, rtol))
        next_length = _norm(next_step)
        solved = xp.isfinite(next_length)

        # Predict the step after the next, which saves a last solve. After a full step it shrinks
        # as much again, apart from what the linear solve leaves.
        shrinkage = xp.where(is_first | (damping < 1), 1, next_length / length + 3 * rtol)
        shrinkage = xp.minimum(shrinkage, 1)
        settled = _is_settled(self.atol, shrinkage * next_length, shrinkage * residual_norm)
        converged = settled | (residual_norm < _ROUNDING)

        step_has_shrunk = next_length < _required_contraction(damping) * length
        residual_has_shrunk = residual_norm < (1 - damping / 2) * past.residual
        accept = converged | (solved & (is_first | (step_has_shrunk | residual_has_shrunk)))
        damping = past.next_damping(damping, grows=accept)
        out_of_jacobians = past.jacobians >= _OPERATORS_PER_MATRIX * self.max_jacobians

        new_y = xp.where(settled, trial + next_step, xp.where(accept, trial, y))
        new_state = _KrylovState(
            inverse=inverse,
            step=xp.where(accept, next_step, state.step),
            progress=Progress(
                damping=damping,
                residual=xp.where(accept | is_first, residual_norm, past.residual),
                jacobians=past.jacobians + 1,
                converged=converged,
                stuck=(damping < _LEAST_DAMPING) | (is_first & ~accept) | out_of_jacobians,
                stalled=~solved & xp.isfinite(residual_norm),
            ),
        )
        return new_y, new_state, moments
