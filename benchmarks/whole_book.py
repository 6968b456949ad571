"""The whole book against nested simulation, and the caller's memory and time as a book grows."""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from sys import argv

import numpy as np

import condrisk as cr
from benchmarks._book_reference import Pair, nested
from benchmarks._common import publish

PAIRS = {
    "Offsetting, 1%": Pair(-0.7, 0.01),
    "Unrelated, 0%": Pair(0.0, 0.0),
    "Unrelated, 3%": Pair(0.0, 0.03),
    "Alike, 8%": Pair(0.8, 0.08),
    "Offsetting, 3%, one counterparty": Pair(-0.7, 0.03, together=True),
}
LABELS = {"fva": "FVA", "kva": "KVA", "capital": "Capital"}


def accuracy(case, pair, n_paths, seeds, inner):
    truth = nested(pair, inner)
    runs = [
        cr.xva_book(*pair.book(n_paths, seed), whole_book=True, random_state=seed).whole.to_frame()
        for seed in range(seeds)
    ]
    for name, label in LABELS.items():
        values, errors, sums = np.array([run.loc[name] for run in runs]).T
        yield {
            "Sets and hazard": case,
            "Figure": label,
            "Sum of sets": f"{sums.mean():.4f}",
            "Whole book": f"{values.mean():.4f}",
            "Nested": f"{truth[name]:.4f}",
            "Difference": f"{values.mean() / truth[name] - 1:+.1%}",
            "Stated error": f"{errors.mean() / truth[name]:.1%}",
            "Spread over seeds": f"{values.std(ddof=1) / truth[name]:.1%}",
        }


def cube(number, n_paths, n_dates=10):
    times = np.arange(1, n_dates + 1) / 2
    x = np.random.default_rng(0).normal(0, 0.5**0.5, (n_dates, n_paths)).cumsum(axis=0)
    slope, level = np.random.default_rng([1, number]).normal(size=2)
    return cr.Cube(times, level + 2 * slope * x, {"x": x}, maturity=times[-1])


def cost(n_sets, n_paths, whole_book):
    """In a process of its own: the book, CPU seconds, and peak megabytes."""
    book = {f"set {number}": partial(cube, number, n_paths) for number in range(n_sets)}
    terms = cr.Terms(counterparty_hazard=0.02, funding_spread=0.01, hurdle_rate=0.1)
    start = time.process_time()
    outcome = cr.xva_book(book, terms, whole_book=whole_book)
    assert len(outcome.to_frame().dropna()) == n_sets
    seconds = time.process_time() - start
    return {
        "Sets": n_sets,
        "Whole book": "yes" if whole_book else "no",
        "CPU seconds": f"{seconds:.1f}",
        "Peak memory, MB": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f}",
        "Capital / sum of sets": ""
        if outcome.whole is None
        else f"{outcome.whole.capital / outcome.to_frame().capital.sum():.2f}",
    }


def main(smoke):
    if "--accuracy" not in argv:
        sizes, n_paths = ((2, 4), 500) if smoke else ((20, 200), 5000)
        with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
            rows = [pool.submit(cost, n, n_paths, w).result() for w in (False, True) for n in sizes]
        publish("no page" if smoke else "whole-book-cost", rows)
    if "--cost" not in argv:
        settings = (1000, 2, 64) if smoke else (10_000, 16, 4096)
        rows = [row for case, pair in PAIRS.items() for row in accuracy(case, pair, *settings)]
        publish("no page" if smoke else "whole-book-nested", rows)


if __name__ == "__main__":
    main("--smoke" in argv)
