"""The default learner's time and error: against the release, CatBoost, and on two threads."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import gmean
from threadpoolctl import threadpool_limits

import condrisk as cr
from benchmarks._accuracy_cases import DESK, OWN, REFERENCE, Case, cases, desk_cases
from benchmarks._accuracy_report import OURS, Score, joined
from benchmarks._common import ROOT, publish, shared
from benchmarks._race import race
from benchmarks._release import release, run_on
from benchmarks.accuracy import QUICK_ROWS, adapter, measure
from benchmarks.pairings import defaults

CASES = {str(case): case for case in (*REFERENCE, *DESK, *OWN)}
THREADED = (("spread_book", 20_000), ("option_margin", 50_000), ("option_margin", 200_000))
MARGIN_CUBE = "data/ore/options"


def score(name: str, method: str, seeds: int, quick: bool) -> Score:
    """The medians over seeds, after a small fit that loads whatever is loaded on first use."""
    measure(CASES[name], method, 0, quick=True)
    fits = [measure(CASES[name], method, seed, quick) for seed in range(seeds)]
    errors, seconds = (np.median([f[key] for f in fits], axis=0) for key in ("errors", "seconds"))
    return Score(tuple(errors), float(seconds), seeds)


def comparison(
    groups: dict[str, tuple[Case, ...]], rival: str, folder: Path, seeds: int, quick: bool
) -> list[dict[str, str]]:
    """Ours over the rival's, which is the defaults in `folder` or else a peer; a mean per group."""
    table = []
    for group, members in groups.items():
        times, errors = [], []
        for case in members[:2] if quick else members:
            ours = run_on(ROOT, score, str(case), OURS, seeds, quick)
            method = rival if folder == ROOT else OURS
            theirs = run_on(folder, score, str(case), method, seeds, quick)
            times.append(ours.seconds / theirs.seconds)
            errors.append(np.divide(ours.errors, theirs.errors))
            row = {"Case": f"{case}: {' / '.join(case.measures)}", "Seeds": str(seeds)}
            row |= ours.cells() | {f"{rival} {key}": cell for key, cell in theirs.cells().items()}
            table.append(row | _ratios(times[-1], errors[-1], folder))
            print(*table[-1].values(), sep=" | ", flush=True)
        overall = _ratios(gmean(times), [gmean([each[0] for each in errors])], folder)
        table.append({"Case": f"**Geometric mean, {group}**"} | overall)
    return table


def _ratios(time: float, errors: Any, folder: Path) -> dict[str, str]:
    speed = {"Time ratio": f"{time:.2f}"} if folder == ROOT else {"Speed-up": f"{1 / time:.1f}x"}
    return speed | {"Error ratio": joined(errors, ".2f")}


def thread_table(quick: bool) -> list[dict[str, str]]:
    table = []
    for name, n in THREADED:
        case, n = next(case for case in OWN if case.name == name), QUICK_ROWS if quick else n
        data = case.draw(n, case.d, 0)
        fit = partial(defaults, data.X, data.y, case.level, 0)
        label = f"{name}, {n:,} x {case.d}: {' / '.join(case.measures)}"
        table.append(_thread_row(label, fit, lambda predict, X=data.X_test: predict(X), quick))
    cube = cr.read_ore(shared(MARGIN_CUBE)).take_paths(slice(50 if quick else None))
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
        "One thread, s": f"{one:.2f}",
        "Two threads, s": f"{two:.2f}",
        "Speed-up": f"{one / two:.2f}x",
        "Largest difference": f"{np.abs(first - second).max() / first.std():.1g}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("release", "catboost", "threads"), help="one table")
    parser.add_argument("--seeds", type=int, default=5, help="against the release (default 5)")
    parser.add_argument("--quick", action="store_true", help="tiny sizes; leaves docs/ alone")
    options = parser.parse_args()
    if options.seeds < 1:
        parser.error(f"--seeds must be at least 1; got {options.seeds}")
    cases(), desk_cases(), shared(MARGIN_CUBE)  # Each stops the run here if it is absent.
    quick, prefix = options.quick, "unpublished" if options.quick else "defaults"
    if options.only in (None, "release") and (folder := release()):
        seeds, groups = 1 if quick else options.seeds, {"reference cases": REFERENCE}
        publish(f"{prefix}-release", comparison(groups, "Release", folder, seeds, quick))
    if options.only in (None, "catboost"):
        if adapter("CatBoost") is None:
            print("skipped: CatBoost, which comes with the `bench` extra")
        else:
            groups = {"desk cases": DESK, "other problems": OWN}
            publish(f"{prefix}-catboost", comparison(groups, "CatBoost", ROOT, 1, quick))
    if options.only in (None, "threads"):
        publish(f"{prefix}-threads", run_on(ROOT, thread_table, quick, threads=2))


if __name__ == "__main__":
    main()
