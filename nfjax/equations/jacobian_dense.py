"""The Jacobian as a matrix. The drive's columns come from each point's linear response."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._compile import lean_jit, small_jit
from .._control import Flag, only_if
from ..riccati.step import StepSlopes
from .critical import Nulls
from .grid import Grid
from .jacobian_border import (
    Outputs,
    OutputSlopes,
    ProfileSlopes,
    border,
    chunk_slopes,
    profile_slopes,
)
from .linear import DenseInverse, Matrix, Vector
from .local import Mesh, harmonics_of
from .loop import (
    Chunk,
    Moments,
    Nodes,
    Solved,
    chunk_moments,
    loop_matrix,
    over_chunks,
    pass_over_points,
)
from .response import Linearisation, Response, local_response, periodic_response, traced_response
from .system import System, finish, state_at


class _Derivatives(NamedTuple):
    """The derivatives of the outputs, in the extras and in the drive."""

    slopes: OutputSlopes
    response: Response


class _Linearised(NamedTuple):
    """All that the Jacobian needs of the model on one chunk."""

    slopes: OutputSlopes
    linear: Linearisation
    basis: Float[Array, "modes points"]
    weights: Float[Array, " points"]


@small_jit
def _linearised(
    system: System, y: Vector, profiles: ProfileSlopes, chunk: Chunk, z: Nodes, steps: StepSlopes
) -> _Linearised:
    sites, weights = chunk.sites()
    mesh = Mesh.uniform(chunk.grid.steps)
    return _Linearised(
        slopes=chunk_slopes(system, y, profiles, chunk, z, steps),
        linear=Linearisation.of(sites, chunk.series, chunk.period, mesh, z, steps),
        basis=jnp.asarray(sites.basis),
        weights=weights,
    )


_periodic_response = small_jit(periodic_response)


def _derivatives(
    system: System, y: Vector, profiles: ProfileSlopes, chunk: Chunk, solved: Solved
) -> _Derivatives:
    """One chunk's share of them."""
    _, grid, _, series, period = chunk
    z = solved.z
    steps = solved.slopes()
    if steps is not None:
        slopes, linear, basis, weights = _linearised(system, y, profiles, chunk, z, steps)
        response = _periodic_response(linear, harmonics_of(series), basis, weights)
        return _Derivatives(slopes=slopes, response=response)
    sites, weights = chunk.sites()
    if grid.method is None:
        response = local_response(sites, weights, series, period, z, grid.steps)
    else:
        response = traced_response(sites, weights, series, period, grid.steps, grid.method)
    slopes = chunk_slopes(system, y, profiles, chunk, z, steps=None)
    return _Derivatives(slopes=slopes, response=response)


@pass_over_points
def _sums(
    system: System, grid: Grid, y: Vector, wanted: Flag
) -> tuple[Moments, _Derivatives | None]:
    """The moments, and if they are `wanted` their derivatives."""
    model, series, period = state_at(system, y)
    profiles = only_if(wanted, lambda: profile_slopes(system, y))

    def on_chunk(chunk: Chunk) -> tuple[Moments, _Derivatives | None]:
        solved = chunk.solved()
        moments = chunk_moments(chunk, solved.z, harmonics_of(series))
        return moments, only_if(wanted, lambda: _derivatives(system, y, profiles, chunk, solved))

    return over_chunks(on_chunk, model, grid, series, period)


class Terms(NamedTuple):
    """What the Jacobian at `y` is assembled from."""

    system: System
    y: Vector
    outputs: Outputs
    derivatives: _Derivatives | None
    nulls: Nulls | None

    def matrix(self) -> Matrix:
        system = self.system
        assert self.derivatives is not None
        slopes, response = self.derivatives
        model, series, period = system.state(system.unpack(self.y))
        rows, columns = border(system, self.y, self.outputs, slopes, self.nulls)
        block = jnp.eye(series.size) - loop_matrix(model, system.grid, response, period)
        held = system.held_directions()
        if held is not None:
            v, w = held
            block += w.T @ v
        return jnp.hstack([jnp.vstack([block, rows]), columns])


@lean_jit
def factorised(terms: Terms) -> DenseInverse:
    return DenseInverse.of(terms.matrix())


def residual_and_terms(
    system: System, y: Vector, wanted: Flag = True
) -> tuple[Vector, Moments, Terms]:
    """The residual at `y`, the moments there, and the terms of the Jacobian.

    The points are differentiated only if the Jacobian is `wanted`, and the terms are of no use
    otherwise. Newton's method gets both from this one call, so the residual is compiled only once.
    """
    moments, derivatives = _sums(system, system.grid, y, wanted)
    residual, nulls = finish(system, y, moments.outputs)
    terms = Terms(system=system, y=y, outputs=moments.outputs, derivatives=derivatives, nulls=nulls)
    return residual, moments, terms
