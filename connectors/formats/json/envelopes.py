"""Takes readings out of the JSON objects around them. Each inherits the fields of those objects."""

import json
from collections.abc import Iterator
from typing import Any

from ....sampler.readings.zones import ZONE_ROLE
from ....schemas.conventions import Refusal, quoted
from ....schemas.limits import DOCUMENT_BYTES, PAYLOAD_BYTES
from ..roles import COORDINATES
from .fields import Fields, arrays_of_objects, compile_path, is_path, search
from .tables import are_rows, rows_by_name, rows_of_columns


class Envelopes:
    def __init__(self, fields: Fields, readings_field: str | None) -> None:
        self._fields, self._field = fields, readings_field
        self._expression = compile_path(readings_field, "--readings-field") if readings_field else None
        self.go_by_shape = fields.go_by_shape and (not self._expression or is_path(self._expression.parsed))
        beside = (*COORDINATES, ZONE_ROLE, "other ", "point")
        self._telling = [name for name in fields.roles if not name.startswith(beside)]
        self._zones = [role.given for name, role in fields.roles.items() if name.startswith(ZONE_ROLE)]

    def readings(self, document: Any) -> list[Any] | None:
        """None if it is no envelope. A reading that cannot be taken apart is a Refusal."""
        if not isinstance(document, dict):
            return None
        if self._field is None:
            return self._unasked(document)
        inner = self.inner(document)
        # Through arrays, an expression finds items that each have objects of their own around them.
        if "[" in self._field and isinstance(inner, list) and (held := self._through_arrays(document, inner)):
            return held
        return self._opened(document, inner)

    def inner(self, document: dict[str, Any]) -> Any:
        """What --readings-field finds."""
        inner = document.get(self._field or "")
        if inner is None and self._expression:
            inner = search(self._expression, document)
        if not isinstance(inner, list | dict):
            raise Refusal("malformed", f"--readings-field {quoted(self._field or '')} finds no array in it")
        return inner

    def _unasked(self, document: dict[str, Any]) -> list[Any] | None:
        rows = [item for item in document.values() if are_rows(item)]
        if len(rows) == 1 and (table := self._table(document, rows[0])):
            return table
        arrays = arrays_of_objects(document)
        if len(arrays) != 1 or any(self._fields.could_be_in(name, document) for name in self._telling):
            return None
        zones = {key: document[key] for key in self._zones if key in document}
        return [reading for item in arrays[0] for reading in inheriting(zones, self._or_itself(item))]

    def _table(self, document: dict[str, Any], rows: list[Any]) -> list[Any] | None:
        """Only if the value is not beside the rows, since a reading may well carry a matrix."""
        if self._fields.go_by_place:
            return None
        found = rows_by_name(document, rows)
        if not found or not isinstance(found[0], dict):
            return None
        outer = without(document, rows)
        is_beside = "value" in self._fields.roles and self._fields.could_be_in("value", outer)
        return None if is_beside and not self._fields.could_be_in("value", found[0]) else inheriting(outer, found)

    def _or_itself(self, item: Any) -> list[Any]:
        inner = self._unasked(item) if isinstance(item, dict) else None
        return [item] if inner is None else inner

    def _opened(self, document: dict[str, Any], inner: Any) -> list[Any]:
        items = None
        if isinstance(inner, dict):
            items = (None if self._fields.go_by_place else rows_of_columns(inner)) or [inner]
        elif are_rows(inner) and not self._fields.go_by_place:
            holder = next((around[-1] for around, item in _walk(document, ()) if item is inner), document)
            items = rows_by_name(holder, inner) or rows_by_name(document, inner)
        tables = (self._tables_in(item) for item in items or inner)
        return inheriting(
            {} if inner is document else without(document, inner), [row for rows in tables for row in rows]
        )

    def _tables_in(self, item: Any) -> list[Any]:
        rows = [part for part in item.values() if are_rows(part)] if isinstance(item, dict) else []
        return (len(rows) == 1 and self._table(item, rows[0])) or [item]

    def _through_arrays(self, document: dict[str, Any], inner: list[Any]) -> list[Any] | None:
        """None where the expression made its own objects, which are nowhere in the document."""
        wanted = {id(item) for item in inner}
        found = [(around, item) for around, item in _walk(document, (), wanted) if id(item) in wanted]
        if len(found) != len(inner) or self._fields.go_by_place:
            return None
        readings, inherited = [], {}
        for around, item in found:
            if (last := id(around[-1])) not in inherited:
                inherited = {last: {key: part for outer in around for key, part in _beside(outer, wanted).items()}}
            rows = rows_by_name(around[-1], item) if are_rows(item) else item if isinstance(item, list) else None
            readings += inheriting(inherited[last], rows or self._tables_in(item))
        return readings


def inheriting(outer: dict[str, Any], items: list[Any]) -> list[Any]:
    if not outer:
        return items
    size = len(json.dumps(outer))
    if size > PAYLOAD_BYTES and size * len(items) > DOCUMENT_BYTES:
        raise Refusal("too_large", f"its {len(items):,} readings would each inherit {size:,} bytes of other fields")
    return [outer | item if isinstance(item, dict) else item for item in items]


def without(document: dict[str, Any], inner: Any) -> dict[str, Any]:
    kept = ((key, item) for key, item in document.items() if item is not inner)
    return {key: without(item, inner) if isinstance(item, dict) else item for key, item in kept}


def _beside(outer: dict[str, Any], wanted: set[int]) -> dict[str, Any]:
    """Its fields, less the arrays that the readings may lie in."""
    kept = ((key, item) for key, item in outer.items() if id(item) not in wanted)
    return {
        key: _beside(item, wanted) if isinstance(item, dict) else item
        for key, item in kept
        if not (isinstance(item, list) and item and isinstance(item[0], list | dict))
    }


def _walk(node: Any, around: tuple[Any, ...], ends: Any = ()) -> Iterator[tuple[tuple[Any, ...], Any]]:
    """Each array and object inside it, with the objects around that. It does not look into the `ends`."""
    around = (*around, node) if isinstance(node, dict) else around
    for item in node.values() if isinstance(node, dict) else node:
        if isinstance(item, list | dict):
            yield around, item
            if id(item) not in ends:
                yield from _walk(item, around, ends)
