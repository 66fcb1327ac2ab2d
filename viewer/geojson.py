"""One tick's regions as GeoJSON (RFC 7946), with the areas that the map draws."""

import logging
from pathlib import Path

import numpy as np
import shapely
import shapely.affinity

from ..schemas.errors import InputError
from ..schemas.times import iso
from . import payloads
from .fleet import Fleet, load_fleet
from .history import History, open_history
from .plane import to_degrees


def regions_as_geojson(folder: Path, at: int | None = None) -> bytes:
    """A feature for each region of the tick that covers `at`, or of the newest tick."""
    with open_history(folder) as history:
        tick = _tick_at(history, folder, at)
        features = [] if tick is None else _features(history, folder, tick)
    return payloads.encode({"type": "FeatureCollection", "features": features}) + b"\n"


def _tick_at(history: History, folder: Path, at: int | None) -> int | None:
    stored = history.ticks()
    if at is None:
        return stored[-1] if stored else None
    if found := history.ticks((at, at)):
        return found[0]
    extent = f"it runs from {iso(stored[0])} to {iso(stored[-1])}" if stored else "it has none yet"
    raise InputError(f"{folder} has no tick at {iso(at)}; {extent}.")


def _features(history: History, folder: Path, tick: int) -> list[payloads.Payload]:
    fleet = load_fleet(history, history.fleet_starts([tick])[tick])
    if fleet.plane.kind == "schematic":
        raise InputError(f"The devices of {folder} have no lat/lon or x/y, so its regions have no areas to export.")
    if fleet.plane.kind == "flat":
        logging.getLogger(__name__).warning("The coordinates are the fleet's x/y; set the layer's CRS in your GIS.")
    samples = history.samples([tick])
    if not len(samples):
        raise InputError(f"{folder} keeps only the readings of {iso(tick)}, because --keep-regions took its regions.")
    assignments = history.assignments([tick])
    region_of = fleet.regions_of(assignments, samples)
    members: list[list[str]] = [[] for _ in range(len(samples))]
    for device_id, region in zip(fleet.ids.to_pylist(), region_of, strict=True):
        if region >= 0:
            members[region].append(device_id)
    table = payloads.columns(samples)
    table |= {name: [iso(time) for time in table[name]] for name in ("tick", "sampled_at")} | {"members": members}
    if history.rule.offsets:
        offsets = dict(zip(*assignments.select(["device_id", "device_offset"]).to_pydict().values(), strict=True))
        table["offsets"] = [[offsets[device_id] for device_id in region] for region in members]
    return [
        {"type": "Feature", "properties": dict(zip(table, row, strict=True)), "geometry": outline(area, fleet)}
        for area, *row in zip(fleet.areas.of_regions(region_of, len(samples)), *table.values(), strict=True)
    ]


def outline(area: shapely.Geometry, fleet: Fleet) -> payloads.Payload | None:
    """Always a MultiPolygon, because QGIS splits a file of mixed types into layers."""
    pieces = [area]
    if fleet.plane.kind == "earth" and not shapely.is_empty(area):
        area = shapely.make_valid(shapely.transform(area, to_degrees))
        pieces = [area] if np.abs(area.bounds[::2]).max() <= 180 else _cut_at_date_line(area)
    polygons = [part for part in shapely.get_parts(shapely.get_parts(pieces)) if part.area > 0]
    return shapely.orient_polygons(shapely.MultiPolygon(polygons)).__geo_interface__ if polygons else None


def _cut_at_date_line(area: shapely.Geometry) -> list[shapely.Geometry]:
    world = shapely.box(-180, -90, 180, 90)
    return [shapely.intersection(shapely.affinity.translate(area, turn), world) for turn in (-360, 0, 360)]
