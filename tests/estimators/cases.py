"""A problem with closed-form answers, and one small estimator for each path through the code."""

import numpy as np
import pytest
from scipy.stats import norm
from sklearn.base import clone

import condrisk as cr


def location(X):
    return 1 + X[:, 0] - 0.5 * X[:, 1]


def scale(X):
    return 1 + 0.4 * X[:, 1]


def draw(n=400, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (n, 2))
    return X, location(X) + scale(X) * rng.standard_normal(n)


def true_var(X, level):
    return location(X) + scale(X) * norm.ppf(level)


def true_es(X, level):
    return location(X) + scale(X) * norm.pdf(norm.ppf(level)) / (1 - level)


def rmse(found, expected):
    return np.sqrt(np.mean((found - expected) ** 2))


def small_net(epochs=5):
    return cr.MLP(8, epochs=epochs, patience=None, learning_rate=0.05)


ESTIMATORS = {
    "mean-auto": cr.MeanRegressor(),
    "mean-elm": cr.MeanRegressor(cr.ELM(12)),
    "mean-mlp": cr.MeanRegressor(small_net()),
    "quantile-auto": cr.QuantileRegressor(0.9),
    "quantile-rbf": cr.QuantileRegressor(0.9, cr.RBF(8)),
    "risk-auto": cr.RiskRegressor(0.9),
    "risk-staged": cr.RiskRegressor(0.9, learner=cr.ELM(8)),
    "risk-two-step": cr.RiskRegressor(0.9, learner=cr.Linear(), es_learner=cr.ELM(8)),
    "risk-joint": cr.RiskRegressor(0.9, "joint", small_net()),
    "risk-last-layer": cr.RiskRegressor(0.9, learner=small_net(), es_learner="last_layer"),
}
every_estimator = pytest.mark.parametrize("name", ESTIMATORS)


def make(name, **settings):
    return clone(ESTIMATORS[name]).set_params(**{"random_state": 0, **settings})


def outputs(model, X):
    """Everything that the model predicts, in the units of y."""
    risk = isinstance(model, cr.RiskRegressor)
    return model.risk_frame(X).to_numpy() if risk else model.predict(X)
