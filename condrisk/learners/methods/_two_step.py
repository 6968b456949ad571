"""VaR by the pinball loss, then ES by least squares on ES = VaR + E (y - VaR)+ / (1 - level).

Nguyen, "Learning conditional expectation, value-at-risk, and expected shortfall by randomized
neural networks", section 2.2.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from condrisk.learners._contracts import Surface
from condrisk.learners._surfaces import RiskModel, Stack
from condrisk.learners.data._dataset import Dataset
from condrisk.learners.data._rows import Rows
from condrisk.learners.methods._learners import Fitter, standardised
from condrisk.learners.methods._levels import ByLevel
from condrisk.learners.neural._network import Network


def fit_two_step(
    first: Fitter, second: Fitter | None, levels: tuple[float, ...], start: RiskModel | None
) -> ByLevel:
    """`first` learns each VaR; `second` learns the mean and each ES. `levels` rise.

    With no `second`, each ES is a new readout on its VaR net, and the mean is one on the lowest.
    """

    def regress(name: str, data: Dataset[Rows], var: Surface, earlier: Surface | None) -> Surface:
        if second is None and isinstance(var, Network):
            return replace(first, data=data).ridge(name, var.last_layer())
        return replace(second or first, data=data).mean(name, earlier)

    k = len(levels)
    starts: tuple[Surface | None, ...] = (None,) * (1 + 2 * k)
    if isinstance(start, ByLevel) and isinstance(start.surface, Stack) and start.levels == levels:
        starts = start.surface.parts
    quantiles, gaps = [], []
    offsets, units = np.zeros(1 + 2 * k), np.ones(1 + 2 * k)
    for j, level in enumerate(levels, start=1):
        quantiles.append(first.quantile(f"VaR {level:g}", level, starts[j]))
        excess = first.on(partial(_excess, quantiles[-1], level))
        offset, unit = excess.moments()
        offsets[k + j], units[k + j] = offset[0], unit[0]
        target = excess.data.map(partial(standardised, offset, np.where(unit > 0, unit, 1.0)))
        gaps.append(regress(f"ES {level:g}", target, quantiles[-1], starts[k + j]))
    mean = regress("mean", first.data, quantiles[0], starts[0])
    return ByLevel(Stack((mean, *quantiles, *gaps)), levels, offsets, units)


def _excess(var: Surface, level: float, rows: Rows) -> Rows:
    return replace(rows, Y=rows.xp.clip(rows.Y - rows.evaluated(var), 0.0, None) / (1 - level))
