"""Reads a sheet of an .xlsx workbook as if it had been saved as CSV, a line for each row."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from itertools import islice
from typing import Any

from ....sampler.readings.notes import say_once
from ....schemas.conventions import quoted
from ....schemas.errors import InputError
from ...io.files import OpenFile
from ...io.text import whole_lines
from ..format import Content, Score
from ..roles import listed, loosely
from .delimited import DelimitedTable

_HEAD_ROWS = 50
_BATCH_ROWS = 10_000
_MOST_ROWS = 2**20


class WorkbookTable(DelimitedTable):
    has_numbers = True

    def __init__(self, content: Content) -> None:
        sheet = _choose_sheet(content.file, content.score, content.settings.sheet)
        self._read_head(content, whole_lines(_as_csv(sheet, content.file.name)), ",", "row")
        self.description = "workbook"

    @classmethod
    def recognises(cls, content: Content) -> bool:
        return content.file.kind == "workbook"


def _choose_sheet(file: OpenFile, score: Score, wanted: str | None) -> Any:
    """The sheet of that name, or else the first with the likeliest header."""
    import openpyxl

    with _as_input_errors(file.name):
        sheets = openpyxl.load_workbook(file.stream, read_only=True, data_only=True).worksheets
        merits = [max(map(score, filter(any, islice(_rows(sheet), _HEAD_ROWS))), default=-1) for sheet in sheets]
    titles = [sheet.title for sheet in sheets]
    named = [index for index, title in enumerate(titles) if wanted and loosely(title) == loosely(wanted)]
    if wanted and not named:
        raise InputError(f"{file.name} has no sheet {quoted(wanted)}, only {listed(titles)}.")
    if not sheets:
        raise InputError(f"{file.name} is empty.")
    chosen = named[0] if named else merits.index(max(merits))
    if not named and merits.count(merits[chosen]) > 1:
        message = (
            f"{file.name} has the sheets {listed(titles)}, and only {quoted(titles[chosen])} is read; see --sheet."
        )
        say_once(message, level=logging.WARNING)
    return sheets[chosen]


@contextmanager
def _as_input_errors(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        # openpyxl lets through whatever its zip and XML readers raise.
        raise InputError(f"{name} is not a readable .xlsx workbook: {quoted(str(error))}.") from None


def _rows(sheet: Any) -> Iterator[list[str]]:
    # The size that a sheet states for itself is often wrong.
    sheet.reset_dimensions()
    return ([_text(cell) for cell in row] for row in islice(sheet.iter_rows(), _MOST_ROWS))


def _as_csv(sheet: Any, name: str) -> Iterator[bytes]:
    rows, width = _rows(sheet), 0
    while True:
        with _as_input_errors(name):
            batch = list(islice(rows, _BATCH_ROWS))
        if not batch:
            return
        # A workbook stores no empty cells at the end of a row.
        width = width or max(map(len, batch))
        lines = (
            ",".join('"' + cell.replace('"', '""') + '"' for cell in row + [""] * (width - len(row))) for row in batch
        )
        yield ("\n".join(lines) + "\n").encode(errors="replace")


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime):
        # A day's fraction is stored inexactly.
        return (value + timedelta(microseconds=500)).isoformat(timespec="milliseconds")
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**63:
        value = int(value)
    if type(value) is int and re.fullmatch("0+", cell.number_format or ""):
        # The sheet shows 007, though it stores 7.
        return str(value).zfill(len(cell.number_format))
    return "" if value is None else " ".join(str(value).splitlines())
