"""`condrisk predict`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from condrisk.cli._options import AsJson, DateOrder, Decimal, Encoding, Sheet, reading
from condrisk.cli._outcome import run, show_outcome


def predict(
    model: Annotated[Path, Argument(metavar="MODEL", help="From condrisk fit or condrisk.save.")],
    data: Annotated[
        Path, Argument(metavar="DATA", help="A table; or, for a margin model, a cube.")
    ],
    out: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="A .csv, .csv.gz, .parquet or .xlsx file. Else CSV is printed."
        ),
    ] = None,
    today: Annotated[
        str | None, Option(metavar="YYYY-MM-DD", help="A cube's valuation date, if it has no row.")
    ] = None,
    netting_set: Annotated[
        str | None, Option(metavar="NAME", help="Needed if a cube has several.")
    ] = None,
    as_json: AsJson = False,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
) -> None:
    """Add a saved model's predictions to each row of a table.

    Columns are matched by name, in any order, ignoring case and spacing. The others are copied as
    text.

    Example: condrisk predict risk.condrisk today.csv --out risk.csv
    """
    from condrisk.cli.tabular._predict import predict_table
    from condrisk.io.tables._write import table_bytes

    settings = reading(sheet, encoding, decimal, date_order, today=today, netting_set=netting_set)
    outcome = run(lambda: predict_table(model, data, settings, out), as_json)
    if as_json:
        return
    if out is None:
        sys.stdout.buffer.write(table_bytes(outcome.tables["predictions"], ".csv"))
        sys.stdout.buffer.flush()
    else:
        show_outcome(outcome)
