import numpy as np
import pytest

import condrisk as cr
from condrisk.learners.data._rows import Rows
from condrisk.learners.solvers._kept import KeptRidge
from condrisk.learners.solvers._ridge import fit_ridge
from tests.solvers.problems import dataset


def problem(d, weighted):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(6_000, d))
    rows = Rows.of(X, rng.uniform(0.2, 2, len(X)) if weighted else None)
    Y = np.column_stack([np.abs(X[:, 0]), X[:, 0] * X[:, 1]]) + rng.normal(size=(len(X), 2))
    return cr.ELM(60)._layer(rows, rng), rows, (Y - Y.mean(axis=0)) / Y.std(axis=0)


@pytest.mark.parametrize("memory", [1 << 30, 1 << 20])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("d", [2, 10])
def test_new_targets_match_a_cold_fit(d, weighted, memory):
    layer, rows, Y = problem(d, weighted)
    kept, Z = KeptRidge(layer, rows, memory), rows.block()
    first = kept.solve(Y[:, :1], "auto")[0]
    for targets in (Y, Z[:, :1], Y[:, 1:]):
        cold = fit_ridge(layer, dataset(rows, targets), "auto")[0]
        assert np.std(kept.solve(targets, "auto")[0](Z) - cold(Z)) < 3e-4
    np.testing.assert_array_equal(kept.solve(Y[:, :1], "auto")[0].coef, first.coef)


def test_each_target_takes_its_own_penalty():
    layer, rows, Y = problem(10, False)
    kept, Z = KeptRidge(layer, rows), rows.block()
    found = kept.solve(Y, [1e-4, 1.0])[0](Z)
    for j, penalty in enumerate([1e-4, 1.0]):
        cold = fit_ridge(layer, dataset(rows, Y[:, j : j + 1]), penalty)[0]
        np.testing.assert_allclose(found[:, j], cold(Z)[:, 0], atol=1e-3)
    with pytest.raises(cr.InputError, match="2 numbers"):
        kept.solve(Y, [1.0])
