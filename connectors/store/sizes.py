"""What rows take as Parquet, without writing them to disk."""

from collections.abc import Mapping

import pyarrow as pa
import pyarrow.parquet as pq

from ...schemas.tables import TABLE_NAMES
from .folder import DAILY_TABLE, PACKED, Folder
from .parquet import write_rows

# The fleet is needed with raw readings too, so it counts on neither side.
_FLEET = ("devices", "links")


def raw_bytes(readings: pa.Table) -> int:
    """One zstd Parquet file of device_id, time and value, with the writer's defaults."""
    sink = pa.MockOutputStream()
    pq.write_table(readings, sink, compression="zstd")
    return sink.size()


def stored_bytes(tables: Mapping[str, pa.Table]) -> int:
    """Tables by name, as a folder holds them once it is compacted."""
    total = 0
    for table, rows in tables.items():
        write_rows(sink := pa.MockOutputStream(), table, rows, by_series=True)
        total += sink.size()
    return total


def folder_bytes(folder: Folder, *, of_fleet: bool = False) -> int:
    """Of all tables but the fleet's two, or of those alone."""
    tables = [table for table in (*TABLE_NAMES, PACKED, DAILY_TABLE) if (table in _FLEET) == of_fleet]
    with folder.reading():
        return sum(file.stat().st_size for table in tables for file in folder.files(table))
