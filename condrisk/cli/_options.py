"""Options that several commands share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from condrisk._registry import BASES

DEFAULT_OUT = Path("condrisk-output")
LEARNERS = ("auto", *BASES.choices(), "mlp")

Level = Annotated[float, Option(help="Confidence level, between 0 and 1.")]
Out = Annotated[Path, Option(metavar="DIR", help="Folder for the files written.")]
Seed = Annotated[int, Option(min=0, help="Seed for everything random.")]
Regressors = Annotated[
    list[str] | None,
    Option(help="A factor or 'value' for the polynomial method; repeatable."),
]
Order = Annotated[int, Option(min=0, help="Order of the polynomial method.")]
FitSeed = Annotated[int, Option(min=0, help="Seed for the fits. A job seeds its own paths.")]
Workers = Annotated[
    int | None, Option(min=1, metavar="N", help="Start N Dask workers on this machine.")
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on the Dask cluster at this address.")
]
Device = Annotated[
    str, Option(metavar="auto|cpu|cuda", help="Where to compute; auto takes a GPU for large work.")
]
Today = Annotated[
    str | None, Option(metavar="YYYY-MM-DD", help="Today, for a long table with dates.")
]
AsJson = Annotated[bool, Option("--json", help="Print one JSON object, and nothing else.")]

# For the commands that read ORE's output.
Depths = Annotated[
    str | None,
    Option(metavar="value,close_out,...", help="What ORE's NPV cube holds. Else detected."),
]
StickyDate = Annotated[
    bool | None, Option(help="ORE's MporMode, if its header lacks it.", show_default=False)
]
FlippedView = Annotated[
    bool | None, Option(help="ORE's flipViewXVA. Else detected.", show_default=False)
]

# For the commands that read a table.
Data = Annotated[Path, Argument(metavar="DATA", help="A CSV (also gzipped), Parquet or xlsx file.")]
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


def either(names: Sequence[str]) -> str:
    """The names as "a, b or c"."""
    return f"{', '.join(names[:-1])} or {names[-1]}"
