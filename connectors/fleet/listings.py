"""Reads a device or link table whole. Unlike readings, these are all or nothing: one bad row refuses the file."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa

from ...sampler.readings.batches import Cells, Origins
from ...sampler.readings.buffers import bytes_of, matches
from ...sampler.readings.convert import Converter
from ...schemas.conventions import Conventions
from ...schemas.errors import InputError
from ...schemas.inputs import InputSettings, TextSettings
from ..formats.format import Content, Score
from ..formats.json.document import JsonFile
from ..formats.registry import open_source
from ..formats.tables.cells import Table
from .json_listing import JsonTable


def ids_in(listing: Cells, column: int) -> pa.Array:
    ids = Converter(Conventions()).ids(listing.columns[column])
    if ids.refusals:
        raise listing.error(ids.refused[0], ids.refusals[ids.causes[0]])
    return ids.results


@contextmanager
def open_listing(
    path: Path, score: Score, settings: TextSettings, field: str | None = None
) -> Iterator[tuple[Table, Content]]:
    before = _version(path)
    with open_source(path, InputSettings(encoding=settings.encoding), score) as (source, content):
        if not isinstance(source, Table | JsonFile):
            raise InputError(f"{path} is {source.description}, which cannot list devices or links.")
        yield JsonTable(source, score, field) if isinstance(source, JsonFile) else source, content
    if _version(path) != before:
        raise InputError(f"{path} changed while it was being read.")


def _version(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_size, path.stat().st_mtime_ns) if path.is_file() else None


def read_whole(table: Table, keys: Sequence[int]) -> Cells:
    """All columns, without the rows that are decoration. `keys` are the columns of ids."""
    table.skip_units(keys)
    parts = []
    for cells in table.batches(range(len(table.names))):
        cells = cells.without(cells.decorative(np.arange(len(cells))))
        if cells.faults:
            raise cells.error(min(cells.faults), cells.faults[min(cells.faults)])
        parts.append(cells)
    nothing = [pa.array([], pa.string())]
    columns = {n: pa.concat_arrays([part.columns[n] for part in parts] or nothing) for n in range(len(table.names))}
    numbers = np.concatenate([part.origins.numbers for part in parts] or [np.zeros(0, np.int64)])
    listing = Cells(columns, Origins(parts[0].origins.prefix if parts else table.name, numbers, b"", numbers))
    for column in () if isinstance(table, JsonTable) else columns.values():
        if column.type == pa.string() and (bytes_of(column)[0] == 0xEF).any():
            for row in np.flatnonzero(matches(column, "(?s).*\ufffd.*"))[:1]:
                raise listing.error(row, "the text is in an unknown code page; give --encoding, such as cp1251 or gbk")
    return listing
