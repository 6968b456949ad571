"""Payoffs on correlated lognormal assets, with their pathwise derivatives in today's prices."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

Payoff = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From prices over their starting levels, (n, d): the payoff and its slope in each."""


@dataclass(frozen=True)
class Problem:
    """The state is the prices after a year, in units far apart. The payoff comes a year later."""

    payoff: Payoff
    levels: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, kind: str, d: int, seed: int) -> "Problem":
        rng = np.random.default_rng([seed, d])
        loadings = np.column_stack([rng.uniform(0.3, 0.8, d), rng.uniform(-0.4, 0.4, d)])
        correlation = loadings @ loadings.T
        np.fill_diagonal(correlation, 1)
        root = np.linalg.cholesky(correlation).T * rng.uniform(0.15, 0.35, d)
        return cls(PAYOFFS[kind](d, rng), 10 ** rng.uniform(-1, 3, d), root)

    def growth(self, normals: np.ndarray) -> np.ndarray:
        return np.exp(normals @ self.root - np.sum(self.root**2, axis=0) / 2)

    def outer(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return self.levels * self.growth(rng.standard_normal((n, self.levels.size)))

    def inner(self, states: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return self._paid(states, self.growth(rng.standard_normal(states.shape)))

    def truth(self, states: np.ndarray, draws: int = 4096) -> tuple[np.ndarray, np.ndarray]:
        """The mean and its gradient, by Sobol points. A jump is left out of the gradient."""
        growth = self.growth(ndtri(qmc.Sobol(self.levels.size, seed=0).random(draws)))
        growth /= growth.mean(axis=0)
        means = [[part.mean(axis=0) for part in self._paid(state, growth)] for state in states]
        return np.array([m[0] for m in means]), np.array([m[1] for m in means])

    def _paid(self, states: np.ndarray, growth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = self.payoff(states / self.levels * growth)
        return values, slopes * growth / self.levels


def _calls(weights: np.ndarray, strikes: np.ndarray, amounts: np.ndarray) -> Payoff:
    def payoff(prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        money = prices @ weights.T - strikes
        return np.maximum(money, 0) @ amounts, ((money > 0) * amounts) @ weights

    return payoff


def _basket(d: int, rng: np.random.Generator) -> Payoff:
    return _calls(rng.dirichlet(np.full(d, 3.0), 1), rng.uniform(0.95, 1.1, 1), np.ones(1))


def _spread(d: int, rng: np.random.Generator) -> Payoff:
    long, short = (rng.dirichlet(np.full(size, 3.0)) for size in (d // 2, d - d // 2))
    return _calls(np.r_[long, -short][None], np.zeros(1), np.ones(1))


def _baskets(d: int, rng: np.random.Generator) -> Payoff:
    weights = rng.dirichlet(np.full(d, 0.3), 4)
    return _calls(weights, rng.uniform(0.9, 1.1, 4), np.array([1, -1, 1, -0.5]))


def _sum_of_calls(d: int, rng: np.random.Generator) -> Payoff:
    return _calls(np.eye(d), rng.uniform(0.8, 1.2, d), rng.standard_normal(d))


def _best_of(d: int, rng: np.random.Generator) -> Payoff:
    def payoff(prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        best = prices.max(axis=1, keepdims=True)
        return np.maximum(best[:, 0] - 1.2, 0), 1.0 * ((prices == best) & (best > 1.2))

    return payoff


def _digital(d: int, rng: np.random.Generator) -> Payoff:
    call = _basket(d, rng)
    return lambda prices: (1.0 * (call(prices)[0] > 0), np.zeros_like(prices))


def _knock_out(d: int, rng: np.random.Generator) -> Payoff:
    call = _basket(d, rng)

    def payoff(prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = call(prices)
        return values * (values < 0.4), slopes * (values < 0.4)[:, None]

    return payoff


PAYOFFS = {
    "basket": _basket,
    "spread": _spread,
    "four baskets": _baskets,
    "sum of calls": _sum_of_calls,
    "best-of": _best_of,
    "digital": _digital,
    "knock-out": _knock_out,
}
