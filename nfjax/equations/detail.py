"""What a model holds that is finer than a discretisation, or than its own samples.

`accuracy.py` changes the discretisation by one step, which shows the error if the model varies
slowly on it. A narrow patch or a short wave can lie between the points of both grids. So here the
model's samples say how fine a grid shows all of it, and the drive is sent round the loop on that.

The samples themselves have lost something of a function with a jump or a kink. No resolution gives
that back. It is counted as the residual that it could cause, and reported apart.
"""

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
from ..coupling.gains import largest_gain
from ..coupling.kernels import AbstractKernel, gain_errors, terms_of
from ..coupling.modes import rebase
from ..interface.field import AbstractField, forcing_of
from ..interface.forcing import lost_waveform, with_lost_waveform
from ..interface.layout import connections, coupling_of, fewest_points, grid_transform, layout
from ..interface.probe import code_in_time, reads_time, samples_in_space
from ..interface.sites import Sites, map_sites
from ..parameters.parts import Scalar, parts
from ..parameters.sampling import bend, mean_error, rough_share
from .grid import MAX_STEPS, Grid, Resolution, chunk_width
from .local import Series, drive_scale, harmonics_of, local_nodes, signals_at
from .loop import output_moments

# The samples in a period of the forcing at which a model's own code is searched for narrow terms.
_CODE_TIMES = 2**13
# Against the largest sample: a loss that is only rounding; waves that need no look; and those that
# a finer grid must resolve to show the error of a coarser one.
_ROUNDING, _NEGLIGIBLE, _FAINT = 1e-12, 1e-9, 1e-4
# The overtones of a wave with more points than this have faded before they alias.
_POINTS_A_WAVE = 16
# Beyond this product of points and steps, a solve takes minutes. An edge is not worth that.
_AFFORDABLE = 2**20
# The same for one turn of the loop.
_MOST_SAMPLES = 2**26

T = TypeVar("T")
Samples = Float[np.ndarray | Array, "*samples"]


class Changes(NamedTuple):
    """Some ways in which the drive that a solution causes could differ. The worst one counts."""

    residuals: Float[Array, "cases size"]
    # The relative size of what falls outside the solution's basis.
    beyond: Float[Array, " cases"]


class InSpace(NamedTuple):
    """What a finer grid shows."""

    # Against the solution's own drive.
    missed: Changes
    # If the grid is that of some samples, what those have lost.
    lost: Changes | None
    points: int


class InTime(NamedTuple):
    """What far more steps and harmonics show."""

    # Against the solution's own drive.
    missed: Changes
    # What the waveform has lost, if anything.
    lost: Changes | None
    tails: Float[Array, " harmonics"]


class Detail(NamedTuple):
    """All that applies to one solution. For a smooth model that is nothing."""

    resolution: Resolution
    in_space: list[InSpace]
    in_time: InTime | None
    kernels: Changes | None
    # The finest grid that a sharp edge is worth.
    finest: int


def find_detail(
    model: AbstractField, resolution: Resolution, series: Series, period: Scalar
) -> Detail:
    """The model is that in the solution's frame."""
    given = model, resolution, series, period
    in_space = _in_space(*given) if model.domain.translations and resolution.points > 1 else []
    finest = max((found.points for found in in_space if found.lost is not None), default=0)
    while finest**model.domain.dim * resolution.steps > _AFFORDABLE:
        finest //= 2
    return Detail(
        resolution=resolution,
        in_space=in_space,
        in_time=_in_time(*given),
        kernels=_kernel_changes(*given) if _has_sampled_kernels(model) else None,
        finest=finest,
    )


def _amplitudes(samples: Samples) -> Float[np.ndarray | Array, "axes waves"]:
    """The size of each wave along each axis, against the largest sample."""
    xp = namespace(samples)
    waves = max(samples.shape) // 2 + 1
    rows = []
    for axis in range(samples.ndim):
        spectrum = xp.fft.rfft(xp.moveaxis(samples, axis, -1), norm="forward")
        power = xp.mean(abs(spectrum.reshape(-1, spectrum.shape[-1])) ** 2, axis=0)
        rows.append(xp.pad(xp.sqrt(power), (0, waves - len(power))))
    return xp.stack(rows) / (abs(samples).max() + 1e-300)


def _last_wave(samples: Float[np.ndarray, "*samples"], size: float) -> int:
    """The largest wavenumber beyond which the samples still hold this much."""
    beyond = np.sqrt(np.cumsum(_amplitudes(samples).max(axis=0)[::-1] ** 2))[::-1]
    return int(np.flatnonzero(beyond > size).max(initial=0))


def _could_alias(samples: Samples, points: int) -> Bool[np.ndarray | Array, ""]:
    """Whether a grid and its shifted twin could make the same mistake.

    They agree on waves of about 2 · points. Those are far weaker than the ones that they tell
    apart, unless the samples hold waves beyond the grid, or a lone short one with its overtones.
    """
    xp = namespace(samples)
    sizes = xp.pad(_amplitudes(samples), ((0, 0), (2, 0)))
    before = xp.maximum(sizes[:, :-2], sizes[:, 1:-1])
    sizes = sizes[:, 2:]
    lone = sizes > xp.maximum(2 * before, _FAINT)
    too_short = xp.linalg.norm(sizes[:, points:]) > _NEGLIGIBLE
    return too_short | lone[:, points // _POINTS_A_WAVE + 1 :].any()


def _is_rough(samples: Samples) -> Bool[np.ndarray | Array, ""]:
    if not is_traced(samples) and _last_wave(np.asarray(samples), _ROUNDING) < len(samples) // 4:
        return np.array(False)
    return mean_error(samples) > _ROUNDING * abs(samples).max()


def _only_if(needed: Bool[Array, ""], compute: Callable[[], T]) -> T:
    """`compute()`, or zeros. Unlike `cond`, this saves the work under `vmap` too."""
    traced = jax.jit(compute)
    zeros = jax.tree.map(jnp.zeros_like, traced.eval_shape())
    return jax.lax.while_loop(
        lambda state: state[0], lambda _: (jnp.array(False), traced()), (needed, zeros)
    )[1]


def _in_space(
    model: AbstractField, resolution: Resolution, series: Series, period: Scalar
) -> list[InSpace]:
    domain, own = model.domain, resolution.points
    # For each grid that is needed: the samples that it is the grid of, and whether it is needed.
    grids: dict[int, tuple[list[Samples], list[Bool[np.ndarray | Array, ""]]]] = {}
    for values in samples_in_space(model, own):
        samples = values if is_traced(values) else np.asarray(values)
        side = max(samples.shape)
        # Fewer samples than a function gets are the user's own, and stand for their interpolant.
        sampled = min(samples.shape) == side >= max(domain.profile_points, fewest_points(model))
        rough = _is_rough(samples) if sampled else np.array(False)
        needed = rough | _could_alias(samples, own)
        if not is_traced(needed) and not needed:
            continue
        if not (on_own_grid := sampled and (is_traced(rough) or bool(rough))):
            waves = side if is_traced(samples) else 2 * _last_wave(np.asarray(samples), _FAINT)
            # An odd grid shares no alias with the solution's.
            side = max(2 * own, 2 ** waves.bit_length()) + 1
        sources, flags = grids.setdefault(side, ([], []))
        sources += [samples] * on_own_grid
        flags.append(needed)

    def examine(points: int, sources: list[Samples], flags: list[np.ndarray | Array]) -> InSpace:
        xp = namespace(sources)
        shares = None
        if sources:
            axes = range(domain.dim)
            each = [[rough_share(samples, axis) for axis in axes] for samples in sources]
            shares = xp.asarray(each).max(axis=0)

        def compute() -> tuple[Changes, Changes | None]:
            return _on_finer_grid(model, resolution, series, period, points, shares)

        found = _only_if(jnp.any(jnp.array(flags)), compute) if is_traced(flags) else compute()
        return InSpace(*found, points)

    return [examine(points, *entry) for points, entry in grids.items()]


def _signals(
    model: AbstractField, resolution: Resolution, series: Series, period: Scalar, points: int
) -> Float[Array, "signals terms points"]:
    """The series in time of what each point of a grid sends."""

    def sent(sites: Sites, series: Series) -> Array:
        z = local_nodes(sites, series, period, resolution.steps)
        return _fourier.fit(signals_at(sites, series, period, z), harmonics_of(series)).mT

    modes = layout(model, resolution.points).modes
    return map_sites(
        sent, model, modes, series, points, chunk_width(model, points, resolution.steps)
    )


def _moved_edges(
    signals: Float[Array, "signals terms points"], shares: Float[Array, "dim *samples"]
) -> Float[Array, "4 signals terms points"]:
    """How the signals change if each rough place moves by half a cell, in four patterns.

    All patches grow; or all move one way; or those in one half of the domain grow while the others
    shrink, for two such halves. For a patch on a ring the first two hold the worst case.
    """
    cube = signals.reshape(-1, *shares.shape[1:])
    angles = 2 * np.pi * np.arange(shares.shape[1]) / shares.shape[1]
    total = jnp.zeros((4, *cube.shape))
    for axis, share in enumerate(shares, 1):
        bends = share * bend(cube, axis)
        rises = jnp.roll(cube, -1, axis) - jnp.roll(cube, 1, axis)
        # The largest change says which side of an edge counts as the inside.
        flat = bends.reshape(len(cube), -1)
        largest = flat[:, jnp.argmax(jnp.sum(flat**2, axis=0))]
        growth = bends * jnp.where(jnp.tensordot(largest, bends, 1) < 0, -1, 1)
        along = angles.reshape(-1, *(1,) * (len(shares) - axis))
        sides = 1.0, jnp.tensordot(largest, rises, 1), np.cos(along), np.sin(along)
        total += jnp.stack([growth * jnp.where(side < 0, -1, 1) for side in sides])
    return total.reshape(4, *signals.shape)


@lean_jit
def _on_finer_grid(
    model: AbstractField,
    resolution: Resolution,
    series: Series,
    period: Scalar,
    points: int,
    shares: Float[Array, "dim *samples"] | None,
) -> tuple[Changes, Changes | None]:
    own, fine = layout(model, resolution.points), layout(model, points)
    cases = _signals(model, resolution, series, period, points)[None]
    if shares is not None:
        cases = jnp.concatenate([cases, _moved_edges(cases[0], shares)])
    outputs = grid_transform(model, points).to_modes(cases)
    # The cases go through the coupling side by side, as columns.
    drives = coupling_of(model, fine.modes).periodic(outputs.transpose(1, 3, 0, 2), period)
    kept = rebase(drives, fine.modes, own.modes, 1)
    dropped = drives - rebase(kept, own.modes, fine.modes, 1)
    beyond = jnp.sqrt(jnp.sum(dropped**2, axis=(0, 1, 3))) / drive_scale(series)
    residuals = jnp.moveaxis(kept, 2, 0).reshape(len(cases), -1)
    missed = Changes(residuals[:1] - series.ravel(), beyond[:1])
    return missed, None if shares is None else Changes(residuals[1:], beyond[1:])


def _last_harmonic(samples: Samples) -> int:
    known = concrete(samples)
    return len(samples) // 2 if known is None else _last_wave(known, _NEGLIGIBLE)


def _in_time(
    model: AbstractField, resolution: Resolution, series: Series, period: Scalar
) -> InTime | None:
    if (forcing := forcing_of(model)) is None:
        return None
    held = [] if forcing.waveform is None else [forcing.waveform]
    if reads_time(model):
        held.append(code_in_time(model, _CODE_TIMES))
    lost = lost_waveform(forcing)
    whole = concrete(period)
    one = concrete(forcing.period)
    cycles = 1.0 if whole is None or one is None else float(np.nan_to_num(whole / one))
    harmonics = cycles * max(map(_last_harmonic, held), default=0)
    if lost is None and harmonics <= 2 * resolution.harmonics:
        return None
    # Four steps a wave are enough for what was lost, which is faint.
    needed = max(2 * resolution.steps, 8 * harmonics, 0 if lost is None else 2 * cycles * len(lost))
    most = min(MAX_STEPS, _MOST_SAMPLES // resolution.points**model.domain.dim)
    steps = max(2 * resolution.steps, 2 ** math.ceil(math.log2(min(needed, most)) - 1e-6))
    matrix_free = Grid.of(model, resolution).matrix_free
    grid = Grid.of(model, resolution._replace(steps=steps), matrix_free=matrix_free)
    return _with_more_steps(model, grid, series, period)


@lean_jit
def _with_more_steps(model: AbstractField, grid: Grid, series: Series, period: Scalar) -> InTime:
    forcing = forcing_of(model)
    assert forcing is not None
    cut = lost_waveform(forcing) is not None

    def caused(share: Scalar) -> Series:
        whole = with_lost_waveform(model, share) if cut else model
        sums = output_moments(whole, grid, series, period, grid.steps // 4)
        return grid.coupling(model).periodic(sums.outputs, period)

    drives = jax.lax.map(caused, jnp.arange(1.0 + cut))
    terms, scale = series.shape[-1], drive_scale(series)
    change = drives[-1] - drives[0]
    beyond = jnp.linalg.norm(change[..., terms:].ravel()) / scale
    return InTime(
        missed=Changes((drives[0, ..., :terms] - series).reshape(1, -1), jnp.zeros(1)),
        lost=Changes(change[..., :terms].reshape(1, -1), beyond[None]) if cut else None,
        tails=jnp.asarray(_fourier.tails(drives[0])) / scale,
    )


def _has_sampled_kernels(model: AbstractField) -> bool:
    kernels = (part for part in parts(model) if isinstance(part, AbstractKernel))
    errors = (error for kernel in kernels for error in gain_errors(kernel))
    return any(is_traced(error) or float(error) > _ROUNDING for error in errors)


@lean_jit
def _kernel_changes(
    model: AbstractField, resolution: Resolution, series: Series, period: Scalar
) -> Changes:
    """What the errors in the kernels' gains could do to the drive.

    Each gain that is kept is off by up to its bound: all one way, or the mean's against the others.
    What is cut off could pass the rest of the signal. The solution has no basis for that, so its
    effect on the loop is taken to be that of an equal change in the drive's size.
    """
    sizes = layout(model, resolution.points)
    signals = _signals(model, resolution, series, period, resolution.points)
    transform = grid_transform(model, resolution.points)
    kept = transform.to_modes(signals)
    change = jnp.zeros_like(series)
    cut_off = jnp.zeros(())
    for link in connections(model):
        for weight, term in terms_of(link.kernel):
            sampling, truncation = gain_errors(term)
            gain = abs(link.weight * weight) * largest_gain(term, model.domain, sizes.modes)
            change = change.at[link.target].add(sampling * gain * kept[link.source].T)
            own = term.modes(model.domain, resolution.points)
            passed = rebase(rebase(kept[link.source], sizes.modes, own, 1), own, sizes.modes, 1)
            rest = signals[link.source] - transform.to_grid(passed)
            cut_off += truncation * gain * jnp.sqrt(jnp.sum(rest**2) / rest.shape[-1])
    beyond = cut_off / drive_scale(series)
    opposed = change.at[:, 0].multiply(-1)
    cases = [sign * one + beyond * series for one in (change, opposed) for sign in (1, -1)]
    return Changes(jnp.stack(cases).reshape(len(cases), -1), jnp.full(len(cases), beyond))
