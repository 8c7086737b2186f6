"""Growing many branches at once in one process. Each has a thread while it grows."""

import collections
import contextlib
import functools
import threading
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import NamedTuple

import jax

from .._compile import Call, Fused, Runner, runner
from .._devices import Device, mesh_of
from .._lockstep import Lockstep
from .._threads import as_on_this_thread, cores_are_busy, one_blas_thread, thread_count
from ..curves.curve import FAILURES
from ..curves.point import BranchData, End, Point
from ..solutions.results import Measure
from .doubts import doubts_about
from .list_checkpoint import ListCheckpoint
from .plan import Plan
from .walker import Walker

# The first thread looks at the checkpoint and the progress this often.
_TICK_SECONDS = 0.2
# This many branches repay the compilation of fused kernels.
_MANY = 8


class Outcome(NamedTuple):
    branch: BranchData
    # The text of each warning.
    doubts: list[str]


class Growth:
    """The branches of one call, as they grow.

    Attributes:
        outcomes: Each branch that has ended, by its place in the list.
        points: How many points all the branches have gained.
        interrupted: Whether the run is to end at each branch's next point.
    """

    def __init__(self, plans: Sequence[Plan], file: ListCheckpoint, callback: Measure | None):
        self.outcomes: dict[int, Outcome] = {}
        self.points = 0
        self.interrupted = False
        self._plans = plans
        self._file = file
        self._callback = callback
        self._reporting = threading.Lock()

    def _stops_at(self, walker: Walker, point: Point) -> bool:
        """Count a new point, and ask the user's callback whether its branch is to stop there."""
        with self._reporting:
            self.points += 1
            if self._callback is None:
                return False
            # The user's own calls are no part of any batch.
            token = runner.set(None)
            try:
                return bool(self._callback(walker.curve.result(point)))
            finally:
                runner.reset(token)

    def _grow(self, number: int) -> Outcome:
        plan = self._plans[number]
        latest = self._file.latest
        try:
            walker = plan.walker(latest.get(number))
        except FAILURES as error:
            return Outcome(plan.unstarted(End("failure", str(error))), doubts=[str(error)])
        latest[number] = walker.branch()
        for _ in walker.catch_up():
            latest[number] = walker.branch()
            if self.interrupted:
                return Outcome(walker.branch(), doubts=[])
        for point in walker.walk():
            latest[number] = walker.branch()
            if self._stops_at(walker, point):
                walker.stop()
                break
            if self.interrupted:
                break
        latest[number] = walker.branch()
        return Outcome(walker.branch(), doubts_about(walker))

    def _work(self, queue: collections.deque[int], kernels: Runner | None, busy: bool) -> None:
        """Grow one branch after another, until none is left."""
        cores_are_busy.set(busy)
        runner.set(kernels)
        with contextlib.ExitStack() as stack:
            if isinstance(kernels, Lockstep):
                stack.enter_context(kernels.driving())
            try:
                while not self.interrupted:
                    with self._reporting:
                        if not queue:
                            return
                        number = queue.popleft()
                    self.outcomes[number] = self._grow(number)
            except KeyboardInterrupt:
                self.interrupted = True
            except BaseException:
                # This is a bug or the callback's own error, so the other branches stop too.
                self.interrupted = True
                raise

    def run(
        self,
        numbers: Sequence[int],
        devices: Sequence[Device],
        per_device: int,
        report: Callable[[], None],
    ) -> None:
        """Grow some of the branches on this process's devices. Ctrl-C sets `interrupted`."""
        size = per_device * len(devices)
        lockstep = None
        threads = min(thread_count() if size == 1 else size, len(numbers))
        if not threads:
            return
        kernels = runner.get()
        run = Call.run if kernels is None else kernels
        if size > 1:
            kernels = lockstep = Lockstep(mesh_of(devices), size, run)
            lockstep.expect(threads)
        elif len(numbers) >= _MANY:
            # Fewer calls also leave Python's lock free for the other threads.
            kernels = Fused(run)
        busy = threads >= thread_count()
        work = functools.partial(self._work, collections.deque(numbers), kernels, busy)
        on_device = contextlib.nullcontext()
        if devices[0] != jax.local_devices()[0]:
            on_device = jax.default_device(devices[0])
        with on_device, one_blas_thread(), futures.ThreadPoolExecutor(threads) as pool:
            workers = [pool.submit(as_on_this_thread(work)) for _ in range(threads)]
            self._attend(workers, lockstep, report)
        for worker in workers:
            worker.result()

    def _attend(
        self, workers: list[futures.Future], lockstep: Lockstep | None, report: Callable[[], None]
    ) -> None:
        """Serve the workers until they have all ended, whatever happens on this thread."""
        failure = None
        while not all(worker.done() for worker in workers):
            try:
                if lockstep is None or not lockstep.is_driven:
                    futures.wait(workers, _TICK_SECONDS)
                else:
                    lockstep.serve()
                if failure is None:
                    self._file.write()
                    report()
            except KeyboardInterrupt:
                self.interrupted = True
            except Exception as error:
                self.interrupted = True
                failure = error
        if failure is not None:
            raise failure
