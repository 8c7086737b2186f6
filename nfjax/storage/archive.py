"""Versioned `.npz` archives, written atomically and read without pickle."""

import contextlib
import dataclasses
import os
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from .._version import __version__

# The newest format. A file gets the oldest one that can hold it, so older releases can open it.
FORMAT = 3
# The kinds of file that format 3 has added.
_SINCE_FORMAT_3 = ("Model", "Event", "Sweep", "Spectrum", "Trajectory", "NetworkTrajectory")
Arrays = dict[str, Any]


def fields_of(result: object) -> Arrays:
    """All that a result holds, by names that have no leading underscore."""
    assert dataclasses.is_dataclass(result)
    names = (field.name for field in dataclasses.fields(result))
    return {name.lstrip("_"): getattr(result, name) for name in names}


def write(path: str | os.PathLike, kind: str, arrays: Arrays) -> None:
    path = Path(path).expanduser().resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {str(path)!r}: its folder does not exist.")
    number = max(arrays.get("nfjax_format", 1), 3 if kind in _SINCE_FORMAT_3 else 1)
    header = {"nfjax_format": number, "nfjax_version": __version__, "kind": kind}
    entries = {name: np.asarray(value) for name, value in (arrays | header).items()}
    for name, entry in entries.items():
        # NumPy would pickle it, and only its newer versions can be told not to.
        if entry.dtype.hasobject:
            raise ValueError(f"Cannot save {name!r}: it holds Python objects, and not numbers.")
    # The file is replaced only once the new one is whole, so that a kill damages nothing.
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with open(partial, "wb") as file:
            _keep_access(path, partial)
            np.savez(file, **entries)  # pyright: ignore[reportArgumentType]
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def _keep_access(old: Path, new: Path) -> None:
    """Give `new` the permissions, and if allowed the owners, of the file that it replaces."""
    if not old.exists():
        return
    if hasattr(os, "chown"):
        for owner in (-1, old.stat().st_uid):
            with contextlib.suppress(OSError):
                os.chown(new, owner, old.stat().st_gid)
    # Some network file systems have no permissions to set.
    with contextlib.suppress(OSError):
        shutil.copymode(old, new)


def read(path: str | os.PathLike) -> Arrays:
    path = Path(path).expanduser()
    name = repr(str(path))
    with open(path, "rb") as file:
        magic = file.read(2)
        if magic and not b"PK".startswith(magic):
            raise ValueError(f"{name} is not an nfjax file: it is not an .npz archive.")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                # NumPy stops where an entry's header says, which can be short of the checksum.
                if (entry := archive.zip.testzip()) is not None:
                    raise ValueError(f"wrong checksum in {entry}")
                arrays = dict(archive) if "nfjax_format" in archive else None
        except Exception as error:  # Damage can surface in zipfile or NumPy as almost anything.
            raise ValueError(
                f"{name} is truncated or damaged ({error}). Use another copy."
            ) from None
    if arrays is None:
        raise ValueError(f"{name} is not an nfjax file: the archive has no 'nfjax_format' entry.")
    version = np.asarray(arrays["nfjax_format"])
    if version.shape or version.dtype.kind not in "iu" or version < 1:
        raise ValueError(f"{name} is damaged: its format number is {version}.")
    if version > FORMAT:
        raise ValueError(
            f"{name} has format {version}, from nfjax {arrays.get('nfjax_version', '?')}. This "
            f"release ({__version__}) reads formats up to {FORMAT}: upgrade nfjax."
        )
    return arrays
