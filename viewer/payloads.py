"""The JSON that the page reads: embedded by `report`, and sent piece by piece by `serve`."""

import json
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import shapely

from ..connectors.store.folder import Folder
from ..sampler.field.frames import Scale
from ..sampler.readings.buffers import index_of
from ..schemas.times import micros
from ..sql.rule import read_rule
from .findings import LISTS
from .fleet import Fleet
from .history import History, Span
from .outlines import outlines_around
from .plane import places_of

Payload = dict[str, Any]


def encode(payload: object) -> bytes:
    return json.dumps(payload, separators=(",", ":"), allow_nan=False).encode()


def columns(table: pa.Table) -> Payload:
    return {
        name: _numbers(column.to_numpy()) if pa.types.is_floating(column.type) else column.to_pylist()
        for name, column in zip(table.column_names, table.columns, strict=True)
    }


def setting(folder: Path, signals: list[str], signal: str, zone: str | None) -> Payload:
    """What is known before there are tables. An ordinary folder has no signals."""
    return {"title": folder.resolve().name, "signals": signals, "signal": signal, "zone": zone or "UTC"}


def about(folder: Path, unit: str | None, zone: str | None = None) -> Payload:
    store = Folder(folder)
    rule, settings = read_rule(store), store.manifest().settings
    return {
        "unit": (settings.get("unit") if unit is None else unit) or "",
        "tick_length": micros(rule.tick),
        "day_zone": (day_zone := settings.get("day_zone") or "UTC"),
        "zone": zone or day_zone,
        "moves": rule.positions == "latest",
        "tolerance": rule.tolerance,
        "bounds_readings": rule.bounds_readings,
        "has_readings": rule.has_readings,
        "has_offsets": rule.offsets,
        "period": rule.period,
        "valid": [end if np.isfinite(end) else None for end in Scale.of(settings)[1:]],
        "relative": rule.relative,
        "aggregate": rule.aggregate,
        "above": settings.get("above"),
        "below": settings.get("below"),
    }


def listed(history: History, name: str, span: Span) -> Payload:
    """One of the lists beside the map, with a stamp that changes when it does."""
    rows = columns(LISTS[name](history, span))
    return {"stamp": f"{zlib.crc32(encode(rows)):08x}", "rows": rows}


def trail(places: pa.Table) -> list[list[float]]:
    """A device's places as [tick, east, north]."""
    if (points := places_of(places)) is None:
        return []
    steps = np.column_stack([places["from_tick"].to_numpy(), points])
    return steps[np.isfinite(steps).all(axis=1)].tolist()


def geometry(fleet: Fleet) -> Payload:
    areas = fleet.areas
    digits = int(np.ceil(-np.log10(areas.reach))) + 5

    def flat(points: np.ndarray) -> list[float | None]:
        return _numbers(points.round(digits).ravel())

    rings = shapely.get_rings(shapely.get_parts(areas.footprint))
    return {
        "start": fleet.start,
        "kind": fleet.plane.kind,
        "ids": fleet.ids.to_pylist(),
        "points": flat(areas.sites[: len(fleet.ids)]),
        "places": None if fleet.places is None else _numbers(fleet.places.round(max(digits, 6)).ravel()),
        "triangles": areas.triangles.ravel().tolist(),
        "corners": flat(areas.corners),
        "footprint": [flat(shapely.get_coordinates(ring)) for ring in rings],
        "reach": areas.reach,
        "frame": areas.frame,
    }


def links(fleet: Fleet) -> list[int]:
    return fleet.links.ravel().tolist()


def outlines(fleet: Fleet) -> list[Payload]:
    return outlines_around(fleet.areas.frame) if fleet.plane.kind == "earth" else []


def frames(history: History, ticks: Sequence[int], fleet_at: Callable[[int], Fleet]) -> Iterator[Payload]:
    """A frame is one tick: `region`, `value` and `offset` by device, and `regions` by column.

    `read_at` has only the devices whose value is retained. `episodes` has each one's members.
    """
    tables = (_split(read(ticks), ticks) for read in (history.assignments, history.samples, history.episode_members))
    for tick, assignments, samples, members in zip(ticks, *tables, strict=True):
        fleet, episodes = fleet_at(tick), {}
        for episode_id, device in zip(
            members["episode_id"].to_pylist(), index_of(members["device_id"], fleet.ids).tolist(), strict=True
        ):
            episodes.setdefault(episode_id, []).append(device)
        rows = index_of(fleet.ids, assignments["device_id"])
        read_at = _by_device(assignments, "read_at", rows)
        regions = columns(samples.select(["region_id", "value", "sampled_at", "size"]))
        yield {
            "tick": tick,
            "fleet": fleet.start,
            "region": fleet.regions_of(assignments, samples).tolist(),
            "value": _by_device(assignments, "value", rows),
            "offset": _by_device(assignments, "device_offset", rows),
            "read_at": {device: time for device, time in enumerate(read_at or ()) if time is not None and time < tick},
            "episodes": list(episodes.items()),
            "regions": regions | {"leader": index_of(samples["leader_id"], fleet.ids).tolist()},
        }


def _by_device(assignments: pa.Table, column: str, rows: np.ndarray) -> list[Any] | None:
    """None if the folder has no such column."""
    if column not in assignments.column_names:
        return None
    return columns(assignments.select([column]).take(pa.array(rows, mask=rows < 0)))[column]


def _split(table: pa.Table, ticks: Sequence[int]) -> Iterator[pa.Table]:
    times = table["tick"].to_numpy()
    for start, end in zip(np.searchsorted(times, ticks), np.searchsorted(times, ticks, "right"), strict=True):
        yield table.slice(start, end - start)


def _numbers(values: np.ndarray) -> list[float | None]:
    """JSON has neither NaN nor infinity."""
    numbers = values.tolist()
    for index in np.flatnonzero(~np.isfinite(values)):
        numbers[index] = None
    return numbers
