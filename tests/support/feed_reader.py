"""A reader of the feed that is written from docs/feed.md alone, and imports nothing of the product."""

import gzip
import json
from datetime import datetime
from itertools import accumulate


def estimates(messages):
    """Takes (key, value) pairs from any place in the topic. Yields (tick, {device id: estimate})."""
    held = collecting = shown = None
    for key, value in messages:
        version, _, frame_id, place = key.decode().split(":")
        assert version == "1"
        part, count = map(int, place.split("/"))
        if frame_id != collecting:
            collecting, parts = frame_id, {}
        parts[part] = value
        if len(parts) < count:
            continue
        frame = json.loads(gzip.decompress(b"".join(parts[number] for number in range(1, count + 1))))
        collecting = None
        if frame["previous"] is None:
            ids, samples, live = [], {}, {}
        elif frame["previous"] != held:
            continue
        held = frame_id
        ids += frame["new_devices"]
        samples.update(zip(accumulate(frame["samples"]["region_step"]), frame["samples"]["value"], strict=True))
        devices = frame["devices"]
        for row, device in enumerate(accumulate(devices["device_step"])):
            if devices["region"][row] == -1:
                del live[device]
            else:
                live[device] = devices["region"][row], devices["offset"][row] if "offset" in devices else 0
        tick = datetime.fromisoformat(frame["tick"])
        if shown is None or tick > shown:
            shown = tick
            yield tick, {ids[device]: samples[region] + offset for device, (region, offset) in live.items()}
