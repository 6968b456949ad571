import os
import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import RandomizedSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import condrisk as cr
from tests.estimators.cases import draw, every_estimator, make, outputs, small_net

LEARNERS = {"auto": "auto", "elm": cr.ELM(8), "rbf": cr.RBF(8), "linear": cr.Linear()}
KINDS = {
    "mean": cr.MeanRegressor(),
    "quantile": cr.QuantileRegressor(),
    "staged": cr.RiskRegressor(),
    "two_step": cr.RiskRegressor(0.9, "two_step"),
}
# Each default, method and learner once. CONDRISK_FULL=1 checks every pair, which takes a minute.
PAIRS = [(kind, "auto") for kind in ("mean", "quantile", "staged")]
PAIRS += [("mean", "mlp"), ("mean", "elm"), ("quantile", "rbf"), ("two_step", "linear")]
if os.environ.get("CONDRISK_FULL"):
    PAIRS = [(kind, learner) for kind in KINDS for learner in [*LEARNERS, "mlp"]]


@pytest.mark.filterwarnings("ignore::condrisk.CondriskWarning")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(("kind", "learner"), PAIRS)
def test_check_estimator(kind, learner):
    model = clone(KINDS[kind]).set_params(learner=LEARNERS.get(learner, small_net()))
    results = check_estimator(model, on_fail=None)
    failed = {r["check_name"]: repr(r["exception"]) for r in results if r["status"] == "failed"}
    assert len(results) > 40
    assert not failed


@pytest.mark.filterwarnings("ignore:solver .adam.")
@every_estimator
def test_pickle_and_clone_give_the_same_model(name):
    X, y = draw()
    model = make(name).fit(X, y)
    expected = outputs(model, X)
    np.testing.assert_array_equal(outputs(pickle.loads(pickle.dumps(model)), X), expected)
    np.testing.assert_array_equal(outputs(clone(model).fit(X, y), X), expected)


@pytest.mark.parametrize("kind", KINDS)
def test_a_search_through_a_pipeline_reaches_the_learner(kind):
    X, noise = draw(600)
    y = 20 * X[:, 0] ** 2 + noise
    model = clone(KINDS[kind]).set_params(learner=cr.Polynomial(), random_state=0)
    pipeline = make_pipeline(StandardScaler(), model)
    key = f"{pipeline.steps[-1][0]}__learner__degree"
    search = RandomizedSearchCV(pipeline, {key: [1, 3]}, n_iter=2, cv=2, error_score="raise")
    assert search.fit(X, y).best_params_ == {key: 3}
    assert search.best_score_ > 0.5
