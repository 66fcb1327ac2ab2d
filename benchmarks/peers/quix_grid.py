"""Quix Streams: the event-time mean per grid cell of a topic. Arguments: BROKER TOPIC MESSAGES.

The topic is keyed by cell, so nothing is repartitioned.
Tuned: cached times, no rebalance wait, and it stops at the last message with no timeout.
"""

import sys
import uuid
from datetime import datetime, timedelta
from functools import cache
from itertools import count

from quixstreams import Application
from quixstreams.dataframe.windows import Mean

address, topic, expected = sys.argv[1], sys.argv[2], int(sys.argv[3])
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
frame = frame.update(lambda _: next(seen) == expected and app.stop())
frame = frame.tumbling_window(timedelta(minutes=5)).agg(mean=Mean("value")).final()
frame.to_topic(app.topic(f"{topic}.means"))
app.run()
assert next(seen) > expected
