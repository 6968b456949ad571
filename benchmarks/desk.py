"""A desk's whole run, from a job file to every set's XVAs: its time and memory."""

import resource
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import condrisk as cr
from benchmarks._common import ROOT, command, publish, timed_on_cpu
from benchmarks._desk_book import job_text
from benchmarks._release import release, run_on

FULL, QUICK = (14, 5_000, 100), (2, 500, 20)
"""Netting sets, paths and dates."""
PHASES = ("Simulation and pricing", "Initial margin, both sides", "Adjustments and capital")


def value_book(size: tuple[int, int, int], first: int) -> dict[str, Any]:
    """The first sets' CPU seconds (sets, phases), and the peak in bytes."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "desk.toml")
        path.write_text(job_text(*size), "utf-8")
        job = cr.read_job(path)
    results, seconds = [], []  # A desk keeps every result, so they count toward the peak.
    for name in job.netting_sets[:first]:
        terms = cr.Terms.from_mapping(job.terms(name))
        cube, simulation = timed_on_cpu(job.cube, name)
        result, whole = timed_on_cpu(cr.xva, cube, terms)
        # Given its margins, `xva` does only the rest. This call serves to split the time.
        rest = timed_on_cpu(cr.xva, cube, terms, margin=result.margins)[1]
        results.append(result)
        seconds.append((simulation, whole - rest, rest))
        print(f"{name}: {simulation + whole:.1f} s", file=sys.stderr, flush=True)
    unit = 1 if sys.platform == "darwin" else 1024
    return {
        "seconds": np.array(seconds),
        "peak": unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
    }


def time_table(ours: dict[str, Any], theirs: dict[str, Any] | None) -> list[dict[str, str]]:
    def totals(run: dict[str, Any], sets: int) -> list[float]:
        return [*run["seconds"][:sets].sum(axis=0), run["seconds"][:sets].sum()]

    def column(run: dict[str, Any], sets: int) -> list[str]:
        peak = f"{run['peak'] / 1e9:.2f} GB" if sets == len(run["seconds"]) else ""
        return [*(f"{seconds:.1f} s" for seconds in totals(run, sets)), peak]

    n_sets = len(ours["seconds"])
    columns = {"Phase": [*PHASES, "Whole run", "Peak resident memory"]}
    columns[f"All {n_sets} sets"] = column(ours, n_sets)
    if theirs is not None:
        k = len(theirs["seconds"])
        if k < n_sets:
            columns[f"First {k} only"] = column(ours, k)
        columns["0.1.0" if k == n_sets else f"0.1.0, first {k} only"] = column(theirs, k)
        ratios = np.divide(totals(theirs, k), totals(ours, k))
        columns["Speed-up"] = [*(f"{ratio:.1f}x" for ratio in ratios), ""]
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def main() -> None:
    parser = command(__doc__)
    parser.add_argument(
        "--release-sets",
        type=int,
        default=0,
        metavar="K",
        help="also time 0.1.0 on the first K sets",
    )
    options = parser.parse_args()
    size = QUICK if options.quick else FULL
    first = options.release_sets
    if not 0 <= first <= size[0]:
        parser.error(f"--release-sets must be from 0 to {size[0]}; got {first}")
    ours = run_on(ROOT, value_book, size, size[0])
    theirs = run_on(folder, value_book, size, first) if first and (folder := release()) else None
    publish("desk-time", time_table(ours, theirs), options.quick)


if __name__ == "__main__":
    main()
