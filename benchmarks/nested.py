"""The inner draws that brute force needs to match a regression fitted on one draw to a state.

The job is a figure at each of n states. The regression is scored on the states that it was fitted
to. Brute force is run on a part of them, and its time is scaled up to all.
"""

import time
import warnings

import numpy as np

import condrisk as cr
from benchmarks._common import command, publish, sized, timed
from condrisk.scenarios._experiments import CallPortfolio, QuadraticGaussian

LEVEL = 0.975
PART = 1_000
CASES = [
    ("mean", CallPortfolio(10), 50_000, "default", cr.MeanRegressor()),
    ("mean", CallPortfolio(10), 50_000, "Spline()", cr.MeanRegressor(learner=cr.Spline())),
    ("mean", CallPortfolio(40), 20_000, "default", cr.MeanRegressor()),
    ("var", QuadraticGaussian(40), 50_000, "default", cr.RiskRegressor(levels=LEVEL)),
]


def clocked(work):
    """The result of `work`, and its CPU and wall seconds."""
    start = time.process_time()
    result, wall = timed(work)
    return result, np.array([time.process_time() - start, wall])


def rmse(estimate, truth):
    return np.sqrt(np.mean((estimate - truth) ** 2))


def matching_draws(sim, states, truth, measure, target):
    """The draws to a state at which brute force's error is `target`, and the seconds to a draw."""
    draws = 100
    for _ in range(3):  # the error falls as 1 / sqrt(draws), so this settles at once
        result, seconds = clocked(lambda draws=draws: sim.brute_force(states, draws, LEVEL))
        rate = seconds / (draws * len(states))
        draws = max(2, round(draws * (rmse(getattr(result, measure), truth) / target) ** 2))
    return draws, rate


def compare(measure, problem, n, learner, estimator, quick):
    n = sized(n, quick)
    sim = cr.NestedSimulation(problem.outer, problem.inner, random_state=0)
    states, _ = sim.sample(n)
    truth = problem.mean(states) if measure == "mean" else problem.value_at_risk(states, LEVEL)
    learned, seconds = clocked(lambda: sim.fit(estimator, n).predict(states))
    error = rmse(learned, truth)
    with warnings.catch_warnings(action="ignore", category=cr.TailWarning):
        draws, rate = matching_draws(sim, states[:PART], truth[:PART], measure, error)
    cpu, wall = rate * draws * n / seconds
    return {
        "Problem": f"{type(problem).__name__}, {n:,} x {states.shape[1]}",
        "Figure": "mean" if measure == "mean" else f"{LEVEL:.1%} VaR",
        "Learner": learner,
        "Draws ratio": f"{draws}x",
        "CPU ratio": f"{cpu:.1f}x",
        "Wall ratio": f"{wall:.1f}x",
    }


def table(quick):
    return [compare(*case, quick) for case in CASES]


if __name__ == "__main__":
    options = command(__doc__).parse_args()
    publish("nested", table(options.quick), options.quick)
