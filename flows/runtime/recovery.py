"""Prepares bytewax's recovery store for a start.

bytewax 0.21.1 leaves the snapshots of an unfinished epoch in the store. A later execution that commits that epoch
without touching the same key would adopt them, with offsets that do not match. So they are deleted before each start,
while no worker has the store open. The schema is private to bytewax, which is why its version is pinned.
"""

import os
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from bytewax.recovery import init_db_dir

from ...connectors.store.folder import remove, sync
from ...schemas.errors import SpacefluidError
from ..migration import migrate


def prepare_store(path: Path) -> None:
    if not path.exists():
        fresh = path.with_name(f"{path.name}.new")
        remove(fresh)
        fresh.mkdir()
        init_db_dir(fresh.absolute(), 1)
        fresh.rename(path)
        sync(path.parent)
    file = path / "part-0.sqlite3"
    try:
        with closing(sqlite3.connect(f"{file.resolve().as_uri()}?mode=rw", uri=True)) as store, store:
            store.execute("DELETE FROM snaps WHERE snap_epoch >= ?", [_resume_epoch(store)])
            _migrate(store)
    except sqlite3.Error as error:
        raise SpacefluidError(f"The recovery state in {file} cannot be opened: {error}.") from None


def can_grow(path: Path) -> bool:
    """Whether a file as large as the store's could take another megabyte."""
    try:
        with tempfile.TemporaryFile(dir=path, buffering=0) as trial:
            trial.seek(max((file.stat().st_size for file in path.iterdir()), default=0))
            written = trial.write(bytes(1 << 20))
            os.fsync(trial.fileno())
            return written == 1 << 20
    except OSError:
        return False


def _migrate(store: sqlite3.Connection) -> None:
    """Put snapshots of this release in place of an earlier one's."""
    newest = "SELECT step_id, state_key, ser_change, max(snap_epoch) FROM snaps GROUP BY step_id, state_key"
    rows = store.execute(f"SELECT * FROM ({newest}) WHERE ser_change NOT NULL").fetchall()
    for (step, key), state in migrate({(step, key): state for step, key, state, _ in rows}).items():
        store.execute("DELETE FROM snaps WHERE step_id = ? AND state_key = ?", [step, key])
        if state:
            columns, epoch = "step_id, state_key, snap_epoch, ser_change", max(row[3] for row in rows)
            store.execute(f"INSERT INTO snaps ({columns}) VALUES (?, ?, ?, ?)", [step, key, epoch, state])


def _resume_epoch(store: sqlite3.Connection) -> int:
    """The earliest epoch that some worker of the last execution had not finished."""
    last = store.execute("SELECT ex_num, worker_count, resume_epoch FROM exs ORDER BY ex_num DESC LIMIT 1").fetchone()
    if last is None:
        return 1
    execution, workers, began_at = last
    reached = dict(store.execute("SELECT worker_index, worker_frontier FROM fronts WHERE ex_num = ?", [execution]))
    return min(reached.get(worker, began_at) for worker in range(workers))
