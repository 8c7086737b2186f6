"""What synapses remember: the state of their filters, and the recent past of the outputs."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..models.field import AbstractField
from ..models.sites import Sites, connections, layout


def _cubic(s: Any, y0: Any, d0: Any, y1: Any, d1: Any) -> Any:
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
    # One row for each stage of each connection's filter, in order.
    filters: Float[np.ndarray, "stages modes"]
    history: History | None


class Synapses(NamedTuple):
    """The times in a model's synapses, as plain numbers."""

    lags: list[float]
    # For each connection: its source, its delay and its filters' time constants.
    chains: list[tuple[int, float, list[float]]]

    @classmethod
    def of(cls, model: AbstractField) -> "Synapses":
        filters = [(link.source, link._filter) for link in connections(model)]
        chains = [
            (source, 0.0 if f.lag is None else float(f.lag), [float(tau) for tau in f.stages])
            for source, f in filters
        ]
        return cls([float(f.lag) for _, f in filters if f.lag is not None], chains)

    @property
    def stages(self) -> int:
        return sum(len(taus) for _, _, taus in self.chains)

    @property
    def slowest(self) -> float:
        return max(lag + sum(taus) for _, lag, taus in self.chains)


@eqx.filter_jit
def _output_modes(
    model: AbstractField, z: Complex[Array, "times populations points"], points: int
) -> Float[Array, "times outputs modes"]:
    sites = Sites.grid(model, layout(model, points).modes, points)
    return sites.project(jax.vmap(sites.outputs)(z))


def state_after(
    model: AbstractField,
    points: int,
    z: Complex[np.ndarray, "populations points"],
    past: Complex[np.ndarray, "times populations points"],
    period: float,
) -> FieldState:
    """The state `z` at time zero, after a past that repeated the evenly spaced samples `past`."""
    synapses = Synapses.of(model)
    if not synapses.lags and not synapses.stages:
        return FieldState(0.0, z, np.zeros((0, layout(model, points).size)), None)
    samples = len(past)
    spectrum = np.fft.fft(_output_modes(model, jnp.asarray(past), points), axis=0)
    s = 2j * np.pi / period * np.fft.fftfreq(samples, 1 / samples)
    filters = [
        (np.exp(-s * lag) / np.prod(1 + np.outer(taus[: n + 1], s), axis=0)) @ spectrum[:, source]
        for source, lag, taus in synapses.chains
        for n in range(len(taus))
    ]
    filters = np.real(filters).reshape(-1, spectrum.shape[-1]) / samples
    if not synapses.lags:
        return FieldState(0.0, z, filters, None)
    reach = max(synapses.lags)
    # Four cubics a sample keep the interpolation error below that of the samples.
    fine, width = (4 * samples, period / (4 * samples)) if samples > 1 else (1, reach + 1.0)
    padded = np.zeros((2, fine, *spectrum.shape[1:]), complex)
    rows = np.rint(np.fft.fftfreq(samples, 1 / samples)).astype(int)
    padded[0, rows], padded[1, rows] = spectrum, s[:, None, None] * spectrum
    values = np.moveaxis(np.fft.ifft(padded, axis=1).real, 0, 1) * fine / samples
    index = np.arange(-int(reach / width) - 2, 0)
    ends = np.concatenate([values[index % fine], values[(index + 1) % fine]], axis=1)
    return FieldState(0.0, z, filters, History(index * width, np.full(len(index), width), ends))
