"""The one fixture that runs a test on every device."""

from dataclasses import dataclass

import array_api_strict as strict
import numpy as np
import pytest

from condrisk._backend import Backend
from condrisk._gpus import missing_for_cuda


@dataclass(frozen=True)
class Device:
    """What to pass as `device`, and where to put the data."""

    setting: str
    backend: Backend

    def put(self, array):
        return self.backend.put(np.array(array))


@pytest.fixture(params=["cpu", "device1", "cuda"])
def device(request):
    """array-api-strict's device1 computes on the host, but refuses to mix with host arrays."""
    if request.param == "device1":
        return Device("auto", Backend(strict, strict.Device("device1")))
    if request.param == "cuda" and (missing := missing_for_cuda()):
        pytest.skip(f"no GPU: {missing}")
    return Device(request.param, Backend.choose(request.param, None))
