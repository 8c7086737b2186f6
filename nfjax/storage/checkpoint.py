"""What all checkpoints share: a file that follows a run, and is refused if it is another run's."""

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


class CheckpointFile:
    """A file that follows a run. With no path it does nothing."""

    def __init__(self, path: str | os.PathLike | None):
        self.path = None if path is None else Path(path).expanduser()
        self._due = 0.0

    def __fspath__(self) -> str:
        """It is a path, so that a diagram can pass its own checkpoint to `continue_branch`."""
        return str(self.path)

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

    def _require_same_paths(self, saved: tuple[str, ...], paths: tuple[str, ...]) -> None:
        if saved != paths:
            held, wanted = (" and ".join(map(repr, one)) for one in (saved, paths))
            raise self._refusal(f"runs in {held}, not in {wanted}")

    def _require_same_model(
        self, saved: AbstractField, model: AbstractField, paths: tuple[str, ...]
    ) -> None:
        """The two may differ only in the parameters that the run varies."""
        moved = {path: model.get(path) for path in paths}
        if type(saved) is not type(model) or not eqx.tree_equal(
            without_notes(set_paths(saved, moved)), without_notes(model)
        ):
            raise self._refusal(f"is of another model, {saved!r}")

    def _store(self, contents: Callable[[], tuple[str, Arrays]], force: bool) -> None:
        """Write a kind and its arrays, unless that would take over a fifth of the run's time."""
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
