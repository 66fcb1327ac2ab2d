"""Sends recorded readings to a topic: one a message, keyed by device, in time order and with times unchanged."""

import time
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from ...schemas.tables import TIME
from ...schemas.times import SECOND
from .json_columns import json_objects
from .producer import Producer

_MESSAGES_AT_ONCE = 20_000
_LONGEST_SLEEP = 0.5


def send_readings(
    producer: Producer, topic: str, readings: Iterable[tuple[pa.Array, Any, Any]], speed: float | None
) -> Iterator[int]:
    """Takes sorted batches of (device ids, times, values), and yields how many have been sent so far.

    With a speed, that many seconds of the readings' time pass in one of ours. All is acknowledged by the end.
    """
    sent, origin = 0, None
    for ids, times, values in readings:
        start = 0
        while start < len(times):
            stop = min(start + _MESSAGES_AT_ONCE, len(times))
            if speed is not None:
                origin = origin or (int(times[0]), time.monotonic())
                due = origin[1] + (times[start:stop] - origin[0]) / SECOND / speed
                stop = start + int(np.searchsorted(due, time.monotonic(), side="right"))
                if stop == start:
                    producer.flush()
                    time.sleep(min(max(due[0] - time.monotonic(), 0), _LONGEST_SLEEP))
            rows = slice(start, stop)
            if stop > start:
                columns = {"device_id": ids[rows], "time": pa.array(times[rows], TIME), "value": pa.array(values[rows])}
                producer.send(topic, ids[rows], json_objects(pa.table(columns)))
            sent, start = sent + stop - start, stop
            yield sent
    producer.flush()
