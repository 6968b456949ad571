"""HillTail and NeuralTail on the study of Allouche, Girard and Gobet, "Learning extreme Expected
Shortfall and Conditional Tail Moments with neural networks". It takes about 13 CPU-minutes.

The first table goes to docs/. The other two are only printed, and check our estimators against the
paper's Tables 2 to 4. One counts the cells whose published RMedSE is legible and under 1, by the
ratio of ours to it, and the other lists them. The five classical estimators run as published, with
anchor="bisection" and origin=0.

RMedSE is infinite where half of the fits or more have an index of at least 1. The paper's formulas
give a finite or negative ES there, which is why "direct" misses three cells at index 0.9. One cell
raises the geometric mean of "indirect": the half-t at index 0.4, published as 0.1081, where the
same estimator is published as over 1 at every other index.
"""

import warnings

import numpy as np
from scipy.stats import gmean

from benchmarks import _tail_study as study
from benchmarks._common import command, publish, show
from benchmarks._tail_study import BEST_CLASSICAL, CLASSICAL, LEVEL, LOSSES, NETWORK
from condrisk.errors import TailWarning
from condrisk.learners.tails import HillTail, NeuralTail

TAILS = {name: HillTail("bisection", estimator=name, origin=0.0) for name in CLASSICAL} | {
    "HillTail()": HillTail(),
    "NeuralTail()": NeuralTail(),
}


def errors(law, index, replications, rng):
    quantile = study.law(law, index)
    samples = quantile(1 - rng.random((replications, LOSSES)))
    return {
        name: study.rmedse([tail.fit(x).expected_shortfall(LEVEL) for x in samples], quantile)
        for name, tail in TAILS.items()
    }


def summary(name, ratios, replications):
    ratios = np.array(ratios)
    return {
        "Estimator": name,
        "Replications": replications,
        "Cells": ratios.size,
        "Under 0.75": int(np.sum(ratios < 0.75)),
        "Within 25%": int(np.sum(np.abs(ratios - 1) <= 0.25)),
        "Over 1.25": int(np.sum(np.isfinite(ratios) & (ratios > 1.25))),
        "Infinite": int(np.isinf(ratios).sum()),
        "Geometric mean of the finite": f"{gmean(ratios[np.isfinite(ratios)]):.2f}",
    }


def shown(error):
    return "over 1" if error is None or 1 < error < np.inf else f"{error:.4f}"


def main():
    parser = command(__doc__)
    parser.add_argument("--replications", type=int, default=500)
    options, rng = parser.parse_args(), np.random.default_rng(0)
    replications = 1 if options.quick else options.replications
    if replications < 1:
        parser.error(f"--replications must be at least 1; got {replications}")
    # An infinite ES warns, and counts as an infinite error.
    warnings.simplefilter("ignore", TailWarning)
    found = {cell: errors(*cell, replications, rng) for cell in NETWORK}
    best = {cell: min(row[name] for name in CLASSICAL) for cell, row in found.items()}
    pairs = {c: f"{shown(r['HillTail()'])} / {shown(r['NeuralTail()'])}" for c, r in found.items()}
    publish("heavy_tails", study.by_law(pairs), options.quick)
    ratios = {
        name: [found[cell][name] / figure for cell, figure in figures.items()]
        for name, figures in CLASSICAL.items()
    }
    ratios["best of the five"] = [best[cell] / figure for cell, figure in BEST_CLASSICAL.items()]
    ratios["NeuralTail()"] = [found[c]["NeuralTail()"] / figure for c, figure in NETWORK.items()]
    show([summary(*item, replications) for item in ratios.items()])
    rows = [
        {
            "Law": cell[0],
            "Index": cell[1],
            "NeuralTail()": shown(found[cell]["NeuralTail()"]),
            "Published network": shown(network),
            "Best of the five": shown(best[cell]),
            "Published best": shown(BEST_CLASSICAL.get(cell)),
        }
        for cell, network in NETWORK.items()
    ]
    show(rows)


if __name__ == "__main__":
    main()
