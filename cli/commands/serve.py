"""`spacefluid serve`: the map and the HTTP API of a folder that may still be growing."""

import logging
import re
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from datetime import timedelta
from pathlib import Path
from typing import Annotated

import typer

from ...schemas.errors import InputError
from ...schemas.settings import split_address
from ...schemas.times import parse_duration
from ..options import BasemapAttribution, BasemapUrl, End, FolderArgument, Start, Unit, Zone, parse_span, parse_zone

_ORIGIN = re.compile(r"\*|[a-z][a-z0-9+.-]*://[^/\s*?#@]+")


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
    token_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Demand a bearer token: any one line of this file.")
    ] = None,
    allow_origin: Annotated[
        list[str] | None,
        typer.Option(metavar="ORIGIN", help="Let pages of this site, or of any with *, read the API. Repeatable."),
    ] = None,
    query_timeout: Annotated[str, typer.Option(metavar="DURATION", help="How long an API query may take.")] = "30s",
    query_memory: Annotated[
        int, typer.Option(metavar="MB", min=50, max=10**7, help="The memory that a signal's API queries share.")
    ] = 1000,
) -> None:
    from ...connectors.store.folder import Folder
    from ...flows.runtime.interruption import interruptible
    from ...viewer import MapServer, read_basemap

    log = logging.getLogger(__name__)
    try:
        host, port = split_address(http)
    except ValueError as error:
        raise InputError(f"--http is {http!r}, but {error}.") from None
    with (
        interruptible() as stopped,
        MapServer(
            folder,
            host,
            port,
            span=parse_span(start, end),
            unit=unit,
            zone=parse_zone(zone),
            basemap=read_basemap(basemap, basemap_attribution),
            tokens=_read_tokens(token_file) if token_file else (),
            origins=[_parse_origin(origin) for origin in allow_origin or ()],
            query_timeout=_parse_timeout(query_timeout),
            query_memory=query_memory,
        ) as server,
    ):
        log.info("The map of %s is at %s and its API under /v1/ (Ctrl-C stops it).", folder, server.url)
        if not Folder(folder).manifest_file.exists():
            log.warning("%s has no spacefluid.json yet; waiting for a replay or a run to write there.", folder)
        if not server.on_loopback and not token_file:
            log.warning("There is no login: whoever can reach this address can see every reading. Give --token-file.")
        while not stopped:
            server.handle_request()


def _read_tokens(file: Path) -> list[str]:
    """An error never quotes the file."""
    try:
        raw = file.read_bytes()
    except OSError as error:
        raise InputError(f"--token-file {file} cannot be read: {error.strerror}.") from None
    text = raw.decode("utf-16" if raw.startswith((BOM_UTF16_LE, BOM_UTF16_BE)) else "utf-8-sig", "replace")
    lines = [line.strip() for line in text.splitlines()]
    for number, line in enumerate(lines, 1):
        if not re.fullmatch("[!-~]*", line):
            raise InputError(f"{file}, line {number}: a token has only ASCII letters, digits and signs, and no spaces.")
    if not any(lines):
        raise InputError(f"--token-file {file} is empty; make a token with: openssl rand -hex 32")
    return list(filter(None, lines))


def _parse_origin(given: str) -> str:
    """As a browser sends it."""
    if not _ORIGIN.fullmatch(origin := given.strip().lower().removesuffix("/")):
        raise InputError(f"--allow-origin is {given!r}, but it must be * or a site such as https://maps.example.org.")
    return origin.removesuffix(":443" if origin.startswith("https:") else ":80")


def _parse_timeout(given: str) -> timedelta:
    try:
        if timeout := parse_duration(given):
            return timeout
        raise ValueError("it must be longer than that")
    except ValueError as error:
        raise InputError(f"--query-timeout is {given!r}, but {error}.") from None
