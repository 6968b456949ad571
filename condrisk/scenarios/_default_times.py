"""Where in each step each path meets its default.

A mean over paths is then an integral over the step, wherever payments and expiries fall in it. The
times lie on a lattice whose spacing divides the margin period, so every payment lies within the
same number of margin periods. They depend on no trade.
"""

import math

import numpy as np

from condrisk.scenarios._collateral import MARGIN_PERIOD

_DAY = 1 / 365
_BATCHES = 64
_NODES = 365
_PATHS_TO_A_NODE = 100


def draw_default_times(
    times: np.ndarray, period: float, n_paths: int, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `lattice`, `node` and `batches` of `DefaultTimes`."""
    steps = np.diff(times, prepend=0.0)
    size = 2 * max(1, round(n_paths / _BATCHES / 2))  # even, to keep antithetic pairs together
    batches, place = np.divmod(np.arange(n_paths), size)
    # Each batch covers each step evenly, from a random start.
    starts = np.random.default_rng([seed, 1]).random((len(times), batches[-1] + 1))
    drawn = times[:, None] - steps[:, None] * ((starts[:, batches] + place / size) % 1)
    spacing = _spacing(steps, period, n_paths)
    points, node = np.unique(np.rint(drawn / spacing), return_inverse=True)
    return spacing * points, node.reshape(drawn.shape).astype(np.int32), batches


def _spacing(steps: np.ndarray, period: float, n_paths: int) -> float:
    """A whole fraction of the margin period; if it can be, whole days, which are quick to reach."""
    step, period = float(np.median(steps)), max(period, _DAY)
    affordable = max(steps.sum() / _NODES, step * _PATHS_TO_A_NODE / n_paths, _DAY)
    wanted, days = min(affordable, step, MARGIN_PERIOD), round(period / _DAY)
    if wanted < 0.7 * _DAY or abs(period / _DAY - days) > 1e-6:
        return period / max(1, round(period / wanted))
    divisors = (k * _DAY for k in range(1, days + 1) if days % k == 0)
    return min(divisors, key=lambda spacing: abs(math.log(spacing / wanted)))
