"""Pathwise values from cash flows, by regression backwards through the dates."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from condrisk._backend import to_host
from condrisk._checks import check_choice, check_finite
from condrisk._progress import showing, within
from condrisk.errors import InputError
from condrisk.learners import MeanRegressor
from condrisk.scenarios import Cube

_MOST_ERRORS = 4.5


@dataclass(frozen=True)
class LearnedValues:
    """The values of a stream of cash flows, as `learn_values` finds them.

    Attributes
    ----------
    cube : Cube
        The values with the flows, ready for `DynamicMargin` and `xva`.
    value_today, value_today_error : float
        The mean of the deflated flows, and its standard error on independent paths.
    models : tuple
        `models[j]` gives the value at date j from the factors; None where the value is zero.
    drift, drift_error : ndarray of shape (dates,)
        The mean of the deflated value less the deflated flows that followed, and its standard
        error. It should be zero to within a few of those.
    """

    cube: Cube
    value_today: float
    value_today_error: float
    models: tuple[Any, ...] = field(repr=False)
    drift: np.ndarray = field(repr=False)
    drift_error: np.ndarray = field(repr=False)

    def predict(self, factors: Any) -> np.ndarray:
        """Compute the values on other paths.

        Parameters
        ----------
        factors : mapping or array
            Those paths' risk factors, given as they were to `learn_values`.

        Returns
        -------
        ndarray of shape (dates, paths)
            The values, not deflated.
        """
        grids = list(factors.values()) if hasattr(factors, "values") else [factors]
        shape = np.shape(grids[0])[:2] if grids else self.cube.values.shape
        other = Cube(self.cube.times, np.zeros(shape), factors)
        if missing := [name for name in self.cube.factors if name not in other.factors]:
            raise InputError(f"factors lacks {missing}; it has {list(other.factors)}")
        inputs = _inputs(other, list(self.cube.factors))
        rows = zip(self.models, inputs, strict=True)
        return np.array([np.zeros(len(X)) if m is None else _predicted(m, X) for m, X in rows])

    def to_frame(self) -> pd.DataFrame:
        """One row to a date: its time, the mean value, `drift` and `drift_error`."""
        columns = {
            "time": self.cube.times,
            "mean_value": self.cube.values.mean(axis=1),
            "drift": self.drift,
            "drift_error": self.drift_error,
        }
        return pd.DataFrame(columns)


def learn_values(
    times: Any,
    factors: Any,
    cash_flows: Any,
    numeraire: Any = None,
    *,
    tradable: Sequence[str] = (),
    derivatives: Any = None,
    estimator: Any = None,
    random_state: Any = 0,
    progress: bool = False,
) -> LearnedValues:
    """Learn pathwise values from cash flows, by regression backwards through the dates.

    With N the numeraire and V = 0 at the end::

        V[j] = E[(V[j+1] + cash_flows[j+1]) N[j] / N[j+1] | factors[j]]

    Regressing on the next value, not on all later flows, leaves one step's noise in each fit.

    Parameters
    ----------
    times : array of shape (dates,)
        Years from today, as in `Cube`.
    factors : mapping or array
        As in `Cube`. They must hold all that later flows depend on, such as a running average or a
        barrier's state.
    cash_flows : array of shape (dates, paths)
        Row j is what each path receives after date j - 1 and up to date j, valued at date j. V[j]
        excludes it.
    numeraire : array, optional
        As in `Cube`.
    tradable : sequence of str, optional
        Factors whose deflated values are martingales, such as prices of assets that pay nothing.
        Each date is then fitted again with the gains of a delta hedge in them taken off, which
        leaves the mean as it was and removes most of the noise.
    derivatives : mapping or array, optional
        Given as `factors` is. Row j holds, on each path, the derivative in the factors at date j of
        all later flows valued at date j: the sum over i > j of cash_flows[i] N[j] / N[i]. One
        adjoint sweep gives every row. The last is not used.
    estimator : regressor, optional
        By default `MeanRegressor()`. A copy is fitted at each date. A `MeanRegressor` starts each
        date from the one after it.
    random_state : int, Generator or None, default 0
        Seeds a `MeanRegressor` that has no seed.
    progress : bool, default False
        Show each date on standard error.

    Returns
    -------
    LearnedValues
        The cube of values, today's value, and each date's model.
    """
    try:
        given = Cube(times, cash_flows, factors, numeraire=numeraire)
    except InputError as error:
        raise InputError(str(error).replace("values", "cash_flows", 1)) from None
    if not given.factors:
        raise InputError("factors must hold at least one risk factor to regress on; got none")
    flows, deflator = given.values, 1 / given.numeraire
    inputs, model = _inputs(given, list(given.factors)), _copy(estimator, random_state)
    hedges = _hedges(given, tradable, model)
    slopes = _slopes(given, derivatives, model)
    values, period_flows = np.zeros_like(flows), np.zeros_like(flows)
    models: list[Any] = [None] * given.n_dates
    with showing(progress), within("Learning values"):
        for j in reversed(range(given.n_dates - 1)):
            discount = deflator[j + 1] / deflator[j]
            period_flows[j] = discount * flows[j + 1]
            target = discount * values[j + 1] + period_flows[j]
            if target.any():
                gains = discount[:, None] * inputs[j + 1][:, hedges] - inputs[j][:, hedges]
                with within(f"date {j + 1:,} of {given.n_dates:,}"):
                    model = _fitted(model, inputs[j], target, hedges, gains, slopes[j])
                models[j], values[j] = model, _predicted(model, inputs[j])
    deflated = flows * deflator
    later = np.cumsum(deflated[::-1], axis=0)[::-1]
    gap, root = values * deflator - (later - deflated), math.sqrt(given.n_paths)
    today = float(later[0].mean())
    cube = replace(given, values=values, flows=period_flows, value_today=today)
    spread = float(later[0].std()) / root
    return LearnedValues(
        cube, today, spread, tuple(models), gap.mean(axis=1), gap.std(axis=1) / root
    )


def _fitted(
    later: Any,
    X: np.ndarray,
    target: np.ndarray,
    hedges: list[int],
    gains: np.ndarray,
    slopes: np.ndarray | None,
) -> Any:
    """One date's model, from that of the date after. `gains` are those of the `hedges` columns."""
    # Other libraries' warm starts add to the last fit instead of replacing it.
    model = copy.deepcopy(later) if isinstance(later, MeanRegressor) else _copy(later, None)
    options = {} if slopes is None else {"derivatives": slopes}
    model.fit(X, target, **options)
    if hedges:
        deltas = to_host(model.gradient(X))[:, hedges]
        model.fit(X, target - np.sum(deltas * gains, axis=1), **options)
    return model


def _inputs(cube: Cube, names: list[str]) -> np.ndarray:
    return np.stack([cube.factors[name] for name in names], axis=2)


def _slopes(cube: Cube, derivatives: Any, model: Any) -> Any:
    """Each date's derivatives, (paths, factors), or None for each."""
    if derivatives is None:
        return [None] * cube.n_dates
    if not isinstance(model, MeanRegressor):
        raise InputError(f"only a MeanRegressor can take derivatives; got {model!r}")
    try:
        given = Cube(cube.times, cube.values, derivatives)
    except InputError as error:
        raise InputError(f"derivatives must be given as factors is: {error}") from None
    names = list(cube.factors)
    if not hasattr(derivatives, "keys") and len(given.factors) == len(names):
        return _inputs(given, list(given.factors))
    if set(given.factors) != set(names):
        raise InputError(f"derivatives must be in the factors {names}; got {list(given.factors)}")
    return _inputs(given, names)


def _hedges(cube: Cube, tradable: Sequence[str], model: Any) -> list[int]:
    """The columns of the tradable factors, once the paths bear out that they are martingales."""
    names = [tradable] if isinstance(tradable, str) else list(dict.fromkeys(tradable))
    if names and not isinstance(model, MeanRegressor):
        raise InputError(f"tradable needs the gradient of a MeanRegressor; got {model!r}")
    for name in names:
        deflated = cube.factors[check_choice(name, "tradable", cube.factors)] / cube.numeraire
        gain = deflated[-1] - deflated[0]
        noise = gain.std() / math.sqrt(cube.n_paths) + 1e-12 * np.abs(deflated).mean()
        if abs(gain.mean()) > _MOST_ERRORS * noise:
            raise InputError(
                f"tradable factor {name!r} is not a martingale once divided by the numeraire: its "
                f"mean moves by {gain.mean():.3g}, or {abs(gain.mean()) / noise:.0f} "
                "standard errors"
            )
    return [list(cube.factors).index(name) for name in names]


def _copy(estimator: Any, random_state: Any) -> Any:
    if estimator is None:
        estimator = MeanRegressor()
    if not (hasattr(estimator, "fit") and hasattr(estimator, "predict")):
        raise InputError(f"estimator must have fit and predict methods; got {estimator!r}")
    estimator = clone(estimator, safe=False)
    if isinstance(estimator, MeanRegressor):
        seed = random_state if estimator.random_state is None else estimator.random_state
        estimator.set_params(warm_start=True, random_state=seed)
    return estimator


def _predicted(model: Any, X: np.ndarray) -> np.ndarray:
    measure = model.mean if hasattr(model, "value_at_risk") else model.predict
    values = to_host(measure(X)).reshape(len(X))
    check_finite(values, "the estimator's prediction")
    return values
