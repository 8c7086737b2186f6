"""`fit`: minimising a loss over the parameters of a model."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import tqdm

from .._arguments import UserArray, whole_number
from .._display import progress_bar
from .._errors import AccuracyWarning, ConvergenceError, SizeLimitError
from .._tracing import require_values
from ..interface.field import AbstractField, require_model
from ..solutions.refine import check_tol, refine
from ..solutions.results import AbstractSolution, Measure, read_solution, unwrap, wrap
from ..stability.floquet import floquet
from .descent import Descent, Outcome
from .objective import Objective, Trial
from .result import Fit
from .uncertainty import uncertainty
from .unknowns import FitParameters

# An error beyond this is worth a warning even if the user has pinned the resolution.
_COARSE = 1e-3
# The step in the scaled unknowns by which a minimum is told from a constant loss. Its square must
# stand out from rounding.
_PROBE = 1e-4


def fit(
    loss: Measure,
    orbit: AbstractSolution | AbstractField,
    parameters: Sequence[str],
    *,
    bounds: Mapping[str, tuple[UserArray | None, UserArray | None]] | None = None,
    tol: float = 1e-6,
    max_steps: int = 200,
    stability: bool = True,
    progress: bool = True,
) -> Fit:
    """Minimise `loss(orbit)` over some parameters of the orbit's model, or `loss(model)` likewise.

    Each solve starts from the last orbit, and a step that loses the orbit is shortened. So it
    finds a local minimum on the branch that `orbit` lies on. A step is shortened too if the loss
    then meets an unstable state that has no spectrum. After Ctrl-C it returns the best fit so far.

    Args:
        loss: A JAX function of the start. If it returns one number, that is minimised. If it
            returns an array, or a list or other pytree, those are residuals: their sum of squares
            is minimised, which takes fewer steps and gives standard errors.
        orbit: The start, an `Orbit` or a `SteadyState`; or a model, for a loss that simulates it.
        parameters: The dotted paths to fit, of numbers or arrays.
        bounds: `(low, high)` for some of those paths, with `None` for no bound. Parameters that
            must be positive, or not negative, stay so without it.
        tol: The relative error allowed in the final orbit, from the parts of its resolution that
            are not pinned. If it is exceeded, the orbit is refined and the fit goes on.
        max_steps: How many steps to try, accepted or not.
        stability: Whether to check that the final orbit is stable.
        progress: Whether a long fit shows its loss.

    Warns:
        AccuracyWarning: If the fit does not converge, the residuals cannot tell some parameters
            apart, those of a `Recording` do not look like its noise, or the final orbit is unstable
            or poorly resolved.
    """
    require_values("fit", orbit, "Transform `solve` instead.")
    if isinstance(orbit, AbstractField):
        model = orbit
        require_model(model)
    elif isinstance(orbit, AbstractSolution):
        model = read_solution(orbit, "fit").model
    else:
        raise TypeError(
            f"fit needs an Orbit or a SteadyState, or a model, as its start; got "
            f"{type(orbit).__name__}."
        )
    tol = check_tol(tol)
    max_steps = whole_number("max_steps", max_steps)
    unknowns = FitParameters(model, parameters, bounds)
    objective = Objective(loss, orbit, unknowns)
    start = objective.at(np.zeros(unknowns.size), orbit)
    _check_start(objective, start)

    run = _Run(objective, start)
    with progress_bar(progress, "fit", unit="step") as bar:
        try:
            run.minimise(tol, max_steps, bar)
            run.check_orbit(stability)
        except KeyboardInterrupt:
            run.doubts.append("It was interrupted before the final orbit was checked.")

    result = run.result()
    doubts = run.doubts if result.converged else [f"The fit has not converged. {result.message}"]
    for doubt in doubts:
        warnings.warn(doubt, AccuracyWarning, stacklevel=2)
    return result


def _check_start(objective: Objective, start: Trial) -> None:
    """Raise if the derivative at the start gives no direction in which to descend."""
    if not start.finite:
        raise ValueError(
            "The derivative of the loss is NaN or infinite at the start. Look for a square "
            "root or a norm at zero, or for NaN in data that `jnp.where` only hides."
        )
    derivative = start.gradient if start.jacobian is None else start.jacobian
    if not np.any(derivative) and not _is_minimum(objective, start):
        paths = ", ".join(objective.unknowns.starts)
        raise ValueError(
            f"The loss does not depend on {paths} at the start. It must "
            "be computed from the argument that it is given, with jax.numpy. If it is, start "
            "from slightly different parameters."
        )


def _is_minimum(objective: Objective, point: Trial) -> bool:
    """Whether a gradient of exactly zero belongs to a minimum, and not to a constant loss."""
    unknowns = objective.unknowns
    rises = []
    for step in (_PROBE, -_PROBE):
        u = np.clip(point.u + step, unknowns.lower, unknowns.upper)
        trial = objective.reach(u, point.subject)
        if isinstance(trial, Trial):
            rises.append(trial.loss - point.loss)
    return any(rises) and min(rises) >= 0


class _Run:
    """The state of a fit, from which a result can be made at any moment."""

    def __init__(self, objective: Objective, start: Trial):
        self.objective = objective
        self.descent = Descent(objective, start)
        self.history = [start.loss]
        self.stable: bool | None = None
        # The warnings to give if the fit converges.
        self.doubts: list[str] = []

    def minimise(self, tol: float, max_steps: int, bar: tqdm.tqdm) -> None:
        """Descend and refine in turn, until the orbit at the minimum meets `tol`."""
        trials = 0
        while True:
            for _ in self.descent:
                self._record()
                bar.set_postfix_str(f"loss {self.history[-1]:.6g}", refresh=False)
                bar.update()
                trials += 1
                if trials >= max_steps:
                    self.descent.outcome = Outcome.TOO_MANY_STEPS
                    return
            if self.descent.outcome != Outcome.CONVERGED:
                return
            refined = self._refined(self.descent.point, tol)
            if refined is None:
                return
            self.descent = Descent(self.objective, refined)

    def _refined(self, point: Trial, tol: float) -> Trial | None:
        """The point at a resolution that meets `tol`, or `None` if it has one or cannot get one."""
        if isinstance(point.subject, AbstractField):
            return None
        solution = unwrap(point.subject)
        try:
            finer = refine(solution, tol)
        except ConvergenceError as error:
            self.doubts.append(f"The fitted orbit could not be refined. {error}")
            return None
        if finer.resolution == solution.resolution:
            return None
        try:
            refined = self.objective.at(point.u, wrap(finer))
        except (TypeError, ValueError):
            # A loss that compares arrays on the grid cannot follow it to another size.
            refined = None
        if refined is None or not refined.finite:
            self.doubts.append(
                f"The fitted orbit needs {finer.describe()} to reach "
                f"tol = {tol:g}, but the loss fails there. Evaluate the orbit at fixed "
                "positions, with `x=`."
            )
            return None
        return refined

    def _record(self) -> None:
        loss = self.descent.point.loss
        if loss != self.history[-1]:
            self.history.append(loss)

    def check_orbit(self, stability: bool) -> None:
        """Note any doubt about the orbit of a fit that has converged."""
        orbit = self.descent.point.subject
        if self.descent.outcome != Outcome.CONVERGED or isinstance(orbit, AbstractField):
            return
        if unwrap(orbit).pinned:
            self._check_error(orbit)
        if stability:
            self._check_stability(orbit)

    def _check_error(self, orbit: AbstractSolution) -> None:
        error = float(orbit.error)
        if np.isnan(error) or error >= _COARSE:
            self.doubts.append(
                f"The fitted orbit has an error of {error:.1e} with "
                f"{unwrap(orbit).describe()}. Pin a finer resolution with "
                "`find_orbit`, and fit again from there."
            )

    def _check_stability(self, orbit: AbstractSolution) -> None:
        """Set `stable`, and note a doubt unless the orbit is certainly stable."""
        try:
            spectrum = floquet(orbit)
        except (ConvergenceError, SizeLimitError, np.linalg.LinAlgError) as error:
            self.doubts.append(f"The stability of the fitted orbit is not known. {error}")
            return
        self.stable = bool(spectrum.stable) if spectrum.certain else None
        if self.stable is None:
            self.doubts.append("The stability of the fitted orbit is uncertain: see `floquet`.")
        elif not self.stable:
            self.doubts.append(
                "The fitted orbit is unstable, so the fitted model would not show it in a "
                "simulation. Try `bounds`, or pass stability=False if that is intended."
            )

    def result(self) -> Fit:
        """The best fit so far. It has standard errors if it is a converged sum of squares."""
        self._record()
        point = self.descent.point
        unknowns = self.objective.unknowns
        outcome = self.descent.outcome or Outcome.INTERRUPTED
        result = Fit(
            orbit=point.subject if isinstance(point.subject, AbstractSolution) else None,
            _model=point.subject if isinstance(point.subject, AbstractField) else None,
            parameters=unknowns.by_path(unknowns.values(point.u)),
            converged=outcome == Outcome.CONVERGED,
            message=outcome.value,
            history=np.array(self.history),
            stable=self.stable,
        )
        if point.jacobian is None or not result.converged:
            return result
        covariance, undetermined = uncertainty(point, unknowns)
        if undetermined.any():
            self.doubts.append(
                f"The data cannot tell apart, or do not feel, {unknowns.names(undetermined)}: "
                "other values fit as well. Fit fewer parameters, or add other kinds of data."
            )
        doubts = (comparison.doubt() for comparison in point.comparisons)
        self.doubts += dict.fromkeys(filter(None, doubts))
        errors = unknowns.by_path(np.sqrt(np.diag(covariance)))
        return dataclasses.replace(result, standard_errors=errors, covariance=covariance)
