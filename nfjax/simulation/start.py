"""Where a simulation starts: its grid, and the state that a user's start stands for."""

import abc
from collections.abc import Mapping

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._errors import require_x64
from .._tracing import concrete, known_values, outside_trace, with_values
from ..coupling.modes import rebase
from ..interface.field import AbstractField, require_model
from ..interface.first_grid import default_points
from ..interface.layout import check_points, layout
from ..interface.links import links_of
from ..interface.promises import check_model
from ..interface.states import (
    State,
    UserState,
    points_of,
    read_slow,
    read_state,
    regrid,
    slow_array,
    split_start,
    state_array,
    warn_of_variables,
)
from .memory import FieldState, slow_start, state_after, with_variables


class AbstractStart(eqx.Module):
    """A result that a simulation can start from, with its past."""

    model: eqx.AbstractVar[AbstractField]
    points: eqx.AbstractVar[int]

    @abc.abstractmethod
    def _resume(self, model: AbstractField, points: int, rows: int | None = None) -> FieldState:
        """The state to start `model` from, on a grid. That model can differ from the result's.

        Under a trace, a past that has to be sampled gets this many `rows`.
        """


# Whatever a simulation can start from.
Start = UserState | Mapping[str, UserState] | AbstractStart


def check_compatible(model: AbstractField, other: AbstractField) -> None:
    """Raise unless a result of the model `other` can be a start for `model`."""
    require_x64(other)

    def shape_of(one: AbstractField) -> str:
        return f"{one.n_populations} population(s) on a {type(one.domain).__name__}"

    if shape_of(model) != shape_of(other):
        raise ValueError(f"The model has {shape_of(model)}, but the start has {shape_of(other)}.")


def usual_points(model: AbstractField, uniform_start: bool = True) -> int:
    """`default_points`, even if the model's numbers are traced."""
    with outside_trace():
        return default_points(with_values(model), uniform_start)


def _points_of_start(model: AbstractField, start: object) -> int:
    """The grid that a user's start asks for, or 1 if it is only numbers.

    Arrays bring their own grid. Functions of x get the model's default, which is one point only if
    they turn out to be uniform.
    """
    z, slow = split_start(model, start)
    arrays = [slow_array(model, name, value) for name, value in slow.items() if not callable(value)]
    if not callable(z):
        arrays.append(state_array(model, z))
        warn_of_variables(model, z)
    points = max((points_of(model, array) for array in arrays), default=1)
    has_function = any(map(callable, [z, *slow.values()]))
    if points > 1 or not has_function:
        return points
    usual = usual_points(model, uniform_start=False)
    arrays = [read_state(model, z, usual), *read_slow(model, slow, usual).values()]
    known = [concrete(array) for array in arrays]
    is_uniform = all(array is not None and (array == array[..., :1]).all() for array in known)
    return usual_points(model, is_uniform)


def choose_points(
    model: AbstractField, start: Start, points: int | None, uniform_input: bool = True
) -> int:
    """The grid for a simulation: the one asked for, else the start's own, else the default."""
    require_model(model)
    known = known_values(model)
    if known is not None:
        with outside_trace():
            check_model(known, any_time=True)
            # This refuses a synapse whose times are impossible.
            links_of(known)
    if isinstance(start, AbstractStart):
        check_compatible(model, start.model)
    if points is None:
        points = (
            start.points if isinstance(start, AbstractStart) else _points_of_start(model, start)
        )
        points = usual_points(model, uniform_input) if points == 1 else points
    return check_points(model, points)


def still(
    model: AbstractField, z: State, slow: Mapping[str, Float[np.ndarray, " points"]], t: float = 0.0
) -> FieldState:
    """The state at time `t`, after a past in which `z` and the slow variables never changed."""
    state = state_after(model, z[None, None], slow_start(model, z, slow)[None, None], period=1.0)
    history = state.history
    if history is not None:
        history = history._replace(starts=history.starts + t)
    return state._replace(t=t, history=history)


def initial_state(
    model: AbstractField, start: Start, points: int, rows: int | None = None
) -> FieldState:
    """The state that any kind of start stands for, on a grid of `points` points a side."""
    if isinstance(start, AbstractStart):
        return start._resume(model, points, rows)
    z, variables = split_start(model, start)
    given = read_slow(model, variables, points)
    synapses = {name: given[name] for name in given if name not in model.slow_variables()}
    return with_variables(model, still(model, read_state(model, z, points), given), synapses)


def kicked_state(
    model: AbstractField, past: AbstractStart, present: Start, points: int, rows: int | None = None
) -> FieldState:
    """The state with the past of a result, and with the z and the variables of another start."""
    z, variables = split_start(model, present)
    state = initial_state(model, past, points, rows)._replace(z=read_state(model, z, points))
    return with_variables(model, state, read_slow(model, variables, points))


def move(model: AbstractField, state: FieldState, points: int) -> FieldState:
    """Move a state to another grid, with its filters and its history."""
    old_modes = layout(model, points_of(model, state.z)).modes
    new_modes = layout(model, points).modes
    history = state.history
    if history is not None:
        history = history._replace(ends=rebase(history.ends, old_modes, new_modes, -1))
    return FieldState(
        t=state.t,
        z=regrid(model, state.z, points),
        filters=rebase(state.filters, old_modes, new_modes, -1),
        history=history,
    )
