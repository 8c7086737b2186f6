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

MAX_HISTORY = 2**19
# Time steps × outputs × modes.
_MAX_REMEMBERED = 2**25
# The most that a rotating signal turns within one cubic of its past.
_TURN = 0.02

Numbers = TypeVar("Numbers", np.ndarray, Array)


def check_history(intervals: float, signals: int) -> None:
    if intervals > (most := min(MAX_HISTORY, _MAX_REMEMBERED // signals)):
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
        index = jnp.maximum(jnp.sum(self.starts <= t) - 1, 0)
        start, width, (y0, d0, y1, d1) = (jnp.asarray(part)[index] for part in self)
        return _cubic((t - start) / width, y0, width * d0, y1, width * d1)

    def before(
        self,
        t: Float[Array, ""],
        lags: Float[Array, "rows #modes"],
        source: int,
        now: Float[Array, " modes"],
    ) -> Float[Array, "rows modes"]:
        """One output at the times t − lags, given its value at t.

        Beyond the last interval its cubic is carried on, with a quartic term that meets that value.
        """
        starts, widths, ends = map(jnp.asarray, self)

        def carried(ts: Array) -> tuple[Array, Array]:
            index = jnp.maximum(jnp.searchsorted(starts, ts, side="right") - 1, 0)
            s, width = (ts - starts[index]) / widths[index], widths[index]
            y0, d0, y1, d1 = (
                ends[index[:, 0], n, source]
                if ts.shape[1] == 1
                else ends[index, n, source, np.arange(ts.shape[1])]
                for n in range(4)
            )
            return _cubic(s, y0, width * d0, y1, width * d1), (s * jnp.maximum(s - 1, 0)) ** 2

        (values, bends), (last, most) = carried(t - lags), carried(t[None, None])
        return values + jnp.where(lags > 0, bends / jnp.maximum(most, 1e-300), 1) * (now - last)

    def misses(self, count: int) -> Float[np.ndarray, " count"]:
        """How far each of the last intervals ends from the cubic before it, carried on."""
        y0, d0, y1, d1 = np.moveaxis(self.ends[-count - 1 : -1], 1, 0)
        width = self.widths[-count - 1 : -1, None, None]
        s = 1 + self.widths[-count:, None, None] / width
        return abs(_cubic(s, y0, width * d0, y1, width * d1) - self.ends[-count:, 2]).max((1, 2))

    def since(self, t: float) -> "History":
        first = max(int(np.searchsorted(self.starts, t)) - 1, 0)
        return History(*(part[first:] for part in self))


class FieldState(NamedTuple):
    """All that is needed to carry on in time."""

    t: float
    z: Complex[np.ndarray, "populations points"]
    # One row for each stage of each connection's filter, in order. The slow variables are last.
    filters: Float[np.ndarray, "stages modes"]
    history: History | None


def slow_values(model: AbstractField, state: FieldState) -> dict[str, Float[np.ndarray, " points"]]:
    """The slow variables on the state's grid."""
    if not (names := model.slow_variables()):
        return {}
    modes = jnp.asarray(state.filters[-len(names) :])
    values = on_grid(model, modes, points_of(model, state.z))
    return dict(zip(names, np.asarray(values), strict=True))


def with_slow(
    model: AbstractField, state: FieldState, given: Mapping[str, Float[np.ndarray, " points"]]
) -> FieldState:
    """`state` with other values of some slow variables."""
    if not given:
        return state
    values = np.array(list({**slow_values(model, state), **given}.values()))
    modes = _in_modes(model, values, points_of(model, state.z))
    return state._replace(filters=np.vstack([state.filters[: -len(values)], modes]))


@lean_jit
def on_grid(
    model: AbstractField, series: Float[Array, "*batch modes"], points: int
) -> Float[Array, "*batch points"]:
    return grid_transform(model, points).to_grid(series)


@lean_jit
def _in_modes(
    model: AbstractField, values: Float[np.ndarray, "*batch points"], points: int
) -> Float[Array, "*batch modes"]:
    return grid_transform(model, points).to_modes(jnp.asarray(values))


@lean_jit
def _resting(
    model: AbstractField,
    points: int,
    z: State,
    given: Float[np.ndarray, "slow points"],
    free: Bool[np.ndarray, " slow"],
) -> Float[Array, "slow points"]:
    sites, transform, w = Sites.grid(model, points), grid_transform(model, points), jnp.asarray(z)
    return slow_at_rest(
        sites, w, lambda y: still_drive(sites, transform, w, y), jnp.asarray(given), free
    )


def slow_start(
    model: AbstractField, z: State, given: Mapping[str, Float[np.ndarray, " points"]]
) -> Float[np.ndarray, "slow points"]:
    """All the slow variables. Those not given are at rest, or zero if they have no rest."""
    names, count = model.slow_variables(), z.shape[-1]
    values = np.array([given.get(name, np.zeros(count)) for name in names]).reshape(-1, count)
    free = np.array([name not in given for name in names], bool)
    return (
        np.asarray(_resting(model, points_of(model, z), z, values, free)) if free.any() else values
    )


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


def state_after(
    model: AbstractField,
    past: Complex[np.ndarray, "times populations points"],
    slow: Float[np.ndarray, "times slow points"],
    period: float,
    rotation: float = 0.0,
) -> FieldState:
    """The state at time zero, after a past that repeated these evenly spaced samples.

    With a `rotation`, it did so in a frame that turned at that speed.
    """
    links, points = links_of(model), points_of(model, past)
    if not delays(links) and not time_constants(links):
        return FieldState(0.0, past[0], np.zeros((0, layout(model, points).size)), None)
    samples = len(past)
    outputs, filters = jax.device_get(_periodic_past(model, points, past, slow, np.array(period)))
    if not delays(links):
        return FieldState(0.0, past[0], filters, None)
    reach, pairs = longest_delay(links), output_pairs(model)
    # Four cubics a sample keep the interpolation error below that of the samples.
    fine, width = (4 * samples, period / (4 * samples)) if samples > 1 else (1, reach + 1.0)
    shorter = math.ceil(width * abs(rotation) * max(pairs.orders, default=0) / _TURN) or 1
    fine, width = fine * shorter if samples > 1 else 1, width / shorter
    check_history(reach / width, outputs[..., 0].size)
    index = np.arange(-int(reach / width) - 2, 1)
    values = host_sample(outputs, fine)[..., index % fine]
    slopes = host_sample(_rates_of(outputs, period), fine)[..., index % fine]
    if rotation:
        slopes = slopes + rotation * np.tensordot(pairs.generator(len(values)), values, 1)
        values, slopes = (pairs.turned(x, rotation * width * index) for x in (values, slopes))
    both = np.moveaxis(np.stack([values, slopes]), -1, 0)
    ends, starts = np.concatenate([both[:-1], both[1:]], axis=1), index[:-1] * width
    return FieldState(0.0, past[0], filters, History(starts, np.full(len(starts), width), ends))
