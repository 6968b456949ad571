"""Coverage of GPDTail's 95% profile intervals, and the accuracy of its automatic threshold."""

import warnings

import numpy as np
from scipy import stats

from benchmarks._common import publish
from condrisk.errors import TailWarning
from condrisk.learners.tails import EmpiricalTail, GPDTail

LEVELS = np.array([0.99, 0.999])
SHAPES = (-0.25, 0.0, 0.25, 0.5)
DESIGNS = ((1_000, 0.9), (5_000, 0.9))  # losses, and the level of the true threshold
COVERAGE_SAMPLES = 1_000

FAR_LEVEL = 0.9999
LAWS = {
    "Student(3)": stats.t(3),
    "Student(5)": stats.t(5),
    "normal": stats.norm(),
    "lognormal(1)": stats.lognorm(1),
    "Pareto(3)": stats.pareto(3),
}
TAILS = {
    "auto": GPDTail(),
    "threshold at 0.9": GPDTail(threshold_level=0.9),
    "at 0.95": GPDTail(threshold_level=0.95),
    "at 0.99": GPDTail(threshold_level=0.99),
    "EmpiricalTail": EmpiricalTail(),
}
ACCURACY_SAMPLES = 200


def coverage(shape, n, threshold_level, rng):
    law = stats.genpareto(shape)
    var = law.ppf(LEVELS)
    truth = {"VaR": var, "ES": (var + 1) / (1 - shape)}
    hits = {name: np.zeros(LEVELS.size) for name in truth}
    for _ in range(COVERAGE_SAMPLES):
        tail = GPDTail(law.ppf(threshold_level)).fit(law.rvs(n, random_state=rng))
        for name, (lower, upper) in (
            ("VaR", tail.value_at_risk_interval(LEVELS)),
            ("ES", tail.expected_shortfall_interval(LEVELS)),
        ):
            hits[name] += (lower <= truth[name]) & (truth[name] <= upper)
    return {"Shape": shape, "Losses": f"{n:,}"} | {
        f"{name} {level}": f"{count / COVERAGE_SAMPLES:.1%}"
        for name, counts in hits.items()
        for level, count in zip(LEVELS, counts, strict=True)
    }


def accuracy(law, rng):
    var = law.ppf(FAR_LEVEL)
    truth = np.array([var, law.expect(lb=var, conditional=True)])
    errors = {name: [] for name in TAILS}
    for _ in range(ACCURACY_SAMPLES):
        losses = law.rvs(50_000, random_state=rng)
        for name, tail in TAILS.items():
            tail.fit(losses)
            found = [tail.value_at_risk(FAR_LEVEL), tail.expected_shortfall(FAR_LEVEL)]
            errors[name].append(found / truth - 1)
    return {
        name: "{:.1%} / {:.1%}".format(*np.sqrt(np.mean(np.square(found), axis=0)))
        for name, found in errors.items()
    }


def main():
    rng = np.random.default_rng(0)
    # Irregular fits warn, and are counted like any other.
    warnings.simplefilter("ignore", TailWarning)
    publish("gpd_intervals", [coverage(s, *design, rng) for s in SHAPES for design in DESIGNS])
    publish("gpd_threshold", [{"Law": name} | accuracy(law, rng) for name, law in LAWS.items()])


if __name__ == "__main__":
    main()
