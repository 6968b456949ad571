"""Training rows as float32 tensors on the device where they already are."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import array_api_compat as compat
import numpy as np
import torch
from torch import Tensor

from condrisk._backend import Array, spans, take_rows, to_host
from condrisk.errors import CondriskWarning
from condrisk.learners.data._rows import Rows
from condrisk.learners.neural._backprop import Weights
from condrisk.learners.neural._losses import Loss

_CPU_BLOCK_ROWS, _GPU_BLOCK_ROWS = 1 << 11, 1 << 16


@dataclass(frozen=True)
class TensorRows:
    """Standardised inputs (n, d), targets (n, m), and weights (n, 1) with mean 1."""

    Z: Tensor
    targets: Tensor
    weights: Tensor

    @classmethod
    def of(cls, rows: Rows, targets: Array, index: np.ndarray) -> "TensorRows":
        if compat.is_cupy_array(rows.X) and not torch.cuda.is_available():
            message = "torch cannot use the GPU, so nets train on the CPU; install a CUDA build"
            warnings.warn(message, CondriskWarning, stacklevel=2)
        chosen = _tensor(take_rows(targets, index))
        Z = chosen.new_empty((index.size, rows.d))
        for span in spans(index.size, _GPU_BLOCK_ROWS):
            Z[span] = _tensor(rows.scaler(take_rows(rows.X, index[span])))
        if rows.weights is None:
            return cls(Z, chosen, chosen.new_ones((index.size, 1)))
        weights = take_rows(rows.weights, index)
        return cls(Z, chosen, _tensor(weights / rows.xp.mean(weights))[:, None])

    @property
    def n(self) -> int:
        return self.Z.shape[0]

    def batches(self, size: int, rng: np.random.Generator) -> Iterator[tuple[Tensor, ...]]:
        """One epoch of (Z, targets, weights), in batches as nearly equal as can be."""
        columns = (self.Z, self.targets, self.weights)
        if size >= self.n:
            yield columns
            return
        order = torch.from_numpy(rng.permutation(self.n)).to(self.Z.device)
        for index in order.tensor_split(-(-self.n // size)):
            yield tuple(column.index_select(0, index) for column in columns)

    def outputs(self, net: Weights) -> Tensor:
        size = _GPU_BLOCK_ROWS if self.Z.is_cuda else _CPU_BLOCK_ROWS
        return torch.cat([net.forward(block) for block in self.Z.split(size)])

    def mean_loss(self, output: Tensor, loss: Loss) -> float:
        return float((loss.score(output, self.targets).double() * self.weights[:, 0]).mean())


def _tensor(array: Array) -> Tensor:
    """`array` in float32. CuPy's crosses by DLPack and stays on its GPU."""
    if compat.is_cupy_array(array) and torch.cuda.is_available():
        return torch.from_dlpack(array).to(torch.float32)
    return torch.from_numpy(np.array(to_host(array), dtype=np.float32, order="C"))
