"""A pack is a folder under packed/ that holds a stretch of ticks whole, and needs no other to be read.

Its name, FIRST_LAST_ROWS_ROUNDING, is all that the views and the upkeep need to know of it, so no index can disagree
with the files. Packs never overlap. The plain tables count only after the last tick of the last pack, which is why one
rename moves a stretch from the ones to the other.
"""

import re
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ....schemas.tables import TIME
from ....schemas.times import from_iso, micros, to_datetime
from ..folder import PACKED, Folder, sync
from ..parquet import ROW_GROUP, VERSION, Damaged, conformed, read_groups
from .numbers import NUMBER

_TEXT, _MICROS, _STEPS, _FLOAT = pa.string(), pa.int64(), pa.int64(), pa.float64()
# docs/history.md explains the columns. A pack without regions has only the first file.
PARTS = {
    "readings": pa.schema(
        {"device_id": _TEXT, "tick": TIME, **NUMBER, "delay": _MICROS, "path_error": _FLOAT, "rounding": _FLOAT}
    ),
    "members": pa.schema(
        {"tick": TIME, "lasts": _STEPS, "step": _MICROS, "device_id": _TEXT, "region": pa.int32()}
        | {"device_offset": _FLOAT}
    ),
    "samples": pa.schema(
        {"region": pa.int32(), "name": _TEXT, "dated": pa.bool_(), "founded": TIME, "age": _STEPS, "lasts": _STEPS}
        | {"step": _MICROS, "leader_id": _TEXT, **NUMBER, "delay": _MICROS}
    ),
}
# Before every tick, and yet a time that can be written.
NEVER = micros(datetime(1, 1, 2))

_STAMP = r"(\d{4}-\d\d-\d\dT\d{6}\.\d{6})"
_NAME = re.compile(rf"{_STAMP}_{_STAMP}_(\d+)_(\d[\d.e+-]*)")
# Queries skip row groups by these.
_SEARCHED = {"readings": ["device_id", "tick", "delay"], "members": ["tick"], "samples": []}
_TRIED_ROWS = 1 << 15


@dataclass(frozen=True)
class Pack:
    """Times are microseconds. `rounding` is 0 where readings are exact."""

    first: int
    last: int
    rows: int
    rounding: float
    has_regions: bool

    @property
    def name(self) -> str:
        ends = (to_datetime(end).replace(tzinfo=None).isoformat("T", "microseconds") for end in (self.first, self.last))
        return "_".join([*ends, str(self.rows), repr(self.rounding)]).replace(":", "")

    def path_in(self, folder: Folder) -> Path:
        return folder.path / PACKED / self.name


def packs_of(folder: Folder) -> list[Pack]:
    """In order of time."""
    parts: dict[Path, set[str]] = {}
    for file in folder.files(PACKED):
        parts.setdefault(file.parent, set()).add(file.stem)
    return [
        Pack(_time(named[1]), _time(named[2]), int(named[3]), float(named[4]), has_regions=stems != {"readings"})
        for path, stems in parts.items()
        if (named := _NAME.fullmatch(path.name))
    ]


def packed_until(packs: list[Pack]) -> int:
    return packs[-1].last if packs else NEVER


def read_parts(path: Path, *, with_regions: bool) -> dict[str, pa.Table]:
    parts = {}
    for part in PARTS if with_regions else ("readings",):
        schema, file = PARTS[part], path / f"{part}.parquet"
        try:
            groups = [conformed(group.select(schema.names), schema) for group in read_groups(file)]
        except (FileNotFoundError, KeyError, pa.ArrowException):
            raise Damaged(file) from None
        parts[part] = pa.concat_tables([schema.empty_table(), *groups]).combine_chunks()
    return parts


def write_parts(path: Path, parts: dict[str, pa.Table]) -> None:
    path.mkdir(parents=True)
    # The slowest compression gains a few per cent, which only a small pack has the time for.
    level, trial = (19, 15) if len(parts["readings"]) <= ROW_GROUP else (10, 5)
    for part, rows in parts.items():
        encodings = {name: _best_encoding(rows.select([name])[:_TRIED_ROWS], trial) for name in rows.column_names}
        options = _options(encodings, level) | {"write_statistics": _SEARCHED[part]}
        with pq.ParquetWriter(file := (path / f"{part}.parquet").absolute(), rows.schema, **options) as writer:
            writer.write_table(rows, row_group_size=ROW_GROUP)
            writer.add_key_value_metadata(VERSION)
        sync(file)
    sync(path)


def _time(stamp: str) -> int:
    return from_iso(f"{stamp[:13]}:{stamp[13:15]}:{stamp[15:]}")


def _best_encoding(column: pa.Table, level: int) -> str | None:
    """None is a dictionary. Which of Parquet's encodings wins depends on the fleet, so each is tried."""
    field = column.schema.field(0)
    if field.type == pa.bool_() or column[0].null_count == len(column):
        return "PLAIN"
    others = {_TEXT: [], _FLOAT: ["BYTE_STREAM_SPLIT"]}.get(field.type, ["DELTA_BINARY_PACKED", "BYTE_STREAM_SPLIT"])

    def size(encoding: str | None) -> int:
        pq.write_table(column, sink := pa.MockOutputStream(), **_options({field.name: encoding}, level))
        return sink.size()

    # DuckDB reads a constant through a dictionary at next to no cost.
    return None if len(column[0].unique()) == 1 else min([None, "PLAIN", *others], key=size)


def _options(encodings: dict[str, str | None], level: int) -> dict[str, Any]:
    return {
        "compression": "zstd",
        "compression_level": level,
        "use_dictionary": [name for name, how in encodings.items() if how is None],
        "column_encoding": {name: how for name, how in encodings.items() if how} or None,
        "store_schema": False,
        "data_page_size": 8 * ROW_GROUP,
        "write_batch_size": ROW_GROUP,
        "max_rows_per_page": ROW_GROUP,
    }
