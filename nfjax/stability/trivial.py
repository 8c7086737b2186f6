"""Setting apart the multipliers that symmetries force to be 1, by their eigenfunctions.

A symmetry moves the solution's drive in a known direction: ∂/∂t, a turn of the phase, or ∂/∂x.
The root whose eigenfunction has that drive is the trivial one, however far errors have moved it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact, Int

from .._fourier import host_sample
from ..equations.symmetry import find_symmetries, phase_conditions
from ..solutions.solution import Solution
from .conditioning import magnification
from .roots import TIED, TINY, Logs, PerRoot, Roots

# Drives as vectors of unit length.
Shapes = Inexact[np.ndarray, "shapes size"]

# The least cosine between the drives of an eigenfunction and a symmetry, for it to be that one's.
_ALIKE = 0.7
# In a moving frame, the time steps can mix a faint wave's shift with its amplitude into a complex
# pair, whose cosine is 0.71 at best. So less will do there, but only near 1, since the wave that
# goes the other way has that cosine too.
_ALIKE_IF_MOVING = 0.5
# The least cosine between it and what earlier picks have left of the symmetries.
_UNCLAIMED = 0.2
# A sine below this is within the error of an eigenfunction, and then the multiplier decides.
_INDISTINCT = 0.15
# Beside that sine, a root's distance from 1 counts this much, up to this distance.
_DISTANCE_WEIGHT = 0.1
_FARTHEST = 5
# A root joins a trivial one in a Jordan block if it lies this close to 1, and if its eigenfunction
# has this cosine with their span.
_NEAR_ONE = 0.5
_WITHIN = 0.99
# A root this close to a known critical one is that one, or is pushed by it.
_NEAR_CRITICAL = 0.25
# Its error is handed back to a neighbour that is at most this many times as far off.
_PUSHED = 1000
# Real parts that agree to this many decimals are sorted by their imaginary parts.
_SORTING_DECIMALS = 11
# The symmetries in time come first: the shift, and the turn of the phase.
_IN_TIME = 2


class Classified(NamedTuple):
    """The roots as trivial and not, the latter largest first."""

    logs: Logs
    # Where each of `logs` stands in the roots that were sorted.
    order: Int[np.ndarray, " roots"]
    # The time shift comes first, then a turn of the phase. NaN marks one that is so far from 1 as
    # to be inside the circle.
    trivial: Complex[np.ndarray, " symmetries"]
    # What the trivial multipliers say of the error, from the time shift and from translations.
    time_error: float
    space_error: float
    # How much more each of `logs` magnifies errors than the trivial multipliers do.
    conditions: PerRoot


def _unit_rows(array: np.ndarray) -> Shapes:
    rows = array.reshape(len(array), int(np.prod(array.shape[1:])))
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), TINY)


def _cosines(shapes: Shapes, span: Inexact[np.ndarray, "size basis"]) -> PerRoot:
    """The cosine between each shape and the span of some orthonormal columns."""
    return np.minimum(np.linalg.norm(shapes @ span.conj(), axis=1), 1)


def _pick(shapes: Shapes, logs: Logs, moves: Shapes, moving: bool) -> list[int]:
    """The roots that belong to the symmetries' `moves`, one for each.

    Symmetries share the multiplier 1, so an eigenfunction can be any mixture of theirs. Near a
    fold another root has almost the same eigenfunction, and then the one nearer to 1 is taken.
    """
    unclaimed, _ = np.linalg.qr(moves.T.astype(complex))
    cosines = _cosines(shapes, unclaimed)
    sines = np.maximum(np.sqrt(1 - cosines**2), _INDISTINCT)
    misfits = sines + _DISTANCE_WEIGHT * np.minimum(abs(logs), _FARTHEST)
    is_alike = cosines > _ALIKE
    if moving:
        is_alike = (cosines > _ALIKE_IF_MOVING) & (abs(logs) < _NEAR_ONE)
    picked = []
    for root in np.argsort(misfits).tolist():
        shape = shapes[root, None]
        if is_alike[root] and _cosines(shape, unclaimed)[0] > _UNCLAIMED:
            picked.append(root)
            # What is left of the span is orthogonal to this shape.
            _, _, directions = np.linalg.svd((shape @ unclaimed.conj()).conj())
            unclaimed = unclaimed @ directions[1:].conj().T
    return picked


def _trivial_roots(
    shapes: Shapes, logs: Logs, moves: Shapes, picked: list[int], edge: float
) -> tuple[Complex[np.ndarray, " symmetries"], Float[np.ndarray, " symmetries"]]:
    """The root of each symmetry, and the error that it shows.

    At a fold, a trivial root forms a Jordan block with a partner. Each is then ill-conditioned, but
    their sum is not. So the partner's entry in `logs` is changed to that sum.
    """
    trivial = np.full(len(moves), np.nan, complex)
    # One that is missing lies inside the circle.
    errors = np.full(len(moves), -np.expm1(edge))
    if not picked:
        return trivial, errors
    within = _cosines(shapes, np.linalg.qr(shapes[picked].T)[0])
    is_partner = (abs(logs[: len(shapes)]) < _NEAR_ONE) & (within > _WITHIN)
    partners = [root for root in np.flatnonzero(is_partner).tolist() if root not in picked]
    # The root that is most like one symmetry chooses first.
    for root in sorted(picked, key=lambda root: -abs(moves @ shapes[root]).max()):
        symmetry = np.argmax(np.where(np.isnan(trivial), abs(moves @ shapes[root]), -1))
        trivial[symmetry] = logs[root]
        errors[symmetry] = abs(logs[root])
        if not partners:
            continue
        overlaps = [abs(np.vdot(shapes[root], shapes[other])) for other in partners]
        partner = partners[np.argmax(overlaps)]
        total = logs[root] + logs[partner]
        if max(overlaps) > _ALIKE and abs(np.imag(total)) < TIED:
            logs[partner] = np.real(total)
            errors[symmetry] *= np.sqrt(1 - within[partner] ** 2)
            partners.remove(partner)
    return trivial, errors


def _set_aside(
    logs: Logs, conditions: PerRoot, others: list[int], known: complex, periodic: bool
) -> bool:
    """Take the root nearest to `known` out of `others`, and say whether there was one.

    Where a second root comes close, errors push the two apart and keep their sum. So that one
    gets back the first one's error, and its own poor condition no longer counts.
    """

    def nearest() -> tuple[int, complex] | None:
        offsets = logs[others] - known
        if periodic:
            # Logarithms that differ by whole turns are the same multiplier.
            offsets = np.log(np.exp(offsets))
        if not abs(offsets).min(initial=np.inf) < _NEAR_CRITICAL:
            return None
        place = int(np.argmin(abs(offsets)))
        return others[place], offsets[place]

    first = nearest()
    if first is None:
        return False
    root, error = first
    others.remove(root)
    second = nearest()
    if second is not None:
        neighbour, offset = second
        conditions[neighbour] = 1.0
        if abs(offset) < _PUSHED * abs(error):
            logs[neighbour] += error
    return True


def classify_roots(
    solution: Solution, roots: Roots, critical: tuple[complex, ...] = ()
) -> Classified:
    """Sort the roots into trivial ones and others. Those known to be `critical` are left out."""
    series = solution.series
    symmetries = find_symmetries(solution.model, solution.periodic)
    rows, active, *_ = map(np.asarray, phase_conditions(series, solution.layout.modes, symmetries))
    moves = _unit_rows(host_sample(rows[active].reshape(-1, *series.shape), roots.drives.shape[-1]))
    shapes = _unit_rows(roots.drives)
    if active[:_IN_TIME].all():
        # A small oscillation is slight beside the state that turns, and every slow eigenfunction
        # is then mostly a turn. So that direction is weighed as if it were as slight.
        turn = moves[1]
        share = np.linalg.norm(series[..., 1:]) / np.linalg.norm(series)
        shapes = _unit_rows(shapes - (1 - share) * np.outer(shapes @ turn, turn))

    logs = roots.logs.copy()
    picked = _pick(shapes, logs[: len(shapes)], moves, solution.moves)
    trivial, errors = _trivial_roots(shapes, logs, moves, picked, roots.edge)
    others = [root for root in range(len(logs)) if root not in picked]
    # The trivial multipliers' errors are measured, and have been magnified by their condition.
    conditions = np.maximum(roots.conditions / roots.conditions[picked].max(initial=1), 1)
    unit = 1.0 if solution.periodic else roots.unit
    seen = [_set_aside(logs, conditions, others, unit * x, solution.periodic) for x in critical]
    others.sort(key=lambda root: (-round(logs[root].real, _SORTING_DECIMALS), -logs[root].imag))
    # No grid in space spoils a shift in time or a turn of the phase.
    in_time, in_space = np.split(errors, [active[:_IN_TIME].sum()])
    return Classified(
        logs=logs[others],
        order=np.array(others, int),
        trivial=trivial,
        # A critical root that is missing shows that something is far off.
        time_error=float(in_time.max(initial=0)) if all(seen) else 1.0,
        space_error=float(in_space.max(initial=0)),
        conditions=magnification(conditions[others]),
    )
