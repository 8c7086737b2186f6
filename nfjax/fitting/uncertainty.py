"""Standard errors of a least-squares fit, from the Jacobian of its residuals."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .objective import Trial
from .unknowns import FitParameters

# A combination of parameters whose effect is below this share of their own is not determined.
_CANCELS = 1e-6
# A parameter whose effect is below this share of the largest has none but numerical error.
_NO_EFFECT = 1e-10


class Uncertainty(NamedTuple):
    covariance: Float[np.ndarray, "unknowns unknowns"]
    undetermined: Bool[np.ndarray, " unknowns"]


def uncertainty(point: Trial, unknowns: FitParameters) -> Uncertainty:
    """The covariance s² (JᵀJ)⁻¹ of the parameters, where s² is the variance of the residuals.

    The variance is infinite for a parameter that is not determined, and NaN for one on a bound.

    The columns of J are scaled to length 1, so that the verdict does not depend on the parameters'
    units. With the singular value decomposition J = U Σ Vᵀ, (JᵀJ)⁻¹ = (Σ⁻¹Vᵀ)ᵀ (Σ⁻¹Vᵀ). Directions
    with a tiny singular value are left out. A parameter is determined if it lies in the span of
    those that remain, which is when its column of Vᵀ still has length 1.
    """
    assert point.jacobian is not None
    free = ~unknowns.held(point.u, point.gradient)
    effects = np.linalg.norm(point.jacobian, axis=0)
    effective = free & (effects > _NO_EFFECT * effects.max())
    columns = point.jacobian[:, effective] / effects[effective]
    _, singular, directions = np.linalg.svd(columns, full_matrices=False)
    kept = singular > _CANCELS
    directions = directions[kept]
    singular = singular[kept]

    undetermined = free.copy()
    undetermined[effective] = 1 - np.sum(directions**2, axis=0) > _CANCELS

    degrees_of_freedom = len(columns) - len(singular)
    variance = point.loss / degrees_of_freedom if degrees_of_freedom else np.nan
    # This undoes the scaling of the columns, and that of the unknowns.
    to_values = unknowns.slopes(point.u)[effective] / effects[effective]
    root = directions / singular[:, None] * to_values
    covariance = np.full((unknowns.size, unknowns.size), np.nan)
    covariance[np.ix_(effective, effective)] = variance * root.T @ root
    covariance[undetermined, :] = np.nan
    covariance[:, undetermined] = np.nan
    # Two masks pick out entries of the diagonal.
    covariance[undetermined, undetermined] = np.inf
    return Uncertainty(covariance=covariance, undetermined=undetermined)
