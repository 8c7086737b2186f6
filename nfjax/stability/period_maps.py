"""What the points of an orbit do to a perturbation in one period, before they are coupled.

A change in the drive is expanded in spatial modes and in Chebyshev polynomials of time, with
coefficients u. Let y be those of the change in the outputs. Each point is linear on its own:

    δz(T) = ρ δz(0) + E u,        y = Re(C δz(0)) + V u

One pass of the tangent recurrence that Newton's method uses gives all four maps.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._compile import rehearsed, small_jit
from .._errors import SizeLimitError
from .._threads import in_waves
from ..equations.grid import Fusion, Grid
from ..equations.local import magnus_samples
from ..equations.loop import Chunk, Nodes, sampled
from ..equations.resolution import Resolution
from ..equations.response import Linearisation, feedthrough_response
from ..interface.sites import Coefficients
from ..riccati.segments import running_product
from ..riccati.step import StepSlopes
from . import chebyshev
from .problem import Eigenproblem

# The most coefficients in u, and the most numbers in E. Each limit takes about 2 GB.
MAX_COLUMNS = 8192
MAX_ENTRIES = 2**28
# Points whose maps agree to this share are taken to be equal.
_EQUAL = 1e-11


class PeriodMaps(NamedTuple):
    # V.
    response: Float[Array | np.ndarray, "outputs modes terms drives modes terms"]
    # ρ.
    multipliers: Complex[Array | np.ndarray, "populations points"]
    # The angle through which a perturbation turns.
    turning: Float[Array | np.ndarray, "populations points"]
    # E and C at each point, without their spatial modes.
    to_state: Complex[Array | np.ndarray, "drives terms populations points"]
    from_state: Complex[Array | np.ndarray, "outputs terms populations points"]
    basis: Float[Array | np.ndarray, "modes points"]

    def is_uniform(self) -> bool:
        """Whether every point has the same maps."""
        local = map(np.asarray, (self.multipliers, self.to_state, self.from_state))
        return all(np.abs(x - x[..., :1]).max() <= _EQUAL * np.abs(x).max() for x in local)

    def by_modes(self) -> "PeriodMaps":
        """Uniform maps, with each spatial mode acting as one node of a network."""
        modes = len(self.basis)

        def nodes(local: Array | np.ndarray) -> np.ndarray:
            return np.repeat(local[..., :1], modes, axis=-1)

        return self._replace(
            multipliers=nodes(self.multipliers),
            turning=nodes(self.turning),
            to_state=nodes(self.to_state),
            from_state=nodes(self.from_state),
            basis=np.sqrt(modes) * np.eye(modes),
        )


class _Linearised(NamedTuple):
    """All that the maps need of the model on one chunk."""

    linear: Linearisation
    turning: Float[Array, "populations points"]
    basis: Float[Array, "modes points"]
    weights: Float[Array, " points"]


@small_jit
def _linearised(chunk: Chunk, z: Nodes, steps: StepSlopes | None) -> _Linearised:
    sites, weights = chunk.sites()
    mesh = chebyshev.mesh(chunk.grid.steps)
    samples = magnus_samples(sites, chunk.series, chunk.period, mesh)
    # ∫ Im μ dt. It only sets sizes, and the angles of the gains would take a tenth of the time.
    turning = jnp.sum(sum(Coefficients(*node).slope(z).imag / 2 for node in samples), axis=0)
    return _Linearised(
        linear=Linearisation.of(sites, chunk.series, chunk.period, mesh, z, steps),
        turning=turning,
        basis=jnp.asarray(sites.basis),
        weights=weights,
    )


@small_jit
def _maps(chunk: _Linearised, terms: int) -> PeriodMaps:
    """The maps of one chunk of points, and its share of V. No model reaches this kernel."""
    linear, turning, basis, weights = chunk
    mesh, inputs, project = chebyshev.tables(len(linear.gains), terms)
    driven = linear.under(inputs)

    def at_all_nodes(at_step_ends: Array) -> Array:
        # The orbit's own coefficients are periodic, so the last node serves as the first.
        return jnp.concatenate([at_step_ends[-1:], at_step_ends])

    response, ends = driven.response(driven.starts_from_rest(), project[1:], basis, weights)
    if linear.feedthrough is not None:
        polynomials = chebyshev.at(np.append(mesh.starts, 1), terms)
        feedthrough = at_all_nodes(linear.feedthrough)
        response += feedthrough_response(feedthrough, polynomials, project, basis, weights)

    # With no drive, δz at a node is δz(0) times the gains of the steps before it.
    growth = running_product(linear.gains)
    outputs = jnp.concatenate([linear.output_gains[-1:], linear.output_gains * growth[:, None]])
    from_state = jax.lax.complex(
        jnp.einsum("km,kopn->ompn", project, outputs.real),
        jnp.einsum("km,kopn->ompn", project, outputs.imag),
    )
    return PeriodMaps(
        response=response,
        multipliers=growth[-1],
        turning=turning,
        to_state=ends[-1].transpose(2, 3, 0, 1),
        from_state=from_state,
        basis=basis,
    )


def _of_chunk(chunk: Chunk, terms: int) -> PeriodMaps:
    solved = chunk.solved(chebyshev.mesh)
    return _maps(_linearised(chunk, solved.z, solved.slopes()), terms)


_in_stages = rehearsed(_of_chunk)
_fused = small_jit(_of_chunk)


def period_maps(problem: Eigenproblem, terms: int) -> PeriodMaps:
    """The maps of all the points, on the host, for `terms` polynomials."""
    orbit = problem.solution
    columns = problem.layout.drives * problem.layout.size * terms
    entries = 2 * problem.model.n_populations * problem.count * columns
    if columns > MAX_COLUMNS or entries > MAX_ENTRIES:
        raise SizeLimitError(
            f"Stability needs {columns} coefficients for the drive on {problem.count} points, "
            f"beyond the limit of {MAX_COLUMNS} coefficients and {MAX_ENTRIES} for 2 × populations "
            "× points × coefficients. Use an orbit with a larger tol."
        )
    # The mesh is π/2 times coarser in the middle of the period than an even one.
    steps = orbit.resolution.steps if problem.sizes.rough else 2 * orbit.resolution.steps
    steps = max(steps, 2 ** math.ceil(math.log2(2 * terms)))
    # A chunk must be wide enough for as many columns as so many harmonics have.
    resolution = Resolution(points=orbit.points, harmonics=terms // 2 - 1, steps=steps)
    grid = Grid.of(orbit.model, resolution, matrix_free=False).shifted(problem.shift)
    model = sampled(orbit.model, grid)

    of_chunk = _in_stages if grid.fusion is Fusion.STAGES else _fused

    def maps_of(number: int) -> PeriodMaps:
        chunk = Chunk(model, grid, np.array(number), series=orbit.series, period=orbit.period)
        return PeriodMaps._make(map(np.asarray, of_chunk(chunk, terms)))

    response = 0.0
    chunks = []
    for maps in in_waves(maps_of, int(grid.chunks)):
        response += maps.response
        chunks.append(maps[1:])
    local = (np.concatenate(parts, -1)[..., : problem.count] for parts in zip(*chunks, strict=True))
    return PeriodMaps(np.asarray(response), *local)
