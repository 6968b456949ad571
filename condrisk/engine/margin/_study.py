"""The learned and the polynomial margin, fitted on one cube and scored on another."""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from condrisk._checks import check_random_state
from condrisk._progress import within
from condrisk.engine._cluster import on_workers
from condrisk.engine.margin._model import DynamicMargin, check_same_grid, covered_losses
from condrisk.errors import DataWarning, InputError
from condrisk.scenarios import Cube
from condrisk.scenarios._cube import date_columns, long_frame

_HELD_OUT_SHARE = 0.25
_MIN_PATHS = 40


@dataclass(frozen=True)
class MarginScore:
    """How a margin did on paths that it was not fitted to, over the dates that have any P&L."""

    breach_rate: float
    breach_error: float
    """The standard error, taken over paths, since the dates of one path are dependent."""
    pinball: float

    @classmethod
    def of(cls, losses: np.ndarray, margin: np.ndarray, level: float) -> "MarginScore":
        live = losses.any(axis=1)
        excess = (losses - margin)[live] if live.any() else losses - margin
        by_path = (excess > 0).mean(axis=0)
        error = by_path.std() / np.sqrt(max(by_path.size - 1, 1))
        pinball = np.maximum(level * excess, (level - 1) * excess).mean()
        return cls(float(by_path.mean()), float(error), float(pinball))


@dataclass(frozen=True)
class MarginStudy:
    """Losses and each method's margin, (dates, paths), on the fitted paths and then the test's.

    Under a horizon the losses are scaled as the margin is. Breach rates then test the fit, and not
    the scaling.
    """

    model: DynamicMargin
    """The learned model, fitted."""
    cube: Cube
    paths: np.ndarray
    """Each column's number in the cube that it came from."""
    tested: np.ndarray
    losses: np.ndarray
    margins: dict[str, np.ndarray]

    @property
    def times(self) -> np.ndarray:
        return self.cube.times[: len(self.losses)]

    @property
    def title(self) -> str:
        model = self.model
        scaled = "" if model.horizon is None else f", scaled to {365 * model.horizon:.3g} days"
        return (
            f"{self.cube.netting_set or 'Netting set'}: margin {model.side}, "
            f"{100 * model.level:g}% {'VaR' if model.measure == 'var' else 'ES'}{scaled}"
        )

    def score(self, method: str) -> MarginScore:
        margin = self.margins[method][:, self.tested]
        return MarginScore.of(self.losses[:, self.tested], margin, self.model.level)

    def by_date(self) -> pd.DataFrame:
        """Expected margin over all paths, not deflated, and the share of test paths breached."""
        columns = self._calendar()
        for method, margin in self.margins.items():
            columns[f"{method}_margin"] = margin.mean(axis=1)
            columns[f"{method}_breach_rate"] = (self.losses > margin)[:, self.tested].mean(axis=1)
        return pd.DataFrame(columns)

    def to_frame(self) -> pd.DataFrame:
        """One row to each date and path."""
        sets = np.where(self.tested, "test", "fit")
        margins = {f"{method}_margin": margin for method, margin in self.margins.items()}
        return long_frame(
            self._calendar(), {"set": sets, "path": self.paths, "loss": self.losses} | margins
        )

    def _calendar(self) -> dict[str, np.ndarray]:
        return date_columns(self.cube, len(self.losses))


def study_margin(
    learned: DynamicMargin,
    polynomial: DynamicMargin,
    cube: Cube,
    test: Cube | None,
    executor: Any = None,
) -> MarginStudy:
    """Fit both and predict on every path. Without `test`, a quarter of the paths are held out."""
    if test is None:
        fitted, held_out = _split(cube.n_paths, learned.random_state)
        cube, test = cube.take_paths(fitted), cube.take_paths(held_out)
    else:
        _check_test(cube, test)
        fitted, held_out = np.arange(cube.n_paths), np.arange(test.n_paths)
    margins, models = {}, {}
    # The quick method goes first, so that a mistake in its settings shows at once.
    tasks = [partial(_fit, model, cube, test) for model in (polynomial, learned)]
    fits = (task() for task in tasks) if executor is None else on_workers(executor, tasks)
    for method in (polynomial.method, learned.method):
        with within(f"Fitting the {method} margin on {cube.n_paths:,} paths"):
            models[method], margins[method] = next(fits)
    return MarginStudy(
        models["learned"],
        cube,
        np.concatenate([fitted, held_out]),
        np.arange(cube.n_paths + test.n_paths) >= cube.n_paths,
        np.hstack([covered_losses(models["learned"], part) for part in (cube, test)]),
        dict(sorted(margins.items())),
    )


def _fit(model: DynamicMargin, cube: Cube, test: Cube) -> tuple[DynamicMargin, np.ndarray]:
    model = clone(model).fit(cube)
    return model, np.hstack([model.predict(cube), model.predict(test)])


def _split(n_paths: int, random_state: int) -> tuple[np.ndarray, np.ndarray]:
    if n_paths < _MIN_PATHS:
        raise InputError(f"holding paths out needs at least {_MIN_PATHS}; the cube has {n_paths}")
    order = check_random_state(random_state).permutation(n_paths)
    held_out, fitted = np.split(order, [round(_HELD_OUT_SHARE * n_paths)])
    return np.sort(fitted), np.sort(held_out)


def _check_test(cube: Cube, test: Cube) -> None:
    try:
        check_same_grid(test, cube.times, cube.close_out is not None)
    except InputError as error:
        raise InputError(f"the test {error}") from None
    if absent := set(cube.factors) - set(test.factors):
        raise InputError(f"the test cube lacks the factor {min(absent)!r}")
    common = min(cube.n_paths, test.n_paths)
    if np.array_equal(cube.values[:, :common], test.values[:, :common]):
        warnings.warn(
            "the test cube repeats the fitted paths, so its scores are not out of sample; "
            "simulate it with another seed",
            DataWarning,
            stacklevel=3,
        )
