"""VaR by the pinball loss, then ES by least squares on ES = VaR + E (y - VaR)+ / (1 - level).

Nguyen, "Learning conditional expectation, value-at-risk, and expected shortfall by randomized
neural networks", section 2.2.
"""

import numpy as np

from condrisk._backend import Array, spans
from condrisk.learners._contracts import Surface
from condrisk.learners._fitting import Fitting
from condrisk.learners._levels import ByLevel
from condrisk.learners._rows import moments
from condrisk.learners._surfaces import RiskModel, Stack

_BLOCK_ROWS = 1 << 16


def fit_two_step(
    first: Fitting, second: Fitting, y: Array, levels: tuple[float, ...], start: RiskModel | None
) -> ByLevel:
    """`first` learns each VaR; `second` learns the mean and each ES. `levels` rise."""
    rows, k = first.rows, len(levels)
    starts: tuple[Surface | None, ...] = (None,) * (1 + 2 * k)
    if isinstance(start, ByLevel) and isinstance(start.surface, Stack) and start.levels == levels:
        starts = start.surface.parts
    quantiles, gaps = [], []
    offsets, units = np.zeros(1 + 2 * k), np.ones(1 + 2 * k)
    for j, level in enumerate(levels, start=1):
        quantiles.append(first.quantile(f"VaR {level:g}", y, level, starts[j]))
        blocks = (rows.block(span) for span in spans(rows.n, _BLOCK_ROWS))
        var = rows.xp.concat([quantiles[-1](Z) for Z in blocks])
        excess = rows.xp.clip(y[:, None] - var, 0.0, None) / (1 - level)
        offset, unit = (float(moment[0]) for moment in moments(excess, rows.weights))
        offsets[k + j], units[k + j] = offset, unit
        gaps.append(second.mean(f"ES {level:g}", (excess - offset) / (unit or 1.0), starts[k + j]))
    mean = second.mean("mean", y[:, None], starts[0])
    return ByLevel(Stack((mean, *quantiles, *gaps)), levels, offsets, units)
