"""A model's distance from the true mean, VaR and ES, from independent draws at the same state.

If A1 and A2 are independent given X, each with conditional mean a(X), then E[A1 A2] = E[a(X)^2].
So a product of two residuals estimates the squared error with none of the noise's variance in it.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

_MEASURES = ("mean", "coverage", "es")


@dataclass(frozen=True, repr=False)
class Validation:
    """A model's errors over the outer states; None for what the model does not predict.

    Attributes
    ----------
    n : int
        The number of states.
    level : float or None
        The confidence level.
    mean_mse, es_mse : float or None
        Mean squared errors of the mean and of ES. They are unbiased, and so may be negative.
    coverage_mse : float or None
        The same of P(loss > VaR | state), against 1 - level.
    mean_rmse, es_rmse, coverage_rmse : float or None
        Their roots, or zero. The first two are in the loss's units.
    breach_rate : float or None
        The share of losses above the VaR.
    mean_mse_error, es_mse_error, coverage_mse_error, breach_rate_error : float or None
        Standard errors.
    mean_rmse_error, es_rmse_error, coverage_rmse_error : float or None
        Standard errors of the roots.
    """

    n: int
    level: float | None = None
    mean_rmse: float | None = None
    mean_rmse_error: float | None = None
    mean_mse: float | None = None
    mean_mse_error: float | None = None
    coverage_rmse: float | None = None
    coverage_rmse_error: float | None = None
    coverage_mse: float | None = None
    coverage_mse_error: float | None = None
    es_rmse: float | None = None
    es_rmse_error: float | None = None
    es_mse: float | None = None
    es_mse_error: float | None = None
    breach_rate: float | None = None
    breach_rate_error: float | None = None

    def to_frame(self) -> pd.DataFrame:
        """One row to a figure that was measured: its estimate and standard error."""
        names = [f"{each}_{kind}" for kind in ("rmse", "mse") for each in _MEASURES]
        names = [name for name in (*names, "breach_rate") if getattr(self, name) is not None]
        rows = [(getattr(self, name), getattr(self, f"{name}_error")) for name in names]
        return pd.DataFrame(rows, index=names, columns=["estimate", "error"])

    def __repr__(self) -> str:
        level = "" if self.level is None else f" at level {self.level:g}"
        return f"Twin validation on {self.n:,} states{level}\n{self.to_frame()}"


def twin_errors(
    predicted: dict[str, np.ndarray], losses: np.ndarray, level: float | None
) -> Validation:
    """Compare predictions, each (n, 1), with `losses`, (n, draws) of at least two draws."""
    found: dict[str, float] = {}
    if "mean" in predicted:
        found |= _distance("mean", losses - predicted["mean"])
    if level is not None:
        tail, excess = 1 - level, np.maximum(losses - predicted["var"], 0)
        breached = excess > 0
        rates = breached.mean(axis=1)
        found |= {"breach_rate": float(rates.mean()), "breach_rate_error": _standard_error(rates)}
        found |= _distance("coverage", breached - tail, jump=1.0)
        if "es" in predicted:
            jump = math.sqrt((excess**2).sum() / max(breached.sum(), 1)) / tail
            found |= _distance("es", predicted["var"] + excess / tail - predicted["es"], jump)
    return Validation(len(losses), level, **found)


def _distance(name: str, residuals: np.ndarray, jump: float = 0.0) -> dict[str, float]:
    """`jump` is the size of a residual in a breach.

    Most of the variance comes from pairs that both breach, and a sample may hold none. So the
    standard error allows for one more such pair than was seen.
    """
    n, draws = residuals.shape
    # The mean product over all pairs of a state's draws.
    products = residuals.mean(axis=1) ** 2 - residuals.var(axis=1, ddof=1) / draws
    mse = float(products.mean())
    error = math.hypot(_standard_error(products), jump**2 / (n * math.comb(draws, 2)))
    rmse = math.sqrt(max(mse, 0))
    # The delta method fails near zero, so take the further end of the root of mse +- error.
    reach = max(math.sqrt(rmse**2 + error) - rmse, rmse - math.sqrt(max(mse - error, 0)))
    figures = {"rmse": rmse, "rmse_error": reach, "mse": mse, "mse_error": error}
    return {f"{name}_{key}": value for key, value in figures.items()}


def _standard_error(terms: np.ndarray) -> float:
    return float(terms.std(ddof=1)) / math.sqrt(terms.size)
