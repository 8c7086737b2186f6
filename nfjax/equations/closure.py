"""Closing a cycle with a shift.

A pattern that has moved by S after the time T obeys z(x, T) = z(x − S, 0). If M is each point's
Möbius map over that time, and P the shift, then z at time zero solves

    P z = M(z).

With S = 0 that is each point's own fixed point. Otherwise Newton's method solves it, so each step
and each derivative needs (P − slope) δz = b. Its solution is

    δz = Σ_n Uⁿ P⁻¹ b = (1 + U)(1 + U²)(1 + U⁴) ⋯ P⁻¹ b,     U = P⁻¹ slope.

Each power of U is again a factor at each point and one shift. So weak damping costs only a few more
factors, where iterating would cost many more cycles. A grid spoils that identity by its aliasing,
so the product serves as the preconditioner of GMRES. The few angles of a torus are cheaper to
eliminate directly.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from .._tracing import detach
from ..coupling.shifts import Multiplier, rolled
from ..parameters.parts import Scalar
from ..riccati.mobius import Mobius, reciprocal
from ..riccati.segments import periodic_recurrence
from .gmres import Map
from .krylov import solve_complex

Field = Complex[Array, "*rows points"]
Steps = Complex[Array, "steps *rows points"]
# A shift, in fractions of the domain's sides.
Way = Float[Array, " dim"]

# A time is doubled at most this often, which is enough for any damping that a grid can resolve.
_MOST_DOUBLINGS = 32
# The doubling stops once a point keeps less than this share of what it started with.
_FORGOTTEN = 1e-3
# A poor iterate of Newton's method can make perturbations grow. They count as at most e to this.
_MOST_GROWTH = 10.0
# The products in a cycle of GMRES, and its relative residual.
_CYCLE = 150
_EXACT = 1e-12
# With up to this many real unknowns a cycle has room for all of them, so it cannot stall.
_WHOLE_CYCLE = 300
# Newton's method ends with a step this short, or after this many.
_LAST_STEP = 1e-8
_MOST_STEPS = 30
# No step moves z by more than this, since the disc has the radius 1.
_LONGEST_STEP = 0.3
# Up to this many points on a line, the matrix of P − slope is inverted.
_FEW_POINTS = 100


def by_gmres(operator: Map, b: Field, preconditioner: Map | None = None) -> Field:
    """Solve operator(δz) = b, closely enough to serve within another solve."""
    unknowns = 2 * b.size
    room = unknowns if unknowns <= _WHOLE_CYCLE else _CYCLE
    return solve_complex(operator, b, _EXACT, room, preconditioner)


class _Powers(NamedTuple):
    """U, U², U⁴, ..., each as a factor at each point that is followed by a shift back."""

    doublings: Int[Array, ""]
    gains: Complex[Array, "doublings *rows points"]
    # The shift of U itself.
    shift: Multiplier

    @classmethod
    def of(cls, log_gain: Field, shift: Multiplier) -> "_Powers":
        """The logarithms are shifted, since they stay smooth where the gains oscillate."""

        def matters(state: tuple[_Powers, Field]) -> Bool[Array, ""]:
            powers, log_gain = state
            return (powers.doublings < _MOST_DOUBLINGS) & (
                log_gain.real.max() > jnp.log(_FORGOTTEN)
            )

        def doubled(state: tuple[_Powers, Field]) -> tuple[_Powers, Field]:
            (number, gains, shift), log_gain = state
            gain = jnp.exp(log_gain - jnp.maximum(log_gain.real - _MOST_GROWTH, 0))
            powers = cls(
                doublings=number + 1, gains=gains.at[number].set(gain), shift=shift.twice()
            )
            return powers, log_gain + shift(log_gain)

        gains = jnp.zeros((_MOST_DOUBLINGS, *log_gain.shape), complex)
        none = cls(doublings=jnp.zeros((), int), gains=gains, shift=shift)
        powers, _ = jax.lax.while_loop(matters, doubled, (none, log_gain))
        return powers._replace(shift=shift)

    def sum(self, b: Field, transposed: bool) -> Field:
        """Σ Uⁿ b, or the same with the transpose of U."""

        def doubled(number: Array, state: tuple[Field, Multiplier]) -> tuple[Field, Multiplier]:
            total, shift = state
            gain = self.gains[number]
            later = gain * shift(total) if transposed else shift.transposed()(gain * total)
            return total + later, shift.twice()

        return jax.lax.fori_loop(0, self.doublings, doubled, (b, self.shift))[0]


def is_few(way: Way, count: int) -> bool:
    return len(way) == 1 and count <= _FEW_POINTS


def _inverse(shift: Multiplier, slope: Field) -> Complex[Array, "points points rows"]:
    """(1 − U)⁻¹ for every row, by Gauss-Jordan elimination. U contracts, so it needs no pivoting.

    The rows come last, where XLA vectorises them.
    """
    count = slope.shape[-1]
    back = shift(jnp.eye(count)).reshape(count, count, 1)
    matrix = jnp.eye(count)[..., None] - back * slope.reshape(-1, count).T

    def eliminated(k: Array, matrix: Array) -> Array:
        is_k = jnp.arange(count)[:, None] == k
        column = matrix[:, k]
        row = jnp.where(is_k, 1.0, matrix[k]) * reciprocal(column[k])
        rest = jnp.where(is_k, 0.0, matrix) - column[:, None] * row
        return jnp.where(is_k[:, None], row, rest)

    return jax.lax.fori_loop(0, count, eliminated, matrix)


class Closure(NamedTuple):
    """The inverse of P − slope."""

    shift: Multiplier
    slope: Field
    # The matrices of `_inverse`, if the points are few.
    inverse: _Powers | Complex[Array, "points points rows"]

    @classmethod
    def of(cls, way: Way, gains: Steps) -> "Closure":
        """From the slope of each step's map. With few points, that of the whole cycle will do."""
        count = gains.shape[-1]
        shift = Multiplier.shift(way, count)
        slope = gains.prod(axis=0)
        if is_few(way, count):
            return cls(shift=shift, slope=slope, inverse=_inverse(detach(shift), detach(slope)))
        # Each step turns a perturbation by far less than π, so this sum has no jumps.
        log_gain = jnp.log(detach(gains)).sum(axis=0)
        return cls(shift=shift, slope=slope, inverse=_Powers.of(log_gain, detach(shift)))

    def _product(self, dz: Field, transposed: bool) -> Field:
        shift = self.shift.transposed() if transposed else self.shift
        return shift(dz) - self.slope * dz

    def _series(self, b: Field, transposed: bool) -> Field:
        """(1 − U)⁻¹ b or its transpose, exactly or as far as the powers give it."""
        if isinstance(self.inverse, _Powers):
            return self.inverse.sum(b, transposed)
        columns = b.reshape(-1, b.shape[-1]).T
        matrices = self.inverse.swapaxes(0, 1) if transposed else self.inverse
        return jnp.sum(matrices * columns, axis=1).T.reshape(b.shape)

    def _solve(self, b: Field, transposed: bool) -> Field:
        def preconditioner(b: Field) -> Field:
            if transposed:
                return self.shift(self._series(b, transposed=True))
            return self._series(self.shift.transposed()(b), transposed=False)

        if not isinstance(self.inverse, _Powers):
            return preconditioner(b)
        product = functools.partial(self._product, transposed=transposed)
        return by_gmres(product, b, preconditioner)

    def __call__(self, b: Field) -> Field:
        """(P − slope)⁻¹ b, with derivatives of every order. A failure gives NaN."""
        return jax.lax.custom_linear_solve(
            functools.partial(self._product, transposed=False),
            b,
            solve=lambda _, b: self._solve(b, transposed=False),
            transpose_solve=lambda _, b: self._solve(b, transposed=True),
        )

    def recurrence(self, gains: Steps, pushes: Steps) -> Steps:
        """`periodic_recurrence`, whose last δz is the shifted δz of time zero."""
        return periodic_recurrence(gains, pushes, close=lambda whole: self(whole.push))


def rough_start(cycle: Mobius, way: Way) -> Field:
    """A z that solves z(x − way) = cycle(z) to within about a cell, and lies in the disc.

    It is where z = 0 ends up after many cycles. The map that arrives at x has been at x + way one
    cycle earlier, and composing the two doubles the time.
    """

    def remembers(state: tuple[Array, Mobius]) -> Bool[Array, ""]:
        doublings, (a, b, c, d) = state
        slope = abs(a * d - b * c) / abs(d) ** 2
        return (doublings < _MOST_DOUBLINGS) & (slope.max() > _FORGOTTEN)

    def moved_back(maps: Mobius, by: Way) -> Mobius:
        return Mobius._make(rolled(jnp.stack(maps), -by))

    def doubled(state: tuple[Array, Mobius]) -> tuple[Array, Mobius]:
        doublings, maps = state
        return doublings + 1, maps.after(moved_back(maps, 2.0**doublings * way)).scaled()

    _, maps = jax.lax.while_loop(remembers, doubled, (jnp.zeros((), int), moved_back(cycle, way)))
    return maps.b / maps.d


def by_newton(step_from: Callable[[Field], Field], z: Field) -> Field:
    """Take Newton's steps until they are negligible. The result is NaN if they never are."""

    def unfinished(state: tuple[Array, Field, Scalar]) -> Bool[Array, ""]:
        steps, _, length = state
        return (steps < _MOST_STEPS) & (length > _LAST_STEP)

    def improved(state: tuple[Array, Field, Scalar]) -> tuple[Array, Field, Scalar]:
        steps, z, _ = state
        step = step_from(z)
        length = abs(step).max()
        return steps + 1, z + step / jnp.maximum(length / _LONGEST_STEP, 1), length

    start = (jnp.zeros((), int), z, jnp.array(jnp.inf))
    _, z, length = jax.lax.while_loop(unfinished, improved, start)
    return jnp.where(length <= _LAST_STEP, z, jnp.nan)
