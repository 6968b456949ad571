"""How many threads a kernel may use."""

import os
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


def thread_limit() -> int:
    """The least of the host's limits, as they stand now.

    These are the processors that it may use, OMP_NUM_THREADS, and the sizes of its BLAS and OpenMP
    pools, which is what `threadpoolctl.threadpool_limits` and OPENBLAS_NUM_THREADS set.
    """
    pools = (pool.num_threads for pool in _pools())
    return max(1, min([_ceiling(), *filter(None, pools)]))


@cache
def _pools() -> list[Any]:
    return ThreadpoolController().lib_controllers


@cache
def _ceiling() -> int:
    from joblib import cpu_count  # it knows of affinity and of containers' quotas

    stated = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(cpu_count(), int(stated) if stated.isdigit() and int(stated) else cpu_count())
