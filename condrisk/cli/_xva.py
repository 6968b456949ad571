"""`condrisk xva`."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from condrisk._progress import report, shown
from condrisk.cli._options import (
    DEFAULT_OUT,
    FitSeed,
    Order,
    Out,
    Regressors,
    Scheduler,
    Today,
    Workers,
)
from condrisk.cli._reading import AsJson, DateOrder, Decimal, Encoding, Sheet
from condrisk.cli._workers import Cluster

_HAZARD = "RATE|FACTOR"
_SOME_FAILED = 3


def xva(
    source: Annotated[
        Path, typer.Argument(help="ORE's output folder, a job's .toml file, or a long table.")
    ],
    terms: Annotated[
        Path | None, Option(metavar="FILE", help="Terms in TOML. Flags override them.")
    ] = None,
    netting_set: Annotated[
        list[str] | None, Option(help="A netting set to run; repeatable. By default all.")
    ] = None,
    counterparty_hazard: Annotated[
        str | None, Option(metavar=_HAZARD, help="Their default intensity; 0.01 is 1% a year.")
    ] = None,
    counterparty_recovery: Annotated[float | None, Option(help="By default 0.4.")] = None,
    own_hazard: Annotated[str | None, Option(metavar=_HAZARD, help="Ours, for DVA.")] = None,
    own_recovery: Annotated[float | None, Option(help="By default 0.4.")] = None,
    funding_spread: Annotated[float | None, Option(help="On borrowing, for FVA.")] = None,
    margin_spread: Annotated[float | None, Option(help="On posted margin, for MVA.")] = None,
    initial_margin: Annotated[
        str | None,
        Option(
            metavar="none|received|posted|both",
            help="By default both, given a margin spread or method, and else none.",
        ),
    ] = None,
    margin_level: Annotated[float | None, Option(help="By default 0.99.")] = None,
    margin_method: Annotated[
        str | None, Option(metavar="learned|polynomial", help="Learned by default; or ORE's.")
    ] = None,
    regressor: Regressors = None,
    order: Order = 2,
    hurdle_rate: Annotated[float | None, Option(help="The return on capital, for KVA.")] = None,
    capital_level: Annotated[float | None, Option(help="Of its ES; by default 0.975.")] = None,
    capital_horizon: Annotated[float | None, Option(help="In years; by default 1.")] = None,
    pfe_level: Annotated[float | None, Option(help="By default 0.95.")] = None,
    out: Out = DEFAULT_OUT,
    seed: FitSeed = 0,
    workers: Workers = None,
    scheduler: Scheduler = None,
    checkpoint: Annotated[
        Path | None,
        Option(metavar="DIR", help="Keep finished sets here. Else in --out, until all are done."),
    ] = None,
    as_json: AsJson = False,
    today: Today = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
) -> None:
    """Exposure profiles, CVA, DVA, FVA, MVA and KVA, from a cube or a job."""
    flags = {
        "counterparty_hazard": _rate_or_factor(counterparty_hazard),
        "counterparty_recovery": counterparty_recovery,
        "own_hazard": _rate_or_factor(own_hazard),
        "own_recovery": own_recovery,
        "funding_spread": funding_spread,
        "margin_spread": margin_spread,
        "initial_margin": initial_margin,
        "margin_level": margin_level,
        "hurdle_rate": hurdle_rate,
        "capital_level": capital_level,
        "capital_horizon": capital_horizon,
        "pfe_level": pfe_level,
    }
    from condrisk.engine.reports._warnings import recorded_warnings

    with recorded_warnings() as raised:
        # Nothing is logged before the input is checked, so that a mistake gives a single line.
        with shown(outermost=False):
            from condrisk.cli._cubes import CubeReader
            from condrisk.cli._xva_book import Book
            from condrisk.cli._xva_job import XVAJob

            cluster = Cluster(workers, scheduler)
            job = XVAJob(
                out, seed, margin_method, regressor or None, order, as_json, cluster, checkpoint
            )
            job.check_spares(source)
            reader = CubeReader(today, sheet, encoding, decimal, date_order)
            report(f"Reading {source}")
            given = {name: value for name, value in flags.items() if value is not None}
            book = Book.read(source, netting_set or (), terms, given, reader)
        if not job.run(book, {"source": source, "terms_file": terms, **reader.given}, raised):
            raise typer.Exit(_SOME_FAILED)


def _rate_or_factor(text: str | None) -> Any:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text
