"""Reads a device or link table whole. Unlike readings, these are all or nothing: one bad row refuses the file."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ...sampler.readings.batches import Cells, Origins
from ...sampler.readings.buffers import bytes_of, matches
from ...sampler.readings.convert import Converter
from ...schemas.conventions import Conventions, Refusal, sentence
from ...schemas.errors import InputError
from ...schemas.inputs import InputSettings, TextSettings
from ...schemas.reading import as_text, id_as_text
from ..formats.format import Content, Score
from ..formats.json.document import JsonFile
from ..formats.json.fields import arrays_of_objects, parse_json
from ..formats.json.structure import document_items
from ..formats.registry import open_source
from ..formats.tables.cells import Table


class JsonTable(Table):
    """JSON objects, or GeoJSON points, as a table. An inner object's fields are columns such as `location.lat`."""

    def __init__(self, text: JsonFile) -> None:
        self.name = self.header_place = text.name
        self._rows: list[dict[str, Any]] = []
        self._lines: list[int] = []
        for items, item_lines, _ in document_items(text.pieces, text.name, text.first_line):
            for item, line in zip(items.to_pylist(), item_lines.tolist(), strict=True):
                try:
                    self._rows += _objects(parse_json(item, typed_by_hand=True))
                except Refusal as refusal:
                    raise sentence(f"{text.name}, line {line}", refusal) from None
                self._lines += [line] * (len(self._rows) - len(self._lines))
        self._keys = list(dict.fromkeys(key for row in self._rows for key in row))
        self.names = [key.encode(errors="replace").decode() for key in self._keys]
        if not self.names:
            raise InputError(f"{text.name} is empty.")

    def batches(self, wanted: Sequence[int]) -> Iterator[Cells]:
        columns = {n: pa.array([_cell(row.get(self._keys[n])) for row in self._rows], pa.string()) for n in wanted}
        slots = np.arange(len(self._rows))
        unit, numbers = ("line", np.array(self._lines)) if len(set(self._lines)) == len(slots) else ("item", slots + 1)
        yield Cells(columns, Origins(f"{self.name}, {unit} ", numbers, b"", slots))


def ids_in(listing: Cells, column: int) -> pa.Array:
    ids = Converter(Conventions()).ids(listing.columns[column])
    if ids.refusals:
        raise listing.error(ids.refused[0], ids.refusals[ids.causes[0]])
    return ids.results


def _objects(document: Any) -> list[dict[str, Any]]:
    if isinstance(document, list) and len(document) == 2:
        document = dict(zip("ab", document, strict=True))
    if not isinstance(document, dict):
        raise Refusal("malformed", "each item must be a JSON object")
    if document.get("type") == "Feature":
        return [_point(document)]
    arrays = arrays_of_objects(document)
    is_envelope = len(arrays) == 1 and not any(key.lower().endswith("id") for key in document)
    if document.get("type") == "FeatureCollection":
        features = document.get("features")
        return [row for item in (features if isinstance(features, list) else []) for row in _objects(item)]
    if is_envelope:
        return [_flat(item if isinstance(item, dict) else {}) for item in arrays[0]]
    return [_flat(document)]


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


@contextmanager
def open_listing(path: Path, score: Score, settings: TextSettings) -> Iterator[tuple[Table, Content]]:
    before = _version(path)
    with open_source(path, InputSettings(encoding=settings.encoding), score) as (source, content):
        if not isinstance(source, Table | JsonFile):
            raise InputError(f"{path} is {source.description}, which cannot list devices or links.")
        yield JsonTable(source) if isinstance(source, JsonFile) else source, content
    if _version(path) != before:
        raise InputError(f"{path} changed while it was being read.")


def _version(path: Path) -> tuple[int, int] | None:
    return (Path(path).stat().st_size, Path(path).stat().st_mtime_ns) if Path(path).is_file() else None


def read_whole(table: Table, keys: Sequence[int]) -> Cells:
    """All columns, without the rows that are decoration. `keys` are the columns of ids."""
    table.skip_units(keys)
    parts = []
    for cells in table.batches(range(len(table.names))):
        cells = cells.without(cells.decorative(np.arange(len(cells))))
        if cells.faults:
            raise cells.error(min(cells.faults), cells.faults[min(cells.faults)])
        parts.append(cells)
    nothing = [pa.array([], pa.string())]
    columns = {n: pa.concat_arrays([part.columns[n] for part in parts] or nothing) for n in range(len(table.names))}
    numbers = np.concatenate([part.origins.numbers for part in parts] or [np.zeros(0, np.int64)])
    listing = Cells(columns, Origins(parts[0].origins.prefix if parts else table.name, numbers, b"", numbers))
    for column in () if isinstance(table, JsonTable) else columns.values():
        if column.type == pa.string() and (bytes_of(column)[0] == 0xEF).any():
            for row in np.flatnonzero(matches(column, "(?s).*\ufffd.*"))[:1]:
                raise listing.error(row, "the text is in an unknown code page; give --encoding, such as cp1251 or gbk")
    return listing
