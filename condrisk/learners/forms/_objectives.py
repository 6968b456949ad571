"""Losses of one output f against one target, as negative log-likelihoods up to a factor.

Each gives, row by row, the loss, its derivative in f, and its expected second derivative.
"""

from dataclasses import dataclass
from typing import ClassVar, Protocol

from condrisk._backend import Array, namespace
from condrisk.kernels._forms import LossKind
from condrisk.kernels._fused import Fused, fuses
from condrisk.learners.features._activations import ACTIVATIONS, sigmoid_source, softplus_source

_softplus, _sigmoid = ACTIVATIONS["softplus"].value, ACTIVATIONS["sigmoid"].value
_LOG_LIMIT = 15.0


def _fused(name: str, fields: str, source: str) -> Fused:
    """The kernel of `weighted_losses`, from a `source` that sets the loss, slope and curvature."""
    weighted = "loss *= weight; slope *= weight; curvature *= weight; noise = slope * slope;"
    return Fused(name, f"f target weight {fields}", "loss noise curvature slope", source + weighted)


class Objective(Protocol):
    kind: ClassVar[LossKind]
    """The compiled version, which takes the fields as its settings."""
    fused: ClassVar[Fused]
    """The version for a GPU, which does too."""

    def __call__(self, f: Array, target: Array) -> tuple[Array, Array, Array | float]:
        """The loss, slope and curvature of each row."""


def weighted_losses(
    objective: Objective, f: Array, target: Array, weights: Array
) -> tuple[Array, Array]:
    """The weighted loss, squared slope and curvature as (3, rows), and the weighted slope."""
    xp = namespace(f)
    if fuses(f):
        rows, slope = xp.empty((3, f.shape[0]), dtype=f.dtype), xp.empty_like(f)
        settings = map(float, vars(objective).values())
        objective.fused(f, target, weights, *settings, rows[0], rows[1], rows[2], slope)
        return rows, slope
    loss, slope, curvature = objective(f, target)
    slope = slope * weights
    return xp.stack([loss * weights, slope**2, curvature * weights]), slope


@dataclass(frozen=True)
class Mean:
    """f is the mean of the target."""

    kind: ClassVar[LossKind] = LossKind.MEAN
    fused: ClassVar[Fused] = _fused(
        "mean", "", "slope = f - target; loss = slope * slope / 2; curvature = 1;"
    )

    def __call__(self, f: Array, target: Array) -> tuple[Array, Array, float]:
        error = f - target
        return 0.5 * error * error, error, 1.0


@dataclass(frozen=True)
class LogScale:
    """exp(f) is the scale of a centred Student target, so that no one outlier can set it."""

    kind: ClassVar[LossKind] = LossKind.LOG_SCALE
    fused: ClassVar[Fused] = _fused(
        "log_scale",
        "nu",
        f"""T g = CLIP(f, {-_LOG_LIMIT}, {_LOG_LIMIT}), z = target * exp(-g);
        T spread = 1 + z * z / nu;
        loss = g + (nu + 1) / 2 * log(spread);
        slope = (nu + 1) / spread - nu;
        curvature = 2 * nu / (nu + 3);""",
    )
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
    fused: ClassVar[Fused] = _fused(
        "log_excess",
        "shape",
        f"""T g = CLIP(f, {-_LOG_LIMIT}, {_LOG_LIMIT}), power = 1 + 1 / shape;
        T spread = 1 + shape * target * exp(-g);
        loss = g + power * log(spread);
        slope = 1 - power + power / spread;
        curvature = 1 / (1 + 2 * shape);""",
    )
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
    fused: ClassVar[Fused] = _fused(
        "quantile",
        "level width density",
        f"""T excess = (target - f) / width, tail = 1 - level;
        loss = width * {softplus_source("excess")} + tail * f;
        slope = tail - {sigmoid_source("excess")};
        curvature = density;""",
    )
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
    fused: ClassVar[Fused] = _fused(
        "log_odds",
        "",
        f"""T chance = {sigmoid_source("f")};
        loss = {softplus_source("f")} - target * f;
        slope = chance - target;
        curvature = chance * (1 - chance) + (T)1e-6;""",
    )

    def __call__(self, f: Array, target: Array) -> tuple[Array, Array, Array]:
        chance = _sigmoid(f)
        return _softplus(f) - target * f, chance - target, chance * (1.0 - chance) + 1e-6
