"""What a tail is, and the checks and shapes that every built-in tail shares."""

from abc import ABC, abstractmethod
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from condrisk._backend import to_host
from condrisk._checks import check_level, check_vector, check_weights
from condrisk.errors import InputError
from condrisk.learners.tails._sample import Sample


@runtime_checkable
class Tail(Protocol):
    """A model of the upper tail of one sample. These three methods are all that it needs."""

    def fit(self, losses: Any) -> Self:
        """Learn from a vector of losses of any sign and location."""

    def value_at_risk(self, level: float) -> float:
        """The left quantile at `level`."""

    def expected_shortfall(self, level: float) -> float:
        """The mean of the quantile function above `level`."""


class BaseTail(BaseEstimator, ABC):
    """A subclass sees only a checked, sorted sample and checked vectors of levels."""

    def fit(self, losses: Any, sample_weight: Any = None) -> Self:
        """Fit to a vector of losses. Whole-number weights act as repeated observations."""
        values = check_vector(losses, "losses")
        sample = Sample.of(values, check_weights(sample_weight, values.size))
        self._fit(sample)
        self.n_samples_ = sample.size
        return self

    def value_at_risk(self, level: Any) -> Any:
        """The left quantile: a float for one level, an array of the same shape for many."""
        check_is_fitted(self)
        levels = check_levels(level)
        return shaped_like(levels, self._value_at_risk(levels.ravel()))

    def expected_shortfall(self, level: Any) -> Any:
        """The mean of the quantile function above the level, shaped as `value_at_risk` is."""
        check_is_fitted(self)
        levels = check_levels(level)
        return shaped_like(levels, self._expected_shortfall(levels.ravel()))

    def tail_probability(self, loss: Any) -> Any:
        """P(L > loss): a float for one loss, an array of the same shape for many."""
        check_is_fitted(self)
        losses = _real_array(loss, "loss")
        if np.isnan(losses).any():
            raise InputError("loss must be a number or an array of numbers; got NaN")
        return shaped_like(losses, self._tail_probability(losses.astype(np.float64).ravel()))

    @abstractmethod
    def _fit(self, sample: Sample) -> None:
        """Set the fitted attributes, and none of them if the fit fails."""

    @abstractmethod
    def _value_at_risk(self, levels: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _expected_shortfall(self, levels: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _tail_probability(self, losses: np.ndarray) -> np.ndarray: ...


def try_out(tail: BaseTail) -> None:
    """Raise if a loaded tail lacks an optional field that its other fields call for."""
    if hasattr(tail, "n_samples_"):
        tail.value_at_risk([0.5, 1 - 1e-6])


def check_levels(level: Any) -> np.ndarray:
    """One level or many, as a float64 array of the same shape."""
    levels = _real_array(level, "level")
    outside = ~((levels > 0) & (levels < 1))
    if outside.any():
        check_level(levels[outside][0].item())
    if levels.dtype.itemsize < 8:  # float32(0.99) means 0.99, not 0.9900000095, a rank higher
        levels = levels.astype(str)
    return levels.astype(np.float64)


def shaped_like(given: np.ndarray, result: np.ndarray) -> Any:
    return float(result[0]) if given.ndim == 0 else result.reshape(given.shape)


def _real_array(value: Any, name: str) -> np.ndarray:
    try:
        array = to_host(value)
        if array.dtype.kind in "fiu":
            return array
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a number or an array of numbers; got {value!r}")
