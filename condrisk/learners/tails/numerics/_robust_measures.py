"""Six risk measures of a law with a Pareto tail, each as a function of the unknown exponent.

Source: Cohen, Data and uncertainty in extreme risks: a nonlinear expectations approach, section 4.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from condrisk._checks import check_number
from condrisk._schema import FLOAT, nested, saved_as
from condrisk.errors import InputError
from condrisk.learners.tails.numerics._sample import LEVEL_SLACK, Sample
from condrisk.learners.tails.numerics._worst_case import Risk


@dataclass(frozen=True)
class Measure:
    """offset + factor risk(argument, exponent), where `risk` is on the scale of the penalty."""

    risk: Risk
    arguments: np.ndarray
    offset: Any
    factor: float | np.ndarray
    floor: float = 0.0  # the exponent at and below which the measure is undefined or infinite


@saved_as("tail.pareto_law", body=nested("tail.sample"), threshold=FLOAT, unit=FLOAT, rate=FLOAT)
@dataclass(frozen=True, eq=False)
class ParetoLaw:
    """L = min(L, u) + unit (X - 1) in the top `rate`, with P(X > x) = x^-exponent for x >= 1.

    `body` is the law of min(L, u). The docstrings give each measure for X itself.
    """

    body: Sample
    threshold: float
    unit: float
    rate: float

    def value_at_risk(self, levels: np.ndarray) -> Measure:
        """(1 - level)^(-1 / exponent)."""
        depth = self._depth(levels)
        body = self.threshold if depth.all() else self.body.quantile(levels)
        return Measure(lambda depth, t: np.expm1(depth / t), depth, body, self.unit)

    def expected_shortfall(self, levels: np.ndarray) -> Measure:
        """VaR exponent / (exponent - 1)."""
        depth = self._depth(levels)
        body = self.threshold if depth.all() else self.body.shortfall(levels)
        factor = self.unit * np.minimum(self.rate / (1 - levels), 1.0)
        return Measure(
            lambda depth, t: (t * np.expm1(depth / t) + 1) / (t - 1), depth, body, factor, 1.0
        )

    def tail_probability(self, losses: np.ndarray) -> Measure:
        """x^-exponent."""
        inside = np.where(losses < self.threshold, self.body.survival(losses) - self.rate, 0.0)
        return Measure(lambda x, t: x**-t, self._scaled(losses), inside, self.rate)

    def integrated_tail(self, losses: np.ndarray) -> Measure:
        """E[(X - x)+] = x^(1 - exponent) / (exponent - 1)."""
        body, factor = self._body_stop_loss(losses), self.rate * self.unit
        return Measure(lambda x, t: x ** (1 - t) / (t - 1), self._scaled(losses), body, factor, 1.0)

    def cramer_lundberg(self, losses: np.ndarray) -> Measure:
        """E[(X - x)+] / E[X] = x^(1 - exponent) / exponent. The claims are the positive losses."""
        if self.threshold < 0 or np.any(losses < 0):
            raise InputError(
                "cramer_lundberg is about positive claims, so loss and the threshold must be at "
                f"least 0; got {losses.min(initial=np.inf):g} and {self.threshold:g}"
            )
        factor = self.rate * self.unit
        body = self._body_stop_loss(np.append(losses, 0.0)) / factor
        x = self._scaled(losses)

        def risk(row: np.ndarray, t: np.ndarray) -> np.ndarray:
            return (body[row] * (t - 1) + x[row] ** (1 - t)) / (body[-1] * (t - 1) + 1)

        return Measure(risk, np.arange(losses.size), 0.0, 1.0, 1.0)

    def minmaxvar(self, powers: np.ndarray) -> Measure:
        """The mean under P(X > x)^power: power exponent / (power exponent - 1). One power only."""
        power = check_number(powers.item(), "power", above=0, at_most=1)
        values = self.body.values
        body = values[0] + np.diff(values) @ self.body.survival(values[:-1]) ** power
        factor = self.unit * self.rate**power
        return Measure(lambda pole, t: pole / (t - pole), 1 / powers, body, factor, 1 / power)

    def _depth(self, levels: np.ndarray) -> np.ndarray:
        """-log P(L > VaR | L > u), and 0 in the body."""
        in_tail = 1 - levels < self.rate - LEVEL_SLACK
        return np.where(in_tail, np.log(self.rate / (1 - levels)), 0.0)

    def _scaled(self, losses: np.ndarray) -> np.ndarray:
        return 1 + np.maximum(losses - self.threshold, 0.0) / self.unit

    def _body_stop_loss(self, losses: np.ndarray) -> np.ndarray:
        body = self.body
        return np.array([body.mean_of(np.maximum(body.values - loss, 0.0)) for loss in losses])
