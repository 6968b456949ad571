"""Error and CPU time of the defaults, their peers and the paper's methods, for docs/accuracy.md."""

import argparse
import json
import sys
import time
import traceback
from functools import cache
from importlib import import_module
from importlib.util import find_spec

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from benchmarks import _accuracy_report as report
from benchmarks._accuracy_cases import OWN, QUADRATIC, REFERENCE, cases
from benchmarks._accuracy_report import BOOSTERS, OURS, RIVAL, Score
from benchmarks._common import ROOT, publish
from benchmarks.pairings import PAIRINGS, defaults, recipe

# A peer's adapter in benchmarks.peers, and the package that it needs.
PEERS = {
    RIVAL: ("lightgbm", "lightgbm"),
    "CatBoost": ("catboost", "catboost"),
    "XGBoost": ("xgboost", "xgboost"),
    "quantile-forest": ("quantile_forest", "quantile_forest"),
    "quantes": ("quantes", "quantes"),
    "Polynomial": ("polynomial", "sklearn"),
}
QUICK_ROWS, QUICK_FACTORS, QUICK_TEST_ROWS = 300, 5, 300


def plan(quick):
    """The seeds of each (case, method)."""
    seeds = {}
    for case in REFERENCE:
        for method in (OURS, *PEERS):
            if method != "quantes" or case.level is not None:
                seeds[case, method] = range(5 if method in (OURS, RIVAL) and not quick else 1)
    seeds |= {(QUADRATIC, method): range(1) for method in PAIRINGS}
    return seeds | {(case, method): range(1) for case in OWN for method in (OURS, *BOOSTERS)}


def group(method):
    return "peers" if method in PEERS else "pairings" if method in PAIRINGS else "ours"


@cache
def adapter(method):
    """The method's `fit`, or None if it is not installed."""
    if method not in PEERS:
        return PAIRINGS.get(method, defaults)
    module, package = PEERS[method]
    return import_module(f"benchmarks.peers.{module}").fit if find_spec(package) else None


def measure(case, method, seed, quick):
    shape = (QUICK_ROWS, min(case.d, QUICK_FACTORS)) if quick else (case.n, case.d)
    data, fit = case.draw(*shape, seed), adapter(method)
    test = slice(QUICK_TEST_ROWS if quick else None)
    with threadpool_limits(1):
        start = time.process_time()
        predict = fit(data.X, data.y, case.level, seed)
        seconds = time.process_time() - start
        predictions = predict(data.X_test[test])
    truths = (data.mean,) if case.level is None else (data.var, data.es)
    errors = [cases().nrmse(p, truth[test]) for p, truth in zip(predictions, truths, strict=False)]
    return {"key": [str(case), method, seed], "errors": errors, "seconds": seconds}


def read(path):
    """The latest record of each fit."""
    lines = path.read_text("utf-8").splitlines() if path.exists() else []
    return {tuple(record["key"]): record for record in map(json.loads, lines)}


def run(fits, path, quick):
    """Append each fit to the cache. Returns the keys of those that failed."""
    torch.set_num_threads(1)
    # torch loads much of itself on the first step, which no method should be charged for.
    recipe(np.eye(2), np.arange(2), 0.5, 0, epochs=1)
    failed = []
    for case, method, seed in fits:
        try:
            line = json.dumps(measure(case, method, seed, quick))
        except Exception:  # one broken method must not cost the rest of a long run
            traceback.print_exc()
            failed.append((str(case), method, seed))
            continue
        with path.open("a", encoding="utf-8") as file:
            file.write(line + "\n")
        print(line, flush=True)
    return failed


def score(records, case, method, seeds):
    if adapter(method) is None:
        return Score(absent="not installed")
    found = [records.get((str(case), method, seed)) for seed in seeds]
    if None in found:
        return Score(absent="not run")
    errors, seconds = (np.median([r[key] for r in found], axis=0) for key in ("errors", "seconds"))
    return Score(tuple(errors), float(seconds), len(found))


def write(scores, quick):
    """Print the tables. They go into docs/ only when they are of full size and complete."""
    final = not quick and all(each.absent != "not run" for each in scores.values())
    prefix = "accuracy" if final else "unpublished"
    if quick:
        print(f"Smoke test: every case had {QUICK_ROWS} rows, whatever its label says.\n")
    publish(f"{prefix}-reference", report.reference_table(scores, PEERS))
    publish(f"{prefix}-problems", report.problems_table(scores))
    publish(f"{prefix}-pairings", report.pairings_table(scores))
    report.plot(scores, PEERS, ROOT / ("docs" if final else "build") / "accuracy.png")
    print("docs/accuracy.md is written" if final else "docs/ is unchanged; the plot is in build/")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--resume", action="store_true", help="reuse the fits cached in build/")
    parser.add_argument("--only", choices=("peers", "ours", "pairings"), help="fit one group")
    parser.add_argument("--quick", action="store_true", help="tiny sizes; leaves docs/ alone")
    options = parser.parse_args()
    cases()  # stops here if the reference problems are absent
    path = ROOT / "build" / ("accuracy-quick.jsonl" if options.quick else "accuracy.jsonl")
    path.parent.mkdir(exist_ok=True)
    seeds, done = plan(options.quick), read(path) if options.resume else {}
    fits = [
        (case, method, seed)
        for case, method in seeds
        if options.only in (None, group(method)) and adapter(method)
        for seed in seeds[case, method]
        if (str(case), method, seed) not in done
    ]
    failed = run(fits, path, options.quick)
    records = {key: record for key, record in read(path).items() if key not in failed}
    write({key: score(records, *key, seeds[key]) for key in seeds}, options.quick)
    if failed:
        sys.exit(f"these fits failed: {failed}")


if __name__ == "__main__":
    main()
