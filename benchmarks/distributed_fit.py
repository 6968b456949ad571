"""Fits on more paths than the workers can hold, and the bytes that a solver step moves."""

import argparse
import resource
import time
from functools import partial
from inspect import isroutine
from statistics import median
from unittest import mock

import dask
import dask.array as da
import numpy as np
from scipy import stats
from sklearn.base import clone

from benchmarks._common import publish, timed
from condrisk import ELM, MeanRegressor, QuantileRegressor, RiskRegressor
from condrisk.cli._workers import Cluster
from condrisk.learners.data._dask import OnDask

WORKERS, WORKER_BYTES = 2, 520_000_000
FACTORS, UNITS, LEVEL = 15, 32, 0.975
PATH_BYTES = 8 * (FACTORS + 1)
PARTITION_ROWS = 100_000
KERNELS = {
    "Gram": "_block_sums",
    "Newton": "derivatives",
    "Line search": "_along",
    "Staged": "both",
}


def location(X):
    return X[:, 0] + X[:, 1:5].sum(axis=1) / 2


def scale(X):
    return np.exp(0.5 * X[:, 0])


def simulate(rows, block_id=None):
    """One partition: the factors, then the loss."""
    rng = np.random.default_rng(block_id[0])
    table = rng.uniform(-1, 1, (FACTORS + 1, rows)).T
    table[:, -1] = location(table) + scale(table) * rng.standard_normal(rows)
    return table


def paths(parts, rows):
    chunks = ((rows,) * parts, (FACTORS + 1,))
    table = da.map_blocks(simulate, rows, chunks=chunks, meta=np.empty((0, 0)))
    return table[:, :-1], table[:, -1]


def fresh_points():
    return simulate(10_000, (10**6,))[:, :-1]


def sent(client):
    """The bytes of results that the workers have sent so far, to each other or to the caller."""
    return sum(client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values())


def busy(client):
    return sum(client.run(lambda: time.process_time()).values())


def name_of(kernel):
    """That of the innermost function in a nest of partials."""
    while isinstance(kernel, partial):
        first = next(iter(kernel.args), None)
        kernel = first if isinstance(first, partial) or isroutine(first) else kernel.func
    return kernel.__name__


def measured(client, model, parts, rows):
    """A row of the table of fits, and the bytes sent in each pass, by the name of its kernel."""
    (X, y), passes, total = paths(parts, rows), [], OnDask.total

    def counted(self, kernel, *add):
        before, result = sent(client), total(self, kernel, *add)
        passes.append((name_of(kernel), sent(client) - before))
        return result

    before, idle = sent(client), busy(client)
    with mock.patch.object(OnDask, "total", counted):
        seconds = timed(lambda: model.fit(X, y))[1]
    cpu = busy(client) - idle
    peaks = client.run(lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
    n, points = len(X), fresh_points()
    factor = 0.0 if isinstance(model, MeanRegressor) else stats.norm.ppf(LEVEL)
    error = model.predict(points) - location(points) - factor * scale(points)
    row = {
        "Fit": type(model).__name__,
        "Paths": f"{n:,}",
        "Data / memory limit": f"{n * PATH_BYTES / (WORKERS * WORKER_BYTES):.2f}",
        "Peak of a worker, MB": f"{max(peaks.values()) / 1e6:.0f}",
        "Sent, MB": f"{(sent(client) - before) / 1e6:.0f}",
        "Passes": len(passes),
        "Seconds": f"{seconds:.1f}",
        "Workers' CPU seconds": f"{cpu:.1f}",
        "RMS error": f"{np.sqrt(np.mean(error**2)):.4f}",
        "Core-hours for 10^9 paths": f"{cpu * 1e9 / n / 3600:.2f}",
    }
    return row, passes


def beside_one_machine(model, X, y):
    """The fit on the same paths in this process, and how far the cluster's is from it."""
    local, seconds = timed(lambda: clone(model).fit(X, y))
    read = "risk_frame" if isinstance(model, RiskRegressor) else "predict"
    found, expected = (np.asarray(getattr(fit, read)(fresh_points())) for fit in (model, local))
    return {
        "Seconds in memory, one core": f"{seconds:.1f}",
        "Largest difference": f"{np.abs(found - expected).max() / y.std():.0e}",
    }


def traffic(client, rows):
    """The median pass of each kind, over a quantile fit and a staged one."""
    passes = [each for model in models()[1:] for each in measured(client, model, 16, rows)[1]]
    row = {"Paths": f"{16 * rows:,}", "Data, MB": f"{16 * rows * PATH_BYTES / 1e6:.0f}"}
    for title, name in KERNELS.items():
        sizes = [size for kernel, size in passes if kernel == name]
        row[f"{title} pass, kB"] = f"{median(sizes) / 1e3:.1f}"
    return row


def models():
    settings = {"learner": ELM(UNITS), "random_state": 0}
    return [
        MeanRegressor(**settings),
        QuantileRegressor(LEVEL, **settings),
        RiskRegressor(LEVEL, **settings),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=float, default=1.1, help="in the workers' memory limits")
    size = parser.parse_args().size
    parts = int(np.ceil(size * WORKERS * WORKER_BYTES / (PATH_BYTES * PARTITION_ROWS)))
    with (
        # A worker keeps freed memory, so a pause would never end. Past its limit it is killed.
        dask.config.set({"distributed.worker.memory.pause": False}),
        Cluster(WORKERS, worker_bytes=WORKER_BYTES).client() as client,
        client.as_current(),
        dask.config.set(scheduler="distributed"),
    ):
        workers = set(client.nthreads())
        steps = [traffic(client, rows) for rows in (PARTITION_ROWS // 10, PARTITION_ROWS)]
        fits = [(model, measured(client, model, parts, PARTITION_ROWS)[0]) for model in models()]
        assert set(client.nthreads()) == workers, "a worker was restarted"
    X, y = dask.compute(*paths(parts, PARTITION_ROWS), scheduler="synchronous")
    publish("distributed_fit", [row | beside_one_machine(model, X, y) for model, row in fits])
    publish("distributed_traffic", steps)


if __name__ == "__main__":
    main()
