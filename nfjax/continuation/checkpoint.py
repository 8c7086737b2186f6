"""Saving a branch as it grows, and resuming from the file."""

import contextlib
import os
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import equinox as eqx

from ..curves.locus import curve_of, origin_of
from ..curves.point import BranchData, Setting
from ..parameters.trees import set_paths, without_notes
from ..solutions.solution import Solution
from ..storage.archive import Arrays, read, write
from ..storage.branches import decode_branch, encode_branch, kind_of
from ..storage.models import ModelMismatch
from ..storage.solutions import decoding, require_same_equations
from .loops import apart


class Checkpoint:
    """A file that follows a run. With no path it does nothing."""

    def __init__(self, path: str | os.PathLike | None):
        self.path = None if path is None else Path(path).expanduser()
        self._due = 0.0

    def __fspath__(self) -> str:
        """It is a path, so that a diagram can pass its own checkpoint to `continue_branch`."""
        return str(self.path)

    def resume(self, start: Solution, setting: Setting) -> BranchData | None:
        """The branch in the file, if there is a file. It must be the branch through `start`."""
        if (arrays := self._read(kind_of(setting))) is None:
            return None
        with self._decoding():
            branch = self._decode(arrays, start)
        locus = branch.setting.locus
        if locus is not None and setting.locus is not None and locus.kind != setting.locus.kind:
            raise self._refusal(f"follows a {locus.kind}, not a {setting.locus.kind}")
        self._require_same_run(branch, start, setting.paths)
        return branch

    def save(self, branch: Callable[[], BranchData], *, force: bool = False) -> None:
        """Write the branch, unless writing would take more than a fifth of the run's time."""
        self._store(lambda: self._encode(branch()), force)

    def _refusal(self, fault: str) -> ValueError:
        return ValueError(
            f"The checkpoint {str(self.path)!r} {fault}. It is unchanged; use another name."
        )

    def _read(self, kind: str) -> Arrays | None:
        if self.path is None or not self.path.exists():
            return None
        arrays = read(self.path)
        if str(arrays.get("kind")) != kind:
            raise self._refusal(f"holds one {arrays.get('kind')}, not a {kind}")
        return arrays

    @contextlib.contextmanager
    def _decoding(self) -> Iterator[None]:
        try:
            with decoding(os.fspath(self)):
                yield
        except ModelMismatch:
            fault = "is of another model, with another class, function or constant"
            raise self._refusal(fault) from None

    def _decode(self, arrays: Arrays, start: Solution) -> BranchData:
        branch = decode_branch(arrays, start.model)
        require_same_equations(origin_of(branch))
        return branch

    def _require_same_run(
        self, branch: BranchData, start: Solution, paths: tuple[str, ...]
    ) -> None:
        model = branch.setting.model
        if branch.setting.paths != paths:
            held, wanted = (" and ".join(map(repr, one)) for one in (branch.setting.paths, paths))
            raise self._refusal(f"runs in {held}, not in {wanted}")
        moved = {path: start.model.get(path) for path in paths}
        if type(model) is not type(start.model) or not eqx.tree_equal(
            without_notes(set_paths(model, moved)), without_notes(start.model)
        ):
            raise self._refusal(f"is of another model, {model!r}")
        if branch.periodic != start.periodic or not _passes_through(branch, start):
            raise self._refusal("holds a branch that does not pass through this start")

    def _encode(self, branch: BranchData) -> tuple[str, Arrays]:
        """The kind of the file, and its contents."""
        return kind_of(branch.setting), encode_branch(branch)

    def _store(self, contents: Callable[[], tuple[str, Arrays]], force: bool) -> None:
        if self.path is not None and (force or time.monotonic() >= self._due):
            began = time.monotonic()
            try:
                write(self.path, *contents())
            except OSError as error:
                # At the start this is a mistake to report. Later, raising would lose the run.
                if not self._due:
                    raise
                warnings.warn(f"The checkpoint could not be written: {error}", stacklevel=4)
            self._due = began + 5 * (time.monotonic() - began)


def _passes_through(branch: BranchData, start: Solution) -> bool:
    curve = curve_of(branch.setting, branch.periodic)
    point = curve.point(start)
    return any(apart(curve, point, other) < 0.1 for other in branch.points)
