"""`condrisk tail`."""

from typing import Annotated

from typer import Option

from condrisk._registry import TAILS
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
    either,
    reading,
)
from condrisk.cli._outcome import run, show_outcome


def tail(
    data: Data,
    column: Annotated[str | None, column_option("The series. Needed if several could be.")] = None,
    kind: Annotated[
        str, Option(metavar="NAME", help="losses, returns (or P&L), prices, or auto to infer it.")
    ] = "auto",
    date: Annotated[
        str | None, column_option("Times to sort by; or none, or reversed. Else detected.")
    ] = None,
    level: Annotated[
        list[str] | None,
        Option("--level", "--levels", metavar="P,Q", help="Else 0.975, 0.99 and 0.999."),
    ] = None,
    model: Annotated[
        str | None,
        Option(
            "--tail",
            "--model",
            metavar="NAME",
            help=f"{either(TAILS.choices())}. Else auto, or gpd if a threshold is given.",
        ),
    ] = None,
    threshold: Annotated[
        float | None, Option(metavar="LOSS", help="The loss at which the tail starts.")
    ] = None,
    threshold_level: Annotated[
        float | None, Option(metavar="P", help="Or the level at which it starts.")
    ] = None,
    exceedances: Annotated[
        int | None, Option(metavar="N", help="Or the number of losses in it.")
    ] = None,
    confidence: Annotated[float, Option(help="Of the intervals, which gpd has.")] = 0.95,
    seed: Seed = 0,
    out: ReportFolder = DEFAULT_OUT,
    as_json: AsJson = False,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
) -> None:
    """Estimate VaR and ES from one series of losses, returns or prices.

    It says which of the three it assumed, and why, and writes tail.html.

    Example: condrisk tail prices.csv --column close --tail gpd
    """
    from condrisk.cli.tabular._tail import TailJob

    start = {
        "threshold": threshold,
        "threshold_level": threshold_level,
        "n_exceedances": exceedances,
    }
    job = TailJob(column, date, kind, model, start, level or (), confidence, seed)
    settings = reading(sheet, encoding, decimal, date_order)
    outcome = run(lambda: job.run(data, settings, out), as_json)
    if not as_json:
        show_outcome(outcome, "estimates")
