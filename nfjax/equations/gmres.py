"""Restarted GMRES as a Lineax solver.

Lineax's own GMRES runs each cycle to its end, and needs a second one to see that it has converged.
Here some twenty products are usually enough, while a cycle must have room for many more. So this
one stops within a cycle.

To solve A x = b with the preconditioner P, a cycle starts from the residual r. It builds an
orthonormal basis V of the Krylov space of A P, with A P V_k = V_{k+1} H. Givens rotations turn H
into a triangle R, and ‖r‖ e₁ into g, as they grow. Then |g_k| is the residual that x + P V R⁻¹ g
would have. That only ends the cycle: the true residual decides whether the solve has succeeded.

The rotations are kept as their product Q, so that no loop runs over them.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Bool, Float, Int

from .._schedule import schedule
from ..parameters.parts import Scalar
from .linear import TINY, Vector

# A cycle that leaves more than this share of the residual has stalled.
_STALL = 0.9
# A solve that still gains, but too slowly to be of use, ends after this many cycles.
_MOST_CYCLES = 40
# A cycle aims at this share of the target, since |g_k| is not quite the true residual.
_MARGIN = 0.9
# Rounding keeps the residual above this share of the solution.
_ROUNDING = 2e-15
# Rounding can also hold it at this share of b, so a solve that stalls below that has succeeded.
_GOOD_ENOUGH = 1e-9

Map = Callable[[Vector], Vector]


class _Cycle(NamedTuple):
    # k, the number of products so far.
    size: Int[Array, ""]
    # V, by rows.
    basis: Float[Array, "room+1 unknowns"]
    # R, by columns.
    triangle: Float[Array, "room room"]
    # Q, whose row k the next rotation will change. Its first column is g/‖r‖.
    rotations: Float[Array, "room+1 room+1"]


class _Orthogonalised(NamedTuple):
    # A vector, less its parts along the basis.
    remainder: Vector
    # The sizes of those parts.
    column: Float[Array, " room+1"]


class _Restart(NamedTuple):
    """The state between cycles."""

    x: Vector
    residual: Vector
    # The norm of the residual before the last cycle.
    previous: Scalar
    cycles: Int[Array, ""]


def _orthogonalised(vector: Vector, cycle: _Cycle) -> _Orthogonalised:
    basis = cycle.basis
    found = _Orthogonalised(remainder=vector, column=jnp.zeros(len(basis)))
    if schedule().launches_are_dear:
        # Classical Gram-Schmidt, which must be done twice, on the whole room at once.
        for _ in range(2):
            parts = basis @ found.remainder
            found = _Orthogonalised(found.remainder - parts @ basis, found.column + parts)
        return found

    def remove(i: Array, found: _Orthogonalised) -> _Orthogonalised:
        part = basis[i] @ found.remainder
        return _Orthogonalised(found.remainder - part * basis[i], found.column.at[i].set(part))

    return jax.lax.fori_loop(0, cycle.size + 1, remove, found)


def _combined(weights: Float[Array, " room"], cycle: _Cycle) -> Vector:
    """The sum of the basis vectors with these weights."""
    basis = cycle.basis
    if schedule().launches_are_dear:
        return weights @ basis[:-1]
    return jax.lax.fori_loop(0, cycle.size, lambda i, x: x + weights[i] * basis[i], 0 * basis[0])


def _grown(cycle: _Cycle, operator: Map) -> _Cycle:
    """The cycle after one more product."""
    k, basis, triangle, rotations = cycle
    remainder, column = _orthogonalised(operator(basis[k]), cycle)
    # The new rotation removes the entry of H below the diagonal, which is `length`.
    length = jnp.linalg.norm(remainder)
    last_row = rotations[k]
    rotated = rotations @ column
    pending = rotated[k]
    diagonal = jnp.hypot(pending, length)
    cosine = pending / diagonal
    sine = length / diagonal
    unit = jnp.arange(len(basis)) == k + 1
    rows = jnp.stack([cosine * last_row + sine * unit, cosine * unit - sine * last_row])
    return _Cycle(
        size=k + 1,
        basis=basis.at[k + 1].set(remainder / (length + TINY)),
        triangle=triangle.at[k].set(rotated[:-1].at[k].set(diagonal)),
        rotations=jax.lax.dynamic_update_slice_in_dim(rotations, rows, k, axis=0),
    )


def _correction(operator: Map, residual: Vector, target: Scalar, room: int) -> Vector:
    """Run one cycle, of at most `room` products, and return V R⁻¹ g."""
    length = jnp.linalg.norm(residual)
    start = _Cycle(
        size=jnp.zeros((), int),
        basis=jnp.zeros((room + 1, len(residual))).at[0].set(residual / length),
        triangle=jnp.eye(room),
        rotations=jnp.eye(room + 1),
    )

    def unfinished(cycle: _Cycle) -> Bool[Array, ""]:
        return (cycle.size < room) & (length * abs(cycle.rotations[cycle.size, 0]) > target)

    end = jax.lax.while_loop(unfinished, lambda cycle: _grown(cycle, operator), start)
    in_use = jnp.arange(room) < end.size
    g = length * end.rotations[:-1, 0] * in_use
    return _combined(jax.scipy.linalg.solve_triangular(end.triangle.T, g), end)


class GMRES(lx.AbstractLinearSolver):
    """The solver. Its options are "rtol" and a "preconditioner", which acts from the right."""

    # The most products in a cycle.
    room: int = eqx.field(static=True)

    def init(self, operator: lx.AbstractLinearOperator, options: dict) -> lx.AbstractLinearOperator:
        return operator

    def compute(
        self, state: lx.AbstractLinearOperator, vector: Vector, options: dict
    ) -> tuple[Vector, lx.RESULTS, dict[str, Array]]:
        """Solve with the operator `state`, for the right-hand side `vector`."""
        norm = jnp.linalg.norm
        target = options["rtol"] * norm(vector)

        def precondition(v: Vector) -> Vector:
            return options["preconditioner"].mv(v) if "preconditioner" in options else v

        def meets_target(now: _Restart) -> Bool[Array, ""]:
            return norm(now.residual) <= target + _ROUNDING * norm(now.x)

        def unfinished(now: _Restart) -> Bool[Array, ""]:
            still_gains = norm(now.residual) < _STALL * now.previous
            return ~meets_target(now) & still_gains & (now.cycles < _MOST_CYCLES)

        def cycle(now: _Restart) -> _Restart:
            correction = _correction(
                lambda v: state.mv(precondition(v)), now.residual, _MARGIN * target, self.room
            )
            x = now.x + precondition(correction)
            return _Restart(
                x=x,
                residual=vector - state.mv(x),
                previous=norm(now.residual),
                cycles=now.cycles + 1,
            )

        start = _Restart(
            x=jnp.zeros_like(vector),
            residual=vector,
            previous=jnp.array(jnp.inf),
            cycles=jnp.zeros((), int),
        )
        end = jax.lax.while_loop(unfinished, cycle, start)
        solved = meets_target(end) | (norm(end.residual) < _GOOD_ENOUGH * norm(vector))
        return end.x, lx.RESULTS.where(solved, lx.RESULTS.successful, lx.RESULTS.stagnation), {}

    def transpose(
        self, state: lx.AbstractLinearOperator, options: dict
    ) -> tuple[lx.AbstractLinearOperator, dict]:
        if "preconditioner" in options:
            options = options | {"preconditioner": options["preconditioner"].transpose()}
        return state.transpose(), options

    def conj(
        self, state: lx.AbstractLinearOperator, options: dict
    ) -> tuple[lx.AbstractLinearOperator, dict]:
        return state, options

    def assume_full_rank(self) -> bool:
        return True
