"""A fleet's devices and the links between them."""

import logging
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute

from ...schemas.errors import InputError
from ...schemas.limits import FURTHEST_ON_A_PLANE
from ...schemas.sampling import TopologySettings
from .islands import bridges
from .lookup import IdIndex
from .nearest import nearest
from .neighbourhoods import Neighbourhoods
from .places import Places, coordinate_columns

log = logging.getLogger(__name__)

# Squares of x and y must not overflow.
_PLANE = (-FURTHEST_ON_A_PLANE, FURTHEST_ON_A_PLANE)
_COORDINATE_RANGES = {"lat": (-90, 90), "lon": (-180, 360), "x": _PLANE, "y": _PLANE}
# A fleet in tiles is linked on a machine that was chosen for it.
_MOST_LINKS, _MOST_LINKS_IN_TILES = 200_000_000, 1_000_000_000
# Up to here, sorting the links is quicker than loading a kernel.
_SORTED_LINKS = 1 << 20
_LENGTHS_AT_ONCE = 1_000_000


@dataclass(frozen=True, eq=False)
class Topology:
    """Devices are numbered in the text order of their ids, so a smaller index is a smaller id.

    The neighbours of device d are `neighbours[starts[d]:starts[d + 1]]`, ascending. Each link is listed at both ends.
    """

    ids: pa.StringArray
    devices: pa.Table
    starts: np.ndarray
    neighbours: np.ndarray

    @classmethod
    def from_pairs(cls, sorted_devices: pa.Table, a: np.ndarray, b: np.ndarray) -> "Topology":
        """Link the rows a[i] and b[i]. Direction, repeats and self-links make no difference."""
        a, b = np.asarray(a, np.int32), np.asarray(b, np.int32)
        ids = sorted_devices["device_id"].cast(pa.string()).combine_chunks()
        if len(a) > _SORTED_LINKS:
            from .adjacency import adjacency

            return cls(ids, sorted_devices, *adjacency(len(ids), a, b))
        proper = a != b
        a, b = a[proper], b[proper]
        keys = np.concatenate([a, b], dtype=np.int64)
        keys <<= 32
        keys[: len(a)] |= b
        keys[len(a) :] |= a
        keys.sort()
        is_first = np.ones(len(keys), bool)
        is_first[1:] = keys[1:] != keys[:-1]
        keys = keys[is_first]
        starts = np.searchsorted(keys, np.arange(len(sorted_devices) + 1, dtype=np.int64) << 32)
        return cls(ids, sorted_devices, starts.astype(np.int64), keys.astype(np.int32))

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def places(self) -> Places | None:
        return Places.of(self.devices)

    @cached_property
    def lengths(self) -> np.ndarray:
        """The length of each entry of `neighbours`, or NaN if an end has no position."""
        if self.places is None:
            return np.full(len(self.neighbours), np.nan)
        owners, lengths = self.owners(), np.empty(len(self.neighbours))
        for start in range(0, len(lengths), _LENGTHS_AT_ONCE):
            part = slice(start, start + _LENGTHS_AT_ONCE)
            lengths[part] = self.places.lengths(owners[part], self.neighbours[part])
        return lengths

    def owners(self) -> np.ndarray:
        """The device to which each entry of `neighbours` belongs."""
        return np.repeat(np.arange(len(self), dtype=np.int32), np.diff(self.starts))

    def links_of(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The links that start at these devices: the place in `rows` of one end, and the device at the other."""
        counts = self.starts[rows + 1] - self.starts[rows]
        owners = np.repeat(np.arange(len(rows), dtype=np.int32), counts)
        links = np.repeat(self.starts[rows] - (counts.cumsum() - counts), counts) + np.arange(len(owners))
        return owners, self.neighbours.take(links)

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Each link once, as (a, b) with a < b, in order."""
        owners = self.owners()
        forward = owners < self.neighbours
        return owners[forward], self.neighbours[forward]


def build_topology(
    devices: pa.Table, links: pa.Table | None, settings: TopologySettings, known: Neighbourhoods | None = None
) -> Topology:
    """Link the devices as the link table says, or else each to its nearest. A barrier cuts last."""
    devices = sorted_devices(devices)
    sides = None if settings.barrier is None else _barrier_sides(devices, settings.barrier)
    if links is None:
        a, b = _nearest_pairs(devices, settings, known)
    else:
        a, b = _link_ends(devices, links)
        if settings.max_range is not None:
            log.warning("--max-range has no effect on the links of a link table.")
    if settings.connect:
        more_a, more_b = bridges(require_places(devices, "--connect"), a, b)
        a, b = np.concatenate([a, more_a]), np.concatenate([b, more_b])
    if sides is not None:
        uncut = sides[a] == sides[b]
        a, b = a[uncut], b[uncut]
    return Topology.from_pairs(devices, a, b)


def require_places(devices: pa.Table, purpose: str) -> Places:
    places = Places.of(devices)
    if places is None:
        raise InputError(f"{purpose} needs coordinates, but the device table has neither lat,lon nor x,y.")
    if len(missing := places.missing()):
        raise InputError(f"{purpose} needs coordinates, but device {_id_at(devices, missing[0])!r} has none.")
    return places


def column_named(devices: pa.Table, name: str) -> pa.ChunkedArray | None:
    """The column of exactly this name, or else of this name in another letter case."""
    names = devices.column_names
    matches = [name] if name in names else [each for each in names if each.casefold() == name.casefold()]
    return devices[matches[0]] if matches else None


def did_you_mean(name: str, choices: list[str]) -> str:
    """The end of a sentence that has just said that there is no such name."""
    close = get_close_matches(name, choices, n=1)
    return f"; did you mean {close[0]!r}?" if close else f"; there are {', '.join(choices)}."


def _id_at(devices: pa.Table, row: int) -> str:
    return devices["device_id"][int(row)].as_py()


def sorted_devices(devices: pa.Table) -> pa.Table:
    if "device_id" not in devices.column_names:
        raise InputError(f"The device table has no column 'device_id'{did_you_mean('device_id', devices.column_names)}")
    if len(devices) == 0:
        raise InputError("The device table has no devices.")
    ids = devices["device_id"].cast(pa.string()).combine_chunks()
    if (blank := ids.fill_null("").index("").as_py()) >= 0:
        raise InputError(f"Row {blank + 1} of the device table has no device_id.")
    devices = devices.drop_columns("device_id").add_column(0, "device_id", ids).sort_by("device_id").combine_chunks()
    ids = devices["device_id"]
    if (repeat := pyarrow.compute.call_function("equal", [ids[1:], ids[:-1]]).index(True).as_py()) >= 0:
        raise InputError(f"The device table lists {_id_at(devices, repeat)!r} more than once.")
    for name in coordinate_columns(devices) or ():
        devices = devices.set_column(devices.column_names.index(name), name, _coordinates(devices, name))
    return devices


def _coordinates(devices: pa.Table, name: str) -> pa.ChunkedArray:
    try:
        column = devices[name].cast(pa.float64(), safe=False)
    except pa.ArrowException as error:
        raise InputError(f"The device table's column {name} must hold numbers: {error}.") from None
    numbers, (low, high) = column.to_numpy(), _COORDINATE_RANGES[name]
    if len(outside := np.flatnonzero((numbers < low) | (numbers > high))):
        device, number = _id_at(devices, outside[0]), numbers[outside[0]]
        raise InputError(f"Device {device!r}: {name} is {number}, but it must lie between {low} and {high}.")
    return column


def _link_ends(devices: pa.Table, links: pa.Table) -> np.ndarray:
    if not {"a", "b"} <= set(links.column_names):
        raise InputError(f"The link table needs the columns a and b, but has {', '.join(links.column_names)}.")
    ends = [links[end].cast(pa.string()).combine_chunks() for end in "ab"]
    rows = IdIndex(devices["device_id"].combine_chunks()).match_ends(*ends)
    if len(unknown := np.argwhere(rows < 0)):
        end, row = unknown[0].tolist()
        stranger = ends[end][row].as_py()
        raise InputError(f"Row {row + 1} of the link table names {stranger!r}, which the device table lacks.")
    return rows


def _nearest_pairs(
    devices: pa.Table, settings: TopologySettings, known: Neighbourhoods | None
) -> tuple[np.ndarray, np.ndarray]:
    places = require_places(devices, "Without a link table, finding neighbours")
    everyone = np.arange(len(places.east), dtype=np.int32)
    count = min(settings.neighbours, len(everyone) - 1)
    if count == 0:
        return everyone[:0], everyone[:0]
    if count * len(everyone) > (most := _MOST_LINKS_IN_TILES if getattr(settings, "tiles", 1) > 1 else _MOST_LINKS):
        raise InputError(
            f"{len(everyone):,} devices with {count} neighbours each exceed {most:,} links; lower --neighbours."
        )
    ids = devices["device_id"].combine_chunks()
    found = known.find(ids, places, count) if known else nearest(places, everyone, everyone, count)
    a, b = np.repeat(everyone, count), found.ravel()
    if settings.max_range is None:
        return a, b
    in_range = np.column_stack([places.lengths(everyone, column) <= settings.max_range for column in found.T])
    a, b = a[in_range.ravel()], b[in_range.ravel()]
    if len(remote := everyone[~in_range.any(axis=1)]):
        a, b = np.concatenate([a, remote]), np.concatenate([b, nearest(places, remote, everyone, 1)[:, 0]])
    return a, b


def _barrier_sides(devices: pa.Table, name: str) -> np.ndarray:
    """A number for each distinct cell of the column. Empty cells are one side."""
    if (column := column_named(devices, name)) is None:
        raise InputError(
            f"--barrier: the device table has no column {name!r}{did_you_mean(name, devices.column_names)}"
        )
    try:
        cells = column.cast(pa.string()).fill_null("")
    except pa.ArrowException:
        raise InputError(f"--barrier: the column {name!r} holds {column.type}, not text or numbers.") from None
    return cells.combine_chunks().dictionary_encode().indices.to_numpy()
