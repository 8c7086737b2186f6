"""Equal nodes that are in the same state, and keeping them so.

In exact arithmetic Newton's method never parts such nodes. Near a branch point it magnifies the
rounding that does, until the branch is lost among those that are born there. The same goes for the
points of a uniform solution on a ring or a torus.
"""

import numpy as np
from jaxtyping import Float, Inexact, Int

from ..equations.unknowns import unpack
from .geometry import Geometry
from .point import Coordinates, Point

# Drives that differ by less than this share of the whole drive differ by rounding alone.
ROUNDING = 1e-11
# The same for a tangent, which comes from a less exact solve.
_TANGENT_ROUNDING = 1e-6

# Each drive at each node has a row.
Rows = Inexact[np.ndarray, "rows terms"]
# The rows of one cluster have the same number.
Clusters = Int[np.ndarray, " rows"]


def has_nodes(curve: Geometry, point: Point) -> bool:
    """Whether the drive is held node by node, or on one point, and not as waves."""
    return not curve.setting.model.domain.translations or point.resolution.points == 1


def rows_of(point: Point, vector: Coordinates) -> Rows:
    """The drive in the point's place or tangent."""
    return unpack(vector).drive.reshape(-1, 2 * point.resolution.harmonics + 1)


def sort_keys(rows: Rows) -> Float[np.ndarray, " rows"]:
    """One number for each row, which is the same for two rows only if they are, or by chance."""
    angles = np.arange(rows.shape[1]) ** 2
    return np.real(rows @ np.exp(0.5j + 1j * angles))


def find_clusters(rows: Rows, within: float, earlier: Clusters | None = None) -> Clusters:
    """Group the rows that agree to `within`, and are in one of the `earlier` clusters."""
    earlier = np.zeros(len(rows), int) if earlier is None else earlier
    clusters = _divided(earlier, sort_keys(rows), within)
    # Rows that share a key by chance differ in some entry.
    entries = np.hstack([np.real(rows), np.imag(rows)])
    differing = (abs(entries - averaged(entries, clusters)) > within / 2).any(axis=0)
    for column in entries.T[differing]:
        clusters = _divided(clusters, column, within)
    return clusters


def _divided(earlier: Clusters, keys: Float[np.ndarray, " rows"], within: float) -> Clusters:
    """Cut each cluster at every gap between its keys that is wider than `within`."""
    order = np.lexsort((keys, earlier))
    breaks = (np.diff(keys[order]) > within) | (np.diff(earlier[order]) != 0)
    clusters = np.empty(len(keys), int)
    clusters[order] = np.append(0, np.cumsum(breaks))
    return clusters


def averaged(rows: Rows, clusters: Clusters) -> Rows:
    """Each row replaced by the mean of its cluster."""
    sums = np.zeros((clusters.max() + 1, rows.shape[1]), rows.dtype)
    np.add.at(sums, clusters, rows)
    return (sums / np.bincount(clusters)[:, None])[clusters]


def equal_nodes(curve: Geometry, point: Point) -> Clusters:
    """The rows of one drive that agree to rounding."""
    rows = rows_of(point, point.x)
    drives = curve.layout(point.resolution).drives
    by_drive = np.repeat(np.arange(drives), len(rows) // drives)
    return find_clusters(rows, ROUNDING * curve.drive_scale(point.x), by_drive)


def has_equal_nodes(curve: Geometry, point: Point) -> bool:
    return has_nodes(curve, point) and np.bincount(equal_nodes(curve, point)).max() > 1


def with_equal_rows(point: Point, vector: Coordinates, clusters: Clusters) -> Coordinates:
    """The point's place or tangent, with the drive averaged over each cluster."""
    return unpack(vector)._replace(drive=averaged(rows_of(point, vector), clusters)).pack()


def is_uniform(curve: Geometry, point: Point) -> bool:
    """Whether the model, the point and its tangent are the same all over a ring or a torus."""
    if has_nodes(curve, point) or not curve.symmetries.in_space.all():
        return False
    least = ROUNDING * curve.drive_scale(point.x)
    waves = (curve.series(vector, point.resolution)[:, 1:] for vector in (point.x, point.tangent))
    return all(np.linalg.norm(one) <= least for one in waves)


def _kept_uniform(curve: Geometry, guess: Point, solved: Point) -> Point:
    """`solved` without its waves, if neither the guess nor the model could have caused any."""
    if not is_uniform(curve, guess):
        return solved

    def uniform(vector: Coordinates) -> Coordinates:
        drive = curve.series(vector, guess.resolution).copy()
        drive[:, 1:] = 0
        return unpack(vector)._replace(drive=drive).pack()

    return solved._replace(x=uniform(solved.x), tangent=uniform(solved.tangent))


def synchronised(curve: Geometry, guess: Point, solved: Point) -> Point:
    """`solved`, with the nodes that were equal in `guess` made exactly equal again.

    Nodes that have come apart by more than the error of the solve stay apart. So a parameter that
    breaks the symmetry does break it.
    """
    if not has_nodes(curve, guess):
        return _kept_uniform(curve, guess, solved)
    scale = curve.drive_scale(guess.x)
    clusters = None
    for vector, share in (
        (guess.x, ROUNDING),
        (guess.tangent, _TANGENT_ROUNDING),
        (solved.x, max(min(curve.setting.tol / 10, 1e-7), ROUNDING)),
        (solved.tangent, _TANGENT_ROUNDING),
    ):
        clusters = find_clusters(rows_of(guess, vector), share * scale, clusters)
        if clusters.max() + 1 == len(clusters):
            return solved
    assert clusters is not None
    return solved._replace(
        x=with_equal_rows(solved, solved.x, clusters),
        tangent=with_equal_rows(solved, solved.tangent, clusters),
    )
