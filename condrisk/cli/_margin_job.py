"""What `margin` and `demo` share: run the study, write its files and print it."""

from dataclasses import dataclass
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table

from condrisk._checks import check_level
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
        title = printable(
            f"{cube.netting_set or 'Netting set'}: margin {self.side}, "
            f"{100 * self.level:g}% {'VaR' if self.measure == 'var' else 'ES'}"
        )
        with progress() as announce:
            study = study_margin(learned, polynomial, cube, test, announce)
            announce(f"Writing to {self.out}")
            from condrisk.engine._margin_plot import plot_margin

            writers = {
                "margin.csv": lambda path: study.to_frame().to_csv(path, index=False),
                "margin_by_date.csv": lambda path: study.by_date().to_csv(path, index=False),
                "margin.png": lambda path: plot_margin(study, title, path),
            }
            write_all(self.out, writers)
        console = Console(markup=False, highlight=False, emoji=False)
        console.print(f"{title}\n\nExpected margin by date", _date_table(study))
        target = f"; the target is {100 * (1 - self.level):.3g}%" if self.measure == "var" else ""
        console.print(f"Out of sample, on {study.tested.sum():,} paths{target}")
        console.print(_score_table(study))
        console.print(printable(f"Wrote {', '.join(writers)} to {self.out}"), soft_wrap=True)


def _table(*headings: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD)
    for heading in headings:
        table.add_column(heading, justify="right")
    return table


def _amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def _date_table(study: MarginStudy) -> Table:
    dated = study.cube.dates is not None
    table = _table(*["Date"] * dated, "Years", *map(str.capitalize, study.margins))
    for row in study.by_date().to_dict("records"):
        margins = (_amount(row[f"{method}_margin"]) for method in study.margins)
        table.add_row(*[row.get("date")] * dated, f"{row['time']:.2f}", *margins)
    return table


def _score_table(study: MarginStudy) -> Table:
    # Pinball loss scores a quantile, so it says nothing of an ES.
    is_var = study.settings.measure == "var"
    table = _table("Method", "Breach rate", "Standard error", *["Pinball loss"] * is_var)
    for method in study.margins:
        score = study.score(method)
        rates = f"{score.breach_rate:.2%}", f"{score.breach_error:.2%}"
        table.add_row(method, *rates, *[_amount(score.pinball)] * is_var)
    return table
