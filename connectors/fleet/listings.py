"""Reads a device or link table whole. Unlike readings, these are all or nothing: one bad row refuses the file."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...sampler.readings.buffers import Indices, bytes_of, matches, take
from ...sampler.readings.convert import Converter
from ...schemas.conventions import Conventions, Refusal
from ...schemas.errors import InputError
from ...schemas.inputs import TextSettings
from ...schemas.reading import as_text, id_as_text
from ..files.sources import JsonText, Source, Table, open_source
from ..formats.json.fields import parse_json
from ..formats.json.structure import document_items
from ..formats.tables.cells import sentence
from ..formats.tables.layout import Score


@dataclass
class Listing:
    names: list[str]
    columns: list[pa.Array]
    # A row's place is the prefix, such as "devices.csv, line ", and its number.
    prefix: str
    numbers: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.numbers)

    def take(self, rows: Indices) -> "Listing":
        return Listing(self.names, [take(column, rows) for column in self.columns], self.prefix, self.numbers[rows])

    def error(self, row: int, problem: Refusal | str) -> InputError:
        return sentence(f"{self.prefix}{self.numbers[row]}", problem)

    def ids(self, column: int) -> pa.Array:
        ids = Converter(Conventions()).ids(self.columns[column])
        if ids.refusals:
            raise self.error(ids.refused[0], ids.refusals[ids.causes[0]])
        return ids.results


class JsonTable:
    """JSON objects, or GeoJSON points, as a table. An inner object's fields are columns such as `location.lat`."""

    def __init__(self, text: JsonText) -> None:
        self.name = self.header_place = text.name
        rows: list[dict[str, Any]] = []
        lines: list[int] = []
        for items, item_lines, _ in document_items(text.pieces, text.name, text.first_line):
            for item, line in zip(items.to_pylist(), item_lines.tolist(), strict=True):
                try:
                    rows += _objects(parse_json(item, typed_by_hand=True))
                except Refusal as refusal:
                    raise sentence(f"{text.name}, line {line}", refusal) from None
                lines += [line] * (len(rows) - len(lines))
        self.names = list(dict.fromkeys(key for row in rows for key in row))
        if not self.names:
            raise InputError(f"{text.name} is empty.")
        columns = [pa.array([_cell(row.get(name)) for row in rows], pa.string()) for name in self.names]
        self.names = [name.encode(errors="replace").decode() for name in self.names]
        if len(set(lines)) == len(lines):
            self.listing = Listing(self.names, columns, f"{text.name}, line ", np.array(lines))
        else:
            self.listing = Listing(self.names, columns, f"{text.name}, item ", np.arange(len(rows)) + 1)


def _objects(document: Any) -> list[dict[str, Any]]:
    if isinstance(document, list) and len(document) == 2:
        document = dict(zip("ab", document, strict=True))
    if not isinstance(document, dict):
        raise Refusal("malformed", "each item must be a JSON object")
    if document.get("type") == "Feature":
        return [_point(document)]
    arrays = [item for item in document.values() if isinstance(item, list) and item and isinstance(item[0], dict)]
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
def open_listing(path: Path, score: Score, settings: TextSettings) -> Iterator[tuple[Table | JsonTable, Source]]:
    before = _version(path)
    with open_source(path, score, settings.encoding) as source:
        yield JsonTable(source.content) if isinstance(source.content, JsonText) else source.content, source
    if _version(path) != before:
        raise InputError(f"{path} changed while it was being read.")


def _version(path: Path) -> tuple[int, int] | None:
    try:
        status = Path(path).stat()
    except OSError:
        return None
    return (status.st_size, status.st_mtime_ns) if Path(path).is_file() else None


def read_whole(table: Table | JsonTable, keys: Sequence[int]) -> Listing:
    """All columns, without the rows that are decoration. `keys` are the columns of ids."""
    if isinstance(table, JsonTable):
        return table.listing
    table.skip_units(keys)
    parts = []
    for cells in table.batches(range(len(table.names))):
        cells = cells.without(cells.decorative(np.arange(len(cells))))
        if cells.faults:
            raise sentence(cells.origins.place(min(cells.faults)), cells.faults[min(cells.faults)])
        parts.append(cells)
    if not sum(map(len, parts)):
        return Listing(table.names, [pa.array([], pa.string())] * len(table.names), table.name, np.zeros(0, np.int64))
    columns = [pa.concat_arrays([part.columns[number] for part in parts]) for number in range(len(table.names))]
    numbers = np.concatenate([part.origins.numbers for part in parts])
    listing = Listing(table.names, columns, parts[0].origins.prefix, numbers)
    for column in columns:
        if column.type == pa.string() and (bytes_of(column)[0] == 0xEF).any():
            for row in np.flatnonzero(matches(column, "(?s).*\ufffd.*"))[:1]:
                raise listing.error(row, "the text is in an unknown code page; give --encoding, such as cp1251 or gbk")
    return listing
