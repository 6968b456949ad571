"""The Dask cluster behind `--workers` and `--scheduler`."""

import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from condrisk.cli._printing import tell
from condrisk.errors import InputError

_LOOPBACK = "127.0.0.1"
# Dask has glibc hand back each freed array, so NumPy's temporaries spend their time in page faults.
_KEEP_FREED_MEMORY = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}


@contextmanager
def _deaf_to_interrupts() -> Iterator[None]:
    """Workers started here inherit this, and so leave Ctrl-C to us and print no tracebacks."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            earlier = signal.signal(signal.SIGINT, signal.SIG_IGN)
            stack.callback(signal.signal, signal.SIGINT, earlier)
        yield


@dataclass(frozen=True)
class Cluster:
    """Local workers to start, or a scheduler to connect to, or neither."""

    workers: int | None = None
    scheduler: str | None = None
    # No limit by default: an equal share would kill a netting set that the machine can hold.
    worker_bytes: int = 0

    def __post_init__(self) -> None:
        if self.workers is not None and self.scheduler is not None:
            raise InputError("give --workers or --scheduler, not both")
        if self.scheduler is not None and not self.scheduler.strip():
            raise InputError("--scheduler must be an address such as tcp://HOST:8786; got none")
        if self.workers or self.scheduler:
            self._dask()

    def check_device(self, device: str) -> None:
        """A scheduler's workers may have a GPU that this machine lacks."""
        from condrisk._backend import check_device

        check_device(device, here=self.scheduler is None)

    @contextmanager
    def client(self) -> Iterator[Any]:
        """A Dask client, or None if no cluster was asked for."""
        if not (self.workers or self.scheduler):
            yield None
            return
        dask, distributed = self._dask()
        with ExitStack() as stack:
            # A cube read from a file has to travel with its task, so this advice is of no use.
            stack.enter_context(
                dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"})
            )
            if self.scheduler:
                yield stack.enter_context(self._connected(distributed))
            else:
                with dask.config.set(_KEEP_FREED_MEMORY), _deaf_to_interrupts():
                    cluster = stack.enter_context(self._started(distributed))
                yield stack.enter_context(distributed.Client(cluster, set_as_default=False))

    def _started(self, distributed: Any) -> Any:
        return distributed.LocalCluster(
            n_workers=self.workers,
            threads_per_worker=1,
            processes=True,
            host=_LOOPBACK,
            dashboard_address=None,
            # With no dashboard the scheduler still serves health pages, by default on port 8787.
            scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
            memory_limit=self.worker_bytes,
            silence_logs=logging.CRITICAL,
        )

    def _connected(self, distributed: Any) -> Any:
        try:
            client = distributed.Client(self.scheduler, set_as_default=False)
        except Exception as error:  # Each transport fails in its own way.
            raise InputError(f"cannot reach --scheduler {self.scheduler}: {error}") from None
        if not client.nthreads():
            tell(f"note: the scheduler at {self.scheduler} has no workers yet; waiting for one")
        return client

    def _dask(self) -> tuple[Any, Any]:
        try:
            import dask
            import distributed
        except ImportError:
            flag = "--workers" if self.workers else "--scheduler"
            raise ImportError(f"{flag} needs condrisk[dask]: pip install '.[dask]'") from None
        return dask, distributed
