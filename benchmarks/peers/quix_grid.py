"""Quix Streams: the event-time mean per grid cell of a topic. Arguments: BROKER TOPIC FLEET_FOLDER MESSAGES.

The topic is keyed by device, so grouping by cell goes through a repartition topic, as Quix's documentation prescribes.
Tuned: small repartitioned messages, cached times, no rebalance wait, and it stops at the last message with no timeout.
"""

import json
import sys
import uuid
from datetime import datetime, timedelta
from functools import cache
from itertools import count
from pathlib import Path

from quixstreams import Application
from quixstreams.dataframe.windows import Mean

address, topic, folder, expected = sys.argv[1], sys.argv[2], Path(sys.argv[3]), int(sys.argv[4])
cells = json.loads((folder / "cells.json").read_text())
milliseconds = cache(lambda text: int(datetime.fromisoformat(text).timestamp() * 1000))
seen = count(1)

app = Application(
    address,
    consumer_group=f"quix-{uuid.uuid4().hex[:8]}",
    auto_offset_reset="earliest",
    loglevel="ERROR",
    producer_extra_config={"linger.ms": 50},
)
frame = app.dataframe(app.topic(topic, timestamp_extractor=lambda value, *_: milliseconds(value["time"])))
frame = frame.apply(lambda reading: {"cell": cells[reading["device_id"]], "value": reading["value"]}).group_by("cell")
frame = frame.update(lambda _: next(seen) == expected and app.stop())
# Partitions of a backlog drift apart, so the grace is generous.
frame = frame.tumbling_window(timedelta(minutes=5), grace_ms=timedelta(hours=2)).agg(mean=Mean("value")).final()
frame.to_topic(app.topic(f"{topic}.means"))
app.run()
assert next(seen) > expected
