"""Reads stored tables a span of ticks at a time, whatever their files are called and however their rows are ordered."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from ...connectors.store.ages.packs import packs_of
from ...connectors.store.folder import Folder
from ...connectors.store.parquet import conformed
from ...schemas.tables import TIME, tables_of
from ...schemas.times import from_iso
from .findings import Findings

NO_TIME = np.iinfo(np.int64).min
# Files of format 1 lack these.
_NEWER_COLUMNS = ("read_at", "tolerance")


class Listing:
    """The folder at one moment. Hold `Folder.reading()` for as long as its files are in use."""

    def __init__(self, folder: Folder) -> None:
        with folder.lock("publish", shared=True):
            self.schemas = tables_of(folder.manifest().settings)
            self.files = {table: folder.files(table) for table in self.schemas}
            self.folder, self.packs = folder, packs_of(folder)
            self.has_progress = folder.progress_file.exists()
            self.progress = folder.progress()
            # A commit stays in staging until its last file and progress.json are in place. A copy may lack staging.
            staging = folder.state / "staging"
            self.at_rest = self.progress.finished or (staging.is_dir() and not any(staging.iterdir()))
        times = self.progress.last_tick, self.progress.dropped_before
        self.last_tick, self.dropped_before = (NO_TIME if text is None else from_iso(text) for text in times)


class TickTable:
    """One of the tables that have a `tick`. Only an index of its row groups, and its distinct ticks, stay in memory."""

    def __init__(self, name: str, listing: Listing, findings: Findings) -> None:
        self._schema, self._findings = listing.schemas[name], findings
        required = [column for column in self._schema.names if column not in _NEWER_COLUMNS]
        self._groups: list[tuple[Path, int]] = []
        self._last_read: tuple[int, pa.Table] | None = None
        ticks: list[NDArray[np.int64]] = []
        for file in listing.files[name]:
            with readable(file, findings), open_table_file(file, required) as parquet:
                for group in range(parquet.num_row_groups):
                    distinct = times(parquet.read_row_group(group, ["tick"], use_threads=False)["tick"].unique())
                    if (distinct == NO_TIME).any():
                        findings.add("storage", f"{file} has a row with no tick.")
                    if len(distinct := distinct[distinct != NO_TIME]):
                        self._groups.append((file, group))
                        ticks.append(distinct)
        self._firsts = np.array([part.min() for part in ticks], np.int64)
        self._lasts = np.array([part.max() for part in ticks], np.int64)
        self.ticks = np.unique(np.concatenate([np.empty(0, np.int64), *ticks]))

    def read(self, first: int, last: int) -> pa.Table:
        parts = [self._schema.empty_table()]
        for place in np.flatnonzero((self._firsts <= last) & (self._lasts >= first)).tolist():
            rows = self._row_group(place)
            if self._firsts[place] < first or self._lasts[place] > last:
                ticks = times(rows["tick"])
                rows = rows.filter((ticks >= first) & (ticks <= last))
            parts.append(rows)
        return pa.concat_tables(parts)

    def _row_group(self, place: int) -> pa.Table:
        """The last one is kept, because the next span often starts inside it."""
        if self._last_read is None or self._last_read[0] != place:
            file, group = self._groups[place]
            self._last_read = place, self._schema.empty_table()
            with readable(file, self._findings), open_table_file(file, []) as parquet:
                rows = conformed(parquet.read_row_group(group), self._schema)
                self._last_read = place, rows.filter(rows["tick"].is_valid()) if rows["tick"].null_count else rows
        return self._last_read[1]


def times(column: Any) -> NDArray[np.int64]:
    """Microseconds, with NO_TIME for null."""
    return np.asarray(column.cast(TIME).cast(pa.int64()).fill_null(NO_TIME))


def numbers(column: Any) -> NDArray[np.float64]:
    """NaN for null."""
    return np.asarray(column.cast(pa.float64(), safe=False).fill_null(np.nan))


def places(column: Any, among: pa.Array) -> NDArray[np.int64]:
    """Where each text stands in `among`, or -1."""
    return np.asarray(pc.call_function("index_in", [column], pc.SetLookupOptions(among)).fill_null(-1), np.int64)


@contextmanager
def readable(file: Path, findings: Findings) -> Iterator[None]:
    """A file that cannot be read as its table is a finding, and the audit goes on without it."""
    try:
        yield
    except PermissionError:
        raise
    except (pa.ArrowException, OSError) as error:
        findings.add("storage", f"{file} cannot be read: {str(error).splitlines()[0].rstrip('.')}.")


def open_table_file(file: Path, columns: list[str]) -> pq.ParquetFile:
    parquet = pq.ParquetFile(file.absolute())  # Arrow takes a relative path with a colon for a URI.
    if missing := [name for name in columns if name not in parquet.schema_arrow.names]:
        parquet.close()
        raise pa.ArrowInvalid(f"it has no column {missing[0]}")
    return parquet
