"""Jobs for the stand-in: what a fit asks of the device, its fused kernels, and its float32 sums."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np

import condrisk as cr
from condrisk._backend import to_host
from condrisk.learners.features._activations import ACTIVATIONS
from condrisk.learners.features._kernels import KERNELS
from condrisk.learners.forms._objectives import weighted_losses
from condrisk.learners.forms._passes import ArrayPasses, passes_of
from tests.gpu import stand_in
from tests.kernels.test_forms import OBJECTIVES, TERMS, problem_of

DTYPES = (np.float32, np.float64)
EDGES = np.r_[np.linspace(-3, 3, 61), -1e4, -41, -16, 16, 41, 1e4, 1e-30, np.nan]


def option_book(n, d=10):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d))
    value = X[:, 0] ** 2 + np.maximum(X[:, 1] + X[:, 2], 0)
    return X, value + np.exp(0.3 * X[:, 3]) * rng.standard_t(5, n)


def counted(estimator, n):
    """The calls, uploads and blocking reads of a default fit, and the bytes each way."""
    traffic, waits = stand_in.TRAFFIC.copy(), stand_in.WAITS.total()
    estimator(device="cuda", random_state=0).fit(*option_book(n))
    return {**(stand_in.TRAFFIC - traffic), "reads": stand_in.WAITS.total() - waits}


def default_fits(gpu):
    """As at 200,000 rows, the sample is most of the rows, and a fold is more than one product."""
    with patch("condrisk.learners.selection._selector._SEARCH_ROWS", 9_600):
        return {
            each.__name__: counted(each, 12_000) for each in (cr.MeanRegressor, cr.RiskRegressor)
        }


def elementwise(device):
    """Every activation, radial kernel and loss, far out and at NaN too."""
    found = {}
    for dtype in DTYPES:
        x, target, weights = (
            device.backend.put(a.astype(dtype))
            for a in (EDGES, np.linspace(0, 1, EDGES.size), np.linspace(0.5, 2, EDGES.size))
        )
        for name, function in (ACTIVATIONS | KERNELS).items():
            found[name, dtype] = to_host(function.value(x))
        for objective in OBJECTIVES:
            rows, slope = weighted_losses(objective, x, target, weights)
            found[repr(objective), dtype] = np.vstack([to_host(rows), to_host(slope)])
    return found


def form_passes(device):
    """Every form, in blocks that folds straddle. On the CPU these are the compiled kernels'."""
    found = {}
    for k, (name, term) in enumerate(TERMS.items()):
        problem = problem_of(5_000, OBJECTIVES[k % len(OBJECTIVES)], np.float32)
        arrays = {key: device.backend.put(vars(problem)[key]) for key in ("Z", "target", "weights")}
        problem = replace(problem, **arrays)
        passes = (
            passes_of(term, problem) if device.setting == "cpu" else ArrayPasses(term, problem, 1)
        )
        folds = list(problem.folds(3).values())
        thetas = 0.3 * np.random.default_rng(k).standard_normal((3, term.size))
        totals = passes.totals(thetas[0])
        results = (
            *(totals.loss, totals.dispersion, totals.gradient, passes.loss(thetas[0])),
            *passes.curvature(thetas[0]),
            *passes.gradients_by_fold(folds, thetas[0]),
            passes.values_by_fold(folds, thetas),
        )
        found[name] = [to_host(result) for result in results]
    return found


def errors_of_sequential_sums(gpu):
    """A trusted float32 ridge fit against float64: in one product to a block, and as it is made."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200_000, 8))
    y = X[:, 0] ** 2 + np.sin(X[:, 1]) + 0.3 * rng.standard_normal(len(X))

    def predictions(device):
        model = cr.MeanRegressor(cr.ELM(32), 1e-6, device=device, random_state=0)
        return model.fit(X, y).predict(X[:2000]) / y.std()

    with patch("condrisk.learners.solvers._ridge.tries_float32", lambda *_: False):
        exact = predictions("cpu")
    with patch.dict(stand_in.PRODUCTS, sequential=True):
        batched = predictions("cuda")
        with patch("condrisk.kernels._products.PRODUCT_ROWS", len(X)):
            whole = predictions("cuda")
    return [float(np.sqrt(np.mean((found - exact) ** 2))) for found in (whole, batched)]


JOBS = (default_fits, elementwise, form_passes, errors_of_sequential_sums)
