"""A lake's tables as Arrow data sets, which read only the files and columns that a query needs."""

import json
import logging
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.dataset as ds
from pyiceberg.conversions import from_bytes
from pyiceberg.exceptions import NoSuchNamespaceError, NoSuchTableError
from pyiceberg.io.pyarrow import PyArrowFileIO
from pyiceberg.manifest import DataFile
from pyiceberg.table import Table

from ...schemas.errors import InputError
from ...schemas.tables import DAY_COLUMN, TIME, tables_of
from ..store.parquet import common_schema, conformed
from .catalog import FORMAT, SETTINGS, Lake
from .queue import COPY_FORMAT
from .rollback import undone_snapshot
from .writer import plain_schema


@dataclass(frozen=True)
class LakeHistory:
    """One state of the lake. Tables may reach past `last_tick`, which is the newest that all of them have."""

    settings: dict[str, Any]
    last_tick: int | None
    devices: pa.Table
    tables: dict[str, ds.Dataset]


def read_lake(lake: Lake) -> LakeHistory:
    with lake.explaining():
        # First, because it is committed last.
        ticks = _load(lake, "ticks")
        settings = json.loads(ticks.properties[SETTINGS])
        schemas = tables_of(settings)
        others = {name: _load(lake, name) for name in schemas if name != "ticks"}
        devices = others.pop("devices")
        tables = {name: _as_dataset(table, name, schemas[name]) for name, table in (others | {"ticks": ticks}).items()}
        return LakeHistory(
            settings,
            _last_tick(ticks),
            conformed(devices.scan().to_arrow(), common_schema([plain_schema(devices)])),
            tables,
        )


def _load(lake: Lake, name: str) -> Table:
    try:
        table = lake.catalog.load_table((*lake.namespace, name))
    except (NoSuchTableError, NoSuchNamespaceError):
        raise InputError(f"{lake.target} has no table {name}; give the --iceberg of a replay or a run.") from None
    if FORMAT not in table.properties:
        raise InputError(f"{lake.target}.{name} was not written by spacefluid.")
    if int(table.properties[FORMAT]) > COPY_FORMAT:
        raise InputError(f"{lake.target}.{name} was written by a newer release; upgrade spacefluid.")
    if undone := undone_snapshot(table):
        logging.getLogger(__name__).warning(
            "%s.%s was rolled back from snapshot %s, so it lacks rows of its ticks.", lake.target, name, undone
        )
    return table


def _last_tick(ticks: Table) -> int | None:
    ranges = [_range(ticks, task.file, "tick") for task in ticks.scan().plan_files()]
    if all(ranges):
        return max((known[1] for known in ranges if known), default=None)
    return max(ticks.scan(selected_fields=("tick",)).to_arrow()["tick"].cast(pa.int64()).to_pylist(), default=None)  # pyright: ignore


def _as_dataset(table: Table, name: str, schema: pa.Schema) -> ds.Dataset:
    tasks = list(table.scan().plan_files())
    # Other engines may have deleted single rows, or written other formats. Only pyiceberg reads those rightly.
    if not tasks or any(task.delete_files or task.file.file_format != "PARQUET" for task in tasks):
        return ds.dataset(conformed(table.scan().to_arrow(), schema))
    io, parquet, fragments = PyArrowFileIO(table.io.properties), ds.ParquetFileFormat(), []
    for task in tasks:
        scheme, host, path = io.parse_location(task.file.file_path)
        within = None
        # Arrow passes over a file whose range rules out the query's ticks, and never opens it.
        if DAY_COLUMN.get(name) == "tick" and (known := _range(table, task.file, "tick")):
            within = (ds.field("tick") >= pa.scalar(known[0], TIME)) & (ds.field("tick") <= pa.scalar(known[1], TIME))
        size = task.file.file_size_in_bytes
        fragments.append(parquet.make_fragment(path, io.fs_by_scheme(scheme, host), within, file_size=size))
    return ds.FileSystemDataset(fragments, schema, parquet)


def _range(table: Table, file: DataFile, column: str) -> tuple[int, int] | None:
    field = table.schema().find_field(column)
    low, high = ((bounds or {}).get(field.field_id) for bounds in (file.lower_bounds, file.upper_bounds))
    return (from_bytes(field.field_type, low), from_bytes(field.field_type, high)) if low and high else None  # pyright: ignore
