"""Payoffs and laws with exact answers, to check the defaults away from the reference problems.

Each is a function of (rows, factors, seed). Those with `var` set are risk problems.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

N_TEST = 10_000
norm = stats.norm


@dataclass(frozen=True)
class Problem:
    X: np.ndarray
    y: np.ndarray
    X_test: np.ndarray
    mean: np.ndarray
    var: np.ndarray | None = None
    es: np.ndarray | None = None
    level: float | None = None


def _factors(n: int, d: int, seed: int, correlation: float = 0.0):
    rng = np.random.default_rng(seed)
    X = np.sqrt(1 - correlation) * rng.standard_normal((n + N_TEST, d))
    X += np.sqrt(correlation) * rng.standard_normal((n + N_TEST, 1))
    return rng, X[:n], X[n:]


def normal_call(forward, width):
    return forward * norm.cdf(forward / width) + width * norm.pdf(forward / width)


def _noisy_mean(rng, X, X_test, mean: Callable, noise: float = 1.0) -> Problem:
    truth = mean(X_test)
    return Problem(X, mean(X) + noise * truth.std() * rng.standard_normal(len(X)), X_test, truth)


def basket_call(n, d, seed):
    """A call on a geometric basket, seen through correlated lognormal spots."""
    rng, Z, Z_test = _factors(n, d, seed, 0.3)
    weights = rng.dirichlet(np.ones(d))
    y = np.maximum(np.exp(0.3 * Z @ weights + 0.1 * rng.standard_normal(n)) - 1, 0)
    m = 0.3 * Z_test @ weights
    price = np.exp(m + 0.005) * norm.cdf(m / 0.1 + 0.1) - norm.cdf(m / 0.1)
    return Problem(np.exp(0.3 * Z), y, np.exp(0.3 * Z_test), price)


def spread_book(n, d, seed):
    """Long and short options on six spreads between pairs of factors."""
    rng, X, X_test = _factors(n, d, seed, 0.3)
    legs = np.zeros((d, 6))
    for column in legs.T:
        column[rng.choice(d, 2, replace=False)] = 1, -1
    strikes, sizes = rng.normal(0, 0.5, 6), rng.normal(0, 1, 6)
    y = np.maximum(X @ legs - strikes + 0.5 * rng.standard_normal((n, 6)), 0) @ sizes
    return Problem(X, y, X_test, normal_call(X_test @ legs - strikes, 0.5) @ sizes)


def best_of(n, d, seed):
    """The largest of up to five factors: kinked, with no additive or quadratic form."""
    rng, X, X_test = _factors(n, d, seed)
    return _noisy_mean(rng, X, X_test, lambda X: X[:, :5].max(axis=1))


def digital(n, d, seed):
    """A double digital close to expiry."""
    rng, X, X_test = _factors(n, d, seed)
    y = ((X[:, :2] + 0.15 * rng.standard_normal((n, 2))) > 0.2).all(axis=1).astype(float)
    return Problem(X, y, X_test, norm.cdf((X_test[:, :2] - 0.2) / 0.15).prod(axis=1))


def butterfly(n, d, seed):
    """A butterfly on the factors' scaled sum, which has no linear trend to start from."""
    rng, X, X_test = _factors(n, d, seed)
    strikes, sizes = np.array([-1, 0, 1]), np.array([1, -2, 1])
    index, test = (M.sum(axis=1, keepdims=True) / np.sqrt(d) for M in (X, X_test))
    y = np.maximum(index + 0.4 * rng.standard_normal((n, 1)) - strikes, 0) @ sizes
    return Problem(X, y, X_test, normal_call(test - strikes, 0.4) @ sizes)


def friedman(n, d, seed):
    """Friedman's first test function, from "Multivariate adaptive regression splines"."""
    rng, Z, Z_test = _factors(n, d, seed)

    def mean(X):
        bend = 10 * np.sin(np.pi * X[:, 0] * X[:, 1]) + 20 * (X[:, 2] - 0.5) ** 2
        return bend + 10 * X[:, 3] + 5 * X[:, 4]

    return _noisy_mean(rng, norm.cdf(Z), norm.cdf(Z_test), mean, 0.5)


def waves(n, d, seed):
    """Products of sines, with heavy-tailed noise."""
    rng, X, X_test = _factors(n, d, seed)

    def mean(X):
        return np.sin(2 * X[:, 0]) * np.cos(X[:, 1 % d]) + 0.5 * np.abs(X[:, 2 % d])

    return Problem(X, mean(X) + 0.5 * rng.standard_t(3, n), X_test, mean(X_test))


def location_scale(rng, X, X_test, parts: Callable, law, level: float) -> Problem:
    location, scale = parts(X)
    y = location + scale * law.rvs(size=len(X), random_state=rng)
    location, scale = parts(X_test)
    q = law.ppf(level)
    moments = law.mean(), q, law.expect(lb=q, conditional=True)
    return Problem(X, y, X_test, *(location + scale * value for value in moments), level)


def option_margin(n, d, seed):
    """The move of three basket options: little drift, and a scale that is the size of the delta."""
    rng, X, X_test = _factors(n, d, seed, 0.3)
    baskets = rng.normal(0, 1, (d, 3)) / np.sqrt(d)
    sizes = np.array([1.0, -0.8, 0.6])

    def parts(X):
        delta = (norm.cdf(X @ baskets / 0.6) * sizes) @ baskets.T
        return 0.02 * X[:, 0], 0.05 + np.linalg.norm(delta, axis=1)

    return location_scale(rng, X, X_test, parts, norm, 0.99)


def lognormal_loss(n, d, seed):
    """A skewed loss in proportion to an exposure."""
    rng, X, X_test = _factors(n, d, seed)
    weights = rng.uniform(0, 1, d)
    weights /= np.linalg.norm(weights)

    def parts(X):
        return np.tanh(X[:, 0]), np.exp(0.4 * X @ weights)

    return location_scale(rng, X, X_test, parts, stats.lognorm(0.7), 0.99)


def pareto_loss(n, d, seed):
    """A heavy tail of index 3, far out, over a kinked scale."""
    rng, X, X_test = _factors(n, d, seed)

    def parts(X):
        return np.maximum(X[:, 0], 0), 0.5 + np.abs(X[:, 0] - X[:, 1 % d] / 2)

    return location_scale(rng, X, X_test, parts, stats.genpareto(1 / 3), 0.999)


def short_call(n, d, seed):
    """The payoff of a call: an atom at zero whose mass runs from nothing to nearly all."""
    rng, X, X_test = _factors(n, d, seed)
    weights, level = np.ones(d) / np.sqrt(d), 0.975
    y = np.maximum(X @ weights + 0.6 * rng.standard_normal(n), 0)
    forward = X_test @ weights
    var = np.maximum(forward + 0.6 * norm.ppf(level), 0)
    es = var + normal_call(forward - var, 0.6) / (1 - level)
    return Problem(X, y, X_test, normal_call(forward, 0.6), var, es, level)


def jump_risk(n, d, seed):
    """Normal noise, and a jump whose chance moves with X: the tail is unlike the body."""
    rng, X, X_test = _factors(n, d, seed)
    level, jump = 0.99, 5.0

    def parts(X):
        return 0.5 * X[:, 1 % d], 0.002 + 0.06 * norm.cdf(1.5 * X[:, 0] - 0.5)

    drift, chance = parts(X)
    y = drift + rng.standard_normal(n) + jump * (rng.random(n) < chance)
    drift, chance = parts(X_test)
    low, high = np.zeros(N_TEST), np.full(N_TEST, 12.0)
    for _ in range(50):
        q = (low + high) / 2
        under = (1 - chance) * norm.cdf(q) + chance * norm.cdf(q - jump) < level
        low, high = np.where(under, q, low), np.where(under, high, q)
    excess = (1 - chance) * normal_call(-q, 1) + chance * normal_call(jump - q, 1)
    es = drift + q + excess / (1 - level)
    return Problem(X, y, X_test, drift + jump * chance, drift + q, es, level)


def changing_tail(n, d, seed):
    """Student noise whose degrees of freedom move with X."""
    rng, X, X_test = _factors(n, d, seed)
    level = 0.995

    def parts(X):
        return X[:, 1 % d] ** 2 / 2, 3 + 20 * norm.cdf(X[:, 0]) ** 2

    mean, df = parts(X)
    y = mean + rng.standard_t(df)
    mean, df = parts(X_test)
    q = stats.t.ppf(level, df)
    es = stats.t.pdf(q, df) * (df + q**2) / ((df - 1) * (1 - level))
    return Problem(X, y, X_test, mean, mean + q, mean + es, level)


PROBLEMS = (
    basket_call,
    spread_book,
    best_of,
    digital,
    butterfly,
    friedman,
    waves,
    option_margin,
    lognormal_loss,
    pareto_loss,
    short_call,
    jump_risk,
    changing_tail,
)
