"""The loss and its derivatives as functions of the unknowns.

Nothing here is jitted. The kernels of `solve` and of the orbit's methods are, so a new loss or new
data compile nothing again, and a loss is free to use Python control flow.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import SizeLimitError
from ..curves.solve import solve
from ..solutions.results import MAX_VALUES, AbstractSolution, Measure
from .unknowns import FitParameters, Scaled

# How many columns of a wide Jacobian are formed at once. It trades memory for speed.
_COLUMNS = 16


class Trial(NamedTuple):
    """The scaled unknowns `u`, their orbit, and the loss there with its derivatives in `u`."""

    u: Scaled
    orbit: AbstractSolution
    loss: float
    gradient: Scaled
    # The Jacobian of the residuals, or `None` if the loss is a scalar.
    jacobian: Float[np.ndarray, "residuals unknowns"] | None

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.loss) and np.isfinite(self.gradient).all())


class Objective:
    """The user's loss. `scalar` says whether it returns one number, and not residuals."""

    def __init__(self, loss: Measure, orbit: AbstractSolution, unknowns: FitParameters):
        if not callable(loss):
            raise TypeError(f"loss must be a function of an orbit; got {type(loss).__name__}.")
        self.loss = loss
        self.unknowns = unknowns
        first = self._values(orbit)
        self.scalar = first.ndim == 0
        if first.size * unknowns.size > MAX_VALUES:
            raise SizeLimitError(
                f"{first.size} residuals × {unknowns.size} parameters are beyond the limit of "
                f"{MAX_VALUES:.3g}. Bin the data, or return their sum of squares as a scalar loss."
            )
        if not np.isfinite(first).all():
            raise ValueError(
                "The loss is NaN or infinite for the orbit given. For data with missing values, "
                "use a `Recording`."
            )

    def _values(self, orbit: AbstractSolution) -> Float[Array, "*residuals"]:
        """A scalar loss, or all the residuals in one vector."""
        returned = self.loss(orbit)
        parts = [jnp.asarray(leaf) for leaf in jax.tree.leaves(returned)]
        if not sum(part.size for part in parts):
            raise ValueError(f"The loss must return a number or residuals; got {returned!r:.80}.")
        # A list that holds one number is one residual.
        is_bare_number = jax.tree_util.all_leaves([returned]) and not parts[0].ndim
        if is_bare_number:
            if jnp.iscomplexobj(parts[0]):
                raise ValueError("A scalar loss must be real. Take its absolute value squared.")
            return parts[0].astype(float)
        real_parts = []
        for part in parts:
            real_parts += [part.real, part.imag] if jnp.iscomplexobj(part) else [part]
        return jnp.concatenate([part.ravel() for part in real_parts], dtype=float)

    def reach(self, u: Scaled, guess: AbstractSolution) -> Trial | None:
        """Solve at `u` and evaluate the loss. Returns `None` if no orbit is near the guess."""
        orbit = solve(self.unknowns.model_at(self.unknowns.values(u)), guess, throw=False)
        return self.at(u, orbit) if orbit.converged else None

    def at(self, u: Scaled, orbit: AbstractSolution) -> Trial:
        """Evaluate the loss and its derivatives at `u`, whose orbit is known."""
        unknowns = self.unknowns
        values = jnp.asarray(unknowns.values(u))
        # JAX differentiates in the parameters' values, and these take that on to `u`.
        slopes = unknowns.slopes(u)

        def function(values: Array) -> Array:
            # Starting from the orbit itself fixes its phase just as the next step will.
            return self._values(solve(unknowns.model_at(values), orbit, throw=False))

        try:
            if self.scalar:
                loss, gradient = jax.value_and_grad(function)(values)
                gradient = np.asarray(gradient) * slopes
                return Trial(u=u, orbit=orbit, loss=float(loss), gradient=gradient, jacobian=None)
            residuals, linear = jax.linearize(function, values)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise TypeError(
                "The loss cannot be differentiated. Compute it from the orbit with jax.numpy, "
                "not with NumPy or float()."
            ) from error
        residuals = np.asarray(residuals)
        jacobian = _columns(linear, len(u)) * slopes
        # The caller asks whether the trial is finite.
        with np.errstate(invalid="ignore", over="ignore"):
            loss = float(residuals @ residuals)
            gradient = 2 * residuals @ jacobian
        return Trial(u=u, orbit=orbit, loss=loss, gradient=gradient, jacobian=jacobian)


def _columns(
    linear: Callable[[Array | np.ndarray], Array], count: int
) -> Float[np.ndarray, "residuals count"]:
    """The matrix of a linear function of `count` numbers."""
    if count <= _COLUMNS:
        # One at a time needs no compilation for each number of parameters.
        return np.stack([linear(unit) for unit in np.eye(count)], axis=1)
    # The last block is padded with zero vectors, so that all have one shape.
    blocks = (jax.vmap(linear)(np.eye(_COLUMNS, count, k)) for k in range(0, count, _COLUMNS))
    return np.concatenate(list(blocks))[:count].T
