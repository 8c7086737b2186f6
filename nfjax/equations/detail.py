"""The residuals from features that are finer than a discretisation, or than the model's samples.

`accuracy.py` changes the discretisation by one step, which shows the error if the model varies
slowly on it. A narrow patch or a short wave can lie between the points of both grids. So here the
model's samples say how fine a grid shows all of it, and the drive is sent round the loop on that.

The samples themselves have lost something of a function with a jump or a kink. No resolution gives
that back. It is counted as the residual that it could cause, and reported apart.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _fourier
from .._compile import lean_jit
from .._tracing import concrete, is_traced, namespace
from ..coupling.angles import from_angles
from ..coupling.gains import largest_gain
from ..coupling.kernels import AbstractKernel, gain_errors, terms_of
from ..coupling.modes import rebase
from ..interface.field import AbstractField
from ..interface.forcing import forcings_of, lost_waveform, with_lost_waveform
from ..interface.inputs import longest_period
from ..interface.layout import connections, coupling_of, fewest_points, grid_transform, layout
from ..interface.probe import code_in_time, reads_time, samples_in_space
from ..interface.pulse import trains_as_waveforms
from ..interface.sites import Sites, map_sites
from ..parameters.parts import Scalar, parts
from ..parameters.sampling import bend, mean_error, rough_share
from .grid import Grid, chunk_width
from .linear import TINY
from .local import Series, drive_scale, harmonics_of, local_nodes, signals_at
from .loop import caused_drive
from .resolution import MAX_STEPS, Resolution

# The samples in a period of the forcing at which a model's own code is searched for narrow terms.
_CODE_TIMES = 2**13
# A loss below this share of the largest sample is only rounding.
_ROUNDING = 1e-12
# Waves below this share of it are too weak to need a finer discretisation.
_NEGLIGIBLE = 1e-9
# A finer grid must resolve the waves above this share, to show the error of a coarser one.
_FAINT = 1e-4
# The overtones of a wave with more points than this have faded before they alias.
_POINTS_A_WAVE = 16
# Beyond this product of points and steps, a solve takes minutes. An edge is not worth that.
_AFFORDABLE = 2**20
# The most points × steps with which the drive is sent once round the loop, for the same reason.
_MOST_SAMPLES = 2**26
# The time steps for each harmonic that the forcing holds.
_STEPS_A_HARMONIC = 8
# Rounding in the number of forcing cycles must not lift a power of two to the next.
_LOG_SLACK = 1e-6

T = TypeVar("T")
Samples = Float[np.ndarray | Array, "*samples"]
# A truth value that is traced if the samples are.
Flag = Bool[np.ndarray | Array, ""]


class Changes(NamedTuple):
    """Some ways in which the drive that a solution causes could differ. The worst one counts."""

    residuals: Float[Array, "cases size"]
    # The relative size of what falls outside the solution's basis.
    beyond: Float[Array, " cases"]


class InSpace(NamedTuple):
    """What a finer grid shows."""

    # The drive that is caused on it, less the solution's own.
    missed: Changes
    # If the grid is that of some samples, what those have lost.
    lost: Changes | None
    points: int


class InTime(NamedTuple):
    """What far more steps and harmonics show."""

    # The drive that is caused with them, less the solution's own.
    missed: Changes
    # What the waveform has lost, if anything.
    lost: Changes | None
    # The relative size of the caused drive beyond each number of harmonics.
    tails: Float[Array, " harmonics"]


class Detail(NamedTuple):
    """The residuals from every fine feature of one solution's model. A smooth model has none."""

    resolution: Resolution
    in_space: list[InSpace]
    in_time: InTime | None
    # From the errors in the gains of kernels that were sampled.
    kernels: Changes | None
    # The finest grid that a sharp edge is worth.
    finest: int


def find_detail(
    model: AbstractField, resolution: Resolution, series: Series, period: Scalar
) -> Detail:
    """The detail that a solution's resolution misses. The model must be that in its frame."""
    in_space = []
    if model.domain.translations and resolution.points > 1:
        in_space = _in_space(model, resolution, series, period)
    finest = max((grid.points for grid in in_space if grid.lost is not None), default=0)
    while finest**model.domain.dim * resolution.steps > _AFFORDABLE:
        finest //= 2
    in_time = _in_time(model, resolution, series, period)
    kernels = None
    if _has_sampled_kernels(model):
        kernels = _kernel_changes(model, resolution, series, period)
    return Detail(
        resolution=resolution, in_space=in_space, in_time=in_time, kernels=kernels, finest=finest
    )


def _amplitudes(samples: Samples) -> Float[np.ndarray | Array, "axes waves"]:
    """The size of each wave along each axis, relative to the largest sample."""
    xp = namespace(samples)
    waves = max(samples.shape) // 2 + 1
    rows = []
    for axis in range(samples.ndim):
        spectrum = xp.fft.rfft(xp.moveaxis(samples, axis, -1), norm="forward")
        power = xp.mean(abs(spectrum.reshape(-1, spectrum.shape[-1])) ** 2, axis=0)
        rows.append(xp.pad(xp.sqrt(power), (0, waves - len(power))))
    return xp.stack(rows) / (abs(samples).max() + TINY)


def _last_wave(samples: Float[np.ndarray, "*samples"], size: float) -> int:
    """The largest wavenumber from which on the samples still hold more than this relative size."""
    power = _amplitudes(samples).max(axis=0) ** 2
    from_each_wave_on = np.sqrt(np.cumsum(power[::-1]))[::-1]
    return int(np.flatnonzero(from_each_wave_on > size).max(initial=0))


def _could_alias(samples: Samples, points: int) -> Flag:
    """Whether a grid of `points` and its shifted copy could make the same error.

    The two agree on waves of about 2 · points. Those are far weaker than the waves that they tell
    apart, unless the samples hold waves beyond the grid, or a lone short wave with its overtones.
    """
    xp = namespace(samples)
    padded = xp.pad(_amplitudes(samples), ((0, 0), (2, 0)))
    amplitudes = padded[:, 2:]
    # A lone wave stands out from the two before it.
    two_before = xp.maximum(padded[:, :-2], padded[:, 1:-1])
    is_lone = amplitudes > xp.maximum(2 * two_before, _FAINT)
    has_lone_short_wave = is_lone[:, points // _POINTS_A_WAVE + 1 :].any()
    has_waves_beyond_grid = xp.linalg.norm(amplitudes[:, points:]) > _NEGLIGIBLE
    return has_waves_beyond_grid | has_lone_short_wave


def _is_rough(samples: Samples) -> Flag:
    """Whether the samples have lost something of their function, as they do at a jump or a kink."""
    # A quick way out: the upper half of the spectrum is empty.
    if not is_traced(samples) and _last_wave(np.asarray(samples), _ROUNDING) < len(samples) // 4:
        return np.array(False)
    return mean_error(samples) > _ROUNDING * abs(samples).max()


def _may_hold(flag: Flag) -> bool:
    """Whether a flag is true, or is traced and so could be."""
    return is_traced(flag) or bool(flag)


def _only_if(needed: Bool[Array, ""], compute: Callable[[], T]) -> T:
    """`compute()` if it is needed, or else zeros. Unlike `cond`, this saves work under `vmap`."""
    traced = jax.jit(compute)
    zeros = jax.tree.map(jnp.zeros_like, traced.eval_shape())
    # The loop runs once or not at all.
    _, result = jax.lax.while_loop(
        lambda state: state[0], lambda _: (jnp.array(False), traced()), (needed, zeros)
    )
    return result


@dataclasses.dataclass
class _Request:
    """Why one finer grid is wanted."""

    # The samples that lie on this grid and may be rough.
    rough_samples: list[Samples] = dataclasses.field(default_factory=list)
    # For each set of samples that has asked for the grid, whether it really needs it.
    needed: list[Flag] = dataclasses.field(default_factory=list)


def _finer_grids(model: AbstractField, points: int) -> dict[int, _Request]:
    """The grids that show what one of `points` could miss of the model, by their own points."""
    requests: dict[int, _Request] = {}
    for values in samples_in_space(model, points):
        samples = values if is_traced(values) else np.asarray(values)
        side = max(samples.shape)
        # Fewer samples than a function gets are the user's own, and stand for their interpolant.
        of_function = max(model.domain.profile_points, fewest_points(model))
        from_function = min(samples.shape) == side and side >= of_function
        rough = _is_rough(samples) if from_function else np.array(False)
        needed = rough | _could_alias(samples, points)
        if not _may_hold(needed):
            continue
        if _may_hold(rough):
            request = requests.setdefault(side, _Request())
            request.rough_samples.append(samples)
        else:
            resolving = side if is_traced(samples) else 2 * _last_wave(np.asarray(samples), _FAINT)
            # An odd grid shares no alias with the solution's.
            odd_side = max(2 * points, 2 ** resolving.bit_length()) + 1
            request = requests.setdefault(odd_side, _Request())
        request.needed.append(needed)
    return requests


def _in_space(
    model: AbstractField, resolution: Resolution, series: Series, period: Scalar
) -> list[InSpace]:
    """Send the drive round the loop on each finer grid that the model calls for."""

    def examine(points: int, request: _Request) -> InSpace:
        roughness = None
        if request.rough_samples:
            axes = range(model.domain.dim)
            each = [[rough_share(one, axis) for axis in axes] for one in request.rough_samples]
            roughness = namespace(request.rough_samples).asarray(each).max(axis=0)

        def compute() -> tuple[Changes, Changes | None]:
            return _on_finer_grid(model, resolution, series, period, points, roughness)

        if is_traced(request.needed):
            missed, lost = _only_if(jnp.any(jnp.array(request.needed)), compute)
        else:
            missed, lost = compute()
        return InSpace(missed=missed, lost=lost, points=points)

    requests = _finer_grids(model, resolution.points)
    return [examine(points, request) for points, request in requests.items()]


def _signals(
    model: AbstractField, resolution: Resolution, series: Series, period: Scalar, points: int
) -> Float[Array, "signals terms points"]:
    """The series in time of what each point sends, on a grid of `points` a side."""

    def on_chunk(sites: Sites, series: Series) -> Array:
        if resolution.is_torus:
            series = sites.drive_on_angles(series, resolution.angles)
            sites = sites.on_angles(resolution.angles)
        z = local_nodes(sites, series, period, resolution.steps)
        sent = _fourier.fit(signals_at(sites, series, period, z), harmonics_of(series))
        return (from_angles(sent, resolution.angles) if resolution.is_torus else sent).mT

    modes = layout(model, resolution.points).modes
    width = chunk_width(model, points, resolution.steps * resolution.angles)
    return map_sites(on_chunk, model, modes, series, points, width)


def _sign(x: Array | np.ndarray | float) -> Array:
    """The sign of x, with +1 for zero."""
    return jnp.where(x < 0, -1, 1)


def _moved_edges(
    signals: Float[Array, "signals terms points"], roughness: Float[Array, "dim *samples"]
) -> Float[Array, "4 signals terms points"]:
    """How the signals change if each rough place moves by half a cell, in four patterns.

    All patches grow; or all move one way; or those in one half of the domain grow while the others
    shrink, for two such halves. For a patch on a ring the first two hold the worst case.

    `roughness` says how much of the second difference along each axis is due to an edge. On the two
    sides of a jump, a quarter of that difference is ± a quarter of the jump. Given one sign, the
    two add up to what a move of half a cell changes.
    """
    dim, side = roughness.shape[:2]
    values = signals.reshape(-1, *roughness.shape[1:])
    angles = 2 * np.pi * np.arange(side) / side
    total = jnp.zeros((4, *values.shape))
    for axis, share in enumerate(roughness, 1):
        bends = share * bend(values, axis)
        rises = jnp.roll(values, -1, axis) - jnp.roll(values, 1, axis)
        # The largest change says which side of an edge counts as the inside.
        flat = bends.reshape(len(values), -1)
        largest = flat[:, jnp.argmax(jnp.sum(flat**2, axis=0))]
        growth = bends * _sign(jnp.tensordot(largest, bends, 1))
        along_axis = angles.reshape(-1, *(1,) * (dim - axis))
        # A patch grows where its pattern is positive, and shrinks elsewhere.
        patterns = (1.0, jnp.tensordot(largest, rises, 1), np.cos(along_axis), np.sin(along_axis))
        total += jnp.stack([growth * _sign(pattern) for pattern in patterns])
    return total.reshape(4, *signals.shape)


@lean_jit
def _on_finer_grid(
    model: AbstractField,
    resolution: Resolution,
    series: Series,
    period: Scalar,
    points: int,
    roughness: Float[Array, "dim *samples"] | None,
) -> tuple[Changes, Changes | None]:
    """The `missed` and the `lost` of `InSpace`, on a grid of `points` a side."""
    coarse_modes = layout(model, resolution.points).modes
    fine_modes = layout(model, points).modes
    # The first case is the signals themselves. Any others are changes in them.
    cases = _signals(model, resolution, series, period, points)[None]
    if roughness is not None:
        cases = jnp.concatenate([cases, _moved_edges(cases[0], roughness)])
    outputs = grid_transform(model, points).to_modes(cases)
    # The cases go through the coupling side by side, as columns.
    coupling = coupling_of(model, fine_modes, resolution.angles)
    drives = coupling.periodic(outputs.transpose(1, 3, 0, 2), period)
    kept = rebase(drives, fine_modes, coarse_modes, 1)
    dropped = drives - rebase(kept, coarse_modes, fine_modes, 1)
    beyond = jnp.sqrt(jnp.sum(dropped**2, axis=(0, 1, 3))) / drive_scale(series)
    residuals = jnp.moveaxis(kept, 2, 0).reshape(len(cases), -1)
    missed = Changes(residuals=residuals[:1] - series.ravel(), beyond=beyond[:1])
    if roughness is None:
        return missed, None
    return missed, Changes(residuals=residuals[1:], beyond=beyond[1:])


def _last_harmonic(samples: Samples) -> int:
    """The highest harmonic that matters in some samples, or all of them if they are traced."""
    known = concrete(samples)
    return len(samples) // 2 if known is None else _last_wave(known, _NEGLIGIBLE)


def _forcing_cycles(period: Scalar, forcing_period: Scalar) -> float:
    """The periods of the forcing in one of the orbit, taken to be 1 if they are traced."""
    whole = concrete(period)
    one = concrete(forcing_period)
    if whole is None or one is None:
        return 1.0
    return float(np.nan_to_num(whole / one))


def _in_time(
    model: AbstractField, resolution: Resolution, series: Series, period: Scalar
) -> InTime | None:
    """Send the drive round the loop with as many steps as the forcing calls for, if it does."""
    longest = longest_period(model)
    if longest is None:
        return None
    harmonics = 0
    if reads_time(model):
        in_code = _last_harmonic(code_in_time(model, _CODE_TIMES))
        harmonics = _forcing_cycles(period, longest) * in_code
    for_lost = 0
    for forcing in forcings_of(trains_as_waveforms(model)):
        cycles = _forcing_cycles(period, forcing.period)
        if forcing.waveform is not None:
            harmonics = max(harmonics, cycles * _last_harmonic(forcing.waveform))
        elif cycles > _forcing_cycles(period, longest):
            # This is a faster sine in a sum.
            harmonics = max(harmonics, cycles)
        lost = lost_waveform(forcing)
        if lost is not None:
            # What was lost is faint, so four steps a wave are enough: two for each of its samples.
            for_lost = max(for_lost, 2 * cycles * len(lost))
    # `accuracy.py` sees up to twice the solution's harmonics.
    if not for_lost and harmonics <= 2 * resolution.harmonics:
        return None
    fewest = 2 * resolution.steps
    needed = max(fewest, _STEPS_A_HARMONIC * harmonics, for_lost)
    most = min(MAX_STEPS, _MOST_SAMPLES // resolution.points**model.domain.dim // resolution.angles)
    steps = max(fewest, 2 ** math.ceil(math.log2(min(needed, most)) - _LOG_SLACK))
    grid = Grid.of(model, resolution).resized(model, resolution._replace(steps=steps))
    return _with_more_steps(model, grid, series, period)


@lean_jit
def _with_more_steps(model: AbstractField, grid: Grid, series: Series, period: Scalar) -> InTime:
    """What the many steps of `grid` show, with the waveform as it is kept and as it was given."""
    model = trains_as_waveforms(model)
    was_cut = any(lost_waveform(forcing) is not None for forcing in forcings_of(model))

    def caused(share_of_lost: Scalar) -> Series:
        forced = with_lost_waveform(model, share_of_lost) if was_cut else model
        return caused_drive(forced, grid, series, period, harmonics=grid.steps // 4)

    # The share is 0, and then 1 if anything was lost.
    drives = jax.lax.map(caused, jnp.arange(2.0 if was_cut else 1.0))
    terms = series.shape[-1]
    scale = drive_scale(series)
    lost = None
    if was_cut:
        change = drives[-1] - drives[0]
        beyond = jnp.linalg.norm(change[..., terms:].ravel()) / scale
        lost = Changes(residuals=change[..., :terms].reshape(1, -1), beyond=beyond[None])
    residual = drives[0, ..., :terms] - series
    return InTime(
        missed=Changes(residuals=residual.reshape(1, -1), beyond=jnp.zeros(1)),
        lost=lost,
        tails=jnp.asarray(_fourier.tails(drives[0])) / scale,
    )


def _has_sampled_kernels(model: AbstractField) -> bool:
    """Whether some kernel's gains have, or could have, errors beyond rounding."""
    kernels = (part for part in parts(model) if isinstance(part, AbstractKernel))
    errors = (error for kernel in kernels for error in gain_errors(kernel))
    return any(is_traced(error) or float(error) > _ROUNDING for error in errors)


@lean_jit
def _kernel_changes(
    model: AbstractField, resolution: Resolution, series: Series, period: Scalar
) -> Changes:
    """What the errors in the kernels' gains could do to the drive.

    Each gain that is kept can be off by its bound. The cases are that all are off the same way, or
    that the mean's is off against the others, each with both signs.

    The gains that were cut off could pass the rest of the signal. The solution has no basis for
    that, so its effect on the loop is taken to be that of an equal change in the drive's size.
    """
    modes = layout(model, resolution.points).modes
    signals = _signals(model, resolution, series, period, resolution.points)
    transform = grid_transform(model, resolution.points)
    outputs = transform.to_modes(signals)

    def rows(number: int) -> slice:
        return slice(number * resolution.angles, (number + 1) * resolution.angles)

    change = jnp.zeros_like(series)
    cut_off = jnp.zeros(())
    for connection in connections(model):
        source = outputs[rows(connection.source)]
        for weight, term in terms_of(connection.kernel):
            sampling, truncation = gain_errors(term)
            gain = abs(connection.weight * weight) * largest_gain(term, model.domain, modes)
            change = change.at[rows(connection.target)].add(sampling * gain * source.mT)
            term_modes = term.modes(model.domain, resolution.points)
            passed = rebase(rebase(source, modes, term_modes, 2), term_modes, modes, 2)
            rest = signals[rows(connection.source)] - transform.to_grid(passed)
            cut_off += truncation * gain * jnp.sqrt(jnp.sum(rest**2) / rest.shape[-1])
    beyond = cut_off / drive_scale(series)
    opposed = change.at[:, 0].multiply(-1)
    cases = [sign * one + beyond * series for one in (change, opposed) for sign in (1, -1)]
    return Changes(
        residuals=jnp.stack(cases).reshape(len(cases), -1), beyond=jnp.full(len(cases), beyond)
    )
