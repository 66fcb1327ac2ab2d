"""Reads a device table."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from ...sampler.readings.batches import Cells
from ...sampler.readings.buffers import Indices, as_strings, distinct, matches, trim
from ...sampler.readings.convert import Converted, Converter
from ...sampler.readings.notes import say_once
from ...sampler.readings.places import BOUNDS, degrees_in
from ...sampler.readings.points import is_a_point_column, with_points_opened
from ...sampler.readings.validate import DECIMAL_MARKS
from ...schemas.conventions import Conventions, Refusal, quoted, sentence
from ...schemas.errors import InputError
from ...schemas.inputs import FleetSettings
from ..formats.joining import joined
from ..formats.roles import ID, Role, coordinate_roles, listed, recognised
from ..formats.tables.delimited import TOTAL
from .attributes import free_name, marks_in, typed
from .listings import ids_in, open_listing, read_whole

_MOST_NAMED = 3
_DEVICE_ID = replace(ID, flag="--device-id-field")


def read_devices(path: Path, settings: FleetSettings, ids: Role = _DEVICE_ID) -> pa.Table:
    """A row per device, in the file's order: device_id, then lat,lon or x,y if there are any, then the rest."""
    roles = {"device_id": ids.named(settings.device_id_field)}
    roles |= coordinate_roles(settings)
    with open_listing(path, partial(recognised, roles.values()), settings, settings.devices_field) as (table, content):
        # A table with no usual name for its ids may well call them what the readings do.
        alike = roles["device_id"].named(settings.device_id_field or getattr(settings, "id_field", None))
        try:
            if not ID.candidates(table.names) and alike.find_parts(table.names):
                roles["device_id"] = alike
            parts = _map(table.names, roles, needs_position=False)
            listing = read_whole(table, parts["device_id"][:1])
            if len(parts) == 1:
                parts |= _points(table.names, listing) or _map(table.names, roles, settings.links is None)
        except Refusal as refusal:
            raise sentence(table.header_place, refusal) from None
    titles, mapping = list(table.names), {}
    for name, numbers in parts.items():
        # The parts of A+B stay, as columns like any other.
        mapping[name] = numbers[0] if len(numbers) == 1 else len(titles)
        names = [table.names[number] for number in numbers]
        listing.columns[mapping[name]] = joined(name, names, [listing.columns[number] for number in numbers])
        titles += ["+".join(names)] * (len(numbers) > 1)
    last = len(listing) - 1
    if last > 0 and matches(trim(as_strings(listing.columns[mapping["device_id"]][last:]), b" \t"), TOTAL).all():
        say_once(f"{listing.origins.place(last)} is passed over as a row of totals.")
        listing = listing.without(np.array([last]))
    if not len(listing):
        raise InputError(f"{path} lists no devices.")

    # Coordinates nearly always have fractions, so they show the table's decimal mark.
    marks = "".join(marks_in(with_points_opened(listing.columns[mapping[name]], name)) for name in list(mapping)[1:])
    conventions = Conventions(decimal=DECIMAL_MARKS[settings.decimal], marks_seen=marks, has_numbers=table.has_numbers)
    columns = {"device_id": ids_in(listing, mapping["device_id"])}
    for name, number in list(mapping.items())[1:]:
        found = parse_coordinates(listing.columns[number], name, conventions)
        if (position := _position(listing, name, number, titles[number], found, bool(settings.links))) is not None:
            columns[name] = position
    if len(columns) == 2:
        raise InputError(f"{path} gives {list(columns)[1]}, but the other coordinate's column is empty.")
    for number, name in enumerate(table.names):
        if number not in mapping.values():
            column = listing.columns[number]
            column = column if content.file.kind == "parquet" else typed(column, conventions)
            if name or column.null_count < len(column):
                columns[free_name(name or f"column_{number + 1}", columns)] = column
    prefix, numbers = listing.origins.prefix, listing.origins.numbers
    return merge_repeats(pa.table(columns), settings, lambda rows: two_lines(prefix, numbers[rows]))


def _map(names: list[str], roles: dict[str, Role], needs_position: bool) -> dict[str, list[int]]:
    found = {name: _find(role, names) for name, role in list(roles.items())[:3]}
    for name, number in found.items():
        if number is None and (name == "device_id" or roles[name].given):
            raise roles[name].absence(names)
    if found["lat"] is None and found["lon"] is None:
        found = {"device_id": found["device_id"], "x": _find(roles["x"], names), "y": _find(roles["y"], names)}
    absent = [name for name, number in found.items() if number is None]
    if len(absent) == 1 and (needs_position or "lat" in found):
        raise roles[absent[0]].absence(names)
    if absent and needs_position:
        problem = f"neither lat,lon nor x,y is among {listed(names)}"
        raise Refusal("malformed", f"{problem}; name them with --lat-field and --lon-field, or give --links")
    return {
        name: number for name, number in found.items() if number is not None and (name == "device_id" or not absent)
    }


def _points(names: list[str], listing: Cells) -> dict[str, list[int]]:
    """Both coordinates from one column of points. They lie on a plane if most cannot be degrees."""
    for number, name in enumerate(names):
        if is_a_point_column(name, names, cells := listing.columns[number]):
            sizes = np.maximum(*(np.abs(degrees_in(cells, axis).results) for axis in BOUNDS))
            is_projected = np.median(sizes) > 360
            return {axis: [number] for axis in (("x", "y") if is_projected else ("lat", "lon"))}
    return {}


def _find(role: Role, names: list[str]) -> list[int] | None:
    numbers = role.find_parts(names)
    if not numbers and role.given is None and role.usual != ID.usual:
        numbers = role.find_parts([name.rpartition(".")[2] for name in names])
    return numbers or None


def parse_coordinates(cells: pa.Array, name: str, conventions: Conventions) -> Converted:
    if name not in BOUNDS:
        cells = with_points_opened(cells, name)
        return Converter(replace(conventions, marks_seen=conventions.marks_seen + marks_in(cells))).values(cells)
    return degrees_in(cells, name)


def _position(listing: Cells, name: str, number: int, title: str, found: Converted, may_lack: bool) -> pa.Array | None:
    """Null where a device has none and may lack one, and None if none has."""
    lacking = np.zeros(len(listing), bool)
    if may_lack:
        lacking[found.refused] = np.array([cause.reason == "missing" for cause in found.refusals], bool)[found.causes]
    if lacking.all():
        return None
    for wrong in np.flatnonzero(~lacking[found.refused])[:1]:
        row, refusal = int(found.refused[wrong]), found.refusals[found.causes[wrong]]
        written = (as_strings(listing.columns[number])[row].as_py() or "").strip()
        problem = f"{title} is {quoted(written) if written else 'empty'}, but it must be a number"
        raise listing.error(row, refusal if refusal.ambiguous else problem)
    noun, bound = BOUNDS.get(name, ("", np.inf))
    for row in np.flatnonzero(np.abs(found.results) > bound)[:1]:
        problem = f"{title} is {found.results[row]:.15g}, but a {noun} lies between -{bound} and {bound}"
        raise listing.error(row, problem + ", or 0 and 360" * (name == "lon"))
    return pa.array(found.results, mask=lacking)


def two_lines(prefix: str, numbers: Indices) -> str:
    return f"{prefix.rstrip()}s {numbers[0]} and {numbers[1]}"


def merge_repeats(devices: pa.Table, settings: FleetSettings, place: Callable[[Indices], str]) -> pa.Table:
    ids, codes = distinct(devices["device_id"].combine_chunks())
    if len(ids) == len(devices):
        return devices
    firsts = np.unique(codes, return_index=True)[1]
    if settings.duplicates == "last":
        return devices.take(len(codes) - 1 - np.unique(codes[::-1], return_index=True)[1])
    if settings.duplicates is None:
        differs = {}
        for name in devices.column_names[1:]:
            contents = distinct(as_strings(devices[name].combine_chunks()))[1]
            differs[name] = contents != contents[firsts[codes]]
        rows = np.flatnonzero(np.any(list(differs.values()), axis=0)) if differs else firsts[:0]
        if len(rows):
            rows = np.sort(rows[np.unique(codes[rows], return_index=True)[1]])
            places = [place(np.array([firsts[codes[row]], row])) for row in rows[:_MOST_NAMED]]
            column = next(name for name, flags in differs.items() if flags[rows[0]])
            problem = f"the rows of device {quoted(ids[codes[rows[0]]].as_py())} disagree on {column}"
            if len(rows) > 1:
                others = "; ".join(text.rpartition(", ")[2] for text in places[1:])
                problem += f", and {len(rows) - 1:,} more disagree ({others}{'; ...' * (len(rows) > _MOST_NAMED)})"
            fix = "If they are different devices, join several columns into an id, as in A+B"
            raise sentence(places[0], f"{problem}; correct them, or give --duplicates first or last. {fix}")
    return devices.take(firsts)
