"""The put of Cheridito, Ery and Wüthrich, "Assessing asset-liability risk with neural networks"."""

import numpy as np
from scipy.integrate import quad
from scipy.stats import norm

import condrisk as cr

SPOT, STRIKE, RATE, DRIFT, VOLATILITY, HORIZON, EXPIRY = 100, 100, 0.01, 0.05, 0.2, 1 / 52, 1 / 3
PUBLISHED = {("var", 0.995): 8.33, ("es", 0.99): 8.50}
_LEFT = EXPIRY - HORIZON


def _grown(spot: np.ndarray, drift: float, years: float, z: np.ndarray) -> np.ndarray:
    return spot * np.exp((drift - VOLATILITY**2 / 2) * years + VOLATILITY * np.sqrt(years) * z)


def _outer(n: int, rng: np.random.Generator) -> np.ndarray:
    return _grown(SPOT, DRIFT, HORIZON, rng.standard_normal((n, 1)))


def _inner(states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    final = _grown(states[:, 0], RATE, _LEFT, rng.standard_normal(len(states)))
    return np.exp(-RATE * _LEFT) * np.maximum(STRIKE - final, 0)


def estimate(measure: str, level: float, budget: int, seed: int) -> tuple[float, float]:
    """condrisk's figure and its error, from draws of the payoff alone."""
    found = cr.NestedSimulation(_outer, _inner, random_state=seed).risk_of_mean(level, budget)
    return getattr(found, measure), getattr(found, f"{measure}_error")


def exact(measure: str, level: float) -> float:
    """The put's Black-Scholes price falls with the spot, so its quantiles are at the spot's."""

    def price(z: float) -> float:
        spot, width = _grown(SPOT, DRIFT, HORIZON, z), VOLATILITY * np.sqrt(_LEFT)
        d = (np.log(spot / STRIKE) + RATE * _LEFT) / width + width / 2
        return STRIKE * np.exp(-RATE * _LEFT) * norm.cdf(width - d) - spot * norm.cdf(-d)

    cut = norm.ppf(1 - level)
    if measure == "var":
        return float(price(cut))
    return quad(lambda z: price(z) * norm.pdf(z), -10, cut)[0] / (1 - level)
