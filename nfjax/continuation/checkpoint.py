"""Saving a branch as it grows, and resuming from the file."""

import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np

from ..models.parameters import set_paths
from ..storage.archive import read, write
from ..storage.models import ModelMismatch
from ..storage.solutions import decoding
from .branch import Branch
from .endings import fingerprint
from .saving import decode_branch, encode_branch


class Checkpoint:
    """A file that follows a run. With no path it does nothing."""

    def __init__(self, path: str | os.PathLike | None):
        self.path = None if path is None else Path(path).expanduser()
        self._due = 0.0

    def resume(self, start: Any, parameter: str) -> Branch | None:
        """The branch in the file, if there is a file. It must be the branch through `start`."""
        if self.path is None or not self.path.exists():
            return None

        def refusal(fault: str) -> ValueError:
            return ValueError(
                f"The checkpoint {str(self.path)!r} {fault}. It is unchanged; use another name."
            )

        arrays = read(self.path)
        if str(arrays.get("kind")) != "Branch":
            raise refusal(f"holds one {arrays.get('kind')}, not a Branch")
        try:
            with decoding(self.path):
                branch = decode_branch(arrays, start.model)
        except ModelMismatch:
            raise refusal("is of another model, of another class") from None
        if branch.path != parameter:
            raise refusal(f"runs in {branch.path!r}, not in {parameter!r}")
        moved = {parameter: start.model.get(parameter)}
        if type(branch.model) is not type(start.model) or not eqx.tree_equal(
            set_paths(branch.model, moved, check=False), start.model
        ):
            raise refusal(f"is of another model, {branch.model!r}")
        if type(branch[0]) is not type(start) or not _passes_through(branch, start):
            raise refusal("holds a branch that does not pass through this start")
        return branch

    def save(self, branch: Callable[[], Branch], *, force: bool = False) -> None:
        """Write the branch, unless writing would take more than a fifth of the run's time."""
        if self.path is not None and (force or time.monotonic() >= self._due):
            began = time.monotonic()
            try:
                write(self.path, "Branch", encode_branch(branch()))
            except OSError as error:
                # At the start this is a mistake to report. Later, raising would lose the run.
                if not self._due:
                    raise
                warnings.warn(f"The checkpoint could not be written: {error}", stacklevel=3)
            self._due = began + 5 * (time.monotonic() - began)


def _passes_through(branch: Branch, start: Any) -> bool:
    curve = branch._curve
    point = curve.point(start)
    wanted = np.append(fingerprint(curve, point), point.parameter / curve.setting.parameter_scale)
    for other in branch._points:
        own = np.append(
            fingerprint(curve, curve.resized(other, point.resolution)),
            other.parameter / curve.setting.parameter_scale,
        )
        if np.linalg.norm(own - wanted) < 0.1:
            return True
    return False
