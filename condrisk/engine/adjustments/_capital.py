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

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from condrisk.engine.adjustments._cash_flows import XVACashFlows, default_probabilities
from condrisk.errors import DataWarning

_HORIZON_SLACK = 0.25
_RANK_CUTOFF = 1e-6
_MIN_TAIL_PATHS = 10
_SETTLED = 1e-4
"""A gain in the mean ES over two steps, as a share of the mean distance from loss to VaR."""


def horizon_ends(times: np.ndarray, horizon: float) -> np.ndarray:
    """For today and each date but the last, the later date that is nearest to a horizon away."""
    starts = np.r_[0.0, times[:-1]]
    nearest = np.abs(times - (starts + horizon)[:, None]).argmin(axis=1)
    return np.maximum(nearest, np.arange(len(times)))


def warn_if_coarse(times: np.ndarray, n_paths: int, level: float, horizon: float) -> None:
    """Warn if the dates miss the capital horizon, or the paths are too few for its level."""
    starts = np.r_[0.0, times[:-1]]
    spans = times[horizon_ends(times, horizon)] - starts
    wanted = np.minimum(horizon, times[-1] - starts)
    worst = int(np.abs(spans - wanted).argmax())
    if abs(spans[worst] - wanted[worst]) > _HORIZON_SLACK * horizon:
        warnings.warn(
            f"capital_horizon is {horizon:g} years, but from time {starts[worst]:.3g} the cube's "
            f"nearest date is {spans[worst]:.3g} years on, and is used; simulate a finer grid",
            DataWarning,
            stacklevel=3,
        )
    if n_paths * (1 - level) < _MIN_TAIL_PATHS:
        warnings.warn(
            f"{n_paths} paths leave under {_MIN_TAIL_PATHS} beyond capital_level {level:g}, so "
            "capital and KVA may be too low; simulate more paths",
            DataWarning,
            stacklevel=3,
        )


def loss_outcomes(
    flows: XVACashFlows, date: int, end: int, reserve: np.ndarray, funding: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What is spent from `date` to `end` or is then still reserved, and its probability.

    Both are (outcomes, paths): a default in each step, then survival. `reserve` is CVA + FVA at
    `end`, and `funding` is each step's funding cost.
    """
    ahead = slice(date + 1, end + 1)
    discount = flows.discount(date, ahead)
    costs = np.vstack([discount * flows.default_loss(ahead), discount[-1] * reserve])
    costs[1:] += np.cumsum(discount * funding[ahead], axis=0)
    survival = flows.survival[ahead]
    probabilities = np.vstack([default_probabilities(survival), survival.prod(axis=0)])
    return costs, np.broadcast_to(probabilities, costs.shape)


def conditional_shortfall(
    losses: np.ndarray,
    probabilities: np.ndarray,
    level: float,
    expect: Callable[[np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """The conditional ES on each path, and the noise that the regression took out of it."""
    var = _value_at_risk(losses, probabilities, level, _features(losses, probabilities, expect))
    excess = (probabilities * np.maximum(losses - var, 0.0)).sum(axis=0) / (1 - level)
    expected = expect(excess[None])[0]
    return var + expected, excess - expected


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
    features = np.vstack([means, expect(np.abs(targets - means)[:2])])
    spread = features.std(axis=1)
    varies = spread > _RANK_CUTOFF * np.abs(features).max(axis=1)
    standard = (features - features.mean(axis=1, keepdims=True))[varies] / spread[varies, None]
    _, sizes, basis = np.linalg.svd(standard, full_matrices=False)
    return basis[sizes > _RANK_CUTOFF * sizes.max(initial=0.0)] * np.sqrt(losses.shape[1])


def _value_at_risk(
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
