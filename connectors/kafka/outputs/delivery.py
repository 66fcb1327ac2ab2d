"""Sends outbox rows in their order, and says how far Kafka has acknowledged them."""

import json
import time
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress

import numpy as np
import pyarrow as pa
from pydantic import ValidationError

from ....schemas.episodes import Alert
from ....schemas.messages import FRAME_KEY, MARKER_KEY, MARKER_PARTITION, Assignment, Marker, Sample
from ...schema_registry import is_framed
from ..cursor import Cursor
from ..json_columns import pc
from ..producer import Producer
from .rows import Kind

# A slice is what goes out between two acknowledgements, and so what a failure or a crash can repeat. It grows while
# Kafka keeps up, and shrinks when it does not.
_SMALLEST_SLICE, _FIRST_SLICE, _LARGEST_SLICE = 8 << 10, 64 << 10, 4 << 20
_SECONDS_A_SLICE = 1
_BYTES_A_KEY = 32


class Delivery:
    def __init__(self, producer: Producer) -> None:
        self.producer = producer
        # By topic and partition, the offset after the last message that was acknowledged.
        self.written: defaultdict[str, dict[int, int]] = defaultdict(dict)
        self._slice_bytes = _FIRST_SLICE
        self._slice_began = 0.0

    def send(self, outbox: pa.Table, topic_ids: Mapping[str, str], skipped: Collection[str] = ()) -> Iterator[int]:
        """Yields the count of acknowledged rows whenever it rises. After a failure, go on from the last count."""
        if not len(outbox):
            return
        kinds, ticks = outbox["kind"].to_numpy(), outbox["tick"].to_numpy()
        totals = np.append(0, np.cumsum(pc.binary_length(outbox["value"]).fill_null(0).to_numpy() + _BYTES_A_KEY))
        runs, measured = self._runs(outbox, kinds, ticks), set()
        done, self._slice_began = 0, time.monotonic()
        for place, (topic, start, stop) in enumerate(runs):
            if topic in skipped:
                continue
            kind = kinds[start]
            if done < start and (kind in (Kind.MARKER, Kind.CLEARING) or ticks[start] != ticks[start - 1]):
                yield (done := self._flush(start))
            if kind == Kind.CLEARING:
                following = runs[place + 1] if place + 1 < len(runs) else ("", 0, 0)
                self._clear(topic, outbox["key"][following[1] : following[2]] if following[0] == topic else [])
            elif kind == Kind.MARKER:
                self._mark(topic, json.loads(outbox["value"][start].as_py()), measured, topic_ids)
                # Were it lost while the next tick arrived, no later offsets could prove its tick.
                yield (done := self._flush(stop))
            else:
                while start < stop:
                    full = max(start + 1, int(np.searchsorted(totals, totals[done] + self._slice_bytes)))
                    rows, start = outbox[start : min(full, stop)], min(full, stop)
                    self.producer.send(topic, rows["key"], rows["value"], None if kind == Kind.MESSAGE else 0)
                    if start == full:
                        yield (done := self._flush(start, full=True))
        if done < len(outbox):
            yield self._flush(len(outbox))

    def _runs(self, outbox: pa.Table, kinds: np.ndarray, ticks: np.ndarray) -> list[tuple[str, int, int]]:
        """Stretches of rows that can be handed to the producer at once."""
        topics = outbox["topic"].combine_chunks().dictionary_encode()
        names, codes = topics.dictionary.to_pylist(), topics.indices.to_numpy()
        alone = (kinds == Kind.MARKER) | (kinds == Kind.CLEARING)
        breaks = (np.diff(codes) != 0) | alone[1:] | alone[:-1]
        # The partitions of one topic run ahead of each other, so there a tick waits for the one before it.
        if any(self.producer.partition_count(name) > 1 for name in names):
            breaks |= (np.diff(ticks) != 0) & (kinds[1:] == Kind.MESSAGE)
        starts = [0, *(np.flatnonzero(breaks) + 1).tolist()]
        stops = [*starts[1:], len(outbox)]
        return [(names[codes[start]], start, stop) for start, stop in zip(starts, stops, strict=True)]

    def _flush(self, rows: int, *, full: bool = False) -> int:
        for (topic, partition), offset in self.producer.flush().items():
            self.written[topic][partition] = offset
        if time.monotonic() - self._slice_began > _SECONDS_A_SLICE:
            self._slice_bytes = max(self._slice_bytes // 4, _SMALLEST_SLICE)
        elif full:
            self._slice_bytes = min(self._slice_bytes * 2, _LARGEST_SLICE)
        self._slice_began = time.monotonic()
        return rows

    def _mark(self, topic: str, marker: dict, measured: set[str], topic_ids: Mapping[str, str]) -> None:
        for name in marker["offsets"].keys() - measured:
            self.written[name] = self.producer.consumer(name).ends(range(self.producer.partition_count(name)))
            measured.add(name)
        marker["offsets"] = {name: dict(sorted(self.written[name].items())) for name in marker["offsets"]}
        marker["topic_ids"] = {name: topic_ids[name] for name in marker["offsets"] if name in topic_ids}
        self.producer.send(topic, [MARKER_KEY], [json.dumps(marker, separators=(",", ":")).encode()], MARKER_PARTITION)

    def _clear(self, topic: str, restated: pa.ChunkedArray | list[pa.Scalar]) -> None:
        """Keys left by an earlier use of the topic would stand for ever. Messages that are not ours are left alone."""
        cursor, spared = Cursor(self.producer.consumer(topic), topic), {key.as_py() for key in restated}
        for partition, end in cursor.ends().items():
            standing = dict(cursor.take(partition, end))
            stale = [key for key, value in standing.items() if key and key not in spared and is_ours(key, value)]
            self.producer.send(topic, stale, [None] * len(stale), partition)
        cursor.close()


def is_ours(key: bytes | None, value: bytes | None) -> bool:
    for model in (Assignment, Sample, Marker, Alert):
        with suppress(ValidationError):
            return bool(model.model_validate_json(value or b""))
    return is_framed(value) or bool(value and FRAME_KEY.fullmatch(key or b""))
