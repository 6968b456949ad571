"""Where a netting set's regressions run."""

import numpy as np

from condrisk._backend import Backend, free_memory
from condrisk.errors import DeviceError
from condrisk.scenarios._cube import Cube

_NUMBERS_TO_A_PATH = 5
"""About what one call of the backward pass works on: a date's targets, or capital's outcomes."""
_GRIDS = 40
"""The most that the pass holds, of the cube's shape: its cash flows, its state and decisions."""


def backend_for(device: str, cube: Cube) -> Backend:
    """Left to choose, it takes the CPU for few paths, and for more than the GPU has room for."""
    backend = Backend.choose(device, None, _NUMBERS_TO_A_PATH * cube.n_paths)
    needed = _GRIDS * np.dtype(np.float64).itemsize * cube.values.size
    if needed <= (free := free_memory(backend.zeros((0,)))):
        return backend
    if device == "auto":
        return Backend()
    raise DeviceError(
        f"the regressions on {cube.n_dates:,} dates and {cube.n_paths:,} paths need about "
        f"{needed:,} bytes, but the GPU has {free:,} free; use fewer, or device='cpu'"
    )
