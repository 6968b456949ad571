"""A mean, quantile or risk model as a function of one matrix of numbers."""

from typing import Any

import numpy as np

from condrisk._backend import Array, like, namespace
from condrisk.engine.margin._learned import on_device
from condrisk.learners import MeanRegressor, QuantileRegressor, RiskRegressor


class EstimatorRows:
    """The columns are the caller's, with a code in place of each category."""

    def __init__(self, model: MeanRegressor | QuantileRegressor | RiskRegressor) -> None:
        self._state, self._layout = model._state, model._columns
        self._model = on_device(model, "cpu")
        count = model.n_features_in_
        self.features = [
            str(name) for name in self._layout.names or map("x{}".format, range(count))
        ]
        self._sources = self._layout._sources(count)
        self._codes = {j: _codes(values) for j, values in self._layout.categories.items()}

    def outputs(self, X: Array) -> tuple[dict[str, Array], Array]:
        """Each output, and whether each row is one that Python would take."""
        xp, known = namespace(X), True
        if self._codes:
            X = xp.take(X, like(self._sources, X, xp.int64), axis=1)
            codes = np.full(self._sources.size, np.nan)
            for j, own in self._codes.items():
                codes[self._sources == j] = own
            numeric = like(np.isnan(codes), X, bool)
            codes[list(self._layout.awaited)] = np.nan
            indicators = xp.astype(like(codes, X) == X, X.dtype)
            X, known = (
                xp.where(numeric, X, indicators),
                xp.sum(indicators, axis=1) == len(self._codes),
            )
        return self._model._outputs(self._state.scaler(X)), known

    def metadata(self) -> dict[str, Any]:
        model, limits, layout = self._model, self._state.limits, self._layout
        levels = [float(model.level)] if isinstance(model, QuantileRegressor) else []
        ranges = {
            self.features[j]: None if limits is None else limits.ends[:, place].tolist()
            for place, j in enumerate(self._sources)
            if j not in self._codes
        }
        categories = {
            self.features[j]: {str(layout.categories[j][k]): own[k] for k in self._met(j)}
            for j, own in self._codes.items()
        }
        levels = list(getattr(model, "levels_", levels))
        return {"levels": levels, "categories": categories, "training_ranges": ranges}

    def trial(self, spread: np.ndarray, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Rows that lie `spread` deviations out, what Python gives for them, and its unit."""
        model, scaler, n = self._model, self._state.scaler, len(spread)
        encoded = np.zeros((n, scaler.n_inputs))
        noise = spread[:, None] * rng.standard_normal((n, scaler.columns.size))
        encoded[:, scaler.columns] = scaler.centre + scaler.scale * noise
        X = encoded[:, np.unique(self._sources, return_index=True)[1]]
        given = X.astype(object) if self._codes else X
        for j, codes in self._codes.items():
            for row, k in enumerate(rng.choice(self._met(j), n)):
                X[row, j], given[row, j] = codes[k], self._layout.categories[j][k]
        answers = (
            model.risk_frame(given) if isinstance(model, RiskRegressor) else model.predict(given)
        )
        return X, np.reshape(np.asarray(answers), (n, -1)), self._state.unit

    def _met(self, j: int) -> list[int]:
        """Which categories of column j the fit has had rows of."""
        places = np.flatnonzero(self._sources == j)
        return [k for k, place in enumerate(places) if place not in self._layout.awaited]


def _codes(categories: tuple[Any, ...]) -> list[float]:
    """Numbers stand for themselves, since a rating of 1 must not be read as the second rating."""
    numbers = [
        float(each) for each in categories if isinstance(each, int | float) and abs(each) < 2**53
    ]
    return numbers if len(numbers) == len(categories) else list(range(len(categories)))
