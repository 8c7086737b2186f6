"""Sharing independent pieces of work among the cores.

XLA gains little from a second core on arrays that fit a cache. But it releases Python's lock while
a kernel runs, as NumPy does, so threads that each call their own kernels do gain.
"""

import contextlib
import contextvars
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
T = TypeVar("T")

# Python's share of the work runs on one core at a time, so more threads than this gain nothing.
_MOST_THREADS = 8
# `in_waves` holds the results of this many items for each thread.
_WAVE = 4

# Set where the cores are taken already, so that inner work stays on its own thread.
cores_are_busy = contextvars.ContextVar("cores_are_busy", default=False)


@functools.cache
def thread_count() -> int:
    """How many threads share work: one for each core that this process may use."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    return min(cores, _MOST_THREADS)


@functools.cache
def _pool(job: str) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_count(), thread_name_prefix=f"nfjax-{job}")


def as_on_this_thread(function: Callable[[], T]) -> Callable[[], T]:
    """`function`, for another thread to call once, with the settings that this thread has."""
    context = contextvars.copy_context()
    x64 = jax.enable_x64.value
    device = jax.default_device.value

    def with_settings() -> T:
        with jax.enable_x64(x64), jax.default_device(device):
            return function()

    return functools.partial(context.run, with_settings)


def in_background(function: Callable[[], T]) -> Future[T]:
    """Start `function` on another thread, which `in_parallel` does not need."""
    return _pool("background").submit(as_on_this_thread(function))


def in_parallel(function: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
    """`function` of each item, in order. The results do not depend on the number of threads."""
    helpers = min(thread_count(), len(items)) - 1
    if helpers < 1 or cores_are_busy.get():
        return [function(item) for item in items]
    results: dict[int, T] = {}
    tickets = itertools.count()
    stopped = threading.Event()

    def work() -> None:
        token = cores_are_busy.set(True)
        try:
            while not stopped.is_set():
                place = next(tickets)
                if place >= len(items):
                    return
                results[place] = function(items[place])
        finally:
            # Either no item is left, or one has failed and the rest are of no use.
            stopped.set()
            cores_are_busy.reset(token)

    helping = [_pool("work").submit(as_on_this_thread(work)) for _ in range(helpers)]
    work()
    for helper in helping:
        # One that has not begun would find nothing to do.
        if not helper.cancel():
            helper.result()
    return [results[place] for place in range(len(items))]


def in_waves(function: Callable[[int], T], count: int) -> Iterator[T]:
    """`function(n)` for n below `count`, in order, with only a few results held at a time."""
    size = _WAVE * thread_count()
    for first in range(0, count, size):
        yield from in_parallel(function, range(first, min(first + size, count)))


_LIMITING_BLAS = threading.Lock()
_thread_pools = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread.

    The host's matrices are small. Threads gain little on them, and on a busy machine their waiting
    for each other costs up to a factor of a hundred. The limit is the whole process's, so only one
    thread at a time may set it: a second would take the first's limit for the one to restore.
    """
    with contextlib.ExitStack() as stack:
        if _LIMITING_BLAS.acquire(blocking=False):
            stack.callback(_LIMITING_BLAS.release)
            stack.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        yield
