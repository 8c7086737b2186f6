"""Direct simulation of the field."""

import contextlib
import math

import jax
import jax.numpy as jnp
import numpy as np
import tqdm
from jaxtyping import PRNGKeyArray

from .._arguments import positive_number, read_key, real_array, whole_number
from .._display import progress_bar
from .._errors import ConvergenceError, SizeLimitError
from .._tracing import concrete, is_traced, known_values, outside_trace, with_values
from ..interface.field import AbstractField, require_model
from ..interface.noise import (
    Noise,
    UserAmplitude,
    UserCorrelation,
    check_current,
    read_noise,
    varies_in_space,
)
from ..interface.scales import typical_rate
from ..interface.states import points_of
from ..parameters.parts import Scalar
from .history import MAX_HISTORY
from .memory import FieldState
from .noisy_run import MAX_STEPS, simulate_noisy
from .run import Block, Run
from .start import AbstractStart, Start, choose_points, initial_state, kicked_state
from .traced import Limits, simulate_traced, usual_delay_steps
from .trajectory import Trajectory

# The most values of z that a trajectory can hold, which take 2 GiB.
MAX_SAVED = 2**27
# Without `dt`, at least this many times are saved, so that a plot looks smooth.
_USUAL_SAMPLES = 200
# A longer run saves this many for each unit of the model's time scale.
_SAMPLES_PER_TIME_SCALE = 8
# Those defaults give way once they would hold this many values.
_USUAL_SAVED = MAX_SAVED // 16
# Even a very large field is saved this many times.
_FEWEST_SAMPLES = 20
# A limit on the steps must allow at least this many.
_FEWEST_STEPS = 2
# A duration that exceeds a multiple of `dt` by this share is rounding, and gets no extra sample.
_ROUNDING = 1e-12


def gather(model: AbstractField, points: int, blocks: list[Block]) -> Trajectory:
    """Join the consecutive blocks of a run into a trajectory."""
    return Trajectory(
        model=model,
        ts=jnp.asarray(np.concatenate([block.ts for block in blocks])),
        z=jnp.asarray(np.concatenate([block.z for block in blocks])),
        points=points,
        _drive_modes=jnp.asarray(np.concatenate([block.drive for block in blocks])),
        _final=blocks[-1].state,
    )


def simulate(
    model: AbstractField,
    z0: Start,
    t1: float,
    *,
    points: int | None = None,
    dt: float | None = None,
    history: AbstractStart | None = None,
    tol: float = 1e-9,
    noise: UserAmplitude | None = None,
    key: PRNGKeyArray | None = None,
    correlation: UserCorrelation | None = None,
    step: float | None = None,
    max_steps: int | None = None,
    delay_steps: int | None = None,
    progress: bool = True,
) -> Trajectory:
    """Integrate the field from time 0 to `t1`. It works under `jit`, `vmap`, `grad` and `jvp`.

    Args:
        model: Any model.
        z0: The start: a number, an array of shape (points,) or (populations, points), or a
            function of x, taken to have been constant before time 0. A dict such as
            `{"z": 0.5, "w": 0.1}` sets slow variables and synapses too, which otherwise start at
            rest. Or an `Orbit`, a `SteadyState` or a `Trajectory`, which bring their own past. A
            trajectory carries on from its last time.
        t1: The final time.
        points: The grid. By default it is that of `z0`; failing that, 256 on a ring, 32 a side on
            a torus, more for a narrow patch, and one point if nothing varies in space.
        dt: The largest spacing of the saved times. It does not limit the accuracy.
        history: An orbit, steady state or trajectory that supplies the past of delays and filters
            while `z0` supplies the present. Use it to kick a solution.
        tol: The error allowed in each step. With noise, `step` sets the accuracy instead.
        noise: The strength σ of a current σ ξ(t), with ⟨ξ(t) ξ(t')⟩ = δ(t − t'), which enters where
            the forcing does. It is given as a forcing's amplitude is. Each population has its own
            ξ. By default so has each node of a network, while a ring or a torus shares one.
        key: A JAX key, which noise needs. The same key and steps give the same noise.
        correlation: The noise's correlation in space. On a ring or a torus it is the length ℓ of
            exp(−distance²/2ℓ²), or a function of the distance. On a network it is a matrix.
        step: The longest time step. With noise the steps are equal, and by default at most an
            eighth of the model's time scale.
        max_steps: The most steps that a derivative under `jit` or `vmap` can follow.
        delay_steps: Under `jit` or `vmap`, the most steps that the longest delay can span.
        progress: Whether a long run shows a progress bar.

    Raises:
        ConvergenceError: If the model is too stiff. Its `best` is the trajectory so far. Under
            `jit` and `vmap` nothing is raised: the result has `converged=False`, and is NaN.
    """
    require_model(model)
    tol = positive_number("tol", tol)
    limits = Limits(
        step=None if step is None else positive_number("step", step),
        max_steps=_read_size("max_steps", max_steps, MAX_STEPS),
        delay_steps=_read_size("delay_steps", delay_steps, MAX_HISTORY),
    )
    if noise is None and correlation is not None:
        raise ValueError("correlation is that of the noise, so it needs `noise` too.")
    if history is not None and not isinstance(history, AbstractStart):
        raise TypeError("history must be an Orbit, a SteadyState or a Trajectory.")
    # A function may close over a tracer.
    given = (model, z0, t1, history, noise, key, correlation)
    may_be_traced = any(is_traced(leaf) or callable(leaf) for leaf in jax.tree.leaves(given))
    with contextlib.nullcontext() if may_be_traced else outside_trace():
        amplitudes = None if noise is None else read_noise(model, noise)
        uniform_input = amplitudes is None or not varies_in_space(amplitudes, correlation)
        points = choose_points(model, z0 if history is None else history, points, uniform_input)
        rows = limits.delay_steps or usual_delay_steps(model, points)
        if history is None:
            state = initial_state(model, z0, points, rows)
        else:
            state = kicked_state(model, history, z0, points, rows)
        end = _read_end(t1, state)
        is_noisy = is_traced(amplitudes) or any(np.asarray(row).any() for row in amplitudes or ())
        samples = _count_samples(model, state, end, dt, is_noisy)
        if amplitudes is None or not is_noisy:
            if is_traced((model, state, end)):
                return simulate_traced(model, state, end, samples, tol, limits)
            with outside_trace(), progress_bar(progress, "simulate") as bar:
                return _in_blocks(Run(model, state, tol, limits.step or np.inf), end, samples, bar)

        if key is None:
            raise ValueError("Noise needs a random key. Pass, for example, key=jax.random.key(0).")
        with outside_trace():
            check_current(with_values(model), must_be_linear=True)
        on_grid = Noise.of(model.domain, amplitudes, correlation, points)
        shows_progress = progress and not is_traced((model, state, end, on_grid, key))
        with progress_bar(shows_progress, "simulate") as bar:
            return simulate_noisy(model, state, end, samples, on_grid, read_key(key), limits, bar)


def _in_blocks(run: Run, t1: Scalar | float, samples: int, bar: tqdm.tqdm) -> Trajectory:
    """Run to the end. An error holds the trajectory so far."""
    points = points_of(run.model, run.state.z)
    bar.total = samples + 1
    blocks = []
    try:
        for block in run.blocks(float(t1) - run.state.t, samples):
            blocks.append(block)
            bar.set_postfix_str(f"t = {block.state.t:.4g}", refresh=False)
            bar.update(len(block.ts))
    except ConvergenceError as error:
        error.best = gather(run.model, points, blocks) if blocks else None
        raise
    return gather(run.model, points, blocks)


def _read_size(name: str, given: int | None, most: int) -> int | None:
    return None if given is None else whole_number(name, given, _FEWEST_STEPS, most)


def _read_end(t1: object, state: FieldState) -> Scalar | float:
    """The user's final time, which can be traced."""
    if is_traced(t1):
        t1 = jnp.reshape(real_array("t1", t1), ())
    known = known_values((t1, state.t))
    if known is not None and positive_number("t1", known[0]) <= known[1]:
        raise ValueError(f"t1 must be later than {known[1]:g}, where the trajectory ends.")
    return t1 if isinstance(t1, jax.Array) and is_traced(t1) else positive_number("t1", t1)


def _count_samples(
    model: AbstractField, state: FieldState, t1: Scalar | float, dt: float | None, is_noisy: bool
) -> int:
    """How many times are saved after the start."""
    duration = concrete(t1 - state.t)
    if is_traced(dt) or (dt is not None and duration is None):
        raise TypeError(
            "dt and the length of the run set the shape of the trajectory, so with a dt neither "
            "can be traced. Pass them as plain numbers, or mark them as static."
        )
    if dt is not None and duration is not None:
        samples = math.ceil(duration / positive_number("dt", dt) * (1 - _ROUNDING))
    else:
        wanted = _USUAL_SAMPLES
        known = known_values(model)
        if known is not None and duration is not None:
            with outside_trace():
                rate = typical_rate(known, points_of(model, state.z))
            wanted = max(wanted, _SAMPLES_PER_TIME_SCALE * float(duration) * rate)
        affordable = max(_USUAL_SAVED // state.z.size, _FEWEST_SAMPLES)
        samples = math.ceil(min(wanted, affordable))
        # The steps then divide the run in the same way under `jit`, where the rate is not known.
        if is_noisy and samples > _USUAL_SAMPLES:
            samples = _USUAL_SAMPLES * 2 ** int(math.log2(samples / _USUAL_SAMPLES))
    if (samples + 1) * state.z.size > MAX_SAVED:
        raise SizeLimitError(
            f"The trajectory would hold {(samples + 1) * state.z.size:.3g} values, beyond the "
            f"limit of {MAX_SAVED:.3g}. Raise dt, or use fewer points."
        )
    return samples
