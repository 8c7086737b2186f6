"""Advancing perturbations in time, by Runge-Kutta steps on the linearised equations."""

import dataclasses
import math
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._compile import lean_jit
from .._errors import SizeLimitError
from ..coupling.modes import convolve, wave_of
from ..coupling.spread import Taps
from ..equations.flow import Flow, Perturbation
from ..interface.links import Link, taps_of

# A delayed output is interpolated from this many steps.
_STENCIL = 6
# A panel of conduction delays spans this many.
_PANEL = 8
MAX_STATES = 2**22

# The outputs that delayed links read, at the start of earlier steps, latest first.
Past = Float[Array, "ages sources columns points"]
Vectors = Float[np.ndarray, "vectors size"]
Signal = Float[Array, "columns points"]
# What a link receives, from its source's past, its present, and the place of age 0 in that past.
Reader = Callable[[Float[Array, "ages columns points"], Signal, Array], Signal]


def _sources(flow: Flow) -> dict[int, tuple[int, bool]]:
    """Each delayed link's output, and whether its past is kept in spatial modes."""
    return {
        number: (link.source, link.conducts and flow.transform.dim > 0)
        for number, link in enumerate(flow.coupling.paths)
        if link.delayed
    }


def _lagrange(
    age: Float[Array, "*lags"],
) -> tuple[Int[Array, "*lags stencil"], Float[Array, "*lags stencil"]]:
    """The ages of the steps round a given age, and their weights."""
    first, places = jnp.maximum(jnp.floor(age) - (_STENCIL // 2 - 1), 0), np.arange(_STENCIL)
    own = np.eye(_STENCIL, dtype=bool)
    factors = ((age - first)[..., None, None] - places) / np.where(own, 1, places[:, None] - places)
    return first.astype(int)[..., None] + places, jnp.where(own, 1.0, factors).prod(axis=-1)


def _one_lag(age: Array) -> Reader:
    ages, weights = _lagrange(age)
    return lambda past, _, zero: jnp.tensordot(weights, past[(ages + zero) % len(past)], 1)


def _many_lags(taps: Taps, h: np.ndarray, ahead: float, length: int) -> Reader:
    """For a time `ahead` of age 0. A lag shorter than that has the present as a node too."""
    age, places = jnp.asarray(taps.lags) / h - ahead, np.arange(_STENCIL)
    ages, weights = _lagrange(age)
    present = jnp.zeros_like(age)
    if ahead:
        present = (age < 0) * jnp.prod((age[..., None] - places) / (-ahead - places), axis=-1)
        weights -= present[..., None] * _lagrange(jnp.array(-ahead))[1]
    if taps.odd is None:
        gains, nodes = weights * taps.even[..., None], np.arange(len(age))[:, None]

        def by_pairs(past: Array, now: Signal, zero: Array) -> Signal:
            rows = past.swapaxes(1, 2).reshape(-1, past.shape[1])
            seen = rows[(ages + zero) % length * len(age) + nodes]
            return jnp.einsum("ijs,ijsc->ci", gains, seen) + now @ (present * taps.even).T

        return by_pairs
    both = jnp.stack([taps.even, taps.odd], axis=1)
    filters = jnp.zeros((length, *both.shape[1:]))
    filters = filters.at[ages[:, 0]].add(weights[:, 0, :, None, None] * both[:, None])
    waves, one = wave_of(2 * both.shape[2] - 1), np.ones(both.shape[2])
    filters, at_once = filters[..., waves], jnp.tensordot(present[:, 0], both, 1)[..., waves]

    def by_waves(past: Array, now: Signal, zero: Array) -> Signal:
        rolled, past = jnp.roll(filters, zero, axis=0), past[..., : len(waves)]
        even, odd = (
            jnp.sum(rolled[:, n, None] * past, axis=0) + at_once[n] * now[:, : len(waves)]
            for n in (0, 1)
        )
        return even + convolve(odd.T, 0 * one, one).T

    return by_waves


@lean_jit
def _advance(
    flow: Flow,
    taps: Mapping[int, Taps],
    x: Perturbation,
    past: Past,
    h: np.ndarray,
    counts: Int[np.ndarray, " 3"],
) -> tuple[Perturbation, Past, Float[Array, "drives columns modes"]]:
    """Steps of length `h`, and the drive at the start. A step spans 2 · `stride` nodes."""
    (first, steps, stride), read, ages = jnp.asarray(counts), _sources(flow), len(past)
    sources, count = sorted(set(read.values())), x.shape[-1]
    readers = {
        (number, halves): _many_lags(taps[number], h, halves / 2, ages)
        if (lag := flow.coupling.paths[number].lag) is None or number in taps
        else _one_lag(lag / h - halves / 2)
        for number in read
        for halves in range(3)
    }

    def present(node: Array, x: Perturbation) -> list[Signal]:
        now, rows = flow.outputs(node, x), []
        for source, in_modes in sources:
            row = flow.transform.to_modes(now[source]) * count**0.5 if in_modes else now[source]
            rows.append(jnp.pad(row, ((0, 0), (0, count - row.shape[1]))))
        return rows

    def remembered(k: Array, x: Perturbation, past: Past) -> Past:
        # A ring buffer. At step k, what has a given age stands at (age − k − 1) mod `ages`.
        now = present(first + 2 * stride * k, x)
        return past.at[(-k - 1) % ages].set(jnp.stack(now)) if sources else past

    def rates(k: Array, halves: int, x: Perturbation, past: Past) -> tuple[Array, Array]:
        node, delayed = first + stride * (2 * k + halves), {}
        now = present(node, x)
        for number, key in read.items():
            row = sources.index(key)
            signal = readers[number, halves](past[:, row], now[row], -k - 1)
            delayed[number] = flow.transform.to_grid(signal) / count**0.5 if key[1] else signal
        return flow.rates(node, x, lambda number, _: delayed[number])

    def step(k: Array, carry: tuple[Perturbation, Past]) -> tuple[Perturbation, Past]:
        x, past = carry[0], remembered(k, *carry)
        k1 = rates(k, 0, x, past)[0]
        k2 = rates(k, 1, x + h / 2 * k1, past)[0]
        k3 = rates(k, 1, x + h / 2 * k2, past)[0]
        k4 = rates(k, 2, x + h * k3, past)[0]
        return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), past

    zero = jnp.zeros((), int)
    drive = rates(zero, 0, x, remembered(zero, x, past))[1]
    x, past = jax.lax.fori_loop(0, steps, step, (x, past))
    return x, jnp.roll(past, steps, axis=0) if sources else past, flow.transform.to_modes(drive)


class Propagator:
    """On vectors that hold a perturbation and its past. It takes `width` of them at a time."""

    def __init__(self, flow: Flow, links: list[Link], h: float, width: int | None = None):
        """`links` are those of the flow, with its waves."""
        self.flow, self.links, self.h = flow, links, h
        self.rows, self.points, self.sources = (
            flow.rows,
            flow.points,
            len(set(_sources(flow).values())),
        )
        reach = max((link.reach for link in links), default=0.0)
        # With room for the stencil of a double step, in few sizes so that compilations are few.
        self.ages = 16 * math.ceil((reach / h + 2 * _STENCIL) / 16) if self.sources else 0
        self.size = (self.rows + self.ages * self.sources) * self.points
        if self.size > MAX_STATES:
            raise SizeLimitError(
                f"A perturbation with its past holds {self.size} numbers, beyond the limit of "
                f"{MAX_STATES} for stability. Use fewer points."
            )
        # A step on few points is mostly overhead, and a matrix is read once for all columns.
        matrix = flow.coupling.is_dense
        self.taps = jax.device_put(taps_of(links, _PANEL * h))
        self.width = width or (8 if matrix or self.points <= 64 else 2)

    def advance(
        self, vectors: Vectors, steps: int, *, first: int = 0, double: bool = False
    ) -> tuple[Vectors, Float[np.ndarray, "vectors drives modes"]]:
        """The vectors `steps` later, from step `first`, and the drive at the start.

        With `double` it takes half as many steps of twice the length, and the past is of no use.
        """
        stride, results = 1 + double, []
        counts = np.array([2 * first, steps // stride, stride])
        for start in range(0, max(len(vectors), 1), self.width):
            block = np.zeros((self.width, self.size))
            block[: len(vectors) - start] = vectors[start : start + self.width]
            block = block.reshape(self.width, -1, self.points).swapaxes(0, 1)
            past = block[self.rows :].reshape(self.ages, self.sources, self.width, self.points)
            past = np.concatenate([past[1::2], 0 * past[1::2]]) if double else past
            given = block[: self.rows], past, np.array(stride * self.h), counts
            x, past, drive = jax.device_get(_advance(self.flow, self.taps, *given))  # pyright: ignore
            block = np.concatenate([x, past.reshape(-1, self.width, self.points)]).swapaxes(0, 1)
            results.append((block.reshape(self.width, -1), drive.swapaxes(0, 1)))
        moved, drives = (
            np.concatenate(parts)[: len(vectors)] for parts in zip(*results, strict=True)
        )
        return moved, drives

    def local_maps(self, steps: int) -> Float[np.ndarray, "points states states"]:
        """What each point does on its own, with only its local loops closed."""
        own = self.flow.coupling.local_numbers()
        flow = dataclasses.replace(self.flow, coupling=self.flow.coupling.local_part())
        alone = Propagator(flow, [self.links[n] for n in own], self.h, self.width)
        states = alone.size // self.points
        if (entries := states * alone.size) > 2**27:
            raise SizeLimitError(
                f"The local loops and their delays need {entries} numbers, beyond the limit of "
                f"{2**27} for stability. Use fewer points."
            )
        moved = alone.advance(np.repeat(np.eye(states), self.points, axis=1), steps)[0]
        return moved.reshape(states, states, self.points).T
