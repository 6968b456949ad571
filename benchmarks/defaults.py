"""The default learner's time and error against version 0.1.0, and its gain from a second thread."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import gmean
from threadpoolctl import threadpool_limits

import condrisk as cr
from benchmarks._accuracy_cases import OWN, REFERENCE
from benchmarks._accuracy_report import OURS, Score, joined
from benchmarks._common import ROOT, command, have_ore, ore_run, publish, update
from benchmarks._race import race
from benchmarks._release import release, run_on
from benchmarks.accuracy import QUICK_ROWS, SEEDS, score
from benchmarks.pairings import defaults

THREADED = (("spread_book", 20_000), ("option_margin", 50_000), ("option_margin", 200_000))


def reference_scores(seeds: int, quick: bool) -> list[Score]:
    return [score(case, OURS, seeds, quick) for case in REFERENCE[: 1 if quick else None]]


def release_table(folder: Path, seeds: int, quick: bool) -> list[dict[str, str]]:
    runs = [run_on(at, reference_scores, seeds, quick) for at in (ROOT, folder)]
    ratios = {case.label: a.over(b) for case, a, b in zip(REFERENCE, *runs, strict=False)}
    error, time = gmean([(errors[0], time) for errors, time in ratios.values()])
    return [
        {"Case": label, "Speed-up": f"{1 / time:.1f}x", "Error ratio": joined(errors, ".2f")}
        for label, (errors, time) in (ratios | {"**Geometric mean**": ([error], time)}).items()
    ]


def thread_table(quick: bool) -> list[dict[str, str]]:
    table = []
    for name, n in THREADED:
        case, n = next(case for case in OWN if case.name == name), QUICK_ROWS if quick else n
        data = case.draw(n, case.d, 0)
        fit = partial(defaults, data.X, data.y, case.level, 0)
        label = f"{name}, {n:,} x {case.d}: {' / '.join(case.measures)}"
        table.append(_thread_row(label, fit, lambda predict, X=data.X_test: predict(X), quick))
    if not have_ore("options"):
        return table
    cube = cr.read_ore(ore_run("options")).take_paths(slice(50 if quick else None))
    label = f"Margin on options, {cube.n_dates} dates x {cube.n_paths:,} paths"
    row = _thread_row(label, lambda: cr.DynamicMargin().fit(cube), lambda m: m.predict(cube), quick)
    return [*table, row]


def _thread_row(
    label: str, fit: Callable[[], Any], predict: Callable[[Any], Any], quick: bool
) -> dict[str, str]:
    def on(threads: int) -> Any:
        with threadpool_limits(threads):
            return fit()

    (first, one), (second, two) = race(partial(on, 1), partial(on, 2), rounds=1 if quick else 3)
    first, second = np.array(predict(first)), np.array(predict(second))
    return {
        "Fit": label,
        "Speed-up": f"{one / two:.2f}x",
        "Largest difference": f"{np.abs(first - second).max() / first.std():.1g}",
    }


def main() -> None:
    parser = command(__doc__)
    parser.add_argument("--only", choices=("release", "threads"), help="one table")
    parser.add_argument("--seeds", type=int, default=SEEDS, help="against 0.1.0 (default 5)")
    options = parser.parse_args()
    if options.seeds < 1:
        parser.error(f"--seeds must be at least 1; got {options.seeds}")
    quick = options.quick
    if options.only in (None, "release") and (folder := release()):
        publish("defaults-release", release_table(folder, options.seeds, quick), quick)
    if options.only in (None, "threads"):
        update("defaults-threads", run_on(ROOT, thread_table, quick, threads=2), quick)


if __name__ == "__main__":
    main()
