"""Whether a column holds losses, returns or prices: its name, weighed against its values."""

import re

import numpy as np

from condrisk.cli.tabular._columns import warn, words
from condrisk.errors import InputError

KINDS = {
    "losses": {"loss", "losses", "claim", "claims", "severity"},
    "returns": {"return", "returns", "ret", "logreturn", "pnl", "pl", "profit", "gain", "gains"},
    "prices": {"price", "prices", "close", "adjclose", "nav", "spot"},
}
# These hint at prices, but yield to the words above: "index return" is a return.
_LEVELS = frozenset(
    {"index", "level", "last", "settle", "settlement", "closing", "px", "adjusted"}
    | {"zamkniecie", "schluss", "schlusskurs", "kurs", "cours", "dernier", "cierre"}
)
_CHANGES = frozenset({"change", "chg", "pct", "percent"})
_NEGATIONS = frozenset({"neg", "negative", "negated", "minus"})
_RUNNING = frozenset({"cum", "cumul", "cumulative", "cumulated", "ytd", "mtd", "ltd"})
# Bounds on `_roughness`, which is 2 for independent values and about 6/n for a random walk.
_WANDERING, _DRIFTING, _INDEPENDENT = 0.4, 0.1, 1.4
_ENOUGH = 30
_EITHER = "--kind losses (larger is worse) or --kind returns (larger is better)"
_ANY = "--kind prices, --kind losses (larger is worse) or --kind returns (larger is better)"


def kinds_in(name: str) -> set[str]:
    return {kind for kind, known in KINDS.items() if known & _words(name)}


def hints_at_prices(name: str) -> bool:
    return bool(_LEVELS & _words(name))


def signs_in(name: str) -> set[str]:
    """Of "losses" and "returns", those in a name. A negated name has both."""
    signs = kinds_in(name) - {"prices"}
    negated = _NEGATIONS & _words(name) or name.startswith(("-", "'-"))
    return {"losses", "returns"} if signs and negated else signs


def infer_kind(name: str, values: np.ndarray, dated: bool) -> tuple[str, str]:
    """The kind of a series in time order, and why. Where there is doubt, it asks for --kind."""
    _check_one_sign(name)
    kinds, said = kinds_in(name), _words(name)
    priced = "prices" in kinds or hints_at_prices(name)
    if said & _CHANGES and "losses" not in kinds and values.min() < 0:
        kinds = {"returns"} if priced or said & {"pct", "percent"} else kinds
    if "returns" in kinds and priced:
        if _is_level(values) and said & {"index", "level"} and _roughness(values) < _WANDERING:
            return "prices", "its name and its values are those of an index"
        kinds = {"returns"}
    if len(kinds) == 1:
        (kind,) = kinds
        _check_agreement(name, values, kind, _ANY)
        return kind, "its name says so"
    if values.min() < 0:
        # The sign picks which tail is measured, and the values cannot tell.
        raise InputError(
            f"column {name!r} has negative values, and its name does not say whether they are good "
            f"or bad; add {_EITHER}"
        )
    if _roughness(values) < _WANDERING:
        steps = np.diff(values)
        by_size = (steps >= 0).all() or (steps <= 0).all()
        if values.min() > 0 and (priced or not by_size):
            return "prices", "it is positive and each value is close to the one before"
        if by_size and not dated:
            return "losses", "it is never negative and sorted by size"
        if len(values) >= _ENOUGH and (by_size or _zigzags(values)):
            seen = "moves only one way" if by_size else "moves like a price but reaches zero"
            raise InputError(f"column {name!r} {seen}, so its kind is not clear; add {_ANY}")
    elif priced and not kinds:
        raise _disagreement(name, "prices", "does not move like them", _ANY)
    return "losses", "it is never negative and does not move like a price"


def check_outcomes(name: str, values: np.ndarray, kind: str, stated: bool) -> None:
    """Ask for --kind unless a backtest's outcomes are of `kind`, which a flag may have `stated`."""
    if not stated:
        _check_one_sign(name)
    elif len(signs := signs_in(name)) == 1 and kind not in signs:
        warn(f"column {name!r} is read as {kind}, against its name; --kind {kind} confirms that")
    try:
        if values.ndim == 1:
            _check_agreement(name, values, kind, f"{_EITHER}, or turn levels into changes")
    except InputError as doubt:
        if not stated or (kind == "returns" and _is_level(values)):
            raise
        warn(str(doubt))


def check_target(name: str, values: np.ndarray) -> None:
    """Ask for --kind, or warn, unless a fit's target is plainly a loss. Rows have no order."""
    _check_one_sign(name)
    if signs_in(name) == {"returns"}:
        if _is_level(values):
            raise _disagreement(name, "returns", _spread(values), _EITHER)
        warn(
            f"column {name!r} is fitted as a loss, so VaR and ES are of its largest values; "
            "give --kind returns to fit minus the column, or --kind losses to confirm"
        )
    elif signs_in(name) and _all_negative(values):
        raise _disagreement(name, "losses", "is never positive", _EITHER)


def _words(name: str) -> set[str]:
    plain = re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", name).casefold().replace("%", " pct ")
    return set(words(re.sub(r"\bp\s*[&/]\s*l\b|profit\W*(and)?\W*loss", "pnl", plain)))


def _check_one_sign(name: str) -> None:
    if len(signs_in(name)) > 1:
        raise InputError(f"the name of column {name!r} could mean either sign; add {_EITHER}")


def _check_agreement(name: str, values: np.ndarray, kind: str, advice: str) -> None:
    long, roughness = len(values) >= _ENOUGH, _roughness(values)
    seen = None
    if kind == "prices":
        if len(values) >= 2 * _ENOUGH and roughness > _INDEPENDENT and values.min() > 0:
            seen = "its values are unrelated from row to row"
    elif kind == "returns" and _is_level(values):
        seen = _spread(values)
    elif kind == "losses" and _all_negative(values):
        seen = "is never positive"
    elif long and roughness < _DRIFTING and _zigzags(values):
        seen = "drifts like a price or a running total"
    elif _RUNNING & _words(name) and roughness < _WANDERING:
        seen = "is a running total"
    if seen:
        raise _disagreement(name, kind, seen, advice)


def _disagreement(name: str, kind: str, seen: str, advice: str) -> InputError:
    return InputError(f"column {name!r} is named as {kind}, but {seen}; add {advice}")


def _spread(values: np.ndarray) -> str:
    return f"stays between {values.min():g} and {values.max():g}, like a price or a gross return"


def _roughness(values: np.ndarray) -> float:
    """The mean squared step over the variance: von Neumann's ratio."""
    spread = values.var()
    return float(np.mean(np.diff(values) ** 2) / spread) if spread > 0 else 1.0


def _zigzags(values: np.ndarray) -> bool:
    """Whether it often turns, unlike values sorted by size, even within groups."""
    rises = np.diff(values)[np.diff(values) != 0] > 0
    return len(rises) > 1 and bool(np.mean(rises[1:] != rises[:-1]) > 0.2)


def _is_level(values: np.ndarray) -> bool:
    if len(values) < 5 or values.min() <= 0:
        return False
    return bool(values.std() < 0.1 * values.mean() or _roughness(values) < _WANDERING)


def _all_negative(values: np.ndarray) -> bool:
    return len(values) >= _ENOUGH and bool(values.max() <= 0 and values.min() < 0)
