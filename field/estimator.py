"""Answers questions about one history as tables, a few ticks at a time."""

import os
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import TypeVar

import duckdb
import numpy as np
import pyarrow as pa

from ..connectors.store.folder import Folder
from ..sampler.field.frames import Scale
from ..sampler.field.trials import LEVEL, REASONS, TOO_LITTLE_HISTORY, Answers, Errors, Trial
from ..sampler.fleet.places import Places
from ..sampler.readings.buffers import index_of
from ..sampler.time.grid import TickGrid
from ..schemas.errors import InputError, unreadable
from ..schemas.group import expanded
from ..schemas.tables import TIME
from ..schemas.times import iso
from ..schemas.words import Report
from ..sql import snapshot
from ..sql.rule import read_rule
from .places import Targets
from .reading import read_frames
from .windows import Window, windows_for

ANSWERS = pa.schema({"estimate": pa.float64(), "low": pa.float64(), "high": pa.float64(), "reason": pa.string()})
FILLED = pa.schema([("tick", TIME), ("device_id", pa.string()), *ANSWERS])
AT_PLACES = pa.schema([("tick", TIME), ("place_id", pa.string()), *ANSWERS])

Item = TypeVar("Item")

_CELLS_AT_ONCE = 100_000
_WINDOWS_KEPT = 2


class Windows:
    """The last few windows. A server keeps these between requests, which wait for each other to read one."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Window] = {}
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], Window], room: int, waiting: Callable[[], None]) -> Window:
        if (window := self._kept.get(key)) is not None:
            return window
        while not self._lock.acquire(timeout=0.1):
            waiting()
        try:
            if key not in self._kept:
                self._kept = dict(list(self._kept.items())[max(len(self._kept) - room + 1, 0) :])
                self._kept[key] = make()
            return self._kept[key]
        finally:
            self._lock.release()


class Estimator:
    """`ticks` are all of the history's, and a span is a slice of them."""

    def __init__(
        self,
        connection: duckdb.DuckDBPyConnection,
        folder: Folder,
        ticks: np.ndarray,
        level: float = LEVEL,
        on_progress: Report | None = None,
        windows: Windows | None = None,
    ) -> None:
        if not 0 < level < 1:
            raise InputError(f"The level is {level:g}, but it must lie between 0 and 1, such as 0.9.")
        self._connection, self._folder, self.ticks, self.level = connection, folder, ticks, level
        self._on_progress, self._stage = on_progress, (0, 1)
        self._windows, self._room = (windows, _WINDOWS_KEPT) if windows else (Windows(), 1)
        self.rule, settings = read_rule(folder), folder.manifest().settings
        self.unit: str | None = settings.get("unit")
        self._scale = Scale.of(settings)
        self._trials: dict[int, Trial] = {}

    @property
    def trial(self) -> Trial | None:
        """Of all windows that have answered so far."""
        return Trial.pooled(list(self._trials.values()))

    @cached_property
    def fleet_size(self) -> int:
        query = "SELECT count(*) FROM devices_at(make_timestamptz($1::BIGINT))"
        return self._connection.sql(query, params=[int(self.ticks[-1])]).fetchall()[0][0] if len(self.ticks) else 0

    def span(self, start: int | None, end: int | None) -> slice:
        """From the tick that covers one time to the tick that covers the other. It is never empty."""
        if not len(self.ticks):
            raise InputError(f"{self._folder.path} has no ticks yet.")
        first = 0 if start is None else int(np.searchsorted(self.ticks, TickGrid.of(self.rule).start(start)))
        last = len(self.ticks) if end is None else int(np.searchsorted(self.ticks, end, "right"))
        if first >= last:
            when = f"at {iso(start)}" if start is not None and start == end else "in that span"
            extent = f"it runs from {iso(self.ticks[0])} to {iso(self.ticks[-1])}"
            raise InputError(f"{self._folder.path} has no tick {when}; {extent}.")
        return slice(first, last)

    def tick_at(self, time: int | None) -> slice:
        """The tick that covers a time, or else the newest."""
        stop = self.span(time, time).stop
        return slice(stop - 1, stop)

    def parts(self, span: slice) -> Iterator[slice]:
        """The span in pieces, each of which is answered from one window."""
        for whole, rows in windows_for(span, len(self.ticks), self.fleet_size):
            yield slice(whole.start + rows.start, whole.start + rows.stop)

    def stages(self, items: Iterable[Item], count: int) -> Iterator[Item]:
        """Progress is reported as if each item were an equal part of the work."""
        for done, item in enumerate(items):
            self._stage = done, count
            yield item

    def fleet_places(self, span: slice) -> Places:
        """Where the devices are in the span's last tick."""
        window, rows = next(self._over(slice(span.stop - 1, span.stop)))
        places, entries = self._places_of(window), window.frames.entries[rows.start]
        entries = entries[entries >= 0]
        entries = entries[~np.isnan(places.east[entries] + places.north[entries])]
        return Places(places.east[entries], places.north[entries], places.on_earth)

    def filled(self, span: slice, ids: Sequence[str] = ()) -> Iterator[pa.Table]:
        """Rows of FILLED in order of tick and device, for these devices or else for all."""
        if not self.rule.has_readings:
            raise InputError("Filling needs the readings, which a folder made with --store changes does not keep.")
        done = 0
        for window, rows in self._over(span):
            missing = ~window.frames.fresh[rows] & (window.frames.entries[rows] >= 0)
            if ids:
                missing &= index_of(window.fleet.ids, pa.array(ids, pa.string())) >= 0
            self._note(window, window.gaps.errors)
            devices, step = np.flatnonzero(missing.any(axis=0)), max(_CELLS_AT_ONCE // len(window.ticks), 1)
            parts = []
            for start in range(0, len(devices), step):
                self._report("Filling", done + len(missing) * start / len(devices), span.stop - span.start)
                parts.append(window.gaps.fill(devices[start : start + step], rows, self.level))
            done += len(missing)
            if parts:
                ticks, places = np.nonzero(missing[:, devices])
                answers = Answers(*(np.concatenate(each)[places, ticks] for each in zip(*parts, strict=True)))
                yield self._table(FILLED, window.ticks[rows][ticks], window.fleet.ids.take(devices[places]), answers)

    def at_places(self, span: slice, ids: pa.Array, targets: Targets) -> Iterator[pa.Table]:
        """Rows of AT_PLACES in order of tick, and then in that of the places."""
        ticks, parts = [], []
        for done, (tick, answers) in enumerate(self.answers(span, targets), 1):
            ticks.append(tick)
            parts.append(answers)
            if len(ticks) * len(ids) >= _CELLS_AT_ONCE or done == span.stop - span.start:
                joined = Answers(*map(np.concatenate, zip(*parts, strict=True)))
                yield self._table(AT_PLACES, np.repeat(ticks, len(ids)), pa.concat_arrays([ids] * len(ticks)), joined)
                ticks, parts = [], []

    def answers(self, span: slice, targets: Targets) -> Iterator[tuple[int, Answers]]:
        done = 0
        for window, rows in self._over(span):
            targets.require_kind_of(self._places_of(window))
            frames, surface = window.frames, window.surface
            is_calibrated = self._note(window, surface and surface.errors)
            factor = surface.errors.factors(self.level)[0] if surface and is_calibrated else None
            for row in range(rows.start, rows.stop):
                self._report("Estimating", done, span.stop - span.start)
                done += 1
                if surface is None or factor is None:
                    nothing = np.full(len(targets), np.nan)
                    yield int(window.ticks[row]), Answers.of(nothing, nothing, TOO_LITTLE_HISTORY)
                    continue
                points, back = targets.points(window, row, self.rule.barrier)
                answers = surface.at(surface.witnesses(frames, row), points, factor, frames.rounding[row])
                yield int(window.ticks[row]), Answers(*(each.take(back) for each in answers))

    def columns(self, answers: Answers) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The estimate, low and high."""
        return self._scale.interval(answers.value, answers.half)

    def _report(self, doing: str, done: float, total: float) -> None:
        if self._on_progress:
            self._on_progress(doing, self._stage[0] + done / total, self._stage[1])

    def _table(self, schema: pa.Schema, ticks: np.ndarray, ids: pa.Array, answers: Answers) -> pa.Table:
        numbers = [pa.array(column, mask=answers.reason > 0) for column in self.columns(answers)]
        return pa.table([pa.array(ticks, TIME), ids, *numbers, pa.array(REASONS).take(answers.reason)], schema=schema)

    def _over(self, span: slice) -> Iterator[tuple[Window, slice]]:
        for whole, rows in windows_for(span, len(self.ticks), self.fleet_size):
            ticks = self.ticks[whole]

            def report(done: int = whole.start + rows.start - span.start) -> None:
                self._report("Reading the history", done, span.stop - span.start)

            def read(ticks: np.ndarray = ticks) -> Window:
                report()
                return Window(ticks, *read_frames(self._connection, self.rule, ticks, report), self._scale)

            yield self._windows.get(self._edition(ticks), read, self._room, report), rows

    def _edition(self, ticks: np.ndarray) -> Hashable:
        """Published ticks change only by being rounded."""
        return int(ticks[0]), int(ticks[-1]), int(np.isin(ticks, self._rounded_ticks).sum())

    @cached_property
    def _rounded_ticks(self) -> np.ndarray:
        return (
            self._connection.sql("SELECT epoch_us(tick) FROM ticks WHERE rounding > 0").to_arrow_table()[0].to_numpy()
        )

    def _note(self, window: Window, errors: Errors | None) -> bool:
        if errors is None or not errors.suffice(self.level):
            return False
        if (key := int(window.ticks[0])) not in self._trials:
            self._trials[key] = errors.trial(self.level)
        return True

    def _places_of(self, window: Window) -> Places:
        if not (self.rule.has_readings or self.rule.bounds_readings):
            raise InputError(f"With --store changes and --metric {self.rule.metric}, no value is known closely enough.")
        if window.fleet.places is None:
            raise InputError("Estimates at places need coordinates, but the devices have neither lat,lon nor x,y.")
        return window.fleet.places


@contextmanager
def open_estimator(
    folder: str | os.PathLike[str], level: float = LEVEL, on_progress: Report | None = None
) -> Iterator[Estimator]:
    store = Folder(expanded(folder))
    store.manifest()
    with snapshot(folder) as connection:
        try:
            # The usual limit grows with the history, but no query here reads more than a window.
            connection.execute("SET enable_progress_bar = false; SET memory_limit = '900MB'; SET threads = 2")
            ticks = connection.sql("SELECT epoch_us(tick) FROM ticks ORDER BY tick").to_arrow_table()
            yield Estimator(connection, store, ticks[0].to_numpy(), level, on_progress)
        except duckdb.Error as error:
            raise unreadable(folder, error) from None
