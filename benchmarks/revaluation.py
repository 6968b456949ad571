"""Refits through `Revaluation` against cold fits. `benchmarks.speed` publishes these rows."""

import numpy as np
from sklearn.base import clone

import condrisk as cr
from benchmarks._common import reference, timed


def _row(work, target, cold, warm, accuracy, accurate):
    return {
        "Work": work,
        "Against": "a cold fit",
        "Target": f"{target}x",
        "Measured": f"{cold / warm:.1f}x",
        "Accuracy": accuracy,
        "Met": "yes" if cold / warm >= target and accurate else "no",
    }


def new_targets(cases, device, n, d, units):
    case = cases.call_portfolio(n, d, 0)
    estimator = cr.MeanRegressor(cr.ELM(units), device=device, random_state=0)
    run = cr.Revaluation(estimator).fit(case.X, case.y)
    y = np.maximum(case.y - np.median(case.y), 0)
    cold, cold_time = timed(lambda: clone(estimator).fit(case.X, y), 5)
    warm, warm_time = timed(lambda: run.refit(case.X, y))  # the first, which gets no help
    gap = np.std(warm.predict(case.X_test) - cold.predict(case.X_test)) / y.std()
    work = f"Refit with new targets on the same X, {n:,} x {d}, ELM({units})"
    return _row(work, 10, cold_time, warm_time, f"{gap:.0e} sd from the cold fit", gap < 1e-3)


def market_move(cases, device, name, case, level):
    """Every factor moves by 1% of its spread, and the losses grow by 1% and tilt by as much."""
    estimator = cr.RiskRegressor(level, device=device, random_state=0)
    run = cr.Revaluation(estimator).fit(case.X, case.y)

    def moved(X, values):
        return 1.01 * values + 0.01 * case.y.std() * X[:, 0]

    X, y, X_test = case.X + 0.01, moved(case.X, case.y), case.X_test + 0.01
    cold, cold_time = timed(lambda: clone(estimator).fit(X, y))
    warm, warm_time = timed(lambda: run.refit(X, y))
    truths = moved(case.X_test, case.var), moved(case.X_test, case.es)
    errors = [
        [cases.nrmse(*pair) for pair in zip(m.risk_frame(X_test).values.T[1:], truths, strict=True)]
        for m in (warm, cold)
    ]
    accuracy = "NRMSE {:.3f} / {:.3f}; cold {:.3f} / {:.3f}".format(*errors[0], *errors[1])
    accurate = np.all(np.array(errors[0]) <= 1.05 * np.array(errors[1]))
    work = f"Refit of VaR and ES after a 1% move, {name}"
    return _row(work, 5, cold_time, warm_time, accuracy, accurate)


def rows(device="cpu"):
    cases = reference("cases")
    quadratic = cases.quadratic_gaussian(50_000, 40, 0, signed=False)
    return [
        new_targets(cases, device, 500_000, 10, 200),
        new_targets(cases, device, 20_000, 40, 600),
        market_move(cases, device, "quadratic_gaussian 50,000 x 40", quadratic, 0.975),
    ]
