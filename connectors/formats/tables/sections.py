"""Finds where a table ends and another begins, in a file that has several.

A header has no time where the rows above it have theirs. So only rows with an odd time, or an odd number of cells, are
looked at, and a clean file pays two comparisons a row.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ....sampler.readings.batches import Cells
from ....sampler.readings.buffers import bytes_of, literal, matches, take, trim
from ....schemas.reading import clean_text
from ..format import Score
from .layout import DATE_OR_CLOCK, Layout, is_another_header, is_number_or_time, split_row

# InfluxDB's rows above each header.
ANNOTATION = r"#(?:datatype|group|default)\b.*"

_MOST_NOTES = 150
_FIRST_PIECE_BYTES = 2**13


class Break(NamedTuple):
    """Rows of a batch: where the table ends, and the next one's header. With no header, one may yet follow."""

    end: int
    header: int | None


class Watch:
    def __init__(self, layout: Layout, time: int, score: Score) -> None:
        self.column, self._layout, self._score = time, layout, score
        times = [row[time].strip() for row in layout.sample.values() if len(row) > time]
        self._shortest = min((len(text) for text in times if text[:1].isdigit()), default=1)
        names = [literal(name.encode()) for name in layout.names[:50] if 0 < len(name) < 50]
        self._has_a_name = rf"(?s).*(?:{'|'.join([*names, '(?i:time|date)'])}).*"
        self._header = [*layout.names, *[""] * (layout.width - len(layout.names))]
        self._notes = {_key(row) for row in layout.above} - {""}

    def next_break(self, cells: Cells, last: bool) -> Break | None:
        odd = self._odd(cells)
        if not len(rows := np.flatnonzero(odd)):
            return None
        lines = cells.origins.payloads(np.arange(len(cells)), whole=True)
        texts = take(lines, rows)
        for header in rows[matches(texts, self._has_a_name) & ~matches(texts, f"(?s).*(?:{DATE_OR_CLOCK}).*")].tolist():
            row, *below = self._split(lines[header : header + 3])
            if not below and not last:
                break
            if is_another_header(row, next(filter(any, below), []), self._layout.names, self._score):
                start, notes = self._notes_above(lines, odd, header)
                has_notes = any(any(note) and not re.match(ANNOTATION, note[0]) for note in notes)
                has_units = any(any(under) and not any(map(is_number_or_time, under)) for under in below[:1])
                # The same header alone is mere decoration, and costs no new table.
                if has_notes or has_units or row != self._header:
                    return Break(start, header)
        # Notes at the end of a batch may belong to a header in the next.
        start = int(np.flatnonzero(~odd).max(initial=-1)) + 1
        return Break(start, None) if not last and 0 < len(cells) - start <= _MOST_NOTES else None

    def _odd(self, cells: Cells) -> NDArray[np.bool_]:
        data, bounds = bytes_of(times := cells.columns[self.column])
        if data[:1].tobytes() in (b" ", b"\t"):
            data, bounds = bytes_of(trim(times, b" \t"))
        if not len(data):
            return np.ones(len(cells), bool)
        return (np.diff(bounds) < self._shortest) | (data.take(bounds[:-1], mode="clip") - np.uint8(ord("0")) > 9)

    def _notes_above(self, lines: pa.Array, odd: NDArray[np.bool_], header: int) -> tuple[int, list[list[str]]]:
        """The odd rows just above a header, less those that are bad rows of the table before."""
        start = header
        while start > max(0, header - _MOST_NOTES) and odd[start - 1]:
            start -= 1
        notes = self._split(lines[start:header])
        first = max((index + 1 for index, note in enumerate(notes) if self._is_a_row(note)), default=0)
        return start + first, notes[first:]

    def _is_a_row(self, row: list[str]) -> bool:
        is_a_note = _key(row) in self._notes or "".join(row).startswith("#") or _key(row) != "".join(row[:1]).lower()
        return not is_a_note and any(is_number_or_time(cell) or re.search(DATE_OR_CLOCK, cell) for cell in row if cell)

    def _split(self, lines: pa.Array) -> list[list[str]]:
        split = (split_row(line.decode(errors="replace"), self._layout.separator) or [] for line in lines.to_pylist())
        return [[clean_text(cell) for cell in row] for row in split]


def in_growing_pieces(text: bytes) -> Iterator[bytes]:
    """Whole lines. The rest of a block is parsed anew after each header, which must not take quadratic time."""
    start, size = 0, _FIRST_PIECE_BYTES
    while start < len(text):
        end = text.find(b"\n", start + size) + 1 or len(text)
        yield text[start:end]
        start, size = end, 2 * size


def _key(row: list[str]) -> str:
    return "".join(row[:1]).partition(": ")[0].removesuffix(":").lower()
