"""Accuracy of the MLP beside published figures, and its speed against a plain torch loop.

The figures are from Table 1, and read off Figures 2 and 3, of Nguyen, "Learning conditional
expectation, value-at-risk, and expected shortfall by randomized neural networks".
"""

import time

import numpy as np
import torch

import condrisk as cr
from benchmarks._common import command, nrmse, publish, sized, timed
from benchmarks._race import row
from benchmarks.reference_problems import call_portfolio, quadratic_gaussian

LEVEL = 0.975
SEEDS = (0, 1, 2)
RATES = (0.003, 0.001, 0.01)
PEER_PATIENCE = 15
PUBLISHED_MEAN = {(20_000, 40): 0.1922, (50_000, 10): 0.0877}


def summary(problem, runs, published):
    errors, seconds = np.transpose(runs)
    return {
        "Problem": problem,
        "NRMSE": f"{np.median(errors):.3f}",
        "Worst seed": f"{errors.max():.3f}",
        "Published net": published,
        "Seconds": f"{np.median(seconds):.1f}",
    }


def fitted(estimator, case):
    return timed(lambda: estimator.fit(case.X, case.y))


def accuracy(quick):
    table, seeds = [], SEEDS[:1] if quick else SEEDS
    for (n, d), published in PUBLISHED_MEAN.items():
        runs = []
        for seed in seeds:
            case = call_portfolio(sized(n, quick), d, seed)
            model, seconds = fitted(cr.MeanRegressor(learner=cr.MLP(), random_state=0), case)
            runs.append((nrmse(model.predict(case.X_test), case.mean), seconds))
        table.append(summary(f"Calls, {n:,} x {d}, mean", runs, published))
    var, es = [], []
    for seed in seeds:
        case = quadratic_gaussian(sized(50_000, quick), 40, seed)
        model = cr.RiskRegressor(levels=LEVEL, method="two_step", learner=cr.MLP(), random_state=0)
        model, seconds = fitted(model, case)
        var.append((nrmse(model.value_at_risk(case.X_test), case.var), seconds))
        es.append((nrmse(model.expected_shortfall(case.X_test), case.es), seconds))
    problem = "Quadratic, 50,000 x 40, two-step"
    return [*table, summary(f"{problem} VaR", var, 0.30), summary(f"{problem} ES", es, 0.37)]


def pinball(residual):
    return (residual * LEVEL - residual.clip(max=0)).mean()


def plain_loop(X, y, X_test, y_test, rate, epochs=60, batch_size=256):
    """The lowest test loss of the same net under autograd and Adam, and the seconds to reach it."""
    torch.manual_seed(0)
    X, y, X_test, y_test = (torch.tensor(a, dtype=torch.float32) for a in (X, y, X_test, y_test))
    nn, d = torch.nn, X.shape[1]
    deep = nn.Sequential(
        nn.Linear(d, 64), nn.Softplus(), nn.Linear(64, 64), nn.Softplus(), nn.Linear(64, 1)
    )
    link = nn.Linear(d, 1, bias=False)
    optimiser = torch.optim.Adam([*deep.parameters(), *link.parameters()], lr=rate, fused=True)
    seconds, history = 0.0, []
    for _ in range(epochs):
        start = time.perf_counter()
        for index in torch.randperm(len(X)).split(batch_size):
            optimiser.zero_grad()
            batch = X[index]
            pinball(y[index] - (deep(batch) + link(batch))[:, 0]).backward()
            optimiser.step()
        seconds += time.perf_counter() - start
        with torch.no_grad():
            loss = pinball(y_test - (deep(X_test) + link(X_test))[:, 0])
        history.append((float(loss), seconds))
        if min(history) not in history[-PEER_PATIENCE:]:
            break
    return min(history)


def speed_rows(device, quick):
    """`MLP()` as it comes, run to its own end, against the plain loop timed to its best epoch."""
    case = quadratic_gaussian(sized(100_000, quick), 40, 0)
    (X, X_test), (y, y_test) = np.split(case.X, 2), np.split(case.y / case.y.std(), 2)
    model = cr.QuantileRegressor(level=LEVEL, learner=cr.MLP(), random_state=0, device=device)
    peers, times = [], []
    for rate in RATES:
        peers.append(plain_loop(X, y, X_test, y_test, rate))
        if rate != RATES[-1]:
            times.append(timed(lambda: model.fit(X, y))[1])
    goal, theirs = min(peers)
    loss = pinball(y_test - model.predict(X_test))
    work, against = "MLP, 97.5% quantile, 50,000 x 40", "A plain torch loop, same net"
    accuracy = f"held-out loss {loss:.5f} against {goal:.5f}"
    return [row(work, against, min(times), theirs, accuracy)]


if __name__ == "__main__":
    options = command(__doc__).parse_args()
    publish("nets-accuracy", accuracy(options.quick), options.quick)
