"""What a nested simulation must know of an estimator: how to train it, and what it predicts."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn import linear_model
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from condrisk._checks import check_choice, check_flag, check_level
from condrisk.errors import InputError
from condrisk.learners import MeanRegressor, QuantileRegressor

_LEAST_SQUARES = (
    MeanRegressor,
    linear_model.LinearRegression,
    linear_model.Ridge,
    linear_model.RidgeCV,
)


def seeded_copy(estimator: Any, rng: np.random.Generator) -> Any:
    """A copy, with any warm start intact, in which each unset `random_state` has a seed."""
    if isinstance(estimator, type) or not hasattr(estimator, "fit"):
        raise InputError(
            f"estimator must be an object with fit(X, y), like MeanRegressor(); got {estimator!r}"
        )
    model = copy.deepcopy(estimator)
    for name, value in model.get_params().items() if hasattr(model, "get_params") else ():
        if value is None and name.rpartition("__")[2] == "random_state":
            model.set_params(**{name: int(rng.integers(2**31))})
    return model


def averages(estimator: Any, average: Any) -> bool:
    """Whether a state's draws are to be replaced by their mean."""
    core = _core(estimator)
    if not isinstance(average, bool):
        if not isinstance(average, str) or average != "auto":
            raise InputError(f"average must be True, False or 'auto'; got {average!r}")
        return isinstance(core, _LEAST_SQUARES)
    if average and (hasattr(core, "value_at_risk") or _quantile_level(core) is not None):
        raise InputError(
            f"average=True would shrink the tail that {type(core).__name__} is to learn; "
            "leave it at 'auto'"
        )
    return average


def takes_derivatives(estimator: Any, asked: bool | None, offered: bool) -> bool:
    """Whether the fit is to be given derivatives, if the simulation has `offered` them."""
    if not (offered if asked is None else check_flag(asked, "derivatives")):
        return False
    if not offered:
        raise InputError(
            "derivatives=True needs NestedSimulation(outer, inner, derivatives=True), with an "
            "inner that returns them"
        )
    if not isinstance(estimator, MeanRegressor):
        raise InputError(
            f"{type(estimator).__name__} cannot take derivatives, which only a MeanRegressor "
            "does; pass derivatives=False to fit it on the losses alone"
        )
    return True


def groups_keyword(estimator: Any) -> str | None:
    """The keyword by which `estimator.fit` takes groups, if it has a use for them."""
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        keyword = groups_keyword(last)
        return keyword and f"{name}__{keyword}"
    splitter = type(getattr(estimator, "cv", None)).__name__
    searches_by_group = hasattr(estimator, "refit") and "Group" in splitter
    return "groups" if searches_by_group or has_fit_parameter(estimator, "groups") else None


def predictors(
    model: Any, level: float | None, measure: str
) -> tuple[dict[str, Callable[[np.ndarray], Any]], float | None]:
    """The model's function for each of "mean", "var" and "es" that it has, and their level."""
    check_choice(measure, "measure", ("auto", "mean", "var"))
    level = None if level is None else check_level(level)
    if hasattr(model, "value_at_risk") and not isinstance(model, type):
        return _risk_predictors(model, level)
    predict = getattr(model, "predict", model)
    if isinstance(model, type) or not callable(predict):
        raise InputError(f"model must be a fitted estimator or a function of states; got {model!r}")
    core = _core(model)
    own = core.levels_[0] if hasattr(core, "levels_") else _quantile_level(core)
    if measure == "mean" or (measure == "auto" and own is None):
        if level is not None:
            raise InputError(
                f"level={level} has no part in checking a mean; if the model predicts VaR, "
                "pass measure='var'"
            )
        return {"mean": predict}, None
    if level is not None and own not in (None, level):
        raise InputError(f"level must be the model's own, {own}; got {level}")
    return {"var": predict}, check_level(own if level is None else level)


def _risk_predictors(model: Any, level: float | None) -> tuple[dict[str, Any], float]:
    if level is None and hasattr(model, "levels") and not hasattr(model, "levels_"):
        raise InputError("model is not fitted; pass the estimator that fit returned")
    level = check_level(getattr(model, "levels_", [None])[0] if level is None else level)
    found = {"var": lambda states: model.value_at_risk(states, level)}
    if hasattr(model, "expected_shortfall"):
        found["es"] = lambda states: model.expected_shortfall(states, level)
    if hasattr(model, "mean"):
        found["mean"] = model.mean
    return found, level


def _core(estimator: Any) -> Any:
    """The estimator that does the predicting, inside any pipelines and searches."""
    if isinstance(estimator, Pipeline):
        return _core(estimator[-1])
    if hasattr(estimator, "refit") and hasattr(estimator, "estimator"):
        return _core(getattr(estimator, "best_estimator_", estimator.estimator))
    return estimator


def _quantile_level(core: Any) -> float | None:
    if isinstance(core, QuantileRegressor):
        return core.level
    if isinstance(core, linear_model.QuantileRegressor):
        return core.quantile
    if "quantile" in (getattr(core, "loss", None), getattr(core, "objective", None)):
        return getattr(core, "quantile", None) or getattr(core, "alpha", None)
    return None
