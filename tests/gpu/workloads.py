"""One small job for each path through the code, to be run on any device.

Each returns host numbers of order one, and carries the tolerance within which devices must agree.
"""

import pickle
from functools import cache, partial

import numpy as np
from sklearn.base import clone

import condrisk as cr
from condrisk._backend import Backend, to_host
from condrisk.learners.estimators._held_out import held_out
from tests.conftest import Device
from tests.estimators.cases import ESTIMATORS, draw
from tests.gpu import adjustments
from tests.scenarios.markets import credit_market, cube_on

CPU = Device("cpu", Backend())
EXACT, SOLVED, TRAINED = 1e-7, 1e-3, 2e-2


def readings(model, X):
    results = [model.predict(X), model.gradient(X)]
    if isinstance(model, cr.RiskRegressor):
        results += [model.mean(X), model.expected_shortfall(X)]
    for result in results:
        assert (type(result), result.device) == (type(X), X.device)
    return np.concatenate([to_host(result).ravel() for result in results])


def fitted(estimator, device, n=300, shape=lambda y: y):
    """Readings on the device, then those of a pickled copy on the CPU."""
    X, y = draw(n)
    model = clone(estimator).set_params(device=device.setting, random_state=0)
    model.fit(device.put(X), device.put(shape(y)), device.put(np.exp(X[:, 0])))
    there = readings(model, device.put(X[:20]))
    here = readings(pickle.loads(pickle.dumps(model)).set_params(device="cpu"), X[:20])
    np.testing.assert_allclose(here, there, atol=1e-5)
    return there


def streamed(device):
    X, y = draw(300)
    model = cr.MeanRegressor(cr.ELM(8), device=device.setting, random_state=0)
    for part in (slice(100), slice(100, None)):
        model.partial_fit(device.put(X[part]), device.put(y[part]))
    return readings(model, device.put(X[:20]))


def revalued(learner, device):
    X, y = draw(300)
    estimator = cr.MeanRegressor(learner, device=device.setting, random_state=0)
    runs = cr.Revaluation(estimator).fit(device.put(X), device.put(y))
    return readings(runs.refit(device.put(X), device.put(y + 0.01 * X[:, 0])), device.put(X[:20]))


def cube(device, sampling="pseudo"):
    trades = [
        cr.Swap("USD", 0.03, 2),
        cr.FXForward("USD", 0.85, 1.5),
        cr.EuropeanOption("A", 105, 2, quantity=0.01),
        cr.Swaption("EUR", 0.03, 0.75, 3),
        cr.BermudanOption("A", 100, [0.5, 1], quantity=0.01),
    ]
    market, book = credit_market(), cr.NettingSet(trades, csa=cr.CSA(0.1, 0.01))
    return cube_on(device.backend, market, book, [0.3, 0.8], 128, sampling)


def scenarios(sampling, device):
    found = cube(device, sampling)
    return np.stack([found.values, found.close_out, found.collateralised, found.numeraire])


def margin(device):
    paths = cube(device)
    estimator = cr.RiskRegressor(learner=cr.Linear(), device=device.setting)
    model = cr.DynamicMargin(0.9, estimator=estimator, regressors=["value"])
    return model.fit(paths).predict(paths)


def held_out_margin(device):
    X, y = draw(400)
    model = cr.RiskRegressor(0.9, device="cpu", random_state=0).fit(X, y)
    folds = np.arange(400) % 4 - 1
    model.set_params(device=device.setting)
    found = to_host(held_out(model, device.put(X), folds, "var", 0.9))
    assert np.array_equal(np.abs(found - model.predict(X)) < 1e-9, folds < 0)
    return found


def two_columns(y):
    return np.column_stack([y, y**2])


def cuml_cases(solver, device):
    """One target and two, both weighted."""
    estimator = cr.MeanRegressor(cr.ELM(8), 0.01, solver=solver)
    return np.r_[fitted(estimator, device), fitted(estimator, device, shape=two_columns)]


def floored(y):
    return np.maximum(y, 0.5)


def skewed(y):
    """A small atom, and a shape that moves with X."""
    return np.maximum(y + 0.3 * np.maximum(y - 2, 0) ** 2, -0.9)


def mixed(device):
    """A jump, seen through a skewed input and a flag, with intervals."""
    X, y = draw(1500)
    flag = X[:, 1] > 0
    y = y + 3 * flag * np.abs(X[:, 0]) + 30 * (np.arange(1500) % 15 == 0)
    X = np.column_stack([np.exp(2 * X[:, 0]), X[:, 1], flag])
    model = cr.RiskRegressor(device=device.setting, random_state=0)
    model.fit(device.put(X), device.put(y))
    assert "mixture" in model.summary().choices.candidate.tolist()
    frame = model.risk_frame(device.put(X[:20]), interval=0.9)
    return np.r_[readings(model, device.put(X[:20])), np.ravel(frame)] / 30


WORKLOADS = {
    **{name: (partial(fitted, estimator), TRAINED) for name, estimator in ESTIMATORS.items()},
    "polynomial": (partial(fitted, cr.MeanRegressor(cr.Polynomial(3)), shape=two_columns), EXACT),
    "spline": (partial(fitted, cr.MeanRegressor(cr.Spline(), memory=20_000)), EXACT),
    "float32": (partial(fitted, cr.MeanRegressor(cr.ELM(32, "relu"), 0.01), n=5000), SOLVED),
    **{
        solver: (
            partial(
                fitted,
                cr.QuantileRegressor(0.9, cr.ELM(6, "tanh"), solver=solver, penalty=1e-3),
                n=2500,
            ),
            TRAINED,
        )
        for solver in ("newton", "irls", "adam")
    },
    "atom": (partial(fitted, cr.RiskRegressor(0.9, learner=cr.Linear()), shape=floored), TRAINED),
    "many-rows": (
        partial(fitted, cr.RiskRegressor(0.9, learner=cr.ELM(4)), n=115_000, shape=skewed),
        EXACT,
    ),
    "few-values": (partial(fitted, cr.RiskRegressor(0.9), shape=np.sign), TRAINED),
    "mixture": (mixed, TRAINED),
    "partial-fit": (streamed, EXACT),
    "kept-factorisation": (partial(revalued, cr.ELM(8)), EXACT),
    "followed": (partial(revalued, "auto"), TRAINED),
    **{kind: (partial(scenarios, kind), SOLVED) for kind in ("pseudo", "antithetic", "sobol")},
    "margin": (margin, TRAINED),
    "held-out-margin": (held_out_margin, TRAINED),
    **{
        f"xva-{case}": (partial(adjustments.figures, case), TRAINED if learner == "auto" else 1e-4)
        for case, (_, learner) in adjustments.CASES.items()
    },
}


@cache
def on_cpu(name):
    return WORKLOADS[name][0](CPU)


def assert_parity(name, found):
    np.testing.assert_allclose(found, on_cpu(name), rtol=0, atol=WORKLOADS[name][1])
