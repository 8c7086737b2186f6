"""Carrying perturbations forward in time, by equal Runge-Kutta steps on the linearised flow.

With a delay, the state of a perturbation includes its past: the outputs that delayed connections
read, at the start of earlier steps. `readers.py` interpolates between those.

If the solution's frame moves, the steps are taken at rest, and the perturbation with its past is
then shifted back into the frame. So a fast pattern needs no shorter steps for a finer grid.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._compile import lean_jit
from .._errors import SizeLimitError
from .._threads import in_parallel
from ..coupling.modes import translated
from ..coupling.shifts import Multiplier, fading
from ..coupling.spread import Taps
from ..equations.flow import Flow, Perturbation, Signal, Signals, runge_kutta
from ..interface.links import Link, taps_of
from .readers import STENCIL, Arrivals, Reader, lag_for_each_pair, lags_for_each_wave, one_lag

# The most numbers in a perturbation with its past, and in the maps of all points' local loops.
MAX_STATES = 2**22
MAX_LOCAL_ENTRIES = 2**27
# A panel of conduction delays spans this many steps.
_PANEL = 8
# The length of the past is a multiple of this, so that compilations are few.
_AGES = 16
# Perturbations that go side by side. Many pay where a step is mostly overhead, as on this few
# points, or where a matrix is read once for all of them.
_WIDE = 8
_NARROW = 2
_FEW_POINTS = 64
# The matrices of all the segments hold at most this many numbers, and are at most this many.
_SEGMENT_ENTRIES = 2**24
_MOST_SEGMENTS = 64

# The latest comes first, except during the steps, when it is a ring buffer.
Past = Float[Array, "ages sources columns points"]
Vectors = Float[Array | np.ndarray, "vectors size"]


class _Source(NamedTuple):
    """An output whose past is kept."""

    output: int
    # A kernel that conducts on a ring or a torus needs it in spatial modes.
    in_modes: bool


def _sources(flow: Flow) -> dict[int, _Source]:
    """What each delayed connection reads, by its number."""
    return {
        number: _Source(path.source, in_modes=path.conducts and flow.transform.dim > 0)
        for number, path in enumerate(flow.coupling.paths)
        if path.delayed
    }


class _Steps(NamedTuple):
    """Some equal steps. They are data, so one compilation serves any."""

    h: Float[Array | np.ndarray, ""]
    number: Int[np.ndarray, ""]
    first_node: Int[Array | np.ndarray, ""]
    # The flow's nodes in half a step.
    stride: Int[np.ndarray, ""]
    # In a frame that moves, how often those steps are taken, each time with a shift.
    repeats: Int[np.ndarray, ""]


class Advanced(NamedTuple):
    vectors: Vectors
    # The drive before the steps.
    drives: Float[Array | np.ndarray, "vectors drives modes"]


def _stepped(
    flow: Flow, taps: Mapping[int, Taps], x: Perturbation, past: Past, steps: _Steps
) -> tuple[Perturbation, Past, Float[Array, "drives columns modes"]]:
    """The perturbation and its past after the steps, and the drive before them."""
    source_of = _sources(flow)
    sources = sorted(set(source_of.values()))
    ages = len(past)
    h = jnp.asarray(steps.h)
    # With this factor, modes are as large in Arnoldi's norm as the values at the points are.
    scale = math.sqrt(flow.points)

    def reader(number: int) -> Reader:
        path = flow.coupling.paths[number]
        if not path.conducts:
            return one_lag(jnp.asarray(path.lag) / h)
        if taps[number].odd is None:
            return lag_for_each_pair(taps[number], h)
        return lags_for_each_wave(taps[number], h, ages)

    readers = {number: reader(number) for number in source_of}

    def node_at(step: Array, halves: int) -> Array:
        return (2 * step + halves) * steps.stride + steps.first_node

    def as_kept(source: _Source, sent: Signal) -> Signal:
        if not source.in_modes:
            return sent
        modes = flow.transform.to_modes(sent) * scale
        return jnp.pad(modes, ((0, 0), (0, flow.points - modes.shape[1])))

    def remembered(step: Array, x: Perturbation, past: Past) -> Past:
        """In this step, what has a given age stands at (age − step − 1) mod `ages`."""
        if not sources:
            return past
        outputs = flow.outputs(node_at(step, 0), x)
        now = [as_kept(source, outputs[source.output]) for source in sources]
        return past.at[(-step - 1) % ages].set(jnp.stack(now))

    def read(step: Array, past: Past) -> dict[int, Arrivals]:
        return {
            number: readers[number].from_past(past[:, sources.index(source)], -step - 1)
            for number, source in source_of.items()
        }

    def rates(
        step: Array, halves: int, x: Perturbation, arrivals: dict[int, Arrivals]
    ) -> tuple[Array, Signals]:
        def arriving(number: int, sent: Signal) -> Signal:
            source = source_of[number]
            at_once = readers[number].from_present(halves, as_kept(source, sent))
            signal = arrivals[number][halves] + at_once
            return flow.transform.to_grid(signal) / scale if source.in_modes else signal

        return flow.rates(node_at(step, halves), x, arriving)

    def take(step: Array, state: tuple[Perturbation, Past]) -> tuple[Perturbation, Past]:
        x, past = state
        past = remembered(step, x, past)
        arrivals = read(step, past)
        return runge_kutta(lambda halves, x: rates(step, halves, x, arrivals)[0], x, h), past

    start = jnp.zeros((), int)
    _, drive = rates(start, 0, x, read(start, remembered(start, x, past)))
    x, past = jax.lax.fori_loop(0, steps.number, take, (x, past))
    if sources:
        past = jnp.roll(past, steps.number, axis=0)
    return x, past, flow.transform.to_modes(drive)


def _stepped_in_frame(
    flow: Flow, taps: Mapping[int, Taps], x: Perturbation, past: Past, steps: _Steps
) -> tuple[Perturbation, Past, Float[Array, "drives columns modes"]]:
    """`_stepped`, with everything that goes in and comes out given in the moving frame."""
    drift = cast(Array, flow.drift)
    modes = flow.transform.modes
    start = drift * steps.h * steps.first_node / (2 * steps.stride)
    way = drift * steps.h * steps.number
    damping = jnp.exp(-fading(way, flow.points))

    def in_modes(values: Array, by: Array) -> Array:
        size = 2 * len(modes) + 1
        return values.at[..., :size].set(translated(values[..., :size].T, modes, by).T)

    def shifted(x: Perturbation, past: Past, by: Array, gains: Array) -> tuple[Perturbation, Past]:
        shift = Multiplier(gains * Multiplier.shift(by, flow.points).factors, dim=len(by))
        for row, source in enumerate(sorted(set(_sources(flow).values()))):
            sent = past[:, row]
            past = past.at[:, row].set(in_modes(sent, by) if source.in_modes else shift(sent))
        return shift(x), past

    def repeat(number: Array, state: tuple[Perturbation, Past, Array]) -> tuple[Array, ...]:
        x, past, first_drives = state
        x, past, drives = _stepped(flow, taps, x, past, steps)
        x, past = shifted(x, past, -start - way, damping)
        return x, past, jnp.where(number == 0, drives, first_drives)

    x, past = shifted(x, past, start, jnp.ones(()))
    no_drives = jnp.zeros((flow.system.input_gains.shape[1], x.shape[1], 2 * len(modes) + 1))
    x, past, drives = jax.lax.fori_loop(0, steps.repeats, repeat, (x, past, no_drives))
    return x, past, in_modes(drives, -start)


@lean_jit
def _advance(flow: Flow, taps: Mapping[int, Taps], vectors: Vectors, steps: _Steps) -> Advanced:
    columns = len(vectors)
    rows = jnp.reshape(vectors, (columns, -1, flow.points)).swapaxes(0, 1)
    x, past = jnp.split(rows, [flow.rows])
    sources = len(set(_sources(flow).values()))
    past = past.reshape(len(past) // max(sources, 1), sources, columns, flow.points)
    # Steps of twice the length read every other age.
    past = jnp.where(steps.stride == 2, jnp.concatenate([past[1::2], 0 * past[1::2]]), past)
    stepped = _stepped if flow.drift is None else _stepped_in_frame
    x, past, drives = stepped(flow, taps, x, past, steps)
    rows = jnp.concatenate([x, past.reshape(-1, columns, flow.points)])
    return Advanced(vectors=rows.swapaxes(0, 1).reshape(columns, -1), drives=drives.swapaxes(0, 1))


@lean_jit
def _matrix(
    flow: Flow, taps: Mapping[int, Taps], each: _Steps, segments: int, size: int
) -> Float[Array, "size size"]:
    """The images of the unit vectors, as rows, after some segments of `each` steps.

    Every segment carries all the unit vectors at once, and then neighbours are multiplied in pairs.
    """

    def of_segment(number: Array) -> Array:
        first_node = 2 * number * each.number
        advanced = _advance(flow, taps, jnp.eye(size), each._replace(first_node=first_node))
        return jnp.asarray(advanced.vectors)

    matrices = jax.vmap(of_segment)(jnp.arange(segments))
    while len(matrices) > 1:
        matrices = matrices[::2] @ matrices[1::2]
    return matrices[0]


class Propagator:
    """The flow as a linear map on vectors, each of which holds a perturbation and its past.

    Attributes:
        h: The length of a step.
        size: The length of a vector.
        width: How many vectors go side by side.
    """

    def __init__(self, flow: Flow, links: list[Link], h: float, width: int | None = None):
        """`links` are the flow's connections on the host, with its waves."""
        self.flow = flow
        self.links = links
        self.h = h
        sources = len(set(_sources(flow).values()))
        ages = 0
        if sources:
            # With room for the stencil of a double step.
            needed = max(link.reach for link in links) / h + 2 * STENCIL
            ages = _AGES * math.ceil(needed / _AGES)
        self.size = (flow.rows + ages * sources) * flow.points
        if self.size > MAX_STATES:
            raise SizeLimitError(
                f"A perturbation with its past holds {self.size} numbers, beyond the limit of "
                f"{MAX_STATES} for stability. Use fewer points."
            )
        self._taps = jax.device_put(taps_of(links, _PANEL * h))
        is_wide = flow.coupling.is_dense or flow.points <= _FEW_POINTS
        self.width = width or (_WIDE if is_wide else _NARROW)

    def _steps(self, number: int, first: int, double: bool) -> _Steps:
        stride = 2 if double else 1
        # A wave's nodes span only a few steps. Any more steps are a multiple of those.
        at_once = number if self.flow.drift is None else min(number, len(self.flow.system.mu) // 2)
        return _Steps(
            h=np.array(stride * self.h),
            number=np.array(at_once // stride),
            first_node=np.array(2 * first),
            stride=np.array(stride),
            repeats=np.array(number // at_once),
        )

    def advance(
        self, vectors: Vectors, steps: int, *, first: int = 0, double: bool = False
    ) -> Advanced:
        """Carry some vectors forward.

        Args:
            vectors: Any number of them. Just `width` of them stay on the device.
            steps: How many steps to take.
            first: The number of the first step in the period.
            double: Whether to take half as many steps of twice the length, to measure the error.
                The past in the result then means nothing.
        """
        plan = self._steps(steps, first, double)
        if len(vectors) == self.width:
            return _advance(self.flow, self._taps, vectors, plan)

        def advance_block(start: int) -> Advanced:
            some = np.asarray(vectors)[start : start + self.width]
            padded = np.pad(some, ((0, self.width - len(some)), (0, 0)))
            advanced = _advance(self.flow, self._taps, padded, plan)
            return Advanced._make(np.asarray(part)[: len(some)] for part in advanced)

        blocks = in_parallel(advance_block, range(0, max(len(vectors), 1), self.width))
        return Advanced._make(map(np.concatenate, zip(*blocks, strict=True)))

    def matrix(self, steps: int) -> Float[Array, "size size"]:
        """The images of the unit vectors after some steps, as rows. It is parallel in time."""
        affordable = 2 ** max(math.floor(math.log2(_SEGMENT_ENTRIES / self.size**2)), 0)
        segments = math.gcd(steps, _MOST_SEGMENTS, affordable)
        each = self._steps(steps // segments, first=0, double=False)
        return _matrix(self.flow, self._taps, each, segments, self.size)

    def local_matrices(self, steps: int) -> Float[np.ndarray, "points states states"]:
        """The map of each point at rest over some steps, with only its local loops closed."""
        coupling = self.flow.coupling
        alone = Propagator(
            flow=dataclasses.replace(self.flow, coupling=coupling.local_part(), drift=None),
            links=[self.links[number] for number in coupling.local_numbers()],
            h=self.h,
            width=self.width,
        )
        points = self.flow.points
        states = alone.size // points
        if states * alone.size > MAX_LOCAL_ENTRIES:
            raise SizeLimitError(
                f"The local loops and their delays need {states * alone.size} numbers, beyond the "
                f"limit of {MAX_LOCAL_ENTRIES} for stability. Use fewer points."
            )
        # The points do not meet, so one vector gives a column of every point's matrix.
        units = np.repeat(np.eye(states), points, axis=1)
        columns = np.asarray(alone.advance(units, steps).vectors)
        return columns.reshape(states, states, points).T

    def local_multipliers(self, steps: int) -> np.ndarray:
        """The eigenvalues of those maps."""
        values = np.linalg.eigvals(self.local_matrices(steps))
        # A delay adds many that are small.
        largest = np.argsort(-abs(values))[:, : self.flow.rows]
        return np.take_along_axis(values, largest, axis=1).ravel()
