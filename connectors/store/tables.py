"""The destination of rows: Parquet files, in a folder for each table and day."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ...schemas.tables import DAY_COLUMN, MOVING_DAY_COLUMN, TABLE_NAMES
from ...schemas.times import DAY
from .folder import DAILY_TABLE, UNDATED, Folder, file_name, move_in, span_name, sync
from .parquet import common_schema, conformed, read_footer, read_groups, write_groups, write_rows

# History of up to this many days keeps a folder for each.
RECENT_DAYS = 7
# The column that dates the rows of each table that the upkeep merges and drops.
KEPT_BY = MOVING_DAY_COLUMN | {DAILY_TABLE: "last_tick"}
_NO_DAY = np.iinfo(np.int64).min // DAY


class ParquetTables:
    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        moves = folder.manifest_file.exists() and folder.manifest().settings.get("positions") == "latest"
        self._day_columns = MOVING_DAY_COLUMN if moves else DAY_COLUMN

    def stage(self, commit: Path, rows: Mapping[str, list[pa.Table]]) -> None:
        for table in filter(rows.__contains__, TABLE_NAMES):
            parts = rows[table]
            if table == "devices":
                schema = common_schema(part.schema for part in parts)
                parts = [conformed(part, schema) for part in parts]
            if table in self._day_columns:
                for days, part in by_folder(pa.concat_tables(parts), self._day_columns[table]):
                    write_rows(commit / f"{table}.{days}", table, part, by_series="_" in days)
            else:
                write_rows(commit / table, table, pa.concat_tables(parts))

    def publish(self, commit: Path) -> None:
        name, staged = file_name(int(commit.name), int(commit.name)), sorted(commit.iterdir())
        if devices := [file for file in staged if file.stem == "devices"]:
            unify_devices(self._folder, devices)
        in_order = (file for table in TABLE_NAMES for file in staged if file.stem == table)
        move_in({file: self._folder.path / file.stem / file.suffix[1:] / name for file in in_order})

    def backlog(self) -> int:
        return 0


def by_folder(rows: pa.Table, column: str, most: int = RECENT_DAYS) -> Iterator[tuple[str, pa.Table]]:
    """A folder for each day, or one for all where more than `most` would make tiny files."""
    days = rows[column].cast(pa.int64()).fill_null(np.iinfo(np.int64).min).to_numpy() // DAY
    if (days[1:] < days[:-1]).any():
        order = np.argsort(days, kind="stable")
        rows, days = rows.take(order), days[order]
    starts = [0, *(np.flatnonzero(days[1:] != days[:-1]) + 1).tolist()]
    if len(starts) > most:
        starts = starts[: 1 + int(days[0] == _NO_DAY)]
    for start, end in zip(starts, [*starts[1:], len(days)], strict=True):
        first, last = (str(np.datetime64(int(days[row]), "D")) for row in (start, end - 1))
        yield UNDATED if days[start] == _NO_DAY else span_name(first, last), rows.slice(start, end - start)


def add_empty_files(folder: Folder, schemas: Mapping[str, pa.Schema]) -> None:
    """Most tools take a glob that matches nothing for an error, so a table with no rows gets a file of none."""
    for table, schema in schemas.items():
        if not folder.files(table):
            write_rows(scratch := folder.state / "empty.partial", table, schema.empty_table())
            sync(scratch)
            move_in({scratch: folder.path / table / (UNDATED if table in DAY_COLUMN else "") / file_name(0, 0)})


def unify_devices(folder: Folder, staged: list[Path]) -> None:
    """An edit of the device table may change its columns, and most tools want one schema in all files of a glob."""
    published = folder.files("devices")
    # Files are rewritten in order, so if the last needs none, none does.
    if staged and len({read_footer(file).schema.to_arrow_schema() for file in (*published[-1:], *staged)}) == 1:
        return
    schemas = {file: read_footer(file).schema.to_arrow_schema() for file in (*published, *staged)}
    common = common_schema(schemas.values())
    for file, schema in schemas.items():
        if not schema.equals(common):
            rewrite(file, "devices", common)


def rewrite(file: Path, table: str, schema: pa.Schema, fillers: dict[str, Any] | None = None) -> None:
    """Give a file other columns, in one step."""
    file = file.resolve()
    # A folder that was moved to another disk and linked back is written there. Readers skip hidden files.
    scratch = file.with_name(f".{file.name}.partial")
    try:
        parts = (conformed(group, schema, fillers) for group in read_groups(file))
        write_groups(scratch, table, schema, parts, by_series=False)
        sync(scratch)
        move_in({scratch: file})
    finally:
        scratch.unlink(missing_ok=True)
