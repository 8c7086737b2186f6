"""Working on all parts of a period at once.

The maps of the steps compose associatively. So the period is cut into segments of a few steps,
which go side by side like further equations. A short loop composes the steps of each segment, and
`running` composes the segments in a number of rounds that grows as the logarithm of their count. A
second short loop then carries the solution from the start of each segment through its steps.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Inexact

from .._schedule import schedule

Maps = TypeVar("Maps")


def side_by_side(
    values: Inexact[Array | np.ndarray, "steps *batch"], fill: float = 0.0, length: int = 0
) -> Inexact[Array, "length segments *batch"]:
    """Cut the first axis into segments, by default of the schedule's length.

    Steps with the value `fill` complete the last segment.
    """
    steps, *batch = values.shape
    length = length or schedule().segment_steps
    padding = [(0, -steps % length)] + [(0, 0)] * len(batch)
    padded = jnp.pad(values, padding, constant_values=fill)
    return padded.reshape(-1, length, *batch).swapaxes(0, 1)


def end_to_end(
    values: Inexact[Array, "length segments *batch"], steps: int
) -> Inexact[Array, "steps *batch"]:
    """Undo `side_by_side`."""
    return values.swapaxes(0, 1).reshape(-1, *values.shape[2:])[:steps]


def delayed(maps: Maps, by: ArrayLike, identity: Maps) -> Maps:
    """The maps of the segments, moved `by` places later, with the `identity` in front."""

    def moved(values: Array, fill: float) -> Array:
        padded = jnp.concatenate([jnp.full_like(values, fill), values])
        return jax.lax.dynamic_slice_in_dim(padded, len(values) - by, len(values))

    return jax.tree.map(moved, maps, identity)


def running(maps: Maps, after: Callable[[Maps, Maps], Maps], identity: Maps) -> Maps:
    """The map from the start of the period to the end of each segment.

    Each round doubles the number of segments that an entry spans, as Hillis and Steele's scan does.

    Args:
        maps: The map of each segment, along the first axis.
        after: `after(second, first)` composes two maps.
        identity: The map that changes nothing, with a number for each array.
    """
    segments = len(jax.tree.leaves(maps)[0])
    spans = 2 ** np.arange((segments - 1).bit_length())

    def doubled(maps: Maps, span: Array) -> tuple[Maps, None]:
        return after(maps, delayed(maps, span, identity)), None

    return jax.lax.scan(doubled, maps, jnp.asarray(spans))[0]


class Affine(NamedTuple):
    """The map δz ↦ gain δz + push, of one step or of several in turn."""

    gain: Array
    push: Array

    def __call__(self, dz: Array) -> Array:
        return self.gain * dz + self.push

    def after(self, first: "Affine") -> "Affine":
        return Affine(gain=self.gain * first.gain, push=self(first.push))

    def fixed_point(self) -> Array:
        return self.push * (1 / (1 - self.gain))


_NO_CHANGE = Affine._make((1.0, 0.0))


class Spans(NamedTuple):
    """Affine maps from the start of the period."""

    # To the start of each segment.
    to_starts: Affine
    # To the end of the period.
    whole: Affine

    @classmethod
    def of(cls, segments: Affine) -> "Spans":
        """From the map of each segment."""
        to_ends = running(segments, Affine.after, _NO_CHANGE)
        return cls(
            to_starts=delayed(to_ends, 1, _NO_CHANGE),
            whole=Affine(gain=to_ends.gain[-1], push=to_ends.push[-1]),
        )

    def periodic_starts(self) -> Array:
        """The periodic δz at the start of each segment."""
        return self.to_starts(self.whole.fixed_point())


def periodic_recurrence(
    gains: Complex[Array, "steps *batch"],
    pushes: Complex[Array, "steps *batch"],
    close: Callable[[Affine], Array] = Affine.fixed_point,
) -> Complex[Array, "steps *batch"]:
    """Solve δz_{k+1} = gains_k δz_k + pushes_k for the periodic δz, at the end of each step.

    The steps compose to one map δz ↦ gain δz + push for the whole period. Its fixed point,
    push/(1 − gain), is δz at the start. If the cycle closes in another way, `close` gives that δz.
    """
    plan = schedule()
    # With enough equations, cutting the period saves a CPU less than reordering the steps costs.
    stays_whole = gains[0].size >= plan.response_lanes and not plan.launches_are_dear
    length = len(gains) if stays_whole else plan.segment_steps
    steps = Affine(gain=side_by_side(gains, 1.0, length), push=side_by_side(pushes, 0.0, length))

    def advance(dz: Array, step: Affine) -> tuple[Array, Array]:
        dz = step(dz)
        return dz, dz

    identity = Affine(gain=jnp.ones_like(steps.gain[0]), push=jnp.zeros_like(steps.push[0]))
    segments, _ = jax.lax.scan(lambda so_far, step: (step.after(so_far), None), identity, steps)
    spans = Spans.of(segments)
    _, dz = jax.lax.scan(advance, spans.to_starts(close(spans.whole)), steps)
    return end_to_end(dz, len(gains))


def running_product(gains: Complex[Array, "steps *batch"]) -> Complex[Array, "steps *batch"]:
    """For each step, the product of the gains up to and including its own."""
    steps = side_by_side(gains, fill=1.0)

    def multiply(product: Array, gain: Array) -> tuple[Array, Array]:
        return product * gain, product * gain

    segments, within = jax.lax.scan(multiply, jnp.ones_like(steps[0]), steps)
    before = delayed(running(segments, jnp.multiply, 1.0), 1, 1.0)
    return end_to_end(before * within, len(gains))
