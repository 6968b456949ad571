"""How the kernels live in a host: its threads, its forks, and doing without them."""

import multiprocessing
import os
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_limits

import condrisk as cr
from condrisk.kernels import _layers, _library, _threads
from condrisk.kernels._library import NUMPY, available, chosen
from condrisk.learners.features._elm import ProjectionLayer

RNG = np.random.default_rng(0)
X = RNG.standard_normal((9000, 3))
LAYER = ProjectionLayer(3, RNG.standard_normal((20, 4)), "tanh")
THREADS = Path("/proc/self/task")

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")


def gram(rows=X):
    return LAYER.compiled(rows, np.float32).gram(rows)


def predictions():
    model = cr.MeanRegressor(cr.ELM(10), 1e-4, device="cpu", random_state=0)
    return model.fit(X[:200], X[:200, 0] ** 2).predict(X[:5])


def in_a_fork(work):
    """What `work` returns in a forked child. One that hangs fails the test."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=lambda: sender.send(work()))
    child.start()
    sender.close()
    try:
        assert receiver.poll(120), "the child hangs"
        return receiver.recv()
    finally:
        child.kill()
        child.join()


@pytest.fixture
def afresh(monkeypatch):
    """The settings are read again, as in a new process."""
    caches = _library._default, _library._load, _library._warn_once, _threads._ceiling
    monkeypatch.delenv("CONDRISK_KERNELS", raising=False)
    for cached in caches:
        cached.cache_clear()
    yield
    for cached in caches:
        cached.cache_clear()


@pytest.fixture
def three_threads(monkeypatch):
    monkeypatch.setattr(_layers, "thread_limit", lambda: 3)


@needs_fork
@pytest.mark.skipif(not THREADS.exists(), reason="threads are counted in /proc")
@pytest.mark.parametrize(
    ("processors", "stated", "pools", "expected"),
    [(8, "", 3, 3), (8, "", 1, 1), (8, "2,1", 3, 2), (8, "many", 3, 3), (2, "0", 3, 2)],
)
def test_the_least_of_the_hosts_limits_is_followed(
    processors, stated, pools, expected, afresh, monkeypatch
):
    def threads_used():
        with threadpool_limits(pools):
            before = len(list(THREADS.iterdir()))
            gram()
            return 1 + len(list(THREADS.iterdir())) - before

    monkeypatch.setattr(joblib, "cpu_count", lambda: processors)
    monkeypatch.setenv("OMP_NUM_THREADS", stated)
    assert in_a_fork(threads_used) == expected


def test_python_runs_while_a_kernel_does():
    """Were the GIL held, no other thread could find the output half written."""
    rows = np.tile(X, (10, 1))
    kernel, out = LAYER.compiled(rows, np.float64), np.empty((len(rows), 24))
    with ThreadPoolExecutor(1) as pool:
        for _ in range(200):
            out[[0, -1], 0] = 0.0
            call = pool.submit(kernel.features, rows, out)
            while not call.done():
                if out[[0, -1], 0].tolist() == [1.0, 0.0]:
                    return
    pytest.fail("the kernel was never seen at work")


def test_calls_from_several_threads_do_not_mix(three_threads):
    inputs = [X[start:] for start in range(0, 4000, 250)]
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(gram, inputs)), list(map(gram, inputs)))


@needs_fork
def test_a_fork_after_the_threads_have_started(three_threads):
    expected = gram()
    assert_array_equal(in_a_fork(gram), expected)
    assert_array_equal(gram(), expected)


def test_the_hosts_subnormal_numbers_are_left_alone(three_threads):
    gram()
    assert (np.array([1e-300]) * 1e-10).view(np.int64)[0] > 0


def test_the_best_instruction_set_is_the_default(afresh):
    assert (chosen().name, chosen().problem) == (available()[-1], None)


@pytest.mark.parametrize("name", [*available(), NUMPY])
def test_the_setting_picks_the_kernels_without_a_warning(name, afresh, monkeypatch):
    monkeypatch.setenv("CONDRISK_KERNELS", f" {name.upper()}")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        compiled = LAYER.compiled(X, np.float64)
    assert (chosen().name, compiled is None) == (name, name == NUMPY)


def test_an_unknown_setting_is_refused(afresh, monkeypatch):
    monkeypatch.setenv("CONDRISK_KERNELS", "avx1024")
    with pytest.raises(cr.InputError, match=r"CONDRISK_KERNELS .*'baseline'.*'numpy'.*'avx1024'"):
        predictions()


@pytest.mark.parametrize(
    ("file", "reason"),
    [
        ("notes.txt", "were not built"),
        ("baseline-0.bin", "from other sources"),
        (_library.library_name("baseline"), "baseline-"),
    ],
    ids=["absent", "stale", "corrupt"],
)
def test_numpy_stands_in_and_says_so_once(file, reason, afresh, monkeypatch, tmp_path):
    with _library.using(available()[-1]):
        expected = predictions()
    (tmp_path / file).write_text("no library")
    monkeypatch.setattr(_library, "LIBRARIES", tmp_path)
    _library._load.cache_clear()
    with pytest.warns(cr.SpeedWarning, match=reason) as caught:
        found = [predictions(), predictions()]
    assert len(caught) == 1
    assert_allclose(found, [expected] * 2, atol=1e-9)
