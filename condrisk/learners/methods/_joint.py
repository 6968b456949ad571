"""VaR and ES from one net, on a Fissler-Ziegel loss.

Nguyen, "Learning conditional expectation, value-at-risk, and expected shortfall by randomized
neural networks", section 2.2. VaR and ES move with any function of X that is added to y, so the
net learns those of y less its fitted mean. Their ES is positive wherever y is located, as FZ0
needs, and of order one, where the logistic loss is not yet flat.
"""

from dataclasses import dataclass, replace

import numpy as np

from condrisk._backend import Array, namespace
from condrisk.learners._contracts import Surface
from condrisk.learners._surfaces import RiskModel, Stack
from condrisk.learners.features._activations import ACTIVATIONS
from condrisk.learners.methods._degenerate import Certain
from condrisk.learners.methods._learners import Fitter
from condrisk.learners.methods._levels import ByLevel
from condrisk.learners.neural._fissler_ziegel import FisslerZiegel
from condrisk.learners.neural._mlp import MLP

_DEFAULT_LOSS = "logistic"
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Joint(ByLevel):
    """As `ByLevel`, but each VaR is measured from the mean, and each gap passes a softplus."""

    def read(self, u: Array, measure: str, level: float) -> Array:
        if measure == "mean":
            return u[:, 0]
        first_gap = 1 + len(self.levels)
        gaps = ACTIVATIONS["softplus"].value(u[:, first_gap:])
        outputs = namespace(u).concat([u[:, :first_gap], gaps], axis=1)
        return u[:, 0] + super().read(outputs, measure, level)


def fit_joint(
    fitter: Fitter, levels: tuple[float, ...], kind: str, start: RiskModel | None
) -> RiskModel:
    """Fit the standardised losses at the rising `levels`. `kind` names the loss."""
    spec = fitter.learner if isinstance(fitter.learner, MLP) else MLP()
    fitter = replace(fitter, learner=spec)
    starts: tuple[Surface | None, ...] = (None, None)
    if isinstance(start, Joint) and isinstance(start.surface, Stack) and start.levels == levels:
        starts = start.surface.parts
    mean = fitter.mean("mean", starts[0])
    residuals = fitter.on(lambda rows: rows.with_targets(rows.Y - rows.evaluated(mean)))
    unit = float(residuals.moments()[1][0])
    if unit < _ROUNDING:
        return Certain(mean)
    kind = _DEFAULT_LOSS if kind == "auto" else kind
    loss = FisslerZiegel.of(kind, levels, spec.quantile_loss == "huber")
    scaled = residuals.on(lambda rows: rows.with_targets(rows.Y / unit))
    net = scaled.net(f"VaR and ES ({kind})", spec, loss, starts[1])
    units = np.r_[1.0, np.full(2 * len(levels), unit)]
    return Joint(Stack((mean, net)), levels, np.zeros(units.size), units)
