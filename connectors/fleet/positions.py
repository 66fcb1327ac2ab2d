"""Makes a device table of the coordinates that readings carry."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from ...sampler.readings.batches import Cells
from ...sampler.readings.buffers import Indices, from_numpy
from ...sampler.readings.convert import Converter
from ...sampler.readings.validate import DECIMAL_MARKS, Validator
from ...schemas.conventions import Conventions
from ...schemas.errors import InputError
from ...schemas.inputs import FleetSettings, InputSettings
from ..files.readings import open_readings, read_readings
from ..formats.roles import coordinate_roles
from .devices import BOUNDS, merge_repeats, parse_coordinates, two_lines

_PAIRS = [("lat", "lon"), ("x", "y")]
# A file's number and a line's make one number, so that the least is the first in both.
_LINES_PER_FILE = 1 << 40


def devices_from_readings(paths: list[Path], settings: InputSettings, fleet: FleetSettings) -> pa.Table:
    """The devices of the rows that --where keeps. One that never has a valid position is left out."""
    finder = _Finder(settings)
    prefixes = [""] * len(paths)
    for number, path in enumerate(paths):
        with open_readings(path, settings, coordinate_roles(fleet)) as file:
            for cells in file.batches:
                prefixes[number] = cells.origins.prefix
                finder.add(cells, number, file.source.has_numbers)
    if not finder.parts:
        if not finder.kept:
            # The reader of readings says best why there are none.
            deque(read_readings(paths, settings), maxlen=0)
        raise InputError(f"--devices is missing, and the readings in {paths[0]} carry no lat,lon or x,y to stand in.")
    places = _fold(finder.parts).sort_by("last" if fleet.duplicates == "last" else "first")
    files, lines = np.divmod(places["where"].to_numpy(), _LINES_PER_FILE)

    def place(rows: Indices) -> str:
        if files[rows[0]] == files[rows[1]]:
            return two_lines(prefixes[files[rows[0]]], lines[rows])
        return " and ".join(f"{prefixes[files[row]]}{lines[row]}".replace(", ", " ") for row in rows)

    return merge_repeats(places.select(range(3)), fleet, place)


class _Finder:
    def __init__(self, settings: InputSettings) -> None:
        self._conventions = Conventions(decimal=DECIMAL_MARKS[settings.decimal])
        self._validator, self._converter = Validator(settings, self._conventions), Converter(self._conventions)
        self._pairs = _PAIRS
        self._rows = 0
        self.parts: list[pa.Table] = []
        self.kept = 0

    def add(self, cells: Cells, file: int, has_numbers: bool) -> None:
        for part in self._positions(cells, replace(self._conventions, has_numbers=has_numbers), file):
            self.parts.append(part)
            # Folding at twice the size keeps both memory and work in step with the fleet.
            if sum(map(len, self.parts)) > 2 * len(self.parts[0]):
                self.parts = [_fold(self.parts)]
        self._rows += len(cells)

    def _positions(self, cells: Cells, conventions: Conventions, file: int) -> Iterator[pa.Table]:
        usable = self._validator.passes(cells)
        usable[list(cells.faults)] = False
        self.kept += int(usable.sum())
        ids = self._converter.ids(cells.columns["device_id"])
        usable[ids.refused] = False
        for pair in (pair for pair in self._pairs if set(pair) <= cells.columns.keys()):
            columns, valid = {"device_id": ids.results}, usable.copy()
            for name in pair:
                found = parse_coordinates(cells.columns[name], name, conventions)
                valid &= np.abs(found.results) <= BOUNDS.get(name, ("", np.inf))[1]
                valid[found.refused] = False
                columns[name] = from_numpy(found.results)
            if valid.any():
                self._pairs = [pair]
                order = from_numpy(self._rows + np.arange(len(cells)))
                where = from_numpy(cells.origins.numbers + file * _LINES_PER_FILE)
                yield pa.table(columns | {"first": order, "last": order, "where": where}).filter(valid)
                return


def _fold(parts: list[pa.Table]) -> pa.Table:
    """Each position of each device once."""
    names = parts[0].column_names
    groups = pa.concat_tables(parts).group_by(names[:3], use_threads=False)
    folded = groups.aggregate([("first", "min"), ("last", "max"), ("where", "min")])
    return folded.select([*names[:3], "first_min", "last_max", "where_min"]).rename_columns(names)
