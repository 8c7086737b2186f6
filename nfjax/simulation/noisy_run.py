"""A simulation with noise: the choice of its step, and the checks on its result."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import tqdm
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._blocks import round_up
from .._compile import lean_jit
from .._errors import AccuracyWarning, ConvergenceError, SizeLimitError, warn
from .._tracing import concrete, detach, is_traced, known_values, namespace, outside_trace
from ..coupling.spread import PANEL_LAGS
from ..interface.field import AbstractField
from ..interface.inputs import finest_detail, periods_of, terms_of
from ..interface.layout import layout, own_connections
from ..interface.links import links_of, taps_of
from ..interface.noise import Noise
from ..interface.probe import reads_time
from ..interface.scales import fastest_filter, rate_of, speed_of_current
from ..interface.states import points_of
from ..interface.trials import FEW, GOLDEN, local_terms, spaced, trial_arguments, trial_sites
from ..parameters.parts import Scalar
from ..parameters.ranges import admissible
from .history import check_history
from .memory import FieldState, longest_lag
from .noisy import Mesh, NoisyState, advance, final_state, first_state
from .run import blame_stimulus, check_disc, outside_disc
from .traced import Limits, or_nan, reaches_back, traced_taps, usual_delay_steps, usual_steps
from .trajectory import Trajectory

# The most steps of a run.
MAX_STEPS = 2**34
# By default a step is at most this share of the model's time scale,
_STEP_IN_TIME_SCALES = 1 / 8
# this share of its fastest filter's time constant,
_STEP_IN_FILTERS = 1 / 4
# and this share of a forcing's period.
_STEP_IN_PERIODS = 1 / 32
# The noise of one step moves z by about this much at most, unless the step would then be shorter by
# more than the next factor.
_KICK = 0.2
_MOST_SHORTENING = 64
# Steps that bend by more than this are too long. The advice is for a step that bends by the second.
_MOST_BEND = 0.1
_ADVISED_BEND = 0.03
# The steps must follow an input to this share of its variation. That is tried on this many of them,
# in batches that bound the memory.
_MOST_INPUT_ERROR = 0.05
_TRIED_STEPS = 4096
_TRIED_AT_ONCE = 64
# An input that varies by less than this share of the coefficients counts as constant.
_CONSTANT = 1e-5
# A spacing that exceeds a multiple of the step by this share is rounding, and gets no extra step.
_ROUNDING = 1e-12
# A run pauses to show its progress after about this many steps × values of z, but not more often
# than the next number, since each pause copies the trajectory.
_WORK_BETWEEN_PAUSES = 2**24
_MOST_PAUSES = 100
# A step costs at least as much as this many values of z.
_LEAST_WORK = 64


class _Sizes(NamedTuple):
    stride: Int[Array | np.ndarray, ""]
    max_steps: int
    delay_steps: int


@lean_jit
def _usual_stride(model: AbstractField, points: int, spacing: Scalar, noise: Noise) -> Scalar:
    """The steps between two saved times. As a power of 2, it seldom changes with a parameter."""
    for_motion = _STEP_IN_TIME_SCALES / rate_of(model, points)
    for_noise = (_KICK / speed_of_current(model, points, noise.amplitude)) ** 2
    longest = [
        for_motion,
        jnp.maximum(for_noise, for_motion / _MOST_SHORTENING),
        _STEP_IN_FILTERS * fastest_filter(model),
        finest_detail(model) * (1 + _ROUNDING),
        *(_STEP_IN_PERIODS * period for period in periods_of(model)),
    ]
    halvings = jnp.ceil(jnp.log2(spacing / jnp.array(longest).min()))
    return jnp.round(2 ** jnp.clip(jnp.nan_to_num(halvings), 0, math.log2(MAX_STEPS)))


def _choose_sizes(
    model: AbstractField,
    points: int,
    spacing: Scalar | float,
    samples: int,
    noise: Noise,
    limits: Limits,
) -> _Sizes:
    """The sizes that the run needs where they are known, and otherwise the limits."""
    fixed, spacing = detach((model, spacing))
    if limits.step is None:
        stride = _usual_stride(fixed, points, namespace(spacing).asarray(spacing), detach(noise))
    else:
        stride = -(-spacing * (1 - _ROUNDING) // limits.step)
    known_stride = concrete(stride)
    max_steps = limits.max_steps or usual_steps(samples)
    delay_steps = limits.delay_steps or usual_delay_steps(model, points)
    if known_stride is None:
        return _Sizes(jnp.asarray(stride, int), max_steps=max_steps, delay_steps=delay_steps)
    steps = samples * int(known_stride)
    if steps > MAX_STEPS:
        raise SizeLimitError(
            f"The simulation would take {steps:.3g} steps, beyond the limit of {MAX_STEPS:.3g}. "
            "Raise step, or shorten the run."
        )
    known = known_values((model, spacing))
    if known is not None and layout(model).delayed:
        with outside_trace():
            reach = float(longest_lag(known[0]))
        delay_steps = round_up(reach * int(known_stride) / float(known[1]) + 2)
    return _Sizes(known_stride.astype(int), max_steps=round_up(steps), delay_steps=delay_steps)


def _idle_connections(model: AbstractField) -> tuple[int, ...]:
    """The connections that are fixed at a weight of zero, as gap junctions usually are.

    On a small network such a connection would cost a third of each step.
    """
    weights = [connection.weight for connection in own_connections(model)]
    return tuple(n for n, w in enumerate(weights) if not is_traced(w) and not np.asarray(w).any())


def simulate_noisy(
    model: AbstractField,
    start: FieldState,
    t1: Scalar | float,
    samples: int,
    noise: Noise,
    key: PRNGKeyArray,
    limits: Limits,
    bar: tqdm.tqdm,
) -> Trajectory:
    """Simulate with noise. Under `jit` or `vmap`, a run that fails is NaN."""
    points = points_of(model, start.z)
    spacing = (t1 - start.t) / samples
    stride, max_steps, delay_steps = _choose_sizes(model, points, spacing, samples, noise, limits)
    numbers = (start.t, spacing / stride, stride, samples * stride)
    mesh = Mesh._make(namespace(number).asarray(number) for number in numbers)
    if start.history is not None:
        check_history(delay_steps, start.history.signals)
    state = first_state(model, points, start._replace(t=0.0), mesh, samples, delay_steps)
    traced = is_traced((model, state, noise, key))
    idle = _idle_connections(model)
    if traced:
        taps = traced_taps(model, points, math.ceil(delay_steps / PANEL_LAGS))
        state = advance(model, points, state, taps, noise, key, mesh, mesh.steps, max_steps, idle)
    else:
        links = links_of(model, waves=layout(model, points).modes)
        taps = taps_of(links, PANEL_LAGS * float(mesh.step))
        work = int(mesh.steps) * max(start.z.size, _LEAST_WORK)
        bar.total = min(math.ceil(work / _WORK_BETWEEN_PAUSES), _MOST_PAUSES)
        for pause in np.linspace(0, int(mesh.steps), bar.total + 1).round().astype(int)[1:]:
            state = advance(
                model, points, state, taps, noise, key, mesh, np.asarray(pause), 1, idle
            )
            jax.block_until_ready(state)
            bar.update()
    trajectory = Trajectory(
        model=model,
        ts=jnp.asarray(start.t + spacing * np.arange(samples + 1)),
        z=state.saved_z,
        points=points,
        _drive_modes=state.saved_drive,
        _final=final_state(model, points, state, mesh)._replace(t=t1),
    )
    known = known_values((model, state, trajectory.ts, mesh))
    if known is not None:
        try:
            with outside_trace():
                _check(*known)
        except ConvergenceError as error:
            # Its values hold up to the time at which they turn NaN.
            error.best = None if traced else trajectory
            raise
    if not traced:
        return trajectory
    reach = longest_lag(detach(model))
    is_right = admissible(detach(model), for_orbits=False) & noise.is_valid & (spacing > 0)
    is_right &= reaches_back(start, reach) & (reach / mesh.step + 1 <= delay_steps)
    is_right &= (state.taken > mesh.steps) & ~outside_disc(state.saved_z, 0.0).any()
    return or_nan(trajectory, is_right)


@lean_jit
def _input_error(model: AbstractField, mesh: Mesh) -> Scalar:
    """How much the mean input over a step changes if the step is split, over the input's variation.

    The split is uneven, so that no fast rhythm looks the same in both parts.
    """
    sites = trial_sites(model, spaced(model.domain.dim, FEW))
    z, drive, _ = trial_arguments(model, FEW)

    def mean(start: Scalar, width: Scalar) -> Array:
        terms = local_terms(sites.in_time(window=width), z, drive, start + width / 2)
        return jnp.concatenate([term.ravel() for term in terms])

    def both_ways(start: Scalar) -> tuple[Array, Array]:
        first = GOLDEN * mesh.step
        split = GOLDEN * mean(start, first) + (1 - GOLDEN) * mean(start + first, mesh.step - first)
        return mean(start, mesh.step), split

    numbers = jnp.floor(np.arange(_TRIED_STEPS) / _TRIED_STEPS * mesh.steps)
    whole, split = jax.lax.map(both_ways, mesh.t0 + numbers * mesh.step, batch_size=_TRIED_AT_ONCE)
    variation = jnp.linalg.norm(split - split.mean(axis=0)) + _CONSTANT * jnp.linalg.norm(split)
    return jnp.linalg.norm(whole - split) / variation


def _check(model: AbstractField, state: NoisyState, ts: Float[Array, " times"], mesh: Mesh) -> None:
    """Raise if the run has failed, and warn if its step was too long."""
    step = mesh.step
    z = np.asarray(state.saved_z)
    is_finite = np.isfinite(z).all(axis=(1, 2))
    if not is_finite.all():
        raise ConvergenceError(
            f"The simulation turns NaN by t = {ts[np.argmin(is_finite)]:.4g}. Its step of "
            f"{step:.3g} may be too long for a filter or a slow variable: pass a shorter `step`."
            + blame_stimulus(model)
        )
    check_disc(model, np.asarray(ts), z, 0.0)
    if state.bend > _MOST_BEND:
        warn(
            f"The step of {step:.3g} is too long for this motion or this noise. Pass "
            f"step={step * _ADVISED_BEND / state.bend:.1g}.",
            AccuracyWarning,
        )
    has_input = terms_of(model) or reads_time(model)
    if has_input and _input_error(model, mesh) > _MOST_INPUT_ERROR:
        warn(
            f"The model's input changes too fast for the step of {step:.3g}. Pass a shorter "
            "`step`, or give a function's jumps as its `edges`.",
            AccuracyWarning,
        )
