"""The schema stands between files and classes, and holds both to it."""

import io
import json
import zipfile
from dataclasses import dataclass

import numpy as np
import pytest

import condrisk as cr
from condrisk import _schema
from condrisk._schema import FLOAT, IGNORED, floats, saved_as
from condrisk.engine.saving._archive import FORMAT_VERSION
from condrisk.engine.saving._migrations import MIGRATIONS, _objects
from condrisk.engine.saving._tree import decode, encode
from tests.saving.models import FOLDER, LOSSES, X, Y, answers


@pytest.fixture
def own_kinds(monkeypatch):
    """Kinds that a test declares are forgotten after it."""
    before = dict(_schema.KINDS)
    monkeypatch.setattr(_schema, "_BY_CLASS", dict(_schema._BY_CLASS))
    yield
    _schema.KINDS.clear()
    _schema.KINDS.update(before)


def edited(specimen, kind, change, folder):
    """A copy of a specimen, with `change(fields, arrays)` made to each object of a kind."""
    with zipfile.ZipFile(FOLDER / f"{specimen}.condrisk") as archive:
        index = json.loads(archive.read("model.json"))
        arrays = [np.load(io.BytesIO(archive.read(f"{i}.npy"))) for i in range(index["arrays"])]
    nodes = [node for node in _objects(index["model"]) if node.get("kind") == kind]
    assert nodes
    for node in nodes:
        change(node.get("state") or node["settings"], arrays)
    with zipfile.ZipFile(folder / "model", "w") as archive:
        archive.writestr("model.json", json.dumps(index))
        for i, array in enumerate(arrays):
            with archive.open(f"{i}.npy", "w") as entry:
                np.save(entry, array)
    return folder / "model"


def drop(*names):
    return lambda fields, _: [fields.pop(name) for name in names]


def put(**values):
    return lambda fields, _: fields.update(values)


def alter(name, function):
    def change(fields, arrays):
        arrays[fields[name]["index"]] = function(arrays[fields[name]["index"]])

    return change


UNFITTED = {"kind": "EmpiricalTail", "settings": {}, "state": {}}


@pytest.mark.parametrize("version", ["v1", "v2"])
@pytest.mark.parametrize(
    ("specimen", "kind", "change", "message"),
    [
        ("tail-gpd", "GPDTail", drop("scale_"), "GPDTail lacks the field 'scale_'"),
        ("tail-gpd", "GPDTail", put(_sigma=1.0), "'_sigma' is no fitted attribute of its GPDTail"),
        ("tail-gpd", "GPDTail", put(scale_="1"), "a number in the field 'scale_'; got '1'"),
        ("tail-gpd", "GPDTail", put(n_samples_=True), "an integer in the field 'n_samples_'"),
        ("tail-gpd", "GPDTail", put(body_=None), "tail.sample in the field 'body_'"),
        ("tail-auto", "AutoTail", drop("curve_"), "curve_"),
        ("mean-elm", "ELM", drop("units"), "ELM lacks the field 'units'"),
        ("mean-elm", "layer.projection", put(activation="exec"), "field 'activation'"),
        ("mean-elm", "layer.projection", put(gain=2), "'gain' is no field of its layer.proj"),
        ("mean-elm", "layer.projection", alter("weights", np.ravel), "field 'weights'"),
        ("mean-elm", "layer.projection", alter("weights", lambda a: a[:, 1:]), "disagree"),
        ("mean-elm", "surface.readout", alter("coef", lambda a: a[1:]), "disagree"),
        ("mean-elm", "surface.readout", alter("intercept", lambda a: a[1:]), "'intercept'.*k = 2"),
        ("mean-elm", "fit.scaler", alter("columns", lambda a: 1.0 * a), "integers.*'columns'"),
        ("risk-staged", "term.hinges", alter("columns", lambda a: a + 99), "disagree"),
        ("risk-staged", "term.affine", put(d=1), "'theta' has"),
        ("risk-staged", "risk.staged", put(tail=UNFITTED), "a fitted Tail in the field 'tail'"),
    ],
)
def test_a_faulty_field_is_named_on_loading(version, specimen, kind, change, message, tmp_path):
    with pytest.raises(cr.FileFormatError, match=message):
        cr.load(edited(f"{version}/{specimen}", kind, change, tmp_path))


@pytest.mark.parametrize(("version", "prior"), [("v1", "prior"), ("v2", "precision")])
def test_a_file_needs_no_optimiser_state(version, prior, tmp_path):
    specimen = f"{version}/mean-auto"
    bare = cr.load(edited(specimen, "surface.candidate", drop(prior, "damping"), tmp_path))
    np.testing.assert_array_equal(answers(bare), answers(cr.load(FOLDER / f"{specimen}.condrisk")))
    assert bare.set_params(warm_start=True).fit(X, X.max(axis=1)).score(X, X.max(axis=1)) > 0.99


def test_a_warm_start_is_the_same_after_loading(tmp_path):
    model = cr.RiskRegressor(0.9, random_state=0, warm_start=True).fit(X, Y)
    cr.save(model, tmp_path / "model")
    loaded = cr.load(tmp_path / "model")
    np.testing.assert_array_equal(answers(loaded.fit(X, 1.1 * Y)), answers(model.fit(X, 1.1 * Y)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda tail: setattr(tail, "scale_", np.ones(2)), "a number in the field 'scale_'"),
        (lambda tail: delattr(tail, "scale_"), "lacks the field 'scale_'"),
    ],
)
def test_state_that_breaks_the_schema_is_not_saved(change, message, tmp_path):
    change(tail := cr.GPDTail().fit(LOSSES))
    with pytest.raises(cr.InputError, match=message):
        cr.save(tail, tmp_path / "model")


@pytest.mark.parametrize(
    ("specimen", "kind"),
    [("tail-gpd", "GPDTail"), ("mean-elm", "MeanRegressor"), ("margin-learned", "DynamicMargin")],
)
def test_a_callers_own_attribute_is_kept(specimen, kind, tmp_path):
    model = cr.load(edited(f"v1/{specimen}", kind, put(note_="x"), tmp_path))
    model.desks_, model._scratch = {"rates": [1, 2]}, object()
    cr.save(model, tmp_path / "again")
    again = cr.load(tmp_path / "again")
    assert (again.note_, again.desks_) == ("x", {"rates": [1, 2]})
    expected = answers(cr.load(FOLDER / f"v1/{specimen}.condrisk"))
    np.testing.assert_array_equal(answers(again), expected)


@pytest.mark.parametrize("name", ["fit", "__class__", "__deepcopy__", "scale_", "_private"])
def test_an_extra_attribute_stands_in_for_nothing(name):
    tree = encode(cr.GPDTail().fit(LOSSES), arrays := [])
    with pytest.raises(cr.FileFormatError, match="cannot be an extra attribute"):
        decode(tree | {"extra": {name: 1}}, arrays)


@pytest.mark.usefixtures("own_kinds")
def test_a_class_changes_and_its_files_do_not():
    @saved_as("line", slope=floats("d"), offset=FLOAT, steps=FLOAT)
    @dataclass
    class Line:
        slope: np.ndarray
        offset: float
        steps: float

    arrays = []
    tree = encode(Line(np.ones(2), 3.0, 7), arrays)
    with pytest.raises(ValueError, match="'line' is taken"):
        saved_as("line")(dict)
    del _schema.KINDS["line"]

    fields = {"slope": floats("d").at("coef"), "offset": FLOAT, "gain": FLOAT.optional()}

    @saved_as("line", **fields, steps=IGNORED)
    @dataclass
    class Plane:
        coef: np.ndarray
        offset: float
        gain: float = 1.0

    plane = decode(tree, arrays)
    assert (plane.coef.tolist(), plane.offset, plane.gain) == ([1, 1], 3, 1)
    assert list(encode(plane, [])["settings"]) == ["slope", "offset", "gain"]


def test_every_version_has_specimens_and_a_way_forward():
    assert sorted(MIGRATIONS) == list(range(1, FORMAT_VERSION))
    for version in range(1, FORMAT_VERSION + 1):
        files = FOLDER.glob(f"v{version}/*.condrisk")
        indices = [json.loads(zipfile.ZipFile(file).read("model.json")) for file in files]
        assert {index["version"] for index in indices} == {version}
