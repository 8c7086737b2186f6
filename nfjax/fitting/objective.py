"""The loss and its derivatives as functions of the unknowns.

Nothing here is jitted. The kernels of `solve` and of the orbit's methods are, so a new loss or new
data compile nothing again, and a loss is free to use Python control flow.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import ConvergenceError, SizeLimitError, UnstableError
from ..curves.solve import solve
from ..interface.field import AbstractField
from ..solutions.results import MAX_VALUES, AbstractSolution, Measure
from .recording import Comparison, noting_comparisons
from .unknowns import FitParameters, Scaled

# How many columns of a wide Jacobian are formed at once. It trades memory for speed.
_COLUMNS = 16

# What the loss is a function of.
Subject = AbstractSolution | AbstractField


class Failure(enum.Enum):
    """Why the loss has no value at some parameters."""

    NO_ORBIT = enum.auto()
    UNSTABLE = enum.auto()
    # The loss has raised a `ConvergenceError` of its own.
    IN_LOSS = enum.auto()


class Trial(NamedTuple):
    """The scaled unknowns `u`, their orbit or model, and the loss with its derivatives in `u`."""

    u: Scaled
    subject: Subject
    loss: float
    gradient: Scaled
    # The Jacobian of the residuals, or `None` if the loss is a scalar.
    jacobian: Float[np.ndarray, "residuals unknowns"] | None
    # What the recordings in the loss have found.
    comparisons: list[Comparison]

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.loss) and np.isfinite(self.gradient).all())


class Objective:
    """The user's loss. `scalar` says whether it returns one number, and not residuals."""

    def __init__(self, loss: Measure, start: Subject, unknowns: FitParameters):
        if not callable(loss):
            raise TypeError(
                f"loss must be a function of an orbit or a model; got {type(loss).__name__}."
            )
        self.loss = loss
        self.unknowns = unknowns
        first = self._values(start)
        self.scalar = first.ndim == 0
        if first.size * unknowns.size > MAX_VALUES:
            raise SizeLimitError(
                f"{first.size} residuals × {unknowns.size} parameters are beyond the limit of "
                f"{MAX_VALUES:.3g}. Bin the data, or return their sum of squares as a scalar loss."
            )
        if not np.isfinite(first).all():
            raise ValueError(
                "The loss is NaN or infinite at the start. For data with missing values, use a "
                "`Recording`."
            )

    def _values(self, subject: Subject) -> Float[Array, "*residuals"]:
        """A scalar loss, or all the residuals in one vector."""
        returned = self.loss(subject)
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

    def _moved(self, values: Scaled | Array, subject: Subject) -> Subject:
        """The model at these values of the parameters, or its solution near `subject`."""
        model = self.unknowns.model_at(values)
        return model if isinstance(subject, AbstractField) else solve(model, subject, throw=False)

    def reach(self, u: Scaled, guess: Subject) -> Trial | Failure:
        """Move to `u` and evaluate the loss there."""
        subject = self._moved(self.unknowns.values(u), guess)
        if isinstance(subject, AbstractSolution) and not subject.converged:
            return Failure.NO_ORBIT
        try:
            return self.at(u, subject)
        except UnstableError:
            return Failure.UNSTABLE
        except ConvergenceError:
            return Failure.IN_LOSS

    def at(self, u: Scaled, subject: Subject) -> Trial:
        """Evaluate the loss and its derivatives at `u`, whose orbit or model is known."""
        unknowns = self.unknowns
        values = jnp.asarray(unknowns.values(u))
        # JAX differentiates in the parameters' values, and these take that on to `u`.
        slopes = unknowns.slopes(u)

        def function(values: Array) -> Array:
            # Starting from the orbit itself fixes its phase just as the next step will.
            return self._values(self._moved(values, subject))

        try:
            if self.scalar:
                loss, gradient = jax.value_and_grad(function)(values)
                gradient = np.asarray(gradient) * slopes
                return Trial(u, subject, float(loss), gradient, jacobian=None, comparisons=[])
            with noting_comparisons() as comparisons:
                residuals, linear = jax.linearize(function, values)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise TypeError(
                "The loss cannot be differentiated. Compute it from its argument with jax.numpy, "
                "not with NumPy or float()."
            ) from error
        residuals = np.asarray(residuals)
        jacobian = _columns(linear, len(u)) * slopes
        # The caller asks whether the trial is finite.
        with np.errstate(invalid="ignore", over="ignore"):
            loss = float(residuals @ residuals)
            gradient = 2 * residuals @ jacobian
        return Trial(u, subject, loss, gradient, jacobian=jacobian, comparisons=comparisons)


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
