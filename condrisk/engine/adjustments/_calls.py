"""The collateral balance at each default time of a simulated cube."""

import numpy as np

from condrisk.scenarios._collateral import collateral
from condrisk.scenarios._marks import Simulated

_DAYS_BEFORE = (1, 2, 4, 8, 16, 32)


def mean_at_each_time(simulated: Simulated, grid: np.ndarray) -> np.ndarray:
    """Each entry replaced by the mean over all that have its default time."""
    node = simulated.defaults.node
    counts = np.maximum(np.bincount(node.ravel()), 1)
    return (np.bincount(node.ravel(), grid.ravel()) / counts)[node]


def balances_within_steps(
    simulated: Simulated, calls_met: np.ndarray | None
) -> tuple[np.ndarray | float, np.ndarray | None]:
    """As `collateral`. All of it is returned once the trades have ended."""
    csa, within, today = simulated.csa, simulated.marks.within, float(simulated.marks.today[0, 0])
    if csa is None:
        return 0.0, None
    if any(csa._limits("minimum_transfer")):
        values = _with_earlier_calls(simulated, today)
        held, calls_met = collateral(csa, today, values.reshape(-1, values.shape[2]), calls_met)
        balance = held.reshape(values.shape)[:, -1]
    else:
        balance, calls_met = collateral(csa, today, within.value)
    return balance * ((within.value != 0) | (within.close_out != 0)), calls_met


def _with_earlier_calls(simulated: Simulated, today: float) -> np.ndarray:
    """The value at several calls in each step, of which the default time is the last.

    Calls are daily, and a minimum transfer makes the balance depend on them all. The values at the
    earlier ones are drawn from a Brownian bridge, at the volatility that the P&L has then.
    """
    within, defaults = simulated.marks.within, simulated.defaults
    value, pnl = within.value, within.pnl
    before = np.vstack([np.full(value.shape[1], today), value[:-1]])
    days = 365 * np.diff(defaults.lattice[defaults.node], axis=0, prepend=0.0)
    size = mean_at_each_time(simulated, np.abs(pnl)) * (pnl != 0)
    daily = size * np.sqrt(np.pi / 2 / (365 * defaults.period))
    rng, values = np.random.default_rng([simulated.recipe.seed, 2]), [value]
    for last, lag in zip((0, *_DAYS_BEFORE), _DAYS_BEFORE, strict=False):
        share = (lag - last) / np.maximum(days - last, lag - last)
        noise = np.sqrt((lag - last) * (1 - share)) * rng.standard_normal(value.shape, np.float32)
        values.append(values[-1] + share * (before - values[-1]) + daily * noise)
    return np.stack(values[::-1], axis=1)
