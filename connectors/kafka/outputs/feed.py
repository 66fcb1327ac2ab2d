"""Writes the feed: a frame a tick, which is a key frame or a delta to the frame before. docs/feed.md has the format."""

import gzip
import json
import zlib
from typing import Any

import numpy as np
import pyarrow as pa

from ....schemas.messages import FRAME_VERSION, NOT_LIVE
from ....schemas.times import iso
from .rows import Kind, ipc_bytes, outbox_rows

PART_BYTES = 128 * 1024
# A key frame follows this many times its own size in deltas, which bounds both its cost and what a joiner must read.
_DELTAS_PER_KEY_FRAME = 16
_MOST_DELTAS = 1000

# What a reader knows of each device and region, by its number, and what it knows of one that is new.
_DEVICE = {"region": np.int32(NOT_LIVE), "offset": np.float64(0)}
_REGION = {"leader": np.int32(-1), "value": np.float64(0), "sampled_at": np.int64(0)}


class _Numbered:
    """Ids in the order of their first mention since the key frame, and what was last said of each."""

    def __init__(self, blank: dict[str, Any], saved: bytes | None = None) -> None:
        self.ids, self._blank = pa.array([], pa.string()), blank
        self._said = {name: np.full(0, value) for name, value in blank.items()}
        if saved:
            table = pa.ipc.open_stream(saved).read_all()
            self.ids, self._said = table["id"].combine_chunks(), {name: table[name].to_numpy() for name in blank}

    def number(self, ids: pa.ChunkedArray, mentions: pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """The numbers of both columns, and the ids that have just got one."""
        known = len(self.ids)
        encoded = pa.concat_arrays([self.ids, *ids.chunks, *mentions.chunks]).dictionary_encode()
        self.ids, numbers = encoded.dictionary, encoded.indices.to_numpy()[known:]
        return numbers[: len(ids)], numbers[len(ids) :], self.ids[known:].to_pylist()

    def say(self, numbers: np.ndarray, columns: dict[str, Any], *, others_stand: bool) -> tuple[np.ndarray, Any]:
        """The numbers of which this is news, ascending, and their columns."""
        changed = np.zeros(len(self.ids), bool)
        for name, blank in self._blank.items():
            before = np.full(len(self.ids), blank)
            before[: len(self._said[name])] = self._said[name]
            now = self._said[name] = before.copy() if others_stand else np.full_like(before, blank)
            now[numbers] = columns.get(name, blank)
            changed |= now != before
        news = np.flatnonzero(changed)
        return news, {name: column[news] for name, column in self._said.items()}

    def state(self) -> bytes:
        return ipc_bytes(pa.table({"id": self.ids, **self._said}))


class FeedEncoder:
    """Sizes and ids are those of the uncompressed text, so that frames do not depend on the version of zlib."""

    def __init__(self, topic: str, bound: dict[str, float], state: dict[str, Any] | None) -> None:
        state = state if state and state["topic"] == topic else {}
        self._topic, self._bound = topic, bound
        self._devices = _Numbered(_DEVICE, state.get("devices"))
        self._regions = _Numbered(_REGION, state.get("regions"))
        self._previous: str | None = state.get("previous")
        self._labels: dict[str, Any] | None = state.get("labels")
        # What deltas may still use up before the next key frame.
        self._bytes_left, self._deltas_left = state.get("left", (0, 0))

    def advance(self, tick: int, tolerance: float | None, samples: pa.Table, members: pa.Table) -> pa.Table:
        labels = {name: samples[name][0].as_py() for name in ("signal", "unit") if name in samples.column_names}
        is_key = min(self._bytes_left, self._deltas_left) <= 0 or labels != self._labels
        if is_key:
            self._devices, self._regions = _Numbered(_DEVICE), _Numbered(_REGION)
            self._previous, self._labels = None, labels
        frame = {"tick": iso(tick), "previous": self._previous, "tolerance": tolerance} | (labels if is_key else {})
        frame |= self._bound | self._changes(tick, samples, members)
        text = json.dumps(frame, separators=(",", ":"), ensure_ascii=False, allow_nan=False).encode()
        self._previous = f"{zlib.crc32(text):08x}"
        self._bytes_left = _DELTAS_PER_KEY_FRAME * len(text) if is_key else self._bytes_left - len(text)
        self._deltas_left = _MOST_DELTAS if is_key else self._deltas_left - 1

        packed = gzip.compress(text, 6, mtime=0)
        parts = [packed[start : start + PART_BYTES] for start in range(0, len(packed), PART_BYTES)]
        name = f"{FRAME_VERSION}:{'key' if is_key else 'delta'}:{self._previous}"
        keys = [f"{name}:{part}/{len(parts)}" for part in range(1, len(parts) + 1)]
        kinds = [Kind.KEY_FRAME if is_key else Kind.FRAME] + [Kind.FRAME] * (len(parts) - 1)
        return outbox_rows(kinds, tick, self._topic, pa.array(keys), pa.array(parts))

    def _changes(self, tick: int, samples: pa.Table, members: pa.Table) -> dict[str, Any]:
        devices, leaders, new_devices = self._devices.number(members["device_id"], samples["leader_id"])
        regions, homes, new_regions = self._regions.number(samples["region_id"], members["region_id"])
        times = samples["sampled_at"].cast(pa.int64()).to_numpy()
        now = {"leader": leaders, "value": samples["value"].to_numpy(), "sampled_at": times}
        resampled, sample = self._regions.say(regions, now, others_stand=True)
        offsets = {"offset": members["device_offset"].to_numpy()} if "device_offset" in members.column_names else {}
        moved, device = self._devices.say(devices, {"region": homes} | offsets, others_stand=False)
        return {
            "new_devices": new_devices,
            "new_regions": new_regions,
            "samples": {
                "region_step": np.diff(resampled, prepend=0).tolist(),
                "leader": sample["leader"].tolist(),
                "value": sample["value"].tolist(),
                "sampled_after": (sample["sampled_at"] - tick).tolist(),
            },
            "devices": {"device_step": np.diff(moved, prepend=0).tolist()}
            | {name: device[name].tolist() for name in ("region", *offsets)},
        }

    def state(self) -> dict[str, Any]:
        return {
            "topic": self._topic,
            "devices": self._devices.state(),
            "regions": self._regions.state(),
            "previous": self._previous,
            "labels": self._labels,
            "left": (self._bytes_left, self._deltas_left),
        }
