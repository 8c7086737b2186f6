"""Running many Python drivers at once, with the calls of their kernels gathered into batches.

Each driver has a thread, and is written as if it were alone. When it calls a kernel, it waits. Once
all of them wait, the kernel that most of them want runs for those, under `vmap` and sharded over
the devices. So a driver that has gone its own way rejoins the rest when they next come to its
kernel, and the launches are about those of the slowest driver.
"""

import collections
import contextlib
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future
from typing import NamedTuple, cast

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from ._compile import Call, batched
from ._devices import MEMBERS, place
from ._kernel import Split

# A batch does not wait longer than this for a driver, which may itself be waiting for a lock.
_PATIENCE_SECONDS = 1.0


class _Request(NamedTuple):
    call: Call
    answer: Future[Split]


class Lockstep:
    """The `Runner` that the drivers share. One other thread must call `serve` until they end."""

    whole = True

    def __init__(self, mesh: Mesh, size: int, run: Callable[[Call], Split] = Call.run):
        """A batch always has `size` members, so that each kernel is compiled once."""
        self._mesh = mesh
        self._size = size
        self._run = run
        self._changed = threading.Condition()
        self._drivers = 0
        self._waiting: dict[Hashable, list[_Request]] = collections.defaultdict(list)

    def expect(self, drivers: int) -> None:
        """Count drivers that are about to start. Each must then run within `driving`."""
        with self._changed:
            self._drivers += drivers

    @contextlib.contextmanager
    def driving(self) -> Iterator[None]:
        try:
            yield
        finally:
            with self._changed:
                self._drivers -= 1
                self._changed.notify()

    def __call__(self, call: Call) -> Split:
        if not call.arrays:
            return self._run(call)
        request = _Request(call=call, answer=Future())
        with self._changed:
            self._waiting[call.key, *(array.dtype for array in call.arrays)].append(request)
            self._changed.notify()
        return request.answer.result()

    def _all_wait(self) -> bool:
        return sum(map(len, self._waiting.values())) >= self._drivers

    @property
    def is_driven(self) -> bool:
        return self._drivers > 0

    def serve(self) -> None:
        """Run one batch, if a driver asks for any soon."""
        with self._changed:
            self._changed.wait_for(self._all_wait, _PATIENCE_SECONDS)
            if not self._waiting:
                return
            most_wanted = max(self._waiting, key=lambda kernel: len(self._waiting[kernel]))
            requests = list(self._waiting[most_wanted])
        # Until they are answered the requests stay listed, so Ctrl-C here loses none of them.
        try:
            answers = self._answers([request.call for request in requests])
        except Exception as error:
            answers = [error] * len(requests)
        with self._changed:
            del self._waiting[most_wanted][: len(requests)]
            if not self._waiting[most_wanted]:
                del self._waiting[most_wanted]
            for request, answer in zip(requests, answers, strict=True):
                if isinstance(answer, Exception):
                    request.answer.set_exception(answer)
                else:
                    request.answer.set_result(answer)

    def _answers(self, calls: Sequence[Call]) -> list[Split]:
        # Copies of the last member fill the batch.
        members = [*calls, *[calls[-1]] * (self._size - len(calls))]
        by_argument = zip(*(member.arrays for member in members), strict=True)
        stacked = place([np.stack(arrays) for arrays in by_argument], self._mesh, MEMBERS)
        results, skeleton = self._run(batched(calls[0], cast(list[Array], stacked)))
        on_host = [np.asarray(result) for result in results]
        # Copies, since a view would keep the whole batch alive.
        by_member = [[np.array(rows[n]) for rows in on_host] for n in range(len(calls))]
        return [(cast(list[Array], arrays), skeleton) for arrays in by_member]
