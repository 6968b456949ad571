"""Errors with and without pathwise derivatives, and how often they raise an alarm."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

import condrisk as cr
from benchmarks._common import publish, timed_on_cpu
from benchmarks._payoffs import Problem

SEEDS, STATES, TRIALS = range(3), 400, 10
JUMPS = ("digital", "knock-out")
CASES = [
    ("basket", 10, 1_000),
    ("basket", 10, 16_000),
    ("basket", 30, 4_000),
    ("spread", 10, 4_000),
    ("spread", 30, 1_000),
    ("four baskets", 20, 4_000),
    ("sum of calls", 20, 4_000),
    ("best-of", 10, 4_000),
    *((kind, 10, 4_000) for kind in JUMPS),
]
LEARNERS = [cr.Linear(), cr.Polynomial(), cr.Spline(), cr.ELM(), cr.RBF(), cr.MLP()]
SOUND = ("basket", "spread", "four baskets", "sum of calls", "best-of")
FAULTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "Wrong sign": np.negative,
    "Columns reversed": np.fliplr,
    "20% too small": lambda slopes: 0.8 * slopes,
    "10% too small": lambda slopes: 0.9 * slopes,
}


@cache
def truth(kind: str, d: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    problem = Problem.of(kind, d, seed)
    states = problem.outer(STATES, np.random.default_rng([seed, 1]))
    return states, *problem.truth(states)


def paths(kind: str, d: int, n: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    problem, rng = Problem.of(kind, d, seed), np.random.default_rng([seed, 2])
    X = problem.outer(n, rng)
    return X, *problem.inner(X, rng)


def fit(learner: Any, X: np.ndarray, y: np.ndarray, slopes: Any) -> tuple[Any, float, bool]:
    """The model, its CPU seconds, and whether it found that the derivatives disagree."""
    model = cr.MeanRegressor(learner, device="cpu", random_state=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        seconds = timed_on_cpu(model.fit, X, y, derivatives=slopes)[1]
    return model, seconds, any("disagree" in str(each.message) for each in caught)


def compared(learner: Any, kind: str, d: int, n: int) -> dict[str, str]:
    figures, alarms = np.zeros((2, 3)), 0
    for seed in SEEDS:
        (X, y, slopes), (states, values, deltas) = paths(kind, d, n, seed), truth(kind, d, seed)
        for row, given in zip(figures, (None, slopes), strict=True):
            model, seconds, alarmed = fit(learner, X, y, given)
            error = np.sqrt(np.mean((model.predict(states) - values) ** 2)) / values.std()
            miss, size = (
                np.linalg.norm(each * X.std(axis=0))
                for each in (model.gradient(states) - deltas, deltas)
            )
            row += np.array([error, 0 if kind in JUMPS else miss / size, seconds]) / len(SEEDS)
            alarms += alarmed
    values, gradients, seconds = figures.T
    return {
        "Value error": "{:.3f} → {:.3f}".format(*values),
        "Gradient error": "" if kind in JUMPS else "{:.3f} → {:.3f}".format(*gradients),
        "CPU seconds": "{:.2f} → {:.2f}".format(*seconds),
        "Warnings": str(alarms),
    }


def alarms(name: str, kinds: tuple[str, ...], spoil: Callable = np.asarray) -> dict[str, str]:
    row = {"Derivatives": name}
    for n in (300, 2_000):
        drawn = (paths(kind, 10, n, 10 + seed) for kind in kinds for seed in range(TRIALS))
        found = [fit(cr.Linear(), X, y, spoil(slopes))[2] for X, y, slopes in drawn]
        row[f"Warnings on {n:,} paths"] = f"{sum(found)} of {len(found)}"
    return row


def main() -> None:
    fit("auto", *paths("basket", 2, 200, 0))  # loads torch and the kernels
    publish(
        "derivatives",
        [
            {"Payoff": kind, "Assets": d, "Paths": f"{n:,}", **compared("auto", kind, d, n)}
            for kind, d, n in CASES
        ],
    )
    publish(
        "derivatives-learners",
        [{"Learner": f"`{each}`", **compared(each, "basket", 20, 2_000)} for each in LEARNERS],
    )
    rows = [alarms("Sound, of five payoffs", SOUND)]
    rows += [alarms(f"Of the {kind}", (kind,)) for kind in JUMPS]
    rows += [alarms(name, ("basket",), spoil) for name, spoil in FAULTS.items()]
    publish("derivatives-alarms", rows)


if __name__ == "__main__":
    main()
