"""Fit a conditional model to the columns of a table, and save it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from condrisk._checks import check_choice
from condrisk._registry import TAILS
from condrisk.cli.tabular._columns import Columns, Outcome, check_output, listed
from condrisk.cli.tabular._features import feature, is_categorical
from condrisk.cli.tabular._gaps import skip_unobserved
from condrisk.cli.tabular._kinds import check_target
from condrisk.cli.tabular._models import named_learner, named_tail, parse_levels
from condrisk.cli.tabular._row_labels import row_labels
from condrisk.engine.saving._archive import save
from condrisk.errors import InputError
from condrisk.io._atomic import write_all
from condrisk.learners import MeanRegressor, QuantileRegressor, RiskRegressor


@dataclass(frozen=True)
class ModelChoice:
    """The flags that describe an estimator."""

    model: str
    levels: Sequence[str]
    method: str
    learner: str
    tail: str
    seed: int
    device: str

    def build(self) -> Any:
        check_choice(self.model, "--model", ("risk", "quantile", "mean"))
        check_choice(self.method, "--method", ("auto", "staged", "two_step", "joint"))
        levels = parse_levels(self.levels)
        shared = {"learner": named_learner(self.learner), "device": self.device}
        shared["random_state"] = self.seed
        if self.model == "risk":
            return self._risk(shared | ({"levels": levels} if levels else {}))
        for flag, value in (("--method", self.method), ("--tail", self.tail)):
            if value != "auto":
                raise InputError(f"{flag} is for --model risk; got --model {self.model}")
        if self.model == "mean":
            if levels:
                raise InputError("--level has no part in --model mean")
            return MeanRegressor(**shared)
        if len(levels) > 1:
            raise InputError("--model quantile takes one --level; --model risk takes several")
        return QuantileRegressor(levels[0], **shared) if levels else QuantileRegressor(**shared)

    def _risk(self, settings: dict[str, Any]) -> RiskRegressor:
        if self.tail in TAILS and TAILS.entries[self.tail].series:
            raise InputError(
                f"--tail {self.tail} models a series in time; use it with `condrisk tail`"
            )
        tail = "auto" if self.tail == "auto" else named_tail(self.tail, self.seed)
        return RiskRegressor(method=self.method, tail=tail, **settings)


@dataclass(frozen=True)
class FitColumns:
    """The flags that name columns."""

    target: str
    features: Sequence[str]
    ignore: Sequence[str]
    weights: str | None
    groups: str | None
    kind: str = "auto"


def fit_table(
    data: Path,
    reading: dict[str, Any],
    names: FitColumns,
    choice: ModelChoice,
    out: Path,
) -> Outcome:
    """Fit the chosen model to the named columns of `data`, and save it as `out`."""
    estimator = choice.build()
    check_choice(names.kind, "--kind", ("auto", "losses", "returns"))
    check_output(out, data)
    columns = Columns(data, reading)
    target = columns.take(names.target, "--target")
    given = columns.take_given({"--weights": names.weights, "--groups": names.groups})
    weights, groups = given.get("--weights"), given.get("--groups")
    features = _features(columns, names)
    numeric = [name for name in features if not is_categorical(columns.table, name)]
    advice = "; if one is not a feature, name it in --ignore"
    skipped = skip_unobserved(columns, [target, *numeric], advice).count
    X, y = _inputs(columns, features, bool(names.features)), columns.numbers(target)
    if names.kind == "returns":
        y = -y
        columns.notes.append(f"The loss is minus {target!r}, because --kind says so.")
    elif names.kind == "auto" and choice.model != "mean":
        check_target(target, y)
    extra = {
        "sample_weight": None if weights is None else columns.numbers(weights),
        "groups": None if groups is None else columns.table.text(groups),
    }
    estimator.fit(X, y, **extra)
    write_all(out.parent, {out.name: lambda path: save(estimator, path)})
    facts = {
        "model": choice.model,
        "rows": len(X),
        "skipped_rows": skipped,
        "target": target,
        "features": list(X.columns),
        "weights": weights,
        "groups": groups,
        "levels": [estimator.level] if choice.model == "quantile" else None,
        "learner": choice.learner,
        "seed": choice.seed,
    }
    if choice.model == "risk":
        facts |= {"levels": list(estimator.levels_), "method": estimator.method_}
    return Outcome(facts, notes=columns.remarks(), files=[out])


def _inputs(columns: Columns, features: list[str], chosen: bool) -> pd.DataFrame:
    inputs = {}
    for name in features:
        try:
            inputs[name] = feature(columns.table, name)
        except InputError as error:
            if chosen:
                raise
            raise InputError(
                f"{str(error).rstrip('.')}. If it is not a feature, add --ignore {name!r}"
            ) from None
    return pd.DataFrame(inputs)


def _features(columns: Columns, names: FitColumns) -> list[str]:
    """Those asked for, or else all the rest: one bad cell must not make a feature vanish."""
    if ignored := columns.take_all(names.ignore, "--ignore"):
        columns.notes.append(f"Ignored: {listed(ignored)}.")
    if names.features:
        return columns.take_all(names.features, "--features")
    for name in row_labels(columns):
        columns.take(name, "the row labels")
        columns.notes.append(
            f"Column {name!r} labels the rows, so it is no feature unless --features names it."
        )
    if not columns.free():
        raise InputError(
            f"{columns.path} has no column left for a feature; for one column of losses, "
            "use `condrisk tail`"
        )
    return [columns.take(name, "--features") for name in columns.free()]
