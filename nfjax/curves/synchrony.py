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
# A tangent comes from a less exact solve, so its rounding is larger.
_TANGENT_ROUNDING = 1e-6
# Nodes that a solve parts by more than this share of the drive stay apart, however loose tol is.
_MOST_SOLVE_ERROR = 1e-7
# At a located bifurcation, nodes that differ by less than this share of the drive have merged.
_MERGED = 1e-6

# Each drive at each node has a row.
Rows = Inexact[np.ndarray, "rows terms"]
# The rows of one cluster have the same number.
Clusters = Int[np.ndarray, " rows"]


def has_nodes(curve: Geometry, point: Point) -> bool:
    """Whether the drive is held node by node, or on one point, and not as waves."""
    return not curve.setting.model.domain.translations or point.resolution.points == 1


def rows_of(point: Point, vector: Coordinates) -> Rows:
    """The drive in `vector`, which is the point's place or tangent, as rows."""
    return unpack(vector).drive.reshape(-1, 2 * point.resolution.harmonics + 1)


def sort_keys(rows: Rows) -> Float[np.ndarray, " rows"]:
    """Project each row onto one number. Unequal rows share that number only by chance."""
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
    """Group the rows that belong to the same drive and agree to rounding."""
    rows = rows_of(point, point.x)
    drives = curve.layout(point.resolution).drives
    by_drive = np.repeat(np.arange(drives), len(rows) // drives)
    return find_clusters(rows, ROUNDING * curve.drive_scale(point.x), by_drive)


def has_equal_nodes(curve: Geometry, point: Point) -> bool:
    """Whether at least two nodes are in the same state."""
    return has_nodes(curve, point) and np.bincount(equal_nodes(curve, point)).max() > 1


def with_equal_rows(point: Point, vector: Coordinates, clusters: Clusters) -> Coordinates:
    """The point's place or tangent, with the drive averaged over each cluster."""
    return unpack(vector)._replace(drive=averaged(rows_of(point, vector), clusters)).pack()


def waves_of(
    curve: Geometry, point: Point, vector: Coordinates
) -> Float[np.ndarray, "drives waves terms"]:
    """The part of the drive that varies in space, in the point's place or tangent."""
    return curve.series(vector, point.resolution)[:, 1:]


def without_waves(curve: Geometry, point: Point, vector: Coordinates) -> Coordinates:
    """The point's place or tangent, with the drive replaced by its mean in space."""
    drive = curve.series(vector, point.resolution).copy()
    drive[:, 1:] = 0
    return unpack(vector)._replace(drive=drive).pack()


def is_flat(curve: Geometry, point: Point, vector: Coordinates, share: float) -> bool:
    """Whether the waves in the point's place or tangent are within this share of its drive."""
    size = np.linalg.norm(waves_of(curve, point, vector))
    return bool(size <= share * curve.drive_scale(point.x))


def is_uniform(curve: Geometry, point: Point) -> bool:
    """Whether the model, the point and its tangent are the same all over a ring or a torus."""
    if has_nodes(curve, point) or not curve.symmetries.in_space.all():
        return False
    return all(is_flat(curve, point, vector, ROUNDING) for vector in (point.x, point.tangent))


def symmetrised(curve: Geometry, point: Point) -> Point:
    """Give a located branch point its full symmetry: merge its close nodes, or drop its waves."""
    if not has_nodes(curve, point):
        return point._replace(x=without_waves(curve, point, point.x))
    clusters = find_clusters(rows_of(point, point.x), _MERGED * curve.drive_scale(point.x))
    return point._replace(x=with_equal_rows(point, point.x, clusters))


def synchronised(curve: Geometry, guess: Point, solved: Point) -> Point:
    """Make the nodes that were equal in `guess` exactly equal again in `solved`.

    Nodes that have come apart by more than the error of the solve stay apart. So a parameter that
    breaks the symmetry does break it. On a ring or a torus, a uniform guess stays uniform.
    """
    if is_uniform(curve, guess):
        return solved._replace(
            x=without_waves(curve, solved, solved.x),
            tangent=without_waves(curve, solved, solved.tangent),
        )
    # On a torus a row is no node, but one term of its series in the second angle.
    if not has_nodes(curve, guess) or guess.resolution.is_torus:
        return solved
    scale = curve.drive_scale(guess.x)
    solve_error = max(min(curve.setting.tol / 10, _MOST_SOLVE_ERROR), ROUNDING)
    clusters = None
    # Two nodes count as equal only if they agree in all four of these.
    for vector, share in (
        (guess.x, ROUNDING),
        (guess.tangent, _TANGENT_ROUNDING),
        (solved.x, solve_error),
        (solved.tangent, _TANGENT_ROUNDING),
    ):
        clusters = find_clusters(rows_of(guess, vector), share * scale, clusters)
        all_distinct = clusters.max() + 1 == len(clusters)
        if all_distinct:
            return solved
    assert clusters is not None
    return solved._replace(
        x=with_equal_rows(solved, solved.x, clusters),
        tangent=with_equal_rows(solved, solved.tangent, clusters),
    )
