"""Kernels that compile in less time and memory, and are dropped before they exhaust the process.

On a CPU, XLA's older emitters with LLVM's cheaper passes compile the large kernels in about 0.6 of
the time, and with less memory. The code is within a tenth as fast. The choice is made for each
kernel, so no setting changes.

Compiled code holds memory maps, about 2,700 for each model structure. Linux limits their number,
and XLA crashes at the limit. JAX can only forget all of a function's compilations at once, so each
compilation here is a function of its own, and those least recently used are dropped in good time.
"""

import contextlib
import contextvars
import dataclasses
import functools
import gc
import itertools
import math
import threading
import time
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import NamedTuple, ParamSpec, Protocol, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer, eval_context
from jax.stages import Wrapped
from jaxtyping import Array, ArrayLike, PyTree

from ._schedule import Schedule, default_platform, schedule
from ._threads import cores_are_busy, in_background, thread_count
from ._tracing import is_tracing, runs_now

Options = dict[str, bool | int | str]

_OLDER_EMITTERS: Options = {"xla_cpu_use_fusion_emitters": False}
_CHEAPER_PASSES: Options = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
# With these XLA compiles and runs a kernel on one core, and reuses buffers that are in the cache.
_ON_ONE_CORE: Options = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_copy_insertion_use_region_analysis": True,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}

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
def lean_options(one_core: bool = False) -> Options:
    """The compiler options for a kernel on a CPU: as many of the lean ones as this XLA accepts.

    Newer versions of XLA have dropped the older emitters, so each set is tried on a tiny function.
    """
    if one_core:
        candidates = [lean_options() | _ON_ONE_CORE, lean_options()]
    else:
        candidates = [_OLDER_EMITTERS | _CHEAPER_PASSES, _CHEAPER_PASSES]
    for options in candidates:
        with contextlib.suppress(jax.errors.JaxRuntimeError), jax.default_device("cpu"):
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
class Skeleton:
    """A pytree without its arrays. It is hashable, and static under `jit`."""

    structure: jax.tree_util.PyTreeDef  # pyright: ignore[reportInvalidTypeForm]
    # None stands where an array was.
    leaves: tuple[object, ...]

    def fill(self, arrays: Sequence[ArrayLike]) -> PyTree:
        """Rebuild the pytree, with `arrays` in the places of those that were taken out."""
        remaining = iter(arrays)
        leaves = [next(remaining) if leaf is None else leaf for leaf in self.leaves]
        return self.structure.unflatten(leaves)


# What a kernel returns: the arrays of its result, and the rest.
Split = tuple[list[Array], Skeleton]


@functools.cache
def _is_array_type(kind: type) -> bool:
    """This is asked of every leaf at every call, and `isinstance` is slow for JAX's arrays."""
    return issubclass(kind, np.ndarray | np.generic | jax.Array | Tracer)


def split(tree: PyTree) -> Split:
    """Take a pytree apart into its arrays and everything else."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = []
    for place, leaf in enumerate(leaves):
        if _is_array_type(type(leaf)):
            arrays.append(leaf)
            leaves[place] = None
    return arrays, Skeleton(structure=structure, leaves=tuple(leaves))


class Key(NamedTuple):
    """What tells one compilation from another."""

    function: Callable[..., object]
    arguments: Skeleton
    shapes: tuple[tuple[int, ...], ...]
    # A trace reads the schedule.
    schedule: Schedule
    # Only a call on a CPU that runs now, outside any trace, can have the lean options.
    lean: bool
    one_core: bool
    # How many of the first arrays the kernel may overwrite.
    donated: int
    # Whether each array has one more axis in front, which runs over the members of a batch.
    batched: bool = False

    def on_arrays(self, arrays: Sequence[Array]) -> Split:
        """The function, as one of the arrays in its arguments."""
        args, kwargs = self.arguments.fill(arrays)
        return split(self.function(*args, **kwargs))


@dataclasses.dataclass
class Kernel:
    """A jitted function of its own for one `Key`, whose code is freed when this is dropped."""

    jitted: Wrapped
    # The number of the call that last used it, counted over all kernels.
    last_used: int = 0
    is_compiled: bool = False
    # Held while it compiles, so that other threads wait for that and do not compile it too.
    first_call: threading.Lock = dataclasses.field(default_factory=threading.Lock)
    # What `rehearse` has begun, and what it gives.
    compiling: Future | None = None
    zeros: Split | None = None

    @classmethod
    def of(cls, key: Key) -> "Kernel":
        def run(*arrays: Array) -> Split:
            return (jax.vmap(key.on_arrays) if key.batched else key.on_arrays)(arrays)

        # JAX's logs and profiles name a compilation after its function.
        run.__name__ = run.__qualname__ = key.function.__name__
        options = lean_options(key.one_core) if key.lean else None
        donated = tuple(range(key.donated))
        return cls(jitted=jax.jit(run, compiler_options=options or None, donate_argnums=donated))

    def run(self, arrays: list[Array]) -> Split:
        if self.is_compiled:
            return self.jitted(*arrays)
        with self.first_call:
            if self.compiling is not None:
                self.compiling.result()
            results = self.jitted(*arrays)
            self.is_compiled = True
            return results

    def rehearse(self, arrays: list[Array]) -> Split:
        """Start to compile on another thread, and give zeros in place of the results."""
        with self.first_call:
            if self.zeros is None:
                traced = self.jitted.trace(*arrays)
                self.zeros = jax.tree.map(_zeros_like, traced.out_info)
                if not self.is_compiled:
                    self.compiling = in_background(traced.lower().compile)
            return self.zeros


def _zeros_like(array: jax.ShapeDtypeStruct) -> np.ndarray:
    """A view, which takes no memory."""
    return np.broadcast_to(np.zeros((), array.dtype), array.shape)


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
                    self._counted_at = time.monotonic()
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


_cache = KernelCache()


class Call(NamedTuple):
    """One call of a kernel, outside any trace."""

    key: Key
    kernel: Kernel
    arrays: list[Array]

    def run(self) -> Split:
        return self.kernel.run(self.arrays)


def batched(call: Call, stacked: list[Array]) -> Call:
    """The same call for a batch of members, whose arrays are stacked."""
    shapes = tuple(array.shape for array in stacked)
    key = call.key._replace(shapes=shapes, one_core=False, donated=0, batched=True)
    return Call(key=key, kernel=_cache.get(key, outermost=True), arrays=stacked)


class Runner(Protocol):
    """What takes over the calls of kernels, as a batch of branches does."""

    # Whether it takes a `staged` function as one kernel.
    @property
    def whole(self) -> bool: ...

    def __call__(self, call: Call) -> Split: ...


runner = contextvars.ContextVar[Runner | None]("runner", default=None)


class Fused(NamedTuple):
    """The `Runner` for work that repays compiling every `staged` function whole."""

    run: Callable[[Call], Split] = Call.run
    whole: bool = True

    def __call__(self, call: Call) -> Split:
        return self.run(call)


def _as_kernel(function: Callable[P, T], one_core: bool, in_place: bool = False) -> Callable[P, T]:
    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        arrays, arguments = split((args, kwargs))
        tracing = is_tracing()
        outermost = not tracing or runs_now(arrays)
        if tracing and outermost:
            # Under `grad` JAX would compile the kernel again, though its arguments are known.
            with eval_context():
                return call(*args, **kwargs)
        key = Key(
            function=function,
            arguments=arguments,
            shapes=tuple([array.shape for array in arrays]),
            schedule=schedule(),
            lean=outermost and default_platform() == "cpu",
            one_core=one_core,
            donated=len(split(args[0])[0]) if in_place and outermost else 0,
        )
        kernel = _cache.get(key, outermost)
        if outermost:
            taken_over = runner.get()
            run = Call.run if taken_over is None else taken_over
            results, skeleton = run(Call(key=key, kernel=kernel, arrays=arrays))
        else:
            results, skeleton = kernel.jitted(*arrays)
        return skeleton.fill(results)

    return call


def lean_jit(function: Callable[P, T]) -> Callable[P, T]:
    """Jit `function` with the lean options, and keep its compilations in the `KernelCache`.

    As in Equinox's `filter_jit`, arrays are traced and every other argument is static.
    """
    return _as_kernel(function, one_core=False)


def small_jit(function: Callable[P, T]) -> Callable[P, T]:
    """`lean_jit` for a kernel whose arrays fit a cache. It leaves the other cores to threads."""
    return _as_kernel(function, one_core=True)


def in_place_jit(function: Callable[P, T]) -> Callable[P, T]:
    """`small_jit` for a kernel that uses up its first argument, and returns it changed."""
    return _as_kernel(function, one_core=True, in_place=True)


class _Rehearsal:
    """The `Runner` that only starts the compilations."""

    whole = False

    def __call__(self, call: Call) -> Split:
        return call.kernel.rehearse(call.arrays)


def _rehearse(function: Callable[P, object], *args: P.args, **kwargs: P.kwargs) -> None:
    """Run `function` once on zeros, if it has not yet been run on arguments of this kind.

    So Python traces each of its kernels while XLA compiles the one before on another core.
    """
    arrays, arguments = split((args, kwargs))
    if not _cache.is_first((function, arguments, schedule(), *(array.shape for array in arrays))):
        return

    def on_zeros() -> None:
        runner.set(_Rehearsal())
        cores_are_busy.set(True)
        with np.errstate(all="ignore"):
            function(*args, **kwargs)

    contextvars.copy_context().run(on_zeros)


def runs_in_stages(arguments: object) -> bool:
    """Whether a `staged` function would run as plain Python on these arguments."""
    taken_over = runner.get()
    return (taken_over is None or not taken_over.whole) and runs_now(arguments)


def staged(function: Callable[P, T], rehearsed: bool = False) -> Callable[P, T]:
    """Mark a function that calls kernels, and does its own arithmetic with `namespace`.

    Outside a trace it runs as plain Python, so nothing is compiled but those kernels, and they
    serve other callers too. Under a trace it is one kernel with the others inside.
    """
    whole = small_jit(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if not runs_in_stages((args, kwargs)):
            return whole(*args, **kwargs)
        if is_tracing():
            with eval_context():
                return call(*args, **kwargs)
        if rehearsed and runner.get() is None and thread_count() > 1:
            _rehearse(function, *args, **kwargs)
        return function(*args, **kwargs)

    return call


def rehearsed(function: Callable[P, T]) -> Callable[P, T]:
    """`staged`, with the kernels compiled side by side before the first call.

    The function must end soon, and raise nothing, if every kernel gives it zeros.
    """
    return staged(function, rehearsed=True)
