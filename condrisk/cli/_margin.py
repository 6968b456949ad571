"""`condrisk margin`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

from condrisk._progress import printable, shown
from condrisk.cli._options import (
    DEFAULT_OUT,
    AsJson,
    DateOrder,
    Decimal,
    Depths,
    Device,
    Encoding,
    FlippedView,
    Level,
    Order,
    Out,
    Regressors,
    Scheduler,
    Seed,
    Sheet,
    StickyDate,
    Today,
    Workers,
)
from condrisk.cli._printing import amount, new_table, show, show_json, show_written
from condrisk.cli._workers import Cluster

if TYPE_CHECKING:
    from rich.table import Table

    from condrisk.engine.margin._study import MarginStudy


def margin(
    source: Annotated[Path, typer.Argument(help="ORE's output or ore.xml, or a long table.")],
    test: Annotated[
        Path | None,
        Option(metavar="SOURCE", help="The same book on other paths. Else a quarter is held out."),
    ] = None,
    level: Level = 0.99,
    out: Out = DEFAULT_OUT,
    side: Annotated[str, Option(metavar="received|posted", help="Whose margin.")] = "received",
    measure: Annotated[str, Option(metavar="var|es", help="The risk measure.")] = "var",
    horizon: Annotated[
        float | None,
        Option(metavar="DAYS", help="Scale margin to so many calendar days; 14 is the usual."),
    ] = None,
    period: Annotated[
        float | None,
        Option("--margin-period", metavar="DAYS", help="The days from each date to its close-out."),
    ] = None,
    netting_set: Annotated[str | None, Option(help="Needed if the run has several.")] = None,
    trade: Annotated[
        list[str] | None, Option(help="A trade to include, in place of a netting set; repeatable.")
    ] = None,
    regressor: Regressors = None,
    order: Order = 2,
    seed: Seed = 0,
    save: Annotated[
        Path | None, Option(metavar="FILE", help="Keep the learned model in a .condrisk file.")
    ] = None,
    device: Device = "auto",
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    today: Today = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
    depths: Depths = None,
    sticky_date: StickyDate = None,
    flipped_view: FlippedView = None,
) -> None:
    """Learn dynamic initial margin from a cube, beside ORE's polynomial method."""
    from condrisk.engine.reports._warnings import recorded_warnings

    with recorded_warnings() as raised:
        # Nothing is logged before the files are read, so that a bad one gives a single line.
        with shown(outermost=False):
            from condrisk.engine.jobs._cubes import CubeReader
            from condrisk.engine.jobs._margin import MarginJob

            cluster = Cluster(workers, scheduler)
            cluster.check_device(device)
            job = MarginJob(
                out,
                level,
                seed,
                side,
                measure,
                regressor or None,
                order,
                save,
                horizon,
                period,
                device,
            )
            job.check_not_inputs(source, test)
            ore = {
                "depths": depths,
                "sticky_date": sticky_date,
                "flipped_view": flipped_view,
            }
            reader = CubeReader(today, sheet, encoding, decimal, date_order, ore)
            cube, other = reader.read_with_test(source, test, netting_set, trade or ())
        with shown():
            with cluster.client() as client:
                study = job.study(cube, other, client)
            record = job.write(study, {"source": source, "test": test, **reader.given}, raised)
    if as_json:
        show_json(vars(record) | {"model": save, "margin": margin_summary(study)})
        return
    show("Expected margin by date", _date_table(study))
    show_scores(study)
    show_written(record.files)
    if save is not None:
        print(printable(f"Saved the learned model to {save}"))


def show_scores(study: "MarginStudy") -> None:
    model = study.model
    target = f"; the target is {100 * (1 - model.level):.3g}%" * (model.measure == "var")
    paths = f"Out of sample, on {study.tested.sum():,} paths{target}"
    show(printable(study.title), paths, _score_table(study))


def margin_summary(study: "MarginStudy") -> dict[str, Any]:
    """A study's scores and margins by date, for JSON."""
    return {
        "netting_set": study.cube.netting_set,
        "fit_paths": study.cube.n_paths,
        "test_paths": study.tested.sum(),
        "scores": {method: _score(study, method) for method in study.margins},
        "by_date": study.by_date().to_dict("records"),
    }


def _score(study: "MarginStudy", method: str) -> dict[str, Any]:
    return vars(study.score(method)) | ({} if study.model.measure == "var" else {"pinball": None})


def _date_table(study: "MarginStudy") -> "Table":
    dated = study.cube.dates is not None
    table = new_table(*["Date"] * dated, "Years", *map(str.capitalize, study.margins))
    for row in study.by_date().to_dict("records"):
        margins = (amount(row[f"{method}_margin"]) for method in study.margins)
        table.add_row(*[row.get("date")] * dated, f"{row['time']:.2f}", *margins)
    return table


def _score_table(study: "MarginStudy") -> "Table":
    # Pinball loss scores a quantile, so it says nothing of an ES.
    is_var = study.model.measure == "var"
    table = new_table("Method", "Breach rate", "Standard error", *["Pinball loss"] * is_var)
    for method in study.margins:
        score = study.score(method)
        rates = f"{score.breach_rate:.2%}", f"{score.breach_error:.2%}"
        table.add_row(method, *rates, *[amount(score.pinball)] * is_var)
    return table
