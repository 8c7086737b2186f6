"""Measured data, and their comparison with an orbit."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._arguments import UserArray, as_vector, real_array, whole_number
from .._display import Summarised
from .._errors import require_x64, suggestion
from .._tracing import detach, require_values
from ..equations.symmetry import find_symmetries
from ..interface.field import forcing_period
from ..interface.frame import rotates
from ..parameters.parts import Scalar
from ..solutions.results import AbstractSolution, read_solution, unwrap
from .alignment import Alignment, Shift, candidates, correction, polish

_QUANTITIES = ("firing_rate", "voltage")
# The coarse search for the best shift compares the data with the orbit on even cells. More cells
# resolve sharper peaks, and cost more. These are the cells along a side, by the domain's dimension.
_CELLS_PER_SIDE = {1: 128, 2: 32}
# In time there are two cells for each of the orbit's steps, within these limits.
_FEWEST_TIMES = 128
_MOST_TIMES = 2048


class _Cells(NamedTuple):
    """An orbit's prediction on the cells of the coarse search, and where the data lie on them."""

    field: Float[Array, "times *space"]
    # For each axis of the field, the fraction of it at which each datum lies.
    places: Float[Array, "axes data"]


class Recording(Summarised, eqx.Module):
    """Measurements of one population, at your own times and positions.

    Where an orbit starts in its period is arbitrary, and often so is where it sits in space.
    Each comparison first shifts the orbit to where it matches best.

    Args:
        values: The data, with shape (times, positions). Leave out the axis of a `t` or an `x`
            that is not given. NaN, a mask or pandas' NA marks a missing value.
        t: The times, in the model's units, over any number of periods. Without them the data are
            averages over time, such as a profile of mean rates.
        x: The positions, with shape (positions,), or (2, positions) on a torus. Without them the
            data are averages over space.
        sigma: The standard deviation of the noise: a number, or an array that broadcasts to
            `values`. It divides the residuals.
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

    __repr__ = Summarised.__repr__

    def __init__(
        self,
        values: UserArray,
        *,
        t: UserArray | None = None,
        x: UserArray | None = None,
        sigma: UserArray = 1.0,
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

    def residuals(self, orbit: AbstractSolution) -> Float[Array, " data"]:
        """(prediction − value)/sigma for each value that is not missing: a loss for `fit`.

        Their derivative allows for the shifts following the parameters, so standard errors count
        the shifts as unknown.
        """
        shift, slopes = self._aligned(orbit)
        residuals = self._residuals(orbit, shift)
        # At the best shift this adds nothing to the value, only to the derivative.
        return residuals + slopes @ correction(residuals, slopes, self._size)

    def predict(self, orbit: AbstractSolution) -> Float[Array, "..."]:
        """What the aligned orbit gives, in the shape of the values, missing ones too."""
        return self._predict(orbit, self._aligned(orbit).shift).reshape(self._shape)

    def shifts(self, orbit: AbstractSolution) -> dict[str, Float[Array, "..."]]:
        """The shifts "t" and "x": the value at (t, x) matches the orbit at (t + "t", x + "x")."""
        shift = self._aligned(orbit).shift % 1
        domain = orbit.model.domain
        space = domain.positions(shift[1:, None])[..., 0] if domain.translations else 0.0  # pyright: ignore
        return {"t": shift[0] * unwrap(orbit).period, "x": jnp.asarray(space)}

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(axis.shape[-1] for axis in (self.t, self.x) if axis is not None)

    @property
    def _size(self) -> Scalar:
        """The norm of the weighted data."""
        return jnp.linalg.norm(self._data * self._weights)

    def _aligned(self, orbit: AbstractSolution) -> Alignment:
        """Check that the orbit can be compared with the data, and find its best shift."""
        read_solution(orbit, "A Recording")
        require_x64(self)
        model = orbit.model
        if self.population >= model.n_populations:
            raise ValueError(
                f"The recording is of population {self.population}, but the model's are numbered "
                f"0 to {model.n_populations - 1}."
            )
        if rotates(model) and (self.t is not None or self.quantity != "firing_rate"):
            raise ValueError(
                "In a frame that turns, the instantaneous firing rate never repeats and the "
                "voltage has no meaning. Record mean firing rates, without `t`, or give `fit` a "
                "loss in `abs(orbit.z(t))` or `orbit.rotation`."
            )
        if self.x is not None:
            model.domain.locate(self.x)
        return self._search(detach(orbit))

    @eqx.filter_jit
    def _search(self, orbit: AbstractSolution) -> Alignment:
        """Try every shift by whole cells, and polish the best few."""
        free = self._free_shifts(orbit)
        cells = self._on_cells(orbit)
        # A forced orbit that spans several periods of the forcing may have begun in any of them.
        cycles = 1
        if forcing_period(orbit.model) is not None and self.align is None:
            cycles = unwrap(orbit).cycles
        allowed = _allowed_shifts(cells.field.shape, free, cycles)
        starts = candidates(cells.field, cells.places, self._data, self._weights, allowed)
        # A shift in time that is not free goes from its cell to the exact start of a cycle.
        in_time = jnp.where(free[0], starts[:, 0], jnp.round(starts[:, 0] * cycles) / cycles)
        # A domain with no translations has an axis of cells, but no shift along it.
        starts = starts.at[:, 0].set(in_time)[:, : len(free)]
        return polish(lambda shift: self._residuals(orbit, shift), starts, free, self._size)

    def _on_cells(self, orbit: AbstractSolution) -> _Cells:
        """Evaluate the orbit for the coarse search. An axis that is averaged has one cell."""
        domain = orbit.model.domain
        period = unwrap(orbit).period
        steps = unwrap(orbit).resolution.steps
        positions = 1 if self.x is None else self.x.shape[-1]
        row, column = jnp.divmod(self._index, positions)

        t = None
        if self.t is not None and steps:
            times = int(np.clip(2 * steps, _FEWEST_TIMES, _MOST_TIMES))
            t = np.arange(times) / times * period
        places = [0.0 * row if self.t is None else self.t[row] / period]

        if self.x is not None and domain.translations:
            side = _CELLS_PER_SIDE[domain.dim]
            x = domain.grid(side)
            in_space = (side,) * domain.dim
            places += list(domain.locate(self.x)[:, column])
        else:
            # These positions cannot shift, so each is a cell of its own.
            x = self.x
            in_space = (positions,) + (1,) * max(domain.translations - 1, 0)
            places += [column / positions] * len(in_space)
        field = self._field(orbit, t, x).reshape(-1, *in_space)
        return _Cells(field=field, places=jnp.stack(places))

    def _field(
        self, orbit: AbstractSolution, t: ArrayLike | None, x: ArrayLike | None
    ) -> Float[Array, "times positions"]:
        """The recorded quantity of the orbit, averaged over time or space where that is `None`."""
        values = getattr(orbit, self.quantity)(t, x=x)[..., self.population, :]
        return jnp.atleast_2d(values.mean(axis=-1, keepdims=True) if x is None else values)

    def _predict(self, orbit: AbstractSolution, shift: Shift) -> Float[Array, "times positions"]:
        domain = orbit.model.domain
        t = self.t
        if t is not None:
            t = t + shift[0] * unwrap(orbit).period
        x = self.x
        if x is not None and domain.translations:
            x = x + domain.positions(shift[1:, None])
        return self._field(orbit, t, x)

    def _residuals(self, orbit: AbstractSolution, shift: Shift) -> Float[Array, " data"]:
        return (self._predict(orbit, shift).ravel()[self._index] - self._data) * self._weights

    def _free_shifts(self, orbit: AbstractSolution) -> Bool[Array, " shifts"]:
        """The parts of the shift that are unknown, and that can change the prediction."""
        periodic = unwrap(orbit).periodic
        sides = orbit.model.domain.translations
        matters = np.array([periodic and self.t is not None] + [self.x is not None] * sides)
        if self.align is None:
            symmetries = find_symmetries(orbit.model, periodic)
            return jnp.append(symmetries.in_time, symmetries.in_space) & matters
        requested = np.array(["t" in self.align] + ["x" in self.align] * sides)
        return jnp.asarray(requested & matters)

    def _summary(self) -> tuple[str, dict[str, str]]:
        rows = {"values": f"{self._data.size} of {self.quantity}, population {self.population}"}
        for name, axis in (("times", self.t), ("positions", self.x)):
            rows[name] = "averaged" if axis is None else str(axis.shape[-1])
        return "Recording", rows


def _allowed_shifts(
    shape: tuple[int, ...], free: Bool[Array, " shifts"], cycles: Scalar | int
) -> Bool[Array, "*cells"]:
    """Which shifts by whole cells to consider.

    Along a free axis that is all of them. Otherwise it is none but zero in space, and in time
    those within half a cell of the start of one of the `cycles`.
    """
    index = np.indices(shape, sparse=True)
    in_cycles = index[0] * cycles / shape[0]
    half_a_cell = cycles / (2 * shape[0])
    allowed = free[0] | (jnp.abs(in_cycles - jnp.round(in_cycles)) <= half_a_cell)
    for axis in range(1, len(shape)):
        is_free = free[axis] if axis < len(free) else False
        allowed = allowed & ((index[axis] == 0) | is_free)
    return allowed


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
