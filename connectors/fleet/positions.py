"""Makes a device table of the coordinates that readings carry."""

import logging
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ...sampler.readings.batches import Cells
from ...sampler.readings.buffers import Indices, distinct, pc
from ...sampler.readings.convert import Converter
from ...sampler.readings.notes import say_once
from ...sampler.readings.places import BOUNDS
from ...sampler.readings.validate import DECIMAL_MARKS, Validator, conventions_of
from ...schemas.conventions import Conventions, quoted
from ...schemas.errors import InputError
from ...schemas.inputs import FleetSettings, InputSettings
from ..files.movement import IF_THEY_MOVE
from ..files.readings import read_readings
from ..files.sources import open_sources
from ..formats.roles import coordinate_roles, listed, reading_roles
from .devices import merge_repeats, parse_coordinates, two_lines

_PAIRS = [("lat", "lon"), ("x", "y")]
# A file's number and a line's make one number, so that the least is the first in both.
_LINES_PER_FILE = 1 << 40


def devices_from_readings(paths: list[Path], settings: InputSettings, fleet: FleetSettings) -> pa.Table:
    """The devices of the rows that --where keeps. One that never has a valid position is left out."""
    roles = reading_roles(settings) | coordinate_roles(fleet)
    validator, pairs, prefixes = Validator(settings, Conventions()), _PAIRS, {}
    parts, rows, kept = [], 0, 0
    unplaced = pa.array([], pa.string())
    ids = Converter(conventions_of(settings, has_numbers=False))
    for path in paths:
        for source in open_sources(path, settings, roles):
            conventions = Conventions(decimal=DECIMAL_MARKS[settings.decimal], has_numbers=source.format.has_numbers)
            for cells in source.cells:
                usable, order = validator.passes(cells), rows + np.arange(len(cells))
                usable[list(cells.faults)] = False
                number = prefixes.setdefault(cells.origins.prefix, len(prefixes))
                rows, kept = rows + len(cells), kept + int(usable.sum())
                named = ids.ids(cells.columns["device_id"])
                usable[named.refused] = False
                more = {"first": order, "last": order, "where": cells.origins.numbers + number * _LINES_PER_FILE}
                for pair in (pair for pair in pairs if set(pair) <= cells.columns.keys()):
                    if len(part := _positions(cells, named.results, placed := usable.copy(), pair, conventions, more)):
                        pairs, parts = [pair], [*parts, part]
                        usable &= ~placed
                        break
                if usable.any():
                    unplaced = pc.unique(pa.concat_arrays([unplaced, named.results.filter(usable)]))
                # Folding at twice the size keeps both memory and work in step with the fleet.
                if parts and sum(map(len, parts)) > 2 * len(parts[0]):
                    parts = [_fold(parts)]
    if not parts:
        if not kept:
            # The reader of readings says best why there are none.
            deque(read_readings(paths, settings), maxlen=0)
        raise InputError(f"--devices is missing, and the readings in {paths[0]} carry no lat,lon or x,y to stand in.")
    places = _without_lost_fixes(_fold(parts)).sort_by("last" if fleet.duplicates == "last" else "first")
    files, lines = np.divmod(places["where"].to_numpy(), _LINES_PER_FILE)

    names = list(prefixes)

    def place(rows: Indices) -> str:
        if files[rows[0]] == files[rows[1]]:
            return two_lines(names[files[rows[0]]], lines[rows])
        return " and ".join(f"{names[files[row]]}{lines[row]}".replace(", ", " ") for row in rows)

    try:
        devices = merge_repeats(places.select(range(3)), fleet, place)
    except InputError as error:
        raise InputError(f"{error} {IF_THEY_MOVE}.") from None
    if lost := unplaced.filter(pc.invert(pc.is_in(unplaced, devices["device_id"].combine_chunks()))).to_pylist():
        problem = f"No reading of {listed(lost)} has a valid {','.join(pairs[0])}"
        say_once(f"{problem}, so those readings are rejected; --devices gives positions.", level=logging.WARNING)
    if len(devices) < len(places):
        names, codes = distinct(places["device_id"].combine_chunks())
        device = quoted(names[np.bincount(codes).argmax()].as_py())
        problem = f"Device {device} has several places, and is kept at its {fleet.duplicates}"
        say_once(f"{problem}. {IF_THEY_MOVE}.", level=logging.WARNING)
    return devices


def _without_lost_fixes(places: pa.Table) -> pa.Table:
    """A receiver with no fix reports 0,0. That is a device's place only if it has no other."""
    if "lat" not in places.column_names:
        return places
    has_a_fix = pc.or_(pc.not_equal(places["lat"], 0), pc.not_equal(places["lon"], 0))
    is_placed = pc.is_in(places["device_id"], places["device_id"].filter(has_a_fix).combine_chunks())
    return places.filter(pc.or_(has_a_fix, pc.invert(is_placed)))


def _positions(
    cells: Cells, ids: pa.Array, valid: Any, pair: tuple[str, str], conventions: Conventions, more: Any
) -> pa.Table:
    columns = {"device_id": ids}
    for name in pair:
        found = parse_coordinates(cells.columns[name], name, conventions)
        valid &= np.abs(found.results) <= BOUNDS.get(name, ("", np.inf))[1]
        valid[found.refused] = False
        columns[name] = found.results
    return pa.table(columns | more).filter(valid)


def _fold(parts: list[pa.Table]) -> pa.Table:
    """Each position of each device once."""
    names = parts[0].column_names
    groups = pa.concat_tables(parts).group_by(names[:3], use_threads=False)
    folded = groups.aggregate([("first", "min"), ("last", "max"), ("where", "min")])
    return folded.select([*names[:3], "first_min", "last_max", "where_min"]).rename_columns(names)
