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

from ._errors import ConvergenceError

Block = Float[np.ndarray, "vectors size"]
# The chance that the start vectors all but miss a given eigenvector.
_RISK = 1e-8
# A product of which less than this share is new adds nothing to the basis.
_SPENT = 1e-12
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
    """A growing Krylov space of a real operator, which takes up to `width` vectors at a time.

    Attributes:
        count: The vectors in the basis.
        applied: How many of them the operator has been applied to.
    """

    def __init__(self, operator: Callable[[Block], Block], size: int, width: int):
        self.operator = operator
        self.size = size
        self.width = min(width, size)
        self.count = 0
        self.applied = 0
        self._basis = np.empty((0, size))
        # H, with F below it.
        self._matrix = np.zeros((0, 0))
        # The places of the start vectors in the basis.
        self._starts: list[int] = []
        self._random = np.random.default_rng(0)
        self.widen()

    def _make_room(self, more: int) -> None:
        needed = self.count + more
        if needed > len(self._basis):
            room = min(2 * needed + 16, self.size + more)
            old = self._basis[: self.count]
            self._basis = np.empty((room, self.size))
            self._basis[: self.count] = old
            self._matrix = np.pad(self._matrix, (0, room - len(self._matrix)))

    def _remove_known(self, vector: np.ndarray, coordinates: np.ndarray, first: int) -> None:
        """Move what `vector` has along the basis, from `first` on, into its `coordinates`."""
        known = self._basis[first : self.count]
        shares = known @ vector
        coordinates[first : self.count] += shares
        vector -= shares @ known

    def _append(self, block: Block) -> Float[np.ndarray, "vectors count"]:
        """Add what is new in `block` to the basis, and give the block's coordinates in that."""
        self._make_room(len(block))
        lengths = np.linalg.norm(block, axis=1)
        before = self.count
        coordinates = np.zeros((len(block), before + len(block)))
        coordinates[:, :before] = block @ self._basis[:before].T
        block = block - coordinates[:, :before] @ self._basis[:before]
        for vector, row, length in zip(block, coordinates, lengths, strict=True):
            self._remove_known(vector, row, before)
            # Each pass leaves rounding errors of the size of what it has removed.
            for _ in range(2):
                had = np.linalg.norm(vector)
                self._remove_known(vector, row, 0)
                if np.linalg.norm(vector) > had / 2:
                    break
            new = np.linalg.norm(vector)
            if new > _SPENT * length and self.count < self.size:
                row[self.count] = new
                self._basis[self.count] = vector / new
                self.count += 1
        return coordinates[:, : self.count]

    def widen(self) -> None:
        """Add start vectors. Each can show one more copy of a multiple eigenvalue."""
        first = self.count
        more = min(max(self.width, len(self._starts) // 2), self.size - first)
        self._append(self._random.normal(size=(more, self.size)))
        self._starts += range(first, self.count)

    def grow(self, products: int) -> None:
        """Apply the operator to this many more vectors, and at least to all the start vectors."""
        goal = min(max(self.applied + products, self._starts[-1] + 1), self.size)
        while self.applied < goal:
            if self.applied == self.count:
                # The basis spans an invariant space, which `is_complete` may find to be enough.
                return
            block = slice(self.applied, min(self.applied + self.width, self.count))
            images = self.operator(self._basis[block])
            if not np.isfinite(images).all():
                raise ConvergenceError("The linearised equations overflow.")
            coordinates = self._append(images)
            self._matrix[: self.count, block] = coordinates.T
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
        basis = self._basis[: len(coordinates)]
        return np.real(coordinates).T @ basis + 1j * (np.imag(coordinates).T @ basis)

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
