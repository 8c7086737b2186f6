"""Measured data, and their comparison with an orbit or a trajectory."""

import contextlib
import contextvars
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arguments import UserArray, as_vector, real_array, whole_number
from .._display import Summarised
from .._errors import AccuracyWarning, require_x64, suggestion, warn
from .._tracing import known_values, require_values
from ..interface.frame import rotates
from ..simulation.trajectory import Trajectory, require_one
from ..solutions.results import AbstractSolution, read_solution, unwrap
from . import transients
from .matching import Data, Match, best_match, predicted, residuals_at
from .misfit import doubt_about

_QUANTITIES = ("firing_rate", "voltage")
# Interpolating a trajectory may cost this share of sigma,
_SHARE_OF_SIGMA = 0.1
# or without a sigma this share of the data's range.
_SHARE_OF_RANGE = 1e-3


class _Default(float):
    """A default value, which can be told from the same number given by the user."""


_NO_SIGMA = _Default(1.0)


class Comparison(NamedTuple):
    """The residuals of a recording that has a sigma."""

    recording: "Recording"
    residuals: Float[np.ndarray, " data"]

    def doubt(self) -> str | None:
        """The text of a warning if they do not look like that noise."""
        fault = doubt_about(self.recording._in_order(self.residuals))
        if fault is None:
            return None
        return (
            f"The residuals of a Recording {fault}, so the standard errors do not hold. The model "
            "may be wrong, or the fit in a local minimum. If noise acts on the dynamics, and not "
            "only on the measurement, fit a spectrum or a covariance instead."
        )


_comparisons = contextvars.ContextVar[list[Comparison] | None]("comparisons", default=None)


@contextlib.contextmanager
def noting_comparisons() -> Iterator[list[Comparison]]:
    """Collect the residuals of the recordings, which a user's loss can hold anywhere inside it."""
    noted: list[Comparison] = []
    token = _comparisons.set(noted)
    try:
        yield noted
    finally:
        _comparisons.reset(token)


class Recording(Summarised, eqx.Module):
    """Measurements of one population, at your own times and positions.

    Where an orbit starts in its period is arbitrary, and often so is where it sits in space.
    Each comparison first shifts the orbit to where it matches best. A `Trajectory` is not shifted.

    Args:
        values: The data, with shape (times, positions). Leave out the axis of a `t` or an `x`
            that is not given. NaN, a mask or pandas' NA marks a missing value.
        t: The times, in the model's units, over any number of periods. Without them the data are
            averages over time, such as a profile of mean rates.
        x: The positions, with shape (positions,), or (2, positions) on a torus. Without them the
            data are averages over space.
        sigma: The standard deviation of the noise: a number, or an array that broadcasts to
            `values`. It divides the residuals, and `fit` warns if they do not look like it.
        quantity: "firing_rate" or "voltage".
        population: The index of the population that was measured.
        align: Which shifts are unknown: any of "t" and "x", such as `("t", "x")` or `()`. By
            default, time unless the model is forced, and space unless its parameters vary in x.
    """

    t: Float[Array, " times"] | None
    x: Float[Array, "..."] | None
    quantity: str = eqx.field(static=True)
    population: int = eqx.field(static=True)
    align: tuple[str, ...] | None = eqx.field(static=True)
    # The values that are not missing, their reciprocal sigmas and their flat indices.
    _data: Float[Array, " data"]
    _weights: Float[Array, " data"]
    _index: Int[Array, " data"]
    _has_sigma: bool = eqx.field(static=True)

    __repr__ = Summarised.__repr__

    def __init__(
        self,
        values: UserArray,
        *,
        t: UserArray | None = None,
        x: UserArray | None = None,
        sigma: UserArray = _NO_SIGMA,
        quantity: str = "firing_rate",
        population: int = 0,
        align: Sequence[str] | None = None,
    ):
        require_x64()
        require_values("Recording", (values, t, x, sigma), "Build it outside, and pass it in.")
        if quantity not in _QUANTITIES:
            raise ValueError(f"Unknown quantity {quantity!r}. {suggestion(quantity, _QUANTITIES)}")
        if align is not None and (isinstance(align, bool) or not set(align) <= {"t", "x"}):
            raise ValueError(f"align must be like ('t', 'x'), ('t',) or (); got {align!r}.")
        self.t = _coordinates("t", t, dimensions=(1,))
        self.x = _coordinates("x", x, dimensions=(1, 2))
        self.quantity = quantity
        self._has_sigma = sigma is not _NO_SIGMA
        self.population = whole_number("population", population, 0)
        self.align = None if align is None else tuple(align)

        values = np.asarray(real_array("The values of a Recording", values, gaps=True))
        sigma = np.asarray(real_array("sigma", sigma, gaps=True))
        if len(self._shape) == 1:
            values = as_vector(values)
            sigma = as_vector(sigma)
        index = _index_of_present(values, self._shape)
        noise = _noise_at(sigma, self._shape, index)
        self._data = jnp.asarray(values.ravel()[index])
        self._weights = jnp.asarray(1 / noise)
        self._index = jnp.asarray(index)

    def residuals(self, orbit: AbstractSolution | Trajectory) -> Float[Array, " data"]:
        """(prediction − value)/sigma for each value that is not missing: a loss for `fit`.

        Their derivative allows for the shifts following the parameters, so standard errors count
        the shifts as unknown.
        """
        if isinstance(orbit, Trajectory):
            residuals = self._measured.residuals(self._of_trajectory(orbit))
        else:
            residuals = residuals_at(self._measured, orbit, self._aligned(orbit))
        noted = _comparisons.get()
        if noted is not None and self._has_sigma:
            known = known_values((self, residuals))
            if known is not None:
                noted.append(Comparison(known[0], np.asarray(known[1])))
        return residuals

    def predict(self, orbit: AbstractSolution | Trajectory) -> Float[Array, "..."]:
        """What the aligned orbit gives, in the shape of the values, missing ones too."""
        if isinstance(orbit, Trajectory):
            return self._of_trajectory(orbit).reshape(self._shape)
        return predicted(self._measured, orbit, self._aligned(orbit)).reshape(self._shape)

    def shifts(self, orbit: AbstractSolution) -> dict[str, Float[Array, "..."]]:
        """The shifts "t" and "x": the value at (t, x) matches the orbit at (t + "t", x + "x")."""
        if isinstance(orbit, Trajectory):
            raise TypeError("A trajectory has its own clock and place, so it has no shifts.")
        shift = self._aligned(orbit).best.shift % 1
        domain = orbit.model.domain
        space = domain.positions(shift[1:, None])[..., 0] if domain.translations else 0.0  # pyright: ignore
        return {"t": shift[0] * unwrap(orbit).period, "x": jnp.asarray(space)}

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(axis.shape[-1] for axis in (self.t, self.x) if axis is not None)

    @property
    def _measured(self) -> Data:
        return Data(
            t=self.t,
            x=self.x,
            quantity=self.quantity,
            population=self.population,
            align=self.align,
            values=self._data,
            weights=self._weights,
            index=self._index,
        )

    def _check_population(self, populations: int) -> None:
        require_x64(self)
        if self.population >= populations:
            raise ValueError(
                f"The recording is of population {self.population}, but the model's are numbered "
                f"0 to {populations - 1}."
            )

    def _aligned(self, orbit: AbstractSolution) -> Match:
        """Check that the orbit can be compared with the data, and find its best shift."""
        read_solution(orbit, "A Recording")
        model = orbit.model
        self._check_population(model.n_populations)
        if rotates(model) and (self.t is not None or self.quantity != "firing_rate"):
            raise ValueError(
                "In a frame that turns, the instantaneous firing rate never repeats and the "
                "voltage has no meaning. Record mean firing rates, without `t`, or give `fit` a "
                "loss in `abs(orbit.z(t))` or `orbit.rotation`."
            )
        if self.x is not None:
            model.domain.locate(self.x)
        return best_match(self._measured, orbit)

    def _of_trajectory(self, trajectory: Trajectory) -> Float[Array, "times positions"]:
        """The prediction of a trajectory, with a warning if it was saved too coarsely for that."""
        require_one(trajectory, "A Recording")
        self._check_population(trajectory.model.n_populations)
        if self.align:
            raise ValueError(
                "A trajectory has its own clock and place, so it is not shifted. Leave out "
                "`align`, and fit the `start` of the stimulus instead."
            )
        values, errors = transients.predict(
            trajectory, self.quantity, self.population, self.t, self.x
        )
        known = known_values((errors, self._data, self._weights, self._index))
        if known is not None:
            errors, data, weights, index = map(np.asarray, known)
            of_data = _SHARE_OF_RANGE * (np.ptp(data) or abs(data).max())
            allowed = _SHARE_OF_SIGMA / weights if self._has_sigma else of_data
            if (errors.ravel()[index] > allowed).any():
                warn(
                    "The trajectory is saved too coarsely to be read at the recording's times. "
                    "Give `simulate` a smaller dt, or one that puts a saved time on each of them.",
                    AccuracyWarning,
                )
        return values

    def _in_order(self, residuals: Float[np.ndarray, " data"]) -> Float[np.ndarray, "times places"]:
        """The residuals as a table with NaN in its gaps, in order of time and of position."""
        times = np.zeros(1) if self.t is None else np.asarray(self.t)
        places = np.atleast_2d(0.0 if self.x is None else np.asarray(self.x))
        table = np.full((len(times), places.shape[1]), np.nan)
        table.flat[np.asarray(self._index)] = residuals
        return table[np.argsort(times, kind="stable")][:, np.lexsort(places[::-1])]

    def _summary(self) -> tuple[str, dict[str, str]]:
        rows = {"values": f"{self._data.size} of {self.quantity}, population {self.population}"}
        for name, axis in (("times", self.t), ("positions", self.x)):
            rows[name] = "averaged" if axis is None else str(axis.shape[-1])
        return "Recording", rows


def _index_of_present(values: np.ndarray, shape: tuple[int, ...]) -> Int[np.ndarray, " data"]:
    """Check the user's values, and return the flat indices of those that are not missing."""
    if values.shape != shape:
        raise ValueError(
            f"The values have shape {values.shape}, but t and x call for {shape}: times "
            "first, then positions, with no axis for either if it is not given."
        )
    index = np.flatnonzero(~np.isnan(values))
    if not index.size or np.isinf(values).any():
        raise ValueError("The values must be finite, or NaN where missing, and not all NaN.")
    return index


def _noise_at(
    sigma: np.ndarray, shape: tuple[int, ...], index: Int[np.ndarray, " data"]
) -> Float[np.ndarray, " data"]:
    """Check the user's `sigma`, and return it at these flat indices of the values."""
    try:
        noise = np.broadcast_to(sigma, shape).ravel()[index]
    except ValueError:
        raise ValueError(f"sigma must broadcast to the values' shape {shape}.") from None
    if not np.all((noise > 0) & np.isfinite(noise)):
        raise ValueError(
            "sigma must be positive and finite, and not masked, wherever there is a value."
        )
    return noise


def _coordinates(
    name: str, given: UserArray | None, dimensions: tuple[int, ...]
) -> Float[Array, "..."] | None:
    """Read the user's times or positions, as an array with one of these numbers of axes."""
    if given is None:
        return None
    values = np.asarray(real_array(name, given))
    # Two rows are the coordinates on a torus, even of one position.
    on_torus = 2 in dimensions and values.shape[:1] == (2,)
    if not on_torus:
        values = as_vector(values)
    if values.ndim not in dimensions or not np.isfinite(values).all():
        raise ValueError(f"{name} must be a list of finite numbers; got shape {values.shape}.")
    return jnp.asarray(values)
