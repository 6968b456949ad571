"""Fits on more paths than the workers can hold, and the bytes that a solver step moves."""

import resource
import time
from statistics import median
from unittest import mock

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster
from scipy import stats

from benchmarks._common import publish, timed
from condrisk import ELM, MeanRegressor, QuantileRegressor, RiskRegressor
from condrisk.learners.distributed._paths import Paths

WORKERS, WORKER_BYTES = 2, 450_000_000
FACTORS, UNITS, LEVEL = 15, 32, 0.975
PATH_BYTES = 8 * (FACTORS + 1)
PARTITION_ROWS = 100_000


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


def sent(client):
    """The bytes of results that the workers have sent so far, to each other or to the caller."""
    return sum(client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values())


def busy(client):
    return sum(client.run(lambda: time.process_time()).values())


def measured(client, model, X, y):
    """A row of the table of fits, and the bytes sent in each pass, by the name of its kernel."""
    passes, total = [], Paths.total

    def counted(self, kernel, *add):
        before, result = sent(client), total(self, kernel, *add)
        inner = getattr(kernel.args[0], "func", kernel.func)
        passes.append((inner.__name__, sent(client) - before))
        return result

    before, idle = sent(client), busy(client)
    with mock.patch.object(Paths, "total", counted):
        seconds = timed(lambda: model.fit(X, y))[1]
    cpu = busy(client) - idle
    peaks = client.run(lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
    n, points = len(X), simulate(10_000, (10**6,))[:, :-1]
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


def traffic(n, passes):
    row = {"Paths": f"{n:,}", "Data, MB": f"{n * PATH_BYTES / 1e6:.0f}"}
    for title, name in (("Gram", "_sums"), ("Newton", "smoothed"), ("Line search", "along")):
        sizes = [size for kernel, size in passes if kernel == name]
        row[f"{title} pass, kB"] = f"{median(sizes) / 1e3:.1f}"
    return row | {"Largest pass, kB": f"{max(size for _, size in passes) / 1e3:,.0f}"}


def main():
    basis, fits, steps = ELM(UNITS), [], []
    with (
        LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            memory_limit=WORKER_BYTES,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster) as client,
    ):
        for rows in (PARTITION_ROWS // 25, PARTITION_ROWS):
            model = QuantileRegressor(LEVEL, basis, random_state=0)
            row, passes = measured(client, model, *paths(16, rows))
            steps.append(traffic(16 * rows, passes))
        fits.append(row)
        parts = -(-3 * WORKERS * WORKER_BYTES // (PATH_BYTES * PARTITION_ROWS))
        for model, count in ((RiskRegressor(LEVEL), 16), (MeanRegressor(), parts)):
            model.set_params(learner=basis, random_state=0)
            fits.append(measured(client, model, *paths(count, PARTITION_ROWS))[0])
    publish("distributed_fit", fits)
    publish("distributed_traffic", steps)


if __name__ == "__main__":
    main()
