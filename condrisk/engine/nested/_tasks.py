"""A simulation cut into tasks, and the running of them.

A task is a picklable callable of no arguments. Its seed comes from its key, which is its place in
the job, and its rows from `batch`. Neither depends on where, when or beside what it runs.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from condrisk._backend import spans, to_host
from condrisk._checks import check_finite
from condrisk._progress import report
from condrisk.engine._cluster import in_order, on_workers
from condrisk.engine._pool import Pool
from condrisk.errors import InputError

Task = Callable[[], np.ndarray]
Outer = Callable[[int, np.random.Generator], Any]
Inner = Callable[[np.ndarray, np.random.Generator], Any]

# A guess at how many arrays the size of its input a user's function holds at once.
_TEMPORARIES = 8
_SUMMARY_BYTES = 8 << 20


@dataclass(frozen=True)
class Sampler:
    """The user's two functions, checked, at one node of the tree of seeds."""

    outer: Outer
    inner: Inner
    batch: int
    entropy: int
    key: tuple[int, ...] = ()
    differentiates: bool = False

    def at(self, *key: int) -> "Sampler":
        """A sampler whose draws are independent of those at any other key."""
        return replace(self, key=(*self.key, *key))

    def rng(self) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.entropy, spawn_key=self.key))

    def states(self, n: int) -> np.ndarray:
        """States, (n, d), from one call of `outer`."""
        name = _result_of("outer", self.outer)
        states = real_copy(self.outer(n, self.rng()), name)
        if states.ndim != 2 or len(states) != n or not states.size:
            raise InputError(
                f"{name} must have shape ({n}, d), one row to each state asked for; "
                f"got shape {states.shape}"
            )
        check_finite(states, name)
        return states

    def blocks(self, states: np.ndarray, n_inner: int) -> Iterator[np.ndarray]:
        """`n_inner` losses to each state, as blocks (states, draws) of one call of `inner` each."""
        return (losses for losses, _ in self._draws(states, n_inner))

    def _draws(self, states: np.ndarray, n_inner: int) -> Iterator[tuple[np.ndarray, Any]]:
        """Each block of losses, with the derivatives that `inner` gave beside it, unchecked."""
        rng, name = self.rng(), _result_of("inner", self.inner)
        for span in spans(n_inner, max(1, self.batch // len(states))):
            draws = span.stop - span.start
            # `repeat` copies, so a function that writes into its input spoils nothing.
            losses = self.inner(np.repeat(states, draws, axis=0), rng)
            if self.differentiates and not (isinstance(losses, tuple) and len(losses) == 2):
                raise InputError(
                    f"with derivatives=True, {name} must be a tuple (losses, derivatives); "
                    f"got {type(losses).__name__}"
                )
            losses, derivatives = losses if self.differentiates else (losses, None)
            losses = one_to_a_row(losses, len(states) * draws, name).reshape(len(states), draws)
            yield _finite(losses, states, name), derivatives

    def differentials(self, states: np.ndarray, n_inner: int, average: bool) -> np.ndarray:
        """Each draw's loss and d derivatives, (states, n_inner (1 + d)), or else their means."""
        name, (n, d) = f"the second item of {_result_of('inner', self.inner)}", states.shape
        blocks = list[np.ndarray]()
        for losses, given in self._draws(states, n_inner):
            if (slopes := real_copy(given, name)).shape != (losses.size, d):
                raise InputError(
                    f"{name} must have shape ({losses.size}, {d}), as its states do; "
                    f"got shape {slopes.shape}"
                )
            slopes = _finite(slopes.reshape(n, -1), states, name).reshape(n, -1, d)
            blocks.append(np.dstack([losses, slopes]))
            if average:
                blocks = [np.hstack(blocks).sum(axis=1, keepdims=True)]
        return np.hstack(blocks).reshape(n, -1) / (n_inner if average else 1)

    def losses(self, states: np.ndarray, n_inner: int) -> np.ndarray:
        """Losses, (states, n_inner)."""
        return np.hstack(list(self.blocks(states, n_inner)))

    def moments(self, states: np.ndarray, n_inner: int) -> np.ndarray:
        """Each state's mean loss, and its sum of squared deviations from that, (states, 2)."""
        moments = Moments()
        for block in self.blocks(states, n_inner):
            moments += Moments.of(block)
        return np.column_stack([moments.mean, moments.squares])


@dataclass(frozen=True)
class Moments:
    """A count, a mean and a sum of squared deviations, which merge without cancellation."""

    count: Any = 0
    mean: Any = 0.0
    squares: Any = 0.0

    @classmethod
    def of(cls, values: np.ndarray) -> "Moments":
        """The moments of `values` along their last axis."""
        if not values.size:
            return cls()
        mean = values.mean(axis=-1)
        return cls(values.shape[-1], mean, ((values - mean[..., None]) ** 2).sum(axis=-1))

    def __add__(self, other: "Moments") -> "Moments":
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count / max(count, 1)
        squares = self.squares + other.squares + gap**2 * self.count * share
        return Moments(count, self.mean + gap * share, squares)


@dataclass(frozen=True)
class TaskRunner:
    """Runs tasks on `executor`, or else as many at once as `workers` and `memory` both allow."""

    workers: int
    memory: int
    executor: Any = None

    def states(self, sampler: Sampler, n: int) -> np.ndarray:
        """(n, d) outer states."""
        tasks = (
            partial(sampler.at(i).states, span.stop - span.start)
            for i, span in enumerate(spans(n, sampler.batch))
        )
        if self.executor is not None:
            results = on_workers(self.executor, tasks)
            return _gather(next(results), results, n, "outer")
        first = next(tasks)()  # its width tells how large a task is
        return _gather(first, self._run(tasks, sampler.batch * first.shape[1]), n, "outer")

    def each_state(
        self, summary: Callable[..., np.ndarray], sampler: Sampler, states: np.ndarray, n_inner: int
    ) -> np.ndarray:
        """The rows of `summary(source, states, n_inner)`, which is called on a few at a time."""
        tasks = (
            partial(summary, sampler.at(i), states[span], n_inner)
            for i, span in enumerate(spans(len(states), max(1, sampler.batch // n_inner)))
        )
        results = self._run(tasks, sampler.batch * states.shape[1])
        return _gather(next(results), results, len(states), "inner")

    def _run(self, tasks: Iterable[Task], cells: int) -> Iterator[np.ndarray]:
        if self.executor is not None:
            yield from on_workers(self.executor, tasks)
            return
        at_once = min(self.workers, self.memory // (8 * _TEMPORARIES * cells + _SUMMARY_BYTES))
        if at_once <= 1:
            yield from (task() for task in tasks)
            return
        with ThreadPoolExecutor(at_once) as pool:
            yield from in_order(Pool(pool), tasks)


def real_copy(values: Any, name: str) -> np.ndarray:
    """A float64 host copy, since a function may hand back a buffer that it will use again."""
    try:
        array = to_host(values)
        if array.dtype.kind in "cmMSU" or values is None:
            raise TypeError("got None" if values is None else f"its dtype is {array.dtype}")
        if np.ma.is_masked(values):
            raise TypeError("some are masked")
        return np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers: {error}") from None


def one_to_a_row(values: Any, n: int, name: str) -> np.ndarray:
    """A float64 copy, (n,), of what a user's function returned for n states."""
    array = real_copy(values, name)
    if array.shape not in ((n,), (n, 1)):
        raise InputError(
            f"{name} must have shape ({n},), one number to each row of states; "
            f"got shape {array.shape}"
        )
    return array.reshape(n)


def _finite(values: np.ndarray, states: np.ndarray, name: str) -> np.ndarray:
    """`values`, which has a row to each state, once it is known to be finite."""
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        found = "NaN" if np.isnan(values[row, column]) else "infinity"
        state = np.array2string(states[row], threshold=12)
        raise InputError(f"{name} contains {found} for the state {state}; it must be finite")
    return values


def _result_of(role: str, function: Any) -> str:
    function = getattr(function, "func", function)
    return f"the result of {role} ({getattr(function, '__qualname__', type(function).__name__)})"


def _gather(first: np.ndarray, rest: Iterable[np.ndarray], n: int, role: str) -> np.ndarray:
    whole, filled = np.empty((n, first.shape[1])), len(first)
    whole[:filled] = first
    for part in rest:
        if part.shape[1] != first.shape[1]:
            raise InputError(
                f"{role} must return the same number of columns on every call; "
                f"got {first.shape[1]}, then {part.shape[1]}"
            )
        whole[filled : filled + len(part)] = part
        filled += len(part)
        report(f"{role} draws, {filled:,} of {n:,} states")
    return whole
