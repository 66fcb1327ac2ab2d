"""A file of JSON: a text on each line, or arrays and objects that span lines."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from ....sampler.readings.batches import Cells, Origins
from ....sampler.readings.buffers import Indices, bytes_of, cut, line_spans, take, trim
from ....schemas.conventions import Refusal
from ....schemas.limits import MESSAGE_BYTES
from ....schemas.reading import as_text
from ...io.text import whole_lines
from ..format import Content
from ..roles import SIGNAL, Role
from .cells import JsonCells
from .fields import arrays_of_objects, parse_json
from .structure import BLANKS, document_items

ROWS = 200
_JSON_START = re.compile(rb'\{\s*+(?:["\'}]|\Z)|\[\s*+(?:[\[{\]]|\Z)')
_LINE_OF_JSON = re.compile(rb'^\{".*\}[ ,]*$', re.MULTILINE)


class JsonFile:
    flags: tuple[str, ...] = ("auto", "json")
    messages: Any = JsonCells
    has_numbers: bool = True

    def __init__(self, content: Content) -> None:
        self._settings, self.name, text = content.settings, content.file.name, content.text
        self.pieces, self.first_line = text.pieces(text.start), text.head.count(b"\n", 0, text.start) + 1
        self._in_lines = _in_lines(text.head[text.start :])
        self.description = "JSON Lines" if self._in_lines else "JSON"

    @classmethod
    def recognises(cls, content: Content) -> bool:
        if content.file.kind != "text" or content.settings.format != "auto":
            return content.file.kind == "text"
        head, start = content.text.head, content.text.start
        # A file cut out of a longer one may start in mid-line.
        return bool(_JSON_START.match(head, start) or _LINE_OF_JSON.search(head[start : start + 10_000]))

    def cells(self, roles: dict[str, Role]) -> Iterator[Cells]:
        reader = self.messages(self._settings, roles, in_a_file=True)
        batches = (
            reader.from_messages(items, origins) if arrays is None else reader.from_items(items, origins, arrays, {})
            for items, origins, arrays in self._texts()
        )
        for number, cells in enumerate(cells for cells, _ in batches if len(cells)):
            # JSON has no header, so it is the first readings that show a file to lack our fields.
            if not number and sum(fault.reason == "malformed" for fault in cells.faults.values()) == len(cells):
                raise cells.error(0, cells.faults[0])
            yield cells

    def glimpse(self) -> dict[str, list[str]]:
        return glimpse_json(next((items[:ROWS].to_pylist() for items, _, _ in self._texts()), []))

    def _texts(self) -> Iterator[tuple[pa.Array, Origins, Indices | None]]:
        """Lines, or a document's items with the numbers of their arrays."""
        prefix, line = f"{self.name}, line ", self.first_line
        if not self._in_lines:
            for items, lines, arrays in document_items(self.pieces, self.name, line):
                yield items, Origins(prefix, lines, items, np.arange(len(items))), arrays
            return
        for block in whole_lines(self.pieces):
            lines = trim(cut(block, *line_spans(block)), BLANKS + b",\x1a\x1e")
            data, bounds = bytes_of(lines)
            rows = np.flatnonzero(np.diff(bounds))
            rows = rows[~np.isin(data[bounds[rows]], list(b"#/`"))]
            messages = lines if len(rows) == len(lines) else take(lines, rows)
            yield messages, Origins(prefix, rows + line, messages, np.arange(len(rows))), None
            line += len(lines)


def _in_lines(head: bytes) -> bool:
    """Whether each line is a JSON text of its own, though the first may be a broken one."""
    first, line_end, rest = head.partition(b"\n")
    if not first.startswith((b"[", b"{")):
        return True
    if not line_end:
        return False
    second = rest.lstrip(b"\n").partition(b"\n")[0]
    if len(first) > MESSAGE_BYTES:
        return first[:1] == second[:1] == b"{"
    if _is_json(first):
        return True
    # The items of an array that is spread over lines look like JSON Lines too.
    return second[:1] == first[:1] and first.strip() not in (b"[", b"{") and _is_json(second)


def _is_json(line: bytes) -> bool:
    try:
        json.loads(line.decode().rstrip(" \t,"))
    except (ValueError, RecursionError):
        return False
    return True


def glimpse_json(texts: Iterable[bytes | None]) -> dict[str, list[str]]:
    """Each path in the texts, with its cells."""
    columns: dict[str, list[str]] = {}
    for text in filter(None, texts):
        with suppress(Refusal):
            for reading in islice(_readings(parse_json(text)), ROWS):
                for path, cell in _leaves(reading, ""):
                    columns.setdefault(path, []).append(cell)
    return columns


def _readings(document: Any) -> Iterator[Any]:
    """An object with one array of objects, and no time anywhere else, is an envelope."""
    if isinstance(document, dict):
        arrays = arrays_of_objects(document)
        if len(arrays) == 1 and not any(re.search("utc|time|date|datum|_at$", key, re.IGNORECASE) for key in document):
            document = arrays[0]
    yield from document if isinstance(document, list) else [document]


def _leaves(item: Any, path: str) -> Iterator[tuple[str, str]]:
    if isinstance(item, dict):
        for key, inner in item.items():
            step = key if not path or re.fullmatch(r"[A-Za-z_]\w*", key, re.ASCII) else json.dumps(key)
            yield from _leaves(inner, f"{path}.{step}" if path else step)
    elif isinstance(item, list):
        for inner in item[:8] if path else ():
            # A list of named values, as in [{"value_type": "P1", "value": 19}], is picked from by name.
            label = SIGNAL.candidates(list(inner))[:1] if isinstance(inner, dict) else []
            key = list(inner)[label[0]] if label else ""
            if key.isidentifier() and re.fullmatch(r"[\w .%/-]+", as_text(inner[key])) and "value" in inner:
                yield f"{path}[?{key}=='{as_text(inner[key])}'].value | [0]", as_text(inner["value"])
            elif inner is item[0]:
                yield from _leaves(inner, f"{path}[0]")
    elif path:
        yield path.encode(errors="replace").decode(), as_text(item)
