"""Carrying perturbations forward in time, by equal Runge-Kutta steps on the linearised flow.

With a delay, the state of a perturbation includes its past: the outputs that delayed connections
read, at the start of earlier steps. The `age` of one of those is the number of steps since it was
sent. Delayed signals are interpolated between them, so the map of a step is linear and fixed.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._compile import lean_jit
from .._errors import SizeLimitError
from ..coupling.modes import convolve, wave_of
from ..coupling.spread import Taps
from ..equations.flow import Flow, Perturbation, Signal, Signals, runge_kutta
from ..interface.links import Link, taps_of
from ..parameters.parts import Scalar

# The most numbers in a perturbation with its past, and in the maps of all points' local loops.
MAX_STATES = 2**22
MAX_LOCAL_ENTRIES = 2**27
# A delayed output is interpolated from this many steps, which keeps the order of the steps.
_STENCIL = 6
# A panel of conduction delays spans this many steps.
_PANEL = 8
# The length of the past is a multiple of this, so that compilations are few.
_AGES = 16
# Perturbations that go side by side. Many pay where a step is mostly overhead, as on this few
# points, or where a matrix is read once for all of them.
_WIDE = 8
_NARROW = 2
_FEW_POINTS = 64

# The latest comes first, except during the steps, when it is a ring buffer.
Past = Float[Array, "ages sources columns points"]
Vectors = Float[np.ndarray, "vectors size"]
# What a connection receives, from its source's past, its present, and the place of age 0.
Reader = Callable[[Float[Array, "ages columns points"], Signal, Int[Array, ""]], Signal]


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


def _lagrange(
    age: Float[Array, "*lags"],
) -> tuple[Int[Array, "*lags stencil"], Float[Array, "*lags stencil"]]:
    """The ages of the steps round a given age, and their weights in Lagrange's polynomial."""
    youngest = jnp.maximum(jnp.floor(age) - (_STENCIL // 2 - 1), 0)
    places = np.arange(_STENCIL)
    same = np.eye(_STENCIL, dtype=bool)
    gaps = np.where(same, 1, places[:, None] - places)
    factors = ((age - youngest)[..., None, None] - places) / gaps
    weights = jnp.where(same, 1.0, factors).prod(axis=-1)
    return youngest.astype(int)[..., None] + places, weights


def _one_lag(age: Float[Array, ""]) -> Reader:
    ages, weights = _lagrange(age)
    return lambda past, _, zero: jnp.tensordot(weights, past[(ages + zero) % len(past)], 1)


class _Stencils(NamedTuple):
    """How the signal at each lag of a kernel that conducts is read."""

    ages: Int[Array, "rows #modes stencil"]
    weights: Float[Array, "rows #modes stencil"]
    # The weight of the signal that is sent now.
    present: Float[Array, "rows #modes"]

    @classmethod
    def of(cls, taps: Taps, h: Scalar, ahead: float) -> "_Stencils":
        """For a time `ahead` steps after age 0.

        A lag shorter than that lies beyond the past, so the present is one more node of its
        polynomial. In Newton's form, that adds a multiple of what the polynomial of the past
        misses at the present.
        """
        age = jnp.asarray(taps.lags) / h - ahead
        ages, weights = _lagrange(age)
        if not ahead:
            return cls(ages=ages, weights=weights, present=jnp.zeros_like(age))
        places = np.arange(_STENCIL)
        present = (age < 0) * jnp.prod((age[..., None] - places) / (-ahead - places), axis=-1)
        _, extrapolation = _lagrange(jnp.array(-ahead))
        return cls(ages=ages, weights=weights - present[..., None] * extrapolation, present=present)


def _lag_for_each_pair(taps: Taps, stencils: _Stencils) -> Reader:
    """The reader of a network, on which node i receives from each node j at a lag of its own."""
    nodes = len(stencils.ages)
    gains = stencils.weights * taps.even[..., None]
    senders = np.arange(nodes)[:, None]

    def read(past: Array, now: Signal, zero: Array) -> Signal:
        by_age_and_node = past.swapaxes(1, 2).reshape(-1, past.shape[1])
        sent = by_age_and_node[(stencils.ages + zero) % len(past) * nodes + senders]
        return jnp.einsum("ijs,ijsc->ci", gains, sent) + now @ (stencils.present * taps.even).T

    return read


def _lags_for_each_wave(taps: Taps, stencils: _Stencils, length: int) -> Reader:
    """The reader of a ring or a torus, on which each wave has a filter over the ages."""
    gains = jnp.stack([taps.even, jnp.asarray(taps.odd)], axis=1)
    waves = wave_of(2 * gains.shape[2] - 1)
    filters = jnp.zeros((length, *gains.shape[1:]))
    weighted = stencils.weights[:, 0, :, None, None] * gains[:, None]
    filters = filters.at[stencils.ages[:, 0]].add(weighted)[..., waves]
    at_once = jnp.tensordot(stencils.present[:, 0], gains, 1)[..., waves]
    ones = np.ones(gains.shape[2])

    def read(past: Array, now: Signal, zero: Array) -> Signal:
        rolled = jnp.roll(filters, zero, axis=0)

        def filtered(part: int) -> Signal:
            earlier = jnp.sum(rolled[:, part, None] * past[..., : len(waves)], axis=0)
            return earlier + at_once[part] * now[:, : len(waves)]

        # The odd part turns each cosine into its sine.
        return filtered(0) + convolve(filtered(1).T, 0 * ones, ones).T

    return read


class _Steps(NamedTuple):
    """Some equal steps. They are data, so one compilation serves any."""

    h: Float[Array | np.ndarray, ""]
    number: Int[np.ndarray, ""]
    first_node: Int[np.ndarray, ""]
    # The flow's nodes in half a step.
    stride: Int[np.ndarray, ""]


@lean_jit
def _advance(
    flow: Flow, taps: Mapping[int, Taps], x: Perturbation, past: Past, steps: _Steps
) -> tuple[Perturbation, Past, Float[Array, "drives columns modes"]]:
    """The perturbation and its past after the steps, and the drive before them."""
    source_of = _sources(flow)
    sources = sorted(set(source_of.values()))
    ages = len(past)
    h = jnp.asarray(steps.h)
    # With this factor, modes are as large in Arnoldi's norm as the values at the points are.
    scale = math.sqrt(flow.points)

    def reader(number: int, halves: int) -> Reader:
        """For a connection, at the time of `halves` half steps after age 0."""
        path = flow.coupling.paths[number]
        if not path.conducts:
            return _one_lag(jnp.asarray(path.lag) / h - halves / 2)
        stencils = _Stencils.of(taps[number], h, halves / 2)
        if taps[number].odd is None:
            return _lag_for_each_pair(taps[number], stencils)
        return _lags_for_each_wave(taps[number], stencils, ages)

    readers = {number: [reader(number, halves) for halves in range(3)] for number in source_of}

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

    def rates(step: Array, halves: int, x: Perturbation, past: Past) -> tuple[Array, Signals]:
        def arriving(number: int, sent: Signal) -> Signal:
            source = source_of[number]
            history = past[:, sources.index(source)]
            signal = readers[number][halves](history, as_kept(source, sent), -step - 1)
            return flow.transform.to_grid(signal) / scale if source.in_modes else signal

        return flow.rates(node_at(step, halves), x, arriving)

    def take(step: Array, state: tuple[Perturbation, Past]) -> tuple[Perturbation, Past]:
        x, past = state
        past = remembered(step, x, past)
        return runge_kutta(lambda halves, x: rates(step, halves, x, past)[0], x, h), past

    start = jnp.zeros((), int)
    _, drive = rates(start, 0, x, remembered(start, x, past))
    x, past = jax.lax.fori_loop(0, steps.number, take, (x, past))
    if sources:
        past = jnp.roll(past, steps.number, axis=0)
    return x, past, flow.transform.to_modes(drive)


class Advanced(NamedTuple):
    vectors: Vectors
    # The drive before the steps.
    drives: Float[np.ndarray, "vectors drives modes"]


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
        self._sources = len(set(_sources(flow).values()))
        self._ages = 0
        if self._sources:
            # With room for the stencil of a double step.
            needed = max(link.reach for link in links) / h + 2 * _STENCIL
            self._ages = _AGES * math.ceil(needed / _AGES)
        self.size = (flow.rows + self._ages * self._sources) * flow.points
        if self.size > MAX_STATES:
            raise SizeLimitError(
                f"A perturbation with its past holds {self.size} numbers, beyond the limit of "
                f"{MAX_STATES} for stability. Use fewer points."
            )
        self._taps = jax.device_put(taps_of(links, _PANEL * h))
        is_wide = flow.coupling.is_dense or flow.points <= _FEW_POINTS
        self.width = width or (_WIDE if is_wide else _NARROW)

    def advance(
        self, vectors: Vectors, steps: int, *, first: int = 0, double: bool = False
    ) -> Advanced:
        """Carry some vectors forward.

        Args:
            vectors: Any number of them.
            steps: How many steps to take.
            first: The number of the first step in the period.
            double: Whether to take half as many steps of twice the length, to measure the error.
                The past in the result then means nothing.
        """
        stride = 2 if double else 1
        plan = _Steps(
            h=np.array(stride * self.h),
            number=np.array(steps // stride),
            first_node=np.array(2 * first),
            stride=np.array(stride),
        )
        starts = range(0, max(len(vectors), 1), self.width)
        blocks = [self._advance_block(vectors[n : n + self.width], plan) for n in starts]
        return Advanced._make(map(np.concatenate, zip(*blocks, strict=True)))

    def _advance_block(self, vectors: Vectors, plan: _Steps) -> Advanced:
        points = self.flow.points
        block = np.zeros((self.width, self.size))
        block[: len(vectors)] = vectors
        x, past = np.vsplit(block.reshape(self.width, -1, points).swapaxes(0, 1), [self.flow.rows])
        past = past.reshape(self._ages, self._sources, self.width, points)
        if plan.stride == 2:
            past = np.concatenate([past[1::2], 0 * past[1::2]])
        x, past, drives = jax.device_get(_advance(self.flow, self._taps, x, past, plan))  # pyright: ignore
        block = np.concatenate([x, past.reshape(-1, self.width, points)]).swapaxes(0, 1)
        return Advanced(
            vectors=block.reshape(self.width, -1)[: len(vectors)],
            drives=drives.swapaxes(0, 1)[: len(vectors)],
        )

    def local_multipliers(self, steps: int) -> np.ndarray:
        """The multipliers of each point over some steps, with only its local loops closed."""
        coupling = self.flow.coupling
        alone = Propagator(
            flow=dataclasses.replace(self.flow, coupling=coupling.local_part()),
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
        columns = alone.advance(np.repeat(np.eye(states), points, axis=1), steps).vectors
        values = np.linalg.eigvals(columns.reshape(states, states, points).T)
        # A delay adds many that are small.
        largest = np.argsort(-abs(values))[:, : self.flow.rows]
        return np.take_along_axis(values, largest, axis=1).ravel()
