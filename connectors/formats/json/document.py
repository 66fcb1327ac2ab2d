"""A file of JSON: a text on each line, or arrays and objects that span lines."""

import json
import logging
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from ....sampler.readings.batches import Cells, Origins
from ....sampler.readings.buffers import Indices, bytes_of, cut, line_spans, take, trim
from ....sampler.readings.notes import say_once
from ....sampler.readings.zones import ZONE_ROLE
from ....schemas.conventions import quoted
from ....schemas.limits import MESSAGE_BYTES
from ...io.text import whole_lines
from ..format import Content
from ..roles import TIME, ZONE, Role
from ..stated_zones import is_obeyed, need_a_zone, zone_column, zone_in_names
from .cells import JsonCells
from .glimpse import ROWS, glimpse_json
from .structure import BLANKS, document_items

_KEY_AND_SCALAR = re.compile(r'"([^"\\]{1,40})"\s*:\s*\[?\s*("[^"\\]*"|[-+.\w]+)')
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
        self._head = text.head[text.start : text.start + 2**13].decode(errors="replace")
        self.description = "JSON Lines" if self._in_lines else "JSON"

    @classmethod
    def recognises(cls, content: Content) -> bool:
        if content.file.kind != "text" or content.settings.format != "auto":
            return content.file.kind == "text"
        head, start = content.text.head, content.text.start
        # A file cut out of a longer one may start in mid-line.
        return bool(_JSON_START.match(head, start) or _LINE_OF_JSON.search(head[start : start + 10_000]))

    def cells(self, roles: dict[str, Role]) -> Iterator[Cells]:
        reader = self.messages(self._settings, roles | self._stated_zone(), in_a_file=True)
        self._warn_of_one_among_many()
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
        return glimpse_json(self.first_texts(), self.messages, self._settings)

    def first_texts(self) -> list[bytes | None]:
        """In place of `cells` or `glimpse`."""
        return next((items[:ROWS].to_pylist() for items, _, _ in self._texts() if len(items)), [])

    def _stated_zone(self) -> dict[str, Role]:
        """The role of a key such as `timezone`, if the first texts have one and their times lack an offset."""
        pairs, given = dict(reversed(_KEY_AND_SCALAR.findall(self._head))), self._settings.time_field
        keys, time = list(pairs), TIME.named(given and given.rpartition(".")[2])
        cells, times = [pairs[key].strip('"') for key in keys], time.candidates(keys)
        if self._settings.zone_field or zone_in_names([keys[number] for number in times]):
            return {}
        if times and not need_a_zone(cells[number] for number in times):
            return {}
        if (zone := zone_column(self.name, keys, [cells], self._settings)) is None or cells[zone] == "null":
            return {}
        is_used = is_obeyed(self.name, keys[zone], cells[zone], self._settings)
        return {ZONE_ROLE + keys[zone]: ZONE.named(keys[zone])} if is_used else {}

    def _warn_of_one_among_many(self) -> None:
        if found := re.fullmatch(r"(.+?)\[\d+\]\..+", self._settings.id_field or ""):
            key = re.escape(found[1].rpartition(".")[2])
            if re.search(rf'"{key}"\s*:\s*\[(?:[^][]|\[[^][]*\])*?\}}\s*,\s*\{{', self._head):
                problem = f"--id-field takes one item of {quoted(found[1])}, which has several in {self.name}"
                say_once(f"{problem}; --readings-field {found[1]} reads them all.", level=logging.WARNING)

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
