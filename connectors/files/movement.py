"""Notices that devices move, in files that are read against a device table of fixed places."""

import logging
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow as pa

from ...sampler.readings.buffers import as_strings, distinct
from ...sampler.readings.notes import say_once
from ...sampler.readings.places import LAT_LON, first_axes, fixes_on, places_in
from ...sampler.readings.validate import conventions_of
from ...schemas.conventions import quoted
from ...schemas.errors import InputError
from ...schemas.inputs import InputSettings
from ..formats.roles import LAT, LON, X, Y, reading_roles
from .sources import Source, all_cells

IF_THEY_MOVE = "If the devices move, give --positions latest"

_MOST_ROWS = 250_000
# About 100 m, which is more than a standing receiver's fix wanders. On a plane, a hundredth of the fleet's extent.
_DEGREES, _SHARE = 0.001, 0.01


def may_carry_places(source: Source) -> bool:
    """By the names alone, and only where no other step reads the coordinates."""
    settings = source.content.settings
    if settings.positions != "fixed" or not getattr(settings, "devices", None):
        return False
    names = getattr(source.format, "names", None)
    if names is None and source.content.file.kind == "text":
        names = list(set(re.findall(r'"(\w+)"\s*:', source.content.text.head[: 2**13].decode(errors="replace"))))
    return any(one.candidates(names or []) and other.candidates(names or []) for one, other in ((LAT, LON), (X, Y)))


def warn_of_movement(paths: list[Path], settings: InputSettings) -> None:
    """Looks at the first rows only."""
    roles = reading_roles(settings) | {"lat": LAT, "lon": LON, "x": X, "y": Y}
    ids, parts, axes = [], [], None
    with suppress(InputError):
        for cells in all_cells(paths, settings, roles):
            places = places_in(cells, np.arange(len(cells)), conventions_of(settings, has_numbers=True))
            axes = axes or first_axes(places)
            places = fixes_on(places, axes or LAT_LON)
            ids.append(as_strings(cells.columns["device_id"]).filter(~np.isnan(places[:, 0])))
            parts.append((places[~np.isnan(places[:, 0])], len(cells)))
            if sum(rows for _, rows in parts) > _MOST_ROWS:
                break
    if not sum(map(len, ids)):
        return
    places, (names, codes) = np.concatenate([part for part, _ in parts]), distinct(pa.concat_arrays(ids))
    firsts = places[np.unique(codes, return_index=True)[1]]
    limit = _DEGREES if axes == LAT_LON else _SHARE * np.ptp(places, axis=0).max()
    for row in np.flatnonzero((np.abs(places - firsts[codes]) > limit).any(axis=1))[:1]:
        device = quoted(names[codes[row]].as_py() or "")
        problem = (
            f"The readings of device {device} come from several places, but it is taken to stand where its table says"
        )
        say_once(f"{problem}. {IF_THEY_MOVE}.", level=logging.WARNING)
