"""The null vectors of a bifurcation: finding them, renewing them, and what they show."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._compile import lean_jit
from .._fourier import host_fit
from ..parameters.parts import Scalar
from .accuracy import Defects, alias_shift, shortest_waves
from .critical import Borders, Nulls, Rows
from .grid import Grid
from .system import Problem

# The most by which G can differ from a multiple of 1 while a symmetry holds.
MOST_SPLIT = 1e-5
# The steps of inverse iteration that take rough borders to the null vectors. Near a bifurcation
# each step gains a large factor, so a few are enough.
_RENEWALS = 3
# A start for a period doubling is built from the odd multiples of π/T below this one.
_ODD_WAVES_BELOW = 8


class Survey(NamedTuple):
    """What the characteristic operator shows at one solution."""

    # The null vectors, as the next borders.
    borders: Borders
    # U M'(λ) X / m, which vanishes where the critical root becomes a double one.
    simplicity: Scalar
    # How far the copies of a multiple root have come apart.
    split: Scalar


def generic_borders(shape: tuple[int, ...], count: int, flip: bool) -> Borders:
    """Borders that favour no direction, and are the same in every run.

    Args:
        shape: The shape of the drive's series.
        count: The dimension of the null space.
        flip: Whether the bifurcation is a period doubling. If not, the borders are real. If so,
            they are real once multiplied by exp(iπt/T), which makes g real there too.
    """
    rng = np.random.default_rng(0)
    # Null vectors are smooth in time, so the higher harmonics get less weight.
    damping = (1 + np.arange(shape[-1]) // 3) ** 2
    series = rng.normal(size=(2, count, *shape)) / damping + 0j
    if flip:
        series = _random_flips(rng, (2, count, *shape[:-1]), harmonics=shape[-1] // 2)
    rows = series.reshape(2, count, -1)
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def _random_flips(rng: np.random.Generator, batch: tuple[int, ...], harmonics: int) -> np.ndarray:
    """The series of exp(−iπt/T) f(t), for random real f with f(t + T) = −f(t)."""
    samples = 2 * _ODD_WAVES_BELOW
    angles = np.pi * np.arange(samples) / samples
    odd = np.arange(1, min(2 * harmonics, _ODD_WAVES_BELOW), 2)
    waves = np.exp(1j * np.outer(odd, angles))
    amplitudes = rng.normal(size=(*batch, len(odd), 2)) @ [1, 1j]
    values = np.real(amplitudes @ waves) * np.exp(-1j * angles)
    return host_fit(np.real(values), harmonics) + 1j * host_fit(np.imag(values), harmonics)


def _nearest_orthonormal(rows: Rows) -> Rows:
    if len(rows) == 1:
        return rows / jnp.linalg.norm(rows)
    u, _, vh = jnp.linalg.svd(rows, full_matrices=False)
    return u @ vh


@lean_jit
def survey(problem: Problem, grid: Grid) -> Survey:
    """Examine the characteristic operator at the problem's guess.

    The new borders come from the problem's borders by one step of inverse iteration.
    """
    assert problem.critical is not None
    system = problem.system(grid)
    operator = system.characteristic(system.unpack(problem.y))
    nulls = operator.nulls(problem.critical.borders)
    right = _nearest_orthonormal(nulls.right)
    left = _nearest_orthonormal(nulls.left)
    count = len(right)
    pairing = operator.pairing(nulls._replace(right=right, left=left))
    simplicity = jnp.trace(pairing).real / count
    if count > 1:
        # Each left vector must go with its own right one. The sign is left as it was.
        turn = _nearest_orthonormal(pairing).conj().T
        left = jnp.where(simplicity < 0, -turn, turn) @ left
    return Survey(
        borders=jnp.stack([right, left.conj()]),
        simplicity=simplicity,
        split=abs(nulls.misfit - nulls.g * np.eye(count)).max(),
    )


def settled(problem: Problem, grid: Grid) -> Problem:
    """The problem with its borders replaced by the null vectors at its guess."""
    for _ in range(_RENEWALS):
        assert problem.critical is not None
        borders = survey(problem, grid).borders
        problem = problem._replace(critical=problem.critical._replace(borders=borders))
    return problem


@lean_jit
def with_conditions(defects: Defects, problem: Problem, grid: Grid) -> Defects:
    """Add the defects of the condition g = 0. The problem's borders must be the null vectors."""
    assert problem.critical is not None
    v, w = jnp.asarray(problem.critical.borders)
    nulls = Nulls.exact(right=v, left=w.conj())
    system = problem.system(grid)
    operator = system.characteristic(system.unpack(problem.y))
    conditions = operator.defects(nulls, defects.tail, alias_shift(operator.loop.model))
    # The waves that the grid lacks add about the product of the two vectors' shortest waves.
    right = shortest_waves(nulls.right[0].reshape(system.shape), grid)
    left = shortest_waves(nulls.left[0].reshape(system.shape), grid)
    return defects._replace(conditions=conditions.at[0].add(right * left))
