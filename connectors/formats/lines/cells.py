"""Messages and files of lines: line protocol or, under --columns, delimited rows. JSON passes through."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from ....sampler.readings.batches import Cells, Origins
from ....sampler.readings.buffers import Indices, bytes_of, cut, from_numpy, line_spans, matches, pc, take, trim
from ....schemas.conventions import Refusal
from ....schemas.inputs import InputSettings
from ....schemas.limits import MESSAGE_BYTES
from ..format import Content
from ..json.cells import JsonCells
from ..json.document import JsonFile
from ..roles import Role
from ..tables.layout import SEPARATORS, split_row, squeeze_blanks
from .influx import LINE, LOOKS_LIKE_IT, as_objects

# A line that cannot be taken apart becomes this JSON string.
_BROKEN = "\0"
# Empty lines, comments, and what InfluxDB's exports start with.
_NO_READING = r"(?s)|#.*|CREATE DATABASE .*"


class LineCells(JsonCells):
    def __init__(self, settings: InputSettings, roles: dict[str, Role], *, in_a_file: bool = False) -> None:
        super().__init__(settings, roles, in_a_file=in_a_file)
        self._settings = settings.model_copy(update={"format": "influx"}) if in_a_file else settings

    def from_messages(self, messages: pa.Array, origins: Origins) -> tuple[Cells, Indices]:
        texts, rows = as_json(messages, self._settings, origins.timestamps)
        cells, owners = super().from_messages(texts, origins)
        if not len(rows):
            return cells, owners
        # A reject shows what was sent.
        items: Any = cells.origins.source
        slots = np.where(np.isin(owners, rows), len(items) + owners, cells.origins.slots)
        origins = replace(cells.origins, source=pa.concat_arrays([items, messages]), slots=slots)
        return replace(cells, origins=origins), owners

    def _cells(self, reading: Any) -> list[str] | Refusal:
        if reading != _BROKEN:
            return super()._cells(reading)
        if _are_rows(self._settings):
            return Refusal("malformed", f"a row does not have the {len(self._settings.columns)} cells of --columns")
        return Refusal("malformed", "it is not line protocol, such as: air,site=a pm25=1.5 1709272800000000000")


class LineProtocolFile(JsonFile):
    flags: tuple[str, ...] = ("auto", "influx")
    messages: Any = LineCells

    def __init__(self, content: Content) -> None:
        super().__init__(content)
        self._in_lines, self.description = True, "InfluxDB line protocol"

    @classmethod
    def recognises(cls, content: Content) -> bool:
        if content.file.kind != "text" or content.settings.format != "auto":
            return content.file.kind == "text"
        head = content.text.head[content.text.start :][: 2**15] + b"\n"
        if b"=" not in head or head.startswith((b"{", b"[")) or content.settings.columns:
            return False
        lines = trim(cut(head, *line_spans(head)), b" \t")
        whole = np.count_nonzero(matches(lines, LINE))
        return bool(whole and whole >= np.count_nonzero(~matches(lines, _NO_READING)) / 2)

    def first_texts(self) -> list[bytes | None]:
        lines = pa.array(super().first_texts(), pa.binary())
        return as_json(lines, InputSettings(format="influx"))[0].to_pylist()


def as_json(messages: pa.Array, settings: InputSettings, timestamps: Any = None) -> tuple[pa.Array, Indices]:
    """The messages, each as JSON, and which of them were lines. `timestamps` are the records' milliseconds."""
    rows = _not_json(messages, settings)
    if not len(rows):
        return messages, rows
    split = pc.split_pattern(take(messages, rows), "\n")
    lines, owners = trim(split.flatten(), b" \r"), pc.list_parent_indices(split).to_numpy()
    kept = np.flatnonzero(~matches(lines, _NO_READING))
    lines, owners = take(lines, kept), owners[kept]
    if _are_rows(settings):
        objects = pa.array([_row_as_object(line, settings) for line in lines.to_pylist()], pa.binary())
    else:
        stamps = np.full(len(lines), -1) if timestamps is None else timestamps[rows[owners]]
        objects = as_objects(lines, pa.array(stamps, mask=stamps < 0).cast(pa.string()).fill_null("").view(pa.binary()))
    objects = objects.fill_null(json.dumps(_BROKEN).encode())
    if not np.array_equal(owners, np.arange(len(rows))):
        bounds = from_numpy(np.searchsorted(owners, np.arange(len(rows) + 1)).astype(np.int32))
        objects = pc.binary_join(pa.ListArray.from_arrays(bounds, objects), b",")
        objects = pc.binary_join_element_wise(b"[", objects, b"]", b"")
    places = np.arange(len(messages))
    places[rows] = len(messages) + np.arange(len(rows))
    return take(pa.concat_arrays([messages, objects]), places), rows


def _are_rows(settings: InputSettings) -> bool:
    return bool(settings.columns) and settings.format != "influx"


def _not_json(messages: pa.Array, settings: InputSettings) -> Indices:
    data, bounds = bytes_of(messages)
    if settings.format not in ("auto", "csv", "influx") or not len(data):
        return np.empty(0, np.intp)
    firsts = data.take(bounds[:-1], mode="clip")
    rows = np.flatnonzero((firsts != ord("{")) & (firsts != ord("[")) | (settings.format != "auto"))
    sizes = bounds[rows + 1] - bounds[rows]
    rows = rows[(sizes > 0) & (sizes <= MESSAGE_BYTES)]
    if len(rows) and settings.format == "auto" and not settings.columns:
        return rows[matches(take(messages, rows), LOOKS_LIKE_IT)]
    return rows


def _row_as_object(line: bytes, settings: InputSettings) -> bytes | None:
    for separator in settings.separator or SEPARATORS:
        text = (squeeze_blanks(line) if separator == " " else line).decode(errors="surrogateescape")
        if len(row := split_row(text, separator) or []) >= len(settings.columns):
            pairs = {name: cell for name, cell in zip(settings.columns, row, strict=False) if name}
            # Bytes that are no UTF-8 pass through, for the reader of JSON to refuse.
            return json.dumps(pairs, ensure_ascii=False).encode(errors="surrogateescape")
    return None
