"""One request's view of one signal: its ticks, and queries on its views."""

import threading
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import duckdb
import numpy as np
import pyarrow as pa

from ...connectors.store.folder import Folder
from ...sampler.time.grid import TickGrid
from ...sql.kept import KeptViews, fetch
from ...sql.rule import StoredRule

Kept = TypeVar("Kept")
_KEPT = 8
# The rows of the ticks from $first to $last. Constants like these let DuckDB skip files and key frames.
BETWEEN = "tick BETWEEN make_timestamptz($first::BIGINT) AND make_timestamptz($last::BIGINT)"


class Refusal(Exception):
    """Is answered with this status, and with its message as the cause."""

    def __init__(self, status: int, cause: str) -> None:
        super().__init__(cause)
        self.status = status


@dataclass
class Database:
    """A signal's open connection, and what stays true for as long as its settings and ages do."""

    name: str
    folder: Folder
    rule: StoredRule
    views: KeptViews
    connection: duckdb.DuckDBPyConnection
    known_devices: set[str] = field(default_factory=set)
    kept: dict[Hashable, Any] = field(default_factory=dict)
    keeping: threading.Lock = field(default_factory=threading.Lock)


class Reader:
    """No file vanishes while it is in use. Queries must keep to `ticks`, since the views go on to newer ones."""

    def __init__(self, database: Database, ticks: np.ndarray, live: np.ndarray, deadline: float) -> None:
        self.name, self.folder, self.rule = database.name, database.folder, database.rule
        self.grid = TickGrid.of(self.rule)
        # The published ticks, and how many devices were live in each.
        self.ticks, self.live = ticks, live
        self.connection = database.connection.cursor()
        self._database, self._deadline = database, deadline

    def query(self, sql: str, **parameters: object) -> pa.Table:
        """What a client gave goes in `parameters`, and never into the text."""
        self.check_time()
        return fetch(self.connection, sql, **parameters)

    def query_ticks(self, sql: str, first: int, last: int, **parameters: object) -> pa.Table:
        """For a query with `BETWEEN`, or any other that reads only the ticks from $first to $last."""
        with self._database.views.within(self.connection, first, last):
            return self.query(sql, first=int(first), last=int(last), **parameters)

    def check_time(self) -> None:
        """Long work outside DuckDB calls this now and then."""
        if time.monotonic() > self._deadline:
            raise TimeoutError

    def tick_at(self, at: int | None) -> int | None:
        """The tick that covers a time, published or not. By default the newest, which an empty folder lacks."""
        return self.grid.start(at) if at is not None else int(self.ticks[-1]) if len(self.ticks) else None

    def between(self, start: int | None, end: int | None) -> slice:
        """Of `ticks`: from the one that covers `start` to the one that covers `end`."""
        first = 0 if start is None else np.searchsorted(self.ticks, self.grid.start(start))
        return slice(int(first), len(self.ticks) if end is None else int(np.searchsorted(self.ticks, end, "right")))

    def require_devices(self, ids: Sequence[str]) -> None:
        known = self._database.known_devices
        if not known.issuperset(ids):
            known.update(self.query("SELECT DISTINCT device_id FROM stored.devices")[0].to_pylist())
        if unknown := [name for name in ids if name not in known]:
            raise Refusal(404, f"There is no device {unknown[0]!r}; /v1/devices lists them.")

    def keep(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """For what is costly and cannot change, such as a published fleet's geometry. The last few are kept."""
        kept = self._database.kept
        with self._database.keeping:
            if key in kept:
                kept[key] = kept.pop(key)
                return kept[key]
        made = make()
        with self._database.keeping:
            kept[key] = made
            if len(kept) > _KEPT:
                del kept[next(iter(kept))]
        return made

    @contextmanager
    def in_time(self) -> Iterator[None]:
        """Interrupts what runs past the deadline, and closes the reader at the end."""
        ended = threading.Event()

        def watch() -> None:
            while not ended.wait(max(self._deadline - time.monotonic(), 0.02)):
                self.connection.interrupt()

        (watcher := threading.Thread(target=watch, name="spacefluid-deadline", daemon=True)).start()
        try:
            yield
        except duckdb.Error:
            self.check_time()
            raise
        finally:
            ended.set()
            watcher.join()
            self.connection.close()


def of_devices(ids: Sequence[str]) -> tuple[str, dict[str, object]]:
    """A condition and its parameters. No ids means all. DuckDB skips row groups only for plain constants."""
    parameters: dict[str, object] = {f"device{place}": name for place, name in enumerate(sorted(set(ids)))}
    return f"device_id IN ({', '.join('$' + name for name in parameters)})" if ids else "true", parameters
