"""The kernels of c/layers.c: a hidden layer's features, their Gram matrix, and a readout."""

import ctypes
from dataclasses import dataclass
from typing import Any

import numpy as np

from condrisk.kernels._library import Library
from condrisk.kernels._threads import thread_limit

FUNCTIONS = (
    *("sigmoid", "relu", "softplus", "elu", "tanh", "bend"),
    *("gaussian", "multiquadric", "inverse_quadratic", "thin_plate"),
)

_MOST_LANES = 16
_CELLS_TO_SHARE = 1 << 15


@dataclass(frozen=True)
class Units:
    """With v = weights . [1, z]: gains function(v + sharpness |[1, z]|^2) + slopes v + offsets.

    `weights` is (units, 1 + d). Only a radial function has a sharpness.
    """

    function: str
    weights: np.ndarray
    sharpness: float = 0.0
    gains: np.ndarray | float = 1.0
    slopes: np.ndarray | float = 0.0
    offsets: np.ndarray | float = 0.0


class _Matrix(ctypes.Structure):
    _fields_ = (
        ("data", ctypes.c_void_p),
        *((name, ctypes.c_int64) for name in ("rows", "columns", "row_step", "column_step")),
        ("item_bytes", ctypes.c_int64),
    )


class _Layer(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64) for name in ("d", "linear", "width", "stride", "function")),
        ("sharpness", ctypes.c_double),
        *((name, ctypes.c_void_p) for name in ("columns", "centre", "gain", "table")),
    )


class LayerKernel:
    """Products with A = [1, Z[:, :linear], units(Z)], where Z = (X[:, columns] - centre) gain.

    A is made in the library's precision. X has `n_inputs` columns of float32 or float64, in any
    layout, and is read where it lies.
    """

    def __init__(
        self,
        library: Library,
        linear: int,
        units: Units | None,
        n_inputs: int,
        columns: np.ndarray | None = None,
        centre: np.ndarray | float = 0.0,
        gain: np.ndarray | float = 1.0,
    ) -> None:
        d = n_inputs if columns is None else len(columns)
        if not 0 <= linear <= d or (units is not None and units.weights.shape[1] != 1 + d):
            raise ValueError(f"the hidden layer was not made for {d} inputs")
        self._library, self._n_inputs, self._linear = library, n_inputs, linear
        self.dtype = np.dtype(f"float{library.bits}")
        self.width = 1 + linear + (0 if units is None else len(units.weights))
        self._stride = -(-self.width // _MOST_LANES) * _MOST_LANES
        # Indexing refuses a column that X lacks.
        self._columns = None if columns is None else np.arange(n_inputs, dtype=np.int64)[columns]
        if self._columns is not None and np.array_equal(self._columns, np.arange(d)):
            self._columns = None
        self._centre, self._gain = np.full(d, centre, np.float64), np.full(d, gain, np.float64)
        self._table = None if units is None else self._tabulated(units)
        self._function = 0 if units is None else FUNCTIONS.index(units.function)
        self._sharpness = 0.0 if units is None else units.sharpness

    def features(self, X: np.ndarray, out: np.ndarray) -> None:
        """Fill `out`, whose rows must each be contiguous, with the last columns of A."""
        rows, count = out.shape
        if not out.size:
            return
        fits = out.dtype == self.dtype and rows == len(X) and count <= self.width
        if not fits or not out.flags.writeable or (count > 1 and out.strides[1] != out.itemsize):
            raise ValueError(f"out cannot take {len(X)} rows of {self.dtype} features")
        self._call("layer_features", X, out, count, out.strides[0] // out.itemsize)

    def readout(self, X: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """A coef: (n, n_inputs), (width, k) -> (n, k)."""
        if len(coef) != self.width:
            raise ValueError(f"coef must have {self.width} rows; got {len(coef)}")
        k = coef.shape[1]
        padded, out = np.zeros((k, self._stride), self.dtype), np.empty((len(X), k), self.dtype)
        padded[:, : self.width] = coef.T
        self._call("layer_readout", X, padded, k, out)
        return out

    def gram(
        self,
        X: np.ndarray,
        Y: np.ndarray | None = None,
        weights: np.ndarray | None = None,
        memory: int | None = None,
    ) -> np.ndarray:
        """B' diag(weights) B in float64, where B = [A, Y].

        Each thread has a sum of its own, so fewer run if theirs would take over `memory` bytes.
        """
        size, n = self.width + (0 if Y is None else Y.shape[1]), len(X)
        total = np.zeros((size, size))
        targets = None if Y is None else _matrix(Y, n, Y.shape[1])
        shares = None if weights is None else _matrix(weights[:, None], n, 1)
        most = None if memory is None else memory // (size * size * self.dtype.itemsize)
        self._call("layer_gram", X, targets, shares, total, most_threads=most)
        return total

    def _tabulated(self, units: Units) -> np.ndarray:
        table = np.zeros((units.weights.shape[1] + 3, self._stride), self.dtype)
        placed = table[:, 1 + self._linear : self.width]
        placed[:-3] = units.weights.T
        placed[-3], placed[-2], placed[-1] = units.gains, units.slopes, units.offsets
        return table

    def _call(self, name: str, X: np.ndarray, *rest: Any, most_threads: int | None = None) -> None:
        arrays = (self._columns, self._centre, self._gain, self._table)
        layer = _Layer(
            *(self._centre.size, self._linear, self.width, self._stride),
            *(self._function, self._sharpness),
            *(None if array is None else array.ctypes.data for array in arrays),
        )
        threads = thread_limit() if len(X) * self.width >= _CELLS_TO_SHARE else 1
        threads = threads if most_threads is None else min(threads, most_threads)
        inputs = _matrix(X, len(X), self._n_inputs)
        self._library.call(name, ctypes.byref(layer), inputs, *rest, threads)


def _matrix(array: np.ndarray, rows: int, columns: int) -> Any:
    if array.shape != (rows, columns) or array.dtype not in (np.float32, np.float64):
        raise ValueError(
            f"a kernel needs floats of shape {(rows, columns)}; got {array.dtype} {array.shape}"
        )
    return ctypes.byref(_Matrix(array.ctypes.data, rows, columns, *array.strides, array.itemsize))
