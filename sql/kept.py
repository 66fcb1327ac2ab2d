"""One folder's views, kept open by a process that asks again and again, as the API and the copy in Postgres do."""

import warnings

import duckdb
import pyarrow as pa

from ..connectors.store.folder import PACKED, Folder
from ..schemas.tables import TABLE_NAMES
from .connection import pinned
from .script import literal

warnings.filterwarnings("ignore", "Arrow output on a DB-API result makes an extra copy")


class KeptViews:
    """Defining the views takes ten times as long as a usual query, so it is done only for new settings or ages."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._connection: duckdb.DuckDBPyConnection | None = None
        self._edition: object = None
        self._last_tick: str | None = None

    def current(self) -> duckdb.DuckDBPyConnection:
        """Call from one thread at a time, and hold `Folder.reading()` from before this until the last query."""
        folder, manifest, progress = self._folder, self._folder.manifest_file.stat(), self._folder.progress()
        # DuckDB would pass over a folder that cannot be listed, which this refuses.
        files = {table: folder.files(table) for table in (*TABLE_NAMES, PACKED)}
        ages = files[PACKED], progress.dropped_before
        # Without progress.json, the files say which tick is the newest.
        edition = manifest.st_ino, manifest.st_mtime_ns, ages, bool(files["devices"]), bool(progress.last_tick) or files
        if self._connection is None or edition != self._edition:
            self._connection, self._edition = pinned(folder.path), edition
        elif progress.last_tick and progress.last_tick != self._last_tick:
            newest = f"{literal(progress.last_tick)}::TIMESTAMPTZ"
            self._connection.execute(f"CREATE OR REPLACE MACRO stored.newest() AS {newest}")
        self._last_tick = progress.last_tick
        return self._connection

    def forget(self) -> None:
        """After an error, in case the views are older than the folder."""
        self._connection = None


def fetch(connection: duckdb.DuckDBPyConnection, query: str, **parameters: object) -> pa.Table:
    """`sql()` would bind the views twice, which costs more than the copy of the rows that this way makes."""
    return connection.execute(query, parameters or None).to_arrow_table()
