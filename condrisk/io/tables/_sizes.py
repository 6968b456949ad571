"""The sizes past which a table is refused."""

MAX_BYTES = 4 << 30
MAX_CELLS = 500_000_000
MAX_COLUMNS = 20_000
MAX_SHEET_BYTES = 1 << 30
MAX_SHEET_CELLS = 20_000_000
