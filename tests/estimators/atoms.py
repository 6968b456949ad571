"""Losses with atoms. Each is its quantile function of (x, p), which gives draws and the truth."""

import numpy as np
from scipy.special import expit
from scipy.stats import binom, norm


def _mixed(p, chance, rest):
    """Zero, or with `chance` a positive loss whose quantile function is `rest`."""
    return np.where(p > 1 - chance, rest(np.clip(1 - (1 - p) / chance, 1e-12, None)), 0.0)


def _exponential(p):
    return -np.log1p(-p)


def _dead_zone(z, width):
    return np.sign(z) * np.maximum(np.abs(z) - width, 0)


LAWS = {
    "bottom": lambda x, p: (1 + 0.4 * x) * _mixed(p, 0.4, _exponential),
    "bottom-moving": lambda x, p: np.maximum(2 * x - 1 + norm.ppf(p), 0),
    "top": lambda x, p: 3 - (1 + 0.6 * x) * _mixed(1 - p, 0.97, _exponential),
    "top-moving": lambda x, p: np.minimum(x + norm.ppf(p), 1.5),
    "middle": lambda x, p: (1 + 0.4 * x) * _dead_zone(norm.ppf(p), 0.7),
    "middle-moving": lambda x, p: _dead_zone(2 * x + norm.ppf(p), 1.0),
    "both-ends": lambda x, p: np.clip(x + norm.ppf(p), 0, 2),
    "zero-one": lambda x, p: 1.0 * (p > 0.97) + 0 * x,
    "zero-one-moving": lambda x, p: 1.0 * (p > 1 - expit(2 * x - 3)),
    "few-values": lambda x, p: 0.1 + 0.7 * binom.ppf(p, 4, expit(1.5 * x - 1.5)),
    "even-values": lambda x, p: np.floor(6 * p ** np.exp(-x)),
    "rare-default": lambda x, p: _mixed(p, 0.01 * np.exp(x), lambda q: 0.2 + 0.6 * q),
}


def draw(law, n, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (n, 2))
    return X, LAWS[law](X[:, 0], rng.random(n))


def truth(law, X, level, points=1000):
    """The mean, VaR and ES, by the midpoint rule over the quantiles."""
    quantile, x, grid = LAWS[law], X[:, :1], (np.arange(points) + 0.5) / points
    tail = quantile(x, level + (1 - level) * grid)
    return quantile(x, grid).mean(axis=1), quantile(x[:, 0], level), tail.mean(axis=1)
