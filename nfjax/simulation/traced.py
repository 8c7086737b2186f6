"""A simulation under `jit`, `vmap` or `grad`, where all sizes must be chosen in advance."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._compile import lean_jit
from .._errors import ConvergenceError
from .._tracing import detach, known_values, outside_trace
from ..coupling.connection import synapse_of
from ..coupling.spread import Taps
from ..interface.field import AbstractField
from ..interface.forcing import forcings_of
from ..interface.inputs import finest_detail, with_edges_apart
from ..interface.layout import layout, own_connections
from ..interface.scales import fastest_filter, rate_of
from ..interface.states import points_of
from ..parameters.parts import Scalar
from ..parameters.ranges import admissible
from .history import check_history
from .memory import FieldState, longest_lag
from .run import LONGEST_PANEL, PANEL_STEPS, PATIENCE, check_outcome, outside_disc
from .stepper import SAME_TIME, STEPS_AT_ONCE, Advanced, Clock, Ending, advance
from .trajectory import Trajectory

# By default a derivative can follow this many steps, and this many more for each saved time.
_USUAL_STEPS = 2**18
_STEPS_A_SAMPLE = 16
# By default a history holds about this many outputs × modes × steps, within the next two limits.
_USUAL_HISTORY = 2**18
_MOST_DELAY_STEPS = 2048
_FEWEST_DELAY_STEPS = 512
# Steps are chosen by the error of the field, and not by that of its derivative. Near rest they
# would grow too long for the derivative, so they are kept below this share of the time scale.
LONGEST_STEP = 0.25
# Edges are moved apart by multiples of this many times the margin that tells two times apart.
_MARGINS_APART = 4


class Limits(NamedTuple):
    """The sizes that a user can set. Each is `None` by default."""

    step: float | None
    max_steps: int | None
    delay_steps: int | None


def usual_steps(samples: int) -> int:
    return max(_USUAL_STEPS, _STEPS_A_SAMPLE * samples)


def usual_delay_steps(model: AbstractField, points: int) -> int:
    sizes = layout(model, points)
    affordable = _USUAL_HISTORY // max(sizes.sources * sizes.size, 1)
    return int(np.clip(affordable, _FEWEST_DELAY_STEPS, _MOST_DELAY_STEPS))


@lean_jit
def traced_taps(model: AbstractField, points: int, panels: int) -> dict[int, Taps]:
    """The taps of each connection that conducts, by its number, as functions of the model."""
    modes = layout(model, points).modes
    taps = {}
    for number, connection in enumerate(own_connections(model)):
        if connection.kernel.conducts:
            lags, even, odd = connection.kernel.taps(model.domain, modes, panels)
            offset = synapse_of(connection).lag
            taps[number] = Taps(
                lags=lags if offset is None else lags + offset,
                even=connection.weight * even,
                odd=None if odd is None else connection.weight * odd,
            )
    return taps


def or_nan(trajectory: Trajectory, is_right: Bool[Array, ""]) -> Trajectory:
    """The trajectory, or if it is not right, one whose values and derivatives are all NaN."""
    factor = jnp.where(is_right, 1.0, np.nan)
    final = trajectory._final
    return Trajectory(
        model=trajectory.model,
        ts=trajectory.ts,
        z=factor * trajectory.z,
        points=trajectory.points,
        _drive_modes=factor * trajectory._drive_modes,
        _final=final._replace(z=factor * final.z),
    )


def reaches_back(state: FieldState, reach: Scalar) -> Bool[Array, ""] | bool:
    """Whether the past of a start is as long as the delays."""
    return state.history is None or state.history.starts[0] <= state.t - reach


@lean_jit
def _integrate(
    model: AbstractField,
    start: FieldState,
    taps: Mapping[int, Taps],
    spacing: Scalar,
    samples: int,
    tol: float,
    limits: Limits,
) -> tuple[Advanced, Bool[Array, ""]]:
    """The run, and whether its result is right. None of the `limits` is `None` here."""
    step, max_steps, delay_steps = limits
    assert step is not None and max_steps is not None and delay_steps is not None
    points = points_of(model, start.z)
    fixed = detach(model)
    time_scale = 1 / rate_of(fixed, points)
    detail = finest_detail(forcings_of(fixed))
    steps = [step, LONGEST_STEP * time_scale, fastest_filter(fixed), detail]
    longest_step = jnp.array(steps).min()
    reach = longest_lag(fixed)
    clock = Clock(
        spacing=spacing,
        origin=start.t,
        first_step=longest_step,
        longest_step=longest_step,
        reach=reach,
        patience=PATIENCE * time_scale,
        tol=tol,
    )
    is_valid = admissible(fixed, for_orbits=False) & reaches_back(start, reach)
    is_valid &= (spacing > 0) & (longest_step > 0)
    if start.history is not None:
        rows = len(start.history.starts) + delay_steps + 2 * STEPS_AT_ONCE
        start = start._replace(history=start.history.padded(rows))
    end = jax.lax.stop_gradient(start.t + samples * spacing)
    apart = with_edges_apart(model, _MARGINS_APART * SAME_TIME * end)
    # A member of a batch that is not valid could keep the others waiting for ever.
    count = jnp.where(is_valid, samples, 0)
    done = advance(apart, points, start, taps, jnp.array(clock), count, samples, max_steps)
    if model.domain.translations and taps:
        is_coarse = reach / _panels(delay_steps) > LONGEST_PANEL * time_scale
        done = done._replace(ending=jnp.where(is_coarse, Ending.HISTORY_FULL.value, done.ending))
    in_disc = ~outside_disc(done.saved.z, tol).any()
    return done, is_valid & in_disc & (done.ending == Ending.FINISHED.value)


def _panels(delay_steps: int) -> int:
    return math.ceil(delay_steps / PANEL_STEPS)


def simulate_traced(
    model: AbstractField,
    start: FieldState,
    t1: Scalar | float,
    samples: int,
    tol: float,
    limits: Limits,
) -> Trajectory:
    """Simulate in one call of the solver. If that fails, the trajectory is NaN.

    Under `grad` alone the outcome is known. A size that was too small is then raised, unless the
    user has set it, and any other failure is an error.
    """
    points = points_of(model, start.z)
    spacing = jnp.asarray((t1 - start.t) / samples)
    max_steps = limits.max_steps or usual_steps(samples)
    delay_steps = limits.delay_steps or usual_delay_steps(model, points)
    timed = start._replace(t=jnp.asarray(start.t, float))
    while True:
        if start.history is not None:
            check_history(delay_steps, start.history.signals)
        taps = traced_taps(model, points, _panels(delay_steps))
        sizes = Limits(step=limits.step or np.inf, max_steps=max_steps, delay_steps=delay_steps)
        done, is_right = _integrate(model, timed, taps, spacing, samples, tol, sizes)
        known = known_values((done, start.t, spacing))
        if known is None:
            break
        outcome, t0, known_spacing = known
        if outcome.ending == Ending.HISTORY_FULL and limits.delay_steps is None:
            delay_steps *= 4
        elif outcome.ending == Ending.OUT_OF_STEPS and limits.max_steps is None:
            max_steps *= 64
        else:
            with outside_trace():
                check_outcome(model, float(t0), float(known_spacing), outcome, tol)
                _check_limits(Ending(int(outcome.ending)))
            break
    trajectory = Trajectory(
        model=model,
        ts=start.t + spacing * np.arange(samples + 1),
        z=done.saved.z[: samples + 1],
        points=points,
        _drive_modes=done.saved.drive[: samples + 1],
        _final=done.final._replace(t=t1),
    )
    return or_nan(trajectory, is_right)


def _check_limits(ending: Ending) -> None:
    if ending == Ending.HISTORY_FULL:
        raise ConvergenceError("The longest delay spans more steps than `delay_steps`. Raise that.")
    if ending == Ending.OUT_OF_STEPS:
        raise ConvergenceError("The simulation takes more steps than `max_steps`. Raise that.")
