"""Tables of any library go by name, and their categories are learned as categories."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import condrisk as cr

pytestmark = pytest.mark.filterwarnings("error::condrisk.DataWarning")

N = 600
RNG = np.random.default_rng(0)
NUMBERS = pd.DataFrame({"a": RNG.normal(size=N), "b": RNG.normal(5, 1, N)})
CODES = RNG.integers(0, 3, N)
MIXED = NUMBERS.assign(desk=np.array(["rates", "fx", "credit"])[CODES], csa=RNG.random(N) < 0.5)
TRUTH = (3 * MIXED.a + np.array([0, 4, -2])[CODES] + MIXED.csa).to_numpy()
y = TRUTH + 0.1 * RNG.normal(size=N)

NAMED = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "batch": pa.RecordBatch.from_pandas,
    "integers": lambda frame: frame.rename(columns={"a": 10, "b": 2}),
    "numbered": lambda frame: frame.rename(columns={"a": 0, "b": 1}),
    "dates": lambda frame: frame.rename(columns=lambda name: pd.Timestamp(2000 + ord(name), 1, 1)),
    "levels": lambda frame: pd.concat({"Close": frame}, axis=1),
}
CATEGORICAL = MIXED.astype({"desk": "category"})
TYPED = {
    "text": MIXED,
    "objects": MIXED.astype(object),
    "nullable": MIXED.convert_dtypes(),
    "categorical": CATEGORICAL,
    "polars text": pl.from_pandas(MIXED),
    "polars categorical": pl.from_pandas(MIXED).cast({"desk": pl.Categorical}),
    "polars enum": pl.from_pandas(MIXED).cast({"desk": pl.Enum(["fx", "rates", "x", "credit"])}),
    "arrow text": pa.Table.from_pandas(MIXED),
    "arrow dictionary": pa.Table.from_pandas(CATEGORICAL),
    "arrow in pandas": pa.Table.from_pandas(CATEGORICAL).to_pandas(types_mapper=pd.ArrowDtype),
}


def linear():
    return cr.MeanRegressor(cr.Linear(), random_state=0)


@pytest.mark.parametrize("library", NAMED)
def test_columns_go_by_name(library, tmp_path):
    X, swapped = NAMED[library](NUMBERS), NAMED[library](NUMBERS[["b", "a"]])
    expected = linear().fit(NUMBERS.to_numpy(), y).predict(NUMBERS.to_numpy())
    cr.save(model := linear().fit(X, y), tmp_path / "model")
    streamed = linear().partial_fit(X[:300], y[:300]).partial_fit(swapped[300:], y[300:])
    refitted = cr.Revaluation(linear()).fit(X, -y).refit(swapped, y)
    for each in (model, cr.load(tmp_path / "model"), streamed, refitted):
        for rows in (swapped, NUMBERS.to_numpy(), pd.DataFrame(NUMBERS.to_numpy())):
            assert_allclose(each.predict(rows), expected, atol=1e-6)
    assert hasattr(model, "feature_names_in_") == (library in list(NAMED)[:4])


def test_columns_that_cannot_be_matched():
    tenors = NUMBERS.set_axis([2, 10], axis=1)
    model = linear().fit(tenors, y)
    with pytest.warns(cr.DataWarning, match="lacks the fitted column 10.*by position"):
        assert_array_equal(model.predict(tenors.set_axis([2, 5], axis=1)), model.predict(tenors))
    with pytest.raises(cr.InputError, match="lacks the fitted column 10"):
        model.predict(tenors[[2]])
    with pytest.raises(cr.InputError, match="lacks the fitted column 'b'"):
        linear().fit(NUMBERS, y).predict(pa.table({"a": [1], "c": [2]}))
    with pytest.raises(cr.InputError, match="more than one column"):
        linear().fit(pa.table([NUMBERS.a, NUMBERS.b], names=["a", "a"]), y)
    with pytest.raises(cr.InputError, match="collect"):
        linear().fit(pl.from_pandas(NUMBERS).lazy(), y)
    unnamed = linear().fit(pd.DataFrame(NUMBERS.to_numpy()), y)
    assert_array_equal(unnamed.predict(NUMBERS), model.predict(tenors))
    with pytest.raises(cr.InputError, match="X has 3 features"):
        unnamed.predict(pd.DataFrame(np.ones((1, 3))))


@pytest.mark.parametrize("kind", TYPED)
def test_categories_are_one_hot_in_any_library(kind):
    model = linear().fit(TYPED[kind], pl.Series(y), groups=pl.Series(np.arange(N).astype(str)))
    assert model.n_features_in_ == 4
    for rows in (*TYPED.values(), MIXED.to_numpy(), MIXED.iloc[:, ::-1]):
        assert_allclose(model.predict(rows), TRUTH, atol=0.1)
    assert_allclose(model.gradient(TYPED[kind]), np.tile([3, 0, 0, 1], (N, 1)), atol=0.05)


@pytest.mark.parametrize(
    "model",
    [
        cr.MeanRegressor(cr.Linear(), 0.0),
        cr.QuantileRegressor(0.5, cr.Linear(), penalty=0.0),
        cr.RiskRegressor(0.5, random_state=0),
    ],
    ids=repr,
)
def test_every_estimator_takes_categories(model, tmp_path):
    cr.save(model.fit(MIXED, y), tmp_path / "model")
    loaded = cr.load(tmp_path / "model")
    assert_allclose(loaded.predict(MIXED), TRUTH, atol=0.15)
    assert loaded.gradient(MIXED).shape == (N, 4)
    assert not loaded.gradient(MIXED)[:, 2].any()


def test_a_categorical_of_integers_is_not_a_number():
    rng = np.random.default_rng(0)
    desk, effect, x = rng.integers(0, 30, 4000), 2 * rng.normal(size=30), rng.normal(size=4000)
    X = pd.DataFrame({"desk": pd.Categorical(desk), "x": x})
    model = cr.RiskRegressor(0.99, random_state=0)
    model.fit(X, effect[desk] + x + 0.5 * rng.normal(size=4000))
    error = model.predict(X) - effect[desk] - x - 0.5 * stats.norm.ppf(0.99)
    assert np.sqrt(np.mean(error**2)) < 0.25
    assert_array_equal(model.predict(np.c_[desk, x]), model.predict(X))


def test_bad_categories_are_named():
    def with_cell(frame, name, value):
        return frame.assign(**{name: frame[name].astype(object).mask(frame.index == 7, value)})

    model, spelled = linear().fit(MIXED, y), NUMBERS.astype(str)
    assert_allclose(
        linear().fit(spelled, y).gradient(NUMBERS), linear().fit(NUMBERS, y).gradient(NUMBERS)
    )
    with pytest.raises(cr.InputError, match="'desk' of X has the category 'equity' at row 7"):
        model.predict(with_cell(MIXED, "desk", "equity"))
    for X, message in [
        (with_cell(MIXED, "desk", None), "'desk' of X has no value at row 7"),
        (with_cell(MIXED, "b", np.nan), "NaN at row 7, column 1"),
        (with_cell(spelled, "b", "1.2x"), "'b' of X is mostly numbers, but has '1.2x' at row 7"),
        (MIXED.assign(id=[f"T{k}" for k in range(N)]), "'id' of X has 600 distinct.*identifier"),
        (pa.table({"day": pa.array(range(N), pa.int32()).cast(pa.date32())}), "dates"),
    ]:
        with pytest.raises(cr.InputError, match=message):
            linear().fit(X, y)


def test_a_stream_awaits_declared_categories():
    first = (MIXED.desk != "fx").to_numpy()
    model = linear().partial_fit(CATEGORICAL[first], y[first])
    with pytest.raises(cr.InputError, match="'fx'"):
        model.predict(MIXED)
    assert_allclose(model.partial_fit(MIXED[~first], y[~first]).predict(MIXED), TRUTH, atol=0.1)
    with pytest.raises(cr.InputError, match=r"'fx'.*partial_fit"):
        linear().partial_fit(MIXED[first], y[first]).partial_fit(MIXED, y)


@pytest.mark.parametrize("learner", [cr.Linear(), "auto"], ids=str)
def test_refits_and_warm_starts_follow_categories(learner):
    model = cr.MeanRegressor(learner, random_state=0, warm_start=True)
    revaluation = cr.Revaluation(model, freeze=True).fit(MIXED, y)
    for X in (TYPED["polars enum"][:, ::-1], MIXED.to_numpy()):
        assert_allclose(revaluation.refit(X, 2 * y).predict(X), 2 * TRUTH, atol=0.3)
        assert revaluation.route_ != "full fit"
    renamed = MIXED.replace({"desk": {"credit": "xva"}})
    with warnings.catch_warnings(action="ignore"):
        assert_allclose(revaluation.refit(renamed, y).predict(renamed), TRUTH, atol=0.15)
    assert revaluation.route_ == "full fit"
    assert_allclose(model.fit(MIXED, y).fit(renamed, y).predict(renamed), TRUTH, atol=0.15)


@pytest.mark.parametrize("kind", ["text", "categorical"])
def test_dask_tables(kind):
    dask, dd = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    frame = TYPED[kind].set_axis([10, 2, 5, 7], axis=1)
    with dask.config.set(scheduler="synchronous"):
        X = dd.from_pandas(frame, npartitions=3)
        model = linear().fit(X, dd.from_pandas(pd.Series(y), npartitions=2))
        assert_allclose(model.predict(X[[7, 5, 2, 10]]).compute(), TRUTH, atol=0.1)
        assert_allclose(model.gradient(X).compute(), linear().fit(frame, y).gradient(frame))
