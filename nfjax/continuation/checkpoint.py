"""Saving a branch as it grows, and resuming from the file."""

from collections.abc import Callable

from ..curves.curve import Curve, origin_of
from ..curves.point import BranchData, Setting
from ..solutions.solution import Solution
from ..storage.archive import Arrays
from ..storage.branches import decode_branch, encode_branch, kind_of
from ..storage.checkpoint import CheckpointFile
from ..storage.solutions import require_same_equations
from .loops import apart

# A saved curve passes through a start if one of its points is within this distance of it.
_NEAR = 0.1


class Checkpoint(CheckpointFile):
    """The file of a branch, or of a curve of bifurcations."""

    def resume(self, start: Solution, setting: Setting) -> BranchData | None:
        """The branch in the file, if there is a file. It must be the branch through `start`."""
        arrays = self._read(kind_of(setting))
        if arrays is None:
            return None
        with self._decoding():
            branch = self._decode(arrays, start)
        saved = branch.setting.condition.follows
        if saved != setting.condition.follows:
            raise self._refusal(f"follows a {saved}, not a {setting.condition.follows}")
        self._require_same_run(branch, start, setting.paths)
        return branch

    def save(self, branch: Callable[[], BranchData], *, force: bool = False) -> None:
        """Write the branch, unless writing would take more than a fifth of the run's time."""
        self._store(lambda: self._encode(branch()), force)

    def _decode(self, arrays: Arrays, start: Solution) -> BranchData:
        branch = decode_branch(arrays, start.model)
        require_same_equations(origin_of(branch))
        return branch

    def _require_same_run(
        self, branch: BranchData, start: Solution, paths: tuple[str, ...]
    ) -> None:
        self._require_same_paths(branch.setting.paths, paths)
        self._require_same_model(branch.setting.model, start.model, paths)
        same_kind = branch.periodic == start.periodic and origin_of(branch).moves == start.moves
        if not same_kind or not _passes_through(branch, start):
            raise self._refusal("holds a branch that does not pass through this start")

    def _encode(self, branch: BranchData) -> tuple[str, Arrays]:
        """The kind of the file, and its contents."""
        return kind_of(branch.setting), encode_branch(branch)


def _passes_through(branch: BranchData, start: Solution) -> bool:
    curve = Curve(branch.setting, branch.periodic)
    point = curve.point(start)
    return any(apart(curve, point, other) < _NEAR for other in branch.points)
