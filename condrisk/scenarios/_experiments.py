"""Two nested problems with known answers: the experiments in section 6 of Nguyen (2020)."""

import math
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from condrisk._backend import to_host
from condrisk._checks import check_count, check_finite, check_level, check_random_state
from condrisk.errors import InputError


class CallPortfolio:
    """A book of Black-Scholes calls, one on each of several independent stocks.

    A state is the spots, the i-th uniform on [10 + 5i, 180 + 5i]. An inner draw is the book's
    discounted payoff, so its conditional mean is the book's price.

    Parameters
    ----------
    n_assets : int, default 10
        The number of stocks.
    random_state : int, Generator or None, default 0
        Draws the attributes below.

    Attributes
    ----------
    strikes, volatilities, weights : ndarray of shape (n_assets,)
        Uniform on [80, 120], [0.1, 0.5] and [0, 1].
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
        """Draw states.

        Parameters
        ----------
        n : int
            How many.
        rng : numpy.random.Generator
            The source of randomness.

        Returns
        -------
        ndarray of shape (n, n_assets)
            Spots.
        """
        lowest = 10 + 5 * np.arange(1, self.n_assets + 1)
        return lowest + 170 * rng.random((check_count(n, "n"), self.n_assets))

    def inner(self, states: Any, rng: np.random.Generator) -> np.ndarray:
        """Draw one discounted payoff from each state.

        Parameters
        ----------
        states : array of shape (n, n_assets)
            Spots.
        rng : numpy.random.Generator
            The source of randomness.

        Returns
        -------
        ndarray of shape (n,)
            The book's payoffs.
        """
        spots, deviation = self._spots(states), self._deviation
        growth = np.exp(deviation * (rng.standard_normal(spots.shape) - deviation / 2))
        return np.maximum(spots * growth - self._present_strikes, 0) @ self.weights

    def mean(self, states: Any) -> np.ndarray:
        """Compute the true conditional mean.

        Parameters
        ----------
        states : array of shape (n, n_assets)
            Spots.

        Returns
        -------
        ndarray of shape (n,)
            The book's Black-Scholes price.
        """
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

    P1 and P2 are quadratics without a constant.

    Parameters
    ----------
    n_factors : int, default 40
        The number of factors.
    signed : bool, default False
        If False, each monomial has a coefficient from [0, 1], which gives the paper's figures. If
        True, each factor and ordered pair of factors has one from [-1, 1], as its text says; that
        is far harder.
    random_state : int, Generator or None, default 0
        Draws the coefficients.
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
        """Draw states.

        Parameters
        ----------
        n : int
            How many.
        rng : numpy.random.Generator
            The source of randomness.

        Returns
        -------
        ndarray of shape (n, n_factors)
            Factors.
        """
        return rng.standard_normal((check_count(n, "n"), self.n_factors))

    def inner(self, states: Any, rng: np.random.Generator) -> np.ndarray:
        """Draw one loss from each state.

        Parameters
        ----------
        states : array of shape (n, n_factors)
            Factors.
        rng : numpy.random.Generator
            The source of randomness.

        Returns
        -------
        ndarray of shape (n,)
            The losses.
        """
        return rng.normal(self.mean(states), self.scale(states))

    def mean(self, states: Any) -> np.ndarray:
        """Compute the true conditional mean.

        Parameters
        ----------
        states : array of shape (n, n_factors)
            Factors.

        Returns
        -------
        ndarray of shape (n,)
            P1.
        """
        return self._quadratic(0, states)

    def scale(self, states: Any) -> np.ndarray:
        """Compute the true conditional standard deviation.

        Parameters
        ----------
        states : array of shape (n, n_factors)
            Factors.

        Returns
        -------
        ndarray of shape (n,)
            The absolute value of P2.
        """
        return np.abs(self._quadratic(1, states))

    def value_at_risk(self, states: Any, level: float = 0.975) -> np.ndarray:
        """Compute the true conditional VaR.

        Parameters
        ----------
        states : array of shape (n, n_factors)
            Factors.
        level : float, default 0.975
            The confidence level.

        Returns
        -------
        ndarray of shape (n,)
            Each state's VaR.
        """
        return self.mean(states) + ndtri(check_level(level)) * self.scale(states)

    def expected_shortfall(self, states: Any, level: float = 0.975) -> np.ndarray:
        """Compute the true conditional ES.

        Parameters
        ----------
        states : array of shape (n, n_factors)
            Factors.
        level : float, default 0.975
            The confidence level.

        Returns
        -------
        ndarray of shape (n,)
            Each state's ES.
        """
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
