"""What all checkpoints share: saving a run as it grows, and refusing the file of another run."""

import contextlib
import os
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import equinox as eqx

from ..interface.field import AbstractField
from ..parameters.trees import set_paths, without_notes
from .archive import Arrays, read, write
from .models import ModelMismatch
from .solutions import decoding

# The time from the start of one write to the next, in units of that write's duration. So writing
# takes at most a fifth of a run, however large the file grows.
_WRITE_SPACING = 5


class CheckpointFile:
    """The file to which a run is saved as it grows. With no path it does nothing."""

    def __init__(self, path: str | os.PathLike | None):
        self.path = None if path is None else Path(path).expanduser()
        # The earliest time of the next write, or `None` before the first one.
        self._due: float | None = None

    def __fspath__(self) -> str:
        """It is a path, so that a diagram can pass its own checkpoint to `continue_branch`."""
        return str(self.path)

    def _refusal(self, fault: str) -> ValueError:
        return ValueError(
            f"The checkpoint {str(self.path)!r} {fault}. It is unchanged; use another name."
        )

    def _read(self, kind: str) -> Arrays | None:
        """The entries of the file, which must be of this kind, or `None` if there is no file."""
        if self.path is None or not self.path.exists():
            return None
        arrays = read(self.path)
        if str(arrays.get("kind")) != kind:
            raise self._refusal(f"holds one {arrays.get('kind')}, not a {kind}")
        return arrays

    @contextlib.contextmanager
    def _decoding(self) -> Iterator[None]:
        """Report what goes wrong in decoding the entries as a fault of this checkpoint."""
        try:
            with decoding(os.fspath(self)):
                yield
        except ModelMismatch:
            fault = "is of another model, with another class, function or constant"
            raise self._refusal(fault) from None

    def _require_same_paths(self, saved: tuple[str, ...], paths: tuple[str, ...]) -> None:
        if saved != paths:
            held = " and ".join(map(repr, saved))
            wanted = " and ".join(map(repr, paths))
            raise self._refusal(f"runs in {held}, not in {wanted}")

    def _require_same_model(
        self, saved: AbstractField, model: AbstractField, paths: tuple[str, ...]
    ) -> None:
        """Refuse a saved model that differs from `model` in more than the parameters at `paths`."""
        moved = {path: model.get(path) for path in paths}
        if type(saved) is not type(model) or not eqx.tree_equal(
            without_notes(set_paths(saved, moved)), without_notes(model)
        ):
            raise self._refusal(f"is of another model, {saved!r}")

    def _store(self, contents: Callable[[], tuple[str, Arrays]], force: bool) -> None:
        """Write the kind and the entries that `contents` returns, if a write is due or forced."""
        if self.path is None:
            return
        began = time.monotonic()
        if not force and self._due is not None and began < self._due:
            return
        try:
            kind, arrays = contents()
            write(self.path, kind, arrays)
        except OSError as error:
            # At the start this is a mistake to report. Later, raising would lose the run.
            if self._due is None:
                raise
            warnings.warn(f"The checkpoint could not be written: {error}", stacklevel=4)
        self._due = began + _WRITE_SPACING * (time.monotonic() - began)
