"""The result of a fit."""

import dataclasses
from typing import cast

import numpy as np
from jaxtyping import Float

from .._display import Summarised
from .._tables import Columns
from ..interface.field import AbstractField
from ..solutions.results import AbstractSolution, unwrap


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Summarised):
    """The best parameters that `fit` found, and how far to trust them.

    Attributes:
        orbit: The `Orbit` or `SteadyState` at those parameters, or `None` if a model was fitted.
        parameters: The fitted values, by dotted path.
        converged: Whether they are a local minimum of the loss.
        message: Why the fit ended, and what to try if it did not converge.
        history: The loss at the start, after each accepted step, and after each refinement.
        standard_errors: By dotted path, for a least-squares fit that converged; otherwise `None`.
            They take the residuals as independent, with one variance that is estimated from
            them. A parameter that the data do not determine has infinity. One that is held by a
            bound has NaN, as have all if there are no more residuals than parameters.
        covariance: The covariance matrix of the parameters, in order and with arrays flattened.
        stable: Whether the orbit is stable, or `None` if that was not decided.
    """

    orbit: AbstractSolution | None
    parameters: dict[str, Float[np.ndarray, "..."]]
    converged: bool
    message: str
    history: Float[np.ndarray, " steps"]
    standard_errors: dict[str, Float[np.ndarray, "..."]] | None = None
    covariance: Float[np.ndarray, "unknowns unknowns"] | None = None
    stable: bool | None = None
    # The model, if there is no orbit to hold it.
    _model: AbstractField | None = None

    @property
    def model(self) -> AbstractField:
        """The model with the fitted parameters."""
        return cast(AbstractField, self._model) if self.orbit is None else self.orbit.model

    @property
    def loss(self) -> float:
        """The final loss. For residuals it is their sum of squares."""
        return float(self.history[-1])

    @property
    def columns(self) -> Columns:
        """The table with a row for each fitted number, which `pandas.DataFrame` takes as it is."""
        names = [
            ".".join([path, *map(str, index)])
            for path, value in self.parameters.items()
            for index in np.ndindex(np.shape(value))
        ]
        values = np.concatenate([np.ravel(value) for value in self.parameters.values()])
        errors = np.full(len(values), np.nan)
        if self.standard_errors is not None:
            errors = np.concatenate([np.ravel(error) for error in self.standard_errors.values()])
        return {"parameter": np.array(names), "value": values, "standard_error": errors}

    def _summary(self) -> tuple[str, dict[str, str]]:
        rows = {path: self._describe(path) for path in self.parameters}
        steps = len(self.history) - 1
        rows["loss"] = f"{self.loss:.6g}, from {self.history[0]:.6g} in {steps} steps"
        stability = {True: ", stable", False: ", unstable", None: ""}[self.stable]
        if self.orbit is not None:
            rows["solution"] = unwrap(self.orbit).describe() + stability
        if self.converged:
            return "Fit", rows
        return "Fit (not converged)", rows | {"why": self.message}

    def _describe(self, path: str) -> str:
        value = self.parameters[path]
        if np.ndim(value):
            return f"{value.size} values from {value.min():.6g} to {value.max():.6g}"
        if self.standard_errors is None:
            return f"{value:.8g}"
        return f"{value:.8g} ± {self.standard_errors[path]:.2g}"
