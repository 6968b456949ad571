"""Two nested problems with known answers: the experiments in section 6 of Nguyen (2020)."""

import math
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from condrisk._backend import to_host
from condrisk._checks import check_count, check_finite, check_level, check_random_state
from condrisk.errors import InputError


class CallPortfolio:
    """A book of Black-Scholes calls, one on each of `n_assets` independent stocks.

    A state is the spots, the i-th uniform on [10 + 5i, 180 + 5i]. An inner draw is the book's
    discounted payoff, so its conditional mean is the book's price. `random_state` draws the
    `strikes` from [80, 120], the `volatilities` from [0.1, 0.5] and the `weights` from [0, 1].
    """

    rate = 0.025
    maturity = 0.5

    def __init__(self, n_assets: int = 10, *, random_state: Any = 0) -> None:
        self.n_assets = check_count(n_assets, "n_assets")
        rng = check_random_state(random_state)
        self.strikes = rng.uniform(80, 120, n_assets)
        self.volatilities = rng.uniform(0.1, 0.5, n_assets)
        self.weights = rng.uniform(0, 1, n_assets)

    def __repr__(self) -> str:
        return f"CallPortfolio(n_assets={self.n_assets})"

    def outer(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Spots, (n, n_assets)."""
        lowest = 10 + 5 * np.arange(1, self.n_assets + 1)
        return lowest + 170 * rng.random((check_count(n, "n"), self.n_assets))

    def inner(self, states: Any, rng: np.random.Generator) -> np.ndarray:
        """One discounted payoff to each row of spots, (n,)."""
        spots, deviation = self._spots(states), self._deviation
        growth = np.exp(deviation * (rng.standard_normal(spots.shape) - deviation / 2))
        return np.maximum(spots * growth - self._present_strikes, 0) @ self.weights

    def mean(self, states: Any) -> np.ndarray:
        """The true Black-Scholes price, (n,)."""
        spots, strikes, deviation = self._spots(states), self._present_strikes, self._deviation
        moneyness = np.log(spots / strikes) / deviation
        calls = spots * ndtr(moneyness + deviation / 2) - strikes * ndtr(moneyness - deviation / 2)
        return calls @ self.weights

    @property
    def _deviation(self) -> np.ndarray:
        return self.volatilities * math.sqrt(self.maturity)

    @property
    def _present_strikes(self) -> np.ndarray:
        return self.strikes * math.exp(-self.rate * self.maturity)

    def _spots(self, states: Any) -> np.ndarray:
        spots = _check_states(states, self.n_assets)
        if np.any(spots <= 0):
            raise InputError(f"states are spots and must be positive; got {spots.min()}")
        return spots


class QuadraticGaussian:
    """A normal loss of mean P1(X) and deviation |P2(X)|, for standard normal factors X.

    P1 and P2 are quadratics without a constant, whose coefficients `random_state` draws: one from
    [0, 1] to each monomial, which gives the paper's figures. With `signed`, they are drawn from
    [-1, 1], one to each factor and ordered pair of factors, as its text says; that is far harder.
    """

    def __init__(self, n_factors: int = 40, *, signed: bool = False, random_state: Any = 0) -> None:
        self.n_factors = check_count(n_factors, "n_factors")
        if not isinstance(signed, bool | np.bool_):
            raise InputError(f"signed must be True or False; got {signed!r}")
        self.signed = bool(signed)
        rng, least = check_random_state(random_state), -1.0 if signed else 0.0
        self.deltas = rng.uniform(least, 1, (2, n_factors))
        pairs = rng.uniform(least, 1, (2, n_factors, n_factors))
        self.gammas = pairs if signed else np.triu(pairs)

    def __repr__(self) -> str:
        return f"QuadraticGaussian(n_factors={self.n_factors}, signed={self.signed})"

    def outer(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Factors, (n, n_factors)."""
        return rng.standard_normal((check_count(n, "n"), self.n_factors))

    def inner(self, states: Any, rng: np.random.Generator) -> np.ndarray:
        """One loss to each row of factors, (n,)."""
        return rng.normal(self.mean(states), self.scale(states))

    def mean(self, states: Any) -> np.ndarray:
        """The true conditional mean, P1, (n,)."""
        return self._quadratic(0, states)

    def scale(self, states: Any) -> np.ndarray:
        """The true conditional standard deviation, |P2|, (n,)."""
        return np.abs(self._quadratic(1, states))

    def value_at_risk(self, states: Any, level: float = 0.975) -> np.ndarray:
        """The true conditional VaR, (n,)."""
        return self.mean(states) + ndtri(check_level(level)) * self.scale(states)

    def expected_shortfall(self, states: Any, level: float = 0.975) -> np.ndarray:
        """The true conditional ES, (n,)."""
        density = math.exp(-(ndtri(check_level(level)) ** 2) / 2) / math.sqrt(2 * math.pi)
        return self.mean(states) + density / (1 - level) * self.scale(states)

    def _quadratic(self, which: int, states: Any) -> np.ndarray:
        factors = _check_states(states, self.n_factors)
        return np.einsum("ij,ij->i", factors, factors @ self.gammas[which] + self.deltas[which])


def _check_states(states: Any, width: int) -> np.ndarray:
    array = to_host(states)
    if array.dtype.kind not in "iuf" or array.ndim != 2 or array.shape[1] != width:
        raise InputError(
            f"states must be real numbers of shape (n, {width}); got {array.dtype} of shape "
            f"{array.shape}"
        )
    check_finite(array, "states")
    return array.astype(np.float64, copy=False)
