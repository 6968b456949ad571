"""Error and CPU time of the defaults, their peers and published methods, for docs/accuracy.md."""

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
from benchmarks._accuracy_cases import OWN, QUADRATIC, REFERENCE
from benchmarks._accuracy_report import CATBOOST, LIGHTGBM, OURS, PEERS, Score
from benchmarks._common import ROOT, command, nrmse, publish
from benchmarks.pairings import PAIRINGS, defaults, recipe

SEEDS, MAIN = 5, (OURS, LIGHTGBM, CATBOOST)
QUICK_ROWS, QUICK_FACTORS, QUICK_TEST_ROWS = 300, 6, 300


def plan(quick):
    """The seeds of each (case, method)."""
    seeds = {}
    for case in REFERENCE:
        for method in (OURS, *PEERS):
            if method != "quantes" or case.level is not None:
                seeds[case, method] = range(SEEDS if method in MAIN and not quick else 1)
    seeds |= {(QUADRATIC, method): range(1) for method in PAIRINGS}
    return seeds | {(case, method): range(1) for case in OWN for method in MAIN}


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
    errors = [nrmse(p, truth[test]) for p, truth in zip(predictions, truths, strict=False)]
    return {"key": [str(case), method, seed], "errors": errors, "seconds": seconds}


def score(case, method, seeds, quick):
    """The medians over seeds, after a small fit that loads whatever is loaded on first use."""
    measure(case, method, 0, quick=True)
    return Score.of_fits([measure(case, method, s, quick) for s in range(1 if quick else seeds)])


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


def cached(records, case, method, seeds):
    if adapter(method) is None:
        return Score(absent="not installed")
    found = [records.get((str(case), method, seed)) for seed in seeds]
    return Score(absent="not run") if None in found else Score.of_fits(found)


def write(scores, quick):
    """Print the tables. They go into docs/ only when they are of full size and complete."""
    final = not quick and not any(each.absent for each in scores.values())
    if quick:
        print(f"Every case had {QUICK_ROWS} rows, whatever its label says.\n")
    report.publish_reference(scores, not final)
    publish("accuracy-problems", report.problems_table(scores), not final)
    publish("accuracy-pairings", report.pairings_table(scores), not final)
    print("docs/accuracy.md is written" if final else "docs/ is unchanged; the plot is in build/")


def main():
    parser = command(__doc__)
    parser.add_argument("--resume", action="store_true", help="reuse the fits cached in build/")
    parser.add_argument("--only", choices=("peers", "ours", "pairings"), help="fit one group")
    options = parser.parse_args()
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
    write({key: cached(records, *key, seeds[key]) for key in seeds}, options.quick)
    if failed:
        sys.exit(f"these fits failed: {failed}")


if __name__ == "__main__":
    main()
