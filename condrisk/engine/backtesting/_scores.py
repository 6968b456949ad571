"""Scores whose expectation is least at the true VaR, or at the true VaR and ES."""

import numpy as np

from condrisk.engine.backtesting._result import Score
from condrisk.engine.backtesting._sample import BacktestSample, mean_standard_error
from condrisk.learners.solvers._pinball import pinball


def pinball_scores(losses: np.ndarray, var: np.ndarray, level: float) -> np.ndarray:
    """The pinball loss of each forecast of VaR."""
    return np.asarray(pinball(losses - var, level))


def fz_scores(losses: np.ndarray, var: np.ndarray, es: np.ndarray, level: float) -> np.ndarray:
    """FZ0 = (loss - VaR)+ / ((1 - level) ES) + VaR / ES + log ES - 1, for a positive ES.

    Patton, Ziegel and Chen, "Dynamic Semiparametric Models for Expected Shortfall".
    """
    return (np.maximum(losses - var, 0.0) / (1 - level) + var) / es + np.log(es) - 1


def mean_score(scores: np.ndarray, sample: BacktestSample) -> Score:
    return Score(float(scores.mean()), mean_standard_error(scores, sample)[0])


def mean_fz(sample: BacktestSample, var: np.ndarray, es: np.ndarray, level: float) -> Score:
    """The mean FZ0 score, or NaN and the reason if some ES is not positive."""
    if count := np.count_nonzero(es <= 0):
        return Score(np.nan, np.nan, f"not computed: ES <= 0 in {count:,} observations")
    return mean_score(fz_scores(sample.losses, var, es, level), sample)
