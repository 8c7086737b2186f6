"""The Jacobian as a matrix. The drive's columns come from each point's linear response."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .jacobian_border import OutputSlopes, border, chunk_slopes, solve_chunk
from .linear import Matrix, Vector
from .loop import Moments, loop_matrix
from .response import Response, local_response, traced_response
from .system import System

T = TypeVar("T")


def _only_if(wanted: bool | Bool[Array, ""], function: Callable[[], T]) -> T:
    """`function()` if it is wanted, and otherwise zeros of the same shapes."""
    if wanted is True:
        return function()
    # Jitted, so that finding its shapes and running it share one trace.
    traced = jax.jit(function)
    return jax.lax.cond(wanted, traced, lambda: jax.tree.map(jnp.zeros_like, traced.eval_shape()))


def residual_and_matrix(
    system: System, y: Vector, wanted: bool | Bool[Array, ""] = True
) -> tuple[Vector, Moments, Callable[[], Matrix]]:
    """The residual at `y`, the moments there, and a function that assembles the Jacobian.

    The points are differentiated only if the Jacobian is `wanted`, and that function is of no use
    otherwise. Newton's method gets both from this one call, so the residual is compiled only once.
    """
    grid = system.grid
    unknowns = system.unpack(y)
    model, series, period = system.state(unknowns)

    def on_chunk(number: Array) -> tuple[Moments, tuple[OutputSlopes, Response]]:
        moments, z = solve_chunk(system, y, number, series)

        def derivatives() -> tuple[OutputSlopes, Response]:
            sites, weights = grid.chunk(grid.sampled(model), number)
            slopes = chunk_slopes(system, y, number, series, z)
            if grid.method is None:
                return slopes, local_response(sites, weights, series, period, z, grid.steps)
            return slopes, traced_response(sites, weights, series, period, grid.steps, grid.method)

        return moments, _only_if(wanted, derivatives)

    moments, (slopes, response) = grid.total(model, on_chunk)
    residual, nulls = system.finish(unknowns, moments.outputs)

    def matrix() -> Matrix:
        rows, columns = border(system, y, moments.outputs, slopes, nulls)
        block = jnp.eye(series.size) - loop_matrix(model, grid, response, period)
        held = system.held_directions()
        if held is not None:
            v, w = held
            block += w.T @ v
        return jnp.hstack([jnp.vstack([block, rows]), columns])

    return residual, moments, matrix
