"""Puts a lake's tables under the views of a folder that has the lake's settings and no rows of its own."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import duckdb

from ..connectors.store.folder import Folder, Manifest, Progress
from ..schemas.times import iso

_PREFIX = "iceberg:"


def names_a_lake(given: str | os.PathLike[str]) -> bool:
    """iceberg:CATALOG.NAMESPACE, unless there is a folder of that name."""
    return str(given).startswith(_PREFIX) and not Path(given).exists()


def connect_to_lake(
    target: str, connect_pinned: Callable[[Folder], duckdb.DuckDBPyConnection]
) -> duckdb.DuckDBPyConnection:
    """All queries see the ticks that the lake had at this call."""
    from ..connectors.lake.catalog import Lake
    from ..connectors.store.parquet import write_rows

    lake = Lake(target.removeprefix(_PREFIX))
    from ..connectors.lake.reader import read_lake

    history = read_lake(lake)
    last_tick = None if history.last_tick is None else iso(history.last_tick)
    with tempfile.TemporaryDirectory(prefix="spacefluid-") as scratch:
        folder = Folder(Path(scratch))
        folder.manifest_file.write_text(Manifest(settings=history.settings, source={}).model_dump_json())
        folder.progress_file.write_text(Progress(last_tick=last_tick).model_dump_json())
        # The views take their columns from these rows.
        (folder.path / "devices").mkdir()
        write_rows(folder.path / "devices" / "all.parquet", "devices", history.devices)
        connection = connect_pinned(folder)
    for name, rows in (history.tables | {"devices": history.devices}).items():
        connection.register(f"lake_{name}", rows)
        # A file with no name may hold any day. The data sets skip files themselves.
        filename = "" if name == "devices" else ", '' AS filename"
        connection.execute(f"CREATE OR REPLACE VIEW stored.{name} AS SELECT *{filename} FROM lake_{name}")
    return connection
