"""Losses of one output f against one target, as negative log-likelihoods up to a factor.

Each gives, row by row, the loss, its derivative in f, and its expected second derivative.
"""

from dataclasses import dataclass
from typing import ClassVar, Protocol

from condrisk._backend import Array, namespace
from condrisk.kernels._forms import LossKind
from condrisk.learners.features._activations import ACTIVATIONS

_softplus, _sigmoid = ACTIVATIONS["softplus"].value, ACTIVATIONS["sigmoid"].value
_LOG_LIMIT = 15.0


class Objective(Protocol):
    kind: ClassVar[LossKind]
    """The compiled version, which takes the fields as its settings."""

    def __call__(self, f: Array, target: Array) -> tuple[Array, Array, Array | float]:
        """The loss, slope and curvature of each row."""


@dataclass(frozen=True)
class Mean:
    """f is the mean of the target."""

    kind: ClassVar[LossKind] = LossKind.MEAN

    def __call__(self, f: Array, target: Array) -> tuple[Array, Array, float]:
        error = f - target
        return 0.5 * error * error, error, 1.0


@dataclass(frozen=True)
class LogScale:
    """exp(f) is the scale of a centred Student target, so that no one outlier can set it."""

    kind: ClassVar[LossKind] = LossKind.LOG_SCALE
    degrees_of_freedom: float = 5.0

    def __call__(self, f: Array, target: Array) -> tuple[Array, Array, float]:
        xp, nu = namespace(f), self.degrees_of_freedom
        f = xp.clip(f, -_LOG_LIMIT, _LOG_LIMIT)
        spread = 1.0 + (target * xp.exp(-f)) ** 2 / nu
        return f + (nu + 1) / 2 * xp.log(spread), (nu + 1) / spread - nu, 2 * nu / (nu + 3)


@dataclass(frozen=True)
class LogExcess:
    """exp(f) is the scale of a positive target with a Pareto tail of index `shape`."""

    kind: ClassVar[LossKind] = LossKind.LOG_EXCESS
    shape: float = 0.2

    def __call__(self, f: Array, target: Array) -> tuple[Array, Array, float]:
        xp, power = namespace(f), 1 + 1 / self.shape
        f = xp.clip(f, -_LOG_LIMIT, _LOG_LIMIT)
        spread = 1.0 + self.shape * target * xp.exp(-f)
        return f + power * xp.log(spread), 1 - power + power / spread, 1 / (1 + 2 * self.shape)


@dataclass(frozen=True)
class Quantile:
    """f is the target's quantile: the pinball loss, convolved with a logistic law of `width`.

    `density` is the target's near the quantile. It stands in for each row's own curvature, which
    is too noisy to steer by.
    """

    kind: ClassVar[LossKind] = LossKind.QUANTILE
    level: float
    width: float
    density: float

    def __call__(self, f: Array, target: Array) -> tuple[Array, Array, float]:
        excess, tail = (target - f) / self.width, 1 - self.level
        return self.width * _softplus(excess) + tail * f, tail - _sigmoid(excess), self.density


@dataclass(frozen=True)
class LogOdds:
    """f is the log-odds that a 0-1 target is 1."""

    kind: ClassVar[LossKind] = LossKind.LOG_ODDS

    def __call__(self, f: Array, target: Array) -> tuple[Array, Array, Array]:
        chance = _sigmoid(f)
        return _softplus(f) - target * f, chance - target, chance * (1.0 - chance) + 1e-6
