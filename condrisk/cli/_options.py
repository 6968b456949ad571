"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

DEFAULT_OUT = Path("condrisk-output")

Level = Annotated[float, typer.Option(help="Confidence level, between 0 and 1.")]
Out = Annotated[Path, typer.Option(metavar="DIR", help="Folder for the files written.")]
Seed = Annotated[int, typer.Option(min=0, help="Seed for everything random.")]
Regressors = Annotated[
    list[str] | None,
    typer.Option(help="A factor or 'value' for the polynomial method; repeatable."),
]
Order = Annotated[int, typer.Option(min=0, help="Order of the polynomial method.")]
FitSeed = Annotated[int, typer.Option(min=0, help="Seed for the fits. A job seeds its own paths.")]
Workers = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="Start N Dask workers on this machine.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster at this address.")
]
Today = Annotated[
    str | None, typer.Option(metavar="YYYY-MM-DD", help="Today, for a long table with dates.")
]
