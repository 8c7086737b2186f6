"""Laying an orbit over the data of a recording."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._compile import lean_jit
from .._interpolation import interpolate, periodic_error
from .._tracing import concrete, detach, known_values
from ..equations.symmetry import find_symmetries
from ..interface.field import forcing_period
from ..parameters.parts import Scalar
from ..solutions.results import AbstractSolution, unwrap
from .alignment import Alignment, Shift, candidates, correction, polish

# The coarse search for the best shift compares the data with the orbit on even cells. More cells
# resolve sharper peaks, and cost more. These are the cells along a side, by the domain's dimension.
_CELLS_PER_SIDE = {1: 128, 2: 32}
# In time there are two cells for each of the orbit's steps, within these limits.
_FEWEST_TIMES = 128
_MOST_TIMES = 2048
# Where only the time can shift, the orbit is read from its steps, through polynomials over this
# many of them. That is done if their error is below the next share of the orbit's range.
_NODES = 8
_SMOOTH = 1e-8

Table = Float[Array, "times positions"]
# The recorded quantity of an orbit at some times and positions, or its mean where one is `None`.
Reader = Callable[[ArrayLike | None, ArrayLike | None], Table]


class Data(NamedTuple):
    """What a `Recording` holds."""

    t: Float[Array, " times"] | None
    x: Float[Array, "..."] | None
    quantity: str
    population: int
    align: tuple[str, ...] | None
    # The values that are not missing, their reciprocal sigmas and their flat indices.
    values: Float[Array, " data"]
    weights: Float[Array, " data"]
    index: Int[Array, " data"]  # pyright: ignore[reportIncompatibleMethodOverride]

    @property
    def size(self) -> Scalar:
        """The norm of the weighted data."""
        return jnp.linalg.norm(self.values * self.weights)

    def residuals(self, prediction: Table) -> Float[Array, " data"]:
        return (prediction.ravel()[self.index] - self.values) * self.weights

    def of_population(self, values: Float[Array, "*times populations points"]) -> Table:
        """The recorded population's values, averaged over space if the data are."""
        values = values[..., self.population, :]
        return jnp.atleast_2d(values.mean(axis=-1, keepdims=True) if self.x is None else values)


class Match(NamedTuple):
    best: Alignment
    # Whether the orbit is read from its steps, which is far faster than at each time.
    by_steps: bool


class _Cells(NamedTuple):
    """An orbit's prediction on the cells of the coarse search, and where the data lie on them."""

    field: Float[Array, "times *space"]
    # For each axis of the field, the fraction of it at which each datum lies.
    places: Float[Array, "axes data"]


def _exact(data: Data, orbit: AbstractSolution, at_rest: bool = True) -> Reader:
    """Read the orbit at positions that are `at_rest` as those of the data are, or in its frame."""
    quantity = "voltage" if data.quantity == "voltage" else "firing_rate"
    return lambda t, x: data.of_population(orbit._field(quantity, t, x, at_rest))


def _by_steps(data: Data, orbit: AbstractSolution) -> tuple[Reader, Bool[Array, ""]]:
    """Read the orbit at the data's positions from its steps, and say if those are smooth enough."""
    solution = unwrap(orbit)
    where = None if data.x is None else orbit.model.domain.locate(data.x)
    quantity = "voltage" if data.quantity == "voltage" else "firing_rate"
    table = data.of_population(solution.evaluate(quantity, "nodes", where))

    def read(t: ArrayLike | None, x: ArrayLike | None) -> Table:
        places = jnp.asarray(t) / solution.period * len(table)
        return interpolate(table, places, _NODES, periodic=True)

    return read, periodic_error(table, _NODES) <= _SMOOTH * jnp.ptp(table, axis=0).max()


def _travelled(orbit: AbstractSolution, t: Float[Array, " times"]) -> Float[Array, "... times"]:
    """How far the orbit's frame has moved at these times, as positions."""
    return orbit.velocity[..., None] * t


def _shifted(data: Data, orbit: AbstractSolution, read: Reader, shift: Shift) -> Table:
    domain = orbit.model.domain
    t = data.t
    if t is not None:
        t = t + shift[0] * unwrap(orbit).period
    x = data.x
    if x is not None and domain.translations:
        x = x + domain.positions(shift[1:, None])
        if t is not None:
            # A later start finds a drifting orbit further on, and that is no part of the shift.
            x = x + _travelled(orbit, shift[:1] * unwrap(orbit).period)
    return read(t, x)


@lean_jit
def predicted(data: Data, orbit: AbstractSolution, match: Match) -> Table:
    """What the orbit gives at the data's times and positions, after the best shift."""
    read = _by_steps(data, orbit)[0] if match.by_steps else _exact(data, orbit)
    return _shifted(data, orbit, read, match.best.shift)


@lean_jit
def residuals_at(data: Data, orbit: AbstractSolution, match: Match) -> Float[Array, " data"]:
    residuals = data.residuals(predicted(data, orbit, match))
    slopes = match.best.slopes
    # At the best shift this adds nothing to the value, only to the derivative.
    return residuals + slopes @ correction(residuals, slopes, data.size)


def best_match(data: Data, orbit: AbstractSolution) -> Match:
    """The shift at which the orbit matches best. It has no derivative."""
    orbit = known_values(orbit) or detach(orbit)
    moves_in_space = data.x is not None and orbit.model.domain.translations
    if data.t is None or moves_in_space or not unwrap(orbit).periodic:
        return Match(_search_exactly(data, orbit), by_steps=False)
    found, is_smooth = _search_by_steps(data, orbit)
    known = concrete(is_smooth)
    if known is None:
        found = jax.lax.cond(is_smooth, lambda: found, lambda: _search_exactly(data, orbit))
        return Match(found, by_steps=False)
    return Match(found if known else _search_exactly(data, orbit), by_steps=bool(known))


@lean_jit
def _search_exactly(data: Data, orbit: AbstractSolution) -> Alignment:
    return _search(data, orbit, _exact(data, orbit))


@lean_jit
def _search_by_steps(data: Data, orbit: AbstractSolution) -> tuple[Alignment, Bool[Array, ""]]:
    read, is_smooth = _by_steps(data, orbit)
    return _search(data, orbit, read), is_smooth


def _search(data: Data, orbit: AbstractSolution, read: Reader) -> Alignment:
    """Try every shift by whole cells, and polish the best few."""
    free = _free_shifts(data, orbit)
    cells = _on_cells(data, orbit, read)
    # A forced orbit that spans several periods of the forcing may have begun in any of them.
    cycles = 1
    if forcing_period(orbit.model) is not None and data.align is None:
        cycles = unwrap(orbit).cycles
    allowed = _allowed_shifts(cells.field.shape, free, cycles)
    starts = candidates(cells.field, cells.places, data.values, data.weights, allowed)
    # A shift in time that is not free goes from its cell to the exact start of a cycle.
    in_time = jnp.where(free[0], starts[:, 0], jnp.round(starts[:, 0] * cycles) / cycles)
    # A domain with no translations has an axis of cells, but no shift along it.
    starts = starts.at[:, 0].set(in_time)[:, : len(free)]

    def residuals(shift: Shift) -> Float[Array, " data"]:
        return data.residuals(_shifted(data, orbit, read, shift))

    return polish(residuals, starts, free, data.size)


def _on_cells(data: Data, orbit: AbstractSolution, read: Reader) -> _Cells:
    """Evaluate the orbit for the coarse search. An axis that is averaged has one cell."""
    domain = orbit.model.domain
    period = unwrap(orbit).period
    steps = unwrap(orbit).resolution.steps
    positions = 1 if data.x is None else data.x.shape[-1]
    row, column = jnp.divmod(data.index, positions)

    t = None
    if data.t is not None and steps:
        times = int(np.clip(2 * steps, _FEWEST_TIMES, _MOST_TIMES))
        t = np.arange(times) / times * period
    places = [0.0 * row if data.t is None else data.t[row] / period]

    if data.x is not None and domain.translations:
        side = _CELLS_PER_SIDE[domain.dim]
        x = domain.grid(side)
        in_space = (side,) * domain.dim
        in_frame = domain.locate(data.x)[:, column]
        if data.t is not None:
            in_frame -= domain.locate(_travelled(orbit, data.t))[:, row]
        places += list(in_frame)
    else:
        # These positions cannot shift, so each is a cell of its own.
        x = data.x
        in_space = (positions,) + (1,) * max(domain.translations - 1, 0)
        places += [column / positions] * len(in_space)
    # The cells move with the frame, in which the orbit is periodic.
    read = _exact(data, orbit, at_rest=False) if unwrap(orbit).moves else read
    field = read(t, x).reshape(-1, *in_space)
    return _Cells(field=field, places=jnp.stack(places))


def _free_shifts(data: Data, orbit: AbstractSolution) -> Bool[Array, " shifts"]:
    """The parts of the shift that are unknown, and that can change the prediction."""
    periodic = unwrap(orbit).periodic
    sides = orbit.model.domain.translations
    matters = np.array([periodic and data.t is not None] + [data.x is not None] * sides)
    if data.align is None:
        symmetries = find_symmetries(orbit.model, periodic)
        return jnp.append(symmetries.in_time, symmetries.in_space) & matters
    requested = np.array(["t" in data.align] + ["x" in data.align] * sides)
    return jnp.asarray(requested & matters)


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
