"""What the service sends to Kafka: `OutputEncoder` decides it, and `deliver` sends it, at least once.

After a crash, delivery starts again from some earlier tick, and the repeats are the same bytes. A reader that applies
every change in log order thus holds a mixture of two ticks for a while. So does one that meets a half-compacted log.
Rather than have readers reason about either, each marker carries a checksum of all that should stand at its tick:
a reader whose own sum agrees holds exactly that tick. Repeats run on without a gap to the newest tick begun, and so
overwrite all that they disturbed before a new tick's marker follows.
"""

import json
import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
from pydantic import ValidationError

from ...schemas.broker import OutputSettings
from ...schemas.errors import InputError
from ...schemas.messages import CHECKSUM_MODULUS, FEED_VERSION, MARKER_KEY, MARKER_PARTITION, Assignment, Sample
from ...schemas.times import iso
from .client import Client
from .cursor import Cursor
from .json_columns import json_objects, pc
from .producer import Producer

OUTBOX = pa.schema(
    {"kind": pa.int8(), "tick": pa.int64(), "topic": pa.string(), "key": pa.large_binary(), "value": pa.large_binary()},
    metadata={"format_version": str(FEED_VERSION)},
)
# A marker's value still lacks its offsets. A clearing stands for a tombstone on every key that the topic holds.
_MESSAGE, _MARKER, _CLEARING = range(3)
_STATE_VERSION = 2


class _ChangeTopic:
    """What stands in one compacted topic: by key, the columns whose change is news, and the value's CRC-32."""

    def __init__(self, name: str, fields: list[str], watched: list[str], state: dict[str, Any]) -> None:
        self.name = name
        self._fields, self._key, self._watched = fields, fields[1], watched
        saved = pa.ipc.open_stream(state[name]).read_all() if state.get(name) else None
        self.standing: pa.Table | None = saved if saved is not None and saved.column_names[0] == self._key else None

    def advance(self, tick: int, rows: pa.Table) -> Iterator[pa.Table]:
        # take() copies, so that the state does not keep the other ticks' buffers alive.
        now = rows.select([self._key, *self._watched]).take(np.arange(len(rows)))
        crcs, same = np.zeros(len(now), np.uint32), np.zeros(len(now), bool)
        ended = now[0][:0]
        if (before := self.standing) is None:
            yield _outbox(_CLEARING, tick, self.name, pa.nulls(1), pa.nulls(1))
        else:
            places = np.arange(len(now))
            if not now[0].equals(before[0]):
                places = pc.index_in(now[0], before[0].combine_chunks()).fill_null(-1).to_numpy()
            same = places >= 0
            gone = np.ones(len(before), bool)
            gone[places[same]] = False
            ended, known = before[0].filter(gone), np.maximum(places, 0)
            for column in self._watched:
                same &= pc.equal(now[column], before[column].take(known)).to_numpy()
            crcs = before["crc"].to_numpy()[known]
        changed = rows.select(self._fields).filter(~same)
        values = json_objects(changed)
        crcs[~same] = np.fromiter(map(zlib.crc32, values.to_numpy(zero_copy_only=False)), np.uint32, len(values))
        self.standing = now.append_column("crc", pa.array(crcs))
        yield _outbox(_MESSAGE, tick, self.name, changed[self._key], values)
        yield _outbox(_MESSAGE, tick, self.name, ended, pa.nulls(len(ended)))

    def checksum(self) -> int:
        return 0 if self.standing is None else pc.sum(self.standing["crc"]).as_py() % CHECKSUM_MODULUS


class OutputEncoder:
    """A pure step. A change topic that the state does not know starts with a clearing and one whole tick."""

    def __init__(self, settings: OutputSettings, state: dict[str, Any] | None) -> None:
        if state and state["format_version"] > _STATE_VERSION:
            raise InputError("A newer release wrote the state of the output topics; upgrade spacefluid.")
        standing = state["topics"] if state else {}
        self._samples_topic = settings.samples_name
        self._samples = self._assignments = None
        if settings.samples_on_change:
            watched = ["leader_id", "value"]
            self._samples = _ChangeTopic(settings.samples_name, list(Sample.model_fields), watched, standing)
        if settings.assignments_topic:
            fields = list(Assignment.model_fields)
            self._assignments = _ChangeTopic(settings.assignments_topic, fields, ["region_id"], standing)
        self._changing = [topic for topic in (self._samples, self._assignments) if topic]

    def messages(self, assignments: pa.Table, samples: pa.Table) -> pa.Table:
        """Whole ticks in, ordered by tick; outbox rows out, in sending order."""
        if not len(samples):
            return OUTBOX.empty_table()
        if not self._changing:
            return self._counted(samples)
        counted = None if self._samples else self._counted(samples)
        parts: list[pa.Table] = []
        for (tick, rows), (_, members) in zip(_by_tick(samples), _by_tick(assignments), strict=True):
            if self._samples:
                parts += self._samples.advance(tick, samples[rows])
            elif counted is not None:
                parts.append(counted[rows])
            if self._assignments:
                parts += self._assignments.advance(tick, assignments[members])
            parts.append(self._marker(tick, regions=rows.stop - rows.start, devices=members.stop - members.start))
        return pa.concat_tables(parts).combine_chunks()

    def state(self) -> dict[str, Any]:
        standing = {topic.name: ipc_bytes(topic.standing) for topic in self._changing if topic.standing is not None}
        return {"format_version": _STATE_VERSION, "topics": standing}

    def _counted(self, samples: pa.Table) -> pa.Table:
        ticks = samples["tick"].cast(pa.int64()).to_numpy()
        counts = np.unique(ticks, return_counts=True)[1]
        values = json_objects(samples.select(Sample.model_fields).append_column("regions", [counts.repeat(counts)]))
        return _outbox(_MESSAGE, ticks, self._samples_topic, samples["region_id"], values)

    def _marker(self, tick: int, regions: int, devices: int) -> pa.Table:
        names = [self._samples_topic, *(topic.name for topic in self._changing)]
        marker = {
            "format_version": FEED_VERSION,
            "tick": iso(tick),
            "regions": regions,
            "devices": devices,
            "offsets": {name: {} for name in names},
            "checksums": {topic.name: topic.checksum() for topic in self._changing},
        }
        # A plain samples topic holds rows of the table and nothing else.
        return _outbox(_MARKER, tick, self._changing[0].name, pa.array([MARKER_KEY]), pa.array([json.dumps(marker)]))


def ipc_bytes(table: pa.Table) -> bytes:
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def _by_tick(table: pa.Table) -> Iterator[tuple[int, slice]]:
    ticks = table["tick"].cast(pa.int64()).to_numpy()
    starts = [0, *(np.flatnonzero(np.diff(ticks)) + 1).tolist()]
    for start, stop in zip(starts, [*starts[1:], len(ticks)], strict=True):
        yield int(ticks[start]), slice(start, stop)


def _outbox(kind: int, tick: Any, topic: str, keys: Any, values: pa.Array) -> pa.Table:
    count = len(keys)
    columns = [np.full(count, kind, np.int8), np.full(count, tick, np.int64), pa.repeat(topic, count)]
    return pa.table([*columns, keys.cast(pa.large_binary()), values.cast(pa.large_binary())], schema=OUTBOX)


def ensure_topics(client: Client, settings: OutputSettings) -> None:
    """One partition keeps whole ticks in order for any consumer. For more, create the topic beforehand."""
    client.ensure_topic(settings.samples_name, 1, compacted=settings.samples_on_change)
    if settings.assignments_topic:
        client.ensure_topic(settings.assignments_topic, 1, compacted=True)


def deliver(producer: Producer, outbox: pa.Table) -> None:
    """Returns once all is acknowledged. After a failure, give it the same outbox again."""
    if not len(outbox):
        return
    topics = outbox["topic"].combine_chunks().dictionary_encode()
    names, codes = topics.dictionary.to_pylist(), topics.indices.to_numpy()
    kinds, ticks = outbox["kind"].to_numpy(), outbox["tick"].to_numpy()
    # The partitions of one topic run ahead of each other, so there a tick waits for the one before it.
    stepwise = kinds.any() or any(producer.partition_count(name) > 1 for name in names)
    breaks = (np.diff(codes) != 0) | (kinds[1:] != _MESSAGE) | (kinds[:-1] != _MESSAGE)
    starts = [0, *(np.flatnonzero(breaks | (stepwise & (np.diff(ticks) != 0))) + 1).tolist()]
    ends: dict[str, dict[int, int]] = {}

    def flush() -> None:
        for (name, partition), offset in producer.flush().items():
            if name in ends:
                ends[name][partition] = offset

    for start, stop in zip(starts, [*starts[1:], len(outbox)], strict=True):
        topic = names[codes[start]]
        if kinds[start] == _MESSAGE:
            if start and kinds[start - 1] == _MESSAGE and ticks[start] != ticks[start - 1]:
                flush()
            producer.send(topic, outbox["key"][start:stop], outbox["value"][start:stop])
        elif kinds[start] == _CLEARING:
            flush()
            _clear(producer, topic)
        else:
            flush()
            marker = json.loads(outbox["value"][start].as_py())
            for name in marker["offsets"].keys() - ends.keys():
                ends[name] = producer.consumer(name).ends(range(producer.partition_count(name)))
            marker["offsets"] = {name: dict(sorted(ends[name].items())) for name in marker["offsets"]}
            producer.send(topic, [MARKER_KEY], [json.dumps(marker, separators=(",", ":")).encode()], MARKER_PARTITION)
    flush()


def _clear(producer: Producer, topic: str) -> None:
    """Keys left by an earlier use of the topic would stand for ever. Messages that are not ours are left alone."""
    cursor = Cursor(producer.consumer(topic), topic)
    for partition, end in cursor.ends().items():
        standing = dict(cursor.take(partition, end))
        stale = [key for key, value in standing.items() if key and value and _is_ours(value)]
        producer.send(topic, stale, [None] * len(stale), partition)
    producer.consumer(topic).close()


def _is_ours(value: bytes) -> bool:
    for model in (Assignment, Sample):
        with suppress(ValidationError):
            return bool(model.model_validate_json(value))
    return False
