"""A heavy tail extrapolated by a small network fitted to log-spacings of tail means."""

import math
import warnings
from typing import Any

import numpy as np
from scipy.stats import median_abs_deviation
from sklearn.utils.validation import check_is_fitted

from condrisk._checks import check_count, check_number, check_random_state
from condrisk._schema import FLOAT, INT, NONE, dict_of, nested, saved_as
from condrisk.errors import InputError, TailWarning
from condrisk.learners.tails._base import check_levels, shaped_like
from condrisk.learners.tails._spliced import SplicedTail
from condrisk.learners.tails.numerics._order_statistics import (
    OrderStatistics,
    steadiest,
    warn_if_overstated,
)
from condrisk.learners.tails.numerics._piecewise_power import DEPTHS, PiecewisePower
from condrisk.learners.tails.numerics._sample import Sample
from condrisk.learners.tails.numerics._spacing_net import SpacingNet, draw_pairs, train
from condrisk.learners.tails.numerics._threshold import MIN_EXCEEDANCES

_SKIPPED_SHARE = 0.02


@saved_as(
    "NeuralTail",
    anchor_=INT,
    law_=nested("tail.power_law"),
    network_=nested("tail.spacing_net") | NONE,
    order_=INT | NONE,
    mad_=dict_of(INT, FLOAT),
    origin_=FLOAT,
    shape_=FLOAT,
    least_index_=FLOAT,
)
class NeuralTail(SplicedTail):
    """The network of Allouche, Girard and Gobet above an anchor, and the sample itself below it.

    It learns g(i, k) = log(mean of the i largest / mean of the k largest) from the heights of the
    losses over an origin, and extends it to i = n (1 - level), which may be under 1 (Learning
    extreme Expected Shortfall and Conditional Tail Moments with neural networks):

        ES = origin + mean of the k largest heights * exp(g(n (1 - level), k))

    VaR and tail moments come from the one law that has this ES.

    Parameters
    ----------
    anchor : int or "auto", default "auto"
        k. "auto" is the k at which ES is steadiest.
    orders : tuple of int, default (2, 3, 4)
        The orders J to try; each has J (J - 1) / 2 eLU units. The order and training step kept are
        those whose ES has the least median absolute deviation (MAD) over anchors.
    relu_units : int, default 10
        The number of ReLU units.
    power : float, default 1
        Train on means of the heights to this power, to aim at the tail moment of that order.
    origin : float, "median" or "auto", default "auto"
        The loss from which heights are measured. "auto" is zero for non-negative losses that are
        not far from it, and otherwise the median.
    random_state : int, Generator or None, default 0
        Seeds the training pairs, the starting weights and the search for the anchor.

    Attributes
    ----------
    shape_ : float
        The tail index.
    anchor_ : int
        k.
    threshold_, origin_ : float
        The loss at which the power law starts, and the origin.
    network_ : object or None
        The network kept. None where the tail has no mean to learn, and is Hill's power law.
    order_ : int or None
        Its J.
    mad_ : dict of int to float
        Each order's least MAD over its median; empty without a network.
    """

    def __init__(
        self,
        anchor: int | str = "auto",
        *,
        orders: tuple[int, ...] = (2, 3, 4),
        relu_units: int = 10,
        power: float = 1.0,
        origin: float | str = "auto",
        random_state: Any = 0,
    ) -> None:
        self.anchor = anchor
        self.orders = orders
        self.relu_units = relu_units
        self.power = power
        self.origin = origin
        self.random_state = random_state

    def tail_moment(self, level: Any, order: float) -> Any:
        """Compute the conditional tail moment: the mean of VaR^order above a level.

        Parameters
        ----------
        level : float or array of floats
            Confidence levels in (0, 1), such as 0.99.
        order : float
            Above 0, and whole where VaR is negative. Order 1 is ES.

        Returns
        -------
        float or ndarray
            Shaped as `level` is. Infinite, with a warning, if order times the tail index is 1 or
            more.
        """
        check_is_fitted(self)
        levels, order = check_levels(level), check_number(order, "order", above=0)
        if not order.is_integer() and (self._value_at_risk(levels.ravel()) < 0).any():
            raise InputError(
                f"order must be a whole number where VaR is negative, as it is at level "
                f"{levels.min():g}; got {order:g}"
            )
        index = max(self.shape_, self.least_index_)
        if order * index >= 1:
            warnings.warn(
                f"the tail moment of order {order:g} is infinite: the tail index is {index:.3g}, "
                f"so only orders under {1 / index:.3g} have one.",
                TailWarning,
                stacklevel=2,
            )
            return shaped_like(levels, np.full(levels.size, np.inf))
        return shaped_like(levels, np.array([self._moment(one, order) for one in levels.ravel()]))

    def _fit(self, sample: Sample) -> None:
        orders, units = self._checked_orders(), check_count(self.relu_units, "relu_units")
        power = check_number(self.power, "power", above=0)
        rng = check_random_state(self.random_state)
        heights = OrderStatistics.of(sample, self.origin)
        anchor = self._given_anchor(heights)
        # The share of the sample that is learnt must shrink as it grows, or the bias would stay.
        top = min(heights.values.size, max(int(8 * heights.values.size ** (2 / 3)), anchor or 0))
        anchors = heights.anchors(top)
        top = max(top, int(anchors[-1]))
        hill_anchor = max(int(anchors[0]), top // 10)
        hill = float(heights.hill(hill_anchor))
        least_index = min(hill, _index_at_the_end(heights, top))
        net, order, mads = None, None, dict[int, float]()
        if power * least_index >= 1:
            anchor = anchor or hill_anchor
            index = max(float(heights.hill(anchor)), least_index)
            law = PiecewisePower(index * DEPTHS, index)
        else:
            log_means = np.logaddexp.accumulate(power * np.log(heights.values[:top]))
            log_means -= np.log(np.arange(1, top + 1))
            net, order, mads = _select(log_means, anchors, orders, units, rng)
            anchor = anchor or int(anchors[steadiest(_path(net, log_means, anchors), rng)])
            start = log_means[anchor - 1] - power * math.log(heights.values[anchor])
            law = _law(net, anchor / top, start, power)
        threshold = heights.threshold(anchor)
        _warn_of_doubt(power, hill, hill_anchor, trained=net is not None)
        self._splice(heights.sample, threshold)
        self.exceedance_rate_ = anchor / heights.sample.size  # losses tied at the threshold count
        self.anchor_, self.origin_, self.law_ = anchor, heights.origin, law
        self.network_, self.order_, self.mad_ = net, order, mads
        self.shape_, self.least_index_ = law.index, least_index
        largest = heights.sample.values[-1:]
        warn_if_overstated(anchor * self._excess_survival(largest - threshold)[0], largest[0])
        if least_index >= 1:
            self.shape_ = max(law.index, least_index)

    def _checked_orders(self) -> list[int]:
        if not isinstance(self.orders, tuple | list | range) or not self.orders:
            raise InputError(
                f"orders must be one or more whole numbers, such as (2, 3, 4); got {self.orders!r}"
            )
        return [check_count(order, "each of orders", 2) for order in self.orders]

    def _given_anchor(self, heights: OrderStatistics) -> int | None:
        if not isinstance(self.anchor, str):
            return heights.given_anchor(self.anchor)
        if self.anchor != "auto":
            raise InputError(f"anchor must be 'auto' or a whole number; got {self.anchor!r}")
        return None

    def _moment(self, level: float, order: float) -> float:
        rate, unit = self.exceedance_rate_, self.threshold_ - self.origin_
        tail = self.law_.moment(max(math.log(rate / (1 - level)), 0.0), order, self.origin_, unit)
        if 1 - level <= rate:
            return tail
        weights = self.body_.weights
        weights = np.ones(self.body_.values.size) if weights is None else weights
        edges = np.clip(np.append(0.0, np.cumsum(weights)) / self.body_.total, level, 1 - rate)
        values = np.maximum(self.body_.values, self.body_.quantile(np.array([level])))
        return float((np.diff(edges) @ values**order + rate * tail) / (1 - level))

    def _excess_quantile(self, survival: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            growth = np.expm1(self.law_.log_quantile(-np.log(survival)))
        return (self.threshold_ - self.origin_) * growth

    def _excess_shortfall(self, survival: np.ndarray) -> np.ndarray:
        if self.shape_ >= 1:
            return np.full(survival.shape, np.inf)
        shortfall = (self.threshold_ - self.origin_) * (self.law_.shortfall(-np.log(survival)) - 1)
        return np.maximum(shortfall, self._excess_quantile(survival))

    def _excess_survival(self, excess: np.ndarray) -> np.ndarray:
        return np.exp(-self.law_.depth(np.log1p(excess / (self.threshold_ - self.origin_))))


def _select(
    log_means: np.ndarray,
    anchors: np.ndarray,
    orders: list[int],
    units: int,
    rng: np.random.Generator,
) -> tuple[SpacingNet, int, dict[int, float]]:
    """The network whose estimate depends least on the anchor, its order, and each order's MAD."""
    top = log_means.size
    # Means of the very few largest are too noisy to learn from.
    skipped = int(min(_SKIPPED_SHARE * top, math.sqrt(top) / 2))
    far, near = draw_pairs(skipped + 1, top - 1, rng)
    spacings = log_means[far - 1] - log_means[near - 1]
    nets, mads = {}, {}
    for order in orders:
        steps = list(train(SpacingNet.initial(order, units, rng), far / top, near / top, spacings))
        paths = np.array([_path(net, log_means, anchors) for net in steps])
        spread = median_abs_deviation(paths / np.median(paths, axis=1, keepdims=True), axis=1)
        nets[order], mads[order] = steps[int(spread.argmin())], float(spread.min())
    best = min(mads, key=mads.__getitem__)
    return nets[best], best, mads


def _path(net: SpacingNet, log_means: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    """The estimate at level 1 - 1/(2n) from each anchor, up to a common factor."""
    near = anchors / log_means.size
    logs = log_means[anchors - 1] + net(np.full(near.size, 0.5 / log_means.size), near)
    return np.exp(np.clip(logs - np.median(logs), -300, 300))


def _law(net: SpacingNet, share: float, start: float, power: float) -> PiecewisePower:
    """The law of height / threshold height, given log(mean of its power) at the anchor."""
    curve = start + net(share * np.exp(-DEPTHS), np.full(DEPTHS.size, share))
    powered = PiecewisePower.from_shortfall(curve, net.index)
    return PiecewisePower(powered.logs / power, powered.index / power)


def _index_at_the_end(heights: OrderStatistics, top: int) -> float:
    """The local tail index, extended in a line against sqrt(rank) to rank zero.

    Sample means are finite, so their log-spacings cannot show an infinite mean. Spacings of
    quantiles can, and the line keeps a tail that is still thinning from being taken for one.
    """
    spacings = heights.scaled_spacings()[: max(top // 2, MIN_EXCEEDANCES)]
    return float(np.polyfit(np.sqrt(np.arange(1, spacings.size + 1)), spacings, 1)[1])


def _warn_of_doubt(power: float, hill: float, anchor: int, *, trained: bool) -> None:
    if trained and power * hill >= 1:
        doubt = "the mean that the network learns may be infinite, and its estimates far too low"
    elif not trained and power != 1:
        doubt = f"there is no moment of order power={power:g} to learn; the tail is Hill's instead"
    else:
        return
    warnings.warn(
        f"Hill's tail index over the {anchor} largest losses is {hill:.3g}, so {doubt}.",
        TailWarning,
        stacklevel=4,
    )
