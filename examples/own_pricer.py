"""Embed your own pricer: the price, a month from now, of an Asian put that has been sold.

Only `outer` and `inner` know the product. Run it with `python examples/own_pricer.py`.
"""

import numpy as np

import condrisk as cr

SPOT, STRIKE, RATE, MONTH, FIXINGS = 100.0, 100.0, 0.02, 1 / 12, 6


def outer(n, rng):
    """The spot and its volatility in a month; volatility rises when the spot falls."""
    shock, own = rng.standard_normal((2, n))
    spot = SPOT * np.exp(0.25 * np.sqrt(MONTH) * shock)
    volatility = 0.25 * np.exp(0.2 * (0.8 * own - 0.6 * shock))
    return np.column_stack([spot, volatility])


def inner(states, rng):
    """What the seller pays, discounted, on one path from each state."""
    spot, volatility = states[:, :1], states[:, 1:]
    shocks = rng.standard_normal((len(states), FIXINGS))
    steps = (RATE - volatility**2 / 2) * MONTH + volatility * np.sqrt(MONTH) * shocks
    average = (spot * np.exp(steps.cumsum(axis=1))).mean(axis=1)
    return np.exp(-RATE * FIXINGS * MONTH) * np.maximum(STRIKE - average, 0)


def main():
    sim = cr.NestedSimulation(outer, inner, random_state=0)
    price = sim.fit(cr.MeanRegressor(learner=cr.ELM(units=50)), n_outer=50_000)
    print(sim.validate(price, n=50_000, n_inner=8), end="\n\n")

    states = np.array([[90.0, 0.30], [100.0, 0.25], [110.0, 0.20]])
    table = sim.brute_force(states, n_inner=50_000).to_frame()[["mean", "mean_error"]]
    print(table.assign(learned=price.predict(states), delta=price.gradient(states)[:, 0]))

    print(f"\n{sim.risk_of_mean(level=0.99, budget=500_000)}")


if __name__ == "__main__":
    main()
