"""The null vectors of a bifurcation: finding them, renewing them, and what they show."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .._compile import lean_jit
from .._fourier import host_fit
from ..parameters.parts import Scalar
from .accuracy import Defects, alias_shift
from .critical import Nulls, Rows
from .grid import Grid
from .system import Problem

Borders = Complex[Array | np.ndarray, "2 m size"]
# The most by which G can differ from a multiple of 1 while a symmetry holds.
MOST_SPLIT = 1e-5


class Survey(NamedTuple):
    """What the characteristic operator shows at one solution."""

    # The null vectors, as the next borders.
    borders: Borders
    # U M'(λ) X / m, which vanishes where the critical root becomes a double one.
    simplicity: Scalar
    # How far the copies of a multiple root have come apart.
    split: Scalar


def generic_borders(shape: tuple[int, ...], count: int, flip: bool) -> Borders:
    """A start that favours no direction.

    It is real. With `flip` it is so once multiplied by exp(iπt/T), and then g is real there too.
    """
    harmonics, rng = shape[-1] // 2, np.random.default_rng(0)
    series = rng.normal(size=(2, count, *shape)) / (1 + np.arange(shape[-1]) // 3) ** 2 + 0j
    if flip:
        angles = np.pi * np.arange(16) / 16
        odd = np.exp(1j * np.outer(np.arange(1, min(2 * harmonics, 8), 2), angles))
        weights = rng.normal(size=(2, count, *shape[:-1], len(odd), 2)) @ [1, 1j]
        values = np.real(weights @ odd) * np.exp(-1j * angles)
        series = host_fit(np.real(values), harmonics) + 1j * host_fit(np.imag(values), harmonics)
    rows = series.reshape(2, count, -1)
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def _nearest_orthonormal(rows: Rows) -> Rows:
    if len(rows) == 1:
        return rows / jnp.linalg.norm(rows)
    u, _, vh = jnp.linalg.svd(rows, full_matrices=False)
    return u @ vh


@lean_jit
def survey(problem: Problem, grid: Grid) -> Survey:
    """At the problem's guess. Each renewal of the borders is a step of inverse iteration."""
    assert problem.critical is not None
    system = problem.system(grid)
    operator = system.characteristic(system.unpack(problem.y))
    nulls = operator.nulls(problem.critical.borders)
    right, left = _nearest_orthonormal(nulls.right), _nearest_orthonormal(nulls.left)
    pairing, count = operator.pairing(nulls._replace(right=right, left=left)), len(right)
    simplicity = jnp.trace(pairing).real / count
    if count > 1:
        # Each left vector must go with its own right one. The sign is left as it was.
        turn = _nearest_orthonormal(pairing).conj().T
        left = jnp.where(simplicity < 0, -turn, turn) @ left
    split = abs(nulls.misfit - nulls.g * np.eye(count)).max()
    return Survey(jnp.stack([right, left.conj()]), simplicity, split)


def settled(problem: Problem, grid: Grid) -> Problem:
    """With the null vectors for its borders, whatever they were."""
    for _ in range(3):
        assert problem.critical is not None
        borders = survey(problem, grid).borders
        problem = problem._replace(critical=problem.critical._replace(borders=borders))
    return problem


@lean_jit
def with_conditions(found: Defects, problem: Problem, grid: Grid) -> Defects:
    """`found` with the defects of the condition g = 0. The borders must be the null vectors."""
    assert problem.critical is not None
    right, left = jnp.asarray(problem.critical.borders)
    nulls = Nulls(right, left.conj(), jnp.zeros((1, 1)))
    system = problem.system(grid)
    operator = system.characteristic(system.unpack(problem.y))
    model = operator.loop.model
    conditions = operator.defects(nulls, found.tail, alias_shift(model))
    # The waves that the grid lacks add about the product of the two vectors' tails.
    outer = (grid.layout.nearness_to_cutoff() > 7 / 8)[:, None]
    right, left = (jnp.linalg.norm((x[0].reshape(system.shape) * outer).ravel()) for x in nulls[:2])
    conditions = conditions.at[0].add(right * left)
    return found._replace(conditions=conditions)
