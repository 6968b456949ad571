"""What a basis is, and the fixed hidden layer that it draws for a data set."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np

from condrisk._backend import Array, filled, like, namespace, to_host
from condrisk._checks import check_flag
from condrisk._schema import INT, Field, saved_as
from condrisk.errors import InputError
from condrisk.kernels._layers import LayerKernel, Units
from condrisk.kernels._library import library_for
from condrisk.learners._contracts import Learner
from condrisk.learners.data._rows import Rows, Scaler

MAX_WIDTH = 20_000
"""The Gram matrix of so many columns takes 3.2 GB, and its factorisation several times that."""

Fill: TypeAlias = Callable[[Array, Array, Array], None]
"""fill(inputs, out, scratch). `inputs` is [1, Z] transposed, (1 + d, m); the rest are (units, m).

Blocks are transposed so that each group of features is one stretch of memory.
"""


@saved_as("layer.linear")
@dataclass(frozen=True)
class HiddenLayer:
    """Fixed features of the standardised inputs Z.

    First come `linear` columns (0 or d) that are Z itself, and then `units` others. A subclass adds
    its parameters as fields, and writes `units`, `bind`, and `ridges` or `_unit_gradient`. With a
    `formula` as well, it runs on the compiled kernel.
    """

    linear: int
    _saved_fields: ClassVar[dict[str, Field]] = {"linear": INT}

    @property
    def units(self) -> int:
        return 0

    @property
    def width(self) -> int:
        return self.linear + self.units

    def bind(self, reference: Array) -> Fill:
        """The function that computes the units, on the device and in the dtype of `reference`."""
        return lambda inputs, out, scratch: None

    def formula(self) -> Units | None:
        """The units as the compiled kernel takes them, if they are of its form."""
        return None

    def compiled(
        self, X: Array, dtype: Any, scaler: Scaler | None = None, units: Units | None = None
    ) -> LayerKernel | None:
        """The kernel for arrays like X, on `units` if given; None where `bind` must serve."""
        units = units or self.formula()
        if (self.units and units is None) or (library := library_for(X, dtype)) is None:
            return None
        scaling = () if scaler is None else (scaler.columns, scaler.centre, 1 / scaler.scale)
        return LayerKernel(library, self.linear, units, X.shape[1], *scaling)

    def __call__(self, Z: Array) -> Array:
        """(n, d) -> (n, width), in the dtype and on the device of Z."""
        n, d = Z.shape
        if (kernel := self.compiled(Z, Z.dtype)) is not None:
            features = np.empty((n, self.width), Z.dtype)
            kernel.features(Z, features)
            return features
        block = filled((1 + d + self.units, n), 1.0, Z)
        block[1 : 1 + d, :] = Z.T
        if self.units:
            out = block[1 + d :, :]
            self.bind(Z)(block[: 1 + d, :], out, namespace(Z).empty_like(out))
        return block[1 + d - self.linear :, :].T

    def gradient(self, Z: Array, coef: Array) -> Array:
        """The gradient of `self(Z) @ coef` in Z: (n, d), (width, k) -> (n, k, d)."""
        coef = to_host(coef)
        if self.units:
            gradient = self._unit_gradient(Z, coef[self.linear :])
        else:
            gradient = filled((Z.shape[0], coef.shape[1], Z.shape[1]), 0.0, Z)
        return gradient + like(coef[: self.linear].T, Z) if self.linear else gradient

    def _unit_gradient(self, Z: Array, coef: np.ndarray) -> Array:
        """As `gradient`, of the units alone: (n, d), (units, k) -> (n, k, d)."""
        if (ridges := self.ridges(Z)) is None:
            raise NotImplementedError
        return chain_rule(ridges[0], coef, ridges[1])

    def ridges(self, Z: Array) -> tuple[Array, np.ndarray] | None:
        """If each unit varies along one direction: slopes (n, units) and directions (units, d)."""
        return None


class Basis(Learner):
    """A learner whose hidden layer is fixed before the fit, leaving a linear readout to solve."""

    def _layer(self, rows: Rows, rng: np.random.Generator) -> HiddenLayer:
        """Check the settings, and draw the layer for `rows`."""
        raise NotImplementedError


@saved_as("Linear")
class Linear(Basis):
    """The inputs themselves: linear least squares, or linear quantile regression."""

    def _layer(self, rows: Rows, rng: np.random.Generator) -> HiddenLayer:
        return HiddenLayer(rows.d)


def chain_rule(slopes: Array, coef: np.ndarray, directions: np.ndarray) -> Array:
    """sum over u of slopes[n, u] coef[u, k] directions[u, d], with shape (n, k, d)."""
    products = coef[:, :, None] * directions[:, None, :]
    flat = slopes @ like(products.reshape(len(coef), -1), slopes)
    return namespace(slopes).reshape(flat, (slopes.shape[0], *products.shape[1:]))


def sample(rows: Rows, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """At most `size` standardised rows on the host, and their weights."""
    rows = rows.lead or rows
    if rows.n > size:
        rows = rows.take(np.sort(rng.choice(rows.n, size, replace=False)))
    weights = np.ones(rows.n) if rows.weights is None else to_host(rows.weights)
    return to_host(rows.block()), weights


def check_width(width: int, setting: str) -> None:
    if width > MAX_WIDTH:
        count = f"{width:,}" if width < 10**15 else "more than 10^15"
        raise InputError(f"{setting} gives {count} terms; at most {MAX_WIDTH:,} are allowed")


def check_link(direct_link: Any, d: int) -> int:
    """The number of linear columns that `direct_link` asks for."""
    return d if check_flag(direct_link, "direct_link") else 0
