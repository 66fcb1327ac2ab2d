"""`spacefluid report`: the map as one file."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from ..options import BasemapAttribution, BasemapUrl, End, FolderArgument, Start, Unit, Zone, parse_span, parse_zone
from ..progress import show_progress


def report(
    folder: FolderArgument,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The page to write.")] = Path("map.html"),
    start: Start = None,
    end: End = None,
    max_ticks: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Thin to at most this many ticks. Default: a million readings' worth."),
    ] = None,
    unit: Unit = None,
    zone: Zone = None,
    basemap: BasemapUrl = None,
    basemap_attribution: BasemapAttribution = None,
) -> None:
    from ...viewer import read_basemap, write_report

    span = parse_span(start, end)
    with show_progress() as progress:
        write_report(
            folder,
            out,
            span=span,
            max_ticks=max_ticks,
            unit=unit,
            zone=parse_zone(zone),
            basemap=read_basemap(basemap, basemap_attribution),
            on_progress=lambda done: progress("Drawing the map", done, 1),
        )
    logging.getLogger(__name__).info("Wrote %s (%.1f MB). Open it in a browser.", out, out.stat().st_size / 1e6)
