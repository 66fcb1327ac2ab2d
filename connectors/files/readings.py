"""Reads files of readings, a bounded batch at a time."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from ...sampler.readings.batches import Cells, Decoded, Origins
from ...sampler.readings.buffers import as_strings, bytes_of, cut, line_spans, matches, pc, take, trim
from ...sampler.readings.notes import say_once
from ...sampler.readings.validate import Validator, conventions_of
from ...schemas.conventions import Conventions, quoted
from ...schemas.errors import InputError
from ...schemas.inputs import InputSettings
from ...schemas.spelled_numbers import decimal_marks
from ...schemas.spelled_times import day_comes_first
from ..formats.json.cells import JsonCells
from ..formats.json.structure import BLANKS, document_items
from ..formats.roles import Role, listed, reading_roles, recognised
from ..formats.tables.cells import TableCells, sentence
from ..io.text import whole_lines
from .sources import JsonText, Source, open_source

_MOST_EVIDENCE = 2000
_EITHER_ORDER = r"\s*\d\d?[-/.]\d\d?[-/.]\d{4}.*"
_DATE_AND_HOUR = r"\s*(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:[01]\d|2[0-4])\s*"


@dataclass
class ReadingsFile:
    source: Source
    batches: Iterator[Cells]
    reader: TableCells | JsonCells


@contextmanager
def open_readings(path: Path, settings: InputSettings, more: dict[str, Role] | None = None) -> Iterator[ReadingsFile]:
    """With cells for the roles of a reading, and for any more."""
    roles = reading_roles(settings) | (more or {})

    def score(names: Sequence[str]) -> int:
        return recognised(roles.values(), names)

    with open_source(path, score, settings.encoding, settings.format, settings.separator, settings.sheet) as source:
        if isinstance(source.content, JsonText):
            reader = JsonCells(settings, roles, in_a_file=True)
            yield ReadingsFile(source, filter(len, _json_batches(source.content, reader)), reader)
        else:
            table = TableCells(source.content, settings, roles)
            yield ReadingsFile(source, filter(len, table), table)


def _json_batches(text: JsonText, reader: JsonCells) -> Iterator[Cells]:
    prefix, line = f"{text.name}, line ", text.first_line
    if not text.in_lines:
        for items, lines, arrays in document_items(text.pieces, text.name, line):
            yield reader.from_items(items, Origins(prefix, lines, items, np.arange(len(items))), arrays, {})[0]
        return
    for block in whole_lines(text.pieces):
        lines = trim(cut(block, *line_spans(block)), BLANKS + b",\x1a\x1e")
        data, bounds = bytes_of(lines)
        rows = np.flatnonzero(np.diff(bounds))
        rows = rows[~np.isin(data[bounds[rows]], list(b"#/`"))]
        messages = lines if len(rows) == len(lines) else take(lines, rows)
        yield reader.from_messages(messages, Origins(prefix, rows + line, messages, np.arange(len(rows))))[0]
        line += len(lines)


def read_readings(
    paths: list[Path],
    settings: InputSettings,
    on_progress: Callable[[float], None] | None = None,
    on_read: Callable[[ReadingsFile], None] | None = None,
) -> Iterator[Decoded]:
    """Every row of the files, in their order. `on_progress` gets the share done, and `on_read` each finished file."""
    if settings.id_from_key or settings.time_from_record:
        flag = "--id-from-key" if settings.id_from_key else "--time-from-record"
        raise InputError(f"{flag} is for Kafka messages, and a file has none.")
    sizes = [Path(path).stat().st_size + 1 if Path(path).exists() else 1 for path in paths]
    total, done, kept, filtered = sum(sizes), 0, 0, 0
    seen: dict[str, list[str]] = {}
    for path, size in zip(paths, sizes, strict=True):
        with open_readings(path, settings) as file:
            validator = None
            for cells in file.batches:
                is_first = validator is None
                validator = validator or Validator(
                    settings, _conventions(path, settings, cells, file.source.has_numbers)
                )
                decoded = validator.decide(cells)
                if is_first and isinstance(file.reader, JsonCells) and not (len(decoded) or decoded.filtered):
                    _refuse_other_json(cells, decoded)
                if is_first and validator.doubt and validator.doubt[1] > len(decoded):
                    raise InputError(validator.doubt[0])
                validator.warn_of_doubt(str(path))
                kept, filtered = kept + len(decoded) + len(decoded.rejects), filtered + decoded.filtered
                if not kept and not seen:
                    seen = {role: _some(column) for role, column in cells.columns.items() if role.startswith("where")}
                yield decoded
                if on_progress:
                    on_progress((done + size * file.source.file.share_read()) / total)
            if on_read:
                on_read(file)
        done += size
    place = str(paths[0]) if len(paths) == 1 else f"the {len(paths)} files"
    if filtered and not kept:
        holds = "; ".join(f"{role.removeprefix('where ')} holds {listed(values)}" for role, values in seen.items())
        raise InputError(f"--where {' and '.join(settings.where)} keeps none of {filtered:,} rows in {place}: {holds}.")
    if paths and not kept:
        say_once(f"There are no readings in {place}.", level=logging.WARNING)
    if on_progress:
        on_progress(1.0)


def _refuse_other_json(cells: Cells, decoded: Decoded) -> None:
    """JSON has no header, so it is the first readings that show a file to lack our fields."""
    if len(cells.faults) == len(cells) and set(decoded.rejects["reason"].to_pylist()) == {"malformed"}:
        raise sentence(cells.origins.place(0), cells.faults[0])


def _conventions(path: Path, settings: InputSettings, head: Cells, has_numbers: bool) -> Conventions:
    conventions = conventions_of(settings, has_numbers=has_numbers)
    if head.columns["value"].type == pa.string():
        values = pc.unique(head.columns["value"])
        if (commas := matches(values, ".*,.*")).any():
            kinds = (take(values, np.flatnonzero(kind)) for kind in (commas, ~commas))
            conventions = replace(conventions, marks_seen=decimal_marks(text for kind in kinds for text in _some(kind)))
    if conventions.time_format or pa.types.is_temporal(head.columns["time"].type):
        return conventions
    times = pc.unique(as_strings(head.columns["time"])).drop_null()
    if matches(times, _EITHER_ORDER).sum() > len(times) / 2:
        day_first = day_comes_first(times.to_pylist())
        day_first = _day_order(path, settings) if day_first is None else day_first
        if day_first is not None:
            say_once(f"{path} has its {'days before its months' if day_first else 'months before its days'}.")
        return replace(conventions, day_first=day_first)
    if len(times) and matches(times, _DATE_AND_HOUR).all() and int(times[0].as_py()) > time.time():
        problem = f"times like {quoted(times[0].as_py().strip())} may be dates with an hour, or seconds since 1970"
        raise sentence(head.origins.place(0), f"{problem}; give --time-format %Y%m%d%H or unix")
    return conventions


def _day_order(path: Path, settings: InputSettings) -> bool | None:
    """A sorted file may take many rows to reach the 13th of a month."""
    if not Path(path).is_file():
        return None
    with open_readings(path, settings) as file:
        orders = (
            day_comes_first(pc.unique(as_strings(cells.columns["time"])).drop_null().to_pylist())
            for cells in file.batches
        )
        return next((order for order in orders if order is not None), None)


def _some(column: pa.Array) -> list[str]:
    return pc.unique(as_strings(column)).drop_null()[:_MOST_EVIDENCE].to_pylist()
