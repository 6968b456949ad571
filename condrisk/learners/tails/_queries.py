"""Fit and question any tail, a user's included, on behalf of a regression."""

import copy
import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import expit
from sklearn.utils.validation import has_fit_parameter

from condrisk._backend import Array, interpolate, namespace
from condrisk._schema import floats, saved_as
from condrisk.errors import InputError, TailWarning
from condrisk.learners.tails._auto import AutoTail
from condrisk.learners.tails._base import Tail
from condrisk.learners.tails._empirical import EmpiricalTail

_LOG_ODDS = np.linspace(-10.0, 16.0, 521)
_BISECTIONS = 30


def fit_tail(tail: Tail | None, values: np.ndarray, weights: np.ndarray | None) -> Tail:
    """A fitted copy of the user's tail, or with None the default."""
    if np.ptp(values) == 0:
        return EmpiricalTail().fit(values)
    if tail is None:
        # Zero is no natural origin here, and results must follow a shift of the losses.
        tail = AutoTail(use_origin=False)
    tail = copy.deepcopy(tail)
    if weights is None:
        tail.fit(values)
    elif has_fit_parameter(tail, "sample_weight"):
        tail.fit(values, sample_weight=weights)  # type: ignore[call-arg]
    else:
        levels = (np.arange(values.size) + 0.5) / values.size
        tail.fit(np.quantile(values, levels, weights=weights, method="inverted_cdf"))
    return tail


def ask(tail: Tail, measure: str, level: float) -> float:
    """A tail's VaR or ES. It may be a user's, so the answer is checked."""
    method = tail.value_at_risk if measure == "var" else tail.expected_shortfall
    value = float(method(level))
    if np.isnan(value):
        raise InputError(f"tail {type(tail).__name__} gave NaN for {method.__name__}({level})")
    return value


def stop_loss(tail: Tail, knot: float) -> float:
    """E (e - knot)+, which is (1 - level) (ES - knot) at the level whose VaR is the knot."""
    low, high = 0.5, 1 - 1e-4
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TailWarning)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if ask(tail, "var", middle) < knot else (low, middle)
        return max((1 - high) * (ask(tail, "es", high) - knot), 0.0)


@saved_as("risk.table", var=floats("n"), es=floats("n"))
@dataclass(frozen=True)
class TailGrid:
    """A tail's VaR and ES on a grid of levels, for when each row needs a level of its own."""

    var: np.ndarray
    es: np.ndarray

    @classmethod
    def of(cls, tail: Tail) -> "TailGrid":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", TailWarning)
            var, es = ([ask(tail, m, p) for p in expit(_LOG_ODDS).tolist()] for m in ("var", "es"))
        # An infinite ES is the tail's own to report; here it must only not spoil the VaR.
        finite = np.where(np.isfinite(es), es, var)
        return cls(np.maximum.accumulate(var), np.maximum.accumulate(finite))

    def at(self, levels: Array) -> tuple[Array, Array]:
        xp = namespace(levels)
        levels = xp.clip(levels, 1e-12, 1 - 1e-12)
        odds = xp.log(levels / (1 - levels))
        return interpolate(odds, _LOG_ODDS, self.var), interpolate(odds, _LOG_ODDS, self.es)

    def level_of(self, values: Array) -> Array:
        """The distribution function."""
        return interpolate(values, self.var, expit(_LOG_ODDS))
