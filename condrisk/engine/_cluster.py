"""Tasks on an executor or a Dask client, with their warnings brought back to the caller."""

import os
import secrets
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, TypeVar

from condrisk import _version
from condrisk._gpus import mark_as_worker
from condrisk.engine._pool import Pool
from condrisk.errors import InputError

T = TypeVar("T")
RecordedWarning = tuple[type[Warning], str]

# Process numbers repeat between machines, and a fork inherits this token, so both are needed.
_TOKEN = secrets.token_hex(8)


def check_executor(executor: Any) -> Any:
    if executor is None or isinstance(executor, Executor):
        return executor
    distributed = sys.modules.get("distributed")
    if distributed and isinstance(executor, distributed.Client) and not executor.asynchronous:
        return executor
    raise InputError(
        "executor must be a concurrent.futures.Executor, a synchronous dask.distributed.Client "
        f"or None; got {type(executor).__name__}"
    )


def in_order(pool: Pool, tasks: Iterable[Callable[[], T]], rounds: int = 1) -> Iterator[T]:
    """Each task's result in turn, with `rounds` times the pool's room submitted and uncollected."""
    pending: deque[Future[T]] = deque()
    try:
        for task in tasks:
            pending.append(pool.submit(task))
            while len(pending) >= rounds * pool.room():
                if pool.finished([pending[0]]):
                    yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def on_workers(executor: Any, tasks: Iterable[Callable[[], T]]) -> Iterator[T]:
    """Each task's result in turn. Each distinct warning is raised again here, once."""
    sent = (partial(_run_on_worker, task, _process(), _version.__version__) for task in tasks)
    seen: set[RecordedWarning] = set()
    for result, notices in in_order(Pool(executor), sent, rounds=2):
        reissue(notice for notice in notices if notice not in seen)
        seen.update(notices)
        yield result


def reissue(notices: Iterable[RecordedWarning], prefix: str = "") -> None:
    """Raise again, in this process, warnings that a worker recorded."""
    for category, message in notices:
        warnings.warn(prefix + message, category, stacklevel=3)


def check_version(callers: str) -> None:
    """Refuse to work for a caller that has another release of condrisk."""
    if callers != _version.__version__:
        raise InputError(
            f"a worker has condrisk {_version.__version__} and the caller has {callers}; "
            "install the same version on both"
        )


def _process() -> tuple[str, int]:
    return _TOKEN, os.getpid()


def _run_on_worker(
    task: Callable[[], T], caller: tuple[str, int], version: str
) -> tuple[T, list[RecordedWarning]]:
    if caller == _process():  # A thread's warnings reach the caller unaided.
        return task(), []
    check_version(version)
    mark_as_worker()
    with RECORDER.recording() as notices:
        return task(), notices


class _WarningRecorder:
    """Records warnings by thread, where overlapping `catch_warnings` would undo one another."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._by_thread: dict[int, list[RecordedWarning]] = {}
        self._hook = ExitStack()

    @contextmanager
    def recording(self) -> Iterator[list[RecordedWarning]]:
        """A list that grows with this thread's distinct warnings, which are not shown."""
        thread = threading.get_ident()
        with self._lock:
            if not self._by_thread:
                self._hook.enter_context(warnings.catch_warnings(action="always"))
                warnings.showwarning = partial(self._route, warnings.showwarning)
            outer = self._by_thread.get(thread)
            notices = self._by_thread[thread] = []
        try:
            yield notices
        finally:
            with self._lock:
                del self._by_thread[thread]
                if outer is not None:
                    self._by_thread[thread] = outer
                if not self._by_thread:
                    self._hook.close()

    def _route(self, show: Any, message: Any, category: Any, *rest: Any, **named: Any) -> None:
        notices = self._by_thread.get(threading.get_ident())
        if notices is None:
            show(message, category, *rest, **named)
        elif (category, str(message)) not in notices:
            notices.append((category, str(message)))


RECORDER = _WarningRecorder()
