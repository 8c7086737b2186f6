"""The decorators that make kernels, and the ways in which a call of one can be run.

A kernel is a compiled function. A `staged` function is plain Python that calls several kernels, so
a new model compiles only those that hold the model. A `Runner` can take over the calls, to gather
them into batches or to count them.
"""

import contextvars
import functools
from collections.abc import Callable
from typing import NamedTuple, ParamSpec, Protocol, TypeVar

import numpy as np
from jax.core import eval_context
from jaxtyping import Array

from ._kernel import Kernel, Key, Split, split
from ._kernel_cache import KernelCache
from ._schedule import default_platform, schedule
from ._threads import cores_are_busy, thread_count
from ._tracing import is_tracing, runs_now

P = ParamSpec("P")
T = TypeVar("T")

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
