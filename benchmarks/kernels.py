"""How near the kernels are to the processor's peak: python -m benchmarks.kernels [--only NAME]"""

import argparse
import ctypes
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import condrisk as cr
from benchmarks._common import publish
from condrisk.kernels import _build
from condrisk.kernels._library import available, using
from condrisk.learners.data._rows import Rows
from condrisk.learners.forms._net import Net
from condrisk.learners.forms._objectives import LogScale
from condrisk.learners.forms._passes import passes_of
from condrisk.learners.forms._regression import Regression
from condrisk.learners.forms._terms import Gamma, Hinges

ROUNDS = 5
PEAK_ROUNDS = 2_000_000


@dataclass(frozen=True)
class Work:
    """`operations` counts the matrix products that the result needs, and no activation."""

    name: str
    bits: int
    operations: float
    run: Callable[[], Any]


def layers() -> Iterator[Work]:
    rng = np.random.default_rng(0)
    for basis, n, d in (
        (cr.ELM(200), 100_000, 10),
        (cr.ELM(600), 20_000, 40),
        (cr.RBF(200), 100_000, 10),
    ):
        X, Y = rng.standard_normal((n, d)), rng.standard_normal((n, 1))
        rows = Rows.of(X)
        layer, name = basis._layer(rows, rng), f"{type(basis).__name__}({basis.units}), {d} inputs"
        projections, p = 2 * n * d * layer.units, 1 + layer.width
        for dtype in (np.float32, np.float64):
            kernel = layer.compiled(X, dtype, rows.scaler)
            operations, bits = projections + n * (p + 1) * (p + 2), np.finfo(dtype).bits
            yield Work(
                f"{name}: features and Gram sum", bits, operations, partial(kernel.gram, X, Y)
            )
        predict = partial(kernel.readout, X, rng.standard_normal((p, 1)))
        yield Work(f"{name}: prediction", 64, projections + 2 * n * p, predict)


def forms() -> Iterator[Work]:
    """`forward` and `back` are the multiplications in a row's matrix products, each way."""
    rng, n = np.random.default_rng(0), 48_000
    Z = {d: rng.standard_normal((n, d), dtype=np.float32) for d in (7, 10, 40)}
    hinges = Hinges.at_quantiles(np.sort(Z[10].T), np.arange(10), 32)
    gamma = Gamma.of(Z[40].astype(float), np.arange(40))
    for name, d, term, forward, back in (
        ("7-32-8 network", 7, Net(np.arange(7), (32, 8)), 528, 528 + 264),
        ("320 hinges", 10, hinges, 320, 320),
        ("Delta-gamma, 40 inputs", 40, gamma, 860, 860),
    ):
        problem = Regression(Z[d], Z[d][:, 0].copy(), np.ones(n, np.float32), None, LogScale())
        passes, theta = passes_of(term, problem), 0.1 * rng.standard_normal(term.size)
        operations = 2 * n * (forward + back)
        yield Work(f"{name}: loss and gradient", 32, operations, partial(passes.totals, theta))
        if term is not gamma:
            sketch = partial(passes_of(term, problem[:4096]).curvature, theta)
            yield Work(f"{name}: curvature", 32, 4096 * term.size * (term.size + 1), sketch)


GROUPS = {"forms": forms, "layers": layers}


@cache
def peak_loop(instruction_set: str, bits: int, folder: Path) -> Callable[[], float]:
    """A bare loop of multiplications and additions, which returns how many it did."""
    compiler = _build.system_compiler() or _build.zig_compiler()
    if compiler is None:
        sys.exit("measuring the peak needs a C compiler, or: pip install ziglang")
    source, path = Path(__file__).with_name("_peak.c"), folder / f"{instruction_set}{bits}.bin"
    flags = ("-O2", "-ffp-contract=fast", "-fPIC", "-shared", f"-DBITS={bits}")
    aim = _build.instruction_flags(compiler, instruction_set)
    subprocess.run([*compiler, *flags, *aim, "-I", _build.SOURCES, source, "-o", path], check=True)
    loop = ctypes.CDLL(str(path)).peak
    loop.argtypes, loop.restype = (
        (ctypes.c_int64, ctypes.c_double, ctypes.c_void_p),
        ctypes.c_double,
    )
    return partial(loop, PEAK_ROUNDS, 0.5, ctypes.create_string_buffer(4096))


def against_peak(work: Work, loop: Callable[[], float]) -> tuple[float, float]:
    """The best operations a second of each. They take turns, so a drift hits them alike."""
    ours = peak = 0.0
    for _ in range(ROUNDS):
        start = time.thread_time()
        work.run()
        middle = time.thread_time()
        peak = max(peak, loop() / (time.thread_time() - middle))
        ours = max(ours, work.operations / (middle - start))
    return ours, peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=GROUPS, help="print one group; the page is not changed")
    only = parser.parse_args().only
    table: dict[tuple[str, int], dict[str, str]] = {}
    with threadpool_limits(1), tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for name in reversed(available()):
            with using(name):
                for work in (w for key in ([only] if only else GROUPS) for w in GROUPS[key]()):
                    ours, peak = against_peak(work, peak_loop(name, work.bits, Path(folder)))
                    first = {"Work": work.name, "Precision": f"float{work.bits}"}
                    row = table.setdefault((work.name, work.bits), first)
                    row[name] = f"{ours / peak:.0%} ({ours / 1e9:.0f} of {peak / 1e9:.0f})"
    publish(f"kernels-{only}" if only else "kernels", list(table.values()))


if __name__ == "__main__":
    main()
