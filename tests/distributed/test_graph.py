"""The caller's work on Dask's graph grows no faster than the partitions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from condrisk import Linear, MeanRegressor, RiskRegressor
from tests.distributed.paths import X, da, dask, here, split, y

dd = pytest.importorskip("dask.dataframe")

from condrisk.learners.data._dask import OnDask  # noqa: E402

ROWS = 4


def table(parts):
    return np.column_stack([X, y])[: ROWS * parts]


def one_array(parts):
    whole = split(table(parts), ROWS)
    return whole[:, :3], whole[:, 3]


def a_layer_to_each_block(parts):
    blocks = (dask.delayed(np.copy)(block) for block in np.split(table(parts), parts))
    whole = da.concatenate([da.from_delayed(block, (ROWS, 4), float) for block in blocks])
    return whole[:, :3], whole[:, 3]


def frame(parts):
    whole = dd.from_pandas(pd.DataFrame(table(parts)), parts)
    return whole[[0, 1, 2]], whole[3]


@pytest.fixture
def graph_work(monkeypatch):
    """Counts the layers that a call lists in new graphs, and the keys in those that it culls."""
    from dask.highlevelgraph import HighLevelGraph

    build, cull, steps = HighLevelGraph.__init__, HighLevelGraph.cull, []

    def built(graph, layers, *args, **kwargs):
        steps.append(len(layers))
        build(graph, layers, *args, **kwargs)

    def culled(graph, keys):
        steps.append(sum(map(len, graph.layers.values())))
        return cull(graph, keys)

    def count(work, *args):
        steps.clear()
        with here():
            work(*args)
        return sum(steps)

    monkeypatch.setattr(HighLevelGraph, "__init__", built)
    monkeypatch.setattr(HighLevelGraph, "cull", culled)
    return count


@pytest.mark.parametrize("source", [one_array, a_layer_to_each_block, frame])
def test_graph_work_is_linear_in_the_partitions(source, graph_work):
    model = RiskRegressor(0.9, learner=Linear()).fit(X[:2000], y[:2000])
    mean = MeanRegressor(Linear()).fit(X[:99], y[:99])

    def passes(inputs, losses):
        data = OnDask.of(inputs, losses, losses**2, "cpu")
        assert data.total(lambda rows: rows.n) == data.take(np.arange(data.n)).n == data.n

    def predictions(inputs, _):
        for lazy in (model.predict(inputs), model.risk_frame(inputs), mean.gradient(inputs)):
            lazy.compute()

    for work in (passes, predictions):
        few, many = (graph_work(work, *source(parts)) for parts in (8, 32))
        assert 0 < many < 4.5 * few


@pytest.mark.parametrize("seed", range(5))
def test_rows_meet_however_each_argument_is_cut(seed):
    rng, n = np.random.default_rng(seed), 12

    def cut(array):
        return split(array[:n], tuple(np.diff(np.sort([0, *rng.integers(n + 1, size=8), n]))))

    with here():
        rows = OnDask.of(cut(X), cut(y), cut(y**2), "cpu").take(np.arange(n))
    assert_array_equal(np.c_[rows.X, rows.Y, rows.weights], np.c_[X, y, y**2][:n])


def test_persisted_and_annotated_blocks_on_a_cluster(cluster):
    inputs, losses = cluster.persist(list(a_layer_to_each_block(60)))
    local = MeanRegressor(Linear()).fit(X[:240], y[:240])
    model = MeanRegressor(Linear()).fit(inputs, losses)
    assert_allclose(model.predict(inputs).compute(), local.predict(X[:240]))
    chosen = min(cluster.nthreads())

    def only_there(block):
        from distributed import get_worker

        assert get_worker().address == chosen
        return block

    inputs, losses = a_layer_to_each_block(60)
    with dask.annotate(workers=[chosen]):
        pinned = inputs.map_blocks(only_there, meta=X[:0])
    assert_allclose(model.fit(pinned, losses).predict(X[:9]), local.predict(X[:9]))
