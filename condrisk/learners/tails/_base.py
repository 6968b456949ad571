"""What a tail is, and the checks and shapes that every built-in tail shares."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Protocol, Self, runtime_checkable

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from condrisk._backend import to_host
from condrisk._checks import check_level, check_vector, check_weights
from condrisk._schema import INT, Field
from condrisk.errors import InputError
from condrisk.learners.tails.numerics._sample import Sample


@runtime_checkable
class Tail(Protocol):
    """A model of the upper tail of one sample. These three methods are all that it needs."""

    def fit(self, losses: Any) -> Self:
        """Learn from a sample.

        Parameters
        ----------
        losses : array of shape (n,)
            Of any sign and location; larger is worse.

        Returns
        -------
        self
            The fitted tail.
        """

    def value_at_risk(self, level: float) -> float:
        """Compute the left quantile.

        Parameters
        ----------
        level : float
            A confidence level in (0, 1), such as 0.99.

        Returns
        -------
        float
            The least loss that is exceeded with probability at most 1 - level.
        """

    def expected_shortfall(self, level: float) -> float:
        """Compute the mean of the quantile function above a level.

        Parameters
        ----------
        level : float
            A confidence level in (0, 1), such as 0.99.

        Returns
        -------
        float
            At least the VaR, and infinite if the tail has no mean.
        """


class BaseTail(BaseEstimator, ABC):
    """The public methods of a tail, with their checks.

    A subclass writes the four abstract methods, which see only a checked, sorted sample and checked
    vectors of levels or losses.
    """

    _saved_fields: ClassVar[dict[str, Field]] = {"n_samples_": INT}

    def fit(self, losses: Any, sample_weight: Any = None) -> Self:
        """Learn from a sample.

        Parameters
        ----------
        losses : array of shape (n,)
            Of any sign and location; larger is worse.
        sample_weight : array of shape (n,), optional
            Whole numbers count repeated observations. Any others are importance weights, of which
            only the ratios matter.

        Returns
        -------
        self
            The fitted tail.
        """
        values = check_vector(losses, "losses")
        sample = Sample.of(values, check_weights(sample_weight, values.size))
        self._fit(sample)
        self.n_samples_ = sample.size
        return self

    def value_at_risk(self, level: Any) -> Any:
        """Compute the left quantile: the least x with P(L <= x) >= level.

        Parameters
        ----------
        level : float or array of floats
            Confidence levels in (0, 1), such as 0.99.

        Returns
        -------
        float or ndarray
            A float for one level, and otherwise an array of the same shape.
        """
        check_is_fitted(self)
        levels = check_levels(level)
        return shaped_like(levels, self._value_at_risk(levels.ravel()))

    def expected_shortfall(self, level: Any) -> Any:
        """Compute the mean of the quantile function above a level.

        Parameters
        ----------
        level : float or array of floats
            Confidence levels in (0, 1), such as 0.99.

        Returns
        -------
        float or ndarray
            A float for one level, and otherwise an array of the same shape.
        """
        check_is_fitted(self)
        levels = check_levels(level)
        return shaped_like(levels, self._expected_shortfall(levels.ravel()))

    def tail_probability(self, loss: Any) -> Any:
        """Compute P(L > loss).

        Parameters
        ----------
        loss : float or array of floats
            In the units of the sample.

        Returns
        -------
        float or ndarray
            A float for one loss, and otherwise an array of the same shape.
        """
        check_is_fitted(self)
        losses = numeric_array(loss, "loss")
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
    levels = numeric_array(level, "level")
    outside = ~((levels > 0) & (levels < 1))
    if outside.any():
        check_level(levels[outside][0].item())
    if levels.dtype.itemsize < 8:  # float32(0.99) means 0.99, not 0.9900000095, a rank higher
        levels = levels.astype(str)
    return levels.astype(np.float64)


def shaped_like(given: np.ndarray, result: np.ndarray) -> Any:
    return float(result[0]) if given.ndim == 0 else result.reshape(given.shape)


def numeric_array(value: Any, name: str) -> np.ndarray:
    try:
        array = to_host(value)
        if array.dtype.kind in "fiu":
            return array
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a number or an array of numbers; got {value!r}")
