"""`enable_cache`: compiled kernels on disk."""

import contextlib
import importlib
import os
import re
import zlib
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

# JAX names an entry after its function and a hash. No other file in the folder is touched.
_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")
# Entries older than this file have been found whole.
_STAMP = ".nfjax-checked"
_ZSTANDARD_MAGIC = b"\x28\xb5\x2f\xfd"


def enable_cache(folder: str | os.PathLike | None = None) -> Path:
    """Keep compiled kernels on disk, so that later runs start sooner. Returns the folder.

    It changes JAX's own settings for this process, and removes any entry that a killed process
    left incomplete. The folder can be deleted at any time. Use one that only you can write to,
    since JAX runs what it finds there.

    Args:
        folder: By default JAX's own if it has one, and otherwise `nfjax` in the user's cache
            folder, which is `$XDG_CACHE_HOME` or `~/.cache`.
    """
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    chosen = folder or jax.config.values["jax_compilation_cache_dir"] or user_cache / "nfjax"
    path = Path(chosen).expanduser().resolve()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    # A folder that is read-only cannot be repaired, but its whole entries still serve.
    with contextlib.suppress(OSError):
        remove_damaged_entries(path)
    # JAX decides at its first compilation whether it has a cache.
    compilation_cache.reset_cache()
    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_compilation_cache_dir", str(path))
    # By default it keeps only what took a second, and the many small kernels add up.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    return path


def remove_damaged_entries(folder: Path) -> None:
    """Delete the entries that were cut short, among those written since the last check.

    JAX never overwrites an entry, so a damaged one would cause a warning and a compilation in
    every run.
    """
    stamp = folder / _STAMP
    last_check = stamp.stat().st_mtime_ns if stamp.exists() else 0
    # The new stamp bears the time at which the check began, and counts only once it has ended.
    new_stamp = folder / f"{_STAMP}.{os.getpid()}"
    new_stamp.touch()
    try:
        for entry in folder.iterdir():
            # Another process can be checking the same folder.
            with contextlib.suppress(FileNotFoundError):
                unchecked = _ENTRY.fullmatch(entry.name) and _changed_at(entry) >= last_check
                if unchecked and _is_damaged(entry.read_bytes()):
                    entry.unlink()
        os.replace(new_stamp, stamp)
    finally:
        new_stamp.unlink(missing_ok=True)


def _changed_at(entry: Path) -> int:
    # A copy can keep its time of modification, but not its time of change.
    status = entry.stat()
    return max(status.st_mtime_ns, status.st_ctime_ns)


def _is_damaged(entry: bytes) -> bool:
    """Whether an entry fails to decompress. JAX uses Zstandard if it is installed, or else zlib."""
    if not entry.startswith(_ZSTANDARD_MAGIC):
        try:
            zlib.decompress(entry)
        except zlib.error:
            return True
        return False
    for name in ("compression.zstd", "zstandard"):
        try:
            zstandard = importlib.import_module(name)
        except ImportError:
            continue
        try:
            zstandard.decompress(entry)
        except zstandard.ZstdError:
            return True
        return False
    # Another environment wrote it, and this one never reads it.
    return False
