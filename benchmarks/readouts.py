"""Accuracy of the least-squares and quantile readouts, beside published figures.

The first table sets ELM and RBF beside Table 1 of Nguyen, "Learning conditional expectation,
value-at-risk, and expected shortfall by randomized neural networks". The second, which is only
printed, sets both exact quantile solvers beside R's quantreg, for food expenditure on income in
Engel's data. That comes with statsmodels.
"""

from importlib.util import find_spec

import numpy as np

import condrisk as cr
from benchmarks._common import command, nrmse, publish, show, sized
from benchmarks.reference_problems import call_portfolio

TRIALS = 10
# rows, columns, learner, out-of-sample NRMSE in the paper
PUBLISHED = [
    (20_000, 40, cr.ELM(600), 0.2231),
    (20_000, 40, cr.RBF(400), 0.1517),
    (50_000, 10, cr.ELM(200), 0.0821),
    (50_000, 10, cr.RBF(50), 0.1709),
]
ENGEL = {0.5: "81.482 + 0.56018 x", 0.9: "67.351 + 0.68630 x"}


def accuracy(quick):
    for n, d, learner, published in PUBLISHED:
        errors = []
        for seed in range(1 if quick else TRIALS):
            case = call_portfolio(sized(n, quick), d, seed)
            model = cr.MeanRegressor(learner=learner, random_state=seed).fit(case.X, case.y)
            errors.append(nrmse(model.predict(case.X_test), case.mean))
        yield {
            "Data": f"{n:,} x {d}",
            "Learner": f"{type(learner).__name__}({learner.units})",
            "Mean NRMSE": f"{np.mean(errors):.4f}",
            "Range": f"{min(errors):.4f} to {max(errors):.4f}",
            "Published": published,
        }


def engel():
    from statsmodels.datasets.engel import load_pandas

    income, food = load_pandas().data[["income", "foodexp"]].to_numpy().T
    for level, published in ENGEL.items():
        row = {"Level": level, "R quantreg": published}
        for solver in ("newton", "irls"):
            model = cr.QuantileRegressor(level=level, learner=cr.Linear(), solver=solver)
            at_zero, at_one = model.fit(income[:, None], food).predict([[0.0], [1.0]])
            row[solver] = f"{at_zero:.3f} + {at_one - at_zero:.5f} x"
        yield row


def main():
    quick = command(__doc__).parse_args().quick
    publish("readouts-accuracy", list(accuracy(quick)), quick)
    if find_spec("statsmodels"):
        show(list(engel()))
    else:
        print("skipped: Engel's data, which comes with the `bench` extra")


if __name__ == "__main__":
    main()
