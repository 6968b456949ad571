"""A book of netting sets on one Dask worker and on two, beside what two cores give a plain loop."""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from sys import argv

import condrisk as cr
from benchmarks._common import publish, timed
from condrisk.cli._workers import Cluster

JOB = """
[market.rates.EUR]
curve = 0.02
mean_reversion = 0.03
volatility = 0.008
[simulation]
paths = {paths}
horizon = 5
dates = {dates}
[terms]
counterparty_hazard = 0.02
funding_spread = 0.005
hurdle_rate = 0.1
"""
TRADE = """
[[netting_sets.set_{number}.trades]]
type = "swap"
currency = "EUR"
fixed_rate = {rate}
maturity = 6
kind = "payer"
notional = 1e6
"""


def book(n_sets, paths, dates):
    trades = (TRADE.format(number=i, rate=0.015 + 0.01 * i / n_sets) for i in range(n_sets))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "book.toml")
        path.write_text(JOB.format(paths=paths, dates=dates) + "".join(trades))
        return cr.read_job(path)


def spin(steps):
    return sum(step * step % 7 for step in range(steps))


def loop_seconds(processes, steps):
    with ProcessPoolExecutor(processes, get_context("spawn")) as pool:
        list(pool.map(spin, [steps] * processes))
        return timed(lambda: list(pool.map(spin, [steps] * 8)))[1]


def warm_up(job):
    cr.xva_book(job)


def on_dask(workers, job):
    with Cluster(workers).client() as client:
        client.run(warm_up, book(1, 500, 5))
        outcome, seconds = timed(partial(cr.xva_book, job, executor=client))
    assert not outcome.failures
    return outcome.to_frame().drop(columns="failure"), seconds


def row(work, one, two, difference=""):
    times = {"One worker, s": f"{one:.1f}", "Two workers, s": f"{two:.1f}"}
    return {"Work": work, **times, "Ratio": f"{one / two:.2f}", "Largest difference": difference}


def main(smoke):
    n_sets, paths, steps = (2, 1000, 10**5) if smoke else (20, 5000, 5 * 10**6)
    job = book(n_sets, paths, 20)
    (first, one), (second, two) = on_dask(1, job), on_dask(2, job)
    difference = f"{(first - second).abs().max().max():.1g}"
    rows = [
        row(f"{n_sets} netting sets, 20 dates, {paths:,} paths", one, two, difference),
        row("A plain Python loop", loop_seconds(1, steps), loop_seconds(2, steps)),
    ]
    publish("no page" if smoke else "distributed-book", rows)


if __name__ == "__main__":
    main("--smoke" in argv)
