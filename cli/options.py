"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated
from zoneinfo import ZoneInfo

import typer

from ..schemas.errors import InputError
from ..schemas.times import time_given

FolderArgument = Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a replay or a run.")]
Partitions = Annotated[
    int | None,
    typer.Option(metavar="N", min=1, max=10_000, help="Partitions, if the topic is new. Default: the broker's."),
]
Start = Annotated[str | None, typer.Option("--from", metavar="TIME", help="Begin with the tick that covers this time.")]
End = Annotated[str | None, typer.Option("--to", metavar="TIME", help="End with the tick that covers this time.")]
Unit = Annotated[
    str | None, typer.Option(metavar="TEXT", help="The readings' unit, such as µg/m³. Default: the folder's.")
]
Zone = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="The zone in which the map shows times, such as Asia/Taipei. Default: that of the days."
    ),
]
BasemapUrl = Annotated[
    str | None,
    typer.Option(metavar="URL", help="Map tiles to draw under the fleet, such as https://HOST/{z}/{x}/{y}.png."),
]
BasemapAttribution = Annotated[
    str | None, typer.Option(metavar="TEXT", help="The credit that the tiles' licence asks for. Default: their host.")
]


def histories_in(folder: Path) -> dict[str, Path]:
    """Each signal's folder, or else the folder itself, by the words that begin a line about it."""
    from ..connectors.store.folder import Folder

    return {f"{name}: ": folder / name for name in Folder(folder).signals()} or {"": folder}


def parse_zone(given: str | None) -> str | None:
    try:
        return None if given is None else ZoneInfo(given).key
    except (KeyError, ValueError, OSError):
        raise InputError(f"--zone is {given!r}, but it must name a time zone, such as Asia/Taipei or UTC.") from None


def parse_span(start: str | None, end: str | None) -> tuple[int | None, int | None]:
    first, last = time_given("--from", start), time_given("--to", end)
    if first is not None and last is not None and first > last:
        raise InputError(f"--from {start} is later than --to {end}.")
    return first, last
