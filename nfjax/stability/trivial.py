"""Setting apart the multipliers that symmetries force to be 1, by their eigenfunctions."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex

from .._fourier import time_table
from ..models.domains import Modes
from ..models.field import AbstractField
from ..models.sites import layout
from ..solutions.local import Series
from ..solutions.solution import AbstractSolution
from ..solutions.system import pins, symmetries
from .roots import PHASES, Roots


class Sorted(NamedTuple):
    """The roots as trivial and not, the latter largest first."""

    logs: Complex[np.ndarray, " roots"]
    # Where each of `logs` stands in the roots that were sorted.
    order: np.ndarray
    # The time shift comes first. NaN marks one that is so far from 1 as to be inside the circle.
    trivial: Complex[np.ndarray, " symmetries"]
    # What the trivial multipliers say of the error, from the time shift and from translations.
    time_error: float
    space_error: float


@eqx.filter_jit
def _pins(model: AbstractField, modes: Modes, series: Series) -> tuple[Array, Array]:
    return pins(series, modes, symmetries(model, series.shape[-1] > 1))


def _unit_rows(array: np.ndarray) -> np.ndarray:
    rows = array.reshape(len(array), int(np.prod(array.shape[1:])))
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)


def _cosines(shapes: np.ndarray, span: np.ndarray) -> np.ndarray:
    return np.minimum(np.linalg.norm(shapes @ span.conj(), axis=1), 1)


def _pick(shapes: np.ndarray, logs: np.ndarray, moves: np.ndarray) -> list[int]:
    """The roots that belong to the symmetries, one for each.

    Symmetries share the multiplier 1, so an eigenfunction can be any mixture of theirs. Near a
    fold another root has almost the same eigenfunction, and then the one nearer to 1 is taken.
    """
    unclaimed, picked = np.linalg.qr(moves.T.astype(complex))[0], []
    cosines = _cosines(shapes, unclaimed)
    cost = np.maximum(np.sqrt(1 - cosines**2), 0.15) + 0.1 * np.minimum(abs(logs), 5)
    for root in np.argsort(cost).tolist():
        if cosines[root] > 0.7 and _cosines(shapes[root, None], unclaimed)[0] > 0.2:
            picked.append(root)
            overlaps = (shapes[root, None] @ unclaimed.conj()).conj()
            unclaimed = unclaimed @ np.linalg.svd(overlaps)[2][1:].conj().T
    return picked


def sort_roots(solution: AbstractSolution, roots: Roots) -> Sorted:
    series = solution.coefficients
    modes = layout(solution.model, solution.points).modes
    rows, active = map(np.asarray, _pins(solution.model, modes, series))
    table = time_table(PHASES[: roots.drives.shape[-1]], series.shape[-1] // 2)
    moves = _unit_rows(rows[active].reshape(-1, *series.shape) @ table.T)
    shapes, logs = _unit_rows(roots.drives), roots.logs.copy()
    picked = _pick(shapes, logs, moves)
    others = [i for i in range(len(logs)) if i not in picked]
    trivial, errors = np.full(len(moves), np.nan, complex), np.full(len(moves), 1 - roots.radius)
    within = _cosines(shapes, np.linalg.qr(shapes[picked].T)[0]) if picked else np.zeros(len(logs))
    partners = [j for j in others if abs(logs[j]) < 0.5 and within[j] > 0.99]
    for i in sorted(picked, key=lambda i: -abs(moves @ shapes[i]).max()):
        slot = np.argmax(np.where(np.isnan(trivial), abs(moves @ shapes[i]), -1))
        trivial[slot], errors[slot] = logs[i], abs(logs[i])
        parallel = {j: abs(np.vdot(shapes[i], shapes[j])) for j in partners}
        if parallel and parallel[j := max(parallel, key=parallel.__getitem__)] > 0.7:
            # At a fold the two form a Jordan block. Each is then ill-conditioned; their sum is not.
            if abs(np.imag(logs[i] + logs[j])) < 1e-9:
                logs[j] = np.real(logs[j] + logs[i])
                errors[slot] *= np.sqrt(1 - within[j] ** 2)
                partners.remove(j)
    others.sort(key=lambda j: (-round(logs[j].real, 11), -logs[j].imag))
    in_time = int(active[0])
    return Sorted(
        logs[others],
        np.array(others, int),
        trivial,
        float(errors[:in_time].max(initial=0)),
        float(errors[in_time:].max(initial=0)),
    )
