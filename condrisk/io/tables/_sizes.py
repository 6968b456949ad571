"""The sizes past which a table is refused."""

from pathlib import Path

from condrisk.io._text import fault

MAX_BYTES = 4 << 30
MAX_CELLS = 500_000_000
MAX_COLUMNS = 20_000
MAX_SHEET_BYTES = 1 << 30
MAX_SHEET_CELLS = 20_000_000


def check_size(path: Path, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise fault(path, f"holds at least {size:,} {unit}, over the limit of {limit:,}")
