"""Two hints to glibc's allocator. They change no setting, and do nothing under other allocators."""

import ctypes
import sys

import numpy as np

# The largest block from which the allocator learns is just under 32 MiB.
_LARGEST_BLOCK = 2**25 - 2**16


def keep_freed_memory() -> None:
    """Let the allocator keep the kernels' work arrays, and not fetch new pages for each call.

    glibc hands free memory back to the system once there is twice as much as the largest block that
    was ever freed. The stages' arrays are small, and fetching their pages took a seventh of their
    time. So one large block is freed. It is never written, so it takes no memory.
    """
    np.empty(_LARGEST_BLOCK, np.uint8)


def return_freed_memory() -> None:
    """Hand the free pages of every thread back to the system.

    A thread reuses only what it has freed itself. XLA compiles on several, so each compilation
    would add to what the earlier ones have left.
    """
    if sys.platform != "linux":
        return
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    if trim is not None:
        trim(0)
