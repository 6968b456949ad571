"""Accuracy of the MLP against the published figures, and its speed against a plain torch loop."""

import time
import warnings

import numpy as np
import torch

import condrisk as cr
from benchmarks._common import publish, reference, timed

LEVEL = 0.975
SEEDS = (0, 1, 2)
PUBLISHED_MEAN = {(20_000, 40): 0.1922, (50_000, 10): 0.0877}


def row(problem, runs, published):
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


def accuracy(cases):
    table = []
    for (n, d), published in PUBLISHED_MEAN.items():
        runs = []
        for seed in SEEDS:
            case = cases.call_portfolio(n, d, seed)
            model, seconds = fitted(cr.MeanRegressor(learner=cr.MLP(), random_state=0), case)
            runs.append((cases.nrmse(model.predict(case.X_test), case.mean), seconds))
        table.append(row(f"Calls, {n:,} x {d}, mean", runs, published))
    var, es = [], []
    for seed in SEEDS:
        case = cases.quadratic_gaussian(50_000, 40, seed, signed=False, level=LEVEL)
        model = cr.RiskRegressor(levels=LEVEL, method="two_step", learner=cr.MLP(), random_state=0)
        model, seconds = fitted(model, case)
        var.append((cases.nrmse(model.value_at_risk(case.X_test), case.var), seconds))
        es.append((cases.nrmse(model.expected_shortfall(case.X_test), case.es), seconds))
    problem = "Quadratic, 50,000 x 40, two-step"
    return [*table, row(f"{problem} VaR", var, 0.30), row(f"{problem} ES", es, 0.37)]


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
    return min(history)


def speed_up(loss, seconds, goal, peer_seconds):
    """Times compare only where the held-out loss is as low as the peer's."""
    return f"{peer_seconds / seconds:.1f}x" if loss <= goal else "not reached"


def speed(cases):
    case = cases.quadratic_gaussian(100_000, 40, 0, signed=False, level=LEVEL)
    (X, X_test), (y, y_test) = np.split(case.X, 2), np.split(case.y / case.y.std(), 2)
    goal, peer = min(plain_loop(X, y, X_test, y_test, rate) for rate in (0.001, 0.003, 0.01))

    def line(name, loss, seconds):
        return {
            "Training": name,
            "Test pinball loss": f"{loss:.5f}",
            "Seconds": f"{seconds:.2f}",
            "Speed-up": speed_up(loss, seconds, goal, peer),
        }

    def ours(epochs):
        model = cr.QuantileRegressor(level=LEVEL, learner=cr.MLP(epochs=epochs), random_state=0)
        with warnings.catch_warnings():
            if epochs != "auto":  # these fits are cut short on purpose
                warnings.simplefilter("ignore", cr.ConvergenceWarning)
            seconds = timed(lambda: model.fit(X, y))[1]
        return pinball(y_test - model.predict(X_test)), seconds

    for epochs in (2, 3, 4, 6, 8, 12, 16, 24, 32):
        loss, seconds = ours(epochs)
        if loss <= goal:
            break
    return [
        line("Plain loop, at its best rate and epoch", goal, peer),
        line(f"`MLP(epochs={epochs})`", loss, seconds),
        line("`MLP()`", *ours("auto")),
    ]


if __name__ == "__main__":
    problems = reference("cases")
    publish("nets-accuracy", accuracy(problems))
    publish("nets-speed", speed(problems))
