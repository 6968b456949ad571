"""`fit` on Dask collections: what is refused, and which readouts make up each model."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils.validation import has_fit_parameter

from condrisk._backend import Array
from condrisk._checks import check_random_state
from condrisk.errors import InputError
from condrisk.learners._contracts import Journal, Surface
from condrisk.learners._degenerate import Atoms, Certain, warn_of_atoms
from condrisk.learners._estimator import Fitted, warn_unconverged
from condrisk.learners._fitting import Solver
from condrisk.learners._levels import ByLevel
from condrisk.learners._many import MANY_ROWS
from condrisk.learners._mean import MeanRegressor
from condrisk.learners._quantile import QuantileRegressor
from condrisk.learners._repeats import condensed
from condrisk.learners._risk import RiskRegressor, _check_levels
from condrisk.learners._rows import Rows
from condrisk.learners._stream import Chunk
from condrisk.learners._surfaces import Flat, RiskModel, Stack
from condrisk.learners.adaptive._fitter import Fitter
from condrisk.learners.distributed._data import Data, evaluated
from condrisk.learners.distributed._newton import fit_quantile
from condrisk.learners.distributed._paths import Paths
from condrisk.learners.distributed._staged import Partitions
from condrisk.learners.distributed._tally import Tally
from condrisk.learners.features._base import Basis
from condrisk.learners.staged._fit import fit_in_passes
from condrisk.learners.staged._job import Job


def fit_on_dask(estimator: Any, X: Any, y: Any, sample_weight: Any, groups: Any) -> Fitted:
    """The estimator's fitted state. Its settings have been checked, and it is not changed."""
    _refuse_what_needs_every_row(estimator, groups)
    paths, is_mean = Paths.of(X, y, sample_weight), isinstance(estimator, MeanRegressor)
    if paths.n <= MANY_ROWS:
        return _fit_here(estimator, paths.sample, y.ndim == 1)
    sampled = estimator._chooses_on_a_sample
    if sampled and (few := condensed(paths)) is not None:
        return _fit_here(estimator, few, y.ndim == 1)
    data = Data.of(paths, sampled, estimator.device, estimator.memory)
    rng, journal = check_random_state(estimator.random_state), Journal()
    if is_mean:
        model: Any = _mean(estimator, data, rng, journal)
    elif isinstance(estimator, QuantileRegressor):
        _check_for_quantiles(estimator, data)
        model = _quantile(estimator, data, rng, journal)
    else:
        _check_for_quantiles(estimator, data)
        model, data = _risk(estimator, data, rng, journal)
    warn_unconverged(journal)
    units, vector = data.units, y.ndim == 1 or not is_mean
    return Fitted(model, units.scaler, units.centre, units.unit, vector, "", journal)


def _fit_here(estimator: Any, rows: Chunk, vector: bool) -> Fitted:
    """For rows that are no more than a sample would be. The caller need not have a GPU."""
    local = copy.copy(estimator)
    local.device = "auto" if estimator.device == "cuda" else estimator.device
    local.fit(rows.X, rows.Y[:, 0] if vector else rows.Y, rows.weights)
    return replace(local._fitted, recipe="")


def _refuse_what_needs_every_row(estimator: Any, groups: Any) -> None:
    remedy = "or bring the rows to one machine with .compute()"
    for name in ("learner", "es_learner"):
        learner = getattr(estimator, name, None)
        if learner is not None and not isinstance(learner, Basis):
            raise InputError(
                f"{name}={learner!r} is not distributed. On Dask input, choose Linear(), "
                f"Polynomial(), Spline(), ELM() or RBF(), {remedy}."
            )
    if groups is not None:
        raise InputError(f"groups cannot be used on Dask input. Leave them out, {remedy}.")
    for name, allowed in (("solver", ("auto", "newton")), ("warm_start", (False,))):
        if (value := getattr(estimator, name)) not in allowed:
            raise InputError(
                f"{name}={value!r} is not distributed. Use {name}={allowed[0]!r}, {remedy}."
            )
    tail = getattr(estimator, "tail", "auto")
    if not isinstance(tail, str) and not has_fit_parameter(tail, "sample_weight"):
        raise InputError(
            f"tail={tail!r} takes no sample_weight, so it needs every residual. On Dask input, "
            f"choose one that does, such as GPDTail(), {remedy}."
        )


def _check_for_quantiles(estimator: Any, data: Data) -> None:
    if (columns := data.units.centre.size) > 1:
        name = type(estimator).__name__
        raise InputError(f"y must be one column of losses for {name}; it has {columns}")
    if not data.d and not data.constant:
        raise InputError(
            "no column of X varies, so there is no readout to distribute. Fit a tail such as "
            "AutoTail() to y.compute() instead."
        )


def _mean(estimator: Any, data: Data, rng: np.random.Generator, journal: Journal) -> Surface:
    if not data.d or data.constant:
        return Flat(np.zeros(data.units.centre.size))
    layer = data.layer(estimator.learner, rng)
    readout, journal.reports["mean"] = data.ridge(layer, estimator.penalty)
    return readout


def _quantile(estimator: Any, data: Data, rng: np.random.Generator, journal: Journal) -> Surface:
    if data.constant:
        return Flat(np.zeros(1))
    return _var(estimator, data, rng, journal, "quantile", float(estimator.level))


def _var(
    estimator: Any, data: Data, rng: np.random.Generator, journal: Journal, name: str, level: float
) -> Surface:
    layer = data.layer(estimator.learner, rng)
    solver = Solver(estimator.solver, estimator.tol, estimator.max_iter)
    readout, journal.reports[name] = fit_quantile(data, layer, level, estimator.penalty, solver)
    return readout


def _risk(
    estimator: Any, data: Data, rng: np.random.Generator, journal: Journal
) -> tuple[RiskModel, Data]:
    """The model, and the data in the units of that."""
    if data.constant:
        return Certain(Flat(np.zeros(1))), data
    tally, n = Tally.of(data.paths), data.paths.n
    if estimator._method() == "two_step":
        warn_of_atoms(tally.values, tally.counts, n, "two_step")
        return _two_step(estimator, data, rng, journal), data
    units = data.units
    centre, unit = Atoms.counted(tally.values, tally.counts, n).units(units.centre, units.unit)
    data = replace(data, units=replace(units, centre=centre, unit=unit))
    atoms = Atoms.counted(data.units.losses(tally.values), tally.counts, n)
    tail = None if isinstance(estimator.tail, str) else estimator.tail
    job = Job(Fitter(estimator.learner, rng), tail, atoms, journal, data.memory)
    return fit_in_passes(Partitions(data), job), data


def _two_step(
    estimator: RiskRegressor, data: Data, rng: np.random.Generator, journal: Journal
) -> ByLevel:
    """Layers are drawn in the order of the local method, so that a seed gives the same ones."""

    def regress(name: str, *target: Any) -> Surface:
        basis: Any = estimator.es_learner or estimator.learner
        layer = data.layer(basis, rng)
        readout, journal.reports[name] = data.ridge(layer, estimator.penalty, *target)
        return readout

    levels, quantiles, gaps = tuple(sorted(_check_levels(estimator.levels))), [], []
    for level in levels:
        quantiles.append(_var(estimator, data, rng, journal, f"VaR {level:g}", level))
        gaps.append(regress(f"ES {level:g}", partial(_excess, quantiles[-1], level)))
    parts = (regress("mean"), *quantiles, *gaps)
    return ByLevel(Stack(parts), levels, np.zeros(len(parts)), np.ones(len(parts)))


def _excess(var: Surface, level: float, rows: Rows, Y: Array) -> Array:
    return rows.xp.clip(Y - evaluated(var, rows), 0.0, None) / (1 - level)
