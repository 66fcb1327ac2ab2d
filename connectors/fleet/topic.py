"""The device table as a compacted Kafka topic: a message for each device, and a tombstone to remove it."""

import json
import logging
import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from ...sampler.readings.buffers import index_of
from ...sampler.readings.points import from_minus_180, is_a_point_column, with_points_opened
from ...schemas.conventions import Conventions, Refusal
from ...schemas.errors import InputError
from ...schemas.inputs import FleetSettings
from ...schemas.reading import clean_text
from ...schemas.records import Records
from ..formats.roles import coordinate_roles
from ..kafka.consumer import Consumer
from ..kafka.errors import OffsetOutOfRange
from .attributes import free_name, typed

_MOST_BYTES = 64 << 10
_MOST_COLUMNS = 256
_POLL_MESSAGES = 50_000
_BOUNDS = {"lat": 90, "lon": 180, "x": 1e150, "y": 1e150}

Row = dict[str, Any]

_log = logging.getLogger(__name__)


class DeviceTopic:
    """Only new messages are parsed. One that cannot be used leaves its device as it was."""

    def __init__(self, consumer: Consumer, topic: str, settings: FleetSettings, *, needs_position: bool) -> None:
        self._consumer, self._topic, self._needs_position = consumer, topic, needs_position
        self._roles = coordinate_roles(settings)
        self._axes_among = lru_cache(64)(self._find_axes)
        self._begin(None)

    def read(self) -> pa.Table:
        """Up to the topic's present end."""
        if not self._consumer.partitions():
            raise InputError(f"The topic {self._topic} does not exist; check --devices-topic.")
        if "delete" in (self._consumer.setting("cleanup.policy") or ""):
            _log.warning("%s is not only compacted, so Kafka will delete devices from it as they age.", self._topic)
        self.news()
        return self._table()

    def news(self) -> pa.Table | None:
        """The whole table, if messages have come since the last call."""
        described = self._consumer.describe()
        if not described.partitions:
            return None
        if described.id != self._id:
            self._begin(described.id)
        bounds = self._consumer.bounds(described.partitions)
        if added := {number: first for number, (first, _) in bounds.items() if number not in self._assigned}:
            self._consumer.assign(added)
            self._assigned |= added.keys()
        try:
            while any(self._consumer.position(number) < end for number, (_, end) in bounds.items()):
                polled = self._consumer.poll(0.2, _POLL_MESSAGES)
                self._waiting |= {device: row for records in polled for device, row in self._parsed(records)}
                if not polled:
                    # Raises in an outage, which a poll does not.
                    self._consumer.ends(bounds)
        except OffsetOutOfRange:
            self._begin(described.id)
            return self.news()
        if not self._waiting:
            return None
        self._apply()
        return self._table()

    def close(self) -> None:
        self._consumer.close()

    def _begin(self, topic_id: str | None) -> None:
        self._id, self._assigned = topic_id, set[int]()
        # Attributes stay text here, so that a column's type does not depend on which messages came together.
        self._rows = pa.table({"device_id": pa.array([], pa.string())})
        self._names, self._axes = set[str](), ()
        self._waiting: dict[str, Row | None] = {}
        # Keys whose newest message cannot be used.
        self.broken: set[bytes] = set()

    def _parsed(self, records: Records) -> Iterator[tuple[str, Row | None]]:
        for offset, key, value in zip(
            records.offsets, records.keys.to_pylist(), records.values.to_pylist(), strict=True
        ):
            try:
                if not (device := clean_text((key or b"").decode())):
                    raise ValueError("it has no key, which must be the device's id")
                row = None if value is None else {"device_id": device} | self._row(value)
            except (ValueError, Refusal, RecursionError) as error:
                place = f"{self._topic}, partition {records.partition}, offset {offset}"
                _log.error("%s is passed over: %s.", place, str(error).rstrip("."))
                self.broken |= {key} if key else set()
            else:
                self.broken.discard(key)
                yield device, row

    def _row(self, value: bytes) -> Row:
        if len(value) > _MOST_BYTES or not isinstance(message := json.loads(value), dict):
            raise ValueError(f"a device is a JSON object of at most {_MOST_BYTES >> 10} kB")
        cells = dict(_flattened(message))
        if not self._axes_among(tuple(cells)):
            cells |= _point_among(cells)
        row: Row = {axis: _coordinate(axis, cells.pop(name)) for axis, name in self._axes_among(tuple(cells))}
        if (axes := tuple(row)) and axes != (self._axes or axes):
            raise ValueError(f"it has {','.join(axes)}, but other devices have {','.join(self._axes)}")
        if self._needs_position and not axes:
            raise ValueError("it has neither lat,lon nor x,y; name them with --lat-field and --lon-field")
        for name, cell in cells.items():
            if name != "device_id":
                text = cell if isinstance(cell, str) else json.dumps(cell)
                row[free_name(name or "column", ["device_id", *_BOUNDS, *row])] = text.encode(errors="replace").decode()
        if len(names := self._names | row.keys()) > _MOST_COLUMNS:
            raise ValueError(f"the device table would have more than {_MOST_COLUMNS} columns")
        self._names, self._axes = names, axes or self._axes
        return row

    def _find_axes(self, names: tuple[str, ...]) -> list[tuple[str, str]]:
        for axes in ("lat", "lon"), ("x", "y"):
            roles = [self._roles[axis] for axis in axes]
            for candidates in names, [name.rpartition(".")[2] for name in names]:
                if None not in (found := [role.find(candidates) for role in roles]):
                    return [(axis, names[number or 0]) for axis, number in zip(axes, found, strict=True)]
        return []

    def _apply(self) -> None:
        kept = self._rows.filter(index_of(self._rows["device_id"], pa.array(list(self._waiting), pa.string())) < 0)
        names = ["device_id", *self._axes, *sorted(self._names - {*self._axes})]
        schema = pa.schema({name: pa.float64() if name in self._axes else pa.string() for name in names})
        new = pa.Table.from_pylist(list(filter(None, self._waiting.values())), schema)
        self._rows = pa.concat_tables([kept, new], promote_options="default").select(names).combine_chunks()
        self._waiting = {}

    def _table(self) -> pa.Table:
        columns = {name: self._rows[name].combine_chunks() for name in self._rows.column_names}
        for name in columns.keys() - {"device_id", *self._axes}:
            columns[name] = typed(columns[name], Conventions(has_numbers=True))
        return pa.table(columns)


def _flattened(message: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, cell in message.items():
        if isinstance(cell, dict):
            yield from _flattened(cell, f"{prefix}{name}.")
        elif cell is not None:
            yield prefix + name.encode(errors="replace").decode(), cell


def _point_among(cells: dict[str, Any]) -> dict[str, Any]:
    """The lat and lon of a WKT or GeoJSON point, which is taken out."""
    for name, cell in cells.items():
        text = pa.array([cell.encode(errors="replace").decode() if isinstance(cell, str) else json.dumps(cell)])
        if isinstance(cell, str | list) and is_a_point_column(name, list(cells), text):
            del cells[name]
            return {axis: with_points_opened(text, axis)[0].as_py() for axis in ("lat", "lon")}
    return {}


def _coordinate(axis: str, cell: Any) -> float:
    try:
        number = math.nan if isinstance(cell, bool) else float(cell)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    number = float(from_minus_180(np.array(number))) if axis == "lon" and number > 180 else number
    if not abs(number) <= _BOUNDS[axis]:
        raise ValueError(f"{axis} is {str(cell)[:40]!r}, but it must be a number within ±{_BOUNDS[axis]:g}")
    return number
