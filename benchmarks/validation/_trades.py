"""The references' markets and trades, from textbook formulas. Nothing here imports condrisk.

Each market is driven by one Gaussian state x, with dx = -reversion x dt + dW and x(0) = 0. A swap
also remembers y, the state at its last fixing. Values leave out what is paid at t itself.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import ndtr

MATURITY = 2.0
TINY = 1e-9


@dataclass(frozen=True)
class Lognormal:
    """A price with a constant yield, under a constant interest rate."""

    size: float
    strike: float
    volatility: float
    carry: float
    spot: float = 100.0
    rate: float = 0.02
    reversion: ClassVar[float] = 0.0
    payments: ClassVar[tuple[float, ...]] = (MATURITY,)
    fixings: ClassVar[tuple[float, ...]] = ()

    def short_rate(self, t: float, x: np.ndarray) -> np.ndarray:
        return np.full_like(x, self.rate)

    def price(self, t: float, x: np.ndarray | float) -> np.ndarray:
        drift = self.rate - self.carry - self.volatility**2 / 2
        return self.spot * np.exp(drift * t + self.volatility * x)

    def state(self, t: float, price: np.ndarray) -> np.ndarray:
        return np.log(price / self.price(t, 0.0)) / self.volatility

    def value(self, t: float, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        left = max(MATURITY - t, TINY)
        asset = self.price(t, x) * np.exp(-self.carry * left)
        return self.size * self._unit(asset, self.strike * np.exp(-self.rate * left), left)

    def ahead(
        self, t: float, period: float, x: np.ndarray, y: np.ndarray, z: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The value a period on, after a standard normal move z, and the discounted payments."""
        span = min(period, MATURITY - t)
        later = self.value(t + span, x + np.sqrt(span) * z, y)
        if span < period:
            return 0 * later, later * np.exp(-self.rate * span)
        return later, 0 * later

    def _unit(self, asset: np.ndarray, strike: float, left: float) -> np.ndarray:
        raise NotImplementedError


class Forward(Lognormal):
    def _unit(self, asset: np.ndarray, strike: float, left: float) -> np.ndarray:
        return asset - strike


class Call(Lognormal):
    def _unit(self, asset: np.ndarray, strike: float, left: float) -> np.ndarray:
        width = self.volatility * np.sqrt(left)
        d = np.log(asset / strike) / width + width / 2
        return asset * ndtr(d) - strike * ndtr(d - width)


@dataclass(frozen=True)
class PayerSwap:
    """Pays fixed yearly and receives floating half-yearly, under Hull-White on a flat curve."""

    size: float
    strike: float = 0.0305
    volatility: float = 0.01
    reversion: float = 0.03
    rate: float = 0.03
    payments: ClassVar[tuple[float, ...]] = (0.5, 1.0, 1.5, MATURITY)
    fixings: ClassVar[tuple[float, ...]] = (0.0, 0.5, 1.0, 1.5)

    def short_rate(self, t: float, x: np.ndarray | float) -> np.ndarray:
        return self.rate + (self.volatility * self._duration(t)) ** 2 / 2 + self.volatility * x

    def state(self, t: float, short_rate: np.ndarray) -> np.ndarray:
        return (short_rate - self.short_rate(t, 0.0)) / self.volatility

    def bond(self, t: float, end: float, x: np.ndarray | float) -> np.ndarray:
        b, variance = self._duration(end - t), self.volatility**2 * self._duration(2 * t) / 2
        excess = self.short_rate(t, x) - self.rate
        return np.exp(-self.rate * (end - t) - b * excess - variance * b**2 / 2)

    def value(self, t: float, x: np.ndarray, y: np.ndarray | float) -> np.ndarray:
        if t > MATURITY - TINY:
            return 0 * (x + y)
        start = self._last_fixing(t)
        floating = self.bond(t, start + 0.5, x) / self.bond(start, start + 0.5, y)
        annuity = sum(self.bond(t, end, x) for end in (1.0, MATURITY) if end > t + TINY)
        return self.size * (floating - self.bond(t, MATURITY, x) - self.strike * annuity)

    def fixing(self, t: float, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        """The y at which the swap has this value."""
        start = self._last_fixing(t)
        floating = self.size * self.bond(t, start + 0.5, x) / self.bond(start, start + 0.5, 0.0)
        growth = 1 + (value - self.value(t, x, 0.0)) / floating
        return np.log(growth) / (self.volatility * self._duration(0.5))

    def ahead(
        self, t: float, period: float, x: np.ndarray, y: np.ndarray, z: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `Lognormal.ahead`. A rate that fixes within the period is at its mean given z."""
        moved = x * np.exp(-self.reversion * period) + np.sqrt(self._duration(2 * period) / 2) * z
        start = self._last_fixing(t)
        end = start + 0.5
        if t + period < end:
            later = self.value(t + period, moved, y)
            return later, 0 * later
        net = 1 / self.bond(start, end, y) - 1 - self.strike * (end % 1 == 0)
        later = self.value(t + period, moved, x + (moved - x) * (end - t) / period)
        return later, self.size * net * self.bond(t, end, x)

    def _duration(self, years: float) -> float:
        return -np.expm1(-self.reversion * years) / self.reversion

    def _last_fixing(self, t: float) -> float:
        return max(start for start in self.fixings if start < t + TINY)


Trade = Lognormal | PayerSwap
