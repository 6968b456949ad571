"""Every device gives the CPU's numbers, and its models predict on the CPU."""

import pytest

from tests.gpu.workloads import CPU, WORKLOADS, assert_parity, cuml_cases


@pytest.mark.parametrize("name", WORKLOADS)
def test_a_device_agrees_with_the_cpu(name, device):
    assert_parity(name, WORKLOADS[name][0](device))


@pytest.mark.parametrize("device", ["cuda"], indirect=True)
def test_cuml_agrees_with_the_default_solver(device):
    pytest.importorskip("cuml")
    assert cuml_cases("cuml", device) == pytest.approx(cuml_cases("auto", CPU), abs=1e-6)
