"""What a trajectory gives at the times and positions of a recording."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._compile import lean_jit
from .._interpolation import are_evenly_spaced, interpolate
from .._tracing import concrete
from ..coupling.domains import AbstractDomain
from ..simulation.trajectory import Trajectory

# Between saved times, the values come from this many of them. Their difference from the values that
# two fewer give is taken as their error.
_SAMPLES = 6
# A time that lies outside the trajectory by less than this share of its length is rounding.
_ROUNDING = 1e-9


class Prediction(NamedTuple):
    values: Float[Array, "times positions"]
    # The error from interpolating in time.
    errors: Float[Array, "times positions"]


def predict(
    trajectory: Trajectory,
    quantity: str,
    population: int,
    t: Float[Array, " times"] | None,
    x: Float[Array, "..."] | None,
) -> Prediction:
    """A quantity at some times and positions, or its mean over either. It is NaN beyond the run."""
    ts = concrete(trajectory.ts)
    wanted = None if t is None else concrete(t)
    if ts is not None and not are_evenly_spaced(ts):
        raise ValueError(
            "A recording needs a trajectory with evenly spaced times, which a section lacks. "
            "Give it the whole run."
        )
    if ts is not None and wanted is not None:
        slack = _ROUNDING * (ts[-1] - ts[0])
        if wanted.min() < ts[0] - slack or wanted.max() > ts[-1] + slack:
            raise ValueError(
                f"The recording runs from t = {wanted.min():g} to {wanted.max():g}, but the "
                f"trajectory only from {ts[0]:g} to {ts[-1]:g}. Simulate for longer."
            )
    domain = trajectory.model.domain
    units = None if x is None else domain.locate(x)
    return _sample(getattr(trajectory, quantity)(), population, trajectory.ts, domain, t, units)


@lean_jit
def _sample(
    field: Float[Array, "saved populations points"],
    population: int,
    ts: Float[Array, " saved"],
    domain: AbstractDomain,
    t: Float[Array, " times"] | None,
    units: Float[Array, "dim positions"] | None,
) -> Prediction:
    values = field[:, population]
    if units is None:
        values = values.mean(axis=1, keepdims=True)
    else:
        values = jax.vmap(lambda row: domain.interpolate(domain.profile(row, ""), units))(values)
    if t is None:
        mean = jnp.trapezoid(values, axis=0)[None] / (len(ts) - 1)
        return Prediction(values=mean, errors=jnp.zeros_like(mean))
    share = (t - ts[0]) / (ts[-1] - ts[0])
    places = share * (len(ts) - 1)
    fine = interpolate(values, places, _SAMPLES)
    rough = interpolate(values, places, max(min(_SAMPLES, len(ts)) - 2, 1))
    is_inside = (share >= -_ROUNDING) & (share <= 1 + _ROUNDING)
    # The nearest sample alone stands in for the rough values of a very short trajectory.
    is_saved = abs(places - jnp.round(places)) < _ROUNDING
    return Prediction(
        values=fine * jnp.where(is_inside, 1.0, np.nan)[:, None],
        errors=jax.lax.stop_gradient(jnp.where(is_saved[:, None], 0.0, abs(fine - rough))),
    )
