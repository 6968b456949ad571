"""Fits on Dask collections equal those on one machine, on a cluster of separate processes."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import condrisk
from condrisk import (
    ELM,
    MLP,
    RBF,
    EmpiricalTail,
    Linear,
    MeanRegressor,
    Polynomial,
    QuantileRegressor,
    RiskRegressor,
    Spline,
)
from condrisk.errors import DataWarning, InputError
from condrisk.learners.solvers._pinball import pinball

da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")
dask = pytest.importorskip("dask")

N = 110_000
UNEVEN = (7, 0, 60_000, N - 60_007)


def location(X):
    return X[:, 0] + np.sin(X[:, 1])


def scale(X):
    return np.exp(0.3 * X[:, 0])


rng = np.random.default_rng(0)
X = rng.normal(size=(N, 3))
y = location(X) + scale(X) * rng.normal(size=N)
POINTS = np.clip(X[:500], -2, 2)


def split(array, rows=N // 3):
    return da.from_array(array, chunks=(rows, *array.shape[1:]))


@pytest.fixture
def cluster(client):
    with dask.config.set(scheduler=client):
        yield client


def here():
    """The scheduler for checks that gain nothing from a cluster."""
    return dask.config.set(scheduler="synchronous")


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
    weights = draw.integers(0, 4, N) * (1.0 if whole else draw.random(N))
    weights[:7] = 0
    wide, Y = np.column_stack([X, X[:, 0], np.ones(N)]), np.column_stack([y, y**2])
    local = MeanRegressor(RBF(20), random_state=1).fit(wide, Y, weights)
    model = MeanRegressor(RBF(20), random_state=1)
    model.fit(split(wide, UNEVEN), split(Y), split(weights, N))
    assert_allclose(model.predict(split(wide[:99], 40)).compute(), local.predict(wide[:99]), 1e-7)
    assert_allclose(model.gradient(split(wide[:9], 4)).compute(), local.gradient(wide[:9]), 0, 1e-7)


@pytest.mark.parametrize(
    ("basis", "penalty", "level", "n"),
    [(ELM(24), 1e-5, 0.975, N), (Linear(), "auto", 0.1, N), (RBF(20), "auto", 0.99, 2000)],
)
def test_the_quantile_is_the_local_one(cluster, basis, penalty, level, n):
    settings = {"level": level, "learner": basis, "penalty": penalty, "random_state": 2}
    weights = np.random.default_rng(2).integers(1, 3, n).astype(float)
    local = QuantileRegressor(**settings).fit(X[:n], y[:n], weights)
    model = QuantileRegressor(**settings).fit(split(X[:n]), split(y[:n]), split(weights))
    losses = [weights @ pinball(y[:n] - m.predict(X[:n]), level) for m in (model, local)]
    assert model.gap_ <= 1e-6
    assert losses[0] == pytest.approx(losses[1], rel=1e-5)
    assert_allclose(model.predict(POINTS), local.predict(POINTS), atol=5e-3)


def test_two_step_is_the_local_one(cluster):
    settings = {"learner": RBF(20), "es_learner": ELM(16), "penalty": 1e-5, "random_state": 3}
    local = RiskRegressor(0.975, **settings).fit(X, y)
    model = RiskRegressor(0.975, **settings).fit(split(X, UNEVEN), split(y))
    found = model.risk_frame(split(POINTS, 200)).compute()
    pd.testing.assert_frame_equal(found, local.risk_frame(POINTS), atol=5e-3)


@pytest.mark.parametrize(("method", "basis"), [("staged", RBF(30)), ("two_step", ELM(30))])
def test_risk_is_near_the_truth_for_any_partitioning(cluster, method, basis, tmp_path):
    model = RiskRegressor(0.99, method, basis, random_state=4).fit(split(X, UNEVEN), split(y))
    with here():
        other = RiskRegressor(0.99, method, basis, random_state=4).fit(split(X, N), split(y, N))
    found = model.risk_frame(POINTS)
    assert_allclose(found, other.risk_frame(POINTS), atol=1e-6)
    z = stats.norm.ppf(0.99)
    for column, factor in (("var_0.99", z), ("es_0.99", stats.norm.pdf(z) / 0.01)):
        assert np.std(truth := location(POINTS) + factor * scale(POINTS)) > 1
        assert np.sqrt(np.mean((found[column] - truth) ** 2)) < 0.15
    condrisk.save(model, tmp_path / "model")
    assert_allclose(condrisk.load(tmp_path / "model").risk_frame(POINTS), found, rtol=1e-12)
    slopes = model.gradient(split(POINTS, 200), "es").compute()
    assert_allclose(slopes, model.gradient(POINTS, "es"), atol=1e-7)


def test_the_tail_has_the_largest_residuals_when_one_partition_holds_them(cluster):
    order = np.argsort((y - location(X)) / scale(X))
    model = RiskRegressor(learner=ELM(16), tail=EmpiricalTail(), random_state=5)
    state = model.fit(split(X[order]), split(y[order]))._fitted
    u = state.model.surface(state.scaler(X))
    residuals = np.sort(((y - state.centre) / state.unit - u[:, 0]) * np.exp(-u[:, 1]))
    law = state.model.tail.sample_
    assert law.size == N
    assert_allclose(law.values[-20_000:], residuals[-20_000:], atol=1e-10)
    assert law.quantile(np.array([0.5]))[0] == pytest.approx(np.median(residuals), abs=1e-3)


def test_parquet_with_empty_partitions_and_columns_by_name(cluster, tmp_path):
    table = pd.DataFrame(X[:4000], columns=["a", "b", "c"]).assign(
        loss=y[:4000], w=1 + X[:4000, 2] ** 2
    )
    for j, (start, stop) in enumerate([(0, 0), (0, 1500), (1500, 1500), (1500, 4000)]):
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


def test_killing_a_worker_changes_nothing(cluster, tmp_path):
    def fatal(block, folder=str(tmp_path)):
        """Ends the worker that reads this block for the fifth time, which is among the steps."""
        reads = len(os.listdir(folder))
        with open(os.path.join(folder, str(reads)), "w"):
            pass
        if reads == 4:
            os._exit(1)
        return block

    plain, before = split(X, 30_000), set(cluster.nthreads())
    last = plain.blocks[-1].map_blocks(fatal, meta=X[:0])
    doomed = da.concatenate([plain.blocks[:-1], last])
    settings = {"learner": ELM(16), "penalty": 1e-5, "random_state": 7}
    model = QuantileRegressor(**settings).fit(doomed, split(y))
    assert before - set(cluster.nthreads())
    assert len(os.listdir(tmp_path)) > 6
    with here():
        calm = QuantileRegressor(**settings).fit(plain, split(y))
    assert_allclose(model.predict(POINTS), calm.predict(POINTS), atol=1e-8)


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
        (lambda X, y: MeanRegressor().fit(X, y), "learner='auto' is not distributed"),
        (lambda X, y: RiskRegressor(learner=MLP()).fit(X, y), "is not distributed"),
        (lambda X, y: RiskRegressor(learner=ELM(), es_learner="auto").fit(X, y), "es_learner"),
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
    inputs = split(X[:6000], 2500)
    with here():
        constant = RiskRegressor(learner=ELM(8)).fit(inputs, 0 * inputs[:, 0] + 3)
        assert_allclose(constant.risk_frame(POINTS), 3)
        for method in ("staged", "two_step"):
            exact = RiskRegressor(0.9, method, Linear()).fit(inputs, 2 * inputs[:, 1])
            assert_allclose(exact.expected_shortfall(POINTS), 2 * POINTS[:, 1], atol=1e-7)
        with pytest.warns(DataWarning, match="atom"):
            RiskRegressor(learner=Linear()).fit(inputs, split(np.maximum(y[:6000], 0)))


def test_importing_and_fitting_locally_load_no_dask():
    code = (
        "import sys, condrisk; from condrisk import Linear;"
        "condrisk.MeanRegressor(Linear()).fit([[0.], [1.], [3.]], [0., 1., 2.]).predict([[1.]]);"
        "assert 'dask' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
