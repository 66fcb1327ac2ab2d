"""Converts times whose source states their zone, which may differ from row to row."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import pyarrow as pa

from ...schemas.conventions import Conventions, Refusal
from ...schemas.spelled_times import zone_stated
from .batches import Cells
from .buffers import Indices, as_strings, distinct, take
from .convert import Converted, Converter
from .notes import stated_zones

# The role of zones is this, followed by the name of their column if they have one.
ZONE_ROLE = "zone "


def has_american_zones(column: str) -> bool:
    """The US Geological Survey's column, where CST is never China's."""
    return column.lower().replace(" ", "_") == "tz_cd"


class ZonedTimes:
    def __init__(self, conventions: Conventions) -> None:
        self._conventions = conventions
        self._converter = lru_cache(maxsize=1024)(self._new_converter)

    def times(self, cells: Cells, rows: Indices, times: pa.Array) -> Converted | None:
        """The `times` of these rows, each in its row's zone. None if the cells state no zones."""
        if not (groups := self.by_zone(cells, rows)):
            return None
        whole, causes = Converted(np.zeros(len(rows), np.int64)), np.full(len(rows), -1)
        for converter, group in groups:
            part = converter.times(take(times, group))
            whole.results[group] = part.results
            causes[group[part.refused]] = part.causes + len(whole.refusals)
            whole.refusals += part.refusals
        whole.refused = np.flatnonzero(causes >= 0)
        whole.causes = causes[whole.refused]
        return whole

    def by_zone(self, cells: Cells, rows: Indices) -> list[tuple[Converter, Indices]]:
        """For each zone that the cells state, its places among the rows."""
        role = next((role for role in cells.columns if role.startswith(ZONE_ROLE)), None)
        if role is None or not len(rows):
            return []
        zones, codes = distinct(as_strings(take(cells.columns[role], rows)))
        groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        converters = (self._converter((zone or "").strip(), role.removeprefix(ZONE_ROLE)) for zone in zones.to_pylist())
        return list(zip(converters, groups, strict=True))

    def _new_converter(self, zone: str, column: str) -> Converter:
        given = self._conventions
        if zone in ("", "null") and given.zone:
            return Converter(given)
        try:
            stated = zone_stated(zone, given.zone, is_american=has_american_zones(column))
            given.on_stated_zone(stated)
            stated_zones.add(stated)
            return Converter(replace(given, zone=stated))
        except Refusal as refusal:
            problem = "there is no zone" if zone in ("", "null") else refusal.detail
            fix = f"give --timezone, alone or with --zone-field {column!r}" if column else "give --timezone"
            doubt = Refusal("bad_time", f"in {repr(column) if column else 'the header'}, {problem}; {fix}", True)
            return Converter(replace(given, unclear_zone=doubt))
