"""Turns Avro and Protobuf messages into cells: as columns where it can, and otherwise by way of their JSON."""

import json
import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ....sampler.readings.batches import Cells, Origins
from ....sampler.readings.buffers import Indices, as_strings, distinct, matches, pc, take
from ....sampler.readings.notes import say_once
from ....schemas.conventions import Refusal
from ....schemas.inputs import InputSettings
from ..roles import Role
from .catalogue import Catalogue, Fate
from .columns import Columns
from .schema import Instant, Schema, trusted_rows


class _Part(NamedTuple):
    columns: dict[str, pa.Array]
    # The message that each row came from.
    owners: Indices
    faults: dict[int, Refusal]


class TypedCells:
    """Stands before a reader of JSON messages, and maps fields to roles just as that does."""

    def __init__(self, catalogue: Catalogue, settings: InputSettings, roles: dict[str, Role], json_cells: Any) -> None:
        self._catalogue, self._json_cells, self._time_format = catalogue, json_cells, settings.time_format
        self._roles, self._is_plain = list(roles), settings.format in ("auto", "json")
        self._expressions = [given for given in (settings.readings_field, *(r.given for r in roles.values())) if given]
        self._columns: dict[Schema, Columns | None] = {}

    def from_messages(
        self, messages: pa.Array, origins: Origins, headers: Mapping[str, pa.Array]
    ) -> tuple[Cells, Indices]:
        parts = [
            part
            for fate, group in self._catalogue.sort(messages, headers)
            for part in self._parts(fate, *group, origins)
            if len(part.owners)
        ]
        if not parts:
            return self._json_cells.from_messages(messages[:0], origins.take(np.arange(0)))
        columns = {role: self._joined([part.columns[role] for part in parts]) for role in parts[0].columns}
        owners = np.concatenate([part.owners for part in parts])
        firsts = np.cumsum([0, *(len(part.owners) for part in parts[:-1])]).tolist()
        faults = {
            first + row: fault for first, part in zip(firsts, parts, strict=True) for row, fault in part.faults.items()
        }
        if len(parts) > 1:
            order = np.argsort(owners, kind="stable")
            moved = np.argsort(order)
            columns, owners = {role: take(column, order) for role, column in columns.items()}, owners[order]
            faults = {int(moved[row]): fault for row, fault in faults.items()}
        return Cells(columns, origins.take(owners), faults), owners

    def _parts(self, fate: Fate, rows: Indices, bodies: pa.Array, origins: Origins) -> Iterator[_Part]:
        if isinstance(fate, Refusal):
            yield self._refused(rows, [fate] * len(rows))
            return
        if isinstance(fate, str):
            yield self._by_json(rows, bodies, origins)
            return
        if fate not in self._columns:
            self._columns[fate] = Columns.of(
                fate.row_type if self._is_plain else None, self._json_cells, self._expressions
            )
        if found := self._columns[fate]:
            places, table = trusted_rows(fate, bodies)
            columns, owners = found.read(table)
            if fate.hides_absence:
                _warn_of_zeros({role: columns[role] for role in columns if found.lacks_presence(role, table.type)})
            yield _Part(columns, rows[places[owners]], {})
            rest = np.delete(np.arange(len(rows)), places[owners])
            rows, bodies = rows[rest], take(bodies, rest)
        texts = [as_json(fate, body, self._time_format) for body in bodies.to_pylist()]
        good = np.array([isinstance(text, bytes) for text in texts], bool)
        if good.any():
            part = self._by_json(rows[good], pa.array([text for text in texts if isinstance(text, bytes)]), origins)
            _warn_of_zeros(part.columns if fate.hides_absence else {})
            yield part
        yield self._refused(rows[~good], [text for text in texts if isinstance(text, Refusal)])

    def _by_json(self, rows: Indices, texts: pa.Array, origins: Origins) -> _Part:
        origins = replace(origins.take(rows), source=texts, slots=np.arange(len(rows)))
        cells, owners = self._json_cells.from_messages(texts, origins)
        return _Part(cells.columns, rows[owners], cells.faults)

    def _refused(self, rows: Indices, refusals: list[Refusal]) -> _Part:
        return _Part(dict.fromkeys(self._roles, pa.nulls(len(rows), pa.string())), rows, dict(enumerate(refusals)))

    def _joined(self, columns: list[pa.Array]) -> pa.Array:
        """Versions of a schema may differ in a field's type. As text, a cell means what it did with its type."""
        columns = [_in_utc(column) for column in columns]
        kinds = {column.type for column in columns if column.null_count < len(column)} or {pa.string()}
        kind = kinds.pop() if len(kinds) == 1 else pa.string()
        if self._time_format and pa.types.is_timestamp(kind):
            kind = pa.string()
        return pa.concat_arrays([self._as(kind, column) for column in columns])

    def _as(self, kind: pa.DataType, column: pa.Array) -> pa.Array:
        if column.null_count == len(column):
            return pa.nulls(len(column), kind)
        if column.type == kind or not pa.types.is_timestamp(column.type):
            return column if column.type == kind else as_strings(column)
        counts, codes = distinct(column.view(pa.int64()))
        scale = 1000 if column.type.unit == "ms" else 1
        texts = [
            None if count is None else Instant(count * scale).spelled(self._time_format) for count in counts.to_pylist()
        ]
        return take(pa.array(texts, pa.string()), codes)


def as_json(schema: Schema, body: bytes, time_format: str | None = None) -> bytes | Refusal:
    try:
        return json.dumps(schema.document(body), default=partial(_plain, time_format=time_format)).encode()
    except (ValueError, RecursionError) as error:
        return Refusal("malformed", f"it does not fit its schema: {str(error)[:200]}")


def readable(catalogue: Catalogue, messages: pa.Array, headers: Mapping[str, pa.Array]) -> list[bytes | None]:
    """Each message as JSON, or None if it fits no schema."""
    texts: list[Any] = [None] * len(messages)
    for fate, (rows, bodies) in catalogue.sort(messages, headers):
        for row, body in zip(rows.tolist(), bodies.to_pylist(), strict=True):
            texts[row] = body if isinstance(fate, str) else fate if isinstance(fate, Refusal) else as_json(fate, body)
    return [None if isinstance(text, Refusal) else text for text in texts]


def _plain(item: Any, time_format: str | None) -> str:
    return item.spelled(time_format) if isinstance(item, Instant) else item.decode(errors="replace")


def _in_utc(column: pa.Array) -> pa.Array:
    """Avro's timestamps are instants, though they arrive with no zone."""
    return column.view(pa.timestamp(column.type.unit, "UTC")) if pa.types.is_timestamp(column.type) else column


def _warn_of_zeros(columns: dict[str, pa.Array]) -> None:
    for role, column in columns.items():
        is_text = pa.types.is_string(column.type)
        is_number = pa.types.is_floating(column.type) or pa.types.is_integer(column.type)
        if role.startswith("value") and (
            matches(column, r"0(?:\.0)?").any() if is_text else is_number and pc.equal(column, 0).true_count
        ):
            say_once(
                "Some Protobuf readings have the value 0, which is also how proto3 reads a number that was never set. "
                "They count as 0. Declare the field `optional` to tell the two apart, or give --missing 0.",
                level=logging.WARNING,
            )
