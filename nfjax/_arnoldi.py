"""Arnoldi's method from several random vectors, with a bound on what it can have missed.

The orthonormal basis begins with the start vectors. The operator has been applied to its first
vectors V, and what that gave outside them is the rest, U: A V = V H + U F.

Let w be a left eigenvector of unit length, with eigenvalue λ. Then wᴴ V = wᴴ U F (λ − H)⁻¹, so its
share of the start vectors V E is at most g(λ) = ‖F (λ − H)⁻¹ E‖. A random vector's share is about
1/√n. So wherever g is far below that, there is no eigenvalue. g is analytic but for poles at the
Ritz values, so it is enough to look along the boundary of a region, and to know the poles inside.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from ._basis import Basis, Block
from ._errors import ConvergenceError

# The chance that the start vectors all but miss a given eigenvector.
_RISK = 1e-8
# Ritz values this close, for their size, are copies of one eigenvalue.
ALIKE = 1e-7


class Ritz(NamedTuple):
    """The eigenpairs of H."""

    values: Complex[np.ndarray, " ritz"]
    # In the basis, one to a column.
    vectors: Complex[np.ndarray, "ritz ritz"]
    residuals: Float[np.ndarray, " ritz"]
    # F and E in the basis of those vectors, so that g(λ) = ‖leaks (λ − values)⁻¹ shares‖.
    leaks: Complex[np.ndarray, "rest ritz"]
    shares: Complex[np.ndarray, "ritz starts"]


class BandArnoldi:
    """A growing Krylov space of a real operator, which takes `width` vectors at a time.

    Attributes:
        applied: How many vectors of the basis the operator has been applied to.
    """

    def __init__(self, operator: Callable[[Block], Block], size: int, width: int):
        self.operator = operator
        self.size = size
        self.width = min(width, size)
        self.applied = 0
        self._basis = Basis(size, self.width)
        # H, with F below it.
        self._matrix = np.zeros((0, 0))
        # The places of the start vectors in the basis.
        self._starts: list[int] = []
        self._random = np.random.default_rng(0)
        self.widen()

    @property
    def count(self) -> int:
        """The vectors in the basis."""
        return self._basis.count

    def _append(self, block: Block) -> Float[np.ndarray, "vectors count"]:
        coordinates = self._basis.append(block)
        if self.count > len(self._matrix):
            self._matrix = np.pad(self._matrix, (0, 2 * self.count - len(self._matrix)))
        return coordinates

    def widen(self) -> None:
        """Add start vectors. Each can show one more copy of a multiple eigenvalue."""
        first = self.count
        for _ in range(max(len(self._starts) // (2 * self.width), 1)):
            self._append(self._random.normal(size=(self.width, self.size)))
        self._starts += range(first, self.count)

    def grow(self, products: int) -> None:
        """Apply the operator to this many more vectors, and at least to all the start vectors."""
        goal = min(max(self.applied + products, self._starts[-1] + 1), self.size)
        while self.applied < goal:
            if self.applied == self.count:
                # The basis spans an invariant space, which `is_complete` may find to be enough.
                return
            block = slice(self.applied, min(self.applied + self.width, self.count))
            coordinates = self._append(self.operator(self._basis.block(self.applied)))
            if not np.isfinite(coordinates).all():
                raise ConvergenceError("The linearised equations overflow.")
            self._matrix[: self.count, block] = coordinates[: block.stop - block.start].T
            self.applied = block.stop

    def ritz(self) -> Ritz:
        matrix = self._matrix[: self.count, : self.applied]
        values, vectors = np.linalg.eig(matrix[: self.applied])
        leaks = matrix[self.applied :] @ vectors
        return Ritz(
            values=values.astype(complex),
            vectors=vectors,
            residuals=np.linalg.norm(leaks, axis=0),
            leaks=leaks,
            shares=np.linalg.solve(vectors, np.eye(self.applied)[:, self._starts]),
        )

    def vectors(
        self, coordinates: Complex[np.ndarray, "ritz some"]
    ) -> Complex[np.ndarray, "some size"]:
        """The vectors that have these coordinates in the basis."""
        parts = np.vstack([np.real(coordinates).T, np.imag(coordinates).T])
        real, imag = np.split(self._basis.combined(parts), 2)
        return real + 1j * imag

    def left_vectors(
        self, ritz: Ritz, which: Int[np.ndarray, " some"]
    ) -> Complex[np.ndarray, "some size"]:
        """Left eigenvectors as far as the basis holds them, dual to the Ritz vectors."""
        return self.vectors(np.linalg.solve(ritz.vectors.T, np.eye(self.applied)[:, which]))

    def errors(self, ritz: Ritz) -> Float[np.ndarray, " ritz"]:
        """How far each Ritz value can be from an eigenvalue, if no other lies as close.

        That is its residual times the length of the whole left eigenvector. A random start vector's
        share of the Ritz vector is that length over √n.
        """
        shares = np.linalg.norm(ritz.shares[:, : self.width], axis=1) / np.sqrt(self.width)
        rounding = np.finfo(float).eps * abs(ritz.values).max()
        return (ritz.residuals + rounding) * np.maximum(np.sqrt(self.size) * shares, 1)

    def is_complete(
        self, ritz: Ritz, known: Bool[np.ndarray, " ritz"], boundary: Complex[np.ndarray, " points"]
    ) -> bool:
        """Whether the `known` Ritz values are all the eigenvalues in a region, with all copies.

        If there may be more copies than start vectors, it adds some.
        """
        if self.applied == self.size:
            return True
        values = ritz.values[~known]
        leaks = ritz.leaks[:, ~known]
        # Each of `width` random vectors has a share below this with a chance of RISK^(1/width).
        least = _RISK ** (1 / self.width) / np.sqrt(self.size)

        def could_hide(starts: slice) -> bool:
            """Whether g(λ), for these start vectors, is too large somewhere on the boundary."""
            shares = ritz.shares[~known, starts]
            return any(np.linalg.norm(leaks / (z - values) @ shares) > least for z in boundary)

        # The first start vectors have been through the operator most often.
        if could_hide(slice(self.width)):
            return False
        found = ritz.values[known]
        copies = np.sum(abs(found[:, None] - found) <= ALIKE * abs(found), axis=1).max(initial=0)
        if copies >= len(self._starts):
            self.widen()
            return False
        # Later ones must have had the time to show their copies.
        return not could_hide(slice(self.width, None))
