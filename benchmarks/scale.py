"""Time and memory from 100,000 to 10 million rows: python -m benchmarks.scale [--device cuda]"""

import argparse
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np

import condrisk as cr
from benchmarks._common import publish, timed
from condrisk._backend import spans

MB = 1e6
COLUMNS = 10
QUANTILE_MEMORY = 1 << 28


def sample(n):
    """X, y, and the mean of y given X; the noise is standard normal."""
    rng = np.random.default_rng(0)
    X, mean = rng.standard_normal((n, COLUMNS)), np.empty(n)
    for span in spans(n, 100_000):
        mean[span] = np.maximum(X[span], 0).sum(axis=1)
    return X, mean + rng.standard_normal(n), mean


def measured(name, model, X, y, truth):
    """One fit. tracemalloc sees every NumPy array, and no mapped file or GPU memory."""
    tracemalloc.start()
    seconds = timed(lambda: model.fit(X, y))[1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    error = np.sqrt(np.mean((model.predict(X[:20_000]) - truth[:20_000]) ** 2)) / truth.std()
    return {
        "Fit": name,
        "Rows": f"{len(X):,}",
        "Seconds": f"{seconds:.1f}",
        "Microseconds a row": f"{1e6 * seconds / len(X):.1f}",
        "Peak MB beyond the input": f"{peak / MB:.0f}",
        "NRMSE": f"{error:.3f}",
    }


def rows(device):
    X, y, mean = sample(10_000_000)
    sizes, settings = (100_000, 1_000_000, len(X)), {"device": device, "random_state": 0}
    model = cr.MeanRegressor(cr.ELM(500), **settings)
    for n in sizes:
        yield measured("Mean, ELM(500)", model, X[:n], y[:n], mean)
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "X.npy", X)
        name = "Mean, ELM(500), memory-mapped"
        yield measured(name, model, np.load(path, mmap_mode="r"), y, mean)
    model = cr.QuantileRegressor(0.975, cr.ELM(32), memory=QUANTILE_MEMORY, **settings)
    for n in sizes:
        yield measured("97.5% quantile, ELM(32)", model, X[:n], y[:n], mean + 1.959964)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cpu")
    publish("scale", list(rows(parser.parse_args().device)))


if __name__ == "__main__":
    main()
