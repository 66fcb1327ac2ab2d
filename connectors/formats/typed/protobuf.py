"""Protobuf: whole batches through ptars, and through Google's library whatever that cannot take."""

import base64
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import ptars
import pyarrow as pa
from google.protobuf import json_format, message_factory
from google.protobuf.message import DecodeError
from numpy.typing import NDArray

from .schema import MOST_COLUMNS, Instant, decimal_text, shortest

_COLUMNS = ptars.PtarsConfig(enum_repr="string", timestamp_unit="us")
_TIMESTAMP, _DECIMAL = "google.protobuf.Timestamp", "confluent.type.Decimal"
_WRAPPERS = "google/protobuf/wrappers.proto"


class ProtobufSchema:
    def __init__(self, message: Any, for_columns: Any) -> None:
        """The second is the same message as ptars can take it, or None."""
        self._class = message_factory.GetMessageClass(message)
        fields = list(islice(_fields(message, ()), MOST_COLUMNS))
        self.hides_absence = any(field and _is_bare_number(field) for field in fields)
        self.row_type = None
        if for_columns and 0 < len(fields) < MOST_COLUMNS and all(fields):
            self._handler = ptars.HandlerPool([for_columns.file], _COLUMNS).get_for_message(for_columns)
            self.row_type = pa.struct(self._handler.schema())

    def rows(self, bodies: pa.Array) -> tuple[pa.Array, NDArray[np.bool_]]:
        return self._handler.array_to_record_batch(bodies).to_struct_array(), np.ones(len(bodies), bool)

    def document(self, body: bytes) -> Any:
        try:
            return _document(self._class.FromString(body))
        except DecodeError as error:
            raise ValueError(str(error)) from None


def _document(message: Any) -> Any:
    """Protobuf's own JSON would fail a whole message over one field, such as an Any of a type that it does not know."""
    kind = message.DESCRIPTOR
    if kind.full_name == _TIMESTAMP:
        return Instant(message.seconds * 1_000_000 + message.nanos // 1000)
    if kind.full_name == _DECIMAL:
        return decimal_text(message.value, message.scale)
    if kind.file.name == _WRAPPERS:
        return _item(kind.fields[0], message.value)
    if kind.full_name.startswith("google.protobuf."):
        with suppress(json_format.Error, TypeError, ValueError):
            return json_format.MessageToDict(message, preserving_proto_field_name=True, descriptor_pool=kind.file.pool)
        return None
    document = {}
    for field in kind.fields:
        if not field.has_presence or message.HasField(field.name):
            value = getattr(message, field.name)
            if field.message_type and field.message_type.GetOptions().map_entry:
                inner = field.message_type.fields_by_name["value"]
                document[field.name] = {key: _item(inner, value[key]) for key in value}
            else:
                document[field.name] = (
                    [_item(field, one) for one in value] if field.is_repeated else _item(field, value)
                )
    return document


def _item(field: Any, value: Any) -> Any:
    if field.message_type:
        return _document(value)
    if field.enum_type:
        return getattr(field.enum_type.values_by_number.get(value), "name", value)
    if field.type == field.TYPE_BYTES:
        return base64.b64encode(value).decode()
    return shortest(value) if field.type == field.TYPE_FLOAT else value


def _fields(message: Any, within: tuple[str, ...]) -> Iterator[Any]:
    """At every depth, with None for what cannot be a column."""
    outer = (*within, message.full_name)
    for field in message.fields:
        inner = field.message_type
        if inner and (inner.full_name in (*outer, _DECIMAL) or field.type == field.TYPE_GROUP):
            yield None
        elif inner and inner.fields and inner.full_name != _TIMESTAMP and inner.file.name != _WRAPPERS:
            yield from _fields(inner, outer)
        else:
            yield field


def _is_bare_number(field: Any) -> bool:
    return not field.has_presence and field.cpp_type not in (field.CPPTYPE_STRING, field.CPPTYPE_ENUM)
