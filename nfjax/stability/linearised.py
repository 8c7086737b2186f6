"""The linearised flow of a solution, and what all searches on it do with its eigenvectors."""

import dataclasses
from collections.abc import Callable
from typing import cast

import numpy as np
from jaxtyping import Complex

from .._errors import SizeLimitError
from ..equations.flow import Flow, linear_flow, moving_flow
from ..equations.grid import Grid
from ..parameters.parts import Scalar
from .flow_search import CONVERGED
from .passing import Passing, passing
from .problem import MAX_FLOW_STEPS, Eigenproblem
from .propagator import Propagator
from .roots import (
    TINY,
    PerRoot,
)

Values = Complex[np.ndarray, " roots"]
Eigenvectors = Complex[np.ndarray, "roots size"]

# The most complex numbers in the flow's tables. They take 4 GB.
MAX_TABLES = 2**28
# No root is claimed to be more accurate than this, since Arnoldi's method has stopped early.
LEAST_ERROR = 10 * CONVERGED


def linearised(problem: Eigenproblem, nodes: int, time: float = 1.0) -> Flow:
    """The flow, with this many nodes in a period. A wave spreads them over the given `time`."""
    solution = problem.solution
    # μ, an input gain for each drive, and an output gain for about twice as many outputs.
    entries = nodes * problem.count * problem.model.n_populations * (1 + 3 * problem.layout.drives)
    if entries > MAX_TABLES or nodes > 2 * MAX_FLOW_STEPS:
        raise SizeLimitError(
            f"Stability needs {nodes // 2} time steps and {entries} numbers, beyond the limit of "
            f"{MAX_FLOW_STEPS} and {MAX_TABLES}. Use a larger tol, or drop a very fast synapse."
        )
    resolution = solution.resolution._replace(steps=nodes if problem.periodic else 0)
    grid = Grid.of(problem.model, resolution, matrix_free=True)
    if solution.moves:
        period = solution.period if problem.periodic else cast(Scalar, np.array(time))
        flow = moving_flow(problem.model, grid, solution.series, period, max(nodes, 1))
    else:
        flow = linear_flow(problem.model, grid, solution.series, solution.period)
    return dataclasses.replace(flow, coupling=flow.coupling.with_shared_matrices())


def product_cost(problem: Eigenproblem, steps: float) -> float:
    """Rough nanoseconds to carry one vector through some steps, of four stages each."""
    overhead = 5000
    for_a_point = 10 * (2 * problem.model.n_populations + problem.layout.stages)
    if not problem.model.domain.translations:
        for_a_pair = 6 if problem.layout.conducts else 0.5
        for_a_point += problem.count * for_a_pair
    return 4 * steps * (overhead + problem.count * for_a_point)


def on_complex(
    function: Callable[[np.ndarray], np.ndarray], values: Values, vectors: Eigenvectors
) -> np.ndarray:
    """A real linear map on eigenvectors, at the cost of one real vector for each.

    The pairs in the lower half-plane must come in the order of their conjugates.
    """
    upper = np.flatnonzero(np.imag(values) > 0)
    lower = np.flatnonzero(np.imag(values) < 0)
    parts = np.real(vectors).copy()
    parts[lower] = np.imag(vectors[upper])
    images = np.array(function(parts), complex)
    images[upper] += 1j * images[lower]
    images[lower] = images[upper].conj()
    return images


def step_errors(
    propagator: Propagator, values: Values, vectors: Eigenvectors, steps: int
) -> PerRoot:
    """The error of each multiplier, from steps of twice the length, which have 16 times as much."""

    def by_double_steps(parts: np.ndarray) -> np.ndarray:
        return np.asarray(propagator.advance(parts, steps, double=True).vectors)

    present = slice(propagator.flow.rows * propagator.flow.points)
    misses = on_complex(by_double_steps, values, vectors) - values[:, None] * vectors
    sizes = np.linalg.norm(vectors[:, present], axis=1) * np.maximum(abs(values), 1)
    return np.linalg.norm(misses[:, present], axis=1) / np.maximum(sizes, TINY) / 15


def states_of(
    flow: Flow, vectors: Eigenvectors
) -> Complex[np.ndarray, "roots 2 populations points"]:
    return vectors[:, : flow.z_rows * flow.points].reshape(-1, 2, flow.z_rows // 2, flow.points)


def passing_rates(problem: Eigenproblem, propagator: Propagator, steps: int) -> Passing:
    """The rates of the points as a pattern passes, from their maps over all the flow's `steps`."""
    time = steps * propagator.h
    if problem.layout.local:
        matrices = propagator.local_matrices(steps)
    else:
        growth = np.trapezoid(np.real(propagator.flow.system.mu), dx=propagator.h / 2, axis=0)
        matrices = np.exp(growth.max(axis=0))[:, None, None]
    return passing(matrices, time * np.asarray(propagator.flow.drift), time)
