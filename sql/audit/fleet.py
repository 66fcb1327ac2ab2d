"""The devices and links as they stood, moved forward through their stored changes."""

from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...schemas.tables import DEVICES, LINKS
from .findings import Findings
from .history import NO_TIME, numbers, open_table_file, places, readable, times

_COORDINATES = ("lat", "lon", "x", "y")
_PLACED_DEVICES = pa.schema([*DEVICES, *((name, pa.float64()) for name in _COORDINATES)])
_EARTH_RADIUS = 6_371_008.8


class Changes:
    """Rows that each set or remove one numbered thing from a tick on."""

    def __init__(self, things: NDArray[np.int64], starts: NDArray[np.int64], removed: NDArray[np.bool_]) -> None:
        self._things, self._removed = things, removed
        self._order = np.argsort(starts, kind="stable")
        self.starts, first_rows = np.unique(starts[self._order], return_index=True)
        self._edges = [*first_rows.tolist(), len(starts)]
        self._applied = 0
        # Per thing, the row that holds, or -1.
        self.rows = np.full(things.max(initial=-1) + 1, -1)

    def move_to(self, tick: int) -> bool:
        """Whether anything changed."""
        before = self._applied
        while self._applied < len(self.starts) and self.starts[self._applied] <= tick:
            rows = self._order[self._edges[self._applied] : self._edges[self._applied + 1]]
            self.rows[self._things[rows]] = np.where(self._removed[rows], -1, rows)
            self._applied += 1
        return self._applied > before


class StoredFleet:
    """Every device that was ever in the fleet has a number: its place in `ids`."""

    def __init__(self, device_files: list[Path], link_files: list[Path], findings: Findings) -> None:
        parts = [_PLACED_DEVICES.empty_table()]
        for file in device_files:
            with readable(file, findings):
                parts.append(_read_devices(file))
        devices = pa.concat_tables(parts)
        self.ids: pa.Array = devices["device_id"].unique().sort()
        self._coordinates = np.stack([numbers(devices[name]) for name in _COORDINATES])
        self._devices = Changes(places(devices["device_id"], self.ids), times(devices["from_tick"]), _flags(devices))
        self._pairs, self._links = self._read_links(link_files, findings)
        self.changes = np.union1d(self._devices.starts, self._links.starts)
        self.present = np.zeros(len(self.ids), bool)
        self.a = self.b = np.empty(0, np.int64)

    def move_to(self, tick: int) -> None:
        """Ticks come in rising order."""
        if self._devices.move_to(tick) | self._links.move_to(tick):
            self.present = self._devices.rows >= 0
            self.a, self.b = np.divmod(self._pairs[self._links.rows >= 0], max(len(self.ids), 1))
            vars(self).pop("lengths", None)

    @cached_property
    def lengths(self) -> NDArray[np.float64]:
        """Of the links from `a` to `b`: metres on the globe, or else the unit of x and y."""
        lat, lon, x, y = self._coordinates[:, self._devices.rows]
        a, b = self.a, self.b
        # Written so that two names for one place, at a pole or on the date line, are exactly 0 apart.
        cos_lat, east = np.sin(np.radians(90 - np.abs(lat))), np.abs(lon[a] - lon[b]) % 360
        across = cos_lat[a] * cos_lat[b] * np.sin(np.radians(np.minimum(east, 360 - east)) / 2) ** 2
        haversine = np.minimum(np.sin(np.radians(lat[a] - lat[b]) / 2) ** 2 + across, 1)
        on_globe = 2 * _EARTH_RADIUS * np.arcsin(np.sqrt(haversine))
        return np.where(np.isnan(on_globe), np.hypot(x[a] - x[b], y[a] - y[b]), on_globe)

    def _read_links(self, files: list[Path], findings: Findings) -> tuple[NDArray[np.int64], Changes]:
        """A link is the number a × devices + b, so that no text is kept for it."""
        parts = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0, bool))]
        for file in files:
            with readable(file, findings), open_table_file(file, LINKS.names) as parquet:
                for batch in parquet.iter_batches(max(len(self.ids), 1 << 16), columns=LINKS.names):
                    rows = batch.select(LINKS.names).cast(LINKS)
                    a, b, starts = places(rows["a"], self.ids), places(rows["b"], self.ids), times(rows["from_tick"])
                    known = (a >= 0) & (b >= 0) & (starts != NO_TIME)
                    if not known.all():
                        link = rows.slice(int(known.argmin()), 1).to_pylist()[0]
                        findings.add(
                            "storage", f"{file} links {link['a']} and {link['b']}, but lacks a device or a from_tick."
                        )
                    pairs = np.minimum(a, b) * len(self.ids) + np.maximum(a, b)
                    parts.append((pairs[known], starts[known], _flags(rows)[known]))
        pairs, starts, removed = (np.concatenate(column) for column in zip(*parts, strict=True))
        distinct, links = np.unique(pairs, return_inverse=True)
        return distinct, Changes(links, starts, removed)


def _read_devices(file: Path) -> pa.Table:
    with open_table_file(file, DEVICES.names) as parquet:
        # A column named x is the user's own text if the fleet is placed by lat and lon.
        numeric = [
            field.name
            for field in parquet.schema_arrow
            if field.name in _COORDINATES and (pa.types.is_floating(field.type) or pa.types.is_integer(field.type))
        ]
        rows = parquet.read(DEVICES.names + numeric)
    if rows["device_id"].null_count or rows["from_tick"].null_count:
        raise pa.ArrowInvalid("a row has no device_id or no from_tick")
    columns = [rows[name] for name in DEVICES.names]
    columns += [numbers(rows[name]) if name in numeric else pa.nulls(len(rows)) for name in _COORDINATES]
    return pa.table(columns, _PLACED_DEVICES.names).cast(_PLACED_DEVICES)


def _flags(rows: pa.Table | pa.RecordBatch) -> NDArray[np.bool_]:
    return np.asarray(rows["removed"].fill_null(False), bool)
