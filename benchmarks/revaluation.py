"""Refits through `Revaluation` against cold fits. `benchmarks.speed` publishes these rows."""

import numpy as np
from sklearn.base import clone

import condrisk as cr
from benchmarks._common import nrmse, sized, timed
from benchmarks.reference_problems import call_portfolio, quadratic_gaussian


def _row(work, cold, warm, accuracy):
    speed_up = f"{cold / warm:.1f}x"
    return {"Work": work, "Against": "a cold fit", "Speed-up": speed_up, "Accuracy": accuracy}


def new_targets(device, n, d, units):
    case = call_portfolio(n, d, 0)
    estimator = cr.MeanRegressor(cr.ELM(units), device=device, random_state=0)
    run = cr.Revaluation(estimator).fit(case.X, case.y)
    y = np.maximum(case.y - np.median(case.y), 0)
    cold, cold_time = timed(lambda: clone(estimator).fit(case.X, y), 5)
    warm, warm_time = timed(lambda: run.refit(case.X, y))  # the first, which gets no help
    gap = np.std(warm.predict(case.X_test) - cold.predict(case.X_test)) / y.std()
    work = f"Refit with new targets on the same X, {n:,} x {d}, ELM({units})"
    return _row(work, cold_time, warm_time, f"{gap:.0e} sd from the cold fit")


def market_move(device, quick):
    """Every factor moves by 1% of its spread, and the losses grow by 1% and tilt by as much."""
    case = quadratic_gaussian(sized(50_000, quick), 40, 0)
    estimator = cr.RiskRegressor(case.level, device=device, random_state=0)
    run = cr.Revaluation(estimator).fit(case.X, case.y)

    def moved(X, values):
        return 1.01 * values + 0.01 * case.y.std() * X[:, 0]

    X, y, X_test = case.X + 0.01, moved(case.X, case.y), case.X_test + 0.01
    cold, cold_time = timed(lambda: clone(estimator).fit(X, y))
    warm, warm_time = timed(lambda: run.refit(X, y))
    truths = moved(case.X_test, case.var), moved(case.X_test, case.es)
    errors = [
        [nrmse(*pair) for pair in zip(m.risk_frame(X_test).values.T[1:], truths, strict=True)]
        for m in (warm, cold)
    ]
    accuracy = "errors {:.2f} / {:.2f} of the cold fit's".format(*np.divide(*errors))
    work = "Refit of VaR and ES after a 1% move, quadratic_gaussian 50,000 x 40"
    return _row(work, cold_time, warm_time, accuracy)


def rows(device, quick):
    return [
        new_targets(device, sized(500_000, quick), 10, 200),
        new_targets(device, sized(20_000, quick), 40, 600),
        market_move(device, quick),
    ]
