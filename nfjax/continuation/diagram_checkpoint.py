"""Saving a diagram as it grows, and resuming from the file.

A resumed run does what the first one did, in the same order. Where that had followed a branch, it
takes the branch from the file and goes on with it, if there is anything left to do.
"""

import os
from typing import NamedTuple

import numpy as np

from ..curves.branch import Branch, unwrap_branch, wrap_branch
from ..curves.curve import origin_of
from ..curves.diagram import Diagram
from ..curves.event import Event
from ..curves.likeness import fingerprint, unlikeness
from ..curves.point import BranchData, Setting
from ..solutions.solution import Solution
from ..storage.archive import Arrays
from ..storage.diagrams import branch_arrays, decode_diagram, encode_diagram
from .checkpoint import Checkpoint
from .seeds import is_same

UNFINISHED = "The run has not finished. Pass this file as `checkpoint` to go on."
# A seed that is found again differs from a saved branch's start by less than this share.
_SAME_SEED = 1e-4


class Grown(NamedTuple):
    """A branch of a diagram."""

    branch: Branch
    # The event at which it is born. The first branch has none.
    origin: Event | None


class DiagramCheckpoint(Checkpoint):
    """The file of a whole diagram, which each of its branches saves itself to."""

    def __init__(self, path: str | os.PathLike | None):
        super().__init__(path)
        # The branches of this run.
        self.grown: list[Grown] = []
        # The branches of the file that this run has not come to yet.
        self.saved: list[Grown] = []
        # Where the branch in hand is born.
        self.origin: Event | None = None

    def open(self, start: Solution, parameter: str) -> Branch | None:
        """Read the file, if there is one. Returns its first branch, which must hold `start`."""
        arrays = self._read("Diagram")
        if arrays is None:
            return None
        with self._decoding():
            parts = [self._decode(part, start) for part in branch_arrays(arrays)]
            diagram = decode_diagram(arrays, tuple(map(wrap_branch, parts)))
        self._require_same_run(parts[0], start, (parameter,))
        first, *self.saved = map(Grown, diagram.branches, diagram.origins)
        return first.branch

    def take(self, seed: Solution, origin: Event) -> Branch | None:
        """The saved branch that was started from this seed, if there is one."""
        for number, (branch, born) in enumerate(self.saved):
            data = unwrap_branch(branch)
            start = origin_of(data)
            moved = abs(float(start.model.get(branch.path) - seed.model.get(branch.path)))
            size = max(float(np.linalg.norm(fingerprint(seed))), data.setting.drive_floor)
            same_origin = born is not None and is_same(branch, born, origin)
            same_value = moved < _SAME_SEED * data.setting.parameter_scale
            if same_origin and same_value and unlikeness(start, seed) < _SAME_SEED * size:
                return self.saved.pop(number).branch
        return None

    def diagram(self, failures: tuple[str, ...], in_hand: Branch | None = None) -> Diagram:
        """Every branch so far, with any that only the file has."""
        current = [] if in_hand is None else [Grown(in_hand, self.origin)]
        branches, origins = zip(*self.grown, *current, *self.saved, strict=True)
        events = [event for branch in branches for event in branch.events]

        def renewed(origin: Event | None) -> Event | None:
            """The origin as one of `events`, which are new objects after resuming."""
            if origin is None or origin in events:
                return origin
            return next((event for event in events if is_same(branches[0], event, origin)), None)

        return Diagram(branches=branches, origins=tuple(map(renewed, origins)), failures=failures)

    def finish(self, diagram: Diagram) -> None:
        self._store(lambda: ("Diagram", encode_diagram(diagram)), force=True)

    def resume(self, start: Solution, setting: Setting) -> None:
        """A single branch has nothing to read: `open` and `take` give the saved ones."""

    def _encode(self, branch: BranchData) -> tuple[str, Arrays]:
        return "Diagram", encode_diagram(self.diagram((UNFINISHED,), wrap_branch(branch)))
