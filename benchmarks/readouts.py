"""Accuracy and speed of the least-squares and quantile readouts: python -m benchmarks.readouts"""

import numpy as np
from sklearn.linear_model import Ridge
from sklearn.metrics import mean_pinball_loss

import condrisk as cr
from benchmarks._common import publish, reference, shared, timed
from condrisk._backend import spans

TRIALS = 10
# rows, columns, learner, out-of-sample NRMSE in Table 1 of Nguyen (2020)
PUBLISHED = [
    (20_000, 40, cr.ELM(600), 0.2231),
    (20_000, 40, cr.RBF(400), 0.1517),
    (50_000, 10, cr.ELM(200), 0.0821),
    (50_000, 10, cr.RBF(50), 0.1709),
]
ENGEL = {0.5: "81.482 + 0.56018 x", 0.9: "67.351 + 0.68630 x"}


def accuracy(cases):
    for n, d, learner, published in PUBLISHED:
        errors = []
        for seed in range(TRIALS):
            case = cases.call_portfolio(n, d, seed)
            model = cr.MeanRegressor(learner=learner, random_state=seed).fit(case.X, case.y)
            errors.append(cases.nrmse(model.predict(case.X_test), case.mean))
        yield {
            "Data": f"{n:,} x {d}",
            "Learner": f"{type(learner).__name__}({learner.units})",
            "Mean NRMSE": f"{np.mean(errors):.4f}",
            "Range": f"{min(errors):.4f} to {max(errors):.4f}",
            "Published": published,
            "Met": "yes" if np.mean(errors) <= published else "no",
        }


def plain_elm(X, y, units):
    """ELU features with a direct link in NumPy, and scikit-learn's Ridge; returns a predictor."""
    rng, centre, scale = np.random.default_rng(0), X.mean(axis=0), X.std(axis=0)
    weights = rng.standard_normal((X.shape[1], units)) / np.sqrt(X.shape[1])
    biases = rng.standard_normal(units)

    def features(X):
        Z = (X - centre) / scale
        H = Z @ weights
        H += biases
        return np.hstack([Z, np.maximum(H, np.exp(np.minimum(H, 0)) - 1, out=H)])

    model = Ridge(solver="cholesky", copy_X=False).fit(features(X), y)
    return lambda X: model.predict(features(X))


def bare_gram(n, width):
    """The time of the float32 Gram product alone, in blocks that stay in the cache."""
    block = np.random.default_rng(0).standard_normal((2000, width), dtype=np.float32)

    def work():
        for span in spans(n, len(block)):
            part = block[: span.stop - span.start]
            np.matmul(part.T, part)

    return timed(work, 3)[1]


def ridge_speed(cases, n, d, units):
    case = cases.call_portfolio(n, d, 0)
    estimator = cr.MeanRegressor(learner=cr.ELM(units), random_state=0)
    model, ours = timed(lambda: estimator.fit(case.X, case.y), 3)
    peer, theirs = timed(lambda: plain_elm(case.X, case.y, units), 3)
    return {
        "Data": f"{n:,} x {d}, {units} units",
        "Seconds": f"{ours:.2f}",
        "Faster than NumPy + Ridge": f"{theirs / ours:.1f}x",
        "Time over the bare Gram product": f"{ours / bare_gram(n, units + d):.1f}x",
        "NRMSE": f"{cases.nrmse(model.predict(case.X_test), case.mean):.4f}",
        "Peer's NRMSE": f"{cases.nrmse(peer(case.X_test), case.mean):.4f}",
    }


def engel():
    income, food = np.loadtxt(shared("data/series/engel.csv"), delimiter=",", skiprows=1).T
    for level, published in ENGEL.items():
        row = {"Level": level, "R quantreg": published}
        for solver in ("newton", "irls"):
            model = cr.QuantileRegressor(level=level, learner=cr.Linear(), solver=solver)
            at_zero, at_one = model.fit(income[:, None], food).predict([[0.0], [1.0]])
            row[solver] = f"{at_zero:.3f} + {at_one - at_zero:.5f} x"
        yield row


def quantile_solvers(cases):
    case, losses, seconds = cases.quadratic_gaussian(50_000, 10, 0, signed=False), {}, {}
    for solver in ("newton", "irls", "adam"):
        model = cr.QuantileRegressor(
            level=0.975, learner=cr.ELM(190), solver=solver, penalty=0.0, random_state=0
        )
        seconds[solver] = timed(lambda model=model: model.fit(case.X, case.y), 3)[1]
        losses[solver] = mean_pinball_loss(case.y, model.predict(case.X), alpha=0.975)
    for solver, loss in losses.items():
        excess = loss / min(losses.values()) - 1
        yield {
            "Solver": solver,
            "Seconds": f"{seconds[solver]:.2f}",
            "Loss above the lowest": f"{excess:.0e}" if excess else "0",
        }


def main():
    cases = reference("cases")
    publish("readouts-accuracy", list(accuracy(cases)))
    publish("readouts-engel", list(engel()))
    shapes = [(500_000, 10, 200), (20_000, 40, 600)]
    publish("readouts-ridge", [ridge_speed(cases, *shape) for shape in shapes])
    publish("readouts-quantile", list(quantile_solvers(cases)))


if __name__ == "__main__":
    main()
