"""`spacefluid export`: one tick's regions, for a GIS."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ...schemas.times import time_given
from ..options import FolderArgument


def export(
    folder: FolderArgument,
    at: Annotated[
        str | None, typer.Option(metavar="TIME", help="Take the tick that covers this time. Default: the newest.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The file to write. Default: standard output.")
    ] = None,
) -> None:
    from ...viewer import regions_as_geojson

    geojson = regions_as_geojson(folder, time_given("--at", at))
    if out is None:
        sys.stdout.buffer.write(geojson)
        sys.stdout.buffer.flush()
    else:
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_bytes(geojson)
