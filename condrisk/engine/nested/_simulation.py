"""Nested simulation from two functions: one draws states, the other a loss from each."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from condrisk._backend import MEMORY, returned
from condrisk._checks import check_count, check_finite, check_flag, check_level, check_random_state
from condrisk._progress import check_progress, showing, within
from condrisk.engine._cluster import check_executor
from condrisk.engine.nested._brute_force import BruteForce, summarise
from condrisk.engine.nested._estimators import (
    averages,
    groups_keyword,
    predictors,
    seeded_copy,
    takes_derivatives,
)
from condrisk.engine.nested._risk_of_mean import RiskOfMean, risk_of_mean
from condrisk.engine.nested._tasks import Inner, Outer, Sampler, TaskRunner, one_to_a_row, real_copy
from condrisk.engine.nested._validation import Validation, twin_errors
from condrisk.errors import InputError, TailWarning

# Branches of the tree of seeds: a job, then a part of it. Renumbering them changes every result.
_FIT, _VALIDATE, _BRUTE_FORCE, _RISK_OF_MEAN = range(4)
_OUTER, _INNER, _ESTIMATOR = range(3)
_FEWEST_BEYOND_VAR = 5


class NestedSimulation:
    """Learn, check or brute-force the law of a loss given a state.

    Each method has its own random stream, independent of the others'. The same call on the same
    simulation gives the same result, whatever was called before it.

    Parameters
    ----------
    outer : callable
        `outer(n, rng)` returns n independent states, (n, d).
    inner : callable
        `inner(states, rng)` returns one loss to each row, (n,), independent between rows. Both
        functions must take all their randomness from `rng`, a `numpy.random.Generator`.
    random_state : int, Generator or None
        The seed. It is read once, here.
    derivatives : bool, default False
        Whether `inner` returns a tuple: the losses, and their pathwise derivatives in the states,
        (n, d). Only `fit` uses them.
    workers : int, default 1
        How many threads call the two functions. It does not change the result.
    memory : int, optional
        The bytes that running tasks may take; one always runs. It does not change the result.
    batch : int, default 8192
        The most rows in one call of either function. Another value gives other draws.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the two functions, in place of `workers` and `memory`. It does not change the result.
    progress : bool, default False
        Show the steps of each method on standard error.
    """

    def __init__(
        self,
        outer: Outer,
        inner: Inner,
        random_state: Any = None,
        *,
        derivatives: bool = False,
        workers: int = 1,
        memory: int = MEMORY,
        batch: int = 8192,
        executor: Any = None,
        progress: bool = False,
    ) -> None:
        for name, function in (("outer(n, rng)", outer), ("inner(states, rng)", inner)):
            if not callable(function):
                raise InputError(f"{name} must be a function; got {function!r}")
        workers, memory = check_count(workers, "workers"), check_count(memory, "memory")
        if executor is not None and workers > 1:
            raise InputError(f"give workers or executor, not both; got workers={workers}")
        self._runner = TaskRunner(workers, memory, check_executor(executor))
        self._progress = check_progress(progress)
        entropy = int.from_bytes(check_random_state(random_state).bytes(16), "little")
        batch, derivatives = check_count(batch, "batch"), check_flag(derivatives, "derivatives")
        self._sampler = Sampler(outer, inner, batch, entropy, differentiates=derivatives)

    def sample(self, n_outer: int, n_inner: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Draw the data that `fit` trains on.

        Parameters
        ----------
        n_outer : int
            The number of states.
        n_inner : int, default 1
            The number of losses from each.

        Returns
        -------
        states : ndarray of shape (n_outer, d)
            From `outer`.
        losses : ndarray of shape (n_outer, n_inner)
            From `inner`.
        """
        return self._training_set(n_outer, n_inner, Sampler.losses)

    def fit(
        self,
        estimator: Any,
        n_outer: int = 100_000,
        n_inner: int = 1,
        *,
        average: bool | str = "auto",
        derivatives: bool | None = None,
    ) -> Any:
        """Fit a copy of an estimator on simulated states and losses.

        Parameters
        ----------
        estimator : estimator
            Anything with `fit(X, y)`. Where its `random_state` is None, it is seeded from the
            simulation's.
        n_outer : int, default 100_000
            The number of states.
        n_inner : int, default 1
            The number of losses from each. They become one row each, labelled by state in `groups`
            if the estimator takes that.
        average : bool or "auto"
            Replace a state's losses by their mean, which suits a model of the mean only. "auto"
            does so for `MeanRegressor` and scikit-learn's linear least squares.
        derivatives : bool, optional
            Whether to hand on the derivatives; by default, if `inner` returns them. Only a
            `MeanRegressor` takes them, so any other estimator then needs False.

        Returns
        -------
        estimator
            The fitted copy.
        """
        model = seeded_copy(estimator, self._sampler.at(_FIT, _ESTIMATOR).rng())
        average, options = averages(model, average), {}
        if takes_derivatives(model, derivatives, self._sampler.differentiates):
            summary = partial(Sampler.differentials, average=average)
            states, drawn = self._training_set(n_outer, n_inner, summary)
            drawn = drawn.reshape(-1, 1 + states.shape[1])
            losses, options["derivatives"] = drawn[:, 0].reshape(len(states), -1), drawn[:, 1:]
        else:
            states, drawn = self._training_set(
                n_outer, n_inner, Sampler.moments if average else Sampler.losses
            )
            losses = drawn[:, :1] if average else drawn
        draws = losses.shape[1]
        if draws > 1:
            states = np.repeat(states, draws, axis=0)
            if keyword := groups_keyword(model):
                options[keyword] = np.repeat(np.arange(n_outer), draws)
        with self._step("Learning"):
            model.fit(states, losses.ravel(), **options)
        return model

    def validate(
        self,
        model: Any,
        n: int = 100_000,
        level: float | None = None,
        *,
        n_inner: int = 2,
        measure: str = "auto",
    ) -> Validation:
        """Estimate a model's errors against the unknown truth, from twin draws at new states.

        Parameters
        ----------
        model : estimator or callable
            A fitted estimator, or a function of states. One with `value_at_risk` is checked on all
            that it offers.
        n : int, default 100_000
            The number of states.
        level : float, optional
            The confidence level; by default the model's first.
        n_inner : int, default 2
            The number of losses from each state, at least 2.
        measure : {"auto", "mean", "var"}
            What a model without `value_at_risk` predicts. "auto" means the mean, unless it is a
            known quantile regressor.

        Returns
        -------
        Validation
            `mean_rmse`, `coverage_rmse`, `es_rmse` and `breach_rate`, with standard errors.
        """
        n, n_inner = check_count(n, "n", 2), check_count(n_inner, "n_inner", 2)
        functions, level = predictors(model, level, measure)
        sampler, predicted = self._sampler.at(_VALIDATE), {}
        with self._step("Drawing states"):
            states = self._runner.states(sampler.at(_OUTER), n)
        for name, function in functions.items():
            label = f"the model's {name}"
            values = one_to_a_row(function(states.copy()), n, label)
            check_finite(values, label)
            predicted[name] = values[:, None]
        # Twins come from separate calls, so they are independent even if one call's rows are not.
        with self._step("Drawing twins"):
            twins = [
                self._runner.each_state(Sampler.losses, sampler.at(_INNER, twin), states, 1)
                for twin in range(n_inner)
            ]
        return twin_errors(predicted, np.hstack(twins), level)

    def brute_force(self, states: Any, n_inner: int = 10_000, level: float = 0.99) -> BruteForce:
        """Estimate the mean, VaR and ES at given states by simulation alone.

        Parameters
        ----------
        states : array of shape (n, d)
            As from `outer`.
        n_inner : int, default 10_000
            The number of losses from each state.
        level : float, default 0.99
            The confidence level.

        Returns
        -------
        BruteForce
            Each state's sample `mean`, `var` and `es`, with standard errors.
        """
        n_inner, level = check_count(n_inner, "n_inner", 2), check_level(level)
        sampler, rows = self._sampler.at(_BRUTE_FORCE), real_copy(states, "states")
        width = self._runner.states(sampler.at(_OUTER), 2).shape[1]
        if rows.ndim != 2 or rows.shape[1] != width or not len(rows):
            raise InputError(
                f"states must have shape (n, {width}), as from outer; got shape {rows.shape}"
            )
        check_finite(rows, "states")
        if round(n_inner * (1 - level), 6) < _FEWEST_BEYOND_VAR:
            warnings.warn(
                f"n_inner={n_inner} leaves under {_FEWEST_BEYOND_VAR} draws past level {level:g}, "
                "so VaR, ES and their errors are too low; the mean is sound. Raise n_inner.",
                TailWarning,
                stacklevel=2,
            )
        summary = partial(summarise, level=level)
        with self._step("Brute force"):
            table = self._runner.each_state(summary, sampler.at(_INNER), rows, n_inner)
        mean, mean_error, var, var_error, es, es_error = (
            returned(column.copy(), states) for column in table.T
        )
        return BruteForce(mean, mean_error, var, var_error, es, es_error, level, n_inner)

    def risk_of_mean(
        self, level: float = 0.99, budget: int = 1_000_000, *, n_outer: int | None = None
    ) -> RiskOfMean:
        """Estimate the VaR and ES of the conditional mean, E[loss | state].

        States that are clearly short of the tail are dropped round by round, and the rest share
        what remains of the budget.

        Parameters
        ----------
        level : float, default 0.99
            The confidence level.
        budget : int, default 1_000_000
            The most inner draws to spend.
        n_outer : int, optional
            The number of states; by default a pilot run chooses it.

        Returns
        -------
        RiskOfMean
            `var` and `es`, with their errors and the biases taken off.
        """
        level, budget = check_level(level), check_count(budget, "budget")
        with self._step("Risk of the mean"):
            return risk_of_mean(
                self._runner, self._sampler.at(_RISK_OF_MEAN), level, budget, n_outer
            )

    @contextmanager
    def _step(self, name: str) -> Iterator[None]:
        with showing(self._progress), within(name):
            yield

    def _training_set(
        self, n_outer: int, n_inner: int, summary: Callable[..., np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        n_outer, n_inner = check_count(n_outer, "n_outer"), check_count(n_inner, "n_inner")
        with self._step("Simulating"):
            states = self._runner.states(self._sampler.at(_FIT, _OUTER), n_outer)
            drawn = self._runner.each_state(
                summary, self._sampler.at(_FIT, _INNER), states, n_inner
            )
        return states, drawn
