"""Setting apart the multipliers that symmetries force to be 1, by their eigenfunctions."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from .._fourier import host_sample
from ..equations.symmetry import find_symmetries, phase_conditions
from ..interface.layout import layout
from ..solutions.solution import Solution
from .conditioning import magnification
from .roots import Roots

# The least cosine between the drives of an eigenfunction and a symmetry, for it to be that one's;
# and between it and what earlier picks have left of the symmetries.
_ALIKE, _UNCLAIMED = 0.7, 0.2
# A sine below this is within the error of an eigenfunction, and then the multiplier decides.
_INDISTINCT = 0.15
# A root joins a trivial one in a Jordan block if it lies this close to 1 and to their span.
_NEAR_ONE, _WITHIN = 0.5, 0.99


class Classified(NamedTuple):
    """The roots as trivial and not, the latter largest first."""

    logs: Complex[np.ndarray, " roots"]
    # Where each of `logs` stands in the roots that were sorted.
    order: np.ndarray
    # The time shift comes first, then a turn of the phase. NaN marks one that is so far from 1 as
    # to be inside the circle.
    trivial: Complex[np.ndarray, " symmetries"]
    # What the trivial multipliers say of the error, from the time shift and from translations.
    time_error: float
    space_error: float
    # How much more each of `logs` magnifies errors than the trivial multipliers do.
    conditions: Float[np.ndarray, " roots"]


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
    cost = np.maximum(np.sqrt(1 - cosines**2), _INDISTINCT) + 0.1 * np.minimum(abs(logs), 5)
    for root in np.argsort(cost).tolist():
        if cosines[root] > _ALIKE and _cosines(shapes[root, None], unclaimed)[0] > _UNCLAIMED:
            picked.append(root)
            overlaps = (shapes[root, None] @ unclaimed.conj()).conj()
            unclaimed = unclaimed @ np.linalg.svd(overlaps)[2][1:].conj().T
    return picked


def _set_aside(
    logs: np.ndarray, conditions: np.ndarray, others: list[int], known: complex, periodic: bool
) -> bool:
    """Take the root nearest to `known` out of `others`, if there is one.

    Where a second root comes close, errors push the two apart and keep their sum. So that one
    gets back what the first has strayed, and its own poor condition no longer counts.
    """

    def gaps() -> np.ndarray:
        gap = logs[others] - known
        return np.log(np.exp(gap)) if periodic else gap

    if not abs(gaps()).min(initial=np.inf) < _NEAR_ONE / 2:
        return False
    stray = gaps()[nearest := int(np.argmin(abs(gaps())))]
    others.pop(nearest)
    if others and abs(gap := gaps()[nearest := int(np.argmin(abs(gaps())))]) < _NEAR_ONE / 2:
        conditions[others[nearest]] = 1.0
        logs[others[nearest]] += stray if abs(gap) < 1e3 * abs(stray) else 0
    return True


def classify_roots(
    solution: Solution, roots: Roots, critical: tuple[complex, ...] = ()
) -> Classified:
    """The `critical` ones are left out as well."""
    series = solution.series
    modes = layout(solution.model, solution.points).modes
    symmetries = find_symmetries(solution.model, solution.periodic)
    rows, active = map(np.asarray, phase_conditions(series, modes, symmetries))
    moves = _unit_rows(host_sample(rows[active].reshape(-1, *series.shape), roots.drives.shape[-1]))
    shapes, logs = _unit_rows(roots.drives), roots.logs.copy()
    if active[:2].all():
        # A small oscillation is slight beside the state that turns, and every slow eigenfunction
        # is then mostly a turn. So that direction is weighed as if it were as slight.
        share = np.linalg.norm(series[..., 1:]) / np.linalg.norm(series)
        shapes = _unit_rows(shapes - (1 - share) * np.outer(shapes @ moves[1], moves[1]))
    picked = _pick(shapes, logs[: len(shapes)], moves)
    others = [i for i in range(len(logs)) if i not in picked]
    trivial, errors = (
        np.full(len(moves), np.nan, complex),
        np.full(len(moves), -np.expm1(roots.edge)),
    )
    within = np.zeros(len(logs))
    if picked:
        within[: len(shapes)] = _cosines(shapes, np.linalg.qr(shapes[picked].T)[0])
    partners = [j for j in others if abs(logs[j]) < _NEAR_ONE and within[j] > _WITHIN]
    for i in sorted(picked, key=lambda i: -abs(moves @ shapes[i]).max()):
        slot = np.argmax(np.where(np.isnan(trivial), abs(moves @ shapes[i]), -1))
        trivial[slot], errors[slot] = logs[i], abs(logs[i])
        parallel = {j: abs(np.vdot(shapes[i], shapes[j])) for j in partners}
        if parallel and parallel[j := max(parallel, key=parallel.__getitem__)] > _ALIKE:
            # At a fold the two form a Jordan block. Each is then ill-conditioned; their sum is not.
            if abs(np.imag(logs[i] + logs[j])) < 1e-9:
                logs[j] = np.real(logs[j] + logs[i])
                errors[slot] *= np.sqrt(1 - within[j] ** 2)
                partners.remove(j)
    unit = 1.0 if solution.periodic else roots.unit
    # The trivial multipliers' errors are measured, and have been magnified by their condition.
    conditions = np.maximum(roots.conditions / roots.conditions[picked].max(initial=1), 1)
    found = [_set_aside(logs, conditions, others, unit * x, solution.periodic) for x in critical]
    others.sort(key=lambda j: (-round(logs[j].real, 11), -logs[j].imag))
    # No grid in space spoils a shift in time or a turn of the phase.
    in_time = int(active[:2].sum())
    return Classified(
        logs=logs[others],
        order=np.array(others, int),
        trivial=trivial,
        time_error=float(errors[:in_time].max(initial=0)) if all(found) else 1.0,
        space_error=float(errors[in_time:].max(initial=0)),
        conditions=magnification(conditions[others]),
    )
