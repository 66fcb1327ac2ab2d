"""Opens a file as what it is: a table (text, Parquet or a workbook's sheet) or JSON (in lines or as a document)."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from ...schemas.errors import InputError
from ...schemas.limits import MESSAGE_BYTES
from ..formats.tables.delimited import DelimitedTable
from ..formats.tables.layout import Score
from ..formats.tables.parquet import ParquetTable
from ..formats.tables.workbook import open_sheet
from ..io.files import OpenFile, open_file
from ..io.text import TextFile, whole_lines

Table = DelimitedTable | ParquetTable

_PREAMBLE = re.compile(rb"(?:[ \t\0]*+(?:(?:#|//|```)[^\n]*+)?\n)*+[ \t]*+")
_JSON_START = re.compile(rb'\{\s*+(?:["\'}]|\Z)|\[\s*+(?:[\[{\]]|\Z)')
_LINE_OF_JSON = re.compile(rb'^\{".*\}[ ,]*$', re.MULTILINE)
_SEPARATOR_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", " ": "blanks"}
_HEAD_BYTES = 2**20


@dataclass
class JsonText:
    name: str
    pieces: Iterator[bytes]
    first_line: int
    in_lines: bool


@dataclass
class Source:
    file: OpenFile
    content: Table | JsonText
    text: TextFile | None = None

    @property
    def has_numbers(self) -> bool:
        return not self.text or isinstance(self.content, JsonText)

    def describe(self) -> str:
        if isinstance(self.content, JsonText):
            kind = "JSON Lines" if self.content.in_lines else "JSON"
        elif self.text and isinstance(self.content, DelimitedTable):
            kind = f"text separated by {_SEPARATOR_NAMES.get(self.content.separator, self.content.separator)}"
        else:
            kind = "Parquet" if self.file.kind == "parquet" else "workbook"
        return f"{kind}, {self.file.compression}" if self.file.compression else kind


@contextmanager
def open_source(
    path: Path,
    score: Score,
    encoding: str | None,
    form: str = "auto",
    separator: str | None = None,
    sheet: str | None = None,
) -> Iterator[Source]:
    with open_file(path) as file:
        if file.kind != "text":
            if form in ("json", "senml"):
                raise InputError(f"{path} is a table, but --format is {form}.")
            yield Source(file, ParquetTable(file) if file.kind == "parquet" else open_sheet(file, score, sheet))
            return
        text = TextFile(file, encoding)
        pieces, head = iter(text), b""
        while len(head) < (_HEAD_BYTES if head.count(b"\n") > 1 else 3 * MESSAGE_BYTES) and (
            piece := next(pieces, None)
        ):
            head += piece
        preamble = _PREAMBLE.match(head)
        start = preamble.end() if preamble else 0
        if re.match(rb"<[?!a-zA-Z]+[\s>].*<", head[start : start + 1000], re.DOTALL):
            raise InputError(f"{path} is HTML or XML, not a table or JSON; it may be a failed download.")
        # A file cut out of a longer one may start in mid-line.
        is_json = _JSON_START.match(head, start) or _LINE_OF_JSON.search(head[start : start + 10_000])
        if form in ("json", "senml") or (form == "auto" and is_json):
            content = JsonText(
                file.name, chain([head[start:]], pieces), head.count(b"\n", 0, start) + 1, _in_lines(head[start:])
            )
        else:
            content = DelimitedTable(whole_lines(chain([head], pieces)), file.name, score, separator)
        del head
        yield Source(file, content, text)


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
