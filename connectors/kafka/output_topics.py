"""What the service sends to Kafka. `OutputEncoder` decides it, and outputs/delivery.py sends it, at least once.

After a crash, delivery starts again from some earlier tick, and the repeats are the same bytes. A reader that applies
every change in log order thus holds a mixture of two ticks for a while. So does one that meets a half-compacted log.
Rather than have readers reason about either, each marker carries a checksum of all that should stand at its tick:
a reader whose own sum agrees holds exactly that tick. Repeats run on without a gap to the newest tick begun, and so
overwrite all that they disturbed before a new tick's marker follows.
"""

import json
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ...sampler.fleet.lookup import IdIndex
from ...sampler.fleet.places import coordinate_columns
from ...sampler.readings.buffers import index_of
from ...schemas.broker import OutputSettings
from ...schemas.errors import InputError
from ...schemas.messages import CHECKSUM_MODULUS, FEED_VERSION, MARKER_KEY, OFFSETS_VERSION, Assignment, Sample
from ...schemas.times import iso
from .json_columns import json_objects, pc
from .outputs.feed import FeedEncoder
from .outputs.rows import OUTBOX, Kind, ipc_bytes, outbox_rows

_STATE_VERSION = 3
# A message is sent again when one of these changes.
_NEWS = ("region_id", "device_offset", "leader_id", "value", "lat", "lon", "x", "y", "signal", "unit")
# Marks a state all of whose messages went through a release that keeps them for a refill.
_REFILLABLE = {b"refillable": b"1"}


def signal_labels(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {"signal": settings.get("signal") or settings.get("value_field") or "value", "unit": settings.get("unit")}


class SampleLabels:
    """Says where each sample was taken, and what it measures."""

    def __init__(self, devices: pa.Table, settings: Mapping[str, Any]) -> None:
        self._positions = devices.select(coordinate_columns(devices) or ())
        self._index = IdIndex(devices["device_id"].combine_chunks())
        self._labels = signal_labels(settings)

    def added_to(self, samples: pa.Table) -> pa.Table:
        leaders = self._index.find(samples["leader_id"].combine_chunks())
        for name in self._positions.column_names:
            samples = samples.append_column(name, self._positions[name].take(pa.array(leaders, mask=leaders < 0)))
        for name, label in self._labels.items():
            samples = samples.append_column(name, pa.repeat(pa.scalar(label, pa.string()), len(samples)))
        return samples


class _ChangeTopic:
    """What stands in one compacted topic: by key, the columns whose change is news, and the value's CRC-32."""

    def __init__(self, name: str, key: str, state: dict[str, Any]) -> None:
        self.name, self._key = name, key
        saved = pa.ipc.open_stream(state[name]).read_all() if state.get(name) else None
        self.standing: pa.Table | None = saved if saved is not None and saved.column_names[0] == key else None

    def advance(self, tick: int, rows: pa.Table) -> Iterator[pa.Table]:
        watched = [name for name in rows.column_names if name in _NEWS and name != self._key]
        # take() copies, so that the state does not keep the other ticks' buffers alive.
        now = rows.select([self._key, *watched]).take(np.arange(len(rows)))
        crcs, same = np.zeros(len(now), np.uint32), np.zeros(len(now), bool)
        ended = now[0][:0]
        if (before := self.standing) is None:
            yield outbox_rows(Kind.CLEARING, tick, self.name, pa.nulls(1), pa.nulls(1))
        else:
            places = np.arange(len(now))
            if not now[0].equals(before[0]):
                places = index_of(now[0], before[0])
            same = places >= 0
            gone = np.ones(len(before), bool)
            gone[places[same]] = False
            ended, known = before[0].filter(gone), np.maximum(places, 0)
            same &= before.schema.metadata == _REFILLABLE and before.column_names[1:-1] == watched
            for column in watched if same.any() else ():
                same &= _equal(now[column], before[column].take(known))
            crcs = before["crc"].to_numpy()[known]
        changed = rows.filter(~same)
        values = json_objects(changed)
        crcs[~same] = np.fromiter(map(zlib.crc32, values.to_numpy(zero_copy_only=False)), np.uint32, len(values))
        self.standing = now.append_column("crc", pa.array(crcs)).replace_schema_metadata(_REFILLABLE)
        yield outbox_rows(Kind.MESSAGE, tick, self.name, changed[self._key], values)
        yield outbox_rows(Kind.MESSAGE, tick, self.name, ended, pa.nulls(len(ended)))

    def checksum(self) -> int:
        return 0 if self.standing is None else pc.sum(self.standing["crc"]).as_py() % CHECKSUM_MODULUS


class OutputEncoder:
    """A pure step. A change topic that the state does not know starts with a clearing and one whole tick."""

    def __init__(self, settings: OutputSettings, state: dict[str, Any] | None) -> None:
        if state and state["format_version"] > _STATE_VERSION:
            raise InputError("A newer release wrote the state of the output topics; upgrade spacefluid.")
        standing = state["topics"] if state else {}
        self._samples_topic = settings.samples_name
        self._bound = {name: value for name, value in settings if name in ("relative", "period") and value}
        self._samples = self._assignments = self._feed = None
        if settings.samples_on_change:
            self._samples = _ChangeTopic(settings.samples_name, "region_id", standing)
        if settings.assignments_topic:
            self._assignments = _ChangeTopic(settings.assignments_topic, "device_id", standing)
        if settings.feed_topic:
            self._feed = FeedEncoder(settings.feed_topic, self._bound, state and state.get("frames"))
        self._changing = [topic for topic in (self._samples, self._assignments) if topic]

    def messages(self, assignments: pa.Table, samples: pa.Table, tolerances: Sequence[float] = ()) -> pa.Table:
        """Whole ticks in, ordered by tick and with a tolerance each; outbox rows out, in sending order."""
        if not len(samples):
            return OUTBOX.empty_table()
        assignments, samples = _fields_of(Assignment, assignments), _fields_of(Sample, samples)
        counted = OUTBOX.empty_table() if self._samples else self._counted(samples)
        if not self._changing and not self._feed:
            return counted
        parts, frames = [] if self._changing else [counted], []
        ticks = zip(_by_tick(samples), _by_tick(assignments), strict=True)
        for place, ((tick, rows), (_, devices)) in enumerate(ticks):
            regions, members = samples[rows], assignments[devices]
            tolerance = tolerances[place] if tolerances else None
            if self._changing:
                parts += self._samples.advance(tick, regions) if self._samples else [counted[rows]]
                parts += self._assignments.advance(tick, members) if self._assignments else []
                parts.append(self._marker(tick, tolerance, regions, members))
            if self._feed:
                frames.append(self._feed.advance(tick, tolerance, regions, members))
        return pa.concat_tables(parts + frames).combine_chunks()

    def state(self) -> dict[str, Any]:
        standing = {topic.name: ipc_bytes(topic.standing) for topic in self._changing if topic.standing is not None}
        return {"format_version": _STATE_VERSION, "topics": standing, "frames": self._feed and self._feed.state()}

    def _counted(self, samples: pa.Table) -> pa.Table:
        ticks = samples["tick"].cast(pa.int64()).to_numpy()
        counts = np.unique(ticks, return_counts=True)[1]
        values = json_objects(samples.append_column("regions", [counts.repeat(counts)]))
        return outbox_rows(Kind.MESSAGE, ticks, self._samples_topic, samples["region_id"], values)

    def _marker(self, tick: int, tolerance: float | None, samples: pa.Table, members: pa.Table) -> pa.Table:
        names = [self._samples_topic, *(topic.name for topic in self._changing)]
        with_offsets = self._assignments and "device_offset" in members.column_names
        marker = {
            "format_version": OFFSETS_VERSION if with_offsets else FEED_VERSION,
            "tick": iso(tick),
            "regions": len(samples),
            "devices": len(members),
            "offsets": {name: {} for name in names},
            "checksums": {topic.name: topic.checksum() for topic in self._changing},
            "tolerance": tolerance,
            **self._bound,
        }
        # A plain samples topic holds rows of the table and nothing else.
        return outbox_rows(
            Kind.MARKER, tick, self._changing[0].name, pa.array([MARKER_KEY]), pa.array([json.dumps(marker)])
        )


def _fields_of(model: type[Sample | Assignment], rows: pa.Table) -> pa.Table:
    return rows.select([name for name in model.model_fields if name in rows.column_names])


def _equal(one: pa.ChunkedArray, other: pa.ChunkedArray) -> np.ndarray:
    """Two cells that are written as null are equal too."""
    both_null = pc.and_(one.is_null(nan_is_null=True), other.is_null(nan_is_null=True))
    return pc.or_kleene(pc.equal(one, other), both_null).fill_null(False).to_numpy()


def _by_tick(table: pa.Table) -> Iterator[tuple[int, slice]]:
    ticks = table["tick"].cast(pa.int64()).to_numpy()
    starts = [0, *(np.flatnonzero(np.diff(ticks)) + 1).tolist()]
    for start, stop in zip(starts, [*starts[1:], len(ticks)], strict=True):
        yield int(ticks[start]), slice(start, stop)
