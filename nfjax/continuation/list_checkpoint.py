"""Saving a list of branches as they grow, and resuming from the file.

On a cluster each process writes what it knows: the first to the file itself, and process k to a
file beside it whose name ends in ".k". A resumed run reads them all. When the processes have
exchanged their results, the first writes the whole list and the other files are removed.
"""

import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from ..curves.point import BranchData
from ..storage.archive import Arrays
from ..storage.branch_lists import encode_branch_list, listed_entries
from .checkpoint import Checkpoint
from .plan import Plan

KIND = "Branches"


def _progress(branch: BranchData) -> tuple[int, int]:
    """What tells the later of two versions of a branch."""
    return len(branch.points), sum(point.logs is not None for point in branch.points)


class ListCheckpoint(Checkpoint):
    """The file of a list of branches.

    Attributes:
        latest: Each branch that has been started, as far as it has come, by its place in the list.
    """

    def __init__(self, path: str | os.PathLike | None, plans: Sequence[Plan], process: int = 0):
        """Read the files, if there are any. They must hold the branches of these plans."""
        super().__init__(path)
        self.latest: dict[int, BranchData] = {}
        self._count = len(plans)
        self._written: list[BranchData] = []
        self._main = self.path
        for file in self._files():
            # A refusal names the file that is being read.
            self.path = file
            self._take(self._read(KIND), plans)
        self.path = self._main
        if self._main is not None and process:
            self.path = self._main.with_name(f"{self._main.name}.{process}")

    def _files(self) -> list[Path]:
        main = self._main
        if main is None or not main.parent.is_dir():
            return []
        pattern = re.escape(main.name) + r"\.\d+"
        return [main, *(file for file in main.parent.iterdir() if re.fullmatch(pattern, file.name))]

    def _take(self, arrays: Arrays | None, plans: Sequence[Plan]) -> None:
        if arrays is None:
            return
        with self._decoding():
            count = int(arrays["count"])
            listed = listed_entries(arrays)
        if count != len(plans):
            raise self._refusal(f"is for {count} starts, and this call has {len(plans)}")
        for number, entries in listed.items():
            plan = plans[number]
            with self._decoding():
                branch = self._decode(entries, plan.start)
            self._require_same_run(branch, plan.start, plan.setting.paths)
            self.latest[number] = max(self.latest.get(number, branch), branch, key=_progress)

    def write(self, *, force: bool = False) -> None:
        """Write the list if it has changed, unless that would take a fifth of the run's time."""
        # Other threads add to the dict, and copying it is one step for Python.
        latest = self.latest.copy()
        is_written = list(map(id, latest.values())) == list(map(id, self._written))
        if is_written and not force:
            return

        def contents() -> tuple[str, Arrays]:
            self._written = list(latest.values())
            return KIND, encode_branch_list(latest, self._count)

        self._store(contents, force)

    def merge(self, wait_for_others: Callable[[], None]) -> None:
        """Leave one file, once every process has every branch."""
        if self.path == self._main:
            self.write(force=True)
        wait_for_others()
        if self.path != self._main and self.path is not None:
            self.path.unlink(missing_ok=True)
