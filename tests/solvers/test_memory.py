import gc
import tracemalloc

import numpy as np
import pytest

import condrisk as cr


@pytest.mark.parametrize("solver", ["newton", "irls"])
def test_a_quantile_fit_keeps_to_its_budget_without_the_collector(solver):
    n, memory, rng = 100_000, 1 << 22, np.random.default_rng(0)
    X = rng.normal(size=(n, 3))
    y = np.abs(X).sum(axis=1) + rng.normal(size=n)
    model = cr.QuantileRegressor(0.975, cr.ELM(10), solver=solver, memory=memory, random_state=0)
    gc.disable()
    tracemalloc.start()
    try:
        model.fit(X, y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
        gc.enable()
    assert peak < memory + 128 * n
