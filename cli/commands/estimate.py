"""`spacefluid estimate`: the value at places that have no device."""

from pathlib import Path
from typing import Annotated, Any

import typer
from pydantic import ValidationError

from ...schemas.errors import InputError
from ...schemas.inputs import FleetSettings
from ...schemas.times import time_given
from ..estimates import Level, parse_level, summarize
from ..options import End, FolderArgument, Start, parse_span
from ..progress import show_progress


def _of_places(metavar: str, words: str) -> Any:
    return typer.Option(metavar=metavar, help=words, rich_help_panel="The table of places")


def estimate(
    folder: FolderArgument,
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="The file to write: .parquet, .csv, .csv.gz or, for a grid, .tif.")
    ],
    places: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Table of places: place_id with lat,lon or x,y.")
    ] = None,
    grid: Annotated[
        float | None, typer.Option(metavar="METRES", help="Estimate on a grid of such cells, or in the unit of x/y.")
    ] = None,
    bbox: Annotated[
        str | None, typer.Option(metavar="W,S,E,N", help="The grid's edges. Default: around the fleet, without strays.")
    ] = None,
    at: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Only the tick that covers this time. Default for a grid: the newest."),
    ] = None,
    start: Start = None,
    end: End = None,
    level: Level = "90%",
    id_field: Annotated[str | None, _of_places("TEXT", "The column of ids. A+B joins several.")] = None,
    lat_field: Annotated[str | None, _of_places("TEXT", "The column of latitudes.")] = None,
    lon_field: Annotated[str | None, _of_places("TEXT", "The column of longitudes.")] = None,
    devices_field: Annotated[str | None, _of_places("TEXT", "JMESPath expression of the places inside JSON.")] = None,
    duplicates: Annotated[
        str | None, _of_places("first|last", "Which row stands where those of an id disagree.")
    ] = None,
    encoding: Annotated[str | None, _of_places("NAME", "Its code page, if it is not Unicode.")] = None,
    decimal: Annotated[str | None, _of_places("point|comma", "Its decimal mark.")] = None,
) -> None:
    from ...field.estimator import AT_PLACES, open_estimator
    from ...field.files import kind_of, write_geotiff, write_rows
    from ...field.grid import Grid
    from ...field.places import read_places, targets_in

    times, time, share = parse_span(start, end), time_given("--at", at), parse_level(level)
    is_raster, has_span, box = kind_of(out) == "tiff", times != (None, None), _parse_box(bbox)
    for clashes, problem in (
        ((places is None) == (grid is None), "Say where to estimate, with either --places FILE or --grid METRES."),
        (at and has_span, "--at cannot go with --from or --to."),
        (grid is None and (is_raster or box), f"{'--bbox' if box else 'A GeoTIFF'} needs --grid."),
        (is_raster and has_span, "A GeoTIFF holds one tick, so give --at in place of --from and --to."),
        (places and out.resolve() == places.resolve(), f"--out would overwrite the places in {out}."),
    ):
        if clashes:
            raise InputError(problem)
    fields = {
        "device_id_field": id_field,
        "lat_field": lat_field,
        "lon_field": lon_field,
        "devices_field": devices_field,
    }
    settings = _settings(fields | {"duplicates": duplicates, "encoding": encoding, "decimal": decimal})
    listed = places and targets_in(read_places(places, settings))
    with show_progress() as report, open_estimator(folder, share, report) as estimator:
        span = estimator.span(*times) if has_span or (listed and not at) else estimator.tick_at(time)
        if listed:
            counts = write_rows(out, AT_PLACES, estimator.at_places(span, *listed), share)
        elif (cells := Grid.over(estimator.fleet_places(span), grid or 0, box)) and is_raster:
            counts = write_geotiff(out, cells, estimator, span)
        else:
            counts = write_rows(out, cells.schema, cells.tables(estimator, span), share)
    summarize(out, counts, estimator, "each estimated with its own device left out")


def _parse_box(given: str | None) -> tuple[float, float, float, float] | None:
    if given is None:
        return None
    try:
        west, south, east, north = map(float, given.split(","))
    except ValueError:
        raise InputError(f"--bbox is {given!r}, but it must be four numbers, such as 121.4,24.9,121.7,25.2.") from None
    return west, south, east, north


def _settings(given: dict[str, Any]) -> FleetSettings:
    try:
        return FleetSettings(**{name: value for name, value in given.items() if value is not None})
    except ValidationError as error:
        first = error.errors()[0]
        flag = "".join(map(str, first["loc"][:1])).removeprefix("device_").replace("_", "-")
        cause = first["msg"].removeprefix("Value error, ").replace("Input should be", "it must be")
        raise InputError(f"--{flag} is {first['input']!r}, but {cause}.") from None
