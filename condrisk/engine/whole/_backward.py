"""The backward pass of the whole book's FVA, capital and KVA.

The recursions are those of one netting set, in a state that also says who has defaulted. They are
written as differences from the sum over the surviving sets, which are known from their own runs.
"""

from collections.abc import Mapping

import numpy as np

from condrisk.engine.whole._decisions import Deciding, Holding
from condrisk.engine.whole._totals import Bank, Grids

_STOCKS = ("fva", "kva", "capital", "at_risk")


def roll_back(bank: Bank, totals: Mapping[str, np.ndarray], policy: Deciding | Holding) -> Grids:
    """The book's `_STOCKS` and funding costs, less any that `totals` has for its sets."""
    need, position = totals["need"], bank.member.flows.position[:, :, None]
    shape = (need.shape[1] + 1, *need.shape[2:])
    own = {name: totals.get(name, np.zeros((shape[0], 1, 1))) for name in (*_STOCKS, "funding")}
    extra = {name: np.zeros(shape) for name in own}
    fva, kva, capital, at_risk, funding = extra.values()
    early, late, kept = bank.hurdle
    reserves = np.zeros(shape)

    def fund(i: int, start: int) -> None:
        """With the reserves of row `start` standing for those at the step's start."""
        first, last = reserves[start], reserves[i + 1]
        borrowed = policy.borrowed(i, need[:, i] - first - position[:, i] * (last - first))
        funding[i] = bank.spread[i] * borrowed.mean(axis=0) - own["funding"][i]
        due = own["funding"][i] + own["fva"][i + 1]
        fva[i] = policy.expect(i, funding[i] + fva[i + 1], due, own["fva"][i])

    for i in reversed(range(shape[0] - 1)):
        fund(i, i + 1)
        if bank.level is not None:
            last, part = bank.horizons.last[i], bank.horizons.part[i]
            costs = totals["loss"][i] + funding[i : last + 1].sum(axis=0)
            costs += part * fva[last + 1]
            if part < 1:
                costs += (1 - part) * (policy.known(last, fva[last]) - funding[last])
            whole = policy.positive(0, i, policy.shortfall(i, costs, fva[i], bank.level))
            carried = own["kva"][i] - early[i] * own["at_risk"][i]
            due = kept[i] * own["kva"][i + 1] + late[i] * own["at_risk"][i + 1]
            owed = policy.expect(i, kept[i] * kva[i + 1] + late[i] * at_risk[i + 1], due, carried)
            floor = (carried + owed) / (1 - early[i])
            capital[i] = whole - own["capital"][i]
            at_risk[i] = floor + policy.positive(1, i, whole - floor) - own["at_risk"][i]
            kva[i] = owed + early[i] * at_risk[i]
        if bank.member.result.integration != "end" and bank.spread[i] != 0:
            reserves[i] = policy.known(i, fva[i] + at_risk[i])
            fund(i, i)
        reserves[i] = policy.known(i, fva[i] + at_risk[i])
    return extra


def dividends(bank: Bank, at_risk: np.ndarray) -> np.ndarray:
    """The present value of the return owed on this capital, in each scenario."""
    early, late, kept = (weights[:, 0] for weights in bank.hurdle)
    discount = np.cumprod(kept) / kept
    weights = np.r_[discount * early, 0.0] + np.r_[0.0, discount * late]
    return np.tensordot(weights, at_risk, 1)
