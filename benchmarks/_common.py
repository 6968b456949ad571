"""What every benchmark needs: its options, outside data, timing, and its table in the docs."""

import argparse
import os
import re
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).parents[1]
SHARED = Path(os.environ.get("CONDRISK_SHARED", ROOT.parent / "shared"))


def command(description: str) -> argparse.ArgumentParser:
    """A benchmark's parser, with `--quick`."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="tiny sizes; leaves docs/ alone")
    return parser


def sized(n: int, quick: bool) -> int:
    return min(n, 2_000) if quick else n


def have_ore(*books: str) -> bool:
    """Whether these runs of ORE are at hand. If not, says how to get them."""
    absent = [book for book in books if not ore_run(book).is_dir()]
    if absent:
        print(
            f"skipped: what needs ORE's output, as {SHARED / 'data/ore'} lacks {', '.join(absent)}."
            ' "Outside data" in docs/benchmarks.md says how to make it',
            file=sys.stderr,
        )
    return not absent


def ore_run(book: str) -> Path:
    return SHARED / "data/ore" / book


def nrmse(estimate: np.ndarray, truth: np.ndarray) -> float:
    """The root mean squared error, in standard deviations of the truth."""
    return float(np.sqrt(np.square(estimate - truth).mean() / np.var(truth)))


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The result of `work`, and its best wall time in seconds."""
    best = float("inf")
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - start)
    return result, best


def timed_on_cpu(work: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    """The result of one call, and its CPU seconds."""
    start = time.process_time()
    return work(*args, **kwargs), time.process_time() - start


def show(rows: Sequence[Mapping[str, Any]]) -> str:
    """Print a Markdown table, and return it."""
    header = list(dict.fromkeys(key for row in rows for key in row))
    lines = [header, ["---"] * len(header), *([row.get(key, "") for key in header] for row in rows)]
    table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    print(table, end="\n\n", flush=True)
    return table


def publish(name: str, rows: Sequence[Mapping[str, Any]], quick: bool = False) -> None:
    """Print a table and, unless `quick`, put it between `<!-- name -->` and `<!-- /name -->`."""
    table = show(rows)
    for page in () if quick else _pages():
        text, found = _slot(name).subn(lambda m: f"{m[1]}{table}\n{m[3]}", page.read_text("utf-8"))
        if found:
            page.write_text(text, "utf-8")


def update(name: str, rows: Sequence[Mapping[str, Any]], quick: bool = False) -> None:
    """As `publish`, but the slot keeps each row whose first cell is not among the new ones."""
    kept = [] if quick else published(name)
    publish(name, list({next(iter(row.values())): row for row in (*kept, *rows)}.values()), quick)


def published(name: str) -> list[dict[str, str]]:
    """The rows that stand in a slot."""
    for page in _pages():
        if found := _slot(name).search(page.read_text("utf-8")):
            lines = [list(map(str.strip, line.split("|")[1:-1])) for line in found[2].splitlines()]
            return [dict(zip(lines[0], line, strict=True)) for line in lines[2:]]
    raise LookupError(f"no page of the manual has a slot <!-- {name} -->")


def _pages() -> list[Path]:
    return [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def _slot(name: str) -> re.Pattern[str]:
    return re.compile(
        rf"(<!-- {re.escape(name)} -->\n)(.*?)(<!-- /{re.escape(name)} -->)", re.DOTALL
    )
