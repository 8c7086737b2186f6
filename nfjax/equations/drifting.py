"""The points under a drive that is periodic in a frame that moves.

The points of the grid stay at rest while the drive passes over them. Each takes its Magnus steps as
usual, and `closure.py` joins the end of the period to its start. So the work needs a whole grid.

A torus is the same with its second angle in the place of the position. Its drive passes over the
values of that angle at each position, so there the positions can go in chunks.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._records import record
from ..coupling.shifts import Multiplier
from ..interface.field import AbstractField
from ..interface.layout import drift_of
from ..interface.sites import Sites
from ..parameters.parts import Scalar
from ..riccati.magnus import Lanes, Passage
from ..riccati.step import GAUSS_NODES, Samples, Step
from .closure import Closure, Field, Way, by_newton, is_few, rough_start

Nodes = Complex[Array, "steps populations points"]


@record
class Passing:
    """How the drive passes over the points in one period."""

    way: Way
    # The points that it joins. A torus's sites hold one such group for each position.
    count: int = eqx.field(static=True)

    @classmethod
    def of(cls, sites: Sites, period: Scalar) -> "Passing | None":
        """It is None if the drive is periodic at each point."""
        drift = drift_of(sites.model)
        if drift is None:
            return cls.over_angles(sites.model, period, sites.angles)
        return cls(way=drift * period, count=sites.count)

    @classmethod
    def over_angles(cls, model: AbstractField, period: Scalar, angles: int) -> "Passing | None":
        """That over the angles of a torus. It is None for any other solution."""
        angle = model._second_angle
        if angle is None:
            return None
        return cls(way=-jnp.reshape(period / angle.period, 1), count=angles)

    def to_rest(self, phases: Float[np.ndarray, " times"]) -> Multiplier:
        """From values in the frame to those at rest, at some phases."""
        return Multiplier.shift(jnp.outer(phases, self.way), self.count)

    def grouped(self, values: Nodes) -> Complex[Array, "steps rows count"]:
        """The values with only the points that are joined along the last axis."""
        return values.reshape(len(values), -1, self.count)

    def closure(self, gains: Nodes) -> Closure:
        return Closure.of(self.way, self.grouped(gains))


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _closed(maps: Step, way: Way, known: Nodes | None, shape: tuple[int, ...]) -> Nodes:
    """z at rest, at the start of each step. If that is `known`, this only adds its derivative."""
    if known is not None:
        return known
    lanes = Lanes(maps=maps, shape=shape)
    passage = Passage.of(lanes)

    def step_from(start: Field) -> Field:
        if is_few(way, shape[-1]):
            gains = jax.jvp(passage.whole, (start,), (jnp.ones_like(start),))[1][None]
        else:
            gains = lanes.in_time().slope(passage.carried(start))
        closure = Closure.of(way, gains)
        return closure(passage.whole(start) - closure.shift(start))

    return passage.carried(by_newton(step_from, rough_start(passage.whole, way)))


@_closed.defjvp
def _change_in_z(
    shape: tuple[int, ...],
    primals: tuple[Step, Way, Nodes | None],
    tangents: tuple[Step, Way, Nodes | None],
) -> tuple[Nodes, Nodes]:
    """The tangent recurrence of `riccati/magnus.py`. A longer way acts as one more push."""
    maps, way, known = primals
    maps_change, way_change, _ = tangents
    z = _closed(maps, way, known, shape)
    steps = Lanes(maps=maps, shape=shape).in_time()
    changes = Lanes(maps=maps_change, shape=shape).in_time()
    gains = steps.slope(z)
    _, pushes = jax.jvp(lambda steps: steps(z), (steps,), (changes,))
    _, further = jax.jvp(lambda way: Multiplier.shift(way, shape[-1])(z[0]), (way,), (way_change,))

    closure = Closure.of(way, gains)
    ends = closure.recurrence(gains, pushes.at[-1].add(-further))
    return z, jnp.concatenate([closure.shift.transposed()(ends[-1:]), ends[:-1]])


def drifting_nodes(
    first: Samples, second: Samples, passing: Passing, known: Nodes | None = None
) -> Nodes:
    """z in the frame at the start of each step, from the Magnus samples of the points at rest.

    A derivative need not find z again if it is `known`.
    """
    shape = first[0].shape
    to_rest = passing.to_rest(np.arange(shape[0]) / shape[0])
    lanes = Lanes.of(*jax.tree.map(passing.grouped, (first, second)))
    at_rest = None if known is None else passing.grouped(to_rest(known))
    z = _closed(lanes.maps, passing.way, at_rest, lanes.shape)
    return to_rest.transposed()(z.reshape(shape))


class Drift(NamedTuple):
    """What a `Linearisation` needs besides its gains, if the drive passes over the points."""

    passing: Passing
    # From the frame to the points at rest: at each Gauss node, and at the end of each step.
    at_gauss_nodes: tuple[Multiplier, ...]
    at_ends: Multiplier
    closure: Closure

    @classmethod
    def of(cls, passing: Passing, gains: Nodes) -> "Drift":
        steps = len(gains)
        *at_gauss_nodes, at_ends = (
            passing.to_rest((np.arange(steps) + node) / steps) for node in (*GAUSS_NODES, 1)
        )
        return cls(
            passing=passing,
            at_gauss_nodes=tuple(at_gauss_nodes),
            at_ends=at_ends,
            closure=passing.closure(gains),
        )

    def recurrence(self, gains: Nodes, pushes: Nodes) -> Nodes:
        """δz in the frame at the end of each step, under pushes on the points at rest."""
        dz = self.closure.recurrence(self.passing.grouped(gains), self.passing.grouped(pushes))
        return self.at_ends.transposed()(dz.reshape(pushes.shape))
