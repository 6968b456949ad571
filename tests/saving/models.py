"""One fitted model of every kind, and what each predicts.

`python -m tests.saving.models` adds a file for any model that the current format version lacks.
It never rewrites one: a committed file stands for what users have saved.
"""

import json
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import condrisk as cr
from condrisk._registry import BASES, TAILS
from condrisk.engine.saving._archive import FORMAT_VERSION

FOLDER = Path(__file__).parent
# Queries come from a formula, since a generator's stream may change between NumPy releases.
POINTS = pd.DataFrame(1.5 * np.sin(np.arange(24.0) ** 2).reshape(8, 3), columns=["a", "b", "=c"])
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.standard_normal((900, 3)), columns=POINTS.columns)
NOISE = RNG.standard_normal(900)
Y = X.a * X.b + np.abs(X["=c"] + X.a) * NOISE
SWITCHED = X.assign(a=1.0 * (X.a > 0), **{"=c": np.exp(1.5 * X["=c"])})
LOSSES = RNG.pareto(3, 400) + 1
NET = cr.MLP(hidden=(6, 4), epochs=30)


def cube(noise):
    spot = np.cumsum(noise[:3], axis=0)
    return cr.Cube([1, 2, 3], spot**2, {"spot": spot}, close_out=(spot + 0.2 * noise[3:]) ** 2)


def streamed():
    model, rows = cr.MeanRegressor(cr.Spline(), random_state=0), np.tile(X, (56, 1))
    for noise in np.random.default_rng(1).standard_normal((2, *rows.shape)):
        model.partial_fit(pd.DataFrame(rows + noise, columns=X.columns), noise[:, 0])
    return model.partial_fit(X[:5], Y[:5])


def with_derivatives():
    """The second target is a digital, which keeps its fit without derivatives."""
    y, slope = np.sin(2 * X.a) * np.log(SWITCHED["=c"]), np.log(SWITCHED["=c"])
    slopes = [2 * np.cos(2 * X.a) * slope, NOISE, np.sin(2 * X.a) / SWITCHED["=c"]]
    derivatives = np.stack([np.column_stack(slopes), np.zeros((900, 3))], axis=1)
    targets = np.column_stack([y + 0.1 * NOISE[::-1], X.b > NOISE])
    return cr.MeanRegressor(random_state=0).fit(
        SWITCHED.assign(a=X.a), targets, derivatives=derivatives
    )


def desks(table):
    return table.assign(desk=np.where(table.a > 0, "rates", "fx"), csa=table.b > 0)


def mean(learner, y=Y):
    return lambda: cr.MeanRegressor(learner, random_state=0).fit(X, y)


def risk(y=Y, inputs=X, **settings):
    return lambda: cr.RiskRegressor((0.95, 0.9), random_state=0, **settings).fit(inputs, y)


def direct():
    """The rival that wins least often, made to win."""
    with mock.patch("condrisk.learners.methods._default._CLEARLY", -np.inf):
        return risk()()


def margin(**settings):
    paths = cube(np.random.default_rng(2).standard_normal((6, 150)))
    return lambda: cr.DynamicMargin(0.95, **settings).fit(paths)


def adjustments():
    paths = cube(np.random.default_rng(4).standard_normal((6, 40)))
    hazard = cr.Curve([1, 3], [0.01, 0.03])
    terms = cr.Terms(counterparty_hazard=hazard, funding_spread=0.01, hurdle_rate=0.1)
    return cr.xva(paths, terms, margin=np.full((3, 40), 0.5))


def tail(model):
    return lambda: model.fit(LOSSES)


def garch():
    returns = np.random.default_rng(3).standard_normal(500) * (2 + np.sin(np.arange(500) / 20))
    return cr.GARCHTail().fit(returns)


MODELS = {
    # Everything registered, at its defaults unless an entry below takes its name.
    **{f"mean-{name}": mean(basis()) for name, basis in BASES.items()},
    **{f"tail-{name}": tail(model()) for name, model in TAILS.items()},
    "mean-auto": mean("auto", X.max(axis=1) + 0.05 * NOISE),
    "mean-net-form": mean("auto", np.sin(2 * X.a + X.b) + 0.05 * NOISE),
    "mean-elm": mean(cr.ELM(20), np.column_stack([Y, NOISE])),
    "mean-rbf": mean(cr.RBF(15)),
    "mean-mlp": mean(NET),
    "mean-derivatives": with_derivatives,
    "mean-streamed": streamed,
    "mean-fenced": streamed,
    "quantile-auto": lambda: cr.QuantileRegressor(0.1, random_state=0).fit(X, Y),
    "quantile-elm": lambda: cr.QuantileRegressor(0.9, cr.ELM(10), random_state=0).fit(X, Y),
    "risk-staged": risk(),
    "risk-staged-rbf": risk(learner=cr.RBF(10), tail=cr.GPDTail()),
    "risk-mixture": risk(X.a + NOISE + 15 * (np.arange(900) % 12 == 0)),
    "risk-direct": direct,
    "mean-switched": lambda: cr.MeanRegressor(random_state=0).fit(
        SWITCHED, SWITCHED.a * np.sin(2 * X.b) + 0.1 * NOISE
    ),
    "risk-atom": risk(np.maximum(X.a + NOISE, 0)),
    "risk-discrete": risk(1.0 * (X.a + NOISE > 0)),
    "risk-two-step": risk(learner=NET, es_learner=cr.ELM(10)),
    "risk-joint": risk(method="joint", learner=NET),
    "risk-categories": risk(inputs=desks(X), learner=cr.Linear()),
    "risk-outlier": risk(Y.mask(Y.index == 7, 1e5), learner=cr.Linear()),
    "risk-today": risk(inputs=0 * X),
    "risk-expired": risk(0 * Y),
    "margin-learned": margin(),
    "margin-own-paths": margin(regressors=["value"]),
    "margin-polynomial": margin(method="polynomial", measure="es"),
    "xva": adjustments,
    "tail-maxima": tail(cr.BlockMaxima(10)),
    "tail-neural-no-mean": lambda: cr.NeuralTail().fit(LOSSES**6),
    "tail-garch": garch,
}


def fitted(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cr.CondriskWarning)
        return MODELS[name]()


def answers(model):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cr.CondriskWarning)
        if isinstance(model, cr.DynamicMargin):
            parts = [model.predict(cube(POINTS.to_numpy().reshape(6, 4)))]
        elif isinstance(model, cr.XVAResult):
            parts = [model.to_frame(), model.profile_frame()]
        elif isinstance(model, cr.RiskRegressor):
            parts = [model.risk_frame(desks(POINTS)), model.gradient(desks(POINTS), "es")]
        elif hasattr(model, "predict"):
            parts = [model.predict(POINTS), model.gradient(POINTS)]
        else:
            parts = [(model.value_at_risk(p), model.expected_shortfall(p)) for p in (0.5, 0.99)]
    return np.concatenate([np.ravel(part) for part in parts])


if __name__ == "__main__":
    folder = FOLDER / f"v{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    for name in MODELS:
        if not (path := folder / f"{name}.condrisk").exists():
            cr.save(model := fitted(name), path)
            path.with_suffix(".json").write_text(json.dumps(answers(model).tolist()) + "\n")
