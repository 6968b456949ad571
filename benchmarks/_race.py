"""Timing rivals side by side, and the rows of the speed table."""

import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from unittest.mock import patch

from benchmarks._common import timed


def race(*works, rounds=3):
    """Each work's result and best time. They take turns, so a drift in speed hits them alike."""
    laps = [[timed(work) for work in works] for _ in range(rounds)]
    return [min(runs, key=lambda run: run[1]) for runs in zip(*laps, strict=True)]


def on_threads(count, function, *arguments):
    """The result of `function` in a new process, where every library has `count` threads."""
    names = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
    limits = patch.dict(os.environ, dict.fromkeys(names, str(count)))
    with limits, ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def row(work, against, ours, theirs, accuracy):
    return {
        "Work": work,
        "Seconds": f"{ours:.3g}",
        "Against": against,
        "Its seconds": f"{theirs:.3g}",
        "Speed-up": f"{theirs / ours:.1f}x",
        "Accuracy": accuracy,
    }
