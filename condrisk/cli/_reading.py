"""Options of the commands that read a table."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

Data = Annotated[Path, Argument(metavar="DATA", help="A CSV (also gzipped), Parquet or xlsx file.")]
AsJson = Annotated[bool, Option("--json", help="Print one JSON object, and nothing else.")]
ReportFolder = Annotated[Path, Option(metavar="DIR", help="Folder for the HTML report.")]
Sheet = Annotated[str | None, Option(metavar="NAME", help="The sheet of an xlsx file.")]
Encoding = Annotated[
    str | None, Option(metavar="NAME", help="The text encoding, such as cp1252. Else detected.")
]
Decimal = Annotated[str | None, Option(metavar=".|,", help="The decimal mark. Else detected.")]
DateOrder = Annotated[
    str | None, Option(metavar="dmy|mdy", help="How to read 01/02/2024. Else detected.")
]


def column_option(text: str) -> Any:
    return Option(metavar="COLUMN", help=text, show_default=False)


def reading(
    sheet: str | None,
    encoding: str | None,
    decimal: str | None,
    date_order: str | None,
    **more: Any,
) -> dict[str, Any]:
    """The reader's settings that were given."""
    settings = {"sheet": sheet, "encoding": encoding, "decimal": decimal, "date_order": date_order}
    return {name: value for name, value in (settings | more).items() if value is not None}
