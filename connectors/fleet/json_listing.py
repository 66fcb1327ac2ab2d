"""A device or link table in JSON: objects, GeoJSON points, rows with names, or an object with a key for each device."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from ...sampler.readings.batches import Cells, Origins
from ...schemas.conventions import Refusal, quoted, sentence
from ...schemas.errors import InputError
from ...schemas.reading import as_text, id_as_text
from ..formats.format import Score
from ..formats.json.document import JsonFile
from ..formats.json.fields import arrays_of_objects, compile_path, parse_json, search
from ..formats.json.glimpse import step
from ..formats.json.structure import document_items
from ..formats.json.tables import are_rows, named, names_in, rows_by_name
from ..formats.roles import listed
from ..formats.tables.cells import Table

Row = dict[str, Any]


class JsonTable(Table):
    """An inner object's fields are columns such as `location.lat`. `field` says where the rows are."""

    def __init__(self, text: JsonFile, score: Score, field: str | None) -> None:
        self.name = self.header_place = text.name
        self._score, self._field = score, field
        # Those of an array of rows, from its first.
        self._names: list[str] | None = None
        self._rows: list[Row] = []
        self._lines: list[int] = []
        for items, item_lines, _ in document_items(text.pieces, text.name, text.first_line):
            for item, line in zip(items.to_pylist(), item_lines.tolist(), strict=True):
                stands_alone = len(items) == 1 and not self._rows
                try:
                    self._rows += self._rows_in(parse_json(item, typed_by_hand=True), stands_alone)
                except Refusal as refusal:
                    raise sentence(f"{text.name}, line {line}", refusal) from None
                self._lines += [line] * (len(self._rows) - len(self._lines))
        self._keys = list(dict.fromkeys(key for row in self._rows for key in row))
        self.names = [key.encode(errors="replace").decode() for key in self._keys]
        if not self.names:
            raise InputError(f"{text.name} is empty.")

    def batches(self, wanted: Sequence[int], time: int | None = None) -> Iterator[Cells]:
        columns = {n: pa.array([_cell(row.get(self._keys[n])) for row in self._rows], pa.string()) for n in wanted}
        slots = np.arange(len(self._rows))
        unit, numbers = ("line", np.array(self._lines)) if len(set(self._lines)) == len(slots) else ("item", slots + 1)
        yield Cells(columns, Origins(f"{self.name}, {unit} ", numbers, b"", slots))

    def _rows_in(self, document: Any, stands_alone: bool) -> list[Row]:
        if not isinstance(document, dict):
            if not self._rows and not self._names and len(names := names_in(document) or []) > 2:
                self._names = names
                return []
            return [_row(named(self._names, document) if self._names else document)]
        if self._field:
            path = compile_path(self._field, "--devices-field")
            inner = document.get(self._field) or (path and search(path, document))
            if not isinstance(inner, list | dict):
                raise Refusal("malformed", f"--devices-field {quoted(self._field)} finds no array in it")
            return _rows(document, inner)
        if document.get("type") == "FeatureCollection":
            features = document.get("features")
            return _rows(document, features if isinstance(features, list) else [])
        arrays = arrays_of_objects(document)
        has_an_id = document.get("type") == "Feature" or any(key.lower().endswith("id") for key in document)
        if stands_alone and (found := self._likeliest(document, self._merit(_row(document)) if has_an_id else 0)):
            return found
        return _rows(document, arrays[0]) if len(arrays) == 1 and not has_an_id else [_row(document)]

    def _likeliest(self, document: Row, own_merit: float) -> list[Row] | None:
        """The collection inside it whose items have the most of the names that are looked for."""
        found = []
        for path, holder, inner in _collections(document, ""):
            with suppress(Refusal):
                rows = _rows(holder, inner)
                if rows and (merit := self._merit(rows[0])) >= max(2, own_merit + (len(rows) == 1)):
                    found.append(((merit, isinstance(inner, list)), path, rows))
        best = [entry for entry in found if entry[0] == max(merit for merit, _, _ in found)]
        if len(best) > 1:
            paths = listed([path or "@" for _, path, _ in best])
            raise Refusal("malformed", f"the devices could be in any of {paths}; say which with --devices-field")
        return best[0][2] if best else None

    def _merit(self, row: Row) -> float:
        return self._score([*row, *(name.rpartition(".")[2] for name in row)])


def _collections(node: Row, path: str) -> Iterator[tuple[str, Row, Any]]:
    """Each array of objects or rows, and each object of objects, with its path and the object that holds it."""
    if len(node) > 1 and all(isinstance(item, dict) for item in node.values()):
        yield path, node, node
    for key, item in node.items():
        if isinstance(item, dict):
            yield from _collections(item, step(path, key))
        elif isinstance(item, list) and item and isinstance(item[0], list | dict):
            yield step(path, key), node, item


def _rows(holder: Row, inner: Any) -> list[Row]:
    if isinstance(inner, dict):
        rows = ((key, _row(item)) for key, item in inner.items())
        return [row if "id" in row else {"device_id": key} | row for key, row in rows]
    return list(map(_row, (are_rows(inner) and len(inner[0]) > 2 and rows_by_name(holder, inner)) or inner))


def _row(item: Any) -> Row:
    if isinstance(item, Refusal):
        raise item
    if isinstance(item, list) and len(item) == 2:
        return dict(zip("ab", item, strict=True))
    if not isinstance(item, dict):
        raise Refusal("malformed", "each item must be a JSON object")
    return _point(item) if item.get("type") == "Feature" else _flat(item)


def _point(feature: dict[str, Any]) -> dict[str, Any]:
    geometry, properties = feature.get("geometry"), feature.get("properties")
    row = _flat(properties) if isinstance(properties, dict) else {}
    if "id" in feature:
        row.setdefault("id", feature["id"])
    if geometry is None:
        return row
    position = geometry.get("coordinates") if isinstance(geometry, dict) and geometry.get("type") == "Point" else None
    if not isinstance(position, list) or len(position) < 2:
        raise Refusal("malformed", "a device's geometry must be a GeoJSON Point")
    return row | {"lon": position[0], "lat": position[1]}


def _flat(document: dict[str, Any], outer: str = "") -> dict[str, Any]:
    row = {}
    for key, item in document.items():
        row |= _flat(item, f"{outer}{key}.") if isinstance(item, dict) else {outer + key: item}
    return row


def _cell(item: Any) -> str | None:
    if item is None:
        return None
    if isinstance(item, list):
        return json.dumps(item)
    text = id_as_text(item) if isinstance(item, float) and item.is_integer() else as_text(item)
    return text.encode(errors="replace").decode()
