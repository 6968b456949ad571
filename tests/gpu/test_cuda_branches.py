"""The CuPy-only code on stand-ins, and each call that it made against the real packages."""

import inspect
import pickle
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import condrisk as cr
from condrisk.kernels._products import PRODUCT_ROWS
from tests.estimators.cases import draw, small_net
from tests.gpu import traffic
from tests.gpu.workloads import CPU, WORKLOADS, assert_parity, cuml_cases

ROOT = Path(__file__).parents[2]
NEEDS_EXTRA = "needs the gpu extra, as in `make gpu-check`"


@pytest.fixture(scope="module")
def rehearsed(tmp_path_factory):
    path = tmp_path_factory.mktemp("gpu") / "rehearsal.pickle"
    subprocess.run([sys.executable, "-m", "tests.gpu.rehearsal", path], cwd=ROOT, check=True)
    results, failures = pickle.loads(path.read_bytes())
    return lambda name: results[name] if name in results else pytest.fail(failures[name])


@pytest.mark.parametrize("name", WORKLOADS)
def test_cupy_branches_agree_with_the_cpu(name, rehearsed):
    assert_parity(name, rehearsed(name))


def test_cuml_is_given_the_same_objective(rehearsed):
    assert_allclose(rehearsed("cuml"), cuml_cases("auto", CPU), atol=1e-8)
    assert "more than memory=1,000" in rehearsed("cuml_without_room")


def test_more_blocks_wait_for_the_device_no_more_often(rehearsed):
    many, one = rehearsed("waits_by_block_size")
    assert many == one
    assert rehearsed("waits_to_scan") == [1, 1]
    assert rehearsed("masks") == 0


@pytest.mark.parametrize("estimator", ["MeanRegressor", "RiskRegressor"])
def test_a_default_fit_asks_little_of_the_device(estimator, rehearsed):
    """The bounds are a tenth of what version 0.1.0 asked for a mean on 200,000 rows."""
    found = rehearsed("default_fits")[estimator]
    assert 1_000 < found["calls"] <= 10_100  # the passes over every row are still the device's
    assert found["reads"] <= 170
    assert found["uploads"] <= 345


def test_fused_kernels_agree_with_their_array_versions(rehearsed):
    for (name, dtype), right in traffic.elementwise(CPU).items():
        found, rounding = rehearsed("elementwise")[name, dtype], 20 * np.finfo(dtype).eps
        assert found.dtype == dtype
        assert_allclose(found, right, rtol=rounding, atol=rounding, err_msg=name)


def test_passes_by_block_and_by_fold_agree_with_the_compiled_kernels(rehearsed):
    for name, results in traffic.form_passes(CPU).items():
        for found, right in zip(rehearsed("form_passes")[name], results, strict=True):
            allowed = 3e-5 * (1 + np.abs(right).max(initial=0))
            assert_allclose(found, right, atol=allowed, rtol=0, err_msg=name)


def test_float32_stays_within_its_guard_even_if_a_product_adds_in_turn(rehearsed):
    whole, batched = rehearsed("errors_of_sequential_sums")
    assert whole > 1e-4
    assert 1e-9 < batched < 5e-6  # it is still made in float32
    assert rehearsed("longest product") == PRODUCT_ROWS


def test_blocks_follow_free_memory(rehearsed):
    for rows, free in zip(rehearsed("rows_by_free_memory"), (10**7, 10**8), strict=True):
        assert rows * 200 * 16 == pytest.approx(free / 4, rel=0.05)


@pytest.mark.filterwarnings("ignore::condrisk.ConvergenceWarning")
def test_a_cpu_build_of_torch_trains_on_the_cpu_and_says_so(rehearsed):
    found, messages = rehearsed("with_a_cpu_build_of_torch")
    X, y = draw()
    model = cr.MeanRegressor(small_net(), device="cpu", random_state=0).fit(X, y)
    assert_allclose(found, model.predict(X), atol=1e-4)
    assert any("nets train on the CPU" in message for message in messages)


def test_the_doctor_checks_each_device(rehearsed):
    diagnosis = rehearsed("doctor")
    assert diagnosis.devices["cuda:0"] == "stand-in, 16.0 GiB"
    assert [check for check in diagnosis.checks if not check.passed] == []
    assert ("cuda:0", "cuML least squares") in {(c.device, c.name) for c in diagnosis.checks}


@pytest.mark.parametrize("paths", [4000, 16_000])
def test_xva_asks_little_of_the_device_on_each_date(rehearsed, paths):
    counts, grid = rehearsed("xva_traffic")[8, paths], 8 * 8 * paths
    assert 100 < counts["calls"] / 8 < 1000
    assert counts["reads"] / 8 < 65
    assert counts["uploads"] / 8 < 45
    assert counts["bytes uploaded"] < 24 * grid
    assert counts["bytes read"] < 19 * grid


def test_xva_takes_the_gpu_only_where_it_pays_and_fits(rehearsed):
    counts = rehearsed("xva_traffic")
    used = [name for name in ("held", "small", "cpu", "large", "no room") if counts[name]["reads"]]
    assert used == ["large"]
    assert "the GPU has 1,000,000 free" in counts["refusal"]


def test_device_reaches_the_work_from_every_entry_point(rehearsed):
    for name, (on_cuda, on_cpu) in rehearsed("device_reaches").items():
        assert on_cuda > on_cpu == 0, name


def test_auto_leaves_small_work_on_the_cpu(rehearsed):
    on_cpu = [name for name, used in rehearsed("auto_by_size").items() if not used]
    assert on_cpu == ["few rows", "few paths"]


def test_the_benchmark_sets_each_gpu_beside_the_cpu(rehearsed):
    runs = rehearsed("benchmark")
    assert [(run.device, run.passed) for run in runs] == [("cpu", True), ("cuda:0", True)] * 4
    assert all(run.from_cpu < 0.02 for run in runs[1::2])


def signature(function):
    """Compiled functions give theirs only in the first line of the docstring, with C types."""
    try:
        return inspect.signature(function)
    except ValueError:
        listed = re.match(r"[\w.]+\((.*?)\)(?: ->.*)?$", function.__doc__.splitlines()[0])[1]
    parameters, kind = [], inspect.Parameter.POSITIONAL_OR_KEYWORD
    for entry in filter(None, listed.split(", ")):
        declared, optional, _ = entry.partition("=")
        if declared.startswith("*"):  # with **kwargs too, only named keywords are accepted
            kind = inspect.Parameter.KEYWORD_ONLY
            continue
        default = None if optional else inspect.Parameter.empty
        name = declared.partition(":")[0].split()[-1]
        parameters.append(inspect.Parameter(name, kind, default=default))
    return inspect.Signature(parameters)


def misfit(cupy, name, count, keywords):
    """Why the real function cannot take a call of this form, or None if it can."""
    try:
        function = pkgutil.resolve_name(name)
        if isinstance(function, cupy.ufunc):
            fits = count == function.nin and set(keywords) <= {"out"}
            return None if fits else f"takes {function.nin} inputs"
        if name == "cupy.matmul":  # a generalised ufunc, whose signature is (*args, **kwargs)
            return None if count == 2 and set(keywords) <= {"out"} else "takes 2 inputs"
        signature(function).bind(*range(count), **dict.fromkeys(keywords))
    except (AttributeError, TypeError, ValueError) as error:
        return str(error)
    return None


def test_every_call_binds_to_the_real_signature(rehearsed):
    cupy = pytest.importorskip("cupy", reason=NEEDS_EXTRA)
    pytest.importorskip("cuml", reason=NEEDS_EXTRA)
    calls = rehearsed("calls")
    assert {"cuml.KMeans.fit", "cuml.Ridge.fit", "cupy.clip"} <= {call[0] for call in calls}
    # These two need arrays in a GPU's memory, so the rehearsal cannot reach them.
    calls = {*calls, ("cupy.from_dlpack", 1, ()), ("cupy.ndarray.__dlpack__", 1, ("stream",))}
    assert {call: why for call in calls if (why := misfit(cupy, *call))} == {}
    assert misfit(cupy, "cupy.ndarray.get", 1, ("no_such_keyword",))
    assert inspect.isdatadescriptor(cupy.cuda.Device.mem_info)


def test_loading_cuml_leaves_cupys_memory_pool_in_place():
    pytest.importorskip("cuml", reason=NEEDS_EXTRA)
    script = (
        "import cupy; from condrisk._gpus import import_cuml\n"
        "before = cupy.cuda.get_allocator()\n"
        "assert import_cuml().Ridge and cupy.cuda.get_allocator() == before"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT).returncode == 0
