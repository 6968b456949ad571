"""What `xva` and `demo` share: run each netting set, write the files and print the results."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from rich.table import Table

from condrisk._checks import check_choice
from condrisk._progress import printable, report, shown, within
from condrisk.cli._margin_job import margin_summary, margin_writers, show_scores
from condrisk.cli._tables import amount, new_table, show, show_json, show_written
from condrisk.cli._terminal import tell
from condrisk.cli._workers import Cluster
from condrisk.cli._xva_book import Book
from condrisk.engine.adjustments._margin import exchanged_sides
from condrisk.engine.adjustments._result import XVAResult
from condrisk.engine.adjustments._terms import Terms
from condrisk.engine.adjustments._xva import xva
from condrisk.engine.book._checkpoints import Checkpoints
from condrisk.engine.book._run import BookResult, cause, failure_lines, run_book
from condrisk.engine.book._task import SetTask
from condrisk.engine.jobs._xva_files import xva_writers
from condrisk.engine.margin._model import DynamicMargin
from condrisk.engine.margin._study import MarginStudy, study_margin
from condrisk.engine.reports._xva import xva_report
from condrisk.errors import DataWarning, InputError
from condrisk.io._atomic import check_spares, check_writable, text_writer, write_all
from condrisk.scenarios._cube import Cube

_CHECKPOINTS = ".checkpoint"


@dataclass(frozen=True)
class XVAJob:
    out: Path
    seed: int
    margin_method: str | None = None
    regressors: list[str] | None = None
    order: int = 2
    as_json: bool = False
    cluster: Cluster = field(default_factory=Cluster)
    checkpoint: Path | None = None

    def __post_init__(self) -> None:
        if self.margin_method is not None:
            check_choice(self.margin_method, "--margin-method", ("learned", "polynomial"))
        if self.margin_method != "polynomial" and (self.regressors or self.order != 2):
            raise InputError("--regressor and --order need --margin-method polynomial")
        check_writable(self.out)

    def check_spares(self, source: Path) -> None:
        check_spares((self.out / name for name in xva_writers({})), source)

    def run(self, book: Book, inputs: Mapping[str, Any], raised: Sequence[str]) -> bool:
        """Whether every set was valued.

        `inputs` say where the book came from, and `raised` grows with each warning.
        """
        names = list(book.terms)
        checkpoints = Checkpoints(self.checkpoint or self.out / _CHECKPOINTS)
        task_of = partial(self._task, book)
        # A cube can still prove a term wrong, and a log would bury that one line.
        with shown(outermost=False), self.cluster.client() as client:
            outcome = run_book(names, task_of, client, checkpoints)
        failed = failure_lines(outcome.failures)
        if not outcome.results:
            others = f"; so did the other {len(failed) - 1:,}" * (len(failed) > 1)
            raise InputError(failed[0] + others)
        for name in outcome.results:
            _warn_if_bare(name, book.terms[name])
        if outcome.resumed:
            tell(f"note: resumed {len(outcome.resumed):,} of {len(names):,} netting sets")
        self._report(outcome, None, {**inputs, **book.facts}, raised)
        for line in failed:
            tell(f"error: {line}")
        if not failed and self.checkpoint is None:
            checkpoints.remove(names)
        return not failed

    def run_with_study(self, book: Book, inputs: Mapping[str, Any], raised: Sequence[str]) -> None:
        """As `run`, and score the first learned margin out of sample, beside the polynomial."""
        results, study = {}, None
        with shown():
            for name, terms in book.terms.items():
                with within(f"Simulating {name}"):
                    cube, margin = book.cube(name), None
                if study is None and exchanged_sides(terms):
                    study = self._study(cube, terms)
                    margin = study.settings
                with within(f"Valuing {name}"):
                    results[name] = xva(cube, terms, margin=margin, random_state=self.seed)
        self._report(BookResult(results, {}, ()), study, {**inputs, **book.facts}, raised)

    def _task(self, book: Book, name: str) -> SetTask:
        terms, margin = book.terms[name], None
        if self.margin_method and terms.initial_margin != "none":
            margin = self._margin(terms, self.margin_method)
        return SetTask(book.source(name), terms, margin, None, self.seed)

    def _margin(self, terms: Terms, method: str, side: str = "received") -> DynamicMargin:
        return DynamicMargin(
            terms.margin_level or 0.99,
            side,
            method=method,
            regressors=self.regressors,
            order=self.order,
            random_state=self.seed,
        )

    def _study(self, cube: Cube, terms: Terms) -> MarginStudy:
        side = exchanged_sides(terms)[0]
        learned, polynomial = (self._margin(terms, m, side) for m in ("learned", "polynomial"))
        return study_margin(learned, polynomial, cube, None)

    def _report(
        self,
        outcome: BookResult,
        study: MarginStudy | None,
        inputs: Mapping[str, Any],
        raised: Sequence[str],
    ) -> None:
        results, failed = outcome.results, failure_lines(outcome.failures)
        writers = xva_writers(results) | ({} if study is None else margin_writers(study))
        with shown():
            report(f"Writing to {self.out}")
            settings = {**inputs, **self._settings()}
            writers["report.html"] = text_writer(
                xva_report(results, study, settings | {"warnings": [*failed, *raised]})
            )
            write_all(self.out, writers)
        if self.as_json:
            files = [self.out / name for name in writers]
            run = {"settings": settings, "warnings": raised, "files": files}
            sets = {name: _summary(result) for name, result in results.items()}
            scored = {} if study is None else {"margin": margin_summary(study)}
            causes = {name: cause(error) for name, error in outcome.failures.items()}
            book = {"netting_sets": sets, "failed": causes, "resumed": outcome.resumed}
            show_json(run | book | scored)
            return
        for name, result in results.items():
            margin = " and ".join(result.margins) or "none"
            show(printable(f"{name} (initial margin: {margin})"), _adjustment_table(result))
        for line in failed:
            print(printable(line))
        if study is not None:
            show_scores(study)
        show_written(writers, self.out)

    def _settings(self) -> dict[str, Any]:
        settings: dict[str, Any] = {"margin_method": self.margin_method or "learned"}
        if self.margin_method == "polynomial":
            settings["polynomial_regressors"] = self.regressors or "default"
            settings["polynomial_order"] = self.order
        return settings | {"seed": self.seed}


def _warn_if_bare(name: str, terms: Terms) -> None:
    if terms == Terms():
        warnings.warn(
            f"netting set {name!r} has no terms, so its adjustments are zero; give --terms, "
            "or flags such as --counterparty-hazard",
            DataWarning,
            stacklevel=2,
        )


def _summary(result: XVAResult) -> dict[str, Any]:
    return {
        "today": result.to_frame().to_dict("index"),
        "terms": asdict(result.terms),
        "by_date": result.profile_frame().to_dict("records"),
    }


def _adjustment_table(result: XVAResult) -> Table:
    table = new_table("Today", "Value", "Standard error")
    for name, value, error in result.to_frame().itertuples():
        label = "Capital" if name == "capital" else name.upper()
        table.add_row(label, _cents(value), _cents(error))
    peak = int(result.epe.argmax())
    table.add_row("Peak EPE", amount(result.epe[peak]), amount(result.epe_error[peak]))
    table.add_row(f"Peak {100 * result.terms.pfe_level:g}% PFE", amount(result.pfe.max()), "")
    return table


def _cents(value: float) -> str:
    return f"{value:,.2f}" if value == 0 or abs(value) >= 10 else f"{value:.4g}"
