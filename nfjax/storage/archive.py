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
_SINCE_FORMAT_3 = (
    "Model",
    "Input",
    "Event",
    "Sweep",
    "Spectrum",
    "Trajectory",
    "NetworkTrajectory",
    "Branches",
    "QuasiPeriodicOrbit",
)
# The first bytes of a zip archive, which an `.npz` is.
_ZIP_MAGIC = b"PK"

# The entries of an archive by name. On their way in, they are anything that NumPy can convert.
Arrays = dict[str, Any]


def fields_of(result: object) -> Arrays:
    """Every field of a result, the private ones too, by its name without a leading underscore."""
    assert dataclasses.is_dataclass(result)
    names = (field.name for field in dataclasses.fields(result))
    return {name.lstrip("_"): getattr(result, name) for name in names}


def write(path: str | os.PathLike, kind: str, arrays: Arrays) -> None:
    """Write `arrays` to an archive, with a header that gives its format and its kind.

    If the contents need a newer format than their kind does, `arrays["nfjax_format"]` says which.
    """
    path = Path(path).expanduser().resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {str(path)!r}: its folder does not exist.")
    format_of_kind = 3 if kind in _SINCE_FORMAT_3 else 1
    header = {
        "nfjax_format": max(arrays.get("nfjax_format", 1), format_of_kind),
        "nfjax_version": __version__,
        "kind": kind,
    }
    entries = {name: np.asarray(value) for name, value in (arrays | header).items()}
    for name, entry in entries.items():
        # NumPy would pickle it, and only its newer versions can be told not to.
        if entry.dtype.hasobject:
            raise ValueError(f"Cannot save {name!r}: it holds Python objects, and not numbers.")
    _write_atomically(path, entries)


def _write_atomically(path: Path, entries: dict[str, np.ndarray]) -> None:
    """Replace the file only once the new one is whole, so that a kill damages nothing."""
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
        # First the group alone (−1 keeps the owner), since changing the owner takes privileges.
        for owner in (-1, old.stat().st_uid):
            with contextlib.suppress(OSError):
                os.chown(new, owner, old.stat().st_gid)
    # Some network file systems have no permissions to set.
    with contextlib.suppress(OSError):
        shutil.copymode(old, new)


def read(path: str | os.PathLike) -> Arrays:
    """The entries of an archive. Raises `ValueError` if it is foreign, damaged or too new."""
    path = Path(path).expanduser()
    name = repr(str(path))
    with open(path, "rb") as file:
        # A file that ends within these bytes is not foreign, but truncated.
        if not _ZIP_MAGIC.startswith(file.read(len(_ZIP_MAGIC))):
            raise ValueError(f"{name} is not an nfjax file: it is not an .npz archive.")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                # NumPy stops where an entry's header says, which can be short of the checksum.
                corrupt_entry = archive.zip.testzip()
                if corrupt_entry is not None:
                    raise ValueError(f"wrong checksum in {corrupt_entry}")
                arrays = dict(archive) if "nfjax_format" in archive else None
        except Exception as error:  # Damage can surface in zipfile or NumPy as almost anything.
            raise ValueError(
                f"{name} is truncated or damaged ({error}). Use another copy."
            ) from None
    if arrays is None:
        raise ValueError(f"{name} is not an nfjax file: the archive has no 'nfjax_format' entry.")
    _require_known_format(name, arrays)
    return arrays


def _require_known_format(name: str, arrays: Arrays) -> None:
    version = np.asarray(arrays["nfjax_format"])
    if version.shape or version.dtype.kind not in "iu" or version < 1:
        raise ValueError(f"{name} is damaged: its format number is {version}.")
    if version > FORMAT:
        raise ValueError(
            f"{name} has format {version}, from nfjax {arrays.get('nfjax_version', '?')}. This "
            f"release ({__version__}) reads formats up to {FORMAT}: upgrade nfjax."
        )
