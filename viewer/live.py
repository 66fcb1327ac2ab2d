"""Answers the page's questions from a folder that may be growing, or not exist yet.

Published rows seldom change, so the timeline is extended, and a fleet's geometry is made once. When days lose digits or
regions, the timeline is read again. A folder that was overwritten has a new spacefluid.json, and all starts over. A new
tolerance replaces that file too.
"""

import threading
import time
from bisect import bisect_left, bisect_right
from contextlib import AbstractContextManager, suppress
from functools import cache, lru_cache
from pathlib import Path

import duckdb

from ..connectors.store.ages.packs import packs_of
from ..connectors.store.folder import Folder
from ..schemas.errors import SpacefluidError
from ..sql import connect
from . import payloads
from .fleet import Fleet, load_fleet
from .history import History, NotStored, Span, open_history

_NEWEST_TICKS = 10_000
_FLEETS_KEPT = 4
# Each list beside the map scans the whole history, so it gets at most this share of the time.
_LIST_SHARE = 0.02


class LiveSignals:
    """The folder itself, or each of its signals as it is first asked for."""

    def __init__(self, folder: Path, span: Span, unit: str | None, zone: str | None) -> None:
        self._folder, self._zone = Folder(folder), zone
        self._open = cache(lambda name: LiveFolder(folder / name, span, unit, zone))

    def of(self, asked: str | None) -> tuple["LiveFolder", payloads.Payload]:
        """Also gives what the overview says of the signals. Any name that is not a signal's means the first."""
        signals = self._folder.signals()
        name = asked if asked in signals else next(iter(signals), "")
        return self._open(name), payloads.setting(self._folder.path, signals, name, self._zone)


class LiveFolder:
    def __init__(self, folder: Path, span: Span, unit: str | None, zone: str | None = None) -> None:
        self._folder, self._span, self._unit, self._zone = Folder(folder), span, unit, zone
        self._overview_lock, self._fleet_lock, self._lists_lock, self._roster_lock = (
            threading.Lock() for _ in range(4)
        )
        self._start_over("")

    def overview(self, after: int | None) -> payloads.Payload:
        """With the timeline past `after`. Cheap while nothing changes, because the page asks every second."""
        with self._overview_lock:
            edition = _stamp(self._folder.manifest_file)
            if edition != self._edition:
                self._start_over(edition)
            if edition and (progress := self._state()) != self._progress:
                self._connection = self._connection or connect(self._folder.path)
                with self.history() as history:
                    self._catch_up(history)
                self._progress = progress
            ticks = self._timeline["tick"]
            known = 0 if after is None else bisect_right(ticks, after)
            return self._overview | {
                "edition": edition,
                "first": ticks[0] if ticks else None,
                "timeline": {name: column[known:] for name, column in self._timeline.items()},
            }

    def frame(self, tick: int) -> payloads.Payload:
        if tick not in self._fleet_starts:
            self.overview(tick)
        if (start := self._fleet_starts.get(tick)) is None:
            raise NotStored
        fleet = self.fleet(start)
        with self.history() as history:
            frame = next(payloads.frames(history, [tick], lambda _: fleet))
        if not frame["regions"]["region_id"] and all(value is None for value in frame["value"] or ()):
            raise NotStored
        return frame

    def fleet(self, start: int) -> Fleet:
        with self._fleet_lock:
            return self._fleets(start)

    def device(self, device_id: str, span: Span) -> payloads.Payload:
        with self.history() as history:
            return payloads.columns(history.device(device_id, span))

    def region(self, region_id: str, span: Span) -> payloads.Payload:
        with self.history() as history:
            lives = history.lives([region_id]).to_pylist()
            return payloads.columns(history.region(region_id, span)) | {"life": lives[0] if lives else None}

    def listed(self, name: str) -> payloads.Payload:
        # The long scans take turns. A page waits for the roster, which must not queue behind them.
        with self._roster_lock if name == "roster" else self._lists_lock:
            started, progress = time.monotonic(), self._state()
            known = self._lists.get(name)
            if known is None or (progress != known[1] and started >= known[2]):
                with self.history() as history:
                    rows = payloads.listed(history, name, self._span)
                self._lists[name] = rows, progress, started + (time.monotonic() - started) / _LIST_SHARE
            return self._lists[name][0]

    def history(self) -> AbstractContextManager[History]:
        return open_history(self._folder.path, self._connection)

    def _state(self) -> str:
        return f"{_stamp(self._folder.progress_file)} {self._aged()}"

    def _aged(self) -> str:
        """The last ticks that have lost digits and regions. Packing alone changes no row."""
        packs = packs_of(self._folder)
        rounded = max((pack.last for pack in packs if pack.rounding), default=None)
        return f"{rounded} {max((pack.last for pack in packs if not pack.has_regions), default=None)}"

    def _start_over(self, edition: str) -> None:
        self._connection: duckdb.DuckDBPyConnection | None = None
        self._fleet_starts: dict[int, int] = {}
        self._edition = edition
        self._progress: str | None = None
        self._overview: payloads.Payload = {}
        self._timeline: dict[str, list] = {"tick": []}
        self._ticks_since_range = 0
        self._fleets = lru_cache(_FLEETS_KEPT)(self._load_fleet)
        # Each list, the progress that it shows, and when it may be made again.
        self._lists: dict[str, tuple[payloads.Payload, str, float]] = {}

    def _catch_up(self, history: History) -> None:
        stored = history.ticks()
        ticks = (stored if self._span == (None, None) else history.ticks(self._span))[-_NEWEST_TICKS:]
        aged = self._aged()
        timeline = self._timeline if aged == self._overview.get("aged") else {"tick": []}
        known = timeline["tick"]
        fresh = ticks[bisect_right(ticks, known[-1]) :] if known else ticks
        dropped = bisect_left(known, ticks[0]) if ticks else len(known)
        added = payloads.columns(history.timeline(fresh))
        overview = self._overview | payloads.about(self._folder.path, self._unit, self._zone)
        overview |= {"stored": len(stored), "stride": 1, "aged": aged}
        # The colours' range follows the data, but seldom, so that a colour keeps its meaning.
        self._ticks_since_range += len(fresh)
        if ticks and 4 * self._ticks_since_range >= len(ticks):
            overview, self._ticks_since_range = overview | history.usual_ranges(ticks), 0
        self._fleet_starts = history.fleet_starts(ticks)
        self._overview = overview
        self._timeline = {name: timeline.get(name, [])[dropped:] + column for name, column in added.items()}

    def _load_fleet(self, start: int) -> Fleet:
        # A new fleet may bring columns that the open connection's views lack. Defining them again takes most of a
        # tick's time, so a fleet that is new in every tick tries without.
        if self._overview.get("moves"):
            with suppress(SpacefluidError), self.history() as history:
                if (fleet := load_fleet(history, start)).places is not None:
                    return fleet
        with open_history(self._folder.path) as history:
            return load_fleet(history, start)


def _stamp(file: Path) -> str:
    """Changes whenever the file is replaced; empty while there is none."""
    try:
        status = file.stat()
    except FileNotFoundError:
        return ""
    return f"{status.st_ino}-{status.st_mtime_ns}"
