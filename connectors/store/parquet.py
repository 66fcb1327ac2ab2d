"""How rows become Parquet files, and come back from them. docs/performance.md has the sizes behind these choices."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ...schemas.errors import SpacefluidError
from .folder import FORMAT_VERSION

ROW_GROUP = 1 << 17
VERSION = {"spacefluid.format_version": str(FORMAT_VERSION)}
# One row of `episodes` may list a whole fleet.
_GROUP_BYTES = 64 << 20
# Queries skip row groups by these. Statistics of other columns only cost time.
_SEARCHED = ("tick", "time", "read_at", "last_tick", "device_id", "value")
# Times rise in even steps, counts change little, and hardly any mean repeats. The rest get a dictionary.
_ENCODINGS = dict.fromkeys(
    ("tick", "time", "read_at", "devices", "regions", "used", "superseded"), "DELTA_BINARY_PACKED"
)
_ENCODINGS |= dict.fromkeys(("sampled_at", "mean", "std"), "PLAIN")
# Over many ticks, a device's or a region's rows repeat each other more than a tick's rows do.
_SERIES = {"assignments": "device_id", "samples": "region_id", "daily": "device_id", "superseded_readings": "device_id"}
# Changes are sparse, so they are smallest by tick and then by region. There zstd finds more in the regions' names than
# a dictionary does, and the tables are small enough to afford slower compression.
_CHANGES = ("assignment_changes", "sample_changes")
_CHANGE_ORDER = [("tick", "ascending"), ("region_id", "ascending")]
_CHANGE_ENCODINGS = _ENCODINGS | {"region_id": "PLAIN", "sampled_at": "DELTA_BINARY_PACKED"}
_CHANGE_LEVEL = 9


class Damaged(SpacefluidError):
    def __init__(self, file: Path) -> None:
        super().__init__(file)
        self.file = file

    def __str__(self) -> str:
        return f"{self.file} is damaged, and was left as it is; restore it from a backup."


def write_rows(target: Path | pa.NativeFile, table: str, rows: pa.Table, *, by_series: bool = False) -> None:
    groups = (rows.slice(start, ROW_GROUP) for start in range(0, len(rows), ROW_GROUP))
    write_groups(target, table, rows.schema, groups, by_series=by_series)


def write_groups(
    target: Path | pa.NativeFile, table: str, schema: pa.Schema, parts: Iterable[pa.Table], *, by_series: bool
) -> None:
    """Small parts are joined into row groups. With `by_series`, each group is ordered by device or region."""
    # The columns of `devices` are the user's, whatever they are called.
    chosen = {} if table == "devices" else _CHANGE_ENCODINGS if table in _CHANGES else _ENCODINGS
    encodings = {name: how for name, how in chosen.items() if name in schema.names}
    options: dict[str, Any] = {
        "compression": "zstd",
        "compression_level": _CHANGE_LEVEL if table in _CHANGES else None,
        "column_encoding": encodings or None,
        "use_dictionary": [name for name in schema.names if name not in encodings],
        "write_statistics": [name for name in _SEARCHED if name in schema.names],
        "write_batch_size": 16_384,
    }
    # Arrow is given paths that are absolute, since it takes `out-17:00` for a URI.
    target = target.absolute() if isinstance(target, Path) else target
    # Parquet's own types say all of our columns, and Arrow's copy of the schema would be a third of a small file.
    with pq.ParquetWriter(target, schema.with_metadata(VERSION), store_schema=table == "devices", **options) as writer:
        writer.add_key_value_metadata(VERSION)
        for group in _joined(parts):
            if table in _CHANGES:
                group = group.sort_by(_CHANGE_ORDER)
            elif by_series and table in _SERIES:
                series = group[_SERIES[table]].combine_chunks().dictionary_encode().indices.to_numpy()
                group = group.take(np.argsort(series, kind="stable"))
            writer.write_table(group, row_group_size=len(group))


def _joined(parts: Iterable[pa.Table]) -> Iterator[pa.Table]:
    waiting: list[pa.Table] = []
    rows = size = 0
    for part in parts:
        waiting.append(part)
        rows, size = rows + len(part), size + part.nbytes
        if rows >= ROW_GROUP or size >= _GROUP_BYTES:
            yield pa.concat_tables(waiting)
            waiting, rows, size = [], 0, 0
    if rows:
        yield pa.concat_tables(waiting)


def read_groups(
    file: Path, columns: list[str] | None = None, *, ticks: tuple[int, int] | None = None
) -> Iterator[pa.Table]:
    """With `ticks`, groups that are known to have none from the first to the last are passed over."""
    with file.open("rb") as stored:
        try:
            parquet = pq.ParquetFile(stored)
            for group in range(parquet.num_row_groups):
                known = ticks and time_range(parquet.metadata, group, "tick")
                if not (ticks and known) or (known[0] <= ticks[1] and ticks[0] <= known[1]):
                    yield parquet.read_row_group(group, columns, use_threads=False)
        except (pa.ArrowException, OSError):  # A damaged page comes as an OSError.
            raise Damaged(file) from None


def time_range(footer: pq.FileMetaData, group: int, column: str) -> tuple[int, int] | None:
    """A row group's first and last time, if its writer noted them in microseconds."""
    chunks = (footer.row_group(group).column(place) for place in range(footer.num_columns))
    known = next((chunk.statistics for chunk in chunks if chunk.path_in_schema == column), None)
    if known is None or not known.has_min_max or "microseconds" not in str(known.logical_type):
        return None
    return known.min_raw, known.max_raw


def read_footer(file: Path) -> pq.FileMetaData:
    with file.open("rb") as stored:
        try:
            return pq.read_metadata(stored)
        except (pa.ArrowException, OSError):
            raise Damaged(file) from None


def conformed(rows: pa.Table, schema: pa.Schema, fillers: dict[str, Any] | None = None) -> pa.Table:
    """With the schema's columns. One that the rows lack holds its filler, or else NULL."""

    def column(field: pa.Field) -> Any:
        if field.name in rows.column_names:
            return rows[field.name].cast(field.type, safe=False)
        return pa.repeat(pa.scalar((fillers or {}).get(field.name), field.type), len(rows))

    return pa.table([column(field) for field in schema], schema=schema)


def common_schema(schemas: Iterable[pa.Schema]) -> pa.Schema:
    """For device tables whose edits have added columns, or turned numbers into text."""
    common: dict[str, pa.Field] = {}
    for field in (field for schema in schemas for field in schema):
        pair = [pa.schema([common.get(field.name, field)]), pa.schema([field])]
        try:
            common[field.name] = pa.unify_schemas(pair, promote_options="permissive").field(0)
        except pa.ArrowException:
            common[field.name] = field.with_type(pa.string())
    return pa.schema(sorted(common.values(), key=lambda field: field.name in ("from_tick", "removed")))
