"""Simulation of the finite spiking network behind a field."""

import math
import warnings
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .._arguments import positive_number, read_key, whole_number
from .._display import progress_bar
from .._errors import AccuracyWarning, SizeLimitError
from .._tracing import require_values
from ..coupling.domains import MAX_POINTS
from ..coupling.spread import PANEL_LAGS
from ..interface.field import AbstractField
from ..interface.inputs import finest_detail, periods_of
from ..interface.layout import Layout, check_points, layout
from ..interface.links import links_of, longest_delay, taps_of
from ..interface.scales import typical_rate
from ..simulation.memory import FieldState, slow_values
from ..simulation.simulate import MAX_SAVED
from ..simulation.start import Start, choose_points, initial_state, move
from .neurons import Crossings, HostValues, Neurons, draw, spike_times
from .outputs import has_poles
from .stepper import Health, NetworkState, Wiring, advance, prepare
from .trajectory import NetworkTrajectory, Spikes

MAX_NEURONS = 2**22
MAX_SPIKES = 2**25
MAX_STEPS = 10**9

# The next angles are those of a typical neuron, or of the forcing, in one step.
# The default step is chosen for this one, from the uncoupled dynamics.
_DEFAULT_ANGLE = 0.05
# Beyond this one a step does not resolve the drive, and the run ends with a warning.
_MAX_ANGLE = 0.5
# The warning proposes a step with this one, which leaves a margin.
_ADVISED_ANGLE = 0.2
# The default takes this many steps in a period of the fastest harmonic of a forcing's waveform.
_STEPS_PER_DETAIL = 4

# By default this many times are saved, or fewer if the phases would exceed `_DEFAULT_SAVED`.
_DEFAULT_SAMPLES = 200
_DEFAULT_SAVED = MAX_SAVED // 8
# The most values of one output that a delay may hold: its steps times the spatial modes.
_MAX_DELAYED = MAX_SAVED // 32
# Besides the delays, the past holds the current step and the three that it is extrapolated from.
_SPARE_ROWS = 4
# A ratio that rounding has put just above a whole number must not be rounded up.
_JUST_BELOW = 1 - 1e-12

# One call of the compiled kernel takes a block of steps, and records every neuron in each. Longer
# blocks save calls and take memory, so they are limited in records and in steps.
_BLOCK_RECORDS = 2**17
_BLOCK_STEPS = 64


class _Schedule(NamedTuple):
    """A run of `samples` intervals between saved times, each of `stride` equal steps."""

    t0: float
    duration: float
    samples: int
    stride: int
    # The angular frequency of the forcing, or 0. It is higher for a sharp waveform.
    forcing_frequency: float

    @property
    def step(self) -> float:
        return self.duration / (self.samples * self.stride)


class _Recorded(NamedTuple):
    """What a run keeps."""

    phases: Float[np.ndarray, "times populations points members"]
    # The slow variables at each saved time, by name.
    slow: list[dict[str, Float[np.ndarray, " points"]]]
    spikes: Spikes | None
    # The largest angle through which a typical neuron has turned in a step.
    angle: float


def _positions(model: AbstractField, neurons: int, grid: int, points: int | None) -> int:
    """The number of positions along a side. `grid` is the one that the field would use."""
    dim = model.domain.dim
    if points is None:
        sizes = layout(model, grid)
        grouped = grid == 1 or not model.domain.translations or sizes.local or sizes.conducts
        points = grid if grouped else round(min(neurons, MAX_POINTS) ** (1 / dim))
    points = model.domain.check_points(points)
    count = points**dim
    if neurons % count:
        raise ValueError(
            f"{neurons} neurons cannot be shared equally among {count} positions. Use "
            f"neurons={max(round(neurons / count), 1) * count}, or choose `points`."
        )
    return check_points(model, points)


def _start(model: AbstractField, start: Start, grid: int, points: int) -> FieldState:
    """The field at the start, on the network's positions."""
    if callable(start) or layout(model, points).local:
        return initial_state(model, start, points)
    return move(model, initial_state(model, start, grid), points)


def _limit(what: str, count: float, most: int, advice: str) -> None:
    if count > most:
        raise SizeLimitError(f"{count:.3g} {what} are beyond the limit of {most:.3g}. {advice}")


def _check_health(model: AbstractField, health: Health, t: float) -> None:
    """Raise if the block of steps that ended at `t` cannot be trusted."""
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
        self.t0 = t0
        self.step = step
        self.total = 0.0
        self.blocks: list[Spikes] = []

    def add(self, block: Crossings, first: int, count: int) -> None:
        """Add the first `count` rows of a block, which began with the step numbered `first`."""
        crossings = Crossings._make(np.asarray(part)[:count] for part in block)
        self.total += float(crossings.spikes.sum(where=crossings.spikes > 0))
        advice = "Pass spikes=False, which keeps the firing rates, or shorten the run."
        _limit("spikes", self.total, MAX_SPIKES, advice)
        flat_index, within_step = spike_times(crossings)
        row, neuron = np.divmod(flat_index, crossings.spikes[0].size)
        times = self.t0 + self.step * (first + row + within_step)
        order = np.argsort(times)
        self.blocks.append((times[order], neuron[order]))

    def gather(self) -> Spikes:
        times = np.concatenate([times for times, _ in self.blocks])
        neurons = np.concatenate([neurons for _, neurons in self.blocks])
        return times, neurons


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
    key = None if key is None else read_key(key)
    grid = choose_points(model, start, None)
    neurons = whole_number("neurons", neurons, 1, MAX_NEURONS // model.n_populations)
    points = _positions(model, neurons, grid, points)
    sizes = layout(model, points)
    positions = points**model.domain.dim
    with_poles = has_poles(model)
    field = _start(model, start, grid, points)
    schedule = _schedule(model, grid, neurons, t0=field.t, t1=t1, dt=dt, step=step)
    step = schedule.step

    offsets, phases = draw(field.z, members=neurons // positions, rows=positions // points, key=key)
    wiring, state = _build(model, points, sizes, field, step, offsets, phases, with_poles)
    recorded = _run(model, wiring, sizes, state, field, schedule, spikes, progress)

    angle = max(schedule.forcing_frequency * step, recorded.angle)
    if angle > _MAX_ANGLE:
        warnings.warn(
            f"The step of {step:.3g} is too long: a typical neuron or the forcing turns by "
            f"{angle:.2g} radians in it. Pass step={_ADVISED_ANGLE * step / angle:.1g}.",
            AccuracyWarning,
            stacklevel=2,
        )
    ts = np.linspace(schedule.t0, schedule.t0 + schedule.duration, schedule.samples + 1)
    slow = [list(variables.values()) for variables in recorded.slow]
    return NetworkTrajectory(
        model=model,
        ts=ts,
        phases=recorded.phases.reshape(len(ts), -1, neurons),
        offsets=offsets.reshape(-1, neurons),
        step=step,
        points=points,
        _spikes=recorded.spikes,
        _slow=np.reshape(slow, (len(ts), sizes.slow, positions)),
    )


def _schedule(
    model: AbstractField,
    grid: int,
    neurons: int,
    *,
    t0: float,
    t1: float,
    dt: float | None,
    step: float | None,
) -> _Schedule:
    """Divide the run evenly, with at most `dt` between saved times and steps of at most `step`."""
    duration = positive_number("t1", t1) - t0
    if duration <= 0:
        raise ValueError(f"t1 must be later than {t0:g}, where the trajectory ends.")
    frequency = 2 * np.pi / float(min(periods_of(model), default=np.inf))
    frequency = max(frequency, _STEPS_PER_DETAIL * _DEFAULT_ANGLE / float(finest_detail(model)))
    if step is None:
        step = _DEFAULT_ANGLE / max(typical_rate(model, grid, coupled=False), frequency)
    step = positive_number("step", step)

    all_neurons = neurons * model.n_populations
    if dt is None:
        dt = max(duration / min(_DEFAULT_SAMPLES, _DEFAULT_SAVED // all_neurons), step)
    intervals = duration / positive_number("dt", dt) * _JUST_BELOW
    saved_phases = (intervals + 1) * all_neurons
    _limit("saved phases", saved_phases, MAX_SAVED, "Raise dt, or use fewer neurons.")
    _limit("time steps", duration / step, MAX_STEPS, "Raise step, or shorten the run.")
    samples = math.ceil(intervals)
    stride = math.ceil(duration / samples / step * _JUST_BELOW)
    return _Schedule(
        t0=t0, duration=duration, samples=samples, stride=stride, forcing_frequency=frequency
    )


def _build(
    model: AbstractField,
    points: int,
    sizes: Layout,
    field: FieldState,
    step: float,
    offsets: HostValues,
    phases: HostValues,
    with_poles: bool,
) -> tuple[Wiring, NetworkState]:
    """Put a network on the device. Its synapses take over their state and past from `field`."""
    links = links_of(model, waves=sizes.modes)
    delay_in_steps = longest_delay(links) / step
    _limit("delayed values", delay_in_steps * sizes.size, _MAX_DELAYED, "Raise step.")
    # The length is static, so a power of 2 lets similar delays share a kernel.
    length = 2 ** math.ceil(math.log2(delay_in_steps + _SPARE_ROWS))
    # Spikes are rough, so every step counts.
    taps = jax.device_put(taps_of(links, PANEL_LAGS * step))
    # As Python floats these two would be static, and each value would compile.
    traced_t0 = jax.device_put(np.array(field.t, float))
    traced_step = jax.device_put(np.array(step))
    start = field._replace(t=traced_t0)
    prepared = prepare(model, points, start, taps, traced_step, length, with_poles)
    wiring = Wiring(
        sites=prepared.sites,
        transform=prepared.transform,
        poles=prepared.poles,
        offsets=jax.device_put(offsets),
        t0=traced_t0,
        step=traced_step,
        taps=taps,
    )
    state = NetworkState(
        steps=jax.device_put(np.array(0)),
        neurons=Neurons.at(phases, model.spike_phase),
        filters=jax.device_put(field.filters),
        past=prepared.past,
    )
    return wiring, state


def _run(
    model: AbstractField,
    wiring: Wiring,
    sizes: Layout,
    state: NetworkState,
    field: FieldState,
    schedule: _Schedule,
    keep_spikes: bool,
    progress: bool,
) -> _Recorded:
    """Advance the network in blocks of steps, and record it at the saved times."""
    stride = schedule.stride
    block = int(np.clip(_BLOCK_RECORDS // wiring.offsets.size, 1, _BLOCK_STEPS))
    phases = np.empty((schedule.samples + 1, *wiring.offsets.shape))
    phases[0] = state.neurons.phases(model.spike_phase)
    slow = [slow_values(model, field)]
    log = _SpikeLog(schedule.t0, schedule.step) if keep_spikes else None
    angle = 0.0
    with progress_bar(progress, "simulate_network", total=schedule.samples * stride) as bar:
        for sample in range(1, schedule.samples + 1):
            for first in range((sample - 1) * stride, sample * stride, block):
                count = min(block, sample * stride - first)
                state, crossings, health = advance(wiring, sizes, state, np.array(count), block)
                health = jax.device_get(health)
                _check_health(model, health, schedule.t0 + (first + count) * schedule.step)
                angle = max(angle, float(health.angle))
                if log is not None:
                    log.add(crossings, first, count)
                bar.update(count)
            phases[sample] = state.neurons.phases(model.spike_phase)
            slow.append(slow_values(model, field._replace(filters=np.asarray(state.filters))))
    spikes = None if log is None else log.gather()
    return _Recorded(phases=phases, slow=slow, spikes=spikes, angle=angle)
