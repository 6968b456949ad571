"""The XVAs of many netting sets, on one machine or many."""

import os
import warnings
from collections.abc import Callable, Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

from condrisk._backend import check_device
from condrisk._checks import check_choice, check_random_state
from condrisk._progress import showing
from condrisk.engine._cluster import check_executor
from condrisk.engine.adjustments._result import XVAResult
from condrisk.engine.adjustments._terms import Terms
from condrisk.engine.book._checkpoints import Checkpoints
from condrisk.engine.book._fingerprint import fingerprint
from condrisk.engine.book._run import BookResult, failure_lines, run_book
from condrisk.engine.book._task import Extras, ValuationTask, single_set_job
from condrisk.engine.margin._model import DynamicMargin, check_cube
from condrisk.engine.whole._agreement import check_terms
from condrisk.errors import DataWarning, InputError
from condrisk.learners.estimators._base import check_learner
from condrisk.scenarios import Cube, Job


def xva_book(
    book: Job | Mapping[str, Cube | Callable[[], Cube]],
    terms: Terms | Mapping[str, Terms] | None = None,
    *,
    margin: DynamicMargin | None = None,
    learner: Any = None,
    random_state: Any = 0,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    base: BookResult | Mapping[str, XVAResult] | None = None,
    by_trade: bool = False,
    sensitivities: bool = False,
    scenarios: Mapping[str, Any] | None = None,
    whole_book: bool = False,
    device: str = "auto",
    progress: bool = False,
) -> BookResult:
    """Run `xva` on each netting set of a book.

    Parameters
    ----------
    book : Job or mapping
        A mapping takes each set's name to its cube, or to a function of no arguments that returns
        it. A job's cubes are simulated, and functions called, on the workers.
    terms : Terms or mapping of str to Terms, optional
        For every set, or by name. By default, a job's own.
    margin : DynamicMargin, optional
        As in `xva`. It is not used where the terms have initial_margin="none".
    learner, random_state
        As in `xva`, and the same for every set.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where the sets are valued. It does not change the result.
    checkpoint : path, optional
        A folder, on the caller's machine, that keeps each finished set. A later call reads those
        whose inputs are unchanged. A function is called again to find that out.
    base : BookResult or mapping of str to XVAResult, optional
        As in `xva`, for each set that it has.
    by_trade : bool, default False
        Fill the result's `trade_frame`. Cubes need `by_trade`; a job's get it.
    sensitivities : bool, default False
        Fill its `sensitivity_frame`, with a job's own stress scenarios too.
    scenarios : mapping, optional
        Further rows of that frame, as in `sensitivities`, and the same for every set.
    whole_book : bool, default False
        Fill the result's `whole`: funding netted across the sets, and capital on the loss of all.
        They must share their dates and paths, and the bank's own terms.
    device : {"auto", "cpu", "cuda"}
        As in `xva`, and for a job's simulation. Workers are spread over their machine's GPUs. A
        checkpoint serves on any device.
    progress : bool, default False
        Show each set on standard error, and its steps unless an executor runs it.

    Returns
    -------
    BookResult
        Each set's result. One that fails is warned of and kept in `failures`.
    """
    names = _names(book)
    terms_of = _terms_of(terms, book, names)
    if margin is not None and not isinstance(margin, DynamicMargin):
        raise InputError(f"margin must be a DynamicMargin or None; got {type(margin).__name__}")
    if learner is not None:
        check_learner(learner, "learner")
    check_device(device, here=executor is None)
    rng = check_random_state(random_state)
    seed = int(random_state if isinstance(random_state, Integral) else rng.integers(2**31))
    bases = base.results if isinstance(base, BookResult) else {} if base is None else base
    if not isinstance(bases, Mapping) or not isinstance(scenarios, Mapping | None):
        raise InputError("base must be a BookResult or a mapping, and scenarios a mapping")
    named = {
        **(book.stress if sensitivities and isinstance(book, Job) else {}),
        **(scenarios or {}),
    }
    if whole_book:
        check_terms({name: terms_of(name) for name in names})
    checkpoints = None
    if checkpoint is not None:
        if not isinstance(checkpoint, str | os.PathLike):
            raise InputError(f"checkpoint must be a folder's name or None; got {checkpoint!r}")
        fingerprint(margin, learner)  # What cannot be checked is refused once, not for each set.
        checkpoints = Checkpoints(Path(checkpoint))

    def task_of(name: str) -> ValuationTask:
        own = terms_of(name)
        used = None if own.initial_margin == "none" else margin
        extras = Extras(bases.get(name), (), bool(by_trade), bool(sensitivities), named)
        if isinstance(book, Job):
            return ValuationTask(
                single_set_job(book, name), own, used, learner, seed, extras, device
            )
        source = book[name]
        source = source if callable(source) else check_cube(source)
        return ValuationTask(source, own, used, learner, seed, extras, device)

    earlier = base.whole if isinstance(base, BookResult) else None
    if whole_book and base is not None and earlier is None:
        message = "the base has no whole book to hold, so small changes in that will be noisy"
        warnings.warn(f"{message}; run the base with whole_book=True", DataWarning, stacklevel=2)
    with showing(progress):
        outcome = run_book(
            names, task_of, check_executor(executor), checkpoints, bool(whole_book), earlier
        )
    for line in failure_lines(outcome.failures):
        warnings.warn(line, DataWarning, stacklevel=2)
    return outcome


def _names(book: Any) -> tuple[str, ...]:
    if isinstance(book, Job):
        return book.netting_sets
    if not isinstance(book, Mapping) or not book:
        got = "an empty one" if isinstance(book, Mapping) else type(book).__name__
        raise InputError(f"book must be a Job, or a mapping from names to cubes; got {got}")
    for name in book:
        if not isinstance(name, str):
            raise InputError(f"the names in book must be strings; got {name!r}")
    return tuple(book)


def _terms_of(terms: Any, book: Any, names: tuple[str, ...]) -> Callable[[str], Terms]:
    if terms is None and isinstance(book, Job):
        return lambda name: Terms.from_mapping(book.terms(name))
    if isinstance(terms, Terms):
        return lambda name: terms
    if not isinstance(terms, Mapping):
        raise InputError(
            f"terms must be a Terms, or a mapping from names to Terms; got {type(terms).__name__}"
        )
    for name in terms.keys() - names:
        check_choice(name, "a key of terms", names)
    for name in names:
        if not isinstance(terms.get(name), Terms):
            raise InputError(f"terms[{name!r}] must be a Terms; got {terms.get(name)!r}")
    return terms.__getitem__
