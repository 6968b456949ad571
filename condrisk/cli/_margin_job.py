"""Run a margin study, write its files and print it."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from rich.table import Table

from condrisk._checks import check_level
from condrisk.cli._tables import amount, new_table, show, show_written
from condrisk.cli._terminal import printable, progress
from condrisk.engine import DynamicMargin
from condrisk.engine._margin_study import MarginStudy, study_margin
from condrisk.engine._output import check_writable, write_all
from condrisk.scenarios import Cube


@dataclass(frozen=True)
class MarginJob:
    out: Path
    level: float
    seed: int
    side: str = "received"
    measure: str = "var"
    regressors: list[str] | None = None
    order: int = 2

    def __post_init__(self) -> None:
        check_level(self.level, "--level")
        check_writable(self.out)

    def run(self, cube: Cube, test: Cube | None) -> None:
        shared = self.level, self.side, self.measure
        learned = DynamicMargin(*shared, random_state=self.seed)
        polynomial = DynamicMargin(
            *shared, "polynomial", regressors=self.regressors, order=self.order
        )
        with progress() as announce:
            study = study_margin(learned, polynomial, cube, test, announce)
            announce(f"Writing to {self.out}")
            writers = margin_writers(study)
            write_all(self.out, writers)
        show("Expected margin by date", _date_table(study))
        show_scores(study)
        show_written(writers, self.out)


def margin_writers(study: MarginStudy) -> dict[str, Callable[[Path], object]]:
    from condrisk.engine._margin_plot import plot_margin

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
    settings = study.settings
    return printable(
        f"{study.cube.netting_set or 'Netting set'}: margin {settings.side}, "
        f"{100 * settings.level:g}% {'VaR' if settings.measure == 'var' else 'ES'}"
    )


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
