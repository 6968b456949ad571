"""The readouts on any dataset."""

from dataclasses import replace
from functools import partial

from condrisk._backend import MEMORY
from condrisk.learners._contracts import SolverReport
from condrisk.learners.data._dataset import Dataset, InMemory
from condrisk.learners.data._rows import Rows
from condrisk.learners.features._base import HiddenLayer
from condrisk.learners.solvers._readout import Readout
from condrisk.learners.solvers._ridge import check_penalty, fit_ridge, reported, solve_ridge
from condrisk.learners.solvers._spectrum import Spectrum
from condrisk.learners.solvers._sums import Sums, accumulate


def ridge(
    layer: HiddenLayer, data: Dataset[Rows], penalty: float | str, memory: int = MEMORY
) -> tuple[Readout, SolverReport]:
    if isinstance(data, InMemory):
        return fit_ridge(layer, data.block, data.block.Y, penalty, memory=memory)
    sums = replace(data.total(partial(_sums, layer, memory)), count=data.observations())
    fixed = check_penalty(penalty)
    return reported(*solve_ridge(layer, sums, Spectrum.of(sums.gram), fixed), fixed)


def _sums(layer: HiddenLayer, memory: int, rows: Rows) -> Sums:
    if bool(rows.xp.all(rows.weights == 1)):
        rows = replace(rows, weights=None)
    return accumulate(layer, rows, rows.Y, rows.xp.float64, memory)
