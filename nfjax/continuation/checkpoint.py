"""Saving a branch as it grows, and resuming from the file."""

import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import equinox as eqx

from ..curves.locus import curve_of, origin_of
from ..curves.point import BranchData, Setting
from ..parameters.trees import set_paths, without_notes
from ..solutions.solution import Solution
from ..storage.archive import read, write
from ..storage.branches import decode_branch, encode_branch, kind_of
from ..storage.models import ModelMismatch
from ..storage.solutions import decoding, require_same_equations
from .loops import apart


class Checkpoint:
    """A file that follows a run. With no path it does nothing."""

    def __init__(self, path: str | os.PathLike | None):
        self.path = None if path is None else Path(path).expanduser()
        self._due = 0.0

    def resume(self, start: Solution, setting: Setting) -> BranchData | None:
        """The branch in the file, if there is a file. It must be the branch through `start`."""
        if self.path is None or not self.path.exists():
            return None

        def refusal(fault: str) -> ValueError:
            return ValueError(
                f"The checkpoint {str(self.path)!r} {fault}. It is unchanged; use another name."
            )

        arrays = read(self.path)
        if str(arrays.get("kind")) != kind_of(setting):
            raise refusal(f"holds one {arrays.get('kind')}, not a {kind_of(setting)}")
        try:
            with decoding(self.path):
                branch = decode_branch(arrays, start.model)
                require_same_equations(origin_of(branch))
        except ModelMismatch:
            raise refusal("is of another model, with another class, function or constant") from None
        model, locus = branch.setting.model, branch.setting.locus
        if branch.setting.paths != setting.paths:
            held, wanted = (" and ".join(map(repr, s.paths)) for s in (branch.setting, setting))
            raise refusal(f"runs in {held}, not in {wanted}")
        if locus is not None and setting.locus is not None and locus.kind != setting.locus.kind:
            raise refusal(f"follows a {locus.kind}, not a {setting.locus.kind}")
        moved = {path: start.model.get(path) for path in setting.paths}
        if type(model) is not type(start.model) or not eqx.tree_equal(
            without_notes(set_paths(model, moved)), without_notes(start.model)
        ):
            raise refusal(f"is of another model, {model!r}")
        if branch.periodic != start.periodic or not _passes_through(branch, start):
            raise refusal("holds a branch that does not pass through this start")
        return branch

    def save(self, branch: Callable[[], BranchData], *, force: bool = False) -> None:
        """Write the branch, unless writing would take more than a fifth of the run's time."""
        if self.path is not None and (force or time.monotonic() >= self._due):
            began = time.monotonic()
            try:
                data = branch()
                write(self.path, kind_of(data.setting), encode_branch(data))
            except OSError as error:
                # At the start this is a mistake to report. Later, raising would lose the run.
                if not self._due:
                    raise
                warnings.warn(f"The checkpoint could not be written: {error}", stacklevel=3)
            self._due = began + 5 * (time.monotonic() - began)


def _passes_through(branch: BranchData, start: Solution) -> bool:
    curve = curve_of(branch.setting, branch.periodic)
    point = curve.point(start)
    return any(apart(curve, point, other) < 0.1 for other in branch.points)
