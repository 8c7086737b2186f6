"""The directions in which branches leave a multiple bifurcation, within its critical eigenspace.

Suppose that a symmetry keeps some nodes equal, and that only one line of the eigenspace has them
equal. The bifurcation is then simple among the states with those equal nodes, so a branch leaves
along that line. This is the equivariant branching lemma. The lines are found from the eigenspace
alone, by making nodes equal until one line is left. Newton's method then shows which have a branch.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Inexact

from .synchrony import Clusters, averaged, find_clusters

# Orthonormal eigenfunctions, along the last axis. Each drive at each node or mode has a row.
Eigenspace = Inexact[np.ndarray, "rows phases multiplicity"]
# One eigenfunction, of unit length.
Shape = Inexact[np.ndarray, "rows phases"]

# Entries of a unit eigenfunction that differ by less than this are equal.
_EQUAL = 1e-6
# Two unit vectors with a larger cosine lie on one line.
_PARALLEL = 1 - 1e-7
# The search stops with this many lines.
_MOST_LINES = 256
# It also stops after this many tries in a row that add none.
_PATIENCE = 400
# The angles between a polygon's mirror lines are equal to this relative error.
_EVENLY_SPACED = 1e-3
# A wave belongs to the eigenspace if its cosine lies in it by more than this share.
_CRITICAL_WAVE = 1e-3
# With more critical waves than this, their sums are taken only in pairs and all together.
_FEW_WAVES = 4


def eigenspace(shapes: Inexact[np.ndarray, "multiplicity rows phases"], real: bool) -> Eigenspace:
    """An orthonormal basis for these eigenfunctions. A `real` exponent has a real one."""
    columns = shapes.reshape(len(shapes), -1).T
    columns = columns / np.linalg.norm(columns, axis=0)
    if real:
        columns = np.hstack([np.real(columns), np.imag(columns)])
    basis = np.linalg.svd(columns, full_matrices=False)[0][:, : len(shapes)]
    return basis.reshape(*shapes.shape[1:], -1)


def projected(space: Eigenspace, vector: Inexact[np.ndarray, "rows phases"]) -> Shape:
    """The eigenfunction that is nearest to a vector."""
    shape = space @ np.tensordot(vector, space.conj(), 2)
    return shape / np.linalg.norm(shape)


def synchronous_lines(space: Eigenspace, equal: Clusters, opposite: bool = False) -> list[Shape]:
    """The lines that are left by making rows equal, where they are `equal` in the solution.

    With `opposite`, rows are made opposite too, as they are in an oscillation out of phase.
    """
    rng = np.random.default_rng(0)
    lines: list[Shape] = []
    fruitless = 0
    while fruitless < _PATIENCE and len(lines) < _MOST_LINES:
        line = _random_line(space, equal, opposite, rng)
        if line is None or any(abs(np.vdot(line, known)) > _PARALLEL for known in lines):
            fruitless += 1
        else:
            lines.append(line)
            fruitless = 0
    return lines


def _random_line(
    space: Eigenspace, equal: Clusters, opposite: bool, rng: np.random.Generator
) -> Shape | None:
    """Merge random clusters until one line is left, if one is."""
    while True:
        typical = space @ rng.normal(size=space.shape[-1])
        clusters = find_clusters(typical, _EQUAL * float(np.linalg.norm(typical)), equal)
        if space.shape[-1] == 1:
            return averaged(space[..., 0], clusters)
        # One row stands for each cluster. Only those with an equal in the solution can merge.
        leaders = np.unique(clusters, return_index=True)[1]
        leaders = leaders[np.bincount(equal[leaders])[equal[leaders]] > 1]
        if not len(leaders):
            return None
        first = rng.choice(leaders)
        second = rng.choice(leaders[(equal[leaders] == equal[first]) & (leaders != first)])
        sign = rng.choice([1, -1]) if opposite else 1
        _, sizes, turned = np.linalg.svd(space[first] - sign * space[second])
        rank = int(np.sum(sizes > _EQUAL / 10))
        if rank == space.shape[-1] or (rank == 0 and sign == 1):
            return None
        space = space @ turned[rank:].conj().T


def rotating_wave(space: Eigenspace, standing: Shape) -> Shape:
    """In a plane of complex eigenfunctions: this one plus the other, a quarter of a cycle later."""
    along = np.tensordot(standing, space.conj(), 2)
    other = space @ np.array([-along[1], along[0]]).conj()
    # Turn the other so that it is in phase with this one, where both are large.
    overlap = (standing * other.conj()).ravel()
    other = other * np.exp(1j * np.angle(overlap[np.argmax(abs(overlap))]))
    return (standing + 1j * other) / np.sqrt(2)


def critical_waves(space: Eigenspace, drives: int) -> dict[int, tuple[Shape, Shape]]:
    """About a uniform state: the cosine and the sine of each critical wave, by its number."""
    weights = np.sum(abs(space) ** 2, axis=-1).reshape(drives, -1, space.shape[1])
    # One drive at one phase sets the sign of every wave, so that they are in step.
    drive, phase = np.unravel_index(np.argmax(weights.sum(axis=1)), weights[:, 0].shape)

    def along(mode: int) -> Shape:
        unit = np.zeros(weights.shape)
        unit[drive, mode, phase] = 1
        return projected(space, unit.reshape(space.shape[:2]))

    cosines = weights[drive, 1::2, phase]
    numbers = 1 + np.flatnonzero(cosines > _CRITICAL_WAVE * weights.max())
    return {n: (along(2 * n - 1), along(2 * n)) for n in numbers.tolist()}


def sums_of(waves: Sequence[Shape]) -> list[Shape]:
    """Patterns of waves with equal amplitudes: stripes, squares, and so on."""
    count = len(waves)
    sizes = range(1, count + 1) if count <= _FEW_WAVES else (1, 2, count)
    sums = (sum(some) for size in sizes for some in itertools.combinations(waves, size))
    return [np.asarray(shape) / np.linalg.norm(shape) for shape in sums]


def lines_are_all(
    space: Eigenspace, lines: Sequence[Shape], transcritical: Bool[np.ndarray, " lines"]
) -> bool:
    """Whether a generic branch point has no other branches than those along these lines.

    To leading order a branch along v solves Q(v) = λ v, where Q is the first nonlinear term of the
    equations on the eigenspace. If Q has the degree d in m dimensions, this has (dᵐ − 1)/(d − 1)
    lines of solutions by Bézout's theorem, complex ones included. A transcritical branch shows that
    d is 2. A plane with the symmetry of a regular polygon has branches along its mirrors only.
    """
    multiplicity = space.shape[-1]
    degree = 2 if transcritical.any() else 3
    if len(lines) == (degree**multiplicity - 1) // (degree - 1):
        return True
    if multiplicity != 2 or len(lines) < 3:
        return False
    x, y = np.tensordot(np.array(lines), space, 2).T
    angles = np.sort(np.arctan2(y, x) % np.pi)
    return bool(np.allclose(np.diff(angles), np.pi / len(lines), rtol=_EVENLY_SPACED))
