"""`condrisk xva`."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from condrisk._progress import report, shown
from condrisk.cli._options import (
    DEFAULT_OUT,
    AsJson,
    DateOrder,
    Decimal,
    Depths,
    Device,
    Encoding,
    FitSeed,
    FlippedView,
    Order,
    Out,
    Regressors,
    Scheduler,
    Sheet,
    StickyDate,
    Today,
    Workers,
)
from condrisk.cli._printing import tell
from condrisk.cli._workers import Cluster
from condrisk.cli._xva_output import show_book

_HAZARD = "RATE|FACTOR"
_SOME_FAILED = 3


def _ore(metavar: str, text: str) -> Any:
    return Option(metavar=metavar, help=text)


def xva(
    source: Annotated[
        Path, typer.Argument(help="ORE's ore.xml or output, a job's .toml file, or a long table.")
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
    lending_spread: Annotated[float | None, Option(help="On lending, for FBA.")] = None,
    collateral_spread: Annotated[
        float | None, Option(help="On variation margin, for COLVA.")
    ] = None,
    initial_margin: Annotated[
        str | None,
        Option(
            metavar="none|received|posted|both",
            help="By default both, given a margin spread or method, and else none.",
        ),
    ] = None,
    margin_level: Annotated[float | None, Option(help="By default 0.99.")] = None,
    margin_horizon: Annotated[
        float | None,
        Option(metavar="DAYS", help="What margin covers; by default the cube's period."),
    ] = None,
    margin_method: Annotated[
        str | None, Option(metavar="learned|polynomial", help="Learned by default; or ORE's.")
    ] = None,
    regressor: Regressors = None,
    order: Order = 2,
    hurdle_rate: Annotated[float | None, Option(help="The return on capital, for KVA.")] = None,
    capital_level: Annotated[float | None, Option(help="Of its ES; by default 0.975.")] = None,
    capital_horizon: Annotated[float | None, Option(help="In years; by default 1.")] = None,
    pfe_level: Annotated[float | None, Option(help="By default 0.95.")] = None,
    integration: Annotated[
        str | None, Option(metavar="auto|end|trapezoid", help="When in a step exposure is taken.")
    ] = None,
    conventions: Annotated[
        str | None, Option(metavar="own|ore", help="Whose formulas give FCA, FBA, MVA and COLVA.")
    ] = None,
    sensitivities: Annotated[
        bool, Option("--sensitivities", help="Spread, delta and vega risk, and any stress tables.")
    ] = False,
    scenario: Annotated[
        list[str] | None,
        Option(metavar="NAME=SOURCE", help="Bumped cubes, on the same random numbers; repeatable."),
    ] = None,
    by_trade: Annotated[
        bool, Option("--by-trade", help="Each trade's share, and its figures alone.")
    ] = False,
    add_trades: Annotated[
        Path | None, Option(metavar="FILE", help="Proposed trades in TOML; gives what they add.")
    ] = None,
    save_base: Annotated[
        Path | None, Option(metavar="DIR", help="Keep the results here, for --base.")
    ] = None,
    base: Annotated[
        Path | None, Option(metavar="DIR", help="Hold that run's choices, and give the change.")
    ] = None,
    whole_book: Annotated[
        bool, Option("--whole-book", help="Net funding, and hold capital, across the sets.")
    ] = False,
    out: Out = DEFAULT_OUT,
    seed: FitSeed = 0,
    device: Device = "auto",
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
    ore_output: Annotated[
        Path | None, _ore("DIR", "The output, if not where ore.xml says.")
    ] = None,
    own_name: Annotated[str | None, _ore("NAME", "Our default curve: ORE's dvaName.")] = None,
    borrowing_curve: Annotated[str | None, _ore("NAME", "ORE's fvaBorrowingCurve.")] = None,
    lending_curve: Annotated[str | None, _ore("NAME", "ORE's fvaLendingCurve.")] = None,
    ore_scenario: Annotated[
        str | None, _ore("NAME", "Value only this stress scenario. Else the base, and each change.")
    ] = None,
    depths: Depths = None,
    sticky_date: StickyDate = None,
    flipped_view: FlippedView = None,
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
        "lending_spread": lending_spread,
        "collateral_spread": collateral_spread,
        "margin_horizon": None if margin_horizon is None else margin_horizon / 365,
        "integration": integration,
        "conventions": conventions,
    }
    from condrisk.engine.reports._warnings import recorded_warnings

    with recorded_warnings() as raised:
        # Nothing is logged before the input is checked, so that a mistake gives a single line.
        with shown(outermost=False):
            from condrisk.engine.jobs._book_inputs import BookInputs
            from condrisk.engine.jobs._cubes import CubeReader
            from condrisk.engine.jobs._revaluing import Revaluing
            from condrisk.engine.jobs._xva import XVAJob
            from condrisk.engine.ore._book import OreOptions
            from condrisk.engine.ore._finder import OreNames

            cluster = Cluster(workers, scheduler)
            cluster.check_device(device)
            ore = {
                "depths": depths,
                "sticky_date": sticky_date,
                "flipped_view": flipped_view,
            }
            reader = CubeReader(today, sheet, encoding, decimal, date_order, ore)
            asked = Revaluing(
                sensitivities,
                scenario or (),
                by_trade,
                add_trades,
                base,
                save_base,
                whole_book,
                reader,
            )
            job = XVAJob(
                out, seed, margin_method, regressor or None, order, checkpoint, asked, device
            )
            job.check_not_inputs(source)
            report(f"Reading {source}")
            given = {name: value for name, value in flags.items() if value is not None}
            names = OreNames(own_name, borrowing_curve, lending_curve)
            options = OreOptions(ore_output, names, ore_scenario)
            book = BookInputs.read(source, netting_set or (), terms, given, reader, options)
        # A cube can still prove a term wrong, and a log would bury that one line.
        with shown(outermost=False), cluster.client() as client:
            outcome = job.value(book, client)
        if outcome.resumed:
            tell(f"note: resumed {len(outcome.resumed):,} of {len(book.terms):,} netting sets")
        inputs = {"source": source, "terms_file": terms, **reader.given, **book.facts}
        with shown():
            record = job.write(outcome, None, inputs, raised, book)
    show_book(outcome, None, record, as_json)
    job.clear_checkpoints(outcome)
    if outcome.failures:
        raise typer.Exit(_SOME_FAILED)


def _rate_or_factor(text: str | None) -> Any:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text
