"""From a caller's pathwise derivatives, and the fit without them, to the fit with them."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from condrisk._backend import Backend, to_host
from condrisk._checks import check_weights
from condrisk._progress import within
from condrisk.errors import InputError
from condrisk.learners._contracts import FitLog, Learner, Surface
from condrisk.learners._surfaces import Flat, Stack
from condrisk.learners.data._dataset import InMemory
from condrisk.learners.data._inputs import group_codes, real_array
from condrisk.learners.data._layout import Layout
from condrisk.learners.data._rows import Rows, first_twins
from condrisk.learners.data._tables import as_table, plain
from condrisk.learners.estimators._screening import screened, warn_caller
from condrisk.learners.estimators._state import FitState
from condrisk.learners.features._input_map import Mapped
from condrisk.learners.methods._learners import Fitter
from condrisk.learners.methods._refit import columns
from condrisk.learners.methods.differential._method import DifferentialMethod
from condrisk.learners.methods.differential._sample import FOLDS, Sample

_FEWEST_GROUPS = 40


def cannot_take_derivatives(taker: str, reason: str) -> InputError:
    return InputError(
        f"{taker} cannot take derivatives: {reason}. Only MeanRegressor.fit takes them, on rows "
        "in memory and with solver='auto'."
    )


def read_derivatives(given: Any, layout: Layout, n: int, k: int, width: int) -> np.ndarray:
    """(n, k, width), in the columns of the encoded X. A category's indicators get zero."""
    count = layout.count(width)
    numeric = [j for j in range(count) if j not in layout.categories]
    parts, found = _by_target(given)
    parts = [_by_name(part, layout, numeric) for part in parts]
    if len(parts) != k or any(part.shape != (n, count) for part in parts):
        wanted = f"({n}, {count}), as X has" if k == 1 else f"({n}, {k}, {count})"
        raise InputError(
            f"derivatives must have shape {wanted}: one for each row{', target' * (k > 1)} and "
            f"input; got {found}"
        )
    result = np.zeros((n, k, width))
    places = layout._sources(count).searchsorted(numeric)
    for target, part in enumerate(parts):
        part = pd.DataFrame(part).iloc[:, numeric] if layout.categories else part
        result[:, target, places] = real_array(part, "derivatives", Backend(), matrix=True)
    return result


def _by_target(given: Any) -> tuple[list[Any], str]:
    """A pandas table or a host array for each target, and the shape that was given, in words."""
    if isinstance(given, list | tuple) and given and all(hasattr(t, "columns") for t in given):
        return list(map(as_table, given)), f"tables of shapes {[table.shape for table in given]}"
    if isinstance(given := as_table(given), pd.DataFrame):
        return [given], str(given.shape)
    try:
        array = np.ma.filled(given.astype(float), np.nan) if np.ma.isMA(given) else to_host(given)
    except ValueError as error:
        raise InputError(f"derivatives cannot be used: {error}") from None
    if array.ndim == 3:
        return list(array.transpose(1, 0, 2)), str(array.shape)
    return [array[:, None] if array.ndim == 1 else array], str(array.shape)


def _by_name(table: Any, layout: Layout, numeric: list[int]) -> Any:
    """A table's columns in the order of X's, if both have names. A category needs none."""
    if not isinstance(table, pd.DataFrame) or layout.names is None:
        return table
    names = list(map(plain, table.columns))
    if names == list(range(len(names))) and set(names) != set(layout.names):
        return table
    if len(set(names)) < len(names):
        raise InputError(f"derivatives has more than one column of the same name: {names}")
    if missing := [layout.names[j] for j in numeric if layout.names[j] not in names]:
        raise InputError(f"derivatives lacks the columns {missing} of X; it has {names}")
    return table.iloc[:, [names.index(name) if name in names else 0 for name in layout.names]]


@dataclass(frozen=True)
class Differentials:
    """The caller's checked rows on the host: X encoded, Y (n, k) and derivatives (n, k, width)."""

    X: np.ndarray
    Y: np.ndarray
    derivatives: np.ndarray
    weights: Any
    groups: Any

    def fitted(
        self,
        state: FitState,
        learner: Learner | None,
        penalty: float | str,
        rng: np.random.Generator,
        memory: int,
    ) -> FitState:
        """`state` is the fit to the values. It stands for any target that derivatives fail."""
        k = self.Y.shape[1]
        unused = replace(state, derivatives=np.zeros(k, bool))
        if not state.scaler.columns.size or not (samples := self._samples(state, rng)):
            return unused

        def fit_plain(rows: Rows) -> Surface:
            data = InMemory.of(rows if state.inputs is None else state.inputs.rows(rows))
            return mapped(Fitter(data, learner, rng, FitLog(), penalty, memory=memory).mean(""))

        def mapped(surface: Surface) -> Surface:
            return surface if state.inputs is None else Mapped(state.inputs, surface)

        flat = isinstance(state.model, Flat)
        own = map(Flat, state.model.values[:, None]) if flat else columns(state.model)
        parts, used, log = list(map(mapped, own)), np.zeros(k, bool), state.log
        for j, sample in enumerate(samples):
            stage = "mean with derivatives" if k == 1 else f"mean {j} with derivatives"
            with within(stage):
                method = DifferentialMethod(sample(), learner, penalty, rng, memory)
                outcome = method.fit(parts[j], fit_plain)
            log.trials[stage] = outcome.trials
            if outcome.gap:
                _warn_of_gap("y" if k == 1 else f"column {j} of y", outcome.gap * state.unit[j])
            if outcome.surface is not None and outcome.report is not None:
                parts[j], used[j], log.reports[stage] = outcome.surface, True, outcome.report
        if not used.any():
            return unused
        model = parts[0] if k == 1 else Stack(tuple(parts))
        return replace(state, model=model, inputs=None, recipe="", derivatives=used)

    def _samples(self, state: FitState, rng: np.random.Generator) -> list[partial[Sample]]:
        """What makes each target's rows, screened and standardised as for the plain fit."""
        n, scaler = len(self.X), state.scaler
        weights = check_weights(self.weights, n)
        rows, screening = screened(Rows.raw(self.X, self.Y, weights), weights)
        weights = np.ones(n) if weights is None else weights / weights.max()
        kept = weights > 0
        for found in screening.strays:
            kept[found.rows] = False
        for found in screening.winsorised:  # A value that is held at a bound does not move.
            self.derivatives[found.rows, found.column] = 0
        centre = state.centre - screening.restored(np.zeros(state.centre.size), "mean")
        Z, Y = scaler(rows.X), (rows.Y - centre) / state.unit
        # A column moves with its copies, which the scaler leaves out.
        copies = first_twins(rows.X)[:, None] == scaler.columns
        slopes = self.derivatives[kept] @ (copies * scaler.scale) / state.unit[:, None]
        flags = np.all((Z.min(axis=0) == Z) | (Z.max(axis=0) == Z), axis=0)
        slopes[:, :, flags] = 0
        codes = group_codes(self.groups, n)
        labels = () if codes is None else (codes[kept],)
        first, copy_of = _distinct(Z, Y, slopes.reshape(len(Z), -1), *labels)
        weights = np.bincount(copy_of, weights[kept])
        groups = pd.factorize(labels[0][first])[0] if labels else np.arange(first.size)
        if (count := groups.max() + 1) < _FEWEST_GROUPS or flags.all():
            few = f"{count} distinct {'groups' if labels else 'rows'} are too few to check them on"
            cause = f"{few}; it takes {_FEWEST_GROUPS}"
            cause = "no input takes more than two values" if flags.all() else cause
            warn_caller(f"the derivatives are not used, since {cause}.")
            return []
        Z, weights, folds = Z[first], weights / weights.mean(), rng.permutation(count) % FOLDS

        def sample(j: int) -> Sample:
            return Sample(Z, Y[first, j], slopes[first, j], weights, groups, folds[groups], flags)

        return [partial(sample, j) for j in range(Y.shape[1])]


def _distinct(*blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each set of equal rows, and each row's set: none is held out against a copy."""
    table = pd.DataFrame(np.column_stack(blocks))
    codes = pd.factorize(pd.util.hash_pandas_object(table, index=False))[0]
    return np.unique(codes, return_index=True)[1], codes


def _warn_of_gap(name: str, gap: float) -> None:
    warn_caller(
        f"the derivatives disagree with {name}, and are not used: a surface fitted to them alone "
        f"misses the mean of the values by at least {gap:.2g} in root mean square. Pathwise "
        "derivatives leave out a jump, as in a digital or a barrier; smooth the payoff. Otherwise "
        "check their units, sign and column order."
    )
