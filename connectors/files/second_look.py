"""Reads an input again with all its columns, to say which of them would mend what went wrong."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa

from ...sampler.readings.batches import Cells, Decoded
from ...sampler.readings.buffers import Indices, as_strings, take, trim
from ...schemas.inputs import InputSettings
from ..formats.roles import reading_roles

MOST_COLUMNS = 60


@dataclass
class SecondLook:
    glimpse: Callable[[], dict[str, list[str]]]
    # Given names, it yields cells that have an `other` role for each, and what `Cells.by_row` decodes to.
    read: Callable[[list[str]], Iterator[tuple[Cells, Decoded]]]

    @cached_property
    def names(self) -> list[str]:
        return [name for name in self.glimpse() if name][:MOST_COLUMNS]

    def names_of(self, role: str, settings: InputSettings) -> list[str]:
        """The columns that play the role."""
        if role == "device_id" and (settings.id_from_filename or settings.id_from_key):
            return []
        if (wanted := reading_roles(settings).get(role)) is None:
            return []
        found = wanted.candidates(self.names) or [n for part in wanted.parts() for n in part.candidates(self.names)]
        return [self.names[number] for number in found]


def other_cells(cells: Cells, name: str, rows: Indices) -> pa.Array:
    column = cells.columns.get(f"other {name}")
    return pa.repeat("", len(rows)) if column is None else trim(as_strings(take(column, rows)), b" \t").fill_null("")
