"""Arrays in, fitted model out. Nothing here knows of finance."""

from condrisk.learners._mean import MeanRegressor
from condrisk.learners._quantile import QuantileRegressor
from condrisk.learners._revaluation import Revaluation
from condrisk.learners._risk import RiskRegressor

__all__ = ["MeanRegressor", "QuantileRegressor", "Revaluation", "RiskRegressor"]
