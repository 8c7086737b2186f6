"""What synapses remember: the state of their filters, and the recent past of the outputs."""

import math
from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .._compile import lean_jit
from .._fourier import fit, host_sample, time_basis, time_table
from .._tracing import detach, is_traced, namespace
from ..coupling.angles import as_rows, by_angle
from ..coupling.connection import synapse_of
from ..coupling.modes import Modes, mode_angles, quarter_wave, translated
from ..interface.field import AbstractField
from ..interface.frame import AT_REST, Frame, in_frame, output_pairs
from ..interface.layout import drift_of, grid_transform, layout, own_connections, own_coupling
from ..interface.sites import Sites
from ..interface.slow import slow_at_rest, still_drive
from ..interface.states import State, points_of, slow_row, synapse_stages
from ..parameters.parts import Scalar
from .history import History, check_history

# A periodic past gets this many cubics for each of its samples. That keeps the error of
# interpolation below that of the samples.
_CUBICS_PER_SAMPLE = 4
# The most radians by which the frame turns a signal within one cubic. The error is about turn⁴/384.
_TURN = 0.02
# Under a trace, the cubics of a periodic past must follow it to this share of the largest output,
_PAST_TOL = 1e-6
# and they cover at least this share of the period.
_SHORTEST = 1e-3


Outputs = TypeVar("Outputs", np.ndarray, Array)


class FieldState(NamedTuple):
    """All that is needed to carry on in time. Under a trace its numbers are JAX's."""

    t: float
    z: Complex[np.ndarray, "populations points"]
    # One row for each stage of each connection's filter, in order. The slow variables are last.
    filters: Float[np.ndarray, "stages modes"]
    # The past of the outputs, if the model has a delay.
    history: History | None


def slow_values(model: AbstractField, state: FieldState) -> dict[str, Float[np.ndarray, " points"]]:
    """The slow variables on the state's grid."""
    names = model.slow_variables()
    if not names:
        return {}
    modes = jnp.asarray(state.filters[-len(names) :])
    values = on_grid(model, modes, points_of(model, state.z))
    return dict(zip(names, namespace(values).asarray(values), strict=True))


def with_variables(
    model: AbstractField, state: FieldState, given: Mapping[str, Float[np.ndarray, " points"]]
) -> FieldState:
    """A copy of `state` in which the slow variables and synapses that are `given` are set."""
    if not given:
        return state
    filters = _with_variables(model, points_of(model, state.z), state.filters, tuple(given.items()))
    return state._replace(filters=namespace(filters).asarray(filters))


@lean_jit
def _with_variables(
    model: AbstractField,
    points: int,
    filters: Float[Array | np.ndarray, "stages modes"],
    given: tuple[tuple[str, Float[np.ndarray, " points"]], ...],
) -> Float[Array, "stages modes"]:
    filters = jnp.asarray(filters)
    transform = grid_transform(model, points)
    stages = synapse_stages(model)
    for name, values in given:
        modes = transform.to_modes(jnp.asarray(values))
        if name in model.slow_variables():
            filters = filters.at[slow_row(model, name)].set(modes)
            continue
        for row, connection in stages[name]:
            # After a kernel that conducts, a filter holds what that kernel makes of the value.
            kernel = connection.kernel
            conducted = connection.weight * kernel.apply(model.domain, transform.modes, modes)
            filters = filters.at[row].set(conducted if kernel.conducts else modes)
    return filters


@lean_jit
def longest_lag(model: AbstractField) -> Scalar:
    """The longest delay, or 0."""
    lags: list[Scalar | float] = [0.0]
    for connection in own_connections(model):
        lag = synapse_of(connection).lag
        conduction = connection.kernel.reach(model.domain) if connection.kernel.conducts else 0.0
        lags.append(conduction + (0.0 if lag is None else lag))
    return jnp.array(lags).max()


@lean_jit
def on_grid(
    model: AbstractField, series: Float[Array, "*batch modes"], points: int
) -> Float[Array, "*batch points"]:
    """The values of some series in the model's spatial modes, on a grid."""
    return grid_transform(model, points).to_grid(series)


@lean_jit
def _resting(
    model: AbstractField,
    points: int,
    z: State,
    given: Float[np.ndarray, "slow points"],
    free: Bool[np.ndarray, " slow"],
) -> Float[Array, "slow points"]:
    """`slow_at_rest` on a grid, under the drive that a constant state causes."""
    sites = Sites.grid(model, points)
    transform = grid_transform(model, points)
    fixed_z = jnp.asarray(z)

    def drive_of(slow: Array) -> Array:
        return still_drive(sites, transform, fixed_z, slow)

    return slow_at_rest(sites, fixed_z, drive_of, jnp.asarray(given), free)


def slow_start(
    model: AbstractField, z: State, given: Mapping[str, Float[np.ndarray, " points"]]
) -> Float[np.ndarray, "slow points"]:
    """The start of every slow variable. One that is not given is at rest, or failing that zero."""
    names = model.slow_variables()
    count = z.shape[-1]
    xp = namespace(given)
    values = xp.array([given.get(name, np.zeros(count)) for name in names]).reshape(-1, count)
    free = np.array([name not in given for name in names], bool)
    if not free.any():
        return values
    resting = _resting(model, points_of(model, z), z, values, free)
    return namespace(resting).asarray(resting)


@lean_jit
def _periodic_past(
    model: AbstractField,
    points: int,
    z: Complex[np.ndarray, "times angles populations points"],
    slow: Float[np.ndarray, "times angles slow points"],
    period: Float[np.ndarray, ""],
) -> tuple[Float[Array, "outputs angles modes terms"], Float[Array, "stages modes"]]:
    """The outputs as Fourier series, and the filters and slow variables at time zero."""
    transform = grid_transform(model, points)
    times, angles = z.shape[:2]
    harmonics = (times - 1) // 2
    emitted = jax.vmap(jax.vmap(Sites.grid(model, points).emitted))
    sent = transform.to_modes(emitted(jnp.asarray(z), jnp.asarray(slow)))
    outputs = jnp.moveaxis(fit(fit(sent, harmonics), angles // 2), -1, 1)
    coupling = own_coupling(model, transform.modes, angles)
    filters = by_angle(coupling.periodic_stages(as_rows(outputs), jnp.asarray(period)), angles)
    at_zero = [time_table(np.zeros(1), count)[0] for count in (angles // 2, harmonics)]
    stages = jnp.einsum("rasm,a,m->rs", filters, *at_zero)
    if slow.size:
        stages = jnp.concatenate([stages, transform.to_modes(jnp.asarray(slow[0, 0]))])
    return outputs, stages


class _Carried(NamedTuple):
    """How a frame carries the outputs along, as seen from rest. What it does not do is None."""

    rotation: Scalar | None
    drift: Float[Array | np.ndarray, " dim"] | None
    # The frequency of the second angle of a torus.
    second_frequency: Scalar | None

    def along_angle(self, values: Outputs, ts: Float[Outputs, " times"]) -> Outputs:
        """Sum the terms in the second angle, which are the second axis, at each of the times."""
        if self.second_frequency is None:
            return values[:, 0]
        xp = namespace(values, ts)
        table = xp.asarray(time_basis(self.second_frequency * ts, values.shape[1] // 2))
        return xp.einsum("oast,ta->ost", values, table)

    def __call__(
        self, model: AbstractField, modes: Modes, values: Outputs, ts: Float[Outputs, " times"]
    ) -> Outputs:
        """The outputs at rest, from those in the frame at the times `ts`."""
        if self.rotation is not None:
            values = output_pairs(model).turned(values, self.rotation * ts)
        if self.drift is not None:
            ways = self.drift[:, None] * ts
            values = translated(values.swapaxes(0, 1), modes, ways).swapaxes(0, 1)
        return values

    def rates(self, model: AbstractField, modes: Modes, values: np.ndarray) -> np.ndarray:
        """How fast outputs that are constant in the frame change at rest."""
        rates = np.zeros_like(values)
        if self.rotation is not None:
            generator = output_pairs(model).generator(len(values))
            rates += self.rotation * np.tensordot(generator, values, 1)
        if self.drift is not None:
            turned = quarter_wave(values.swapaxes(0, 1)).swapaxes(0, 1)
            rates -= mode_angles(modes, np.asarray(self.drift))[:, None] * turned
        return rates

    def frequency(self, model: AbstractField, modes: Modes, outputs: np.ndarray) -> float:
        """The frequency that a cubic must follow, whose error goes as the fourth derivative."""
        rates = outputs
        for _ in range(4):
            rates = self.rates(model, modes, rates)
        return float(np.linalg.norm(rates) / (np.linalg.norm(outputs) or 1.0)) ** (1 / 4)


def _rates_of(
    series: Float[np.ndarray, "*batch terms"], period: float
) -> Float[np.ndarray, "*batch terms"]:
    """The derivative in time of a Fourier series."""
    frequencies = 2 * np.pi / period * np.arange(1, series.shape[-1] // 2 + 1)
    rates = np.zeros_like(series)
    rates[..., 1::2] = frequencies * series[..., 2::2]
    rates[..., 2::2] = -frequencies * series[..., 1::2]
    return rates


def _periodic_history(
    model: AbstractField,
    points: int,
    outputs: Float[np.ndarray, "outputs angles modes terms"],
    samples: int,
    period: float,
    frame: _Carried,
    reach: float,
) -> History:
    """The history over the time `reach` before zero, of outputs that are Fourier series in time.

    The series come from this many `samples`. They hold in the `frame`, and the history is at rest.
    """
    modes = layout(model, points).modes
    is_constant = samples == 1
    if is_constant:
        # One cubic that is longer than the reach holds a constant exactly.
        per_period = 1
        width = reach + 1.0
    else:
        per_period = _CUBICS_PER_SAMPLE * samples
        width = period / per_period
    turn = width * frame.frequency(model, modes, outputs[:, 0])
    pieces = math.ceil(turn / _TURN) or 1
    width /= pieces
    if not is_constant:
        per_period *= pieces
    check_history(reach / width, outputs[:, 0, :, 0].size)

    # The ends of the intervals are at the times index · width.
    index = np.arange(-int(reach / width) - 2, 1)

    def at_ends_of(series: np.ndarray) -> np.ndarray:
        in_time = host_sample(series, per_period)[..., index % per_period]
        return frame.along_angle(in_time, width * index)

    rates = _rates_of(outputs, period)
    if frame.second_frequency is not None:
        rates += _rates_of(outputs.swapaxes(1, -1), 1 / float(frame.second_frequency)).swapaxes(
            1, -1
        )
    values = at_ends_of(outputs)
    slopes = at_ends_of(rates)
    # For a frame with the generator G, the derivative of exp(Gt) y is exp(Gt) (y' + G y).
    slopes = frame(model, modes, slopes + frame.rates(model, modes, values), width * index)
    values = frame(model, modes, values, width * index)

    at_ends = np.moveaxis(np.stack([values, slopes]), -1, 0)
    starts = index[:-1] * width
    ends = np.concatenate([at_ends[:-1], at_ends[1:]], axis=1)
    return History._make([starts, np.full(len(starts), width), ends])


@lean_jit
def _traced_history(
    model: AbstractField,
    points: int,
    outputs: Float[Array, "outputs angles modes terms"],
    period: Scalar,
    frame: _Carried,
    rows: int,
) -> History:
    """`_periodic_history` with a fixed number of intervals. It is NaN if they are too long."""
    harmonics = outputs.shape[-1] // 2
    reach = longest_lag(detach(model))
    # The first interval lies beyond the reach, whatever the rounding.
    width = (
        reach + 1.0 if rows == 1 else jnp.maximum(reach, _SHORTEST * detach(period)) / (rows - 1)
    )

    def outputs_at(ts: Float[Array, " times"]) -> Float[Array, "outputs modes times"]:
        values = frame.along_angle(outputs @ time_basis(ts / period, harmonics).T, ts)
        return frame(model, layout(model, points).modes, values, ts)

    ts = width * np.arange(-rows, 1)
    values, slopes = jax.jvp(outputs_at, (ts,), (jnp.ones_like(ts),))
    missed = outputs_at(ts[1:] - width / 2) - (
        (values[..., :-1] + values[..., 1:]) / 2 + width * (slopes[..., :-1] - slopes[..., 1:]) / 8
    )
    is_close = abs(missed).max() <= _PAST_TOL * abs(values).max()
    at_ends = jnp.moveaxis(jnp.stack([values, slopes]), -1, 0) * jnp.where(is_close, 1, np.nan)
    return History(
        starts=ts[:-1],
        widths=jnp.full(rows, width),
        ends=jnp.concatenate([at_ends[:-1], at_ends[1:]], axis=1),
    )


def state_after(
    model: AbstractField,
    past: Complex[np.ndarray, "times angles populations points"],
    slow: Float[np.ndarray, "times angles slow points"],
    period: Scalar | float,
    frame: Frame = AT_REST,
    rows: int | None = None,
) -> FieldState:
    """The state at time zero, after a periodic past.

    Args:
        model: Any model.
        past: z at evenly spaced times in one period, from zero. One sample means a constant past.
            On a torus it is also given at evenly spaced values of the second angle.
        slow: The slow variables at the same times.
        period: The period of the past.
        frame: The frame in which the past was periodic.
        rows: The intervals that the history of a past that moves has under a trace.
    """
    points = points_of(model, past)
    sizes = layout(model, points)
    if not sizes.delayed and not sizes.stages:
        return FieldState(t=0.0, z=past[0, 0], filters=np.zeros((0, sizes.size)), history=None)
    xp = namespace(model, period, frame)
    cycle = xp.asarray(period, float)
    rotation, velocity, angle = jax.tree.map(xp.asarray, frame)
    moving = in_frame(model, Frame(velocity=velocity, angle=angle))
    outputs, filters = _periodic_past(moving, points, past, slow, cycle)
    carried = _Carried(
        rotation=rotation,
        drift=drift_of(moving),
        second_frequency=None if angle is None else 1 / angle.period,
    )
    history = None
    if sizes.delayed and is_traced((model, outputs, carried)):
        is_constant = len(past) == 1 and rotation is None and velocity is None
        rows = 1 if is_constant else rows
        assert rows is not None
        history = _traced_history(model, points, outputs, cycle, carried, rows)
    elif sizes.delayed:
        reach = float(longest_lag(model))
        series, carried = jax.tree.map(np.asarray, (outputs, carried))
        history = _periodic_history(model, points, series, len(past), float(cycle), carried, reach)
    return FieldState(
        0.0, z=past[0, 0], filters=namespace(filters).asarray(filters), history=history
    )
