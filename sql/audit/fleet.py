"""The devices and links as they stood, moved forward through their stored changes.

Devices may move in every tick, so the changes are read a row group at a time, as the audit reaches them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...schemas.tables import DEVICES, LINKS
from .findings import Findings
from .history import NO_TIME, numbers, open_table_file, places, readable, times

_COORDINATES = ("lat", "lon", "x", "y")
_EARTH_RADIUS = 6_371_008.8
# `thing` is a device's number, or a × devices + b for a link.
_LINK = np.dtype([("start", "<i8"), ("thing", "<i8"), ("removed", "?")])
_DEVICE = np.dtype([*_LINK.descr, ("place", "<f8", len(_COORDINATES))])


@dataclass(frozen=True, eq=False)
class FleetState:
    """The fleet between two changes. `coordinates` has a row for each device, and links run from `a` to `b`."""

    present: NDArray[np.bool_]
    coordinates: NDArray[np.float64]
    a: NDArray[np.int64]
    b: NDArray[np.int64]

    @cached_property
    def lengths(self) -> NDArray[np.float64]:
        """Of the links: metres on the globe, or else the unit of x and y."""
        lat, lon, x, y = self.coordinates.T
        a, b = self.a, self.b
        # Written so that two names for one place, at a pole or on the date line, are exactly 0 apart.
        cos_lat, east = np.sin(np.radians(90 - np.abs(lat))), np.abs(lon[a] - lon[b]) % 360
        across = cos_lat[a] * cos_lat[b] * np.sin(np.radians(np.minimum(east, 360 - east)) / 2) ** 2
        haversine = np.minimum(np.sin(np.radians(lat[a] - lat[b]) / 2) ** 2 + across, 1)
        on_globe = 2 * _EARTH_RADIUS * np.arcsin(np.sqrt(haversine))
        return np.where(np.isnan(on_globe), np.hypot(x[a] - x[b], y[a] - y[b]), on_globe)


class _Changes:
    """Rows that each set or remove one numbered thing from a tick on."""

    def __init__(
        self, files: list[Path], schema: pa.Schema, convert: Callable[[Path, pa.Table], np.ndarray], findings: Findings
    ) -> None:
        self._convert, self._findings = convert, findings
        self._unread: list[tuple[int, Path, int]] = []
        self._waiting: np.ndarray | None = None
        self._starts = np.empty(0, np.int64)
        for file in files:
            with readable(file, findings), open_table_file(file, schema.names) as parquet:
                for group in range(parquet.num_row_groups):
                    if len(starts := times(parquet.read_row_group(group, ["from_tick"])["from_tick"])):
                        self._unread.append((int(starts.min()), file, group))
        self._unread.sort(reverse=True)

    def until(self, tick: int) -> np.ndarray | None:
        """Each thing's last row among those that have come to hold since the last call, in the order of the things."""
        read = [] if self._waiting is None else [self._waiting]
        while self._unread and self._unread[-1][0] <= tick:
            _, file, group = self._unread.pop()
            with readable(file, self._findings), open_table_file(file, []) as parquet:
                read.append(self._convert(file, parquet.read_row_group(group)))
        if not read:
            return None
        if len(read) > 1 or self._waiting is None:
            joined = np.concatenate(read)
            self._waiting = joined[np.argsort(joined["start"], kind="stable")]
            self._starts = np.ascontiguousarray(self._waiting["start"])
        count = int(np.searchsorted(self._starts, tick, "right"))
        due, self._waiting, self._starts = self._waiting[:count][::-1], self._waiting[count:], self._starts[count:]
        return due[np.unique(due["thing"], return_index=True)[1]] if count else None


class StoredFleet:
    """Every device that was ever in the fleet has a number: its place in `ids`."""

    def __init__(self, device_files: list[Path], link_files: list[Path], findings: Findings) -> None:
        self._findings, ids = findings, pa.array([], pa.string())
        for file in device_files:
            # A file that cannot be read is reported below.
            with readable(file, Findings()), open_table_file(file, DEVICES.names) as parquet:
                for batch in parquet.iter_batches(max(len(ids), 1 << 18), columns=["device_id"]):
                    ids = pa.concat_arrays([ids, batch["device_id"].cast(pa.string()).drop_null()]).unique()
        self.ids: pa.Array = ids.sort()
        self._devices = _Changes(device_files, DEVICES, self._device_rows, findings)
        self._links = _Changes(link_files, LINKS, self._link_rows, findings)
        self._pairs = np.empty(0, np.int64)
        nowhere = np.full((len(ids), len(_COORDINATES)), np.nan)
        self._state = FleetState(np.zeros(len(ids), bool), nowhere, self._pairs, self._pairs)

    def at(self, tick: int) -> FleetState:
        """Ticks come in rising order. It is the same object for as long as nothing changes."""
        devices, links = self._devices.until(tick), self._links.until(tick)
        if devices is None and links is None:
            return self._state
        present, coordinates = self._state.present.copy(), self._state.coordinates.copy()
        if devices is not None:
            present[devices["thing"]], coordinates[devices["thing"]] = ~devices["removed"], devices["place"]
        if links is not None:
            kept = self._pairs[~np.isin(self._pairs, links["thing"], assume_unique=True)]
            self._pairs = np.concatenate([kept, links["thing"][~links["removed"]]])
        self._state = FleetState(present, coordinates, *np.divmod(self._pairs, max(len(self.ids), 1)))
        return self._state

    def _device_rows(self, _: Path, stored: pa.Table) -> np.ndarray:
        rows = _rows(stored, _DEVICE)
        rows["thing"] = places(stored["device_id"].cast(pa.string()), self.ids)
        if (rows["thing"] < 0).any() or (rows["start"] == NO_TIME).any():
            raise pa.ArrowInvalid("a row has no device_id or no from_tick")
        for axis, name in enumerate(_COORDINATES):
            # A column named x is the user's own text if the fleet is placed by lat and lon.
            kind = stored.schema.field(name).type if name in stored.column_names else pa.null()
            numeric = pa.types.is_floating(kind) or pa.types.is_integer(kind)
            rows["place"][:, axis] = numbers(stored[name]) if numeric else np.nan
        return rows

    def _link_rows(self, file: Path, stored: pa.Table) -> np.ndarray:
        rows = _rows(stored, _LINK)
        a, b = (places(stored[end].cast(pa.string()), self.ids) for end in "ab")
        rows["thing"] = np.minimum(a, b) * len(self.ids) + np.maximum(a, b)
        known = (a >= 0) & (b >= 0) & (rows["start"] != NO_TIME)
        # On the first day that --keep has left, a link may be cut that ran to a device which is gone.
        if (strays := ~known & ~rows["removed"]).any():
            link = stored.slice(int(strays.argmax()), 1).to_pylist()[0]
            self._findings.add(
                "storage", f"{file} links {link['a']} and {link['b']}, but lacks a device or a from_tick."
            )
        return rows[known]


def _rows(stored: pa.Table, kind: np.dtype) -> np.ndarray:
    rows = np.empty(len(stored), kind)
    rows["start"], rows["removed"] = times(stored["from_tick"]), stored["removed"].cast(pa.bool_()).fill_null(False)
    return rows
