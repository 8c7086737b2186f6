"""Eigenvalues together with how far errors can move them.

Let x and y be the right and left eigenvectors of λ, with yᴴx = 1. A change E in the matrix moves λ
by yᴴE x. The error of a solution changes each point's own equations, so E is nearly diagonal, and
the factor by which it is magnified is

    condition = Σ |x_i| |y_i|.

That is 1 for a normal matrix, and the units of the variables do not change it. It is the sum of the
moduli along the diagonal of the projector x yᴴ, which also serves for a multiple eigenvalue.

Rounding is measured after the fact. With the residual r = A x − λ x, the eigenvalue is off by yᴴr.
Both formulas are of first order. A Jordan block of size m that errors have split moves m times as
far as they say, hence the factors of m below.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Complex, Inexact, Int

from .contour import MatrixFunction
from .roots import PerRoot
from .triangular import extend_downstream, strongly_connected

Values = Complex[np.ndarray, " roots"]
# It marks the eigenvalues that need their eigenvectors.
Selection = Callable[[Values], Bool[np.ndarray, " roots"]]

_EPSILON = float(np.finfo(float).eps)
# Rounding splits a Jordan block by √ε at the least. So eigenvalues that agree to this share of the
# largest are true copies, and rounding has shown that it does them no harm.
_COPIES = 1e-11
# A root with a larger condition than this may belong to a Jordan block that errors have split.
_NEARLY_DEFECTIVE = 100.0
# A residual is itself rounded, so the error that it shows is taken this many times over.
_SAFETY = 4.0
# Beyond this condition, it pays to solve a matrix's strongly connected parts one by one.
ILL_CONDITIONED = 1e4
# Zeros of a determinant are copies if they agree to this share of the distance to a pole.
_SAME_ZERO = 1e-7
# The step of a finite difference, as such a share.
_STEP = 1e-3


class Eigenpairs(NamedTuple):
    """Some eigenvalues, with their right eigenvectors, conditions and errors from rounding."""

    values: Values
    vectors: Complex[np.ndarray, "size roots"]
    conditions: PerRoot
    rounding: PerRoot

    @classmethod
    def none(cls, size: int) -> "Eigenpairs":
        return cls(
            values=np.zeros(0, complex),
            vectors=np.zeros((size, 0), complex),
            conditions=np.zeros(0),
            rounding=np.zeros(0),
        )

    def only(self, kept: Bool[np.ndarray, " roots"] | Int[np.ndarray, " some"]) -> "Eigenpairs":
        return Eigenpairs._make(field[..., kept] for field in self)

    def with_conjugates(self) -> "Eigenpairs":
        """These pairs, and the conjugate of each in the upper half-plane."""
        upper = self.only(np.imag(self.values) > 0)
        lower = upper._replace(values=upper.values.conj(), vectors=upper.vectors.conj())
        return Eigenpairs._make(np.hstack(both) for both in zip(self, lower, strict=True))


def groups_of_copies(values: Values, tol: float | PerRoot) -> Iterator[Int[np.ndarray, " copies"]]:
    """For each distinct value, the indices of its copies."""
    if len(values):
        firsts = np.argmax(abs(values[:, None] - values) <= tol, axis=1)
        yield from (np.flatnonzero(firsts == first) for first in np.unique(firsts))


def _dual(
    right: Complex[np.ndarray, "size copies"], left: Complex[np.ndarray, "copies size"]
) -> Complex[np.ndarray, "copies copies"]:
    """The matrix that mixes the rows of `left` so that their product with `right` is 1."""
    overlaps = left @ right
    if len(overlaps) > 1:
        return np.linalg.pinv(overlaps)
    return 1 / np.where(abs(overlaps) > _EPSILON**2, overlaps, _EPSILON**2)


def condition(
    right: Complex[np.ndarray, "size copies"], left: Complex[np.ndarray, "copies size"]
) -> float:
    """The condition of one eigenvalue, from eigenvectors of all its copies."""
    projector_diagonal = np.sum(right * (_dual(right, left) @ left).T, axis=1)
    return max(float(abs(projector_diagonal).sum()) / len(left), 1.0)


def magnification(conditions: PerRoot) -> PerRoot:
    """The conditions, times the size of the Jordan block that the worst of them could form."""
    suspect = conditions > _NEARLY_DEFECTIVE
    return conditions * np.where(suspect, suspect.sum(), 1)


def _of_block(block: Inexact[np.ndarray, "n n"], wanted: Selection) -> tuple[Values, Eigenpairs]:
    """`eigenpairs` of a matrix that is not split any further."""
    every, left, right = scipy.linalg.eig(block, left=True)  # pyright: ignore
    kept = wanted(every)
    values = every[kept]
    left = left[:, kept].conj().T.astype(complex)
    right = right[:, kept].astype(complex)
    residuals = abs(block @ right - right * values) + _EPSILON * abs(block) @ abs(right)
    conditions = np.ones(len(values))
    rounding = np.zeros(len(values))
    for copies in groups_of_copies(values, _COPIES * abs(values).max(initial=0)):
        first = copies[0]
        x = right[:, copies]
        y = left[copies]
        conditions[copies] = condition(x, y)
        if len(copies) == 1:
            rounding[copies] = abs(_dual(x, y) @ y) @ residuals[:, first]
        else:
            scatter = abs(values[copies] - values[first]).max()
            rounding[copies] = scatter + _EPSILON * abs(values[first])
    # Members of a split Jordan block can lie among those that are not wanted, so m is the size.
    rounding *= _SAFETY * len(block)
    return every, Eigenpairs(values=values, vectors=right, conditions=conditions, rounding=rounding)


def eigenpairs(matrix: Inexact[np.ndarray, "n n"], wanted: Selection) -> tuple[Values, Eigenpairs]:
    """All the eigenvalues of a matrix, and the `Eigenpairs` of those that `wanted` picks.

    Each strongly connected part is solved on its own.
    """
    parts = strongly_connected(matrix != 0)
    if len(parts) == 1:
        return _of_block(matrix, wanted)
    blocks = [_of_block(matrix[np.ix_(part, part)], wanted) for part in parts]
    every, found = zip(*blocks, strict=True)
    values = np.concatenate([pairs.values for pairs in found])
    vectors = np.asarray(scipy.linalg.block_diag(*(pairs.vectors for pairs in found)))
    vectors = vectors[np.argsort(np.concatenate(parts))]
    return np.concatenate(every), Eigenpairs(
        values=values,
        vectors=extend_downstream(matrix, parts, values, vectors),
        conditions=np.concatenate([pairs.conditions for pairs in found]),
        rounding=np.concatenate([pairs.rounding for pairs in found]),
    )


def _null_vectors(matrix: Complex[np.ndarray, "n n"], count: int) -> Complex[np.ndarray, "n count"]:
    """Null vectors of a matrix that is singular to rounding, by a step of inverse iteration."""
    rows, *_, upper = scipy.linalg.lu(matrix, p_indices=True, check_finite=False)
    # A pivot can be exactly zero, so none is left below the rounding of its row.
    least = _EPSILON * np.maximum(abs(matrix).max(axis=1), 1)[np.argsort(rows)]
    np.fill_diagonal(upper, np.where(abs(upper.diagonal()) < least, least, upper.diagonal()))
    # Random sides stay random under the other two factors, so only this one is solved with.
    sides = np.random.default_rng(0).normal(size=(len(matrix), count))
    vectors = scipy.linalg.solve_triangular(upper, sides, check_finite=False)
    return vectors / np.linalg.norm(vectors, axis=0)


def null_vectors_at(function: MatrixFunction, zeros: Values) -> Complex[np.ndarray, "size roots"]:
    """A null vector of F for each zero. The copies of a defective zero share what it has."""
    matrices, _, reach = function(zeros)
    vectors = np.zeros((matrices.shape[1], len(zeros)), complex)
    for copies in groups_of_copies(zeros, _SAME_ZERO * reach):
        _, singular, rows = np.linalg.svd(matrices[copies[0]])
        nullity = max(np.sum(singular < _SAME_ZERO * singular[0]), 1)
        vectors[:, copies] = rows[-1 - np.arange(len(copies)) % nullity].conj().T
    return vectors


def of_zeros(function: MatrixFunction, zeros: Values) -> tuple[PerRoot, PerRoot]:
    """The conditions of some zeros of det F, and their errors from rounding.

    With null vectors u and w, a change E in F moves a zero by wᴴE u / wᴴF′u. So wᴴF′ takes the part
    of the left eigenvector. The denominator also vanishes where two zeros meet, which no vector
    shows if F has one row. Then wᴴF″u / wᴴF′u is the inverse of their distance.
    """
    conditions = np.ones(len(zeros))
    rounding = np.zeros(len(zeros))
    if not len(zeros):
        return conditions, rounding
    matrices, slopes, reach = function(zeros)
    # F″, times the reach.
    curvatures = (function(zeros + _STEP * reach).slope - slopes) / _STEP
    for copies in groups_of_copies(zeros, _SAME_ZERO * reach):
        matrix = matrices[copies[0]]
        slope = slopes[copies[0]]
        count = min(len(copies), len(matrix))
        right = _null_vectors(matrix, count)
        left = _null_vectors(matrix.T, count).T
        left = _dual(right, left @ slope) @ left
        nearness = abs(np.trace(left @ curvatures[copies[0]] @ right)) / (2 * count)
        conditions[copies] = max(condition(right, left @ slope), nearness)
        # F is 1 less the loop, so it is rounded against 1 even where it is small.
        errors = _EPSILON * (abs(matrix) + np.eye(len(matrix)))
        miss = abs(np.trace(left @ matrix @ right)) + np.trace(abs(left) @ errors @ abs(right))
        rounding[copies] = len(matrix) * miss / count
    return conditions, rounding
