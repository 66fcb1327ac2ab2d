"""Reads a text table in blocks, and knows the true line of every row.

Arrow parses a block and is given only lines that are one row each, so its rows map to lines by counting. The few
others (quotes that span lines or stray, a wrong number of cells) are taken apart here. A stray quote therefore costs
its own line, not the rest of the file.
"""

import logging
import re
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import count as numbers_from
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from ....sampler.readings.batches import Cells, Origins
from ....sampler.readings.buffers import Indices, bytes_of, cut, line_spans, literal, matches, take, trim
from ....sampler.readings.notes import say_once
from ....schemas.conventions import Refusal
from ....schemas.errors import InputError
from ....schemas.limits import LINES_PER_ROW, MESSAGE_BYTES
from ....schemas.reading import clean_text
from ....schemas.words import counted
from ...io.text import whole_lines
from ..format import Content
from ..stated_zones import zone_in_names
from ..turns import NeedsOneReader
from .cells import Table
from .fixed import fixed_columns
from .layout import (
    DATE_OR_CLOCK,
    Layout,
    are_alike,
    find_layout,
    given_header,
    is_number_or_time,
    layout_at,
    split_row,
    squeeze_blanks,
)
from .notes import facts_in
from .quotes import are_all_regular, regular_line
from .sections import ANNOTATION, Watch, in_growing_pieces

csv: Any = pyarrow.csv

TOTAL = r"(?i:(?:grand )?totals?|sum|summe|gesamt|totale):?"

_SEPARATOR_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", " ": "blanks"}
_MOST_UNIT_ROWS = 3
_UNIT = re.compile(r"|-+|[(\[].*[)\]]|#.*|units?|text|string|str|id|name|ts|utc|iso ?8601|y{2,4}\W?m.*", re.IGNORECASE)
# The US Geological Survey's second row, such as 5s 15s 20d.
_WIDTH = re.compile(r"\d*[sdn]", re.IGNORECASE)


class DelimitedTable(Table):
    has_numbers = False
    can_be_shared = has_a_header_row = True

    def __init__(self, content: Content) -> None:
        self._read_head(content, whole_lines(content.text.pieces()), content.settings.separator, "line")
        marks = _SEPARATOR_NAMES.get(self.separator, self.separator)
        self.description = "text in fixed columns" if self._is_fixed else f"text separated by {marks}"

    @classmethod
    def recognises(cls, content: Content) -> bool:
        return content.file.kind == "text"

    def _read_head(self, content: Content, blocks: Iterator[bytes], separator: str | None, unit: str) -> None:
        self.settings, self.name, self._score = content.settings, content.file.name, content.score
        self._prefix, self._blocks = f"{self.name}, {unit} ", blocks
        # Blocks that were read and put back, and the first line and the header's line of the table that they start.
        self._ahead: deque[bytes] = deque()
        self._next: tuple[int, int] | None = None
        head, given = self._lines(200), content.settings.columns
        if given:
            header, separator = given_header(head, self.name, given, separator)
            head = header + head
            layout = layout_at(squeeze_blanks(head) if separator == " " else head, 0, content.score, separator)
        else:
            layout = find_layout(head, self.name, content.score, separator)
        if sum(map(len, layout.names)) >= MESSAGE_BYTES // 2:
            raise InputError(f"{self.name} has no header row: {unit} {layout.header_line + 1} is far too long for one.")
        self._is_fixed = False
        if layout.separator == " ":
            layout, head = self._in_fixed_columns(layout, head)
        self._begin(layout, head, -bool(given))
        if given:
            self.header_place = f"{self.name} with --columns"
            self._header = "|" + literal(self.separator.join(given).encode())
        elif count := sum(are_alike(row, self.sample[0]) for row in self.above if self.sample and row[0][:1] != "#"):
            problem = f"{count:,} rows above it look like data" if count > 1 else "a row above it looks like data"
            message = f"{self.header_place} is taken for the header, but {problem}. Only --columns reads such rows."
            say_once(message, level=logging.WARNING)

    def _in_fixed_columns(self, layout: Layout, head: bytes) -> tuple[Layout, bytes]:
        """If they are, all lines from the header on get tabs between their cells."""
        *notes, table = head.split(b"\n", layout.header_line)
        header, *below = table.decode().split("\n")
        if not (fixed := fixed_columns(header, below, layout.names, may_line_up=not self.settings.columns)):
            return layout, head
        self._is_fixed, self._blocks = True, map(fixed.with_tabs, self._blocks)
        head = b"\n".join([*notes, fixed.with_tabs(table)])
        return layout_at(head, layout.header_line, self._score, "\t"), head

    def next_section(self) -> bool:
        if self._next is None:
            return False
        (first, header), self._next = self._next, None
        head = self._lines(header - first + 50)
        head = squeeze_blanks(head) if self.separator == " " else head
        self._begin(layout_at(head, header - first, self._score, self.separator), head, first - 1)
        return True

    def _next_block(self) -> bytes | None:
        return self._ahead.popleft() if self._ahead else next(self._blocks, None)

    def _lines(self, count: int) -> bytes:
        head = b""
        while head.count(b"\n") <= count and len(head) <= MESSAGE_BYTES and (block := self._next_block()):
            head += block
        return head

    def _begin(self, layout: Layout, head: bytes, lines_before: int) -> None:
        self._layout, self._head, self._lines_before = layout, head, lines_before
        self.names, self.separator, self.above = layout.names, layout.separator, layout.above
        self.sample = [row for row in layout.sample.values() if len(row) >= len(self.names)]
        self.facts, self.units = facts_in(layout.above, layout.separator), []
        self._first_line = layout.header_line + 1
        self.header_place = f"{self._prefix}{lines_before + self._first_line}"
        header = head.split(b"\n", self._first_line)[layout.header_line]
        mark = literal(self.separator.encode())
        # Empty rows, rulers, comments, code fences, totals, and the header again where files were joined.
        self._decoration = (
            rf'(?s)[\s"\x00\x1a{mark}]*|[-+=|: ]*---[-+=|: ]*'
            rf'|[\s"]*(?:(?:#[\s#]|//|```).*|#[^{mark}]*|{ANNOTATION}|{TOTAL}(?:[\s"]*{mark}){{2}}.*)'
        )
        self._header = rf"|(?:\xef\xbb\xbf)?{literal(header)}" if len(header) < 1000 else ""

    def skip_units(self, keys: Sequence[int]) -> None:
        """Pass over rows of units below the header. They have no number, and nothing that could be a key."""
        for line, row in list(self._layout.sample.items())[:_MOST_UNIT_ROWS]:
            if any(map(is_number_or_time, row)) or len(row) < len(self.names):
                return
            are_widths = all(_WIDTH.fullmatch(cell) for cell in row[: len(self.names)])
            has_a_zone = any(zone_in_names([cell]) == cell for cell in row) and not re.search(DATE_OR_CLOCK, str(row))
            if not (are_widths or has_a_zone or all(_UNIT.fullmatch(row[key].strip()) for key in keys)):
                return
            place = f"{self._prefix}{self._lines_before + line + 1}"
            say_once(f"{place} is passed over as a row of units.", about=f"units {row}")
            self._first_line = line + 1
            self.units = [*self.units, [clean_text(cell) for cell in self.sample.pop(0)]]

    def header_may_be_data(self) -> None:
        """A later line like the header is then a row, not the header again."""
        self._header = ""

    def header_is_a_row(self) -> None:
        self._first_line = self._layout.header_line
        self.header_may_be_data()

    def batches(self, wanted: Sequence[int], time: int | None = None) -> Iterator[Cells]:
        line, held = self._lines_before + self._first_line + 1, b""
        watch = None if time is None or self.settings.columns else Watch(self._layout, time, self._score)
        block, self._head = self._head.split(b"\n", self._first_line)[-1], b""
        for part in numbers_from(0):
            text = held + (squeeze_blanks(block) if block and self.separator == " " else block or b"")
            if self.turns and not self.turns.reads(part):
                line += int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))
            elif text:
                cells, lines, held = self._parse(text, line, list(dict.fromkeys(wanted)), last=block is None)
                if watch and (found := watch.next_break(cells, last=block is None)):
                    numbers = cells.origins.numbers
                    lines = int(numbers[found.end]) - line
                    held, cells = text[line_spans(text)[0][lines] :], cells.without(np.arange(found.end, len(cells)))
                    if found.header is not None:
                        self._next = line + lines, int(numbers[found.header])
                        self._ahead.extendleft(reversed(list(in_growing_pieces(held))))
                if self.turns and (held or self._next):
                    raise NeedsOneReader
                line += lines
                yield cells
            if block is None or self._next:
                return
            block = self._next_block()

    def _parse(self, block: bytes, line: int, wanted: list[int], last: bool) -> tuple[Cells, int, bytes]:
        """The rows, how many lines they took, and the end of the block if a row there may go on in the next."""
        odd: dict[int, list[str] | Refusal] = {}
        regular, held, texts, slots, count = block, b"", None, None, 0
        if len(block) > MESSAGE_BYTES or (b'"' in block and not are_all_regular(block, self.separator)):
            starts, ends = line_spans(block)
            slots, count = self._set_aside(block, starts, ends, odd, last)
            held = block[starts[count] :] if count < len(starts) else b""
            if odd or held:
                regular = bytes_of(cut(block, starts[slots], ends[slots] + 1))[0].tobytes()
                texts = cut(block, starts, ends)
        columns, uneven = self._with_arrow(regular, wanted)
        if slots is None:
            count = len(next(iter(columns.values()))) + len(uneven)
            slots = np.arange(count)
        if uneven:
            odd |= {int(slots[row]): self._fit(split_row(text, self.separator)) for row, text in uneven.items()}
            slots = np.delete(slots, list(uneven))
        faults = {}
        for extra in range(len(self.names), self._layout.width):
            for row in np.flatnonzero(np.diff(bytes_of(trim(columns.pop(extra), b" \t"))[1])):
                faults[int(slots[row])] = self._wrong_width(extra + 1)
        if odd:
            slots = np.concatenate([slots, list(odd)])
            order = np.argsort(slots, kind="stable")
            for number, column in columns.items():
                added = pa.array(
                    [None if isinstance(row, Refusal) else row[number] for row in odd.values()], pa.string()
                )
                columns[number] = take(pa.concat_arrays([column, added]), order)
            slots = slots[order]
            faults |= {slot: row for slot, row in odd.items() if isinstance(row, Refusal)}
        faults = dict(zip(np.searchsorted(slots, list(faults)).tolist(), faults.values(), strict=True))
        origins = Origins(self._prefix, slots + line, block if texts is None else texts, slots)
        return Cells(columns, origins, faults, self._decoration + self._header), count, held

    def _set_aside(
        self, block: bytes, starts: Indices, ends: Indices, odd: dict[int, list[str] | Refusal], last: bool
    ) -> tuple[Indices, int]:
        """Fills `odd`, and stretches `ends` over rows of many lines. Gives Arrow's lines and how many are done."""
        regular = matches(cut(block, starts, ends), regular_line(self.separator)) & (ends - starts <= MESSAGE_BYTES)
        done = 0
        for first in np.flatnonzero(~regular).tolist():
            if first < done:
                continue
            text = block[starts[first] : ends[first]]
            if len(text) > MESSAGE_BYTES:
                odd[first] = Refusal("too_large", f"the line is longer than the limit of {MESSAGE_BYTES // 2**20} MiB")
                continue
            row, end = split_row(text.decode(), self.separator), first
            # A quote that is open stays so until the number of quotes is even.
            if row is None and (quotes := text.count(b'"')) % 2:
                while quotes % 2 and end + 1 < min(len(starts), first + LINES_PER_ROW):
                    end += 1
                    quotes += block.count(b'"', starts[end], ends[end])
                if quotes % 2 and end + 1 == len(starts) and not last:
                    return np.flatnonzero(regular[:first]), first
                row = None if quotes % 2 else split_row(block[starts[first] : ends[end]].decode(), self.separator)
            odd[first] = self._fit(row)
            if not isinstance(odd[first], Refusal):
                regular[first : end + 1], ends[first], done = False, ends[end], end + 1
        return np.flatnonzero(regular), len(starts)

    def _with_arrow(self, block: bytes, wanted: list[int]) -> tuple[dict[int, pa.Array], dict[int, str]]:
        """The columns, and the rows that are left out for their number of cells."""
        wanted = wanted + list(range(len(self.names), self._layout.width))
        uneven: dict[int, str] = {}
        if not block:
            return {number: pa.array([], pa.string()) for number in wanted}, uneven

        def set_aside(row: Any) -> str:
            uneven[row.number - 1] = row.text
            return "skip"

        names = [str(number) for number in wanted]
        table = csv.read_csv(
            pa.py_buffer(block),
            csv.ReadOptions(
                use_threads=False, block_size=len(block) + 16, column_names=list(map(str, range(self._layout.width)))
            ),
            csv.ParseOptions(delimiter=self.separator, ignore_empty_lines=False, invalid_row_handler=set_aside),
            csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.string()), include_columns=names),
        )
        arrays = (column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table.columns)
        return dict(zip(wanted, arrays, strict=True)), uneven

    def _fit(self, row: list[str] | None) -> list[str] | Refusal:
        if row is None:
            return Refusal("malformed", "a quote in the row is not closed, or has text after it")
        if len(row) < len(self.names) or any(cell.strip() for cell in row[len(self.names) :]):
            return self._wrong_width(len(row))
        return row

    def _wrong_width(self, cells: int) -> Refusal:
        return Refusal("malformed", f"the row has {counted(cells, 'cell')}, but the header has {len(self.names)}")
