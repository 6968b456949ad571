"""AutoTail's error in extreme ES: against a published network, and against a fixed threshold.

The first table, which is only printed, has AutoTail's RMedSE over that of the network in Allouche,
Girard and Gobet, "Learning extreme Expected Shortfall and Conditional Tail Moments with neural
networks", on each law and tail index.
"""

import warnings

import numpy as np
from scipy import special

from benchmarks import _tail_study as study
from benchmarks._common import command, publish, show
from condrisk.errors import TailWarning
from condrisk.learners.tails import AutoTail, GPDTail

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


def errors(quantile, names, replications, rng):
    """The RMedSE of each named tail, on the same samples."""
    samples = quantile(rng.random((replications, study.LOSSES)))
    return {
        name: study.rmedse(
            [TAILS[name].fit(x).expected_shortfall(study.LEVEL) for x in samples], quantile
        )
        for name in names
    }


def against_network(replications, rng, quick):
    names = list(TAILS)[:2]
    found = {cell: errors(study.law(*cell), names, replications, rng) for cell in study.NETWORK}
    ratios = {
        name: {cell: found[cell][name] / study.NETWORK[cell] for cell in found} for name in names
    }
    show(study.by_law({cell: f"{ratio:.2f}" for cell, ratio in ratios["AutoTail"].items()}))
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
    publish("auto_tail_network", summary, quick)


def against_fixed_threshold(replications, rng, quick):
    rows = [
        {"Law": law}
        | {k: f"{v**0.5:.1%}" for k, v in errors(quantile, TAILS, replications, rng).items()}
        for law, quantile in OTHER_LAWS.items()
    ]
    publish("auto_tail_light", rows, quick)


def main():
    parser = command(__doc__)
    parser.add_argument("--replications", type=int, default=500)
    options, rng = parser.parse_args(), np.random.default_rng(0)
    replications = 3 if options.quick else options.replications
    # An infinite or doubtful ES warns, and is counted like any other.
    warnings.simplefilter("ignore", TailWarning)
    against_network(replications, rng, options.quick)
    against_fixed_threshold(replications, rng, options.quick)


if __name__ == "__main__":
    main()
