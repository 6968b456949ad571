"""ORE's margin method: a normal law whose variance is a polynomial, fitted date by date."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from condrisk.engine.margin._inputs import monomials
from condrisk.errors import InputError

MAX_TERMS = 2_000
_MOST_LEVERAGE = 0.999


@dataclass(frozen=True)
class PolynomialMargin:
    """margin = multiplier * sqrt(max(p(x), 0)), p the least-squares fit of the squared loss."""

    order: int
    multiplier: float
    coefficients: np.ndarray
    """(dates, terms)"""

    @classmethod
    def fit(
        cls, inputs: np.ndarray, losses: np.ndarray, order: int, level: float, measure: str
    ) -> "PolynomialMargin":
        """`inputs` is (dates, paths, regressors), standardised; `losses` is (dates, paths)."""
        _, n_paths, n_regressors = inputs.shape
        terms = math.comb(n_regressors + order, order)
        if terms > min(MAX_TERMS, n_paths - 1):
            raise InputError(
                f"order {order} in {n_regressors} regressors gives {terms:,} terms; there must be "
                f"fewer than the {n_paths:,} paths, and at most {MAX_TERMS:,}"
            )
        coefficients = [
            np.linalg.lstsq(monomials(x, order), loss**2)[0]
            for x, loss in zip(inputs, losses, strict=True)
        ]
        z = float(ndtri(level))
        shortfall = math.exp(-z * z / 2) / math.sqrt(2 * math.pi) / (1 - level)
        return cls(order, z if measure == "var" else shortfall, np.array(coefficients))

    def stretched(self, stretch: np.ndarray) -> "PolynomialMargin":
        """For periods `stretch` times as long, by the square root of time, as in ORE."""
        return replace(self, coefficients=self.coefficients * stretch[:, None])

    def drift(self, values: np.ndarray) -> np.ndarray:
        return np.zeros_like(values)

    def left_out(self, inputs: np.ndarray, losses: np.ndarray) -> np.ndarray:
        """The margin on the fit's paths, each without its own loss, by its leverage."""
        variance = []
        for x, coefficients, loss in zip(inputs, self.coefficients, losses, strict=True):
            terms = monomials(x, self.order)
            inverse = np.linalg.pinv(terms.T @ terms, hermitian=True)
            leverage = np.minimum(((terms @ inverse) * terms).sum(axis=1), _MOST_LEVERAGE)
            variance.append((terms @ coefficients - leverage * loss**2) / (1 - leverage))
        return self.multiplier * np.sqrt(np.maximum(variance, 0.0))

    def predict(self, inputs: np.ndarray, values: np.ndarray) -> np.ndarray:
        variance = [
            monomials(x, self.order) @ coefficients
            for x, coefficients in zip(inputs, self.coefficients, strict=True)
        ]
        return self.multiplier * np.sqrt(np.maximum(variance, 0.0))
