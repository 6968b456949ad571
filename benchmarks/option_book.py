"""A book of Black-Scholes options on three correlated assets, with closed-form values."""

import numpy as np
from scipy.special import ndtr

RATE = 0.03
VOLS = np.array([0.2, 0.3, 0.25])
ROOT = np.linalg.cholesky([[1, 0.5, 0.3], [0.5, 1, 0.2], [0.3, 0.2, 1]])
# asset, strike, expiry, +1 for a call or -1 for a put, quantity
TRADES = [
    (0, 100, 2.0, 1, 1.0),
    (0, 90, 1.0, -1, -0.7),
    (1, 110, 1.5, 1, -0.6),
    (1, 95, 2.0, -1, 0.5),
    (2, 100, 2.0, -1, 0.8),
]


def step(spots, years, rng):
    shocks = rng.standard_normal(spots.shape) @ ROOT.T
    return spots * np.exp((RATE - VOLS**2 / 2) * years + VOLS * np.sqrt(years) * shocks)


def paths(times, n, rng):
    """Spots, (dates, paths, 3)."""
    spots = [np.full((n, 3), 100.0)]
    for years in np.diff(times, prepend=0):
        spots.append(step(spots[-1], years, rng))
    return np.array(spots[1:])


def value(time, spots):
    """The value of the options that expire after `time`."""
    total = np.zeros(spots.shape[:-1])
    for asset, strike, expiry, sign, quantity in TRADES:
        if expiry > time + 1e-9:
            width, spot = VOLS[asset] * np.sqrt(expiry - time), spots[..., asset]
            cash = strike * np.exp(-RATE * (expiry - time))
            d1 = np.log(spot / cash) / width + width / 2
            total += quantity * sign * (spot * ndtr(sign * d1) - cash * ndtr(sign * (d1 - width)))
    return total


def payoff(time, spots):
    total = np.zeros(spots.shape[:-1])
    for asset, strike, expiry, sign, quantity in TRADES:
        if np.isclose(expiry, time):
            total += quantity * np.maximum(sign * (spots[..., asset] - strike), 0)
    return total


def on_dates(function, times, spots):
    return np.array([function(time, row) for time, row in zip(times, spots, strict=True)])
