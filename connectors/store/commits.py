"""Stages rows as numbered commits, and publishes a commit once the flow's state says that it happened.

1. `stage` writes rows under state/staging/N, where no reader of the tables looks, and syncs them.
2. The sink's snapshot holds N, and bytewax makes it durable together with offsets, open ticks and held regions.
3. Only then does `publish` rename the files into the tables and the outbox.

After a crash, commits up to the snapshot's number are published and later ones deleted; the flow makes those again.
Tiles stage their own rows aside, and the sink adopts each such folder as a commit.

A rename is atomic and happens once, so each row is published exactly once, and never as part of a file.
"""

import tempfile
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import pyarrow as pa

from ..lake.queue import LakeQueue
from .destination import Destination
from .folder import Folder, Progress, remove, replace_file, sync
from .outbox import Outbox
from .tables import ParquetTables

DESTINATIONS: tuple[Callable[[Folder], Destination], ...] = (LakeQueue, ParquetTables, Outbox)
ASIDE = "tile-staging"
_PROGRESS = "progress"
_STAGE_ABOVE_BYTES = 16 << 20


def stage_aside(folder: Folder, rows: dict[str, pa.Table]) -> str:
    """Any process may call this. It gives the name for `Commits.adopt`."""
    (folder.state / ASIDE).mkdir(exist_ok=True)
    commit = Path(tempfile.mkdtemp(dir=folder.state / ASIDE))
    # The first process may run as another user of the folder's group.
    commit.chmod(commit.parent.stat().st_mode)
    ParquetTables(folder).stage(commit, {table: [part] for table, part in rows.items() if len(part)})
    for path in (*commit.iterdir(), commit):
        sync(path)
    return commit.name


class Commits:
    def __init__(self, folder: Folder, durable: int) -> None:
        self._folder = folder
        self._destinations = [destination(folder) for destination in DESTINATIONS]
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
        # No tile works before the sink has spoken, so these are from before a stop.
        remove(folder.state / ASIDE)
        self.publish(durable)

    def add(self, rows: dict[str, pa.Table]) -> None:
        """Rows by table. What is added together is published together."""
        for table, part in rows.items():
            if len(part):
                self._rows[table].append(part)
                self._bytes += part.nbytes
        if self._bytes > _STAGE_ABOVE_BYTES:
            self._start_commit(None)

    def adopt(self, names: Sequence[str]) -> None:
        """They are published before what is added next, and in the same step."""
        for name in names:
            self._last += 1
            (self._folder.state / ASIDE / name).rename(self._staging / f"{self._last:012d}")
        if names:
            sync(self._staging)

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
        for destination in self._destinations:
            destination.stage(commit, rows)
        if progress:
            (commit / _PROGRESS).write_text(progress.model_dump_json())
        for path in (*commit.iterdir(), commit, self._staging):
            sync(path)

    def _publish(self, commit: Path) -> None:
        for destination in self._destinations:
            destination.publish(commit)
        if (commit / _PROGRESS).exists():
            progress = Progress.model_validate_json((commit / _PROGRESS).read_bytes())
            progress.dropped_before = self._folder.progress().dropped_before
            replace_file(self._folder.progress_file, progress.model_dump_json(indent=2).encode())
        remove(commit)
