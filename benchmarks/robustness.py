"""The defaults on hard and on random problems: their error, intervals and warnings."""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import condrisk as cr
from benchmarks._accuracy_cases import DESK, cases, desk_cases
from benchmarks._accuracy_report import OURS
from benchmarks._common import publish, timed_on_cpu
from benchmarks.accuracy import adapter
from benchmarks.defaults import score
from benchmarks.random_problems import NOISES, RandomProblem, draw

FIRST_FRESH_SEED = 1_000  # The defaults were developed on seeds below 100.
DESK_TARGETS = {
    "default_jump": 0.27,
    "skewed_inputs": 0.10,
    "many_factors": 0.55,
    "knock_outs": 0.065,
}
TRAITS = (*NOISES, "skewed", "heavy", "flags", "stray input", "stray loss", "40 inputs or more")


def desk_table() -> list[dict[str, str]]:
    table = []
    for case in DESK:
        ours, target = score(str(case), OURS, 5, quick=False), DESK_TARGETS[case.name]
        met = "yes" if ours.errors[0] <= target else "**no**"
        row = {"Case": f"{case}: {' / '.join(case.measures)}", **ours.cells()}
        table.append(row | {"Target": f"{target:g}", "Met": met})
    return table


def covered(model: Any, problem: RandomProblem) -> dict[str, float]:
    """The share of test points whose truth lies within the 90% interval, by measure."""
    X, level = problem.X_test, problem.level
    if level is None:
        low, high = model.predict_interval(X, 0.9)
        return {"Mean": np.mean((low <= problem.mean) & (problem.mean <= high))}
    frame = model.risk_frame(X, interval=0.9)
    columns = {"Mean": "mean", "VaR": f"var_{level}", "ES": f"es_{level}"}
    return {
        name: np.mean((frame[f"{column}_low"] <= truth) & (truth <= frame[f"{column}_high"]))
        for (name, column), truth in zip(
            columns.items(), (problem.mean, problem.var, problem.es), strict=True
        )
    }


def trial(seed: int) -> dict[str, Any]:
    problem = draw(seed)
    X, y, level = problem.X, problem.y, problem.level
    model = cr.RiskRegressor(level, random_state=0) if level else cr.MeanRegressor(random_state=0)
    _, ours = timed_on_cpu(lambda: model.fit(X, y))
    rival, theirs = timed_on_cpu(lambda: adapter("CatBoost")(X, y, level, 0))
    truth, nrmse = problem.var if level else problem.mean, cases().nrmse
    error = nrmse(model.predict(problem.X_test), truth)
    wide = ("40 inputs or more",) * (X.shape[1] >= 40)
    return covered(model, problem) | {
        "seed": seed,
        "traits": (*problem.traits, *wide),
        "ratio": error / nrmse(rival(problem.X_test)[0], truth),
        "time": ours / theirs,
        "alarm": float(not model.summary().passed) if level else np.nan,
    }


def random_tables(trials: pd.DataFrame) -> tuple[list[dict[str, str]], ...]:
    groups = {"**All**": trials} | {
        trait: trials[[trait in traits for traits in trials.traits]] for trait in TRAITS
    }
    errors, intervals = [], []
    for name, own in groups.items():
        if own.empty:
            continue
        head = {"Problems": name, "Count": str(len(own))}
        errors.append(
            head
            | {"Mean error ratio": f"{own.ratio.mean():.2f}", "Worst": f"{own.ratio.max():.2f}"}
            | {"Lost": str((own.ratio > 1).sum()), "Median time ratio": f"{own.time.median():.1f}"}
        )
        shares = {key: f"{own[key].mean():.0%}" for key in ("Mean", "VaR", "ES")}
        alarms = f"{own.alarm.sum():.0f} of {own.alarm.count()}"
        intervals.append(head | shares | {"Coverage warnings": alarms})
    return errors, intervals


def factor_table() -> list[dict[str, str]]:
    table = []
    for d in (30, 100, 300, 1_000):
        data = desk_cases().many_factors(20_000, 0, d)
        model = cr.RiskRegressor(0.99, random_state=0)
        _, seconds = timed_on_cpu(lambda data=data, model=model: model.fit(data.X, data.y))
        error = cases().nrmse(model.predict(data.X_test), data.var)
        table.append({"Factors": f"{d:,}", "VaR NRMSE": f"{error:.2f}", "CPU s": f"{seconds:.1f}"})
    return table


def alarm_table(fits: int) -> list[dict[str, str]]:
    """Fits whose learner can follow the truth, so that every warning is a false one."""
    table = []
    learners = {"Default": "auto", "`Spline()`": cr.Spline()}
    for name, learner in learners.items():
        for n in (1_000, 10_000):
            failed = 0
            for seed in range(fits):
                rng = np.random.default_rng([n, seed])
                X, noise = rng.standard_normal((n, 4)), rng.standard_t(rng.choice([3, 6, 50]), n)
                y = np.sin(2 * X[:, 0]) + X[:, 1] + np.exp(0.3 * X[:, 2]) * noise
                model = cr.RiskRegressor(learner=learner, random_state=seed).fit(X, y)
                failed += not model.summary().passed
            table.append({"Learner": name, "Rows": f"{n:,}", "Warnings": f"{failed} of {fits}"})
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("desk", "random", "factors", "alarms"), help="one part")
    parser.add_argument("--problems", type=int, default=100, help="random ones (default 100)")
    options = parser.parse_args()
    warnings.simplefilter("ignore", cr.CondriskWarning)
    with threadpool_limits(1):
        if options.only in (None, "desk"):
            publish("robustness-desk", desk_table())
        if options.only in (None, "factors"):
            publish("robustness-factors", factor_table())
        if options.only in (None, "alarms"):
            publish("confidence-alarms", alarm_table(100))
        if options.only in (None, "random"):
            if adapter("CatBoost") is None:
                raise SystemExit("skipped: CatBoost, which comes with the `bench` extra")
            seeds = range(FIRST_FRESH_SEED, FIRST_FRESH_SEED + options.problems)
            trials = pd.DataFrame(map(trial, seeds))
            print(trials.nlargest(8, "ratio")[["seed", "traits", "ratio"]].to_string(index=False))
            errors, intervals = random_tables(trials)
            publish("robustness-random", errors)
            publish("confidence-intervals", intervals)


if __name__ == "__main__":
    main()
