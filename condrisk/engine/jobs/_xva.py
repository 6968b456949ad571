"""An XVA run from end to end: value each netting set, and write the files."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from condrisk._checks import check_choice
from condrisk._progress import report, within
from condrisk.engine.adjustments._margin import exchanged_sides
from condrisk.engine.adjustments._terms import Terms
from condrisk.engine.adjustments._warnings import CUT_SHORT
from condrisk.engine.adjustments._xva import xva
from condrisk.engine.book._checkpoints import Checkpoints
from condrisk.engine.book._run import BookResult, failure_lines, run_book
from condrisk.engine.book._task import ValuationTask
from condrisk.engine.jobs._book_inputs import BookInputs
from condrisk.engine.jobs._files import (
    FURTHER_FILES,
    RunRecord,
    further_tables,
    further_writers,
    margin_writers,
    xva_writers,
)
from condrisk.engine.jobs._revaluing import Revaluing, RevaluingBook
from condrisk.engine.margin._model import DynamicMargin
from condrisk.engine.margin._study import MarginStudy, study_margin
from condrisk.engine.reports._xva import xva_report
from condrisk.errors import DataWarning, InputError
from condrisk.io._atomic import check_not_inputs, check_writable, text_writer, write_all
from condrisk.scenarios._cube import Cube

_CHECKPOINTS = ".checkpoint"


@dataclass(frozen=True)
class XVAJob:
    """The settings of `condrisk xva` and `condrisk demo`, checked before any file is read."""

    out: Path
    seed: int
    margin_method: str | None = None
    regressors: list[str] | None = None
    order: int = 2
    checkpoint: Path | None = None
    revaluing: Revaluing = field(default_factory=Revaluing)
    device: str = "auto"

    def __post_init__(self) -> None:
        if self.margin_method is not None:
            check_choice(self.margin_method, "--margin-method", ("learned", "polynomial"))
        if self.margin_method != "polynomial" and (self.regressors or self.order != 2):
            raise InputError("--regressor and --order need --margin-method polynomial")
        check_writable(self.out)

    def check_not_inputs(self, source: Path) -> None:
        check_not_inputs((self.out / name for name in (*xva_writers({}), *FURTHER_FILES)), source)

    def value(self, book: BookInputs, executor: Any = None) -> BookResult:
        """Value every netting set, with checkpoints. It is an error only if all of them fail."""
        task_of = partial(self._task, self.revaluing.prepared(book))
        if book.ore is not None and book.ore.would_lose(self.out / "xva.csv"):
            raise InputError(f"cannot write {self.out / 'xva.csv'}: it is ORE's; change --out")
        with _short_dates_told_once():
            outcome = run_book(
                list(book.terms), task_of, executor, self._checkpoints(), self.revaluing.whole_book
            )
        if not outcome.results:
            first, *others = failure_lines(outcome.failures)
            raise InputError(first + f"; so did the other {len(others):,}" * bool(others))
        if book.ore is not None:
            book.ore.warn_of_gaps(list(outcome.results))
        for name in outcome.results:
            _warn_if_bare(name, book.terms[name])
        return outcome

    def value_with_study(self, book: BookInputs) -> tuple[BookResult, MarginStudy | None]:
        """Value every netting set here, and score the first learned margin out of sample."""
        results, study = {}, None
        for name, terms in book.terms.items():
            with within(f"Simulating {name}"):
                cube, margin = book.cube(name, self.device), None
            if study is None and exchanged_sides(terms):
                study = self._study(cube, terms)
                margin = study.model
            with within(f"Valuing {name}"):
                results[name] = xva(
                    cube, terms, margin=margin, random_state=self.seed, device=self.device
                )
        return BookResult(results, {}, ()), study

    def write(
        self,
        outcome: BookResult,
        study: MarginStudy | None,
        inputs: Mapping[str, Any],
        raised: Sequence[str],
        book: BookInputs | None = None,
    ) -> RunRecord:
        """Write the files. `inputs` say where the book came from; `raised` are the warnings."""
        report(f"Writing to {self.out}")
        settings = {**inputs, **self._settings()}
        tables, origins = further_tables(outcome), book.origins if book else {}
        if book is not None and book.ore is not None:
            beside = book.ore.reconciliation(outcome.results, self.margin_method is not None)
            tables |= {} if beside is None else {"reconciliation": beside}
            if not self.margin_method and any(map(book.ore.has_margin, outcome.results)):
                settings["margin_method"] = "ORE's"
        problems = {"warnings": [*failure_lines(outcome.failures), *raised]}
        page = xva_report(outcome.results, tables, study, settings | problems, origins)
        writers = xva_writers(outcome.results) | ({} if study is None else margin_writers(study))
        writers |= further_writers(tables) | {"report.html": text_writer(page)}
        self.revaluing.keep(outcome.results)
        write_all(self.out, writers)
        for name in set(FURTHER_FILES) - set(writers):  # They would pass for this run's.
            (self.out / name).unlink(missing_ok=True)
        return RunRecord(settings, raised, [self.out / name for name in writers], tables, origins)

    def clear_checkpoints(self, outcome: BookResult) -> None:
        """Remove them once every set is valued and written, unless the user chose their folder."""
        if not outcome.failures and self.checkpoint is None:
            self._checkpoints().remove(outcome.results)

    def _checkpoints(self) -> Checkpoints:
        return Checkpoints(self.checkpoint or self.out / _CHECKPOINTS)

    def _task(self, asked: RevaluingBook, name: str) -> ValuationTask:
        book = asked.book
        terms, margin = book.terms[name], None
        if self.margin_method and terms.initial_margin != "none":
            margin = self._margin(terms, self.margin_method)
        extras = asked.extras(name, self.device)
        if (ore := book.ore) is None:
            return ValuationTask(
                book.source(name), terms, margin, None, self.seed, extras, self.device
            )
        if margin is None and ore.has_margin(name) and extras.scenarios:
            message = (
                "ORE's initial margin is the same in every scenario; --margin-method refits it"
            )
            warnings.warn(message, DataWarning, stacklevel=2)
        margin = ore.margin(name) if margin is None else margin
        extras = replace(
            extras, scenarios={**ore.scenarios(name, terms, margin), **extras.scenarios}
        )
        return ValuationTask(
            ore.cube(name, extras.by_trade), terms, margin, None, self.seed, extras, self.device
        )

    def _margin(self, terms: Terms, method: str, side: str = "received") -> DynamicMargin:
        return DynamicMargin(
            terms.margin_level or 0.99,
            side,
            method=method,
            regressors=self.regressors,
            order=self.order,
            horizon=terms.margin_horizon,
            random_state=self.seed,
            device=self.device,
        )

    def _study(self, cube: Cube, terms: Terms) -> MarginStudy:
        side = exchanged_sides(terms)[0]
        learned, polynomial = (self._margin(terms, m, side) for m in ("learned", "polynomial"))
        return study_margin(learned, polynomial, cube, None)

    def _settings(self) -> dict[str, Any]:
        settings: dict[str, Any] = {"margin_method": self.margin_method or "learned"}
        if self.margin_method == "polynomial":
            settings["polynomial_regressors"] = self.regressors or "default"
            settings["polynomial_order"] = self.order
        return settings | self.revaluing.settings | {"seed": self.seed}


@contextmanager
def _short_dates_told_once() -> Iterator[None]:
    """The sets of a book share their dates, so one warning speaks for all that outlast them."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    finally:
        short = [each for each in caught if CUT_SHORT in str(each.message)]
        others = len({str(each.message).partition("': ")[0] for each in short}) - 1
        for each in caught:
            if each not in short:
                warnings.warn(each.message, stacklevel=3)
            elif each is short[0]:
                more = f". The dates also stop short in {others:,} more" * (others > 0)
                warnings.warn(f"{each.message}{more}", each.category, stacklevel=3)


def _warn_if_bare(name: str, terms: Terms) -> None:
    if replace(terms, counterparty=None, discount_rate=None, exposure_today=None) == Terms():
        warnings.warn(
            f"netting set {name!r} has no terms, so its adjustments are zero; give --terms, "
            "or flags such as --counterparty-hazard",
            DataWarning,
            stacklevel=2,
        )
