"""`condrisk fit`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from condrisk._registry import TAILS
from condrisk.cli._options import (
    LEARNERS,
    AsJson,
    Data,
    DateOrder,
    Decimal,
    Encoding,
    Seed,
    Sheet,
    column_option,
    either,
    reading,
)
from condrisk.cli._outcome import run, show_outcome


def fit(
    data: Data,
    target: Annotated[str, column_option("The loss to learn: larger is worse.")],
    out: Annotated[Path, Option(metavar="MODEL", help="The .condrisk file to save it in.")],
    features: Annotated[
        list[str] | None, Option(metavar="A,B", help="The inputs. Else every other column.")
    ] = None,
    ignore: Annotated[
        list[str] | None, Option(metavar="A,B", help="Columns that are not inputs.")
    ] = None,
    weights: Annotated[str | None, column_option("The weight of each row.")] = None,
    groups: Annotated[
        str | None, column_option("Labels of dependent rows, such as a path, to hold out together.")
    ] = None,
    kind: Annotated[
        str, Option(metavar="NAME", help="The target is losses, or returns (or P&L) to negate.")
    ] = "auto",
    model: Annotated[
        str, Option(metavar="NAME", help="risk (mean, VaR and ES), quantile or mean.")
    ] = "risk",
    level: Annotated[
        list[str] | None,
        Option("--level", "--levels", metavar="P,Q", help="Else 0.975, and for risk 0.99 too."),
    ] = None,
    method: Annotated[
        str, Option(metavar="NAME", help="For risk: auto, staged, two_step or joint.")
    ] = "auto",
    learner: Annotated[str, Option(metavar="NAME", help=f"{either(LEARNERS)}.")] = "auto",
    tail: Annotated[
        str,
        Option(
            metavar="NAME",
            help=f"For staged risk: {either(TAILS.choices(series=False))}.",
        ),
    ] = "auto",
    seed: Seed = 0,
    device: Annotated[str, Option(metavar="NAME", help="auto, cpu or cuda.")] = "auto",
    as_json: AsJson = False,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
) -> None:
    """Learn a column's conditional mean, VaR and ES, and save the model.

    Example: condrisk fit paths.csv --target loss --out risk.condrisk
    """
    from condrisk.cli.tabular._fit import FitColumns, ModelChoice, fit_table

    names = FitColumns(target, features or (), ignore or (), weights, groups, kind)
    choice = ModelChoice(model, level or (), method, learner, tail, seed, device)
    settings = reading(sheet, encoding, decimal, date_order)
    outcome = run(lambda: fit_table(data, settings, names, choice, out), as_json)
    if not as_json:
        show_outcome(outcome)
