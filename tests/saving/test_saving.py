import io
import json
import pickle
import re
import zipfile

import numpy as np
import pytest
from sklearn.base import clone

import condrisk as cr
from condrisk._schema import KINDS
from condrisk.engine.saving import _archive as _saving
from tests.saving.models import FOLDER, LOSSES, MODELS, POINTS, X, Y, answers, fitted

RELEASED = sorted(FOLDER.glob("v*/*.condrisk"))


@pytest.fixture
def path(tmp_path):
    cr.save(cr.GPDTail().fit(LOSSES), tmp_path / "model")
    return tmp_path / "model"


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        entries = {entry: archive.read(entry) for entry in archive.namelist()}
    entries[name] = change(entries[name])
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for entry, data in entries.items():
            archive.writestr(entry, data)


@pytest.mark.parametrize("name", MODELS)
def test_a_copy_gives_identical_answers(name, tmp_path):
    if name == "tail-garch":
        pytest.importorskip("arch")
    model = fitted(name)
    cr.save(model, tmp_path / "model")
    loaded = cr.load(tmp_path / "model")
    assert b'"extra"' not in zipfile.ZipFile(tmp_path / "model").read("model.json")
    assert vars(loaded).keys() == vars(model).keys()
    assert repr(clone(loaded, safe=False)) == repr(clone(model, safe=False))
    np.testing.assert_array_equal(answers(loaded), answers(model))
    np.testing.assert_array_equal(answers(pickle.loads(pickle.dumps(model))), answers(model))


@pytest.mark.parametrize("file", RELEASED, ids=lambda file: f"{file.parent.name}/{file.stem}")
def test_released_files_still_load(file):
    expected = json.loads(file.with_suffix(".json").read_text())
    np.testing.assert_allclose(answers(cr.load(file)), expected, rtol=1e-7, atol=1e-8)


def test_released_files_hold_every_kind():
    texts = (zipfile.ZipFile(file).read("model.json").decode() for file in RELEASED)
    built_in = {name for name, kind in KINDS.items() if kind.target.__module__[:9] == "condrisk."}
    assert built_in <= set(re.findall(r'"kind": "([^"]+)"', " ".join(texts)))


def test_a_loaded_model_keeps_names_and_can_be_refitted(tmp_path):
    seed = np.random.default_rng(1)
    model = cr.MeanRegressor(cr.ELM(10), random_state=seed, warm_start=True).fit(X, Y)
    cr.save(model, tmp_path / "model")
    loaded = cr.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.predict(POINTS.iloc[:, ::-1]), model.predict(POINTS))
    assert loaded.random_state.random() == seed.random()
    np.testing.assert_array_equal(answers(loaded.fit(X, -Y)), answers(model.fit(X, -Y)))


def test_every_truncation_and_damage_is_refused(path):
    whole, expected = path.read_bytes(), answers(cr.load(path))
    for size in range(0, len(whole), 97):
        path.write_bytes(whole[:size])
        with pytest.raises(cr.FileFormatError, match=r"model: it is (empty|truncated)"):
            cr.load(path)
    for at in range(0, len(whole), 53):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:
            loaded = cr.load(path)
        except cr.FileFormatError:
            continue
        np.testing.assert_array_equal(answers(loaded), expected)


def test_foreign_files_are_refused(path):
    archive = io.BytesIO()
    np.savez(archive, a=np.ones(3))
    for data in (pickle.dumps(cr.GPDTail()), b"a,b\n1,2\n", archive.getvalue()):
        path.write_bytes(data)
        with pytest.raises(cr.FileFormatError, match="not a condrisk model"):
            cr.load(path)
    with pytest.raises(cr.FileFormatError, match="absent: No such file"):
        cr.load(path.with_name("absent"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b'"version": 2', b'"version": 99', "newer than this release"),
        (b'"kind": "GPDTail"', b'"kind": "os.system"', "unknown kind of object"),
        (b'"shape_"', b'"__class__"', "no fitted attribute"),
        (b'"shape_"', b'"value_at_risk"', "no fitted attribute"),
    ],
)
def test_a_file_cannot_name_its_own_code(path, old, new, message):
    rewrite(path, "model.json", lambda text: text.replace(old, new))
    with pytest.raises(cr.FileFormatError, match=message):
        cr.load(path)


@pytest.mark.parametrize("header", [{"shape": (10**12,), "descr": "<f8"}, {"descr": "|O"}])
def test_an_array_header_is_not_believed(path, header):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"shape": (1,), "fortran_order": False} | header)
    rewrite(path, "0.npy", lambda _: stream.getvalue() + bytes(8))
    with pytest.raises(cr.FileFormatError, match="size and type that it claims"):
        cr.load(path)


def test_an_interrupted_save_leaves_the_earlier_file(path, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    earlier = path.read_bytes()
    monkeypatch.setattr(_saving.np.lib.format, "write_array", interrupt)
    with pytest.raises(KeyboardInterrupt):
        cr.save(cr.EmpiricalTail().fit(LOSSES), path)
    assert (path.read_bytes(), list(path.parent.iterdir())) == (earlier, [path])


def test_what_cannot_be_saved_is_named(tmp_path):
    class Own(cr.EmpiricalTail):
        pass

    own = cr.RiskRegressor(0.9, learner=cr.Linear(), tail=Own()).fit(X, Y)
    for model, message in [(own, "holds a Own"), (cr.GPDTail(), "fitted"), ({}, "one of")]:
        with pytest.raises(cr.InputError, match=message):
            cr.save(model, tmp_path / "model")
    assert not list(tmp_path.iterdir())
