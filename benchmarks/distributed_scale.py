"""The caller's time as partitions multiply, and its memory as a book grows on a cluster."""

import contextlib
import io
import resource
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from sys import argv

import dask
import dask.array as da
import numpy as np

import condrisk as cr
from benchmarks._common import publish, timed_on_cpu
from condrisk.cli._workers import Cluster
from condrisk.learners.data._dask import OnDask

ROWS = 20
MOST_RUN = 10_000 if "--all" in argv else 4000
JOB = """
market.rates.EUR = {{ curve = 0.02, mean_reversion = 0.03, volatility = 0.008 }}
simulation = {{ paths = {paths}, horizon = 5, dates = 5 }}
terms = {{ counterparty_hazard = 0.02 }}
"""
SET = """
[netting_sets.set_{}]
trades = [{{ type = "swap", currency = "EUR", fixed_rate = {}, maturity = 5, kind = "payer" }}]
"""


class Handed(Exception):
    """The graph has reached the scheduler."""


def no_scheduler(graph, keys, **_):
    raise Handed


def until_handed(work):
    """CPU seconds from the call until the scheduler has the graph."""

    def run():
        with dask.config.set(scheduler=no_scheduler), contextlib.suppress(Handed):
            work()

    return f"{timed_on_cpu(run)[1]:.2f}"


def simulate(block_id=None):
    return np.random.default_rng(block_id[0]).normal(size=(ROWS, 3))


def count(rows):
    return rows.n


def scheduled(data, client):
    """CPU seconds of a whole pass in this process, which also holds the scheduler."""
    with client.as_current(), dask.config.set(scheduler="distributed"):
        rows, seconds = timed_on_cpu(data.total, count)
    assert rows == data.n
    return f"{seconds:.1f}"


def partitions(parts, client):
    table = da.map_blocks(simulate, chunks=((ROWS,) * parts, (3,)), meta=np.empty((0, 0)))
    X, y, few = table[:, :2], table[:, 2], simulate((0,))
    model = cr.MeanRegressor(cr.Linear()).fit(few[:, :2], few[:, 2])
    data, setting_up = timed_on_cpu(OnDask.of, X, y, None, "cpu")
    return {
        "Partitions": f"{parts:,}",
        "Setting up a fit": f"{setting_up:.2f}",
        "A pass": until_handed(lambda: data.total(count)),
        "A sample": until_handed(lambda: data.take(np.arange(0, data.n, ROWS))),
        "A prediction": until_handed(lambda: model.predict(X).compute()),
        "A pass, with the scheduler": scheduled(data, client) if parts <= MOST_RUN else "",
    }


def peak_of_command(n_sets, paths, address):
    """In a process of its own: the peak megabytes of `condrisk xva`, and those of its paths."""
    from condrisk.cli._app import main

    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        job, out = Path(folder, "book.toml"), Path(folder, "out")
        sets = (SET.format(j, 0.015 + 0.01 * j / n_sets) for j in range(n_sets))
        job.write_text(JOB.format(paths=paths) + "".join(sets))
        kept = Path(folder, "kept")
        flags = "--scheduler", address, "--checkpoint", kept, "--out", out, "--json"
        with contextlib.redirect_stderr(io.StringIO()), contextlib.suppress(SystemExit):
            main(["xva", *map(str, (job, *flags))])
        assert (out / "report.html").exists()
        assert len(list(kept.iterdir())) == n_sets
        size = sum(file.stat().st_size for file in kept.iterdir())
    return own_peak(), size / 2**20


def own_peak():
    """Linux's count for this program; `getrusage` starts from the peak of the parent."""
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1024


def memory(n_sets, paths, client):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        peak, size = pool.submit(peak_of_command, n_sets, paths, client.scheduler.address).result()
    return {
        "Sets": n_sets,
        "Checkpoints, MB": f"{size:.0f}",
        "Peak of the command, MB": f"{peak:.0f}",
        "Peak of a worker, MB": f"{max(client.run(own_peak).values()):.0f}",
    }


def main(smoke):
    tables = {
        "distributed-memory": (partial(memory, paths=500 if smoke else 4000), (20, 200)),
        "distributed-partitions": (partitions, (1000, 4000, 10_000)),
    }
    for name, (row, sizes) in tables.items():
        if {"--memory", "--partitions"} & set(argv) and f"--{name.split('-')[1]}" not in argv:
            continue
        with Cluster(2).client() as client:
            rows = [row(size // 10 if smoke else size, client=client) for size in sizes]
        publish("no page" if smoke else name, rows)


if __name__ == "__main__":
    main("--smoke" in argv)
