"""Economic capital: the conditional ES of the loss over the capital horizon.

Default is rare, so it is integrated out, not drawn. Each market path has one outcome for each step
in which the counterparty could default, and one for survival, all with known probabilities.
Then

    ES = min over v of  v + E[(loss - v)+] / (1 - level)

(Rockafellar and Uryasev, "Optimization of conditional value-at-risk"). The minimiser is the VaR,
so an error in the VaR reaches the ES only at second order.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from condrisk.engine.adjustments._cash_flows import XVACashFlows
from condrisk.errors import DataWarning

_HORIZON_SLACK = 0.25
_VARIANCE_LOST = 0.15
_RANK_CUTOFF = 1e-6
_MIN_TAIL_PATHS = 10
_SETTLED = 1e-4
"""A gain in the mean ES over two steps, as a share of the mean distance from loss to VaR."""


@dataclass(frozen=True)
class Horizons:
    """From the start of each step: the step in which the horizon ends, and the part of it used."""

    times: np.ndarray
    years: float
    last: np.ndarray
    part: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, years: float, nearest: bool) -> "Horizons":
        """With `nearest`, each horizon ends on the date that is nearest to it."""
        starts, steps = np.r_[0.0, times[:-1]], np.arange(len(times))
        ends = np.minimum(starts + years, times[-1])
        last = np.maximum(np.searchsorted(times, ends - 1e-9), steps)
        part = np.minimum((ends - starts[last]) / (times - starts)[last], 1.0)
        if nearest:
            last, part = np.maximum(last - (part <= 0.5), steps), np.ones(len(times))
        return cls(times, years, last, part)

    def warn_if_coarse(self, n_paths: int, level: float) -> None:
        """Warn if the dates miss the horizon, or the paths are too few for the level."""
        starts = np.r_[0.0, self.times[:-1]]
        lengths, spans = (self.times - starts)[self.last], self.times[self.last] - starts
        wanted = np.minimum(self.years, self.times[-1] - starts)
        # Reserves that are interpolated within a step vary less than they should.
        misses = np.maximum(
            np.abs(spans - (1 - self.part) * lengths - wanted) / _HORIZON_SLACK,
            self.part * (1 - self.part) * lengths / _VARIANCE_LOST,
        )
        if misses[worst := int(misses.argmax())] > self.years:
            warnings.warn(
                f"capital_horizon is {self.years:g} years, but from time {starts[worst]:.3g} the "
                f"date that serves for it is {spans[worst]:.3g} years on; simulate a finer grid",
                DataWarning,
                stacklevel=4,
            )
        if n_paths * (1 - level) < _MIN_TAIL_PATHS:
            warnings.warn(
                f"{n_paths} paths leave under {_MIN_TAIL_PATHS} beyond capital_level {level:g}, so "
                "capital and KVA may be too low; simulate more paths",
                DataWarning,
                stacklevel=4,
            )

    def outcomes(
        self, step: int, flows: XVACashFlows, reserves: np.ndarray, funding: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """What is spent over the horizon or is then still reserved, and its probability.

        Both are (outcomes, paths): a default in each step, then survival. `reserves` is CVA + FVA
        on each date, with today last, and `funding` is each step's funding cost. All are deflated.
        """
        last, part = self.last[step], self.part[step]
        ahead, sampled = slice(step, last + 1), flows.timeline.rule == "sampled"
        kept = part * reserves[last] + (1 - part) * (reserves[last - 1] - funding[last])
        costs = np.vstack([flows.default_loss[ahead], kept])
        spent = np.zeros(len(kept))
        for cost, paid in zip(costs[1:], funding[ahead], strict=True):  # quicker than cumsum
            spent += paid
            cost += spent
        inside = flows.timeline.position[0, last] <= part if sampled and part < 1 else part
        steps = np.broadcast_arrays(
            *flows.survival[step:last], flows.survival[last] ** (1.0 * inside)
        )
        alive = np.cumprod(steps, axis=0)
        probabilities = np.maximum(-np.diff(alive, axis=0, prepend=1.0, append=0.0), 0.0)
        return costs, np.broadcast_to(probabilities, costs.shape)


def conditional_value_at_risk(
    losses: np.ndarray,
    probabilities: np.ndarray,
    level: float,
    expect: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """The VaR on each path, given what `expect` conditions on."""
    return affine_value_at_risk(
        losses, probabilities, level, _features(losses, probabilities, expect)
    )


def _features(
    losses: np.ndarray, probabilities: np.ndarray, expect: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """An orthonormal basis for the VaR, (features, paths), of mean zero.

    A tail has too few paths to fit a wide basis. So every path first teaches the location and
    scale of the loss on survival and on default, and the probability of default.
    """
    default = probabilities[:-1].sum(axis=0)
    on_default = (probabilities[:-1] * losses[:-1]).sum(axis=0) / np.where(
        default > 0, default, 1.0
    )
    targets = np.stack([losses[-1], on_default, default])
    means = expect(targets)
    return orthonormal(np.vstack([means, expect(np.abs(targets - means)[:2])]))


def orthonormal(features: np.ndarray) -> np.ndarray:
    """Rows of mean zero and variance one that span the same as those that vary."""
    spread = features.std(axis=1)
    varies = spread > _RANK_CUTOFF * np.abs(features).max(axis=1)
    standard = (features - features.mean(axis=1, keepdims=True))[varies] / spread[varies, None]
    _, sizes, basis = np.linalg.svd(standard, full_matrices=False)
    return basis[sizes > _RANK_CUTOFF * sizes.max(initial=0.0)] * np.sqrt(features.shape[1])


def affine_value_at_risk(
    losses: np.ndarray, probabilities: np.ndarray, level: float, features: np.ndarray
) -> np.ndarray:
    """The VaR, affine in the features, that makes the mean ES least."""
    n_paths = losses.shape[1]
    constant = np.quantile(
        losses.ravel(), level, weights=probabilities.ravel(), method="inverted_cdf"
    )
    unit = float((probabilities * np.abs(losses - constant)).sum()) / n_paths
    if len(features) == 0 or unit == 0:
        return np.full(n_paths, constant)
    design = np.vstack([np.ones(n_paths), features])
    standard, weights = (losses - constant) / unit, probabilities / (1 - level)

    beyond, ones = np.empty_like(standard), np.ones(len(standard))

    def mean_shortfall(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        var = coefficients @ design
        np.multiply(standard > var, weights, out=beyond)
        slopes = 1 - ones @ beyond
        return (slopes @ var + np.vdot(beyond, standard)) / n_paths, design @ slopes / n_paths

    lows: list[float] = []

    def stop_once_settled(intermediate_result: OptimizeResult) -> None:
        lows.append(intermediate_result.fun)
        if len(lows) > 2 and lows[-3] - lows[-1] < _SETTLED:
            raise StopIteration

    # BFGS copes with the kinks, but the slope need not vanish at one, so its gains are watched.
    start, options = np.zeros(len(design)), {"gtol": 3e-3}
    best = minimize(mean_shortfall, start, jac=True, callback=stop_once_settled, options=options)
    return constant + unit * (best.x @ design)
