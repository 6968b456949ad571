"""Which GPU a process, a worker and cuML take, on a CuPy that only keeps track of devices."""

import json
import multiprocessing
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

import condrisk as cr
from condrisk import _gpus
from condrisk._backend import packed, to_host
from condrisk.cli import main
from condrisk.engine import _doctor_benchmark
from condrisk.engine.adjustments._capital import first_to_reach
from condrisk.engine.adjustments._decisions import bracket
from tests.gpu.adjustments import TERMS, cube

forks = pytest.mark.skipif(sys.platform != "linux", reason="CUDA and fork meet only on Linux")
pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")


@pytest.fixture
def two_gpus(monkeypatch, tmp_path):
    thread = threading.local()

    class Device:
        def __init__(self, index=None):
            self.id = getattr(thread, "id", 0) if index is None else index

        def use(self):
            thread.id = self.id

        def synchronize(self):
            pass

        def __enter__(self):
            self.before, thread.id = Device().id, self.id

        def __exit__(self, *_):
            thread.id = self.before

    class Square:
        get = __matmul__ = __add__ = lambda self, *_: self

    cuda = SimpleNamespace(Device=Device, runtime=SimpleNamespace(getDeviceCount=lambda: 2))
    cupy = SimpleNamespace(cuda=cuda, is_available=lambda: True, ones=lambda _: Square())
    cupy.ndarray = Square
    monkeypatch.setitem(sys.modules, "cupy", cupy)
    monkeypatch.setattr(_gpus, "_process", _gpus._Process())
    monkeypatch.setattr(_gpus, "import_cuml", lambda: "cuml")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    _gpus.missing_for_cuda.cache_clear()
    yield cupy
    _gpus.missing_for_cuda.cache_clear()


def status(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(list(arguments))
    return stop.value.code


def in_children(work, n):
    """What `work` returns in each of n forked processes, all alive at once."""
    context = multiprocessing.get_context("fork")
    answers, done = context.Queue(), context.Barrier(n)

    def run():
        answers.put(work())
        done.wait(20)

    children = [context.Process(target=run) for _ in range(n)]
    for child in children:
        child.start()
    found = [answers.get(timeout=20) for _ in children]
    for child in children:
        child.join()
    return found


@forks
def test_workers_take_the_gpus_in_turn_and_others_are_left_alone(two_gpus):
    def current(is_worker=True):
        if is_worker:
            _gpus.mark_as_worker()
        return _gpus.missing_for_cuda() or two_gpus.cuda.Device().id

    assert sorted(in_children(current, 4)) == [0, 0, 1, 1]
    assert in_children(current, 1) == [0]
    assert in_children(lambda: current(False), 2) == [0, 0]
    assert current() == 0


@forks
def test_a_dask_task_is_a_worker(two_gpus, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(_gpus, "_claim_place", lambda: 3)

    def current():
        _gpus.use_own_gpu()
        return sys.modules["cupy"].cuda.Device().id

    settings = {"processes": False, "n_workers": 1, "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(
        **settings, host="127.0.0.1", protocol="tcp", set_as_default=False
    ) as client:
        assert client.submit(current).result() == 1
    assert current() == 0


@forks
def test_a_forked_child_finds_out_for_itself(two_gpus):
    def in_child():
        two_gpus.ones = lambda _: 1 / 0
        X = np.arange(100_000.0)[:, None]
        found = cr.MeanRegressor(cr.Linear(), 0.0).fit(X, X[:, 0]).predict(X[5:6])
        with pytest.raises(cr.DeviceError) as error:
            cr.MeanRegressor(device="cuda").fit(X, X[:, 0])
        return found[0], str(error.value)

    assert _gpus.missing_for_cuda() is None
    ((found, message),) = in_children(in_child, 1)
    assert found == pytest.approx(5)
    assert "forked" in message
    assert "pip install" not in message


def test_each_gpu_has_a_thread_of_its_own_for_cuml(two_gpus):
    def where(index):
        with two_gpus.cuda.Device(index):
            return _gpus.with_cuml(lambda _: (two_gpus.cuda.Device().id, threading.get_ident()))

    first, second = where(0), where(1)
    assert (first[0], second[0]) == (0, 1)
    assert first[1] != second[1]
    with ThreadPoolExecutor(1) as other:
        assert [where(0), other.submit(where, 1).result()] == [first, second]


def test_a_checkpoint_serves_on_any_device(tmp_path):
    def run(device):
        margin = cr.DynamicMargin(method="polynomial", device=device)
        return cr.xva_book({"a": cube()}, TERMS, margin=margin, checkpoint=tmp_path, device=device)

    assert not run("cpu").resumed
    assert list(run("auto").resumed) == ["a"]


def test_a_margin_keeps_its_device_in_a_file_and_predicts_without_a_gpu(tmp_path):
    estimator = cr.RiskRegressor(learner=cr.Linear())
    model = cr.DynamicMargin(0.9, estimator=estimator, device="cpu").fit(cube())
    expected = model.predict(cube())
    cr.save(model.set_params(device="cuda"), tmp_path / "margin")
    loaded = cr.load(tmp_path / "margin")
    assert (loaded.device, estimator.device) == ("cuda", "auto")
    np.testing.assert_allclose(loaded.predict(cube()), expected, atol=1e-6)


@pytest.mark.parametrize("command", ["xva", "margin"])
def test_a_wrong_device_is_refused_before_any_file_is_read(command, capsys, tmp_path):
    assert status(command, "absent.csv", "--device", "gpu", "--out", str(tmp_path)) == 1
    assert "device must be 'auto', 'cpu' or 'cuda'" in capsys.readouterr().err


def test_sorting_and_packing_agree_with_numpy(device):
    rng = np.random.default_rng(0)
    values, weights = rng.integers(0, 30, (3, 101)) / 1.0, rng.random((3, 101))
    there = device.put(values), device.put(weights)
    assert np.array_equal(to_host(packed(there[0] > 9)), np.packbits(values > 9, axis=1))
    for level in (0.01, 0.5, 0.975):
        expected = np.quantile(values, level, weights=weights, method="inverted_cdf")
        assert to_host(first_to_reach(*there, level, share=True)) == expected
        low, high, share = bracket(*there, mass := (1 - level) * weights.sum())
        assert high == expected
        assert 0 < high - low < 1e-7
        assert weights[values > high].sum() + share * weights[values == high].sum() == (
            pytest.approx(mass)
        )


def test_the_benchmark_is_printed_and_a_failure_fails_it(monkeypatch, capsys):
    first = next(_doctor_benchmark._experiments(quick=True))
    methods = {"ELM": first.methods["ELM"], "broken": (cr.MeanRegressor(cr.ELM(-1)), None)}
    monkeypatch.setattr(
        _doctor_benchmark, "_experiments", lambda _: [first._replace(methods=methods)]
    )
    monkeypatch.setattr("condrisk.engine._doctor.CHECKS", {})
    assert status("doctor", "--benchmark", "--quick", "--json") == 1
    printed = json.loads(capsys.readouterr().out)
    good, broken = (run for run in printed["benchmark"] if run["device"] == "cpu")
    assert good["passed"]
    assert good["error"] < 0.2
    assert good["seconds"] > 0
    assert "units" in broken["problem"]
    assert not printed["passed"]
    assert status("doctor", "--benchmark", "--quick") == 1
    assert f"{good['error']:.3f}" in capsys.readouterr().out
