"""Keeping compiled kernels, and dropping them before they exhaust the process.

Compiled code holds memory maps, about 1,200 for each model structure. Linux limits their
number, and XLA crashes at the limit. JAX can only forget all of a function's compilations at once,
so each compilation is a function of its own, and those least recently used are dropped in good
time.
"""

import gc
import itertools
import math
import threading
import time
from collections.abc import Hashable
from pathlib import Path

import equinox as eqx
import jax

from ._allocator import keep_freed_memory, return_freed_memory
from ._kernel import Kernel, Key

# Kernels are dropped once this share of the memory maps is in use. The rest is left for the next
# few compilations, and for the user's own.
_CROWDED = 0.5
# They are dropped until the share is down to this, which makes room for several structures.
_ROOMY = 0.3
# Counting the maps takes up to 50 ms, and in this many seconds XLA adds a few thousand at most.
_SECONDS_BETWEEN_COUNTS = 1.0
# Whatever the system allows, no more kernels are kept than JAX keeps traces of one function.
_MOST_KERNELS = 4096


def count_maps() -> int:
    """How many memory maps this process holds, or 0 if the system does not say."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


def map_limit() -> float:
    """How many memory maps a process may hold. Only Linux has a limit."""
    try:
        return int(Path("/proc/sys/vm/max_map_count").read_text())
    except (OSError, ValueError):
        return math.inf


class KernelCache:
    """The kernels of this process. One that is dropped compiles again when it is next called."""

    def __init__(self):
        self._kernels: dict[Key, Kernel] = {}
        self._seen: set[Hashable] = set()
        self._calls = itertools.count()
        self._lock = threading.RLock()
        self._counted_at = -math.inf
        # The maps that were left when everything was last dropped. They cannot be freed, so
        # `_CROWDED` and `_ROOMY` are shares of the rest.
        self._unreleased = 0

    def get(self, key: Key, outermost: bool) -> Kernel:
        """Find or make the kernel for `key`, and make room first if something may compile."""
        kernel = self._kernels.get(key)
        # Under a user's `jit`, `grad` or `vmap`, a known kernel can be part of a new compilation.
        if kernel is None or not outermost:
            with self._lock:
                if time.monotonic() - self._counted_at >= _SECONDS_BETWEEN_COUNTS:
                    self._make_room()
                    if kernel is None:
                        return_freed_memory()
                    self._counted_at = time.monotonic()
                if not self._kernels:
                    keep_freed_memory()
                if kernel is None:
                    # Another thread may have made it while this one waited for the lock.
                    kernel = self._kernels.setdefault(key, Kernel.of(key))
        kernel.last_used = next(self._calls)
        return kernel

    def is_first(self, call: Hashable) -> bool:
        """Whether a call has not been seen since kernels were last dropped."""
        is_new = call not in self._seen
        self._seen.add(call)
        return is_new

    def _make_room(self) -> None:
        """Drop kernels if memory maps are running out. A kernel that is running stays alive."""
        if len(self._kernels) > _MOST_KERNELS:
            self._drop_oldest_third()
        limit = map_limit()
        used = count_maps()
        self._unreleased = min(self._unreleased, used)
        available = limit - self._unreleased
        if used - self._unreleased <= _CROWDED * available:
            return
        while self._kernels:
            self._drop_oldest_third()
            if count_maps() - self._unreleased <= _ROOMY * available:
                return
        # The maps belong to other compilations, such as the user's own.
        eqx.clear_caches()
        jax.clear_caches()
        gc.collect()
        # What is left cannot be freed. Counting it as ours would drop kernels at every call.
        self._unreleased = count_maps()

    def _drop_oldest_third(self) -> None:
        oldest_first = sorted(self._kernels, key=lambda key: self._kernels[key].last_used)
        for key in oldest_first[: math.ceil(len(oldest_first) / 3)]:
            del self._kernels[key]
        self._seen.clear()
        gc.collect()
