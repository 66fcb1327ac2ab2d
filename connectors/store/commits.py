"""Stages rows as numbered commits, and publishes a commit once the flow's state says that it happened.

1. `stage` writes rows under state/staging/N, where no reader of the tables looks, and syncs them.
2. The sink's snapshot holds N, and bytewax makes it durable together with offsets, open ticks and held regions.
3. Only then does `publish` rename the files into the tables and the outbox.

After a crash, commits up to the snapshot's number are published and later ones deleted; the flow makes those again.
A rename is atomic and happens once, so each row is published exactly once, and never as part of a file.
"""

from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ...schemas.tables import TABLES
from ...schemas.times import DAY
from .folder import FORMAT_VERSION, UNDATED, Folder, Progress, file_name, remove, replace_file, sync

DAY_COLUMN = {"assignments": "tick", "samples": "tick", "ticks": "tick", "rejects": "time"}
ROW_GROUP = 1 << 17

_OUTBOX = "outbox"
_PROGRESS = "progress"
_STAGE_ABOVE_BYTES = 16 << 20
_NO_DAY = np.iinfo(np.int64).min // DAY


def parquet_writer(path: Path, schema: pa.Schema) -> pq.ParquetWriter:
    versioned = schema.with_metadata({"spacefluid.format_version": str(FORMAT_VERSION)})
    # Queries skip row groups by time, device or value; statistics of the other columns only cost time.
    searched: Any = [name for name in ("tick", "time", "device_id", "value") if name in schema.names]
    return pq.ParquetWriter(path, versioned, compression="zstd", write_statistics=searched, write_batch_size=16_384)


class Commits:
    def __init__(self, folder: Folder, durable: int) -> None:
        self._folder = folder
        self._staging = folder.state / "staging"
        self._rows: dict[str, list[pa.Table]] = defaultdict(list)
        self._bytes = 0
        # Parquet is encoded beside the flow, one commit at a time.
        self._writer = ThreadPoolExecutor(1, thread_name_prefix="spacefluid-parquet")
        self._writing: Future[None] | None = None
        self._last = durable
        self._staging.mkdir(exist_ok=True)
        for commit in self._staging.iterdir():
            if int(commit.name) > durable:
                remove(commit)
        self.publish(durable)

    def add(self, rows: dict[str, pa.Table], outbox: pa.Table | None = None) -> None:
        """Rows by table. What is added together is published together."""
        for table, part in (rows if outbox is None else {**rows, _OUTBOX: outbox}).items():
            if len(part):
                self._rows[table].append(part)
                self._bytes += part.nbytes
        if self._bytes > _STAGE_ABOVE_BYTES:
            self._start_commit(None)

    def stage(self, progress: Progress | None) -> int:
        """Put all that was added on disk, and return the last commit's number."""
        if self._rows or progress:
            self._start_commit(progress)
        self._finish_writing()
        return self._last

    def publish(self, durable: int) -> None:
        commits = sorted(commit for commit in self._staging.iterdir() if int(commit.name) <= durable)
        if commits:
            with self._folder.publishing():
                for commit in commits:
                    self._publish(commit)

    def _start_commit(self, progress: Progress | None) -> None:
        self._finish_writing()
        self._last += 1
        self._writing = self._writer.submit(self._write, self._staging / f"{self._last:012d}", self._rows, progress)
        self._rows, self._bytes = defaultdict(list), 0

    def _finish_writing(self) -> None:
        if self._writing:
            self._writing.result()

    def _write(self, commit: Path, rows: dict[str, list[pa.Table]], progress: Progress | None) -> None:
        commit.mkdir()
        for table, parts in rows.items():
            if table == _OUTBOX:
                with pa.ipc.new_file(str(commit / _OUTBOX), parts[0].schema) as outbox:
                    outbox.write_table(pa.concat_tables(parts))
            elif table in DAY_COLUMN:
                for day, part in _by_day(pa.concat_tables(parts), DAY_COLUMN[table]):
                    _write_parquet(commit / f"{table}.{day}", part)
            else:
                _write_parquet(commit / table, _with_common_types(parts))
        if progress:
            (commit / _PROGRESS).write_text(progress.model_dump_json())
        for path in (*commit.iterdir(), commit, self._staging):
            sync(path)

    def _publish(self, commit: Path) -> None:
        number = int(commit.name)
        staged = sorted(commit.iterdir())
        changed: set[Path] = set()
        for table in (*TABLES, _OUTBOX):
            for file in (file for file in staged if file.stem == table):
                if table == _OUTBOX:
                    target = self._folder.outbox / f"{commit.name}.arrow"
                else:
                    target = self._folder.path / table / file.suffix[1:] / file_name(number, number)
                if not target.parent.exists():
                    target.parent.mkdir(parents=True)
                    changed |= {target.parent.parent, self._folder.path}
                file.rename(target)
                changed.add(target.parent)
        for path in changed:
            sync(path)
        if (commit / _PROGRESS).exists():
            progress = Progress.model_validate_json((commit / _PROGRESS).read_bytes())
            progress.dropped_before = self._folder.progress().dropped_before
            replace_file(self._folder.progress_file, progress.model_dump_json(indent=2).encode())
        remove(commit)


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
