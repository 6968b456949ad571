"""The comparison of ES estimators on 250 and 500 losses, in Pan, Pang and Zhao, "A Simple and
Robust Approach for Expected Shortfall Estimation", on 300 samples of each law for their 2,500.

All five estimators are printed, and the rows of NormalTail and GPDTail go to docs/. "Average" is
the mean of the largest floor(n (1 - level)) losses, which the paper's introduction describes and
its tabulated biases fit. Its equation 5.1 takes one loss more. As in the paper, the method beats
the average except with 500 losses at 0.99. Against equation 5.1 it gains little or nothing.
"""

import warnings

import numpy as np
from scipy import stats

from benchmarks._common import publish, show
from condrisk.errors import TailWarning
from condrisk.learners.tails import GPDTail, NormalTail, RobustParetoTail

LEVELS = (0.99, 0.995)
SIZES = (250, 500)
SAMPLES = 300
# The paper drops a sample, for every estimator, when its fitted Pareto shape is above this.
MOST_SHAPE = 0.65
LAWS = {
    **{f"t({df})": stats.t(df) for df in (3.5, 5, 8)},
    **{f"Gamma({a})": stats.gamma(a) for a in (5, 3, 0.3)},
    **{f"lognormal({s})": stats.lognorm(s) for s in (1, 0.9, 0.3)},
    **{f"GPD({c})": stats.genpareto(c) for c in (0.3, 0.2, 0.1)},
    **{f"Weibull({k})": stats.weibull_min(k) for k in (0.6, 0.9, 1.4)},
}
ESTIMATORS = ("NormalTail", "published_shortfall", "GPDTail", "Equation 5.1", "Average")


def estimates(losses):
    """ES by estimator and level, and whether the paper would keep the sample."""
    normal = NormalTail().fit(losses)
    pareto = GPDTail(normal.threshold_).fit(losses)
    ordered = np.sort(losses)
    ranks = [int(np.ceil(losses.size * level - 1e-9)) for level in LEVELS]
    return [
        normal.expected_shortfall(LEVELS),
        [normal.published_shortfall(level) for level in LEVELS],
        pareto.expected_shortfall(LEVELS),
        [ordered[rank - 1 :].mean() for rank in ranks],
        # The paper's introduction and tables use one loss fewer than its equation does.
        [ordered[rank:].mean() for rank in ranks],
    ], pareto.shape_ <= MOST_SHAPE


def relative_errors(law, n, rng):
    """(samples, estimators, levels), and the samples that are kept."""
    truth = [law.expect(lb=law.ppf(level), conditional=True) for level in LEVELS]
    found, kept = zip(*map(estimates, law.rvs((SAMPLES, n), random_state=rng)), strict=True)
    return np.array(found) / truth - 1, np.array(kept)


def mse_ratio(errors):
    """Each estimator's mean squared error over the average's, (estimators, levels)."""
    mse = np.mean(errors**2, axis=0)
    return mse / mse[-1]


def summary(n, runs):
    kept = np.array([mse_ratio(errors[keep]) for errors, keep in runs])
    whole = np.array([mse_ratio(errors) for errors, _ in runs])
    bias = np.mean([errors[keep].mean(axis=0) for errors, keep in runs], axis=0)
    for j, level in enumerate(LEVELS):
        for i, name in enumerate(ESTIMATORS):
            yield {
                "Losses": n,
                "Level": level,
                "Estimator": name,
                "MSE ratio": f"{stats.gmean(kept[:, i, j]):.2f}",
                "Range": f"{kept[:, i, j].min():.2f} to {kept[:, i, j].max():.2f}",
                "Bias": f"{bias[i, j]:+.1%}",
                "Ratio, none dropped": f"{stats.gmean(whole[:, i, j]):.2f}",
            }


def robust_bias(name, law, n=20_000, level=0.999):
    """Robust over true ES on evenly spaced quantiles, which have no sampling noise."""
    losses = law.ppf((np.arange(n) + 0.5) / n)
    truth = law.expect(lb=law.ppf(level), conditional=True)
    row = {"Law": name}
    for options in ({}, {"n_exceedances": 1_000}, {"location": 0}):
        tail = RobustParetoTail(**options).fit(losses)
        row[f"`{tail}`"] = f"{tail.expected_shortfall(level) / truth:.2f}"
    return row


def main():
    rng = np.random.default_rng(0)
    # Fits that warn are counted like any other.
    warnings.simplefilter("ignore", TailWarning)
    runs = {n: [relative_errors(law, n, rng) for law in LAWS.values()] for n in SIZES}
    rows = [row for n in SIZES for row in summary(n, runs[n])]
    show(rows)
    publish("small_samples", [row for row in rows if row["Estimator"].endswith("Tail")])
    laws = {"normal": stats.norm(), "t(4)": stats.t(4), "Pareto(3)": stats.pareto(3)}
    publish("robust_bias", [robust_bias(name, law) for name, law in laws.items()])


if __name__ == "__main__":
    main()
