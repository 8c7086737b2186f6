"""The points under a drive that is periodic in a frame that moves.

The points of the grid stay at rest while the drive passes over them. Each takes its Magnus steps as
usual, and `closure.py` joins the end of the period to its start. So the work needs a whole grid.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..coupling.shifts import Multiplier
from ..riccati.magnus import Lanes, Passage
from ..riccati.step import GAUSS_NODES, Samples, Step
from .closure import Closure, Field, Way, by_newton, rough_start

Nodes = Complex[Array, "steps populations points"]


def to_rest(way: Way, phases: Float[np.ndarray, " times"], count: int) -> Multiplier:
    """From values in the frame to those at rest, at some phases. `way` is that of one period."""
    return Multiplier.shift(jnp.outer(phases, way), count)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _closed(maps: Step, way: Way, shape: tuple[int, ...]) -> Nodes:
    """z at rest, at the start of each step."""
    lanes = Lanes(maps=maps, shape=shape)
    passage = Passage.of(lanes)

    def step_from(start: Field) -> Field:
        closure = Closure.of(way, lanes.in_time().slope(passage.carried(start)))
        return closure(passage.whole(start) - closure.shift(start))

    return passage.carried(by_newton(step_from, rough_start(passage.whole, way)))


@_closed.defjvp
def _change_in_z(
    shape: tuple[int, ...], primals: tuple[Step, Way], tangents: tuple[Step, Way]
) -> tuple[Nodes, Nodes]:
    """The tangent recurrence of `riccati/magnus.py`. A longer way acts as one more push."""
    maps, way = primals
    maps_change, way_change = tangents
    z = _closed(maps, way, shape)
    steps = Lanes(maps=maps, shape=shape).in_time()
    changes = Lanes(maps=maps_change, shape=shape).in_time()
    gains = steps.slope(z)
    _, pushes = jax.jvp(lambda steps: steps(z), (steps,), (changes,))
    _, further = jax.jvp(lambda way: Multiplier.shift(way, shape[-1])(z[0]), (way,), (way_change,))

    closure = Closure.of(way, gains)
    ends = closure.recurrence(gains, pushes.at[-1].add(-further))
    return z, jnp.concatenate([closure.shift.transposed()(ends[-1:]), ends[:-1]])


def drifting_nodes(first: Samples, second: Samples, way: Way) -> Nodes:
    """z in the frame at the start of each step, from the Magnus samples of the points at rest."""
    lanes = Lanes.of(first, second)
    steps, _, count = lanes.shape
    z = _closed(lanes.maps, way, lanes.shape)
    return to_rest(way, np.arange(steps) / steps, count).transposed()(z)


class Drift(NamedTuple):
    """What a `Linearisation` needs besides its gains, if its frame moves."""

    way: Way
    # From the frame to the points at rest: at each Gauss node, and at the end of each step.
    at_gauss_nodes: tuple[Multiplier, ...]
    at_ends: Multiplier
    closure: Closure

    @classmethod
    def of(cls, way: Way, gains: Nodes) -> "Drift":
        steps, _, count = gains.shape
        *at_gauss_nodes, at_ends = (
            to_rest(way, (np.arange(steps) + node) / steps, count) for node in (*GAUSS_NODES, 1)
        )
        return cls(
            way=way,
            at_gauss_nodes=tuple(at_gauss_nodes),
            at_ends=at_ends,
            closure=Closure.of(way, gains),
        )

    def recurrence(self, gains: Nodes, pushes: Nodes) -> Nodes:
        """δz in the frame at the end of each step, under pushes on the points at rest."""
        return self.at_ends.transposed()(self.closure.recurrence(gains, pushes))
