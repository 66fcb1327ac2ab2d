"""The rows of an outbox file, and which of those that were sent still stand."""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any

import numpy as np
import pyarrow as pa

from ....schemas.broker import TopicKind
from ..json_columns import pc

OUTBOX = pa.schema(
    {"kind": pa.int8(), "tick": pa.int64(), "topic": pa.string(), "key": pa.large_binary(), "value": pa.large_binary()},
    metadata={"format_version": "2"},
)


class Kind(IntEnum):
    MESSAGE = 0
    # Its value still lacks the offsets and the topics' ids.
    MARKER = 1
    # Stands for a tombstone on every key that the topic holds, but for the keys of the messages that follow it.
    CLEARING = 2
    # The first part of a key frame of the feed, and any other part of a frame.
    KEY_FRAME = 3
    FRAME = 4


def outbox_rows(kind: Any, tick: Any, topic: str, keys: Any, values: Any) -> pa.Table:
    count = len(keys)
    columns = [np.full(count, kind, np.int8), np.full(count, tick, np.int64), pa.repeat(topic, count)]
    return pa.table([*columns, keys.cast(pa.large_binary()), values.cast(pa.large_binary())], schema=OUTBOX)


def still_standing(sent: pa.Table, topics: Mapping[str, TopicKind]) -> pa.Table:
    """The fewest rows that give an empty copy of these topics their newest tick, followed by the newest marker."""
    kinds, parts = sent["kind"].to_numpy(), []
    for name, kind in topics.items():
        rows = np.flatnonzero(pc.equal(sent["topic"], name).to_numpy() & (kinds != Kind.MARKER))
        # An alert that came again after a loss would ring again.
        if not len(rows) or kind == "alerts":
            continue
        if kind == "plain":
            ticks = sent["tick"].to_numpy()[rows]
            parts.append(sent.take(rows[ticks == ticks[-1]]))
            continue
        starts = np.flatnonzero(kinds[rows] == (Kind.KEY_FRAME if kind == "feed" else Kind.CLEARING))
        since = sent.take(rows[starts.max(initial=0) :])
        parts += [since] if kind == "feed" else _compacted(name, since)
    return pa.concat_tables([*parts, sent.take(np.flatnonzero(kinds == Kind.MARKER)[-1:])]).combine_chunks()


def _compacted(topic: str, rows: pa.Table) -> list[pa.Table]:
    numbered = pa.table({"key": rows["key"], "row": np.arange(len(rows))})
    newest = rows.take(np.sort(numbered.group_by("key").aggregate([("row", "max")])["row_max"].to_numpy()))
    newest, tick = newest.filter(newest["value"].is_valid()), rows["tick"][-1].as_py()
    clearing = outbox_rows(Kind.CLEARING, tick, topic, pa.nulls(1), pa.nulls(1))
    return [clearing, outbox_rows(Kind.MESSAGE, tick, topic, newest["key"], newest["value"])]


def ipc_bytes(table: pa.Table) -> bytes:
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()
