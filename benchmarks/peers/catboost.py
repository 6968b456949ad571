"""CatBoost with early stopping. For risk it learns a mean and a variance."""

from collections.abc import Callable
from typing import Self

import numpy as np
from catboost import CatBoostRegressor

from benchmarks.peers._shared import PATIENCE, RATE, ROUNDS, split


def _boost(
    X: np.ndarray, y: np.ndarray, loss: str, held: np.ndarray, seed: int
) -> CatBoostRegressor:
    model = CatBoostRegressor(
        loss_function=loss,
        iterations=ROUNDS,
        early_stopping_rounds=PATIENCE,
        learning_rate=RATE,
        depth=5,
        border_count=64,
        thread_count=1,
        random_seed=seed,
        verbose=False,
        allow_writing_files=False,
    )
    return model.fit(X[~held], y[~held], eval_set=(X[held], y[held]))


def _held_out(groups: np.ndarray, seed: int) -> np.ndarray:
    """Marks the rows of a fifth of the groups, which are whole numbers from 0."""
    return np.isin(groups, split(groups.max() + 1, seed)[1])


class CatBoostRisk:
    """mean + deviation x the empirical VaR or ES of the standardised residuals."""

    def __init__(self, seed: int = 0) -> None:
        self.seed = seed

    def fit(self, X: np.ndarray, y: np.ndarray, groups: np.ndarray | None = None) -> Self:
        held = _held_out(np.arange(len(y)) if groups is None else groups, self.seed)
        self.model_ = _boost(X, y, "RMSEWithUncertainty", held, self.seed)
        mean, deviation = self._moments(X)
        self.residuals_ = (y - mean) / deviation
        return self

    def value_at_risk(self, X: np.ndarray, level: float) -> np.ndarray:
        mean, deviation = self._moments(X)
        return mean + deviation * np.quantile(self.residuals_, level)

    def expected_shortfall(self, X: np.ndarray, level: float) -> np.ndarray:
        mean, deviation = self._moments(X)
        tail = self.residuals_[self.residuals_ >= np.quantile(self.residuals_, level)]
        return mean + deviation * tail.mean()

    def _moments(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self.model_.predict(X, thread_count=1).T
        return mean, np.sqrt(variance)


def fit(X: np.ndarray, y: np.ndarray, level: float | None, seed: int) -> Callable:
    if level is None:
        model = _boost(X, y, "RMSE", _held_out(np.arange(len(y)), seed), seed)
        return lambda Z: (model.predict(Z, thread_count=1),)
    risk = CatBoostRisk(seed).fit(X, y)
    return lambda Z: (risk.value_at_risk(Z, level), risk.expected_shortfall(Z, level))
