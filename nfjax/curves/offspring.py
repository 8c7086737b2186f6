"""The branches that are born at a multiple bifurcation: one of each symmetry type."""

import contextlib
from typing import NamedTuple

import numpy as np

from ..coupling.modes import wavevectors
from ..solutions.solution import Solution
from .birth import AMPLITUDE, born_along, critical_drives, newborn, with_critical_waves
from .curve import FAILURES, JACOBIANS_NEAR_BIFURCATION, Curve
from .directions import (
    Eigenspace,
    Shape,
    critical_waves,
    eigenspace,
    lines_are_all,
    projected,
    rotating_wave,
    sums_of,
    synchronous_lines,
)
from .drift import born_solution
from .likeness import fingerprint, unlikeness
from .point import Bifurcation, Point
from .spectra import is_weakly_held, with_stability
from .synchrony import Clusters, averaged, find_clusters, has_nodes, is_flat, rows_of, without_waves

# Parts of a solution that differ by less than this share of the drive are equal.
_EQUAL = 1e-7
# A branch leaves along a line if the cosine of the angle between them is above this.
_ALONG = 0.999
# A branch with more than this share of its direction in the eigenspace is itself born there.
_BORN_HERE = 0.3
# Where branches without a symmetry may exist, this many directions are tried for each dimension.
_RANDOM_DIRECTIONS = 6
# The amplitudes at which a steady branch is looked for, in turn.
_AMPLITUDES = (AMPLITUDE, 0.06, 0.15, 0.3)
# Copies agree to Newton's accuracy. Other branches differ by far more, at the same amplitude.
_COPY = 1e-6
# How far along the symmetric branch its first solution lies, as a share of the parameter's size.
_ASIDE = 2e-3
# Unit eigenfunctions are of one kind if their invariants agree to this.
_SAME_KIND = 1e-4


class Offspring(NamedTuple):
    # A solution on each branch. Two of them can lie on one branch, or on copies of one.
    seeds: list[Solution]
    # Whether the theory shows that there are no others.
    complete: bool
    # Whether the event was met on a less symmetric branch. The seed is then on the symmetric one.
    from_side: bool = False


def offspring(curve: Curve, found: Bifurcation) -> Offspring:
    """The branches at a Hopf point, a period doubling or a branch point with a multiplicity."""
    return _BranchSearch(curve, found).offspring()


class _BranchSearch:
    """One bifurcation, and the solutions that have been found beside it."""

    def __init__(self, curve: Curve, found: Bifurcation):
        self.curve = curve
        self.found, self.analysis = with_critical_waves(curve, found)
        self.base = self.found.point
        self.series = curve.series(self.base.x, self.base.resolution)
        shapes = critical_drives(found, self.analysis)
        shapes = shapes.reshape(len(shapes), -1, shapes.shape[-1])
        self.space: Eigenspace = eigenspace(shapes, real=found.kind != "hopf")
        # Steady states cost so little that every line is tried, and not just one of each kind.
        self.steady = found.kind == "branch_point" and not self.base.resolution.periodic
        self.seeds: list[Solution] = []
        # Whether any direction could not be tried, or gave no solution.
        self.failed = len(shapes) < found.multiplicity

    def offspring(self) -> Offspring:
        if self._is_met_from_side():
            return Offspring([self._on_symmetric_branch()], complete=True, from_side=True)
        if self._only_turns():
            curve, point = newborn(self.curve, self.found, AMPLITUDE)
            return Offspring([born_solution(self.curve, curve, point)], complete=True)
        if has_nodes(self.curve, self.base):
            complete = self._among_nodes()
        else:
            complete = self._is_uniform() and self._among_waves()
        if not complete and (self.steady or not self.seeds):
            self._at_random()
        return Offspring(seeds=self.seeds, complete=complete)

    def _is_met_from_side(self) -> bool:
        """Whether the event's own branch is one of the less symmetric ones that are born here."""
        if self.found.kind != "branch_point":
            return False
        # Such a branch parts nodes that are equal here, or adds waves to a uniform state.
        tangent = rows_of(self.base, self.base.tangent)
        if has_nodes(self.curve, self.base):
            kept = averaged(tangent, self._equal_rows())
        elif self._is_uniform():
            kept = rows_of(self.base, without_waves(self.curve, self.base, self.base.tangent))
        else:
            return False
        parting = np.linalg.norm(tangent.ravel() - kept.ravel())
        return bool(parting > _BORN_HERE * np.linalg.norm(tangent) > 0)

    def _on_symmetric_branch(self) -> Solution:
        value = self.base.parameter
        # Towards the start, which lies within the bounds.
        start = float(self.curve.setting.model.get(self.curve.setting.path))
        value += np.copysign(_ASIDE * self.curve.size(value), start - value)
        guess = self.curve.held_at(self.base, value)
        return self.curve.solution(
            self.curve.refine(guess, max_jacobians=JACOBIANS_NEAR_BIFURCATION)
        )

    def _equal_rows(self) -> Clusters:
        scale = self.curve.drive_scale(self.base.x)
        return find_clusters(rows_of(self.base, self.base.x), _EQUAL * scale)

    def _is_uniform(self) -> bool:
        """Whether the solution has no waves, in a model that has a translation."""
        flat = is_flat(self.curve, self.base, self.base.x, _EQUAL)
        return bool(flat and self.curve.symmetries.in_space.any())

    def _only_turns(self) -> bool:
        """Whether a turn of z takes one eigenfunction to all the others, as at incoherence."""
        if not self.steady or self.space.shape[-1] != 2 or self.curve.is_coherent(self.base):
            return False
        first = self.space[..., 0].reshape(len(self.series), -1)
        turned = (self.curve.symmetries.turning @ first).ravel()
        return bool(abs(turned @ self.space[..., 1].ravel()) > _ALONG * np.linalg.norm(turned) > 0)

    def _among_nodes(self) -> bool:
        """Try the lines on which nodes are equal. Returns whether they have all the branches."""
        oscillates = self.found.kind != "branch_point"
        lines = synchronous_lines(self.space, self._equal_rows(), opposite=oscillates)
        if not self.steady:
            if self.found.kind == "hopf" and self.space.shape[-1] == 2 and lines:
                lines.append(rotating_wave(self.space, lines[0]))
            for line in _one_of_each_kind(lines):
                self._try_line(line)
            return False
        branching = []
        transcritical = []
        for line in lines:
            moves = self._try_line(line)
            if moves is not None:
                branching.append(line)
                transcritical.append(moves[0] * moves[1] < 0)
        return not self.failed and lines_are_all(self.space, branching, np.array(transcritical))

    def _among_waves(self) -> bool:
        """Try patterns of the critical waves. Returns whether they have all the branches.

        Shifts remove the phases of independent waves. One wave then has a single steady branch, or
        a standing and a travelling one. Two steady waves have their stripes, and one mixture.
        """
        waves = critical_waves(self.space, len(self.series))
        patterns = sums_of([cosine for cosine, _ in waves.values()])
        if self.found.kind == "hopf":
            patterns += sums_of([cosine + 1j * sine for cosine, sine in waves.values()])
        for pattern in patterns if self.steady else _one_of_each_kind(patterns):
            self._try_line(pattern, both_sides=len(waves) > 2)
        modes = self.curve.layout(self.base.resolution).modes
        shifts = self.curve.symmetries.in_space
        numbers = wavevectors(modes, len(shifts))[list(waves)][:, shifts]
        independent = bool(waves) and np.linalg.matrix_rank(numbers) == len(waves)
        accounted = 2 * len(waves) == self.found.multiplicity
        return not self.failed and independent and accounted and (self.steady or len(waves) == 1)

    def _at_random(self) -> None:
        """Look for branches that have no symmetry to show where they are."""
        rng = np.random.default_rng(0)
        multiplicity = self.space.shape[-1]
        for _ in range(_RANDOM_DIRECTIONS * multiplicity if self.steady else 1):
            shape = self.space @ rng.normal(size=multiplicity)
            if not self.steady:
                self._try_line(shape, both_sides=False)
                continue
            born = self._born(shape, AMPLITUDE / 3)
            if born is not None:
                # Newton's method has turned it towards a branch, which must hold further out too.
                self._try_line(self._direction_of(*born, shape), both_sides=False)

    def _try_line(self, line: Shape, both_sides: bool = True) -> list[float] | None:
        """Keep the solutions along a line. If it has them, returns how the parameter has moved."""
        # On the other side of an oscillation lies the same one, half a cycle later.
        sides = (1, -1) if both_sides and self.found.kind == "branch_point" else (1,)
        moves = []
        for side in sides:
            born = self._well_held(line, side)
            if born is None or abs(np.vdot(line, self._direction_of(*born, line))) < _ALONG:
                self.failed = True
                continue
            curve, point = born
            moves.append(point.parameter - self.base.parameter)
            self._keep(born_solution(self.curve, curve, point), point.parameter)
        return moves if len(moves) == len(sides) else None

    def _well_held(self, line: Shape, side: int) -> tuple[Curve, Point] | None:
        """A solution along a line, far enough out not to be weakly held if that can be had."""
        found = None
        for amplitude in _AMPLITUDES:
            found = self._born(line, side * amplitude) or found
            if not self.steady:
                break
            if found and not is_weakly_held(with_stability(*found, persist=False)):
                break
        return found

    def _born(self, shape: Shape, amplitude: float) -> tuple[Curve, Point] | None:
        drives = shape.reshape(*self.series.shape[:2], -1)
        with contextlib.suppress(*FAILURES):
            return born_along(self.curve, self.found, self.analysis, drives, amplitude)
        return None

    def _direction_of(self, curve: Curve, point: Point, guess: Shape) -> Shape:
        """The eigenfunction along which a new steady state lies. An orbit is taken as guessed."""
        if point.resolution.periodic or not self.steady:
            return guess / np.linalg.norm(guess)
        change = curve.resized(point, self.base.resolution).x - self.base.x
        return projected(self.space, rows_of(self.base, change))

    def _keep(self, solution: Solution, value: float) -> None:
        """Add a solution to the seeds, unless it is a copy of one."""
        path = self.curve.setting.path
        size = float(np.linalg.norm(fingerprint(solution)))
        for other in self.seeds:
            level = abs(float(other.model.get(path)) - value) < _COPY * self.curve.size(value)
            if level and unlikeness(solution, other) < _COPY * size:
                return
        self.seeds.append(solution)


def _one_of_each_kind(shapes: list[Shape]) -> list[Shape]:
    """Leave out those that differ from an earlier one only in the order of their rows."""

    def kind(shape: Shape) -> np.ndarray:
        # Sizes alone would not tell nodes that are in phase from those that are not.
        overlaps = abs(np.vdot(shape.conj(), shape)), abs(np.sum(shape**2 * shape.conj()))
        return np.append(np.sort(np.linalg.norm(shape, axis=1)), overlaps)

    kept: list[Shape] = []
    for shape in shapes:
        if not any(np.allclose(kind(shape), kind(other), atol=_SAME_KIND) for other in kept):
            kept.append(shape)
    return kept
