"""`condrisk margin`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from condrisk.cli._options import DEFAULT_OUT, Level, Order, Out, Regressors, Seed
from condrisk.cli._terminal import progress


def margin(
    folder: Annotated[Path, typer.Argument(help="ORE's output: the NPV cube and scenario data.")],
    test: Annotated[
        Path | None,
        Option(metavar="FOLDER", help="The same book on other paths. Else a quarter is held out."),
    ] = None,
    level: Level = 0.99,
    out: Out = DEFAULT_OUT,
    side: Annotated[str, Option(metavar="received|posted", help="Whose margin.")] = "received",
    measure: Annotated[str, Option(metavar="var|es", help="The risk measure.")] = "var",
    netting_set: Annotated[str | None, Option(help="Needed if the run has several.")] = None,
    trade: Annotated[
        list[str] | None, Option(help="A trade to include, in place of a netting set; repeatable.")
    ] = None,
    regressor: Regressors = None,
    order: Order = 2,
    seed: Seed = 0,
) -> None:
    """Learn dynamic initial margin from ORE output, beside ORE's own method."""
    # Nothing is logged before the files are read, so that a bad one gives a single line.
    with progress(log=False) as announce:
        from condrisk.cli._margin_job import MarginJob
        from condrisk.scenarios import read_ore

        job = MarginJob(out, level, seed, side, measure, regressor or None, order)
        announce(f"Reading {folder}")
        cube = read_ore(folder, netting_set, trades=trade or None)
        other = None
        if test is not None:
            announce(f"Reading {test}")
            other = read_ore(test, trades=cube.trades)
    job.run(cube, other)
