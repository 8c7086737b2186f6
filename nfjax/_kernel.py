"""One compilation of a function: what identifies it, and the options that it is compiled with.

On a CPU, XLA's older emitters with LLVM's cheaper passes compile the large kernels in about 0.6 of
the time, and with less memory. The code is within a tenth as fast. The choice is made for each
kernel, so no setting changes.
"""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import NamedTuple

import jax
import numpy as np
from jax.core import Tracer
from jax.stages import Wrapped
from jaxtyping import Array, ArrayLike, PyTree

from ._schedule import Schedule
from ._threads import in_background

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
            if self.zeros is not None:
                return self.zeros
            traced = self.jitted.trace(*arrays)
            zeros = jax.tree.map(_zeros_like, traced.out_info)
            self.zeros = zeros
            if not self.is_compiled:
                self.compiling = in_background(traced.lower().compile)
            return zeros


def _zeros_like(array: jax.ShapeDtypeStruct) -> np.ndarray:
    """A view, which takes no memory."""
    return np.broadcast_to(np.zeros((), array.dtype), array.shape)
