"""VaR and ES read straight from the sample."""

import warnings

import numpy as np

from condrisk._schema import FLOAT, nested, saved_as
from condrisk.errors import TailWarning
from condrisk.learners.tails._base import BaseTail
from condrisk.learners.tails.numerics._sample import LEVEL_SLACK, Sample


@saved_as("EmpiricalTail", sample_=nested("tail.sample"), max_level_=FLOAT)
class EmpiricalTail(BaseTail):
    """The sample's own left quantile and shortfall, exact on ties, atoms and weights.

    It cannot see past the largest loss: a level that leaves less than one observation in the
    tail gets that loss and a `TailWarning`.

    Attributes
    ----------
    max_level_ : float
        The highest level that the sample supports, 1 - 1/n without weights.
    n_samples_ : int
        The number of losses in the fit.
    """

    def _fit(self, sample: Sample) -> None:
        one = 1.0 if sample.weights is None or sample.counted else float(sample.weights[-1])
        merged = sample.merged()
        # A merged entry takes twice the room, since it carries a weight.
        self.sample_ = merged if 2 * merged.values.size < sample.values.size else sample
        self.max_level_ = 1 - one / sample.total

    def _value_at_risk(self, levels: np.ndarray) -> np.ndarray:
        self._warn_beyond_sample(levels)
        return self.sample_.quantile(levels)

    def _expected_shortfall(self, levels: np.ndarray) -> np.ndarray:
        self._warn_beyond_sample(levels)
        return self.sample_.shortfall(levels)

    def _tail_probability(self, losses: np.ndarray) -> np.ndarray:
        return self.sample_.survival(losses)

    def _warn_beyond_sample(self, levels: np.ndarray) -> None:
        if np.any(levels > self.max_level_ + LEVEL_SLACK):
            warnings.warn(
                f"level {levels.max():.12g} is beyond the sample: {self.n_samples_} losses support "
                f"levels up to {self.max_level_:.12g}, so the largest loss is returned, which "
                "understates the risk. Use more losses, or a tail that extrapolates, like GPDTail.",
                TailWarning,
                stacklevel=4,
            )
