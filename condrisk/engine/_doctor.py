"""What this machine offers, and whether each of its devices computes the right numbers.

Every check has an answer that does not come from condrisk: a closed form, or NumPy or SciPy.
"""

import platform
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from importlib import metadata
from typing import Any

import numpy as np
from scipy.optimize import linprog
from threadpoolctl import threadpool_info

from condrisk._backend import to_host
from condrisk._gpus import gpu_hint, import_cuml, missing_for_cuda
from condrisk._progress import within
from condrisk._version import __version__
from condrisk.kernels._library import NUMPY, chosen, using
from condrisk.kernels._threads import thread_limit
from condrisk.learners import MeanRegressor, QuantileRegressor
from condrisk.learners.features import ELM, RBF, Linear, Spline
from condrisk.learners.neural import MLP
from condrisk.scenarios import BlackScholes, EuropeanOption, Market

_PACKAGES = ("numpy", "scipy", "pandas", "scikit-learn", "array-api-compat", "torch")
_GPU_PACKAGES = ("cupy", "cuml")
_LEVEL = 0.9


@dataclass(frozen=True)
class DeviceCheck:
    """One computation on one device. If it gave no `error`, `problem` says why."""

    device: str
    name: str
    error: float | None
    tolerance: float
    passed: bool
    problem: str | None = None


@dataclass(frozen=True)
class KernelStatus:
    """The instruction set in use, or "numpy". `problem` says what forced that, if anything did."""

    name: str
    threads: int
    problem: str | None


@dataclass(frozen=True)
class Diagnosis:
    """What `condrisk doctor` reports. A version of None means not installed."""

    versions: dict[str, str | None]
    devices: dict[str, str]
    no_gpu: str | None
    kernels: KernelStatus
    thread_pools: list[dict[str, Any]]
    checks: list[DeviceCheck]
    passed: bool


def diagnose() -> Diagnosis:
    """Describe this machine, and run every check on each of its devices."""
    devices, checks, kernels = {}, [], KernelStatus(chosen().name, thread_limit(), chosen().problem)
    for label, description, selected in each_device():
        devices[label] = description
        wanted = dict(CHECKS)
        if label == "cpu" and kernels.name != NUMPY:
            wanted["float64 kernels"] = partial(_against_numpy, 500), 1e-9
            wanted["float32 kernels"] = partial(_against_numpy, 6000), 1e-4
        if label != "cpu" and import_cuml() is not None:
            wanted["cuML least squares"] = partial(_least_squares, solver="cuml"), 1e-8
        with selected:
            for name, (measure, tolerance) in wanted.items():
                with within(f"{label}: {name}"):
                    checks.append(_run(label, name, measure, tolerance))
    missing = missing_for_cuda()
    keys = ("user_api", "internal_api", "version", "num_threads")
    pools = [{key: pool.get(key) for key in keys} for pool in threadpool_info()]
    passed = all(check.passed for check in checks)
    no_gpu = missing and f"{missing}: {gpu_hint()}"
    return Diagnosis(_versions(), devices, no_gpu, kernels, pools, checks, passed)


def _versions() -> dict[str, str | None]:
    versions: dict[str, str | None] = {"condrisk": __version__, "python": platform.python_version()}
    # The GPU packages carry their CUDA version in their names, as in cupy-cuda13x.
    installed = {(d.metadata["Name"] or "").lower(): d.version for d in metadata.distributions()}
    for package in _PACKAGES:
        versions[package] = installed.get(package, installed.get(package.replace("-", "_")))
    for package in _GPU_PACKAGES:
        builds = (v for name, v in installed.items() if name.partition("-cu")[0] == package)
        versions[package] = next(builds, None)
    return versions


def each_device() -> list[tuple[str, str, AbstractContextManager]]:
    """Each device's label and description, and a context in which work goes to it."""
    found: list[tuple[str, str, AbstractContextManager]] = [
        ("cpu", f"{platform.system()} {platform.machine()}", nullcontext())
    ]
    if missing_for_cuda() is None:
        import cupy

        for index in range(cupy.cuda.runtime.getDeviceCount()):
            facts = cupy.cuda.runtime.getDeviceProperties(index)
            description = f"{facts['name'].decode()}, {facts['totalGlobalMem'] / 2**30:.1f} GiB"
            found.append((f"cuda:{index}", description, cupy.cuda.Device(index)))
    return found


def _run(label: str, name: str, measure: Callable[[str], float], tolerance: float) -> DeviceCheck:
    try:
        error = float(measure(label.partition(":")[0]))
    except Exception as failure:  # a broken installation can raise anything
        return DeviceCheck(
            label, name, None, tolerance, False, f"{type(failure).__name__}: {failure}"
        )
    if not np.isfinite(error):
        return DeviceCheck(label, name, None, tolerance, False, f"the error is {error}")
    return DeviceCheck(label, name, error, tolerance, error <= tolerance)


def _sample(n: int, noise: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Inputs, noisy targets, and their conditional mean."""
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (n, 2))
    mean = X[:, 0] + X[:, 1] ** 2
    return X, mean + noise * rng.standard_normal(n), mean


def _least_squares(device: str, solver: str = "auto") -> float:
    """The largest distance from NumPy's fit."""
    X, y, _ = _sample(1000, 1.0)
    A = np.column_stack([np.ones(len(X)), X])
    model = MeanRegressor(Linear(), 0.0, solver=solver, device=device).fit(X, y)
    return np.abs(model.predict(X) - A @ np.linalg.lstsq(A, y)[0]).max()


def _quantile(solver: str, device: str) -> float:
    """The pinball loss's relative distance from the optimum of its dual linear programme."""
    X, y, _ = _sample(2500, 1.0)
    A = np.column_stack([np.ones(len(X)), X])
    least = -linprog(-y, A_eq=A.T, b_eq=np.zeros(3), bounds=(_LEVEL - 1, _LEVEL)).fun
    model = QuantileRegressor(_LEVEL, Linear(), solver=solver, penalty=0.0, device=device)
    residuals = y - model.fit(X, y).predict(X)
    return abs(np.maximum(_LEVEL * residuals, (_LEVEL - 1) * residuals).sum() / least - 1)


def _mean(learner: Any, n: int, device: str) -> float:
    """The worse root mean squared error of predicting on the device and on the CPU."""
    X, y, mean = _sample(n, 0.05)
    model = MeanRegressor(learner, device=device, random_state=0).fit(X, y)
    found = np.stack([model.predict(X), model.set_params(device="cpu").predict(X)])
    return np.sqrt(np.mean((found - mean) ** 2, axis=1)).max()


def _against_numpy(n: int, device: str) -> float:
    """The largest distance of the kernels' fits from the array code's. Many rows take float32."""
    X, y, _ = _sample(n, 0.5)

    def predictions() -> np.ndarray:
        bases = ELM(40), ELM(40, "softplus"), RBF(40), Spline(20)
        models = (MeanRegressor(basis, 1e-3, device=device, random_state=0) for basis in bases)
        return np.stack([model.fit(X, y).predict(X) for model in models])

    found = predictions()
    with using(NUMPY):
        return np.abs(found - predictions()).max()


def _scenarios(device: str) -> float:
    """A call's mean discounted value at half its life, against Black and Scholes's price."""
    market = Market({"EUR": 0.05}, assets={"A": BlackScholes(100, 0.2)})
    paths = market.simulate([0.5], 4096, sampling="sobol", random_state=0, device=device)
    values = EuropeanOption("A", 100, 1).value(paths, 0.5) / paths.factor("numeraire", 0.5)
    return abs(to_host(values).mean() / 10.450583572 - 1)


CHECKS: dict[str, tuple[Callable[[str], float], float]] = {
    "least squares": (_least_squares, 1e-8),
    "Newton quantile": (partial(_quantile, "newton"), 1e-5),
    "IRLS quantile": (partial(_quantile, "irls"), 1e-3),
    "ELM mean": (partial(_mean, ELM(40), 5000), 0.02),
    "RBF mean": (partial(_mean, RBF(20), 1000), 0.04),
    "default mean": (partial(_mean, "auto", 500), 0.03),
    "MLP mean": (partial(_mean, MLP(16, epochs=60, patience=None, learning_rate=0.05), 1000), 0.1),
    "scenarios": (_scenarios, 2e-3),
}
