"""`condrisk backtest`."""

from typing import Annotated

from typer import Option

from condrisk.cli._options import (
    DEFAULT_OUT,
    AsJson,
    Data,
    DateOrder,
    Decimal,
    Encoding,
    ReportFolder,
    Seed,
    Sheet,
    column_option,
    reading,
)
from condrisk.cli._outcome import run, show_outcome


def backtest(
    data: Data,
    level: Annotated[
        float | None,
        Option(help="The forecasts' level. Needed unless the column's name has it: var_0.99."),
    ] = None,
    loss: Annotated[
        str | None, column_option("The outcomes; larger is worse. Else 'loss'.")
    ] = None,
    pnl: Annotated[str | None, column_option("In place of --loss: larger is better.")] = None,
    var: Annotated[str | None, column_option("The VaR forecasts, as losses. Else 'var'.")] = None,
    es: Annotated[str | None, column_option("The ES forecasts. Else 'es', if there.")] = None,
    date: Annotated[
        str | None, column_option("Times to sort by; or none, or reversed. Else detected.")
    ] = None,
    path: Annotated[
        str | None, column_option("The path, for a row per date and path. Else 'path', if there.")
    ] = None,
    factors: Annotated[
        list[str] | None,
        Option("--factors", "--factor", metavar="A,B", help="Columns to check coverage across."),
    ] = None,
    compare_var: Annotated[str | None, column_option("A second model's VaR.")] = None,
    compare_es: Annotated[str | None, column_option("The second model's ES.")] = None,
    kind: Annotated[
        str,
        Option(metavar="NAME", help="The outcomes are losses or returns (or P&L), if in doubt."),
    ] = "auto",
    seed: Seed = 0,
    out: ReportFolder = DEFAULT_OUT,
    as_json: AsJson = False,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
) -> None:
    """Test VaR and ES forecasts against the losses that followed.

    Each row holds a loss and the forecasts made for it. Writes backtest.html. The exit status is 0
    whatever the tests find.

    Example: condrisk backtest history.csv --level 0.99 --loss loss --var var
    """
    from condrisk.cli.tabular._backtest import BacktestJob

    names = {"--loss": loss, "--pnl": pnl, "--var": var, "--es": es, "--date": date, "--path": path}
    names |= {"--compare-var": compare_var, "--compare-es": compare_es}
    job = BacktestJob(names, factors or (), level, seed, kind)
    settings = reading(sheet, encoding, decimal, date_order)
    outcome = run(lambda: job.run(data, settings, out), as_json)
    if not as_json:
        show_outcome(outcome, "tests", "comparison")
