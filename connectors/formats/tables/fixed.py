"""Tables whose columns are lined up with blanks, and whose cells may hold blanks or be empty.

A gutter is a place that is blank in every row. The header says which gutters part columns: by standing over them or,
where it is not lined up with its rows, by its number of names.
"""

import re
from dataclasses import dataclass
from itertools import pairwise
from statistics import median

import numpy as np

_Span = tuple[int, int]

_MOST_ROWS, _WIDEST = 5000, 2000
_RULER = re.compile(r"[-= ]*[-=]{2}[-= ]*")
_NUMBER = re.compile(r"[-+]?[\d.,]+")
_HAS_A_NUMBER = re.compile(r"[-+.]?\d")
_CLOCK = re.compile(r"\d\d?:\d\d\S*")
_TWO_COLUMNS = re.compile(r"[-+]?[\d.,]+ +[-+]?[\d.,]+(?: |$)")


@dataclass(frozen=True)
class FixedColumns:
    header: str
    names: list[str]
    # Places between columns, which every row leaves blank.
    cuts: list[int]

    def with_tabs(self, block: bytes) -> bytes:
        """Line for line."""
        spans = list(pairwise([0, *self.cuts, None]))
        return "\n".join(self._row(line, spans) for line in block.decode().split("\n")).encode()

    def _row(self, line: str, spans: list[tuple[int | None, int | None]]) -> str:
        if line == self.header:
            return "\t".join(self.names)
        if not _is_a_row(line):
            return line if line.startswith("#") else ""
        if any(line[cut : cut + 1].strip() for cut in self.cuts):
            # It is out of line, so only its number of cells can tell whether it is whole.
            return "\t".join(line.split())
        return "\t".join([line[start:end].strip() for start, end in spans])


def fixed_columns(header: str, below: list[str], names: list[str], *, may_line_up: bool) -> FixedColumns | None:
    """None if splitting at every blank will do, or if nothing is lined up. `names` are the header's, split that way."""
    rows = [line.rstrip() for line in below[:_MOST_ROWS] if _is_a_row(line)]
    counts = [len(row.split()) for row in rows]
    if set(counts) <= {len(names)} or any(len(row) > _WIDEST or re.search(r'\t|(?:^| )"', row) for row in rows):
        return None
    if len(names) in counts and not any("  " in row for row in rows):
        return None
    # Lines of words amid the rows are the notes and headers of further tables.
    if any(row != header.rstrip() and not any(map(_HAS_A_NUMBER.match, row.split())) for row in rows[1:-2]):
        return None
    # A footer, such as a count of the rows, is no evidence.
    usual = median(counts)
    grid = _Grid([row for row, count in zip(rows, counts, strict=True) if count > usual / 2])
    ruler = next((line for line in below[:1] if _RULER.fullmatch(line)), "")
    if may_line_up and (spans := grid.under(header, ruler) or grid.under(header, "")):
        if len(spans) != len(names) and counts.count(len(names)) > 0.8 * len(counts):
            return None
        names = [header[start:end].strip() for start, end in spans]
    elif not (spans := grid.merged_to(len(names))):
        # The German weather service's lists end in a column that may be empty throughout.
        if not (ruler and (spans := grid.merged_to(len(names) - 1)) and grid.are_words(spans[-1])):
            return None
        names = names[:-1]
    return FixedColumns(header, names, [grid.cut(left, right) for left, right in pairwise(spans)])


def _is_a_row(line: str) -> bool:
    return bool(line.strip()) and not line.startswith("#") and not _RULER.fullmatch(line)


def _spans(lines: list[str]) -> list[_Span]:
    """The stretches between gutters."""
    letters = np.array(lines).view(np.uint32).reshape(len(lines), -1)
    edges = np.flatnonzero(np.diff((letters > ord(" ")).any(axis=0), prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


class _Grid:
    def __init__(self, rows: list[str]) -> None:
        self._rows = rows

    def under(self, header: str, ruler: str) -> list[_Span] | None:
        """The columns, if each has its name above it."""
        spans: list[_Span] = []
        for span in _spans([header, ruler, *self._rows]):
            if spans and self._belong_together(header, ruler, spans[-1], span):
                span = spans.pop()[0], span[1]
            spans.append(span)
        is_named = all(header[start:end].strip() for start, end in spans)
        is_one_each = not any(all(map(_TWO_COLUMNS.match, cells)) for span in spans if (cells := self._cells(span)))
        is_cut_at_names = not ruler or len(spans) == len(ruler.split())
        return spans if len(spans) > 1 and is_named and is_one_each and is_cut_at_names else None

    def merged_to(self, count: int) -> list[_Span] | None:
        spans = _spans(self._rows)
        while len(spans) > count:
            inner = [n for n in range(len(spans) - 1) if self._may_be_one_cell(spans[n], spans[n + 1])]
            filled = sorted((len(self._cells(spans[n + 1])), n) for n in inner)
            # Between columns of words that every row fills, nothing shows which blank is inside a cell.
            if not filled or (filled[0][0] == len(self._rows) and len(inner) > len(spans) - count):
                return None
            first = filled[0][1]
            spans[first : first + 2] = [(spans[first][0], spans[first + 1][1])]
        return spans if len(spans) == count > 1 else None

    def cut(self, left: _Span, right: _Span) -> int:
        """Where later rows have the most room: numbers grow to the left, and words to the right."""
        grows_left, grows_right = self._are(_NUMBER, right), not self._are(_NUMBER, left)
        if grows_left == grows_right:
            return (left[1] + right[0] - 1) // 2
        return left[1] if grows_left else right[0] - 1

    def are_words(self, span: _Span) -> bool:
        return any(re.search(r"[^\W\dTZ]", cell) for cell in self._cells(span))

    def _belong_together(self, header: str, ruler: str, left: _Span, right: _Span) -> bool:
        if ruler:
            return False
        if not (header[slice(*left)].strip() and header[slice(*right)].strip()):
            return self._may_be_one_cell(left, right)
        # Two words of one name, of which only one stands over the cells.
        is_one_name = header[left[1] - 1 : right[0] + 1].count(" ") == 1 and "  " in header.strip()
        return is_one_name and not (self._cells(left) and self._cells(right))

    def _may_be_one_cell(self, left: _Span, right: _Span) -> bool:
        if right[0] - left[1] > 1:
            return False
        if self._are(_CLOCK, right):
            return True
        is_a_column = len(self._cells(right)) == len(self._rows) and all(
            _HAS_A_NUMBER.match(cell) for cell in self._cells(right)
        )
        return self.are_words(left) and not is_a_column

    def _cells(self, span: _Span) -> list[str]:
        return [cell for row in self._rows if (cell := row[span[0] : span[1]].strip())]

    def _are(self, pattern: re.Pattern[str], span: _Span) -> bool:
        return all(map(pattern.fullmatch, self._cells(span)))
