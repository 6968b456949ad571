"""Tables in CSV, Parquet and xlsx files, read as people save them."""

from condrisk.io.tables._read import read_table
from condrisk.io.tables._table import Table
from condrisk.io.tables._write import table_bytes

__all__ = ["Table", "read_table", "table_bytes"]
