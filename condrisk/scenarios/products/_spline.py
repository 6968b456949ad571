"""The Bermudan option's default regression."""

import numpy as np

_MAX_KNOTS = 16


class SplineRegression:
    """Least squares on a linear spline in the first column, and a line in the second.

    Each further column has a slope that is quadratic in the first.
    """

    def fit(self, X: np.ndarray, y: np.ndarray) -> "SplineRegression":
        deviations = X.std(axis=0)
        self.centre_, self.scale_ = X.mean(axis=0), np.where(deviations > 0, deviations, 1)
        count = min(_MAX_KNOTS, round(len(X) ** (1 / 3) / 2))
        # Knots crowd towards the tails, where an exercise boundary often lies.
        shares = (1 - np.cos(np.pi * np.arange(1, count + 1) / (count + 1))) / 2
        self.knots_ = (np.quantile(X[:, 0], shares) - self.centre_[0]) / self.scale_[0]
        design = self._design(X)
        self.weights_ = np.linalg.lstsq(design.T @ design, design.T @ y, rcond=1e-11)[0]
        return self

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self._design(X) @ self.weights_

    def _design(self, X: np.ndarray) -> np.ndarray:
        X = (X - self.centre_) / self.scale_
        first, rest = X[:, :1], X[:, 2:]
        hinges = np.maximum(first - self.knots_, 0)
        return np.hstack([np.ones_like(first), X, hinges, rest * first, rest * first**2])
