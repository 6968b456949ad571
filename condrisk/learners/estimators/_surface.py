"""Predictions, intervals and gradients of a mean or a quantile."""

from typing import Any

from condrisk._backend import Array, like, namespace
from condrisk.learners.estimators._base import Estimator, lazy_on_dask


class SurfaceEstimator(Estimator):
    """An estimator whose model is one `Surface`."""

    @lazy_on_dask
    def predict(self, X: Any) -> Array:
        """Evaluate the fitted function.

        Parameters
        ----------
        X : array or table of shape (n, d)
            The inputs.

        Returns
        -------
        array of shape (n,), or (n, k) after a fit to k columns
            In the units of y.
        """
        return self._map(X, self._values)

    def _values(self, Z: Array) -> Array:
        state = self._state
        result = state.model(state.mapped(Z)) * like(state.unit, Z) + like(state.centre, Z)
        return result[:, 0] if state.vector else result

    def _outputs(self, Z: Array) -> dict[str, Array]:
        return self._named(self._values(Z))

    def _named(self, values: Array) -> dict[str, Array]:
        """Predictions under the names of `risk_frame`'s columns, numbered if y was a matrix."""
        name = next((f"var_{level!r}" for level in self._checked_levels()), "mean")
        if values.ndim == 1:
            return {name: values}
        return {f"{name}_{j + 1}": values[:, j] for j in range(values.shape[1])}

    def predict_interval(self, X: Any, interval: float = 0.9) -> tuple[Array, Array]:
        """Bound the true value of what `predict` estimates. It is no interval for a new y.

        Parameters
        ----------
        X : array or table of shape (n, d)
            The inputs.
        interval : float
            The confidence, strictly between 0 and 1.

        Returns
        -------
        low, high : array
            Each has the shape of `predict(X)`.

        Raises
        ------
        InputError
            If the fit kept no folds, which only learner "auto" does.
        """
        bounds = self._bounds(X, interval)
        return bounds[:, 0, ...], bounds[:, 1, ...]

    @lazy_on_dask
    def _bounds(self, X: Any, interval: float) -> Array:
        state, intervals = self._state, self._intervals(interval)

        def bounds(Z: Array) -> Array:
            both = namespace(Z).stack(intervals.of_surface(state.model, state.mapped(Z)), axis=1)
            result = both * like(state.unit, Z) + like(state.centre, Z)
            return result[:, :, 0] if state.vector else result

        return self._map(X, bounds)

    @lazy_on_dask
    def gradient(self, X: Any) -> Array:
        """Differentiate `predict` in each input.

        Parameters
        ----------
        X : array or table of shape (n, d)
            The inputs.

        Returns
        -------
        array of shape (n, d), or (n, k, d) for k columns
            Zero for a category, and for a column that was constant in the fit or a copy.
        """
        state = self._state

        def slopes(Z: Array) -> Array:
            result = state.chain(Z, state.model.gradient(state.mapped(Z))) * like(
                state.unit[:, None], Z
            )
            return self._columns.slopes(result[:, 0, :] if state.vector else result)

        return self._map(X, slopes)
