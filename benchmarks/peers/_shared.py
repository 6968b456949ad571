"""What the adapters have in common: a held-out split, and ES in a second step."""

import numpy as np

ROUNDS, PATIENCE, RATE = 2_000, 30, 0.08


def split(n, seed):
    """The rows that train, and the fifth that is held out."""
    order = np.random.default_rng(seed).permutation(n)
    return order[n // 5 :], order[: n // 5]


def leaf_rows(n, level):
    """The fewest rows in a leaf: a tail needs more than a mean, and a small sample has few."""
    return int(np.clip(n // 40, 5, 30 if level is None else 200))


def two_step(boost, X, y, level, seed):
    """The mean, or VaR and then ES = VaR + E (y - VaR)+ / (1 - level).

    `boost(X, y, level, least, seed)` fits a quantile, or a mean if its level is None, with at
    least `least` rows in a leaf.
    """
    least = leaf_rows(len(y), level)
    first = boost(X, y, level, least, seed)
    if level is None:
        return lambda Z: (first(Z),)
    gap = boost(X, np.maximum(y - first(X), 0) / (1 - level), None, least, seed)

    def predict(Z):
        var = first(Z)
        return var, var + np.maximum(gap(Z), 0)

    return predict
