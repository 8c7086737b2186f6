"""The points under a drive that is steady in its frame.

The shape z(ξ) of a wave, with ξ = x − velocity · t, obeys

    −velocity · ∇z = c0 + c1 z + c2 z².

A `Transport` discretises the left side. On a ring this is one Riccati equation in ξ, which every
point runs through in turn. It is stiff if the wave is slow, and at rest it is no differential
equation at all. So each cell takes one step of the three-stage Radau IIA method, which has order 5
and gives the equilibrium at speed zero. On a torus the gradient is taken by FFT.
"""

import math
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Inexact

from ..coupling.shifts import Multiplier
from ..interface.sites import Coefficients
from ..parameters.parts import Scalar
from ..riccati.mobius import equilibrium, reciprocal, times
from ..riccati.segments import periodic_recurrence
from ..riccati.step import step_map
from .closure import STEP_RESIDUAL, Closure, Way, by_newton, rough_start

# Each point of the grid is the last of the nodes in its cell.
Nodes = Complex[Array, "nodes *rows points"]

# Where Radau's nodes lie in a cell, as shares of the time that a point takes to cross it.
_RADAU_NODES = np.array([(4 - math.sqrt(6)) / 10, (4 + math.sqrt(6)) / 10, 1.0])
# The slopes at the nodes of the cubic that starts at zero, from its values there.
_POWERS = np.arange(1, 4)
_RADAU_SLOPES = (_POWERS * _RADAU_NODES[:, None] ** (_POWERS - 1)) @ np.linalg.inv(
    _RADAU_NODES[:, None] ** _POWERS
)
# A first guess starts from a step of this share of the points' fastest time.
_FIRST_STEP = 0.25


class Resolvent(Protocol):
    """The solution δz of (−velocity · ∇ − mu) δz = b. It must be a pytree."""

    def __call__(self, b: Nodes, rtol: ArrayLike = ...) -> Nodes: ...


class _Division(NamedTuple):
    mu: Nodes

    def __call__(self, b: Nodes, rtol: ArrayLike = 0.0) -> Nodes:
        return -b / self.mu


class AtRest(NamedTuple):
    """A frame that does not move."""

    def at_nodes(self, values: Inexact[Array, "... points"]) -> Inexact[Array, "nodes ... points"]:
        return values[None]

    def advection(self, z: Nodes) -> Nodes:
        return jnp.zeros_like(z)

    def resolvent(self, mu: Nodes) -> Resolvent:
        return _Division(mu)


class OnTorus(NamedTuple):
    # The velocity, in sides of the domain for each unit of time.
    drift: Way

    def at_nodes(self, values: Inexact[Array, "... points"]) -> Inexact[Array, "nodes ... points"]:
        return values[None]

    def advection(self, z: Nodes) -> Nodes:
        return Multiplier.advection(self.drift, z.shape[-1])(z)

    def resolvent(self, mu: Nodes) -> Resolvent:
        return Closure.of_rates(self.drift, mu)


class OnRing(NamedTuple):
    """A wave that moves to the right reaches each point from the cell on its right."""

    drift: Way

    @property
    def sign(self) -> Scalar:
        return jnp.where(self.drift[0] < 0, -1.0, 1.0)

    def crossings(self, count: int) -> Scalar:
        """The cells that pass a point in one unit of time."""
        return self.sign * self.drift[0] * count

    def in_turn(self, values: Complex[Array, "... points"]) -> Complex[Array, "... points"]:
        """The cells in the order in which a point meets them. Doing it again undoes it."""
        return jnp.where(self.sign > 0, values[..., ::-1], values)

    def from_before(self, ends: Complex[Array, "... points"]) -> Complex[Array, "... points"]:
        """What each cell starts from."""
        return jnp.where(self.sign > 0, jnp.roll(ends, -1, -1), jnp.roll(ends, 1, -1))

    def at_nodes(self, values: Inexact[Array, "... points"]) -> Inexact[Array, "nodes ... points"]:
        count = values.shape[-1]
        ways = self.sign * (_RADAU_NODES[:-1, None] - 1) / count
        return jnp.concatenate([Multiplier.shift(ways, count)(values[None]), values[None]])

    def advection(self, z: Nodes) -> Nodes:
        gained = z - self.from_before(z[-1])
        slopes = [sum(map(times, row, gained)) for row in _RADAU_SLOPES]
        return times(self.crossings(z.shape[-1]), jnp.stack(slopes))

    def resolvent(self, mu: Nodes) -> Resolvent:
        return _Cells.of(self, mu)


class _Cells(NamedTuple):
    """Radau's linear equations. Each cell has δz = inverse · b + carried · (δz at its start)."""

    ring: OnRing
    inverse: Complex[Array, "nodes nodes *rows points"]
    carried: Nodes

    @classmethod
    def of(cls, ring: OnRing, mu: Nodes) -> "_Cells":
        """Each 3 × 3 matrix is inverted by its cofactors, which needs no call of LAPACK."""
        slopes = ring.crossings(mu.shape[-1]) * jnp.asarray(_RADAU_SLOPES)

        def entry(row: int, column: int) -> Array:
            slope = slopes[row % 3, column % 3]
            return slope - mu[row % 3] if row % 3 == column % 3 else slope + 0 * mu[0]

        def cofactor(i: int, j: int) -> Array:
            return entry(i + 1, j + 1) * entry(i + 2, j + 2) - entry(i + 1, j + 2) * entry(
                i + 2, j + 1
            )

        cofactors = jnp.array([[cofactor(i, j) for i in range(3)] for j in range(3)])
        determinant = sum(entry(0, j) * cofactors[j, 0] for j in range(3))
        inverse = cofactors * reciprocal(determinant)
        carried = sum(times(slopes[j].sum(), inverse[:, j]) for j in range(3))
        return cls(ring=ring, inverse=inverse, carried=jnp.asarray(carried))

    def __call__(self, b: Nodes, rtol: ArrayLike = 0.0) -> Nodes:
        def as_steps(values: Array) -> Array:
            return jnp.moveaxis(self.ring.in_turn(values), -1, 0)

        from_rest = sum(self.inverse[:, j] * b[j] for j in range(3))
        from_rest = jnp.asarray(from_rest)
        steps = periodic_recurrence(as_steps(self.carried[-1]), as_steps(from_rest[-1]))
        ends = self.ring.in_turn(jnp.moveaxis(steps, 0, -1))
        return from_rest + self.carried * self.ring.from_before(ends)


Transport = AtRest | OnRing | OnTorus


def transport_of(drift: Way | None) -> Transport:
    if drift is None:
        return AtRest()
    return OnRing(drift) if len(drift) == 1 else OnTorus(drift)


def steady_nodes(c: Coefficients, transport: Transport) -> Nodes:
    """The attracting z, given the coefficients at the nodes."""
    return equilibrium(*c) if isinstance(transport, AtRest) else _shape_of_wave(c, transport)


@jax.custom_jvp
def _shape_of_wave(c: Coefficients, transport: OnRing | OnTorus) -> Nodes:
    def step_from(z: Nodes) -> Nodes:
        residual = c.velocity(z) - transport.advection(z)
        return transport.resolvent(c.slope(z))(residual, STEP_RESIDUAL)

    time = _FIRST_STEP / abs(jnp.stack(c)).max()
    samples = (time * c.c0[-1], time * c.c1[-1], time * c.c2[-1])
    start = rough_start(step_map(samples, samples).mobius, time * transport.drift)
    return by_newton(step_from, jnp.broadcast_to(start, c.c0.shape))


@_shape_of_wave.defjvp
def _change_in_shape(
    primals: tuple[Coefficients, OnRing | OnTorus], tangents: tuple[Coefficients, OnRing | OnTorus]
) -> tuple[Nodes, Nodes]:
    """The derivative, by the implicit function theorem."""
    c, transport = primals
    z = _shape_of_wave(c, transport)
    _, change = jax.jvp(lambda c, moving: c.velocity(z) - moving.advection(z), primals, tangents)
    return z, transport.resolvent(c.slope(z))(change)
