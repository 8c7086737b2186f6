"""The points under a drive that is steady in its frame.

The shape z(ξ) of a wave, with ξ = x − velocity · t, obeys

    −velocity · ∇z = c0 + c1 z + c2 z².

On a ring this is one Riccati equation in ξ, which every point runs through in turn. It is stiff if
the wave is slow, and at rest it is no differential equation at all. So each cell takes one step of
the three-stage Radau IIA method, which has order 5 and gives the equilibrium at speed zero.

On a torus each step follows the velocity from one row of the grid to the next. It starts between
two points of the row before, where z is interpolated by FFT.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Inexact

from .._tracing import detach
from ..coupling.shifts import Multiplier
from ..interface.sites import Coefficients
from ..parameters.parts import Scalar
from ..riccati.mobius import equilibrium, reciprocal, times
from ..riccati.segments import periodic_recurrence
from ..riccati.step import step_map
from .closure import Way, by_gmres, by_newton, rough_start
from .krylov import transposed

# Each point of the grid has a cell, whose last node is that point.
Nodes = Complex[Array, "nodes *rows points"]
Values = Inexact[Array, "*rows points"]
# The cells of each line, in the order in which a point at rest meets them.
InTurn = Inexact[Array, "*rows cells lines"]

# Where Radau's nodes lie in a cell, as shares of the time that a point takes to cross it.
_RADAU_NODES = np.array([(4 - math.sqrt(6)) / 10, (4 + math.sqrt(6)) / 10, 1.0])
# The slopes at the nodes of the cubic that starts at zero, from its values there.
_POWERS = np.arange(1, 4)
_RADAU_SLOPES = (_POWERS * _RADAU_NODES[:, None] ** (_POWERS - 1)) @ np.linalg.inv(
    _RADAU_NODES[:, None] ** _POWERS
)
# A first guess starts from a step of this share of the points' fastest time.
_FIRST_STEP = 0.25


class AtRest(NamedTuple):
    """The `Transport` of a frame that does not move. Its one node is the point itself."""

    def at_nodes(self, values: Values) -> Inexact[Array, "nodes *rows points"]:
        return values[None]

    def advection(self, z: Nodes) -> Nodes:
        return jnp.zeros_like(z)

    def resolvent(self, mu: Nodes) -> "_Division":
        return _Division(mu)


class _Division(NamedTuple):
    mu: Nodes

    def __call__(self, b: Nodes) -> Nodes:
        return -b / self.mu


class Lines(NamedTuple):
    """The `Transport` of a frame that moves.

    The lines run round the side along which the wave is fastest. Their direction has no derivative,
    since at speed zero it could have none. A change of direction is a velocity across them.
    """

    # The velocity, in sides of the domain for each unit of time.
    drift: Way

    @property
    def _on_torus(self) -> bool:
        return len(self.drift) == 2

    @property
    def _along_y(self) -> Bool[Array, ""]:
        return abs(self.drift[-1]) > abs(self.drift[0])

    @property
    def _along(self) -> Scalar:
        return jnp.where(self._along_y, self.drift[-1], self.drift[0])

    @property
    def _across(self) -> Scalar:
        return jnp.where(self._along_y, self.drift[0], self.drift[-1])

    @property
    def _sign(self) -> Scalar:
        """A wave that moves to the right reaches each point from the cell on its right."""
        return jnp.where(self._along < 0, -1.0, 1.0)

    @property
    def _sideways(self) -> Way:
        """By how many cells the start of a step lies to the side of its end."""
        speed = self._sign * self._along
        return detach(self._across / jnp.where(speed > 0, speed, 1))[None]

    def in_turn(self, values: Values) -> InTurn:
        cells = round(values.shape[-1] ** (1 / len(self.drift)))
        table = values.reshape(*values.shape[:-1], cells, -1)
        if self._on_torus:
            table = jnp.where(self._along_y, table.mT, table)
        return jnp.where(self._sign > 0, table[..., ::-1, :], table)

    def in_place(self, table: InTurn) -> Values:
        """The inverse of `in_turn`."""
        table = jnp.where(self._sign > 0, table[..., ::-1, :], table)
        if self._on_torus:
            table = jnp.where(self._along_y, table.mT, table)
        return table.reshape(*table.shape[:-2], -1)

    def at_nodes(self, values: Values) -> Inexact[Array, "nodes *rows points"]:
        count = values.shape[-1]
        cell = self._sign[None]
        if self._on_torus:
            cell = jnp.append(cell, self._sideways)
            cell = jnp.where(self._along_y, cell[::-1], cell)
        ways = jnp.outer(_RADAU_NODES[:-1] - 1, cell / round(count ** (1 / len(cell))))
        return jnp.concatenate([Multiplier.shift(ways, count)(values[None]), values[None]])

    def _to_starts(self, lines: int) -> Multiplier:
        return Multiplier.shift(-self._sideways / lines, lines)

    def starts(self, ends: InTurn) -> InTurn:
        """What each cell starts from."""
        before = jnp.roll(ends, 1, axis=-2)
        return self._to_starts(ends.shape[-1])(before) if self._on_torus else before

    def ends(self, gains: InTurn, pushes: InTurn) -> InTurn:
        """The solution of ends = gains · starts(ends) + pushes."""
        gains, pushes = (jnp.moveaxis(x, -2, 0) for x in (gains, pushes))
        if not self._on_torus:
            return jnp.moveaxis(periodic_recurrence(gains, pushes), 0, -2)
        to_starts = self._to_starts(gains.shape[-1])

        def once_round(last_row: Array, pushes: Array) -> tuple[Array, Array]:
            def step(before: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
                gain, push = row
                end = gain * to_starts(before) + push
                return end, end

            return jax.lax.scan(step, last_row, (gains, pushes))

        def unclosed(last_row: Array) -> Array:
            return last_row - once_round(last_row, jnp.zeros_like(pushes))[0]

        # Little of a perturbation is left once round, so GMRES needs only a few products.
        pushed, _ = once_round(jnp.zeros_like(pushes[0]), pushes)
        last_row = jax.lax.custom_linear_solve(
            unclosed, pushed, solve=by_gmres, transpose_solve=by_gmres
        )
        return jnp.moveaxis(once_round(last_row, pushes)[1], 0, -2)

    def advection(self, z: Nodes) -> Nodes:
        """−velocity · ∇z."""
        z = self.in_turn(z)
        gained = z - self.starts(z[-1])
        slopes = jnp.stack([sum(map(times, row, gained)) for row in _RADAU_SLOPES])
        rates = times(self._sign * self._along * z.shape[-2], slopes)
        if self._on_torus:
            across = self._across - self._sign * self._along * self._sideways
            rates += Multiplier.advection(across, z.shape[-1])(z)
        return self.in_place(rates)

    def resolvent(self, mu: Nodes) -> "Resolvent":
        """Each cell's 3 × 3 matrix is inverted by its cofactors, which needs no call of LAPACK."""
        diagonal = self.in_turn(detach(mu))
        crossings = detach(self._sign * self._along) * diagonal.shape[-2]

        def entry(row: int, column: int) -> Array:
            slope = crossings * _RADAU_SLOPES[row % 3, column % 3]
            return slope - (row % 3 == column % 3) * diagonal[row % 3]

        def cofactor(i: int, j: int) -> Array:
            forward = entry(i + 1, j + 1) * entry(i + 2, j + 2)
            return forward - entry(i + 1, j + 2) * entry(i + 2, j + 1)

        adjugate = jnp.array([[cofactor(i, j) for i in range(3)] for j in range(3)])
        inverse = adjugate * reciprocal(sum(entry(0, j) * adjugate[j, 0] for j in range(3)))
        carried = times(crossings, _times_column(inverse, _RADAU_SLOPES.sum(axis=1)))
        return Resolvent(lines=self, mu=mu, inverse=inverse, carried=carried)


def _times_column(matrices: Complex[Array, "3 3 ..."], column: Array | np.ndarray) -> Array:
    return matrices[:, 0] * column[0] + matrices[:, 1] * column[1] + matrices[:, 2] * column[2]


class Resolvent(NamedTuple):
    """The solution δz of (−velocity · ∇ − mu) δz = b.

    Each cell has δz = inverse · b + carried · (δz at its start).
    """

    lines: Lines
    mu: Nodes
    inverse: Complex[Array, "nodes nodes *rows cells lines"]
    carried: Complex[Array, "nodes *rows cells lines"]

    def _solve(self, b: Nodes) -> Nodes:
        from_zero = _times_column(self.inverse, self.lines.in_turn(b))
        ends = self.lines.ends(self.carried[-1], from_zero[-1])
        return self.lines.in_place(from_zero + self.carried * self.lines.starts(ends))

    def __call__(self, b: Nodes) -> Nodes:
        return jax.lax.custom_linear_solve(
            lambda dz: self.lines.advection(dz) - self.mu * dz,
            b,
            solve=lambda _, b: self._solve(b),
            transpose_solve=lambda _, b: transposed(self._solve)(b),
        )


# How the left side of a steady state's equation is discretised.
Transport = AtRest | Lines


def transport_of(drift: Way | None) -> Transport:
    return AtRest() if drift is None else Lines(drift)


def steady_nodes(c: Coefficients, transport: Transport) -> Nodes:
    """The attracting z, given the coefficients at the nodes."""
    return equilibrium(*c) if isinstance(transport, AtRest) else _shape_of_wave(c, transport)


@jax.custom_jvp
def _shape_of_wave(c: Coefficients, lines: Lines) -> Nodes:
    def step_from(z: Nodes) -> Nodes:
        return lines.resolvent(c.slope(z))._solve(c.velocity(z) - lines.advection(z))

    time = _FIRST_STEP / abs(jnp.stack(c)).max()
    c0, c1, c2 = time * jnp.stack(c)[:, -1]
    start = rough_start(step_map((c0, c1, c2), (c0, c1, c2)).mobius, time * lines.drift)
    return by_newton(step_from, lines.at_nodes(start))


@_shape_of_wave.defjvp
def _change_in_shape(
    primals: tuple[Coefficients, Lines], tangents: tuple[Coefficients, Lines]
) -> tuple[Nodes, Nodes]:
    """The derivative, by the implicit function theorem."""
    c, lines = primals
    z = _shape_of_wave(c, lines)
    _, change = jax.jvp(lambda c, lines: c.velocity(z) - lines.advection(z), primals, tangents)
    return z, lines.resolvent(c.slope(z))(change)
