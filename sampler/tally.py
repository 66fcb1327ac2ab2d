"""What changes from one tick to the next: the rows of the changes store, and the counts that show what is saved.

An update is a sample that is new or has another value, or a device whose region or offset is not the one that it last
had. A deadband, the simple alternative, sends a device's value whenever the last one sent would break the bound.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ..schemas.tables import DEVICE_OFFSET, SAMPLE_CHANGES, TIME
from ..schemas.times import DAY
from .rules.bound import Bound, fits
from .strategies.regions import Regions

# A key frame follows this many times its own rows in changes. That bounds both its cost and what a query must read.
_CHANGES_PER_FRAME = 16
# So that --keep finds a key frame to cut at even where nothing changes.
_LONGEST_FRAME = 90 * DAY
# What is remembered of each device and each region, with the values for a new one.
_NEW_DEVICE = {"region": np.int32(-1), "offset": np.float64(0), "live": np.False_, "sent": np.float64(np.inf)}
_NEW_REGION = {"step": np.int64(-1), "leader": np.int32(-1), "value": np.float64(0), "sampled_at": np.int64(0)}


@dataclass(frozen=True)
class Changes:
    """Of a group of ticks. `sent` says for each tick which devices a deadband would have sent."""

    updates: int
    sent: list[np.ndarray]
    key_frames: list[bool]
    # sample_changes and assignment_changes, if they were asked for.
    tables: dict[str, pa.Table]


class Tally:
    """Devices go by their slots, which outlast edits of the fleet. Regions go by their places in `_region_ids`."""

    def __init__(self, state: dict[str, Any] | None = None, ticks_per_frame: int | None = None) -> None:
        """With `ticks_per_frame`, key frames do not depend on the readings."""
        self._ticks_per_frame = ticks_per_frame
        self._region_ids = pa.array([], pa.string())
        self._devices = {name: np.empty(0, type(absent)) for name, absent in _NEW_DEVICE.items()}
        self._samples = {name: np.empty(0, type(absent)) for name, absent in _NEW_REGION.items()}
        # The number of the last tick, the start of the last key frame, and the changes since that.
        self._step, self._frame, self._changes = 0, None, 0
        if state:
            self._region_ids = pa.ipc.open_stream(state["region_ids"]).read_all()[0].combine_chunks()
            self._devices, self._samples = _copied(state["devices"]), _copied(state["samples"])
            self._step, self._frame, self._changes = state["counts"]

    def state(self) -> dict[str, Any]:
        ids, sink = pa.table({"region_id": self._region_ids}), pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, ids.schema) as writer:
            writer.write_table(ids)
        return {
            "region_ids": sink.getvalue().to_pybytes(),
            "devices": _copied(self._devices),
            "samples": _copied(self._samples),
            "counts": (self._step, self._frame, self._changes),
        }

    def advance(
        self,
        regions: Sequence[Regions],
        samples: pa.Table,
        bound: Bound,
        roster: pa.Array,
        slots: np.ndarray | None = None,
        *,
        with_tables: bool = False,
    ) -> Changes:
        """`samples` are these ticks' rows. `roster` has the ids by slot, and `slots` the slot of each device."""
        codes = self._number(samples["region_id"], len(roster))
        slots = None if slots is None or np.array_equal(slots, np.arange(len(roster))) else slots
        updates, sent, frames, sample_rows, device_rows, first = 0, [], [], [], [], 0
        for tick in regions:
            own = codes[first : first + len(tick)]
            new_value, new_sample = self._move_samples(tick, own, slots)
            moved, changed, live = self._move_devices(tick, own, slots)
            sent.append(self._deadband(tick, bound, slots))
            updates += int(np.count_nonzero(new_value) + np.count_nonzero(moved))
            if with_tables:
                rows = int(np.count_nonzero(new_sample) + np.count_nonzero(changed))
                frames.append(self._is_key_frame(tick.tick, rows, len(tick) + int(live.sum())))
                sample_rows.append(first + np.flatnonzero(new_sample | frames[-1]))
                who = np.flatnonzero(changed | live if frames[-1] else changed)
                region, offset = self._devices["region"][who], self._devices["offset"][who]
                device_rows.append((np.full(len(who), tick.tick), who, region, offset, ~live[who]))
            first += len(tick)
        tables = {}
        if with_tables:
            ticks, who, region, offset, silent = map(np.concatenate, zip(*device_rows, strict=True))
            ids = self._region_ids.take(pa.array(region, mask=silent))
            moves = pa.table({"tick": pa.array(ticks, TIME), "device_id": roster.take(who), "region_id": ids})
            if regions[0].offsets is not None:
                moves = moves.append_column(DEVICE_OFFSET, pa.array(offset, mask=silent))
            changed_samples = samples.select(SAMPLE_CHANGES.names).take(np.concatenate(sample_rows))
            tables = {"assignment_changes": moves, "sample_changes": changed_samples}
        self._forget_ended()
        return Changes(updates, sent, frames, tables)

    def hand_over(self, left: np.ndarray, came: np.ndarray, size: int) -> None:
        """These slots go to another tally, or come from one. The tally that they come to writes their next row."""
        self._devices = _grown(self._devices, _NEW_DEVICE, size)
        self._devices["live"][left], self._devices["live"][came], self._devices["region"][came] = False, True, -1

    def _number(self, region_ids: pa.ChunkedArray, devices: int) -> np.ndarray:
        known = len(self._region_ids)
        encoded = pa.concat_arrays([self._region_ids, *region_ids.chunks]).dictionary_encode()
        self._region_ids = encoded.dictionary
        self._samples = _grown(self._samples, _NEW_REGION, len(self._region_ids))
        self._devices = _grown(self._devices, _NEW_DEVICE, devices)
        return encoded.indices.to_numpy()[known:]

    def _move_samples(
        self, tick: Regions, codes: np.ndarray, slots: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Which regions have a new value, and which a new sample of any kind."""
        last, leaders = self._samples, tick.leaders if slots is None else slots[tick.leaders]
        new_value = (last["step"][codes] != self._step) | (last["value"][codes] != tick.samples)
        new_sample = new_value | (last["leader"][codes] != leaders) | (last["sampled_at"][codes] != tick.sampled_at)
        self._step += 1
        last["step"][codes], last["value"][codes] = self._step, tick.samples
        last["leader"][codes], last["sampled_at"][codes] = leaders, tick.sampled_at
        return new_value, new_sample

    def _move_devices(self, tick: Regions, codes: np.ndarray, slots: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """By slot: who has another region or offset; who has, or has come or gone; and who is live."""
        last = self._devices
        # A device that is not live has the leader -1, and so takes the spare last entry.
        by_leader = np.full(len(tick.leader) + 1, -1, np.int32)
        by_leader[tick.leaders] = codes
        region = self._by_slot(by_leader.take(tick.leader), slots, -1)
        live, moved = region >= 0, region != last["region"]
        np.copyto(last["region"], region, where=live)
        if tick.offsets is not None:
            offsets = self._by_slot(tick.offsets, slots, 0)
            moved |= offsets != last["offset"]
            np.copyto(last["offset"], offsets, where=live)
        moved &= live
        changed, last["live"] = moved | (live != last["live"]), live
        return moved, changed, live

    def _deadband(self, tick: Regions, bound: Bound, slots: np.ndarray | None) -> np.ndarray:
        values = self._by_slot(tick.values, slots, np.nan)
        with np.errstate(over="ignore", invalid="ignore"):
            sent = (values == values) & ~fits(bound, values, self._devices["sent"])
        np.copyto(self._devices["sent"], values, where=sent)
        return sent if slots is None else sent[slots]

    def _by_slot(self, by_device: np.ndarray, slots: np.ndarray | None, absent: float) -> np.ndarray:
        if slots is None:
            return by_device
        spread = np.full(len(self._devices["live"]), absent, by_device.dtype)
        spread[slots] = by_device
        return spread

    def _is_key_frame(self, tick: int, changes: int, size: int) -> bool:
        self._changes += 1 if self._ticks_per_frame else changes
        enough = self._ticks_per_frame or _CHANGES_PER_FRAME * size
        if self._frame is None or self._changes >= enough or tick - self._frame >= _LONGEST_FRAME:
            self._frame, self._changes = tick, 0
        return self._frame == tick

    def _forget_ended(self) -> None:
        """Keep the regions that some device was last in."""
        region = self._devices["region"]
        kept = np.bincount(region + 1, minlength=len(self._region_ids) + 1)[1:] > 0
        self._devices["region"] = np.append(np.cumsum(kept) - 1, -1).astype(np.int32).take(region)
        self._region_ids = self._region_ids.filter(kept)
        self._samples = {name: column[kept] for name, column in self._samples.items()}


def _grown(columns: dict[str, np.ndarray], absent: dict[str, Any], size: int) -> dict[str, np.ndarray]:
    return {
        name: np.append(column, np.full(size - len(column), absent[name])) if size > len(column) else column
        for name, column in columns.items()
    }


def _copied(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: column.copy() for name, column in columns.items()}
