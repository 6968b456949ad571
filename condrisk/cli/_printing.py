"""Results on standard output and messages on standard error, so that results can be piped.

Rich is imported on first use, so that `--help` does not wait for it.
"""

import json
import math
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from condrisk._progress import printable
from condrisk._version import __version__

if TYPE_CHECKING:
    from rich.table import Table


def tell(message: str) -> None:
    """Print one line on standard error."""
    print(printable(message), file=sys.stderr, flush=True)


def show(*items: "str | Table") -> None:
    """Print with no markup, since names come from users' files."""
    from rich.console import Console

    Console(markup=False, highlight=False, emoji=False).print(*items, sep="\n")


def show_written(files: Sequence[Path]) -> None:
    """Name files that are all in one folder."""
    print(printable(f"Wrote {', '.join(file.name for file in files)} to {files[0].parent}"))


def show_json(results: Mapping[str, Any]) -> None:
    """Strict JSON, in which a number that is not finite is null."""
    print(json.dumps(_plain({"version": __version__, **results}), indent=2, allow_nan=False))


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int) else str(value)


def new_table(*headings: str) -> "Table":
    from rich import box
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD)
    for heading in headings:
        table.add_column(heading, justify="right", overflow="fold")
    return table


def amount(value: float) -> str:
    """An amount to the nearest unit, or to four significant digits if it is small."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
