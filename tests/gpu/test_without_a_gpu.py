"""What a user is told when the GPU, or a part of its software, is missing."""

import json
import sys
from types import SimpleNamespace

import pytest

import condrisk as cr
from condrisk._gpus import missing_for_cuda
from condrisk.cli import main
from condrisk.engine import _doctor
from condrisk.kernels import _layers, _library
from condrisk.kernels._threads import thread_limit
from tests.estimators.cases import draw
from tests.scenarios.markets import global_market

X, y = draw(50)


def no_cublas(shape):
    raise ImportError("libcublas.so.12: cannot open\nshared object file")


BROKEN = {
    "CuPy is not installed": None,
    "no CUDA device or driver": {"is_available": lambda: False},
    "libcublas.so.12: cannot open shared": {"is_available": lambda: True, "ones": no_cublas},
}


@pytest.fixture(params=BROKEN)
def missing(request, monkeypatch):
    members = BROKEN[request.param]
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "cupy", members and SimpleNamespace(**members))
        missing_for_cuda.cache_clear()
        missing_for_cuda()
    yield request.param
    missing_for_cuda.cache_clear()


@pytest.mark.parametrize(
    "work",
    [
        lambda: cr.RiskRegressor(device="cuda").fit(X, y),
        lambda: cr.MeanRegressor(cr.Linear(), 0.1, solver="cuml").fit(X, y),
        lambda: global_market().simulate([1], 4, device="cuda"),
    ],
)
def test_asking_for_a_gpu_says_what_is_missing_and_how_to_get_it(work, missing):
    with pytest.raises(cr.DeviceError, match=f"{missing}.*pip install"):
        work()


def test_auto_falls_back_and_a_gpus_model_still_predicts(missing):
    model = cr.MeanRegressor(cr.Linear(), 0.0).fit(X, X[:, 0])
    assert model.set_params(device="cuda").predict(X) == pytest.approx(X[:, 0])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"learner": "auto"}, "needs a basis"),
        ({"learner": cr.MLP()}, "needs a basis"),
        ({"penalty": "auto"}, "cannot choose a penalty"),
        ({"device": "cpu"}, "only on a GPU"),
        ({"solver": "svd"}, "solver must be one of 'auto', 'cuml'"),
    ],
)
def test_cuml_refuses_what_it_cannot_honour(settings, message):
    model = cr.MeanRegressor(cr.Linear(), 0.1, solver="cuml").set_params(**settings)
    with pytest.raises(cr.InputError, match=message):
        model.fit(X, y)


def test_cuml_refuses_a_stream():
    with pytest.raises(cr.InputError, match="every row at once"):
        cr.MeanRegressor(cr.Linear(), 0.1, solver="cuml").partial_fit(X, y)


def doctor(capsys, *flags):
    with pytest.raises(SystemExit) as stop:
        main(["doctor", *flags])
    return stop.value.code, capsys.readouterr().out


def test_the_doctor_passes_this_machine(capsys):
    status, output = doctor(capsys, "--json")
    report = json.loads(output)
    assert (status, report["passed"]) == (0, True)
    assert report["versions"]["numpy"] == sys.modules["numpy"].__version__
    assert {check["name"] for check in report["checks"]} >= set(_doctor.CHECKS)
    assert all(pool["num_threads"] >= 1 for pool in report["thread_pools"])


@pytest.mark.parametrize("measure", [lambda _: 1.0, lambda _: float("nan"), no_cublas])
def test_the_doctor_fails_on_a_wrong_number_or_an_error(measure, capsys, monkeypatch):
    monkeypatch.setattr(_doctor, "CHECKS", {"trial": (measure, 1e-3)})
    status, output = doctor(capsys)
    assert (status, "FAILED" in output) == (1, True)
    status, output = doctor(capsys, "--json")
    assert (status, json.loads(output, parse_constant=pytest.fail)["passed"]) == (1, False)


def test_the_doctor_names_the_kernels_and_checks_them(capsys, monkeypatch):
    monkeypatch.setattr(_doctor, "CHECKS", {})
    with _library.using("baseline"):
        kernels = json.loads(doctor(capsys, "--json")[1])["kernels"]
        assert kernels == {"name": "baseline", "threads": thread_limit(), "problem": None}
        status, output = doctor(capsys)
        assert (status, f"baseline, on {thread_limit()} thread" in output) == (0, True)
        monkeypatch.setattr(_layers, "FUNCTIONS", _layers.FUNCTIONS[::-1])
        assert doctor(capsys)[0] == 1


def test_the_doctor_says_why_there_are_no_kernels(capsys, monkeypatch):
    monkeypatch.setattr(_doctor, "CHECKS", {})
    monkeypatch.setattr(_library, "_forced", [_library.Choice("numpy", problem="none built")])
    assert "NumPy stands in: none built" in doctor(capsys)[1]
