"""HillTail and NeuralTail against the errors that Allouche, Girard and Gobet publish."""

import argparse
import re
import time
import warnings

import numpy as np
from scipy.stats import gmean

from benchmarks._common import publish, reference, shared
from condrisk.errors import TailWarning
from condrisk.learners.tails import HillTail, NeuralTail

LOSSES, LEVEL = 500, 0.999
PAPER = "papers/000_efac7745026fa599.txt"
TABULATED = ("pareto", "half_t", "frechet", "inverse_gamma")
CLASSICAL = (  # in the order of the paper's columns
    "direct",
    "direct_corrected_hill",
    "indirect",
    "indirect_corrected_hill",
    "indirect_corrected_weissman",
)
TAILS = {name: HillTail("bisection", estimator=name, origin=0.0) for name in CLASSICAL} | {
    "HillTail()": HillTail(),
    "NeuralTail()": NeuralTail(),
}


def published_classical(indices):
    """(law, index, estimator) -> RMedSE, for the cells under 1 in the paper's Tables 2 and 3."""
    rows = re.findall(r"^\$\\gamma = 0\.\d\$\t(.*)", shared(PAPER).read_text("utf-8"), re.MULTILINE)
    cases = [(law, index) for law in TABULATED for index in indices]
    return {
        (*case, name): float(figure[0])
        for case, row in zip(cases, rows, strict=False)
        for name, cell in zip(CLASSICAL, row.split("\t")[1:], strict=False)
        if (figure := re.search(r"0\.\d{4}", cell))
    }


def errors(study, law, index, replications, rng):
    quantile = study.upper_quantile(law, index)
    samples = quantile(1 - rng.random((replications, LOSSES)))
    truth = study.true_shortfall(quantile, LEVEL)
    return {
        name: study.rmedse([tail.fit(x).expected_shortfall(LEVEL) for x in samples], truth)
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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    replications = parser.parse_args().replications
    if replications < 1:
        parser.error(f"--replications must be at least 1; got {replications}")
    study, rng = reference("tail_laws"), np.random.default_rng(0)
    published, classical = study.PUBLISHED, published_classical(study.INDICES)
    # An infinite ES warns, and counts as an infinite error.
    warnings.simplefilter("ignore", TailWarning)
    found = {cell: errors(study, *cell, replications, rng) for cell in published}
    best = {cell: min(row[name] for name in CLASSICAL) for cell, row in found.items()}
    ratios = {
        name: [found[key[:2]][name] / figure for key, figure in classical.items() if key[2] == name]
        for name in CLASSICAL
    }
    ratios["best of the five"] = [best[c] / pair[1] for c, pair in published.items() if pair[1]]
    ratios["NeuralTail()"] = [found[c]["NeuralTail()"] / pair[0] for c, pair in published.items()]
    publish("heavy_tails_summary", [summary(*item, replications) for item in ratios.items()])
    rows = [
        {
            "Law": cell[0],
            "Index": cell[1],
            "NeuralTail()": shown(found[cell]["NeuralTail()"]),
            "Published network": shown(network),
            "Best of the five": shown(best[cell]),
            "Published best": shown(rival),
            "HillTail()": shown(found[cell]["HillTail()"]),
        }
        for cell, (network, rival) in published.items()
    ]
    publish("heavy_tails_cells", rows)
    print(f"{time.process_time():.0f} CPU seconds")


if __name__ == "__main__":
    main()
