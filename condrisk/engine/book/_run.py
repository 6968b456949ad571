"""Running a book: one task to a netting set, each kept as soon as it is done."""

import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError, Future
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd

from condrisk._progress import within
from condrisk.engine._cluster import reissue
from condrisk.engine._pool import Pool, RenewedPool, lost_its_worker
from condrisk.engine._spool import Spool, release_pages
from condrisk.engine.adjustments._result import SENSITIVITY_KEYS, XVAResult
from condrisk.engine.adjustments._terms import FIGURES, Terms, reported
from condrisk.engine.book._checkpoints import Checkpoints
from condrisk.engine.book._task import Valuation, ValuationTask
from condrisk.engine.whole._contribution import Member
from condrisk.engine.whole._result import WholeBook
from condrisk.engine.whole._view import value_whole_book
from condrisk.errors import CondriskWarning, DataWarning, InputError


@dataclass(frozen=True, eq=False, repr=False)
class BookResult:
    """The XVAs of a book. Every netting set is in `results` or `failures`, in the book's order.

    Attributes
    ----------
    results : mapping of str to XVAResult
        The sets that were valued.
    failures : mapping of str to Exception
        Why each of the others failed, with its traceback.
    resumed : tuple of str
        The results that were read from checkpoints.
    whole : WholeBook or None
        The bank's view, if it was asked for and every set could take part.
    """

    results: Mapping[str, XVAResult]
    failures: Mapping[str, Exception]
    resumed: tuple[str, ...]
    whole: WholeBook | None = None

    def to_frame(self) -> pd.DataFrame:
        """A row to each set: today's figures and their errors, or NaN and why it failed."""
        terms = [Terms(), *(result.terms for result in self.results.values())]
        names = [name for name in FIGURES if any(name in reported(each) for each in terms)]
        columns = [name + end for name in names for end in ("", "_error")]
        rows = [[getattr(result, name) for name in columns] for result in self.results.values()]
        frame = pd.DataFrame(rows, index=list(self.results), columns=columns, dtype=float)
        frame = frame.reindex(pd.Index([*self.results, *self.failures], name="netting_set"))
        return frame.assign(
            failure=[""] * len(rows) + list(map(failure_cause, self.failures.values()))
        )

    def sensitivity_frame(self) -> pd.DataFrame:
        """Each set's `sensitivities`, if the run was asked for any."""
        tables = {name: result._sensitivities for name, result in self.results.items()}
        keys = list(SENSITIVITY_KEYS)
        frames = {name: pd.DataFrame(t).set_index(keys) for name, t in tables.items() if t}
        return _stacked(frames, "sensitivities=True, or scenarios")

    def trade_frame(self) -> pd.DataFrame:
        """Each set's `XVAResult.trade_frame`, if the run was by trade."""
        frames = {name: r.trade_frame() for name, r in self.results.items() if r._trades}
        return _stacked(frames, "by_trade=True")

    def change_frame(self) -> pd.DataFrame:
        """Each set's `XVAResult.change_frame`, if the run had a base."""
        return _stacked(
            {n: r.change_frame() for n, r in self.results.items() if r._changes}, "base"
        )

    def __repr__(self) -> str:
        counts = f"{len(self.results)} valued ({len(self.resumed)} resumed)"
        table = self.to_frame().iloc[:, :-1:2].to_string(float_format="{:,.7g}".format, max_rows=40)
        lines = [f"XVA of a book: {counts}, {len(self.failures)} failed", table]
        whole = [] if self.whole is None else [repr(self.whole)]
        return "\n".join(lines + whole + failure_lines(self.failures))


def _stacked(frames: Mapping[str, pd.DataFrame], argument: str) -> pd.DataFrame:
    if not frames:
        raise InputError(f"the book has no such table; call xva_book with {argument}")
    return pd.concat(frames, names=["netting_set"])


def failure_cause(error: Exception) -> str:
    """Why a netting set failed, on one line."""
    if isinstance(error, CancelledError):
        return "its task was cancelled, as happens when the scheduler is lost"
    if type(error).__name__ == "KilledWorker":
        return "KilledWorker: each worker that took it died, as happens when memory runs out"
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return " ".join(f"{kind}{error}".split()).removesuffix(":")


def failure_lines(failures: Mapping[str, Exception]) -> list[str]:
    return [
        f"netting set {name!r} failed: {failure_cause(error)}" for name, error in failures.items()
    ]


def run_book(
    names: Sequence[str],
    task_of: Callable[[str], ValuationTask],
    executor: Any,
    checkpoints: Checkpoints | None,
    whole_book: bool = False,
    base: WholeBook | None = None,
) -> BookResult:
    """Value each netting set, on `executor` if there is one, and collect the results.

    `task_of` is called here as each set's turn comes, so that few cubes are held at once.
    """
    pool = None if executor is None else RenewedPool(executor)
    run = _BookRun(task_of, pool, checkpoints, whole_book)
    try:
        for number, name in enumerate(names, 1):
            with within(f"Valuing {name} ({number:,} of {len(names):,})"):
                run.start(name)
                run.make_room()
        run.finish()
    finally:
        for future in run.pending:
            future.cancel()
        if pool is not None:
            pool.close()
        run.spool.close()
    done = {name: run.done.pop(name)() for name in names if name in run.done}
    for name, valuation in done.items():
        reissue(valuation.notices, f"netting set {name!r}: ")
    if pool is not None and pool.renewed:
        message = "a process of the executor died, which ends it; a new pool finished the book"
        warnings.warn(message, CondriskWarning, stacklevel=3)
    if run.unsaved is not None:
        message = f"a checkpoint could not be written, so a rerun will redo its set: {run.unsaved}"
        warnings.warn(message, CondriskWarning, stacklevel=3)
    if run.spool.fault is not None:
        message = f"results stay in memory, as the temporary folder failed: {run.spool.fault}"
        warnings.warn(message, CondriskWarning, stacklevel=3)
    whole = None
    try:
        whole = _whole(names, done, base) if whole_book else None
    except InputError as error:  # It should not cost the sets' own results.
        warnings.warn(f"the whole book is not valued: {error}", DataWarning, stacklevel=3)
    return BookResult(
        {name: valuation.result for name, valuation in done.items()},
        {name: run.failures[name] for name in names if name in run.failures},
        tuple(name for name in names if name in run.resumed),
        whole,
    )


def _whole(
    names: Sequence[str], done: Mapping[str, Valuation], base: WholeBook | None
) -> WholeBook:
    members = []
    for name in names:
        if name not in done or (contribution := done[name].contribution) is None:
            raise InputError(f"it needs every netting set, and {name!r} failed")
        members.append(Member(name, done[name].result, contribution))
    with within("The whole book"):
        return value_whole_book(members, base, release_pages)


@dataclass
class _BookRun:
    """The state of a run: the sets that are under way, done, resumed or failed.

    When a worker dies, Dask blames each task that it had, even in its queue, and a process pool
    blames every task. Those sets are `suspects`, and fail only if it happens when they run alone.
    """

    task_of: Callable[[str], ValuationTask]
    pool: Pool | None
    checkpoints: Checkpoints | None
    whole_book: bool
    spool: Spool = field(default_factory=Spool)
    pending: dict[Future, tuple[str, Valuation | None]] = field(default_factory=dict)
    done: dict[str, Callable[[], Valuation]] = field(default_factory=dict)
    failures: dict[str, Exception] = field(default_factory=dict)
    resumed: set[str] = field(default_factory=set)
    unsaved: Exception | None = None
    suspects: list[str] = field(default_factory=list)
    shared: bool = False
    """Whether the pool has had two sets at once since it was last empty."""

    def start(self, name: str) -> None:
        try:
            task = self.task_of(name)
            saved = self.checkpoints.read(name) if self.checkpoints else None
            if saved and self.whole_book and saved.contribution is None:
                saved = None
            mark = saved.fingerprint if saved else None
            work = partial(task.run, self.checkpoints is not None, mark, self.whole_book)
            if mark is not None and mark == task.fingerprint():
                self._keep(name, None, saved)
            elif self.pool is None:
                self._keep(name, work(), saved)
            else:
                self.shared = bool(self.pending)
                self.pending[self.pool.submit(work)] = name, saved
        except Exception as error:
            self._fail(name, error)

    def make_room(self) -> None:
        while self.pool is not None and len(self.pending) >= self.pool.room():
            self._collect()

    def finish(self) -> None:
        """Wait for the sets under way, and then try each suspect alone."""
        self._drain()
        for name in self.suspects:
            with within(f"Valuing {name} alone, as its worker died"):
                self.start(name)
                self._drain()

    def _drain(self) -> None:
        while self.pending:
            self._collect()

    def _collect(self) -> None:
        assert self.pool is not None
        for future in self.pool.finished(self.pending):
            name, saved = self.pending.pop(future)
            try:
                self._keep(name, future.result(), saved)
            except Exception as error:
                if self.shared and lost_its_worker(error):
                    self.suspects.append(name)
                else:
                    self._fail(name, error)

    def _keep(self, name: str, fresh: Valuation | None, saved: Valuation | None) -> None:
        if fresh is not None:
            self.done[name] = self.spool.put(fresh)
            try:
                if self.checkpoints:
                    self.checkpoints.write(name, fresh)
            except (OSError, InputError) as error:  # A full disk should not cost the result.
                self.unsaved = error
        elif saved is not None:
            self.done[name] = self.spool.put(saved)
            self.resumed.add(name)

    def _fail(self, name: str, error: Exception) -> None:
        traceback.clear_frames(error.__traceback__)  # They would keep the set's cube alive.
        self.failures[name] = error
