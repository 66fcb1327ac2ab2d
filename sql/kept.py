"""One folder's views, kept open by a process that asks again and again, as the API and the copy in Postgres do."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import duckdb
import pyarrow as pa

from ..connectors.store.ages.packs import Pack, packs_of
from ..connectors.store.folder import PACKED, Folder
from ..schemas.tables import TABLE_NAMES
from .connection import pinned
from .script import literal

warnings.filterwarnings("ignore", "Arrow output on a DB-API result makes an extra copy")

# A variable belongs to one cursor. The brackets make a pattern, which may match nothing.
_CHOSEN_PACKS = """CREATE OR REPLACE MACRO stored.pack_files(part) AS list_transform(
    coalesce(getvariable('packs'), ['[0-9]*T*_*']),
    lambda pack: stored.table_folder('packed') || '/' || pack || '/' || part || '.parque[t]'
)"""


class KeptViews:
    """Defining the views takes ten times as long as a usual query, so it is done only for new settings or ages."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._connection: duckdb.DuckDBPyConnection | None = None
        self._edition: object = None
        self._last_tick: str | None = None
        self._packs: list[Pack] = []

    def current(self) -> duckdb.DuckDBPyConnection:
        """Call from one thread at a time, and hold `Folder.reading()` from before this until the last query."""
        folder, manifest, progress = self._folder, self._folder.manifest_file.stat(), self._folder.progress()
        # DuckDB would pass over a folder that cannot be listed, which this refuses.
        files = {table: folder.files(table) for table in (*TABLE_NAMES, PACKED)}
        ages = files[PACKED], progress.dropped_before
        # Without progress.json, the files say which tick is the newest.
        edition = manifest.st_ino, manifest.st_mtime_ns, ages, bool(files["devices"]), bool(progress.last_tick) or files
        if self._connection is None or edition != self._edition:
            self._connection, self._edition = pinned(folder.path).execute(_CHOSEN_PACKS), edition
            self._packs = packs_of(folder)
        elif progress.last_tick and progress.last_tick != self._last_tick:
            newest = f"{literal(progress.last_tick)}::TIMESTAMPTZ"
            self._connection.execute(f"CREATE OR REPLACE MACRO stored.newest() AS {newest}")
        self._last_tick = progress.last_tick
        return self._connection

    @contextmanager
    def within(self, cursor: duckdb.DuckDBPyConnection, first: int, last: int) -> Iterator[None]:
        """For queries on these ticks alone. Left to itself, DuckDB reads the regions of every pack."""
        names = [pack.name for pack in self._packs if pack.first <= last and first <= pack.last]
        cursor.execute(f"SET VARIABLE packs = [{', '.join(map(literal, names or ['none']))}]")
        try:
            yield
        finally:
            cursor.execute("RESET VARIABLE packs")

    def forget(self) -> None:
        """After an error, in case the views are older than the folder."""
        self._connection = None


def fetch(connection: duckdb.DuckDBPyConnection, query: str, **parameters: object) -> pa.Table:
    """`sql()` would bind the views twice, which costs more than the copy of the rows that this way makes."""
    return connection.execute(query, parameters or None).to_arrow_table()
