"""The destination of rows: Parquet files, in a folder for each table and day."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ...schemas.tables import TABLES
from ...schemas.times import DAY
from .folder import FORMAT_VERSION, UNDATED, Folder, file_name, move_in

DAY_COLUMN = {"assignments": "tick", "samples": "tick", "ticks": "tick", "rejects": "time"}
ROW_GROUP = 1 << 17
_NO_DAY = np.iinfo(np.int64).min // DAY


class ParquetTables:
    def __init__(self, folder: Folder) -> None:
        self._path = folder.path

    def stage(self, commit: Path, rows: Mapping[str, list[pa.Table]]) -> None:
        for table in TABLES.keys() & rows.keys():
            if table in DAY_COLUMN:
                for day, part in _by_day(pa.concat_tables(rows[table]), DAY_COLUMN[table]):
                    _write_parquet(commit / f"{table}.{day}", part)
            else:
                _write_parquet(commit / table, _with_common_types(rows[table]))

    def publish(self, commit: Path) -> None:
        name, staged = file_name(int(commit.name), int(commit.name)), sorted(commit.iterdir())
        move_in(
            {
                file: self._path / table / file.suffix[1:] / name
                for table in TABLES
                for file in staged
                if file.stem == table
            }
        )

    def backlog(self) -> int:
        return 0


def parquet_writer(path: Path, schema: pa.Schema) -> pq.ParquetWriter:
    versioned = schema.with_metadata({"spacefluid.format_version": str(FORMAT_VERSION)})
    # Queries skip row groups by time, device or value; statistics of the other columns only cost time.
    searched: Any = [name for name in ("tick", "time", "device_id", "value") if name in schema.names]
    return pq.ParquetWriter(path, versioned, compression="zstd", write_statistics=searched, write_batch_size=16_384)


def _write_parquet(path: Path, rows: pa.Table) -> None:
    with parquet_writer(path, rows.schema) as writer:
        writer.write_table(rows, row_group_size=ROW_GROUP)


def _with_common_types(parts: list[pa.Table]) -> pa.Table:
    """Join tables whose columns an edit of the device table may have added, or turned from numbers into text."""
    types: dict[str, set[pa.DataType]] = defaultdict(set)
    for field in (field for part in parts for field in part.schema):
        types[field.name].add(field.type)
    mixed = {name for name, seen in types.items() if len(seen) > 1}
    parts = [
        part.cast(pa.schema(field.with_type(pa.string()) if field.name in mixed else field for field in part.schema))
        for part in parts
    ]
    return pa.concat_tables(parts, promote_options="default")


def _by_day(rows: pa.Table, column: str) -> Iterator[tuple[str, pa.Table]]:
    days = rows[column].cast(pa.int64()).fill_null(np.iinfo(np.int64).min).to_numpy() // DAY
    if (days[1:] < days[:-1]).any():
        order = np.argsort(days, kind="stable")
        rows, days = rows.take(order), days[order]
    starts = [0, *(np.flatnonzero(days[1:] != days[:-1]) + 1).tolist()]
    for start, end in zip(starts, [*starts[1:], len(days)], strict=True):
        day = int(days[start])
        yield UNDATED if day == _NO_DAY else str(np.datetime64(day, "D")), rows.slice(start, end - start)
