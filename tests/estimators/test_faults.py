"""Kinds of fault that users of other libraries have met, beside those in test_conventions."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import DataConversionWarning

import condrisk as cr
from tests.estimators.cases import draw, every_estimator, make, outputs

X, Y = draw()
LOSSES = np.random.default_rng(0).standard_t(4, 600)
TAILS = [
    cr.AutoTail(),
    cr.BlockMaxima(10),
    cr.EmpiricalTail(),
    cr.GPDTail(),
    cr.HillTail(),
    cr.NeuralTail(),
    cr.NormalTail(),
    cr.RobustParetoTail(),
]
every_tail = pytest.mark.parametrize("tail", TAILS, ids=repr)
bad_levels = pytest.mark.parametrize("level", [0, 1, 99, float("nan")])
pytestmark = pytest.mark.filterwarnings("ignore::condrisk.ConvergenceWarning")


def tail_risk(tail, losses):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cr.TailWarning)
        tail = clone(tail).fit(losses)
        return np.array([tail.value_at_risk(0.99), tail.expected_shortfall(0.99)])


@every_estimator
def test_layout_and_container_change_nothing(name):
    inputs, losses = np.round(50 * X[:150]), np.round(1000 * Y[:150])
    expected = outputs(make(name).fit(inputs, losses), inputs)
    frozen = np.repeat(inputs, 2, axis=1)[:, ::2], np.repeat(losses, 2)[::2]
    for array in frozen:
        array.flags.writeable = False
    forms = [
        frozen,
        (np.asfortranarray(inputs).astype(np.int32), losses.astype(np.int64)),
        (inputs.tolist(), losses.tolist()),
        (pd.DataFrame(inputs), pd.Series(losses, index=np.arange(150)[::-1])),
        (torch.tensor(inputs, requires_grad=True), torch.tensor(losses)),
        (inputs, pd.DataFrame({"loss": losses})),
    ]
    for form in forms:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataConversionWarning)
            found = outputs(make(name).fit(*form), inputs)
        assert_allclose(np.ravel(found), np.ravel(expected), rtol=1e-6, atol=1e-3)


@every_estimator
def test_two_threads_predicting_agree(name):
    model, batches = make(name).fit(X, Y), [draw(3000, seed)[0] for seed in range(6)]
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(model.predict, batches))
    assert_array_equal(together, [model.predict(batch) for batch in batches])


@pytest.mark.parametrize(
    "model",
    [
        cr.MeanRegressor(cr.ELM(40)),
        cr.MeanRegressor(cr.Polynomial()),
        cr.QuantileRegressor(0.9, cr.Linear()),
        cr.RiskRegressor(0.9, learner=cr.Linear()),
    ],
    ids=repr,
)
def test_many_float32_rows_of_very_different_sizes_match_float64(model):
    inputs, losses = draw(500_000)
    inputs = inputs * [1e-6, 1e7] + [0, 1e9]
    single, double = (
        clone(model).set_params(random_state=0).fit(inputs.astype(kind), losses.astype(kind))
        for kind in (np.float32, np.float64)
    )
    assert_allclose(single.predict(inputs[:500]), double.predict(inputs[:500]), atol=2e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("learner", ["auto", cr.Linear(), cr.ELM(5), cr.MLP(4)], ids=repr)
def test_a_weighted_median(learner):
    model = cr.QuantileRegressor(0.5, learner).fit(np.ones((3, 1)), [1, 2, 3], [1, 1, 5])
    assert model.predict([[1.0]]) == 3


def test_more_losses_than_float32_can_count_give_the_exact_quantile():
    losses = np.arange(2**24 + 1, dtype=np.float32)[::-1]
    assert cr.EmpiricalTail().fit(losses).value_at_risk(0.5) == 2**23
    today = np.broadcast_to(np.float32(1), (losses.size, 1))
    assert cr.QuantileRegressor(0.75).fit(today, losses).predict([[1.0]]) == 3 * 2**22


@bad_levels
def test_a_bad_level_is_refused_everywhere(level):
    risk = cr.RiskRegressor(0.9, learner=cr.Linear()).fit(X, Y)
    cube = cr.Cube([1.0], Y[None], close_out=Y[None] + 1)
    calls = [
        lambda: cr.QuantileRegressor(level).fit(X, Y),
        lambda: cr.RiskRegressor((0.9, level)).fit(X, Y),
        lambda: risk.expected_shortfall(X, level),
        lambda: risk.gradient(X, "var", level),
        lambda: cr.DynamicMargin(level).fit(cube),
        *(lambda t=t: clone(t).fit(LOSSES).value_at_risk(level) for t in TAILS),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=f"level.*{level}"):
            call()


@every_tail
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_tail_names_the_row_that_is_not_finite(tail, value):
    with pytest.raises(ValueError, match="row 7"):
        clone(tail).fit(np.where(np.arange(600) == 7, value, LOSSES))


@every_tail
def test_a_tail_follows_units_and_takes_any_container(tail):
    expected, frozen = tail_risk(tail, LOSSES), np.repeat(LOSSES, 2)[::2]
    frozen.flags.writeable = False
    for form in (frozen, LOSSES.tolist(), pd.DataFrame(LOSSES), torch.tensor(LOSSES)):
        assert_allclose(tail_risk(tail, form), expected, rtol=1e-9)
    for factor in (1e-6, 1e9):
        assert_allclose(tail_risk(tail, factor * LOSSES) / factor, expected, rtol=1e-4)


def test_masked_entries_are_never_read_as_data():
    masked = np.ma.masked_greater(LOSSES[:400], 2.0)
    calls = [
        lambda: cr.EmpiricalTail().fit(masked),
        lambda: cr.Cube([1.0], masked[None]),
        lambda: cr.MeanRegressor().fit(X, masked),
        lambda: cr.backtest(masked, 1.0),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=r"masked|NaN"):
            call()


@pytest.mark.parametrize("learner", [cr.Polynomial(), cr.ELM(30)], ids=repr)
def test_a_dozen_rows_of_a_rare_noisy_regime_get_their_own_var(learner):
    """They have little precision, yet all the curvature of their input comes from them."""
    rng = np.random.default_rng(1)
    inputs, noise = rng.normal(size=(90_000, 3)), rng.normal(size=90_000)
    rare = np.arange(90_000) < 12
    losses = inputs[:, 0] + np.where(rare, 30 + 50 * noise, noise)
    table = np.column_stack([inputs, rare])
    model = cr.RiskRegressor(0.99, learner=learner, random_state=1).fit(table, losses)
    excess = model.predict(table) - inputs[:, 0]
    assert np.median(excess[rare]) == pytest.approx(30 + 50 * 2.326, rel=0.3)
    assert np.abs(excess[~rare] - 2.326).max() < 0.2


@pytest.mark.parametrize("n", [30_000, 105_000])
def test_a_basis_that_cannot_follow_a_knock_out_stays_in_reach_and_says_so(n):
    """Half the paths have no risk, and the misfit there must not blow up the scale or a step."""
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(n, 3))
    alive, width = inputs[:, 0] > 0, np.exp(0.3 * inputs[:, 1])
    losses = np.where(alive, inputs[:, 0] + width * rng.normal(size=n), inputs[:, 1])
    model = cr.RiskRegressor(0.99, learner=cr.Polynomial(), random_state=1)
    with pytest.warns(cr.DataWarning, match="follows them too poorly"):
        model.fit(inputs, losses)
    errors = model.predict(inputs) - np.where(alive, inputs[:, 0] + 2.326 * width, inputs[:, 1])
    assert np.quantile(np.abs(errors), 0.99) < 2 * np.ptp(losses)
