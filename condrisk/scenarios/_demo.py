"""A small option book under Black-Scholes, for the demonstration."""

import numpy as np
from scipy.special import ndtr

from condrisk._checks import check_count, check_random_state
from condrisk.scenarios._cube import Cube

_RATE = 0.02
_SPOT = 100.0
_VOLATILITY = {"equity A": 0.25, "equity B": 0.35}
_CORRELATION = 0.4
_MARGIN_PERIOD = 14 / 365
_BOOK = (  # underlying, +1 for a call and -1 for a put, strike, expiry, quantity
    ("equity A", +1, 105.0, 2.1, 10_000),
    ("equity A", -1, 90.0, 1.15, 15_000),
    ("equity B", -1, 100.0, 2.1, -8_000),
    ("equity B", +1, 120.0, 1.65, 6_000),
)


def option_book(n_paths: int, random_state: int | np.random.Generator | None = None) -> Cube:
    """Four European options on two shares, monthly for two years, closed out after two weeks."""
    rng = check_random_state(random_state)
    times = np.arange(1, 25) / 12
    # Each close-out falls before the next date, so both lie on one path.
    grid = np.column_stack([times, times + _MARGIN_PERIOD]).reshape(-1, 1)
    first, other = rng.standard_normal((2, len(grid), check_count(n_paths, "n_paths")))
    shocks = first, _CORRELATION * first + np.sqrt(1 - _CORRELATION**2) * other
    root_step = np.sqrt(np.diff(grid, axis=0, prepend=0.0))
    spots = {
        name: _SPOT * np.exp((_RATE - vol**2 / 2) * grid + vol * np.cumsum(root_step * z, axis=0))
        for (name, vol), z in zip(_VOLATILITY.items(), shocks, strict=True)
    }
    values = _book_value(grid, spots)
    today = _book_value(np.zeros(1), dict.fromkeys(spots, np.full(1, _SPOT)))
    return Cube(
        times,
        values[::2],
        {name: spot[::2] for name, spot in spots.items()},
        numeraire=np.exp(_RATE * times),
        close_out=values[1::2],
        value_today=float(today[0]),
        netting_set="demo option book",
    )


def _book_value(time: np.ndarray, spots: dict[str, np.ndarray]) -> np.ndarray:
    """No expiry falls within a margin period, so no payoff counts as a flow."""
    legs = []
    for name, sign, strike, expiry, quantity in _BOOK:
        left = np.maximum(expiry - time, 1e-12)
        spread = _VOLATILITY[name] * np.sqrt(left)
        discounted = strike * np.exp(-_RATE * left)
        d1 = np.log(spots[name] / discounted) / spread + spread / 2
        price = sign * (spots[name] * ndtr(sign * d1) - discounted * ndtr(sign * (d1 - spread)))
        legs.append(np.where(time < expiry, quantity * price, 0.0))
    return np.sum(legs, axis=0)
