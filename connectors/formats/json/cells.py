"""Turns JSON messages into cells: arrays into their items, items of a common shape as columns, the rest one by one."""

import itertools
import json
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from ....sampler.readings import convert as kernels
from ....sampler.readings.batches import Cells, Origins
from ....sampler.readings.buffers import Indices, bytes_of, pc, take
from ....sampler.readings.hours import HOUR, at_hours, hour_columns
from ....sampler.readings.points import are_points
from ....schemas.conventions import Refusal
from ....schemas.inputs import InputSettings
from ....schemas.limits import MESSAGE_BYTES, PAYLOAD_BYTES, READINGS_PER_MESSAGE
from ....schemas.reading import as_text, id_as_text
from ..joining import joined
from ..roles import Role
from .envelopes import Envelopes, inheriting
from .fields import Fields, parse_json
from .shapes import Shapes
from .structure import BLANKS, BLANKS_AND_MARK, split_arrays
from .tables import named, names_in

_MOST_MISSES = 4
_MAY_OPEN_AN_ARRAY = np.array([byte in b"[" + BLANKS_AND_MARK for byte in range(256)])

# One reading's cells or its refusal, and its text if that is not the whole item's.
_Outcome = tuple[list[str] | Refusal, bytes | None]


class JsonCells:
    """A dialect of JSON overrides `readings_in` or `_readings`, and gives up `_shapes`."""

    def __init__(self, settings: InputSettings, roles: dict[str, Role], *, in_a_file: bool = False) -> None:
        self._hours = settings.hour_columns
        roles = roles | ({HOUR: Role("hour", "", given=HOUR)} if self._hours else {})
        self._fields, self._time_format = Fields(roles), settings.time_format
        self._envelopes = Envelopes(self._fields, settings.readings_field)
        self._shapes = (
            Shapes(self._fields, self._envelopes) if self._envelopes.go_by_shape and not self._hours else None
        )
        self._keep_digits = self._envelopes.go_by_shape
        self._spell = [id_as_text if name.startswith("device_id") else as_text for name in self._fields.roles]
        # The array that is being read, and the names in its first item if it is a table.
        self._table: tuple[int | None, list[str] | None] = None, None
        self._in_a_file = in_a_file
        self._most_readings = None if in_a_file else READINGS_PER_MESSAGE
        self._messages = 0

    def from_messages(self, messages: pa.Array, origins: Origins) -> tuple[Cells, Indices]:
        """The cells, and which message each row came from."""
        data, bounds = bytes_of(messages)
        sizes = bounds[1:] - bounds[:-1]
        fitting = np.flatnonzero((sizes > 0) & (sizes <= MESSAGE_BYTES))
        faults = {}
        if len(fitting) < len(messages):
            for message in np.flatnonzero((sizes == 0) | (sizes > MESSAGE_BYTES)).tolist():
                faults[message] = _wrong_size(int(sizes[message]) if messages[message].is_valid else None)
        items, owners = messages, np.arange(len(messages))
        arrays = fitting[_MAY_OPEN_AN_ARRAY[data[bounds[fitting]]]]
        if len(arrays):
            items, owners, faults = self._split(messages, arrays, faults)
        origins = replace(origins.take(owners), source=items, slots=np.arange(len(items)))
        cells, from_item = self.from_items(items, origins, owners + self._messages, faults)
        self._messages += len(messages)
        return cells, owners[from_item]

    def from_items(
        self, items: pa.Array, origins: Origins, packs: Indices, faults: dict[int, Refusal]
    ) -> tuple[Cells, Indices]:
        """The cells, and which item each row came from. `packs` numbers the array that each item was in."""
        rest = np.delete(np.arange(len(items)), list(faults)) if faults else np.arange(len(items))
        groups, rest = self._by_shape(items, rest)
        if len(groups) == 1 and len(groups[0][0]) == len(items):
            return Cells(self._joined(groups[0][1]), origins), groups[0][0]

        singles: list[tuple[int, _Outcome]] = [(item, (refusal, None)) for item, refusal in faults.items()]
        for item, text in zip(rest.tolist(), take(items, rest).to_pylist(), strict=True):
            timestamp = -1 if origins.timestamps is None else int(origins.timestamps[item])
            singles += [(item, outcome) for outcome in self._one_by_one(text, int(packs[item]), timestamp)]
        rows = [[None] * len(self._spell) if isinstance(row, Refusal) else row for _, (row, _) in singles]
        columns = {role: _column([row[at] for row in rows]) for at, role in enumerate(self._fields.roles)}
        groups.insert(0, (np.array([item for item, _ in singles], np.intp), columns))

        from_item = np.concatenate([members for members, _ in groups])
        slots = from_item.copy()
        own_texts = {row: text for row, (_, (_, text)) in enumerate(singles) if text is not None}
        if own_texts:
            slots[list(own_texts)] = len(items) + np.arange(len(own_texts))
            items = pa.concat_arrays([items, pa.array(own_texts.values(), pa.binary())])
        order = np.argsort(from_item, kind="stable")
        if len(groups) > 1 or faults:
            columns = {role: take(pa.concat_arrays([part[role] for _, part in groups]), order) for role in columns}
        moved = np.empty_like(order)
        moved[order] = np.arange(len(order))
        refused = {int(moved[row]): fate for row, (_, (fate, _)) in enumerate(singles) if isinstance(fate, Refusal)}
        origins = replace(origins.take(from_item[order]), source=items, slots=slots[order])
        return Cells(self._joined(columns), origins, refused), from_item[order]

    def readings_in(self, document: Any, array: int) -> list[Any] | None:
        """The readings that are parts of an item of the numbered array. None if the item is itself one."""
        if not isinstance(document, list) or self._fields.go_by_place:
            return self._envelopes.readings(document)
        if array != self._table[0]:
            self._table = array, names_in(document)
            return [] if self._table[1] else None
        return [named(self._table[1], document)] if self._table[1] else None

    def _joined(self, columns: dict[str, pa.Array]) -> dict[str, pa.Array]:
        for name, parts in self._fields.parts.items():
            cells = [columns.pop(f"{name} {number}") for number in range(len(parts))]
            whole = joined(name, [part.given or "" for part in parts], cells, self._time_format)
            columns[name] = pc.if_else(pc.is_in(columns[name], pa.array(["", "null"])), whole, columns[name])
        if (points := columns.pop("point", None)) is not None and (is_one := are_points(points)).any():
            for name in ("lat", "lon"):
                is_absent = pc.is_in(columns[name], pa.array(["", "null"]))
                columns[name] = pc.if_else(pc.and_(pa.array(is_one), is_absent), points, columns[name])
        return at_hours(columns) if self._hours else columns

    def _split(
        self, messages: pa.Array, arrays: Indices, faults: dict[int, Refusal]
    ) -> tuple[pa.Array, Indices, dict[int, Refusal]]:
        """Each array's items in its place. Faults are by message going in, and by item coming out."""
        items, owners, balanced = split_arrays(messages if len(arrays) == len(messages) else take(messages, arrays))
        counts = np.bincount(owners, minlength=len(arrays))
        if self._most_readings and (crowded := counts > self._most_readings).any():
            faults |= {int(arrays[array]): _too_many(counts[array]) for array in np.flatnonzero(crowded)}
            kept = np.flatnonzero(~crowded[owners])
            items, owners, balanced = take(items, kept), owners[kept], balanced & ~crowded
        if not balanced.any():
            return messages, np.arange(len(messages)), faults
        whole = np.delete(np.arange(len(messages)), arrays[balanced])
        if not len(whole):
            return items, arrays[owners], {}
        owners = np.concatenate([whole, arrays[owners]])
        order = np.argsort(owners, kind="stable")
        places = np.concatenate([whole, len(messages) + np.arange(len(items))])
        items, owners = take(pa.concat_arrays([messages, items]), places[order]), owners[order]
        return items, owners, dict(zip(np.searchsorted(owners, list(faults)).tolist(), faults.values(), strict=True))

    def _by_shape(self, items: pa.Array, rest: Indices) -> tuple[list[tuple[Indices, dict[str, pa.Array]]], Indices]:
        groups, misses, steps = [], 0, itertools.count(1)
        while self._shapes and len(rest) >= kernels.FEW and misses < _MOST_MISSES:
            texts = items if len(rest) == len(items) else take(items, rest)
            # Steps of the golden ratio fall in with no period, such as every hundredth message being a bad one.
            samples = (texts[int(len(texts) * (0.618034 * next(steps) % 1))].as_py() for _ in range(3))
            shape = next(filter(None, map(self._shapes.of, samples)), None)
            fits, cells = shape.read(texts) if shape else (np.zeros(len(rest), bool), {})
            count = np.count_nonzero(fits)
            misses += count < max(kernels.FEW, len(rest) / 100)
            if count:
                groups.append((rest[fits], cells))
                rest = rest[~fits]
        return groups, rest

    def _one_by_one(self, text: bytes, array: int, timestamp: int) -> list[_Outcome]:
        try:
            readings, are_inner = self._readings(text, array, timestamp)
            if self._hours:
                readings = [hour for day in readings for hour in _hours_of(day, self._hours)]
            if self._most_readings and len(readings) > self._most_readings:
                raise _too_many(len(readings))
        except Refusal as refusal:
            return [(Refusal(*refusal.args), None)]
        return [(self._cells(one), _payload(one) if are_inner else None) for one in readings]

    def _readings(self, text: bytes, array: int, timestamp: int) -> tuple[list[Any], bool]:
        """The readings in one item of the numbered array, and whether they are parts of the item."""
        document = self._parse(text)
        inner = self.readings_in(document, array)
        return ([document], False) if inner is None else (inner, True)

    def _parse(self, text: bytes) -> Any:
        if not text.strip(BLANKS):
            raise _wrong_size(0)
        return parse_json(text, keep_digits=self._keep_digits, typed_by_hand=self._in_a_file)

    def _cells(self, reading: Any) -> list[str] | Refusal:
        try:
            return [spell(item) for spell, item in zip(self._spell, self._fields.pick(reading), strict=True)]
        except Refusal as refusal:
            # A copy, without the traceback that would keep the whole message alive.
            return Refusal(*refusal.args)


def _hours_of(day: Any, pattern: str) -> list[Any]:
    if not isinstance(day, dict):
        return [day]
    try:
        clocks, items = hour_columns(pattern, tuple(day)), list(day.items())
    except Refusal as refusal:
        return [Refusal(*refusal.args)]
    rest = dict(item for number, item in enumerate(items) if number not in clocks)
    return inheriting(rest, [{"value": items[number][1], HOUR: clock} for number, clock in clocks.items()])


def _payload(reading: Any) -> bytes | None:
    return None if isinstance(reading, Refusal) else json.dumps(reading).encode()[:PAYLOAD_BYTES]


def _column(texts: list[Any]) -> pa.Array:
    with suppress(UnicodeEncodeError):
        return pa.array(texts, pa.string())
    # JSON can escape half of a surrogate pair, which UTF-8 cannot hold.
    return pa.array([text and text.encode("utf-16", "surrogatepass").decode("utf-16", "replace") for text in texts])


def _wrong_size(size: int | None) -> Refusal:
    if size:
        return Refusal("too_large", f"it is larger than the limit of {MESSAGE_BYTES // 2**20} MiB")
    return Refusal("missing", "the message is a tombstone" if size is None else "the message is empty")


def _too_many(count: int) -> Refusal:
    return Refusal("too_large", f"the message holds {count:,} readings, and the limit is {READINGS_PER_MESSAGE:,}")
