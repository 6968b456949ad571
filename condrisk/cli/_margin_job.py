"""Run a margin study, write its files and print it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rich.table import Table

from condrisk._checks import check_level
from condrisk._progress import printable, report, shown
from condrisk.cli._tables import amount, new_table, show, show_json, show_written
from condrisk.cli._workers import Cluster
from condrisk.engine import DynamicMargin, save
from condrisk.engine.margin._study import MarginStudy, study_margin
from condrisk.engine.reports._margin import margin_report
from condrisk.errors import InputError
from condrisk.io._atomic import check_spares, check_writable, text_writer, write_all
from condrisk.scenarios import Cube

_FILES = "margin.csv", "margin_by_date.csv", "margin.png", "report.html"


@dataclass(frozen=True)
class MarginJob:
    out: Path
    level: float
    seed: int
    side: str = "received"
    measure: str = "var"
    regressors: list[str] | None = None
    order: int = 2
    model_file: Path | None = None
    as_json: bool = False
    cluster: Cluster = field(default_factory=Cluster)

    def __post_init__(self) -> None:
        check_level(self.level, "--level")
        check_writable(self.out)
        if self.model_file is not None:
            check_writable(self.model_file.parent)
            taken = [self.out, *(self.out / name for name in _FILES)]
            if self.model_file.is_dir() or self.model_file.resolve() in map(Path.resolve, taken):
                raise InputError(f"--save needs a file of its own; got {self.model_file}")

    def check_spares(self, *inputs: Path | None) -> None:
        model = [] if self.model_file is None else [self.model_file]
        check_spares([*model, *(self.out / name for name in _FILES)], *inputs)

    def run(
        self, cube: Cube, test: Cube | None, inputs: Mapping[str, Any], raised: Sequence[str]
    ) -> None:
        """`inputs` say where the cubes came from, and `raised` grows with each warning."""
        shared = self.level, self.side, self.measure
        learned = DynamicMargin(*shared, random_state=self.seed)
        polynomial = DynamicMargin(
            *shared, "polynomial", regressors=self.regressors, order=self.order
        )
        with shown():
            with self.cluster.client() as client:
                study = study_margin(learned, polynomial, cube, test, client)
            report(f"Writing to {self.out}")
            settings = {**inputs, **self._settings()}
            page = margin_report(study, settings | {"warnings": raised})
            writers = margin_writers(study) | {"report.html": text_writer(page)}
            write_all(self.out, writers)
            if self.model_file is not None:
                self.model_file.parent.mkdir(parents=True, exist_ok=True)
                save(study.settings, self.model_file)
        if self.as_json:
            files = [self.out / name for name in writers]
            run = {"settings": settings, "warnings": raised, "files": files}
            show_json(run | {"model": self.model_file, "margin": margin_summary(study)})
            return
        show("Expected margin by date", _date_table(study))
        show_scores(study)
        show_written(writers, self.out)
        if self.model_file is not None:
            print(printable(f"Saved the learned model to {self.model_file}"))

    def _settings(self) -> dict[str, Any]:
        return {
            "level": self.level,
            "side": self.side,
            "measure": self.measure,
            "polynomial_regressors": self.regressors or "default",
            "polynomial_order": self.order,
            "seed": self.seed,
        }


def margin_summary(study: MarginStudy) -> dict[str, Any]:
    return {
        "netting_set": study.cube.netting_set,
        "fit_paths": study.cube.n_paths,
        "test_paths": study.tested.sum(),
        "scores": {method: _score(study, method) for method in study.margins},
        "by_date": study.by_date().to_dict("records"),
    }


def _score(study: MarginStudy, method: str) -> dict[str, Any]:
    return vars(study.score(method)) | (
        {} if study.settings.measure == "var" else {"pinball": None}
    )


def margin_writers(study: MarginStudy) -> dict[str, Callable[[Path], object]]:
    from condrisk.engine.reports._margin_plot import plot_margin

    return {
        "margin.csv": lambda path: study.to_frame().to_csv(path, index=False),
        "margin_by_date.csv": lambda path: study.by_date().to_csv(path, index=False),
        "margin.png": lambda path: plot_margin(study, _title(study), path),
    }


def show_scores(study: MarginStudy) -> None:
    settings = study.settings
    target = f"; the target is {100 * (1 - settings.level):.3g}%" * (settings.measure == "var")
    paths = f"Out of sample, on {study.tested.sum():,} paths{target}"
    show(_title(study), paths, _score_table(study))


def _title(study: MarginStudy) -> str:
    return printable(study.title)


def _date_table(study: MarginStudy) -> Table:
    dated = study.cube.dates is not None
    table = new_table(*["Date"] * dated, "Years", *map(str.capitalize, study.margins))
    for row in study.by_date().to_dict("records"):
        margins = (amount(row[f"{method}_margin"]) for method in study.margins)
        table.add_row(*[row.get("date")] * dated, f"{row['time']:.2f}", *margins)
    return table


def _score_table(study: MarginStudy) -> Table:
    # Pinball loss scores a quantile, so it says nothing of an ES.
    is_var = study.settings.measure == "var"
    table = new_table("Method", "Breach rate", "Standard error", *["Pinball loss"] * is_var)
    for method in study.margins:
        score = study.score(method)
        rates = f"{score.breach_rate:.2%}", f"{score.breach_error:.2%}"
        table.add_row(method, *rates, *[amount(score.pinball)] * is_var)
    return table
