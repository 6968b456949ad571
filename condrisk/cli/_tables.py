"""Results as tables on standard output."""

from collections.abc import Iterable
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table

from condrisk.cli._terminal import printable


def show(*items: str | Table) -> None:
    """Print with no markup, since names come from users' files."""
    Console(markup=False, highlight=False, emoji=False).print(*items, sep="\n")


def show_written(names: Iterable[str], folder: Path) -> None:
    print(printable(f"Wrote {', '.join(names)} to {folder}"))


def new_table(*headings: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD)
    for heading in headings:
        table.add_column(heading, justify="right", overflow="fold")
    return table


def amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
