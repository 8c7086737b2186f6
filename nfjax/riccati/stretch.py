"""One solve in Diffrax, in the two ways that it can be differentiated."""

from collections.abc import Callable
from typing import NamedTuple, cast

import diffrax
import equinox as eqx
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array, ArrayLike, Float, Int

from .._tracing import detach

State = Float[Array, " state"]


class _Replay(diffrax.AbstractAdaptiveStepSizeController):
    """A controller that steps to the times `ends`. Its state is the index of the next one.

    Unlike `diffrax.StepTo`, it allows padding after the last time, and has no host callback. The
    tolerances serve the root finder of an implicit solver.
    """

    ends: Float[Array, " max_steps"]
    rtol: float  # pyright: ignore[reportIncompatibleVariableOverride]
    atol: float  # pyright: ignore[reportIncompatibleVariableOverride]
    norm: Callable[[State], Array] = optx.rms_norm  # pyright: ignore[reportIncompatibleVariableOverride]

    def wrap(self, direction) -> "_Replay":
        return self

    def init(self, terms, t0, t1, y0, dt0, args, func, error_order) -> tuple[Array, Int[Array, ""]]:
        return self.ends[0], jnp.ones((), int)

    def adapt_step_size(
        self, t0, t1, y0, y1_candidate, args, y_error, error_order, controller_state
    ) -> tuple[bool, Array, Array, bool, Int[Array, ""], diffrax.RESULTS]:
        keep_step = True
        made_jump = False
        next_t1 = self.ends.at[controller_state].get(mode="clip")
        next_t0 = jnp.asarray(t1)
        next_index = controller_state + 1
        return keep_step, next_t0, next_t1, made_jump, next_index, diffrax.RESULTS.successful


class Stretch(NamedTuple):
    """The problem dy/dt = field(t, y) from 0 to `span`. A solve that stops short gives NaN."""

    field: Callable[[ArrayLike, State], State]
    solver: diffrax.AbstractSolver
    # The tolerance of adaptive steps, or None for equal steps of length `first_step`.
    tol: float | None
    span: float
    first_step: float

    def checkpointed(self, y: State, max_steps: int) -> State:
        """Integrate from `y` to the end, in a way that only reverse mode can differentiate.

        The memory grows as the square root of `max_steps`.
        """
        adjoint = diffrax.RecursiveCheckpointAdjoint()
        return _end_state(self._solve(y, self._controller(), max_steps, adjoint))

    def replayed(self, y: State, max_steps: int) -> State:
        """Integrate from `y` to the end, in a way that both modes can differentiate.

        Reverse mode computes pieces of the solve again, with other rounding. An error estimate is
        a small difference, so steps chosen anew would move by about rounding / tol, the pieces
        would not join, and a tighter `tol` would give a worse gradient. The steps are therefore
        chosen once, outside the derivative, and then followed.
        """
        adjoint = diffrax.DirectAdjoint()
        if self.tol is None:
            return _end_state(self._solve(y, self._controller(), max_steps, adjoint))
        trial = self._choose_steps(y, max_steps)
        # Diffrax pads the times with infinity.
        ends = jnp.minimum(cast(Array, trial.ts), self.span)
        replay = _Replay(ends=ends, rtol=self.tol, atol=self.tol)
        end = _end_state(self._solve(y, replay, max_steps, adjoint))
        return jnp.where(trial.result == diffrax.RESULTS.successful, end, jnp.nan)

    def _choose_steps(self, y: State, max_steps: int) -> diffrax.Solution:
        """Solve with adaptive steps and no derivatives, and save only the end of each step."""
        # The field's closure is detached, and not its result: an implicit solver differentiates
        # the field in y.
        field = detach(eqx.filter_closure_convert(self.field, jnp.zeros(()), y))
        detached = self._replace(field=lambda t, y: field(jnp.asarray(t, float), y))
        only_times = diffrax.SaveAt(steps=True, fn=lambda t, y, args: None)
        return detached._solve(
            detach(y), self._controller(), max_steps, diffrax.ForwardMode(), only_times
        )

    def _controller(self) -> diffrax.AbstractStepSizeController:
        if self.tol is None:
            return diffrax.ConstantStepSize()
        return diffrax.PIDController(rtol=self.tol, atol=self.tol)

    def _solve(
        self,
        y: State,
        controller: diffrax.AbstractStepSizeController,
        max_steps: int,
        adjoint: diffrax.AbstractAdjoint,
        saveat: diffrax.SaveAt | None = None,
    ) -> diffrax.Solution:
        """Call Diffrax. A failure is left in the result, since raising needs a host callback."""
        if self.tol is None:
            # The number of equal steps is known. Rounding can add one.
            max_steps = round(self.span / self.first_step) + 1
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, args: self.field(t, y)),
            self.solver,
            t0=0.0,
            t1=self.span,
            dt0=self.first_step,
            y0=y,
            saveat=saveat or diffrax.SaveAt(t1=True),
            stepsize_controller=controller,
            max_steps=max_steps,
            adjoint=adjoint,
            throw=False,
        )


def _end_state(solution: diffrax.Solution) -> State:
    """The state at the end, or NaN if the solve did not get there."""
    finished = solution.result == diffrax.RESULTS.successful
    return jnp.where(finished, cast(Array, solution.ys)[0], jnp.nan)
