"""Reading the initial states that users give."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping

import numpy as np
from jaxtyping import Complex, Float, Inexact

from .._arguments import Misread, UserArray, as_vector, read_array, real_array
from .._errors import suggestion
from .._tracing import concrete, is_traced, namespace
from ..coupling.connection import Connection, by_speed, synapse_of
from ..parameters.trees import children
from .field import AbstractField
from .first_grid import default_points
from .layout import layout

State = Complex[np.ndarray, "populations points"]
# A number, an array or a function of x.
UserState = UserArray | Callable[[np.ndarray], UserArray]

# A start on the unit circle can lie this far outside it by rounding.
_ROUNDING = 1e-12


def state_array(model: AbstractField, value: object, name: str = "start") -> State:
    """`value` with shape (populations, points), where points is 1 if it is uniform in space."""
    populations = model.n_populations
    dim = model.domain.dim
    xp = namespace(value)
    try:
        # A list with an entry for each population can mix numbers and arrays.
        if isinstance(value, list | tuple) and len(value) == populations:
            value = xp.broadcast_arrays(*(read_array(f"The {name}", row) for row in value))
        array = xp.asarray(read_array(f"The {name}", value), complex)
    except Misread:
        raise
    except (TypeError, ValueError):
        raise TypeError(
            f"The {name} must be a number, an array or a function of x; got {value!r:.80}."
        ) from None
    # A column holds a value for each point, unless it has one for each population.
    array = as_vector(array) if array.shape[1:] == (1,) else array
    shape = array.shape
    # On a torus, two equal last axes are the grid, unless the rows could be the populations.
    is_square = array.ndim > 1 and shape[-1] == shape[-2]
    if dim == 2 and is_square and shape != (populations, populations):
        array = array.reshape(*shape[:-2], -1)
    array = array[:, None] if shape == (populations,) else xp.atleast_2d(array)
    side = round(array.shape[-1] ** (1 / dim))
    fits = array.ndim == 2 and len(array) in (1, populations) and side**dim == array.shape[-1]
    if not fits or not array.size:
        raise ValueError(
            f"The {name} has shape {shape}, but the model has {populations} population(s) on a "
            f"{type(model.domain).__name__}. Give one number, or an array of shape (points,) or "
            f"({populations}, points)."
        )
    _require_finite(f"The {name}", array)
    return xp.broadcast_to(array, (populations, array.shape[-1]))


def _require_finite(label: str, array: np.ndarray) -> None:
    known = concrete(array)
    if known is not None and not np.isfinite(known).all():
        raise ValueError(f"{label} must be finite, but it holds NaN or infinity.")


def _advice_on_variables(model: AbstractField) -> str:
    if callable(getattr(model, "state", None)):
        return " To start from a rate r and a voltage v, pass `model.state(r, v)`."
    return ""


def warn_of_variables(model: AbstractField, start: object) -> None:
    """Warn if a start that sets the grid looks like a list of real variables, such as (r, v)."""
    z = state_array(model, start)
    if is_traced((model, z)):
        return
    points = z.shape[-1]
    is_uniform = (z == z[:, :1]).all()
    if not model.domain.translations or np.imag(z).any() or is_uniform:
        return
    # A neural mass has two real variables a population, and one for each stage of a filter.
    variables = 2 * model.n_populations + layout(model).stages
    if points > variables or (points > 2 and default_points(model) > 1):
        return
    warnings.warn(
        f"The start is read as the values of z on a grid of {points} points, and not as {points} "
        f"variables: z is one complex number for each population.{_advice_on_variables(model)} "
        f"If you do mean that grid, pass points={points_of(model, z)}.",
        stacklevel=_caller_level(),
    )


def _caller_level() -> int:
    """The `stacklevel` at which a warning from the calling function points outside nfjax."""
    frame = inspect.currentframe()
    level = 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("nfjax."):
        frame = frame.f_back
        level += 1
    return level


def split_start(model: AbstractField, start: object) -> tuple[object, dict[str, object]]:
    """The z of a start, and the slow variables and synapses that it sets."""
    if not isinstance(start, Mapping):
        return start, {}
    names = ["z", *model.slow_variables()]
    if not start.keys() <= set(names):
        names += synapse_stages(model)
    for name in start:
        if name not in names:
            raise ValueError(f"The start has no part {name!r}. {suggestion(str(name), names)}")
    if "z" not in start:
        raise ValueError("A start that is a dict needs the order parameter too, as 'z'.")
    return start["z"], {name: value for name, value in start.items() if name != "z"}


def synapse_stages(model: AbstractField) -> dict[str, list[tuple[int, Connection]]]:
    """The filters that a start can set: for each name, their rows and their connections.

    A synapse is named by its connection, as "connections.0.synapse", or by its path in the model.
    With a number added, the name is that of one stage.
    """
    stages = {}
    row = 0
    for number, declared in enumerate(model.coupling()):
        names = {f"connections.{number}.synapse"}
        if not hasattr(model, "connections"):
            names.update(_paths_to(declared.synapse, model))
        for connection in by_speed(declared):
            count = len(synapse_of(connection).stages)
            for stage in range(count):
                of_stage = [f"{name}.{stage}" for name in sorted(names) if count > 1]
                for name in [*sorted(names), *of_stage]:
                    stages.setdefault(name, []).append((row + stage, connection))
            row += count
    return stages


def _paths_to(wanted: object, node: object, prefix: str = "") -> Iterator[str]:
    """Each dotted path at which `node` holds this very object."""
    for name, child in children(node).items():
        if child is wanted:
            yield prefix + name
        else:
            yield from _paths_to(wanted, child, f"{prefix}{name}.")


def slow_array(model: AbstractField, name: str, value: object) -> Float[np.ndarray, " points"]:
    """The start of a slow variable or a synapse, with one point if it is uniform in space."""
    label = f"The start of {name!r}"
    dim = model.domain.dim
    array = namespace(value).asarray(as_vector(real_array(label, value)))
    side = round(array.size ** (1 / dim))
    if array.shape not in ((), (side**dim,), (side,) * dim) or not array.size:
        raise ValueError(
            f"{label} must be a number or one for each point; got shape {array.shape}."
        )
    _require_finite(label, array)
    return array.ravel()


def read_slow(
    model: AbstractField, given: Mapping[str, object], points: int
) -> dict[str, Float[np.ndarray, " points"]]:
    """Starts of slow variables and synapses, on `points` points a side."""
    count = points**model.domain.dim
    read = {}
    for name, value in given.items():
        values = value(model.domain.grid(points)) if callable(value) else value
        array = slow_array(model, name, values)
        if len(array) not in (1, count):
            raise ValueError(
                f"The start of {name!r} has {len(array)} points, but the grid has {count}."
            )
        read[name] = namespace(array).broadcast_to(array, count)
    return read


def slow_row(model: AbstractField, name: str) -> int:
    """Where a slow variable stands among the drives, counted from the end."""
    names = list(model.slow_variables())
    if name not in names:
        hint = suggestion(str(name), names) if names else "It has none."
        raise ValueError(f"{type(model).__name__} has no slow variable {name!r}. {hint}")
    return names.index(name) - len(names)


def points_of(model: AbstractField, z: Inexact[np.ndarray, "... points"]) -> int:
    """The number of points a side of the grid that the last axis of `z` runs over."""
    return round(z.shape[-1] ** (1 / model.domain.dim))


def read_state(model: AbstractField, start: object, points: int) -> State:
    """A start inside the unit disc, on `points` points a side."""
    z = state_array(model, start(model.domain.grid(points)) if callable(start) else start)
    count = points**model.domain.dim
    if z.shape[-1] not in (1, count):
        raise ValueError(
            f"The start has shape {z.shape}, with {z.shape[-1]} points, but the grid has {count}."
        )
    known = concrete(z)
    largest = 0.0 if known is None else np.abs(known).max()
    if largest > 1 + _ROUNDING:
        raise ValueError(
            f"The start must lie in the unit disc, but it reaches |z| = {largest:.4g}. z is the "
            f"mean of exp(iθ) over the neurons at a point.{_advice_on_variables(model)}"
        )
    xp = namespace(z)
    return xp.array(xp.broadcast_to(z, (len(z), count)))


def regrid(model: AbstractField, z: State, points: int) -> State:
    """`z` on another grid, by linear interpolation, which stays inside the disc."""
    old = points_of(model, z)
    dim = model.domain.dim
    cell, weight = np.divmod(np.arange(points) * old / points, 1)
    cell = cell.astype(int)
    z = z.reshape(len(z), *(old,) * dim)
    # Each pass interpolates along the last axis, and then moves it to the front of the grid's axes.
    for _ in range(dim):
        between = (1 - weight) * z[..., cell] + weight * z[..., (cell + 1) % old]
        z = namespace(z).moveaxis(between, -1, 1)
    return z.reshape(len(z), -1)
