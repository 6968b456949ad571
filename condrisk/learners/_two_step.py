"""VaR by the pinball loss, then ES by least squares on ES = VaR + E (y - VaR)+ / (1 - level).

Nguyen, "Learning conditional expectation, value-at-risk, and expected shortfall by randomized
neural networks", section 2.2.
"""

import numpy as np

from condrisk._backend import Array
from condrisk.learners._contracts import Surface
from condrisk.learners._fitting import Fitting
from condrisk.learners._levels import ByLevel
from condrisk.learners._rows import moments
from condrisk.learners._surfaces import RiskModel, Stack
from condrisk.learners.neural._network import Network


def fit_two_step(
    first: Fitting,
    second: Fitting | None,
    y: Array,
    levels: tuple[float, ...],
    start: RiskModel | None,
) -> ByLevel:
    """`first` learns each VaR; `second` learns the mean and each ES. `levels` rise.

    With no `second`, each ES is a new readout on its VaR net, and the mean is one on the lowest.
    """

    def regress(name: str, Y: Array, var: Surface, earlier: Surface | None) -> Surface:
        if second is None and isinstance(var, Network):
            return first.ridge(name, var.last_layer(), Y)
        return (second or first).mean(name, Y, earlier)

    rows, k = first.rows, len(levels)
    starts: tuple[Surface | None, ...] = (None,) * (1 + 2 * k)
    if isinstance(start, ByLevel) and isinstance(start.surface, Stack) and start.levels == levels:
        starts = start.surface.parts
    quantiles, gaps = [], []
    offsets, units = np.zeros(1 + 2 * k), np.ones(1 + 2 * k)
    for j, level in enumerate(levels, start=1):
        quantiles.append(first.quantile(f"VaR {level:g}", y, level, starts[j]))
        excess = rows.xp.clip(y[:, None] - first.fitted(quantiles[-1]), 0.0, None) / (1 - level)
        offset, unit = (float(moment[0]) for moment in moments(excess, rows.weights))
        offsets[k + j], units[k + j] = offset, unit
        target = (excess - offset) / (unit or 1.0)
        gaps.append(regress(f"ES {level:g}", target, quantiles[-1], starts[k + j]))
    mean = regress("mean", y[:, None], quantiles[0], starts[0])
    return ByLevel(Stack((mean, *quantiles, *gaps)), levels, offsets, units)
