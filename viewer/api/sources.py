"""Keeps each signal's database open between requests, and holds queries to their limits.

A page is remembered until any file of the folder changes, so a question that many ask costs one query.
"""

import os
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from weakref import WeakValueDictionary

import duckdb
import numpy as np

from ...connectors.signal_names import signal_name
from ...connectors.store.folder import Folder
from ...schemas.errors import SpacefluidError
from ...sql.kept import KeptViews, fetch
from ...sql.rule import read_rule
from .pages import Page
from .reader import Database, Reader, Refusal
from .turns import Turns

_PAGES_KEPT, _ROWS_KEPT = 256, 200_000
_SPILL_PER_MEMORY = 4
_NO_TICKS = np.empty(0, np.int64)


@dataclass(frozen=True)
class Limits:
    seconds: float
    # For all running queries of a signal together.
    megabytes: int


class Sources:
    """The folder itself, or each of its signals. It need not exist yet."""

    def __init__(self, folder: Path, limits: Limits, unit: str | None) -> None:
        self.unit, self._folder, self._limits = unit, Folder(folder), limits
        self._opened: dict[Path, Source] = {}

    def named(self, name: str | None) -> dict[str, "Source"]:
        """With no name, all."""
        paths = {signal: self._folder.path / signal for signal in self._folder.signals()}
        if not paths and self._folder.manifest_file.exists() and not self._folder.holds_signals:
            paths = {signal_name(self._folder): self._folder.path}
        if name and paths and name not in paths:
            raise Refusal(400, f"signal is {name!r}, but it must be one of: {', '.join(paths)}.")
        return {
            signal: self._opened.setdefault(path, Source(Folder(path), self._limits))
            for signal, path in paths.items()
            if signal == name or not name
        }

    def one(self, name: str | None) -> "Source":
        if not (found := self.named(name)):
            raise Refusal(503, "The folder has no history yet.")
        if len(found) > 1:
            raise Refusal(400, f"The folder has several signals, so give signal as one of: {', '.join(found)}.")
        return next(iter(found.values()))


class Source:
    def __init__(self, folder: Folder, limits: Limits) -> None:
        self._folder, self._limits = folder, limits
        self._turns, self._lock, self._opening, self._heavy = Turns(), *(threading.Lock() for _ in range(3))
        self._database: Database | None = None
        self._views = KeptViews(folder)
        self._ticks: tuple[Hashable, np.ndarray, np.ndarray] = None, _NO_TICKS, _NO_TICKS
        self._pages: dict[Hashable, Page] = {}
        self._making: WeakValueDictionary[Hashable, threading.Semaphore] = WeakValueDictionary()

    def page(self, question: Hashable, make: Callable[[Reader], Page], *, heavy: bool = False) -> Page:
        """Those who ask the same at once share one query. Heavy ones run one at a time, to stay within the memory."""
        deadline = time.monotonic() + self._limits.seconds
        key = question, (state := _state(self._folder.path))
        with self._lock:
            making = self._making.setdefault(key, threading.Semaphore())
        try:
            with _held(making, deadline):
                if (page := self._pages.get(key)) is None:
                    with _held(self._heavy, deadline) if heavy else nullcontext():
                        page = self._make(make, state, deadline)
                self._remember(key, page)
                return page
        except TimeoutError:
            cause = f"The query took over {self._limits.seconds:g} s; ask for less, or raise --query-timeout."
        except duckdb.OutOfMemoryException:
            cause = f"The query needs over {self._limits.megabytes} MB; ask for less, or raise --query-memory."
        except duckdb.Error as error:
            cause = f"The folder cannot be read: {str(error).splitlines()[0]}"
        raise Refusal(503, cause)

    def _make(self, make: Callable[[Reader], Page], state: Hashable, deadline: float) -> Page:
        def attempt() -> Page:
            reader = self._reader(state, deadline)
            with reader.in_time():
                return make(reader)

        with self._turns.query(), self._folder.reading():
            try:
                return attempt()
            except duckdb.OutOfMemoryException:
                raise
            except (duckdb.Error, SpacefluidError):
                # The views may be older than the folder, as when the device table has gained a column.
                with self._opening:
                    self._views.forget()
                return attempt()

    def _reader(self, state: Hashable, deadline: float) -> Reader:
        with self._opening:
            connection = self._views.current()
            if self._database is None or connection is not self._database.connection:
                self._database, self._ticks = self._open(connection), (None, _NO_TICKS, _NO_TICKS)
            if self._ticks[0] != state:
                self._ticks = state, *_caught_up(self._database, *self._ticks[1:])
            return Reader(self._database, *self._ticks[1:], deadline)

    def _open(self, connection: duckdb.DuckDBPyConnection) -> Database:
        memory = self._limits.megabytes
        connection.execute(f"SET memory_limit = '{memory:d}MB'")
        connection.execute(f"SET max_temp_directory_size = '{memory * _SPILL_PER_MEMORY:d}MB'")
        return Database(signal_name(self._folder), self._folder, read_rule(self._folder), self._views, connection)

    def _remember(self, key: tuple[Hashable, Hashable], page: Page) -> None:
        with self._lock:
            self._pages.pop(key, None)
            self._pages[key] = page
            while len(self._pages) > _PAGES_KEPT or sum(map(_weight, self._pages.values())) > _ROWS_KEPT:
                del self._pages[next(iter(self._pages))]


def _weight(page: Page) -> int:
    """In rows of 100 bytes."""
    return page.rows.get_total_buffer_size() // 100 + 10 * len(page.geometries)


def _caught_up(database: Database, ticks: np.ndarray, live: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ticks are only ever added at the end and dropped at the start."""
    query = "SELECT epoch_us(tick), devices FROM ticks WHERE tick >= make_timestamptz($since::BIGINT) ORDER BY tick"
    with database.connection.cursor() as cursor:
        [(oldest,)] = cursor.execute("SELECT epoch_us(min(tick)) FROM ticks").fetchall()
        if oldest is None:
            return _NO_TICKS, _NO_TICKS
        kept = ticks >= oldest
        since = int(ticks[-1]) + 1 if kept.any() else oldest
        new = fetch(cursor, query, since=since)
    return np.append(ticks[kept], new[0].to_numpy()), np.append(live[kept], new[1].to_numpy())


def _state(path: Path) -> int:
    """Differs after any commit, and after any step of upkeep."""
    files, folders = [], [os.fspath(path)]
    for folder in folders:
        try:
            for entry in list(os.scandir(folder)):
                if not entry.is_dir():
                    files.append((entry.path, (status := entry.stat()).st_ino, status.st_ctime_ns))
                elif entry.name != "state":
                    folders.append(entry.path)
        except OSError:
            # Upkeep is moving it, or the query will say what is wrong with it.
            return time.monotonic_ns()
    return hash(frozenset(files))


@contextmanager
def _held(lock: "threading.Lock | threading.Semaphore", deadline: float) -> Iterator[None]:
    if not lock.acquire(timeout=max(deadline - time.monotonic(), 0)):
        raise TimeoutError
    try:
        yield
    finally:
        lock.release()
