"""Whole ticks from an output folder. A tick's row in `ticks` is published after its other rows, so it proves them."""

import logging
from collections import Counter
from collections.abc import Iterator
from datetime import date, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.dataset

from ...schemas.errors import unreadable
from ...schemas.group import expanded
from ...schemas.messages import Sample
from ...schemas.tables import DEVICE_OFFSET, DEVICES, SAMPLES, TIME, tables_of
from ...schemas.times import EARLIEST, LATEST, from_iso, iso, micros, to_datetime
from ..kafka.output_topics import SampleLabels
from ..store.ages.packs import packed_until, packs_of
from ..store.ages.reading import StoredRows
from ..store.folder import Folder, days_of
from ..store.parquet import common_schema, conformed, read_groups
from .source import Source, WholeTick, last

_ROWS_AT_ONCE = 500_000
_ds: Any = pyarrow.dataset


class FolderSource(Source):
    """Times are microseconds, and ranges include both ends."""

    def __init__(self, path: Path) -> None:
        path = expanded(path)
        self._settings = Folder(path).manifest().settings
        # Arrow takes a relative path with a colon for a URI.
        self._folder, self._schemas = Folder(path.absolute()), tables_of(self._settings)
        self._labels = _Labels(self._folder, self._settings)
        self._standing = _Standing() if "sample_changes" in self._schemas else None
        self._aged = StoredRows(self._folder)
        self._exhausted: list[Path] | None = None

    def read(self, after: datetime | None) -> Iterator[WholeTick]:
        first = EARLIEST if after is None else max(micros(after) + 1, EARLIEST)
        if first <= LATEST and (files := self._folder.files("ticks", _day(first))) != self._exhausted:
            yield from self._read(first, LATEST)
            self._exhausted = files

    def newest(self) -> WholeTick | None:
        for ticks in self._ticks(EARLIEST, LATEST, backwards=True):
            return last(self._read(*[int(_times(ticks)[-1])] * 2))
        return None

    def _read(self, first: int, final: int) -> Iterator[WholeTick]:
        resumes = self._standing is None or self._standing.tick == first - 1
        for ticks in self._ticks(first if resumes else self._key_frame(first), final):
            shares = np.cumsum(ticks["devices"].to_numpy()) // _ROWS_AT_ONCE
            for share in np.unique(shares):
                yield from self._load(ticks.filter(shares == share), first)

    def _key_frame(self, time: int) -> int:
        """The last one up to this time, or the time itself if there is none."""
        for ticks in self._ticks(EARLIEST, time, backwards=True):
            if len(frames := _times(ticks.filter(ticks["key_frame"]))):
                return int(frames[-1])
        return time

    def _ticks(self, first: int, final: int, *, backwards: bool = False) -> Iterator[pa.Table]:
        """A dated folder's worth at a time. Files that someone has joined may reach into any of these."""
        spans = (days_of(file.parent.name) for file in self._folder.files("ticks", _day(first), _day(final)))
        midnights = {from_iso(days[0]) for days in spans if days}
        starts = [first, *sorted(start for start in midnights if start > first)]
        ranges = list(zip(starts, [*(start - 1 for start in starts[1:]), final], strict=True))
        for start, end in reversed(ranges) if backwards else ranges:
            with self._folder.reading():
                ticks = self._rows("ticks", start, end)
            if len(ticks):
                yield ticks

    def _load(self, ticks: pa.Table, first_shown: int) -> Iterator[WholeTick]:
        times = _times(ticks).tolist()
        tables = ("assignments", "samples") if self._standing is None else ("assignment_changes", "sample_changes")
        wanted = {"tick", "device_id", "region_id", "value", DEVICE_OFFSET.name} & set(self._schemas[tables[0]].names)
        # The lock is not held while yielding, or a slow consumer would stop the service from merging.
        with self._folder.reading():
            if self._standing is None and times[0] <= packed_until(packs_of(self._folder)):
                members, samples = (rows.sort_by("tick") for rows in self._aged.between(times[0], times[-1]))
            else:
                members = self._rows(tables[0], times[0], times[-1], list(wanted))
                samples = self._rows(tables[1], times[0], times[-1])
            by_device, by_region = _by_tick(members, times), _by_tick(samples, times)
            first_kept = self._folder.first_kept(EARLIEST)
            self._labels.load(times[0], times[-1])
        for time, tick, members, samples in zip(times, ticks.to_pylist(), by_device, by_region, strict=True):
            if time < first_kept:
                continue
            if self._standing is not None:
                self._standing.apply(time, tick["key_frame"], members, samples)
            if time < first_shown:
                continue
            if self._standing is None:
                regions, offsets = _by_device(members, "region_id"), _by_device(members, DEVICE_OFFSET.name)
            else:
                regions, offsets, samples = self._standing.whole(with_offsets=DEVICE_OFFSET.name in wanted)
            if self._standing is None and len(members) == members["region_id"].null_count == tick["devices"]:
                # --keep-regions has left only the values.
                regions, offsets = {}, None
            elif (len(samples), len(regions or ())) != (tick["regions"], tick["devices"]):
                logging.getLogger(__name__).warning(
                    "Tick %s of %s lacks rows, and is passed over; run `spacefluid check`.",
                    iso(time),
                    self._folder.path,
                )
                continue
            rows = self._labels.at(time).added_to(samples).to_pylist()
            yield WholeTick(
                to_datetime(time),
                {row["region_id"]: Sample.model_validate(row) for row in rows},
                regions,
                offsets=offsets,
                # Format 1 did not store it, and could not change it.
                tolerance=tick["tolerance"] or self._settings["tolerance"],
                relative=self._settings.get("relative"),
                period=self._settings.get("period"),
                values=_by_device(members, "value"),
            )

    def _rows(self, table: str, first: int, final: int, columns: list[str] | None = None) -> pa.Table:
        files = [str(file) for file in self._folder.files(table, _day(first), _day(final))]
        try:
            rows = _ds.dataset(files, self._schemas[table], "parquet")
            return rows.to_table(columns, _within(first, final)).sort_by("tick")
        except (pa.ArrowException, OSError) as error:
            raise unreadable(self._folder.path / table, error) from None


class _Standing:
    """The changes store's rows that hold in one tick. Before the first key frame there are none."""

    def __init__(self) -> None:
        self.tick: int | None = None
        self._members: dict[str, dict[str, Any]] = {}
        self._samples: dict[str, dict[str, Any]] = {}

    def apply(self, tick: int, key_frame: bool, members: pa.Table, samples: pa.Table) -> None:
        if key_frame:
            self._members, self._samples = {}, {}
        elif self.tick is None:
            return
        self.tick = tick
        self._members |= {row["device_id"]: row for row in members.drop_columns("tick").to_pylist()}
        self._samples |= {row["region_id"]: row for row in samples.to_pylist()}

    def whole(self, *, with_offsets: bool) -> tuple[dict[str, str], dict[str, float] | None, pa.Table]:
        regions = {device: row["region_id"] for device, row in self._members.items() if row["region_id"] is not None}
        offsets = {device: self._members[device][DEVICE_OFFSET.name] for device in regions} if with_offsets else None
        sizes = Counter(regions.values())
        rows = [row | {"tick": self.tick, "size": sizes[name]} for name, row in self._samples.items() if name in sizes]
        return regions, offsets, pa.Table.from_pylist(rows, SAMPLES)


class _Labels:
    """The devices' positions, as they stood in a tick."""

    def __init__(self, folder: Folder, settings: dict[str, Any]) -> None:
        self._folder, self._settings = folder, settings
        self._files: list[Path] | None = None

    def load(self, first: int, final: int) -> None:
        """Where `devices` has day folders, each day begins with the whole fleet."""
        if (files := self._folder.files("devices", _day(first), _day(final))) != self._files:
            groups = [group for file in files for group in read_groups(file)] or [DEVICES.empty_table()]
            schema = common_schema(group.schema for group in groups)
            self._rows = pa.concat_tables(conformed(group, schema) for group in groups).sort_by("from_tick")
            self._starts = _times(self._rows, "from_tick")
            self._files, self._made = files, None

    def at(self, tick: int) -> SampleLabels:
        count = int(np.searchsorted(self._starts, tick, "right"))
        if self._made is None or self._made[0] != count:
            applied = self._made[0] if self._made and self._made[0] < count else 0
            self._newest: dict[str, int] = self._newest if applied else {}
            self._newest.update(
                zip(self._rows["device_id"][applied:count].to_pylist(), range(applied, count), strict=True)
            )
            rows = self._rows.take(pa.array(self._newest.values(), pa.int64()))
            rows = rows.filter(~rows["removed"].to_numpy())
            # An edit may have swapped lat and lon for x and y.
            filled = [name for name in rows.column_names if name == "device_id" or rows[name].null_count < len(rows)]
            self._made = count, SampleLabels(rows.select(filled), self._settings)
        return self._made[1]


def _within(first: int, final: int) -> Any:
    """An open end is left out, since a file may count in nanoseconds, which do not reach that far."""
    tick = _ds.field("tick")
    since = tick.is_valid() if first == EARLIEST else tick >= pa.scalar(first, TIME)
    return since if final == LATEST else since & (tick <= pa.scalar(final, TIME))


def _by_tick(rows: pa.Table, ticks: list[int]) -> Iterator[pa.Table]:
    starts, ends = (np.searchsorted(_times(rows), ticks, side) for side in ("left", "right"))
    return (rows[start:end] for start, end in zip(starts, ends, strict=True))


def _by_device(members: pa.Table, column: str) -> dict[str, Any] | None:
    if column not in members.column_names:
        return None
    return dict(zip(members["device_id"].to_pylist(), members[column].to_pylist(), strict=True))


def _times(table: pa.Table, column: str = "tick") -> Any:
    return table[column].cast(TIME).cast(pa.int64()).to_numpy()


def _day(time: int) -> date:
    return to_datetime(time).date()
