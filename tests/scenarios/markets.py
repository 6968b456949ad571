"""A market in which every drift and correlation is large enough to show if it is wrong."""

import numpy as np

from condrisk.scenarios import CIR, BlackScholes, Curve, HullWhite, Market
from condrisk.scenarios._recipe import Recipe
from condrisk.scenarios._scenario import Scenario, SimulationPlan


def global_market(**changes):
    return Market(
        {
            "EUR": HullWhite(Curve([1, 3, 10], [0.01, 0.025, 0.035]), 0.05, 0.015),
            "USD": HullWhite(0.04, 0.0, 0.02),
        },
        **{
            "fx": {"USD": BlackScholes(0.9, 0.2)},
            "assets": {"A": BlackScholes(100, 0.25, 0.02, "USD"), "B": BlackScholes(50, 0.2)},
            "correlations": {
                ("rate EUR", "rate USD"): 0.4,
                ("rate USD", "FX USD"): 0.5,
                ("FX USD", "A"): -0.4,
                ("rate EUR", "B"): 0.3,
            },
        }
        | changes,
    )


def credit_market():
    return global_market(credit={"Bank": CIR(0.02, 0.5, 0.04, 0.3)})


def assert_mean(sample, truth, slack=1e-9):
    error = np.std(sample) / np.sqrt(len(sample))
    assert abs(np.mean(sample) - truth) <= 4 * error + slack


def cube_on(backend, market, book, times, n_paths, sampling="pseudo"):
    plan = SimulationPlan.of(market, times, n_paths, 14 / 365, sampling)
    return Recipe(plan, 0, "cpu", book).cube(Scenario(plan, 0, backend))
