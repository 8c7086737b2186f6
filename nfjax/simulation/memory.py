"""What synapses remember: the state of their filters, and the recent past of the outputs."""

import math
from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .._compile import lean_jit
from .._errors import SizeLimitError
from .._fourier import fit, host_sample, time_table
from ..interface.field import AbstractField
from ..interface.frame import output_pairs
from ..interface.layout import grid_transform, layout, own_coupling
from ..interface.links import delays, links_of, longest_delay, time_constants
from ..interface.sites import Sites
from ..interface.slow import slow_at_rest, still_drive
from ..interface.states import State, points_of

# The most intervals that a history can hold. With the next number, it bounds a run's memory.
MAX_HISTORY = 2**19
# The most intervals × outputs × modes.
_MAX_REMEMBERED = 2**25
# A periodic past gets this many cubics for each of its samples. That keeps the error of
# interpolation below that of the samples.
_CUBICS_PER_SAMPLE = 4
# The most radians by which a rotating signal turns within one cubic. The error is about turn⁴/384.
_TURN = 0.02
# A divisor is kept above this, to avoid 0/0.
_TINY = 1e-300

Numbers = TypeVar("Numbers", np.ndarray, Array)


def check_history(intervals: float, signals: int) -> None:
    """Raise if a history of so many intervals, of so many signals each, would be too large."""
    most = min(MAX_HISTORY, _MAX_REMEMBERED // signals)
    if intervals > most:
        raise SizeLimitError(
            f"The delay spans {intervals:.0f} time steps, beyond the limit of {most} in this "
            "simulation. Raise tol. `solve` takes a delay of any length."
        )


def _cubic(s: Numbers, y0: Numbers, d0: Numbers, y1: Numbers, d1: Numbers) -> Numbers:
    """The cubic with these values and slopes at s = 0 and s = 1."""
    bend = (1 - s) * (d0 - (y1 - y0)) - s * (d1 - (y1 - y0))
    return y0 + s * (y1 - y0 + (1 - s) * bend)


class History(NamedTuple):
    """The spatial modes of the outputs, as one cubic for each interval of time."""

    starts: Float[np.ndarray, " intervals"]
    widths: Float[np.ndarray, " intervals"]
    # The value and the slope at the start of each interval, then at its end.
    ends: Float[np.ndarray, "intervals 4 outputs modes"]

    def __call__(self, t: Float[Array, ""]) -> Float[Array, "outputs modes"]:
        """The outputs at time `t`. Beyond either end, the nearest cubic is extrapolated."""
        index = jnp.maximum(jnp.sum(self.starts <= t) - 1, 0)
        start = jnp.asarray(self.starts)[index]
        width = jnp.asarray(self.widths)[index]
        y0, d0, y1, d1 = jnp.asarray(self.ends)[index]
        return _cubic((t - start) / width, y0, width * d0, y1, width * d1)

    def before(
        self,
        t: Float[Array, ""],
        lags: Float[Array, "rows #modes"],
        source: int,
        now: Float[Array, " modes"],
    ) -> Float[Array, "rows modes"]:
        """The output `source` at the times t − lags, given its value `now` at t.

        Short lags fall beyond the history's end, at s > 1 in its last interval. There the cubic is
        extrapolated, and a multiple of s² (s − 1)² is added so that it reaches `now` at t. That
        quartic changes no value or slope at the ends of the interval.
        """
        starts, widths, ends = map(jnp.asarray, self)

        def cubic_and_quartic(ts: Array) -> tuple[Array, Array]:
            index = jnp.maximum(jnp.searchsorted(starts, ts, side="right") - 1, 0)
            width = widths[index]
            s = (ts - starts[index]) / width
            if ts.shape[1] == 1:
                # All modes are read at the same times.
                y0, d0, y1, d1 = (ends[index[:, 0], n, source] for n in range(4))
            else:
                modes = np.arange(ts.shape[1])
                y0, d0, y1, d1 = (ends[index, n, source, modes] for n in range(4))
            cubic = _cubic(s, y0, width * d0, y1, width * d1)
            quartic = (s * jnp.maximum(s - 1, 0)) ** 2
            return cubic, quartic

        cubic, quartic = cubic_and_quartic(t - lags)
        cubic_now, quartic_now = cubic_and_quartic(t[None, None])
        share = jnp.where(lags > 0, quartic / jnp.maximum(quartic_now, _TINY), 1)
        return cubic + share * (now - cubic_now)

    def extrapolation_errors(self, count: int) -> Float[np.ndarray, " count"]:
        """How far each of the last intervals ends from the cubic before it, extrapolated."""
        previous = slice(-count - 1, -1)
        y0, d0, y1, d1 = np.moveaxis(self.ends[previous], 1, 0)
        width = self.widths[previous, None, None]
        s = 1 + self.widths[-count:, None, None] / width
        predicted = _cubic(s, y0, width * d0, y1, width * d1)
        return abs(predicted - self.ends[-count:, 2]).max(axis=(1, 2))

    def since(self, t: float) -> "History":
        """The part of the history that is needed from time `t` on."""
        first = max(int(np.searchsorted(self.starts, t)) - 1, 0)
        return self.intervals(slice(first, None))

    def intervals(self, which: slice) -> "History":
        return History(starts=self.starts[which], widths=self.widths[which], ends=self.ends[which])


class FieldState(NamedTuple):
    """All that is needed to carry on in time."""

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
    return dict(zip(names, np.asarray(values), strict=True))


def with_slow(
    model: AbstractField, state: FieldState, given: Mapping[str, Float[np.ndarray, " points"]]
) -> FieldState:
    """A copy of `state` in which the slow variables that are `given` have those values."""
    if not given:
        return state
    values = np.array(list({**slow_values(model, state), **given}.values()))
    modes = _in_modes(model, values, points_of(model, state.z))
    return state._replace(filters=np.vstack([state.filters[: -len(values)], modes]))


@lean_jit
def on_grid(
    model: AbstractField, series: Float[Array, "*batch modes"], points: int
) -> Float[Array, "*batch points"]:
    """The values of some series in the model's spatial modes, on a grid."""
    return grid_transform(model, points).to_grid(series)


@lean_jit
def _in_modes(
    model: AbstractField, values: Float[np.ndarray, "*batch points"], points: int
) -> Float[Array, "*batch modes"]:
    """The inverse of `on_grid`."""
    return grid_transform(model, points).to_modes(jnp.asarray(values))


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
    values = np.array([given.get(name, np.zeros(count)) for name in names]).reshape(-1, count)
    free = np.array([name not in given for name in names], bool)
    if not free.any():
        return values
    return np.asarray(_resting(model, points_of(model, z), z, values, free))


@lean_jit
def _periodic_past(
    model: AbstractField,
    points: int,
    z: Complex[np.ndarray, "times populations points"],
    slow: Float[np.ndarray, "times slow points"],
    period: Float[np.ndarray, ""],
) -> tuple[Float[Array, "outputs modes terms"], Float[Array, "stages modes"]]:
    """The outputs as Fourier series in time, and the filters and slow variables at time zero."""
    transform = grid_transform(model, points)
    harmonics = (len(z) - 1) // 2
    sent = jax.vmap(Sites.grid(model, points).emitted)(jnp.asarray(z), jnp.asarray(slow))
    outputs = fit(transform.to_modes(sent), harmonics)
    filters = own_coupling(model, transform.modes).periodic_stages(outputs, jnp.asarray(period))
    at_zero = time_table(np.zeros(1), harmonics)[0]
    stages = [series @ at_zero for series in filters]
    if slow.size:
        stages += list(transform.to_modes(jnp.asarray(slow[0])))
    return outputs, jnp.array(stages).reshape(-1, outputs.shape[1])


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
    outputs: Float[np.ndarray, "outputs modes terms"],
    samples: int,
    period: float,
    rotation: float,
    reach: float,
) -> History:
    """The history over the time `reach` before zero, of outputs that are Fourier series in time.

    The series come from this many `samples`. They hold in a frame that turns at `rotation`, and
    the history is turned back to the frame at rest.
    """
    pairs = output_pairs(model)
    is_constant = samples == 1
    if is_constant:
        # One cubic that is longer than the reach holds a constant exactly.
        per_period = 1
        width = reach + 1.0
    else:
        per_period = _CUBICS_PER_SAMPLE * samples
        width = period / per_period
    turn = width * abs(rotation) * max(pairs.orders, default=0)
    pieces = math.ceil(turn / _TURN) or 1
    width /= pieces
    if not is_constant:
        per_period *= pieces
    check_history(reach / width, outputs[..., 0].size)

    # The ends of the intervals are at the times index · width.
    index = np.arange(-int(reach / width) - 2, 1)
    values = host_sample(outputs, per_period)[..., index % per_period]
    slopes = host_sample(_rates_of(outputs, period), per_period)[..., index % per_period]
    if rotation:
        # The derivative of exp(Gθ) y with θ = rotation · t is exp(Gθ) (y' + rotation · G y).
        slopes = slopes + rotation * np.tensordot(pairs.generator(len(values)), values, 1)
        angles = rotation * width * index
        values = pairs.turned(values, angles)
        slopes = pairs.turned(slopes, angles)
    at_ends = np.moveaxis(np.stack([values, slopes]), -1, 0)
    return History(
        starts=index[:-1] * width,
        widths=np.full(len(index) - 1, width),
        ends=np.concatenate([at_ends[:-1], at_ends[1:]], axis=1),
    )


def state_after(
    model: AbstractField,
    past: Complex[np.ndarray, "times populations points"],
    slow: Float[np.ndarray, "times slow points"],
    period: float,
    rotation: float = 0.0,
) -> FieldState:
    """The state at time zero, after a periodic past.

    Args:
        model: Any model.
        past: z at evenly spaced times in one period, from zero. One sample means a constant past.
        slow: The slow variables at the same times.
        period: The period of the past.
        rotation: The speed of the turning frame in which the past was periodic.
    """
    links = links_of(model)
    points = points_of(model, past)
    if not delays(links) and not time_constants(links):
        no_filters = np.zeros((0, layout(model, points).size))
        return FieldState(t=0.0, z=past[0], filters=no_filters, history=None)
    outputs, filters = jax.device_get(_periodic_past(model, points, past, slow, np.array(period)))
    history = None
    if delays(links):
        reach = longest_delay(links)
        history = _periodic_history(model, outputs, len(past), period, rotation, reach)
    return FieldState(t=0.0, z=past[0], filters=filters, history=history)
