"""The experiments of Nguyen (2020), sections 6 and 7, on each of this machine's devices."""

import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from condrisk._progress import within
from condrisk.engine._doctor import each_device
from condrisk.learners import MeanRegressor, QuantileRegressor, RiskRegressor
from condrisk.learners.features import ELM, RBF
from condrisk.learners.neural import MLP
from condrisk.scenarios._experiments import CallPortfolio, QuadraticGaussian

_LEVEL = 0.975
_QUICK_ROWS, _QUICK_COLUMNS, _QUICK_SHARE_OF_UNITS = 500, 2, 1 / 20
_WORSE_THAN_THE_CPU = 1.25
"""Rounding sends an optimiser another way, so a device's error may be so many times the CPU's."""


@dataclass(frozen=True)
class BenchmarkRun:
    """One method on one device. If it gave no `error`, `problem` says why.

    Attributes
    ----------
    experiment, method, device : str
    paper_error : float or None
        From the paper's Table 1. It has the others only as figures.
    seconds : float or None
        On the clock, for a fit from host arrays.
    error : float or None
        The root mean squared distance from the truth on fresh rows, over the truth's deviation.
    from_cpu : float or None
        The same distance from the CPU's predictions.
    passed : bool
    problem : str or None
    warnings : tuple of str
    """

    experiment: str
    method: str
    device: str
    paper_error: float | None
    seconds: float | None = None
    error: float | None = None
    from_cpu: float | None = None
    passed: bool = False
    problem: str | None = None
    warnings: tuple[str, ...] = ()


class _Experiment(NamedTuple):
    """`methods` has each estimator, and the paper's error if it prints one."""

    name: str
    problem: CallPortfolio | QuadraticGaussian
    n: int
    measure: str
    methods: dict[str, tuple[Any, float | None]]


def run_benchmark(quick: bool = False) -> list[BenchmarkRun]:
    """Every method on every device. `quick` shrinks the problems, only to show that they run."""
    return [run for experiment in _experiments(quick) for run in _runs(experiment)]


def _experiments(quick: bool) -> Iterator[_Experiment]:
    def shape(n: int, d: int) -> tuple[int, int]:
        return (_QUICK_ROWS, _QUICK_COLUMNS) if quick else (n, d)

    def sized(kind: Any, units: int) -> Any:
        units = round(units * _QUICK_SHARE_OF_UNITS) if quick else units
        return MLP(units, epochs=10, patience=None) if quick and kind is MLP else kind(units)

    kinds = {"net": MLP, "ELM": ELM, "RBF": RBF}
    for size, widths, errors in (
        ((20_000, 40), (400, 600, 400), (0.1922, 0.2231, 0.1517)),
        ((50_000, 10), (100, 200, 50), (0.0877, 0.0821, 0.1709)),
    ):
        n, d = shape(*size)
        methods: dict[str, tuple[Any, float | None]] = {
            name: (MeanRegressor(sized(kind, units)), None if quick else error)
            for (name, kind), units, error in zip(kinds.items(), widths, errors, strict=True)
        }
        methods["default"] = MeanRegressor(), None
        yield _Experiment(f"Price {n}x{d}", CallPortfolio(d), n, "mean", methods)
        if quick:  # The two would be of one shape.
            break
    (n, d), net = shape(50_000, 40), sized(MLP, 100)
    var = {"net": QuantileRegressor(_LEVEL, net)} | {
        f"{name}, {solver}": QuantileRegressor(_LEVEL, sized(kinds[name], 300), solver.lower())
        for name in ("ELM", "RBF")
        for solver in ("IRLS", "Adam")
    }
    es = {
        "net, net": RiskRegressor(_LEVEL, "two_step", net),
        "net, ELM": RiskRegressor(_LEVEL, "two_step", net, sized(ELM, 1000)),
        "net, RBF": RiskRegressor(_LEVEL, "two_step", net, sized(RBF, 400)),
        "joint net": RiskRegressor(_LEVEL, "joint", net),
    }
    for title, measure, models in ("VaR", "value_at_risk", var), ("ES", "expected_shortfall", es):
        methods = {k: (m, None) for k, m in (models | {"default": RiskRegressor(_LEVEL)}).items()}
        yield _Experiment(f"{title} {n}x{d}", QuadraticGaussian(d), n, measure, methods)


def _runs(experiment: _Experiment) -> Iterator[BenchmarkRun]:
    name, problem, n, measure, methods = experiment
    rng = np.random.default_rng(0)
    X, fresh = problem.outer(n, rng), problem.outer(n, rng)
    y, truth = problem.inner(X, rng), getattr(problem, measure)(fresh)

    def distance(a: np.ndarray, b: np.ndarray) -> float:
        return float(np.sqrt(np.mean((a - b) ** 2)) / truth.std())

    def measured(run: BenchmarkRun, estimator: Any) -> tuple[BenchmarkRun, np.ndarray]:
        settings = {"device": run.device.partition(":")[0], "random_state": 0}
        with warnings.catch_warnings(record=True, action="always") as caught:
            for _ in range(1 if run.device == "cpu" else 2):  # CuPy compiles on first use.
                model, start = clone(estimator).set_params(**settings), time.perf_counter()
                model.fit(X, y)
                seconds = time.perf_counter() - start
            found = getattr(model, measure, model.predict)(fresh)
        if not np.isfinite(found).all():
            raise FloatingPointError("some predictions are not finite")
        told = tuple(dict.fromkeys(str(each.message) for each in caught or ()))
        error = distance(found, truth)
        return replace(run, seconds=seconds, error=error, passed=True, warnings=told), found

    for method, (estimator, paper_error) in methods.items():
        on_cpu = None
        for label, _, selected in each_device():
            run = BenchmarkRun(name, method, label, paper_error)
            try:
                with selected, within(f"{label}: {name}, {method}"):
                    run, found = measured(run, estimator)
            except Exception as failure:  # a broken installation can raise anything
                yield replace(run, problem=f"{type(failure).__name__}: {failure}")
                continue
            if label == "cpu":
                on_cpu = found
            elif on_cpu is not None:
                run = replace(run, from_cpu=distance(found, on_cpu))
                if distance(found, truth) > _WORSE_THAN_THE_CPU * distance(on_cpu, truth):
                    run = replace(run, passed=False, problem="its error is well above the CPU's")
            yield run
