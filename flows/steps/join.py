"""The step that waits for a group from every tile, and makes of them what concerns the whole fleet."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ...connectors.tiles.fleets import TiledFleets
from ...sampler.fleet.topology import Topology
from ...schemas.settings import ReplaySettings, Settings
from ...schemas.tables import KEY_FRAME
from ..items import Counted, Elected, Filed
from ..runtime.operators import State
from ..tiles.items import Hot, Part
from .encode import Encode
from .episodes import Episodes

_ADDED = ("devices", "regions", "used", "superseded", "messages")
_SAVED = ("readings", "updates", "deadband")


class Joining:
    def __init__(self, settings: ReplaySettings, fleets: TiledFleets, state: State | None) -> None:
        self._fleets = fleets
        self._episodes = Episodes(settings, fleets.directory, state and state["episodes"])
        self._encode = Encode(settings, state and state["encode"]) if isinstance(settings, Settings) else None
        # A key frame fell in a tick that had no live device.
        self._frame_is_due: bool = state["frame_is_due"] if state else False
        # A group's parts all come within one epoch, so none is ever in a snapshot.
        self._parts: dict[int, list[Part]] = defaultdict(list)

    def state(self) -> State:
        assert not self._parts
        encode = self._encode and self._encode.state()
        return {"episodes": self._episodes.state(), "encode": encode, "frame_is_due": self._frame_is_due}

    def handle(self, items: list[Part]) -> Iterator[Elected]:
        for part in items:
            (parts := self._parts[part.order.group]).append(part)
            if len(parts) == self._fleets.count:
                yield self._join(sorted(self._parts.pop(part.order.group), key=lambda part: part.tile))

    def _join(self, parts: list[Part]) -> Elected:
        ticks, counted = _added_up([part.ticks for part in parts]), [each for part in parts for each in part.counted]
        live = ticks["devices"].to_numpy() > 0
        counted.append(Counted(superseded=int(ticks["superseded"].to_numpy()[~live].sum())))
        filed = Filed(
            folders=tuple(folder for part in parts for folder in part.filed.folders),
            assignment_changes=sum(part.filed.assignment_changes for part in parts),
            sample_changes=sum(part.filed.sample_changes for part in parts),
            max_error=max(part.filed.max_error for part in parts),
            left_out=counted,
            start=parts[0].order.starts[0],
        )
        sums = {
            name: sum(getattr(part.savings, name) for part in parts) for name in ("readings", "updates", "deadband")
        }
        savings, seconds = parts[0].savings.model_copy(update=sums), sum(part.seconds for part in parts)
        rows = {"ticks": self._with_frames(ticks, live).filter(live)}
        group = Elected(parts[0].order.revision, rows, seconds, savings=savings, filed=filed)
        if not self._episodes.is_idle:
            group = self._with_episodes(group, parts[0].order.starts, [part.hot for part in parts if part.hot])
        if self._encode and live.any():
            samples = _in_order([part.samples for part in parts], "leader_id")
            group = self._encode.told(group, _in_order([part.assignments for part in parts], "device_id"), samples)
        return group

    def _with_frames(self, ticks: pa.Table, live: np.ndarray) -> pa.Table:
        """After a tick with no live device all rows are changes, so the next tick is whole too."""
        if KEY_FRAME.name not in ticks.column_names:
            return ticks
        frames = []
        for is_frame, is_live in zip(ticks[KEY_FRAME.name].to_pylist(), live.tolist(), strict=True):
            frames.append(is_frame or self._frame_is_due)
            self._frame_is_due = frames[-1] and not is_live
        return ticks.drop_columns(KEY_FRAME.name).append_column(KEY_FRAME, [frames])

    def _with_episodes(self, group: Elected, starts: list[int], hot: list[Hot]) -> Elected:
        """The devices near a limit, with the links among them, stand in for the fleet."""
        nobody = np.empty(0, np.int32)
        hot = hot or [Hot(nobody, np.empty((len(starts), 0)), nobody, nobody)]
        rows, values, a, b = (np.concatenate(column, axis=-1) for column in zip(*hot, strict=True))
        order, fleet = np.argsort(rows), self._fleets.directory[group.revision]
        rows, values, among = rows[order], values[:, order], np.isin(b, rows)
        ends = np.searchsorted(rows, a[among]), np.searchsorted(rows, b[among])
        topology = Topology.from_pairs(fleet.topology.devices.take(rows), *ends)
        ticks = ((start, own, topology) for start, own in zip(starts, values, strict=True))
        return self._episodes.followed(group, ticks, replace(fleet, slots=fleet.slots[rows]))


def _added_up(shares: list[pa.Table]) -> pa.Table:
    ticks = shares[0]
    for place, field in enumerate(ticks.schema):
        if field.name in (*_ADDED, "rounds") and not ticks[place].null_count:
            column = np.stack([share[place].to_numpy() for share in shares])
            whole = column.sum(axis=0) if field.name in _ADDED else column.max(axis=0)
            ticks = ticks.set_column(place, field, pa.array(whole, field.type))
    return ticks


def _in_order(parts: list[pa.Table | None], within_tick: str) -> pa.Table:
    rows = pa.concat_tables(parts)
    return rows.sort_by([(name, "ascending") for name in ("tick", within_tick) if name in rows.column_names])
