"""`condrisk xva`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

from condrisk._progress import printable, report, shown
from condrisk.cli._margin import margin_summary, show_scores
from condrisk.cli._options import (
    DEFAULT_OUT,
    AsJson,
    DateOrder,
    Decimal,
    Encoding,
    FitSeed,
    Order,
    Out,
    Regressors,
    Scheduler,
    Sheet,
    Today,
    Workers,
)
from condrisk.cli._printing import amount, new_table, show, show_json, show_written, tell
from condrisk.cli._workers import Cluster

if TYPE_CHECKING:
    from rich.table import Table

    from condrisk.engine import BookResult, XVAResult
    from condrisk.engine.jobs._files import RunRecord
    from condrisk.engine.margin._study import MarginStudy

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
        "lending_spread": lending_spread,
        "collateral_spread": collateral_spread,
        "margin_horizon": None if margin_horizon is None else margin_horizon / 365,
        "integration": integration,
    }
    from condrisk.engine.reports._warnings import recorded_warnings

    with recorded_warnings() as raised:
        # Nothing is logged before the input is checked, so that a mistake gives a single line.
        with shown(outermost=False):
            from condrisk.engine.jobs._book_inputs import BookInputs
            from condrisk.engine.jobs._cubes import CubeReader
            from condrisk.engine.jobs._xva import XVAJob

            cluster = Cluster(workers, scheduler)
            job = XVAJob(out, seed, margin_method, regressor or None, order, checkpoint)
            job.check_not_inputs(source)
            reader = CubeReader(today, sheet, encoding, decimal, date_order)
            report(f"Reading {source}")
            given = {name: value for name, value in flags.items() if value is not None}
            book = BookInputs.read(source, netting_set or (), terms, given, reader)
        # A cube can still prove a term wrong, and a log would bury that one line.
        with shown(outermost=False), cluster.client() as client:
            outcome = job.value(book, client)
        if outcome.resumed:
            tell(f"note: resumed {len(outcome.resumed):,} of {len(book.terms):,} netting sets")
        inputs = {"source": source, "terms_file": terms, **reader.given, **book.facts}
        with shown():
            record = job.write(outcome, None, inputs, raised)
    show_book(outcome, None, record, as_json)
    job.clear_checkpoints(outcome)
    if outcome.failures:
        raise typer.Exit(_SOME_FAILED)


def show_book(
    outcome: "BookResult", study: "MarginStudy | None", record: "RunRecord", as_json: bool
) -> None:
    """Print the results of `xva` or `demo`, and an error for each netting set that failed."""
    from condrisk.engine.book._run import failure_cause, failure_lines

    failed = failure_lines(outcome.failures)
    if as_json:
        sets = {name: _summary(result) for name, result in outcome.results.items()}
        causes = {name: failure_cause(error) for name, error in outcome.failures.items()}
        book = {"netting_sets": sets, "failed": causes, "resumed": outcome.resumed}
        scored = {} if study is None else {"margin": margin_summary(study)}
        show_json(vars(record) | book | scored)
    else:
        for name, result in outcome.results.items():
            margin = " and ".join(result.margins) or "none"
            show(printable(f"{name} (initial margin: {margin})"), _adjustment_table(result))
        for line in failed:
            print(printable(line))
        if study is not None:
            show_scores(study)
        show_written(record.files)
    for line in failed:
        tell(f"error: {line}")


def _rate_or_factor(text: str | None) -> Any:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def _summary(result: "XVAResult") -> dict[str, Any]:
    return {
        "today": result.to_frame().to_dict("index"),
        "terms": asdict(result.terms),
        "by_date": result.profile_frame().to_dict("records"),
    }


def _adjustment_table(result: "XVAResult") -> "Table":
    table = new_table("Today", "Value", "Standard error")
    for name, value, error in result.to_frame().itertuples():
        label = "Capital" if name == "capital" else name.upper()
        table.add_row(label, _cents(value), _cents(error))
    peak = int(result.epe.argmax())
    table.add_row("Peak EPE", amount(result.epe[peak]), amount(result.epe_error[peak]))
    table.add_row(f"Peak {100 * result.terms.pfe_level:g}% PFE", amount(result.pfe.max()), "")
    return table


def _cents(value: float) -> str:
    return f"{value:,.2f}" if value == 0 or abs(value) >= 10 else f"{value:.4g}"
