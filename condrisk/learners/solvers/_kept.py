"""Ridge regression of one set of targets after another on the same rows."""

from typing import Any

import numpy as np

from condrisk._backend import MEMORY, Array
from condrisk._checks import check_count, check_vector
from condrisk.errors import InputError
from condrisk.learners._contracts import SolverReport
from condrisk.learners.data._dataset import InMemory
from condrisk.learners.data._rows import Rows
from condrisk.learners.features._base import HiddenLayer
from condrisk.learners.solvers._readout import Readout
from condrisk.learners.solvers._ridge import (
    check_penalty,
    reported,
    solve_if_trusted,
    solve_ridge,
    tries_float32,
)
from condrisk.learners.solvers._spectrum import Spectrum
from condrisk.learners.solvers._sums import Sums, Sweep


class KeptRidge:
    """`fit_ridge`, keeping the factorisation, and the hidden layer if it fits in `memory` bytes.

    The first solve costs a whole fit, and settles whether later ones try float32 first.
    The arrays of `rows` must not change.
    """

    def __init__(self, layer: HiddenLayer, rows: Rows, memory: int = MEMORY) -> None:
        self._layer, self._rows = layer, rows
        self._memory = check_count(memory, "memory")
        self._narrow: Factorisation | None = None
        self._wide: Factorisation | None = None

    def solve(self, Y: Array, penalty: Any) -> tuple[Readout, SolverReport]:
        """Fit standardised Y, (n, k). `penalty` is "auto", a number, or one number to a target."""
        fixed, layer, xp = _penalties(penalty, Y.shape[1]), self._layer, self._rows.xp
        first = self._narrow is None and self._wide is None
        if first and tries_float32(layer, InMemory.of(self._rows)):
            self._narrow = Factorisation(layer, self._rows, xp.float32, self._memory, self._memory)
        if self._narrow is not None:
            with np.errstate(over="ignore", invalid="ignore"):
                sums = self._narrow.sums(Y)
            if np.isfinite(sums.gram).all():
                fit = solve_if_trusted(layer, sums, self._narrow.spectrum(sums), fixed)
                if fit is not None:
                    return reported(*fit, fixed)
            if first:
                self._narrow = None
        if self._wide is None:
            room = self._memory - (0 if self._narrow is None else self._narrow.bytes)
            self._wide = Factorisation(layer, self._rows, xp.float64, self._memory, room)
        sums = self._wide.sums(Y)
        return reported(*solve_ridge(layer, sums, self._wide.spectrum(sums), fixed), fixed)


class Factorisation:
    """The Gram matrix of a layer on some rows, and its spectrum, for any number of targets.

    The hidden layer is held too, in `dtype`, if it fits in `room` bytes.
    """

    def __init__(self, layer: HiddenLayer, rows: Rows, dtype: Any, memory: int, room: int) -> None:
        size = rows.n * (1 + layer.width) * rows.xp.finfo(dtype).bits // 8
        self.bytes = size if size <= room else 0
        self.sweep = Sweep(layer, rows, dtype, memory, hold=size <= room)
        self._first: Sums | None = None
        self._spectrum: Spectrum | None = None

    def sums(self, Y: Array) -> Sums:
        # The first targets also go through `retarget`, so that equal targets give equal bits.
        self._first = self._first or self.sweep.sums(Y[:, :1])
        return self.sweep.retarget(self._first, Y)

    def spectrum(self, sums: Sums) -> Spectrum:
        self._spectrum = self._spectrum or Spectrum.of(sums.gram)
        return self._spectrum


def _penalties(penalty: Any, k: int) -> float | np.ndarray | None:
    if np.ndim(penalty) == 0:
        return check_penalty(penalty)
    penalties = check_vector(penalty, "penalty")
    if penalties.size != k or penalties.min() < 0:
        raise InputError(f"penalty must be {k} numbers of at least 0; got {penalties.tolist()}")
    return penalties
