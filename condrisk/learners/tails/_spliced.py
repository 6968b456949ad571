"""An empirical body joined to a model of the excesses over a threshold."""

import warnings
from abc import abstractmethod

import numpy as np

from condrisk._schema import FLOAT, INT, nested
from condrisk.errors import TailWarning
from condrisk.learners.tails._base import BaseTail
from condrisk.learners.tails.numerics import _pareto
from condrisk.learners.tails.numerics._sample import LEVEL_SLACK, Sample

BODY_ENTRIES = 100_000


class SplicedTail(BaseTail):
    """L = min(L, u) + (L - u)+, with the first part empirical and the second modelled.

    Both parts rise with L, so their VaRs and ESs add. That gives one law over every level: VaR and
    ES rise, and ES is the mean of the quantile function. A subclass calls `_splice` in `_fit` and
    describes the excess Y = L - u given L > u by the three `_excess` methods.
    """

    _saved_fields = BaseTail._saved_fields | {
        "threshold_": FLOAT,
        "n_exceedances_": INT,
        "exceedance_rate_": FLOAT,
        "body_": nested("tail.sample"),
    }

    def _splice(self, sample: Sample, threshold: float) -> None:
        excesses = sample.excesses(threshold)
        self.threshold_ = threshold
        self.n_exceedances_ = excesses.size
        self.exceedance_rate_ = excesses.total / sample.total
        self.body_ = sample.capped(threshold).thinned(BODY_ENTRIES)

    @abstractmethod
    def _excess_quantile(self, survival: np.ndarray) -> np.ndarray:
        """The y >= 0 with P(Y > y) = survival, for survival in (0, 1]."""

    @abstractmethod
    def _excess_shortfall(self, survival: np.ndarray) -> np.ndarray:
        """The mean of Y above that quantile; infinity where there is none."""

    @abstractmethod
    def _excess_survival(self, excess: np.ndarray) -> np.ndarray:
        """P(Y > excess), for excess >= 0."""

    def _in_tail(self, levels: np.ndarray) -> np.ndarray:
        return (1 - levels < self.exceedance_rate_ - LEVEL_SLACK) | (self.exceedance_rate_ == 1)

    def _survival(self, levels: np.ndarray) -> np.ndarray:
        return np.minimum((1 - levels) / self.exceedance_rate_, 1.0)

    def _value_at_risk(self, levels: np.ndarray) -> np.ndarray:
        modelled = self.threshold_ + self._excess_quantile(self._survival(levels))
        return np.where(self._in_tail(levels), modelled, self.body_.quantile(levels))

    def _expected_shortfall(self, levels: np.ndarray) -> np.ndarray:
        excess = self._excess_shortfall(self._survival(levels))
        if np.isinf(excess).any():
            warnings.warn(
                f"expected shortfall is infinite: the tail fitted to {self.n_exceedances_} losses "
                f"above {self.threshold_:g} has no mean (its shape is 1 or more). Use VaR, or "
                "check the threshold and the largest losses.",
                TailWarning,
                stacklevel=4,
            )
        body = np.where(self._in_tail(levels), self.threshold_, self.body_.shortfall(levels))
        return body + excess * np.minimum(self.exceedance_rate_ / (1 - levels), 1.0)

    def _tail_probability(self, losses: np.ndarray) -> np.ndarray:
        excess = np.maximum(losses - self.threshold_, 0.0)
        modelled = self.exceedance_rate_ * self._excess_survival(excess)
        return np.maximum(modelled, self.body_.survival(losses))


class ParetoSplicedTail(SplicedTail):
    """A spliced tail whose excesses are generalised Pareto, of `shape_` and `scale_`."""

    shape_: float
    scale_: float

    def _excess_quantile(self, survival: np.ndarray) -> np.ndarray:
        return _pareto.quantile(survival, self.shape_, self.scale_)

    def _excess_shortfall(self, survival: np.ndarray) -> np.ndarray:
        # At the end of a bounded tail the two agree to rounding, which must not reverse them.
        shortfall = _pareto.shortfall(survival, self.shape_, self.scale_)
        return np.maximum(shortfall, self._excess_quantile(survival))

    def _excess_survival(self, excess: np.ndarray) -> np.ndarray:
        return np.exp(-_pareto.hazard(excess, self.shape_, self.scale_))
