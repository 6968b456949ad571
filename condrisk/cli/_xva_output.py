"""What `condrisk xva` and `condrisk demo` print."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from condrisk._progress import printable
from condrisk.cli._margin import margin_summary, show_scores
from condrisk.cli._printing import amount, new_table, show, show_json, show_written, tell

if TYPE_CHECKING:
    from pandas import DataFrame
    from rich.table import Table

    from condrisk.engine import BookResult, XVAResult
    from condrisk.engine.jobs._files import RunRecord
    from condrisk.engine.margin._study import MarginStudy


def show_book(
    outcome: "BookResult", study: "MarginStudy | None", record: "RunRecord", as_json: bool
) -> None:
    """Print the results, and an error for each netting set that failed."""
    from condrisk.engine.book._run import failure_lines

    failed = failure_lines(outcome.failures)
    if as_json:
        show_json(_as_json(outcome, record) | ({"margin": margin_summary(study)} if study else {}))
    else:
        for name, result in outcome.results.items():
            margin, own = " and ".join(result.margins) or "none", _rows_of(name, record)
            today = _adjustment_table(result, own.pop("changes", None))
            beside = _beside_ore(own.pop("reconciliation")) if "reconciliation" in own else []
            tables = [table for rows in own.values() for table in _by_risk(rows)]
            show(printable(f"{name} (initial margin: {margin})"), today, *tables, *beside)
            _show_origins(record.origins.get(name, {}))
        if "whole_book" in record.tables:
            tables = [_values(record.tables[kind]) for kind in ("whole_book", "book_shares")]
            show("The whole book", *tables)
        for line in failed:
            print(printable(line))
        if study is not None:
            show_scores(study)
        show_written(record.files)
    for line in failed:
        tell(f"error: {line}")


def _rows_of(name: str, record: "RunRecord") -> dict[str, "DataFrame"]:
    """One netting set's part of each further table."""
    tables = {k: t for k, t in record.tables.items() if k not in ("whole_book", "book_shares")}
    rows = {k: t[t.netting_set == name].drop(columns="netting_set") for k, t in tables.items()}
    return {kind: own.dropna(axis="columns", how="all") for kind, own in rows.items() if len(own)}


def _as_json(outcome: "BookResult", record: "RunRecord") -> dict[str, Any]:
    from condrisk.engine._spool import in_turn
    from condrisk.engine.book._run import failure_cause

    sets = {}
    for name, result in in_turn(outcome.results):
        own = _rows_of(name, record)
        sets[name] = {
            "today": result.to_frame().to_dict("index"),
            "terms": asdict(result.terms),
            "term_sources": record.origins.get(name, {}),
            "basel_epe": result.basel_epe,
            "basel_eepe": result.basel_eepe,
            "by_date": result.profile_frame().to_dict("records"),
        }
        if "changes" in own:
            change = own.pop("changes").set_index("measure").to_dict("index")
            sets[name] |= {"change": change, "held": result.held}
        sets[name] |= {kind: rows.to_dict("records") for kind, rows in own.items()}
    causes = {name: failure_cause(error) for name, error in outcome.failures.items()}
    found = {
        name: value for name, value in vars(record).items() if name not in ("tables", "origins")
    }
    found |= {"netting_sets": sets, "failed": causes, "resumed": outcome.resumed}
    if "whole_book" in record.tables:
        found["whole_book"] = {
            "today": record.tables["whole_book"].set_index("measure").to_dict("index"),
            "shares": record.tables["book_shares"].to_dict("records"),
        }
    return found


def _adjustment_table(result: "XVAResult", changes: "DataFrame | None") -> "Table":
    from condrisk.engine.reports._page import label

    frame = result.to_frame()
    if changes is not None:
        frame = frame.join(changes.set_index("measure").add_suffix("_change"))
    more = ["Change", "Its error"] if changes is not None else []
    table = new_table("Today", "Value", "Standard error", *more)
    for name, *values in frame.itertuples():
        table.add_row(label(name), *map(_cents, values))
    peak = int(result.epe.argmax())
    table.add_row("Peak EPE", amount(result.epe[peak]), amount(result.epe_error[peak]))
    table.add_row("Basel EEPE", amount(result.basel_eepe), "")
    table.add_row(f"Peak {100 * result.terms.pfe_level:g}% PFE", amount(result.pfe.max()), "")
    return table


def _show_origins(origins: Mapping[str, str]) -> None:
    """Of the credit and funding terms that the user did not write."""
    for term, origin in origins.items():
        read = origin != "default" and not origin.startswith("--") and not origin.endswith(".toml")
        if read and term.endswith(("_hazard", "_recovery", "_spread", "initial_margin")):
            print(printable(f"  {term}: {origin}"))


def _beside_ore(frame: "DataFrame") -> list["Table | str"]:
    """The table, and under it why any figures differ."""
    from condrisk.engine.reports._page import label

    table = new_table("Beside ORE", "condrisk", "ORE", "Difference")
    causes: dict[str, dict[str, None]] = {}
    for row in frame.to_dict("records"):
        title = " ".join(filter(None, (row["scenario"], row["trade"], label(row["measure"]))))
        amounts = (f"{row[name]:z,.2f}" for name in ("condrisk", "ore", "difference"))
        table.add_row(printable(title), *amounts)
        if row["cause"]:
            causes.setdefault(row["cause"], {})[label(row["measure"])] = None
    return [table, *(printable(f"  {', '.join(of)}: {cause}") for cause, of in causes.items())]


def _by_risk(frame: "DataFrame") -> list["Table"]:
    if "risk" not in frame:
        return [_values(frame)]
    return [
        _values(rows.drop(columns=["risk", "unit"]).rename(columns={"factor": f"{risk} {unit}"}))
        for (risk, unit), rows in frame.groupby(["risk", "unit"], sort=False)
    ]


def _values(frame: "DataFrame") -> "Table":
    """Narrow enough for a terminal: the files have the errors and the stand-alone figures."""
    from condrisk.engine.reports._page import label

    names = [n for n in frame if not n.endswith("_error") and not n.startswith("stand_alone_")]
    text = [name for name in names if frame[name].dtype.kind not in "fb"]
    numbers = [name for name in names if frame[name].dtype.kind == "f" and frame[name].any()]
    table = new_table(label(text[0]), *map(label, numbers))
    for row in frame.to_dict("records"):
        title = " ".join(label(row[n]) if n == "measure" else row[n] for n in text if row[n])
        table.add_row(printable(title), *(amount(row[name]) for name in numbers))
    return table


def _cents(value: float) -> str:
    return f"{value:,.2f}" if value == 0 or abs(value) >= 10 else f"{value:.4g}"
