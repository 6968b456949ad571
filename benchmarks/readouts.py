"""Accuracy of the least-squares and quantile readouts: python -m benchmarks.readouts"""

import numpy as np

import condrisk as cr
from benchmarks._common import publish, reference, shared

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


def engel():
    income, food = np.loadtxt(shared("data/series/engel.csv"), delimiter=",", skiprows=1).T
    for level, published in ENGEL.items():
        row = {"Level": level, "R quantreg": published}
        for solver in ("newton", "irls"):
            model = cr.QuantileRegressor(level=level, learner=cr.Linear(), solver=solver)
            at_zero, at_one = model.fit(income[:, None], food).predict([[0.0], [1.0]])
            row[solver] = f"{at_zero:.3f} + {at_one - at_zero:.5f} x"
        yield row


def main():
    cases = reference("cases")
    publish("readouts-accuracy", list(accuracy(cases)))
    publish("readouts-engel", list(engel()))


if __name__ == "__main__":
    main()
