"""Fits on Dask collections equal those on one machine, on a cluster of separate processes."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from condrisk import (
    ELM,
    MLP,
    RBF,
    Linear,
    MeanRegressor,
    Polynomial,
    QuantileRegressor,
    RiskRegressor,
    Spline,
)
from condrisk.errors import DataWarning, InputError
from tests.distributed.paths import POINTS, UNEVEN, N, X, here, split, true_var, y

da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")


@pytest.mark.parametrize("basis", [Linear(), Polynomial(), Spline(), ELM(24), RBF(24)], ids=repr)
@pytest.mark.parametrize("order", ["drawn", "sorted", "few"])
def test_the_mean_is_the_local_one(basis, order):
    index = {"drawn": np.arange(N), "sorted": np.argsort(X[:, 0]), "few": np.arange(900)}[order]
    local = MeanRegressor(basis, random_state=1).fit(X[index], y[index])
    with here():
        model = MeanRegressor(basis, random_state=1)
        model.fit(da.from_array(X[index], (index.size // 3, 2)), split(y[index], index.size // 2))
    assert_allclose(model.predict(POINTS), local.predict(POINTS), atol=1e-7)


@pytest.mark.parametrize("whole", [True, False])
def test_weights_copies_and_many_targets(cluster, whole):
    draw = np.random.default_rng(1)
    weights = draw.integers(0, 40, N) * (1.0 if whole else draw.random(N))
    weights[:7] = 0
    wide, Y = np.column_stack([X, X[:, 0], np.ones(N)]), np.column_stack([y, y**2])
    local = MeanRegressor(RBF(20), random_state=1).fit(wide, Y, weights)
    model = MeanRegressor(RBF(20), random_state=1)
    model.fit(split(wide, UNEVEN), split(Y), split(weights, N))
    assert_allclose(model.predict(split(wide[:99], 40)).compute(), local.predict(wide[:99]), 1e-7)
    assert_allclose(model.gradient(split(wide[:9], 4)).compute(), local.gradient(wide[:9]), 0, 1e-7)


@pytest.mark.parametrize(
    ("basis", "penalty", "level", "n", "rounding"),
    [
        (ELM(24), 1e-5, 0.975, N, 1e-5),
        (Linear(), "auto", 0.1, N, 1e-5),
        (RBF(20), "auto", 0.99, N, 1e-5),
        (ELM(48), "auto", 0.975, N, 5e-4),  # float32 on one machine
        (RBF(20), "auto", 0.99, 2000, 0),
    ],
)
def test_the_quantile_is_the_local_one(cluster, basis, penalty, level, n, rounding):
    settings = {"level": level, "learner": basis, "penalty": penalty, "random_state": 2}
    weights = np.random.default_rng(2).integers(1, 3, n).astype(float)
    local = QuantileRegressor(**settings).fit(X[:n], y[:n], weights)
    model = QuantileRegressor(**settings).fit(split(X[:n]), split(y[:n]), split(weights))
    assert model.gap_ <= 1e-6
    assert model.solves_.penalty[0] == pytest.approx(local.solves_.penalty[0], rel=1e-9)
    assert_allclose(model.predict(POINTS), local.predict(POINTS), rtol=0, atol=rounding)


@pytest.mark.parametrize("losses", [np.maximum(y - 1, 0), np.round(y)], ids=["atom", "ties"])
def test_a_quantile_that_many_rows_tie_on_is_solved(losses):
    model = QuantileRegressor(0.5, Polynomial(), penalty=0.0)
    with here():
        found = clone(model).fit(split(X, UNEVEN), split(losses))
    assert found.gap_ <= 1e-6
    assert found.score(X, losses) == pytest.approx(model.fit(X, losses).score(X, losses), abs=2e-6)


def test_a_sample_is_read_from_the_partitions_only_once():
    reads = []

    def counted(block):
        reads.append(len(block))
        return block

    with here():
        inputs = split(X, N // 2).map_blocks(counted, meta=X[:0])
        MeanRegressor(ELM(8), random_state=0).fit(inputs, split(y))
    assert sum(reads) == 3 * N  # the units, the leading rows and the Gram matrix


def test_a_tolerance_met_early_still_ends_on_the_optimum():
    """As the default one is on tens of millions of rows."""
    settings = {"level": 0.9, "learner": ELM(8), "penalty": 1e-6, "random_state": 2}
    with here():
        model = QuantileRegressor(tol=3e-3, **settings).fit(split(X), split(y))
    exact = QuantileRegressor(**settings).fit(X, y)
    assert_allclose(model.predict(POINTS), exact.predict(POINTS), rtol=0, atol=5e-4)


def test_two_step_is_the_local_one_for_any_partitioning(cluster):
    settings = {"learner": RBF(20), "es_learner": ELM(16), "random_state": 3}
    model = RiskRegressor(0.975, **settings).fit(split(X, UNEVEN), split(y))
    found = model.risk_frame(split(POINTS, 200)).compute()
    local = RiskRegressor(0.975, **settings).fit(X, y)
    assert_allclose(found, local.risk_frame(POINTS), rtol=0, atol=1e-5)
    with here():
        other = RiskRegressor(0.975, **settings).fit(split(X, N), split(y, N))
    assert_allclose(found, other.risk_frame(POINTS), rtol=0, atol=1e-6)
    assert np.sqrt(np.mean((found["var_0.975"] - true_var(POINTS, 0.975)) ** 2)) < 0.15


def test_parquet_with_empty_partitions_and_columns_by_name(cluster, tmp_path):
    table = pd.DataFrame(X, columns=["a", "b", "c"]).assign(loss=y, w=1 + X[:, 2] ** 2)
    for j, (start, stop) in enumerate([(0, 0), (0, 1500), (1500, 1500), (1500, N)]):
        table[start:stop].to_parquet(tmp_path / f"part.{j}.parquet", index=True)
    paths, names = dd.read_parquet(tmp_path), ["a", "b", "c"]
    local = MeanRegressor(ELM(16), random_state=6).fit(table[names], table.loss, table.w)
    model = MeanRegressor(ELM(16), random_state=6).fit(paths[names], paths.loss, paths.w)
    lazy, slopes = model.predict(paths[["loss", "c", "b", "a"]]), model.gradient(paths)
    model.fit(X[:50], y[:50])  # a lazy result keeps the fit that made it
    assert_allclose(lazy.compute(), local.predict(table), atol=1e-8)
    assert_allclose(slopes.compute(), local.gradient(table), atol=1e-8)
    risk = RiskRegressor(learner=Linear()).fit(paths[names].values, paths.loss)
    found = risk.risk_frame(paths[names]).compute()
    pd.testing.assert_frame_equal(found, risk.risk_frame(table[names]), check_index_type=False)
    with pytest.raises(InputError, match="lacks the fitted column 'b'"):
        local.predict(paths[["a", "c"]])


@pytest.mark.parametrize(
    ("model", "read"),
    [(QuantileRegressor(learner=ELM(16), penalty=1e-5), 3), (RiskRegressor(learner=ELM(16)), 8)],
    ids=["quantile", "staged"],
)
def test_killing_a_worker_changes_nothing(cluster, tmp_path, model, read):
    def fatal(block, folder=str(tmp_path)):
        """Ends the worker on one reading of this block, which is among the solver's steps."""
        reads = len(os.listdir(folder))
        with open(os.path.join(folder, str(reads)), "w"):
            pass
        if reads == read:
            os._exit(1)
        return block

    cluster.wait_for_workers(2, timeout=60)
    plain, before = split(X, 30_000), set(cluster.nthreads())
    last = plain.blocks[-1].map_blocks(fatal, meta=X[:0])
    doomed = da.concatenate([plain.blocks[:-1], last])
    shaken = clone(model).set_params(random_state=7).fit(doomed, split(y))
    assert before - set(cluster.nthreads())
    assert len(os.listdir(tmp_path)) > read + 2
    with here():
        calm = clone(shaken).fit(plain, split(y))
    assert_allclose(shaken.predict(POINTS), calm.predict(POINTS), atol=1e-8)


def test_a_nan_is_refused_by_its_row_and_column(cluster):
    bad = X[:300].copy()
    bad[257, 2] = np.nan
    with pytest.raises(InputError, match="X contains NaN at row 257, column 2"):
        MeanRegressor(Linear()).fit(split(bad, 100), split(y[:300], 70))
    with pytest.raises(InputError, match="y contains NaN at row 257"):
        MeanRegressor(Linear()).fit(split(X[:300], 100), split(bad[:, 2], 70))
    with pytest.raises(InputError, match="NaN at row 257, column 2"):
        MeanRegressor(Linear()).fit(X, y).predict(split(bad, 100)).compute()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X, y: RiskRegressor(method="joint").fit(X, y), "is not distributed"),
        (lambda X, y: RiskRegressor(learner=MLP()).fit(X, y), "is not distributed"),
        (lambda X, y: RiskRegressor(learner=ELM(), es_learner=MLP()).fit(X, y), "es_learner"),
        (lambda X, y: QuantileRegressor(0.9, ELM(), "irls").fit(X, y), "solver='irls'"),
        (lambda X, y: MeanRegressor(ELM()).fit(X, y, groups=y), "groups"),
        (lambda X, y: MeanRegressor(ELM()).fit(X, y.compute()), "must all be Dask"),
        (lambda X, y: MeanRegressor(ELM()).fit(X, y[1:]), "99 rows but y has 98"),
        (lambda X, y: MeanRegressor(ELM()).fit(X, y, 0 * y), "zero everywhere"),
        (lambda X, y: MeanRegressor(ELM()).fit(X, y, y), "must not be negative"),
        (lambda X, y: MeanRegressor(ELM()).partial_fit(X, y), "one machine"),
        (lambda X, y: MeanRegressor(Linear()).fit(X, y).score(X, y), "one machine"),
        (lambda X, y: RiskRegressor(learner=ELM()).fit(X, X), "one column"),
    ],
)
def test_refusals(call, message):
    with here(), pytest.raises(InputError, match=message):
        call(split(X[:99], 40), split(y[:99], 40))


def test_constant_exact_and_floored_losses():
    inputs = split(X)
    with here():
        constant = RiskRegressor(learner=ELM(8)).fit(inputs, 0 * inputs[:, 0] + 0.1)
        assert (constant.risk_frame(POINTS) == 0.1).all(axis=None)
        for method in ("staged", "two_step"):
            exact = RiskRegressor(0.9, method, Linear()).fit(inputs, 2 * inputs[:, 1])
            assert_allclose(exact.expected_shortfall(POINTS), 2 * POINTS[:, 1], atol=1e-7)
        with pytest.warns(DataWarning, match=f"the same value in {np.mean(y <= 0):.0%} of rows"):
            RiskRegressor(0.9, "two_step", Linear()).fit(inputs, split(np.maximum(y, 0)))


@pytest.mark.parametrize(
    ("losses", "inputs", "message"), [(X, X, "one column"), (y, 0 * X, "no column of X varies")]
)
def test_many_rows_that_give_no_quantile_are_refused(losses, inputs, message):
    with here(), pytest.raises(InputError, match=message):
        RiskRegressor(learner=ELM()).fit(split(inputs), split(losses))


def test_few_rows_are_fitted_by_the_caller_and_leave_its_settings_alone():
    with here():
        model = RiskRegressor(learner=ELM(8), device="cuda", random_state=0)
        model.fit(split(X[:3000], 700), split(y[:3000], 1100))
    local = RiskRegressor(learner=ELM(8), random_state=0).fit(X[:3000], y[:3000])
    assert model.device == "cuda"
    assert model.risk_frame(POINTS).equals(local.risk_frame(POINTS))


def test_importing_and_fitting_locally_load_no_dask():
    code = (
        "import sys, condrisk; from condrisk import Linear;"
        "condrisk.MeanRegressor(Linear()).fit([[0.], [1.], [3.]], [0., 1., 2.]).predict([[1.]]);"
        "assert 'dask' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
