"""A forward on one share, with adjustments found by no simulation and no regression.

The share moves on a fine lattice, every path through each capital horizon is enumerated, and each
ES is read off the sorted outcomes. Margin has a closed form.
"""

import numpy as np
from scipy.special import ndtri

from condrisk.scenarios import Cube

RATE, VOLATILITY, SPOT, STRIKE, RECOVERY = 0.02, 0.25, 100.0, 95.0, 0.4
STEP, N_DATES, MARGIN_PERIOD = 0.5, 6, 14 / 365
TIMES = STEP * np.arange(1, N_DATES + 1)
DRIFT = RATE - VOLATILITY**2 / 2


def forward(time, spot):
    return spot - STRIKE * np.exp(-RATE * (TIMES[-1] + MARGIN_PERIOD - time))


def simulate(n_paths: int, seed: int) -> Cube:
    moves, lag = np.random.default_rng(seed).standard_normal((2, N_DATES, n_paths))
    time = TIMES[:, None]
    spot = SPOT * np.exp(DRIFT * time + VOLATILITY * np.sqrt(STEP) * moves.cumsum(axis=0))
    later = spot * np.exp(DRIFT * MARGIN_PERIOD + VOLATILITY * np.sqrt(MARGIN_PERIOD) * lag)
    return Cube(
        TIMES,
        forward(time, spot),
        {"spot": spot},
        numeraire=np.exp(RATE * TIMES),
        close_out=forward(time + MARGIN_PERIOD, later),
        maturity=TIMES[-1] + MARGIN_PERIOD,
    )


def exact_mva(hazard: float, spread: float, level: float = 0.99) -> float:
    """Posted margin is linear in the spot, whose mean is known."""
    fall = np.exp(DRIFT * MARGIN_PERIOD - VOLATILITY * np.sqrt(MARGIN_PERIOD) * ndtri(level))
    mean_spot = SPOT * np.exp(RATE * TIMES)
    margin = forward(TIMES, mean_spot) - forward(TIMES + MARGIN_PERIOD, mean_spot * fall)
    return float(spread * STEP * np.exp(-(RATE + hazard) * TIMES) @ margin)


def lattice(hazard: float, spread: float, hurdle: float, nodes: int = 101) -> dict[str, float]:
    """CVA, FVA, KVA and capital today, for a one-year 97.5% ES."""
    motion = np.linspace(-5, 5, nodes) * np.sqrt(TIMES[-1])
    move = np.exp(-((motion - motion[:, None]) ** 2) / (2 * STEP))
    move /= move.sum(axis=1, keepdims=True)
    time = np.r_[0.0, TIMES][:, None]
    value = forward(time, SPOT * np.exp(DRIFT * time + VOLATILITY * motion))
    lost = (1 - RECOVERY) * np.maximum(value, 0)
    d, q = np.exp(-RATE * STEP), np.exp(-hazard * STEP)
    cva, fva, kva, capital, funding = np.zeros((5, N_DATES + 1, nodes))
    for i in reversed(range(N_DATES)):
        j, k = i + 1, i + 2
        held = np.maximum(capital[j], kva[j])
        funding[j] = spread * STEP * np.maximum(value[j] - cva[j] - fva[j] - held, 0)
        cva[i] = d * move @ ((1 - q) * lost[j] + q * cva[j])
        fva[i] = d * q * move @ (fva[j] + funding[j])
        kva[i] = d * q * np.exp(-hurdle * STEP) * move @ (kva[j] + hurdle * STEP * held)
        # Each branch: its cost, the node that it passes on date j, and its chance given that node.
        first = np.arange(nodes)
        branches = [(d * lost[j], first, np.full(nodes, 1 - q))]
        if j == N_DATES:
            branches.append((d * funding[j], first, np.full(nodes, q)))
        else:
            for last, chance in ((lost[k], 1 - q), (funding[k] + cva[k] + fva[k], q)):
                cost = d * funding[j][:, None] + d * d * last
                branches.append((cost.ravel(), first.repeat(nodes), q * chance * move.ravel()))
        cost, via, chance = map(np.concatenate, zip(*branches, strict=True))
        worst = np.argsort(-cost)
        beyond = np.minimum((move[:, via[worst]] * chance[worst]).cumsum(axis=1), 0.025)
        es = np.diff(beyond, axis=1, prepend=0.0) @ cost[worst] / 0.025
        capital[i] = np.maximum(es - cva[i] - fva[i], 0)
    grids = {"cva": cva, "fva": fva, "kva": kva, "capital": capital}
    return {name: float(grid[0, nodes // 2]) for name, grid in grids.items()}
