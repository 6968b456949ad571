"""The backward pass that gives every adjustment on every date and path.

The recursions follow Albanese, Crépey, Hoskinson and Saadeddine, "XVA analysis from the balance
sheet". Each takes its bracketed terms at the next date, so FVA, capital and KVA need no iteration
although each depends on the others.
"""

from dataclasses import dataclass

import numpy as np

from condrisk._progress import report
from condrisk.engine.adjustments._capital import horizon_ends, outcomes, shortfall
from condrisk.engine.adjustments._increments import Steps
from condrisk.engine.adjustments._regression import Projection

ADJUSTMENTS = ("cva", "dva", "fva", "mva", "kva")


@dataclass(frozen=True)
class Paths:
    """Grids (dates, paths), not deflated, given that no default has yet happened."""

    adjustments: dict[str, np.ndarray]
    capital: np.ndarray
    funding_cost: np.ndarray
    dividends: np.ndarray
    """Each path's present value of its funding, and of the return owed on its capital, (paths,)."""
    dividend_noise: np.ndarray
    """What the regression of capital took out of `dividends`; it is part of KVA's error."""
    capital_today: float
    capital_error: float


def learn_paths(steps: Steps, projection: Projection) -> Paths:
    n_dates, n_paths = steps.exposure.shape
    # The extra row, number -1, is today. On the last date nothing is left to pay.
    grids = np.zeros((len(ADJUSTMENTS), n_dates + 1, n_paths))
    cva, dva, fva, mva, kva = grids
    capital, noise, funding = (np.zeros((n_dates + 1, n_paths)) for _ in range(3))
    ends, hurdle = horizon_ends(steps.times, steps.terms.capital_horizon), steps.hurdle
    for i in reversed(range(n_dates)):
        report(f"date {i + 1:,} of {n_dates:,}")
        date, lives, we_live = i - 1, steps.survival[i], steps.own_survival[i]
        at_risk = np.maximum(capital[i], kva[i])
        borrowed = np.maximum(steps.unsecured[i] - cva[i] - fva[i] - at_risk, 0.0)
        funding[i] = steps.funding_rate[i] * borrowed
        due = [
            lives * cva[i] + (1 - lives) * steps.default_loss(i),
            we_live * dva[i] + (1 - we_live) * steps.own_default_gain(i),
            lives * (fva[i] + funding[i]),
            lives * (mva[i] + steps.margin_cost[i]),
            lives * np.exp(-hurdle[i]) * (kva[i] + hurdle[i] * at_risk),
        ]
        expect = projection.on(date)
        grids[:, date] = expect(steps.discount(date, i) * np.array(due))
        if steps.terms.hurdle_rate is not None:
            end = ends[i]
            costs, chances = outcomes(steps, date, end, cva[end] + fva[end], funding)
            losses = costs - cva[date] - fva[date]
            es, noise[date] = shortfall(losses, chances, steps.terms.capital_level, expect)
            capital[date] = np.maximum(es, 0.0)
    rate = hurdle * np.exp(-np.cumsum(hurdle, axis=0))
    return Paths(
        dict(zip(ADJUSTMENTS, grids[:, :-1], strict=True)),
        capital[:-1],
        steps.paid_until_default(funding[:-1]),
        steps.paid_until_default(rate * np.maximum(capital, kva)[:-1]),
        steps.paid_until_default(rate * noise[:-1] * (capital >= kva)[:-1]),
        float(capital[-1, 0]),
        standard_error(noise[-1]),
    )


def standard_error(sample: np.ndarray) -> float:
    """Of the mean of independent paths. One path has none."""
    return float(sample.std(ddof=1) / np.sqrt(sample.size)) if sample.size > 1 else float("nan")
