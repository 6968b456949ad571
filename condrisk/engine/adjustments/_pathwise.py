"""The backward pass that gives every adjustment on every date and path.

The recursions follow Albanese, Crépey, Hoskinson and Saadeddine, "XVA analysis from the balance
sheet". Each takes its bracketed terms at the next date, so FVA, capital and KVA need no iteration
although each depends on the others.
"""

from dataclasses import dataclass

import numpy as np

from condrisk._progress import report
from condrisk.engine.adjustments._capital import conditional_shortfall, horizon_ends, loss_outcomes
from condrisk.engine.adjustments._cash_flows import XVACashFlows
from condrisk.engine.adjustments._regression import CrossSectionalRegression

ADJUSTMENTS = ("cva", "dva", "fva", "mva", "kva")


@dataclass(frozen=True)
class PathwiseAdjustments:
    """What the backward induction finds, given that no default has yet happened.

    Attributes
    ----------
    adjustments : dict of str to ndarray of shape (dates, paths)
        Each of `ADJUSTMENTS`, not deflated.
    capital : ndarray of shape (dates, paths)
        Economic capital, not deflated.
    funding_cost, dividends : ndarray of shape (paths,)
        Each path's present value of its funding, and of the return owed on its capital.
    dividend_noise : ndarray of shape (paths,)
        What the regression of capital took out of `dividends`; it is part of KVA's error.
    capital_today, capital_error : float
        Today's capital, and its standard error.
    """

    adjustments: dict[str, np.ndarray]
    capital: np.ndarray
    funding_cost: np.ndarray
    dividends: np.ndarray
    dividend_noise: np.ndarray
    capital_today: float
    capital_error: float


def backward_induction(
    flows: XVACashFlows, regression: CrossSectionalRegression
) -> PathwiseAdjustments:
    """Step back from the last date, regressing what falls due on what the date before knows."""
    n_dates, n_paths = flows.exposure.shape
    # The extra row, number -1, is today. On the last date nothing is left to pay.
    grids = np.zeros((len(ADJUSTMENTS), n_dates + 1, n_paths))
    cva, dva, fva, mva, kva = grids
    capital, noise, funding = (np.zeros((n_dates + 1, n_paths)) for _ in range(3))
    ends, hurdle = horizon_ends(flows.times, flows.terms.capital_horizon), flows.hurdle
    for i in reversed(range(n_dates)):
        report(f"date {i + 1:,} of {n_dates:,}")
        date, survives, we_survive = i - 1, flows.survival[i], flows.own_survival[i]
        at_risk = np.maximum(capital[i], kva[i])
        borrowed = np.maximum(flows.unsecured[i] - cva[i] - fva[i] - at_risk, 0.0)
        funding[i] = flows.funding_rate[i] * borrowed
        due = [
            survives * cva[i] + (1 - survives) * flows.default_loss(i),
            we_survive * dva[i] + (1 - we_survive) * flows.own_default_gain(i),
            survives * (fva[i] + funding[i]),
            survives * (mva[i] + flows.margin_cost[i]),
            survives * np.exp(-hurdle[i]) * (kva[i] + hurdle[i] * at_risk),
        ]
        expect = regression.on(date)
        grids[:, date] = expect(flows.discount(date, i) * np.array(due))
        if flows.terms.hurdle_rate is not None:
            end = ends[i]
            costs, probabilities = loss_outcomes(flows, date, end, cva[end] + fva[end], funding)
            losses = costs - cva[date] - fva[date]
            es, noise[date] = conditional_shortfall(
                losses, probabilities, flows.terms.capital_level, expect
            )
            capital[date] = np.maximum(es, 0.0)
    rate = hurdle * np.exp(-np.cumsum(hurdle, axis=0))
    return PathwiseAdjustments(
        dict(zip(ADJUSTMENTS, grids[:, :-1], strict=True)),
        capital[:-1],
        flows.paid_until_default(funding[:-1]),
        flows.paid_until_default(rate * np.maximum(capital, kva)[:-1]),
        flows.paid_until_default(rate * noise[:-1] * (capital >= kva)[:-1]),
        float(capital[-1, 0]),
        standard_error(noise[-1]),
    )


def standard_error(sample: np.ndarray) -> float:
    """The standard error of the mean of independent paths; NaN if there is only one."""
    return float(sample.std(ddof=1) / np.sqrt(sample.size)) if sample.size > 1 else float("nan")
