"""The Diebold-Mariano comparison of two risk models."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from condrisk._checks import check_level
from condrisk.engine.backtesting import _sample as inputs
from condrisk.engine.backtesting._result import HypothesisTest, not_computed, plain
from condrisk.engine.backtesting._scores import fz_scores, pinball_scores
from condrisk.errors import InputError


@dataclass(frozen=True)
class Comparison(HypothesisTest):
    """A Diebold-Mariano test of model a against model b.

    Attributes
    ----------
    stat, pvalue, note
        As for any test. A negative `stat` favours a, and the p-value is two-sided.
    better : {"a", "b", None}
        The better model if the p-value is below 5%, and None otherwise.
    score : {"pinball", "fz"}
        The score that was compared.
    difference, stderr : float
        The mean score of a less that of b, and its standard error.
    n, excluded : int
        The observations used, and those left out for having no risk.
    """

    better: str | None
    score: str
    difference: float
    stderr: float
    n: int
    excluded: int

    def to_frame(self) -> pd.DataFrame:
        """The fields, as one row."""
        return pd.DataFrame([asdict(self)], index=pd.Index(["diebold_mariano"], name="test"))

    def to_dict(self) -> dict[str, Any]:
        """The fields, ready for JSON: None stands for NaN."""
        return plain(self)


def compare_models(
    losses: Any, var_a: Any, var_b: Any, es_a: Any = None, es_b: Any = None, level: float = 0.99
) -> Comparison:
    """Test whether two models forecast the same losses equally well.

    The score is FZ0 if both give ES, and pinball otherwise. Errors allow for autocorrelation in a
    series and are clustered by path on a grid.

    Parameters
    ----------
    losses : array of shape (n,) or (dates, paths)
        As in `backtest`.
    var_a, var_b : array
        Each model's VaR, with the shapes and signs of `backtest`.
    es_a, es_b : array, optional
        Each model's ES, positive. Give both or neither.
    level : float, default 0.99
        The confidence level of the forecasts.

    Returns
    -------
    Comparison
        The test, and which model is `better`.

    References
    ----------
    Diebold and Mariano, "Comparing Predictive Accuracy".
    """
    level = check_level(level)
    if (es_a is None) != (es_b is None):
        raise InputError("es_a and es_b must be given together, or both left out to compare VaR")
    realised = inputs.read_losses(losses)
    given = {"var_a": var_a, "var_b": var_b}
    if es_a is not None:
        given |= {"es_a": es_a, "es_b": es_b}
    rows = inputs.rows_in_time(realised, losses)
    for name, values in given.items():
        given[name] = inputs.read_aligned(values, name, realised.shape, losses)[rows]
    sample = inputs.at_risk(realised[rows], *given.values())
    forecasts = {name: values[sample.live] for name, values in given.items()}
    scores = []
    for model in "ab":
        var, es = forecasts[f"var_{model}"], forecasts.get(f"es_{model}")
        inputs.check_signs(sample, var, level, f"var_{model}")
        inputs.check_shortfall(var, es, f"es_{model}")
        scores.append(_scores(sample.losses, var, es, level, f"es_{model}"))
    return _diebold_mariano(scores[0] - scores[1], sample, "pinball" if es_a is None else "fz")


def _scores(
    losses: np.ndarray, var: np.ndarray, es: np.ndarray | None, level: float, name: str
) -> np.ndarray:
    if es is None:
        return pinball_scores(losses, var, level)
    if es.min() <= 0:
        raise InputError(
            f"{name} must be positive for the FZ score, but falls to {es.min():g}; "
            "leave out es_a and es_b to compare VaR alone"
        )
    return fz_scores(losses, var, es, level)


def _diebold_mariano(
    differences: np.ndarray, sample: inputs.BacktestSample, score: str
) -> Comparison:
    mean = float(differences.mean())
    stderr, dof = inputs.mean_standard_error(differences, sample)
    if dof < 1:
        test = not_computed(f"it needs two {'paths' if sample.is_grid else 'observations'}")
    elif stderr <= 1e-10 * abs(mean):
        test = not_computed("the difference of the scores does not vary")
    else:
        stat = mean / stderr
        note = f"t({dof})" + (", clustered by path" if sample.is_grid else "")
        test = HypothesisTest(stat, float(2 * special.stdtr(dof, -abs(stat))), note)
    return Comparison(
        **asdict(test),
        better=("a" if mean < 0 else "b") if test.pvalue < 0.05 else None,
        score=score,
        difference=mean,
        stderr=stderr,
        n=differences.size,
        excluded=sample.excluded,
    )
