"""A margin model as a function of one matrix, each row of which is a path on a date.

`DynamicMargin` works through a cube date by date. Here each row looks up its own date's constants.
"""

from functools import partial, reduce
from operator import mul
from typing import Any

import numpy as np

from condrisk._backend import Array, filled, like, namespace
from condrisk.engine.margin._inputs import VALUE, monomial_factors
from condrisk.engine.margin._learned import LearnedMargin
from condrisk.engine.margin._model import DynamicMargin
from condrisk.errors import InputError
from condrisk.learners import RiskRegressor
from condrisk.scenarios import Cube
from condrisk.scenarios._cube import HALF_A_DAY


class MarginRows:
    """The columns are the regressors, then the value if a learned model lacks it, then the time."""

    def __init__(self, model: DynamicMargin) -> None:
        self._model, self._inputs, self._fitted = model, model.inputs_, model.model_
        self._times, names = model.times_[: len(self._inputs.centre)], self._inputs.names
        if isinstance(self._fitted, LearnedMargin):
            names = names if VALUE in names else (*names, VALUE)
            if not isinstance(estimator := self._fitted.estimator, RiskRegressor | None):
                raise InputError(
                    f"cannot export a DynamicMargin whose estimator is a {type(estimator).__name__}"
                    "; fit it with the default estimator or a RiskRegressor"
                )
        self.features = [*names, "time"]

    def outputs(self, X: Array) -> tuple[dict[str, Array], Array]:
        """The margin, and whether each row's time is one of the fit's."""
        xp, inputs, fitted, times = namespace(X), self._inputs, self._fitted, self._times
        date = xp.searchsorted(like((times[1:] + times[:-1]) / 2, X), X[:, -1])
        at = partial(_on_dates, date, X)
        x = (X[:, : len(inputs.names)] - at(inputs.centre[:, 0])) * at(inputs.weight[:, 0])
        if isinstance(fitted, LearnedMargin):
            dead = (X[:, -2] == 0) & (at(fitted.zero_is_dead) > 0)
            margin = xp.where(dead, 0.0, xp.maximum(self._learned(fitted, x, at), 0.0))
        else:
            variance = xp.sum(_monomials(x, fitted.order) * at(fitted.coefficients), axis=1)
            margin = xp.maximum(fitted.multiplier * xp.sqrt(xp.maximum(variance, 0.0)), 0.0)
        return {"margin": margin}, xp.abs(X[:, -1] - at(times)) <= HALF_A_DAY

    def _learned(self, fitted: LearnedMargin, x: Array, at: Any) -> Array:
        xp, inputs, estimator, columns = namespace(x), self._inputs, fitted.estimator, [x]
        if estimator is None:
            return at(fitted.centre)
        if inputs.residual is not None:
            terms = xp.concat([x[:, -1:], _monomials(x[:, :-1], inputs.order)], axis=1)
            left_over = xp.sum(terms * at(inputs.residual), axis=1)
            if inputs.ends is not None:
                left_over = xp.clip(left_over, *map(at, inputs.ends.T))
            columns.append(xp.asinh(left_over)[:, None])
        Z = estimator._state.scaler(xp.concat([*columns, at(fitted.clock)[:, None]], axis=1))
        (risk,) = estimator._measures(Z, [(fitted.measure, fitted.level)])
        return at(fitted.centre) + xp.where(at(fitted.scale) > 0, at(fitted.scale) * risk, 0.0)

    def metadata(self) -> dict[str, Any]:
        model, names = self._model, self._inputs.names
        ranges = dict.fromkeys(names)
        if (resemblance := getattr(model, "_resemblance", None)) is not None:
            ends = self._in_units(resemblance.ends.transpose(1, 0, 2))
            ranges = dict(zip(names, ends.transpose(2, 0, 1).tolist(), strict=True))
        period = getattr(model, "_horizon", None) or getattr(model, "_period", None)
        return {
            "levels": [float(model.level)],
            "categories": {},
            "training_ranges": ranges,
            "times": self._times.tolist(),
            "side": model.side,
            "measure": model.measure,
            "margin_period": period,
        }

    def trial(self, spread: np.ndarray, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Rows that lie `spread` deviations out, what Python gives for them, and its unit."""
        names, times = self._inputs.names, self._times
        noise = spread[:, None] * rng.standard_normal((times.size, len(spread), len(names)))
        grids = dict(zip(names, self._in_units(noise).transpose(2, 0, 1), strict=True))
        values = grids.pop(VALUE, np.ones(noise.shape[:2]))
        values[:, 0] = 0.0
        cube = Cube(times, values, grids)
        margin = self._model._evaluated(cube, self._inputs.of(cube), None)
        columns = [(grids | {VALUE: values})[name].ravel() for name in self.features[:-1]]
        X = np.column_stack([*columns, times.repeat(len(spread))])
        unit = getattr(self._fitted, "scale", margin.mean(axis=1))
        return X, margin.reshape(-1, 1), unit.repeat(len(spread))[:, None]

    def _in_units(self, standardised: np.ndarray) -> np.ndarray:
        weight = self._inputs.weight
        return self._inputs.centre + standardised / np.where(weight > 0, weight, np.inf)


def _on_dates(date: Array, reference: Array, table: np.ndarray) -> Array:
    return namespace(date).take(like(table, reference), date, axis=0)


def _monomials(x: Array, order: int) -> Array:
    """As `monomials`, by one product to a degree and not one to a term."""
    xp, d = namespace(x), x.shape[1]
    padded = xp.concat([x, filled((x.shape[0], 1), 1.0, x)], axis=1)
    table = np.array(
        [(*own, *[d] * (max(order, 1) - len(own))) for own in monomial_factors(d, order)]
    )
    return reduce(mul, (xp.take(padded, like(each, x, xp.int64), axis=1) for each in table.T))
