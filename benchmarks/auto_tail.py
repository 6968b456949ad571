"""AutoTail's error in extreme ES: against a published network, and against a fixed threshold."""

import argparse
import warnings

import numpy as np
from scipy import special

from benchmarks._common import publish, reference
from condrisk.errors import TailWarning
from condrisk.learners.tails import AutoTail, GPDTail

SIZE, LEVEL = 500, 0.999
# Each maps p to the loss exceeded with probability p.
OTHER_LAWS = {
    "normal": lambda p: -special.ndtri(p),
    "lognormal(0.5)": lambda p: np.exp(-0.5 * special.ndtri(p)),
    "lognormal(1)": lambda p: np.exp(-special.ndtri(p)),
    "Weibull(0.5)": lambda p: np.log(p) ** 2,
    "Weibull(1)": lambda p: -np.log(p),
    "Weibull(2)": lambda p: np.sqrt(-np.log(p)),
    "Student(4)": lambda p: -special.stdtrit(4, p),
    "beta(1, 2)": lambda p: 1 - np.sqrt(p),
}
TAILS = {
    "AutoTail": AutoTail(),
    "use_origin=False": AutoTail(use_origin=False),
    "GPD at 0.9": GPDTail(threshold_level=0.9),
}


def errors(laws, quantile, names, replications, rng):
    """The RMedSE of each named tail, on the same samples."""
    samples = quantile(rng.random((replications, SIZE)))
    truth = laws.true_shortfall(quantile, LEVEL)
    return {
        name: laws.rmedse([TAILS[name].fit(x).expected_shortfall(LEVEL) for x in samples], truth)
        for name in names
    }


def against_network(laws, replications, rng):
    names = list(TAILS)[:2]
    found = {
        cell: errors(laws, laws.upper_quantile(*cell), names, replications, rng)
        for cell in laws.PUBLISHED
    }
    ratios = {
        name: {cell: found[cell][name] / laws.PUBLISHED[cell][0] for cell in found}
        for name in names
    }
    cells = {}
    for (law, index), ratio in ratios["AutoTail"].items():
        cells.setdefault(law, {"Law": law})[f"Index {index}"] = f"{ratio:.2f}"
    publish("auto_tail_cells", list(cells.values()))
    summary = []
    for name in names:
        values = np.array(list(ratios[name].values()))
        finite = values[np.isfinite(values)]
        summary.append(
            {
                "Tail": name,
                "Replications": replications,
                "Cells better than the network": f"{np.sum(values < 1)} of {values.size}",
                "Cells with infinite error": values.size - finite.size,
                "Geometric mean ratio, other cells": f"{np.exp(np.log(finite).mean()):.3f}",
            }
        )
    publish("auto_tail_network", summary)


def against_fixed_threshold(laws, replications, rng):
    rows = [
        {"Law": law}
        | {k: f"{v**0.5:.1%}" for k, v in errors(laws, quantile, TAILS, replications, rng).items()}
        for law, quantile in OTHER_LAWS.items()
    ]
    publish("auto_tail_light", rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    replications = parser.parse_args().replications
    laws, rng = reference("tail_laws"), np.random.default_rng(0)
    # An infinite or doubtful ES warns, and is counted like any other.
    warnings.simplefilter("ignore", TailWarning)
    against_network(laws, replications, rng)
    against_fixed_threshold(laws, replications, rng)


if __name__ == "__main__":
    main()
