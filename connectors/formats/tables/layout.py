"""Works out from the head of a text table what separates its columns and which line names them."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from statistics import median_high

from ....schemas.errors import InputError
from ....schemas.reading import clean_text
from ..format import Score
from ..roles import loosely

SEPARATORS = ",;\t| "
_HEAD_LINES = 200
_LATER_SAMPLE = 50
_LINES_PER_HEADER = 8
_HEAD_BYTES = 2**18
_NUMBER_OR_TIME = re.compile(r"[+-]?[\d.,]*\d(?:[eE][+-]?\d+)?|\d+[-/.]\d+[-/.]\d+.*")
# A date, or a clock that is no offset. Both Python and RE2 read this.
DATE_OR_CLOCK = r"\d[-/.]\d+[-/.]\d|(?:^|[^-+\d])\d\d?:\d\d"
_DATED = re.compile(rf"{DATE_OR_CLOCK}|\d{{10}}")
_HAS_A_DIGIT = re.compile(r"\d")
_A_TIME = re.compile(r"\d+[-/.]\d+[-/.]\d+.*|(?:19|20)\d\d[01]\d[0-3]\d[\dTZ]*|1\d{9,18}(?:\.\d+)?")


@dataclass(frozen=True)
class Layout:
    separator: str
    names: list[str]
    # Counted from 0, as are the keys of `sample`: the rows just below the header.
    header_line: int
    sample: dict[int, list[str]]
    # Cells in a usual row. Any beyond the names are empty ones, left by a separator at the end of each line.
    width: int
    # The titles and notes above the header.
    above: list[list[str]]


@cache
def _cell(separator: str) -> re.Pattern[str]:
    mark, blank = re.escape(separator), "[{}]*+".format(" \t".replace(separator, ""))
    return re.compile(rf'(?:{blank}"((?:[^"]|"")*+)"{blank}|(?!{blank}")([^{mark}\n]*+))({mark}|\Z)')


def split_row(text: str, separator: str) -> list[str] | None:
    """None if a quote is left open, or has text after it."""
    if '"' not in text:
        return text.split(separator)
    cells, at, pattern = [], 0, _cell(separator)
    while found := pattern.match(text, at):
        cells.append(found[2] if found[1] is None else found[1].replace('""', '"'))
        if not found[3]:
            return cells
        at = found.end()
    return None


def squeeze_blanks(block: bytes) -> bytes:
    """Columns lined up with blanks, as columns with one space between."""
    return (
        re.sub(rb'("[^"\n]*")|[ \t]+', lambda found: found[1] or b" ", block)
        .replace(b" \n", b"\n")
        .replace(b"\n ", b"\n")
        .lstrip(b" ")
    )


def is_number_or_time(cell: str) -> bool:
    return len(cell) < 100 and bool(_NUMBER_OR_TIME.fullmatch(cell.strip()))


def are_alike(row: list[str], other: list[str]) -> bool:
    """Whether both have numbers, and in the same columns, as two rows of data do and a header and its rows do not."""
    pairs = [(one, two) for one, two in zip(row[:60], other, strict=False) if one.strip() and two.strip()]
    kinds = [(bool(_HAS_A_DIGIT.search(one)), bool(_HAS_A_DIGIT.search(two))) for one, two in pairs]
    has_numbers = sum(is_number_or_time(one) and is_number_or_time(two) for one, two in pairs) > 1
    return len(row) == len(other) and has_numbers and all(one == two for one, two in kinds)


def holds_data(names: list[str], sample: list[list[str]]) -> bool:
    """Whether what stands in the header's place is a reading like those below it, with a time and all."""
    is_alike = any(are_alike(names, row[: len(names)]) for row in sample[:5])
    return is_alike and any(_A_TIME.fullmatch(name) for name in names[:60])


def given_header(head: bytes, name: str, columns: Sequence[str], separator: str | None) -> tuple[bytes, str]:
    """The line that --columns stands for, and its separator. Further columns stay without a name."""
    lines = [line for line in head[:_HEAD_BYTES].split(b"\n", _HEAD_LINES)[:-1] if line.strip() and line[:1] != b"#"]
    widths = {}
    for mark in separator or SEPARATORS:
        rows = (split_row((squeeze_blanks(line) if mark == " " else line).decode(), mark) or [] for line in lines)
        widths[mark] = median_high(map(len, rows)) if lines else len(columns)
    separator = next((mark for mark, width in widths.items() if width >= len(columns)), None)
    if separator is None and widths.get(" ", 0) < max(2, *widths.values()):
        raise InputError(f"--columns names {len(columns)} columns, but the rows of {name} have {max(widths.values())}.")
    separator = separator or " "
    names = [*columns, *[""] * (widths[separator] - len(columns)) * (separator != " ")]
    cells = ('"{}"'.format((cell or f"column_{n + 1}").replace('"', '""')) for n, cell in enumerate(names))
    return separator.join(cells).encode() + b"\n", separator


def is_another_header(row: list[str], below: list[str], names: list[str], score: Score) -> bool:
    """Whether a row starts another table, after one with these `names`. `below` is the next row that is not empty."""
    cells = [clean_text(cell) for cell in row if cell.strip()]
    if len(cells) < 2 or (cells[0].startswith("#") and not "".join(names).startswith("#")):
        return False
    words = [cell for cell in cells if not is_number_or_time(cell)]
    if not words or any(re.search(DATE_OR_CLOCK, cell) for cell in cells):
        return False
    shared = bool(set(map(loosely, words)) & set(map(loosely, names)))
    if len(words) < len(cells):
        # Devices may be numbers, but a wide table's time has a name.
        has_the_time = any(min(score([new]), score([old])) > 1 for new, old in zip(row[:9], names, strict=False))
        return has_the_time or (shared and score(row) >= 1)
    points = score(row)
    return points >= 2 or ((shared or points > 1) and _filled(row) >= _filled(below))


def layout_at(head: bytes, line: int, score: Score, separator: str) -> Layout:
    """Of a later table, whose header is known."""
    rows = _rows(head.decode().split("\n", line + _LATER_SAMPLE)[:-1], separator)
    return _layout(rows, min((number for number in rows if number >= line), default=max(rows)), separator, score)


def find_layout(head: bytes, name: str, score: Score, separator: str | None) -> Layout:
    lines = head.split(b"\n", _HEAD_LINES)[:-1]
    while len(lines) > 4 and sum(map(len, lines)) > _HEAD_BYTES:
        lines.pop()
    head = b"\n".join(lines) + b"\n"
    if told := re.match(rb'"?sep=([,;\t|])"?\n', head, re.IGNORECASE):
        separator = separator or told[1].decode()
    best: tuple[tuple[float, ...], str, int, dict[int, list[str]]] | None = None
    for candidate in separator or SEPARATORS:
        # Blanks are in titles and times too, so they separate only where nothing else does.
        is_rival = candidate == " " and best and best[0][1]
        if best and is_rival and (best[0][0] or median_high(map(len, best[3].values())) > 1):
            break
        rows = _rows((squeeze_blanks(head) if candidate == " " else head).decode().split("\n"), candidate)
        if rows:
            merit, line = _best_header(rows, score)
            if best is None or (merit > best[0] and (not is_rival or merit[0] > 2)):
                best = merit, candidate, line, rows
    if best is None:
        raise InputError(f"{name} is empty." if not head.strip(b" \t\n\0,;") else f"{name} has no header row.")
    _, separator, line, rows = best
    # With no header at all, a fuller row must not make titles of those above it.
    while line - 1 in rows and are_alike(rows[line - 1], rows[line]):
        line -= 1
    return _layout(rows, _first_header(rows, line, score), separator, score)


def _first_header(rows: dict[int, list[str]], best: int, score: Score) -> int:
    """The likeliest header may belong to a later table, and the tables before it are no titles."""
    names, numbers = [clean_text(cell) for cell in rows[best]], [number for number in rows if number < best]
    for index, number in enumerate(numbers):
        row, below = rows[number], [rows[later] for later in numbers[index + 1 : index + 5]]
        shared = len(set(map(loosely, row)) & set(map(loosely, names)) - {""})
        is_akin = shared > 1 or (shared and score(row) >= score(names))
        if is_akin and any(map(_is_data, below)) and is_another_header(row, below[0], names, score):
            return number
    return best


def _is_data(row: list[str]) -> bool:
    return sum(map(is_number_or_time, row)) > 1


def _sample(rows: dict[int, list[str]], line: int, names: list[str], score: Score) -> dict[int, list[str]]:
    """The rows below a header, as far as they are its table's."""
    numbers, last_data = [number for number in rows if number > line], None
    for index, number in enumerate(numbers[:-1]):
        row = rows[number]
        if _DATED.search(",".join(row[:20])):
            last_data = index
        elif last_data is not None and is_another_header(row, rows[numbers[index + 1]], names, score):
            del numbers[last_data + 1 :]
            break
        elif _is_data(row):
            last_data = index
    return {number: rows[number] for number in numbers}


def _layout(rows: dict[int, list[str]], line: int, separator: str, score: Score) -> Layout:
    names = [clean_text(cell) for cell in rows[line]]
    sample = _sample(rows, line, names, score)
    while not names[-1] and not any(row[len(names) - 1].strip() for row in sample.values() if len(row) == len(names)):
        names.pop()
    widths = Counter(len(row) for row in sample.values() if len(row) >= len(names) and _filled(row) <= len(names))
    above = [[clean_text(cell) for cell in row] for number, row in rows.items() if number < line]
    return Layout(separator, names, line, sample, widths.most_common(1)[0][0] if widths else len(names), above)


def _rows(lines: list[str], separator: str) -> dict[int, list[str]]:
    """By their last lines: a spreadsheet's header may have a line break before a unit."""
    rows, first = {}, 0
    while first < len(lines):
        ends = range(first, min(first + _LINES_PER_HEADER, len(lines)))
        attempts = ((end, split_row("\n".join(lines[first : end + 1]), separator)) for end in ends)
        end, row = next(((end, row) for end, row in attempts if row), (first, []))
        if any(map(clean_text, row)):
            rows[end] = row
        first = end + 1
    return rows


def _filled(row: list[str]) -> int:
    """The width without empty cells at the end."""
    return next((len(row) - back for back, cell in enumerate(reversed(row)) if cell.strip()), 0)


def _best_header(rows: dict[int, list[str]], score: Score) -> tuple[tuple[float, ...], int]:
    """The header has the names we look for, is about as wide as the rows below it, and is the first such line."""
    numbers = list(rows)
    filled = [_filled(rows[number]) for number in numbers]
    dated = [
        count > 1 and bool(_DATED.search(",".join(row[:20]))) for row, count in zip(rows.values(), filled, strict=True)
    ]
    merits = []
    for index, number in enumerate(numbers):
        row, below = rows[number], sorted(filled[index + 1 :]) or [0]
        # Scoring is slow, and an archive may have thousands of files.
        is_amid_data = index and filled[index - 1] == filled[index] and dated[index - 1] and dated[index]
        points = score(row) if filled[index] > 1 and not is_amid_data and (len(row) < 1000 or index < 5) else 0
        # A flag such as V or T, in a row like its neighbour, is no usual name.
        if points and any(
            are_alike(row, rows[other]) for other in numbers[max(0, index - 1) : index + 2] if other != number
        ):
            points = 0
        # The last device's name may stand over several columns.
        width = len(row) if points > 1 and sum(map(bool, row)) > 2 and not _is_data(row) else filled[index]
        covers = filled[index] > 1 and width >= below[len(below) // 2]
        # One usual name in a narrow line is more likely a note such as "Station: Lugano".
        merits.append((points if covers or points >= 2 else 0, int(covers), min(len(row), 2), -index))
    best = max(merits)
    return best, numbers[-int(best[-1])]
