"""The defaults on hard and on random problems: their error, intervals and warnings."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import condrisk as cr
from benchmarks._accuracy_cases import DESK
from benchmarks._accuracy_report import CATBOOST, OURS, joined
from benchmarks._common import command, nrmse, publish, sized, timed_on_cpu
from benchmarks.accuracy import adapter, score
from benchmarks.random_problems import NOISES, RandomProblem, draw
from benchmarks.reference_problems import many_factors

FIRST_FRESH_SEED = 1_000  # The defaults were developed on seeds below 100.
PARTS = ("desk", "random", "factors", "alarms")
TRAITS = (*NOISES, "skewed", "heavy", "flags", "stray input", "stray loss", "40 inputs or more")


def desk_table(quick: bool) -> list[dict[str, str]]:
    table = []
    for case in DESK:
        ours, theirs = (score(case, method, 1, quick) for method in (OURS, CATBOOST))
        errors, time = ours.over(theirs)
        table.append(
            {"Case": case.label, **ours.cells()}
            | {f"CatBoost {key}": cell for key, cell in theirs.cells().items()}
            | {"Time ratio": f"{time:.2f}", "Error ratio": joined(errors, ".2f")}
        )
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
    rival, theirs = timed_on_cpu(lambda: adapter(CATBOOST)(X, y, level, 0))
    truth = problem.var if level else problem.mean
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


def factor_table(quick: bool) -> list[dict[str, str]]:
    table = []
    for d in (30,) if quick else (30, 100, 1_000):
        data = many_factors(sized(20_000, quick), d, 0)
        model = cr.RiskRegressor(0.99, random_state=0)
        _, seconds = timed_on_cpu(lambda data=data, model=model: model.fit(data.X, data.y))
        error = nrmse(model.predict(data.X_test), data.var)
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
    parser = command(__doc__)
    parser.add_argument("--only", choices=PARTS, help="one part")
    parser.add_argument("--problems", type=int, default=100, help="random ones (default 100)")
    options = parser.parse_args()
    quick, parts = options.quick, {options.only} if options.only else set(PARTS)
    if parts & {"desk", "random"} and adapter(CATBOOST) is None:
        print("skipped: the comparisons with CatBoost, which comes with the `bench` extra")
        parts -= {"desk", "random"}
    warnings.simplefilter("ignore", cr.CondriskWarning)
    with threadpool_limits(1):
        if "desk" in parts:
            publish("robustness-desk", desk_table(quick), quick)
        if "factors" in parts:
            publish("robustness-factors", factor_table(quick), quick)
        if "alarms" in parts:
            publish("confidence-alarms", alarm_table(1 if quick else 100), quick)
        if "random" in parts:
            seeds = range(FIRST_FRESH_SEED, FIRST_FRESH_SEED + (1 if quick else options.problems))
            trials = pd.DataFrame(map(trial, seeds))
            print(trials.nlargest(8, "ratio")[["seed", "traits", "ratio"]].to_string(index=False))
            errors, intervals = random_tables(trials)
            publish("robustness-random", errors, quick)
            publish("confidence-intervals", intervals, quick)


if __name__ == "__main__":
    main()
