"""`condrisk margin`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from condrisk._progress import report, shown
from condrisk.cli._options import (
    DEFAULT_OUT,
    Level,
    Order,
    Out,
    Regressors,
    Scheduler,
    Seed,
    Today,
    Workers,
)
from condrisk.cli._reading import AsJson, DateOrder, Decimal, Encoding, Sheet
from condrisk.cli._workers import Cluster


def margin(
    source: Annotated[Path, typer.Argument(help="ORE's output folder, or a long table.")],
    test: Annotated[
        Path | None,
        Option(metavar="SOURCE", help="The same book on other paths. Else a quarter is held out."),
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
    save: Annotated[
        Path | None, Option(metavar="FILE", help="Keep the learned model, for condrisk.load.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    today: Today = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
) -> None:
    """Learn dynamic initial margin from a cube, beside ORE's polynomial method."""
    from condrisk.engine.reports._warnings import recorded_warnings

    with recorded_warnings() as raised:
        # Nothing is logged before the files are read, so that a bad one gives a single line.
        with shown(outermost=False):
            from condrisk.cli._cubes import CubeReader
            from condrisk.cli._margin_job import MarginJob

            cluster = Cluster(workers, scheduler)
            job = MarginJob(
                out, level, seed, side, measure, regressor or None, order, save, as_json, cluster
            )
            job.check_spares(source, test)
            reader = CubeReader(today, sheet, encoding, decimal, date_order)
            reader.check_used(source, test)
            report(f"Reading {source}")
            cube, other = reader.read(source, netting_set, trade or ()), None
            if test is not None:
                report(f"Reading {test}")
                other = reader.read_test(test, cube)
        job.run(cube, other, {"source": source, "test": test, **reader.given}, raised)
