"""What a basis does with many rows, so that one machine and a cluster come to the same fit.

Up to `MANY_ROWS`, a cluster hands its rows to the caller. Past that, every choice is made on a
sample picked by position, or on sums over all the rows.
"""

from dataclasses import replace

import numpy as np

from condrisk.learners.data._rows import Scaler

MANY_ROWS = 100_000

_GOLDEN = 0.6180339887498949
_GRID = 2.0**20


def spread_out(n: int, size: int) -> np.ndarray:
    """About `size` rising positions below n, or all of them if there are no more."""
    if n <= size:
        return np.arange(n)
    # Multiples of the golden ratio spread evenly, and fall in with no period of the rows.
    return np.unique((np.arange(size) * _GOLDEN % 1 * n).astype(np.int64))


def coarse(centre: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Units cut to about six digits, so that the order of the sums behind them leaves no trace.

    A sample then has the same bits wherever it is standardised, and so do the choices made on it.
    """
    fraction, exponent = np.frexp(scale)
    scale = np.ldexp(np.round(fraction * _GRID) / _GRID, exponent)
    return np.round(centre / scale * _GRID) / _GRID * scale, scale


def coarse_scaler(scaler: Scaler) -> Scaler:
    centre, scale = coarse(scaler.centre, scaler.scale)
    return replace(scaler, centre=centre, scale=scale)
