"""The parts of a report, and the page that holds them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from condrisk._version import __version__

_LABELS = {
    "pvalue": "p-value",
    "stderr": "Standard error",
    "var": "VaR",
    "es": "ES",
    "pfe": "PFE",
    "fz": "FZ",
    "epe": "EPE",
    "eepe": "EEPE",
    "ore": "ORE",
    "condrisk": "condrisk",
} | {name: name.upper() for name in ("cva", "dva", "fva", "mva", "kva", "fca", "fba", "colva")}


@dataclass(frozen=True)
class Picture:
    """A chart with its caption."""

    caption: str
    png: str
    """In base 64."""


@dataclass(frozen=True)
class ReportTable:
    """A table whose cells are already text. `numeric` marks the columns to align right."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: Sequence[bool]
    caption: str = ""

    @classmethod
    def of(cls, frame: pd.DataFrame, caption: str = "") -> "ReportTable":
        """An index is shown unless it only counts the rows."""
        if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
            frame = frame.reset_index(names=[name or "" for name in frame.index.names])
        columns = [
            [(setting if name == "level" else cell)(value) for value in column]
            for name, column in frame.items()
        ]
        numeric = [dtype.kind in "fiu" for dtype in frame.dtypes]
        return cls(list(map(label, frame)), list(zip(*columns, strict=True)), numeric, caption)


@dataclass(frozen=True)
class Section:
    """A heading and what stands under it."""

    heading: str
    notes: Sequence[str] = ()
    tables: Sequence[ReportTable] = ()
    pictures: Sequence[Picture] = ()
    facts: Mapping[str, Any] = field(default_factory=dict)


def render(
    title: str, sections: Sequence[Section], settings: Mapping[str, Any], raised: Iterable[str] = ()
) -> str:
    """The page. Messages under "warnings" in `settings` go to its top, with those in `raised`."""
    facts = dict(settings)
    warnings = dict.fromkeys(map(str, [*(facts.pop("warnings", None) or ()), *raised]))
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        trim_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters.update(label=label, setting=setting)
    page = environment.get_template("page.html").render(
        title=title,
        version=__version__,
        warnings=warnings,
        sections=[*sections, Section("Settings", facts=facts)],
    )
    # As ASCII the page survives any encoding, and a file name that is not valid Unicode.
    return page.encode("ascii", "xmlcharrefreplace").decode()


def label(name: Any) -> str:
    """One of our own column or setting names, as a heading."""
    text = _LABELS.get(name) or " ".join(_LABELS.get(word, word) for word in str(name).split("_"))
    return text if name in _LABELS else text[:1].upper() + text[1:]


def cell(value: Any) -> str:
    """A result, to four significant digits or the nearest unit."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if isinstance(value, Real):
        number = float(value)
        if math.isnan(number):
            return "\N{EN DASH}"
        return f"{number:,.0f}" if 1000 <= abs(number) < 1e15 else f"{number:.4g}"
    return "\N{EN DASH}" if value is None else str(value)


def setting(value: Any) -> str:
    """An input, in full, so that the run can be repeated."""
    if isinstance(value, list | tuple | np.ndarray):
        return ", ".join(map(setting, value)) or "none"
    if isinstance(value, bool):
        return cell(value)
    if isinstance(value, float):
        return f"{value:.12g}"
    return "none" if value is None else str(value)
