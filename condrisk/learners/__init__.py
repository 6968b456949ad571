"""Arrays in, fitted model out. Nothing here knows of finance."""

from condrisk.learners.estimators._evidence import FitSummary
from condrisk.learners.estimators._mean import MeanRegressor
from condrisk.learners.estimators._quantile import QuantileRegressor
from condrisk.learners.estimators._revaluation import Revaluation
from condrisk.learners.estimators._risk import RiskRegressor

__all__ = ["FitSummary", "MeanRegressor", "QuantileRegressor", "Revaluation", "RiskRegressor"]
