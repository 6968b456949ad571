"""The ridge readout by cuML's singular value decomposition of the whole hidden layer.

It minimises what `fit_ridge` does. It never squares the condition number, but holds every row.
"""

from typing import Any

import array_api_compat as compat

from condrisk._backend import Array, to_host, within_free
from condrisk._gpus import gpu_hint, import_cuml, missing_for_cuda, with_cuml
from condrisk.errors import DeviceError, InputError
from condrisk.learners._contracts import SolverReport
from condrisk.learners.data._rows import Rows
from condrisk.learners.features._base import Basis, HiddenLayer
from condrisk.learners.solvers._readout import Readout

# The layer in float64, cuML's centred copy, the left singular vectors and the solver's workspace.
_BYTES_PER_CELL = 32
_WAY_OUT = "or use solver='auto'"


def check_cuml(learner: Any, penalty: float | str, device: str) -> None:
    """Refuse settings that cuML cannot honour, and then a machine that cannot run it."""
    if not isinstance(learner, Basis):
        raise InputError(
            "solver='cuml' needs a basis as learner (Linear, Polynomial, Spline, ELM or RBF); "
            f"got learner={learner!r}"
        )
    if isinstance(penalty, str):
        raise InputError(
            f"solver='cuml' cannot choose a penalty; got penalty={penalty!r}. "
            f"Give a number, {_WAY_OUT}"
        )
    if device == "cpu":
        raise InputError(f"solver='cuml' runs only on a GPU; drop device='cpu', {_WAY_OUT}")
    if missing := missing_for_cuda():
        raise DeviceError(f"solver='cuml' needs a GPU, but {missing}: {gpu_hint()}, {_WAY_OUT}")
    if import_cuml() is None:
        raise DeviceError(
            f"solver='cuml' needs cuML, which does not load: {gpu_hint()}, {_WAY_OUT}"
        )


def fit_cuml(
    layer: HiddenLayer, rows: Rows, Y: Array, penalty: float, memory: int
) -> tuple[Readout, SolverReport]:
    """Fit the standardised targets Y, (n, k)."""
    if not compat.is_cupy_array(rows.X):
        raise DeviceError(f"solver='cuml' cannot read {rows.X.device}; set device='cuda'")
    needed, room = _BYTES_PER_CELL * rows.n * (layer.width + rows.d), within_free(memory, rows.X)
    if needed > room:
        limit = f"memory={memory:,}" if room == memory else f"the {room:,} that the GPU can spare"
        raise InputError(
            f"solver='cuml' needs about {needed:,} bytes for {rows.n:,} rows of {layer.width} "
            f"features, which is more than {limit}. Make room, {_WAY_OUT}, which works in blocks"
        )
    features, k = layer(rows.block()), Y.shape[1]

    def solve(cuml: Any) -> tuple[Array, Array]:
        # cuML penalises beside the sum of squares, not the mean. Its "eig" refuses several targets.
        model = cuml.Ridge(alpha=penalty * rows.n, solver="svd", output_type="cupy")
        model.fit(features, Y, sample_weight=rows.weights)
        return to_host(model.coef_).reshape(k, -1).T, to_host(model.intercept_).reshape(k)

    coef, intercept = with_cuml(solve)
    return Readout(layer, coef, intercept), SolverReport("cuml", penalty)
