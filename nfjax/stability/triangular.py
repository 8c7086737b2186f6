"""Splitting a matrix into its strongly connected parts, which makes it block triangular.

The eigenvalues of such a matrix are those of its diagonal blocks. That matters most for a chain of
n equal nodes. The whole matrix has Jordan blocks of size n, whose eigenvalues rounding moves by
ε^(1/n), while those of one node move by ε.
"""

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Complex, Inexact, Int
from scipy.sparse import csgraph, csr_array

Part = Int[np.ndarray, " members"]

# Vectors are rescaled when an entry passes this, well before a product could overflow.
_HUGE = 1e100


def strongly_connected(feeds: Bool[np.ndarray, "n n"]) -> list[Part]:
    """The parts of a graph in which j feeds i if feeds[i, j]. Each comes before those it feeds."""
    everything = [np.arange(len(feeds))]
    if feeds.all():
        return everything
    count, labels = csgraph.connected_components(csr_array(feeds), connection="strong")
    if count == 1:
        return everything
    targets, sources = np.nonzero(feeds)
    part_feeds = np.zeros((count, count), bool)
    part_feeds[labels[targets], labels[sources]] = True
    np.fill_diagonal(part_feeds, False)
    # Kahn's algorithm: a part is ready once all its sources have been listed.
    waiting = part_feeds.sum(axis=1)
    order: list[int] = []
    while len(order) < count:
        ready = np.flatnonzero(waiting == 0)
        order += ready.tolist()
        waiting[ready] = -1
        waiting -= part_feeds[:, ready].sum(axis=1)
    return [np.flatnonzero(labels == label) for label in order]


def within_parts(parts: list[Part]) -> Bool[np.ndarray, "n n"]:
    """The entries of the diagonal blocks."""
    labels = np.empty(sum(map(len, parts)), int)
    for label, part in enumerate(parts):
        labels[part] = label
    return labels[:, None] == labels


def solve_by_parts(
    matrix: Inexact[np.ndarray, "n n"], right: Inexact[np.ndarray, "n columns"], parts: list[Part]
) -> Inexact[np.ndarray, "n columns"]:
    """matrix⁻¹ right, with exact zeros wherever no path leads.

    With the last part first the matrix is block upper triangular, so no pivot leaves its block.
    """
    if len(parts) == 1:
        return np.linalg.solve(matrix, right)
    order = np.concatenate(parts[::-1])
    return np.linalg.solve(matrix[np.ix_(order, order)], right[order])[np.argsort(order)]


def extend_downstream(
    matrix: Inexact[np.ndarray, "n n"],
    parts: list[Part],
    values: Complex[np.ndarray, " roots"],
    vectors: Complex[np.ndarray, "n roots"],
) -> Complex[np.ndarray, "n roots"]:
    """Turn eigenvectors of the diagonal blocks into those of the whole matrix, of unit length.

    In each part that it feeds, an eigenvector solves (λ − block) x = what comes from upstream. If λ
    is an eigenvalue there too, that x dwarfs the rest, as it should: the only eigenvector of a
    chain of equal nodes lives on the last node.
    """
    vectors = vectors.copy()
    rounding = np.finfo(float).eps * abs(matrix).max()
    for part in parts[1:]:
        sources = np.setdiff1d(np.flatnonzero(matrix[part].any(axis=0)), part)
        forcing = matrix[np.ix_(part, sources)] @ vectors[sources]
        if not forcing.any():
            continue
        triangle, basis = scipy.linalg.schur(matrix[np.ix_(part, part)], "complex")[:2]
        answer = basis.conj().T @ forcing
        for row in reversed(range(len(part))):
            gaps = values - triangle[row, row]
            answer[row] += triangle[row, row + 1 :] @ answer[row + 1 :]
            answer[row] /= np.where(abs(gaps) < rounding, rounding, gaps)
        vectors[part] += basis @ answer
        if abs(answer).max() > _HUGE:
            vectors /= abs(vectors).max(axis=0)
    return vectors / np.linalg.norm(vectors, axis=0)
