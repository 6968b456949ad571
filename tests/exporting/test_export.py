"""An exported model gives in onnxruntime what it gives in Python."""

import os
import shutil
import subprocess
import sys
from dataclasses import dataclass, replace
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import condrisk as cr
from condrisk._backend import interpolate, namespace
from condrisk.cli import main
from condrisk.learners.features._activations import ACTIVATIONS
from condrisk.learners.features._base import Basis, HiddenLayer
from condrisk.learners.features._kernels import KERNELS
from tests.exporting.runtime import Exported, assert_close, python
from tests.saving.models import FOLDER, NOISE, X, Y, cube, desks

pytestmark = pytest.mark.filterwarnings("ignore::condrisk.CondriskWarning")

ROOT = Path(__file__).parents[2]
SAVED = sorted(FOLDER.glob("v*/*.condrisk"))
RISK = FOLDER / "v2" / "risk-staged.condrisk"
# From the middle of the training rows to a hundred deviations out.
SPREAD = np.repeat([1.0, 3.0, 10.0, 100.0], 100)[:, None]
QUERIES = pd.DataFrame(SPREAD * np.random.default_rng(5).normal(size=(400, 3)), columns=X.columns)


def assert_matches(model, folder, table=QUERIES):
    exported = Exported(model, folder)
    assert_close(exported.on_table(table), python(model, table))
    return exported


@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_every_saved_model_is_exported_or_refused_by_name(path, tmp_path):
    model = cr.load(path)
    if path.stem.startswith(("tail", "xva")):
        with pytest.raises(cr.InputError, match=f"cannot export a {type(model).__name__}"):
            cr.export_onnx(model, tmp_path / "model.onnx")
        assert not any(tmp_path.iterdir())
    elif isinstance(model, cr.DynamicMargin):
        paths = cube(QUERIES.to_numpy().reshape(200, 6).T)
        assert_close(Exported(model, tmp_path).on_cube(paths), model.predict(paths))
    else:
        exported, table = assert_matches(model, tmp_path, desks(QUERIES)), desks(QUERIES)
        assert_close(exported.on_table(table[:1]), python(model, table[:1]))
        assert exported.on_table(table[:0]).empty


@pytest.mark.parametrize(
    "learner",
    [
        *(cr.ELM(12, activation, direct_link=False) for activation in ACTIVATIONS),
        *(cr.RBF(8, kernel) for kernel in KERNELS),
        *(cr.Polynomial(degree) for degree in (1, 5)),
    ],
    ids=repr,
)
@pytest.mark.parametrize("columns", [["a"], list(X.columns)], ids=len)
def test_every_activation_and_kernel(learner, columns, tmp_path):
    model = cr.MeanRegressor(learner, 1e-4, random_state=0).fit(X[columns], Y)
    assert_matches(model, tmp_path)


def test_mapped_inputs_with_long_tails_common_factors_and_dropped_columns(tmp_path):
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(600, 26)) + 2 * rng.normal(size=(600, 1))
    table = pd.DataFrame(factors).add_prefix("f")
    table = table.assign(f0=np.exp(table.f0), fixed=3.0, twin=table.f1)
    model = cr.MeanRegressor(random_state=0).fit(table, np.log(table.f0) + 0.1 * NOISE[:600])
    inputs = model._state.inputs
    assert min(inputs.warped.size, inputs.loadings.size, inputs.idle) > 0
    assert_matches(model, tmp_path, pd.concat([table, -30 * table]))


def test_an_atom_amid_the_losses_with_a_tail_that_has_ties(tmp_path):
    y = np.where(np.arange(900) % 3 == 0, 0.0, X.a + NOISE)
    model = cr.RiskRegressor((0.5, 0.9), learner=cr.Linear(), tail=cr.EmpiricalTail()).fit(X, y)
    assert model._state.model.below is None
    assert_matches(model, tmp_path)


def test_interpolation_holds_the_end_values_beyond_ties(device):
    grid, x = np.array([0.0, 0.0, 1.0, 2.0, 2.0]), np.array([-1.0, 0.0, 0.5, 2.0, 3.0])
    found = interpolate(device.put(x), grid, np.arange(5.0))
    assert [float(found[k]) for k in range(5)] == [0.0, 1.0, 1.5, 4.0, 4.0]


def test_an_infinite_es_warns_at_the_export_and_stays_infinite(tmp_path):
    y = X.a + np.random.default_rng(0).pareto(0.6, 900)
    model = cr.RiskRegressor(0.99, learner=cr.Linear(), tail=cr.HillTail()).fit(X, y)
    with pytest.warns(cr.TailWarning, match="infinite"):
        found = Exported(model, tmp_path)(X)
    assert np.isposinf(found["es_0.99"]).all()
    assert_close(found, python(model, X))


def test_a_refitted_model(tmp_path):
    base = cr.Revaluation(cr.RiskRegressor(0.9, learner=cr.Linear())).fit(X, Y)
    assert_matches(base.refit(X, 1.1 * Y + X.b), tmp_path)


def test_names_and_metadata(tmp_path):
    old = Exported(cr.load(FOLDER / "v1" / "risk-staged.condrisk"), tmp_path)
    assert old.metadata["training_ranges"] == dict.fromkeys(X)
    exported = Exported(
        model := cr.RiskRegressor((0.95, 0.9), learner=cr.Linear()).fit(X, Y), tmp_path
    )
    (given,) = exported.session.get_inputs()
    assert (given.name, given.type, given.shape) == ("X", "tensor(double)", ["rows", 3])
    assert list(exported(X)) == list(model.risk_frame(X))
    assert exported.metadata == {
        "model": "RiskRegressor",
        "features": ["a", "b", "=c"],
        "levels": [0.95, 0.9],
        "categories": {},
        "training_ranges": {name: [X[name].min(), X[name].max()] for name in X},
    }
    quantile = Exported(cr.QuantileRegressor(np.float64(0.9), cr.Linear()).fit(X, Y), tmp_path)
    assert (list(quantile(X)), quantile.metadata["levels"]) == (["var_0.9"], [0.9])
    means = Exported(cr.MeanRegressor(cr.Linear()).fit(X.to_numpy(), X[["a", "b"]]), tmp_path)
    assert (list(means(X)), means.metadata["features"]) == (
        ["mean_1", "mean_2"],
        ["x0", "x1", "x2"],
    )


@pytest.mark.parametrize("name", ["risk-atom", "risk-discrete", "risk-today"])
def test_a_row_that_is_not_finite_gives_nan_and_spoils_no_other(name, tmp_path):
    model, rows = cr.load(FOLDER / "v2" / f"{name}.condrisk"), X[:4].to_numpy(copy=True)
    rows[[0, 1, 2], [0, 1, 2]] = np.nan, np.inf, -np.inf
    found = Exported(model, tmp_path)(rows).to_numpy()
    assert np.isnan(found[:3]).all()
    assert_close(found[3:], python(model, rows[3:]))


def test_numbered_categories_stand_for_themselves_and_unseen_ones_give_nan(tmp_path):
    table = pd.DataFrame(
        {
            "rating": pd.Categorical(np.resize([1, 2, 10], 900), [1, 2, 7, 10]),
            "a": X.a,
            "desk": np.where(X.b > 0, "rates", "fx"),
        }
    )
    model = cr.MeanRegressor(cr.Linear()).partial_fit(table, X.b + table.rating.astype(float))
    exported = assert_matches(model, tmp_path, table)
    assert exported.metadata["categories"] == {
        "rating": {"1": 1, "2": 2, "10": 10},
        "desk": {"fx": 0, "rates": 1},
    }
    assert exported.metadata["training_ranges"] == {"a": [X.a.min(), X.a.max()]}
    found = exported([[0, 0, 0], [7, 0, 0], [1, 0, 2], [1, 0, 0.5], [10, 0, 1]])
    assert found["mean"].isna().tolist() == [True, True, True, True, False]


def book(seed, spread=1.0, close_out=True):
    """Options on two factors that end on some paths, and on all of them before the last date."""
    noise = spread * np.random.default_rng(seed).normal(size=(3, 4, 300))
    spot, rate = np.cumsum(noise[:2], axis=1)
    alive = (np.arange(4) < 3)[:, None] & (np.minimum.accumulate(spot) > -1.5)
    values, later = (alive * (np.abs(s) + np.sin(rate)) for s in (spot, spot + 0.2 * noise[2]))
    marks = {"close_out": later, "margin_period": 0.04} if close_out else {}
    return cr.Cube([0.5, 1, 2, 2.5], values, {"spot": spot, "rate": rate}, **marks)


@pytest.mark.parametrize("close_out", [True, False])
@pytest.mark.parametrize(
    ("settings", "features"),
    [
        ({"side": "posted", "measure": "es", "horizon": 0.1}, ["rate", "spot", "value", "time"]),
        ({"regressors": ["spot"]}, ["spot", "value", "time"]),
        ({"method": "polynomial", "order": 3, "horizon": 0.1}, ["rate", "spot", "time"]),
        ({"method": "polynomial", "order": 0}, ["rate", "spot", "time"]),
    ],
)
def test_margin_with_ended_trades(settings, features, close_out, tmp_path):
    fitted = book(0, close_out=close_out)
    model = cr.DynamicMargin(0.95, estimator=cr.RiskRegressor(learner=cr.Spline()), **settings)
    exported, fresh = Exported(model.fit(fitted), tmp_path), book(1, 5.0, close_out)
    assert_close(exported.on_cube(fresh), model.predict(fresh))
    times = fitted.times[: 3 + close_out]
    assert (exported.metadata["features"], exported.metadata["times"]) == (features, list(times))
    spot = fitted.factors["spot"][: times.size]
    assert_close(exported.metadata["training_ranges"]["spot"], np.c_[spot.min(1), spot.max(1)])
    rows = np.ones((5, len(features)))
    rows[:, -1] = 1, 1 + 0.4 / 365, 1 + 0.6 / 365, 0, 3
    margin = exported(rows)["margin"]
    assert margin[0] == margin[1] > 0
    assert margin[2:].isna().all()


def test_margin_of_a_book_with_no_risk(tmp_path):
    values = np.ones((2, 30))
    paths = cr.Cube([1, 2], values, close_out=values + np.array([[0.5], [-0.5]]))
    margin = Exported(cr.DynamicMargin().fit(paths), tmp_path).on_cube(paths)
    assert_close(margin, values * [[0.5], [0.0]])


def test_margin_by_another_librarys_estimator_is_refused_by_name(tmp_path):
    class Flat:
        def fit(self, X, y):
            return self

        def value_at_risk(self, X, level):
            return np.full(len(X), 2.0)

    with pytest.raises(cr.InputError, match="whose estimator is a Flat"):
        cr.export_onnx(cr.DynamicMargin(estimator=Flat()).fit(book(0)), tmp_path / "m.onnx")


@dataclass(frozen=True)
class OwnLayer(HiddenLayer):
    function: object
    units = 3

    def bind(self, reference):
        def fill(inputs, out, scratch):
            out[...] = self.function(namespace(out), inputs[1:, :])

        return fill


class Own(Basis):
    def _layer(self, rows, rng):
        return OwnLayer(0, lambda xp, z: z)


def with_units(function):
    """A model whose three outputs are `function` of the three inputs."""
    model = cr.MeanRegressor(Own()).fit(X, X)
    state = model._state
    readout = replace(
        state.model, layer=OwnLayer(0, function), coef=np.eye(3), intercept=np.zeros(3)
    )
    units = {"scaler": state.scaler.identity(3), "centre": np.zeros(3), "unit": np.ones(3)}
    model._fitted = replace(state, model=readout, **units)
    return model


@pytest.mark.parametrize(("name", "most"), [("log1p", 300), ("expm1", 2.8), ("asinh", 300)])
def test_functions_that_onnxruntime_lacks_keep_their_digits(name, most, tmp_path):
    sizes = np.r_[0, np.logspace(-300, most, 500), np.logspace(-17, 2, 500)]
    x = np.r_[sizes, -sizes[(sizes < 1) | (name != "log1p")]]
    model = with_units(lambda xp, z: getattr(xp, name)(xp.abs(z) if name == "log1p" else z))
    found = Exported(model, tmp_path)(np.c_[x, 0 * x, 0 * x])["mean_1"]
    np.testing.assert_allclose(found, getattr(np, name)(abs(x) if name == "log1p" else x), 2e-15)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda xp, z: xp.atan(z), "its OwnLayer calls atan"),
        (lambda xp, z: z * float(z[0, :] @ z[0, :]), "its OwnLayer combines or picks rows"),
        (lambda xp, z: z / z.shape[1], "its OwnLayer computes with the number of rows"),
        (lambda xp, z: np.asarray(z), "its OwnLayer reads the data's values"),
        (lambda xp, z: z + 1e-5 * (xp is np), "its 'mean_1' is .* in Python and .* in onnxruntime"),
    ],
)
def test_what_has_no_faithful_graph_is_refused_and_spares_the_old_file(function, message, tmp_path):
    (path := tmp_path / "model.onnx").write_text("old")
    with pytest.raises(cr.InputError, match=f"cannot export this MeanRegressor: .*{message}"):
        cr.export_onnx(with_units(function), path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_a_full_disk_spares_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    (path := tmp_path / "model.onnx").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        cr.export_onnx(cr.load(RISK), path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_an_unfitted_model_and_a_bad_path(tmp_path):
    for model in cr.RiskRegressor(), cr.DynamicMargin():
        with pytest.raises(cr.InputError, match="must be fitted"):
            cr.export_onnx(model, tmp_path / "model.onnx")
    for path, cause in (tmp_path, "is a folder"), (tmp_path / "a" / "b", "not exist"), (3, "name"):
        with pytest.raises(cr.InputError, match=cause):
            cr.export_onnx(cr.load(RISK), path)


def test_onnx_is_loaded_only_to_export_and_its_lack_names_the_extra(tmp_path):
    program = (
        "import sys, condrisk.cli; condrisk.export_onnx\n"
        "assert not {'onnx', 'onnxruntime'} & set(sys.modules)\n"
        "sys.modules['onnx'] = None; condrisk.cli.main()"
    )
    command = [sys.executable, "-c", program, "export", RISK, tmp_path / "model.onnx"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "pip install '.[onnx]'" in done.stderr


def test_the_command_writes_the_same_file_and_never_over_its_model(tmp_path, capsys):
    saved, out = shutil.copy(RISK, tmp_path), tmp_path / "out.onnx"
    for target, status in (out, 0), (saved, 1):
        with pytest.raises(SystemExit, match=str(status)):
            main(["export", str(saved), str(target)])
    assert "it is an input" in capsys.readouterr().err
    assert out.read_bytes() == Exported(cr.load(saved), tmp_path).path.read_bytes()


def test_the_cpp_example(tmp_path):
    root, compiler = Path(os.environ.get("ONNXRUNTIME_ROOT", "")), shutil.which("c++")
    if not (compiler and (root / "include" / "onnxruntime_c_api.h").exists()):
        pytest.skip("needs c++, and ONNXRUNTIME_ROOT set to onnxruntime's include/ and lib/")
    program, lib = tmp_path / "run_onnx", root.absolute() / "lib"
    flags = [
        "-std=c++17",
        f"-I{root / 'include'}",
        f"-L{lib}",
        f"-Wl,-rpath,{lib}",
        "-lonnxruntime",
    ]
    subprocess.run(
        [compiler, ROOT / "examples" / "run_onnx.cpp", "-o", program, *flags], check=True
    )
    exported = Exported(model := cr.load(RISK), tmp_path)

    def run(rows):
        return subprocess.run([program, exported.path], input=rows, capture_output=True, text=True)

    found = pd.read_csv(StringIO(run(QUERIES.to_csv(sep=" ", header=False, index=False)).stdout))
    assert list(found) == list(model.risk_frame(QUERIES))
    assert_close(found, python(model, QUERIES))
    assert "line 2 is not a row of X" in run("1 2 3\n1 2\n").stderr
    assert run("1 2\n").returncode == 1
