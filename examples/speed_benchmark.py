"""A speed benchmark: the 97.5% VaR at each of many states, by regression and by brute force.

The problem's true VaR is known, so each time stands beside an error: the root mean squared
distance from the truth over the truth's deviation. An inner draw costs next to nothing here,
which favours brute force; with a real pricer, go by the draws.
Run it with `python examples/speed_benchmark.py [STATES] [FACTORS]`.
"""

import sys
import time

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor
from threadpoolctl import threadpool_limits

import condrisk as cr

LEVEL = 0.975
SCORED = 500  # Brute force runs on this many states, and its time is scaled to them all.


def main(n_states=20_000, n_factors=10):
    problem = cr.QuadraticGaussian(n_factors)
    sim = cr.NestedSimulation(problem.outer, problem.inner, random_state=0)
    states = problem.outer(n_states, np.random.default_rng(1))
    truth = problem.value_at_risk(states[:SCORED], LEVEL)
    rows = {}

    def record(name, draws, seconds, var):
        error = np.sqrt(np.mean((var[:SCORED] - truth) ** 2)) / truth.std()
        rows[name] = {"draws a state": draws, "CPU seconds": seconds, "error": error}

    regressions = {
        "condrisk": cr.RiskRegressor(levels=LEVEL),
        "boosted trees, untuned": HistGradientBoostingRegressor(loss="quantile", quantile=LEVEL),
    }
    with threadpool_limits(1):
        for name, estimator in regressions.items():
            start = time.process_time()
            var = sim.fit(estimator, n_outer=n_states).predict(states)
            record(name, 1, time.process_time() - start, var)
        for draws in 250, 2_500:
            start = time.process_time()
            var = sim.brute_force(states[:SCORED], n_inner=draws, level=LEVEL).var
            seconds = (time.process_time() - start) * max(n_states / SCORED, 1)
            record(f"brute force, {draws:,}", draws, seconds, var)

    print(f"{LEVEL:.1%} VaR at {n_states:,} states of {n_factors} factors, on one thread")
    print(pd.DataFrame.from_dict(rows, orient="index").round(3))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
