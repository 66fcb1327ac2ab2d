"""A format of named columns. A file may hold several tables, or sections, and each is read by its own header."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from ....sampler.readings.batches import Cells
from ....sampler.readings.notes import say_once
from ....schemas.conventions import Refusal, sentence
from ....schemas.errors import InputError
from ..roles import Role
from ..turns import Turns
from .layout import are_alike, holds_data, is_number_or_time
from .mapping import Header, Mapping

# How far a file is read in the hope that a later table has the columns which the first lacks.
_MOST_WAITING_ROWS = 200_000


class Table(Header):
    """A subclass supplies the columns by number, and `Mapping` gives them their roles."""

    flags: tuple[str, ...] = ("auto", "csv", "wide")
    messages: Any = None
    has_numbers: bool = True
    header_place: str
    has_a_header_row = False
    mapping = ""
    # Whether `batches` heeds `turns`.
    can_be_shared = False
    turns: Turns | None = None

    def batches(self, wanted: Sequence[int], time: int | None = None) -> Iterator[Cells]:
        """The wanted columns, by their numbers. Given the one of the `time`, it stops at the next section."""
        raise NotImplementedError

    def next_section(self) -> bool:
        """Take up the header at which `batches` stopped, if there is one."""
        return False

    def cells(self, roles: dict[str, Role]) -> Iterator[Cells]:
        waiting: list[tuple[Cells, Refusal, str]] = []
        first_problem: InputError | None = None
        # Signals that no table has had so far.
        lacking: dict[str, InputError] | None = None
        while True:
            mapping = Mapping(self, roles)
            try:
                mapping.find()
            except Refusal as refusal:
                first_problem = first_problem or sentence(self.header_place, refusal)
                if refusal.ambiguous or not (mapping.time or self.mapping or waiting):
                    raise sentence(self.header_place, refusal) from None
                time = (mapping.time or [0])[0]
                for rows in self.batches([time], time):
                    waiting.append((rows, refusal, self.header_place))
                    if self.mapping:
                        yield from _refused(waiting, roles)
                    elif sum(len(rows) for rows, _, _ in waiting) > _MOST_WAITING_ROWS:
                        raise first_problem from None
            else:
                self.mapping = self.mapping or mapping.describe()
                here = {name: sentence(self.header_place, refusal) for name, refusal in mapping.lacking.items()}
                lacking = here if lacking is None else {name: lacking[name] for name in lacking if name in here}
                yield from _refused(waiting, roles)
                for rows in self.batches(mapping.wanted(), mapping.time[0]):
                    if lacking and rows.origins.numbers.max(initial=0) > _MOST_WAITING_ROWS:
                        raise next(iter(lacking.values()))
                    yield from filter(len, mapping.apply(rows))
            if not self.next_section():
                break
        if first_problem and not self.mapping:
            raise first_problem
        if lacking:
            raise next(iter(lacking.values()))

    def glimpse(self) -> dict[str, list[str]]:
        # Rows of units have no number.
        first = next((number for number, row in enumerate(self.sample[:4]) if any(map(is_number_or_time, row))), 0)
        return {name: [row[number].strip() for row in self.sample[first:]] for number, name in enumerate(self.names)}

    def lacks_a_header(self) -> bool:
        if self.settings.columns or not self.has_a_header_row:
            return False
        return holds_data(self.names, self.sample) or any(are_alike(self.names, row) for row in self.sample[:1])

    def signals_under_devices(self, roles: dict[str, Role]) -> list[str]:
        """None, unless the header has a row of devices and one of signals. In place of `cells`."""
        mapping = Mapping(self, roles)
        with suppress(Refusal):
            mapping.find()
        return mapping.signals


def _refused(waiting: list[tuple[Cells, Refusal, str]], roles: dict[str, Role]) -> Iterator[Cells]:
    """Empties the list. Rows of a table that lacks a column are rejects, as a JSON object that lacks a field is."""
    while waiting:
        rows, refusal, place = waiting.pop(0)
        if len(rows := rows.without(rows.decorative(np.arange(len(rows))))):
            message = f"{sentence(place, refusal)} That table's rows are rejected."
            say_once(message, about=refusal.detail, level=logging.WARNING)
            columns = dict.fromkeys(roles, pa.nulls(len(rows), pa.string()))
            yield replace(rows, columns=columns, faults=dict.fromkeys(range(len(rows)), refusal))
