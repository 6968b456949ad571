"""Polynomial regression as margin models use it: a location, a scale and the residuals' tail."""

import math

import numpy as np
from scipy.linalg import solve
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from benchmarks.peers._shared import split

_MAX_TERMS, _MAX_DEGREE = 1_100, 6
_PENALTIES = (1e-6, 1e-3, 1e-2, 1e-1, 1.0)


def _ridge(gram, moment, penalty):
    ridge = np.full(len(gram), penalty * gram[0, 0])
    ridge[0] = 0
    return solve(gram + np.diag(ridge), moment, assume_a="pos")


def _least_squares(features, widths, seed):
    """A function from a target to coefficients, with degree and penalty chosen on held-out rows."""
    rows = split(len(features), seed)[1]
    held = features[rows]
    gram = features.T @ features
    train_gram = gram - held.T @ held

    def coefficients(y):
        moment = features.T @ y
        train_moment = moment - held.T @ y[rows]

        def loss(width, penalty):
            coef = _ridge(train_gram[:width, :width], train_moment[:width], penalty)
            return np.mean((held[:, :width] @ coef - y[rows]) ** 2)

        _, width, penalty = min((loss(w, p), w, p) for w in widths for p in _PENALTIES)
        coef = _ridge(gram[:width, :width], moment[:width], penalty)
        return np.pad(coef, (0, len(gram) - width))

    return coefficients


def fit(X, y, level, seed):
    counts = (math.comb(X.shape[1] + degree, degree) for degree in range(1, _MAX_DEGREE + 1))
    widths = [count for count in counts if count <= _MAX_TERMS]
    terms = make_pipeline(StandardScaler(), PolynomialFeatures(len(widths))).fit(X).transform
    features = terms(X)
    regress = _least_squares(features, widths, seed)
    location = regress(y)
    if level is None:
        return lambda Z: (terms(Z) @ location,)
    residual = y - features @ location
    scale, floor = regress(np.abs(residual)), 0.1 * np.abs(residual).mean()
    standard = residual / np.maximum(features @ scale, floor)
    var = np.quantile(standard, level)
    es = var + np.maximum(standard - var, 0).mean() / (1 - level)

    def predict(Z):
        new = terms(Z)
        return [new @ location + np.maximum(new @ scale, floor) * tail for tail in (var, es)]

    return predict
