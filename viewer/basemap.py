"""Map tiles from a server that the user names. The browser fetches them, and nothing else outside the page."""

import re
from dataclasses import dataclass

from ..schemas.errors import InputError

_EXAMPLE = "https://tiles.example.org/{z}/{x}/{y}.png"
# What a content security policy can name: no login, and no IPv6 address.
_ORIGIN = re.compile(r"https?://([a-z0-9_-]+(?:\.[a-z0-9_-]+)*)(?::[0-9]{1,5})?(?=[/?])", re.IGNORECASE | re.ASCII)
_PLACEHOLDERS = {"{z}", "{x}", "{y}", "{-y}"}


@dataclass(frozen=True)
class Basemap:
    template: str
    origin: str
    attribution: str


def read_basemap(url: str | None, attribution: str | None = None) -> Basemap | None:
    """Errors never repeat the address, since it may hold a key."""
    if url is None:
        if attribution is not None:
            raise InputError("--basemap-attribution needs --basemap, which says where the tiles come from.")
        return None
    # Templates are often written for Leaflet, where {s} is any of several hosts and {r} asks for sharper tiles.
    template = re.sub("%7B(-?[a-z])%7D", r"{\1}", url.strip(), flags=re.IGNORECASE)
    template = template.replace("{s}", "a").replace("{r}", "")
    if not (origin := _ORIGIN.match(template)):
        raise InputError(f"--basemap must begin with http:// or https:// and a host with no login, as {_EXAMPLE} does.")
    found = set(re.findall(r"\{[^{}]*\}", template))
    if unknown := sorted(found - _PLACEHOLDERS):
        raise InputError(f"--basemap has {unknown[0]}, but only {{z}}, {{x}}, {{y}} and {{-y}} are filled in.")
    if not ({"{z}", "{x}"} <= found and found & {"{y}", "{-y}"}):
        raise InputError(f"--basemap must have {{z}}, {{x}} and {{y}} for a tile's zoom and place, as {_EXAMPLE} does.")
    host = origin[1].lower()
    usual = "© OpenStreetMap contributors" if f".{host}".endswith(".openstreetmap.org") else f"Tiles: {host}"
    return Basemap(template, origin[0], attribution or usual)
