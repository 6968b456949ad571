"""A hidden layer with its fitted linear readout."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from condrisk._backend import Array, like, namespace, spans
from condrisk.learners.features._base import HiddenLayer
from condrisk.learners.solvers._blocks import FeatureBlocks, block_rows

# With more, the product outweighs the features, and BLAS does it better.
_MOST_FUSED_TARGETS = 16


@dataclass(frozen=True)
class Readout:
    """layer(Z) @ coef + intercept, with coef (width, k) and intercept (k,)."""

    layer: HiddenLayer
    coef: np.ndarray
    intercept: np.ndarray

    def __call__(self, Z: Array) -> Array:
        """(n, d) -> (n, k)."""
        blocks = FeatureBlocks(self.layer, Z, Z.dtype)
        weights = like(np.vstack([self.intercept, self.coef]), Z)
        if blocks.kernel is not None and weights.shape[1] <= _MOST_FUSED_TARGETS:
            return blocks.kernel.readout(Z, weights)
        return self._by_block(lambda part: blocks(part).T @ weights, Z, blocks.size)

    def gradient(self, Z: Array) -> Array:
        """(n, d) -> (n, k, d)."""
        size = block_rows(self.layer.width, Z)
        return self._by_block(lambda part: self.layer.gradient(part, self.coef), Z, size)

    def _by_block(self, function: Callable[[Array], Array], Z: Array, size: int) -> Array:
        if Z.shape[0] <= size:
            return function(Z)
        return namespace(Z).concat([function(Z[span, :]) for span in spans(Z.shape[0], size)])
