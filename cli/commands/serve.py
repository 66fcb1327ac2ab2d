"""`spacefluid serve`: the map of a folder that may still be growing."""

import logging
from typing import Annotated

import typer

from ...schemas.errors import InputError
from ...schemas.settings import split_address
from ..map_options import BasemapAttribution, BasemapUrl, End, FolderArgument, Start, Unit, Zone, parse_span, parse_zone


def serve(
    folder: FolderArgument,
    http: Annotated[str, typer.Option(metavar="HOST:PORT", help="Where to listen. Port 0 takes a free one.")] = (
        "127.0.0.1:8050"
    ),
    start: Start = None,
    end: End = None,
    unit: Unit = None,
    zone: Zone = None,
    basemap: BasemapUrl = None,
    basemap_attribution: BasemapAttribution = None,
) -> None:
    from ...connectors.store.folder import Folder
    from ...flows.runtime.interruption import interruptible
    from ...viewer import MapServer, read_basemap

    log = logging.getLogger(__name__)
    try:
        host, port = split_address(http)
    except ValueError as error:
        raise InputError(f"--http is {http!r}, but {error}.") from None
    span, tiles = parse_span(start, end), read_basemap(basemap, basemap_attribution)
    with (
        interruptible() as stopped,
        MapServer(folder, host, port, span=span, unit=unit, zone=parse_zone(zone), basemap=tiles) as server,
    ):
        log.info("The map of %s is at %s (Ctrl-C stops it).", folder, server.url)
        if not Folder(folder).manifest_file.exists():
            log.warning("%s has no spacefluid.json yet; waiting for a replay or a run to write there.", folder)
        if not server.on_loopback:
            log.warning("The map has no login: whoever can reach this address can see every reading.")
        while not stopped:
            server.handle_request()
