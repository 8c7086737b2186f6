"""Simulation of the finite spiking network behind a field."""

import math
import warnings

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._arguments import positive_number, whole_number
from .._display import progress_bar
from .._errors import AccuracyWarning, SizeLimitError
from .._tracing import require_values
from ..coupling.domains import MAX_POINTS
from ..coupling.spread import PANEL_LAGS
from ..interface.field import AbstractField, forcing_period
from ..interface.layout import check_points, layout
from ..interface.links import links_of, longest_delay, taps_of
from ..interface.scales import forcing_detail, typical_rate
from ..simulation.memory import FieldState, slow_values
from ..simulation.run import Start, choose_points, initial_state, move
from ..simulation.simulate import MAX_SAVED
from .neurons import Crossings, Neurons, draw, spike_times
from .outputs import has_poles
from .stepper import Health, NetworkState, Wiring, advance, prepare
from .trajectory import NetworkTrajectory, Spikes

MAX_NEURONS = 2**22
MAX_SPIKES = 2**25
MAX_STEPS = 10**9
# The largest angle, of a typical neuron or of the forcing, that one step resolves.
_MAX_ANGLE = 0.5


def _positions(model: AbstractField, neurons: int, grid: int, points: int | None) -> int:
    """The number of positions along a side. `grid` is the one that the field would use."""
    dim = model.domain.dim
    if points is None:
        sizes = layout(model, grid)
        grouped = grid == 1 or not model.domain.translations or sizes.local or sizes.conducts
        points = grid if grouped else round(min(neurons, MAX_POINTS) ** (1 / dim))
    points = model.domain.check_points(points)
    if neurons % (count := points**dim):
        raise ValueError(
            f"{neurons} neurons cannot be shared equally among {count} positions. Use "
            f"neurons={max(round(neurons / count), 1) * count}, or choose `points`."
        )
    return check_points(model, points)


def _start(model: AbstractField, start: Start, grid: int, points: int) -> FieldState:
    if callable(start) or layout(model, points).local:
        return initial_state(model, start, points)
    return move(model, initial_state(model, start, grid), points)


def _limit(what: str, values: float, advice: str, most: int = MAX_SAVED) -> None:
    if values > most:
        raise SizeLimitError(f"{values:.3g} {what} are beyond the limit of {most:.3g}. {advice}")


def _check_key(key: PRNGKeyArray | None) -> None:
    try:
        valid = key is None or jax.random.key_data(key).ndim == 1
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise TypeError(f"key must be None or one key, such as jax.random.key(0); got {key!r}.")


def _check_health(model: AbstractField, health: Health, t: float) -> None:
    if not np.isfinite(health.angle):
        raise ValueError(
            f"The network's drive turns NaN or infinite by t = {t:.4g}. Try a smaller step, and "
            f"check {type(model).__name__}.coefficients and .outputs."
        )
    if health.leak > 0:
        raise ValueError(
            f"{type(model).__name__} has no network at t = {t:.4g}. Its coefficients must map the "
            "unit disc into itself: Re c1 + |conj(c0) + c2| ≤ 0."
        )


class _SpikeLog:
    """Turns the crossings of consecutive steps into spike times."""

    def __init__(self, t0: float, step: float):
        self.t0, self.step, self.total = t0, step, 0.0
        self.blocks: list[Spikes] = []

    def add(self, record: Crossings, first: int, count: int) -> None:
        crossings = Crossings(*(np.asarray(part)[:count] for part in record))
        self.total += float(crossings.spikes.sum(where=crossings.spikes > 0))
        advice = "Pass spikes=False, which keeps the firing rates, or shorten the run."
        _limit("spikes", self.total, advice, MAX_SPIKES)
        flat, within = spike_times(crossings)
        row, index = np.divmod(flat, crossings.spikes[0].size)
        times = self.t0 + self.step * (first + row + within)
        order = np.argsort(times)
        self.blocks.append((times[order], index[order]))

    def gather(self) -> Spikes:
        times, index = map(np.concatenate, zip(*self.blocks, strict=True))
        return times, index


def simulate_network(
    model: AbstractField,
    start: Start,
    t1: float,
    *,
    neurons: int,
    key: PRNGKeyArray | None = None,
    points: int | None = None,
    dt: float | None = None,
    step: float | None = None,
    spikes: bool = True,
    progress: bool = True,
) -> NetworkTrajectory:
    """Simulate the finite network whose limit is the field, from time 0 to `t1`.

    Args:
        model: Any model whose outputs are means over neurons, as those of the built-in ones are.
        start: Whatever `simulate` starts from: a state, a function of x, an `Orbit`, a
            `SteadyState` or a `Trajectory`. Phases are drawn so that their local mean is its z,
            and the synapses take over its past.
        t1: The final time.
        neurons: The number of neurons in each population.
        key: A JAX key for random excitabilities and phases. Without one they are quantiles,
            spread evenly over space, which fluctuate much less.
        points: The number of positions along a side, which share the neurons equally. By default
            each neuron has its own. The neurons are grouped on the field's grid if that is one
            point or a `Network`, or if the model has a `LocalKernel`, slow variables or a `speed`.
        dt: The largest spacing of the saved phases. By default about 200 times are saved.
        step: The largest time step. It must resolve the drive, but not the fast neurons. The
            error falls as its square.
        spikes: Whether to keep the spike times. Firing rates do not need them.
        progress: Whether a long run shows a progress bar.

    Warns:
        AccuracyWarning: If the step proves too long for the drive or the forcing.
    """
    require_values("simulate_network", (model, start, t1, key), "Call it in a Python loop.")
    _check_key(key)
    grid = choose_points(model, start, None)
    neurons = whole_number("neurons", neurons, 1, MAX_NEURONS // model.n_populations)
    points = _positions(model, neurons, grid, points)
    sizes, count = layout(model, points), points**model.domain.dim
    size = neurons * model.n_populations
    singular, field = has_poles(model), _start(model, start, grid, points)

    duration = positive_number("t1", t1) - field.t
    if duration <= 0:
        raise ValueError(f"t1 must be later than {field.t:g}, where the trajectory ends.")
    period = forcing_period(model)
    frequency = 0.0 if period is None else 2 * np.pi / float(period)
    # A narrow pulse counts as fast enough for the default step to sample its detail four times.
    frequency = max(frequency, 0.2 / forcing_detail(model))
    if step is None:
        step = 0.05 / max(typical_rate(model, grid, coupled=False), frequency)
    step = positive_number("step", step)
    if dt is None:
        dt = max(duration / min(200, MAX_SAVED // 8 // size), step)
    intervals = duration / positive_number("dt", dt) * (1 - 1e-12)
    _limit("saved phases", (intervals + 1) * size, "Raise dt, or use fewer neurons.")
    _limit("time steps", duration / step, "Raise step, or shorten the run.", MAX_STEPS)
    samples = math.ceil(intervals)
    stride = math.ceil(duration / samples / step * (1 - 1e-12))
    step = duration / (samples * stride)
    links = links_of(model, waves=sizes.modes)
    reach = longest_delay(links) / step
    _limit("delayed values", reach * sizes.size, "Raise step.", MAX_SAVED // 32)

    memory = 2 ** math.ceil(math.log2(reach + 4))
    t0, width = jax.device_put((np.array(field.t, float), np.array(step)))
    begun = field._replace(t=t0)
    # Spikes are rough, so every step counts.
    taps = jax.device_put(taps_of(links, PANEL_LAGS * step))
    sites, transform, poles, past = prepare(model, points, begun, taps, width, memory, singular)
    offsets, theta = draw(field.z, neurons // count, count // points, key)
    wiring = Wiring(sites, transform, poles, jax.device_put(offsets), t0, width, taps)
    steps, filters = jax.device_put((np.array(0), field.filters))
    state = NetworkState(steps, Neurons.at(theta, model.spike_phase), filters, past)

    phases = np.empty((samples + 1, *theta.shape))
    phases[0] = state.neurons.phases(model.spike_phase)
    slow = [slow_values(model, field)]
    log, angle = _SpikeLog(field.t, step) if spikes else None, frequency * step
    length = int(np.clip(2**17 // size, 1, 64))
    with progress_bar(progress, "simulate_network", total=samples * stride) as bar:
        for sample in range(1, samples + 1):
            for first in range((sample - 1) * stride, sample * stride, length):
                taken = min(length, sample * stride - first)
                state, record, health = advance(wiring, sizes, state, np.array(taken), length)
                health = jax.device_get(health)
                _check_health(model, health, field.t + (first + taken) * step)
                angle = max(angle, float(health.angle))
                if log is not None:
                    log.add(record, first, taken)
                bar.update(taken)
            phases[sample] = state.neurons.phases(model.spike_phase)
            slow.append(slow_values(model, field._replace(filters=np.asarray(state.filters))))
    if angle > _MAX_ANGLE:
        warnings.warn(
            f"The step of {step:.3g} is too long: a typical neuron or the forcing turns by "
            f"{angle:.2g} radians in it. Pass step={0.2 * step / angle:.1g}.",
            AccuracyWarning,
            stacklevel=2,
        )
    ts = np.linspace(field.t, field.t + duration, samples + 1)
    phases, offsets = phases.reshape(len(ts), -1, neurons), offsets.reshape(-1, neurons)
    variables = np.reshape([list(row.values()) for row in slow], (len(ts), sizes.slow, count))
    return NetworkTrajectory(
        model, ts, phases, offsets, step, points, log and log.gather(), variables
    )
