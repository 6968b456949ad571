"""An executor or a Dask client, as one thing to submit to whose workers may come and go."""

import os
import sys
import time
from collections.abc import Callable, Collection
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")

_RECOUNT_SECONDS = 0.5


class Pool:
    """Takes tasks, and says how many it has room for."""

    def __init__(self, executor: Any) -> None:
        if not isinstance(executor, Executor):
            # A pure task is hashed, and shared with any other client that submits the same one.
            executor = executor.get_executor(pure=False)
        self._executor: Any = executor
        dask = sys.modules.get("distributed.cfexecutor")
        on_dask = dask is not None and isinstance(executor, dask.ClientExecutor)
        self._client = self._executor._client if on_dask else None
        self._threads = getattr(executor, "_max_workers", None) or os.cpu_count() or 1
        self._counted = float("-inf")

    def submit(self, task: Callable[[], T]) -> Future[T]:
        return self._executor.submit(task)

    def room(self) -> int:
        """How many tasks keep the workers of the moment busy, without queueing a whole job."""
        due = time.monotonic() - self._counted >= _RECOUNT_SECONDS
        if due and self._client is not None and self._client.status == "running":
            with suppress(OSError):  # The tasks themselves will tell of a lost scheduler.
                # Tasks must wait on a cluster with no workers, or an adaptive one starts none.
                self._threads = max(sum(self._client.nthreads().values()), 2)
            self._counted = time.monotonic()
        return 2 * self._threads

    def finished(self, futures: Collection[Future[T]]) -> list[Future[T]]:
        """Those that are done, once one is; or none, once it is time to ask for `room` again."""
        wait(futures, _RECOUNT_SECONDS, FIRST_COMPLETED)
        return [each for each in futures if each.done()]  # `wait` misses some cancelled ones.


class RenewedPool(Pool):
    """One death ends a `ProcessPoolExecutor` for good, so this goes on with a copy of it.

    Attributes
    ----------
    renewed : bool
        Whether that has happened.
    """

    def __init__(self, executor: Any) -> None:
        super().__init__(executor)
        self.renewed = False
        self._renewable = type(executor) is ProcessPoolExecutor

    def submit(self, task: Callable[[], T]) -> Future[T]:
        try:
            return super().submit(task)
        except BrokenProcessPool:
            if not (self._renewable and self._renew()):
                raise
        return super().submit(task)

    def close(self) -> None:
        """Shut down the copy. The caller's own executor is left to the caller."""
        if self.renewed:
            self._executor.shutdown(wait=False, cancel_futures=True)

    def _renew(self) -> bool:
        old = self._executor
        new = ProcessPoolExecutor(
            old._max_workers,
            old._mp_context,
            old._initializer,
            old._initargs,
            max_tasks_per_child=old._max_tasks_per_child,
        )
        # Processes that cannot even start would otherwise be tried again for every task.
        if new.submit(int).exception() is not None:
            new.shutdown()
            self._renewable = False
            return False
        self.close()
        self._executor, self.renewed = new, True
        return True


def lost_its_worker(error: BaseException) -> bool:
    """Whether a task failed because a process died, which may be another task's doing."""
    distributed = sys.modules.get("distributed")
    return isinstance(error, BrokenProcessPool) or (
        distributed is not None and isinstance(error, distributed.KilledWorker)
    )
