"""Kernels that compile in less time and memory, and are dropped before they exhaust the process.

On a CPU, XLA's older emitters with LLVM's cheaper passes compile the large kernels in about 0.6 of
the time, and with less memory. The code is within a tenth as fast. The choice is made for each
kernel, so no setting changes.

Compiled code holds memory maps, about 2,700 for each model structure. Linux limits their number,
and XLA crashes at the limit. JAX can only forget all of a function's compilations at once, so each
compilation here is a function of its own, and those least recently used are dropped in good time.
"""

import contextlib
import dataclasses
import functools
import gc
import inspect
import itertools
import math
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ._tracing import runs_now

_OLDER_EMITTERS: dict[str, bool | int] = {"xla_cpu_use_fusion_emitters": False}
_CHEAPER_PASSES = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}

# Kernels are dropped once this share of the memory maps is in use. The rest is left for the next
# few compilations, and for the user's own.
_CROWDED = 0.6
# They are dropped until the share is down to this, which makes room for several structures.
_ROOMY = 0.4
# Counting the maps takes up to 50 ms, and in this many seconds XLA adds a few thousand at most.
_SECONDS_BETWEEN_COUNTS = 1.0
# Whatever the system allows, no more kernels are kept than JAX keeps traces of one function.
_MOST_KERNELS = 4096

P = ParamSpec("P")
T = TypeVar("T")


@functools.cache
def lean_options() -> dict[str, bool | int]:
    """The compiler options for a kernel: as many of the lean ones as this XLA accepts.

    Newer versions of XLA have dropped the older emitters, so each set is tried on a tiny function.
    """
    if jax.default_backend() != "cpu":
        return {}
    for options in (_OLDER_EMITTERS | _CHEAPER_PASSES, _CHEAPER_PASSES):
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda x: x, compiler_options=options).lower(np.zeros(1)).compile()
            return options
    return {}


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


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Skeleton:
    """A pytree without its arrays. It is hashable, and static under `jit`."""

    structure: jax.tree_util.PyTreeDef  # pyright: ignore[reportInvalidTypeForm]
    # None stands where an array was.
    leaves: tuple[object, ...]

    def fill(self, arrays: Sequence[ArrayLike]) -> PyTree:
        """Rebuild the pytree, with `arrays` in the places of those that were taken out."""
        remaining = iter(arrays)
        leaves = [next(remaining) if leaf is None else leaf for leaf in self.leaves]
        return jax.tree.unflatten(self.structure, leaves)


def _split(tree: PyTree) -> tuple[list[Array], _Skeleton]:
    """Take a pytree apart into its arrays and everything else."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = []
    for place, leaf in enumerate(leaves):
        if eqx.is_array(leaf):
            arrays.append(leaf)
            leaves[place] = None
    return arrays, _Skeleton(structure=structure, leaves=tuple(leaves))


class _Key(NamedTuple):
    """What tells one compilation from another."""

    function: Callable[..., object]
    arguments: _Skeleton
    shapes: tuple[tuple[int, ...], ...]
    # Whether the call runs now, outside any trace. Only then can its `jit` have compiler options.
    outermost: bool


@dataclasses.dataclass
class _Kernel:
    """A jitted function of its own for one `_Key`, whose code is freed when this is dropped."""

    run: Callable[[list[Array]], tuple[list[Array], _Skeleton]]
    # The number of the call that last used it, counted over all kernels.
    last_used: int = 0


def _new_kernel(key: _Key) -> _Kernel:
    def run(arrays: list[Array]) -> tuple[list[Array], _Skeleton]:
        args, kwargs = key.arguments.fill(arrays)
        return _split(key.function(*args, **kwargs))

    # JAX's logs and profiles name a compilation after its function.
    run.__name__ = run.__qualname__ = key.function.__name__
    options = lean_options() if key.outermost else {}
    return _Kernel(run=jax.jit(run, compiler_options=options or None))


class KernelCache:
    """The kernels of this process. One that is dropped compiles again when it is next called."""

    def __init__(self):
        self._kernels: dict[_Key, _Kernel] = {}
        self._calls = itertools.count()
        self._lock = threading.RLock()
        self._counted_at = -math.inf
        # The maps that were left when everything was last dropped. They cannot be freed, so
        # `_CROWDED` and `_ROOMY` are shares of the rest.
        self._unreleased = 0

    def get(self, key: _Key) -> _Kernel:
        """Find or make the kernel for `key`, and make room first if something may compile."""
        kernel = self._kernels.get(key)
        # Under a user's `jit`, `grad` or `vmap`, a known kernel can be part of a new compilation.
        if kernel is None or not key.outermost:
            with self._lock:
                if time.monotonic() - self._counted_at >= _SECONDS_BETWEEN_COUNTS:
                    self._make_room()
                    self._counted_at = time.monotonic()
                if kernel is None:
                    # Another thread may have made it while this one waited for the lock.
                    kernel = self._kernels.setdefault(key, _new_kernel(key))
        kernel.last_used = next(self._calls)
        return kernel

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
        gc.collect()


_cache = KernelCache()


def lean_jit(function: Callable[P, T]) -> Callable[P, T]:
    """Jit `function` with the lean options, and keep its compilations in the `KernelCache`.

    As in Equinox's `filter_jit`, arrays are traced and every other argument is static.
    """
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        bound = signature.bind(*args, **kwargs)
        arrays, arguments = _split((bound.args, bound.kwargs))
        key = _Key(
            function=function,
            arguments=arguments,
            shapes=tuple(array.shape for array in arrays),
            outermost=runs_now(arrays),
        )
        results, skeleton = _cache.get(key).run(arrays)
        if key.outermost:
            jax.block_until_ready(results)
        return skeleton.fill(results)

    return call
